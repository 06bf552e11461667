"""Reading and checking all that is quick to read, before any long work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dicom_io import (
    BEAM_MODEL,
    BEAMLETS,
    InputError,
    Inventory,
    Warn,
    describe_groups,
    explain_bare_names,
    file_exists,
    find_dicom,
)
from pipeline.core import CourseDose, Prescription, Workers
from pipeline.evaluation import Assessor, goals_from_reference
from pipeline.export import check_writable, clear_leftovers
from pipeline.prescription import (
    PRESCRIPTION,
    prescription_from,
    read_prescription,
    usual_prescription,
)
from pipeline.structures import Case, read_anatomy, resolve_names
from pipeline.workflows.beams import own_doses
from pipeline.workflows.priors.courses import prior_paths, with_priors
from pipeline.workflows.priors.exports import without_frames, without_priors
from pipeline.workflows.priors.moved_plan import MovedPlan, frame_of_plan, moved_plan
from pipeline.workflows.references.let import with_let_beside
from pipeline.workflows.references.load import load_references
from pipeline.workflows.references.total import against_prescription
from pipeline.workflows.request import EngineRequest, PlanRequest, Request
from pipeline.workflows.starter import warn_if_plan_prescribes_otherwise

_NO_PRESCRIPTION = "none"


@dataclass(frozen=True)
class Inputs:
    case: Case
    references: list[CourseDose]
    paths: list[Path]
    whole: Inventory
    """All the DICOM in the patient's folder, with that of earlier courses."""
    moved: MovedPlan | None = None
    """If the plan that was named is from an earlier scan."""

    def identity(self) -> dict[str, Any]:
        """For result.json."""
        patient, prescription = self.case.patient, self.case.prescription
        priors = self.case.priors
        return {
            "frame_of_reference_uid": patient.study.frame_uid,
            "ct_series_uid": patient.ct.series_uid if patient.ct else None,
            "structure_set_uid": patient.structure_set.uid,
            "prescription": {
                "file": Path(prescription.source).name,
                "published": {name: vars(p) for name, p in prescription.paper_parameters.items()},
            },
            "references": [_files_of(each) for each in self.references],
            **({"priors": [_files_of(e.dose) for e in priors]} if priors else {}),
        }


def _files_of(dose: CourseDose) -> dict[str, Any]:
    return {"label": dose.label, "files": [path.name for path in dose.paths], "uids": dose.uids}


def read_inputs(
    request: Request, outputs: Collection[str], warn: Warn, *, needs_goals: bool, needs_dose: bool
) -> Inputs:
    """`outputs` are the names that the run will write."""
    folder, named = request.patient_dir, request.named_paths
    clear_leftovers(folder, folder / BEAMLETS, request.out_dir)
    engine = [request.from_plan, request.beam_model] if isinstance(request, EngineRequest) else []
    explain_bare_names(folder, engine)
    whole = find_dicom(folder, [p for p in named if p not in (*request.references, *engine)], warn)
    try:
        prescription = _prescription(request, needs_goals)
    except InputError:  # a fault in the DICOM is told first, unless it may come from this one
        if len(whole.structure_sets) < 2:
            read_anatomy(folder, whole, warn, request.structures, request.ct_series_uid)
        explain_bare_names(folder, [request.prescription])
        raise
    inventory = without_priors(whole, prescription.priors, folder)
    if isinstance(request, EngineRequest):
        inventory = without_frames(inventory, {frame_of_plan(request.from_plan)} - {""})
    patient = read_anatomy(folder, inventory, warn, request.structures, request.ct_series_uid)
    beamlets = request.beamlets if isinstance(request, PlanRequest) else None
    explain_bare_names(folder, [*request.references, beamlets])
    case = resolve_names(patient, prescription, warn)
    prescription = case.prescription
    if needs_goals:
        prescription.require_goals()
    for note in prescription.notes:
        warn(note)
    case, moved = with_priors(case, warn, whole), None
    if isinstance(request, EngineRequest):
        moved = moved_plan(request.from_plan, request.registration, case, whole, warn)
    paths = [*patient.paths, *named, Path(prescription.source), *prior_paths(case)]
    settings = prescription.engine
    paths += filter(None, [settings.beam_model, settings.ct_curve, prescription.protocol])
    # An earlier run's beam model may well be this run's, and then stays as it is.
    model = (request.out_dir / BEAM_MODEL).resolve()
    check_writable(request.out_dir, outputs, [path for path in paths if path.resolve() != model])
    references = load_references(
        patient,
        request.references,
        warn,
        fractions=prescription.fractions,
        relative_gy=request.relative_gy,
        lenient=not needs_dose,
    )
    references = [with_let_beside(each, prescription.rbe, warn) for each in references]
    for reference in references:
        _check_against_prescription(reference, case, warn)
        _check_fractions(reference, case.prescription, warn)
        if any(set(reference.uids) & set(each.dose.uids) for each in case.priors):
            warn(
                f"{reference.paths[0]}: this is also a prior course, so its totals count it twice."
            )
    return Inputs(case, references, paths, whole, moved)


