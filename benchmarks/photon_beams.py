"""The photon engine against measurements in water, with only beam quality and scale fitted.

python -m benchmarks.photon_beams FOLDER [--algorithm cone|pencil]

FOLDER has synergy_6mv/ (from photonPencilBeamKernelCalc) and water_tank_6mv/ (from PyMedPhys).
"""

import argparse
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates
from scipy.optimize import minimize_scalar

from benchmarks.common import print_table
from dicom_io import Grid, PhotonBeam
from pipeline.core import ALGORITHMS, CONE, Workers
from pipeline.engines.medium import Medium
from pipeline.engines.photons.apertures import Apertures
from pipeline.engines.photons.engine import Voxels
from pipeline.engines.photons.model import PhotonModel, generic_model
from pipeline.engines.photons.tracing import Tracer
from pipeline.structures import to_index

Values = NDArray[np.float64]
_WATER = np.ones((125, 200, 125), np.float32)
_TANK = Medium(Grid((-248, 1, -248), (4, 2, 4), _WATER.shape), _WATER, _WATER > 0)
_TRACER, _NO_BOLUS = Tracer(_TANK), frozenset[int]()
_DEEPEST_MAXIMUM_MM, _VOXEL_MM = 16, 2.0


class Tank:
    """A square field from above, and some points in the water. The surface is at y = 0."""

    def __init__(
        self, side_mm: float, isocentre_mm: float, xyz_mm: Values, workers: Workers
    ) -> None:
        jaws_mm = np.tile([-side_mm / 2, side_mm / 2], (2, 2, 1))
        setup = "HFS", _NO_BOLUS, (0, isocentre_mm, 0), 1000, np.arange(2.0), np.zeros((2, 3))
        self._beams = [Apertures(PhotonBeam(1, "", (6.0, True), 1, 1, *setup, jaws_mm, ()), "HFS")]
        nx, ny, nz = (np.ceil(np.ptp(xyz_mm, axis=0) / _VOXEL_MM) + 1).astype(int).tolist()
        grid = Grid(tuple(xyz_mm.min(axis=0)), (_VOXEL_MM,) * 3, (nz, ny, nx))
        every = np.arange(grid.voxel_count, dtype=np.int32)
        self._voxels = Voxels({_NO_BOLUS: _TANK}, {_NO_BOLUS: _TRACER}, grid, every)
        self._indices, self._workers = to_index(grid, xyz_mm).T[::-1], workers

    def dose_gy(self, model: PhotonModel) -> Values:
        dose_gy = self._voxels.beams_gy(self._beams, model, self._workers)
        on_grid = dose_gy.reshape(self._voxels.grid.shape_zyx)
        return map_coordinates(on_grid, self._indices, np.float64, order=1, mode="nearest")


def on_axis(depths_mm: Values) -> Values:
    return np.outer(depths_mm, [0, 1, 0])


def fitted(generic: PhotonModel, ratios: Callable[[PhotonModel], Values]) -> PhotonModel:
    """The model whose doses keep most nearly one ratio to the measured ones."""

    def model(tpr: float) -> PhotonModel:
        return replace(generic, energies=(replace(generic.energies[0], tpr_20_10=tpr),))

    tpr = minimize_scalar(
        lambda tpr: np.log(ratios(model(tpr))).std(), bounds=(0.66, 0.70), options={"xatol": 1e-3}
    ).x
    print(f"Fitted TPR20/10: {tpr:.3f}")
    return model(tpr)


