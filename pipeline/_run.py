"""A planning run: the only place that knows the order of the stages."""

import hashlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError
from dicom_io._write_dose import quantise
from pipeline._assessment import Assessor
from pipeline._beamlets.influence import NOMINAL, Influence
from pipeline._delivery import warn_if_minimum_cost_a_goal, with_delivery, with_rbe, with_scenarios
from pipeline._evaluation.score import ScoredPlan
from pipeline._evaluation.verdict import judge
from pipeline._findings import Findings, Gain
from pipeline._inputs import Inputs, read_inputs
from pipeline._parallel import Workers
from pipeline._prescription.from_reference import goals_from, structures_by_type
from pipeline._prescription.model import Metric
from pipeline._prescription.wording import word_goal
from pipeline._prescription.writing import prescription_text
from pipeline._progress import Progress
from pipeline._references import Reference
from pipeline._request import PlanRequest
from pipeline._results.anonymous import Scrubber
from pipeline._results.dicom import write_dicom
from pipeline._results.folder import own_files, staged
from pipeline._results.missed_regions import write_missed_regions
from pipeline._results.weights import write_weights
from pipeline._run_beamlets import obtain_beamlets
from pipeline._run_compare import REPORT_NAMES, assess, write_findings
from pipeline._solver.choose import find_weights
from pipeline._solver.problem import Problem, pose
from pipeline._solver.reach import check_reach, warn_if_misplaced

_DERIVED_GOALS = "prescription_from_reference.toml"
_NAMES = ("rtdose.dcm", "rtplan.dcm", "rtstruct.dcm", "weights.csv", *REPORT_NAMES)
_BEAM_DOSES = tuple(f"rtdose_beam{number}.dcm" for number in range(1, 361))
_HOT_SPOT = 1.2
_IDEAL_FLUENCE = "This photon plan is ideal fluence, with no leaf sequencing."


def run_plan(request: PlanRequest, progress: Progress) -> Findings:
    with Workers(request.threads) as workers:
        return _run(request, progress, workers)


def _run(request: PlanRequest, progress: Progress, workers: Workers) -> Findings:
    warn, derive = progress.warn, request.goals_from_reference
    with progress.stage("import", "Reading the patient"):
        names = [*_NAMES, *[_DERIVED_GOALS] * derive, *_BEAM_DOSES * request.beam_doses]
        inputs = read_inputs(request, names, warn, needs_goals=not derive, needs_dose=derive)
        if derive:
            inputs = _with_goals_from_reference(request, inputs, workers, progress)
        patient, prescription = inputs.patient, inputs.prescription
        assessor = Assessor(patient, prescription, workers, warn)
        if request.equal_coverage:
            assessor.main_target("--equal-coverage")

    influence = obtain_beamlets(request, patient, prescription, progress, workers)
    patient.require_same_frame(influence.source, influence.frame_uid)
    influence = with_rbe(influence, prescription, warn)

    with progress.stage("rasterize", "Rasterizing the structures"):
        grid = influence.grid
        problem = pose(
            influence.matrix,
            grid,
            prescription,
            patient.structures,
            assessor.named,
            assessor.regions(grid),
        )
        problem = with_delivery(problem, influence, request.options, warn)
        check_reach(problem, influence.source, workers)
        warn_if_misplaced(problem, influence.source, workers, warn)

    solution = find_weights(problem, request.options, workers, progress)

    with progress.stage("evaluate", "Scoring the doses"):
        new = _on_our_beamlets("DVSF", solution.weights, influence, workers)
        stored = quantise(new.dose_gy)
        new = replace(new, dose_gy=stored.dose_gy)
        doses = [new, *inputs.references, *_given_plan(influence, new, assessor, workers)]
        findings = assess(request, inputs, assessor, doses)
        findings = replace(
            findings, solution=solution, facts=findings.facts | _facts(influence, problem)
        )
        robust, (first, *others) = request.options.robust, findings.plans
        first = with_scenarios(first, solution.weights, influence, assessor, robust, workers)
        comparisons = tuple(replace(each, plan=first) for each in findings.comparisons)
        findings = replace(findings, plans=(first, *others), comparisons=comparisons)
        warn_if_minimum_cost_a_goal(problem, solution, warn)
        if solution.untightened is not None:
            before = _on_our_beamlets("DVSF", solution.untightened, influence, workers)
            findings = replace(findings, gains=_gains(problem, assessor, before, findings.plans[0]))
        _warn_of_odd_dose(findings, progress)

    # The derived prescription is there to be edited, and an earlier result may be today's input.
    out, kept = request.out_dir, {path.resolve() for path in inputs.paths}
    outdated = [n for n in own_files(out) - {_DERIVED_GOALS} if (out / n).resolve() not in kept]
    with staged(out, outdated) as folder:
        with progress.stage("export", "Writing the DICOM files"):
            write_dicom(
                folder, patient, findings, stored, influence, workers, request.beam_doses, warn
            )
            write_missed_regions(folder, patient, findings, warn)
            files = list(influence.names)
            if request.anonymous:
                files = Scrubber(patient.study, request.patient_dir)(files)
            write_weights(folder / "weights.csv", solution.weights, influence, files)
            if derive:
                text = prescription_text(
                    prescription, "Goals read off the reference dose. Edit at will."
                )
                (folder / _DERIVED_GOALS).write_text(text, encoding="utf-8")
            options = {
                **asdict(request.options),
                "threads": workers.count,
                "goals_from_reference": derive,
            }
            more = {"options": options, "inputs": {"beamlets": _identity(influence)}}
        return write_findings(folder, request, inputs, findings, progress, more)


