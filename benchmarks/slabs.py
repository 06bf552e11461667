"""Both photon algorithms against Monte Carlo, in slabs of water, lung and bone.

python -m benchmarks.slabs

monte_carlo_slabs.csv has the curves, and says how they were made.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import print_table
from dicom_io import Grid, PhotonBeam
from pipeline.core import ALGORITHMS, Workers
from pipeline.engines.medium import Medium
from pipeline.engines.photons.engine import Engine, Voxels
from pipeline.engines.photons.model import generic_model
from pipeline.engines.photons.tracing import Tracer

Values = NDArray[np.float64]
DEPTHS_MM = np.arange(5, 240, 10)
SLABS = {"water": (1.0, 0, 0), "lung": (0.25, 50, 130), "bone": (1.7, 50, 90)}
"""The density, and the depths in mm at which it begins and ends."""
_QUALITIES, _VOXEL_MM, _NO_BOLUS = {6: 0.667, 10: 0.72}, 2.5, frozenset[int]()


@cache
def monte_carlo() -> dict[tuple[int, int, str], Values]:
    """By MV, the field's side in mm, and the slab."""
    text = Path(__file__).with_name("monte_carlo_slabs.csv").read_text(encoding="utf-8")
    _, *rows = (line.split(",") for line in text.splitlines() if not line.startswith("#"))
    return {(int(mv), int(side), slab): np.array(rest, float) for mv, side, slab, *rest in rows}


def errors_percent(mv: int, side_mm: int, slab: str, algorithm: str) -> Values:
    """At each of `DEPTHS_MM`, of the dose there."""
    ours = _depth_dose(mv, side_mm, slab, algorithm)
    reference = _depth_dose(mv, 100, "water", algorithm)[9:11].mean()
    return 100 * (ours / reference / monte_carlo()[mv, side_mm, slab] - 1)


def at_interface(slab: str) -> NDArray[np.bool_]:
    """The depths at which electrons still come from the other side of the skin or of the lung."""
    starts_mm = [0, *SLABS[slab][1:]] if slab == "lung" else [0]
    return np.array([any(0 < d - start < 20 for start in starts_mm) for d in DEPTHS_MM])


@cache
def _depth_dose(mv: int, side_mm: int, slab: str, algorithm: str) -> Values:
    generic = generic_model([(mv, True)], "agility", algorithm)
    bare = replace(generic.energies[0], tpr_20_10=_QUALITIES[mv], head_scatter=0, electrons=0)
    model = replace(generic, energies=(replace(bare, off_axis_mm=(0,), off_axis=(1,)),))
    density, (value, first_mm, last_mm) = np.ones((96, 96, 96), np.float32), SLABS[slab]
    density[:, round(first_mm / _VOXEL_MM) : round(last_mm / _VOXEL_MM)] = value
    grid = Grid((-118.75, -98.75, -118.75), (_VOXEL_MM,) * 3, (96, 96, 96))
    medium, half = Medium(grid, density, density > 0), round(side_mm / 4 / _VOXEL_MM)
    middle = np.arange(density.size, dtype=np.int32).reshape(density.shape)
    middle = middle[48 - half : 48 + half, :, 48 - half : 48 + half]
    voxels = Voxels({_NO_BOLUS: medium}, {_NO_BOLUS: Tracer(medium)}, grid, middle.ravel())
    jaws_mm = np.tile([-side_mm / 2, side_mm / 2], (2, 2, 1))
    setup = "HFS", _NO_BOLUS, (0, 0, 0), 1000, np.arange(2.0), np.zeros((2, 3))
    with Workers() as workers:
        beam = PhotonBeam(1, "", (mv, True), 1, 1, *setup, jaws_mm, ())
        dose_gy = Engine(model, voxels).dose_gy([beam], workers)
    return dose_gy[middle].mean(axis=(0, 2), dtype=np.float64).reshape(-1, 4).mean(axis=1)


def main() -> None:
    rows = []
    for slab in SLABS:
        for side_mm in (10, 30, 100):
            row, near = [slab, str(side_mm)], at_interface(slab)
            for algorithm in ALGORITHMS:
                errors = np.array([errors_percent(mv, side_mm, slab, algorithm) for mv in (6, 10)])
                row += [
                    f"{max(each.flat, key=abs):+.1f}"
                    for each in (errors[:, ~near], errors[:, near])
                ]
            rows.append(row)
    titles = [f"{name}{where}, %" for name in ALGORITHMS for where in ("", " at an interface")]
    print_table(["Slab", "Field, mm", *titles], rows)


if __name__ == "__main__":
    main()
