"""Where a run's beams come from, and which of the doses at hand is their own."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dicom_io import Header, InputError, Patient, Warn, read_plan_summary
from pipeline.core import CourseDose, EngineSettings


def with_beams(settings: EngineSettings, patient: Patient, folder: Path) -> EngineSettings | None:
    """A named plan's, the listed ones, or those of the folder's one plan, if there are any."""
    if settings.from_plan or settings.beams:
        return settings
    plan = only_plan(patient, folder)
    return replace(settings, from_plan=plan) if plan else None


def plans_with_beams(patient: Patient) -> list[Header]:
    plans = patient.inventory.plans
    return [each for each in plans if read_plan_summary(each.path, lambda _: None).has_beams]


def only_plan(patient: Patient, folder: Path) -> Path | None:
    if len(plans := plans_with_beams(patient)) > 1:
        listed = "; ".join(f"{each.path} ({each.label})" for each in plans)
        raise InputError(
            f"{folder}: there are several RTPLANs: {listed}. Choose one with --from-plan."
        )
    return plans[0].path if plans else None


def own_doses(
    path: Path, doses: Sequence[CourseDose], patient: Patient, warn: Warn
) -> list[CourseDose]:
    """Those that cite the plan. Anonymisers break that link, so a lone plan has the lone dose."""
    uid, plans = read_plan_summary(path, warn).uid, patient.inventory.plans
    own = [dose for dose in doses if dose.plan_uids == (uid,)]
    if (
        not own
        and len(doses) == 1
        and len(doses[0].plan_uids) <= 1
        and [each.uid for each in plans] == [uid]
    ):
        warn(
            f"{doses[0].paths[0]}: it does not cite the only plan here, and was taken for its dose."
        )
        return list(doses)
    return own
