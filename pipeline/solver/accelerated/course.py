"""One descent, in rounds. Between rounds each goal's set is re-aimed and re-weighted."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from pipeline.solver.accelerated.descent import Descent
from pipeline.solver.accelerated.objective import Objective, Part
from pipeline.solver.accelerated.terms import WIDEST_WINDOW
from pipeline.solver.accelerated.workspace import GoalCase, Limits, Plan, Workspace

_STEPS_PER_ROUND = 8
# In each goal's own unit of dose. A set is aimed at some depth inside its goal, and the
# deepest allowed aim shrinks round by round, so that tight goals are not aimed past each other.
_FIRST_DEPTH, _LAST_DEPTH, _DEPTH_DECAY = 0.02, 0.002, 0.93
_MARGIN_PER_DEPTH = 0.2
_MOST_GROWTH, _LEAST_WEIGHT = 3, 1e-3
_CATCH_UP, _CAUGHT_UP = 8, 0.3
# An aim comes back out slowly, or a goal would swing between met and missed.
_RETREAT, _GROWTH_POWER, _LEAST_GUARD = 0.7, 1.5, 1e-6
# A goal that will be missed anyway is not worth a hot spot.
_FIRM_GUARD = 5.0
# While other goals are approached, limits need hold only on average, and are kept supple.
_APPROACH_DEPTH, _APPROACH_MARGIN, _SOFTENING = 0.008, 0.25, 1.7
_FIRST_BLUR, _LAST_BLUR, _BLUR_DECAY = 0.6, 0.03, 0.92
_LAST_WINDOW, _WINDOW_DECAY = 0.015, 0.9
# How hard the goal that is furthest out of reach pulls, and how far ahead its set is aimed.
_PULL, _LEAST_STRIDE, _STRIDE_DECAY = 0.005, 0.01, 0.85


class Course:
    """`limits` are to be kept; `wanted` goals are out of reach, and to be approached."""

    def __init__(
        self, work: Workspace, limits: Limits, wanted: Collection[int], start: Plan, steering: float
    ) -> None:
        self._work, self._wanted, self.rounds = work, list(wanted), 0
        self._terms = {
            case: term for case, term in work.terms.items() if case[0] in {*limits, *wanted}
        }
        self._limits = self._levels(limits)
        work.steering.strength, work.steering.guard = steering, _FIRM_GUARD if wanted else 1.0
        for case, term in self._terms.items():
            term.weight, term.bias, term.window = 1 / term.unit, 0.0, WIDEST_WINDOW
            term.level = (
                self._limits.get(case, self._level(case, 0))
                - term.sign * term.unit * _FIRST_DEPTH / 4
            )
        parts = [
            Part(
                operator,
                [t for case, t in self._terms.items() if case[1] == place],
                None if place else work.steering,
                work.workers,
            )
            for place, operator in enumerate(work.problem.operators)
        ]
        self._objective = Objective(parts)
        self._descent = Descent(self._objective, start.x, work.floor, work.ceiling)
        self.look_again(start, afresh=True)
        self._calibrate(start)

    @property
    def x(self) -> NDArray[np.float64]:
        return self._descent.x

    @property
    def shortfall(self) -> float:
        """The worst among the limits, by the solver's own measure."""
        return max(map(self._beyond, self._limits), default=0.0)

    @property
    def strain(self) -> float:
        """The mean shortfall, by pull. A goal that hardly pulls yet may be easy to meet."""
        pulls = {case: self._terms[case].weight * self._terms[case].force for case in self._limits}
        total = sum(pull * max(self._beyond(case), 0) for case, pull in pulls.items())
        return total / sum(pulls.values()) if total else 0.0

    @property
    def pulls(self) -> dict[int, float]:
        pulls = dict.fromkeys((goal for goal, _ in self._terms), 0.0)
        for (goal, _), term in self._terms.items():
            pulls[goal] += term.weight * term.force
        return pulls

    def descend(self, steps: int = _STEPS_PER_ROUND) -> None:
        for term in self._terms.values():
            term.blur = max(_FIRST_BLUR * _BLUR_DECAY**self.rounds, _LAST_BLUR)
            term.window = max(WIDEST_WINDOW * _WINDOW_DECAY**self.rounds, _LAST_WINDOW)
        if self.rounds:
            self._aim_at_limits()
        if self._wanted:
            self._aim_at_wanted()
        within = np.clip(self.x, self._work.floor, self._work.ceiling)
        self._descent.x = np.where(self._work.closed, 0, within)
        self._descent.run(steps, self._scaling * ~self._work.closed, self._count_cycle)
        self.rounds += 1

    def look_again(self, here: Plan | None = None, afresh: bool = False) -> None:
        doses = (here or self._work.unscored(self.x)).doses
        for part, dose in zip(self._objective.parts, doses, strict=True):
            part.look_again(self.x, dose, afresh)
        self._scaling = self._objective.scaling()

    def score(self) -> Plan:
        return self._work.score(self._descent.x)

    def learn_from(self, plan: Plan) -> None:
        """Bring the solver's points and its measure into line with the `score` just taken."""
        self.look_again(plan)
        self._calibrate(plan)

    def keep(self, limits: Limits) -> None:
        """From now on keep these limits, and approach nothing."""
        self._limits, self._wanted = self._levels(limits), []

    def _aim_at_limits(self) -> None:
        """Aim a missed goal's set further inside; once that is deep enough, pull harder instead."""
        deepest = max(_FIRST_DEPTH * _DEPTH_DECAY**self.rounds, _LAST_DEPTH)
        if self._wanted:
            deepest = max(deepest, _APPROACH_DEPTH)
        margin = _MARGIN_PER_DEPTH * deepest * (_APPROACH_MARGIN if self._wanted else 1)
        growths = {}
        for case, limit in self._limits.items():
            term = self._terms[case]
            old_depth = term.sign * (limit - term.level) / term.unit
            depth = max(old_depth + self._beyond(case) + margin, old_depth * _RETREAT, margin)
            growths[case] = _GROWTH_POWER * math.log(max(depth / deepest, 1.0))
            if self._wanted and self._beyond(case) < 0 and term.weight * term.unit > 1:
                # A limit that holds trades weight for depth; stiff sets would freeze the descent.
                growths[case], depth = -math.log(_SOFTENING), depth * _SOFTENING**0.5
            term.level = limit - term.sign * term.unit * min(depth, deepest)
        brake = max([1.0, *(growth / math.log(_MOST_GROWTH) for growth in growths.values())])
        for case, growth in growths.items():
            term = self._terms[case]
            # A goal that faded while it held may catch up with the others at once.
            catching_up = min(
                term.weight * min(math.exp(growth), _CATCH_UP), _CAUGHT_UP / term.unit
            )
            term.weight = max(
                term.weight * math.exp(growth / brake), catching_up if growth > 0 else 0
            )
        pulls = {case: term.weight * term.force for case, term in self._terms.items()}
        if not self._wanted and sum(pulls.values()) > 0:
            # Keeping the weights near 1 fades the steering, and keeps the descent's memory valid.
            logs = [np.log(self._terms[case].weight * self._terms[case].unit) for case in pulls]
            growth = max(float(np.exp(np.average(logs, weights=[*pulls.values()]))), 1.0)
            for term in self._terms.values():
                term.weight = max(term.weight / growth, _LEAST_WEIGHT)
            self._work.steering.strength /= growth
            self._work.steering.guard = max(self._work.steering.guard / growth**0.6, _LEAST_GUARD)

    def _aim_at_wanted(self) -> None:
        """Aim each set a stride on from its goal's dose; pull in proportion to the shortfall."""
        groups, shortfalls = [], []
        for goal in self._wanted:
            terms = [term for case, term in self._terms.items() if case[0] == goal]
            sign, unit, limit = terms[0].sign, terms[0].unit, self._level((goal, 0), 0)
            inside = unit * _LAST_DEPTH / 2
            shortfall = max(sign * (term.reached - limit) for term in terms) + inside
            stride = max(shortfall * _STRIDE_DECAY**self.rounds, _LEAST_STRIDE * unit**0.5)
            left = max(shortfall - stride, 0) - inside - 2 * inside * (shortfall < stride)
            for term in terms:
                term.level = limit + sign * left
            groups.append(terms)
            shortfalls.append(shortfall)
        for part in self._objective.parts:
            part.measure(self.x)
        worst = max(*shortfalls, _LAST_DEPTH)
        for terms, shortfall in zip(groups, shortfalls, strict=True):
            if (force := sum(term.force for term in terms)) > 0:
                weight = _PULL * max(shortfall, _LAST_DEPTH / 4) / worst / force
                for term in terms:
                    term.weight = min(weight, 2 * term.weight if self.rounds else 100)

    def _levels(self, limits: Limits) -> dict[GoalCase, float]:
        return {
            case: self._level(case, limits[case[0]]) for case in self._terms if case[0] in limits
        }

    def _level(self, case: GoalCase, shortfall_gy: float) -> float:
        term = self._terms[case]
        return (term.goal.dose_gy + term.sign * shortfall_gy) / self._work.scale.dose_gy

    def _beyond(self, case: GoalCase) -> float:
        term = self._terms[case]
        return term.sign * (term.reached - self._limits[case]) / term.unit

    def _calibrate(self, plan: Plan) -> None:
        for case, term in self._terms.items() if plan.verdicts else ():
            term.calibrate(self._level(case, -plan.cases[case].spare_gy))

    def _count_cycle(self) -> None:
        spare_gy: dict[int, float] = {}
        for (goal, _), term in self._terms.items():
            own_gy = term.sign * (term.goal.dose_gy - term.reached * self._work.scale.dose_gy)
            spare_gy[goal] = min(own_gy, spare_gy.get(goal, own_gy))
        self._work.count_cycle(self.x, spare_gy)
