"""From beams, a clinic's or the prescription's, to tracks whose jaws frame the targets."""

import math
from dataclasses import replace

import numpy as np

from dicom_io import InputError, Mlc, PhotonBeam
from pipeline.core import BeamChoice, Limits, as_one_layer
from pipeline.engines.photons.figures import beam_seconds, directions
from pipeline.engines.photons.leaves.track import Motion, Track, Values, between

PIXEL_MM, FIELD_SEGMENTS = 2.5, 30
_OF_CLINICS_TIME = 1.25
_ARC_STEP_DEG, _THINNEST_ROW_MM, _SHUT_MM, _SEEN_POINTS = 4.0, 1.5, 1.0, 10_000
# As shares of the span: the widest field and arc that are not split, and how far the parts overlap.
_WIDEST_FIELD, _WIDEST_ARC, _OVERLAP = 1.1, 1.7, 0.15
# What a plan that lists no X jaws is taken to leave open, when it is read.
_OPEN_MM = 200.0


def bare_beam(
    choice: BeamChoice,
    isocentre_xyz_mm: tuple[float, float, float],
    position: str,
    *layers_mm: Values,
) -> PhotonBeam:
    """With two control points, and leaves that are shut. Each layer gives their boundaries."""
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
        mlcs=tuple(Mlc(False, each, np.zeros((2, len(each) - 1, 2))) for each in layers_mm),
    )


def is_modulated(beam: PhotonBeam) -> bool:
    """Whether its leaves move while the beam is on."""
    moving = np.diff(as_one_layer(beam.mlcs).positions_mm, axis=0).any(axis=(1, 2))
    return bool(np.sum(moving & (np.diff(beam.delivered) > 0)) >= 2)


def tracks_of(
    beam: PhotonBeam,
    limits: Limits,
    targets_xyz_mm: Values,
    margin_mm: float,
    fractions: int,
    is_part: bool = False,
) -> list[Track]:
    """Several if it is too wide for the leaves, and none if no target is in its field.

    `is_part` says that other beams of the clinic's come from its direction, so that it need not
    reach all of the targets itself.
    """
    if len(beam.mlcs) > 1:
        rows = replace(beam, mlcs=(as_one_layer(beam.mlcs),))
        found = tracks_of(rows, limits, targets_xyz_mm, margin_mm, fractions, is_part)
        return [
            replace(each, layers_mm=tuple(m.boundaries_mm for m in beam.mlcs)) for each in found
        ]
    at = _control_points(beam)
    angles_deg = between(beam.angles_deg, at) if beam.is_arc else beam.angles_deg[[0] * len(at)]
    even = replace(
        beam, angles_deg=angles_deg, delivered=np.linspace(0, 1, len(at)), fractions=fractions
    )
    points_mm = targets_xyz_mm[:: math.ceil(len(targets_xyz_mm) / _SEEN_POINTS)]
    seen_mm = np.concatenate([each.in_plane_mm(points_mm) for each in {*directions(even)}])
    box_mm = np.column_stack([seen_mm.min(axis=0), seen_mm.max(axis=0)])
    x_mm, y_mm = box_mm + (margin_mm + PIXEL_MM) * np.array([-1, 1])
    clinics = _clinics_leaves(beam, at) if is_modulated(beam) else None
    if clinics is not None:  # its own Y jaws, if the targets are within them
        low_mm, high_mm = beam.jaws_mm[:, 1, 0].min(), beam.jaws_mm[:, 1, 1].max()
        if low_mm <= box_mm[1, 0] and box_mm[1, 1] <= high_mm:
            y_mm = np.array([low_mm, high_mm])
        own_mm = _round_the_clinics(x_mm, clinics, limits)
        if beam.is_arc or is_part or (own_mm[0] <= box_mm[0, 0] and box_mm[0, 1] <= own_mm[1]):
            x_mm = own_mm
        else:
            clinics = None
    y_mm = np.array([_snapped(each, beam.mlcs[0].boundaries_mm, limits.reach_mm) for each in y_mm])
    x_mm = x_mm.clip(-_reach_mm(limits), _reach_mm(limits))
    if y_mm[1] <= y_mm[0] or np.ptp(x_mm) <= limits.least_gap_mm + 1:
        return []
    if clinics is not None:
        return [_with_the_clinics(_track(even, limits, x_mm, y_mm), beam, at, clinics)]
    parts_mm = parts_of(x_mm, limits, beam.is_arc, _OVERLAP * limits.span_mm)
    return [
        _track(even, limits, part_mm, y_mm)
        for part_mm in parts_mm
        if len(parts_mm) == 1 or np.any(seen_mm[:, 0] == seen_mm[:, 0].clip(*part_mm))
    ]


