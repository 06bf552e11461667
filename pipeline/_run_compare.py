"""A `compare` run, and the ending that a planning run shares with it."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import InputError
from pipeline._assessment import Assessor
from pipeline._findings import Findings
from pipeline._inputs import Inputs, read_inputs
from pipeline._parallel import Workers
from pipeline._progress import Progress
from pipeline._references import Reference
from pipeline._report.write import write_report
from pipeline._request import Request
from pipeline._results.anonymous import Scrubber
from pipeline._results.folder import RECORD, own_files, staged
from pipeline._results.record import write_record

REPORT_NAMES = ("report.html", "dvh.csv", "dvh.png", "figures", "tables", RECORD)
_PLAN_COPIES = {"report.html": "plan_report.html", RECORD: "plan_result.json"}


def run_compare(request: Request, progress: Progress) -> Findings:
    with progress.stage("import", "Reading the patient"):
        inputs = read_inputs(
            request, REPORT_NAMES, progress.warn, needs_goals=False, needs_dose=True
        )
        if not inputs.references:
            raise InputError(
                f"{request.patient_dir}: there is no dose to compare. Export an RTDOSE into this "
                "folder, or name dose files after it."
            )
    with Workers(request.threads) as workers, progress.stage("evaluate", "Scoring the doses"):
        assessor = Assessor(inputs.patient, inputs.prescription, workers, progress.warn)
        findings = assess(request, inputs, assessor, inputs.references)
    # A plan that was written here stays, and stays on record as not being input.
    earlier = own_files(request.out_dir)
    staying = {name for name in earlier if Path(name).parts[0] not in REPORT_NAMES}
    with staged(request.out_dir, earlier - staying) as folder:
        if "weights.csv" in staying and _PLAN_COPIES[RECORD] not in staying:
            for name, copy in _PLAN_COPIES.items():
                if (request.out_dir / name).is_file():
                    shutil.copyfile(request.out_dir / name, folder / copy)
            progress.warn(
                "The results folder holds a plan. Its report and record are now "
                f"{' and '.join(_PLAN_COPIES.values())}; use --out to keep a comparison apart."
            )
        return write_findings(folder, request, inputs, findings, progress, {}, sorted(staying))


def assess(
    request: Request, inputs: Inputs, assessor: Assessor, doses: Sequence[Reference]
) -> Findings:
    if request.equal_coverage:
        doses = [doses[0], *(assessor.matched(dose, doses[0]) for dose in doses[1:])]
    plans = tuple(map(assessor.score, doses))
    return Findings(
        study=inputs.patient.study,
        structures=assessor.structures,
        named=assessor.named,
        targets_gy=assessor.targets_gy,
        fractions=inputs.prescription.fractions,
        plans=plans,
        ct=None,
        solution=None,
        facts={"Prescription": Path(inputs.prescription.source).name},
        warnings=(),
        comparisons=assessor.compare(plans),
    )


def write_findings(
    folder: Path,
    request: Request,
    inputs: Inputs,
    findings: Findings,
    progress: Progress,
    more: Mapping[str, Mapping[str, Any]],
    staying: Sequence[str] = (),
) -> Findings:
    """The report and result.json. `more` adds to the record's "options" and "inputs"."""
    options = {
        name: getattr(request, name) for name in ("relative_gy", "equal_coverage", "anonymous")
    }
    provenance = {
        "options": {**options, **more.get("options", {})},
        "inputs": {**inputs.identity(), **more.get("inputs", {})},
    }
    if request.stamp:
        provenance["cohort"] = request.stamp
    with progress.stage("report", "Writing the report"):
        ct = inputs.patient.ct_for_display(progress.warn)
        findings = replace(findings, ct=ct, warnings=tuple(progress.warnings))
        if request.anonymous:
            scrub = Scrubber(findings.study, request.patient_dir)
            findings, provenance["inputs"] = scrub.findings(findings), scrub(provenance["inputs"])
        write_report(findings, folder)
    write_record(
        folder, findings, {**progress.seconds, "total": progress.elapsed_s}, provenance, staying
    )
    return findings
