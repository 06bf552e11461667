"""Our proton engine's LETd against a Monte Carlo curve, for a broad field of 160 MeV in water.

python -m benchmarks.let proton_let.csv
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import print_table
from dicom_io import Grid
from pipeline.core import Beam, Let, Reading, Spots, Workers, full_dose
from pipeline.engines.medium import Medium
from pipeline.engines.protons.dose import spot_matrix
from pipeline.engines.protons.model import read_model

# The beam travels along +y and enters at y = 0.
_TANK = Grid((-60, 0.25, -60), (20, 0.5, 20), (7, 400, 7))


def let_by_depth(table: Path) -> tuple[NDArray, NDArray, NDArray]:
    """From the entrance to the distal 80%: the depths in mm, the table's LETd, and ours.

    Our depths are scaled so that the two Bragg peaks meet.
    """
    depths_mm, dose, primary, _ = np.loadtxt(table, delimiter=",", skiprows=1).T
    water = np.ones(_TANK.shape_zyx, np.float32)
    places_mm = np.stack(np.meshgrid(*[np.arange(-50.0, 51, 5)] * 2), axis=-1).reshape(-1, 2)
    beams, count = (Beam(0, 0, (0, 0, 0), "protons"),), len(places_mm)
    spots = Spots(beams, np.zeros(count, np.int64), np.full(count, 160.0), places_mm)
    with Workers() as workers:
        reading = Reading(workers, print, lambda *_, **__: None)
        medium, weights = Medium(_TANK, water, water > 0), np.ones(count)
        matrix, spot_let = spot_matrix(medium, _TANK, spots, read_model(None, print), reading)
        dose_gy = full_dose(matrix, weights, workers).reshape(_TANK.shape_zyx)
        let = Let.of(spot_let.dose_times_let(matrix, weights, workers), dose_gy, None)
    own_mm = _TANK.centres_mm(1)
    own_mm *= _peak_mm(depths_mm, dose) / _peak_mm(own_mm, dose_gy[3, :, 3])
    beyond = slice(dose.argmax(), None)
    end_mm = np.interp(-0.8 * dose.max(), -dose[beyond], depths_mm[beyond])
    wanted_mm = np.append(depths_mm[depths_mm < end_mm], end_mm)
    theirs = np.interp(wanted_mm, depths_mm, primary)
    return wanted_mm, theirs, np.interp(wanted_mm, own_mm, let.kev_um[3, :, 3])


def _peak_mm(depths_mm: NDArray, dose: NDArray) -> float:
    near = slice(int(dose.argmax()) - 1, int(dose.argmax()) + 2)
    curvature, slope, _ = np.polyfit(depths_mm[near], dose[near], 2)
    return float(-slope / 2 / curvature)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    depths_mm, theirs, ours = let_by_depth(parser.parse_args().table)
    off = ours / theirs - 1
    rows = [
        [f"{depths_mm[at]:.1f}", f"{theirs[at]:.2f}", f"{ours[at]:.2f}", f"{off[at]:+.1%}"]
        for at in (0, 100, 160, -4, -1)
    ]
    print_table(["Depth, mm", "Monte Carlo, keV/µm", "Ours", "Difference"], rows)
    print(f"At every depth: from {off.min():+.1%} to {off.max():+.1%}")


if __name__ == "__main__":
    main()
