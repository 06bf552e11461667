"""Opening a patient for a live session: what its folder holds, and the goals to start from."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from dicom_io import InputError, Warn, file_exists
from pipeline.beamlets import has_beamlets
from pipeline.evaluation import goals_from_reference
from pipeline.prescription import (
    EditedPrescription,
    prescription_text,
    usual_prescription,
)
from pipeline.workflows.beams import plans_with_beams
from pipeline.workflows.editing.planner import Planner
from pipeline.workflows.editing.saving import read_for_editing
from pipeline.workflows.fractions import with_own_fractions
from pipeline.workflows.inputs import Inputs, read_inputs
from pipeline.workflows.request import PlanRequest
from pipeline.workflows.results import plan_names


@dataclass(frozen=True)
class OpenedPatient:
    request: PlanRequest
    inputs: Inputs
    source: Path
    """The prescription, which need not exist."""
    stated: EditedPrescription | None
    fault: str
    """Why there is a prescription and yet nothing is `stated`."""

    @property
    def has_beams(self) -> bool:
        """Without any [[beams]]."""
        request = self.request
        given = request.beamlets or request.from_plan or has_beamlets(request.patient_dir)
        return bool(given or plans_with_beams(self.inputs.case.patient))

    def contents(self) -> Iterator[tuple[str, str]]:
        case, references = self.inputs.case, self.inputs.references
        ct, patient, request = case.patient.ct, case.patient, self.request
        if not request.anonymous:
            yield "Folder", str(request.patient_dir)
        yield "CT", f"{len(ct.slices)} slices" if ct else "none, so the patient counts as water"
        yield "Structures", ", ".join(each.name for each in patient.structures if each.shape.slabs)
        yield "Plans", ", ".join(each.label for each in patient.inventory.plans) or "none"
        yield "Reference doses", ", ".join(each.label for each in references) or "none"
        stored = request.beamlets or has_beamlets(request.patient_dir)
        yield "Beamlets", "stored" if stored else "none; they are calculated for the first plan"
        if case.priors:
            yield "Prior courses", ", ".join(each.dose.paths[0].name for each in case.priors)
        count = (
            f"{self.source.name}, with {len(self.stated.lines)} goals" if self.stated else "none"
        )
        yield "Prescription", self.fault or count

    def without_goals(self) -> EditedPrescription:
        return replace(self.stated, lines=()) if self.stated else EditedPrescription({})

    def from_reference(self, planner: Planner, warn: Warn) -> EditedPrescription:
        if not (references := self.inputs.references):
            raise InputError("There is no reference dose to take goals from.")
        assessor = planner.assessor(self.inputs.case, warn, references[0].grid)
        derived = goals_from_reference(references[0], assessor)
        lines = EditedPrescription.of(tomllib.loads(prescription_text(derived, ""))).lines
        edited = replace(self.without_goals(), lines=lines)
        return edited.with_setting("fractions", derived.fractions) if derived.fractions else edited


def open_for_editing(request: PlanRequest, warn: Warn) -> OpenedPatient:
    """A faulty prescription does not keep the page from opening: one can start without it."""
    named = request.prescription
    source = named if isinstance(named, Path) else usual_prescription(request.patient_dir)
    given: Path | dict = source if file_exists(source) else {}
    request = replace(request, prescription=given, goals_from_reference=False)
    stated, fault = None, ""
    try:
        if file_exists(source):
            stated = read_for_editing(source, request.sheet)
    except InputError as error:
        fault = str(error)

    def read(request: PlanRequest) -> Inputs:
        return read_inputs(request, plan_names(request), warn, needs_goals=False, needs_dose=False)

    try:
        inputs = read(request)
    except InputError:
        if not (fault or (stated and "prior" not in stated.rest)):
            raise
        inputs = read(replace(request, prescription={}))
    return OpenedPatient(request, with_own_fractions(inputs), source, stated, fault)
