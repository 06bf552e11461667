"""A start for the leaves: a smooth fluence for each sector, turned into one sweep.

From apertures shaped to the target, no leaf would ever cross it to shield what lies within.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pipeline.engines.photons.leaves.track import Motion, Track, Values

GY_PER_MU = 0.008
_SECTOR_DEG = 40.0
# The cost of a Gy's worth of MU, against the solver's own steering; and the step, as a share of the
# mean fluence, below which a rise is rounded off so that the cost is smooth.
_MU_COST, _SMOOTH = 0.02, 0.1
# The longest row sets a sweep's MU. This power of the rows' lengths stands in for the greatest.
_POWER = 4
# The share of a sweep's time that may go on merely crossing the field.
_MOST_CROSSING = 0.3


@dataclass(frozen=True, eq=False)
class Sector:
    track: Track
    points: range
    """Its control points. The last is also the next sector's first."""
    columns_mm: Values
    pixels: NDArray[np.intp]
    """Those that the draft may use, numbered row by row."""

    def laid_out(self, weights: Values) -> Values:
        fluence = np.zeros((self.track.shape[1], len(self.columns_mm) - 1))
        fluence.reshape(-1)[self.pixels] = weights
        return fluence


def sector_points(track: Track, staggered: bool) -> list[range]:
    """Every other arc is `staggered` by half a sector, so that two arcs make more directions."""
    last, count = track.shape[0] - 1, max(round(track.turns_deg.sum() / _SECTOR_DEG), 1)
    cuts = np.arange(1 - 0.5 * (staggered and count > 1), count) * last / count
    ends = sorted({0, *np.rint(cuts).astype(int).tolist(), last})
    return [range(first, end + 1) for first, end in pairwise(ends)]


def sweep_cost(sectors: Sequence[Sector], weights: Values, usual_mu: float) -> tuple[float, Values]:
    """About the MU that the sweeps would need, in Gy's worth: each row's sum of rises."""
    total, gradients, least = 0.0, [], _SMOOTH * usual_mu / len(sectors)
    for sector, own in zip(sectors, split(sectors, weights), strict=True):
        steps = np.diff(sector.laid_out(own), prepend=0, append=0)
        sizes = np.hypot(steps, least)
        rows = (sizes - least).sum(axis=1) / 2
        longest = float(np.linalg.norm(np.append(rows, least), _POWER))
        slopes = (rows[:, None] / longest) ** (_POWER - 1) * steps / sizes / 2
        total += longest
        gradients.append(-np.diff(slopes).reshape(-1)[sector.pixels])
    return _MU_COST * GY_PER_MU * total, _MU_COST * GY_PER_MU * np.concatenate(gradients)


def split(sectors: Sequence[Sector], weights: Values) -> list[Values]:
    return np.split(weights, np.cumsum([len(each.pixels) for each in sectors])[:-1])


def sequenced(track: Track, fluences: Sequence[tuple[Sector, Values]]) -> Motion:
    """Sectors sweep to and fro, so that each begins about where the last one ended."""
    sums_mm, counts = np.zeros((2, *track.shape)), np.zeros(track.shape)
    mu = np.zeros(track.shape[0] - 1)
    for number, (sector, weights) in enumerate(fluences):
        way, first, stop = -1 if number % 2 else 1, sector.points.start, sector.points.stop
        banks_mm, total_mu = _swept(sector, sector.laid_out(weights))
        used = np.isfinite(banks_mm[0])
        sums_mm[:, first:stop] += np.nan_to_num(banks_mm)[:, ::way]
        counts[first:stop] += used[::way]
        mu[first : stop - 1] = total_mu / (len(sector.points) - 1)
    left_mm, right_mm = sums_mm / np.maximum(counts, 1)
    for row, known in enumerate(counts.T > 0):  # a pair with nothing to give waits, shut
        at = np.flatnonzero(known)
        middle_mm = (left_mm[at, row] + right_mm[at, row]) / 2
        waiting_mm = np.interp(np.flatnonzero(~known), at, middle_mm) if len(at) else None
        left_mm[~known, row] = right_mm[~known, row] = (
            track.columns_mm[0] if waiting_mm is None else waiting_mm
        )
    return Motion(left_mm, right_mm, mu)


def _swept(sector: Sector, fluence: Values) -> tuple[Values, float]:
    """[bank, control point, pair], from low X to high, and the MU. NaN for a row with no fluence.

    The closing leaf passes a pixel at the sum of the rises so far, and the opening one that
    pixel's fluence sooner. Shorter rows are slowed down, so that all end together.
    """
    count, edges_mm = len(sector.points), sector.columns_mm
    banks_mm = np.full((2, count, len(fluence)), np.nan)
    fluence = np.where(fluence > 0.02 * fluence.max(), fluence, 0)
    closing = np.diff(fluence, prepend=0).clip(0).cumsum(axis=1)
    spans = {row: np.flatnonzero(own)[[0, -1]] for row, own in enumerate(fluence) if own.any()}
    reach_mm = sector.track.travel_mm * (count - 1)
    total_mu = max(
        (
            closing[row, -1]
            / (1 - min((edges_mm[last + 1] - edges_mm[first]) / reach_mm, _MOST_CROSSING))
            for row, (first, last) in spans.items()
        ),
        default=0.0,
    )
    moments_mu = np.linspace(0, total_mu, count)
    for row, (first, last) in spans.items():
        own_mm, own = edges_mm[first : last + 2], slice(first, last + 1)
        places_mm = np.concatenate([own_mm[:1], (own_mm[1:] + own_mm[:-1]) / 2, own_mm[-1:]])
        slowed = (total_mu - closing[row, -1]) * (places_mm - own_mm[0]) / np.ptp(own_mm)
        for bank, passing in enumerate((closing[row, own], (closing - fluence)[row, own])):
            passing_mu = np.concatenate([[0], passing, closing[row, -1:]]) + slowed
            banks_mm[bank, :, row] = np.interp(moments_mu, passing_mu, places_mm)
    return banks_mm, float(total_mu)
