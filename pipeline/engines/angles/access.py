"""The angles from which one table of [[beams]] may treat its targets."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from pipeline.core import BeamChoice
from pipeline.engines.angles.room import Room, Values, to_source

GANTRY_STEP_DEG = 2.0
# A field reaches this far round its targets, with its margin and its penumbra.
_FIELD_MM = 8.0
_SOURCE_MM, _MOST_POINTS = 1000.0, 1500


class Access:
    def __init__(
        self,
        beam: BeamChoice,
        position: str,
        room: Room | None,
        isocentre_mm: Values,
        targets_mm: Values,
        avoided_mm: Sequence[Values],
    ) -> None:
        """With no `room`, only what the beam is to avoid counts. `avoided_mm` are points in each
        ROI that it must not enter through."""
        self.beam, self.position, self.isocentre_mm = beam, position, isocentre_mm
        self._room, self.targets_mm = room, _some(targets_mm)
        self._avoided_mm = [_some(each) for each in avoided_mm]

    def allows(self, gantry_deg: float, couch_deg: float) -> bool:
        if any((gantry_deg - a) % 360 <= (b - a) % 360 for a, b in self.beam.avoid_deg):
            return False
        upstream = to_source(gantry_deg, couch_deg, self.position)
        if self._room and not self._room.allows(self.isocentre_mm, upstream, self.targets_mm):
            return False
        return not any(self._enters_through(each, upstream) for each in self._avoided_mm)

    def runs(
        self, first_deg: float, last_deg: float, couch_deg: float
    ) -> Iterator[tuple[float, float]]:
        """The parts of that arc which are allowed, each as its first and last angle."""
        count = int(np.ceil(abs(last_deg - first_deg) / GANTRY_STEP_DEG)) + 1
        angles_deg = np.linspace(first_deg, last_deg, count)
        allowed = np.array([self.allows(each, couch_deg) for each in angles_deg])
        for begin, end in np.flatnonzero(np.diff(allowed, prepend=False, append=False)).reshape(
            -1, 2
        ):
            yield round(float(angles_deg[begin]), 1), round(float(angles_deg[end - 1]), 1)

    def _enters_through(self, roi_mm: Values, upstream: Values) -> bool:
        """Whether some of the ROI is in the field, and in front of some of the target."""
        source_mm = self.isocentre_mm + _SOURCE_MM * upstream

        def seen(points_mm: Values) -> tuple[Values, Values]:
            depths_mm = (source_mm - points_mm) @ upstream
            return (points_mm - source_mm) * (_SOURCE_MM / depths_mm)[:, None], depths_mm

        (field_mm, target_mm), (places_mm, depths_mm) = seen(self.targets_mm), seen(roi_mm)
        near = KDTree(field_mm).query(places_mm, 8, distance_upper_bound=_FIELD_MM)[1]
        behind_mm = np.append(target_mm, -np.inf)[near].max(axis=1)
        return bool(np.any(depths_mm < behind_mm))


def _some(points_mm: Values) -> Values:
    return points_mm[np.random.default_rng(0).permutation(len(points_mm))[:_MOST_POINTS]]
