"""The one geometry type of CT, dose and beamlets."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Direction cosines this far off an axis move a voxel 500 mm away by 0.05 mm.
_AXIS_TOLERANCE = 1e-4
_SAME_PLACE_MM = 0.01


@dataclass(frozen=True, slots=True)
class Grid:
    """Evenly spaced voxels along the DICOM patient axes (LPS), all three rising.

    The origin is the centre of the first voxel. Arrays on a grid are indexed [z, y, x].
    """

    origin_xyz_mm: tuple[float, float, float]
    spacing_xyz_mm: tuple[float, float, float]
    shape_zyx: tuple[int, int, int]

    def __post_init__(self) -> None:
        for name, kind in (("origin_xyz_mm", float), ("spacing_xyz_mm", float), ("shape_zyx", int)):
            values = tuple(kind(value) for value in getattr(self, name))
            if len(values) != 3:
                raise ValueError(f"{name} needs three values, not {values}")
            object.__setattr__(self, name, values)
        if not all(math.isfinite(value) for value in self.origin_xyz_mm):
            raise ValueError(f"the origin {self.origin_xyz_mm} mm is not finite")
        if not all(0 < step < math.inf for step in self.spacing_xyz_mm):
            raise ValueError(f"the voxel size {self.spacing_xyz_mm} mm is not positive and finite")
        if min(self.shape_zyx) < 1:
            raise ValueError(f"a grid of {self.shape_zyx} (z, y, x) has no voxels")

    def __str__(self) -> str:
        shape = " x ".join(str(count) for count in self.shape_zyx[::-1])
        spacing = " x ".join(f"{step:.4g}" for step in self.spacing_xyz_mm)
        origin = ", ".join(f"{value:.2f}" for value in self.origin_xyz_mm)
        return f"{shape} voxels of {spacing} mm, the first at ({origin}) mm"

    @property
    def voxel_count(self) -> int:
        return math.prod(self.shape_zyx)

    @property
    def voxel_cc(self) -> float:
        return math.prod(self.spacing_xyz_mm) / 1000

    def centres_mm(self, axis: int) -> NDArray[np.float64]:
        """Voxel centres along x (0), y (1) or z (2)."""
        steps = np.arange(self.shape_zyx[2 - axis], dtype=np.float64)
        return self.origin_xyz_mm[axis] + self.spacing_xyz_mm[axis] * steps


def box_of(grid: Grid) -> NDArray[np.float64]:
    """The lowest outer corner (x, y, z) in mm, then the highest."""
    ends_mm = np.column_stack([grid.centres_mm(axis)[[0, -1]] for axis in range(3)])
    return ends_mm + np.outer([-0.5, 0.5], grid.spacing_xyz_mm)


def same_grid(first: Grid, second: Grid) -> bool:
    """Whether every voxel centre coincides, allowing for rounding in file headers."""
    return first.shape_zyx == second.shape_zyx and all(
        np.abs(first.centres_mm(axis) - second.centres_mm(axis)).max() <= _SAME_PLACE_MM
        for axis in range(3)
    )


def to_patient_axes(
    values: NDArray, first_xyz_mm: NDArray[np.float64], steps_xyz_mm: NDArray[np.float64]
) -> tuple[Grid, NDArray]:
    """Turn and mirror a stored 3D array into a view that lies on a `Grid`.

    Row i of `steps_xyz_mm` is the move from one voxel to the next along axis i of `values`.
    Raises ValueError if those moves do not follow the patient axes.
    """
    lengths_mm = np.linalg.norm(steps_xyz_mm, axis=1)
    if not np.all(np.isfinite(lengths_mm) & (lengths_mm > 0)):
        raise ValueError(f"the voxel size {lengths_mm[::-1]} mm is not positive and finite")
    cosines = np.abs(steps_xyz_mm) / lengths_mm[:, None]
    patient_axes = cosines.argmax(axis=1)
    off_axis = float(np.sort(cosines, axis=1)[:, 1].max())
    if off_axis > _AXIS_TOLERANCE or len(set(patient_axes)) < 3:
        degrees = math.degrees(math.asin(off_axis))
        raise ValueError(f"the grid is tilted by {degrees:.3g}° against the patient axes")
    origin_mm = np.array(first_xyz_mm, dtype=np.float64)
    for stored, axis in enumerate(patient_axes):
        if steps_xyz_mm[stored, axis] < 0:
            origin_mm[axis] += steps_xyz_mm[stored, axis] * (values.shape[stored] - 1)
            values = np.flip(values, stored)
    stored_xyz = np.argsort(patient_axes)
    values = values.transpose(stored_xyz[::-1])
    return Grid(tuple(origin_mm), tuple(lengths_mm[stored_xyz]), values.shape), values
