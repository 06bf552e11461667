"""A structure laid on a dose grid. The solvers and the report both measure dose through it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.structures.extremes import highest_above, inner_centres, outline_points
from pipeline.structures.lattice import Lattice, fill
from pipeline.structures.nearness import part_near
from pipeline.structures.points import Points, join, to_index
from pipeline.structures.shape import Shape
from pipeline.structures.structure import Structure
from pipeline.structures.voxel_shares import occupancy

_FEWEST_POINTS, _MOST_POINTS = 400_000, 2_000_000
_USUAL_POINT_CC = 0.002
_FINE_POINTS, _MOST_REFINEMENT = 400_000, 100
# For the solver, which reads its points in every cycle.
_FEWEST_PER_VOXEL, _POINTS_IN_TAIL, _MOST_ABOVE = 3, 5_000, 15_000


class DoseRegion(Protocol):
    @property
    def volume_cc(self) -> float: ...

    @property
    def voxels(self) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """The flat index of each voxel that it touches, and the share of that voxel inside."""

    @property
    def rows_read(self) -> NDArray[np.int32]:
        """Every voxel whose dose can bear on its DVH."""

    @property
    def extreme_share(self) -> float:
        """The share of a voxel that each point of `extremes_above` stands for."""

    def mean_shares(self, row_count: int) -> NDArray[np.float32]:
        """What each voxel's dose adds to the mean."""

    def extremes_above(
        self, values: NDArray[np.float32], edge: float
    ) -> tuple[Points, NDArray[np.int64]]:
        """Points where `values` exceed `edge`, the highest among them, with lasting names."""

    def sample_above(
        self, values: NDArray[np.float32], edge: float, tail_cc: float
    ) -> tuple[Points, float]:
        """Points where `values` exceed `edge`, and the cc that each stands for.

        They are dense enough to tell the value at which the highest `tail_cc` begins.
        """


