"""What makes a plan good beyond its goals: even targets, steep fall-off, little dose elsewhere."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from dicom_io import Grid
from pipeline.core import Workers, fast_kernel
from pipeline.solver.accelerated.terms import Scale
from pipeline.solver.problem import Problem

# Strengths, against a goal's starting weight of 1.
_INTEGRAL, _EVEN, _FALL_OFF, _HOT_SPOT = 1.2e-4, 0.01, 0.004, 0.3
# As shares of the prescribed dose: the aim inside a target, and where a hot spot begins.
_AIM, _HOT = 1.04, 1.10
# Outside a target the wished-for dose starts at this share, and falls evenly to the floor.
_AT_SURFACE, _FLOOR, _FALL_MM = 0.95, 0.7, 8.0
_WINDOW = 0.05
# A target's own upper goals can put the start of a hot spot higher: this factor above them.
_OVER = 1.05


class Steering:
    """A band of wished-for dose per voxel, a ceiling against hot spots, and the integral dose."""

    def __init__(self, problem: Problem, scale: Scale, workers: Workers) -> None:
        count, operator = problem.operator.row_count, problem.operator
        self.strength = self.guard = 1.0
        self._share = problem.voxel_cc / scale.volume_cc
        self._low = np.zeros(count, np.float32)
        self._high = np.zeros(count, np.float32)
        self._stiffness = np.zeros(count, np.float32)
        inside = np.ones(count, np.float32)
        if problem.body is not None:
            inside[:] = 0
            inside[problem.body.voxels[0]] = problem.body.voxels[1]
        self._stiffness[:] = _FALL_OFF * inside
        if problem.grid is not None:
            self._stiffness *= _thinning(problem.grid).ravel()

        aims = [_aim(problem, name, scale) for name in problem.targets_gy]
        self._ceiling = max((aim.ceiling for aim in aims), default=0.0)
        for name, (prescribed, aim, _) in zip(problem.targets_gy, aims, strict=True):
            voxels, shares = problem.regions[name].voxels
            core = voxels[shares >= min(0.5, shares.max())]
            np.maximum(self._high, _FLOOR * prescribed, out=self._high)
            if problem.grid is not None:
                _raise_round(core, prescribed, problem.grid, self._high)
            self._high[core] = np.maximum(self._high[core], aim)
            whole = voxels[shares >= 0.99]
            self._low[whole] = np.maximum(self._low[whole], aim)
            self._stiffness[core] = _EVEN

        inside *= np.float32(self._share)
        everywhere = operator.on_rows(operator.filled_rows, workers)
        self.integral = _INTEGRAL * everywhere.gradient(inside).astype(np.float64)
        self.watched = self._low > 0

    def look_again(self, dose: NDArray[np.float32], afresh: bool) -> None:
        if afresh:
            self.watched = self._low > 0
        self.watched |= (dose > self._high - np.float32(_WINDOW)) & (self._stiffness > 0)
        self.watched |= dose > self._ceiling - _WINDOW

    def value(self, rows: NDArray[np.int32], dose: NDArray, gradient: NDArray) -> float:
        """Also overwrites these rows of `gradient`. The integral dose is not included."""
        strengths = self.strength * self._share, self.guard * _HOT_SPOT * self._share
        band = self._low, self._high, self._stiffness, self._ceiling
        return _band(rows, dose, *band, *strengths, gradient)

    def add_curvature(self, rows: NDArray[np.int32], dose: NDArray, into: NDArray) -> None:
        off = (dose[rows] > self._high[rows]) | (self._low[rows] > 0)
        hot = dose[rows] > self._ceiling
        into[rows] += self._share * (
            self.strength * self._stiffness[rows] * off + self.guard * _HOT_SPOT * hot
        )


class _Aim(NamedTuple):
    prescribed: float
    inside: float
    ceiling: float
    """The dose from which a voxel counts as a hot spot."""


def _aim(problem: Problem, target: str, scale: Scale) -> _Aim:
    prescribed = problem.targets_gy[target] / scale.dose_gy
    own = [goal for goal in problem.prescription.goals if goal.structure == target]
    lowers = [goal.dose_gy / scale.dose_gy for goal in own if not goal.upper]
    uppers = [goal.dose_gy / scale.dose_gy for goal in own if goal.upper]
    above = min((upper for upper in uppers if upper >= prescribed), default=np.inf)
    inside = min(_AIM * prescribed, (prescribed + above) / 2)
    return _Aim(
        prescribed, inside, max([_HOT * max(prescribed, *lowers), _OVER * max(uppers, default=0)])
    )


def _thinning(grid: Grid) -> NDArray[np.float32]:
    """Dose is smooth, so outside the targets every other voxel can speak for two."""
    z, y, x = (np.arange(count, dtype=np.uint8) for count in np.array(grid.shape_zyx))
    return ((z[:, None, None] + y[:, None] + x) % 2 * np.float32(2)).astype(np.float32)


def _raise_round(core: NDArray, prescribed: float, grid: Grid, high: NDArray[np.float32]) -> None:
    spacing_zyx_mm = grid.spacing_xyz_mm[::-1]
    reach = np.ceil(_FALL_MM / np.array(spacing_zyx_mm)).astype(int) + 1
    index = np.unravel_index(core, grid.shape_zyx)
    box = tuple(
        slice(max(i.min() - r, 0), i.max() + r + 1) for i, r in zip(index, reach, strict=True)
    )
    outside = np.ones(grid.shape_zyx, np.bool_)
    outside[index] = False
    from_surface_mm = distance_transform_edt(outside[box], spacing_zyx_mm) - min(spacing_zyx_mm) / 2
    wished = prescribed * np.interp(from_surface_mm, (0, _FALL_MM), (_AT_SURFACE, _FLOOR))
    near = high.reshape(grid.shape_zyx)[box]
    np.maximum(near, wished, out=near)


@fast_kernel
def _band(
    rows: NDArray,
    dose: NDArray,
    low: NDArray,
    high: NDArray,
    stiffness: NDArray,
    ceiling: float,
    strength: float,
    guard: float,
    gradient: NDArray,
) -> float:
    total = 0.0
    for row in rows:
        off = max(dose[row] - high[row], 0.0) - max(low[row] - dose[row], 0.0)
        hot = max(dose[row] - ceiling, 0.0)
        gradient[row] = strength * stiffness[row] * off + guard * hot
        total += strength * stiffness[row] * off * off + guard * hot * hot
    return total / 2
