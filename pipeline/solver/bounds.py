"""The paper's β: bounds on the part of a structure that its goals exempt."""

import math
from collections.abc import Iterator
from dataclasses import replace

from pipeline.core import ANYWHERE, Goal, Metric
from pipeline.prescription import word_goal
from pipeline.solver.problem import Problem

DEFAULT_BETA = 0.05
# A goal on no more than this is one on a hot spot.
_HOT_SPOT_CC, _HOT_SPOT_PERCENT = 1.0, 2.0
# ICRU 50 asks for 107% within a target; protocols allow this much anywhere.
_HOTTEST = 1.1


def bounds_of(problem: Problem) -> list[Goal]:
    """At most a Dmin and a Dmax for each structure, and one Dmax for the whole grid."""
    goals, bounds = problem.prescription.goals, []
    targets = {goal.structure for goal in goals if not goal.upper and goal.dose_gy > 0}
    for name, upper in dict.fromkeys((goal.structure, goal.upper) for goal in goals):
        own = [goal for goal in goals if (goal.structure, goal.upper) == (name, upper)]
        if levels_gy := list(_levels_gy(problem, own, name in targets)):
            level_gy = min(levels_gy) if upper else max(levels_gy)
            bounds += [_bound(name, upper, level_gy)] * (0 < level_gy < math.inf)
    if not targets:
        return bounds
    hot = targets | {name for name, region in problem.regions.items() if region is problem.body}
    allowed_gy = [goal.dose_gy for goal in (*goals, *bounds) if goal.structure in hot]
    asked_gy = [*problem.targets_gy.values(), *(goal.dose_gy for goal in goals if not goal.upper)]
    return [*bounds, _bound(ANYWHERE, True, max(_HOTTEST * max(asked_gy), *allowed_gy))]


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


def _levels_gy(problem: Problem, goals: list[Goal], is_target: bool) -> Iterator[float]:
    """From the goals on one side of one structure. By default, only the outermost has a bound."""
    sign, whole_cc = 1 if goals[0].upper else -1, problem.region(goals[0].structure).volume_cc
    for goal in goals:
        if goal.beta is not None:
            yield goal.dose_gy * (1 + sign * goal.beta)
    usual = [
        goal
        for goal in goals
        if (is_target and not goal.exempts_most(whole_cc)) or is_hot_spot(problem, goal)
    ]
    bounded = any(
        goal.metric is not Metric.MEAN and goal.hot_fraction(whole_cc) == (not goal.upper)
        for goal in goals
    )
    if usual and not bounded:
        outermost = max(usual, key=lambda goal: sign * goal.dose_gy)
        if outermost.beta is None:
            yield outermost.dose_gy * (1 + sign * DEFAULT_BETA)


def _bound(structure: str, upper: bool, dose_gy: float) -> Goal:
    metric = Metric.MAX if upper else Metric.MIN
    goal = Goal(structure, "", metric, upper, dose_gy, robust=False)
    return replace(goal, text=word_goal(replace(goal, dose_gy=float(f"{dose_gy:.6g}"))))
