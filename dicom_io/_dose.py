"""Reading the grid of an RT Dose. Safe to call from several threads."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io._attributes import Attributes
from dicom_io._errors import InputError, Warn
from dicom_io._file import read_whole, reading
from dicom_io._grid import to_patient_axes
from dicom_io._objects import Dose
from dicom_io._pixels import read_pixels
from dicom_io._stack import SAME_PLANE_MM, ImagePlane, read_image_plane, space_evenly

_LARGEST_GY = float(np.finfo(np.float32).max)


def read_dose(path: Path, warn: Warn) -> Dose:
    attributes = read_whole(path, warn)
    with reading(path):
        _require_absolute_grid(attributes)
        dose_gy = _read_values_gy(attributes)
        plane = read_image_plane(attributes)
        if len(dose_gy) == 1:
            first_mm, step_mm = 0.0, _lone_plane_thickness_mm(attributes)
        else:
            offsets_mm = _frame_offsets_mm(attributes, plane, len(dose_gy))
            first_mm = offsets_mm[0]
            dose_gy, step_mm = space_evenly(dose_gy, offsets_mm)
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
            warn(f"{path}: DoseType is ERROR, so it holds a difference or uncertainty, not a dose.")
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


def _require_absolute_grid(attributes: Attributes) -> None:
    path = attributes.path
    modality = attributes.code("Modality")
    if modality not in ("RTDOSE", ""):
        raise InputError(f"{path}: this is {modality}, not RTDOSE. Name an RT Dose file.")
    if not attributes.raw("PixelData"):
        raise InputError(
            f"{path}: this RT Dose has no dose grid; it holds only DVHs, or was cut short. "
            "Export it again with the 3D dose."
        )
    units = attributes.code("DoseUnits").upper()
    if units != "GY":
        raise InputError(
            f"{path}: DoseUnits is {units or 'missing'}, and without the reference dose the "
            "values cannot be given in Gy. Export the dose in absolute units."
        )


def _read_values_gy(attributes: Attributes) -> NDArray[np.float32]:
    stored = read_pixels(attributes)
    scaling_gy = attributes.number("DoseGridScaling")
    # Some exporters give an empty grid a scaling of 0.
    if not 0 <= scaling_gy < _LARGEST_GY / 2**32 or (scaling_gy == 0 and stored.any()):
        raise ValueError(f"DoseGridScaling is {scaling_gy:g}")
    dose_gy = scale_to_gy(stored, scaling_gy)
    if stored.dtype.kind == "i" and (lowest_gy := dose_gy.min()) < 0:
        attributes.warn(f"{attributes.path}: the dose has negative values, to {lowest_gy:.3g} Gy.")
    return dose_gy


def _lone_plane_thickness_mm(attributes: Attributes) -> float:
    thickness_mm = attributes.number("SliceThickness", default=0)
    if thickness_mm <= 0:
        raise InputError(
            f"{attributes.path}: this dose is a single plane with no SliceThickness, and a DVH "
            "needs a volume. Export the 3D dose as one multi-frame file."
        )
    return thickness_mm


def _frame_offsets_mm(
    attributes: Attributes, plane: ImagePlane, frames: int
) -> NDArray[np.float64]:
    """The distance of each frame from ImagePositionPatient, along the normal."""
    offsets_mm = attributes.numbers("GridFrameOffsetVector", frames)
    gaps_mm = np.diff(offsets_mm)
    if not (np.all(gaps_mm > 0) or np.all(gaps_mm < 0)):
        raise ValueError("GridFrameOffsetVector neither rises nor falls throughout")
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
