"""The paper's sets: limits on the dose at every point, or at all but a share of them."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Goal, Metric, fast_kernel, kernel
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.sets.base import (
    Derivative,
    Doses,
    DoseSet,
    Multiplier,
    Names,
    Parameters,
    Shifted,
    Sums,
    Vector,
)
from pipeline.structures import DoseRegion, Points, VoxelRegion

_DEPTH = constants.BOUND_DEPTH


@dataclass(frozen=True, eq=False)
class PointSet(DoseSet):
    """A set whose projection moves the doses at single points."""

    region: DoseRegion
    volume: float | Doses = field(default=0.0, kw_only=True)
    """What each point stands for."""

    @abstractmethod
    def residuals(self, shifted: Shifted, level: float) -> Doses:
        """z − P(z), at each point."""

    def add_gradient(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        amounts = self.residuals(shifted, level)
        amounts *= np.float32(self.sign * rho * self.volume)
        self._points.spread(amounts, into.by_voxel)

    def add_curvature(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        moved = self.residuals(shifted, level) > 0
        self._points.spread(moved * np.float32(rho * self.volume), into.by_voxel)

    def read(self, dose: Doses) -> Doses:
        signed = self._points.read(dose)
        signed *= np.float32(self.sign)
        return signed

    @property
    def _points(self) -> Points:
        assert self.points is not None
        return self.points


@dataclass(frozen=True, eq=False)
class ConvexPointSet(PointSet):
    """Each point has a multiplier of its own."""

    names: Names = field(default_factory=lambda: np.empty(0, np.int64), kw_only=True)
    """Of the points, rising."""

    def aligned(self, multiplier: Multiplier) -> Multiplier:
        if multiplier.points is self.names:
            return multiplier
        scaled = np.zeros(len(self.names), np.float32)
        if len(multiplier.points):
            at = np.searchsorted(multiplier.points, self.names).clip(0, len(multiplier.points) - 1)
            scaled = np.where(multiplier.points[at] == self.names, multiplier.scaled[at], scaled)
        return Multiplier(scaled, self.names, multiplier.offset)

    def stepped(self, shifted: Shifted, level: float) -> Multiplier:
        offset = shifted.parameters.multiplier.offset
        return Multiplier(self.residuals(shifted, level), self.names, offset)

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def is_sampled(self) -> bool:
        """The report reads a prior dose on its own grid, and not only at our voxels' centres."""
        return self.goal.total


@dataclass(frozen=True, eq=False)
class EveryPointSet(ConvexPointSet):
    """A Dmin or a Dmax. P clips the dose at the level."""

    def near(self, signed: Doses, edge: float, exempt_cc: float | None) -> Self:
        points, names = self.region.extremes_above(signed, edge)
        return replace(self, points=points, names=names)

    def measure(self, weights: Vector, dose: Doses, parameters: Parameters) -> Shifted:
        signed = self.read(dose)
        signed += np.float32(parameters.multiplier.offset)
        reached = float(signed.max(initial=-np.inf))
        return Shifted(signed + parameters.multiplier.scaled, reached, parameters, (signed,))

    def sums(self, shifted: Shifted, level: float) -> Sums:
        sums = _sums(shifted.z, 1, level, shifted.parameters.knee)
        return Sums(*(float(self.volume) * each for each in sums))

    def residuals(self, shifted: Shifted, level: float) -> Doses:
        beyond, knee = np.maximum(shifted.z - np.float32(level), 0), shifted.parameters.knee
        if knee == math.inf:
            return beyond
        return np.minimum(beyond, knee + _slope(knee) * (beyond - np.float32(knee)))

    def excess(self, shifted: Shifted, level: float) -> float:
        """The cost of all slack beyond the level, for w = 1 and without the multipliers."""
        half_square, total, _ = _sums(shifted.extra[0], 1, level, math.inf)
        return float(self.volume) * (total + half_square / _DEPTH)


