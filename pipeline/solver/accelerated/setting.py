"""A problem in the solver's units: what every stage of a solve has in common."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Controls, Cost, DoseOperator, Formula, Goal, Metric, Tiles, Workers
from pipeline.evaluation import Tails, tails_for
from pipeline.solver.accelerated.secondary import Secondary
from pipeline.solver.accelerated.sets import (
    CurvedMeanSet,
    DoseSet,
    DoseVolumeSet,
    EveryPointSet,
    HomogeneitySet,
    IsodoseSet,
    MeanSet,
    NtcpSet,
    Vector,
    exempt_volume_cc,
)
from pipeline.solver.problem import Problem
from pipeline.structures import ContourRegion, DoseRegion


@dataclass(frozen=True)
class Box:
    """The least and the greatest value of each variable."""

    low: Vector
    high: Vector

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.low, self.high)

    def free(self, x: Vector, gradient: Vector) -> Vector:
        """1 for each variable that the box does not keep from going downhill, and else 0."""
        free = (x > self.low) | (gradient < 0)
        return (free & ((x < self.high) | (gradient > 0))).astype(float)


@dataclass(frozen=True)
class Direct:
    """The plainest controls: each variable is a weight, in the solver's unit of dose."""

    operator: DoseOperator
    unit_gy: float
    of_weights: Cost | None = None

    def bounds(self, eased: bool) -> tuple[Vector, Vector]:
        floor, ceiling = self.operator.bounds
        return floor / self.unit_gy, ceiling / self.unit_gy

    def weights(self, x: Vector) -> Vector:
        return x * self.unit_gy

    def gradient(self, x: Vector, by_weight: Vector) -> Vector:
        return by_weight * self.unit_gy

    def curvature(self, x: Vector, by_weight: Vector) -> Vector:
        return by_weight * self.unit_gy**2

    def cost(self, x: Vector) -> tuple[float, Vector]:
        if self.of_weights is None:
            return self.excess(x)
        value, by_weight = self.of_weights(self.weights(x))
        return value, self.gradient(x, by_weight)

    def excess(self, x: Vector) -> tuple[float, Vector]:
        return 0.0, np.zeros(len(x))


class Setting:
    """Nothing in it changes during a solve, but for what is kept for speed."""

    def __init__(self, problem: Problem, workers: Workers, cost: Cost | None = None) -> None:
        """`cost` is a function of the weights, to be added to the secondary objective."""
        self.problem, self.workers = problem, workers
        lowers_gy = [goal.dose_gy for goal in problem.prescription.goals if not goal.upper]
        targets_cc = [problem.regions[name].volume_cc for name in problem.targets_gy]
        self.unit_gy, self.unit_cc = max(lowers_gy, default=0) or 1.0, max(targets_cc, default=1)
        self.controls: Controls = problem.machine or Direct(problem.operator, self.unit_gy, cost)
        self.box = Box(*self.controls.bounds(eased=False))
        self.tiles = [Tiles(each, problem.grid, workers) for each in problem.operators]
        self._mean_rows: dict[tuple[str, int], Vector] = {}
        self.background_gy: NDArray[np.float32] | None = None
        """If there is one, A x plus this stands in for the problem's full calculation."""

    def with_background(self, background_gy: NDArray[np.float32]) -> "Setting":
        other = copy(self)
        other.background_gy = background_gy
        return other

    @cached_property
    def secondary(self) -> Secondary:
        return Secondary(self.problem, self.unit_gy, self.unit_cc, self.workers)

    def region(self, goal: Goal) -> DoseRegion:
        return self.problem.region(goal.structure)

    def tails(self, goal: Goal) -> Tails:
        """The ends of a DVH that this goal needs, or any stated goal of its structure."""
        levels = self.problem.prescription.levels
        stated = (
            g for g in levels if (g.structure, g.dose_kind) == (goal.structure, goal.dose_kind)
        )
        return tails_for([goal, *stated], self.region(goal))

    def limit(self, goal: Goal) -> float:
        """The goal's dose: signed, and in the solver's unit."""
        return (goal.dose_gy if goal.upper else -goal.dose_gy) / self.unit_gy

    def sets(self, goal: Goal) -> list[DoseSet]:
        """One for each scenario in which the goal must hold."""
        return [self._set(goal, scenario) for scenario in self.problem.cases(goal)]

    def first_x(self) -> Vector:
        """Each beamlet adds a like dose to the targets, and together they give what is asked."""
        operator = self.problem.operator
        wished = np.zeros(operator.row_count, np.float32)
        for name in self.problem.targets_gy:
            voxels = self.problem.regions[name].voxels[0]
            dose_gy = self.problem.wished_gy(name, voxels)
            wished[voxels] = np.maximum(wished[voxels], dose_gy / self.unit_gy)
        rows = operator.on_rows(np.flatnonzero(wished).astype(np.int32), self.workers)
        x, squares = rows.gradient(wished).astype(float), rows.diagonal((wished > 0).astype(float))
        if squares.any():
            x /= np.maximum(squares, squares[squares > 0].mean())
            given = np.zeros(operator.row_count, np.float32)
            rows.dose(x.astype(np.float32), given)
            x *= float(wished @ wished) / float(given @ wished)
        return self.box.clip(x)

    def transposed(self, scenario: int, by_voxel: NDArray[np.float32]) -> Vector:
        """Aᵀ `by_voxel`, exactly. For a total, A is that of the new course."""
        rows = np.flatnonzero(by_voxel).astype(np.int32)
        on_rows = self.problem.operators[self.problem.source_of(scenario)].on_rows(
            rows, self.workers
        )
        return on_rows.gradient(by_voxel).astype(np.float64)

    def _set(self, goal: Goal, scenario: int) -> DoseSet:
        region = self.region(goal)
        if goal.curved:
            transposed = partial(self.transposed, scenario)
            if goal.ntcp:
                regions = tuple(map(self.problem.region, goal.reads))
                return NtcpSet(goal, scenario, region, self.unit_gy, transposed, regions=regions)
            if goal.formula in (Formula.PADDICK, Formula.GRADIENT):
                target = self.problem.region(goal.subject)
                assert isinstance(target, ContourRegion) and isinstance(region, ContourRegion)
                return IsodoseSet(goal, scenario, target, region, self.unit_gy, transposed)
            kind = HomogeneitySet if goal.formula else CurvedMeanSet
            return kind(goal, scenario, region, self.unit_gy, transposed)
        if goal.metric is Metric.MEAN:
            return MeanSet(goal, scenario, self.mean_row(goal, scenario))
        if exempt_volume_cc(goal, region) == 0:
            volume = self.problem.voxel_cc / self.unit_cc * region.extreme_share
            return EveryPointSet(goal, scenario, region, volume=volume)
        return DoseVolumeSet(goal, scenario, region, self.unit_cc)

    def mean_row(self, goal: Goal, scenario: int) -> Vector:
        if (key := (goal.structure, scenario)) not in self._mean_rows:
            shares = self.region(goal).mean_shares(self.problem.operator.row_count)
            self._mean_rows[key] = self.transposed(scenario, shares)
        return self._mean_rows[key]
