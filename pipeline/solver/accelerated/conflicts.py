"""Shrinking a set of goals that was not met to a group in which every goal is needed."""

from pipeline.solver.accelerated.search import Attempt, attempt
from pipeline.solver.accelerated.workspace import Limits, Plan, Workspace

# In cycles and not in seconds, so that the result does not depend on the machine's load.
_BUDGET_CYCLES = 2500


class ConflictFinder:
    def __init__(self, work: Workspace) -> None:
        self._work, self._cycles_left = work, _BUDGET_CYCLES
        self._plans: list[Plan] = []

    def shrink(self, limits: Limits, failed: Attempt) -> tuple[list[int], bool]:
        """A group that was not met together, and whether it was shown to be minimal.

        Meeting goals is quick and giving up is slow. So the group is built up from the goals that
        pulled hardest, and only then pruned: that way nearly every trial succeeds.
        """
        by_pull = sorted(limits, key=lambda goal: -failed.pulls[goal])
        group = by_pull
        for size in range(1, len(by_pull)):
            if self._cycles_left <= 0:
                return by_pull, False
            if not self._can_meet(by_pull[:size], limits, failed.plan):
                group = by_pull[:size]
                break
        for goal in reversed(group[:-1]):
            if self._cycles_left <= 0:
                return group, False
            others = [other for other in group if other != goal]
            if not self._can_meet(others, limits, failed.plan):
                group = others
        return group, True

    def _can_meet(self, goals: list[int], limits: Limits, start: Plan) -> bool:
        chosen = {goal: limits[goal] for goal in goals}
        if all(self._work.goals[goal].upper for goal in goals) and not self._work.floor.any():
            return True  # by no dose at all
        if any(plan.keeps(chosen) for plan in (start, *self._plans)):
            return True
        before = self._work.cycles
        trial = attempt(self._work, chosen, start, steered=False)
        self._cycles_left -= self._work.cycles - before
        self._plans = [*self._plans[-7:], trial.plan]
        return trial.succeeded
