"""Trilinear interpolation at points, and its transpose.

Within half a voxel of the outermost centres a grid keeps its edge value. Beyond, it is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, Rigid
from pipeline.core import fast_kernel, kernel

# Contours that end exactly on the grid's outer face must not fall outside through rounding.
EDGE = 0.5 + 1e-6


@dataclass(frozen=True)
class Points:
    """Places in a grid. A cell is the box between 8 voxel centres, named by the lowest."""

    cells: NDArray[np.int32]
    """-1 outside the grid."""
    offsets_xyz: NDArray[np.float32]
    """From 0 to 1 within the cell."""
    strides_xyz: tuple[int, int, int]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: NDArray) -> "Points":
        return Points(self.cells[which], self.offsets_xyz[which], self.strides_xyz)

    def xyz_mm(self, grid: Grid) -> NDArray[np.float64]:
        return centres_xyz_mm(grid, self.cells) + self.offsets_xyz * grid.spacing_xyz_mm

    def voxels(self) -> NDArray[np.int32]:
        """All that are read for any of the points, rising."""
        steps = np.indices((2, 2, 2)).reshape(3, -1).T @ self.strides_xyz
        return np.unique(self.cells[self.cells >= 0, None] + steps).astype(np.int32)

    def read(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        return _read(self.cells, self.offsets_xyz, *self.strides_xyz, values.reshape(-1))

    def spread(self, amounts: NDArray[np.float32], into: NDArray[np.float32]) -> None:
        """Add each amount to the voxels round its point: the transpose of `read`."""
        _spread(self.cells, self.offsets_xyz, *self.strides_xyz, amounts, into.reshape(-1))


def strides_of(grid: Grid) -> tuple[int, int, int]:
    """The step to the next voxel along x, y and z; 0 where there is no next one."""
    nz, ny, nx = grid.shape_zyx
    return int(nx > 1), nx * (ny > 1), nx * ny * (nz > 1)


def to_index(grid: Grid, xyz_mm: NDArray[np.float64]) -> NDArray[np.float64]:
    return (xyz_mm - grid.origin_xyz_mm) / grid.spacing_xyz_mm


def centres_xyz_mm(grid: Grid, voxels: NDArray | np.integer) -> NDArray[np.float64]:
    """Of voxels that are named by their place in the flattened grid."""
    index_xyz = np.stack(np.unravel_index(voxels, grid.shape_zyx)[::-1], axis=-1)
    return index_xyz * grid.spacing_xyz_mm + grid.origin_xyz_mm


def grid_over(bounds_xyz_mm: NDArray[np.float64], voxel_xyz_mm: tuple[float, ...]) -> Grid:
    """A grid whose outer voxel centres lie on or outside the bounds, at whole millimetres."""
    low_mm = np.floor(bounds_xyz_mm[0])
    nx, ny, nz = np.ceil((bounds_xyz_mm[1] - low_mm) / voxel_xyz_mm).astype(int) + 1
    return Grid(tuple(low_mm), (voxel_xyz_mm[0], voxel_xyz_mm[1], voxel_xyz_mm[2]), (nz, ny, nx))


def points_at(grid: Grid, index_xyz: NDArray[np.float64]) -> Points:
    return _located(grid, index_xyz, np.eye(3), np.zeros(3))


def points_at_mm(grid: Grid, xyz_mm: NDArray[np.float64], onto_grid: Rigid) -> Points:
    """`onto_grid` takes the places into the grid's frame of reference."""
    scaled = onto_grid.rotation / np.array(grid.spacing_xyz_mm)[:, None]
    return _located(grid, xyz_mm, scaled, to_index(grid, onto_grid.offset_mm))


def _located(grid: Grid, places: NDArray, matrix: NDArray, offset: NDArray) -> Points:
    """The index of a place is `matrix` times it, plus `offset`."""
    places, matrix = np.ascontiguousarray(places), np.ascontiguousarray(matrix)
    cells, offsets = _locate_all(places, matrix, offset, *grid.shape_zyx)
    return Points(cells, offsets, strides_of(grid))


def join(parts: Sequence[Points]) -> Points:
    return Points(
        np.concatenate([part.cells for part in parts]),
        np.concatenate([part.offsets_xyz for part in parts]),
        parts[0].strides_xyz,
    )


@kernel
def locate(index: float, count: int) -> tuple[int, float]:
    """The cell along one axis (-1 if outside) and the offset within it."""
    if not -EDGE <= index <= count - 1 + EDGE:
        return -1, 0.0
    index = min(max(index, 0.0), count - 1.0)
    cell = min(int(index), max(count - 2, 0))
    return cell, index - cell


@kernel
def across(
    values: NDArray, at: np.uint64, sy: np.uint64, sz: np.uint64, v: float, w: float
) -> float:
    """The value on one of a cell's two faces along x."""
    low = values[at] + v * (values[at + sy] - values[at])
    high = values[at + sz] + v * (values[at + sz + sy] - values[at + sz])
    return low + w * (high - low)


@kernel
def _locate_all(
    places: NDArray, m: NDArray, offset: NDArray, nz: int, ny: int, nx: int
) -> tuple[NDArray, NDArray]:
    cells = np.empty(len(places), np.int32)
    offsets = np.empty((len(places), 3), np.float32)
    for i in range(len(cells)):
        a, b, c = places[i, 0], places[i, 1], places[i, 2]
        x, offsets[i, 0] = locate(m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + offset[0], nx)
        y, offsets[i, 1] = locate(m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + offset[1], ny)
        z, offsets[i, 2] = locate(m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + offset[2], nz)
        cells[i] = -1 if min(x, y, z) < 0 else x + nx * (y + ny * z)
    return cells, offsets


@fast_kernel
def _read(cells: NDArray, offsets: NDArray, sx: int, sy: int, sz: int, values: NDArray) -> NDArray:
    found = np.zeros(len(cells), np.float32)
    dx, dy, dz = np.uint64(sx), np.uint64(sy), np.uint64(sz)  # unsigned: no wrap-around checks
    for i in range(len(cells)):
        if cells[i] < 0:
            continue
        at = np.uint64(cells[i])
        u, v, w = offsets[i, 0], offsets[i, 1], offsets[i, 2]
        a = values[at] + u * (values[at + dx] - values[at])
        b = values[at + dy] + u * (values[at + dy + dx] - values[at + dy])
        at += dz
        c = values[at] + u * (values[at + dx] - values[at])
        d = values[at + dy] + u * (values[at + dy + dx] - values[at + dy])
        low = a + v * (b - a)
        found[i] = low + w * (c + v * (d - c) - low)
    return found


@fast_kernel
def _spread(
    cells: NDArray, offsets: NDArray, sx: int, sy: int, sz: int, amounts: NDArray, into: NDArray
) -> None:
    dx, dy, dz = np.uint64(sx), np.uint64(sy), np.uint64(sz)
    for i in range(len(cells)):
        if amounts[i] == 0 or cells[i] < 0:
            continue
        at = np.uint64(cells[i])
        u, v = offsets[i, 0], offsets[i, 1]
        upper = amounts[i] * offsets[i, 2]
        for plane, share in ((at, amounts[i] - upper), (at + dz, upper)):
            far = share * v
            near = share - far
            into[plane] += near - near * u
            into[plane + dx] += near * u
            into[plane + dy] += far - far * u
            into[plane + dy + dx] += far * u
