"""From the names in a prescription to structures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from dicom_io import InputError, Roi, Warn
from pipeline.core import (
    Expression,
    Metric,
    Prescription,
    folded,
    one_message,
    operand_texts,
    parse_expression,
)
from pipeline.structures.hints import hint
from pipeline.structures.shape import Shape
from pipeline.structures.structure import Structure

Aliases = Mapping[str, tuple[str, ...]]


class _UnknownName(ValueError):
    """No ROI is called that."""


def without_absent(
    prescription: Prescription, structures: Sequence[Structure], warn: Warn
) -> Prescription:
    """Drop what is asked of optional structures that this patient lacks or has left empty."""

    def present(name: str) -> bool:
        return any(each.shape.slabs for each in _matches(name, structures, prescription.aliases))

    try:
        absent = [name for name in prescription.optional if parse_expression(name, present) is None]
    except ValueError as error:
        raise InputError(f"{prescription.source}: an optional structure: {error}") from error
    for name in absent:
        warn(f"This patient has no {name}. It is optional, so its goals were left out.")
    return replace(
        prescription,
        goals=tuple(goal for goal in prescription.goals if goal.structure not in absent),
        prescribed_gy={k: v for k, v in prescription.prescribed_gy.items() if k not in absent},
        paper_parameters={
            k: v for k, v in prescription.paper_parameters.items() if k not in absent
        },
    )


def find_structure(
    name: str,
    structures: Sequence[Structure],
    source: str,
    aliases: Aliases | None = None,
) -> Structure:
    """An ROI or, if none has that name, what the name describes."""
    return find_structures([name], structures, source, aliases)[name]


def find_structures(
    names: Sequence[str],
    structures: Sequence[Structure],
    source: str,
    aliases: Aliases | None = None,
) -> dict[str, Structure]:
    """One error tells of every name that does not fit."""
    found, faults, listed = {}, [], ""
    for name in names:
        try:
            found[name] = _find(name, structures, aliases or {})
        except ValueError as error:
            faults.append(str(error))
            if isinstance(error, _UnknownName):
                listed = f"The ROIs are: {', '.join(each.name for each in structures)}."
    if faults:
        raise InputError(f"{source}: {one_message(faults, listed)}")
    return found


def _find(name: str, structures: Sequence[Structure], aliases: Aliases) -> Structure:
    try:
        expression = parse_expression(name, lambda part: bool(_matches(part, structures, aliases)))
    except ValueError as error:
        raise ValueError(f'"{name}": {error}') from error
    if expression is None:
        parts = operand_texts(name)
        unknown = [part for part in parts if not _matches(part, structures, aliases)]
        culprit = unknown[0] if 0 < len(unknown) < len(parts) else name
        raise _UnknownName(
            f'there is no ROI "{culprit}".{hint(culprit, [s.name for s in structures])}'
        )
    if isinstance(expression, str):
        return _only_match(expression, structures, aliases)
    shape = _evaluate(expression, lambda part: _only_match(part, structures, aliases).shape)
    if not shape.slabs:
        raise ValueError(f'"{name}" leaves no volume. Correct it, or leave it out.')
    return Structure(name, Roi(0, name, ()), shape)


def _matches(name: str, structures: Sequence[Structure], aliases: Aliases) -> list[Structure]:
    """By the name itself or else the first alias that fits; an empty ROI only as a last resort."""
    others = [
        other for key, listed in aliases.items() if folded(key) == folded(name) for other in listed
    ]
    found = [matches for each in (name, *others) if (matches := _named(each, structures))]
    return min(found, key=lambda matches: not any(s.shape.slabs for s in matches), default=[])


def _named(name: str, structures: Sequence[Structure]) -> list[Structure]:
    exact = [each for each in structures if name in (each.name, each.roi.name)]
    alike = [
        each for each in structures if folded(name) in (folded(each.name), folded(each.roi.name))
    ]
    return exact or (alike if name else [])


def _only_match(name: str, structures: Sequence[Structure], aliases: Aliases) -> Structure:
    matches = _matches(name, structures, aliases)
    if len(matches) > 1:
        choices = " or ".join(f'"{each.name}"' for each in matches)
        raise ValueError(f'{len(matches)} ROIs are named like "{name}". Write {choices}.')
    if why := matches[0].why_no_volume:
        raise ValueError(f'the ROI "{name}" has no volume: {why}. Contour it, or leave it out.')
    return matches[0]


def _evaluate(expression: Expression, shape_of: Callable[[str], Shape]) -> Shape:
    from pipeline.structures.algebra import combine, grow

    if isinstance(expression, str):
        return shape_of(expression)
    left, right = _evaluate(expression.left, shape_of), expression.right
    if isinstance(right, float):
        return grow(left, right if expression.sign == "+" else -right)
    return combine(left, expression.sign, _evaluate(right, shape_of))


def check_volumes(prescription: Prescription, volumes_cc: dict[str, float]) -> None:
    faults = [
        f'"{goal}" is undefined, because the whole structure has {volumes_cc[goal.structure]:.3g} '
        "cc. Use a smaller volume, or Dmax or Dmin."
        for goal in prescription.goals
        if (goal.metric is Metric.DOSE_AT_VOLUME or (goal.cold and goal.upper))
        and goal.volume_unit == "cc"
        and goal.volume > volumes_cc[goal.structure] * (1 + 1e-9)
    ]
    if faults:
        raise InputError(f"{prescription.source}: {one_message(faults)}")
