"""The two grids that energy is carried on: a fine one for electrons, a coarse one for photons."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, box_of, require_room
from pipeline.engines.medium import Medium
from pipeline.engines.photons.tissue import centres_mm
from pipeline.engines.photons.tracing import Direction

Array = NDArray[np.float32]
_COARSEST_FINE_MM, _COARSE_MM = 4.0, 6.0
# Round the wanted voxels. Electrons from further away need no fine lattice.
_MARGIN_MM = 35.0
_BRICK = 4
BLOCK = _BRICK**3
"""Voxels are traced in blocks of this many, which lie close together."""


@dataclass(frozen=True, eq=False)
class ConeLattice:
    grid: Grid
    density: Array
    """The mean in each voxel."""
    voxels: NDArray[np.int32]
    """Those that hold matter, or whose dose is wanted, brick by brick."""
    in_fine: Array
    """Of a coarse lattice: the share of each of those voxels that lies within the fine one."""

    @cached_property
    def xyz_mm(self) -> Array:
        """[axis, block, voxel]. The last voxel is repeated, to fill its block."""
        whole = np.append(self.voxels, self.voxels[-1:].repeat(-len(self.voxels) % BLOCK))
        return centres_mm(whole, self.grid).reshape(3, -1, BLOCK)

    def blocks_within(self, direction: Direction, field_mm: NDArray) -> NDArray[np.intp]:
        """Those that may have a voxel in a field, [X or Y, low or high] at the isocentre."""
        (middles_mm, halves_mm), (*across, onwards) = self._boxes_mm, direction.axes
        # Each side of the field is a plane through the source. Its normal points outwards.
        normals = np.array(
            [
                sign * (axis - edge_mm / direction.source_mm * onwards)
                for axis, edges_mm in zip(across, field_mm, strict=True)
                for sign, edge_mm in zip((-1, 1), edges_mm, strict=True)
            ]
        )
        least_mm = normals @ middles_mm - np.abs(normals) @ halves_mm
        return np.flatnonzero(np.all(least_mm <= (normals @ direction.source_xyz_mm)[:, None], 0))

    @cached_property
    def _boxes_mm(self) -> tuple[Array, Array]:
        """The middle of each block, and half of its size."""
        low_mm, high_mm = self.xyz_mm.min(axis=2), self.xyz_mm.max(axis=2)
        return (high_mm + low_mm) / 2, (high_mm - low_mm) / 2


def lattices(
    medium: Medium, grid: Grid, wanted: NDArray[np.int32]
) -> tuple[ConeLattice, ConeLattice]:
    """The fine one has a voxel on each of the `wanted` of `grid`. The coarse covers all matter."""
    spacing_mm, origin_mm = np.array(grid.spacing_xyz_mm), np.array(grid.origin_xyz_mm)
    indices = np.array(np.unravel_index(wanted, grid.shape_zyx)[::-1])
    low_mm, high_mm = (origin_mm + spacing_mm * end for end in (indices.min(1), indices.max(1)))
    matter_mm = medium.bounds_of(medium.density > 0)
    near_mm = np.clip(matter_mm, low_mm - _MARGIN_MM, high_mm + _MARGIN_MM)

    def over(box_mm: NDArray, step_mm: NDArray) -> tuple[Grid, Array]:
        first = np.floor((np.minimum(box_mm[0], low_mm) - origin_mm) / step_mm + 1e-6)
        last = np.ceil((np.maximum(box_mm[1], high_mm) - origin_mm) / step_mm - 1e-6)
        nx, ny, nz = (last - first + 1).astype(int).tolist()
        own = Grid(tuple(origin_mm + first * step_mm), tuple(step_mm), (nz, ny, nx))
        require_room("the collapsed-cone dose", 16 * own.voxel_count)
        return own, _means(medium, own)

    fine, fine_density = over(near_mm, spacing_mm / np.ceil(spacing_mm / _COARSEST_FINE_MM - 1e-6))
    coarse, density = over(matter_mm, np.full(3, _COARSE_MM))
    used = fine_density > 0
    used.reshape(-1)[voxels_on(fine, grid, wanted)] = True
    in_matter = np.flatnonzero(density).astype(np.int32)
    in_fine = _shares_within(coarse, box_of(fine), matter_mm).reshape(-1)[in_matter]
    return (
        ConeLattice(fine, fine_density, _by_brick(used), np.empty(0, np.float32)),
        ConeLattice(coarse, density, in_matter, in_fine),
    )


def _by_brick(used: NDArray[np.bool_]) -> NDArray[np.int32]:
    """The numbers of the used voxels."""
    numbers = np.where(used, np.arange(used.size, dtype=np.int32).reshape(used.shape), -1)
    numbers = np.pad(numbers, [(0, -each % _BRICK) for each in used.shape], constant_values=-1)
    bricks = numbers.reshape([n for each in numbers.shape for n in (each // _BRICK, _BRICK)])
    numbers = bricks.transpose(0, 2, 4, 1, 3, 5).ravel()
    return numbers[numbers >= 0]


def _shares_within(coarse: Grid, box_mm: NDArray, matter_mm: NDArray) -> Array:
    """Of the matter in each coarse voxel, what lies in the fine grid's box."""
    # Where the matter ends first, the fine grid has it all.
    low_mm = np.where(box_mm[0] <= matter_mm[0], -np.inf, box_mm[0])
    high_mm = np.where(box_mm[1] >= matter_mm[1], np.inf, box_mm[1])
    x, y, z = (
        ((high_mm[axis] - coarse.centres_mm(axis)) / step_mm).clip(-0.5, 0.5)
        - ((low_mm[axis] - coarse.centres_mm(axis)) / step_mm).clip(-0.5, 0.5)
        for axis, step_mm in enumerate(coarse.spacing_xyz_mm)
    )
    return np.einsum("z,y,x->zyx", z, y, x).astype(np.float32)


