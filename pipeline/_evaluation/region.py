"""A structure laid on a dose grid. The solvers and the report both measure dose through it."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline._evaluation.dvh import Dvh
from pipeline._structures.extremes import inner_centres, outline_points
from pipeline._structures.lattice import Lattice, fill
from pipeline._structures.occupancy import occupancy
from pipeline._structures.points import Points, join, to_index
from pipeline._structures.shape import Shape

_FEWEST_POINTS, _MOST_POINTS = 400_000, 2_000_000
_USUAL_POINT_CC = 0.002
# The hottest and the coldest points stand for too little volume to settle a figure such as
# D0.03cc, so the cells that hold this many are sampled again, more finely.
_TAIL_POINTS = 4000
_FINE_POINTS, _MOST_REFINEMENT = 400_000, 100
_EVEN_KNOTS, _TAIL_KNOTS = 4000, 600
# For the solver, which reads its points in every cycle.
_FEWEST_PER_VOXEL, _POINTS_IN_TAIL, _MOST_ABOVE = 3, 10_000, 30_000


class Region(Protocol):
    @property
    def volume_cc(self) -> float: ...

    @property
    def voxels(self) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """The flat index of each voxel that it touches, and the share of that voxel inside."""

    def dvh(self, dose_gy: NDArray[np.float32]) -> Dvh: ...

    def sample(self, count: int) -> Points:
        """About `count` points that stand for equal volumes."""

    def sample_above(
        self, values: NDArray[np.float32], edge: float, tail_cc: float
    ) -> tuple[Points, float]:
        """Points where `values` exceed `edge`, and the cc that each stands for.

        They are dense enough to tell the value at which the highest `tail_cc` begins.
        """


class ContourRegion:
    """A shape, in a dose that is trilinear between voxel centres and 0 outside the grid."""

    def __init__(self, shape: Shape, grid: Grid) -> None:
        self.shape, self.grid = shape, grid

    @property
    def volume_cc(self) -> float:
        return self.shape.volume_cc

    @cached_property
    def voxels(self) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        shares = occupancy(self.shape, self.grid).ravel()
        touched = np.flatnonzero(shares).astype(np.int32)
        return touched, shares[touched]

    @cached_property
    def covered_share(self) -> float:
        """The share of the volume that is inside the grid."""
        low, high = to_index(self.grid, self.shape.bounds_xyz_mm)
        if np.all(low >= -0.5 - 1e-6) and np.all(high[::-1] + 0.5 - 1e-6 <= self.grid.shape_zyx):
            return 1.0
        inside_cc = self.voxels[1].sum(dtype=np.float64) * self.grid.voxel_cc
        return min(float(inside_cc) / self.volume_cc, 1 - 1e-9)

    @cached_property
    def lattice(self) -> Lattice:
        count = np.clip(self.volume_cc / _USUAL_POINT_CC, _FEWEST_POINTS, _MOST_POINTS)
        return fill(self.shape, self.grid, self.volume_cc / count)

    @cached_property
    def outline(self) -> Points:
        return outline_points(self.shape, self.grid)

    @cached_property
    def centres(self) -> Lattice:
        return inner_centres(self.shape, self.grid)

    def sample(self, count: int) -> Points:
        return fill(self.shape, self.grid, self.volume_cc / count).points()

    def sample_above(
        self, values: NDArray[np.float32], edge: float, tail_cc: float
    ) -> tuple[Points, float]:
        cells, box_mm = self._cells_at(values > edge)
        if tail_cc == 0:
            on_outline = self.outline[cells.reshape(-1)[self.outline.cells]]
            points = join([on_outline, self.centres.within(cells).points()])
            points = points[(points.read(values) > edge) & (points.cells >= 0)]
            return points, self.grid.voxel_cc / _FEWEST_PER_VOXEL
        near = self.lattice.within(cells)
        above = near.read(values) > edge
        point_cc = max(
            min(self.grid.voxel_cc / _FEWEST_PER_VOXEL, tail_cc / _POINTS_IN_TAIL),
            near.point_cc * np.count_nonzero(above) / _MOST_ABOVE,
            near.point_cc * max(len(above) / _FINE_POINTS, 1 / _MOST_REFINEMENT),
        )
        # In doublings, so that a slightly larger zone keeps its points; and never the report's own
        # lattice, which can only be a fair check if the solver has not been fitted to it.
        point_cc = near.point_cc * 2 ** (math.floor(math.log2(point_cc / near.point_cc)) + 0.5)
        near = fill(self.shape, self.grid, point_cc, box_mm).within(cells)
        return near.points(np.flatnonzero(near.read(values) > edge)), point_cc

    def dvh(self, dose_gy: NDArray[np.float32]) -> Dvh:
        dose_gy = dose_gy.reshape(self.grid.shape_zyx)
        samples_gy = self.lattice.read(dose_gy)
        samples_gy.sort()
        rim_gy = np.concatenate([self.outline.read(dose_gy), self.centres.read(dose_gy)])
        if not len(samples_gy):  # a sliver so thin that no scan line meets it
            samples_gy = np.sort(rim_gy)
        min_gy, max_gy = min(rim_gy.min(), samples_gy[0]), max(rim_gy.max(), samples_gy[-1])
        knots_gy, knots_cc = _knots(samples_gy, self.volume_cc / len(samples_gy))
        knots_cc = self.volume_cc - knots_cc

        tail = min(_TAIL_POINTS, len(samples_gy) // 4)
        hot_gy, cold_gy = samples_gy[-1 - tail], samples_gy[tail]
        if hot_gy < max_gy:
            fine_gy, fine_cc = self._tail(dose_gy > hot_gy, dose_gy, hot_gy, sign=-1)
            keep = (knots_gy <= hot_gy) & (knots_cc > fine_cc.max(initial=0))
            knots_gy = np.concatenate([knots_gy[keep], fine_gy[::-1]])
            knots_cc = np.concatenate([knots_cc[keep], fine_cc[::-1]])
        if min_gy < cold_gy < hot_gy and self.covered_share == 1:
            fine_gy, fine_cc = self._tail(dose_gy < cold_gy, dose_gy, cold_gy, sign=1)
            keep = (knots_gy >= cold_gy) & (knots_cc < self.volume_cc - fine_cc.max(initial=0))
            knots_gy = np.concatenate([fine_gy, knots_gy[keep]])
            knots_cc = np.concatenate([self.volume_cc - fine_cc, knots_cc[keep]])
        return Dvh(
            np.concatenate([[min_gy], knots_gy.clip(min_gy, max_gy), [max_gy]]).astype(np.float64),
            np.concatenate([[self.volume_cc], knots_cc.clip(0, self.volume_cc), [0.0]]),
            float(samples_gy.mean(dtype=np.float64)),
        )

    def _cells_at(self, voxels: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """Mark the cells near the shape that have a marked corner. Also give their box in mm."""
        last = np.array(self.grid.shape_zyx[::-1]) - 1
        low, high = to_index(self.grid, self.shape.bounds_xyz_mm)
        low, high = np.floor(low).clip(0, np.maximum(last - 1, 0)), np.floor(high + 1).clip(0, last)
        window = tuple(
            slice(int(a), int(b) + 1) for a, b in zip(low[::-1], high[::-1], strict=True)
        )
        cells = np.zeros(self.grid.shape_zyx, np.bool_)
        near = cells[window]
        near[...] = voxels.reshape(self.grid.shape_zyx)[window]
        near[:-1] |= near[1:]
        near[:, :-1] |= near[:, 1:]
        near[:, :, :-1] |= near[:, :, 1:]
        box = np.array([low, low])
        for axis, others in enumerate([(0, 1), (0, 2), (1, 2)]):
            marked = np.flatnonzero(near.any(axis=others))
            if len(marked):
                box[:, axis] += marked[0] - 0.5, marked[-1] + 1.5
        return cells, box * self.grid.spacing_xyz_mm + self.grid.origin_xyz_mm

    def _refine(self, voxels: NDArray[np.bool_], count: int, finest_cc: float) -> Lattice:
        """At most about `count` points, in the cells that have a marked corner."""
        cells, box_mm = self._cells_at(voxels)
        marked_cc = len(self.lattice.within(cells)) * self.lattice.point_cc
        point_cc = max(marked_cc / count, finest_cc)
        return fill(self.shape, self.grid, point_cc, box_mm).within(cells)

    def _tail(
        self, voxels: NDArray[np.bool_], dose_gy: NDArray[np.float32], cut_gy: float, sign: int
    ) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
        """Knots from the extreme inwards to `cut_gy`, with the volume beyond each."""
        fine = self._refine(voxels, _FINE_POINTS, self.lattice.point_cc / _MOST_REFINEMENT)
        signed_gy = sign * fine.read(dose_gy)
        knots_gy, knots_cc = _knots(np.sort(signed_gy[signed_gy < sign * cut_gy]), fine.point_cc)
        return sign * knots_gy, knots_cc


class VoxelRegion:
    """Whole rows of a matrix, with no geometry and hence no interpolation."""

    def __init__(self, rows: NDArray[np.int32], voxel_cc: float) -> None:
        self.voxels = rows, np.ones(len(rows), np.float32)
        self.volume_cc = len(rows) * voxel_cc

    def sample(self, count: int) -> Points:
        rows = self.voxels[0]
        return Points(rows, np.zeros((len(rows), 3), np.float32), (0, 0, 0))

    def sample_above(
        self, values: NDArray[np.float32], edge: float, tail_cc: float
    ) -> tuple[Points, float]:
        rows = self.voxels[0]
        return self.sample(len(rows))[values[rows] > edge], self.volume_cc / len(rows)

    def dvh(self, dose_gy: NDArray[np.float32]) -> Dvh:
        sorted_gy = np.sort(dose_gy.reshape(-1)[self.voxels[0]]).astype(np.float64)
        steps_cc = np.repeat(np.linspace(self.volume_cc, 0, len(sorted_gy) + 1), 2)[1:-1]
        return Dvh(np.repeat(sorted_gy, 2), steps_cc, float(sorted_gy.mean()))


def _knots(
    rising: NDArray[np.float32], point_cc: float
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Some of the values, densest at the two ends, each with the volume before it."""
    count = len(rising)
    if count == 0:
        return rising, np.empty(0)
    near_end = np.geomspace(1, count, _TAIL_KNOTS).astype(np.int64).clip(1, count)
    even = np.arange(0, count, math.ceil(count / _EVEN_KNOTS))
    ranks = np.unique(np.concatenate([near_end - 1, even, count - near_end]))
    return rising[ranks], (ranks + 0.5) * point_cc
