"""Water-equivalent depth, by following each point's ray back through the medium's voxels."""

import math

import numpy as np
from numpy.typing import NDArray

from pipeline.core import BeamFrame, kernel
from pipeline.engines.medium import Medium
from pipeline.structures import to_index


def water_depth_mm(
    medium: Medium, frame: BeamFrame, points_xyz_mm: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Without the range shifter. A point outside the medium's grid counts as on its face."""
    counts = np.array(medium.grid.shape_zyx[::-1])
    starts = np.clip(to_index(medium.grid, points_xyz_mm) + 0.5, 1e-9, counts - 1e-9)
    per_mm = frame.upstream(points_xyz_mm) / medium.grid.spacing_xyz_mm
    return _trace(medium.density, np.ascontiguousarray(starts), np.ascontiguousarray(per_mm))


@kernel
def _first_face(start: float, per_mm: float) -> tuple[int, int, float, float]:
    """Along one axis: the voxel, the step, the mm to its next face, and the mm between faces."""
    voxel = math.floor(start)
    if abs(per_mm) < 1e-12:
        return voxel, 0, math.inf, math.inf
    step = 1 if per_mm > 0 else -1
    return voxel, step, (voxel + (step > 0) - start) / per_mm, 1 / abs(per_mm)


@kernel
def _trace(power: NDArray, starts: NDArray, per_mm: NDArray) -> NDArray:
    nz, ny, nx = power.shape
    depths = np.zeros(len(starts))
    for i in range(len(starts)):
        x, step_x, face_x, gap_x = _first_face(starts[i, 0], per_mm[i, 0])
        y, step_y, face_y, gap_y = _first_face(starts[i, 1], per_mm[i, 1])
        z, step_z, face_z, gap_z = _first_face(starts[i, 2], per_mm[i, 2])
        gone = depth = 0.0
        while 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
            face = min(face_x, face_y, face_z)
            depth += power[z, y, x] * (face - gone)
            gone = face
            if face == face_x:
                x, face_x = x + step_x, face_x + gap_x
            elif face == face_y:
                y, face_y = y + step_y, face_y + gap_y
            else:
                z, face_z = z + step_z, face_z + gap_z
        depths[i] = depth
    return depths
