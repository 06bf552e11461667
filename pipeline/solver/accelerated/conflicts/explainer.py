"""From a plan that misses goals to its conflicts, with the root cause first."""

from collections.abc import Iterator
from dataclasses import replace

from pipeline.core import Conflict, Easing, Goal, Rank
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.conflicts.contradictions import contradictions
from pipeline.solver.accelerated.conflicts.groups import Group, group_of, ranked_opponents
from pipeline.solver.accelerated.conflicts.place import site_of
from pipeline.solver.accelerated.conflicts.proof import proved_bounds
from pipeline.solver.accelerated.conflicts.trials import Trials
from pipeline.solver.accelerated.conflicts.values import LOCAL_ROOM, easing_of, typable
from pipeline.solver.accelerated.minimise import StageEnd
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.ranking.priorities import Outcome


class Explainer:
    def __init__(self, outcome: Outcome, monitor: Monitor, cycles: int) -> None:
        """`cycles` is the budget of all trials. With none, only contradictions are named."""
        self._outcome, self._problem = outcome, outcome.plan.setting.problem
        self._trials, self._explains = Trials(outcome, monitor, cycles), cycles > 0
        self._groups = (
            [Group(*each) for each in contradictions(self._problem)] if self._missed else []
        )
        self._results: set[Goal] = set()
        """The goals that were lost only as a result of a conflict."""

    def levels_with_bystanders_first(self) -> list[list[Goal]]:
        """The priority levels to plan again with; none if that would gain nothing.

        Goals of one level share a shortfall, which can draw in one that is in no conflict.
        """
        self._find_groups()
        levels, in_play, again = [], set(), False
        for level in self._problem.prescription.ranks:
            in_play |= set(level)
            groups = (each for each in self._groups if in_play.issuperset(each.goals))
            members = {goal for group in groups for goal in group.goals}
            fighting = [goal for goal in level if goal in members]
            levels += [[goal for goal in level if goal not in members], fighting]
            first = level[0].rank == min((goal.rank for goal in self._missed), default=None)
            again |= first and bool(fighting) and any(goal in self._results for goal in level)
        return [level for level in levels if level] if again else []

    def conflicts(self, outcome: Outcome) -> list[Conflict]:
        """One for each missed goal that has a group, from the highest priority down."""
        self._outcome = outcome
        self._trials.plans.append(outcome.plan)
        self._find_groups()
        explained = {goal: group for goal in self._missed if (group := self._group_of(goal))}
        firsts = {group: goal for goal, group in reversed(explained.items())}
        groups = list(dict.fromkeys(explained.values()))
        total, done, easings, ends = sum(len(each.goals) for each in groups), 0, {}, {}
        for group in groups:
            ends[group] = [self._stall(firsts[group])]
            for done, goal in enumerate(group.goals, done + 1):  # noqa: B020
                easings[group, goal], ran = self._easing(goal, group, ends[group][0], (done, total))
                ends[group] += ran
        for at, group in enumerate(groups if self._explains else ()):
            share = 1 / (len(groups) - at)
            for goal, bound in proved_bounds(group.goals, ends[group], self._trials, share).items():
                easings[group, goal] = replace(easings[group, goal], bound=bound)
        order = self._problem.prescription.levels
        conflicts: list[Conflict] = []
        for first, group in explained.items():
            goals = tuple(sorted(group.goals, key=lambda goal: (goal != first, order.index(goal))))
            conflicts.append(
                Conflict(
                    goals,
                    group.proof,
                    group.minimal,
                    tuple(easings[group, goal] for goal in goals),
                    tuple(self._results_of(group, groups)),
                    None if conflicts else site_of(goals, outcome.plan),
                )
            )
        return conflicts

    @property
    def _missed(self) -> list[Goal]:
        """By priority. Of two levels of one goal that are both missed, the second says it all."""
        missed = self._outcome.plan.missed(dict.fromkeys(self._problem.prescription.levels))
        return sorted((g for g in missed if g.acceptable not in missed), key=lambda g: g.rank)

    def _find_groups(self) -> None:
        """Within a level, those that give way to a goal that is met are likeliest to be causes."""
        plan = self._outcome.plan

        def order(goal: Goal) -> tuple[Rank, float, float]:
            shares = ranked_opponents(goal, self._stall(goal))
            met = sum(share for each, share in shares.items() if not plan.missed([each]))
            return goal.rank, -round(met, 1), -plan.shortfall_gy(goal)

        for goal in sorted(self._missed, key=order) if self._trials.may_go_on else ():
            while self._trials.may_go_on and not self._group_of(goal) and goal not in self._results:
                if group := group_of(goal, self._stall(goal), self._groups, self._trials):
                    self._groups.append(group)
                else:
                    self._results.add(goal)

    def _group_of(self, goal: Goal) -> Group | None:
        """A group explains the goals that rank lowest in it."""
        groups = (group for group in self._groups if goal in group.goals)
        return next((g for g in groups if all(each.rank <= goal.rank for each in g.goals)), None)

    def _stall(self, goal: Goal) -> StageEnd:
        return self._outcome.nearest.get(goal, self._outcome.last)

    def _results_of(self, group: Group, groups: list[Group]) -> Iterator[Goal]:
        """Each goal that was lost as a result goes under the group of its strongest opponent."""
        for goal in (each for each in self._missed if each in self._results):
            strongest = ranked_opponents(goal, self._stall(goal))
            causes = (each for other in strongest for each in groups if other in each.goals)
            if next(causes, groups[0]) is group:
                yield goal

    def _easing(
        self, goal: Goal, group: Group, stall: StageEnd, count: tuple[int, int]
    ) -> tuple[Easing, list[StageEnd]]:
        plan, rest = self._outcome.plan, [each for each in group.goals if each != goal]
        # The bounds can keep the plan far from the value that the goal would hold at, if it were
        # typed in. The stall had none, but was rough, so a gain within the room is worth no trial.
        gain_gy = plan.shortfall_gy(goal) - stall.plan.shortfall_gy(goal)
        may_gain = self._trials.is_convex or gain_gy > LOCAL_ROOM * plan.setting.unit_gy
        if not plan.missed(rest) and not (may_gain and plan.missed([goal])):
            return Easing(typable(goal, plan, self._trials.is_convex)), []
        lowest = max(each.rank for each in group.goals)
        # If easing this goal is all that the plan needs, its value must cost no goal that is met.
        others = [
            plan.eased(other, constants.CONCESSION)
            for other in dict.fromkeys(self._problem.prescription.levels)
            if other not in group.goals and other.acceptable != goal
            if other.rank <= lowest or not plan.missed([other, *rest])
        ]
        return easing_of(goal, rest, others, stall.state, self._trials, count)