def _check_against_prescription(reference: CourseDose, case: Case, warn: Warn) -> None:
    levels_gy = [max(case.targets_gy.values())] if case.targets_gy else []
    if levels_gy and (doubt := against_prescription(float(reference.dose_gy.max()), levels_gy)):
        warn(f"{reference.paths[0]}: {doubt}")
    if (
        case.prescription.weighted or (case.prescription.rbe or 1) != 1
    ) and not reference.effective:
        kind = "physical dose" if reference.effective is False else "not marked as RBE-weighted"
        warn(
            f"The goals are in Gy(RBE), but {reference.label} is {kind}, and is scored as it is. "
            "If it is the physical dose of protons, its figures are 10% too low."
        )


def _check_fractions(reference: CourseDose, prescription: Prescription, warn: Warn) -> None:
    """A goal in EQD2 or BED has already asked for the prescription's `fractions`."""
    if reference.group_fractions:
        parts = describe_groups(reference.group_fractions)
    elif len(reference.plan_uids) > 1:
        parts = "several plans"
    else:
        return
    if any(goal.scale for goal in prescription.goals):
        warn(
            f"{reference.paths[0]}: it sums {parts}. Its EQD2 and BED are for the prescription's "
            f"{prescription.fractions} `fractions`, all of one size. Check that this is the "
            "number of its sessions."
        )


def with_source_of_goals(request: PlanRequest) -> PlanRequest:
    """With no prescription, the goals come from the reference dose."""
    if request.prescription is None and not file_exists(usual_prescription(request.patient_dir)):
        return replace(request, goals_from_reference=True)
    return request


def read_plan_inputs(
    request: PlanRequest, outputs: Collection[str], workers: Workers, warn: Warn
) -> Inputs:
    derive = request.goals_from_reference
    inputs = read_inputs(request, outputs, warn, needs_goals=not derive, needs_dose=derive)
    case, references = inputs.case, inputs.references
    if derive:
        if not references and case.prescription.source == _NO_PRESCRIPTION:
            raise InputError(
                f"{request.patient_dir / PRESCRIPTION}: cannot read the prescription (there is no "
                "such file), and there is no reference dose to take goals from. `inspect` prints "
                "one to start from."
            )
        if not references:
            raise InputError(
                f"{request.patient_dir}: there is no reference dose to take goals from. Export an "
                "RTDOSE into this folder, or name one with --reference."
            )
        own = (
            own_doses(request.from_plan, references, case.patient, warn)
            if request.from_plan
            else []
        )
        model = (own or references)[0]
        if len(references) > 1:
            which = "the plan's own dose" if own else "the first of several references"
            warn(f"The goals come from {which}, {model.label}.")
        elif case.prescription.source == _NO_PRESCRIPTION:
            warn(
                "There is no prescription, so the goals come from the reference dose, "
                f"{model.label}."
            )
        derived = goals_from_reference(model, Assessor(case, workers, warn))
        derived.require_goals()
        case = replace(resolve_names(case.patient, derived, warn, case.named), priors=case.priors)
    warn_if_plan_prescribes_otherwise(case, warn)
    if request.equal_coverage:
        case.main_target("--equal-coverage")
    return replace(inputs, case=case)


def _prescription(request: Request, needs_goals: bool) -> Prescription:
    given = request.prescription
    if isinstance(given, Mapping):
        return prescription_from(given, "the prescription")
    path = given or usual_prescription(request.patient_dir)
    if given or needs_goals or file_exists(path):
        return read_prescription(path, request.sheet)
    return Prescription(_NO_PRESCRIPTION, ())