def parts_of(x_mm: Values, limits: Limits, is_arc: bool, overlap_mm: float) -> list[Values]:
    """The even parts, along the leaves, that a field from `x_mm[0]` to `x_mm[1]` is delivered in.

    A sliding window takes both banks across its whole field, but for the margins. An arc sees each
    point from many sides, so it is enough that the banks share a stretch in the middle.
    """
    if limits.span_mm >= 2 * limits.reach_mm:  # the leaves cross the whole field
        return [x_mm]
    if limits.carriage_moves:
        whole_mm = part_mm = 2 * limits.span_mm - 6 * PIXEL_MM
    elif is_arc:
        whole_mm = part_mm = _WIDEST_ARC * limits.span_mm
    else:
        whole_mm, part_mm = _WIDEST_FIELD * limits.span_mm, limits.span_mm - 2 * PIXEL_MM
    if (width_mm := np.ptp(x_mm)) <= whole_mm:
        return [x_mm]
    count = math.ceil((width_mm - overlap_mm) / (part_mm - overlap_mm))
    step_mm = (width_mm - overlap_mm) / count
    return [x_mm[0] + np.array([0, step_mm + overlap_mm]) + at * step_mm for at in range(count)]


def jaws_round(x_mm: Values, y_mm: Values, limits: Limits) -> Values:
    """[X or Y, low or high]: as near to that rectangle as the jaws can go."""

    def held(mm: Values, overtravel_mm: float) -> list[float]:
        return [min(mm[0], overtravel_mm), max(mm[1], -overtravel_mm)]

    along_mm = held(x_mm, limits.x_jaw_overtravel_mm) if limits.x_jaws else [-_OPEN_MM, _OPEN_MM]
    return np.array([along_mm, held(y_mm, limits.y_jaw_overtravel_mm)], float)


def _reach_mm(limits: Limits) -> float:
    """In whole pixels of the draft."""
    reach_mm = limits.reach_mm if limits.x_jaws else min(limits.reach_mm, _OPEN_MM)
    return reach_mm // (2 * PIXEL_MM) * 2 * PIXEL_MM


def _track(even: PhotonBeam, limits: Limits, x_mm: Values, y_mm: Values) -> Track:
    # Far off the axis, a field has to start where the opposite bank can still get to.
    farthest_mm = limits.leaf_overtravel_mm
    if limits.x_jaws and not limits.carriage_moves:
        farthest_mm = min(farthest_mm, limits.x_jaw_overtravel_mm + limits.span_mm)
    farthest_mm -= 2 * PIXEL_MM
    first, last = np.array([min(x_mm[0], farthest_mm), max(x_mm[1], -farthest_mm)]) / (2 * PIXEL_MM)
    columns_mm = PIXEL_MM * np.arange(2 * math.floor(first), 2 * math.ceil(last) + 1)
    jaws_mm = np.tile(jaws_round(columns_mm[[0, -1]], y_mm, limits), (len(even.delivered), 1, 1))
    track = Track(replace(even, jaws_mm=jaws_mm), limits, columns_mm)
    if not track.can_shut:
        raise InputError(
            f"the beam at gantry {even.angles_deg[0, 0] % 360:.0f}° would reach "
            f"{np.abs(columns_mm).max():.0f} mm from its axis, where leaves with a span of "
            f"{limits.span_mm:g} mm cannot shut. Move its isocentre, or give --delivery fluence."
        )
    return track


def _round_the_clinics(x_mm: Values, clinics: Values, limits: Limits) -> Values:
    """The clinic's own openings, and as much of `x_mm` as leaves its motion within reach."""
    gaps_mm = clinics[np.diff(clinics)[..., 0] > limits.least_gap_mm + _SHUT_MM]
    if not len(gaps_mm):
        return x_mm
    if not limits.carriage_moves:
        left_mm, right_mm = gaps_mm.T
        x_mm = x_mm.clip(left_mm.max() - limits.span_mm, right_mm.min() + limits.span_mm)
    return np.array([min(x_mm[0], gaps_mm.min()), max(x_mm[1], gaps_mm.max())])


def _with_the_clinics(track: Track, beam: PhotonBeam, at: Values, clinics: Values) -> Track:
    limits = track.limits
    left_mm, right_mm = clinics[:, track.pairs].clip(*track.columns_mm[[0, -1]]).transpose(2, 0, 1)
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


def _clinics_leaves(beam: PhotonBeam, at: Values) -> Values:
    """[control point, pair, bank]. What jaws hide is shut."""
    (mlc,) = beam.mlcs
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
