"""Scaling a finished plan until one of its figures has a stated value."""

from dataclasses import replace

from dicom_io import InputError, Warn
from pipeline.core import BoundResult, Goal, Solution, Workers
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.sets import Vector
from pipeline.solver.accelerated.setting import Setting
from pipeline.solver.problem import Problem

# A goal with the same value must hold in spite of rounding, so the aim is this far inside it.
_INSIDE = 1e-5
# MU are rounded, and the mean of an EQD2 is not linear, so one step may not be enough.
_MOST_STEPS = 4
_USUAL_SHARE = 0.1


def normalised(problem: Problem, solution: Solution, workers: Workers, warn: Warn) -> Solution:
    """As it is, unless the prescription has `normalise`."""
    if (level := problem.prescription.normalise) is None:
        return solution
    plan = before = Plan.of_weights(Setting(problem, workers), solution.weights)
    if not before.verdict(level).reached_gy > 0:
        raise InputError(
            f'{problem.prescription.source}: the plan cannot be scaled to "{level}", as it gives '
            "no dose there. Normalise to a target that has goals."
        )
    aim_gy, factor = _aim_gy(level, problem), 1.0
    for _ in range(_MOST_STEPS):
        if abs((step := aim_gy / plan.verdict(level).reached_gy) - 1) < _INSIDE / 2:
            break
        factor *= step
        plan = Plan(plan.setting, _scaled(problem, before.x, factor))
    _warn_of_effects(before, plan, factor, solution, warn)
    untightened = solution.untightened
    return replace(
        solution,
        weights=plan.weights,
        untightened=None if untightened is None else _scaled(problem, untightened, factor),
        bounds=tuple(_rescored(each, plan) for each in solution.bounds),
        conflicts=tuple(each for each in solution.conflicts if plan.missed(each.goals)),
        normalised_by=factor,
    )


def _scaled(problem: Problem, x: Vector, factor: float) -> Vector:
    return problem.machine.scaled(x, factor) if problem.machine else x * factor


def _aim_gy(level: Goal, problem: Problem) -> float:
    own = (goal for goal in problem.prescription.levels if goal.structure == level.structure)
    sides = {goal.upper for goal in own if abs(goal.dose_gy / level.dose_gy - 1) < _INSIDE}
    return level.dose_gy * (1 - _INSIDE if sides == {True} else 1 + _INSIDE)


def _rescored(result: BoundResult, plan: Plan) -> BoundResult:
    if (worst := plan.worst_point(result.bound)) is None:
        return BoundResult(result.bound)
    return replace(result, passed_gy=worst[0], at_xyz_mm=plan.place_xyz_mm(worst[1]))


def _warn_of_effects(
    before: Plan, plan: Plan, factor: float, solution: Solution, warn: Warn
) -> None:
    problem, scaling = plan.setting.problem, f"Normalising by a factor of {factor:.4g}"
    level = problem.prescription.normalise
    assert level is not None
    if abs((verdict := plan.verdict(level)).spare_gy) > 100 * _INSIDE * level.dose_gy:
        warn(
            f'The plan could not be scaled to "{level}" within the machine\'s limits, such as '
            f"max_mu. It has {verdict.achieved:.4g} {level.unit}."
        )
    elif abs(factor - 1) > _USUAL_SHARE:
        warn(f"{scaling} is a large change. Check that `normalise` fits the goals.")
    if lost := [g for g in plan.missed(problem.prescription.goals) if not before.missed([g])]:
        warn(
            f"{scaling} lost goals that the solver had met: {'; '.join(map(str, lost))}. To keep "
            "them, add goals that hold the normalised figure near its value."
        )
    if (ceiling_gy := solution.ceiling_gy) and plan.doses_gy[0].max() > ceiling_gy:
        warn(f"After normalising, the dose passes the ceiling of {ceiling_gy:.4g} Gy.")
    least, weights = problem.least_weights, plan.weights
    if least is not None and (light := int(((weights > 0) & (weights < least)).sum())):
        warn(
            f"{scaling} takes {light:,} spots under their minimum weight, so this plan cannot be "
            f"delivered as it is. Raise --min-weight by {1 / factor - 1:.1%}."
        )
