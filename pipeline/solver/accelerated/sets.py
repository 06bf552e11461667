"""The paper's sets. Each says which doses its projection P would move, and how far.

Doses are signed, so that every set is an upper one. A set is aimed inside its level by a shift,
which is its multiplier over its weight: it measures y − P(y) at y = dose + shift.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Goal, Metric, fast_kernel, kernel
from pipeline.structures import Points, Region, VoxelRegion

Doses = NDArray[np.float32]
Vector = NDArray[np.float64]


class Moves(NamedTuple):
    """Over what P moves: the volume, and its sums of y − P(y) and of the squares."""

    volume: float
    total: float
    squares: float


class DoseSet(ABC):
    power = 1.0
    """Its pull grows with this power of its shift."""

    def __init__(self, goal: Goal, case: int) -> None:
        self.sign, self.case = (1 if goal.upper else -1), case
        self.shift: float | Doses = 0.0
        self.reached = -math.inf
        """The signed dose that decides the goal; -inf if that is too far inside to be known."""
        self.points: Points | None = None

    @abstractmethod
    def measure(self, x: Vector, dose: Doses, least: float) -> None:
        """Take in a dose. `moves` and `pull` are then asked of levels from `least` up."""

    @abstractmethod
    def moves(self, level: float) -> Moves: ...

    @abstractmethod
    def pull(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        """Add the gradient of ½ weight ‖y − P(y)‖², on whichever side it is cheaper."""

    @abstractmethod
    def stiffen(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        """As `pull`, for the diagonal of the second derivative."""

    def look(self, signed: Doses, edge: float) -> None:  # noqa: B027
        """Choose the points anew: those where a full dose is beyond `edge`."""

    def calibrate(self, exact: float) -> None:  # noqa: B027
        """`exact` is what the report makes of the dose that was last measured."""

    def next_shift(self, level: float) -> float | Doses:
        """The multiplier's step: what is left of y beyond the level."""
        return max(self.reached + float(self.shift) - level, 0.0)


