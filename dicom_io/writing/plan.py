"""Writing the RT Plan that an exported dose refers to."""

from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.uid import RTPlanStorage, RTStructureSetStorage

from dicom_io.objects import Study
from dicom_io.writing.common import (
    RESEARCH_ONLY,
    fitted_text,
    new_object,
    reference,
    save,
    set_inherited,
)


def write_plan(
    path: Path,
    *,
    uid: str,
    study: Study,
    structure_set_uid: str,
    fractions: int | None,
    patient_position: str,
    description: str,
) -> None:
    """Write an unapproved plan without beams: some importers refuse a dose that has no plan."""
    plan = new_plan(
        RTPlanStorage, uid, study, structure_set_uid, fractions, patient_position, description
    )
    save(plan, path)


def new_plan(
    sop_class: str,
    uid: str,
    study: Study,
    structure_set_uid: str,
    fractions: int | None,
    patient_position: str,
    description: str,
) -> Dataset:
    """What either kind of plan holds besides its beams."""
    plan = new_object(sop_class, uid, "RTPLAN", study)
    plan.RTPlanLabel = "DVSF research"
    plan.RTPlanName = RESEARCH_ONLY
    plan.RTPlanDescription = fitted_text(f"{RESEARCH_ONLY}. {description}", 1024)
    plan.RTPlanDate = plan.InstanceCreationDate
    plan.RTPlanTime = plan.InstanceCreationTime
    plan.PlanIntent = "RESEARCH"
    plan.ApprovalStatus = "UNAPPROVED"
    plan.RTPlanGeometry = "PATIENT"
    plan.ReferencedStructureSetSequence = [reference(RTStructureSetStorage, structure_set_uid)]

    group = Dataset()
    group.FractionGroupNumber = 1
    group.NumberOfFractionsPlanned = fractions
    group.NumberOfBeams = 0
    group.NumberOfBrachyApplicationSetups = 0
    plan.FractionGroupSequence = [group]

    if patient_position:
        setup = Dataset()
        setup.PatientSetupNumber = 1
        set_inherited(setup, "PatientPosition", patient_position)
        plan.PatientSetupSequence = [setup]
    return plan