def voxels_on(fine: Grid, grid: Grid, voxels: NDArray[np.int32]) -> NDArray[np.intp]:
    """The voxels of a fine lattice that lie on these of `grid`."""
    indices = np.unravel_index(voxels, grid.shape_zyx)
    found = [
        np.rint(_places(fine, grid, 2 - at)).astype(np.intp)[each]
        for at, each in enumerate(indices)
    ]
    return np.ravel_multi_index(found, fine.shape_zyx)


def interpolated(values: Array, grid: Grid, onto: Grid) -> Array:
    """By Catmull-Rom splines, as straight lines would flatten the peak in a narrow beam."""
    for axis in range(3):
        count = grid.shape_zyx[2 - axis]
        x = np.abs(_places(grid, onto, axis).clip(0, count - 1)[:, None] - np.arange(count))
        near, far = (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2
        weights = np.select([x < 1, x < 2], [near, far])
        values = _along(weights / weights.sum(axis=1, keepdims=True), values, axis)
    return values


def _means(medium: Medium, grid: Grid) -> Array:
    """Of the density, with air beyond the medium's grid."""
    values = medium.density
    for axis in range(3):
        ratio = grid.spacing_xyz_mm[axis] / medium.grid.spacing_xyz_mm[axis]
        apart = _places(medium.grid, grid, axis)[:, None] - np.arange(values.shape[2 - axis])
        shared = np.minimum(apart + ratio / 2, 0.5) - np.maximum(apart - ratio / 2, -0.5)
        values = _along(np.where(shared > 1e-6, shared / ratio, 0), values, axis)
    return values


def _places(grid: Grid, other: Grid, axis: int) -> NDArray[np.float64]:
    """Of the other grid's centres, as indices of `grid`."""
    return (other.centres_mm(axis) - grid.origin_xyz_mm[axis]) / grid.spacing_xyz_mm[axis]


def _along(matrix: NDArray, values: Array, axis: int) -> Array:
    """`matrix` times the values along x, y or z."""
    found = np.tensordot(matrix.astype(np.float32), values, (1, 2 - axis))
    return np.ascontiguousarray(np.moveaxis(found, 0, 2 - axis))
