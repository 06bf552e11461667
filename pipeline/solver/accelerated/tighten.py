"""Lower the organs' doses, in priority order, at no cost to anything else."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pipeline.core import ANYWHERE, Goal, Metric
from pipeline.prescription import parse_goal
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.clock import Clock
from pipeline.solver.accelerated.ladder import climb
from pipeline.solver.accelerated.space import Box, Plan
from pipeline.solver.accelerated.task import Outcome, Task
from pipeline.solver.bounds import DEFAULT_BETA, is_hot_spot
from pipeline.solver.problem import Problem

_OF_TARGETS = "Dmin >", "D99.9% >", "D98% >", "D95% >", "D2% <", "Dmax <"
_OF_ORGANS = "Dmean <", "Dmax <"


def organs_by_rank(problem: Problem) -> list[list[str]]:
    """An organ has only upper goals, and ranks with its most important one.

    The body counts only if there is no other: it would have no room left, and is slow to try.
    """
    goals = problem.prescription.goals
    placed = {goal.structure for goal in goals if not goal.upper}
    named = dict.fromkeys(goal.structure for goal in goals if not goal.index)
    body = [name for name in named if problem.regions[name] is problem.body and name not in placed]
    placed.update(body)
    ranks = []
    for rank in problem.prescription.ranks:
        names = dict.fromkeys(goal.structure for goal in rank if not goal.index)
        ranks.append([name for name in names if name not in placed])
        placed.update(names)
    return [rank for rank in ranks if rank] or ([body] if body else [])


def tighten(outcome: Outcome, bounds: Sequence[Goal], box: Box, clock: Clock) -> Plan:
    """The organs ask for no dose at all, below a rank that holds everything as it is."""
    start, problem = outcome.plan, outcome.plan.space.problem
    wished = [
        [goal for name in rank for goal in _wishes(problem, name)]
        for rank in organs_by_rank(problem)
    ]
    if not wished:
        return start
    kept = [start.eased(goal, tuning.ROOM) for goal in outcome.kept.values()]
    held = list(dict.fromkeys([*kept, *_holds(start, bounds), *_against_streaks(start)]))
    wished = [rank for rank in ([g for g in own if g not in held] for own in wished) if rank]
    task = Task([held, *wished], (), 0, "tightening", needs_first=True, shares_shortfall=False)
    plan = climb(task, start, box, clock).plan
    return start if plan.missed(held) else plan


def _wishes(problem: Problem, organ: str) -> Iterator[Goal]:
    """Its mean and, if a goal on a hot spot shows that it is serial, that hot spot."""
    yield Goal(organ, "its mean", Metric.MEAN, True, 0.0, robust=False)
    own = (goal for goal in problem.prescription.goals if goal.structure == organ)
    if hot := next((goal for goal in own if is_hot_spot(problem, goal)), None):
        metric = Metric.MAX if hot.metric is Metric.MAX else Metric.DOSE_AT_VOLUME
        yield replace(hot, metric=metric, dose_gy=0.0, robust=False, acceptable=None)


def _holds(plan: Plan, bounds: Sequence[Goal]) -> Iterator[Goal]:
    """Each figure as it is, with a little room, but no further than a bound that holds."""
    problem = plan.space.problem
    targets = {goal.structure for goal in problem.prescription.goals if not goal.upper}
    figures = [
        replace(parse_goal(name, f"{metric}= 1 Gy"), robust=False)
        for name in (*problem.regions, *problem.unnamed)
        for metric in (_OF_TARGETS if name in targets | problem.unnamed_targets else _OF_ORGANS)
    ]
    figures += [bound for bound in bounds if bound.structure == ANYWHERE]
    plan.score(figures)
    holding = {(b.structure, b.metric): b.dose_gy for b in bounds if not plan.worst_point(b)}
    for figure in figures:
        sign, now_gy = 1 if figure.upper else -1, plan.verdict(figure).achieved
        room_gy = tuning.ROOM * plan.space.dose_gy / (3 if figure.metric is Metric.MEAN else 1)
        if (bound_gy := holding.get((figure.structure, figure.metric))) is not None:
            room_gy = max(min(room_gy, sign * (bound_gy - now_gy)), 0)
        if (level_gy := now_gy + sign * room_gy) > 0:
            yield replace(figure, dose_gy=level_gy)


def _against_streaks(plan: Plan) -> Iterator[Goal]:
    """The dose that leaves an organ must go elsewhere, so these have more room."""
    for name in plan.space.problem.surroundings:
        hottest = replace(parse_goal(name, "Dmax <= 1 Gy"), robust=False)
        room_gy = DEFAULT_BETA * plan.space.dose_gy
        yield replace(hottest, dose_gy=plan.verdict(hottest).achieved + room_gy)
