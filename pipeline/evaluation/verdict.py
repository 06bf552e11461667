"""Whether a DVH meets a goal, and its standard statistics."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.core import Goal, Metric
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.indices import index_value
from pipeline.evaluation.means import general_mean_gy

# Doses are float32, so a figure that is exactly on its limit can be off in the seventh digit.
_DOSE_ROUNDING, _VOLUME_ROUNDING = 2e-7, 1e-12
_PERCENTS = (99, 98, 95, 50, 5, 2, 1)


@dataclass(frozen=True)
class Verdict:
    goal: Goal
    achieved: float
    """In `goal.unit`."""
    spare_gy: float
    """How far the DVH could move along the dose axis and still pass; negative if it must move."""
    second: "Verdict | None" = None
    """On the goal's acceptable level."""

    @classmethod
    def unknown(cls, goal: Goal) -> "Verdict":
        """For a goal on LET, in a dose that has none."""
        return cls(
            goal, math.nan, math.nan, cls.unknown(goal.acceptable) if goal.acceptable else None
        )

    @property
    def is_known(self) -> bool:
        return not math.isnan(self.achieved)

    @property
    def margin(self) -> float:
        """In `goal.unit`; negative if missed."""
        return (self.goal.limit - self.achieved) * (1 if self.goal.at_most else -1)

    @property
    def reached_gy(self) -> float:
        """The plain dose at the goal's volume, or its mean."""
        return self.goal.dose_gy - self.spare_gy * (1 if self.goal.upper else -1)

    @property
    def met(self) -> bool:
        rounding = _VOLUME_ROUNDING if self.goal.on_volume else _DOSE_ROUNDING
        return self.margin >= -rounding * self.goal.limit

    @property
    def points(self) -> float | None:
        """Those that it scores; None if the goal has none to give."""
        if self.goal.points is None or self.met:
            return self.goal.points
        if not (self.goal.acceptable and self.is_known):
            return 0.0
        sign = -1 if self.goal.at_most else 1
        limits, points = np.transpose(self.goal.scores)
        return float(np.interp(sign * self.achieved, sign * limits, points))

    @property
    def state(self) -> str:
        """One of "met", "acceptable", "missed" and "unknown"."""
        if not self.is_known:
            return "unknown"
        acceptable = self.second.met if self.second else self.goal.mandatory is False
        return "met" if self.met else "acceptable" if acceptable else "missed"


def judge(goal: Goal, dvh: CumulativeDvh, *others: CumulativeDvh) -> Verdict:
    """It takes the DVH of each structure that the goal `reads`, in that order."""
    if goal.ntcp:
        terms = zip(goal.terms, (dvh, *others), strict=True)
        reached_gy = goal.ntcp.as_dose_gy([judge(term, own).achieved for term, own in terms])
    elif goal.index and goal.formula:
        reached_gy = goal.index.as_dose_gy(index_value(goal.index, others[0], dvh))
    elif goal.curved:
        reached_gy = general_mean_gy(goal, *dvh.pieces())[0]
    elif goal.metric is Metric.MEAN:
        reached_gy = dvh.mean_gy
    else:
        at_gy = dvh.dose_gy_at(goal.hot_fraction(dvh.volume_cc) * dvh.volume_cc)
        reached_gy = 0.0 if at_gy is None else at_gy
        reached_gy = {Metric.MIN: dvh.min_gy, Metric.MAX: dvh.max_gy}.get(goal.metric, reached_gy)
    achieved = reached_gy
    if goal.metric is Metric.VOLUME_AT_DOSE:
        achieved = dvh.volume_cc_at(goal.dose_gy)
        achieved = dvh.volume_cc - achieved if goal.cold else achieved
        if goal.volume_unit == "%":
            achieved = achieved / dvh.volume_cc * 100
    spare_gy = (goal.dose_gy - reached_gy) * (1 if goal.upper else -1)
    second = judge(goal.acceptable, dvh, *others) if goal.acceptable else None
    return Verdict(goal, goal.shown(achieved), spare_gy, second)


def statistics(dvh: CumulativeDvh) -> dict[str, float | None]:
    return {
        "volume_cc": dvh.volume_cc,
        "Dmin": dvh.min_gy,
        "Dmax": dvh.max_gy,
        "Dmean": dvh.mean_gy,
        **{f"D{percent}%": dvh.dose_gy_at(percent / 100 * dvh.volume_cc) for percent in _PERCENTS},
        "D0.03cc": dvh.dose_gy_at(0.03),
    }
