"""A planning run: the only place that knows the order of the stages."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError
from dicom_io._write_dose import quantise
from pipeline._beamlets.influence import Influence, Reading
from pipeline._beamlets.load import load_beamlets
from pipeline._engine.calculate import calculate_beamlets
from pipeline._evaluation.region import ContourRegion
from pipeline._evaluation.score import ScoredPlan, lay_on_grid, score_plan, warn_if_uncovered
from pipeline._findings import Findings
from pipeline._options import SolverOptions
from pipeline._parallel import Workers
from pipeline._patient import BEAMLETS, PRESCRIPTION, RESULTS, Patient, find_dicom, read_patient
from pipeline._prescription.document import prescription_from, read_prescription
from pipeline._prescription.model import Prescription
from pipeline._progress import Progress
from pipeline._report.write import write_report
from pipeline._results.dicom import write_dicom
from pipeline._results.folder import check_writable, staged
from pipeline._results.record import write_record
from pipeline._results.weights import write_weights
from pipeline._run_beamlets import prescribed_settings
from pipeline._solver.choose import check_reach, find_weights
from pipeline._solver.problem import pose
from pipeline._structures.lookup import resolve_names

_FILES = (
    "rtdose.dcm",
    "rtplan.dcm",
    "weights.csv",
    "report.html",
    "dvh.csv",
    "dvh.png",
    "result.json",
)


@dataclass(frozen=True)
class PlanRequest:
    patient_dir: Path
    options: SolverOptions
    prescription: Path | Mapping[str, Any] | None = None
    beamlets: Path | Callable[[Reading], Influence] | None = None
    out: Path | None = None

    @property
    def out_dir(self) -> Path:
        return self.out or self.patient_dir / RESULTS


def run_plan(request: PlanRequest, progress: Progress) -> Findings:
    with Workers(request.options.threads) as workers:
        return _run(request, progress, workers)


def _run(request: PlanRequest, progress: Progress, workers: Workers) -> Findings:
    warn, beamlets = progress.warn, request.beamlets or request.patient_dir / BEAMLETS
    given = [path for path in (beamlets, request.prescription) if isinstance(path, Path)]
    with progress.stage("import", "Reading the patient"):
        inventory = find_dicom(request.patient_dir, given, warn)
        patient = read_patient(request.patient_dir, inventory, warn)
        prescription = _prescription(request)
        named = resolve_names(prescription, patient.structures)
        check_writable(request.out_dir, _FILES, [*patient.paths, *given])
        if isinstance(beamlets, Path) and request.out_dir.resolve().is_relative_to(
            beamlets.resolve()
        ):
            raise InputError(
                f"{request.out_dir}: this is among the beamlets. Choose another --out."
            )

    influence = _beamlets(request, patient, prescription, progress, workers)
    patient.require_same_frame(influence.source, influence.frame_uid)

    with progress.stage("rasterize", "Rasterizing the structures"):
        regions = lay_on_grid(patient.structures, influence.grid)
        problem = pose(
            influence.matrix, influence.grid, prescription, patient.structures, named, regions
        )
        check_reach(problem, influence.source, workers)
        warn_if_uncovered(regions, "the beamlets' dose grid", warn)

    solution = find_weights(problem, request.options, workers, progress)

    with progress.stage("evaluate", "Scoring the dose"):
        dose_gy = influence.matrix.dose(solution.weights, workers)
        stored = quantise(dose_gy.reshape(influence.grid.shape_zyx))
        plan = score_plan(
            "DVSF", stored.dose_gy, influence.grid, regions, prescription.goals, named, workers
        )
        targets_gy = prescription.targets_gy({name: s.volume_cc for name, s in named.items()})
        plans, facts = [plan], _facts(influence, prescription)
        if influence.given_plan:
            target = (
                regions[named[max(targets_gy, key=targets_gy.__getitem__)].name]
                if targets_gy
                else None
            )
            label, given_gy, facts["Plan weights"] = _given_plan(influence, plan, target, workers)
            plans.append(
                score_plan(
                    label, given_gy, influence.grid, regions, prescription.goals, named, workers
                )
            )
        findings = Findings(
            study=patient.study,
            structures=patient.structures,
            named=named,
            targets_gy={named[name].name: dose_gy for name, dose_gy in targets_gy.items()},
            fractions=prescription.fractions,
            plans=tuple(plans),
            ct=None,
            solution=solution,
            facts=facts,
            warnings=(),
        )

    with staged(request.out_dir) as folder:
        with progress.stage("export", "Writing the DICOM files"):
            write_dicom(folder, patient, findings, stored, influence)
            write_weights(folder / "weights.csv", solution.weights, influence)
            provenance = {
                "options": asdict(replace(request.options, threads=workers.count)),
                "inputs": _inputs(patient, influence, prescription),
            }
        with progress.stage("report", "Writing the report"):
            ct = patient.ct_for_display(warn)
            findings = replace(findings, ct=ct, warnings=tuple(progress.warnings))
            write_report(findings, folder)
        write_record(
            folder, findings, {**progress.seconds, "total": progress.elapsed_s}, provenance
        )
    return findings


def _prescription(request: PlanRequest) -> Prescription:
    if isinstance(request.prescription, Mapping):
        prescription = prescription_from(request.prescription, "the prescription")
    else:
        prescription = read_prescription(request.prescription or request.patient_dir / PRESCRIPTION)
    prescription.require_goals()
    return prescription


def _beamlets(
    request: PlanRequest,
    patient: Patient,
    prescription: Prescription,
    progress: Progress,
    workers: Workers,
) -> Influence:
    source = request.beamlets or request.patient_dir / BEAMLETS
    stored = request.beamlets is not None or any((request.patient_dir / BEAMLETS).glob("[!.]*"))
    calculate = bool(prescription.engine.beams) and not stored
    title = "Calculating the beamlets" if calculate else "Reading the beamlets"
    with progress.stage("beamlets", title) as advance:
        reading = Reading(workers, progress.warn, advance)
        if calculate:
            return calculate_beamlets(patient, prescribed_settings(prescription, patient), reading)
        influence = load_beamlets(source, reading) if isinstance(source, Path) else source(reading)
    listed = sorted(
        (beam.gantry_deg % 360, beam.couch_deg % 360) for beam in prescription.engine.beams
    )
    found = (
        sorted((b.gantry_deg, b.couch_deg) for b in influence.spots.beams)
        if influence.spots
        else []
    )
    if listed and listed != found:
        progress.warn(
            f"The prescription's [[beams]] were not used, because there are beamlets in "
            f"{Path(influence.source).name}. Move those away to have new ones calculated."
        )
    return influence


def _given_plan(
    influence: Influence, new: ScoredPlan, target: ContourRegion | None, workers: Workers
) -> tuple[str, NDArray[np.float32], str]:
    """The label and dose of the weights that came with the spots, and how they were scaled."""
    given = influence.given_plan
    assert given is not None
    dose_gy = influence.matrix.dose(given.weights, workers).reshape(influence.grid.shape_zyx)
    note = "The plan's own spot weights on our beamlets."
    if not given.absolute:
        medians_gy = [
            (target.dvh(each).dose_gy_at(target.volume_cc / 2) if target else None) or 0.0
            for each in (new.dose_gy, dose_gy)
        ]
        factor = medians_gy[0] / medians_gy[1] if all(medians_gy) else 1.0
        dose_gy *= np.float32(factor)
        note += (
            " They are in monitor units, whose size is the clinic's own, so the dose was scaled "
            f"by {factor:.4g} to give the target the same D50% as DVSF does."
        )
    return f"{given.label} (its weights, our beamlets)", dose_gy, note


def _facts(influence: Influence, prescription: Prescription) -> dict[str, str]:
    facts = {
        "Prescription": Path(prescription.source).name,
        "Beamlets": f"{influence.matrix.column_count:,} ({influence.kind})",
        "Dose grid": str(influence.grid),
    }
    if influence.notes:
        facts["Dose model"] = " ".join(influence.notes)
    if influence.rbe is not None:
        facts["Dose"] = f"RBE-weighted, as the beamlets declare (factor {influence.rbe:g})"
    return facts


def _inputs(patient: Patient, influence: Influence, prescription: Prescription) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in influence.matrix.arrays:
        digest.update(array.data)
    return {
        "frame_of_reference_uid": patient.study.frame_uid,
        "ct_series_uid": patient.ct.series_uid if patient.ct else None,
        "structure_set_uid": patient.structure_set.uid,
        "prescription": {
            "file": Path(prescription.source).name,
            "published": {name: asdict(p) for name, p in prescription.paper_parameters.items()},
        },
        "beamlets": {
            "file": Path(influence.source).name,
            "kind": influence.kind,
            "count": influence.matrix.column_count,
            "nonzeros": len(influence.matrix.values),
            "rbe": influence.rbe,
            "matrix_sha256": digest.hexdigest(),
        },
    }
