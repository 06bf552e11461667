"""Reading and checking all that is quick to read, before any long work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dicom_io import BEAMLETS, InputError, Warn, explain_bare_names, file_exists, find_dicom
from pipeline.core import CourseDose, Prescription, Workers
from pipeline.evaluation import Assessor, goals_from_reference
from pipeline.export import check_writable, clear_leftovers
from pipeline.prescription import prescription_from, read_prescription, usual_prescription
from pipeline.structures import Case, read_anatomy, resolve_names
from pipeline.workflows.references.load import load_references
from pipeline.workflows.references.total import against_prescription
from pipeline.workflows.request import PlanRequest, Request


@dataclass(frozen=True)
class Inputs:
    case: Case
    references: list[CourseDose]
    paths: list[Path]

    def identity(self) -> dict[str, Any]:
        """For result.json."""
        patient, prescription = self.case.patient, self.case.prescription
        return {
            "frame_of_reference_uid": patient.study.frame_uid,
            "ct_series_uid": patient.ct.series_uid if patient.ct else None,
            "structure_set_uid": patient.structure_set.uid,
            "prescription": {
                "file": Path(prescription.source).name,
                "published": {name: vars(p) for name, p in prescription.paper_parameters.items()},
            },
            "references": [
                {
                    "label": each.label,
                    "files": [path.name for path in each.paths],
                    "uids": each.uids,
                }
                for each in self.references
            ],
        }


def read_inputs(
    request: Request, outputs: Collection[str], warn: Warn, *, needs_goals: bool, needs_dose: bool
) -> Inputs:
    """`outputs` are the names that the run will write."""
    folder, named = request.patient_dir, request.named_paths
    clear_leftovers(folder, folder / BEAMLETS, request.out_dir)
    inventory = find_dicom(folder, [path for path in named if path not in request.references], warn)
    patient = read_anatomy(folder, inventory, warn, request.structures, request.ct_series_uid)
    beamlets = request.beamlets if isinstance(request, PlanRequest) else None
    explain_bare_names(folder, [request.prescription, *request.references, beamlets])
    case = resolve_names(patient, _prescription(request, needs_goals), warn)
    prescription = case.prescription
    if needs_goals:
        prescription.require_goals()
    for note in prescription.notes:
        warn(note)
    paths = [*patient.paths, *named, Path(prescription.source)]
    check_writable(request.out_dir, outputs, paths)
    references = load_references(
        patient,
        request.references,
        warn,
        fractions=prescription.fractions,
        relative_gy=request.relative_gy,
        lenient=not needs_dose,
    )
    for reference in references:
        _check_against_prescription(reference, case, warn)
    return Inputs(case, references, paths)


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


def read_plan_inputs(
    request: PlanRequest, outputs: Collection[str], workers: Workers, warn: Warn
) -> Inputs:
    derive = request.goals_from_reference
    inputs = read_inputs(request, outputs, warn, needs_goals=not derive, needs_dose=derive)
    case, references = inputs.case, inputs.references
    if derive:
        if not references:
            raise InputError(
                f"{request.patient_dir}: there is no reference dose to take goals from. Export an "
                "RTDOSE into this folder, or name one with --reference."
            )
        if len(references) > 1:
            warn(f"The goals come from the first of several references, {references[0].label}.")
        derived = goals_from_reference(references[0], Assessor(case, workers, warn))
        derived.require_goals()
        case = resolve_names(case.patient, derived, warn, case.named)
    if request.equal_coverage:
        case.main_target("--equal-coverage")
    return Inputs(case, references, inputs.paths)


def _prescription(request: Request, needs_goals: bool) -> Prescription:
    given = request.prescription
    if isinstance(given, Mapping):
        return prescription_from(given, "the prescription")
    path = given or usual_prescription(request.patient_dir)
    if given or needs_goals or file_exists(path):
        return read_prescription(path)
    return Prescription("none", ())
