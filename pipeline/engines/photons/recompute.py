"""The dose of an existing photon plan."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, PhotonBeam, read_plan_summary, require_memory
from pipeline.core import CONE, CourseDose, EngineSettings, Reading, Recomputed, energy_name
from pipeline.engines.photons.engine import Engine, Voxels
from pipeline.engines.photons.figures import delivery_facts
from pipeline.engines.photons.fitting.machine import (
    fitted_model,
    fitted_words,
    given_model,
    mlc_of,
    read_beams,
)
from pipeline.engines.photons.limits import with_limits
from pipeline.engines.photons.model import generic_model
from pipeline.engines.photons.model_file import model_text
from pipeline.engines.photons.tissue import (
    LIMITS,
    dose_grid,
    photon_media,
    warn_of_lung,
    warn_of_open_ends,
)
from pipeline.engines.photons.tracing import Direction, Tracer
from pipeline.engines.recalculation import LABEL, Recalculation
from pipeline.structures import Case, find_targets


def recompute_photons(
    case: Case, settings: EngineSettings, own_dose: CourseDose | None, fit: str, reading: Reading
) -> Recalculation:
    """On the grid of the plan's own dose, if there is one."""
    path, patient, warn = settings.from_plan, case.patient, reading.warn
    assert path is not None
    label, beams = read_beams(path, patient, warn, settings.moved)
    stated = [each.beam for each in beams]
    energies, mlc = {beam.energy for beam in stated}, mlc_of(stated)
    model = generic_model(energies, mlc, settings.algorithm or CONE)
    if settings.beam_model:
        model = given_model(settings.beam_model, energies, mlc, settings.algorithm, warn)
    media = photon_media(patient, settings, (beam.bolus_rois for beam in stated), warn)
    medium, tracers = (
        media[stated[0].bolus_rois],
        {key: Tracer(each) for key, each in media.items()},
    )
    targets = [each for each in case.structures if each.name in case.targets_gy]
    warn_of_lung(
        patient, medium, targets or find_targets(patient.structures), model.algorithm, warn
    )
    warn_of_open_ends(medium, (each.direction for beam in beams for each in beam.stations), warn)
    fitted: list[str] = []
    if not settings.beam_model and own_dose is not None and fit != "none":
        model = fitted_model(model, beams, media, tracers, own_dose, fit == "scale", reading)
        fitted = fitted_words(model)
    elif not settings.beam_model:
        warn(
            "The beam model is generic, with 1 cGy per MU at the depth of the maximum. A machine's "
            "own calibration can differ from that by a quarter."
        )
    model = with_limits(model, mlc, stated, energies)
    grid = own_dose.grid if own_dose else dose_grid(patient, medium, settings)
    require_memory(path, (48 + 12 * reading.workers.count) * grid.voxel_count)
    engine = Engine(model, Voxels.dosed(media, tracers, grid))
    dose_gy = engine.beams_gy(beams, reading.workers, reading.advance).reshape(grid.shape_zyx)
    if not any(
        medium.contains(_axis_mm(each.direction)).any()
        for beam in beams
        for each in beam.stations[:1]
    ):
        warn(
            f"{path}: no beam's axis passes through the body. Check that it is this patient's plan."
        )
    if not dose_gy.any():
        raise InputError(f"{path}: no beam reaches the body. Check that it is this patient's plan.")
    facts = {
        "Plan": f"{label}: {describe_beams(stated)}",
        "Dose model": " ".join([LIMITS[model.algorithm], *medium.notes]),
        "Beam model": _origin(
            settings, model.name, own_dose if fitted else None, bool(model.fitted)
        ),
        "Dose grid": str(grid),
    }
    fractions = read_plan_summary(path, lambda _: None).fractions
    assert model.limits is not None
    delivered = delivery_facts(stated, model.limits)
    dose = CourseDose(LABEL, grid, dose_gy, False, fractions=fractions, delivery=delivered)
    earlier = tuple(fitted_words(model)) if settings.beam_model else ()
    how = Recomputed(
        label,
        stated[0].isocentre_xyz_mm,
        tuple(fitted),
        facts,
        fitted_earlier=earlier,
        algorithm=engine.algorithm(lambda each, workers: each.beams_gy(beams, workers)),
    )
    return Recalculation(dose, how, model_text(model))


def describe_beams(beams: Sequence[PhotonBeam]) -> str:
    arcs = sum(beam.is_arc for beam in beams)
    counts = ((arcs, "arc"), (len(beams) - arcs, "fixed field"))
    kinds = " and ".join(f"{count} {word}{'s' * (count > 1)}" for count, word in counts if count)
    energies = " and ".join(map(energy_name, sorted({beam.energy for beam in beams})))
    return (
        f"{kinds} of {energies} photons, {sum(beam.mu * beam.fractions for beam in beams):,.0f} MU "
        "in all"
    )


def _axis_mm(direction: Direction) -> NDArray[np.float64]:
    return direction.isocentre_xyz_mm + np.arange(-500, 500, 2.0)[:, None] * direction.axes[2]


def _origin(settings: EngineSettings, name: str, fitted_to: CourseDose | None, fitted: bool) -> str:
    if settings.beam_model:
        return f"{name}, from {settings.beam_model.name}{', fitted in an earlier run' * fitted}"
    return f"{name}, fitted to the dose of {fitted_to.label}" if fitted_to else "generic"
