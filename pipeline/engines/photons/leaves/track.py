"""One beam's control points, the leaf pairs that are in its field, and how they may move."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicom_io import Mlc, PhotonBeam
from pipeline.core import Limits
from pipeline.engines.photons.leaves.layers import as_layers, reachable_rows

Values = NDArray[np.float64]
# Positions are written to this, so each limit is kept by twice as much.
_STEP_MM = 0.01
# The most that a leaf moves in a degree of an arc, and in one segment of a field, at 25 mm/s.
_MOST_MM_PER_DEG, _MOST_FIELD_MM, _USUAL_MM_S = 8.75, 20.0, 25.0
# The written plan has more control points, for engines that take no dose between them.
_WRITTEN_MM, _WRITTEN_DEG, _MOST_WRITTEN = 8.0, 2.0, 400


class Motion(NamedTuple):
    left_mm: Values
    right_mm: Values
    """[control point, pair]"""
    mu: Values
    """Between control points, over the whole course."""


@dataclass(frozen=True, eq=False)
class Track:
    beam: PhotonBeam
    """With its angles, jaws and leaf boundaries. Its MU and leaves are yet to be chosen."""
    limits: Limits
    columns_mm: Values
    """The even edges of the fluence's pixels along the leaves, which stay within them."""
    clinics: Motion | None = None
    """The clinic's own, at these control points."""
    most_segment_s: float = math.inf
    """That the leaves may hold the machine up for."""
    layers_mm: tuple[Values, ...] = ()
    """If two layers make the rows of `beam`: their leaves' boundaries. There are then no jaws."""

    @cached_property
    def pairs(self) -> slice:
        """Those between the Y jaws."""
        edges_mm, (low_mm, high_mm) = self.beam.mlcs[0].boundaries_mm, self.beam.jaws_mm[0, 1]
        inside = np.flatnonzero((edges_mm[1:] > low_mm) & (edges_mm[:-1] < high_mm))
        return slice(int(inside[0]), int(inside[-1]) + 1)

    @cached_property
    def rows_mm(self) -> Values:
        edges_mm = self.beam.mlcs[0].boundaries_mm[self.pairs.start : self.pairs.stop + 1]
        return edges_mm.clip(*self.beam.jaws_mm[0, 1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.beam.angles_deg), len(self.rows_mm) - 1

    @cached_property
    def turns_deg(self) -> Values:
        return np.abs(np.diff(self.beam.angles_deg[:, 0]))

    @cached_property
    def is_arc(self) -> bool:
        return bool(self.turns_deg.any())

    @property
    def gap_mm(self) -> float:
        return self.limits.least_gap_mm + 2 * _STEP_MM

    @cached_property
    def windows_mm(self) -> Values:
        """[bank, low or high]: where its leaves may be. Pairs can shut only where both overlap."""
        (low_mm, high_mm), limits = self.columns_mm[[0, -1]], self.limits
        last_left_mm = min(high_mm - self.gap_mm, limits.leaf_overtravel_mm)
        first_right_mm = max(low_mm + self.gap_mm, -limits.leaf_overtravel_mm)
        if not limits.carriage_moves:  # each carriage stands at its jaw, which covers the leaf ends
            jaws_mm = self.beam.jaws_mm[0, 0] if limits.x_jaws else (low_mm, high_mm)
            last_left_mm = min(last_left_mm, jaws_mm[0] + self._span_mm)
            first_right_mm = max(first_right_mm, jaws_mm[1] - self._span_mm)
        return np.array([[low_mm, last_left_mm], [first_right_mm, high_mm]])

    @property
    def can_shut(self) -> bool:
        (first_left_mm, last_left_mm), (first_right_mm, last_right_mm) = self.windows_mm
        in_order = first_left_mm <= last_left_mm and first_right_mm <= last_right_mm
        return bool(in_order and first_right_mm - self.gap_mm <= last_left_mm)

    def within_windows(self, motion: Motion) -> Motion:
        """For a start. A gap that is out of reach moves as a whole, so a shut pair stays shut."""
        (_, last_left_mm), (first_right_mm, _) = self.windows_mm
        shift_mm = (first_right_mm - self.gap_mm - motion.right_mm).clip(0)
        shift_mm -= (motion.left_mm - last_left_mm - self.gap_mm).clip(0)
        return Motion(motion.left_mm + shift_mm, motion.right_mm + shift_mm, motion.mu)

    @property
    def travel_mm(self) -> float:
        """The most between two control points. The machine slows down to let the leaves arrive."""
        most_mm = _MOST_MM_PER_DEG * self.turns_deg.max() if self.is_arc else _MOST_FIELD_MM
        slower = min(self.limits.leaf_speed_mm_s / _USUAL_MM_S, 1)
        return float(min(most_mm * slower, self.most_segment_s * self.limits.leaf_speed_mm_s))

    @property
    def mm_per_mu(self) -> float:
        """How far a leaf can go on one MU of the course, at an arc's least dose rate."""
        least_mu_s = self.limits.least_dose_rate_mu_min / 60 * self.beam.fractions * self.is_arc
        return self.limits.leaf_speed_mm_s / least_mu_s if least_mu_s else math.inf

    @property
    def least_mu(self) -> float:
        """Over the whole course: what an arc takes at its least dose rate and its top speed."""
        turning_mm = (
            self.turns_deg.sum() / self.limits.gantry_speed_deg_s * self.limits.leaf_speed_mm_s
        )
        return float(turning_mm / self.mm_per_mu)

    def reachable(self, motion: Motion) -> tuple[Motion, tuple[NDArray[np.intp], ...]]:
        """What two layers make of it; and for each bank, the rows whose positions they take."""
        rows = reachable_rows(motion.left_mm), reachable_rows(-motion.right_mm)
        left_mm, right_mm = map(partial(np.take_along_axis, axis=1), motion[:2], rows)
        return Motion(left_mm, right_mm, motion.mu), rows

    def written(self, motion: Motion, number: int) -> PhotonBeam:
        """The nearby motion that keeps every limit, with all of the MLC's pairs."""
        gap_mm, windows_mm = self.gap_mm, self.windows_mm
        left_mm = self._held(motion.left_mm.clip(*windows_mm[0]))
        right_mm = self._held(motion.right_mm.clip(*windows_mm[1]))
        # The other pairs wait behind the jaws, as far to one side as the span lets them.
        farthest_mm = np.maximum(left_mm, right_mm - gap_mm).max(axis=1)
        parked_mm = np.maximum(farthest_mm - self._span_mm, windows_mm[1, 0] - gap_mm)
        edges_mm = self.beam.mlcs[0].boundaries_mm
        banks_mm = np.tile(parked_mm[:, None, None], (1, len(edges_mm) - 1, 1)) + np.array(
            [0, gap_mm]
        )
        banks_mm[:, self.pairs] = np.stack([left_mm, right_mm], axis=2)

        travels_mm = np.abs(np.diff(banks_mm, axis=0)).max(axis=(1, 2))
        parts = max(travels_mm.max() / _WRITTEN_MM, self.turns_deg.max() / _WRITTEN_DEG, 1)
        parts = max(min(math.ceil(parts - 1e-6), _MOST_WRITTEN // len(travels_mm)), 1)
        turning_mm = self.turns_deg / self.limits.gantry_speed_deg_s * self.limits.leaf_speed_mm_s
        least_mu = 1.01 * (np.maximum(travels_mm, turning_mm) + parts * _STEP_MM) / self.mm_per_mu
        so_far = np.append(0, np.cumsum(np.maximum(motion.mu, least_mu)))
        at = np.arange(parts * len(travels_mm) + 1) / parts
        mlcs: tuple[Mlc, ...] = (Mlc(False, edges_mm, between(banks_mm, at).round(2)),)
        jaws_mm, reach_mm = self.beam.jaws_mm[0], self.limits.reach_mm
        if self.layers_mm:
            mlcs = as_layers(mlcs[0], self.pairs, self.layers_mm, reach_mm)
            jaws_mm = np.tile([-reach_mm, reach_mm], (2, 1)).astype(float)
        return replace(
            self.beam,
            number=number,
            mu=max(round(so_far[-1] / self.beam.fractions, 3), 0.001),
            delivered=between(so_far / so_far[-1], at).round(8),
            angles_deg=between(self.beam.angles_deg, at).round(3),
            jaws_mm=np.tile(jaws_mm, (len(at), 1, 1)),
            mlcs=mlcs,
            dose_rate_mu_min=self.limits.rate_mu_min(self.beam.energy),
            x_jaws=self.limits.x_jaws or bool(self.layers_mm),
        )

    @property
    def _span_mm(self) -> float:
        return self.limits.span_mm - 2 * _STEP_MM

    def _held(self, bank_mm: Values) -> Values:
        """Midway between the nearest motions above and below that keep the travel, then the span.

        Both steps keep the order of any two banks, and so the gap.
        """
        ramp_mm = self.travel_mm * np.arange(len(bank_mm))[:, None]

        def above(mm: Values) -> Values:
            onwards = np.maximum.accumulate(mm + ramp_mm) - ramp_mm
            return np.maximum.accumulate((onwards - ramp_mm)[::-1])[::-1] + ramp_mm

        bank_mm = (above(bank_mm) - above(-bank_mm)) / 2
        raised_mm = np.maximum(bank_mm, bank_mm.max(axis=1, keepdims=True) - self._span_mm)
        return (
            raised_mm + np.minimum(bank_mm, bank_mm.min(axis=1, keepdims=True) + self._span_mm)
        ) / 2


def between(values: Values, at: Values) -> Values:
    """At control points that have fractions."""
    first = np.minimum(at.astype(int), len(values) - 2)
    share = (at - first).reshape(-1, *[1] * (values.ndim - 1))
    return values[first] + share * (values[first + 1] - values[first])
