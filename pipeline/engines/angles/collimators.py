"""The collimator angle at which leaves can best follow the targets."""

from collections.abc import Sequence

import numpy as np

from pipeline.core import Beam, BeamChoice, BeamFrame
from pipeline.engines.angles.access import Access
from pipeline.engines.angles.room import Values

# At 0° the leakage between leaves would fall on the same slices all round an arc.
_ARC_DEG = 30, -30, 15, -15, 45, -45, 60, -60, 75, -75, 85
_FIELD_DEG = 0, 15, -15, 30, -30, 45, -45, 60, -60, 75, -75, 90
_ROW_MM, _VIEW_DEG, _SPAN_MM = 5.0, 15.0, 150.0
# An angle that is further down its list must gain this share of the open area for each place.
_PREFERENCE = 0.004
# Arcs on one path get angles at least this far apart, so that each can do what the others cannot.
_APART_DEG = 30


def best_collimator_deg(beam: BeamChoice, access: Access, taken_deg: Sequence[float]) -> float:
    """The one that opens least, if each leaf pair opens from its first target to its last.

    So it seldom puts two lesions under one pair, which would leave the tissue between them open.
    """
    count = max(round(abs(beam.arc_deg) / _VIEW_DEG), 1)
    views_mm = [
        BeamFrame(Beam(gantry_deg, beam.couch_deg, (0, 0, 0), ""), access.position).to_beam(
            access.targets_mm - access.isocentre_mm
        )[:, :2]
        for gantry_deg in beam.gantry_deg + beam.arc_deg * (np.arange(count) + 0.5) / count
    ]
    listed = _ARC_DEG if beam.arc_deg else _FIELD_DEG
    free = [a for a in listed if all(abs((a - b + 90) % 180 - 90) >= _APART_DEG for b in taken_deg)]
    costs = {
        angle_deg: sum(_open_mm2(each, angle_deg) for each in views_mm) * (1 + _PREFERENCE * place)
        for place, angle_deg in enumerate(free or listed)
    }
    return float(min(costs, key=costs.__getitem__) % 360)


def _open_mm2(seen_mm: Values, collimator_deg: float) -> float:
    """A field that is wider than a bank's span counts for more, since it must be split."""
    cos, sin = np.cos(np.radians(collimator_deg)), np.sin(np.radians(collimator_deg))
    along_mm, across_mm = (seen_mm @ np.array([[cos, -sin], [sin, cos]])).T
    rows = np.unique(across_mm // _ROW_MM, return_inverse=True)[1]
    left_mm, right_mm = np.full((2, rows.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(left_mm, rows, along_mm)
    np.maximum.at(right_mm, rows, along_mm)
    area_mm2 = _ROW_MM * float(np.sum(right_mm - left_mm + _ROW_MM))
    return area_mm2 * max(float(np.ptp(along_mm)) / _SPAN_MM, 1)
