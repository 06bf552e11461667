"""What an RT Dose says it is the dose of."""

import re
from dataclasses import dataclass
from pathlib import Path

from dicom_io.errors import Warn
from dicom_io.reading.dose import require_dose
from dicom_io.reading.file import read_whole, reading

_NOT_DOSE = {"let", "letd", "lett", "dlet", "letxd", "dadlet", "kev", "uncertainty", "variance"}
_CONVERTED = {"eqd2", "bed", "ntd"}
_FILLERS = (
    "dose track averaged average weighted mean cube map distribution beam field total sum plan in "
    "of per to water medium proton protons primary all matrad mc d t x um µm μm m gy statistical"
)


@dataclass(frozen=True)
class DoseSummary:
    path: Path
    uid: str
    series_uid: str
    frame_uid: str
    summation: str
    plan_uids: tuple[str, ...]
    fraction_group: int | None
    beams: frozenset[int]
    relative: bool
    planes: int
    """0 if the file has no grid."""
    has_dvhs: bool
    description: str
    comment: str
    system: str
    dose_type: str
    patient_id: str = ""

    @property
    def other_quantity(self) -> str:
        """Its own name for what it holds, if that is no dose. DICOM has no unit for LET."""
        for text in (self.comment, self.description, self.dose_type):
            words = set(re.findall(r"[^\W\d_]+", text.lower()))
            if words & _NOT_DOSE and words <= _NOT_DOSE.union(_FILLERS.split()):
                return text
        return ""

    @property
    def doubtful_name(self) -> str:
        """A name that speaks of another quantity, but could as well be that of a plan."""
        for text in (self.comment, self.description):
            if set(re.findall(r"[^\W_]+", text.lower())) & (_NOT_DOSE | _CONVERTED):
                return text
        return ""


def read_dose_summary(path: Path, warn: Warn) -> DoseSummary:
    attributes = read_whole(path, warn)
    with reading(path):
        require_dose(attributes)
        plans = attributes.items("ReferencedRTPlanSequence")
        groups = [each for plan in plans for each in plan.items("ReferencedFractionGroupSequence")]
        numbers = [group.numbers("ReferencedFractionGroupNumber") for group in groups]
        frames = max(int(attributes.number("NumberOfFrames", default=1)), 1)
        return DoseSummary(
            path=path,
            uid=attributes.code("SOPInstanceUID"),
            series_uid=attributes.code("SeriesInstanceUID"),
            frame_uid=attributes.code("FrameOfReferenceUID"),
            summation=attributes.code("DoseSummationType").upper() or "PLAN",
            plan_uids=tuple(filter(None, (p.code("ReferencedSOPInstanceUID") for p in plans))),
            fraction_group=next((int(number[0]) for number in numbers if number.size), None),
            beams=frozenset(
                int(number)
                for group in groups
                for beam in group.items("ReferencedBeamSequence")
                for number in beam.numbers("ReferencedBeamNumber")
            ),
            relative=attributes.code("DoseUnits").upper() == "RELATIVE",
            planes=frames if attributes.raw("PixelData") else 0,
            has_dvhs="DVHSequence" in attributes.dataset,
            description=attributes.text("SeriesDescription"),
            comment=attributes.text("DoseComment"),
            system=attributes.text("ManufacturerModelName") or attributes.text("Manufacturer"),
            dose_type=attributes.code("DoseType").upper() or "PHYSICAL",
            patient_id=attributes.text("PatientID"),
        )
