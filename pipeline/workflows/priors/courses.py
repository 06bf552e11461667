"""From the prescription's `[[prior]]` tables to courses that lie on the patient."""

from dataclasses import replace
from pathlib import Path

from dicom_io import (
    DoseSummary,
    InputError,
    Inventory,
    Warn,
    read_dose_summary,
    read_plan_summary,
)
from pipeline.core import RIGID, CourseDose, PriorChoice, PriorCourse, Registration
from pipeline.evaluation import prior_verdict, uncovered_shares
from pipeline.structures import Case
from pipeline.workflows.priors.exports import EarlierExport
from pipeline.workflows.priors.registration import registration_of
from pipeline.workflows.references.courses import Course, find_courses
from pipeline.workflows.references.total import TOO_LOW, total

_LEAST_UNCOVERED, _LEAST_LACK_GY = 0.0005, 0.01
_LEAST_FRACTION_GY, _MOST_FRACTION_GY = 0.45, 45.0


def with_priors(
    case: Case, warn: Warn, whole: Inventory | None = None, earlier: Case | None = None
) -> Case:
    """`whole` is all in the patient's folder, where a prior course's files may be too.

    The courses of an `earlier` case of this patient are not read again.
    """
    if not (choices := case.prescription.priors):
        return case
    if earlier and earlier.prescription.priors == choices:
        case = replace(earlier, prescription=case.prescription, named=case.named)
    else:
        case = replace(case, priors=_courses(case, whole or case.patient.inventory, warn))
    for course in case.priors:
        _check_use(course, case, warn)
    if not any(goal.total for goal in case.prescription.measures):
        warn(
            "No goal has total = true, so the prior dose is only shown, and every goal sees the "
            "new course alone."
        )
    return _with_lacking_doses(case, warn)


def _courses(case: Case, whole: Inventory, warn: Warn) -> tuple[PriorCourse, ...]:
    priors: list[PriorCourse] = []
    for number, choice in enumerate(case.prescription.priors, 1):
        course = _course(choice, case, whole, warn)
        if any(set(course.dose.uids) & set(each.dose.uids) for each in priors):
            raise InputError(f"{choice.dose}: two [[prior]] tables name this dose. Keep one.")
        priors.append(replace(course, dose=replace(course.dose, label=f"Prior course {number}")))
        _warn_of_uncovered(priors[-1], case, warn)
    return tuple(priors)


def _course(choice: PriorChoice, case: Case, whole: Inventory, warn: Warn) -> PriorCourse:
    export = EarlierExport(choice.dose)
    course = _only_course(export, warn)
    head, own_id = course.first, case.patient.study.attributes.get("PatientID", "")
    if head.patient_id and own_id and head.patient_id != own_id:
        warn(
            f"{head.path}: this prior dose has another patient ID than the structure set. Check "
            "that it is this patient's."
        )
    plans = [each for each in (*export.inventory.plans, *whole.plans) if each.uid in head.plan_uids]
    if not plans and head.plan_uids and not choice.fractions:
        plans = [each for each in export.above.plans if each.uid in head.plan_uids]
    plan = read_plan_summary(plans[0].path, warn) if plans and len(head.plan_uids) == 1 else None
    dose = total(course, plan, None, None, None, warn)
    if lacking := [note for note in dose.notes if note.endswith(TOO_LOW)]:
        raise InputError(f"{head.path}: {lacking[0]} Export the dose of the whole prior course.")
    dose = replace(dose, fractions=_fractions(choice, dose, warn))
    if dose.dose_gy.min() < 0 or not dose.dose_gy.any():
        raise InputError(
            f"{head.path}: this dose is negative somewhere, or 0 everywhere, so it is no course's. "
            "Export the prior plan's own dose."
        )
    registration = _registration(choice, export, head, case, whole, warn)
    of_ions = bool(plan and plan.of_ions)
    recovery = {case.find(name).name: share for name, share in choice.recovery.items()}
    return PriorCourse(dose, recovery, registration, head.frame_uid, of_ions)


def _only_course(export: EarlierExport, warn: Warn) -> Course:
    files = [read_dose_summary(path, warn) for path in export.dose_paths(warn)]
    courses = find_courses(
        [file for file in files if file.planes and not file.other_quantity], warn
    )
    if not courses:
        raise InputError(f"{export.path}: it holds no dose grid. Name the prior course's RTDOSE.")
    if courses[1:]:
        listed = ", ".join(str(course.first.path) for course in courses)
        raise InputError(
            f"{export.path}: it holds {len(courses)} doses: {listed}. Name the one that is meant, "
            "and give each course a [[prior]] of its own."
        )
    for file in (part[0] for part in courses[0].parts):
        _require_whole_course(file)
    return courses[0]


