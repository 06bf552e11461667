"""The whole job on a folder, and the comparison of doses in memory."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from dicom_io import Dose, InputError, Patient, checked_values
from pipeline.api.beamlets import Beamlets, as_influence
from pipeline.api.results import Comparison, Result, comparison_of, result_of
from pipeline.api.solving import EarlierPlan, Goals, read_goals, start_of
from pipeline.core import CourseDose, Prescription, Progress, Workers
from pipeline.evaluation import Assessor, evaluate_doses
from pipeline.solver import SOLVERS, Algorithm, Callback, SolverOptions
from pipeline.structures import Anatomy, resolve_names
from pipeline.workflows import PlanRequest, registration_from, run_plan, with_priors


def plan(
    patient_dir: str | PathLike[str],
    *,
    prescription: str | PathLike[str] | Mapping[str, Any] | None = None,
    beamlets: str | PathLike[str] | Beamlets | None = None,
    structures: str | PathLike[str] | None = None,
    ct_series_uid: str | None = None,
    references: Sequence[str | PathLike[str]] = (),
    goals_from_reference: bool = False,
    relative_dose_gy: float | None = None,
    equal_coverage: bool = False,
    anonymous: bool = False,
    robust: bool = False,
    beam_doses: bool = False,
    out: str | PathLike[str] | None = None,
    solver: str | Algorithm = SOLVERS[0],
    cycles: int | None = None,
    time_limit_s: float | None = None,
    tighten: bool = False,
    min_weight: float = 0.0,
    threads: int | None = None,
    from_plan: str | PathLike[str] | None = None,
    beam_model: str | PathLike[str] | None = None,
    delivery: str | None = None,
    start_from: EarlierPlan | None = None,
    explain: bool = True,
    callback: Callback | None = None,
    weights: ArrayLike | None = None,
    algorithm: str | None = None,
    sheet: str | None = None,
    registration: str | PathLike[str] | None = None,
) -> Result:
    """Do what `python -m pipeline patient_dir` does, without printing.

    `prescription` is a file, or a mapping shaped like one. `start_from` is the results folder of
    an earlier plan, its `Result`, or weights. `solver` and `callback` are as for `solve`. With
    `weights`, nothing is solved: they are scored and exported. Bad input raises `InputError`.
    """
    request = PlanRequest(
        patient_dir=Path(patient_dir),
        prescription=prescription if isinstance(prescription, Mapping) else _path(prescription),
        beamlets=partial(as_influence, beamlets)
        if isinstance(beamlets, Beamlets)
        else _path(beamlets),
        from_plan=_path(from_plan),
        beam_model=_path(beam_model),
        algorithm=algorithm,
        sheet=sheet,
        registration=registration_from(registration),
        delivery=delivery,
        structures=_path(structures),
        ct_series_uid=ct_series_uid,
        references=tuple(map(Path, references)),
        goals_from_reference=goals_from_reference,
        relative_gy=relative_dose_gy,
        equal_coverage=equal_coverage,
        anonymous=anonymous,
        options=SolverOptions(
            solver, cycles, time_limit_s, tighten, min_weight, robust, explain, callback, weights
        ),
        start_from=start_of(start_from),
        beam_doses=beam_doses,
        threads=threads,
        out=_path(out),
    )
    outcome = run_plan(request, Progress())
    return result_of(outcome.findings, outcome.saved, outcome.warnings)


def compare(
    patient: Patient,
    doses: Mapping[str, Dose],
    goals: Goals | None = None,
    *,
    threads: int | None = None,
) -> Comparison:
    """Score labelled doses on a patient's structures, and set the first against the others."""
    if not isinstance(doses, Mapping) or not doses:
        raise InputError('there is no dose to compare. Give them like {"Ours": dose, ...}.')
    progress, courses = Progress(), []
    for label, dose in doses.items():
        dose_gy = checked_values(dose)
        patient.require_same_frame(str(dose.path or label), dose.frame_uid)
        courses.append(CourseDose(str(label), dose.grid, dose_gy, dose.dose_type == "EFFECTIVE"))
    prescription = Prescription("none", ()) if goals is None else read_goals(goals, progress.warn)
    case = resolve_names(Anatomy.of(patient, progress.warn), prescription, progress.warn)
    case = with_priors(case, progress.warn)
    with Workers(threads) as workers:
        findings = evaluate_doses(courses, Assessor(case, workers, progress.warn))
    return comparison_of(findings, progress.warnings)


def _path(path: str | PathLike[str] | None) -> Path | None:
    return None if path is None else Path(path)
