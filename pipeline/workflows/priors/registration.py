"""How an earlier scan lies on the patient's: by a DICOM REG, or by registering the two CTs."""

from pathlib import Path

from dicom_io import InputError, Inventory, Warn, file_exists, read_registration
from pipeline.core import Registration
from pipeline.structures import Anatomy
from pipeline.workflows.priors.exports import EarlierExport
from pipeline.workflows.priors.rigid import registered

# Two scans of one patient, months apart, correlate better than this.
_LEAST_CORRELATION, _USUAL_CORRELATION = 0.5, 0.85
_USUAL_DEG = 15.0


def registration_of(
    export: EarlierExport,
    frame_uid: str,
    asked: Path | str,
    patient: Anatomy,
    whole: Inventory,
    warn: Warn,
) -> Registration:
    """`asked` is a REG, or else asks for "rigid". `whole` is all in the patient's folder."""
    if not isinstance(asked, Path):
        return _of_images(export, frame_uid, patient, whole, warn)
    if not file_exists(asked):
        raise InputError(f'{asked}: there is no such registration. Name a DICOM REG, or "rigid".')
    rigid = read_registration(asked, frame_uid, patient.study.frame_uid, warn)
    try:
        ct = export.ct(frame_uid, whole, warn) if patient.ct else None
    except InputError as error:
        ct = None
        warn(f"The report does not show the earlier CT. {error}")
    return Registration(rigid, f"the REG {asked.name}", ct)


def _of_images(
    export: EarlierExport, frame_uid: str, patient: Anatomy, whole: Inventory, warn: Warn
) -> Registration:
    earlier = export.ct(frame_uid, whole, warn) if patient.ct else None
    if earlier is None:
        lacking = "its own was not found beside it" if patient.ct else "this patient has none"
        raise InputError(
            f'{export.path}: "rigid" registers two CTs, and {lacking}. Export that CT, or name a '
            "DICOM REG."
        )
    remedy = "Check that both are this patient's, or register them yourself and name the REG."
    try:
        rigid, correlation = registered(earlier, patient.ct_volume(warn))
        if correlation < _LEAST_CORRELATION:
            raise ValueError(f"at best, their HU correlate by only {correlation:.2f}")
    except ValueError as error:
        raise InputError(
            f"{export.path}: its CT could not be registered to the patient's: {error}. {remedy}"
        ) from error
    if correlation < _USUAL_CORRELATION or rigid.angle_deg > _USUAL_DEG:
        warn(
            f"{export.path}: the registration of its CT is doubtful, with a rotation of "
            f"{rigid.angle_deg:.1f}° and a correlation of {correlation:.2f}. Look at the blended "
            "CTs in the report."
        )
    source = f"a rigid registration of the two CTs, whose HU then correlate by {correlation:.3f}"
    return Registration(rigid, source, earlier)
