"""Where a dose is beyond a level, as fine masks on axial planes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.evaluation import ScoredPlan
from pipeline.structures import EDGE, Slab

_PIXELS_ACROSS, _LARGEST_PIXEL_MM = 160, 0.5


@dataclass(frozen=True)
class Mask:
    inside: NDArray[np.bool_]
    """Indexed [y, x]."""
    corner_xy_mm: NDArray[np.float64]
    pixel_xy_mm: NDArray[np.float64]


def mask_beyond(
    plan: ScoredPlan, level_gy: float, above: bool, z_mm: float, slab: Slab | None = None
) -> Mask | None:
    """The part of a plane, or of `slab` on it, above or below a level. None if it has no room."""
    grid = plan.grid
    plane_gy = _interpolated(plan.dose_gy.reshape(grid.shape_zyx), grid, 2, np.array([z_mm]))[0]
    low_mm, high_mm = np.full(2, -np.inf), np.full(2, np.inf)
    if slab is not None:
        corners_mm = slab.edges_mm.reshape(-1, 2)
        low_mm, high_mm = corners_mm.min(axis=0), corners_mm.max(axis=0)
    if above:
        hot_xy = np.argwhere(plane_gy > level_gy)[:, ::-1]
        if not len(hot_xy):
            return None
        first = np.maximum(hot_xy.min(axis=0) - 1, -0.5)
        last = np.minimum(hot_xy.max(axis=0) + 1, np.array(plane_gy.shape[::-1]) - 0.5)
        low_mm = np.maximum(low_mm, first * grid.spacing_xyz_mm[:2] + grid.origin_xyz_mm[:2])
        high_mm = np.minimum(high_mm, last * grid.spacing_xyz_mm[:2] + grid.origin_xyz_mm[:2])
    size_mm = high_mm - low_mm
    if size_mm.min() <= 0:
        return None
    counts = np.ceil(size_mm / min(size_mm.max() / _PIXELS_ACROSS, _LARGEST_PIXEL_MM))
    pixel_mm = size_mm / counts
    x_mm, y_mm = (low_mm[i] + pixel_mm[i] * (np.arange(counts[i]) + 0.5) for i in range(2))
    fine_gy = _interpolated(_interpolated(plane_gy.T, grid, 0, x_mm).T, grid, 1, y_mm)
    inside = fine_gy > level_gy if above else fine_gy < level_gy
    if slab is not None:
        inside &= _filled(slab, x_mm, y_mm)
    return Mask(inside, low_mm, pixel_mm)


def _interpolated(values: NDArray, grid: Grid, axis: int, at_mm: NDArray[np.float64]) -> NDArray:
    """Along the first axis of `values`, which is the grid's `axis`, with the edges of `Points`."""
    last = len(values) - 1
    index = (at_mm - grid.origin_xyz_mm[axis]) / grid.spacing_xyz_mm[axis]
    within = index.clip(0, last)
    low = within.astype(int)
    share = (within - low).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
    found = values[low] + share * (values[np.minimum(low + 1, last)] - values[low])
    found[np.abs(index - within) > EDGE] = 0
    return found


def _filled(slab: Slab, x_mm: NDArray[np.float64], y_mm: NDArray[np.float64]) -> NDArray[np.bool_]:
    row, left_mm, right_mm = slab.spans(y_mm)
    flips = np.zeros((len(y_mm), len(x_mm) + 1), np.bool_)
    for ends_mm in (left_mm, right_mm):
        np.logical_xor.at(flips, (row, np.searchsorted(x_mm, ends_mm)), True)
    return np.logical_xor.accumulate(flips, axis=1)[:, :-1]
