"""What the collapsed cone costs, as a multiple of the pencil beam's time in the same run.

python -m benchmarks.cone PATIENT_DIR [--monte-carlo COMMAND]

The folder's prescription must have photon beams. COMMAND is given the patient's folder and a plan's
results folder. It must calculate that plan by Monte Carlo, and print "noise <percent>%".
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.common import print_table
from benchmarks.photons import timed
from dicom_io import BEAM_MODEL, RECORD
from pipeline.core import ALGORITHMS, CONE, PENCIL

_RUNS, _NOISE_PERCENT = 3, 2.0


def cost(*words: object) -> tuple[float, float]:
    """The seconds that one of our commands takes, and its peak memory in GB."""
    start_s = time.perf_counter()
    command = [sys.executable, "-m", "pipeline", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        sys.exit(f"This failed: {shlex.join(command)}")
    return time.perf_counter() - start_s, usage.ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--monte-carlo", metavar="COMMAND")
    options = parser.parse_args()
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in ALGORITHMS}
    with tempfile.TemporaryDirectory() as scratch:
        plan, again = Path(scratch, CONE), Path(scratch, "again")
        for name in [*ALGORITHMS] * _RUNS:
            planning = cost(options.folder, "--algorithm", name, "--out", Path(scratch, name))
            given = "--from-plan", plan / "rtplan.dcm", "--beam-model", plan / BEAM_MODEL
            cost("recompute", options.folder, *given, "--algorithm", name, "--out", again)
            dose_s = json.loads((again / RECORD).read_bytes())["seconds"]["dose"]
            runs[name].append((dose_s, *planning))
        cone, pencil = ([*map(median, zip(*runs[e], strict=True))] for e in (CONE, PENCIL))
        titles = "One calculation, s", "A whole plan, s", "Its peak memory, GB"
        rows = zip(titles, cone, pencil, strict=True)
        print_table(
            ["", "Collapsed cone", "Pencil beam", "Ratio"],
            [[title, f"{a:.1f}", f"{b:.1f}", f"{a / b:.1f}"] for title, a, b in rows],
        )
        if options.monte_carlo:
            command = [*shlex.split(options.monte_carlo), str(options.folder), str(plan)]
            seconds, output = timed(command)
            noise = float(re.findall(r"noise ([\d.]+)%", output)[-1])
            needed_s = seconds * (noise / _NOISE_PERCENT) ** 2
            print(
                f"Monte Carlo took {seconds:.0f} s for {noise:g}% of noise. "
                f"For {_NOISE_PERCENT:g}% it needs {needed_s:.0f} s, "
                f"{needed_s / cone[0]:.0f} times as long as the cones."
            )


if __name__ == "__main__":
    main()
