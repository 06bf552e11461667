"""Goals on an index, given the part of the body that they are measured in."""

from dataclasses import replace

from dicom_io import InputError, Roi
from pipeline.core import Formula, Goal, Prescription
from pipeline.structures.derived.spill import Spills
from pipeline.structures.structure import Structure, find_body

_AWAY_MM = 20


def with_places_of_indices(
    prescription: Prescription, named: dict[str, Structure], structures: tuple[Structure, ...]
) -> tuple[Prescription, dict[str, Structure]]:
    """CI, R50% and D2cm become plain goals, as RTOG 0915 has them: on the isodose's volume over
    the target's, and on the highest dose at 2 cm or more from the target. Each lesion is
    measured in its own share of the body."""
    if not any(goal.index for goal in prescription.goals):
        return prescription, named
    named, body = dict(named), find_body(structures)
    typed_gy = prescription.targets_gy({name: each.volume_cc for name, each in named.items()})
    spills = Spills(body, {named[name]: gy for name, gy in typed_gy.items()}) if body else None

    def placed(goal: Goal) -> Goal:
        index = goal.index
        if index is None or goal.structure != goal.subject or goal.formula is Formula.HOMOGENEITY:
            return goal
        target = named[goal.subject]
        if body is None or spills is None or body is target:
            raise InputError(
                f'{prescription.source}: "{goal}" is measured in the body round a target, and '
                'there is no such body. Contour one, and name it "BODY" or type it as EXTERNAL.'
            )
        place = body if index.stated else spills.share_of(target)
        if goal.formula:
            place = spills.of(target, whole_body=index.stated)
        elif not goal.on_volume:
            name = f"{place.name} - ({target.name} + {_AWAY_MM}mm)"
            place = named.get(name) or _beyond(name, place, target)
        if not place.shape.slabs:
            raise InputError(
                f'{prescription.source}: "{goal}" is undefined, as no part of {body.name} is that '
                f"far from {target.name}. Leave that goal out."
            )
        named.setdefault(place.name, place)
        return replace(
            goal,
            structure=place.name,
            volume=goal.volume * target.volume_cc,
            index=replace(index, target_cc=target.volume_cc),
            acceptable=placed(goal.acceptable) if goal.acceptable else None,
        )

    return replace(prescription, goals=tuple(map(placed, prescription.goals))), named


def _beyond(name: str, body: Structure, target: Structure) -> Structure:
    from pipeline.structures.algebra import combine, grow  # slow to import

    return Structure(name, Roi(0, name, ()), combine(body.shape, "-", grow(target.shape, _AWAY_MM)))
