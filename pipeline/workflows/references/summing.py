"""Adding doses that may lie on different grids."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import affine_transform

from dicom_io import Dose, Grid, box_of, require_grid_size, require_memory, same_grid


def summed(doses: Sequence[Dose], notes: list[str]) -> tuple[Grid, NDArray[np.float32]]:
    grid = doses[0].grid
    if len(doses) == 1:
        return grid, doses[0].dose_gy
    if not all(same_grid(grid, dose.grid) for dose in doses):
        grid = _covering([dose.grid for dose in doses])
        require_grid_size(f"{doses[0].path}, with the doses to be added to it", grid.shape_zyx)
        notes.append(f"The doses lie on different grids, and were interpolated onto {grid}.")
    require_memory(doses[0].path, 12 * grid.voxel_count)  # the sum in doubles, and one term
    total_gy = np.zeros(grid.shape_zyx)
    for dose in doses:
        total_gy += dose.dose_gy if same_grid(grid, dose.grid) else resampled(dose, grid)
    return grid, total_gy.astype(np.float32)


def _covering(grids: Sequence[Grid]) -> Grid:
    spacing_mm = np.min([grid.spacing_xyz_mm for grid in grids], axis=0)
    low_mm = np.min([grid.origin_xyz_mm for grid in grids], axis=0)
    high_mm = np.max([[grid.centres_mm(axis)[-1] for axis in range(3)] for grid in grids], axis=0)
    counts = np.ceil((high_mm - low_mm) / spacing_mm - 1e-3) + 1
    return Grid(tuple(low_mm), tuple(spacing_mm), tuple(counts[::-1]))


def resampled(dose: Dose, grid: Grid) -> NDArray[np.float32]:
    own_mm = np.array(dose.grid.spacing_xyz_mm)
    steps = grid.spacing_xyz_mm / own_mm
    start = np.subtract(grid.origin_xyz_mm, dose.grid.origin_xyz_mm) / own_mm
    matrix = np.diag(steps[::-1])
    values_gy = affine_transform(
        dose.dose_gy, matrix, start[::-1], grid.shape_zyx, order=1, mode="nearest"
    )
    # A dose keeps its edge value through each cell that its outer voxels reach into.
    for axis, (low_mm, high_mm) in enumerate(box_of(dose.grid).T):
        reach_mm, centres_mm = 0.999 * grid.spacing_xyz_mm[axis], grid.centres_mm(axis)
        outside = (centres_mm < low_mm - reach_mm) | (centres_mm > high_mm + reach_mm)
        np.moveaxis(values_gy, 2 - axis, 0)[outside] = 0
    return values_gy
