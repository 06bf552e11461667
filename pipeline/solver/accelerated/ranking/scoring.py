"""The plan with the highest score, for goals that have points and cannot all be met.

Points are no convex function of the dose: a goal that has lost them all loses no more. So this is a
local search. A stage minimises the goals' slacks, at costs that are the points which a Gy would
gain or lose near the last plan. That is reweighted ℓ₁ (Candès, Wakin and Boyd 2008).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pipeline.core import Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.minimise import StageEnd, minimise
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.setting import Setting
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.bounds import bounds_of

# Of the reference dose. It is added to each distance, or a step in the points would cost no end.
_NEAR = 0.005
_TRIAL_CYCLES, _STAGE_CYCLES, _SEARCH_CYCLES = 64, 160, 880


@dataclass(frozen=True)
class _Found:
    end: StageEnd
    merit: tuple[bool, float]
    """Whether it keeps all that ranks above the points, and its score."""


def highest_score(
    goals: Sequence[Goal], held: Sequence[Goal], first: StageEnd, monitor: Monitor
) -> StageEnd:
    """`goals` have points, and `held` rank above them. The search goes on from `first`."""
    search = _Search(goals, held, first.plan, monitor)
    best = search.found(first)
    if first.plan.missed([*held, *goals]):
        best = _searched(search, best, goals, held)
    return _with_bounds(best.end, goals, held, monitor)


def _searched(
    search: "_Search", best: _Found, goals: Sequence[Goal], held: Sequence[Goal]
) -> _Found:
    found = search.approximate(best)
    # It may end with a held goal missed by a hair. The last stage mends that, and keeps the gain.
    found = search.stage(found, _rates(goals, found.end.plan), _STAGE_CYCLES)
    # A goal that is far off costs little, and so stays lost. Each gets a turn at the highest cost.
    tried: set[Goal] = set()
    while search.has_room and (lost := _worth_a_trial(goals, found.end.plan, tried)):
        tried.add(lost)
        found = _better(found, search.trial(found, lost))
    plan, found = found.end.plan, search.exact(found)
    best = _better(best, found)
    if search.cycles_left and found.end.plan.missed([*held, *goals]):
        # What the trials won must be kept. With none, all goals may still be traded.
        costs = _costs(goals, plan, _won(goals, plan)) if tried else _rates(goals, plan)
        best = _better(best, search.stage(found, costs, search.cycles_left, constants.LAST_CAP))
    return best


class _Search:
    def __init__(
        self, goals: Sequence[Goal], held: Sequence[Goal], first: Plan, monitor: Monitor
    ) -> None:
        setting = first.setting
        self._goals, self._held, self._setting, self._monitor = goals, held, setting, monitor
        self._aims = [_with_margin(goal, first) for goal in held]
        # Only the ceiling limits hot spots during the search. Their bounds come after it.
        self._cold = [bound for bound in bounds_of(setting.problem) if not bound.upper]
        self._last_cycle = monitor.cycles + _SEARCH_CYCLES

    @property
    def cycles_left(self) -> int:
        return 0 if self._monitor.stop else max(self._last_cycle - self._monitor.cycles, 0)

    @property
    def has_room(self) -> bool:
        """Whether one more trial would leave the last stage its cycles."""
        return self.cycles_left >= 2 * _STAGE_CYCLES

    def approximate(self, found: _Found) -> _Found:
        """With its background dose held, since a full calculation takes as long as many rounds."""
        if not self._setting.problem.full_calculation:
            return found
        return self._in(self._setting.with_background(found.end.plan.background_gy), found)

    def exact(self, found: _Found) -> _Found:
        return found if found.end.plan.setting is self._setting else self._in(self._setting, found)

    def _in(self, setting: Setting, found: _Found) -> _Found:
        plan = Plan(setting, found.end.plan.x)
        return self.found(replace(found.end, plan=plan, state=replace(found.end.state, plan=plan)))

    def found(self, end: StageEnd) -> _Found:
        """A stage that ran out of cycles has two plans to choose from."""
        each = (
            _Found(replace(end, plan=p), (not p.missed(self._held), _score(self._goals, p)))
            for p in (end.plan, end.state.plan)
        )
        return max(each, key=lambda found: found.merit)

    def trial(self, start: _Found, lost: Goal) -> _Found:
        """A short stage shows whether `lost` can gain. If so, the others get one to recover in."""
        before = start.end.plan
        kept = [lost, *_won(self._goals, before)]
        costs = _costs(self._goals, before, kept)
        costs[lost] = max(constants.FACTOR * costs[lost], *costs.values())
        tried = self.stage(start, costs, _TRIAL_CYCLES)
        plan, least = tried.end.state.plan, constants.NEGLIGIBLE * (lost.points or 0)
        gained = (plan.verdict(lost).points or 0) - (before.verdict(lost).points or 0)
        is_near = plan.shortfall_gy(lost) < constants.MINOR * before.shortfall_gy(lost)
        if not self.cycles_left or not (gained > least or is_near):
            return tried
        costs = _costs(self._goals, plan, kept)
        return _better(tried, self.stage(tried, costs, _STAGE_CYCLES - _TRIAL_CYCLES))

    def stage(
        self,
        start: _Found,
        costs: Mapping[Goal, float],
        cycles: int,
        enough_cap: float = constants.MIDDLE_CAP,
    ) -> _Found:
        highest = max(costs.values())
        stage = Stage(
            f"seeking a higher score than {start.merit[1]:.1f}",
            start.end.stage.box,
            self._aims,
            [self._goals],
            self._cold,
            secondary=constants.LOWER / constants.FACTOR**2,
            costs={goal: cost / highest for goal, cost in costs.items()},
            enough_cap=enough_cap,
            most_cycles=min(cycles, self.cycles_left),
        )
        return self.found(minimise(stage, start.end.state, self._monitor))


def _with_margin(goal: Goal, plan: Plan) -> Goal:
    """A little stricter, as far as `plan` shows that to be possible.

    A stage swings about its limits. If it were cut short a hair outside, its gain would be lost.
    """
    if goal.curved:
        return goal
    margin_gy = min(max(plan.verdict(goal).spare_gy, 0), constants.ROOM * goal.dose_gy)
    return replace(goal, dose_gy=goal.dose_gy + (-margin_gy if goal.upper else margin_gy))


def _better(one: _Found, other: _Found) -> _Found:
    return max(one, other, key=lambda found: found.merit)


def _score(goals: Sequence[Goal], plan: Plan) -> float:
    plan.score(goals)
    return sum(plan.verdict(goal).points or 0.0 for goal in goals)


def _won(goals: Sequence[Goal], plan: Plan) -> list[Goal]:
    """Those that are met, or that a stage left all but met."""
    near_gy = _NEAR * plan.setting.unit_gy
    return [goal for goal in goals if _hardness(goal) * plan.shortfall_gy(goal) < near_gy]


def _hardness(goal: Goal) -> float:
    """An isodose is off on both sides of a surface, so no shift of dose mends its index."""
    return constants.FACTOR if goal.formula else 1.0


def _costs(goals: Sequence[Goal], plan: Plan, kept: Sequence[Goal]) -> dict[Goal, float]:
    """The `kept` goals cost more than any rate, and others that earn nothing cost little.

    At its rate alone, a goal that slips a little gets cheaper, and so slips further.
    """
    costs, near_gy = _rates(goals, plan), _NEAR * plan.setting.unit_gy
    for goal in goals:
        if goal in kept:
            costs[goal] = max(constants.FACTOR * (goal.points or 0) / near_gy, costs[goal])
        elif plan.verdict(goal).points == goal.least_points:
            costs[goal] *= constants.MINOR
    return costs


def _rates(goals: Sequence[Goal], plan: Plan) -> dict[Goal, float]:
    """For each goal, the points that a Gy is worth: at best if it is missed, else at worst."""
    near_gy, costs = _NEAR * plan.setting.unit_gy, {}
    plan.score(goals)
    for goal in goals:
        verdict = plan.verdict(goal)
        steps = [(plan.verdict(goal.with_limit(limit)), points) for limit, points in goal.scores]
        now = verdict.points or 0.0
        if not verdict.met:
            better = ((each, points) for each, points in steps if not each.met)
            hard = _hardness(goal)
            rates = [(p - now) / (near_gy + hard * abs(each.spare_gy)) for each, p in better]
        else:
            rates = [
                (now - points) / (near_gy + abs(each.spare_gy - verdict.spare_gy))
                for each, points in steps[:-1] or [(verdict, 0.0)]
            ]
        costs[goal] = max(*rates, constants.LOWER * now / plan.setting.unit_gy, 1e-9)
    return costs


def _worth_a_trial(goals: Sequence[Goal], plan: Plan, tried: set[Goal]) -> Goal | None:
    """Of the goals that have lost over half of their points, the one that is cheapest to mend."""
    lost = {goal: (goal.points or 0) - (plan.verdict(goal).points or 0) for goal in goals}
    left = [goal for goal in goals if goal not in tried and lost[goal] > (goal.points or 0) / 2]
    return max(left, key=_rates(goals, plan).__getitem__, default=None)


def _with_bounds(
    end: StageEnd, goals: Sequence[Goal], held: Sequence[Goal], monitor: Monitor
) -> StageEnd:
    """With cold and hot spots mended, as far as that costs next to no points."""
    plan = end.plan
    if monitor.stop or plan.missed(held):
        return end
    scoring = [goal for goal in goals if (plan.verdict(goal).points or 0) > goal.least_points]
    kept = [*held, *(plan.eased(goal, constants.NEGLIGIBLE / 10) for goal in scoring)]
    reached_gy = {goal: plan.verdict(goal).reached_gy for goal in plan.missed(goals)}
    stage = Stage(
        "keeping cold and hot spots within bounds",
        end.stage.box,
        kept,
        bounds=bounds_of(plan.setting.problem, reached_gy),
        secondary=1,
        first_scale=1 / constants.FACTOR,
        least_rounds=constants.ROUNDS,
        most_cycles=_STAGE_CYCLES,
    )
    mended = minimise(stage, replace(end.state, plan=plan), monitor)
    least = _score(goals, plan) - constants.NEGLIGIBLE * sum(goal.points or 0 for goal in goals)
    return mended if not mended.plan.missed(held) and _score(goals, mended.plan) >= least else end
