"""Meet all goals or, failing that, rank by rank, and explain each one that is missed."""

from dataclasses import dataclass

import numpy as np

from pipeline.core import Conflict, Solution, Stop, Workers
from pipeline.solver.accelerated.conflicts import ConflictFinder
from pipeline.solver.accelerated.contradictions import contradictions
from pipeline.solver.accelerated.minimum import decide_spots, round_spots
from pipeline.solver.accelerated.search import Attempt, approach, attempt
from pipeline.solver.accelerated.workspace import Limits, Plan, StoppedEarly, Workspace
from pipeline.solver.problem import OnCycle, Problem

_FEW_BEAMLETS, _RESTARTS = 100, 5


@dataclass(frozen=True)
class _Group:
    goals: tuple[int, ...]
    proof: str = ""
    minimal: bool = True


def solve_accelerated(problem: Problem, workers: Workers, on_cycle: OnCycle) -> Solution:
    proven = [_Group(goals, proof) for goals, proof in contradictions(problem)]
    work, groups = Workspace(problem, workers, on_cycle), [*proven]
    undecided, met_before = problem.least_weights is not None, False
    try:
        plan = _Ranking(work, groups, steered=True).solve(work.start())
        if undecided:
            met_before = all(verdict.met for verdict in plan.verdicts)
            plan = decide_spots(work, work.as_reached(plan, range(len(work.goals))), plan)
            undecided = False
            plan = _Ranking(work, groups, steered=False).solve(plan)
        stop = Stop.GOALS_MET if all(verdict.met for verdict in plan.verdicts) else Stop.STALLED
    except StoppedEarly as stopped:
        last = work.score(stopped.x)
        plan, stop = work.best or last, stopped.stop
        if undecided:
            plan = work.score(round_spots(work, plan.x))
    conflicts = []
    for missed, verdict in enumerate(plan.verdicts):
        group = next((group for group in groups if missed in group.goals), None)
        if group and not verdict.met:
            members = sorted(group.goals, key=lambda goal: (goal != missed, goal))
            conflicts.append(
                Conflict(tuple(work.goals[g] for g in members), group.proof, group.minimal)
            )
    return Solution(
        solver="accelerated",
        weights=work.weights(plan.x),
        stop=stop,
        cycles=work.cycles,
        history_cycles=np.arange(1, work.cycles + 2),
        history_spare_gy=np.array([*work.history_gy, [v.spare_gy for v in plan.verdicts]]),
        conflicts=tuple(conflicts),
        met_before_minimum=met_before,
        least_weights=problem.least_weights,
    )


class _Ranking:
    """Adds the conflicts that it finds to `groups`, which starts with the proven ones."""

    def __init__(self, work: Workspace, groups: list[_Group], steered: bool) -> None:
        self._steered = steered
        self._work, self._groups, self._finder = work, groups, ConflictFinder(work)
        self._failed: list[tuple[Limits, Attempt]] = []

    def solve(self, plan: Plan) -> Plan:
        if not self._groups and (found := self._meet_all(plan)):
            return found
        kept: dict[int, float] = {}
        for rank in self._work.problem.prescription.ranks:
            plan = self._add_rank(kept, rank, plan)
            kept |= self._work.as_reached(plan, rank)
        return plan

    def _meet_all(self, start: Plan) -> Plan | None:
        limits = dict.fromkeys(range(len(self._work.goals)), 0.0)
        trial, random = self._attempt(limits, start), np.random.default_rng(0)
        # With few beamlets a stall is often a local trap, and another start costs little.
        for _ in range(_RESTARTS if len(start.x) <= _FEW_BEAMLETS else 0):
            if not trial.succeeded:
                x = (start.x + start.x.mean()) * random.exponential(0.5, len(start.x))
                trial = attempt(self._work, limits, self._work.unscored(x), steered=False)
        return trial.plan if trial.succeeded else None

    def _add_rank(self, kept: Limits, rank: list[int], plan: Plan) -> Plan:
        """Goals outside every conflict are met; those in one share the shortfall."""
        in_play = {*kept, *rank}
        proven = [g.goals for g in self._groups if g.proof and in_play.issuperset(g.goals)]
        wanted = [goal for goal in rank if any(goal in goals for goals in proven)]
        stalled: list[Plan] = []
        while True:
            limits = {**kept, **{goal: 0.0 for goal in rank if goal not in wanted}}
            if not limits or (len(limits) == len(kept) and plan.keeps(kept)):
                break
            trial = self._attempt(limits, plan)
            if trial.succeeded:
                plan = trial.plan
                break
            stalled.append(trial.plan)
            goals, minimal = self._finder.shrink(limits, trial)
            if all(goal in kept for goal in goals):  # these were met before: a false alarm
                goals, minimal = list(limits), False
            # A group with a goal that is already missed may hold a smaller conflict.
            self._groups.append(_Group(tuple(goals), "", minimal and not any(map(kept.get, goals))))
            wanted += [goal for goal in goals if goal not in kept]
        plan = plan if plan.verdicts else self._work.score(plan.x)
        if not wanted:
            return plan
        # A stalled attempt has already settled which parts of each structure to give up.
        return approach(self._work, limits, wanted, stalled[0] if stalled else plan, plan)

    def _attempt(self, limits: Limits, start: Plan) -> Attempt:
        trial = next((trial for tried, trial in self._failed if tried == limits), None)
        if trial is None:
            trial = attempt(self._work, limits, start, self._steered)
            if not trial.succeeded:
                self._failed.append((limits, trial))
        return trial
