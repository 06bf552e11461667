"""The patient and study attributes that new objects inherit."""

from dicom_io.objects import Study
from dicom_io.reading.attributes import Attributes

STUDY_KEYWORDS = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
)
"""Attributes that every object must carry, even if empty."""

OPTIONAL_STUDY_KEYWORDS = ("IssuerOfPatientID", "StudyDescription")


def read_study(attributes: Attributes, frame_uid: str) -> Study:
    texts = {key: attributes.text(key) for key in STUDY_KEYWORDS + OPTIONAL_STUDY_KEYWORDS}
    return Study(frame_uid, {key: text for key, text in texts.items() if text})
