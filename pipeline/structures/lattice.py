"""Evenly spread points inside a shape, stored as runs along x.

Each scan line has its own y, its own z and its own shift along x, from irrational rotations.
A regular lattice would fall in step with flat faces and leave the outer layer unsampled.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import kernel
from pipeline.structures.points import EDGE, Points, across, locate, points_at, strides_of
from pipeline.structures.shape import Shape

_TURN_Z = (math.sqrt(5) - 1) / 2
_TURN_X = math.sqrt(2) - 1
_TURN_SLAB = math.sqrt(3) - 1
_MOST_LINES = 400_000


@dataclass(frozen=True)
class Lattice:
    grid: Grid
    starts_xyz: NDArray[np.float64]
    """The first point of each run, in voxel indices."""
    counts: NDArray[np.int64]
    step_x: float
    point_cc: float

    def __len__(self) -> int:
        return int(self.counts.sum())

    def read(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        """The trilinear value at each point."""
        found = np.zeros(len(self), np.float32)
        shape = (*self.grid.shape_zyx, *strides_of(self.grid))
        _read_runs(self.starts_xyz, self.counts, self.step_x, shape, values.reshape(-1), found)
        return found

    def shares(self) -> NDArray[np.float32]:
        """What each voxel adds to the mean of `read`."""
        shares = np.zeros(self.grid.voxel_count)
        shape = (*self.grid.shape_zyx, *strides_of(self.grid))
        _spread_runs(self.starts_xyz, self.counts, self.step_x, shape, shares)
        return (shares / max(len(self), 1)).astype(np.float32)

    def points(self, numbers: NDArray[np.intp] | None = None) -> Points:
        """All the points, or those with these places in what `read` returns."""
        return points_at(self.grid, self.indices_xyz(numbers))

    def indices_xyz(self, numbers: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        ends = np.cumsum(self.counts)
        if numbers is None:
            numbers, runs = np.arange(len(self)), np.repeat(np.arange(len(ends)), self.counts)
        else:
            runs = np.searchsorted(ends, numbers, side="right")
        index_xyz = self.starts_xyz.take(runs, axis=0)
        index_xyz[:, 0] += self.step_x * (numbers - (ends - self.counts)[runs])
        return index_xyz

    def within(self, cells: NDArray[np.bool_]) -> "Lattice":
        """The points in the marked cells, which come in the shape of the grid."""
        runs = self.starts_xyz, self.counts, self.step_x, cells, np.asarray(cells.any(axis=2))
        needed = _cut_runs(*runs, np.empty((0, 3)), np.empty(0, np.int64))
        starts_xyz, counts = np.empty((needed, 3)), np.empty(needed, np.int64)
        _cut_runs(*runs, starts_xyz, counts)
        return Lattice(self.grid, starts_xyz, counts, self.step_x, self.point_cc)


def fill(
    shape: Shape, grid: Grid, point_cc: float, box_xyz_mm: NDArray[np.float64] | None = None
) -> Lattice:
    """About one point per `point_cc`, on the scan lines that pass through the box."""
    (_, low_y, low_z), (_, high_y, high_z) = (
        shape.bounds_xyz_mm if box_xyz_mm is None else box_xyz_mm
    )
    windows = [
        (number, slab, max(slab.y_range_mm[0], low_y), min(slab.y_range_mm[1], high_y))
        for number, slab in enumerate(shape.slabs)
        if slab.high_z_mm > low_z and slab.low_z_mm < high_z
    ]
    section_mm2 = sum(slab.thickness_mm * max(high - low, 0) for _, slab, low, high in windows)
    step_mm = (1000 * point_cc) ** (1 / 3)
    line_mm2 = max(step_mm**2, section_mm2 / _MOST_LINES)
    step_mm = 1000 * point_cc / line_mm2
    starts_xyz, counts = [np.empty((0, 3))], [np.empty(0, np.int64)]
    frame_mm = np.array([grid.origin_xyz_mm, grid.spacing_xyz_mm], np.float64)
    for number, slab, low, high in windows:
        pitch_mm = line_mm2 / slab.thickness_mm
        phase = (0.5 + number * _TURN_SLAB) % 1
        lines = np.arange(math.floor(low / pitch_mm) - 1, math.ceil(high / pitch_mm) + 1)
        lines_y_mm = (lines + phase) * pitch_mm
        line, left_mm, right_mm = slab.spans(lines_y_mm)
        turns = lines[line] + 7919 * number
        along_z_mm = float(slab.low_z_mm), float(slab.thickness_mm)
        runs = _runs(turns, lines_y_mm[line], left_mm, right_mm, *along_z_mm, step_mm, frame_mm)
        starts_xyz.append(runs[0])
        counts.append(runs[1])
    step_x = step_mm / grid.spacing_xyz_mm[0]
    return Lattice(grid, np.concatenate(starts_xyz), np.concatenate(counts), step_x, point_cc)


@kernel
def _runs(
    turns: NDArray,
    y_mm: NDArray,
    left_mm: NDArray,
    right_mm: NDArray,
    low_z_mm: float,
    thickness_mm: float,
    step_mm: float,
    frame_mm: NDArray,
) -> tuple[NDArray, NDArray]:
    """Each span's first point and number of points. `frame_mm` is a grid's origin and spacing."""
    starts, counts = np.empty((len(turns), 3)), np.empty(len(turns), np.int64)
    for run in range(len(turns)):
        shift, rise = turns[run] * _TURN_X, turns[run] * _TURN_Z
        shift, rise = shift - np.floor(shift), rise - np.floor(rise)
        first = np.ceil(left_mm[run] / step_mm - shift)
        counts[run] = np.ceil(right_mm[run] / step_mm - shift) - first
        xyz_mm = (first + shift) * step_mm, y_mm[run], low_z_mm + thickness_mm * rise
        for axis in range(3):
            starts[run, axis] = (xyz_mm[axis] - frame_mm[0, axis]) / frame_mm[1, axis]
    return starts, counts


@kernel
def _read_runs(
    starts: NDArray, counts: NDArray, step: float, shape: tuple, values: NDArray, found: NDArray
) -> None:
    """A run reads its line of voxels first, so that the loop over its points has no branch."""
    nz, ny, nx, _, sy, sz = shape
    line, last, done = np.zeros(nx + 1), max(nx - 2, 0), 0
    for run in range(len(counts)):
        y, v = locate(starts[run, 1], ny)
        z, w = locate(starts[run, 2], nz)
        x0, first, stop = starts[run, 0], 0, counts[run] if min(y, z) >= 0 else 0
        while first < stop and x0 + first * step < -EDGE:
            first += 1
        while first < stop and x0 + (stop - 1) * step > nx - 1 + EDGE:
            stop -= 1
        if first < stop:
            low, high = locate(x0 + first * step, nx)[0], locate(x0 + (stop - 1) * step, nx)[0]
            at, dy, dz = np.uint64(nx * (y + ny * z)), np.uint64(sy), np.uint64(sz)
            for x in range(np.uint64(low), np.uint64(min(high + 2, nx))):
                line[x] = across(values, at + x, dy, dz, v, w)
            for i in range(first, stop):
                index = min(max(x0 + i * step, 0.0), nx - 1.0)
                cell = min(int(index), last)
                left, right = line[np.uint64(cell)], line[np.uint64(cell + 1)]
                found[np.uint64(done + i)] = left + (index - cell) * (right - left)
        done += counts[run]


@kernel
def _spread_runs(
    starts: NDArray, counts: NDArray, step: float, shape: tuple, into: NDArray
) -> None:
    nz, ny, nx, sx, sy, sz = shape
    for run in range(len(counts)):
        y, v = locate(starts[run, 1], ny)
        z, w = locate(starts[run, 2], nz)
        for i in range(counts[run] if min(y, z) >= 0 else 0):
            x, u = locate(starts[run, 0] + i * step, nx)
            if x >= 0:
                at = x + nx * (y + ny * z)
                for line, share in (
                    (at, (1 - v) * (1 - w)),
                    (at + sy, v * (1 - w)),
                    (at + sz, (1 - v) * w),
                    (at + sy + sz, v * w),
                ):
                    into[line] += share * (1 - u)
                    into[line + sx] += share * u


@kernel
def _cut_runs(
    starts: NDArray,
    counts: NDArray,
    step: float,
    cells: NDArray,
    marked_lines: NDArray,
    new_starts: NDArray,
    new_counts: NDArray,
) -> int:
    """Count the pieces of the runs in marked cells, and store them if there is room."""
    nz, ny, nx = cells.shape
    pieces = 0
    for run in range(len(counts)):
        y, z = locate(starts[run, 1], ny)[0], locate(starts[run, 2], nz)[0]
        if min(y, z) < 0 or counts[run] == 0 or not marked_lines[z, y]:
            continue
        x0, last = starts[run, 0], max(nx - 2, 0)
        x = min(max(int(x0), 0), last)
        end = min(max(int(x0 + step * counts[run]), 0), last)
        while x <= end:
            begin = x
            while x <= end and cells[z, y, x]:
                x += 1
            if x > begin:
                low = begin if begin > 0 else -EDGE
                high = x if x <= last else nx - 1 + EDGE
                first = max(math.ceil((low - x0) / step), 0)
                stop = min(math.ceil((high - x0) / step), counts[run])
                if stop > first:
                    if pieces < len(new_counts):
                        new_starts[pieces, 0] = x0 + first * step
                        new_starts[pieces, 1] = starts[run, 1]
                        new_starts[pieces, 2] = starts[run, 2]
                        new_counts[pieces] = stop - first
                    pieces += 1
            x += 1
    return pieces
