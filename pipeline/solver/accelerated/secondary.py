"""The secondary objective S: even targets, a steep fall-off, and little dose elsewhere."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from dicom_io import Grid
from pipeline.core import Workers, fast_kernel
from pipeline.solver.accelerated import constants
from pipeline.solver.bounds import DEFAULT_BETA
from pipeline.solver.problem import Problem


class Secondary:
    """The squared distance from a band of wished-for dose in each voxel, and the integral dose."""

    def __init__(self, problem: Problem, unit_gy: float, unit_cc: float, workers: Workers) -> None:
        count, operator = problem.operator.row_count, problem.operator
        self._low, self._high = np.zeros((2, count), np.float32)
        inside = np.ones(count, np.float32)
        if problem.body is not None:
            inside[:] = 0
            inside[problem.body.voxels[0]] = problem.body.voxels[1]
        self._weight = np.float32(constants.FALL_OFF) * inside
        if problem.grid is not None:
            self._weight *= _thinning(problem.grid).ravel()

        for name, prescribed_gy in problem.targets_gy.items():
            prescribed = prescribed_gy / unit_gy
            voxels, shares = problem.regions[name].voxels
            core = voxels[shares >= min(0.5, shares.max())]
            np.maximum(self._high, constants.FLOOR * prescribed, out=self._high)
            if problem.grid is not None:
                _raise_round(core, prescribed, problem.grid, self._high)
            self._high[core] = np.maximum(self._high[core], prescribed)
            whole = voxels[shares >= 0.99]
            wished = problem.wished_gy(name, whole) / unit_gy
            self._low[whole] = np.maximum(self._low[whole], wished)
            if name in problem.prescription.lacking_gy:  # it is the total that should be even
                self._high[whole] = self._low[whole]
            self._weight[core] = constants.EVEN

        share = np.float32(problem.voxel_cc / unit_cc)
        self._weight *= share
        self._rows = operator.filled_rows[self._weight[operator.filled_rows] > 0]
        everywhere = operator.on_rows(operator.filled_rows, workers)
        self.integral = constants.INTEGRAL * everywhere.gradient(inside * share).astype(np.float64)
        """The second part of S is this times the weights."""

    def near(self, dose: NDArray[np.float32], window: float) -> NDArray[np.int32]:
        """The voxels that have a lower limit, or a dose within `window` of their upper one."""
        rows = self._rows
        return rows[(self._low[rows] > 0) | (dose[rows] > self._high[rows] - np.float32(window))]

    def band(self, rows: NDArray[np.int32], dose: NDArray) -> tuple[float, NDArray[np.float32]]:
        """The first part of S on these rows, and its derivative by the dose in each."""
        return _band(rows, dose, self._low, self._high, self._weight)

    def curvature(self, rows: NDArray[np.int32], slopes: NDArray) -> NDArray[np.float32]:
        """The second derivatives that go with what `band` returned."""
        return self._weight[rows] * ((slopes > 0) | (self._low[rows] > 0))


def _thinning(grid: Grid) -> NDArray[np.float32]:
    """Dose is smooth, so outside the targets every other voxel can speak for two."""
    z, y, x = (np.arange(count, dtype=np.uint8) for count in np.array(grid.shape_zyx))
    return ((z[:, None, None] + y[:, None] + x) % 2 * np.float32(2)).astype(np.float32)


def _raise_round(core: NDArray, prescribed: float, grid: Grid, high: NDArray[np.float32]) -> None:
    spacing_zyx_mm = grid.spacing_xyz_mm[::-1]
    reach = np.ceil(constants.FALL_MM / np.array(spacing_zyx_mm)).astype(int) + 1
    index = np.unravel_index(core, grid.shape_zyx)
    box = tuple(
        slice(max(i.min() - r, 0), i.max() + r + 1) for i, r in zip(index, reach, strict=True)
    )
    outside = np.ones(grid.shape_zyx, np.bool_)
    outside[index] = False
    from_surface_mm = distance_transform_edt(outside[box], spacing_zyx_mm) - min(spacing_zyx_mm) / 2
    shares = 1 - DEFAULT_BETA, constants.FLOOR
    wished = prescribed * np.interp(from_surface_mm, (0, constants.FALL_MM), shares)
    near = high.reshape(grid.shape_zyx)[box]
    np.maximum(near, wished, out=near)


@fast_kernel
def _band(
    rows: NDArray, dose: NDArray, low: NDArray, high: NDArray, weight: NDArray
) -> tuple[float, NDArray]:
    total, slopes = 0.0, np.empty(len(rows), np.float32)
    for i, row in enumerate(rows):
        off = max(dose[row] - high[row], 0.0) - max(low[row] - dose[row], 0.0)
        slopes[i] = weight[row] * off
        total += weight[row] * off * off
    return total / 2, slopes
