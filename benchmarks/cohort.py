"""A study of differing synthetic patients, with one job and with two.

python -m benchmarks.cohort [--patients N]
"""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pydicom

from benchmarks.common import folders_or_synthetic, print_table

_GOALS = """\
[goals]
CTV = ["D95% >= {0:.1f} Gy", "D2% <= {1:.1f} Gy"]
BrainStem = ["D0.03cc <= {2:.1f} Gy"]
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=20)
    count = parser.parse_args().patients
    with folders_or_synthetic([]) as ((model,), scratch):
        patients = [_variant(model, scratch / f"p{number}", number) for number in range(count)]
        rows: list[list[object]] = []
        rates = []
        for jobs, some in ((2, patients[: max(count // 5, 2)]), (2, patients), (1, patients)):
            out = scratch / f"out{len(rows)}"
            seconds, main_gb, all_gb = _study(some, model / "beamlets", jobs, out)
            rates.append(60 * len(some) / seconds)
            rows.append([len(some), jobs, f"{rates[-1]:.1f}", f"{main_gb:.2f}", f"{all_gb:.2f}"])
    print_table(["Patients", "Jobs", "Patients a minute", "Peak GB, main process", "All"], rows)
    print(f"Two jobs over one: {rates[1] / rates[2]:.2f}")


def _variant(model: Path, folder: Path, seed: int) -> Path:
    """The example's head and beamlets, with a target and goals of its own."""
    random = np.random.default_rng(seed)
    for part in ("ct", "reference"):
        shutil.copytree(model / part, folder / part)
    dataset = pydicom.dcmread(model / "rtstruct.dcm")
    number = next(roi.ROINumber for roi in dataset.StructureSetROISequence if roi.ROIName == "CTV")
    target = next(roi for roi in dataset.ROIContourSequence if roi.ReferencedROINumber == number)
    scale_xyz, shift_xyz_mm = [random.uniform(0.8, 1), 1, 1], [*random.uniform(-1.5, 0, 2), 0]
    for contour in target.ContourSequence:
        points_mm = np.reshape(contour.ContourData, (-1, 3)) * scale_xyz + shift_xyz_mm
        contour.ContourData = [f"{value:.2f}" for value in points_mm.ravel()]
    dataset.save_as(folder / "rtstruct.dcm")
    dose_gy = random.uniform(60, 68)
    goals = _GOALS.format(dose_gy, 1.13 * dose_gy, random.uniform(0.88, 0.95) * dose_gy)
    (folder / "prescription.toml").write_text(goals, encoding="utf-8")
    return folder


def _study(
    patients: Sequence[Path], beamlets: Path, jobs: int, out: Path
) -> tuple[float, float, float]:
    """Seconds, and the peak GB of the main process and of all together."""
    words = (
        "cohort",
        *patients,
        "--beamlets",
        beamlets,
        "--jobs",
        jobs,
        "--threads",
        1,
        "--out",
        out,
    )
    start_s, peaks = time.perf_counter(), np.zeros(2)
    command = [sys.executable, "-m", "pipeline", *map(str, words)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while (status := process.poll()) is None:
        with suppress(psutil.Error):
            sizes = [each.memory_info().rss for each in (process, *process.children())]
            peaks = np.maximum(peaks, [sizes[0], sum(sizes)])
        time.sleep(0.2)
    if status not in (0, 3):
        raise SystemExit(f"exit status {status} from: {' '.join(command)}")
    return time.perf_counter() - start_s, peaks[0] / 1e9, peaks[1] / 1e9


if __name__ == "__main__":
    main()
