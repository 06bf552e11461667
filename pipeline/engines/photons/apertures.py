"""From a beam's control points to directions, and to the fluence that each one delivers."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import PhotonBeam
from pipeline.core import kernel
from pipeline.engines.photons.model import EnergyModel
from pipeline.engines.photons.plane import Axis, FluencePlane
from pipeline.engines.photons.tracing import Direction

_PIXEL_MM = 1.25
# Leaves move between control points, so each segment is taken at several moments.
_MOMENT_MM, _MOMENT_DEG, _MOST_MOMENTS = 1.5, 1.0, 400
# An arc is calculated at the spacing of its control points, within these bounds.
_ARC_STEPS_DEG = 2.0, 4.0
_WIDE_OPEN_MM, _SHUT_MM = 1e4, 0.6


@dataclass(frozen=True)
class Station:
    """One direction of a beam, and the moments that are delivered from it."""

    direction: Direction
    moments: NDArray[np.float64]
    """Each as a control point's number, with a fraction."""
    mu: NDArray[np.float64]
    """Of each moment, over the whole course."""


class Apertures:
    def __init__(
        self, beam: PhotonBeam, patient_position: str, rotation: NDArray | None = None
    ) -> None:
        """A `rotation` turns the beam about its isocentre, as if the couch could tilt and roll."""
        self.beam, self._swapped = beam, any(mlc.along_y for mlc in beam.mlcs)
        self.position = patient_position
        # From here on, the leaves move along the first of the two axes.
        self._jaws_mm = np.ascontiguousarray(
            beam.jaws_mm[:, ::-1] if self._swapped else beam.jaws_mm
        )
        self._strips_mm, self._leaves_mm = _strips(beam)
        self.stations = _stations(beam, patient_position)
        if rotation is not None:
            self.stations = [
                replace(s, direction=s.direction.turned(rotation)) for s in self.stations
            ]
        low_mm, high_mm = self._jaws_mm[:, :, 0].min(axis=0), self._jaws_mm[:, :, 1].max(axis=0)
        self._axes = [
            Axis(
                _PIXEL_MM * np.arange(math.floor(low / _PIXEL_MM), math.ceil(high / _PIXEL_MM) + 2),
                sharp,
            )
            for low, high, sharp in zip(
                low_mm, high_mm, self._sharp_mm(low_mm, high_mm), strict=True
            )
        ]
        self.plane = FluencePlane(*self._axes[:: -1 if self._swapped else 1])

    def _sharp_mm(self, low_mm: NDArray, high_mm: NDArray) -> list[tuple[float, float] | None]:
        """Along each axis, the span of the gaps that the jaws do not hide. Shut pairs leak too."""
        left_mm, right_mm = self._leaves_mm[..., 0].max(axis=2), self._leaves_mm[..., 1].min(axis=2)
        # Over each segment, as a pair can sweep from behind one jaw to behind the other.
        left_mm, right_mm = (
            np.minimum(left_mm[1:], left_mm[:-1]),
            np.maximum(right_mm[1:], right_mm[:-1]),
        )
        seen = (
            (left_mm <= right_mm + _SHUT_MM)
            & (left_mm < high_mm[0] - _SHUT_MM)
            & (right_mm > low_mm[0] + _SHUT_MM)
        )
        seen &= (self._strips_mm[1:] > low_mm[1]) & (self._strips_mm[:-1] < high_mm[1])
        if not len(strips := np.flatnonzero(seen.any(axis=0))):
            return [None, None]
        left_mm, right_mm = left_mm[seen], right_mm[seen]
        firsts_mm = np.clip([left_mm.min() - 3, self._strips_mm[strips[0]]], low_mm, high_mm)
        lasts_mm = np.clip([right_mm.max() + 3, self._strips_mm[strips[-1] + 1]], low_mm, high_mm)
        return list(zip(firsts_mm.tolist(), lasts_mm.tolist(), strict=True))

    def fluence(self, station: Station, model: EnergyModel) -> NDArray[np.float32]:
        """In MU, before the off-axis profile."""
        along, across = (axis.edges_mm for axis in self._axes)
        corners = np.zeros((len(across) + 1, len(along) + 1))
        first_mm = np.array([along[0], across[0]])
        leaves = model.transmission, model.leaf_offset_mm, model.tongue_mm
        _open(
            self._jaws_mm,
            self._strips_mm,
            self._leaves_mm,
            station.moments,
            station.mu,
            np.array(leaves, float),
            first_mm,
            corners,
        )
        fluence = corners.cumsum(axis=0).cumsum(axis=1)[:-2, :-2]
        fluence = np.where(fluence > 1e-9 * station.mu.sum(), fluence, 0).astype(np.float32)
        return fluence.T if self._swapped else fluence


