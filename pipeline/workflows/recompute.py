"""`recompute`: an existing plan by our engine, against its own dose."""

from collections.abc import Sequence
from dataclasses import replace

from dicom_io import PRODUCT, InputError, read_dose_summary, read_plan_summary
from pipeline.core import CourseDose, Progress, Reading, Workers
from pipeline.engines import are_photons, recompute
from pipeline.evaluation import Assessor, EarlierScan, evaluate_recomputed
from pipeline.workflows.beams import only_plan, own_doses
from pipeline.workflows.fractions import with_own_fractions
from pipeline.workflows.inputs import read_inputs
from pipeline.workflows.priors.moved_plan import earlier_verdicts
from pipeline.workflows.request import RecomputeRequest
from pipeline.workflows.results import (
    RECOMPUTED_NAMES,
    RunOutcome,
    beside_a_plan,
    warn_of_unused_edits,
    write_recomputed,
)


def run_recompute(request: RecomputeRequest, progress: Progress) -> RunOutcome:
    warn, folder = progress.warn, request.patient_dir
    with progress.stage("import", "Reading the patient"):
        request = beside_a_plan(request, warn)
        inputs = read_inputs(request, RECOMPUTED_NAMES, warn, needs_goals=False, needs_dose=False)
        inputs = with_own_fractions(inputs)
        warn_of_unused_edits(request, inputs, warn)
        case = inputs.case
        if (path := request.from_plan or only_plan(case.patient, folder)) is None:
            raise InputError(
                f"{folder}: there is no RTPLAN with beams here. Export it into this folder, or "
                "name it with --from-plan."
            )
        if case.patient.ct and len(case.patient.ct.slices) > 1:
            case.patient.ct_volume(warn)
        moved = inputs.moved
        settings = replace(request.engine(case.prescription), from_plan=path)
        settings = replace(settings, moved=moved.registration.rigid if moved else None)
        if request.algorithm and not are_photons(settings):
            raise InputError(
                f"{path}: these are not photons, which --algorithm is for. Leave it out."
            )
        own = (
            inputs.references
            if request.references
            else own_doses(path, inputs.references, case.patient, warn)
        )
        if not own and not moved:
            warn(
                f"{path}: its own dose is not here, so there is nothing to compare with or to fit "
                "to."
            )
    with Workers(request.threads) as workers:
        with progress.stage("dose", "Calculating the dose") as advance:
            fit = "none" if moved else request.fit  # a change of anatomy is no fault of the model
            reading = Reading(workers, warn, advance)
            found = recompute(case, settings, next(iter(own), None), fit, reading)
        with progress.stage("evaluate", "Scoring the doses"):
            how = replace(found.how, caveats=(*found.how.caveats, *_of_our_doses(own)))
            findings = evaluate_recomputed(found.dose, how, own, Assessor(case, workers, warn))
            if moved:
                verdicts = earlier_verdicts(moved, case, inputs.whole, workers)
                findings = replace(findings, earlier_scan=EarlierScan(moved.registration, verdicts))
    inputs = replace(inputs, references=own, paths=[*inputs.paths, path])
    plan = read_plan_summary(path, warn)
    return write_recomputed(request, inputs, findings, plan, found.beam_model, progress)


def _of_our_doses(doses: Sequence[CourseDose]) -> list[str]:
    return [
        f"The dose of {dose.label} was written by this program, so agreement with it is no check "
        "against a planning system."
        for dose in doses
        if dose.uids and PRODUCT in read_dose_summary(dose.paths[0], lambda _: None).system
    ]
