"""What all descents on one problem share: its sets, its steering, and the best plan so far."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Stop, Workers, full_dose
from pipeline.evaluation import Verdict
from pipeline.solver.accelerated.steering import Steering
from pipeline.solver.accelerated.terms import Scale, make_term
from pipeline.solver.problem import OnCycle, Problem

# A missed goal may slip by this share of the reference dose, or lower ranks would have no room.
_ROOM = 0.001

GoalCase = tuple[int, int]
"""A goal's place in the prescription, and an operator's among the scenarios."""
Limits = Mapping[int, float]
"""Goals to keep, by their place in the prescription, each with the Gy that it may fall short."""


@dataclass(frozen=True)
class Plan:
    """Weights and dose in units of the reference dose, scored as the report would score them."""

    x: NDArray[np.float64]
    doses: tuple[NDArray[np.float32], ...]
    """One per operator."""
    verdicts: tuple[Verdict, ...] = ()
    """Each goal's worst case. Empty for a starting point, which is not worth scoring."""
    cases: Mapping[GoalCase, Verdict] = field(default_factory=dict)

    def shortfall_gy(self, goal: int) -> float:
        verdict = self.verdicts[goal]
        return 0.0 if verdict.met else max(-verdict.spare_gy, 1e-9)

    def keeps(self, limits: Limits) -> bool:
        return bool(self.verdicts) and all(
            self.shortfall_gy(goal) <= slack_gy for goal, slack_gy in limits.items()
        )


class StoppedEarly(Exception):
    def __init__(self, stop: Stop, x: NDArray[np.float64]) -> None:
        self.stop, self.x = stop, x


class Workspace:
    def __init__(self, problem: Problem, workers: Workers, on_cycle: OnCycle) -> None:
        self.problem, self.workers, self._on_cycle = problem, workers, on_cycle
        self.goals = problem.prescription.goals
        targets_cc = [problem.regions[name].volume_cc for name in problem.targets_gy]
        lowers_gy = [goal.dose_gy for goal in self.goals if not goal.upper]
        self.scale = Scale(max(lowers_gy, default=0) or 1.0, max(targets_cc, default=1.0))
        self.terms = {
            (place, case): make_term(
                goal, problem.regions[goal.structure], self.scale, problem.operators[case], workers
            )
            for place, goal in enumerate(self.goals)
            for case in problem.cases(goal)
        }
        self.steering = Steering(problem, self.scale, workers)
        self.history_gy: list[list[float]] = []
        self.best: Plan | None = None
        self.floor, self.ceiling = (each / self.scale.dose_gy for each in problem.operator.bounds)
        self.closed = np.zeros(problem.operator.column_count, np.bool_)
        """Spots that stay at 0."""

    @property
    def cycles(self) -> int:
        return len(self.history_gy)

    def start(self) -> Plan:
        """Each beamlet adds a like dose to the targets, and together they give what is asked."""
        operator = self.problem.operator
        wished = np.zeros(operator.row_count)
        for name, dose_gy in self.problem.targets_gy.items():
            voxels = self.problem.regions[name].voxels[0]
            wished[voxels] = np.maximum(wished[voxels], dose_gy / self.scale.dose_gy)
        rows = operator.on_rows(np.flatnonzero(wished).astype(np.int32), self.workers)
        x, squares = rows.gradient(wished), rows.diagonal(np.ones_like(wished))
        if squares.any():
            x /= np.maximum(squares, squares[squares > 0].mean())
            given = np.zeros(operator.row_count)
            rows.dose(x, given)
            x *= (wished @ wished) / (given @ wished)
        return self.unscored(np.clip(x, self.floor, self.ceiling))

    def unscored(self, x: NDArray[np.float64]) -> Plan:
        return Plan(
            x, tuple(full_dose(operator, x, self.workers) for operator in self.problem.operators)
        )

    def weights(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        return x * self.scale.dose_gy

    def score(self, x: NDArray[np.float64]) -> Plan:
        doses = []
        cases: dict[GoalCase, Verdict] = {}
        for case, operator in enumerate(self.problem.operators):
            dose_gy = full_dose(
                operator, self.weights(x), self.workers
            )  # to the last bit, as exported
            places = [place for place, each in self.terms if each == case]
            found = self.problem.judge(
                [self.goals[place] for place in places], dose_gy, self.workers
            )
            cases |= {(place, case): each for place, each in zip(places, found, strict=True)}
            doses.append(dose_gy / np.float32(self.scale.dose_gy))
        worst = (
            min(
                (cases[place, c] for c in self.problem.cases(goal)),
                key=lambda v: (v.met, v.spare_gy),
            )
            for place, goal in enumerate(self.goals)
        )
        plan = Plan(x, tuple(doses), tuple(worst), cases)
        if self.best is None or self._merit(plan) <= self._merit(self.best):
            self.best = plan
        return plan

    def as_reached(self, plan: Plan, goals: Iterable[int]) -> dict[int, float]:
        """Limits that keep these goals as near as they are in the plan."""
        room_gy = _ROOM * self.scale.dose_gy
        return {goal: (gy := plan.shortfall_gy(goal)) and gy + room_gy for goal in goals}

    def count_cycle(self, x: NDArray[np.float64], spare_gy: Mapping[int, float]) -> None:
        self.history_gy.append([spare_gy.get(goal, np.nan) for goal in range(len(self.goals))])
        met = sum(gy >= 0 for gy in spare_gy.values())
        note = f"{met} of {len(spare_gy)} goals met"
        if len(spare_gy) < len(self.goals):
            note = f"sorting out a conflict, with {len(spare_gy)} of the goals"
        if stop := self._on_cycle(self.cycles, note):
            raise StoppedEarly(stop, x)

    def _merit(self, plan: Plan) -> list[float]:
        ranks = self.problem.prescription.ranks
        return [sum(plan.shortfall_gy(goal) ** 2 for goal in rank) for rank in ranks]
