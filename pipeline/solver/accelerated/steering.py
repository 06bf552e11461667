"""What makes a plan good beyond its goals: even targets, steep fall-off, little dose elsewhere."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from dicom_io import Grid
from pipeline.core import Workers, fast_kernel
from pipeline.solver.accelerated import tuning
from pipeline.solver.bounds import DEFAULT_BETA
from pipeline.solver.problem import Problem


class Steering:
    """A band of wished-for dose in each voxel, and the integral dose."""

    def __init__(self, problem: Problem, unit_gy: float, unit_cc: float, workers: Workers) -> None:
        count, operator = problem.operator.row_count, problem.operator
        self._low, self._high = np.zeros((2, count), np.float32)
        inside = np.ones(count, np.float32)
        if problem.body is not None:
            inside[:] = 0
            inside[problem.body.voxels[0]] = problem.body.voxels[1]
        self._stiffness = np.float32(tuning.FALL_OFF) * inside
        if problem.grid is not None:
            self._stiffness *= _thinning(problem.grid).ravel()

        for name, prescribed_gy in problem.targets_gy.items():
            prescribed = prescribed_gy / unit_gy
            voxels, shares = problem.regions[name].voxels
            core = voxels[shares >= min(0.5, shares.max())]
            np.maximum(self._high, tuning.FLOOR * prescribed, out=self._high)
            if problem.grid is not None:
                _raise_round(core, prescribed, problem.grid, self._high)
            self._high[core] = np.maximum(self._high[core], prescribed)
            whole = voxels[shares >= 0.99]
            self._low[whole] = np.maximum(self._low[whole], prescribed)
            self._stiffness[core] = tuning.EVEN

        share = np.float32(problem.voxel_cc / unit_cc)
        self._stiffness *= share
        self._rows = operator.filled_rows[self._stiffness[operator.filled_rows] > 0]
        everywhere = operator.on_rows(operator.filled_rows, workers)
        self.integral = tuning.INTEGRAL * everywhere.gradient(inside * share).astype(np.float64)

    def watched(self, dose: NDArray[np.float32], window: float) -> NDArray[np.int32]:
        rows = self._rows
        return rows[(self._low[rows] > 0) | (dose[rows] > self._high[rows] - np.float32(window))]

    def value(
        self, x: NDArray, rows: NDArray[np.int32], dose: NDArray, pull: NDArray, strength: float
    ) -> float:
        """Also sets these rows of `pull`, which leaves out the integral dose."""
        band = _band(rows, dose, self._low, self._high, self._stiffness, strength, pull)
        return band + strength * float(self.integral @ x)

    def force(self, x: NDArray) -> float:
        """About how hard it pulls at full strength."""
        return float(self.integral @ x) + tuning.EVEN * DEFAULT_BETA

    def stiffen(
        self, rows: NDArray[np.int32], dose: NDArray, into: NDArray, strength: float
    ) -> None:
        off = (dose[rows] > self._high[rows]) | (self._low[rows] > 0)
        into[rows] += strength * self._stiffness[rows] * off


def _thinning(grid: Grid) -> NDArray[np.float32]:
    """Dose is smooth, so outside the targets every other voxel can speak for two."""
    z, y, x = (np.arange(count, dtype=np.uint8) for count in np.array(grid.shape_zyx))
    return ((z[:, None, None] + y[:, None] + x) % 2 * np.float32(2)).astype(np.float32)


def _raise_round(core: NDArray, prescribed: float, grid: Grid, high: NDArray[np.float32]) -> None:
    spacing_zyx_mm = grid.spacing_xyz_mm[::-1]
    reach = np.ceil(tuning.FALL_MM / np.array(spacing_zyx_mm)).astype(int) + 1
    index = np.unravel_index(core, grid.shape_zyx)
    box = tuple(
        slice(max(i.min() - r, 0), i.max() + r + 1) for i, r in zip(index, reach, strict=True)
    )
    outside = np.ones(grid.shape_zyx, np.bool_)
    outside[index] = False
    from_surface_mm = distance_transform_edt(outside[box], spacing_zyx_mm) - min(spacing_zyx_mm) / 2
    shares = 1 - DEFAULT_BETA, tuning.FLOOR
    wished = prescribed * np.interp(from_surface_mm, (0, tuning.FALL_MM), shares)
    near = high.reshape(grid.shape_zyx)[box]
    np.maximum(near, wished, out=near)


@fast_kernel
def _band(
    rows: NDArray,
    dose: NDArray,
    low: NDArray,
    high: NDArray,
    stiffness: NDArray,
    strength: float,
    pull: NDArray,
) -> float:
    total = 0.0
    for row in rows:
        off = max(dose[row] - high[row], 0.0) - max(low[row] - dose[row], 0.0)
        pull[row] = strength * stiffness[row] * off
        total += strength * stiffness[row] * off * off
    return total / 2
