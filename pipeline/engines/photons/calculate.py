"""From a patient and photon beams to the operator that a plan is solved on."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, PhotonBeam, Warn, require_memory
from pipeline.core import (
    CONE,
    PENCIL,
    BeamChoice,
    CourseDose,
    Energy,
    EngineSettings,
    Influence,
    Reading,
)
from pipeline.engines.photons.coverage import View, treated_points, warn_of_unreached
from pipeline.engines.photons.engine import Engine, Voxels
from pipeline.engines.photons.fields import (
    USUAL_MARGIN_MM,
    aims_of_choices,
    aims_of_plan,
    distinct,
)
from pipeline.engines.photons.figures import directions
from pipeline.engines.photons.fitting.machine import (
    fitted_model,
    fitted_words,
    given_model,
    mlc_of,
    read_beams,
)
from pipeline.engines.photons.ideal import IdealFluence
from pipeline.engines.photons.leaves.deliverable import (
    Aimed,
    aimed_as_stated,
    chosen_delivery,
    linac_for,
)
from pipeline.engines.photons.leaves.framing import bare_beam
from pipeline.engines.photons.leaves.track import Track
from pipeline.engines.photons.limits import with_limits
from pipeline.engines.photons.model import (
    PhotonModel,
    generic_model,
    known_mlcs,
    leaf_layers_mm,
)
from pipeline.engines.photons.model_file import model_text
from pipeline.engines.photons.tissue import (
    LIMITS,
    dose_grid,
    photon_media,
    warn_of_lung,
    warn_of_open_ends,
)
from pipeline.engines.photons.tracing import Tracer
from pipeline.engines.targets import middle_of, points_in, position_of, some_points_in, with_targets
from pipeline.structures import Case

_KINDS = {CONE: "photon collapsed cones", PENCIL: "photon pencil beams"}
_UNIT = "A weight of 1 is one MU through that pixel, over the whole course."


def photon_beamlets(
    case: Case, settings: EngineSettings, own_dose: CourseDose | None, reading: Reading
) -> Influence:
    """`own_dose` is that of `settings.from_plan`, to fit the model to if none is given."""
    patient, source, notes = case.patient, str(case.patient.structure_set.path), list[str]()

    def warn(message: str) -> None:  # a stored folder must still say this when it is planned on
        reading.warn(message)
        notes.append(message)

    if settings.scenarios:
        raise InputError(
            f"{case.prescription.source}: scenarios are calculated for protons only. Leave out "
            "--robust and the scenarios, and give photons a PTV."
        )
    plan = settings.from_plan
    beams = read_beams(plan, patient, warn, settings.moved)[1] if plan else []
    choices, targets = with_targets(case, [BeamChoice(0)] if beams else settings.beams)
    stated = [replace(each.beam, patient_position=each.position) for each in beams]
    named = str(settings.from_plan or case.prescription.source)
    delivery = chosen_delivery(settings, stated, named, reading.warn)
    energies = {beam.energy for beam in stated} or {
        (each.energy_mv or 0.0, each.flattened) for each in settings.beams
    }
    model, mlc = _model_and_mlc(case, settings, stated, energies, warn)
    # With no plan to say which beams have a bolus, all have all.
    every_bolus = frozenset(
        s.roi.number for s in patient.structures if s.roi.kind == "BOLUS" and s.shape.slabs
    )
    media = photon_media(
        patient, settings, [each.bolus_rois for each in stated] or [every_bolus], warn
    )
    medium, tracers = next(iter(media.values())), {key: Tracer(each) for key, each in media.items()}
    filled = {each: points_in(each, medium, source) for each in dict.fromkeys(chain(*targets))}
    # With flash, a target has been drawn out beyond the skin, and the fields are to follow it.
    points_mm = [
        np.concatenate([some_points_in(each) if beam.flash_mm else filled[each] for each in own])
        for beam, own in zip(choices, targets, strict=True)
    ]
    if beams:
        points_mm = treated_points(stated, list(filled.values()))
        aims = distinct(aims_of_plan(beams, points_mm))
        aimed = [] if delivery == "fluence" else aimed_as_stated(stated, points_mm)
    else:
        position = position_of(patient, warn)
        aims = distinct(aims_of_choices(choices, points_mm, mlc, position, every_bolus))
        aimed = _aimed_choices(choices, points_mm, mlc, position, every_bolus)
    warn_of_lung(patient, medium, list(filled), model.algorithm, warn)
    warn_of_open_ends(medium, (aim.direction for aim in aims), warn)
    origin = f", from {settings.beam_model.name}" if settings.beam_model else ""
    origin += ", fitted in an earlier run" * bool(model.fitted)
    if beams and own_dose is not None and not settings.beam_model:
        origin = f", fitted to the dose of {own_dose.label}"
        model = fitted_model(
            model, beams, media, tracers, own_dose, False, replace(reading, warn=warn)
        )
        notes.append(f"Fitted to the dose of {own_dose.label}: {', '.join(fitted_words(model))}.")
    grid = dose_grid(patient, medium, settings)
    require_memory(source, 40 * grid.voxel_count)
    model = with_limits(model, mlc, stated, energies)
    engine = Engine(model, Voxels.dosed(media, tracers, grid))

    linac = spots = calculation = None
    if delivery == "fluence":
        if settings.max_mu is not None:
            raise InputError(
                f"{case.prescription.source}: ideal fluence has no MU to hold to max_mu. Leave out "
                "that line, or plan with leaves."
            )
        ideal = IdealFluence(aims, engine, source, replace(reading, warn=warn))
        operator, spots, views, algorithm = (
            ideal.operator,
            ideal.spots,
            ideal.views,
            ideal.algorithm,
        )
        calculation = ideal.dose_gy if model.algorithm == CONE else None
        notes.insert(0, _UNIT)
    else:
        linac = linac_for(case, aimed, stated, settings, engine, reading)
        operator, views = linac.operator, [v for track in linac.tracks for v in _views(track)]
        algorithm = linac.algorithm
        if all(track.clinics for track in linac.tracks):
            notes.append("The leaves started from the motion of the plan whose beams these are.")
    asking = [each for each in case.named.values() if each.name in case.targets_gy]
    warn_of_unreached(dict.fromkeys([*filled, *asking]), views, warn)
    curve = settings.ct_curve.name if settings.ct_curve else "generic"
    notes += [f"Beam model: {model.name}. MLC: {mlc}. CT curve: {curve}.", *medium.notes]
    return Influence(
        source="the calculated beamlets",
        kind=_KINDS[model.algorithm],
        model=f"{model.name}{origin}",
        grid=grid,
        operator=operator,
        spots=spots,
        frame_uid=patient.study.frame_uid,
        notes=tuple(dict.fromkeys([LIMITS[model.algorithm], *notes])),
        particle="photons",
        beam_model=model_text(engine.model),
        machine=linac,
        calculation=calculation,
        algorithm=algorithm,
    )


def _aimed_choices(
    choices: Sequence[BeamChoice],
    points_mm: Sequence[NDArray[np.float64]],
    mlc: str,
    position: str,
    boluses: frozenset[int],
) -> list[Aimed]:
    middle_mm, layers_mm = middle_of(points_mm), leaf_layers_mm(mlc)
    return [
        (
            replace(
                bare_beam(each, each.isocentre_xyz_mm or middle_mm, position, *layers_mm),
                bolus_rois=boluses,
            ),
            own_mm,
            USUAL_MARGIN_MM if each.margin_mm is None else each.margin_mm,
        )
        for each, own_mm in zip(choices, points_mm, strict=True)
    ]


def _views(track: Track) -> list[View]:
    field_mm = np.array([track.columns_mm[[0, -1]], track.rows_mm[[0, -1]]])
    return [(each, field_mm) for each in dict.fromkeys(directions(track.beam))]


def _model_and_mlc(
    case: Case,
    settings: EngineSettings,
    stated: Sequence[PhotonBeam],
    energies: set[Energy],
    warn: Warn,
) -> tuple[PhotonModel, str]:
    mlc = mlc_of(stated) if stated else settings.mlc
    if not stated and mlc not in (None, *known_mlcs()):
        raise InputError(
            f'{case.prescription.source}: the MLC "{mlc}" is unknown. Give one of '
            f"{', '.join(known_mlcs())}."
        )
    if not stated and mlc == "halcyon" and energies != {(6, False)}:
        warn(
            "A Halcyon has only an unflattened beam of 6 MV, so it could not deliver this plan. "
            "Give each beam energy = 6 and flattened = false."
        )
    if not settings.beam_model:
        mlc = mlc or known_mlcs()[0]
        return generic_model(energies, mlc, settings.algorithm or CONE), mlc
    model = given_model(settings.beam_model, energies, mlc, settings.algorithm, warn)
    return model, mlc or (model.mlc if model.mlc in known_mlcs() else known_mlcs()[0])
