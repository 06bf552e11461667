"""Means that are not linear in the dose: gEUD, and the mean of an EQD2 or a BED."""

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Goal

# Keeps a negative power of no dose finite.
_LEAST_GY = 1e-9

Vector = NDArray[np.float64]


def general_mean_gy(goal: Goal, doses_gy: Vector, shares: Vector | float) -> tuple[float, Vector]:
    """The even, plain dose that is worth as much as these, and its derivative by each of them."""
    scale, power = goal.scale, goal.exponent
    doses_gy = np.maximum(doses_gy, _LEAST_GY)
    values_gy = scale.of(doses_gy) if scale else doses_gy
    extreme_gy = values_gy.max() if power > 0 else values_gy.min()
    terms = shares * (values_gy / extreme_gy) ** power
    mean_gy = float(extreme_gy * terms.sum() ** (1 / power))
    slopes = terms / terms.sum() * mean_gy / values_gy
    if scale is None:
        return mean_gy, slopes
    even_gy = scale.physical_gy(mean_gy)
    return even_gy, slopes * scale.slope(doses_gy) / scale.slope(even_gy)
