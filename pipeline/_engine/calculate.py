"""From a patient and the user's settings to beamlets."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from dicom_io._errors import Warn
from pipeline._beamlets.influence import Influence, Reading, Scenario
from pipeline._engine.dose import spot_matrix
from pipeline._engine.frame import POSITIONS
from pipeline._engine.from_plan import spots_of_plan
from pipeline._engine.medium import Medium, build_medium, grid_over
from pipeline._engine.model import read_model
from pipeline._engine.placement import place_spots
from pipeline._engine.scenarios import with_errors
from pipeline._engine.settings import EngineSettings
from pipeline._patient import Patient
from pipeline._structures.lattice import fill
from pipeline._structures.lookup import find_structure
from pipeline._structures.structure import Structure

KIND = "proton pencil beams"
LIMITS = (
    "The beamlets come from an analytic pencil-beam model for research, which is commissioned for "
    "no machine. It is least accurate beside and behind bone, air and metal, in lung, and behind "
    "a range shifter with a large air gap. A weight of 1 is a million protons."
)
_TARGET_POINTS, _USUAL_MARGIN_MM = 30_000, 5.0
_IN_MM = Grid((0, 0, 0), (1, 1, 1), (1, 1, 1))


def calculate_beamlets(patient: Patient, settings: EngineSettings, reading: Reading) -> Influence:
    notes = [LIMITS]

    def warn(message: str) -> None:  # the folder must still say this when it is planned on
        reading.warn(message)
        notes.append(message)

    source, model = str(patient.structure_set.path), read_model(settings.beam_model)
    targets = [
        [find_structure(name, patient.structures, source) for name in choice.targets]
        for choice in settings.beams
    ]
    given_plan = None
    if settings.from_plan:
        spots, given_plan = spots_of_plan(settings.from_plan, patient, model, warn)
    medium = build_medium(patient, settings, warn)
    if not settings.from_plan:
        points_mm = [
            np.concatenate([_fill(each, medium, source) for each in own]) for own in targets
        ]
        margin_mm = _USUAL_MARGIN_MM + settings.setup_error_mm * settings.scenarios
        choices = [
            replace(b, margin_mm=margin_mm) if b.margin_mm is None else b for b in settings.beams
        ]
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
    notes += [
        f"{name} has the stopping power {p:g}." for name, p in settings.stopping_power.items()
    ]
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


def _fill(target: Structure, medium: Medium, source: str) -> NDArray[np.float64]:
    points_mm = fill(target.shape, _IN_MM, target.volume_cc / _TARGET_POINTS).indices_xyz()
    points_mm = points_mm[medium.contains(points_mm)]
    if not len(points_mm):
        raise InputError(
            f"{source}: {target.name} is outside the body or the CT. Choose another target."
        )
    return points_mm


def _position(patient: Patient, warn: Warn) -> str:
    position = patient.ct.patient_position if patient.ct else ""
    if position in POSITIONS:
        return position
    warn("The patient position is not known, so the angles are those for head first, supine.")
    return "HFS"
