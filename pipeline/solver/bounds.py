"""Limits that need no goal: the paper's β on what a goal exempts, and the ceiling."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from pipeline.core import ANYWHERE, Goal, Metric
from pipeline.prescription import word_goal
from pipeline.solver.problem import Problem

DEFAULT_BETA = 0.05
# A goal on no more than this is one on a hot spot.
_HOT_SPOT_CC, _HOT_SPOT_PERCENT = 1.0, 2.0
# ICRU 50 asks for 107% within a target; protocols allow this much anywhere.
_HOTTEST = 1.1
# Of the prescribed dose. Stereotactic plans, from this dose a fraction, are meant to be peaked.
_CEILING, _ABLATIVE_CEILING, _ABLATIVE_GY = 1.25, 1.6, 5.0


def bounds_of(
    problem: Problem,
    reached_gy: Mapping[Goal, float] | None = None,
    among: Collection[Goal] | None = None,
) -> list[Goal]:
    """At most a Dmin and a Dmax for each structure, and one Dmax for the whole grid.

    `reached_gy` has the levels of the goals that are missed. Their bounds follow those levels.
    With `among`, only those goals give a structure a bound.
    """
    goals = [goal for goal in problem.prescription.goals if not goal.stands_in]
    bounds, reached_gy = [], reached_gy or {}
    targets = {goal.structure for goal in goals if not goal.upper and goal.dose_gy > 0}
    for side, first in {goal.side: goal for goal in goals}.items():
        own = [goal for goal in goals if goal.side == side and (among is None or goal in among)]
        name, upper = first.structure, first.upper
        if own and (levels_gy := list(_levels_gy(problem, own, name in targets, reached_gy))):
            level_gy = min(levels_gy) if upper else max(levels_gy)
            bounds += [_bound(name, upper, level_gy, first)] * (0 < level_gy < math.inf)
    hot, plain = _targets_and_body(problem), [g for g in (*goals, *bounds) if g.on_own_dose]
    lower_gy = (goal.dose_gy for goal in plain if not goal.upper and goal in goals)
    if not (asked_gy := max([*problem.targets_gy.values(), *lower_gy], default=0)):
        return bounds
    allowed_gy = (goal.dose_gy for goal in plain if goal.structure in hot)
    return [*bounds, _bound(ANYWHERE, True, max([_HOTTEST * asked_gy, *allowed_gy]))]


def ceiling_of(problem: Problem) -> Goal | None:
    """The Dmax on the whole grid that ranks above every goal."""
    prescription, stated = problem.prescription, problem.prescription.ceiling
    if stated and not stated.relative:
        return _bound(ANYWHERE, True, stated.value) if stated.value < math.inf else None
    prescribed_gy = max([*problem.targets_gy.values(), *prescription.prescribed_gy.values(), 0])
    if not prescribed_gy or not (stated or problem.grid):
        return None
    if stated:
        return _bound(ANYWHERE, True, stated.value / 100 * prescribed_gy)
    ablative = prescribed_gy / (prescription.fractions or math.inf) >= _ABLATIVE_GY * (1 - 1e-9)
    hot = _targets_and_body(problem)
    plain = (goal for goal in prescription.levels if goal.on_own_dose and not goal.stands_in)
    limit_gy = max((goal.dose_gy for goal in plain if goal.structure in hot), default=0)
    share = _ABLATIVE_CEILING if ablative else _CEILING
    return _bound(ANYWHERE, True, max(share * prescribed_gy, _HOTTEST * limit_gy))


def is_hot_spot(problem: Problem, goal: Goal) -> bool:
    whole_cc = problem.region(goal.structure).volume_cc
    hot = goal.hot_fraction(whole_cc)
    small = goal.volume_unit == "cc" or 100 * hot <= _HOT_SPOT_PERCENT
    return (
        goal.upper
        and not goal.index
        and goal.metric is not Metric.MEAN
        and small
        and hot * whole_cc <= _HOT_SPOT_CC * (1 + 1e-9)
    )


def _targets_and_body(problem: Problem) -> set[str]:
    goals, regions = problem.prescription.goals, problem.regions
    targets = {goal.structure for goal in goals if not goal.upper and goal.dose_gy > 0}
    return targets | {name for name, region in regions.items() if region is problem.body}


def _levels_gy(
    problem: Problem, goals: list[Goal], is_target: bool, reached_gy: Mapping[Goal, float]
) -> Iterator[float]:
    """From the goals on one side of one structure. By default, only the outermost has a bound."""
    sign, whole_cc = 1 if goals[0].upper else -1, problem.region(goals[0].structure).volume_cc
    levels_gy = {goal: reached_gy.get(goal, goal.dose_gy) for goal in goals}
    for goal in goals:
        if goal.beta is not None:
            yield levels_gy[goal] * (1 + sign * goal.beta)
    extremes = [
        goal
        for goal in goals
        if goal.metric is not Metric.MEAN and goal.hot_fraction(whole_cc) == (not goal.upper)
    ]
    usual = [
        goal
        for goal in goals
        if (is_target and not goal.exempts_most(whole_cc)) or is_hot_spot(problem, goal)
        if goal not in extremes
    ]
    # A Dmin or a Dmax takes the bound's place, unless the goal that has the bound is missed.
    usual = [goal for goal in usual if goal in reached_gy] if extremes else usual
    if usual:
        outermost = max(usual, key=lambda goal: sign * levels_gy[goal])
        if outermost.beta is None:
            yield levels_gy[outermost] * (1 + sign * DEFAULT_BETA)


def _bound(structure: str, upper: bool, dose_gy: float, like: Goal | None = None) -> Goal:
    """On the same kind of dose as the goal `like`."""
    metric = Metric.MAX if upper else Metric.MIN
    goal = Goal(structure, "", metric, upper, dose_gy, robust=False)
    if like:
        total, scale, let_um_per_kev = like.dose_kind
        goal = replace(goal, total=total, scale=scale, let_um_per_kev=let_um_per_kev)
    return replace(goal, text=word_goal(goal.with_limit(float(f"{goal.limit:.6g}"))))
