"""A rigid registration: how the points of one frame of reference lie in another."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Rigid:
    """It takes a point p, in mm, to `rotation` p + `offset_mm`."""

    rotation: Values
    offset_mm: Values

    @classmethod
    def identity(cls) -> "Rigid":
        return cls(np.eye(3), np.zeros(3))

    @property
    def inverse(self) -> "Rigid":
        return Rigid(self.rotation.T, -self.rotation.T @ self.offset_mm)

    @property
    def angles_xyz_deg(self) -> Values:
        """The turns about x, then y, then z that make up the rotation. Each is right-handed."""
        r = self.rotation
        about_y = np.arctan2(-r[2, 0], np.hypot(r[0, 0], r[1, 0]))
        return np.degrees([np.arctan2(r[2, 1], r[2, 2]), about_y, np.arctan2(r[1, 0], r[0, 0])])

    @property
    def angle_deg(self) -> float:
        """Of the whole rotation, about its own axis."""
        return float(np.degrees(np.arccos(np.clip((np.trace(self.rotation) - 1) / 2, -1, 1))))

    @property
    def turns(self) -> bool:
        return not np.array_equal(self.rotation, np.eye(3))

    def point(self, xyz_mm: tuple[float, float, float]) -> tuple[float, float, float]:
        """`moved`, for one point that a file will hold."""
        x, y, z = self.moved(np.array(xyz_mm)).round(2).tolist()
        return x, y, z

    def shift_at(self, xyz_mm: tuple[float, float, float]) -> "Rigid":
        """Without the rotation, and yet the same at that point."""
        return Rigid(np.eye(3), self.moved(np.array(xyz_mm)) - xyz_mm)

    def moved(self, xyz_mm: Values) -> Values:
        return xyz_mm @ self.rotation.T + self.offset_mm

    def after(self, first: "Rigid") -> "Rigid":
        return Rigid(self.rotation @ first.rotation, self.moved(first.offset_mm))
