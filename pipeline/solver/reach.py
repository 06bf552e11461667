"""Whether the beamlets are where the structures are."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, Warn
from pipeline.core import Influence, Workers, full_dose
from pipeline.solver.problem import Problem

_HIGH_SHARE, _MISPLACED_SHARE = 0.2, 0.25
_OVERDOSE = 2.0


def check_reach(problem: Problem, source: str, workers: Workers) -> None:
    """`source` names the beamlets."""
    ones = np.ones(problem.operator.row_count)
    for goal in problem.prescription.goals:
        voxels = problem.regions[goal.structure].voxels[0]
        if not len(voxels):
            raise InputError(
                f"{source}: {goal.structure} is wholly outside the beamlets' dose grid, so its "
                "dose is unknown. Check that the beamlets are this patient's, or enlarge the grid."
            )
        needs_dose = not goal.upper and goal.dose_gy > 0 and not goal.total
        if needs_dose and not problem.operator.on_rows(voxels, workers).diagonal(ones).any():
            raise InputError(
                f"{source}: no beamlet reaches the target {goal.structure}. Check that the "
                "beamlets were calculated for this patient and this target."
            )


def warn_if_misplaced(problem: Problem, beamlets: Influence, workers: Workers, warn: Warn) -> None:
    """A mirrored, swapped or shifted axis shows as dose beside the target or outside the body."""
    summed = full_dose(problem.operator, np.ones(problem.operator.column_count), workers)
    if not summed.any():
        return
    high = summed >= _HIGH_SHARE * np.quantile(summed[problem.operator.filled_rows], 0.99)
    source = beamlets.source
    remedy = "Check the position and axis order of the beamlets, and that they are this patient's."
    if beamlets.model:  # our own engine has just made them, so their axes are right
        remedy = "Check each beam's target and isocentre."
    for name in problem.targets_gy:
        voxels, shares = problem.regions[name].voxels
        if (missed := shares[~high[voxels]].sum() / shares.sum()) > _MISPLACED_SHARE:
            warn(f"{source}: the summed beamlets miss {missed:.0%} of the target {name}. {remedy}")
    if problem.body is not None:
        summed *= high
        outside = 1 - summed[problem.body.voxels[0]].sum() / summed.sum()
        if outside > _MISPLACED_SHARE:
            warn(f"{source}: {outside:.0%} of the summed beamlets lie outside the body. {remedy}")


def check_minimum(
    problem: Problem, peaks_in: Callable[[NDArray[np.int32]], NDArray], min_weight: float
) -> None:
    """Refuse a minimum at which every spot that serves a target would overdose it alone.

    `peaks_in` gives each spot's highest dose in some rows.
    """
    goals = problem.prescription.goals
    targets = [problem.regions[goal.structure].voxels[0] for goal in goals if not goal.upper]
    if not min_weight or not targets:
        return
    in_target = peaks_in(np.unique(np.concatenate(targets)))
    peaks = peaks_in(problem.operator.filled_rows)
    serving = (in_target > 0) & (in_target >= _HIGH_SHARE * peaks)
    highest_gy = max(goal.dose_gy for goal in goals)
    if (
        serving.any()
        and (least_gy := min_weight * float(peaks[serving].min())) > _OVERDOSE * highest_gy
    ):
        raise InputError(
            f"--min-weight is {min_weight:g}, which no spot can use: at that weight even the "
            f"weakest gives {least_gy:.3g} Gy by itself, and no goal speaks of more than "
            f"{highest_gy:g} Gy. Give one well under {min_weight * highest_gy / least_gy:.2g}."
        )
