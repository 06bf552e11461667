"""Lower the organs' mean doses, in priority order, with every goal kept."""

from dataclasses import replace

import numpy as np

from pipeline.core import Goal, Metric, Solution, Workers
from pipeline.solver.accelerated.minimum import round_spots
from pipeline.solver.accelerated.search import approach
from pipeline.solver.accelerated.workspace import StoppedEarly, Workspace
from pipeline.solver.problem import OnCycle, Problem


def organs_by_rank(problem: Problem) -> list[list[str]]:
    """An organ has only upper goals, and ranks with its most important one.

    The body counts only if there is no other: it would have no room left, and is slow to try.
    """
    goals = problem.prescription.goals
    placed = {goal.structure for goal in goals if not goal.upper}
    body = [
        name
        for name in dict.fromkeys(g.structure for g in goals)
        if problem.regions[name] is problem.body and name not in placed
    ]
    placed.update(body)
    ranks = []
    for rank in problem.prescription.ranks:
        ranks.append(
            [
                name
                for name in dict.fromkeys(goals[place].structure for place in rank)
                if name not in placed
            ]
        )
        placed.update(ranks[-1])
    return [rank for rank in ranks if rank] or ([body] if body else [])


def tighten(problem: Problem, solution: Solution, workers: Workers, on_cycle: OnCycle) -> Solution:
    """Each organ gets the goal of no dose at all, ranked after the user's, to be approached."""
    goals, ranks = list(problem.prescription.goals), problem.prescription.ranks
    count = len(goals)
    for priority, rank in enumerate(ranks, 1):
        for place in rank:
            goals[place] = replace(goals[place], priority=priority)
    for priority, organs in enumerate(organs_by_rank(problem), len(ranks) + 1):
        goals += [
            Goal(name, "", Metric.MEAN, True, 0.0, priority=priority, robust=False)
            for name in organs
        ]
    extended = replace(problem, prescription=replace(problem.prescription, goals=tuple(goals)))
    work = Workspace(
        extended, workers, lambda cycles, _: on_cycle(solution.cycles + cycles, "tightening")
    )

    x = solution.weights / work.scale.dose_gy
    if problem.least_weights is not None:
        x = round_spots(work, x)
    plan, stop = work.score(x), solution.stop
    kept = work.as_reached(plan, range(count))
    try:
        for rank in extended.prescription.ranks[len(ranks) :]:
            plan = approach(work, kept, rank, plan, plan)
            kept |= work.as_reached(plan, rank)
    except StoppedEarly as stopped:
        plan, stop = work.best or plan, stopped.stop
    history_gy = [*work.history_gy, [verdict.spare_gy for verdict in plan.verdicts]]
    spare_gy = np.concatenate([solution.history_spare_gy[:-1], np.array(history_gy)[:, :count]])
    return replace(
        solution,
        weights=work.weights(plan.x),
        untightened=solution.weights,
        stop=stop,
        cycles=solution.cycles + work.cycles,
        history_cycles=np.arange(1, len(spare_gy) + 1),
        history_spare_gy=spare_gy,
    )
