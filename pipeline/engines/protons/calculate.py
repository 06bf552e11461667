"""From a patient and the user's settings to beamlets."""

from dataclasses import replace

import numpy as np

from dicom_io import InputError, Warn
from pipeline.core import EngineSettings, Influence, Reading, Scenario
from pipeline.engines.medium import Calibration, build_medium
from pipeline.engines.protons.dose import spot_matrix
from pipeline.engines.protons.from_plan import spots_of_plan
from pipeline.engines.protons.model import read_model
from pipeline.engines.protons.physics import stopping_power_of
from pipeline.engines.protons.placement import place_spots
from pipeline.engines.protons.scenarios import with_errors
from pipeline.engines.tables import read_ct_curve
from pipeline.engines.targets import points_in, position_of, with_targets
from pipeline.structures import Case, grid_over

KIND = "proton pencil beams"
LIMITS = (
    "The beamlets come from an analytic pencil-beam model for research, which is commissioned for "
    "no machine. It is least accurate beside and behind bone, air and metal, in lung, and behind "
    "a range shifter with a large air gap."
)
_USUAL_MARGIN_MM = 5.0


def proton_beamlets(case: Case, settings: EngineSettings, reading: Reading) -> Influence:
    """A beam that names no target covers all of the prescription's."""
    patient, notes = case.patient, [f"{LIMITS} A weight of 1 is a million protons."]

    def warn(message: str) -> None:  # the folder must still say this when it is planned on
        reading.warn(message)
        notes.append(message)

    source, model = str(patient.structure_set.path), read_model(settings.beam_model, warn)
    beams, targets = with_targets(case, () if settings.from_plan else settings.beams)
    given_plan, boluses = None, None
    if settings.from_plan:
        spots, given_plan, boluses = spots_of_plan(settings, patient, model, warn)
    medium = build_medium(patient, calibration(settings, warn), warn, boluses or None)
    if not settings.from_plan:
        points_mm = [
            np.concatenate([points_in(each, medium, source) for each in own]) for own in targets
        ]
        margin_mm = _USUAL_MARGIN_MM + settings.setup_error_mm * settings.scenarios
        choices = [replace(b, margin_mm=margin_mm) if b.margin_mm is None else b for b in beams]
        try:
            spots = place_spots(medium, choices, points_mm, model, position_of(patient, warn))
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
    grid = grid_over(medium.bounds_xyz_mm, settings.voxel_xyz_mm)
    matrix, let = spot_matrix(medium, grid, spots, model, reading)
    scenarios = tuple(
        Scenario(name, *spot_matrix(erring_medium, grid, erring_spots, model, reading))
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
        model=model.name,
        grid=grid,
        operator=matrix,
        spots=spots,
        frame_uid=patient.study.frame_uid,
        notes=tuple(dict.fromkeys(notes)),
        given_plan=given_plan,
        scenarios=scenarios,
        let=let,
    )


def calibration(settings: EngineSettings, warn: Warn) -> Calibration:
    if settings.max_mu:
        warn("max_mu is for deliverable photon plans, and was not used.")
    if settings.algorithm:
        warn("The algorithm is a choice for photons, and was not used.")
    if settings.density:
        warn("Densities are for photons, and were not used. Give protons a `stopping_power`.")
    curve = read_ct_curve(settings.ct_curve, warn)
    return Calibration(
        "stopping power", curve, stopping_power_of, settings.stopping_power, "--stopping-power"
    )
