"""The angles at which the gantry clears the patient and the couch, and the CT has the beam's path.

The machine is a generic C-arm linac. docs/beams.md states the rule.
"""

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Beam, BeamFrame
from pipeline.structures import Structure, grid_over, occupancy

Values = NDArray[np.float64]

# The head is a cone with a flat face. From the isocentre to that face, and its radius there and at
# its widest. The margin is kept from all of it.
_FACE_MM, _FACE_RADIUS_MM, _WIDEST_RADIUS_MM, _MARGIN_MM = 410.0, 300.0, 450.0, 30.0
# What the outline does not show: the rest of the patient towards the head and the feet.
_TO_CROWN_MM, _TO_FEET_MM, _SHOULDERS_MM, _CHEST_MM = 450.0, 1500.0, 500.0, 240.0
_COUCH_MM, _HEAD_REST_MM, _COUCH_THICKNESS_MM = 530.0, 280.0, 75.0
_STEP_MM = 8.0
# An end of the outline is where the images stop, if it has this share of the section two planes
# further in. The crown of a head has about half at most.
_CUT_OFF = 0.65


def to_source(gantry_deg: float, couch_deg: float, position: str) -> Values:
    """The unit vector from the isocentre, in patient coordinates."""
    return BeamFrame(Beam(gantry_deg, couch_deg, (0, 0, 0), ""), position).axes[2]


class Room:
    def __init__(self, body: Structure, position: str) -> None:
        self.position, box_mm = position, body.shape.bounds_xyz_mm
        self._grid = grid_over(box_mm, (_STEP_MM,) * 3)
        shares = occupancy(body.shape, self._grid)
        areas = shares.sum(axis=(1, 2))
        # The outermost planes can be partly filled, so the next ones stand for the ends.
        first, last = np.clip(np.flatnonzero(areas)[[0, -1]] + [1, -1], 0, len(areas) - 1)
        self._cut_ends = [
            (sign, box_mm[int(sign > 0), 2], shares[at] > 0.25)
            for sign, at in ((-1, first), (1, last))
            if areas[at] > _CUT_OFF * areas[np.clip(at - 2 * sign, first, max(first, last))]
        ]
        index_xyz = np.argwhere(shares > 0)[:, ::-1]
        inside_mm = self._grid.origin_xyz_mm + _STEP_MM * index_xyz
        self._solid_mm = np.vstack([inside_mm[::7], *self._unseen(box_mm, inside_mm)])

    def allows(self, isocentre_mm: Values, upstream: Values, targets_mm: Values) -> bool:
        """Whether the source may lie in the direction `upstream`, to treat those points."""
        return self.clears(isocentre_mm, upstream) and not self._enters_end(targets_mm, upstream)

    def clears(self, isocentre_mm: Values, upstream: Values) -> bool:
        along_mm = self._solid_mm @ upstream - isocentre_mm @ upstream
        near = along_mm > _FACE_MM - _MARGIN_MM
        away_mm = self._solid_mm[near] - isocentre_mm - np.outer(along_mm[near], upstream)
        radius_mm = np.minimum(_FACE_RADIUS_MM + along_mm[near] - _FACE_MM, _WIDEST_RADIUS_MM)
        return not np.any(np.linalg.norm(away_mm, axis=1) < radius_mm + 2 * _MARGIN_MM)

    def _enters_end(self, targets_mm: Values, upstream: Values) -> bool:
        """There the tissue beyond the images is missing, so the dose would be too high."""
        for sign, end_mm, section in self._cut_ends:
            if sign * upstream[2] > 0.05:
                at_mm = targets_mm + np.outer((end_mm - targets_mm[:, 2]) / upstream[2], upstream)
                x, y, _ = np.rint((at_mm - self._grid.origin_xyz_mm) / _STEP_MM).astype(int).T
                on = (x >= 0) & (x < section.shape[1]) & (y >= 0) & (y < section.shape[0])
                if section[y[on], x[on]].any():
                    return True
        return False

    def _unseen(self, box_mm: Values, inside_mm: Values) -> list[Values]:
        """Points on the rest of the patient, and on the couch."""
        down, middle_mm = to_source(180, 0, self.position), box_mm.mean(axis=0) * [1, 1, 0]
        across = np.cross(down, [0, 0, 1])
        back_mm, width_mm = (inside_mm - middle_mm) @ down, np.ptp(inside_mm @ across)
        low_mm, high_mm = box_mm[:, 2]
        crown_mm = high_mm + _TO_CROWN_MM * any(sign > 0 for sign, *_ in self._cut_ends)
        # A narrow outline is a head, which lies on a rest, with the shoulders below it.
        couch_end_mm = low_mm if width_mm < _HEAD_REST_MM else crown_mm

        def prism(outline_mm: Values, first_mm: float, last_mm: float) -> Values:
            section_mm = middle_mm + outline_mm @ np.array([across, down])
            z_mm = np.linspace(first_mm, last_mm, int((last_mm - first_mm) / 40) + 2)
            return (section_mm + z_mm[:, None, None] * [0, 0, 1]).reshape(-1, 3)

        def oval(wide_mm: float, high_mm: float) -> Values:
            turns = np.linspace(0, 2 * np.pi, 32, endpoint=False)
            ring = np.column_stack([wide_mm * np.cos(turns), high_mm * (np.sin(turns) - 1)]) / 2
            return np.add(ring, [0, back_mm.max()])

        def slab(wide_mm: float) -> Values:
            sides_mm = np.linspace(-wide_mm / 2, wide_mm / 2, 9)
            return np.array(
                [(x, back_mm.max() + y) for x in sides_mm for y in (0, _COUCH_THICKNESS_MM)]
            )

        trunk = oval(max(width_mm, _SHOULDERS_MM), max(np.ptp(back_mm), _CHEST_MM))
        return [
            prism(trunk, low_mm - _TO_FEET_MM, low_mm),
            prism(oval(width_mm, np.ptp(back_mm)), high_mm, crown_mm)[
                : None if crown_mm > high_mm else 0
            ],
            prism(slab(_COUCH_MM), low_mm - _TO_FEET_MM, couch_end_mm),
            prism(slab(_HEAD_REST_MM), couch_end_mm, crown_mm),
        ]