def _strips(beam: PhotonBeam) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The boundaries of every layer together, and [control point, strip, layer, bank]."""
    if not beam.mlcs:
        wide_mm = np.array([-_WIDE_OPEN_MM, _WIDE_OPEN_MM])
        return wide_mm, np.tile(wide_mm, (len(beam.delivered), 1, 1, 1))
    strips_mm = np.unique(np.concatenate([mlc.boundaries_mm for mlc in beam.mlcs]))
    middles_mm, layers = (strips_mm[1:] + strips_mm[:-1]) / 2, []
    for mlc in beam.mlcs:
        shut_mm = np.pad(mlc.positions_mm, [(0, 0), (1, 1), (0, 0)], constant_values=_WIDE_OPEN_MM)
        layers.append(shut_mm[:, np.searchsorted(mlc.boundaries_mm, middles_mm)])
    return strips_mm, np.ascontiguousarray(np.stack(layers, axis=2))


def _stations(beam: PhotonBeam, patient_position: str) -> list[Station]:
    turns_deg = np.abs(np.diff(beam.angles_deg, axis=0)).max(axis=1)
    moving = [beam.jaws_mm, *(mlc.positions_mm for mlc in beam.mlcs)]
    travels_mm = np.max([np.abs(np.diff(each, axis=0)).max(axis=(1, 2)) for each in moving], axis=0)
    shares = np.diff(beam.delivered)
    counts = np.maximum(travels_mm / _MOMENT_MM, turns_deg / _MOMENT_DEG)
    # Even counts, so that a segment's MU part equally between the directions at its two ends.
    counts = np.where(counts > 0, 2 * np.ceil(np.minimum(counts, _MOST_MOMENTS) / 2), 1).astype(int)
    segments = np.repeat(np.arange(len(shares)), np.where(shares > 0, counts, 0))
    within = np.arange(len(segments)) - np.searchsorted(segments, segments)
    moments = segments + (within + 0.5) / counts[segments]
    mu = (beam.mu * beam.fractions * shares / counts)[segments]
    path_deg = np.append(0, np.cumsum(turns_deg))
    along_deg = np.interp(moments, np.arange(len(path_deg)), path_deg)
    if np.any(turning := turns_deg[segments] > 0):
        usual_deg = np.clip(np.median(turns_deg[turns_deg > 0]), *_ARC_STEPS_DEG)
        step_deg = path_deg[-1] / max(round(path_deg[-1] / usual_deg), 1)
        along_deg = np.where(turning, step_deg * np.round(along_deg / step_deg), along_deg)
    stations = []
    for at_deg in np.unique(along_deg):
        gantry, couch, collimator = (
            float(np.interp(at_deg, path_deg, each)) for each in beam.angles_deg.T
        )
        direction = Direction(
            gantry, couch, collimator, beam.isocentre_xyz_mm, beam.source_mm, patient_position
        )
        stations.append(Station(direction, moments[along_deg == at_deg], mu[along_deg == at_deg]))
    return stations


@kernel
def _open(
    jaws: NDArray,
    strips: NDArray,
    leaves: NDArray,
    moments: NDArray,
    mu: NDArray,
    build: NDArray,
    first: NDArray,
    corners: NDArray,
) -> None:
    """Each moment's fluence is a sum of rectangles, whose corners are added up here."""
    (count, layers), (transmission, offset, tongue) = leaves.shape[1:3], build
    gaps = np.zeros((count + 2, 2))  # where every layer is open; the two end rows stay shut
    for moment in range(len(moments)):
        at, part = int(moments[moment]), moments[moment] % 1
        box = jaws[at] + part * (jaws[at + 1] - jaws[at])
        _rectangle(
            box[0, 0],
            box[0, 1],
            box[1, 0],
            box[1, 1],
            mu[moment] * transmission**layers,
            first,
            corners,
        )
        for strip in range(count):
            low, high = max(strips[strip], box[1, 0]), min(strips[strip + 1], box[1, 1])
            gaps[strip + 1, 0], gaps[strip + 1, 1] = box[0, 0], box[0, 1]
            for layer in range(layers):
                now, then = leaves[at, strip, layer], leaves[at + 1, strip, layer]
                left = max(now[0] + part * (then[0] - now[0]) - offset, box[0, 0])
                right = min(now[1] + part * (then[1] - now[1]) + offset, box[0, 1])
                gaps[strip + 1, 0], gaps[strip + 1, 1] = (
                    max(gaps[strip + 1, 0], left),
                    min(gaps[strip + 1, 1], right),
                )
                if layers > 1:  # where one of two layers is open, the other still lets some through
                    through = mu[moment] * transmission * (1 - transmission)
                    _rectangle(left, right, low, high, through, first, corners)
        amount = mu[moment] * (1 - transmission) ** layers
        for strip in range(count):
            left, right = gaps[strip + 1, 0], gaps[strip + 1, 1]
            low, high = max(strips[strip], box[1, 0]), min(strips[strip + 1], box[1, 1])
            # A neighbour's tongue shades the side of a gap, except where that is open too.
            inner_low, inner_high = (
                max(strips[strip] + tongue, low),
                min(strips[strip + 1] - tongue, high),
            )
            _rectangle(left, right, inner_low, inner_high, amount, first, corners)
            for other, side_low, side_high in (
                (strip, low, min(inner_low, high)),
                (strip + 2, max(inner_high, low), high),
            ):
                shared = max(left, gaps[other, 0]), min(right, gaps[other, 1])
                _rectangle(*shared, side_low, side_high, amount, first, corners)


@kernel
def _rectangle(
    left: float,
    right: float,
    low: float,
    high: float,
    amount: float,
    first: NDArray,
    corners: NDArray,
) -> None:
    """Summed along both axes, `corners` then gains `amount` times each pixel's share in it."""
    if right <= left or high <= low:
        return
    for y_mm, sign_y in ((low, 1.0), (high, -1.0)):
        y = min(max((y_mm - first[1]) / _PIXEL_MM, 0.0), corners.shape[0] - 2.0)
        j, v = int(y), y - int(y)
        for x_mm, sign_x in ((left, 1.0), (right, -1.0)):
            x = min(max((x_mm - first[0]) / _PIXEL_MM, 0.0), corners.shape[1] - 2.0)
            i, u, signed = int(x), x - int(x), amount * sign_x * sign_y
            corners[j, i] += signed * (1 - u) * (1 - v)
            corners[j, i + 1] += signed * u * (1 - v)
            corners[j + 1, i] += signed * (1 - u) * v
            corners[j + 1, i + 1] += signed * u * v
