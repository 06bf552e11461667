"""Plane cuts through grids and shapes, in patient millimetres."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.structures import Shape


@dataclass(frozen=True)
class Plane:
    """Axes are numbered x 0, y 1, z 2."""

    name: str
    normal: int
    across: int
    along: int
    down_sign: int
    """1 if the coordinate `along` rises down the page, otherwise -1."""
    sides: str
    """The patient's directions at the left, right, top and bottom."""


AXIAL = Plane("Axial", 2, 0, 1, 1, "RLAP")
CORONAL = Plane("Coronal", 1, 0, 2, -1, "RLSI")
SAGITTAL = Plane("Sagittal", 0, 1, 2, -1, "APSI")


def cut_grid(
    values: NDArray,
    grid: Grid,
    plane: Plane,
    at_mm: float,
    across_mm: NDArray[np.float64],
    along_mm: NDArray[np.float64],
    outside: float,
    nearest: bool = False,
) -> NDArray[np.float64]:
    """Trilinear values, or the nearest voxel's, indexed [along, across]."""
    values = values.reshape(grid.shape_zyx)
    wanted = (plane.normal, np.array([at_mm])), (plane.along, along_mm), (plane.across, across_mm)
    for axis, places_mm in wanted:
        last = grid.shape_zyx[2 - axis] - 1
        index = (places_mm - grid.origin_xyz_mm[axis]) / grid.spacing_xyz_mm[axis]
        shape = [-1 if other == axis else 1 for other in (2, 1, 0)]
        inside = (np.abs(index - last / 2) <= last / 2 + 0.5).reshape(shape)
        if nearest:
            closest = np.rint(index).clip(0, last).astype(np.intp)
            values = np.where(inside, values.take(closest, 2 - axis), outside)
            continue
        below = index.clip(0, last).astype(np.intp)
        share = (index.clip(0, last) - below).reshape(shape)
        low = values.take(below, 2 - axis).astype(np.float64)
        high = values.take(np.minimum(below + 1, last), 2 - axis)
        values = np.where(inside, low + share * (high - low), outside)
    return values.squeeze(2 - plane.normal)


def cut_shape(shape: Shape, plane: Plane, at_mm: float) -> NDArray[np.float64]:
    """The outline of the slabs as they are scored: rows of (across, along, across, along)."""
    if plane is AXIAL:
        met = [slab.edges_mm for slab in shape.slabs if slab.low_z_mm <= at_mm < slab.high_z_mm]
        return np.concatenate([np.empty((0, 4)), *met])
    segments = []
    on_face: defaultdict[float, list[float]] = defaultdict(list)
    for slab in shape.slabs:
        depth_mm = slab.edges_mm[:, plane.normal :: 2] - at_mm
        crosses = (depth_mm[:, 0] <= 0) != (depth_mm[:, 1] <= 0)
        start_mm, end_mm = slab.edges_mm[crosses, plane.across :: 2].T
        near_mm, far_mm = depth_mm[crosses].T
        walls_mm = (start_mm + (end_mm - start_mm) * near_mm / (near_mm - far_mm)).tolist()
        segments += [(wall_mm, slab.low_z_mm, wall_mm, slab.high_z_mm) for wall_mm in walls_mm]
        on_face[round(slab.low_z_mm, 3)] += walls_mm
        on_face[round(slab.high_z_mm, 3)] += walls_mm
    # Pairing the walls of both slabs at a face leaves the stretches that only one of them covers.
    for z_mm, walls_mm in on_face.items():
        walls_mm.sort()
        pairs = zip(walls_mm[::2], walls_mm[1::2], strict=True)
        segments += [(left, z_mm, right, z_mm) for left, right in pairs if right > left]
    return np.array(segments).reshape(-1, 4)
