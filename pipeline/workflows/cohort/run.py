"""A `cohort` run."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext, suppress
from pathlib import Path

from dicom_io import BEAMLETS, InputError, available_bytes
from pipeline.core import Advance, Progress, Workers, available_cores
from pipeline.evaluation import PatientOutcome
from pipeline.export import check_writable, clear_leftovers, staged
from pipeline.prescription import read_prescription
from pipeline.workflows.cohort.cluster import on_cluster
from pipeline.workflows.cohort.jobs import (
    SUMMARY_NAMES,
    input_files,
    is_current,
    kept_plan,
    patient_requests,
)
from pipeline.workflows.cohort.summary import write_summary
from pipeline.workflows.cohort.worker import plan_apart
from pipeline.workflows.private_names import warn_of_earlier_names
from pipeline.workflows.request import PlanRequest

# A generous guess at one plan's memory: this much, plus a multiple of its beamlets' files.
_BASE_BYTES, _BYTES_PER_STORED_BYTE = 1.5e9, 3

_log = logging.getLogger(__name__)


def run_cohort(
    folders: Sequence[Path],
    shared: PlanRequest,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress,
) -> tuple[list[PatientOutcome], list[str]]:
    """`shared.out` is the study's folder. Gives each patient's outcome, and a few lines on all."""
    out = shared.out_dir.resolve()
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more.")
    with progress.stage("import", "Looking at the patients"):
        Workers(shared.threads)  # what is wrong for every patient is said once, and now
        path = shared.prescription
        if isinstance(path, Path) and (
            path.exists() or not any((f / path).exists() for f in folders)
        ):
            read_prescription(path, shared.sheet)
        patients = _patients(folders, out, progress)
        check_writable(out, SUMMARY_NAMES, patients)
        requests = patient_requests(patients, shared, out)
        check_writable(out, [request.out_dir.name for request in requests], patients)
        clear_leftovers(out, *(request.out_dir for request in requests))
        if shared.anonymous:
            warn_of_earlier_names(out, (), progress.warn)
        due = [request for request in requests if not is_current(request)]

    local = nullcontext((plan_apart, _local_jobs(due, out)))
    with on_cluster(scheduler) if scheduler else local as (plan, room):
        title = f"Planning {len(due)} of {len(requests)} patients"
        with progress.stage("plan", title) as advance:
            failures = _plan_all(due, plan, jobs or room, advance)

    outcomes = []
    for request in requests:
        folder, failure = request.out_dir, failures.get(request.out_dir, "")
        kept = kept_plan(request) if failure else None
        if failure:
            what = "is left out of the summary" if kept else "was not planned"
            progress.warn(f"{folder.name} {what}. {failure}")
        if kept:
            failure = (
                "It was planned, but its results could not be put in place. They are in "
                f"{kept.relative_to(out)}."
            )
        elif failure and shared.anonymous:  # it may quote paths and names
            failure = "It could not be planned; the reason was printed during the run."
        outcomes.append(
            PatientOutcome(folder.name, folder, failure, folder not in failures, bool(kept))
        )
    with progress.stage("report", "Summing up"), staged(out) as new:
        return outcomes, write_summary(new, outcomes)


def _patients(folders: Sequence[Path], out: Path, progress: Progress) -> list[Path]:
    """A wildcard also brings the study's own results, loose files and repeats."""
    patients: dict[Path, None] = {}
    for folder in folders:
        real = folder.resolve()
        if (
            real in patients
            or real.is_file()
            or (real == out and (out / SUMMARY_NAMES[0]).exists())
        ):
            progress.warn(
                f"{folder} was left out: it is a repeat, a file, or this study's results."
            )
        else:
            patients[real] = None
    if not patients:
        raise InputError(
            f"{folders[0]}: this is not a patient folder. Give one folder per patient."
        )
    return list(patients)


def _local_jobs(requests: Sequence[PlanRequest], out: Path) -> int:
    stored_bytes = 0
    for request in requests:
        beamlets = (
            request.beamlets
            if isinstance(request.beamlets, Path)
            else request.patient_dir / BEAMLETS
        )
        with suppress(OSError):
            stored_bytes = max(
                stored_bytes, sum(f.stat().st_size for f in input_files(beamlets, out))
            )
    by_cores = available_cores() // max((request.threads or 1 for request in requests), default=1)
    by_memory = available_bytes() // (_BASE_BYTES + _BYTES_PER_STORED_BYTE * stored_bytes)
    return max(min(by_cores, int(by_memory)), 1)


def _plan_all(
    requests: Sequence[PlanRequest], plan: Callable[[PlanRequest], str], jobs: int, advance: Advance
) -> dict[Path, str]:
    """By results folder, why the patient failed; empty if it did not."""
    failures: dict[Path, str] = {}
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = {pool.submit(plan, request): request.out_dir for request in requests}
        for future in as_completed(futures):
            failures[futures[future]] = future.result()
            _log.info("%s: %s", futures[future].name, future.result() or "planned")
            done, failed = len(failures), sum(map(bool, failures.values()))
            advance(done, len(requests), f"{done} of {len(requests)} done, {failed} failed")
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return failures
