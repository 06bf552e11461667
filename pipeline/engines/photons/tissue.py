"""The patient as photons see it, and where their dose cannot be trusted in them."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from dicom_io import Grid, Warn
from pipeline.core import CONE, PENCIL, EngineSettings
from pipeline.engines.medium import (
    Calibration,
    Medium,
    build_medium,
    electron_density_of,
)
from pipeline.engines.photons.tracing import Direction
from pipeline.engines.tables import read_ct_curve
from pipeline.structures import Anatomy, Structure, grid_over, occupancy

LIMITS = {
    CONE: "The dose comes from a photon collapsed-cone model for research, which is commissioned "
    "for no machine. It is least accurate in the first 10 mm, and in and beside air and metal.",
    PENCIL: "The dose comes from a photon pencil-beam model for research, which is commissioned "
    "for no machine. It is too high in and beside lung and air, and least accurate in the first "
    "10 mm.",
}
_IN_LUNG = {
    CONE: "With no CT it is taken as water, so the dose there is wrong. Export the CT too, or give "
    "the lung a density.",
    PENCIL: "A pencil beam gives too high a dose there, by 10% or more in a small target in lung.",
}
_VOXEL_MM = 2.0
# About as far as the electrons that a photon sets going carry their dose in lung.
_BESIDE_MM, LIGHT, _LEAST_LIGHT_CC, _LEAST_LIGHT_SHARE = 8.0, 0.5, 1.0, 0.02

Media = dict[frozenset[int] | None, Medium]
"""By the ROI numbers of the boluses that are in the beam; None for all."""


def photon_media(
    patient: Anatomy, settings: EngineSettings, boluses: Iterable[frozenset[int] | None], warn: Warn
) -> Media:
    if settings.stopping_power:
        warn("Stopping powers are for protons, and were not used. Give photons a `density`.")
    curve = read_ct_curve(settings.ct_curve, warn, "electron_density")
    calibration = Calibration(
        "electron density", curve, electron_density_of, settings.density, "--density", _VOXEL_MM
    )
    return {each: build_medium(patient, calibration, warn, each) for each in dict.fromkeys(boluses)}


def dose_grid(patient: Anatomy, medium: Medium, settings: EngineSettings) -> Grid:
    """Over the body and any bolus."""
    boluses = (
        s.shape.bounds_xyz_mm for s in patient.structures if s.roi.kind == "BOLUS" and s.shape.slabs
    )
    corners_mm = np.concatenate([medium.bounds_xyz_mm, *boluses])
    return grid_over(np.array([corners_mm.min(0), corners_mm.max(0)]), settings.voxel_xyz_mm)


def dosed_voxels(media: Media, grid: Grid) -> NDArray[np.int32]:
    wanted = np.any(
        [each.on_grid(each.inside | (each.density > LIGHT), grid) for each in media.values()],
        axis=0,
    )
    # One voxel more, or interpolation towards 0 Gy would starve the skin.
    return np.flatnonzero(maximum_filter(wanted, 3)).astype(np.int32)


def centres_mm(voxels: NDArray[np.int32], grid: Grid) -> NDArray[np.float32]:
    """Their x, y and z, as three rows."""
    indices = np.unravel_index(voxels, grid.shape_zyx)[::-1]
    return np.array(
        [grid.centres_mm(axis).astype(np.float32)[at] for axis, at in enumerate(indices)]
    )


def warn_of_lung(
    patient: Anatomy, medium: Medium, targets: Sequence[Structure], algorithm: str, warn: Warn
) -> None:
    """If the dose does not allow for it. Without a CT, an ROI's name is all that tells of it."""
    if algorithm == CONE and medium.from_ct:
        return
    lungs = [s for s in patient.structures if "lung" in s.name.lower() and s.shape.slabs]
    for target in targets:
        box_mm = target.shape.bounds_xyz_mm + np.array([[-_BESIDE_MM], [_BESIDE_MM]])
        grid = grid_over(box_mm, (_VOXEL_MM,) * 3)
        near = maximum_filter(
            occupancy(target.shape, grid) > 0.5, 2 * round(_BESIDE_MM / _VOXEL_MM) + 1
        )
        # Not the skin's own voxels, which are partly air.
        light = medium.on_grid(medium.density, grid) < LIGHT
        light &= ~maximum_filter(~medium.on_grid(medium.inside, grid), 5)
        named = np.zeros_like(light)
        for lung in () if medium.from_ct else lungs:
            named |= occupancy(lung.shape, grid) > 0.5
        light = named & ~light if algorithm == CONE else named | light
        light_cc = np.count_nonzero(near & light) * grid.voxel_cc
        if light_cc > max(_LEAST_LIGHT_CC, _LEAST_LIGHT_SHARE * target.volume_cc):
            warn(
                f"{light_cc:.0f} cc of lung or air lie in or beside {target.name}. "
                f"{_IN_LUNG[algorithm]}"
            )


def warn_of_open_ends(medium: Medium, directions: Iterable[Direction], warn: Warn) -> None:
    """Of a beam whose axis comes in where the images, and so the patient, are cut off."""
    first, last = np.flatnonzero(medium.inside.any(axis=(1, 2)))[[0, -1]]
    for direction in directions:
        onwards = direction.axes[2]
        if abs(onwards[2]) < 0.05:
            continue
        end = first if onwards[2] > 0 else last
        is_cut = medium.inside[end].sum() > 0.2 * medium.inside.sum(axis=(1, 2)).max()
        to_end_mm = (medium.grid.centres_mm(2)[end] - direction.isocentre_xyz_mm[2]) / onwards[2]
        if (
            is_cut
            and medium.contains(np.array([direction.isocentre_xyz_mm + to_end_mm * onwards]))[0]
        ):
            warn(
                f"The beam at gantry {direction.gantry_deg % 360:.0f}° and couch "
                f"{direction.couch_deg % 360:.0f}° enters through an end of the body's outline. If "
                "the patient goes on beyond it, the dose is too high."
            )
            return
