"""The set of a goal on a complication probability: one smooth function of several structures."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import expit

from pipeline.core import Goal, Metric
from pipeline.evaluation import general_mean_gy
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.sets.base import Doses, Vector
from pipeline.solver.accelerated.sets.means import CurvedMeanSet, smoothed_quantile
from pipeline.structures import DoseRegion, join

# A volume's dose level is blurred over this share of itself. A sharp one would have no gradient.
_BLUR = 0.03
_LEAST_REACH = 0.002


@dataclass(frozen=True, eq=False)
class NtcpSet(CurvedMeanSet):
    regions: tuple[DoseRegion, ...] = field(kw_only=True)
    """One for each term."""
    cuts: tuple[int, ...] = field(default=(), kw_only=True)
    """Where each further term's points begin."""
    shares: tuple[float, ...] = field(default=(), kw_only=True)
    """Of each term's region, that each of its points stands for."""

    @property
    def power(self) -> float:
        return max(term.exponent for term in self.goal.terms)

    def near(self, signed: Doses, edge: float, exempt_cc: float | None) -> Self:
        if self.points is not None:  # every point counts, so they never change
            return self
        found = [each.sample_above(signed, -math.inf, each.volume_cc / 2) for each in self.regions]
        return replace(
            self,
            points=join([points for points, _ in found]),
            cuts=tuple(np.cumsum([len(points) for points, _ in found])[:-1]),
            shares=tuple(cc / r.volume_cc for (_, cc), r in zip(found, self.regions, strict=True)),
        )

    def function(self, doses_gy: Vector) -> tuple[float, Vector]:
        ntcp = self.goal.ntcp
        assert ntcp is not None
        parts = self.goal.terms, np.split(doses_gy, self.cuts), self.shares, self.regions
        values, slopes = zip(*map(_term, *parts), strict=True)
        by_dose = (a * b for a, b in zip(ntcp.slopes(values), slopes, strict=True))
        return ntcp.as_dose_gy(values), np.concatenate(list(by_dose))


def _term(term: Goal, doses_gy: Vector, share: float, region: DoseRegion) -> tuple[float, Vector]:
    """Its value in its own unit, and the derivative by the dose at each point."""
    if term.on_volume:
        blur_gy = _BLUR * term.dose_gy or 1.0
        each = share * (100 if term.volume_unit == "%" else region.volume_cc)
        within = expit((doses_gy - term.dose_gy) / blur_gy)
        return each * float(within.sum()), each * within * (1 - within) / blur_gy
    if term.metric is Metric.MEAN:
        dose_gy, slopes = general_mean_gy(term, doses_gy, share)
    else:
        hot = min(term.hot_fraction(region.volume_cc), 1)
        reach = max(constants.SMOOTHING * min(hot, 1 - hot, 0.25), _LEAST_REACH)
        dose_gy, slopes = smoothed_quantile(doses_gy, np.argsort(doses_gy), 1 - hot, reach)
    return term.shown(dose_gy), slopes * (term.scale.slope(dose_gy) if term.scale else 1)
