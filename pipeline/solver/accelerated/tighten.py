"""Lower the organs' doses, in priority order, at no cost to anything else."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pipeline.core import ANYWHERE, Goal, Metric
from pipeline.prescription import parse_goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.minimise import minimise
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.priorities import Outcome
from pipeline.solver.accelerated.stage import Stage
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


def tighten(outcome: Outcome, monitor: Monitor) -> Plan:
    """The organs wish for no dose at all, while everything is required to stay as it is."""
    plan, state, problem = outcome.plan, outcome.last.state, outcome.plan.setting.problem
    kept = [plan.eased(goal, constants.ROOM) for goal in problem.prescription.levels]
    kept += [outcome.ceiling] if outcome.ceiling and not plan.missed([outcome.ceiling]) else []
    held = list(dict.fromkeys([*kept, *_holds(plan, outcome.bounds), *_against_streaks(plan)]))
    for level in organs_by_rank(problem):
        wished = [goal for name in level for goal in _wishes(problem, name) if goal not in held]
        if wished and monitor.stop is None:
            stage = Stage(f"tightening {', '.join(level)}", outcome.box, held, [wished])
            if (end := minimise(stage, replace(state, plan=plan), monitor)).succeeded:
                plan, state = end.plan, end.state
            held = [*held, *(plan.eased(goal, constants.ROOM) for goal in wished)]
    return plan


def _wishes(problem: Problem, organ: str) -> Iterator[Goal]:
    """Its mean and, if a goal on a hot spot shows that it is serial, that hot spot."""
    yield Goal(organ, "its mean", Metric.MEAN, True, 0.0, robust=False)
    own = (goal for goal in problem.prescription.goals if goal.structure == organ)
    if hot := next((goal for goal in own if is_hot_spot(problem, goal)), None):
        metric = Metric.MAX if hot.metric is Metric.MAX else Metric.DOSE_AT_VOLUME
        yield replace(hot, metric=metric, dose_gy=0.0, robust=False, acceptable=None)


def _holds(plan: Plan, bounds: Sequence[Goal]) -> Iterator[Goal]:
    """Each figure as it is, with a little room, but no further than a bound that holds."""
    problem = plan.setting.problem
    targets = {goal.structure for goal in problem.prescription.goals if not goal.upper}
    figures = [
        replace(parse_goal(name, f"{metric}= 1 Gy"), robust=False)
        for name in (*problem.regions, *problem.unnamed)
        for metric in (_OF_TARGETS if name in targets | problem.unnamed_targets else _OF_ORGANS)
    ]
    figures += [bound for bound in bounds if bound.structure == ANYWHERE]
    plan.score(figures)
    plain = (bound for bound in bounds if bound.on_own_dose)
    holding = {(b.structure, b.metric): b.dose_gy for b in plain if not plan.worst_point(b)}
    for figure in figures:
        sign, now_gy = 1 if figure.upper else -1, plan.verdict(figure).achieved
        room_gy = constants.ROOM * plan.setting.unit_gy / (3 if figure.metric is Metric.MEAN else 1)
        if (bound_gy := holding.get((figure.structure, figure.metric))) is not None:
            room_gy = max(min(room_gy, sign * (bound_gy - now_gy)), 0)
        if (level_gy := now_gy + sign * room_gy) > 0:
            yield replace(figure, dose_gy=level_gy)


def _against_streaks(plan: Plan) -> Iterator[Goal]:
    """The dose that leaves an organ must go elsewhere, so these have more room."""
    for name in plan.setting.problem.surroundings:
        hottest = replace(parse_goal(name, "Dmax <= 1 Gy"), robust=False)
        room_gy = DEFAULT_BETA * plan.setting.unit_gy
        yield replace(hottest, dose_gy=plan.verdict(hottest).achieved + room_gy)