def _with_goals_from_reference(
    request: PlanRequest, inputs: Inputs, workers: Workers, progress: Progress
) -> Inputs:
    if not inputs.references:
        raise InputError(
            f"{request.patient_dir}: there is no reference dose to take goals from. Export an "
            "RTDOSE into this folder, or name one with --reference."
        )
    reference, base, patient = inputs.references[0], inputs.prescription, inputs.patient
    if len(inputs.references) > 1:
        progress.warn(f"The goals come from the first of several references, {reference.label}.")
    assessor = Assessor(patient, base, workers, progress.warn)
    dvhs = assessor.score(reference).dvhs
    if base.goals:
        lower = {goal.structure for goal in base.goals if not goal.upper} | set(base.prescribed_gy)
        is_target = {name: name in lower for name in base.structure_names}
        dvhs = {name: dvhs[structure.name] for name, structure in assessor.named.items()}
    else:
        is_target = structures_by_type(patient.structures, str(patient.structure_set.path))
    derived = goals_from(base, is_target, dvhs, float(reference.dose_gy.max()))
    source = f"from {reference.label}".replace("/", " ").replace("\\", " ")
    derived = replace(derived, source=source, fractions=base.fractions or reference.fractions)
    derived.require_goals()
    return replace(inputs, prescription=derived)


def _on_our_beamlets(
    label: str, weights: NDArray[np.float64], influence: Influence, workers: Workers
) -> Reference:
    dose_gy = influence.matrix.dose(weights, workers).reshape(influence.grid.shape_zyx)
    radiations = {beam.radiation for beam in influence.spots.beams} if influence.spots else set()
    notes = [_IDEAL_FLUENCE] if "photons" in radiations else []
    if not radiations:
        notes = [
            "If the beamlets are photons, this plan is ideal fluence, with no leaf sequencing."
        ]
    return Reference(label, (), influence.grid, dose_gy, influence.rbe is not None, tuple(notes))


def _given_plan(
    influence: Influence, new: Reference, assessor: Assessor, workers: Workers
) -> list[Reference]:
    """The weights that came with the spots, if any did."""
    given = influence.given_plan
    if given is None:
        return []
    dose = _on_our_beamlets(f"{given.label} on our beamlets", given.weights, influence, workers)
    notes = ["These are that plan's own spot weights, with our dose model."]
    if given.absolute or not assessor.targets_gy:
        return [replace(dose, notes=tuple(notes))]
    notes.append("They came in monitor units, whose size is the clinic's own.")
    return [assessor.matched(replace(dose, notes=tuple(notes)), new, fraction=0.5)]


def _gains(
    problem: Problem, assessor: Assessor, before: Reference, after: ScoredPlan
) -> tuple[Gain, ...]:
    """Each organ's mean dose, and its dose at each goal's volume."""
    gains = {}
    targets = {goal.structure for goal in problem.prescription.goals if not goal.upper}
    for name in (name for name in problem.regions if name not in targets):
        own_name = assessor.named[name].name
        dvhs = problem.regions[name].dvh(before.dose_gy), after.dvhs[own_name]
        gains[name, "Dmean"] = Gain(own_name, "Dmean", dvhs[0].mean_gy, dvhs[1].mean_gy)
        for goal in (goal for goal in problem.prescription.goals if goal.structure == name):
            as_dose = replace(goal, metric=Metric.DOSE_AT_VOLUME) if goal.unit != "Gy" else goal
            metric = word_goal(as_dose).split()[0]
            old_gy, new_gy = (judge(as_dose, dvh).achieved for dvh in dvhs)
            gains[name, metric] = Gain(own_name, metric, old_gy, new_gy)
    return tuple(gains.values())


def _warn_of_odd_dose(findings: Findings, progress: Progress) -> None:
    highest_gy, full_gy = (
        findings.plans[0].dose_gy.max(),
        max(findings.targets_gy.values(), default=0),
    )
    if highest_gy == 0 and all(verdict.goal.upper for verdict in findings.plans[0].verdicts):
        progress.warn(
            "This plan gives no dose at all, because no goal asks for any. "
            'Give the target a lower goal, such as "D95% >= 57 Gy".'
        )
    elif 0 < _HOT_SPOT * full_gy < highest_gy:
        progress.warn(
            f"The new plan's hottest voxel has {highest_gy:.3g} Gy, {highest_gy / full_gy:.0%} of "
            "the prescribed dose. A finished solve heeds a Dmax goal on the body with priority 1."
        )


def _facts(influence: Influence, problem: Problem) -> dict[str, str]:
    facts = {
        "Beamlets": f"{influence.matrix.column_count:,} ({influence.kind})",
        "Dose grid": str(influence.grid),
    }
    if problem.least_weights is not None:
        low, high = problem.least_weights.min(), problem.least_weights.max()
        facts["Minimum spot weight"] = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    if influence.scenarios:
        facts["Scenarios"] = ", ".join([NOMINAL, *(each.name for each in influence.scenarios)])
    if influence.notes:
        facts["Dose model"] = " ".join(influence.notes)
    if influence.rbe is not None:
        facts["Dose"] = f"RBE-weighted (the beamlets were multiplied by {influence.rbe:g})"
    return facts


def _identity(influence: Influence) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in influence.matrix.arrays:
        digest.update(array.data)
    return {
        "file": Path(influence.source).name,
        "kind": influence.kind,
        "count": influence.matrix.column_count,
        "nonzeros": len(influence.matrix.values),
        "rbe": influence.rbe,
        "matrix_sha256": digest.hexdigest(),
    }
