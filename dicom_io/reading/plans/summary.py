"""The fractions and beams of an RT Plan or RT Ion Plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dicom_io.errors import Warn
from dicom_io.reading.file import read_whole, reading
from dicom_io.reading.plans.beams import is_for_treatment


@dataclass(frozen=True)
class FractionGroup:
    fractions: int | None
    beams: dict[int, str]
    """The names of the beams that give dose, by number."""


@dataclass(frozen=True)
class PrescribedDose:
    dose_gy: float
    roi_number: int | None
    description: str
    at_point: bool


@dataclass(frozen=True)
class PlanSummary:
    label: str
    groups: dict[int, FractionGroup]
    targets: tuple[PrescribedDose, ...] = ()
    """Highest dose first."""
    uid: str = ""
    of_ions: bool = False
    has_beams: bool = False
    """Or brachytherapy sources. A plan can also be a mere label for a dose."""
    frame_uid: str = ""

    @property
    def group_fractions(self) -> tuple[int, ...]:
        """Of the groups that give their number, without those that hold only set-up fields.

        Empty if only one of several does, as its number would pass for the plan's.
        """
        treating = [group for group in self.groups.values() if group.beams]
        counts = tuple(g.fractions for g in treating or self.groups.values() if g.fractions)
        return () if len(counts) == 1 < len(treating) else counts

    @property
    def fractions(self) -> int | None:
        """None for several groups, which may run side by side or one after another."""
        return self.group_fractions[0] if len(self.group_fractions) == 1 else None


def describe_groups(fractions: Sequence[int]) -> str:
    *others, last = fractions
    return (
        f"groups of {', '.join(map(str, others))} and {last} fractions, which may run side by side "
        "or one after another"
    )


def read_plan_summary(path: Path, warn: Warn) -> PlanSummary:
    attributes = read_whole(path, warn)
    with reading(path):
        beams = {
            int(beam.number("BeamNumber")): beam
            for beam in (*attributes.items("BeamSequence"), *attributes.items("IonBeamSequence"))
        }
        groups: dict[int, FractionGroup] = {}
        listed = attributes.items("FractionGroupSequence")
        for group in listed:
            treating = {}
            for cited in group.items("ReferencedBeamSequence"):
                number = int(cited.number("ReferencedBeamNumber"))
                beam = beams.get(number)
                treats = beam is None or is_for_treatment(beam)
                if treats and cited.number("BeamMeterset", default=1) > 0:
                    treating[number] = beam.text("BeamName") if beam else ""
            fractions = int(group.number("NumberOfFractionsPlanned", default=-1))
            if fractions == 0 and len(listed) > 1:
                treating = {}
            if (key := int(group.number("FractionGroupNumber", default=1))) in groups:
                key = max(groups) + 1  # so that it does not hide its namesake
            groups[key] = FractionGroup(fractions if fractions > 0 else None, treating)
        label = attributes.text("RTPlanLabel") or attributes.text("RTPlanName")
        targets = [
            PrescribedDose(
                dose_gy,
                int(each.number("ReferencedROINumber"))
                if each.code("ReferencedROINumber")
                else None,
                each.text("DoseReferenceDescription"),
                each.code("DoseReferenceStructureType") in ("POINT", "COORDINATES"),
            )
            for each in attributes.items("DoseReferenceSequence")
            if (dose_gy := each.number("TargetPrescriptionDose", default=0)) > 0
        ]
        return PlanSummary(
            label,
            groups,
            tuple(sorted(targets, key=lambda each: -each.dose_gy)),
            attributes.code("SOPInstanceUID"),
            of_ions=bool(attributes.items("IonBeamSequence"))
            or ("IonBeamSequence" in attributes.dataset and not beams),
            has_beams=bool(beams) or "ApplicationSetupSequence" in attributes.dataset,
            frame_uid=attributes.code("FrameOfReferenceUID"),
        )
