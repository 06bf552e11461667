"""Goals that can be planned for, but are probably not what was meant."""

import math
import re
from collections.abc import Iterator, Mapping

from pipeline.core import Goal, Metric, Prescription
from pipeline.structures.structure import Structure

_HIGHEST_COURSE_GY, _LEAST_FRACTION_GY = 250.0, 0.45
_ORGAN_KINDS = ("ORGAN", "OAR", "AVOIDANCE", "EXTERNAL")
_TARGET_NAME = re.compile(r"[pcgi]tv|target|tumou?r|boost", re.IGNORECASE)
# Ranks count from 1. A list that starts higher, or reaches 100, is most likely one of weights.
_HIGHEST_FIRST_RANK = 9


def doubts(prescription: Prescription, named: Mapping[str, Structure]) -> list[str]:
    """Each says what is odd, and what was likely meant."""
    targets_gy = prescription.targets_gy({name: each.volume_cc for name, each in named.items()})
    found = [
        f'"{goal}" {doubt}'
        for goal in prescription.goals
        if not goal.stands_in
        for doubt in (
            *_of_dose(goal, prescription, targets_gy),
            *_of_direction(goal, prescription, named[goal.structure]),
        )[:1]
    ]
    found += [
        f"{name} is prescribed {dose_gy:g} Gy, which {doubt}"
        for name, dose_gy in prescription.prescribed_gy.items()
        for doubt in _of_level(dose_gy, prescription.fractions)
    ]
    found += _of_ceiling(prescription, targets_gy)
    ranks = sorted({goal.priority for goal in prescription.goals if goal.priority})
    if len(ranks) > 1 and (ranks[0] > _HIGHEST_FIRST_RANK or ranks[-1] >= 100):
        found.append(
            f"Priority {ranks[0]} comes before {ranks[-1]}, since these are ranks, not weights as "
            f"in Eclipse. If {ranks[-1]} is meant to win, number the goals 1, 2, 3 from the most "
            "important."
        )
    return found


def _of_ceiling(prescription: Prescription, targets_gy: Mapping[str, float]) -> Iterator[str]:
    ceiling, highest_gy = prescription.ceiling, max(targets_gy.values(), default=0.0)
    if ceiling is None or math.isinf(ceiling.value) or (ceiling.relative and not highest_gy):
        return
    ceiling_gy = ceiling.value * (highest_gy / 100 if ceiling.relative else 1)
    lower = [goal for goal in prescription.goals if not goal.upper and goal.on_own_dose]
    if above := next((goal for goal in lower if goal.dose_gy > ceiling_gy), None):
        yield (
            f'The ceiling of {ceiling_gy:.4g} Gy ranks above every goal, so "{above}" cannot be '
            'met. It limits the whole dose at any point, as in ceiling = "125%".'
        )
    elif not ceiling.relative:
        yield from (f"A ceiling of {ceiling_gy:g} Gy {d}" for d in _of_level(ceiling_gy, None))


def _of_level(dose_gy: float, fractions: int | None) -> Iterator[str]:
    """For a dose that a target is to get."""
    if dose_gy > _HIGHEST_COURSE_GY:
        yield f"is far above any course. Is it in cGy, and so {dose_gy / 100:g} Gy?"
    elif fractions and fractions > 1 and 0 < dose_gy / fractions < _LEAST_FRACTION_GY:
        yield (
            f"is {dose_gy / fractions:.2g} Gy a fraction. Doses are for the whole course: if it is "
            f"per fraction, write {dose_gy * fractions:g} Gy."
        )


def _of_dose(
    goal: Goal, prescription: Prescription, targets_gy: Mapping[str, float]
) -> Iterator[str]:
    own_gy, highest_gy = targets_gy.get(goal.structure), max(targets_gy.values(), default=0.0)
    if not goal.relative:
        yield from _of_level(goal.dose_gy, None if goal.upper else prescription.fractions)
    if goal.relative and 0 < goal.dose_gy <= 0.02 * (own_gy or highest_gy) and not goal.upper:
        yield "asks for next to no dose. Is that a share of 1, where 95% is meant by 0.95?"
    stated = goal.structure in prescription.prescribed_gy and not (goal.upper or goal.total)
    if own_gy and stated and goal.dose_gy and not own_gy / 4 < goal.dose_gy < 2 * own_gy:
        yield f"is far from the prescribed {own_gy:g} Gy. Is one of them per fraction?"
    if goal.metric is Metric.VOLUME_AT_DOSE and goal.volume_unit == "%" and not goal.cold:
        if not goal.upper and 0.5 <= goal.volume <= 1:
            yield f"asks for next to no volume. Is {100 * goal.volume:g}% meant?"
        elif goal.volume == (100 if goal.upper else 0):
            yield "holds for any dose. Is its sign the wrong way round?"


def _of_direction(goal: Goal, prescription: Prescription, structure: Structure) -> Iterator[str]:
    kind = structure.roi.kind
    is_target = (
        goal.structure in prescription.prescribed_gy and len(prescription.prescribed_gy) == 1
    )
    is_target |= _TARGET_NAME.search(structure.name) is not None
    if not goal.upper and goal.dose_gy > 0 and kind in _ORGAN_KINDS and not is_target:
        yield f"asks for dose in an ROI of the type {kind}. Is its sign the wrong way round?"
    has_floor = any(g.structure == goal.structure and not g.upper for g in prescription.goals)
    of_coverage = goal.metric is not Metric.MEAN and goal.hot_fraction(structure.volume_cc) >= 0.9
    if kind in ("PTV", "CTV", "GTV") and of_coverage and not has_floor:
        yield f"holds a {kind}'s coverage down. Is its sign the wrong way round?"
