"""What each subcommand does."""

import glob
import json
import re
import sys
from argparse import Namespace
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

from dicom_io import BEAMLETS, RECORD, InputError, explain_bare_names, is_zip
from pipeline.cli.progress import progress_on_stderr
from pipeline.core import BeamChoice, Progress
from pipeline.report import goal_table, tradeoff_table
from pipeline.solver import SolverOptions
from pipeline.workflows import (
    BeamletsRequest,
    PlanRequest,
    RecomputeRequest,
    Request,
    RunOutcome,
    describe,
    registration_from,
    run_beamlets,
    run_cohort,
    run_compare,
    run_plan,
    run_recompute,
    run_tradeoff,
    write_example,
    write_rescan,
)

DONE, BAD_INPUT, GOALS_MISSED, SOME_FAILED = 0, 2, 3, 4


def run_command(arguments: Namespace) -> int:
    commands = {
        each.__name__: each
        for each in (plan, tradeoff, compare, recompute, cohort, inspect, beamlets, example)
    } | {"open": open_page}
    try:
        with progress_on_stderr(arguments.verbose) as progress:
            return commands[arguments.command](arguments, progress)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
    except MemoryError as error:
        size = f" ({error})" if str(error) else ""
        remedy = "Use a coarser grid, fewer beamlets or more memory."
        print(f"error: this case does not fit in memory{size}. {remedy}", file=sys.stderr)
    return BAD_INPUT


def plan(arguments: Namespace, progress: Progress) -> int:
    request = _plan_request(arguments, arguments.patient_dir)
    _print_outcome(outcome := run_plan(request, progress))
    return DONE if outcome.findings.plans[0].status == "met" else GOALS_MISSED


def open_page(arguments: Namespace, progress: Progress) -> int:
    from pipeline.live import serve  # its libraries are slow to import

    request = _plan_request(arguments, arguments.patient_dir or Path())
    serve(request, arguments.port, not arguments.no_browser, progress)
    return DONE


def tradeoff(arguments: Namespace, progress: Progress) -> int:
    request = _plan_request(arguments, arguments.patient_dir)
    goals = arguments.vary, arguments.against
    points, folder = run_tradeoff(request, *goals, arguments.points, progress)
    print(f"{tradeoff_table(points)}\nThe table, the plot and the plans are in {folder}")
    return DONE


def compare(arguments: Namespace, progress: Progress) -> int:
    request = Request(patient_dir=arguments.patient_dir, **_report_options(arguments))
    _print_outcome(run_compare(request, progress))
    return DONE


def recompute(arguments: Namespace, progress: Progress) -> int:
    explain_bare_names(arguments.patient_dir, [arguments.ct_curve])
    request = RecomputeRequest(
        patient_dir=arguments.patient_dir,
        from_plan=arguments.from_plan,
        beam_model=arguments.beam_model,
        algorithm=arguments.algorithm,
        registration=registration_from(arguments.registration),
        fit=arguments.fit,
        given=_matter(arguments),
        **_report_options(arguments),
    )
    _print_outcome(run_recompute(request, progress))
    return DONE


def cohort(arguments: Namespace, progress: Progress) -> int:
    # Windows leaves wildcards to the program.
    folders = [
        Path(found)
        for given in arguments.patient_dir
        for found in ([] if given.exists() else sorted(glob.glob(str(given)))) or [given]  # noqa: PTH207
    ]
    shared = replace(_plan_request(arguments, Path()), out=arguments.out or Path("cohort_results"))
    outcomes, lines = run_cohort(folders, shared, arguments.jobs, arguments.scheduler, progress)
    print("\n".join([*lines, f"Report: {shared.out_dir / 'cohort.html'}"]))
    if any(outcome.failure for outcome in outcomes):
        return SOME_FAILED
    records = (json.loads((each.folder / RECORD).read_text(encoding="utf-8")) for each in outcomes)
    return DONE if all(record["status"] == "met" for record in records) else GOALS_MISSED


def inspect(arguments: Namespace, progress: Progress) -> int:
    chosen = arguments.structures, arguments.ct_series, arguments.prescription, arguments.sheet
    print(describe(arguments.patient_dir, progress, *chosen))
    return DONE


def beamlets(arguments: Namespace, progress: Progress) -> int:
    try:
        given = _engine_settings(arguments)
    except ValueError as error:
        raise InputError(str(error)) from error
    folder, out = arguments.patient_dir, arguments.out or arguments.patient_dir / BEAMLETS
    if is_zip(folder) and not arguments.out:
        raise InputError(f"{folder}: nothing is written into a zip. Name a folder with --out.")
    explain_bare_names(folder, [arguments.from_plan, arguments.beam_model, arguments.ct_curve])
    request = BeamletsRequest(
        patient_dir=folder,
        structures=arguments.structures,
        ct_series_uid=arguments.ct_series,
        given=given,
        as_grids=arguments.grids,
        threads=arguments.threads,
        out=out,
    )
    influence = run_beamlets(request, progress)
    spots = influence.spots
    assert spots is not None
    for index, beam in enumerate(spots.beams):
        energies_mev = spots.energy_mev[spots.beam_index == index]
        shifter = f", range shifter of {beam.shifter_mm:g} mm" if beam.shifter_mm else ""
        what = f"spots, {energies_mev.min():.1f} to {energies_mev.max():.1f} MeV{shifter}"
        what = f"pixels, {energies_mev[0]:g} MV" if beam.radiation == "photons" else what
        print(f"Gantry {beam.gantry_deg:g}, couch {beam.couch_deg:g}: {len(energies_mev):,} {what}")
    print(f"{len(spots.energy_mev):,} beamlets on {influence.grid}, in {out}")
    if influence.scenarios:
        print(f"Scenarios: nominal, {', '.join(each.name for each in influence.scenarios)}")
    print(influence.notes[0])
    return DONE