class _PointSet(DoseSet):
    points: Points
    _volume: float
    """That each point stands for."""

    @abstractmethod
    def _moves(self, level: float) -> Doses: ...

    def pull(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        amounts = self._moves(level)
        amounts *= np.float32(self.sign * weight * self._volume)
        self.points.spread(amounts, by_voxel)

    def stiffen(self, level: float, weight: float, by_voxel: Doses, by_weight: Vector) -> None:
        self.points.spread((self._moves(level) > 0) * np.float32(weight * self._volume), by_voxel)


class BoundSet(_PointSet):
    """A bound on every point. It is convex, and each point has a multiplier of its own."""

    shift: Doses

    def __init__(self, goal: Goal, case: int, region: Region, point_volume: float) -> None:
        super().__init__(goal, case)
        self._region, self._volume = region, point_volume
        self._names, self.shift = np.empty(0, np.int64), np.empty(0, np.float32)
        self.farthest = math.inf
        """A point that is further out pulls no harder: it gives way by itself."""

    def look(self, signed: Doses, edge: float) -> None:
        self.points, names = self._region.extremes_above(signed, edge)
        _, new, old = np.intersect1d(names, self._names, True, return_indices=True)
        shift = np.zeros(len(names), np.float32)
        shift[new] = self.shift[old]
        self._names, self.shift = names, shift

    def measure(self, x: Vector, dose: Doses, least: float) -> None:
        self._signed = self.points.read(dose) * np.float32(self.sign)
        self.reached = float(self._signed.max(initial=-np.inf))
        self._y = self._signed + self.shift

    def moves(self, level: float) -> Moves:
        return Moves(*(self._volume * each for each in _sums(self._y, 1, level, self.farthest)))

    def next_shift(self, level: float) -> Doses:
        return self._moves(level)

    def excess(self, level: float) -> float:
        """Volume times dose, beyond the level."""
        return self._volume * _sums(self._signed, 1, level, math.inf)[1]

    def _moves(self, level: float) -> Doses:
        return np.clip(self._y - np.float32(level), 0, self.farthest)


class VolumeSet(_PointSet):
    """A dose-volume set Q. P leaves the worst offenders that the goal exempts, and moves the rest.

    Q is not convex, and the points are only a sample, so they share one multiplier.
    """

    power = 1.5  # a deeper aim also takes in more points
    shift: float

    def __init__(self, goal: Goal, case: int, region: Region, unit_cc: float) -> None:
        super().__init__(goal, case)
        self._region, self._unit_cc, self._bias = region, unit_cc, 0.0
        self.exempt_cc = exempt_cc(goal, region)
        # D20% is the dose of the last point in the hottest 20%, so that point must be inside.
        self._last_inside = goal.upper and goal.metric is Metric.DOSE_AT_VOLUME
        self.blur = 0.0
        """P is averaged over exempt volumes within this share, so that no one point decides."""

    def look(self, signed: Doses, edge: float) -> None:
        self.points, self._point_cc = self._region.sample_above(signed, edge, self.exempt_cc)
        self._volume = self._point_cc / self._unit_cc

    def measure(self, x: Vector, dose: Doses, least: float) -> None:
        fits = self.exempt_cc / self._point_cc + (-1e-6 if self._last_inside else 1e-6)
        exempt = max(math.floor(fits), 0)
        others = max(round(self._region.volume_cc / self._point_cc) - exempt, 0)
        blur = int(self.blur * min(exempt, others))
        self._y = y = self.points.read(dose)
        y *= np.float32(self.sign)
        y += np.float32(self.shift + self._bias)
        falling = np.sort(y[y > least])[::-1]
        self._moved, self._ramp = falling[exempt - blur :].copy(), 2 * blur + 1
        if exempt < len(falling):
            self.reached = float(falling[exempt]) - self.shift
        elif (at := len(y) - 1 - exempt) >= 0:
            self.reached = float(np.partition(y, at)[at]) - self.shift
        else:
            self.reached = -math.inf

    def moves(self, level: float) -> Moves:
        sums = _sums(self._moved, self._ramp, level, math.inf)
        return Moves(*(self._volume * each for each in sums))

    def calibrate(self, exact: float) -> None:
        if math.isfinite(self.reached) and not isinstance(self._region, VoxelRegion):  # no sample
            self._bias += exact - self.reached

    def volume_beyond_cc(self, level: float) -> float:
        return self._point_cc * np.count_nonzero(self._y > level + self.shift)

    def _moves(self, level: float) -> Doses:
        return _ranked_moves(self._y, self._moved, self._ramp, level)


def exempt_cc(goal: Goal, region: Region) -> float:
    """The volume that may pass the goal's level: the paper's α."""
    hot = min(goal.hot_fraction(region.volume_cc), 1.0)
    return region.volume_cc * (hot if goal.upper else 1 - hot)


@fast_kernel
def _sums(y: NDArray, ramp: int, level: float, farthest: float) -> tuple[float, float, float]:
    """The first `ramp` values count for less. Beyond `farthest`, a square goes on as a line."""
    count = total = squares = 0.0
    for rank in range(len(y)):
        beyond = max(y[rank] - level, 0.0)
        move, share = min(beyond, farthest), min((rank + 1) / ramp, 1.0)
        count += share * (beyond > 0)
        total += share * move
        squares += share * move * (2 * beyond - move)
    return count, total, squares


@kernel
def _ranked_moves(y: NDArray, moved: NDArray, ramp: int, level: float) -> NDArray:
    """Each point's move, by its rank among the falling `moved`."""
    moves = np.zeros(len(y), np.float32)
    blurred = min(ramp, len(moved))
    for i in range(len(y) if blurred else 0):
        if level < y[i] <= moved[0]:
            rank = ramp - 1
            if y[i] >= moved[blurred - 1]:
                rank, left = 0, blurred
                while left > 1:  # a binary search with no branch to guess wrong
                    half = left // 2
                    rank += half * (moved[rank + half - 1] > y[i])
                    left -= half
            moves[i] = (y[i] - level) * (rank + 1) / ramp
    return moves
