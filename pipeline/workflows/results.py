"""Filling the results folder of `plan` and of `compare`."""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event
from typing import Any

from dicom_io import BEAM_MODEL, RECORD, Patient, PlanSummary, Warn, own_files
from pipeline import report
from pipeline.core import Influence, Prescription, Progress, Stop, Workers
from pipeline.evaluation import Findings
from pipeline.export import (
    DERIVED_GOALS,
    DIGESTS,
    DOSE,
    EDITED_WEIGHTS,
    LET,
    PLAN,
    PLAN_RECORD,
    SOLVER_STATE,
    TOTAL_DOSE,
    WEIGHTS,
    SavedPlan,
    Scrubber,
    beamlets_identity,
    check_writable,
    digests_for_record,
    edited_files,
    save_edited_weights,
    staged,
    versions_of,
    warn_of_edits,
    write_dicom,
    write_editable,
    write_missed_regions,
    write_recomputed_dose,
    write_record,
    write_segments,
    write_solver_state,
    write_tables,
    write_weights,
)
from pipeline.prescription import prescription_text
from pipeline.workflows.inputs import Inputs
from pipeline.workflows.private_names import (
    scrubber_for,
    warn_of_earlier_names,
    without_stored_names,
)
from pipeline.workflows.request import EngineRequest, PlanRequest, RecomputeRequest, Request
from pipeline.workflows.solving import Solved

REPORT_NAMES = ("report.html", "dvh.csv", "dvh.png", "figures", "tables", RECORD)
_GRIDS = DOSE, TOTAL_DOSE, LET
_PLAN_NAMES = (*_GRIDS, PLAN, "rtstruct.dcm", WEIGHTS, SOLVER_STATE, *REPORT_NAMES)
RECOMPUTED_NAMES = (*_GRIDS, BEAM_MODEL, *REPORT_NAMES)
_BEAM_DOSES = tuple(f"rtdose_beam{number}.dcm" for number in range(1, 361))
_STOPPED, _RECOMPUTED = "stopped", "recomputed"
_PLAN_COPIES = {"report.html": "plan_report.html", RECORD: PLAN_RECORD}


@dataclass(frozen=True)
class RunOutcome:
    """As it was written: without the patient's name, if that was asked for."""

    findings: Findings
    warnings: tuple[str, ...]
    folder: Path
    saved: SavedPlan | None = None
    """Of a new plan: what a later run needs, to go on from it."""


def plan_names(request: PlanRequest) -> list[str]:
    """What a plan may write."""
    derived = [DERIVED_GOALS] * request.goals_from_reference
    return [*_PLAN_NAMES, *derived, *_BEAM_DOSES * request.beam_doses]


@contextmanager
def preparing_report(inputs: Inputs, workers: Workers) -> Iterator[None]:
    """Meanwhile, load the report's libraries and its CT. Any warning comes with the report.

    That is Python's work, so it runs well beside kernels, which do without the interpreter.
    """

    def prepare(patient: Patient) -> None:
        report.load_drawing()
        patient.ct_for_display(lambda _: None)

    prepared = workers.map(prepare, [inputs.case.patient])
    yield
    list(prepared)


