"""Whether a DVH meets a goal, and its standard statistics."""

from dataclasses import dataclass

from pipeline.core import Goal, Metric
from pipeline.evaluation.dvh import Dvh

# Doses are float32, so a figure that is exactly on its limit can be off in the seventh digit.
_ROUNDING = {"Gy": 2e-7, "%": 1e-12, "cc": 1e-12}
_PERCENTS = (99, 98, 95, 50, 5, 2, 1)


@dataclass(frozen=True)
class Verdict:
    goal: Goal
    achieved: float
    """In `goal.unit`."""
    spare_gy: float
    """How far the DVH could move along the dose axis and still pass; negative if it must move."""

    @property
    def margin(self) -> float:
        """In `goal.unit`; negative if missed."""
        return (self.goal.limit - self.achieved) * (1 if self.goal.at_most else -1)

    @property
    def met(self) -> bool:
        return self.margin >= -_ROUNDING[self.goal.unit] * self.goal.limit


def judge(goal: Goal, dvh: Dvh) -> Verdict:
    if goal.metric is Metric.MEAN:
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
    return Verdict(goal, achieved, (goal.dose_gy - reached_gy) * (1 if goal.upper else -1))


def statistics(dvh: Dvh) -> dict[str, float | None]:
    return {
        "volume_cc": dvh.volume_cc,
        "Dmin": dvh.min_gy,
        "Dmax": dvh.max_gy,
        "Dmean": dvh.mean_gy,
        **{f"D{percent}%": dvh.dose_gy_at(percent / 100 * dvh.volume_cc) for percent in _PERCENTS},
        "D0.03cc": dvh.dose_gy_at(0.03),
    }