@dataclass(frozen=True, eq=False)
class DoseVolumeSet(PointSet):
    """P leaves the worst offenders that the goal exempts, and clips the rest at the level.

    The set is not convex, and its points are only a sample, so they share one multiplier.
    """

    unit_cc: float
    exponent: ClassVar[float] = 1.5  # a larger u also takes more points beyond the level

    def near(self, signed: Doses, edge: float, exempt_cc: float | None) -> Self:
        exempt_cc = exempt_cc or exempt_volume_cc(self.goal, self.region)
        points, point_cc = self.region.sample_above(signed, edge, exempt_cc)
        return replace(self, points=points, volume=point_cc / self.unit_cc)

    def measure(self, weights: Vector, dose: Doses, parameters: Parameters) -> Shifted:
        u, z = float(parameters.multiplier.scaled[0]), self.read(dose)
        z += np.float32(u + parameters.multiplier.offset)
        exempt = self._exempt_count(parameters.exempt_cc)
        others = max(round(self.region.volume_cc / self._point_cc) - exempt, 0)
        spread = int(parameters.smoothing * min(exempt, others))
        falling = np.sort(z[z > parameters.lowest])[::-1]
        reached = float(falling[exempt]) if exempt < len(falling) else _nth_highest(z, exempt)
        moved = falling[exempt - spread :].copy()
        return Shifted(z, reached - u, parameters, (moved, 2 * spread + 1))

    def sums(self, shifted: Shifted, level: float) -> Sums:
        moved, ramp = shifted.extra
        return Sums(*(float(self.volume) * each for each in _sums(moved, ramp, level, math.inf)))

    def residuals(self, shifted: Shifted, level: float) -> Doses:
        moved, ramp = shifted.extra
        return _ranked_residuals(shifted.z, moved, ramp, level)

    def reached_as_stated(self, shifted: Shifted) -> float:
        """`reached` at the goal's own volume, whatever `Parameters.exempt_cc` is."""
        u = float(shifted.parameters.multiplier.scaled[0])
        return _nth_highest(shifted.z, self._exempt_count(None)) - u

    def volume_beyond_cc(self, shifted: Shifted, level: float) -> float:
        u = float(shifted.parameters.multiplier.scaled[0])
        return self._point_cc * np.count_nonzero(shifted.z > level + u)

    @property
    def is_sampled(self) -> bool:
        return not isinstance(self.region, VoxelRegion)

    @property
    def _point_cc(self) -> float:
        return float(self.volume) * self.unit_cc

    def _exempt_count(self, exempt_cc: float | None) -> int:
        exempt_cc = exempt_cc or exempt_volume_cc(self.goal, self.region)
        # D20% is the dose of the last point in the hottest 20%, so that point must be inside.
        last_inside = self.goal.upper and self.goal.metric is Metric.DOSE_AT_VOLUME
        return max(math.floor(exempt_cc / self._point_cc + (-1e-6 if last_inside else 1e-6)), 0)


def exempt_volume_cc(goal: Goal, region: DoseRegion) -> float:
    """The volume that may pass the goal's level: the paper's α."""
    hot = min(goal.hot_fraction(region.volume_cc), 1.0)
    return region.volume_cc * (hot if goal.upper else 1 - hot)


def _nth_highest(values: Doses, n: int) -> float:
    at = len(values) - 1 - n
    return float(np.partition(values, at)[at]) if at >= 0 else -math.inf


@kernel
def _slope(knee: float) -> float:
    """Of a residual, beyond the knee."""
    return 1 - _DEPTH / (knee + _DEPTH)


@fast_kernel
def _sums(z: NDArray, ramp: int, level: float, knee: float) -> tuple[float, float, float]:
    """The first `ramp` values count for less. Beyond `knee`, a point takes slack of its own."""
    count = total = squares = 0.0
    flatter, knee = 1 - _slope(knee), min(knee, 1e30)
    for rank in range(len(z)):
        beyond, share = max(z[rank] - level, 0.0), min((rank + 1) / ramp, 1.0)
        over = max(beyond - knee, 0.0)
        count += share * (beyond > 0)
        total += share * (beyond - flatter * over)
        squares += share * (beyond * beyond - flatter * over * over)
    return squares / 2, total, count


@kernel
def _ranked_residuals(z: NDArray, moved: NDArray, ramp: int, level: float) -> NDArray:
    """Each point's residual, by its rank among the falling values `moved`."""
    residuals = np.zeros(len(z), np.float32)
    smoothed = min(ramp, len(moved))
    for i in range(len(z) if smoothed else 0):
        if level < z[i] <= moved[0]:
            rank = ramp - 1
            if z[i] >= moved[smoothed - 1]:
                rank, left = 0, smoothed
                while left > 1:  # a binary search with no branch to guess wrong
                    half = left // 2
                    rank += half * (moved[rank + half - 1] > z[i])
                    left -= half
            residuals[i] = (z[i] - level) * (rank + 1) / ramp
    return residuals