def example(arguments: Namespace, progress: Progress) -> int:
    if arguments.rescan:
        write_rescan(arguments.folder, progress)
        print(f"A later, synthetic scan of the example patient is in {arguments.folder}.")
        return DONE
    write_example(arguments.folder, progress, arguments.photons)
    print(f'A synthetic patient is in {arguments.folder}. Plan it with: dvsf "{arguments.folder}"')
    return DONE


def _engine_settings(arguments: Namespace) -> dict[str, Any]:
    """Only those that were given, so that the rest can come from the prescription."""
    per_beam = {
        "targets": tuple(arguments.target) if arguments.target else None,
        "spot_spacing_mm": arguments.spot_spacing,
        "layer_spacing_mm": arguments.layer_spacing,
        "margin_mm": arguments.margin,
        "range_shifter": arguments.range_shifter,
        "energy_mv": arguments.energy,
    }
    per_beam = {key: value for key, value in per_beam.items() if value is not None}
    gantries, couches = arguments.gantry or [], arguments.couch or [0.0]
    if arguments.from_plan and (gantries or per_beam or arguments.couch):
        raise ValueError(
            "--from-plan brings its own spots. Leave out the options that place spots."
        )
    if (gantries or per_beam or arguments.couch) and not (gantries and arguments.target):
        raise ValueError("placing spots needs both --target and --gantry. Give both.")
    if len(couches) not in (1, len(gantries)):
        raise ValueError("the angles do not pair up. Give --couch one angle, or one per beam.")
    if arguments.energy is not None and per_beam.keys() - {"targets", "margin_mm", "energy_mv"}:
        raise ValueError(
            "--energy makes photons, which have no spots. Leave out the spots' options."
        )
    given = {
        "beams": tuple(
            BeamChoice(*angles, **per_beam)
            for angles in zip(gantries, cycle(couches), strict=False)
        ),
        "from_plan": arguments.from_plan,
        "voxel_xyz_mm": tuple(arguments.voxel or ()),
        "beam_model": arguments.beam_model,
        **_matter(arguments),
    }
    errors = {"setup_error_mm": arguments.setup_error, "range_error_percent": arguments.range_error}
    errors = {key: value for key, value in errors.items() if value is not None}
    given["scenarios"] = arguments.scenarios or bool(errors)
    return {key: value for key, value in given.items() if value} | errors


def _matter(arguments: Namespace) -> dict[str, Any]:
    given = {"ct_curve": arguments.ct_curve}
    for key in ("stopping_power", "density"):
        given[key] = {}
        for text in getattr(arguments, key) or []:
            if not (match := re.fullmatch(r"(.+?)\s*=\s*(\d+\.?\d*|\.\d+)", text)):
                raise InputError(
                    f'cannot read --{key.replace("_", "-")} "{text}". Write it like Couch=0.3.'
                )
            given[key][match[1]] = float(match[2])
    return {key: value for key, value in given.items() if value}


def _report_options(arguments: Namespace) -> dict[str, Any]:
    same = ("prescription", "sheet", "structures", "equal_coverage", "anonymous", "threads", "out")
    return {
        "references": tuple(arguments.reference or ()),
        "ct_series_uid": arguments.ct_series,
        "relative_gy": arguments.relative_dose,
        **{name: getattr(arguments, name) for name in same if name in arguments},
    }


def _plan_request(arguments: Namespace, patient_dir: Path) -> PlanRequest:
    return PlanRequest(
        patient_dir=patient_dir,
        options=SolverOptions(
            arguments.solver,
            arguments.cycles,
            arguments.time_limit,
            arguments.tighten,
            arguments.min_weight,
            arguments.robust,
            explain=not arguments.no_explain,
        ),
        start_from=arguments.start_from,
        beamlets=arguments.beamlets,
        from_plan=arguments.from_plan,
        beam_model=arguments.beam_model,
        algorithm=arguments.algorithm,
        registration=registration_from(arguments.registration),
        delivery=arguments.delivery,
        beam_doses=arguments.beam_doses,
        goals_from_reference=arguments.goals_from_reference,
        **_report_options(arguments),
    )


def _print_outcome(outcome: RunOutcome) -> None:
    print(goal_table(outcome.findings))
    print(f"Report: {outcome.folder / 'report.html'}")
