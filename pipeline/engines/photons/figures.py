"""What it takes to deliver beams: MU, time, and how ragged their apertures are."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dicom_io import PhotonBeam
from pipeline.core import BeamFacts, DeliveryFacts, Limits, MachinePlan, as_one_layer
from pipeline.engines.photons.tracing import Direction

_DRAWN_POINTS = 2500


def machine_plan(
    label: str, beams: Sequence[PhotonBeam], limits: Limits, targets_xyz_mm: NDArray[np.float64]
) -> MachinePlan:
    drawn = np.random.default_rng(0).permutation(len(targets_xyz_mm))[:_DRAWN_POINTS]
    axes = tuple(np.array([each.axes for each in directions(beam)]) for beam in beams)
    facts = delivery_facts(beams, limits)
    return MachinePlan(label, tuple(beams), facts, limits, targets_xyz_mm[drawn], axes)


def directions(beam: PhotonBeam) -> list[Direction]:
    """At each control point."""
    place = beam.isocentre_xyz_mm, beam.source_mm, beam.patient_position
    return [Direction(g, c, turn, *place) for g, c, turn in beam.angles_deg.tolist()]


def delivery_facts(beams: Sequence[PhotonBeam], limits: Limits) -> DeliveryFacts:
    modulated = any(np.ptp(mlc.positions_mm, axis=0).any() for beam in beams for mlc in beam.mlcs)
    technique = "vmat" if any(beam.is_arc for beam in beams) else "imrt" if modulated else "static"
    mu, seconds = (
        float(sum(beam.mu for beam in beams)),
        sum(beam_seconds(beam, limits) for beam in beams),
    )
    each = tuple(map(_beam_facts, beams))
    if not all(beam.mlcs for beam in beams):
        return DeliveryFacts(technique, mu, seconds, beams=each)
    area_mm2, per_mm = np.sum([beam.mu / mu * _apertures(beam) for beam in beams], axis=0).tolist()
    return DeliveryFacts(technique, mu, seconds, area_mm2 / 100, per_mm, each)


def _beam_facts(beam: PhotonBeam) -> BeamFacts:
    (first_deg, couch_deg, collimator_deg), (last_deg, *_) = (
        beam.angles_deg[[0, -1]] % 360
    ).tolist()
    gantry = (first_deg, last_deg) if beam.is_arc else first_deg
    return BeamFacts(gantry, couch_deg, collimator_deg, float(beam.mu))


def beam_seconds(beam: PhotonBeam, limits: Limits) -> float:
    """A segment takes the longest of its MU, its turn and its leaves' travel, each at top speed."""
    rate_mu_s = (beam.dose_rate_mu_min or limits.rate_mu_min(beam.energy)) / 60
    needs_s = [
        beam.mu * np.diff(beam.delivered) / rate_mu_s,
        np.abs(np.diff(beam.angles_deg[:, 0])) / limits.gantry_speed_deg_s,
        *(
            np.abs(np.diff(mlc.positions_mm, axis=0)).max(axis=(1, 2)) / limits.leaf_speed_mm_s
            for mlc in beam.mlcs
        ),
    ]
    return float(np.max(needs_s, axis=0).sum())


def _apertures(beam: PhotonBeam) -> NDArray[np.float64]:
    """The open area, and the edge metric of Younge et al., Med. Phys. 39 (2012) 7160."""
    mlc = as_one_layer(beam.mlcs)
    along_mm, across_mm = beam.jaws_mm.transpose(1, 0, 2)[:: -1 if mlc.along_y else 1]
    widths_mm = np.diff(np.clip(mlc.boundaries_mm, across_mm[:, :1], across_mm[:, 1:]))
    left_mm, right_mm = (
        np.clip(bank_mm, along_mm[:, :1], along_mm[:, 1:]) * (widths_mm > 0)
        for bank_mm in mlc.positions_mm.transpose(2, 0, 1)
    )
    gaps_mm = (right_mm - left_mm).clip(0)
    shared_mm = np.minimum(right_mm[:, 1:], right_mm[:, :-1])
    shared_mm -= np.maximum(left_mm[:, 1:], left_mm[:, :-1])
    areas_mm2 = (gaps_mm * widths_mm).sum(axis=1)
    sides_mm = 2 * (gaps_mm.sum(axis=1) - shared_mm.clip(0).sum(axis=1))
    shares = np.convolve(np.diff(beam.delivered), [0.5, 0.5])
    edges = np.divide(sides_mm, areas_mm2, out=np.zeros_like(sides_mm), where=areas_mm2 > 0)
    return np.array([shares @ areas_mm2, shares @ edges])
