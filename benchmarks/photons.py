"""The photon engine's speed on a clinic's export, and its ratio to a peer's.

python -m benchmarks.photons PATIENT_DIR [--peer COMMAND]

The peer's command must calculate the same plan, and print "dose <seconds> s".
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import best_seconds, print_table
from dicom_io import BEAM_MODEL, RECORD, find_dicom, read_dose_file
from pipeline.core import EngineSettings
from pipeline.engines.photons.fitting.machine import read_beams
from pipeline.engines.photons.kernel import kernel_of
from pipeline.engines.photons.lookup import gather, scatter
from pipeline.engines.photons.model import generic_model
from pipeline.engines.photons.tissue import centres_mm, dosed_voxels, photon_media
from pipeline.engines.photons.tracing import Tracer
from pipeline.structures import read_anatomy


def timed(command: list[str]) -> tuple[float, str]:
    start_s = time.perf_counter()
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return time.perf_counter() - start_s, output


def hot_loops(folder: Path) -> None:
    patient = read_anatomy(folder, find_dicom(folder, (), print), print)
    beam = read_beams(patient.inventory.plans[0].path, patient, print)[1][0]
    media = photon_media(patient, EngineSettings(), [None], print)
    grid = read_dose_file(patient.inventory.doses[0].path, print).grid
    xyz_mm = centres_mm(voxels := dosed_voxels(media, grid), grid)
    tracer, direction = Tracer(media[None]), beam.stations[len(beam.stations) // 3].direction
    places, slots = (
        tracer.places(direction, beam.plane, xyz_mm),
        np.arange(len(voxels), dtype=np.int32),
    )
    table = kernel_of(generic_model([beam.beam.energy], "").energies[0]).table
    maps, values = np.ones(beam.plane.map_shape, np.float32), np.ones(len(voxels), np.float32)
    loops = {
        "Ray tracing": lambda: tracer.places(direction, beam.plane, xyz_mm),
        "Dose": lambda: gather(places, slots, maps, table, values.copy()),
        "Transpose": lambda: scatter(places, slots, maps.copy(), table, values),
    }
    rates = [
        [name, f"{len(voxels) / best_seconds(loop, 10) / 1e6:.0f}"] for name, loop in loops.items()
    ]
    print_table(["On one thread", "Million voxel-directions a second"], rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer")
    options = parser.parse_args()
    hot_loops(options.folder)
    with tempfile.TemporaryDirectory() as scratch:
        fitted, given = Path(scratch, "fitted"), Path(scratch, "given")
        ours = [sys.executable, "-m", "pipeline", "recompute", str(options.folder)]
        ours += ["--algorithm", "pencil", "--out"]
        fitting_s, _ = timed([*ours, str(fitted)])
        whole_s, _ = timed([*ours, str(given), "--beam-model", str(fitted / BEAM_MODEL)])
        dose_s = json.loads((given / RECORD).read_bytes())["seconds"]["dose"]
    print(
        f"With the fit {fitting_s:.1f} s. With that model given {whole_s:.1f} s, of which dose "
        f"{dose_s:.2f} s."
    )
    if options.peer:
        their_whole_s, output = timed(shlex.split(options.peer))
        their_dose_s = float(re.findall(r"dose ([\d.]+) s", output)[-1])
        print(
            f"The peer took {their_whole_s:.1f} s, {their_whole_s / whole_s:.1f} times as long, of "
            f"which dose {their_dose_s:.1f} s, {their_dose_s / dose_s:.0f} times as long."
        )


if __name__ == "__main__":
    main()
