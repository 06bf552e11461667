"""The projections onto a dose-volume set, and onto a limit on a mean."""

import numpy as np
import scipy
from numpy.typing import NDArray

from pipeline.core import Goal, kernel
from pipeline.evaluation import general_mean_gy

_HALVINGS = 48


def exempt_share(goal: Goal, volume_cc: float) -> float:
    """The paper's α: the share of a structure that may pass the goal's level."""
    hot = goal.hot_fraction(volume_cc)
    return min(max(hot if goal.upper else 1 - hot, 0), 1)


@kernel
def project_dose_volume(
    doses_gy: NDArray[np.float64], level_gy: float, allowed: int, upper: bool
) -> NDArray[np.float64]:
    """The nearest vector with at most `allowed` entries above (`upper`) or below the level.

    The worst offenders stay, since they would cost the most to move. Of equals, the last stay.
    """
    excess_gy = doses_gy - level_gy if upper else level_gy - doses_gy
    offenders = np.flatnonzero(excess_gy > 0)
    projected_gy = doses_gy.copy()
    if len(offenders) > allowed:
        mildest_first = np.argsort(excess_gy[offenders], kind="mergesort")
        for rank in range(len(offenders) - allowed):
            projected_gy[offenders[mildest_first[rank]]] = level_gy
    return projected_gy


def is_convex_mean(goal: Goal) -> bool:
    """Whether the doses that meet a goal on a mean or a gEUD are known to be a convex set."""
    if goal.stands_in or (goal.curved and goal.exponent == 1 and goal.scale is None):
        return False  # it is some other function, and must not pass for a plain mean
    if goal.upper:
        return goal.exponent >= 1
    return goal.exponent < 0 or (goal.exponent <= 1 and goal.scale is None)


def project_mean(doses_gy: NDArray[np.float64], goal: Goal) -> NDArray[np.float64]:
    """The nearest vector that meets a goal for which `is_convex_mean` holds.

    With the goal written as Σ φ(z) ≤ c, that is z = y − λ φ′(z), for the λ that just meets it.
    """
    sign = 1 if goal.upper else -1
    if not goal.curved:
        return doses_gy - sign * max(sign * (doses_gy.mean() - goal.dose_gy), 0)
    if goal.dose_gy <= 0:
        return np.minimum(doses_gy, 0) if goal.upper else doses_gy.copy()

    def excess_gy(multiplier: float) -> float:
        moved_gy = _proximal(doses_gy, goal, multiplier)
        return sign * (general_mean_gy(goal, moved_gy, 1 / len(moved_gy))[0] - goal.dose_gy)

    if not (enough := excess_gy(0.0)) > 0:
        return doses_gy.copy()
    while excess_gy(enough) > 0:
        enough *= 4
    multiplier = scipy.optimize.brentq(excess_gy, 0, enough, xtol=1e-300, rtol=1e-10, disp=False)
    return _proximal(doses_gy, goal, multiplier)


def _proximal(doses_gy: NDArray[np.float64], goal: Goal, multiplier: float) -> NDArray[np.float64]:
    """Solve z + λ φ′(z) = y for each dose y, by bisection. |φ′| is 1 at the goal's level."""
    if multiplier == 0:
        return doses_gy
    scale, level_gy = goal.scale, goal.dose_gy
    if goal.upper:
        sign, low_gy, high_gy = 1, np.zeros_like(doses_gy), np.maximum(doses_gy, 0)
    else:
        sign, low_gy = -1, np.maximum(doses_gy, 0)
        high_gy = np.maximum(doses_gy, level_gy) + multiplier
    with np.errstate(over="ignore"):  # an infinite slope still says which half to keep
        for _ in range(_HALVINGS):
            z_gy = (low_gy + high_gy) / 2
            ratio = scale.of(z_gy) / scale.of(level_gy) if scale else z_gy / level_gy
            slope = ratio ** (goal.exponent - 1)
            if scale:
                slope *= scale.slope(z_gy) / scale.slope(level_gy)
            above = z_gy + sign * multiplier * slope > doses_gy
            low_gy, high_gy = np.where(above, low_gy, z_gy), np.where(above, z_gy, high_gy)
    # A negative dose counts as none, so an upper goal leaves it alone.
    return np.minimum(low_gy, doses_gy) if goal.upper else high_gy
