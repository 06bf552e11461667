"""The sets of goals on a mean. Each has one multiplier."""

import math
from collections.abc import Callable

import numpy as np

from pipeline.core import Goal
from pipeline.evaluation import general_mean_gy
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.sets import Doses, DoseSet, Moves, Vector
from pipeline.structures import Points, Region

_VOLUME = tuning.WINDOW  # about as stiff as a dose-volume set, which moves a sliver


class _HalfSpace(DoseSet):
    _bias = 0.0

    def calibrate(self, exact: float) -> None:
        self._bias += exact - self.reached

    def moves(self, level: float) -> Moves:
        move = float(self.next_shift(level))
        return Moves(_VOLUME * (move > 0), _VOLUME * move, _VOLUME * move**2)


class MeanSet(_HalfSpace):
    """Its one row is worked out beforehand."""

    def __init__(self, goal: Goal, case: int, row: Vector) -> None:
        super().__init__(goal, case)
        self._row = row

    def measure(self, x: Vector, dose: Doses, least: float) -> None:
        self.reached = self.sign * float(self._row @ x) + self._bias

    def pull(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        by_weight += self.sign * weight * self.moves(level).total * self._row

    def stiffen(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        by_weight += weight * _VOLUME * self._row**2


class CurvedMeanSet(_HalfSpace):
    """A gEUD, or the mean of an EQD2. Near any one dose it is a half-space, like a mean."""

    points: Points

    def __init__(
        self,
        goal: Goal,
        case: int,
        region: Region,
        unit_gy: float,
        row_of: Callable[[Doses], Vector],
    ) -> None:
        """`row_of` takes amounts on the region's voxels to the weights."""
        super().__init__(goal, case)
        self._goal, self._region, self._unit_gy, self._row_of = goal, region, unit_gy, row_of
        self._share = 0.0

    def look(self, signed: Doses, edge: float) -> None:
        if not self._share:  # every point counts, so they never change
            whole_cc = self._region.volume_cc
            self.points, point_cc = self._region.sample_above(signed, -math.inf, whole_cc / 2)
            self._share = point_cc / whole_cc

    def measure(self, x: Vector, dose: Doses, least: float) -> None:
        self._doses = self.points.read(dose).astype(np.float64)
        mean_gy, slopes = general_mean_gy(self._goal, self._unit_gy * self._doses, self._share)
        self.reached = self.sign * mean_gy / self._unit_gy + self._bias
        self._slopes = slopes.astype(np.float32)

    def pull(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        force = self.sign * weight * self.moves(level).total
        self.points.spread(np.float32(force) * self._slopes, by_voxel)

    def stiffen(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        slopes = np.zeros_like(by_voxel)
        self.points.spread(self._slopes, slopes)
        by_weight += weight * _VOLUME * self._row_of(slopes) ** 2
        bend = weight * self.moves(level).total * abs(self._goal.exponent - 1)
        doses = np.maximum(self._doses, tuning.FIRST_DEPTH)
        self.points.spread((bend * self._slopes / doses).astype(np.float32), by_voxel)
