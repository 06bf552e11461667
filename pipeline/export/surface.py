"""The source-to-surface distances of a photon plan, which some readers cannot do without."""

from dataclasses import replace

import numpy as np

from dicom_io import PhotonBeam
from pipeline.core import MachinePlan
from pipeline.structures import Structure, grid_over, occupancy, points_at, to_index

_VOXEL_MM, _STEP_MM, _MOST_ACROSS = 2.0, 0.5, 300


def with_surfaces(plan: MachinePlan, body: Structure | None) -> tuple[PhotonBeam, ...]:
    if body is None:
        return plan.beams
    low_mm, high_mm = body.shape.bounds_xyz_mm
    voxel_mm = max(_VOXEL_MM, float((high_mm - low_mm).max()) / _MOST_ACROSS)
    grid = grid_over(np.array([low_mm - voxel_mm, high_mm + voxel_mm]), (voxel_mm,) * 3)
    shares, beams = occupancy(body.shape, grid), []
    for beam, axes in zip(plan.beams, plan.axes, strict=True):
        along_mm = np.arange(beam.source_mm / 4, 1.5 * beam.source_mm, _STEP_MM)
        xyz_mm = beam.isocentre_xyz_mm + (along_mm[:, None] - beam.source_mm) * axes[:, None, 2]
        points = points_at(grid, to_index(grid, xyz_mm.reshape(-1, 3)))
        inside = points.read(shares).reshape(len(axes), -1) >= 0.5
        surface_mm = along_mm[inside.argmax(axis=1)] - _STEP_MM / 2
        beams.append(replace(beam, surface_mm=np.where(inside.any(axis=1), surface_mm, np.nan)))
    return tuple(beams)
