"""The plan with the highest score, for goals that have points and cannot all be met.

Points are no convex function of the dose: a goal that has lost them all loses no more. So this is a
local search. Each stage minimises the goals' slacks, at costs that are the points which a Gy would
gain or lose near the last plan. That is iteratively reweighted ℓ₁ (Candès, Wakin and Boyd 2008).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pipeline.core import Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.minimise import StageEnd, minimise
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.bounds import bounds_of

# Of the reference dose. It is added to each distance, or a step in the points would cost no end.
_NEAR = 0.005
# Where a dose takes a full calculation, the search gets half of its cycles.
_STAGE_CYCLES, _SEARCH_CYCLES = 160, 1200
_PASSES = 2


@dataclass(frozen=True)
class _Found:
    end: StageEnd
    merit: tuple[bool, float]
    """Whether it keeps all that ranks above the points, and its score."""


def highest_score(
    goals: Sequence[Goal], held: Sequence[Goal], first: StageEnd, monitor: Monitor
) -> StageEnd:
    """`goals` have points, and `held` rank above them. The search goes on from `first`."""
    is_costly = first.plan.setting.problem.full_calculation is not None
    search = _Search(goals, held, monitor, _SEARCH_CYCLES // (2 if is_costly else 1))
    best = search.found(first)
    if first.plan.missed([*held, *goals]):
        best = search.improved(best, _costs(goals, first.plan, goals), 1, goals)
    # A goal that is far off costs little, and so stays lost. Each gets a turn at the highest cost,
    # while the others that earn nothing are let go.
    tried: set[Goal] = set()
    while search.may_go_on and (lost := _worth_a_trial(goals, best.end.plan, tried)):
        tried.add(lost)
        costs = _costs(goals, best.end.plan, [lost])
        # A cost far above the others' is more decisive, but then they need a stage to recover.
        costs[lost] = max(costs.values()) * (1 if is_costly else constants.FACTOR**2)
        best = search.improved(best, costs, _PASSES, [lost])
    if not tried and best.end.plan.missed([*held, *goals]):
        best = search.improved(best, _costs(goals, best.end.plan, goals), _PASSES, goals)
    return _with_bounds(best.end, goals, held, monitor)


class _Search:
    def __init__(
        self, goals: Sequence[Goal], held: Sequence[Goal], monitor: Monitor, cycles: int
    ) -> None:
        self._goals, self._held, self._monitor = goals, held, monitor
        self._last_cycle = monitor.cycles + cycles

    @property
    def may_go_on(self) -> bool:
        return self._monitor.stop is None and self._monitor.cycles < self._last_cycle

    def found(self, end: StageEnd) -> _Found:
        """A stage that ran out of cycles has two plans to choose from."""
        each = (
            _Found(replace(end, plan=p), (not p.missed(self._held), _score(self._goals, p)))
            for p in (end.plan, end.state.plan)
        )
        return max(each, key=lambda found: found.merit)

    def improved(
        self, start: _Found, costs: Mapping[Goal, float], passes: int, hoped: Sequence[Goal]
    ) -> _Found:
        """The best of `start` and of up to that many stages, the first of which has `costs`."""
        best = start
        last, least = start, constants.NEGLIGIBLE * sum(g.points or 0 for g in self._goals)
        for done in range(passes):
            if not self.may_go_on:
                break
            highest = max(costs.values())
            stage = Stage(
                f"seeking a higher score than {best.merit[1]:.1f}",
                last.end.stage.box,
                self._held,
                [self._goals],
                secondary=constants.LOWER,
                costs={goal: cost / highest for goal, cost in costs.items()},
                enough_cap=constants.MIDDLE_CAP,
                most_cycles=_STAGE_CYCLES,
            )
            before, last = last, self.found(minimise(stage, last.end.state, self._monitor))
            best = max(best, last, key=lambda found: found.merit)
            settled = done and last.merit[0] and last.merit[1] < before.merit[1] + least
            if settled or not last.end.plan.missed([*self._held, *self._goals]):
                break
            costs = _costs(self._goals, last.end.plan, hoped)
        return best


def _score(goals: Sequence[Goal], plan: Plan) -> float:
    plan.score(goals)
    return sum(plan.verdict(goal).points or 0.0 for goal in goals)


def _earning_nothing(goals: Sequence[Goal], plan: Plan) -> list[Goal]:
    return [each for each in plan.missed(goals) if plan.verdict(each).points == each.least_points]


def _costs(goals: Sequence[Goal], plan: Plan, hoped: Sequence[Goal]) -> dict[Goal, float]:
    """For each goal, the points that a Gy is worth: at best if it is missed, else at worst.

    A goal that earns nothing costs next to nothing, unless it is one of the `hoped`.
    """
    near_gy, costs = _NEAR * plan.setting.unit_gy, {}
    plan.score(goals)
    for goal in goals:
        verdict = plan.verdict(goal)
        steps = [(plan.verdict(goal.with_limit(limit)), points) for limit, points in goal.scores]
        now = verdict.points or 0.0
        if not verdict.met:
            better = ((each, points) for each, points in steps if not each.met)
            rates = [(points - now) / (near_gy + abs(each.spare_gy)) for each, points in better]
        else:
            rates = [
                (now - points) / (near_gy + abs(each.spare_gy - verdict.spare_gy))
                for each, points in steps[:-1] or [(verdict, 0.0)]
            ]
        costs[goal] = max(*rates, constants.LOWER * now / plan.setting.unit_gy, 1e-9)
    let_go = set(_earning_nothing(goals, plan)) - set(hoped)
    return {goal: cost * (constants.LOWER if goal in let_go else 1) for goal, cost in costs.items()}


def _worth_a_trial(goals: Sequence[Goal], plan: Plan, tried: set[Goal]) -> Goal | None:
    """Of the goals that have lost over half of their points, the one that is cheapest to mend."""
    lost = {goal: (goal.points or 0) - (plan.verdict(goal).points or 0) for goal in goals}
    left = [goal for goal in goals if goal not in tried and lost[goal] > (goal.points or 0) / 2]
    return max(left, key=_costs(goals, plan, goals).__getitem__, default=None)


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
        most_cycles=2 * _STAGE_CYCLES,
    )
    mended = minimise(stage, replace(end.state, plan=plan), monitor)
    least = _score(goals, plan) - constants.NEGLIGIBLE * sum(goal.points or 0 for goal in goals)
    return mended if not mended.plan.missed(held) and _score(goals, mended.plan) >= least else end
