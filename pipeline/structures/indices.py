"""Goals on CI, R50% and D2cm, as plain goals on what surrounds the target."""

from dataclasses import replace

from dicom_io import InputError, Roi
from pipeline.core import Goal, Prescription
from pipeline.structures.structure import Structure, find_body

_AWAY_MM = 20


def with_places_of_indices(
    prescription: Prescription, named: dict[str, Structure], structures: tuple[Structure, ...]
) -> tuple[Prescription, dict[str, Structure]]:
    """As RTOG 0915 has them: the isodose's volume over the target's, and the highest dose at 2 cm
    or more from the target."""
    named, body = dict(named), find_body(structures)

    def placed(goal: Goal) -> Goal:
        if goal.index is None or goal.structure != goal.subject:
            return goal
        target = named[goal.subject]
        if body is None or body is target:
            raise InputError(
                f'{prescription.source}: "{goal}" is measured in the body round a target, and '
                'there is no such body. Contour one, and name it "BODY" or type it as EXTERNAL.'
            )
        name = body.name if goal.on_volume else f"{body.name} - ({target.name} + {_AWAY_MM}mm)"
        if name not in named:
            named[name] = body if goal.on_volume else _beyond(name, body, target, prescription)
        return replace(
            goal,
            structure=name,
            volume=goal.volume * target.volume_cc,
            index=replace(goal.index, target_cc=target.volume_cc),
            acceptable=placed(goal.acceptable) if goal.acceptable else None,
        )

    return replace(prescription, goals=tuple(map(placed, prescription.goals))), named


def _beyond(name: str, body: Structure, target: Structure, prescription: Prescription) -> Structure:
    from pipeline.structures.algebra import combine, grow  # slow to import

    shape = combine(body.shape, "-", grow(target.shape, _AWAY_MM))
    if not shape.slabs:
        raise InputError(
            f"{prescription.source}: no part of {body.name} is 2 cm from {target.name}, so D2cm is "
            "undefined. Leave that goal out."
        )
    return Structure(name, Roi(0, name, ()), shape)
