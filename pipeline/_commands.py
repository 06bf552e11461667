"""What each subcommand does. Imports wait until they are needed, as they take a second."""

import re
from argparse import Namespace
from itertools import cycle
from typing import Any

from dicom_io import InputError
from pipeline._engine.settings import BeamChoice
from pipeline._options import SolverOptions
from pipeline._progress import Progress

DONE, BAD_INPUT, GOALS_MISSED, ABORTED = 0, 2, 3, 130


def plan(arguments: Namespace, progress: Progress) -> int:
    from pipeline._report.text import goal_table
    from pipeline._run import PlanRequest, run_plan

    options = SolverOptions(
        arguments.solver, arguments.cycles, arguments.threads, arguments.time_limit
    )
    request = PlanRequest(
        arguments.patient_dir, options, arguments.prescription, arguments.beamlets, arguments.out
    )
    findings = run_plan(request, progress)
    print(goal_table(findings))
    print(f"Report: {request.out_dir / 'report.html'}")
    return DONE if findings.plans[0].status == "met" else GOALS_MISSED


def inspect(arguments: Namespace, progress: Progress) -> int:
    from pipeline._inspect import describe

    print(describe(arguments.patient_dir, progress))
    return DONE


def beamlets(arguments: Namespace, progress: Progress) -> int:
    from pipeline._patient import BEAMLETS
    from pipeline._run_beamlets import run_beamlets

    try:
        given = _engine_settings(arguments)
    except ValueError as error:
        raise InputError(str(error)) from error
    out, threads = (
        arguments.out or arguments.patient_dir / BEAMLETS,
        SolverOptions(threads=arguments.threads).threads,
    )
    influence = run_beamlets(arguments.patient_dir, given, out, arguments.grids, threads, progress)
    spots = influence.spots
    assert spots is not None
    for index, beam in enumerate(spots.beams):
        energies_mev = spots.energy_mev[spots.beam_index == index]
        shifter = f", range shifter of {beam.shifter_mm:g} mm" if beam.shifter_mm else ""
        print(
            f"Gantry {beam.gantry_deg:g}, couch {beam.couch_deg:g}: {len(energies_mev):,} spots, "
            f"{energies_mev.min():.1f} to {energies_mev.max():.1f} MeV{shifter}"
        )
    print(f"{len(spots.energy_mev):,} beamlets on {influence.grid}, in {out}")
    print(influence.notes[0])
    return DONE


def example(arguments: Namespace, progress: Progress) -> int:
    from pipeline._example.generate import write_example

    write_example(arguments.folder, progress)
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
    overrides = {}
    for text in arguments.stopping_power or []:
        if not (match := re.fullmatch(r"(.+?)\s*=\s*(\d+\.?\d*|\.\d+)", text)):
            raise ValueError(f'cannot read --stopping-power "{text}". Write it like Couch=0.3.')
        overrides[match[1]] = float(match[2])
    given = {
        "beams": tuple(
            BeamChoice(*angles, **per_beam)
            for angles in zip(gantries, cycle(couches), strict=False)
        ),
        "from_plan": arguments.from_plan,
        "voxel_xyz_mm": tuple(arguments.voxel or ()),
        "beam_model": arguments.beam_model,
        "ct_curve": arguments.ct_curve,
        "stopping_power": overrides,
    }
    return {key: value for key, value in given.items() if value}
