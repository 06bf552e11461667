"""The 3D gamma index (Low et al. 1998), global, with the evaluated dose trilinear."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, minimum_filter

from dicom_io import Grid
from pipeline.core import Workers, fast_kernel
from pipeline.structures import across, locate, strides_of, to_index

CUTOFF = 0.10
HIGHEST = 2.0
# Search radii as shares of the distance criterion. Beyond 1 they only colour the map.
_RADII = (*np.arange(1, 11) / 10, 1.25, 1.5, 1.75)


@dataclass(frozen=True)
class Gamma:
    percent: float
    distance_mm: float
    grid: Grid
    """The reference's."""
    index: NDArray[np.float32]
    """At most `HIGHEST`. NaN below the cut-off, and where the evaluated grid does not reach."""
    uncovered_percent: float
    """Of the reference's voxels above the cut-off."""

    @property
    def criteria(self) -> str:
        return f"{self.percent:g}%/{self.distance_mm:g}mm"

    @property
    def pass_percent(self) -> float | None:
        counted = int(np.count_nonzero(~np.isnan(self.index)))
        return 100 * int(np.count_nonzero(self.index <= 1)) / counted if counted else None


def gamma_index(
    reference: tuple[Grid, NDArray[np.float32]],
    evaluated: tuple[Grid, NDArray[np.float32]],
    percent: float,
    distance_mm: float,
    workers: Workers,
) -> Gamma:
    """The reference's maximum is 100%."""
    (grid, reference_gy), (other_grid, other_gy) = reference, evaluated
    highest_gy = float(reference_gy.max())
    index = np.full(grid.shape_zyx, np.nan, np.float32)
    voxels = np.argwhere((reference_gy >= CUTOFF * highest_gy) & (reference_gy > 0))
    places = to_index(other_grid, voxels[:, ::-1] * grid.spacing_xyz_mm + grid.origin_xyz_mm)
    counts = np.array(other_grid.shape_zyx[::-1])
    covered = np.all((places >= -0.5) & (places <= counts - 0.5), axis=1)
    uncovered_percent = 100 * float(np.mean(~covered)) if len(covered) else 0.0
    voxels, places = voxels[covered], places[covered]
    if len(voxels):
        doses_gy, tolerance_gy = reference_gy[tuple(voxels.T)], percent / 100 * highest_gy
        per_voxel = distance_mm / np.array(other_grid.spacing_xyz_mm)
        # No point within reach differs by less than this, which ends most hopeless searches.
        size = (2 * np.ceil(per_voxel + 0.5).astype(int) + 1)[::-1]
        nearest = tuple(np.rint(places).astype(int).clip(0, counts - 1).T[::-1])
        least_gy = np.maximum(
            minimum_filter(other_gy, size, mode="nearest")[nearest] - doses_gy,
            doses_gy - maximum_filter(other_gy, size, mode="nearest")[nearest],
        ).clip(0)
        offsets, squares = _offsets()
        fixed = offsets * per_voxel, squares, other_gy.reshape(-1), tolerance_gy
        shape = (*other_grid.shape_zyx, *strides_of(other_grid))
        found = workers.map(
            lambda part: _search(places[part], doses_gy[part], least_gy[part], *fixed, shape),
            np.array_split(np.arange(len(voxels)), 16 * workers.count),
        )
        index[tuple(voxels.T)] = np.concatenate([*found])
    return Gamma(percent, distance_mm, grid, index, uncovered_percent)


@cache
def _offsets() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points on shells round 0, as far apart as the shells, with their squared radii."""
    shells = [np.zeros((1, 3))]
    for inner, radius in zip((0, *_RADII), _RADII, strict=False):
        count = math.ceil(4 * math.pi * (radius / (radius - inner)) ** 2)
        z, turn = 1 - (2 * np.arange(count) + 1) / count, math.pi * (3 - 5**0.5) * np.arange(count)
        ring = np.sqrt(1 - z * z)
        shells.append(radius * np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z]))
    return np.concatenate(shells), np.repeat(np.square([0, *_RADII]), [len(s) for s in shells])


@fast_kernel
def _search(
    places: NDArray,
    doses: NDArray,
    least: NDArray,
    offsets: NDArray,
    squares: NDArray,
    values: NDArray,
    tolerance: float,
    shape: tuple,
) -> NDArray:
    nz, ny, nx, sx, sy, sz = shape
    found = np.empty(len(places), np.float32)
    for i in range(len(places)):
        best, floor = HIGHEST**2, (least[i] / tolerance) ** 2
        for k in range(len(offsets)):
            if squares[k] >= best:
                break
            if squares[k] <= 1 and squares[k] + floor >= best:
                continue
            x, u = locate(places[i, 0] + offsets[k, 0], nx)
            y, v = locate(places[i, 1] + offsets[k, 1], ny)
            z, w = locate(places[i, 2] + offsets[k, 2], nz)
            if min(x, y, z) >= 0:
                at = x + nx * (y + ny * z)
                left = across(values, at, sy, sz, v, w)
                dose = left + u * (across(values, at + sx, sy, sz, v, w) - left)
                best = min(best, squares[k] + ((dose - doses[i]) / tolerance) ** 2)
        found[i] = math.sqrt(best)
    return found