def write_plan_results(
    request: PlanRequest,
    inputs: Inputs,
    beamlets: Influence,
    solved: Solved,
    workers: Workers,
    progress: Progress,
) -> RunOutcome:
    findings = solved.findings
    assert findings.solution is not None
    patient, warn, derived = inputs.case.patient, progress.warn, request.goals_from_reference
    if findings.solution.stop is Stop.INTERRUPTED and _holds_finished_work(request.out_dir):
        warn(f"This plan was stopped, so it is in {_STOPPED}/, and the finished results stay.")
        request = replace(request, out=request.out_dir / _STOPPED)
        check_writable(request.out_dir, plan_names(request), inputs.paths)
    scrub, texts = _scrubber(request, inputs), {BEAM_MODEL: beamlets.beam_model}
    if scrub:
        findings = without_stored_names(findings, beamlets)
    if derived:
        comment = "Goals read off the reference dose. Edit at will, and give it to --prescription."
        stated = inputs.case.prescription
        texts[DERIVED_GOALS] = prescription_text(_unnamed(stated) if scrub else stated, comment)
    written = Event()
    with _replacing(request, inputs, texts, scrub, warn, written.is_set) as (folder, staying):
        # Hashing a matrix takes a second, which the writing leaves a core free for.
        hashed = workers.map(lambda each: ("beamlets", beamlets_identity(each)), [beamlets])
        with progress.stage("export", "Writing the DICOM files"):
            write_dicom(folder, patient, findings, beamlets, workers, request.beam_doses, warn)
            write_missed_regions(folder, patient, findings, warn)
            names = () if scrub else beamlets.names
            if findings.deliveries:
                write_segments(folder / WEIGHTS, findings.deliveries[0])
            else:
                write_weights(folder / WEIGHTS, findings.weights, beamlets, names)
            write_solver_state(folder / SOLVER_STATE, solved.saved)
        written.set()
        options = request.options.recorded() | {
            "threads": workers.count,
            "goals_from_reference": derived,
            "start_from": _start_name(request),
            "start_used": solved.start and ("state" if solved.start.state else "weights"),
        }
        outcome = _write_findings(
            folder, request, inputs, findings, scrub, progress, staying, options, hashed
        )
        return replace(outcome, saved=solved.saved)


def _unnamed(prescription: Prescription) -> Prescription:
    priors = (
        replace(each, dose=Path("/[file]"), registration=None) for each in prescription.priors
    )
    return replace(prescription, priors=tuple(priors))


def _start_name(request: PlanRequest) -> str | None:
    if isinstance(start := request.start_from, Path):
        return "(a folder)" if request.anonymous else start.resolve().name
    if start is None:
        return None
    return "(a result)" if isinstance(start, SavedPlan) else "(weights)"


def beside_a_plan(request: RecomputeRequest, warn: Warn) -> RecomputeRequest:
    """A recomputed dose never takes the place of a plan's."""
    if WEIGHTS not in own_files(request.out_dir):
        return request
    warn(f"The results folder holds a plan, so this goes into {_RECOMPUTED}/ there.")
    return replace(request, out=request.out_dir / _RECOMPUTED)


def write_recomputed(
    request: RecomputeRequest,
    inputs: Inputs,
    findings: Findings,
    plan: PlanSummary,
    beam_model: str,
    progress: Progress,
) -> RunOutcome:
    scrub, texts = _scrubber(request, inputs), {BEAM_MODEL: beam_model}
    with _replacing(request, inputs, texts, scrub, progress.warn) as (folder, staying):
        with progress.stage("export", "Writing the DICOM files"):
            write_recomputed_dose(folder, inputs.case.patient, findings, plan)
        options, named = {"fit": request.fit}, [("plan_uid", plan.uid)]
        return _write_findings(
            folder, request, inputs, findings, scrub, progress, staying, options, named
        )


def warn_of_unused_edits(request: EngineRequest, inputs: Inputs, warn: Warn) -> None:
    """Before the long work, while the run can still be stopped and given the file."""
    derives = isinstance(request, PlanRequest) and request.goals_from_reference
    for name in (BEAM_MODEL, *[DERIVED_GOALS] * derives):
        warn_of_edits(name, request.out_dir, inputs.paths, warn)


@contextmanager
def _replacing(
    request: EngineRequest,
    inputs: Inputs,
    texts: Mapping[str, str],
    scrub: Scrubber | None,
    warn: Warn,
    holds_plan: Callable[[], bool] = lambda: False,
) -> Iterator[tuple[Path, list[str]]]:
    """A folder for all that replaces the earlier results, and the names that stay beside it.

    It starts with `texts`, the results that a user may edit, by their usual names.
    """
    out, used = request.out_dir, {path.resolve() for path in inputs.paths}
    warn_of_unused_edits(request, inputs, warn)
    # An earlier result may be today's input, and derived goals are there to be used later.
    models = [path.name for path in versions_of(BEAM_MODEL, out) if path.resolve() in used]
    goals = versions_of(DERIVED_GOALS, out)
    taken = {*edited_files(out), *models, *(p.name for p in goals if p.resolve() in used)}
    earlier = own_files(out) - taken - {p.name for p in (*goals, *versions_of(EDITED_WEIGHTS, out))}
    outdated = [name for name in earlier if (out / name).resolve() not in used]
    with staged(out, outdated, holds_plan=holds_plan) as folder:
        for name, text in texts.items():
            if text and not (name == BEAM_MODEL and models):
                text = scrub.beam_model(text) if scrub and name == BEAM_MODEL else text
                write_editable(name, text, folder, out, taken, warn)
        save_edited_weights(folder, out, warn)
        if scrub:
            _warn_of_earlier_names(out, bool(taken or versions_of(EDITED_WEIGHTS, folder)), warn)
        yield folder, [name for name in models if name in own_files(out)]


