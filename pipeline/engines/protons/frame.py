"""A beam's own coordinates (IEC 61217): X and Y across it, Z from the isocentre to the source."""

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Beam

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
