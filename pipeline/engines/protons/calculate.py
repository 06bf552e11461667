"""From a patient and the user's settings to beamlets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError, Warn
from pipeline.core import POSITIONS, BeamChoice, EngineSettings, Influence, Reading, Scenario
from pipeline.engines.medium import Calibration, Medium, build_medium, grid_over
from pipeline.engines.protons.dose import spot_matrix
from pipeline.engines.protons.from_plan import spots_of_plan
from pipeline.engines.protons.model import read_ct_curve, read_model
from pipeline.engines.protons.physics import stopping_power_of
from pipeline.engines.protons.placement import place_spots
from pipeline.engines.protons.scenarios import with_errors
from pipeline.structures import Anatomy, Case, Structure, fill

KIND = "proton pencil beams"
LIMITS = (
    "The beamlets come from an analytic pencil-beam model for research, which is commissioned for "
    "no machine. It is least accurate beside and behind bone, air and metal, in lung, and behind "
    "a range shifter with a large air gap. A weight of 1 is a million protons."
)
_TARGET_POINTS, _USUAL_MARGIN_MM = 30_000, 5.0
_IN_MM = Grid((0, 0, 0), (1, 1, 1), (1, 1, 1))


def calculate_beamlets(case: Case, settings: EngineSettings, reading: Reading) -> Influence:
    """A beam that names no target covers all of the prescription's."""
    patient, notes = case.patient, [LIMITS]

    def warn(message: str) -> None:  # the folder must still say this when it is planned on
        reading.warn(message)
        notes.append(message)

    source, model = str(patient.structure_set.path), read_model(settings.beam_model, warn)
    beams, targets = _with_targets(case, settings.beams)
    given_plan, boluses = None, None
    if settings.from_plan:
        spots, given_plan, boluses = spots_of_plan(settings.from_plan, patient, model, warn)
    medium = build_medium(patient, calibration(settings, warn), warn, boluses or None)
    if not settings.from_plan:
        points_mm = [
            np.concatenate([_fill(each, medium, source) for each in own]) for own in targets
        ]
        margin_mm = _USUAL_MARGIN_MM + settings.setup_error_mm * settings.scenarios
        choices = [replace(b, margin_mm=margin_mm) if b.margin_mm is None else b for b in beams]
        try:
            spots = place_spots(medium, choices, points_mm, model, _position(patient, warn))
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
    grid = grid_over(medium.bounds_xyz_mm, settings.voxel_xyz_mm)
    matrix = spot_matrix(medium, grid, spots, model, reading)
    scenarios = tuple(
        Scenario(name, spot_matrix(erring_medium, grid, erring_spots, model, reading))
        for name, erring_medium, erring_spots in (
            with_errors(medium, spots, settings) if settings.scenarios else ()
        )
    )
    curve = settings.ct_curve.name if settings.ct_curve else "generic"
    notes.append(f"Beam model: {model.name}. CT curve: {curve}.")
    notes += medium.notes
    return Influence(
        source="the calculated beamlets",
        kind=KIND,
        grid=grid,
        matrix=matrix,
        spots=spots,
        frame_uid=patient.study.frame_uid,
        notes=tuple(dict.fromkeys(notes)),
        given_plan=given_plan,
        scenarios=scenarios,
    )


def calibration(settings: EngineSettings, warn: Warn) -> Calibration:
    curve = read_ct_curve(settings.ct_curve, warn)
    return Calibration(
        "stopping power", curve, stopping_power_of, settings.stopping_power, "--stopping-power"
    )


def _with_targets(
    case: Case, beams: Sequence[BeamChoice]
) -> tuple[list[BeamChoice], list[list[Structure]]]:
    by_own_name = {each.name: each for each in case.named.values()}
    usual = [by_own_name[name] for name in case.targets_gy]
    found = {name: case.find(name) for name in dict.fromkeys(n for b in beams for n in b.targets)}
    targets = [[found[name] for name in beam.targets] or usual for beam in beams]
    if not all(targets):
        raise InputError(
            f'{case.prescription.source}: a beam has no target. Add a line such as target = "CTV".'
        )
    names = (tuple(each.name for each in own) for own in targets)
    return [replace(b, targets=own) for b, own in zip(beams, names, strict=True)], targets


def _fill(target: Structure, medium: Medium, source: str) -> NDArray[np.float64]:
    points_mm = fill(target.shape, _IN_MM, target.volume_cc / _TARGET_POINTS).indices_xyz()
    points_mm = points_mm[medium.contains(points_mm)]
    if not len(points_mm):
        raise InputError(
            f"{source}: {target.name} is outside the body or the CT. Choose another target."
        )
    return points_mm


def _position(patient: Anatomy, warn: Warn) -> str:
    position = patient.ct.patient_position if patient.ct else ""
    if position in POSITIONS:
        return position
    warn("The patient position is not known, so the angles are those for head first, supine.")
    return "HFS"
