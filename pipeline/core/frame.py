"""A beam's own coordinates (IEC 61217): X and Y across it, Z from the isocentre to the source."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pipeline.core.influence import Beam, Spots

# The patient directions of the couch's +X (to the right, seen from its foot) and of down.
_RIGHT_AND_DOWN = {
    "HFS": ((1, 0, 0), (0, 1, 0)),
    "FFS": ((-1, 0, 0), (0, 1, 0)),
    "HFP": ((-1, 0, 0), (0, -1, 0)),
    "FFP": ((1, 0, 0), (0, -1, 0)),
    "HFDL": ((0, -1, 0), (1, 0, 0)),
    "HFDR": ((0, 1, 0), (-1, 0, 0)),
    "FFDL": ((0, 1, 0), (1, 0, 0)),
    "FFDR": ((0, -1, 0), (-1, 0, 0)),
}
POSITIONS = tuple(_RIGHT_AND_DOWN)


class BeamFrame:
    def __init__(self, beam: Beam, patient_position: str) -> None:
        right, down = np.array(_RIGHT_AND_DOWN[patient_position], float)
        gantry, couch = np.radians([beam.gantry_deg, beam.couch_deg])
        inwards = np.cross(-down, right)
        # A positive couch angle turns the patient anticlockwise, seen from above.
        room_x = np.cos(couch) * right - np.sin(couch) * inwards
        room_y = np.sin(couch) * right + np.cos(couch) * inwards
        self.axes = np.array(
            [
                np.cos(gantry) * room_x + np.sin(gantry) * down,
                room_y,
                np.sin(gantry) * room_x - np.cos(gantry) * down,
            ]
        )
        self.beam = beam

    def to_beam(self, points_xyz_mm: NDArray[np.float64]) -> NDArray[np.float64]:
        return (points_xyz_mm - self.beam.isocentre_xyz_mm) @ self.axes.T

    def narrowing(self, beam_xyz_mm: NDArray[np.float64]) -> NDArray[np.float64]:
        """Per point and scanning direction: a ray's offset there, over that at the isocentre."""
        return 1 - beam_xyz_mm[:, 2:] / self.beam.source_xy_mm

    def upstream(self, points_xyz_mm: NDArray[np.float64]) -> NDArray[np.float64]:
        """The unit vector from each point towards the source, in patient coordinates."""
        local_mm = self.to_beam(points_xyz_mm)
        slopes = -local_mm[:, :2] / self.narrowing(local_mm) / self.beam.source_xy_mm
        directions = np.column_stack([slopes, np.ones(len(slopes))])
        return directions / np.linalg.norm(directions, axis=1, keepdims=True) @ self.axes


def angles_of(axes: NDArray[np.float64], patient_position: str) -> tuple[float, float, NDArray]:
    """The gantry and couch angles of a beam with these `BeamFrame.axes`.

    Also gives the matrix that takes a place along its X and Y to one along the gantry's.
    """
    level = Beam(0, 0, (0, 0, 0), "")
    across, along, up = np.round(BeamFrame(level, patient_position).axes @ axes[2], 12)
    side = -1 if across < 0 else 1  # so that the couch turns by 90° at most
    gantry_deg, couch_deg = (
        round(float(np.degrees(angle)), 6) % 360
        for angle in (
            np.arctan2(side * np.hypot(across, along), up),
            np.arctan2(-side * along, abs(across)),
        )
    )
    found = BeamFrame(replace(level, gantry_deg=gantry_deg, couch_deg=couch_deg), patient_position)
    return gantry_deg, couch_deg, np.round(axes[:2] @ found.axes[:2].T, 12)


def as_positioned(spots: Spots, patient_position: str, rotation: NDArray | None = None) -> Spots:
    """The same rays through the patient, by the angles for another position on the couch.

    With a `rotation`, each beam is first turned by that about its isocentre.
    """
    beams, positions_mm = [], spots.position_xy_mm.copy()
    for index, beam in enumerate(spots.beams):
        given = BeamFrame(beam, spots.patient_position).axes
        given = given if rotation is None else given @ rotation.T
        gantry_deg, couch_deg, turn = angles_of(given, patient_position)
        beams.append(replace(beam, gantry_deg=gantry_deg, couch_deg=couch_deg))
        positions_mm[spots.beam_index == index] = positions_mm[spots.beam_index == index] @ turn
    return replace(
        spots, beams=tuple(beams), position_xy_mm=positions_mm, patient_position=patient_position
    )
