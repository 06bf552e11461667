"""Reading and checking all that is quick to read, before any long work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dicom_io._errors import Warn
from pipeline._patient import Patient, explain_bare_names, find_dicom, read_patient
from pipeline._prescription.document import prescription_from
from pipeline._prescription.files import read_prescription, usual_prescription
from pipeline._prescription.model import Prescription
from pipeline._references import Reference, load_references
from pipeline._request import PlanRequest, Request
from pipeline._results.folder import check_writable
from pipeline._structures.lookup import resolve_names, without_absent


@dataclass(frozen=True)
class Inputs:
    patient: Patient
    prescription: Prescription
    references: list[Reference]
    paths: list[Path]

    def identity(self) -> dict[str, Any]:
        """For result.json."""
        patient, prescription = self.patient, self.prescription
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
    inventory = find_dicom(folder, [path for path in named if path not in request.references], warn)
    patient = read_patient(folder, inventory, warn, request.structures, request.ct_series_uid)
    beamlets = request.beamlets if isinstance(request, PlanRequest) else None
    explain_bare_names(folder, [request.prescription, *request.references, beamlets])
    prescription = without_absent(_prescription(request, needs_goals), patient.structures, warn)
    if needs_goals:
        prescription.require_goals()
    for note in prescription.notes:
        warn(note)
    resolve_names(prescription, patient.structures)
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
    return Inputs(patient, prescription, references, paths)


def _prescription(request: Request, needs_goals: bool) -> Prescription:
    given = request.prescription
    if isinstance(given, Mapping):
        prescription = prescription_from(given, "the prescription")
    elif (
        (path := given or usual_prescription(request.patient_dir)).exists() or given or needs_goals
    ):
        prescription = read_prescription(path)
    else:
        prescription = Prescription("none", ())
    return prescription
