"""The patient as protons see it: stopping power relative to water."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from dicom_io import Grid, InputError, Warn, read_ct_volume
from pipeline.core import EngineSettings
from pipeline.engines.protons.model import read_ct_curve
from pipeline.structures import Anatomy, find_body, find_structure, occupancy, to_index

_IN_THE_BEAM = ("SUPPORT", "BOLUS", "FIXATION")
_WATER_VOXEL_MM = 1.0
_LEAST_TISSUE = 0.1


@dataclass(frozen=True)
class Medium:
    grid: Grid
    stopping_power: NDArray[np.float32]
    inside: NDArray[np.bool_]
    """Where dose is wanted."""

    def contains(self, points_xyz_mm: NDArray[np.float64]) -> NDArray[np.bool_]:
        index = np.rint(to_index(self.grid, points_xyz_mm)).astype(np.int64)[:, ::-1]
        within = np.all((index >= 0) & (index < self.grid.shape_zyx), axis=1)
        within[within] = self.inside[tuple(index[within].T)]
        return within

    @property
    def bounds_xyz_mm(self) -> NDArray[np.float64]:
        """The lowest and the highest corner of what is inside."""
        ends = [
            np.flatnonzero(self.inside.any(axis=other))[[0, -1]]
            for other in ((0, 1), (0, 2), (1, 2))
        ]
        return (
            np.transpose(ends) + np.array([[-0.5], [0.5]])
        ) * self.grid.spacing_xyz_mm + self.grid.origin_xyz_mm


def grid_over(bounds_xyz_mm: NDArray[np.float64], voxel_xyz_mm: tuple[float, ...]) -> Grid:
    """A grid whose outer voxel centres lie on or outside the bounds, at whole millimetres."""
    low_mm = np.floor(bounds_xyz_mm[0])
    nx, ny, nz = np.ceil((bounds_xyz_mm[1] - low_mm) / voxel_xyz_mm).astype(int) + 1
    return Grid(tuple(low_mm), (voxel_xyz_mm[0], voxel_xyz_mm[1], voxel_xyz_mm[2]), (nz, ny, nx))


def build_medium(patient: Anatomy, settings: EngineSettings, warn: Warn) -> Medium:
    source, body = str(patient.structure_set.path), find_body(patient.structures)
    curve = read_ct_curve(settings.ct_curve)
    overrides = {
        find_structure(name, patient.structures, source): power
        for name, power in settings.stopping_power.items()
    }
    devices = [s for s in patient.structures if s.roi.kind in _IN_THE_BEAM and s.shape.slabs]
    if patient.ct is not None:
        _require_ct_under(patient)
        ct = read_ct_volume(patient.ct, warn)
        by_number = np.interp(np.arange(2**16).astype(np.int16), *curve).astype(np.float32)
        grid, power = ct.grid, by_number[ct.hounsfield.view(np.uint16)]
    elif body is not None:
        warn(f"There is no CT, so {body.name} was filled with water.")
        corners_mm = np.concatenate([s.shape.bounds_xyz_mm for s in (body, *devices, *overrides)])
        grid = grid_over(np.array([corners_mm.min(0), corners_mm.max(0)]), (_WATER_VOXEL_MM,) * 3)
        power = np.ones(grid.shape_zyx, np.float32)
    else:
        raise InputError(f"{source}: there is neither a CT nor a body outline. Export the CT too.")

    if body is None:
        warn("There is no body outline, so everything in the CT is in the beam, couch included.")
        inside = np.array([binary_fill_holes(image > _LEAST_TISSUE) for image in power])
    else:
        kept = occupancy(body.shape, grid)
        inside = kept > 0
        for device in devices:
            np.maximum(kept, occupancy(device.shape, grid), out=kept)
            if device not in overrides:
                warn(
                    f"{device.name} is in the beam with the image's values. If the planning system "
                    "assigns it a material, give that with --stopping-power."
                )
        power *= kept
    for structure, value in overrides.items():
        power += occupancy(structure.shape, grid) * (np.float32(value) - power)
    if not inside.any():
        raise InputError(
            f"{source}: the body is not within the CT. Export the CT that it was drawn on."
        )
    return Medium(grid, power, inside)


def _require_ct_under(patient: Anatomy) -> None:
    assert patient.ct is not None
    if len(patient.ct.slices) < 2:
        raise InputError(
            f"{patient.ct.slices[0].path}: the CT has one slice, and protons need all of it. "
            "Export the whole series, or remove this file to fill the body with water."
        )
