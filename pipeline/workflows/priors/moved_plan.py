"""A plan that was made on an earlier scan, laid on the patient's own."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dicom_io import (
    InputError,
    Inventory,
    Rigid,
    Warn,
    open_patient,
    read_ion_plan,
    read_photon_plan,
    read_plan_summary,
)
from pipeline.core import RIGID, Registration, Workers
from pipeline.evaluation import Assessor, Verdict
from pipeline.structures import Anatomy, Case, resolve_names
from pipeline.workflows.priors.exports import EarlierExport, quietly
from pipeline.workflows.priors.registration import registration_of
from pipeline.workflows.references.load import load_references


@dataclass(frozen=True)
class MovedPlan:
    path: Path
    frame_uid: str
    registration: Registration
    isocentre_xyz_mm: tuple[float, float, float]
    """Of its first beam, in its own frame of reference."""

    @property
    def shift(self) -> Rigid:
        """For a new plan, which keeps the angles that a machine can deliver."""
        return self.registration.rigid.shift_at(self.isocentre_xyz_mm)


def frame_of_plan(path: Path | None) -> str:
    """Empty if it is not given, or if the plan cannot be read."""
    with suppress(InputError):  # whatever needs the plan will report that
        return read_plan_summary(path, quietly).frame_uid if path else ""
    return ""


def moved_plan(
    path: Path | None, asked: Path | str | None, case: Case, whole: Inventory, warn: Warn
) -> MovedPlan | None:
    """None unless the plan is in another frame of reference than the patient.

    `asked` is a REG or "rigid". Without one, a prior course in the plan's frame lends its own.
    """
    frame_uid, own_uid = frame_of_plan(path), case.patient.study.frame_uid
    if path is None or not frame_uid or own_uid in ("", frame_uid):
        if asked:
            warn("--registration was not used, as there is no plan from another scan.")
        return None
    found = next((each.registration for each in case.priors if each.frame_uid == frame_uid), None)
    if asked:
        found = registration_of(EarlierExport(path), frame_uid, asked, case.patient, whole, warn)
    if found is None:
        raise InputError(
            f"{path}: its frame of reference is {frame_uid}, but the patient's is {own_uid}. If it "
            f"was made on an earlier scan of this patient, give --registration with a DICOM REG, "
            f"or --registration {RIGID} to have the two CTs registered."
        )
    if read_plan_summary(path, quietly).of_ions:
        isocentre_mm = read_ion_plan(path, quietly).layers[0].setup.isocentre_xyz_mm
    else:
        isocentre_mm = read_photon_plan(path, quietly).beams[0].isocentre_xyz_mm
    return MovedPlan(path, frame_uid, found, isocentre_mm)


def earlier_verdicts(
    moved: MovedPlan, case: Case, whole: Inventory, workers: Workers
) -> tuple[Verdict, ...]:
    """Of the plan's own dose on the earlier contours, if both are beside it.

    Totals and LET are left out, as are the goals of any structure that those contours lack.
    """
    export, uid = EarlierExport(moved.path), read_plan_summary(moved.path, quietly).uid
    images, contours, plans, doses = (
        tuple(export.in_frame(moved.frame_uid, kind, whole))
        for kind in ("ct_images", "structure_sets", "plans", "doses")
    )
    with suppress(InputError):
        found = open_patient(export.folder, Inventory(images, contours, plans, doses), quietly)
        patient = Anatomy.of(found, quietly)
        stated = case.prescription
        goals = tuple(goal for goal in stated.goals if goal.on_own_dose and not goal.index)
        names = tuple({name for goal in goals for name in goal.reads})
        asked = replace(stated, goals=goals, optional=names, models=(), normalise=None)
        earlier = resolve_names(patient, replace(asked, prescribed_gy={}), quietly)
        for dose in load_references(patient, (), quietly, lenient=True):
            if dose.plan_uids == (uid,):
                return Assessor(earlier, workers, quietly).measure(dose).verdicts
    return ()
