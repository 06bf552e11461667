"""Meet all ranks of goals or, failing that, come as near as each rank can in its turn."""

import math
from collections import defaultdict

import numpy as np

from pipeline.core import Goal
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.clock import Clock
from pipeline.solver.accelerated.prices import Prices
from pipeline.solver.accelerated.rounds import Rounds
from pipeline.solver.accelerated.sets import VolumeSet
from pipeline.solver.accelerated.space import Box, Plan
from pipeline.solver.accelerated.task import Outcome, Task

_PATIENCE = 2 * tuning.ROUNDS


def climb(task: Task, start: Plan, box: Box, clock: Clock) -> Outcome:
    return _Ladder(task, Rounds(task, start, box), clock).climb()


class _Ladder:
    def __init__(self, task: Task, rounds: Rounds, clock: Clock) -> None:
        self._task, self._rounds, self._clock = task, rounds, clock
        self._prices, self._goals = Prices(task, rounds), list(rounds.goals.values())
        self._strains: dict[int | None, list[float]] = defaultdict(list)
        """At this depth, by the rank that was leading."""
        self._excesses: list[float] = []
        self._scored: Plan | None = None
        self._rivals: dict[Goal, dict[Goal, float]] = {}
        self._convex = not any(isinstance(each.sets[0], VolumeSet) for each in self._goals)
        self._near_misses = 0

    def climb(self) -> Outcome:
        rounds, last = self._rounds, self._clock.cycles + self._task.most_cycles
        while self._clock.stop is None and self._clock.cycles < last:
            # Only a convex problem repays a close answer to each step of the multipliers.
            rounds.descend(
                self._tick, 2 if self._convex and rounds.depth < tuning.FIRST_DEPTH else 1
            )
            if self._is_done() or (self._has_stalled() and not self._move_on()):
                plan = rounds.plan
                break
            if rounds.plan.space.problem.machine and rounds.count % _PATIENCE == tuning.ROUNDS:
                self._calibrate()
            elif last - self._clock.cycles < _PATIENCE * tuning.STEPS_PER_ROUND:
                self._scored = self._best()  # the last plan of all may be at the top of a swing
            self._prices.adjust(finishing=self._keeps_missing_narrowly())
            rounds.learn(self._prices.faintest)
        else:
            plan = self._best()
        passed = [bound for bound in rounds.bounds if bound.shortfall > 0]
        if passed and plan is rounds.plan and self._clock.stop is None:
            rounds.wake()
            self._rivals |= {bound.goal: rounds.rivals_of(bound) for bound in passed}
        return Outcome(plan, {goal: c.goal for goal, c in rounds.goals.items()}, self._rivals)

    def _is_done(self) -> bool:
        """Every goal holds, as the report scores it, and each bound holds or gets no nearer."""
        rounds = self._rounds
        self._excesses.append(sum(each.excess for each in rounds.bounds))
        if self._task.steering == 1 and rounds.count < tuning.ROUNDS:
            return False
        if any(each.shortfall > 0 for each in self._goals) or not self._bounds_rest():
            return False
        if rounds.plan.missed(each.goal for each in self._goals):
            self._calibrate()
            return False
        if rounds.bounds and not self._excesses[-1] and rounds.plan.passes(self._task.bounds):
            self._calibrate()  # at a point that was not being watched
            return False
        return True

    def _bounds_rest(self) -> bool:
        if not (now := self._excesses[-1]):
            return True
        if self._prices.recovering or now < tuning.SHRINK * min(
            self._excesses[-3:-2], default=math.inf
        ):
            return False
        earlier = self._excesses[:-_PATIENCE]
        return all(each.yields for each in self._rounds.bounds if each.shortfall > 0) or (
            min(self._excesses) > tuning.SHRINK * min(earlier, default=math.inf)
        )

    def _keeps_missing_narrowly(self) -> bool:
        """Many goals that swing about their limits may never all hold at once."""
        worst = max(each.shortfall / each.unit for each in self._goals)
        shrinking = self._excesses[-1] < tuning.SHRINK * min(self._excesses[-3:-2], default=0)
        near = self._prices.leader is None and 0 < worst < self._rounds.depth and not shrinking
        self._near_misses += near
        return near and self._near_misses > (_PATIENCE if self._excesses[-1] else tuning.ROUNDS)

    def _strain(self, leader: int | None) -> float:
        """The mean shortfall of what is missed, by force. What the ranks above lack is added."""
        ranks = self._prices.ranks if leader is None else self._prices.ranks[: leader + 1]
        pulling = [each for rank in ranks for each in rank if each.force]
        if leader is None:
            missed = pulling = [each for each in pulling if each.shortfall > 0]
        else:
            missed = [each for each in pulling if each.yields]
        total = sum(each.force * max(each.shortfall, -self._rounds.depth) for each in pulling)
        return total / sum(each.force for each in missed) if missed else 0.0

    def _has_stalled(self) -> bool:
        """Whether the strain is steady, or merely swings. A near miss gets more patience."""
        leader = self._prices.leader
        strains = self._strains[leader]
        strains.append(self._strain(leader))
        if len(recent := strains[-tuning.ROUNDS :]) < tuning.ROUNDS or not any(recent):
            return False
        unit = max((each.unit for each in self._goals if each.yields), default=1.0)
        little = tuning.STALL * (1 if self._convex else tuning.STRIDE**2) * unit
        little *= self._rounds.depth / tuning.LAST_DEPTH
        little = min(little, (1 - tuning.SHRINK) * abs(min(recent)))
        earlier, later = strains[2:-_PATIENCE], strains[-_PATIENCE:]
        return np.ptp(recent) <= little or min(earlier, default=math.inf) - min(later) <= little

    def _move_on(self) -> bool:
        """Aim less deep or, at the last, let the leading rank settle. False to give up."""
        rounds, leader = self._rounds, self._prices.leader
        held_back = leader is not None and self._prices.holds_back(leader)
        hopeless = leader == 0 and self._task.needs_first and not held_back
        if hopeless and self._strains[0][-1] > rounds.depth:
            return False
        self._strains = defaultdict(list, {leader: self._strains[leader][-1:]})
        if rounds.depth > tuning.LAST_DEPTH:
            rounds.depth = max(rounds.depth / tuning.STRIDE, tuning.LAST_DEPTH)
            if rounds.depth == tuning.LAST_DEPTH:
                self._calibrate()
        elif leader is None:
            for each in (each for each in self._goals if each.shortfall > 0):
                each.weight *= tuning.STRIDE
        elif not held_back:
            self._calibrate()
            if hopeless and rounds.plan.missed(self._task.ranks[0]):
                return False
            self._settle(leader)
        return True

    def _settle(self, rank: int) -> None:
        rounds = self._rounds
        wanting = [c for lower in self._prices.ranks[rank + 1 :] for c in lower] + rounds.bounds
        room = tuning.ROOM if any(c.shortfall > 0 for c in wanting) else tuning.ROOM / 3
        for goal in self._task.ranks[rank]:
            if (each := rounds.goals[goal]).yields:
                if goal not in self._rivals:
                    self._rivals[goal] = rounds.rivals_of(each)
                each.settle(rounds.plan.eased(each.pursued(), room))

    def _calibrate(self) -> None:
        self._scored = self._best()
        self._rounds.calibrate()

    def _best(self) -> Plan:
        def merit(plan: Plan) -> list[float]:
            plan.score(each.goal for each in self._goals)
            return [sum(plan.shortfall_gy(c.goal) ** 2 for c in r) for r in self._prices.ranks]

        return min(self._rounds.plan, self._scored or self._rounds.plan, key=merit)

    def _tick(self) -> bool:
        unit_gy, leader = self._rounds.plan.space.dose_gy, self._prices.leader
        spare_gy = {
            g: c.sign * g.dose_gy - c.reached * unit_gy for g, c in self._rounds.goals.items()
        }
        met = [gy >= 0 for goal, gy in spare_gy.items() if not goal.second]
        note = f"{sum(met)} of {len(met)} goals met"
        if leader is not None and self._rounds.depth < tuning.FIRST_DEPTH:
            goal = next(g for g in self._task.ranks[leader] if self._rounds.goals[g].yields)
            left = math.log(self._rounds.depth / tuning.LAST_DEPTH, tuning.STRIDE)
            steps = math.ceil(left - 1e-9) + 1
            note = f"how near {goal} can get, {steps} {'step' if steps == 1 else 'steps'} left"
        return self._clock.tick(*(({}, self._task.title) if self._task.title else (spare_gy, note)))
