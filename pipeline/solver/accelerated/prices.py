"""Priorities as prices. While a rank yields, all that is below it fades."""

import math
from collections.abc import Sequence

from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.constraint import Constraint
from pipeline.solver.accelerated.rounds import Rounds
from pipeline.solver.accelerated.task import Task


class Prices:
    def __init__(self, task: Task, rounds: Rounds) -> None:
        self._task, self._rounds = task, rounds
        self.ranks = [[rounds.goals[goal] for goal in rank] for rank in task.ranks]
        self._faded = [1.0] * len(self.ranks)
        """For each rank, the factor on all that is below it."""
        self._ceilings, self._raised = [1.0] * len(self.ranks), [False] * len(self.ranks)
        """A recovery that has to be undone lowers the ceiling, so the two cannot take turns."""
        self._shortfalls = [math.inf] * len(self.ranks)
        self.recovering = False
        for rank in range(len(self.ranks) - 1) if task.needs_first else ():
            self._scale_below(rank, 1 / tuning.STRIDE)

    @property
    def leader(self) -> int | None:
        """The first rank that yields."""
        return next((i for i, rank in enumerate(self.ranks) if any(c.yields for c in rank)), None)

    @property
    def faintest(self) -> float:
        return min(math.prod(self._faded), self._rounds.objective.steering or 1)

    def holds_back(self, rank: int) -> bool:
        """Whether all that is below this rank still pulls hard enough to matter to it."""
        below = sum(each.force for each in self._below(rank))
        below += self._rounds.objective.steering_force
        return below > tuning.FAINTEST * self.ranks[rank][0].price

    def adjust(self, finishing: bool) -> None:
        """To finish, the bounds and the steering let go a little, and the goals spring inside."""
        leader, self.recovering = self.leader, False
        if finishing:
            self._fade(len(self.ranks) - 1)
        else:
            self._recover(len(self.ranks) if leader is None else leader)
        if leader is None:
            return
        before, rank = self._shortfalls[leader], self.ranks[leader]
        self._shortfalls[leader] = worst = max(each.shortfall for each in rank)
        if worst > tuning.SHRINK * before and self.holds_back(leader):
            self._fade(leader)
        for goal in self._task.ranks[leader]:
            (each := self._rounds.goals[goal]).trade_dose_for_volume()
            if worst > 0 and len(rank) > 1 and self._task.shares_shortfall and each.goal == goal:
                floor = tuning.FAINTEST if goal in self._task.conflicting else 1 / tuning.STRIDE
                each.share(max(worst, tuning.LAST_DEPTH), floor)

    def _fade(self, rank: int) -> None:
        """The steering goes first, and for good. It alone may be what is in the way."""
        objective = self._rounds.objective
        if objective.steering_force * tuning.STRIDE < sum(c.force for c in self._below(rank)):
            if self._raised[rank]:
                self._ceilings[rank] = self._faded[rank] / tuning.STRIDE**0.5
            self._scale_below(rank, 1 / tuning.STRIDE)
        objective.steering /= tuning.STRIDE

    def _recover(self, count: int) -> None:
        """Undo a fading that the first ranks, which hold, no longer need."""
        for rank in range(count):
            used = max(c.force / c.price for above in self.ranks[: rank + 1] for c in above)
            room = self._ceilings[rank] / self._faded[rank]
            factor = min(room, 1 / max(used * tuning.STRIDE, 1 / tuning.STRIDE))
            if factor > 1:
                self._scale_below(rank, factor)
                self.recovering = factor == tuning.STRIDE
                return

    def _below(self, rank: int) -> Sequence[Constraint]:
        return [*(c for lower in self.ranks[rank + 1 :] for c in lower), *self._rounds.bounds]

    def _scale_below(self, rank: int, factor: float) -> None:
        self._faded[rank] *= factor
        self._raised[rank] = factor > 1
        for each in self._below(rank):
            each.scale(factor)
