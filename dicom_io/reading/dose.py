"""Reading the grid of an RT Dose. Safe to call from several threads."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io.errors import InputError, Warn
from dicom_io.grid import to_patient_axes
from dicom_io.objects import Dose
from dicom_io.reading.attributes import FARTHEST_MM, Attributes
from dicom_io.reading.file import read_whole, reading
from dicom_io.reading.images.pixels import read_pixels
from dicom_io.reading.images.stack import SAME_PLANE_MM, ImagePlane, read_image_plane, space_evenly
from dicom_io.reading.understood import check_attributes

_LARGEST_GY = float(np.finfo(np.float32).max)


def read_dose_file(path: Path, warn: Warn, relative_gy: float | None = None) -> Dose:
    """`relative_gy` is what a value of 1 stands for if the units are RELATIVE."""
    attributes = read_whole(path, warn)
    with reading(path):
        dose_gy = _read_values_gy(attributes, relative_gy)
        plane = read_image_plane(attributes)
        if len(dose_gy) == 1:
            first_mm, step_mm = 0.0, _lone_plane_thickness_mm(attributes)
        else:
            offsets_mm = _frame_offsets_mm(attributes, plane, len(dose_gy))
            first_mm = offsets_mm[0]
            dose_gy, step_mm = space_evenly(path, dose_gy, offsets_mm)
        return _place(attributes, dose_gy, plane, first_mm, step_mm)


def read_dose_planes(paths: Sequence[Path], warn: Warn, relative_gy: float | None = None) -> Dose:
    """Stack two or more files of one plane each by their position."""
    files = [read_whole(path, warn) for path in paths]
    planes, values_gy = [], []
    for attributes in files:
        with reading(attributes.path):
            values_gy.append(_read_values_gy(attributes, relative_gy)[0])
            planes.append(read_image_plane(attributes))
    first = planes[0]
    shifts_mm = np.array([plane.first_xyz_mm - first.first_xyz_mm for plane in planes])
    offsets_mm = shifts_mm @ first.normal_xyz
    sideways_mm = np.abs(shifts_mm - np.outer(offsets_mm, first.normal_xyz)).max(axis=1)
    for path, plane, plane_gy, off_mm in zip(paths, planes, values_gy, sideways_mm, strict=True):
        if (
            plane_gy.shape != values_gy[0].shape
            or off_mm > SAME_PLANE_MM
            or not np.allclose(plane.steps_xyz_mm, first.steps_xyz_mm, atol=1e-4)
        ):
            raise InputError(
                f"{path}: this dose plane does not line up with {paths[0]}. "
                "Export the 3D dose as one multi-frame file."
            )
    order = np.argsort(offsets_mm)
    for below, above in pairwise(order):
        if offsets_mm[above] - offsets_mm[below] <= SAME_PLANE_MM:
            raise InputError(
                f"{paths[above]}: this dose plane lies where {paths[below]} does. "
                "Keep one file for each plane."
            )
    gaps_mm = np.diff(offsets_mm[order])
    if gaps_mm.max() > 1.5 * gaps_mm.min():
        warn(
            f"{paths[0]}: the planes of this dose are {gaps_mm.min():g} to {gaps_mm.max():g} mm "
            "apart, and the gaps were interpolated. Check that no file is missing."
        )
    stacked_gy = np.stack([values_gy[i] for i in order])
    dose_gy, step_mm = space_evenly(paths[0], stacked_gy, offsets_mm[order])
    return _place(files[0], dose_gy, first, offsets_mm.min(), step_mm)


def _place(
    attributes: Attributes,
    dose_gy: NDArray[np.float32],
    plane: ImagePlane,
    first_mm: float,
    step_mm: float,
) -> Dose:
    path = attributes.path
    try:
        grid, dose_gy = to_patient_axes(
            dose_gy,
            plane.first_xyz_mm + first_mm * plane.normal_xyz,
            np.vstack([step_mm * plane.normal_xyz, plane.steps_xyz_mm]),
        )
    except ValueError as error:
        raise InputError(f"{path}: {error}. Export the dose on an upright grid.") from error
    dose_type = attributes.code("DoseType") or "PHYSICAL"
    if dose_type == "ERROR":
        attributes.warn(
            f"{path}: DoseType is ERROR, so it holds a difference or uncertainty, not a dose."
        )
    return Dose(
        path=path,
        grid=grid,
        dose_gy=np.ascontiguousarray(dose_gy),
        uid=attributes.code("SOPInstanceUID"),
        frame_uid=attributes.code("FrameOfReferenceUID"),
        dose_type=dose_type,
        summation=attributes.code("DoseSummationType") or "PLAN",
    )


def scale_to_gy(stored: NDArray[np.integer], scaling_gy: float) -> NDArray[np.float32]:
    """Multiply in double precision and round once, without a double-precision copy."""
    return np.multiply(stored, scaling_gy, out=np.empty(stored.shape, np.float32), dtype=np.float64)


def require_dose(attributes: Attributes) -> None:
    modality = attributes.code("Modality")
    if modality not in ("RTDOSE", ""):
        raise InputError(
            f"{attributes.path}: this is {modality}, not RTDOSE. Name an RT Dose file."
        )


def _unit_gy(attributes: Attributes, relative_gy: float | None) -> float:
    path = attributes.path
    if not attributes.raw("PixelData"):
        raise InputError(
            f"{path}: this RT Dose has no dose grid; it holds only DVHs, or was cut short. "
            "Export it again with the 3D dose."
        )
    units = attributes.code("DoseUnits").upper()
    if units == "RELATIVE":
        if relative_gy is None:
            raise InputError(
                f"{path}: DoseUnits is RELATIVE, and without the reference dose the values cannot "
                "be given in Gy. Give the dose that a value of 1 stands for with "
                "--relative-dose GY, or export the dose in absolute units."
            )
        return relative_gy
    if units != "GY":
        raise InputError(
            f"{path}: DoseUnits is {units or 'missing'}, and without the reference dose the "
            "values cannot be given in Gy. Export the dose in absolute units."
        )
    return 1.0


def _read_values_gy(attributes: Attributes, relative_gy: float | None) -> NDArray[np.float32]:
    require_dose(attributes)
    check_attributes(attributes, "dose", "it", "Export it with DoseGridScaling alone.")
    unit_gy = _unit_gy(attributes, relative_gy)
    stored = read_pixels(attributes)
    scaling_gy = attributes.number("DoseGridScaling") * unit_gy
    # Some exporters give an empty grid a scaling of 0.
    if not 0 <= scaling_gy < _LARGEST_GY / 2**32 or (scaling_gy == 0 and stored.any()):
        raise ValueError(f"DoseGridScaling is {scaling_gy:g}")
    dose_gy = scale_to_gy(stored, scaling_gy)
    if stored.dtype.kind == "i" and (lowest_gy := dose_gy.min()) < 0:
        attributes.warn(f"{attributes.path}: the dose has negative values, to {lowest_gy:.3g} Gy.")
    return dose_gy


def _lone_plane_thickness_mm(attributes: Attributes) -> float:
    thickness_mm = attributes.number("SliceThickness", default=0)
    if not SAME_PLANE_MM <= thickness_mm <= FARTHEST_MM:
        raise InputError(
            f"{attributes.path}: this dose is a single plane with no SliceThickness, and a DVH "
            "needs a volume. Export the 3D dose as one multi-frame file."
        )
    return thickness_mm


def _frame_offsets_mm(
    attributes: Attributes, plane: ImagePlane, frames: int
) -> NDArray[np.float64]:
    """The distance of each frame from ImagePositionPatient, along the normal."""
    offsets_mm = attributes.lengths_mm("GridFrameOffsetVector", frames)
    gaps_mm = np.diff(offsets_mm)
    if not (np.all(gaps_mm > 0) or np.all(gaps_mm < 0)):
        raise ValueError("GridFrameOffsetVector neither rises nor falls throughout")
    if abs(gaps_mm.mean()) < SAME_PLANE_MM:
        raise ValueError(f"GridFrameOffsetVector has steps under {SAME_PLANE_MM} mm")
    if abs(offsets_mm[0]) <= SAME_PLANE_MM:
        return offsets_mm
    if (
        abs(offsets_mm[0] - plane.first_xyz_mm[2]) <= SAME_PLANE_MM
        and abs(plane.normal_xyz[2]) > 0.99
    ):
        return (offsets_mm - offsets_mm[0]) * np.sign(plane.normal_xyz[2])  # they are z itself
    attributes.warn(
        f"{attributes.path}: GridFrameOffsetVector starts at {offsets_mm[0]:g} mm, neither at 0 "
        "nor at the first frame's z. It was taken as distances from ImagePositionPatient; "
        "check where the dose lies."
    )
    return offsets_mm