def _require_whole_course(file: DoseSummary) -> None:
    if file.relative:
        cause = "this dose is relative, and not in Gy"
    elif file.summation.endswith("_SESSION"):
        cause = "this is the dose of one fraction"
    elif file.dose_type == "ERROR":
        cause = "this is a difference or an uncertainty"
    else:
        return
    raise InputError(
        f"{file.path}: {cause}. A prior dose must be that of the whole course, in Gy. Export it so."
    )


def _fractions(choice: PriorChoice, dose: CourseDose, warn: Warn) -> int | None:
    path, fractions = dose.paths[0], choice.fractions or dose.fractions
    if choice.fractions and dose.fractions not in (None, choice.fractions):
        warn(
            f"{path}: its plan has {dose.fractions} fractions, but the prescription's "
            f"{choice.fractions} were used for EQD2 and BED. The dose itself was not scaled."
        )
    highest_gy = float(dose.dose_gy.max())
    if fractions and fractions > 1 and 0 < highest_gy / fractions < _LEAST_FRACTION_GY:
        raise InputError(
            f"{path}: its highest dose is {highest_gy:.3g} Gy in {fractions} fractions, so it "
            "seems to be the dose of one fraction. Export that of the whole course."
        )
    if highest_gy / (fractions or 10) > _MOST_FRACTION_GY:
        warn(f"{path}: its highest dose is {highest_gy:.4g} Gy. Is it in cGy or percent?")
    return fractions


def _registration(
    choice: PriorChoice,
    export: EarlierExport,
    head: DoseSummary,
    case: Case,
    whole: Inventory,
    warn: Warn,
) -> Registration | None:
    patient = case.patient
    if head.frame_uid and head.frame_uid == patient.study.frame_uid:
        if choice.registration:
            warn(
                f"{head.path}: it is in the patient's own frame of reference, so its registration "
                "was not used."
            )
        return None
    if choice.registration is None:
        raise InputError(
            f"{head.path}: its frame of reference is {head.frame_uid or 'not given'}, and the "
            f"patient's is {patient.study.frame_uid or 'not given'}, so the two may not line up. "
            f'In its [[prior]], name a DICOM REG, as in registration = "REG.dcm", or write '
            f'registration = "{RIGID}" to have the two CTs registered.'
        )
    return registration_of(export, head.frame_uid, choice.registration, patient, whole, warn)


def _check_use(course: PriorCourse, case: Case, warn: Warn) -> None:
    """Against the goals that convert it."""
    scaled = [goal for goal in case.prescription.measures if goal.total and goal.scale]
    if scaled and not course.dose.fractions:
        raise InputError(
            f'{course.dose.paths[0]}: "{scaled[0]}" needs this course\'s number of fractions, and '
            "no plan beside it gives one. Add it to its [[prior]], as in fractions = 25."
        )
    for name in sorted(course.recovery.keys() - {case.named[g.structure].name for g in scaled}):
        warn(
            f"The recovery of {name} was not used: it applies to that structure's total goals in "
            "EQD2 or BED, and it has none."
        )


def _warn_of_uncovered(course: PriorCourse, case: Case, warn: Warn) -> None:
    shares = uncovered_shares(course, case.structures)
    if listed := [f"{v:.1%} of {name}" for name, v in shares.items() if v >= _LEAST_UNCOVERED]:
        warn(
            f"The dose grid of {course.dose.label.lower()} does not cover {', '.join(listed)}. "
            "Its dose counts as 0 Gy there, so a total may be too low."
        )


def _with_lacking_doses(case: Case, warn: Warn) -> Case:
    """A target with only total goals is prescribed what its prior dose lacks."""
    prescription, lacking_gy = case.prescription, {}
    volumes_cc = {name: each.volume_cc for name, each in case.named.items()}
    plain = prescription.deciding_goals(volumes_cc, total=False)
    for name, goal in prescription.deciding_goals(volumes_cc, total=True).items():
        if name in plain:
            continue
        reached_gy, scale = prior_verdict(goal, case).reached_gy, goal.scale
        if reached_gy < goal.dose_gy - _LEAST_LACK_GY:
            lack = scale.of(goal.dose_gy) - scale.of(reached_gy) if scale else 0.0
            lacking_gy[name] = round(
                scale.physical_gy(lack) if scale else goal.dose_gy - reached_gy, 2
            )
        else:
            warn(f'The prior dose alone meets "{goal}", so that goal asks for no new dose.')
    return replace(case, prescription=replace(prescription, lacking_gy=lacking_gy))


def prior_paths(case: Case) -> list[Path]:
    """The files that no result may replace."""
    named = (each.registration for each in case.prescription.priors)
    doses = (path for each in case.priors for path in each.dose.paths)
    return [*doses, *(path for path in named if isinstance(path, Path))]
