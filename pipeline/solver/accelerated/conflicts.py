"""Why a goal was missed: a group in which every goal is needed, and what each would have to be."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from pipeline.core import Conflict, Easing, Goal, Metric
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.clock import Clock
from pipeline.solver.accelerated.ladder import climb
from pipeline.solver.accelerated.space import Box, Plan
from pipeline.solver.accelerated.task import Outcome, Task

_DIGITS = 4
_CONVEX = Metric.MIN, Metric.MAX, Metric.MEAN


@dataclass(frozen=True)
class Group:
    goals: tuple[Goal, ...]
    proof: str = ""
    minimal: bool = True


class Explainer:
    """Its trials share one budget of cycles, so that the result does not depend on the clock."""

    def __init__(self, proven: Iterable[Group], box: Box, clock: Clock, cycles: int) -> None:
        self.groups, self._box, self._clock = list(proven), box, clock
        self._cycles_left = cycles
        self._plans: list[Plan] = []

    def find_groups(self, outcome: Outcome) -> list[Goal]:
        """Returns the missed goals that are in no conflict, and were only drawn into one."""
        missed, drawn_in = _to_explain(outcome), []
        for goal in missed:
            while not self._group_of(goal) and goal not in drawn_in and self._clock.stop is None:
                title = f"conflict {missed.index(goal) + 1} of at most {len(missed)}"
                if group := self._shrink(goal, outcome, missed, title):
                    self.groups.append(group)
                else:
                    drawn_in.append(goal)
        return drawn_in

    def conflicts(self, outcome: Outcome) -> list[Conflict]:
        """One for each missed goal that has a group."""
        missed = _to_explain(outcome)
        explained = {goal: group for goal in missed if (group := self._group_of(goal))}
        members = [
            (group, goal) for group in dict.fromkeys(explained.values()) for goal in group.goals
        ]
        values = {
            (group, goal): self._would_hold_at(goal, group, outcome, f"{number} of {len(members)}")
            for number, (group, goal) in enumerate(members, 1)
        }
        order, conflicts = outcome.plan.space.problem.prescription.levels, []
        for first, group in explained.items():
            goals = tuple(sorted(group.goals, key=lambda goal: (goal != first, order.index(goal))))
            held_at = tuple(values[group, goal] for goal in goals)
            conflicts.append(Conflict(goals, group.proof, group.minimal, held_at))
        return conflicts

    def _group_of(self, goal: Goal) -> Group | None:
        return next((group for group in self.groups if goal in group.goals), None)

    def _shrink(self, goal: Goal, outcome: Outcome, missed: list[Goal], title: str) -> Group | None:
        """Meeting goals is quick, and giving up is slow. So the group is built up from the goals
        that pull hardest against this one, and only then pruned: most trials then succeed."""
        pulls = outcome.rivals.get(goal) or dict.fromkeys(outcome.kept, 1.0)
        rivals = [g for g in pulls if g in outcome.kept and g != goal and g.rank <= goal.rank]
        sharing = [g for g in rivals if g in missed and g.rank == goal.rank and self._group_of(g)]
        chosen = [goal, *(other for other in rivals if other not in sharing)]
        asked = {g: outcome.kept[g] if g.rank < goal.rank else g for g in chosen}

        def can_meet(goals: Sequence[Goal]) -> bool:
            return self._can_meet([asked[each] for each in goals], outcome.plan, title)

        sizes = range(1, len(chosen) + bool(sharing))
        size = next((size for size in sizes if not can_meet(chosen[:size])), None)
        if size is None and sharing and self._may_go_on:
            return None
        group = chosen[:size]
        if size is None and not self._may_go_on:
            group = [each for each in chosen if pulls.get(each, 1) > tuning.WINDOW]
        for member in reversed(group[:-1]):
            others = [other for other in group if other != member]
            # Some goal of the group must be one that is missed, and not yet explained.
            unexplained = any(g in missed and not self._group_of(g) for g in others)
            if unexplained and not can_meet(others):
                group = others
        exact = all(asked[each] == each for each in group)
        return Group(tuple(group), minimal=exact and self._may_go_on)

    @property
    def _may_go_on(self) -> bool:
        return self._cycles_left > 0 and self._clock.stop is None

    def _can_meet(self, goals: list[Goal], start: Plan, title: str) -> bool:
        """With no budget left, a group is never said to fail."""
        if all(goal.upper for goal in goals) and not self._box.floor.any():
            return True  # by no dose at all
        if not self._may_go_on or any(not p.missed(goals) for p in (start, *self._plans)):
            return True
        title = f"{title}: trying {goals[0]}{f' and {len(goals) - 1} more' * (len(goals) > 1)}"
        plan = self._try(Task([goals], steering=0, title=title, needs_first=True), start)
        self._plans = [*self._plans[-2:], plan]
        return not plan.missed(goals) or self._clock.stop is not None

    def _would_hold_at(self, goal: Goal, group: Group, outcome: Outcome, count: str) -> Easing:
        """If it can be done, goals outside the group are kept too, unless they rank below all of
        it. The value then still holds when it is typed into the whole prescription."""
        rest, start = [each for each in group.goals if each != goal], outcome.plan
        if not start.missed(rest):
            return Easing(_typable(goal, start))
        lowest, title = max(g.rank for g in group.goals), f"what {goal} would have to be, {count}"
        others = [
            kept
            for other, kept in outcome.kept.items()
            if other not in group.goals and other.rank <= lowest and other.acceptable != goal
        ]
        for held in ([*rest, *others], rest) if others else (rest,):
            if self._may_go_on:
                plan = self._try(Task([held, [goal]], (), 0, title, needs_first=True), start)
                if not plan.missed(held) and self._clock.stop is None:
                    return Easing(_typable(goal, plan), enough=not others or held is not rest)
        return Easing(None, enough=self._may_go_on)

    def _try(self, task: Task, start: Plan) -> Plan:
        before = self._clock.cycles
        title = f"{task.title}; trials end by about cycle {before + self._cycles_left}"
        plan = climb(replace(task, title=title), start, self._box, self._clock).plan
        self._cycles_left -= self._clock.cycles - before
        return plan


def _to_explain(outcome: Outcome) -> list[Goal]:
    """Of two levels that are both missed, the second says it all."""
    missed = outcome.plan.missed(outcome.kept)
    return [goal for goal in missed if goal.acceptable not in missed]


def _typable(goal: Goal, plan: Plan) -> float:
    """What the plan reached, with room for a solve that starts afresh, and rounded outwards."""
    # Dose-volume sets have local minima, so two solves end further apart.
    convex = all(each.metric in _CONVEX for each in plan.space.problem.prescription.goals)
    room = tuning.ROOM if convex else 3 * tuning.ROOM
    factor = 1 + room if goal.upper else 1 - room
    if goal.metric is Metric.VOLUME_AT_DOSE:
        value = plan.verdict(replace(goal, dose_gy=goal.dose_gy / factor)).achieved
    else:
        value = goal.shown(plan.verdict(goal).reached_gy * factor)
    value = max(value, goal.limit) if goal.at_most else min(value, goal.limit)
    if value <= 0:
        return 0.0
    decimals = _DIGITS - 1 - math.floor(math.log10(value))
    rounded = (math.ceil if goal.at_most else math.floor)(value * 10.0**decimals)
    return round(rounded / 10.0**decimals, decimals)
