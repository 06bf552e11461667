"""Refusing angles that the machine cannot turn to, with the lines to type in their place."""

import math

from dicom_io import PhotonBeam
from pipeline.core import Limits

_ROUNDING_DEG, _MISTYPED_ARC_DEG = 0.05, 10


def out_of_reach(beam: PhotonBeam, limits: Limits) -> tuple[str, str] | None:
    """The cause, and what to write under [[beams]]. None if the machine can turn to them."""
    gantry_deg = beam.angles_deg[:, 0]
    first_deg, last_deg = gantry_deg[[0, -1]].tolist()
    name = f"the arc from {first_deg % 360:g}° to {last_deg % 360:g}°"
    name = name if beam.is_arc else f"the field at gantry {first_deg % 360:g}°"
    stop_deg = 180 + 360 * math.ceil((gantry_deg.min() + _ROUNDING_DEG - 180) / 360)
    if stop_deg < gantry_deg.max() - _ROUNDING_DEG:
        cause = f"{name} passes through 180°, where a gantry has its stop"
        return cause, _round_the_stop(first_deg, last_deg)
    couch_deg, collimator_deg = (
        max((each + 180) % 360 - 180, key=abs) for each in beam.angles_deg[:, 1:].T
    )
    if abs(couch_deg) > limits.couch_reach_deg + _ROUNDING_DEG:
        cause = (
            f"{name} has the couch at {couch_deg % 360:g}°, and it turns only "
            f"{limits.couch_reach_deg:g}° either way"
        )
        if not limits.couch_reach_deg:
            return f"{name} has the couch at {couch_deg % 360:g}°, and it cannot turn", "couch = 0"
        if 180 - abs(couch_deg) > limits.couch_reach_deg:
            return cause, "a smaller couch angle"
        mirrored = _arc(-first_deg, -last_deg) if beam.is_arc else f"gantry = {-first_deg % 360:g}"
        return cause, f"couch = {(couch_deg + 180) % 360:g} and {mirrored}, which is the same beam"
    if abs(collimator_deg) > limits.collimator_reach_deg + _ROUNDING_DEG:
        cause = (
            f"{name} has the collimator at {collimator_deg % 360:g}°, and it turns only "
            f"{limits.collimator_reach_deg:g}° either way"
        )
        return cause, f"collimator = {(collimator_deg + 180) % 360:g}, which gives the same leaves"
    return None


def _round_the_stop(first_deg: float, last_deg: float) -> str:
    length_deg, way = abs(last_deg - first_deg), math.copysign(1, last_deg - first_deg)
    if not 0 < length_deg < 360:
        return f"{_arc(-179 * way, 179 * way)} for a whole turn"
    other_way = f"{_arc(first_deg, last_deg - 360 * way)} for the other way round"
    before_deg = (way * (180 - first_deg)) % 360 - 1
    after_deg = length_deg - before_deg - 2
    if length_deg <= _MISTYPED_ARC_DEG:
        return other_way
    ends = (first_deg, first_deg + way * before_deg), (last_deg - way * after_deg, last_deg)
    parts = [_arc(*e) for e, deg in zip(ends, (before_deg, after_deg), strict=True) if deg > 0]
    return f"{', and a second beam with '.join(parts)}; or {other_way}"


def _arc(first_deg: float, last_deg: float) -> str:
    direction = "cw" if last_deg > first_deg else "ccw"
    return f'arc = [{first_deg % 360:g}, {last_deg % 360:g}] with direction = "{direction}"'
