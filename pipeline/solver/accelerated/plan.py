"""The variables x with their dose, scored exactly as the report will score them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pipeline.core import ANYWHERE, Goal, full_dose
from pipeline.evaluation import CumulativeDvh, Tails, Verdict, dvh_of, judge, total_dvh_of
from pipeline.solver.accelerated.sets import Vector
from pipeline.solver.accelerated.setting import Setting
from pipeline.structures import Points, TotalRegion

_Key = tuple[str, int, Tails, TotalRegion | None]
"""Of a DVH: the structure, the operator, and for a total how the prior courses are added."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Its doses and DVHs are worked out when they are first wanted."""

    setting: Setting
    x: Vector
    _dvhs: dict[_Key, CumulativeDvh] = field(default_factory=dict)

    @classmethod
    def of_weights(cls, setting: Setting, weights: Vector) -> "Plan":
        """The reverse of `weights`."""
        return cls(setting, weights if setting.problem.machine else weights / setting.unit_gy)

    @property
    def weights(self) -> Vector:
        """As a solution holds them."""
        return self.x if self.setting.problem.machine else self.setting.controls.weights(self.x)

    @cached_property
    def doses_gy(self) -> tuple[NDArray[np.float32], ...]:
        """One for each operator; to the last bit, as exported."""
        if self.setting.background_gy is not None:
            return (self.modelled_gy[0] + self.setting.background_gy,)
        if full := self.setting.problem.full_calculation:
            return (full(self.weights, self.setting.workers),)
        return self.modelled_gy

    @cached_property
    def modelled_gy(self) -> tuple[NDArray[np.float32], ...]:
        """A x, which leaves out any background dose."""
        weights, workers = self.setting.controls.weights(self.x), self.setting.workers
        return tuple(full_dose(each, weights, workers) for each in self.setting.problem.operators)

    @property
    def background_gy(self) -> NDArray[np.float32]:
        """What A x leaves out of its dose."""
        return self.doses_gy[0] - self.modelled_gy[0]

    def verdict(self, goal: Goal, scenario: int | None = None) -> Verdict:
        """In that scenario, or else in the worst."""
        if goal.structure == ANYWHERE:  # only its highest dose is ever asked for
            hottest_gy = float(self.doses_gy[0].max())
            return Verdict(goal, hottest_gy, goal.dose_gy - hottest_gy)
        self.score([goal])
        scenarios = self.setting.problem.cases(goal) if scenario is None else [scenario]
        curves = ([self._dvhs[key] for key in self._keys(goal, each)] for each in scenarios)
        verdicts = (judge(goal, *each) for each in curves)
        return min(verdicts, key=lambda each: (each.met, each.margin, each.spare_gy))

    def shortfall_gy(self, goal: Goal) -> float:
        verdict = self.verdict(goal)
        return 0.0 if verdict.met else max(-verdict.spare_gy, 1e-9)

    def missed(self, goals: Iterable[Goal]) -> list[Goal]:
        self.score(goals := list(goals))
        return [goal for goal in goals if not self.verdict(goal).met]

    def shortfalls(self, levels: Iterable[Iterable[Goal]]) -> list[float]:
        """The sum of squares in each priority level. Of two such lists, the lesser is better."""
        return [sum(self.shortfall_gy(g) ** 2 for g in self.missed(level)) for level in levels]

    def worst_point(self, bound: Goal) -> tuple[float, Points] | None:
        """The dose that is furthest beyond a Dmin or Dmax, and its place; None if that holds."""
        sign, dose_gy = 1 if bound.upper else -1, self.doses_gy[0]
        if bound.on_own_dose:
            signed_gy = dose_gy if bound.upper else self._negated_gy
        else:
            problem = self.setting.problem
            total = problem.total_of(case := problem.cases(bound)[0])
            dose_gy = total.of(dose_gy) if total else self.doses_gy[case]
            signed_gy = np.float32(sign) * dose_gy
        points, _ = self.setting.region(bound).extremes_above(signed_gy, sign * bound.dose_gy)
        if not len(points):
            return None
        worst = points[np.argmax(points.read(signed_gy), keepdims=True)]
        return float(worst.read(dose_gy)[0]), worst

    def place_xyz_mm(self, point: Points) -> tuple[float, float, float] | None:
        """None if the rows have no places."""
        if (grid := self.setting.problem.grid) is None:
            return None
        x, y, z = point.xyz_mm(grid)[0].round(1).tolist()
        return x, y, z

    def passed(self, bounds: Iterable[Goal]) -> list[Goal]:
        return [each for each in bounds if self.worst_point(each)]

    def eased(self, goal: Goal, room: float) -> Goal:
        """The goal or, if it is missed, the goal with the limit that this plan meets.

        `room` is the share of its dose by which the plan could be worse and still meet that.
        """
        if self.verdict(goal).met:
            return goal
        factor = 1 + room if goal.upper else 1 - room
        if goal.on_volume:
            volume = self.verdict(replace(goal, dose_gy=goal.dose_gy / factor)).achieved
            return goal.with_limit(volume)
        return replace(goal, dose_gy=self.verdict(goal).reached_gy * factor)

    def score(self, goals: Iterable[Goal]) -> None:
        """Work out their DVHs side by side, which is quicker than one at a time."""
        problem = self.setting.problem
        keys = {
            key
            for goal in goals
            for scenario in problem.cases(goal)
            if goal.structure != ANYWHERE
            for key in self._keys(goal, scenario)
        }
        if wanted := sorted(keys - self._dvhs.keys(), key=lambda key: key[:2]):
            doses_gy = self.doses_gy

            def curve(key: _Key) -> CumulativeDvh:
                name, source, tails, total = key
                if total:
                    return total_dvh_of(total, doses_gy[source], tails)
                return dvh_of(problem.region(name), doses_gy[source], tails)

            self._dvhs.update(zip(wanted, self.setting.workers.map(curve, wanted), strict=True))

    def _keys(self, goal: Goal, scenario: int) -> list[_Key]:
        """Of the DVHs that `judge` takes."""
        problem = self.setting.problem
        source, total = (
            problem.source_of(scenario),
            problem.total_region(goal) if goal.total else None,
        )
        others = ((name, source, Tails.BOTH, None) for name in goal.reads[1:])
        return [(goal.structure, source, self.setting.tails(goal), total), *others]

    @cached_property
    def _negated_gy(self) -> NDArray[np.float32]:
        return -self.doses_gy[0]