def synergy(folder: Path, generic: PhotonModel, workers: Workers) -> None:
    table, factors = (np.loadtxt(folder / name) for name in ("tpr.dat", "of.dat"))
    rows = table[1:][(table[1:, 0] >= _DEEPEST_MAXIMUM_MM) & (table[1:, 0] <= 300)]
    rows = rows[np.searchsorted(rows[:, 0], [16, 20, 30, 50, 75, 100, 150, 200, 250, 300])]
    usual = int(np.flatnonzero(rows[:, 0] == 100)[0])
    sides_mm = table[0, 1:].tolist()
    tanks = {s: [Tank(s, d, on_axis(np.array([d])), workers) for d in rows[:, 0]] for s in sides_mm}

    def tpr_ratios(model: PhotonModel, side_mm: float) -> Values:
        ratios = np.concatenate([each.dose_gy(model) for each in tanks[side_mm]])
        ratios = ratios / rows[:, 1 + sides_mm.index(side_mm)]
        return ratios / ratios[usual]

    model = fitted(generic, lambda model: tpr_ratios(model, 100))
    reference_gy, lines = tanks[100][usual].dose_gy(model)[0], []
    for side_mm in sides_mm:
        errors = tpr_ratios(model, side_mm) - 1
        worst = np.abs(errors).argmax()
        measured = dict(factors.tolist()).get(side_mm)
        output = tanks[side_mm][usual].dose_gy(model)[0] / reference_gy
        error = f"{output / measured - 1:+.1%}" if measured else ""
        lines.append([f"{side_mm:g}", f"{errors[worst]:+.1%} at {rows[worst, 0]:g} mm", error])
    print_table(["Field, mm", "Worst TPR error, local", "Output factor error"], lines)


def scans(folder: Path) -> Iterator[tuple[float, str, float, Values]]:
    """Each one's field size, kind, depth and rows of (position, reading), from PTW's text."""
    for path in sorted(folder.glob("*.mcc")):
        for block in path.read_text(encoding="latin-1").split("BEGIN_SCAN ")[1:]:
            head, _, data = block.partition("BEGIN_DATA")
            keys = dict(re.findall(r"(\w+)=(.*)", head))
            rows = np.loadtxt(data.partition("END_DATA")[0].splitlines(), usecols=(0, 1))
            depth_mm = float(keys.get("SCAN_DEPTH", 0))
            yield float(keys["FIELD_INPLANE"]), keys["SCAN_CURVETYPE"].strip(), depth_mm, rows


def half_width_mm(places_mm: Values, values: NDArray) -> float:
    """To half of the dose on the axis. A scan's own centring error is thus left out."""
    half = np.interp(0, places_mm, values) / 2
    sides = places_mm >= 0, places_mm[::-1] <= 0
    outwards = (places_mm, values), (-places_mm[::-1], values[::-1])
    edges_mm = [
        np.interp(-half, -np.minimum.accumulate(each[side]), along_mm[side])
        for side, (along_mm, each) in zip(sides, outwards, strict=True)
    ]
    return float(np.mean(edges_mm))


def water_tank(folder: Path, generic: PhotonModel, workers: Workers) -> None:
    curves, profiles = {}, []
    for side_mm, kind, depth_mm, rows in scans(folder):
        rows = rows[np.argsort(rows[:, 0])]
        if kind == "PDD":
            rows = rows[rows[:, 0] >= _DEEPEST_MAXIMUM_MM]
            curves[side_mm] = Tank(side_mm, 100, on_axis(rows[:, 0]), workers), rows
        else:
            xyz_mm = np.outer(rows[:, 0], [1, 0, 0]) + np.array([0, depth_mm, 0])
            profiles.append((side_mm, Tank(side_mm, 100, xyz_mm, workers), rows))

    def ratios(model: PhotonModel, side_mm: float) -> Values:
        found = curves[side_mm][0].dose_gy(model) / curves[side_mm][1][:, 1]
        return found / found.mean()

    model = fitted(generic, lambda model: ratios(model, 100))
    lines = []
    for side_mm, (_, rows) in curves.items():
        errors = ratios(model, side_mm) - 1
        edges_mm = [
            half_width_mm(scan[:, 0], tank.dose_gy(model)) - half_width_mm(*scan.T)
            for own_mm, tank, scan in profiles
            if own_mm == side_mm
        ]
        worst = np.abs(errors).argmax()
        worst_text = f"{errors[worst]:+.1%} at {rows[worst, 0]:g} mm"
        lines.append([f"{side_mm:g}", worst_text, len(edges_mm), f"{max(edges_mm, key=abs):+.2f}"])
    print_table(["Field, mm", "Worst depth dose error, local", "Profiles", "Worst edge, mm"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--algorithm", choices=[*ALGORITHMS], default=CONE)
    options = parser.parse_args()
    folder, generic = options.folder, generic_model([(6.0, True)], "agility", options.algorithm)
    with Workers() as workers:
        synergy(folder / "synergy_6mv", generic, workers)
        water_tank(folder / "water_tank_6mv", generic, workers)


if __name__ == "__main__":
    main()
