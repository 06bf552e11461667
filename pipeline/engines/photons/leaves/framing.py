"""From beams, a clinic's or the prescription's, to tracks whose jaws frame the targets."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_io import InputError, Mlc, PhotonBeam
from pipeline.core import BeamChoice, Limits
from pipeline.engines.photons.figures import beam_seconds, directions
from pipeline.engines.photons.leaves.track import Motion, Track, Values, between

PIXEL_MM, FIELD_SEGMENTS = 2.5, 30
_OF_CLINICS_TIME = 1.25
_ARC_STEP_DEG, _THINNEST_ROW_MM, _SHUT_MM, _SEEN_POINTS = 4.0, 1.5, 1.0, 10_000


def bare_beam(
    choice: BeamChoice,
    isocentre_xyz_mm: tuple[float, float, float],
    position: str,
    edges_mm: Values,
) -> PhotonBeam:
    """With two control points, and leaves that are shut."""
    assert choice.energy_mv is not None
    first = [choice.gantry_deg, choice.couch_deg, choice.collimator_deg]
    return PhotonBeam(
        number=0,
        machine="",
        energy=(choice.energy_mv, choice.flattened),
        mu=0.0,
        fractions=1,
        patient_position=position,
        bolus_rois=frozenset(),
        isocentre_xyz_mm=isocentre_xyz_mm,
        source_mm=1000.0,
        delivered=np.array([0.0, 1.0]),
        angles_deg=np.array([first, np.add(first, [choice.arc_deg, 0, 0])], float),
        jaws_mm=np.zeros((2, 2, 2)),
        mlcs=(Mlc(False, edges_mm, np.zeros((2, len(edges_mm) - 1, 2))),),
    )


def distinct_beams(beams: Sequence[PhotonBeam]) -> list[PhotonBeam]:
    """One sweep takes the place of all fields from its direction. Arcs all stay."""

    def key(beam: PhotonBeam) -> object:
        angles = tuple((beam.angles_deg[0, :2] % 360).round(1))
        place = beam.energy, beam.isocentre_xyz_mm, beam.patient_position, beam.bolus_rois
        return beam.number if beam.is_arc else (angles, place)

    kept: dict[object, PhotonBeam] = {}
    for beam in beams:
        kept.setdefault(key(beam), beam)
    return list(kept.values())


def track_of(
    beam: PhotonBeam, limits: Limits, targets_xyz_mm: Values, margin_mm: float, fractions: int
) -> Track | None:
    """None if no target is in its field."""
    at = _control_points(beam)
    angles_deg = between(beam.angles_deg, at) if beam.is_arc else beam.angles_deg[[0] * len(at)]
    even = replace(
        beam, angles_deg=angles_deg, delivered=np.linspace(0, 1, len(at)), fractions=fractions
    )
    points_mm = targets_xyz_mm[:: math.ceil(len(targets_xyz_mm) / _SEEN_POINTS)]
    seen_mm = np.concatenate([each.in_plane_mm(points_mm) for each in {*directions(even)}])
    box_mm = np.column_stack([seen_mm.min(axis=0), seen_mm.max(axis=0)])
    clinics = _clinics_leaves(beam, at)
    wanted_mm = box_mm + (margin_mm + PIXEL_MM) * np.array([-1, 1])
    if clinics is not None:  # its own Y jaws, if the targets are within them
        gaps_mm = clinics[np.diff(clinics)[..., 0] > limits.least_gap_mm + _SHUT_MM]
        wanted_mm[0] = (
            min(wanted_mm[0, 0], gaps_mm.min(initial=np.inf)),
            max(wanted_mm[0, 1], gaps_mm.max(initial=-np.inf)),
        )
        low_mm, high_mm = beam.jaws_mm[:, 1, 0].min(), beam.jaws_mm[:, 1, 1].max()
        if low_mm <= box_mm[1, 0] and box_mm[1, 1] <= high_mm:
            wanted_mm[1] = low_mm, high_mm
    edges_mm = beam.mlcs[0].boundaries_mm
    x_mm = wanted_mm[0].clip(-limits.reach_mm, limits.reach_mm) / (2 * PIXEL_MM)
    columns_mm = PIXEL_MM * np.arange(2 * math.floor(x_mm[0]), 2 * math.ceil(x_mm[1]) + 1)
    columns_mm = columns_mm[np.abs(columns_mm) <= limits.reach_mm // (2 * PIXEL_MM) * 2 * PIXEL_MM]
    y_mm = np.array([_snapped(each, edges_mm, limits.reach_mm) for each in wanted_mm[1]])
    if y_mm[1] <= y_mm[0] or len(columns_mm) < 3 or np.ptp(columns_mm) <= limits.least_gap_mm + 1:
        return None
    if np.ptp(columns_mm) > 2 * limits.span_mm - 1:
        raise InputError(
            f"the beam at gantry {angles_deg[0, 0] % 360:.0f}° would be {np.ptp(columns_mm):.0f} "
            f"mm wide, over twice the leaves' span of {limits.span_mm:g} mm. Turn its collimator, "
            "or give --delivery fluence."
        )
    # Jaws along the leaves cannot go far past the axis, so they stop at it.
    x_mm = np.array([min(columns_mm[0], 0), max(columns_mm[-1], 0)])
    jaws_mm = np.array([x_mm if limits.x_jaws else [-limits.reach_mm, limits.reach_mm], y_mm])
    track = Track(replace(even, jaws_mm=np.tile(jaws_mm, (len(at), 1, 1))), limits, columns_mm)
    if clinics is None:
        return track
    left_mm, right_mm = (
        clinics[:, track.pairs].clip(columns_mm[0], columns_mm[-1]).transpose(2, 0, 1)
    )
    mu = beam.mu * beam.fractions * np.diff(between(beam.delivered, at))
    most_s = _OF_CLINICS_TIME * beam_seconds(beam, limits) / len(mu)
    own_s = np.abs(np.diff([left_mm, right_mm], axis=1)).max() / limits.leaf_speed_mm_s
    most_s = max(most_s, own_s) if beam.is_arc else math.inf
    return replace(track, clinics=Motion(left_mm, right_mm, mu), most_segment_s=most_s)


def _control_points(beam: PhotonBeam) -> Values:
    """Evenly along an arc or through a field's MU, as places among the beam's own."""
    path_deg = np.append(0, np.cumsum(np.abs(np.diff(beam.angles_deg[:, 0]))))
    count = (
        max(math.ceil(path_deg[-1] / _ARC_STEP_DEG - 1e-6), 2) if beam.is_arc else FIELD_SEGMENTS
    )
    along = path_deg if beam.is_arc else beam.delivered
    return np.interp(np.linspace(0, along[-1], count + 1), along, np.arange(len(along)))


def _clinics_leaves(beam: PhotonBeam, at: Values) -> Values | None:
    """[control point, pair, bank], if they move while the beam is on. What jaws hide is shut."""
    (mlc,) = beam.mlcs
    moving = np.diff(mlc.positions_mm, axis=0).any(axis=(1, 2)) & (np.diff(beam.delivered) > 0)
    if moving.sum() < 2:
        return None
    banks_mm, jaws_mm = between(mlc.positions_mm, at), between(beam.jaws_mm, at)
    banks_mm = banks_mm.clip(jaws_mm[:, 0, :1, None], jaws_mm[:, 0, 1:, None])
    middles_mm = (mlc.boundaries_mm[1:] + mlc.boundaries_mm[:-1]) / 2
    hidden = (middles_mm < jaws_mm[:, 1, :1]) | (middles_mm > jaws_mm[:, 1, 1:])
    return np.where(hidden[..., None], banks_mm.mean(axis=2, keepdims=True), banks_mm)


def _snapped(jaw_mm: float, edges_mm: Values, reach_mm: float) -> float:
    """To a whole mm, or to a leaf's side if it would leave only a sliver of that leaf."""
    jaw_mm = float(np.clip(round(jaw_mm), max(edges_mm[0], -reach_mm), min(edges_mm[-1], reach_mm)))
    nearest_mm = float(edges_mm[np.abs(edges_mm - jaw_mm).argmin()])
    return (
        nearest_mm
        if abs(nearest_mm - jaw_mm) < _THINNEST_ROW_MM and abs(nearest_mm) <= reach_mm
        else jaw_mm
    )
