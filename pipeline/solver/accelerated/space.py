"""A problem in the solver's units, and plans that are scored as the report would score them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Controls, Cost, Goal, Metric, Tiles, Workers, full_dose
from pipeline.evaluation import Dvh, Verdict, dvh_of, judge
from pipeline.solver.accelerated.direct import Direct
from pipeline.solver.accelerated.means import CurvedMeanSet, MeanSet
from pipeline.solver.accelerated.sets import (
    BoundSet,
    DoseSet,
    Vector,
    VolumeSet,
    exempt_cc,
)
from pipeline.solver.accelerated.steering import Steering
from pipeline.solver.problem import Problem
from pipeline.structures import Points, Region


@dataclass(frozen=True)
class Box:
    """The bounds of the variables."""

    floor: Vector
    ceiling: Vector


class Space:
    """Nothing in it changes during a solve, but for what is kept for speed."""

    def __init__(self, problem: Problem, workers: Workers, cost: Cost | None = None) -> None:
        self.problem, self.workers = problem, workers
        lowers_gy = [goal.dose_gy for goal in problem.prescription.goals if not goal.upper]
        targets_cc = [problem.regions[name].volume_cc for name in problem.targets_gy]
        self.dose_gy, self.volume_cc = max(lowers_gy, default=0) or 1.0, max(targets_cc, default=1)
        self.controls: Controls = problem.machine or Direct(problem.operator, self.dose_gy, cost)
        self.box = Box(*self.controls.bounds(eased=False))
        self.tiles = [Tiles(each, problem.grid, workers) for each in problem.operators]
        self._mean_rows: dict[tuple[str, int], Vector] = {}

    @cached_property
    def steering(self) -> Steering:
        return Steering(self.problem, self.dose_gy, self.volume_cc, self.workers)

    def region(self, goal: Goal) -> Region:
        return self.problem.region(goal.structure)

    def exempt_cc(self, goal: Goal) -> float:
        return exempt_cc(goal, self.region(goal))

    def sets(self, goal: Goal) -> list[DoseSet]:
        """One for each scenario in which the goal must hold."""
        region, cases = self.region(goal), self.problem.cases(goal)
        if goal.curved:
            return [
                CurvedMeanSet(goal, c, region, self.dose_gy, partial(self._row, c)) for c in cases
            ]
        if goal.metric is Metric.MEAN:
            return [MeanSet(goal, case, self._mean_row(goal, case)) for case in cases]
        if self.exempt_cc(goal) == 0:
            volume = self.problem.voxel_cc / self.volume_cc * region.extreme_share
            return [BoundSet(goal, case, region, volume) for case in cases]
        return [VolumeSet(goal, case, region, self.volume_cc) for case in cases]

    def start(self) -> "Plan":
        """Each beamlet adds a like dose to the targets, and together they give what is asked."""
        operator = self.problem.operator
        wished = np.zeros(operator.row_count, np.float32)
        for name, dose_gy in self.problem.targets_gy.items():
            voxels = self.problem.regions[name].voxels[0]
            wished[voxels] = np.maximum(wished[voxels], dose_gy / self.dose_gy)
        rows = operator.on_rows(np.flatnonzero(wished).astype(np.int32), self.workers)
        x, squares = rows.gradient(wished).astype(float), rows.diagonal((wished > 0).astype(float))
        if squares.any():
            x /= np.maximum(squares, squares[squares > 0].mean())
            given = np.zeros(operator.row_count, np.float32)
            rows.dose(x.astype(np.float32), given)
            x *= float(wished @ wished) / float(given @ wished)
        return Plan(self, np.clip(x, self.box.floor, self.box.ceiling))

    def _mean_row(self, goal: Goal, case: int) -> Vector:
        if (key := (goal.structure, case)) not in self._mean_rows:
            shares = self.region(goal).mean_shares(self.problem.operator.row_count)
            self._mean_rows[key] = self._row(case, shares)
        return self._mean_rows[key]

    def _row(self, case: int, shares: NDArray[np.float32]) -> Vector:
        """The rows of the operator, summed with these shares."""
        rows = np.flatnonzero(shares).astype(np.int32)
        on_rows = self.problem.operators[case].on_rows(rows, self.workers)
        return on_rows.gradient(shares).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Plan:
    """Its doses and DVHs are worked out when they are first wanted."""

    space: Space
    x: Vector
    _dvhs: dict[tuple[str, int], Dvh] = field(default_factory=dict)

    @property
    def weights(self) -> Vector:
        """As a solution holds them."""
        return self.x if self.space.problem.machine else self.space.controls.weights(self.x)

    @cached_property
    def doses_gy(self) -> tuple[NDArray[np.float32], ...]:
        """One for each scenario; to the last bit, as exported."""
        machine = self.space.problem.machine
        return (machine.dose_gy(self.x, self.space.workers),) if machine else self.modelled_gy

    @cached_property
    def modelled_gy(self) -> tuple[NDArray[np.float32], ...]:
        """As the descent finds them."""
        weights, workers = self.space.controls.weights(self.x), self.space.workers
        return tuple(full_dose(each, weights, workers) for each in self.space.problem.operators)

    def verdict(self, goal: Goal, case: int | None = None) -> Verdict:
        """In that scenario, or else in the worst."""
        self.score([goal])
        cases = self.space.problem.cases(goal) if case is None else [case]
        verdicts = (judge(goal, self._dvhs[goal.structure, each]) for each in cases)
        return min(verdicts, key=lambda each: (each.met, each.margin, each.spare_gy))

    def shortfall_gy(self, goal: Goal) -> float:
        verdict = self.verdict(goal)
        return 0.0 if verdict.met else max(-verdict.spare_gy, 1e-9)

    def missed(self, goals: Iterable[Goal]) -> list[Goal]:
        self.score(goals := list(goals))
        return [goal for goal in goals if not self.verdict(goal).met]

    def worst_point(self, bound: Goal) -> tuple[float, Points] | None:
        """The dose that is furthest beyond a bound, and its place; None if the bound holds."""
        sign, dose_gy = 1 if bound.upper else -1, self.doses_gy[0]
        signed_gy = dose_gy if bound.upper else self._negated_gy
        points, _ = self.space.region(bound).extremes_above(signed_gy, sign * bound.dose_gy)
        if not len(points):
            return None
        worst = points[np.argmax(points.read(signed_gy), keepdims=True)]
        return float(worst.read(dose_gy)[0]), worst

    def passes(self, bounds: Iterable[Goal]) -> bool:
        return any(self.worst_point(each) for each in bounds)

    @cached_property
    def _negated_gy(self) -> NDArray[np.float32]:
        return -self.doses_gy[0]

    def eased(self, goal: Goal, room: float) -> Goal:
        """The goal or, if it is missed, what was reached of it with a share of room."""
        if not (shortfall_gy := self.shortfall_gy(goal)):
            return goal
        reached_gy = goal.dose_gy + (shortfall_gy if goal.upper else -shortfall_gy)
        return replace(goal, dose_gy=reached_gy * (1 + room if goal.upper else 1 - room))

    def score(self, goals: Iterable[Goal]) -> None:
        """Side by side, which is quicker than one at a time."""
        problem = self.space.problem
        keys = {(goal.structure, case) for goal in goals for case in problem.cases(goal)}
        if wanted := sorted(keys - self._dvhs.keys()):
            doses_gy = self.doses_gy
            found = self.space.workers.map(
                lambda key: dvh_of(problem.region(key[0]), doses_gy[key[1]]), wanted
            )
            self._dvhs.update(zip(wanted, found, strict=True))
