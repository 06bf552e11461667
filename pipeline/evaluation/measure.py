"""The DVH of a dose in a region."""

import math
from collections.abc import Callable, Iterable
from enum import Flag, auto

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Goal, Metric
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.structures import ContourRegion, DoseRegion, Lattice, TotalRegion

# The hottest and the coldest points stand for too little volume to settle a figure such as
# D0.03cc, so the cells that hold this many are sampled again, more finely.
_TAIL_POINTS = 4000
_TAIL_REACH = 1.8  # the finer sample finds about the same volume, and never this many times as much
_EVEN_KNOTS, _TAIL_KNOTS = 4000, 600


class Tails(Flag):
    """The ends of a DVH that are sampled again. That takes longer than all the rest."""

    NEITHER = 0
    HOT = auto()
    COLD = auto()
    BOTH = HOT | COLD


def dvh_of(
    region: DoseRegion, dose_gy: NDArray[np.float32], tails: Tails = Tails.BOTH
) -> CumulativeDvh:
    if isinstance(region, ContourRegion):
        return _of_contours(region, dose_gy, tails)
    return _of_voxels(region, dose_gy)


def total_dvh_of(
    total: TotalRegion, new_gy: NDArray[np.float32] | None, tails: Tails = Tails.BOTH
) -> CumulativeDvh:
    """Of a new dose, or of none, with the prior courses, as `PriorSum.total_gy` gives that."""
    region, samples_gy = total.region, total.samples.read(new_gy)

    def beyond(cut_gy: float, sign: int) -> NDArray[np.bool_]:
        marks = sign * total.voxels.read(new_gy) < sign * cut_gy
        # The doses have other grids than the region, so they can peak between its voxels.
        marks[region.lattice.points(np.flatnonzero(sign * samples_gy < sign * cut_gy)).cells] = True
        return marks.reshape(region.grid.shape_zyx)

    def read(lattice: Lattice) -> NDArray[np.float32]:
        return total.sample(lattice).read(new_gy)

    rim_gy = total.rim.read(new_gy)
    return _of_samples(region, samples_gy.copy(), rim_gy, beyond, read, tails, peaks_anywhere=True)


def tails_for(goals: Iterable[Goal], region: DoseRegion) -> Tails:
    """Those that can bear on the verdicts of these goals, whatever the dose."""
    if not isinstance(region, ContourRegion):
        return Tails.NEITHER
    tails, reach = Tails.NEITHER, _TAIL_REACH * _TAIL_POINTS / max(len(region.lattice), 1)
    for goal in goals:
        if goal.curved or goal.metric is Metric.VOLUME_AT_DOSE:
            return Tails.BOTH
        if goal.total:  # its extremes need not lie on the rim
            tails |= Tails.HOT if goal.upper else Tails.COLD
        if goal.metric is Metric.DOSE_AT_VOLUME:
            hot = goal.hot_fraction(region.volume_cc)
            tails |= Tails.HOT if hot < reach else Tails.NEITHER
            tails |= Tails.COLD if hot > 1 - reach else Tails.NEITHER
    return tails


def _of_voxels(region: DoseRegion, dose_gy: NDArray[np.float32]) -> CumulativeDvh:
    sorted_gy = np.sort(dose_gy.reshape(-1)[region.voxels[0]]).astype(np.float64)
    steps_cc = np.repeat(np.linspace(region.volume_cc, 0, len(sorted_gy) + 1), 2)[1:-1]
    return CumulativeDvh(np.repeat(sorted_gy, 2), steps_cc, float(sorted_gy.mean()))


def _of_contours(
    region: ContourRegion, dose_gy: NDArray[np.float32], tails: Tails
) -> CumulativeDvh:
    dose_gy = dose_gy.reshape(region.grid.shape_zyx)
    rim_gy = np.concatenate([region.outline.read(dose_gy), region.centres.read(dose_gy)])

    def beyond(cut_gy: float, sign: int) -> NDArray[np.bool_]:
        return dose_gy < cut_gy if sign > 0 else dose_gy > cut_gy

    samples_gy = region.lattice.read(dose_gy)
    return _of_samples(region, samples_gy, rim_gy, beyond, lambda fine: fine.read(dose_gy), tails)