def _holds_finished_work(out: Path) -> bool:
    if not own_files(out):
        return False
    solver = json.loads((out / RECORD).read_bytes()).get("solver") or {}
    return (
        solver.get("stop") != Stop.INTERRUPTED.name.lower() or (out / _PLAN_COPIES[RECORD]).exists()
    )


def write_comparison(
    request: Request, inputs: Inputs, findings: Findings, progress: Progress
) -> RunOutcome:
    """A plan that was written here stays, and stays on record as not being input."""
    earlier = own_files(request.out_dir)
    staying = {name for name in earlier if Path(name).parts[0] not in REPORT_NAMES}
    with staged(request.out_dir, earlier - staying) as folder:
        if WEIGHTS in staying and _PLAN_COPIES[RECORD] not in staying:
            for name, copy in _PLAN_COPIES.items():
                if (request.out_dir / name).is_file():
                    shutil.copyfile(request.out_dir / name, folder / copy)
            progress.warn(
                "The results folder holds a plan. Its report and record are now "
                f"{' and '.join(_PLAN_COPIES.values())}; use --out to keep a comparison apart."
            )
        if scrub := _scrubber(request, inputs):
            _warn_of_earlier_names(request.out_dir, bool(staying), progress.warn)
        return _write_findings(
            folder, request, inputs, findings, scrub, progress, sorted(staying), {}, ()
        )


def _warn_of_earlier_names(out: Path, leaves_files: bool, warn: Warn) -> None:
    name = PLAN_RECORD if PLAN_RECORD in own_files(out) else RECORD
    warn_of_earlier_names(out, [out / name] * leaves_files, warn)


def _scrubber(request: Request, inputs: Inputs) -> Scrubber | None:
    return scrubber_for(request, inputs) if request.anonymous else None


def _write_findings(
    folder: Path,
    request: Request,
    inputs: Inputs,
    findings: Findings,
    scrub: Scrubber | None,
    progress: Progress,
    staying: Sequence[str],
    options: Mapping[str, Any],
    more_inputs: Iterable[tuple[str, Any]],
) -> RunOutcome:
    """The report, its tables and result.json."""
    findings = scrub.findings(findings) if scrub else findings

    def warnings() -> tuple[str, ...]:
        said = tuple(progress.warnings)
        return scrub(said) if scrub else said

    def record() -> None:
        shared = ("relative_gy", "equal_coverage", "anonymous")
        provenance = {
            "options": {**{name: getattr(request, name) for name in shared}, **options},
            "inputs": _identity(inputs, more_inputs, scrub),
            **({"cohort": request.stamp} if request.stamp else {}),
            DIGESTS: digests_for_record(folder, request.out_dir),
        }
        seconds = {**progress.seconds, "total": progress.elapsed_s}
        write_record(folder, findings, warnings(), seconds, provenance, staying)

    try:
        with progress.stage("report", "Writing the report"):
            ct = inputs.case.patient.ct_for_display(progress.warn)
            write_tables(findings, folder)
            report.write_report(findings, folder, ct, warnings())
    except Exception:
        # A plan is kept all the same, and only its record tells a later run that it is no input.
        with suppress(Exception):
            _remove_report(folder)
            record()
        raise
    record()
    return RunOutcome(findings, warnings(), request.out_dir)


def _remove_report(folder: Path) -> None:
    for path in (folder / name for name in REPORT_NAMES):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _identity(inputs: Inputs, more: Iterable[tuple[str, Any]], scrub: Scrubber | None) -> Any:
    identity = inputs.identity() | dict(more)
    if scrub is None:
        return identity
    for reference in identity["references"]:
        reference["label"] = scrub.label(reference["label"])
    return scrub(identity)
