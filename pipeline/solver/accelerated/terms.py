"""Half the squared distance from each goal's set, measured at points inside the structure.

Doses are in units of the plan's reference dose, and volumes of its reference volume, so nothing
depends on the scale of either.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.core import DoseOperator, Goal, Metric, Workers, kernel
from pipeline.structures import Region

WIDEST_WINDOW = 0.05
# At each look, earlier doses count for less by this share of the window.
_FORGETTING = 0.3
_LEAST_UPPER_UNIT, _LEAST_LOWER_UNIT = 0.02, 1e-6
_MEAN_POINTS = 200_000
# A dose-volume set moves only a few of its points; this makes a mean about as stiff.
MEAN_STIFFNESS = 0.05


@dataclass(frozen=True)
class Scale:
    dose_gy: float
    volume_cc: float


class Term(ABC):
    """`level` is the dose that the set is aimed at, and `reached` the dose at the goal's volume."""

    def __init__(self, goal: Goal, region: Region, scale: Scale) -> None:
        self.goal, self.region, self.scale = goal, region, scale
        self.sign = 1 if goal.upper else -1
        self.level = goal.dose_gy / scale.dose_gy
        self.unit = min(
            max(self.level, _LEAST_UPPER_UNIT if goal.upper else _LEAST_LOWER_UNIT), 1.0
        )
        """Depths and margins are in this unit, or they would swamp a goal of very low dose."""
        self.weight = 1.0
        self.blur = 0.0
        """How far to either side of the goal's volume the set is averaged, as a share of it."""
        self.window = WIDEST_WINDOW
        """Points further inside the limit are left out until a full pass finds them nearer."""
        self.force = 0.0
        """The pull on the goal's dose, per unit of weight."""
        self.bias = 0.0
        """What the report's finer measure adds to ours."""
        self._measured: float | None = None

    @property
    def reached(self) -> float:
        """Far inside the limit it is not known, only bounded."""
        if self._measured is None:
            return self.level - self.sign * self.window
        return self._measured + self.bias

    def calibrate(self, exact: float) -> None:
        near = self._measured is not None and self.sign * (exact - self.level) > -self.window
        self.bias = exact - self._measured if near and self._measured is not None else 0.0

    @abstractmethod
    def value(self, x: NDArray[np.float64], dose: NDArray[np.float32]) -> float: ...


class MeanTerm(Term):
    """A half-space, whose one row is worked out beforehand."""

    def __init__(
        self, goal: Goal, region: Region, scale: Scale, operator: DoseOperator, workers: Workers
    ) -> None:
        super().__init__(goal, region, scale)
        points, shares = region.sample(_MEAN_POINTS), np.zeros(operator.row_count, np.float32)
        points.spread(np.ones(len(points), np.float32), shares)
        rows = operator.on_rows(np.flatnonzero(shares).astype(np.int32), workers)
        self.row = rows.gradient(shares).astype(np.float64) / max(len(points), 1)
        self._excess = 0.0

    def value(self, x: NDArray[np.float64], dose: NDArray[np.float32]) -> float:
        self._measured = float(self.row @ x)
        self._excess = max(self.sign * (self.reached - self.level), 0.0)
        self.force = MEAN_STIFFNESS * self._excess
        return 0.5 * self.weight * self.force * self._excess

    def gradient(self) -> NDArray[np.float64]:
        return self.weight * self.sign * self.force * self.row


class VolumeTerm(Term):
    """A dose-volume set, or a bound on every point."""

    def __init__(self, goal: Goal, region: Region, scale: Scale) -> None:
        super().__init__(goal, region, scale)
        hot = min(goal.hot_fraction(region.volume_cc), 1.0)
        self._allowed_cc = region.volume_cc * (hot if goal.upper else 1 - hot)
        self._worst = np.empty(0, np.float32)
        self._amounts = np.empty(0, np.float32)

    def look_again(self, dose: NDArray[np.float32], afresh: bool) -> None:
        """Take in the places that a full dose shows to be near the limit, and keep earlier ones."""
        signed = dose * np.float32(self.sign)
        if not afresh:
            self._worst -= np.float32(self.window * _FORGETTING)
            np.maximum(signed, self._worst, out=signed)
        self._worst = signed
        edge = self.sign * self.level - self.window
        self.points, point_cc = self.region.sample_above(self._worst, edge, self._allowed_cc)
        # D20% is the dose of the last point in the hottest 20%, so that point must be inside.
        fits = self._allowed_cc / point_cc
        last_inside = self.goal.upper and self.goal.metric is Metric.DOSE_AT_VOLUME
        self._allowed = max(math.floor(fits + (-1e-6 if last_inside else 1e-6)), 0)
        self._point_count = max(round(self.region.volume_cc / point_cc), self._allowed)
        self._share = point_cc / self.scale.volume_cc

    def value(self, x: NDArray[np.float64], dose: NDArray[np.float32]) -> float:
        beyond = self.points.read(dose)
        beyond -= np.float32(self.level - self.bias)
        beyond *= np.float32(self.sign)
        offenders = np.sort(beyond[beyond > 0])[::-1]
        self._measured = None
        if self._allowed < len(beyond):
            at = len(beyond) - 1 - self._allowed
            enough = self._allowed < len(offenders)
            deciding = offenders[self._allowed] if enough else np.partition(beyond, at)[at]
            self._measured = self.level - self.bias + self.sign * float(deciding)
        # The projection leaves the allowed worst offenders and moves the rest. Averaging it over
        # nearby allowances keeps the descent from fitting itself to single points.
        blur = int(self.blur * min(self._allowed, self._point_count - self._allowed))
        self._amounts = np.zeros(len(beyond), np.float32)
        moved = offenders[self._allowed - blur :]
        squares, total = _pull(beyond, moved, 2 * blur + 1, self._amounts)
        self.force = self._share * total
        return 0.5 * self.weight * self._share * squares

    def add_gradient(self, into: NDArray[np.float32]) -> None:
        if self.force:
            self.points.spread(
                self._amounts * np.float32(self.sign * self.weight * self._share), into
            )

    def add_curvature(self, into: NDArray[np.float32]) -> None:
        if self.force:
            self.points.spread((self._amounts > 0) * np.float32(self.weight * self._share), into)


def make_term(
    goal: Goal, region: Region, scale: Scale, operator: DoseOperator, workers: Workers
) -> Term:
    if goal.metric is Metric.MEAN:
        return MeanTerm(goal, region, scale, operator, workers)
    return VolumeTerm(goal, region, scale)


@kernel
def _pull(beyond: NDArray, moved: NDArray, ramp: int, amounts: NDArray) -> tuple[float, float]:
    """Each point's pull, by its rank among the falling `moved`; then Σ move² and Σ pull."""
    squares = total = 0.0
    for rank in range(len(moved)):
        pull = moved[rank] * min((rank + 1) / ramp, 1.0)
        squares += pull * moved[rank]
        total += pull
    if len(moved):
        blurred = min(ramp, len(moved))
        for i in range(len(beyond)):
            if 0 < beyond[i] <= moved[0]:
                low, high = 0, blurred - 1
                if beyond[i] < moved[high]:
                    low = ramp - 1
                while low < high:
                    middle = (low + high) // 2
                    if moved[middle] > beyond[i]:
                        low = middle + 1
                    else:
                        high = middle
                amounts[i] = beyond[i] * (low + 1) / ramp
    return squares, total
