"""Deciding, for each spot, between no weight and at least the machine's minimum."""

import numpy as np
from numpy.typing import NDArray

from pipeline.solver.accelerated.course import Course
from pipeline.solver.accelerated.workspace import Limits, Plan, Workspace

_MOST_STAGES, _STEPS_PER_STAGE = 12, 4
# Per stage: the share of the light spots that is closed, and how near its minimum is near enough.
_CLOSED_SHARE, _NEARLY = 0.4, 0.6
# Of the total weight: so little can be rounded at once.
_NEGLIGIBLE = 0.01
# Keeps a weight at or above its minimum through the rounding of later products.
_SAFETY = 1 + 1e-12


def least_x(work: Workspace) -> NDArray[np.float64]:
    assert work.problem.least_weights is not None
    return work.problem.least_weights / work.scale.dose_gy * _SAFETY


def decide_spots(work: Workspace, limits: Limits, start: Plan) -> Plan:
    """Close the lightest spots a few at a time, so that their neighbours take over and grow."""
    least, course = least_x(work), Course(work, limits, (), start, steering=0.3)
    for stage in range(_MOST_STAGES):
        x = course.x
        light = (x > 0) & (x < least)
        if np.minimum(x, least - x)[light].sum() <= _NEGLIGIBLE * x.sum():
            break
        share = np.divide(x, least, out=np.ones_like(x), where=light)
        closing = light & (share <= min(np.quantile(share[light], _CLOSED_SHARE), _NEARLY))
        work.closed |= closing | (x == 0)
        nearly = light & ~closing & (share >= _NEARLY)
        work.floor[nearly] = least[nearly]
        course.descend(_STEPS_PER_STAGE)
        if stage % 3 == 2:
            course.look_again()
    return work.unscored(round_spots(work, course.x))


def round_spots(work: Workspace, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each spot goes to the nearer choice, and is held to it from now on."""
    least = least_x(work)
    work.closed[:] = x < least / 2
    work.floor[:] = np.where(work.closed, 0, least)
    work.best = None  # earlier plans cannot be delivered
    return np.where(work.closed, 0, np.maximum(x, least))
