"""The spots of an RT Ion Plan, and its weights in our unit."""

from dataclasses import replace

import numpy as np

from dicom_io import InputError, Warn, read_ion_plan
from pipeline.core import (
    PARTICLES_PER_WEIGHT,
    POSITIONS,
    Beam,
    EngineSettings,
    GivenPlan,
    Spots,
    as_positioned,
)
from pipeline.engines.protons.model import BeamModel
from pipeline.structures import Anatomy


def spots_of_plan(
    settings: EngineSettings, patient: Anatomy, model: BeamModel, warn: Warn
) -> tuple[Spots, GivenPlan, frozenset[int]]:
    """Of `settings.from_plan`. Also gives the ROI numbers of the boluses that it names."""
    path, moved = settings.from_plan, settings.moved
    assert path is not None
    plan = read_ion_plan(path, warn)
    if moved is None:
        patient.require_same_frame(str(path), plan.frame_uid)
    position = plan.patient_position or (patient.ct.patient_position if patient.ct else "")
    if position not in POSITIONS:
        raise InputError(
            f'{path}: the patient position is "{position}". Export it with HFS, FFP or the like.'
        )
    beams: dict[tuple[int, Beam], int] = {}
    index, energy_mev, protons = [], [], []
    for layer in plan.layers:
        if not model.energies_mev[0] - 1 <= layer.energy_mev <= model.energies_mev[-1] + 1:
            raise InputError(
                f"{path}: it uses {layer.energy_mev:g} MeV, but the beam model has "
                f"{model.energies_mev[0]:g} to {model.energies_mev[-1]:g} MeV. Give a model that "
                "covers it with --beam-model."
            )
        setup = layer.setup
        shifter_mm = setup.shifter_mm
        if shifter_mm is None:
            shifter_mm = model.range_shifter_mm
            warn(
                f"{path}: it does not give its range shifter's thickness, so the beam model's "
                f"{shifter_mm:g} mm was used. Every range is off by any difference."
            )
        beam = Beam(radiation="protons", **vars(replace(setup, shifter_mm=shifter_mm)))
        count = len(layer.metersets)
        index += [beams.setdefault((layer.beam_number, beam), len(beams))] * count
        energy_mev += [layer.energy_mev] * count
        protons.append(
            layer.metersets * (model.protons_in_one_mu(layer.energy_mev) if plan.in_mu else 1)
        )
    positions_mm = np.concatenate([layer.positions_xy_mm for layer in plan.layers])
    spots = Spots(
        tuple(beam for _, beam in beams),
        np.array(index),
        np.array(energy_mev),
        positions_mm,
        position,
    )
    if moved:
        shifted = (
            replace(b, isocentre_xyz_mm=moved.point(b.isocentre_xyz_mm)) for b in spots.beams
        )
        spots = replace(spots, beams=tuple(shifted))
        spots = as_positioned(spots, position, moved.rotation) if moved.turns else spots
    weights = np.concatenate(protons) * plan.fractions / PARTICLES_PER_WEIGHT
    return spots, GivenPlan(plan.label, weights, absolute=not plan.in_mu), plan.bolus_rois
