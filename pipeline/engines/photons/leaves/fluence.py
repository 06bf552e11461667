"""The fluence of moving leaves, by leaf pair and pixel, and its gradient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pipeline.core import kernel
from pipeline.engines.photons.leaves.layers import summed_into
from pipeline.engines.photons.leaves.track import Motion, Track, Values

_MOMENT_MM = 3.0


@dataclass(frozen=True, eq=False)
class Sweep:
    """A field has one fluence. An arc has one a control point, from the half segments beside it."""

    track: Track
    transmission: float
    offset_mm: float
    tongue_mm: float

    @property
    def shape(self) -> tuple[int, int, int]:
        points, rows = self.track.shape
        return points if self.track.is_arc else 1, rows, len(self.track.columns_mm) - 1

    def fluence(self, motion: Motion) -> Values:
        """In MU."""
        motion = self.track.reachable(motion)[0] if self.track.layers_mm else motion
        steps = np.zeros(np.add(self.shape, (0, 0, 2)))
        _open(*self._ends(motion), motion.mu, *self._build, steps)
        leaked = self.transmission * self._by_station(motion.mu)[:, None, None]
        return (1 - self.transmission) * steps.cumsum(axis=2)[..., :-2] + leaked

    def gradient(self, motion: Motion, pull: Values) -> Motion:
        if not self.track.layers_mm:
            return self._gradient(motion, pull)
        reachable, rows = self.track.reachable(motion)
        left, right, on_mu = self._gradient(reachable, pull)
        return Motion(summed_into(left, rows[0]), summed_into(right, rows[1]), on_mu)

    def _gradient(self, motion: Motion, pull: Values) -> Motion:
        sums = np.zeros(np.add(self.shape, (0, 0, 2)))
        np.cumsum(pull, axis=2, out=sums[..., 1:-1])
        sums[..., -1] = sums[..., -2]
        left, right, mu = (np.zeros(each.shape) for each in motion)
        _pull(*self._ends(motion), motion.mu, *self._build, sums, left, right, mu)
        totals, opening = sums[..., -1].sum(axis=1), 1 - self.transmission
        leaked = (totals[1:] + totals[:-1]) / 2 if self.track.is_arc else totals
        per_mm = opening / self._pixel_mm
        return Motion(left * per_mm, right * per_mm, opening * mu + self.transmission * leaked)

    def curvature(self, motion: Motion, diagonal: Values) -> Motion:
        """A leaf acts on the pixels that it is near; a segment's MU, on all that are open."""
        points, rows = self.track.shape
        stations = np.arange(points)[:, None] * self.track.is_arc
        usual = diagonal.mean(axis=2)[stations[:, 0]]
        # Never less than a usual segment's, or the leaves of a faint one would fly about.
        mu = np.maximum(np.convolve(motion.mu, [0.5, 0.5]), motion.mu.mean())[:, None]
        left, right = (
            (
                diagonal[stations, np.arange(rows), end.astype(int).clip(0, self.shape[2] - 1)]
                + usual
            )
            * (mu / self._pixel_mm) ** 2
            / 2
            for end in self._ends(motion)
        )
        opened = (usual * (motion.right_mm - motion.left_mm)).sum(axis=1) / self._pixel_mm
        return Motion(left, right, (opened[1:] + opened[:-1]) / 2)

    @property
    def _pixel_mm(self) -> float:
        return float(self.track.columns_mm[1] - self.track.columns_mm[0])

    @cached_property
    def _build(self) -> tuple[int, Values]:
        """The moments in a segment, and the share of each row that a neighbour's tongue shades."""
        moments = 2 * int(np.ceil(self.track.travel_mm / _MOMENT_MM / 2))
        return moments, np.minimum(self.tongue_mm / np.diff(self.track.rows_mm), 0.5)

    def _ends(self, motion: Motion) -> tuple[Values, Values]:
        """Of each gap, in pixels."""
        first_mm = self.track.columns_mm[0]
        return (
            (motion.left_mm - self.offset_mm - first_mm) / self._pixel_mm,
            (motion.right_mm + self.offset_mm - first_mm) / self._pixel_mm,
        )

    def _by_station(self, mu: Values) -> Values:
        return np.convolve(mu, [0.5, 0.5]) if self.track.is_arc else mu.sum(keepdims=True)


@kernel
def _open(
    left: NDArray, right: NDArray, mu: NDArray, moments: int, shaded: NDArray, steps: NDArray
) -> None:
    """Summed along a row, `steps` gains each gap, and at its sides what it shares with the next."""
    rows, last = left.shape[1], steps.shape[2] - 2.0
    lows, highs = np.empty(rows), np.empty(rows)
    for segment in range(len(mu)):
        for moment in range(moments):
            part, amount = (moment + 0.5) / moments, mu[segment] / moments
            station = min(segment + (part > 0.5), len(steps) - 1) if len(steps) > 1 else 0
            _place(left, right, segment, part, last, lows, highs)
            for row in range(rows):
                for other in range(max(row - 1, 0), min(row + 2, rows)):
                    low, high = max(lows[row], lows[other]), min(highs[row], highs[other])
                    if high > low:
                        own = amount * (1 - 2 * shaded[row] if other == row else shaded[row])
                        i, j = int(low), int(high)
                        steps[station, row, i] += own * (i + 1 - low)
                        steps[station, row, i + 1] += own * (low - i)
                        steps[station, row, j] -= own * (j + 1 - high)
                        steps[station, row, j + 1] -= own * (high - j)


@kernel
def _pull(
    left: NDArray,
    right: NDArray,
    mu: NDArray,
    moments: int,
    shaded: NDArray,
    sums: NDArray,
    on_left: NDArray,
    on_right: NDArray,
    on_mu: NDArray,
) -> None:
    """The transpose of `_open`. `sums` holds the pull up to each edge of the pixels."""
    rows, last = left.shape[1], sums.shape[2] - 2.0
    lows, highs = np.empty(rows), np.empty(rows)
    for segment in range(len(mu)):
        for moment in range(moments):
            part = (moment + 0.5) / moments
            station = min(segment + (part > 0.5), len(sums) - 1) if len(sums) > 1 else 0
            _place(left, right, segment, part, last, lows, highs)
            for row in range(rows):
                for other in range(max(row - 1, 0), min(row + 2, rows)):
                    first = other if lows[other] > lows[row] else row
                    second = other if highs[other] < highs[row] else row
                    low, high = lows[first], highs[second]
                    if high <= low:
                        continue
                    share = (1 - 2 * shaded[row] if other == row else shaded[row]) / moments
                    i, j, own = int(low), int(high), sums[station, row]
                    at_low, at_high = own[i + 1] - own[i], own[j + 1] - own[j]
                    on_mu[segment] += share * (own[j] + (high - j) * at_high)
                    on_mu[segment] -= share * (own[i] + (low - i) * at_low)
                    at_low *= share * mu[segment] * (low > 0)
                    at_high *= share * mu[segment]
                    on_left[segment, first] -= at_low * (1 - part)
                    on_left[segment + 1, first] -= at_low * part
                    on_right[segment, second] += at_high * (1 - part)
                    on_right[segment + 1, second] += at_high * part


@kernel
def _place(
    left: NDArray, right: NDArray, at: int, part: float, last: float, lows: NDArray, highs: NDArray
) -> None:
    for row in range(len(lows)):
        low = left[at, row] + part * (left[at + 1, row] - left[at, row])
        high = right[at, row] + part * (right[at + 1, row] - right[at, row])
        lows[row], highs[row] = min(max(low, 0.0), last), min(max(high, 0.0), last)
