"""Arcs that come from as many sides as the room allows."""

from dataclasses import dataclass

import numpy as np

from pipeline.engines.angles.access import Access
from pipeline.engines.angles.room import Values, to_source

_COUCH_STEP_DEG, _STOP_DEG, _SHORTEST_DEG, _SAMPLE_DEG = 15, 179.0, 30.0, 6.0
# Two beams that cross at an angle θ share a volume that goes as 1 / sin θ, up to the body's size.
_LEAST_SINE = 0.15
# An arc that comes twice brings no new direction, so it has to lower the overlap by this share.
_REPEATED = 0.1


@dataclass(frozen=True)
class Arc:
    first_deg: float
    last_deg: float
    couch_deg: float


def couch_angles(reach_deg: float) -> list[float]:
    """The least turned come first. A couch at −90° gives the same beams as one at 90°."""
    turns_deg = range(_COUCH_STEP_DEG, int(min(reach_deg, 90)) + 1, _COUCH_STEP_DEG)
    return [
        0.0,
        *(float(side * each) for each in turns_deg for side in (1, -1) if side * each > -90),
    ]


def possible_arcs(access: Access, couches_deg: list[float]) -> list[Arc]:
    return [
        Arc(first_deg, last_deg, couch_deg)
        for couch_deg in couches_deg
        for first_deg, last_deg in access.runs(-_STOP_DEG, _STOP_DEG, couch_deg)
        if last_deg - first_deg >= _SHORTEST_DEG
    ]


def spread_arcs(arcs: list[Arc], count: int, position: str) -> list[Arc]:
    """That many of them, whose beams overlap least outside the target. One may come twice.

    The less they overlap, the lower is the dose round the target for the same dose in it.
    """
    ways = [_upstream(each, position) for each in arcs]
    sizes = np.array([len(each) for each in ways])
    overlaps = np.array([[_overlap(one, other) for other in ways] for one in ways])

    def cost(chosen: list[int]) -> float:
        mean = overlaps[np.ix_(chosen, chosen)].sum() / sizes[chosen].sum() ** 2
        return round(float(mean) * (1 + _REPEATED * (len(chosen) - len(set(chosen)))), 6)

    chosen: list[int] = []
    # Add them one by one, and then give each a chance to be exchanged, twice over.
    for turn in range(3 * count):
        kept = chosen[1:] if turn >= count else chosen
        chosen = min(([*kept, at] for at in range(len(arcs))), key=cost)
    return [arcs[at] for at in sorted(chosen, key=lambda at: (arcs[at].couch_deg, at))]


def _upstream(arc: Arc, position: str) -> Values:
    angles_deg = np.arange(arc.first_deg, arc.last_deg, _SAMPLE_DEG)
    return np.array([to_source(each, arc.couch_deg, position) for each in angles_deg])


def _overlap(one: Values, other: Values) -> float:
    return float((1 / np.sqrt(1 - np.minimum((one @ other.T) ** 2, 1) + _LEAST_SINE**2)).sum())
