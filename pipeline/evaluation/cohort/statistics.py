"""Inference from paired differences."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # loads its slow submodules on first use

# Differences that agree this far are ties, whatever the subtraction's rounding left.
_DECIMALS = 9


def mean_interval(differences: Sequence[float]) -> tuple[float, float] | None:
    """Student's 95% confidence interval of the mean; None for fewer than two values."""
    count = len(differences)
    if count < 2:
        return None
    mean, error = np.mean(differences), np.std(differences, ddof=1) / math.sqrt(count)
    half = scipy.stats.t.ppf(0.975, count - 1) * error
    return float(mean - half), float(mean + half)


def signed_rank_p(differences: Sequence[float]) -> float | None:
    """Wilcoxon's two-sided p, with zeros dropped; None if there is nothing to test.

    It is exact with ties too, which goal values often have, and where SciPy approximates.
    """
    values = np.round(differences, _DECIMALS)
    values = values[values != 0]
    if len(differences) < 2 or not values.size:
        return None
    # Tied values share a mid-rank, which doubling makes whole.
    ranks = np.rint(2 * scipy.stats.rankdata(np.abs(values))).astype(int)
    smaller_sum = min(ranks[values > 0].sum(), ranks[values < 0].sum())
    chances = np.zeros(smaller_sum + 1)
    chances[0] = 1.0
    for rank in ranks:
        chances[rank:] += chances[:-rank].copy()
        chances /= 2
    return min(2 * float(chances.sum()), 1.0)


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Holm's adjustment over the tests that were made."""
    made = sorted((p, place) for place, p in enumerate(p_values) if p is not None)
    adjusted: list[float | None] = [None] * len(p_values)
    highest = 0.0
    for rank, (p, place) in enumerate(made):
        highest = max(highest, min((len(made) - rank) * p, 1.0))
        adjusted[place] = highest
    return adjusted
