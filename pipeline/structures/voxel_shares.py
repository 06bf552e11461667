"""The share of each voxel that lies inside a shape."""

import math

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import kernel
from pipeline.structures.shape import Shape

# Slanting edges are followed in this many steps per voxel. The area is exact regardless.
_STEPS_PER_VOXEL = 8


def occupancy(shape: Shape, grid: Grid) -> NDArray[np.float32]:
    nz, ny, nx = grid.shape_zyx
    dx, dy, dz = grid.spacing_xyz_mm
    x0, y0, z0 = np.subtract(grid.origin_xyz_mm, np.divide(grid.spacing_xyz_mm, 2))
    cuts_y_mm = y0 + dy * np.arange(ny * _STEPS_PER_VOXEL + 1) / _STEPS_PER_VOXEL
    shares = np.zeros(grid.shape_zyx, np.float32)
    for slab in shape.slabs:
        low, high = (slab.low_z_mm - z0) / dz, (slab.high_z_mm - z0) / dz
        y_mm, height_mm, left_mm, right_mm = slab.strips(cuts_y_mm)
        plane = np.zeros((ny, nx))
        _cover((y_mm - y0) / dy, height_mm / dy, (left_mm - x0) / dx, (right_mm - x0) / dx, plane)
        for z in range(max(math.floor(low), 0), min(math.ceil(high), nz)):
            shares[z] += plane * (min(high, z + 1) - max(low, z))
    return np.minimum(shares, 1, out=shares)


@kernel
def _cover(y: NDArray, height: NDArray, left: NDArray, right: NDArray, plane: NDArray) -> None:
    ny, nx = plane.shape
    for i in range(len(y)):
        if 0 <= y[i] < ny:
            for x in range(max(math.floor(left[i]), 0), min(math.ceil(right[i]), nx)):
                plane[int(y[i]), x] += height[i] * (min(right[i], x + 1) - max(left[i], x))