class ContourRegion:
    """A shape, in a dose that is trilinear between voxel centres and 0 outside the grid."""

    extreme_share = 1 / 4

    def __init__(self, shape: Shape, grid: Grid) -> None:
        self.shape, self.grid = shape, grid
        self._shared_cc: dict[ContourRegion, float] = {}

    @property
    def volume_cc(self) -> float:
        return self.shape.volume_cc

    @cached_property
    def voxels(self) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        shares = occupancy(self.shape, self.grid).ravel()
        touched = np.flatnonzero(shares > 0).astype(np.int32)
        return touched, shares[touched]

    @property
    def rows_read(self) -> NDArray[np.int32]:
        rows = np.arange(self.grid.voxel_count, dtype=np.int32).reshape(self.grid.shape_zyx)
        return rows[self._window].flatten()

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

    def shared_cc(self, other: "ContourRegion") -> float:
        """The volume of the overlap, from the contours themselves."""
        if other not in self._shared_cc:
            self._shared_cc[other] = part_near(self.shape, other.shape, 0).volume_cc
        return self._shared_cc[other]

    def mean_shares(self, row_count: int) -> NDArray[np.float32]:
        return self.lattice.shares()

    def extremes_above(
        self, values: NDArray[np.float32], edge: float
    ) -> tuple[Points, NDArray[np.int64]]:
        cells, _ = self.cells_at(values, edge)
        on_outline = self.outline[cells.reshape(-1)[self.outline.cells]]
        return highest_above(join([on_outline, self.centres.within(cells).points()]), values, edge)

    def sample_above(
        self, values: NDArray[np.float32], edge: float, tail_cc: float, most: int = _MOST_ABOVE
    ) -> tuple[Points, float]:
        cells, box_mm = self.cells_at(values, edge)
        near = self.lattice.within(cells)
        above = near.read(values) > edge
        point_cc = max(
            min(self.grid.voxel_cc / _FEWEST_PER_VOXEL, tail_cc / _POINTS_IN_TAIL),
            near.point_cc * np.count_nonzero(above) / most,
            near.point_cc * max(len(above) / _FINE_POINTS, 1 / _MOST_REFINEMENT),
        )
        # In doublings, so that a slightly larger zone keeps its points; and never the report's own
        # lattice, which can only be a fair check if the solver has not been fitted to it.
        point_cc = near.point_cc * 2 ** (math.floor(math.log2(point_cc / near.point_cc)) + 0.5)
        near = fill(self.shape, self.grid, point_cc, box_mm).within(cells)
        return near.points(np.flatnonzero(near.read(values) > edge)), point_cc

    @cached_property
    def _window(self) -> tuple[slice, ...]:
        """The voxels, by z, y and x, at the corners of the cells that the shape's box meets."""
        last = np.array(self.grid.shape_zyx[::-1]) - 1
        low, high = to_index(self.grid, self.shape.bounds_xyz_mm)
        low, high = np.floor(low).clip(0, np.maximum(last - 1, 0)), np.floor(high + 1).clip(0, last)
        return tuple(slice(int(a), int(b) + 1) for a, b in zip(low[::-1], high[::-1], strict=True))

    def cells_at(
        self, values: NDArray, edge: float
    ) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """Mark the cells near the shape with a corner above `edge`. Also give their box in mm."""
        cells = np.zeros(self.grid.shape_zyx, np.bool_)
        near = cells[self._window]
        near[...] = values.reshape(self.grid.shape_zyx)[self._window] > edge
        near[:-1] |= near[1:]
        near[:, :-1] |= near[:, 1:]
        near[:, :, :-1] |= near[:, :, 1:]
        box = np.array([[axis.start for axis in self._window[::-1]]] * 2, np.float64)
        for axis, others in enumerate([(0, 1), (0, 2), (1, 2)]):
            marked = np.flatnonzero(near.any(axis=others))
            if len(marked):
                box[:, axis] += marked[0] - 0.5, marked[-1] + 1.5
        return cells, box * self.grid.spacing_xyz_mm + self.grid.origin_xyz_mm

    def refined(self, voxels: NDArray[np.bool_]) -> Lattice:
        """A finer lattice in the cells that have a marked corner."""
        cells, box_mm = self.cells_at(voxels, 0)
        marked_cc = len(self.lattice.within(cells)) * self.lattice.point_cc
        point_cc = max(marked_cc / _FINE_POINTS, self.lattice.point_cc / _MOST_REFINEMENT)
        return fill(self.shape, self.grid, point_cc, box_mm).within(cells)


class VoxelRegion:
    """Whole rows of a matrix, with no geometry and hence no interpolation."""

    extreme_share = 1.0

    def __init__(self, rows: NDArray[np.int32], voxel_cc: float) -> None:
        self.voxels = rows, np.ones(len(rows), np.float32)
        self.rows_read, self.volume_cc = rows, len(rows) * voxel_cc

    def mean_shares(self, row_count: int) -> NDArray[np.float32]:
        shares = np.zeros(row_count, np.float32)
        shares[self.rows_read] = 1 / len(self.rows_read)
        return shares

    def extremes_above(
        self, values: NDArray[np.float32], edge: float
    ) -> tuple[Points, NDArray[np.int64]]:
        rows = self.rows_read[values[self.rows_read] > edge]
        return Points(rows, np.zeros((len(rows), 3), np.float32), (0, 0, 0)), rows.astype(np.int64)

    def sample_above(
        self, values: NDArray[np.float32], edge: float, tail_cc: float
    ) -> tuple[Points, float]:
        return self.extremes_above(values, edge)[0], self.volume_cc / len(self.rows_read)


def structure_rows(region: DoseRegion) -> NDArray[np.int32]:
    """The voxels at least half inside or, if there are none, those most inside."""
    voxels, shares = region.voxels
    return voxels[shares >= min(0.5, shares.max(initial=0)) * (1 - 1e-6)]


def rasterize(structures: Sequence[Structure], grid: Grid) -> dict[str, ContourRegion]:
    return {each.name: ContourRegion(each.shape, grid) for each in structures if each.shape.slabs}
