"""Goals that no dose at all could meet together, found without solving."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from pipeline.core import Goal, Metric
from pipeline.evaluation import prior_breach
from pipeline.solver.problem import Problem
from pipeline.structures import ContourRegion, DoseRegion

# Guards a proof against rounding in the volumes.
_SAFETY = 1e-3
# The report counts a volume by sample points, which can find a little less of it.
_SAMPLING = 0.02


def contradictions(problem: Problem) -> Iterator[tuple[tuple[Goal, ...], str]]:
    """Each group, with its proof."""
    lowers, uppers = list[Goal](), list[Goal]()
    for goal in problem.prescription.levels:
        if proof := contradiction([goal], problem):
            yield (goal,), proof
        else:
            (uppers if goal.upper else lowers).append(goal)
    for pair in product(lowers, uppers):
        if proof := contradiction(pair, problem):
            yield pair, proof


def contradiction(goals: Sequence[Goal], problem: Problem) -> str:
    """Why no dose meets this goal, or this lower and this upper one; else nothing."""
    lower, *uppers = sorted(goals, key=lambda goal: goal.upper)
    if lower.total and lower.upper and not uppers:
        assert problem.case is not None and problem.grid is not None
        return prior_breach(lower, problem.case, problem.grid)
    if not all(goal.on_own_dose for goal in goals):
        return ""
    if lower.upper or lower.dose_gy <= 0 or len(uppers) > 1 or any(g.curved for g in goals):
        return ""
    hot = problem.regions[lower.structure]
    if not uppers:
        inside_cc = problem.voxel_cc * float(hot.voxels[1].sum(dtype=np.float64))
        if lower.metric is not Metric.MEAN and _hot_cc(lower, hot) > inside_cc * (1 + _SAFETY):
            return f"only {inside_cc:.3g} cc of {lower.structure} is in the dose grid"
        return ""
    (upper,) = uppers
    if not upper.upper or lower.dose_gy <= upper.dose_gy:
        return ""
    cold = problem.regions[upper.structure]
    return _within(lower, upper, hot) if hot is cold else _across(lower, hot, upper, cold, problem)


def _hot_cc(goal: Goal, region: DoseRegion) -> float:
    return goal.hot_fraction(region.volume_cc) * region.volume_cc


def _within(lower: Goal, upper: Goal, region: DoseRegion) -> str:
    needed, allowed = (goal.hot_fraction(region.volume_cc) for goal in (lower, upper))
    name, low_gy, high_gy = lower.structure, lower.dose_gy, upper.dose_gy
    if lower.metric is Metric.MEAN:
        if upper.metric in (Metric.MEAN, Metric.MAX):
            return (
                f"the mean dose of {name} cannot reach {low_gy:g} Gy and stay under {high_gy:g} Gy"
            )
    elif upper.metric is Metric.MEAN:
        if needed * low_gy > high_gy:
            return f"the first alone gives {name} a mean of {needed * low_gy:.4g} Gy or more"
    elif needed > allowed or (
        needed == allowed and Metric.VOLUME_AT_DOSE not in (lower.metric, upper.metric)
    ):
        return (
            f"{100 * needed:.4g}% of {name} must get {low_gy:g} Gy, but the dose to "
            f"{100 * allowed:.4g}% of it may not pass {high_gy:g} Gy"
        )
    return ""


def _across(lower: Goal, hot: DoseRegion, upper: Goal, cold: DoseRegion, problem: Problem) -> str:
    if lower.metric is Metric.MEAN:
        return ""
    exempt_cc, allowed_cc = hot.volume_cc - _hot_cc(lower, hot), _hot_cc(upper, cold)
    if upper.metric is Metric.MEAN:
        allowed_cc = cold.volume_cc * upper.dose_gy / lower.dose_gy
    forced_cc = _shared_cc(hot, cold, problem.voxel_cc, exempt_cc + allowed_cc) - exempt_cc
    if forced_cc <= allowed_cc:
        return ""
    return (
        f"{lower.structure} and {upper.structure} overlap, so at least {forced_cc:.3g} cc of "
        f"{upper.structure} must get {lower.dose_gy:g} Gy"
    )


def _shared_cc(first: DoseRegion, second: DoseRegion, voxel_cc: float, needed_cc: float) -> float:
    """A volume that they share for certain. It is close only if that decides on `needed_cc`."""
    _, *places = np.intersect1d(first.voxels[0], second.voxels[0], True, return_indices=True)
    shares = np.array([first.voxels[1][places[0]], second.voxels[1][places[1]]], np.float64)
    most_cc = voxel_cc * shares.min(axis=0)
    # Two parts of one voxel need not meet, unless one of them is the whole voxel.
    least_cc = float(most_cc[shares.max(axis=0) > 1 - 1e-5].sum()) * (1 - _SAFETY)
    is_close = least_cc <= needed_cc < most_cc.sum()
    if is_close and isinstance(first, ContourRegion) and isinstance(second, ContourRegion):
        return first.shared_cc(second) * (1 - _SAMPLING)
    return least_cc
