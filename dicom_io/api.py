"""The public readers and the writer. What is usable but doubtful gives a Python warning."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io.errors import InputError, Warn
from dicom_io.objects import Dose
from dicom_io.reading.dose import read_dose_file
from dicom_io.reading.file import read_header
from dicom_io.reading.folder import find_dicom, staging_name
from dicom_io.reading.patient import Patient, open_patient
from dicom_io.writing.common import new_uid
from dicom_io.writing.dose import quantise, write_dose_file

# What one file of these kinds holds is less than the dose of a course.
_PARTS = {
    "BEAM": "one beam",
    "BEAM_SESSION": "one beam in one fraction",
    "FRACTION_SESSION": "one fraction",
    "CONTROL_POINT": "one control point",
}
_MARK = "Written from Python"


def read_patient(
    folder: str | os.PathLike[str],
    *,
    structures: str | os.PathLike[str] | None = None,
    ct_series_uid: str | None = None,
) -> Patient:
    """The structure set in a folder, at any depth, and the CT that it was drawn on."""
    folder, chosen = Path(folder), None if structures is None else Path(structures)
    with python_warnings() as warn:
        return open_patient(folder, find_dicom(folder, (), warn), warn, chosen, ct_series_uid)


def read_dose(path: str | os.PathLike[str], *, relative_dose_gy: float | None = None) -> Dose:
    """One RTDOSE file. `relative_dose_gy` is what a value of 1 stands for in a RELATIVE one."""
    if relative_dose_gy is not None and not 0 < relative_dose_gy < math.inf:
        raise InputError(f"relative_dose_gy is {relative_dose_gy}. Give a number of Gy above 0.")
    with python_warnings() as warn:
        dose = read_dose_file(Path(path), warn, relative_dose_gy)
        if part := _PARTS.get(dose.summation.upper()):
            warn(
                f"{path}: this is the dose of {part}, not of the whole course. "
                "`dvsf compare` sums and scales such files."
            )
    return dose


def write_dose(path: str | os.PathLike[str], dose: Dose, patient: Patient) -> None:
    """Write the dose of a whole course as an RTDOSE in the patient's study, marked as research."""
    path, dose_gy = Path(path), checked_values(dose)
    patient.require_same_frame(str(dose.path or "the dose"), dose.frame_uid)
    if part := _PARTS.get(dose.summation.upper()):
        raise InputError(f"{dose.path}: this is the dose of {part}. Give that of the whole course.")
    if dose_gy.min() < 0:
        raise InputError(f"{path}: the dose is negative in places, which an RTDOSE cannot hold.")
    if path.exists() and not _is_ours(path, dose):
        raise InputError(f"{path}: this file exists, and may be input. Choose another name.")
    partial = path.with_name(staging_name())
    try:
        write_dose_file(
            partial,
            stored=quantise(dose_gy),
            grid=dose.grid,
            study=patient.study,
            plan_uid=new_uid(),
            structure_set_uid=patient.structure_set.uid,
            dvhs=(),
            description=_MARK,
            dose_type=dose.dose_type,
        )
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Choose another.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def checked_values(dose: Dose) -> NDArray[np.float32]:
    """The values of a dose that a caller may have made, as the stages need them."""
    if not isinstance(dose, Dose):
        raise InputError(f"a {type(dose).__name__} is not a dose. Give Dose(grid, dose_gy).")
    dose_gy = np.ascontiguousarray(dose.dose_gy, np.float32)
    if dose_gy.shape not in (dose.grid.shape_zyx, (dose.grid.voxel_count,)):
        raise InputError(
            f"the dose has the shape {dose_gy.shape}, but its grid has {dose.grid.shape_zyx}. "
            "Give an array that is indexed [z, y, x]."
        )
    if not np.isfinite(dose_gy).all():
        raise InputError("the dose is NaN or infinite in places. Put 0 where there is no dose.")
    return dose_gy.reshape(dose.grid.shape_zyx)


@contextmanager
def python_warnings() -> Iterator[Warn]:
    """Collects messages, and raises each once as a warning on the line of the user's call."""
    messages: list[str] = []
    try:
        yield messages.append
    finally:
        for message in dict.fromkeys(messages):
            warnings.warn(message, stacklevel=4)


def _is_ours(path: Path, dose: Dose) -> bool:
    """Only what `write_dose` wrote is ever replaced, and not while it is the input."""
    if dose.path and dose.path.exists() and path.samefile(dose.path):
        return False
    with suppress(InputError):
        return read_header(path, lambda _: None).text("DoseComment").endswith(_MARK)
    return False