def _of_samples(
    region: ContourRegion,
    samples_gy: NDArray[np.float32],
    rim_gy: NDArray[np.float32],
    beyond: Callable[[float, int], NDArray[np.bool_]],
    read: Callable[[Lattice], NDArray[np.float32]],
    tails: Tails,
    peaks_anywhere: bool = False,
) -> CumulativeDvh:
    """`samples_gy` is the dose on the region's lattice, and is sorted in place.

    `beyond` marks the voxels below a dose, for a sign of 1, or above it. `read` gives the dose on
    a finer lattice. The extremes lie in `rim_gy`, unless the dose `peaks_anywhere`.
    """

    def tail(cut_gy: float, sign: int) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
        """Knots from the extreme inwards to `cut_gy`, with the volume beyond each."""
        fine = region.refined(beyond(cut_gy, sign))
        signed_gy = sign * read(fine)
        knots_gy, knots_cc = _knots(np.sort(signed_gy[signed_gy < sign * cut_gy]), fine.point_cc)
        return sign * knots_gy, knots_cc

    samples_gy.sort()
    if not len(samples_gy):  # a sliver so thin that no scan line meets it
        samples_gy = np.sort(rim_gy)
    min_gy, max_gy = min(rim_gy.min(), samples_gy[0]), max(rim_gy.max(), samples_gy[-1])
    knots_gy, knots_cc = _knots(samples_gy, region.volume_cc / len(samples_gy))
    knots_cc = region.volume_cc - knots_cc

    count = min(_TAIL_POINTS, len(samples_gy) // 4)
    hot_gy, cold_gy = samples_gy[-1 - count], samples_gy[count]
    if Tails.HOT in tails and hot_gy < max_gy:
        fine_gy, fine_cc = tail(hot_gy, sign=-1)
        keep = (knots_gy <= hot_gy) & (knots_cc > fine_cc.max(initial=0))
        knots_gy = np.concatenate([knots_gy[keep], fine_gy[::-1]])
        knots_cc = np.concatenate([knots_cc[keep], fine_cc[::-1]])
    if Tails.COLD in tails and min_gy < cold_gy < hot_gy and region.covered_share == 1:
        fine_gy, fine_cc = tail(cold_gy, sign=1)
        keep = (knots_gy >= cold_gy) & (knots_cc < region.volume_cc - fine_cc.max(initial=0))
        knots_gy = np.concatenate([fine_gy, knots_gy[keep]])
        knots_cc = np.concatenate([region.volume_cc - fine_cc, knots_cc[keep]])
    if peaks_anywhere:
        min_gy, max_gy = min(min_gy, knots_gy[0]), max(max_gy, knots_gy[-1])
    return CumulativeDvh(
        np.concatenate([[min_gy], knots_gy.clip(min_gy, max_gy), [max_gy]]).astype(np.float64),
        np.concatenate([[region.volume_cc], knots_cc.clip(0, region.volume_cc), [0.0]]),
        float(samples_gy.mean(dtype=np.float64)),
    )


def _knots(
    rising: NDArray[np.float32], point_cc: float
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Some of the values, densest at the two ends, each with the volume before it."""
    count = len(rising)
    if count == 0:
        return rising, np.empty(0)
    near_end = np.geomspace(1, count, _TAIL_KNOTS).astype(np.int64).clip(1, count)
    even = np.arange(0, count, math.ceil(count / _EVEN_KNOTS))
    ranks = np.sort(np.concatenate([near_end - 1, even, count - near_end]))
    ranks = ranks[np.diff(ranks, prepend=-1) > 0]  # `unique` takes ten times as long
    return rising[ranks], (ranks + 0.5) * point_cc
