"""From the names in a prescription to structures."""

import difflib
from collections.abc import Sequence
from functools import lru_cache

from dicom_io import InputError
from dicom_io._objects import Roi
from pipeline._prescription.model import Metric, Prescription, folded
from pipeline._structures.expression import evaluate, operand_texts, parse_expression
from pipeline._structures.structure import Structure


def resolve_names(
    prescription: Prescription, structures: Sequence[Structure]
) -> dict[str, Structure]:
    """The structure behind each name, keyed as the user typed it."""
    found = {
        name: find_structure(name, structures, prescription.source)
        for name in prescription.structure_names
    }
    check_volumes(prescription, {name: each.volume_cc for name, each in found.items()})
    return found


def find_structure(name: str, structures: Sequence[Structure], source: str) -> Structure:
    """An ROI or, if none has that name, what the name describes."""
    try:
        return _find(name, tuple(structures))
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error


@lru_cache(maxsize=32)  # margins take a while, and several stages ask for the same names
def _find(name: str, structures: tuple[Structure, ...]) -> Structure:
    try:
        expression = parse_expression(name, lambda part: bool(_matches(part, structures)))
    except ValueError as error:
        raise ValueError(f'"{name}": {error}') from error
    if expression is None:
        parts = operand_texts(name)
        unknown = [part for part in parts if not _matches(part, structures)]
        culprit = unknown[0] if 0 < len(unknown) < len(parts) else name
        raise ValueError(
            f'there is no ROI "{culprit}". {suggest(culprit, [s.name for s in structures])}'
        )
    if isinstance(expression, str):
        return _only_match(expression, structures)
    shape = evaluate(expression, lambda part: _only_match(part, structures).shape)
    if not shape.slabs:
        raise ValueError(f'"{name}" leaves no volume. Correct it, or leave it out.')
    return Structure(name, Roi(0, name, ()), shape)


def _matches(name: str, structures: Sequence[Structure]) -> list[Structure]:
    exact = [each for each in structures if name in (each.name, each.roi.name)]
    alike = [
        each for each in structures if folded(name) in (folded(each.name), folded(each.roi.name))
    ]
    return exact or (alike if name else [])


def _only_match(name: str, structures: Sequence[Structure]) -> Structure:
    matches = _matches(name, structures)
    if len(matches) > 1:
        choices = " or ".join(f'"{each.name}"' for each in matches)
        raise ValueError(f'{len(matches)} ROIs are named like "{name}". Write {choices}.')
    if why := matches[0].why_no_volume:
        raise ValueError(f'the ROI "{name}" has no volume: {why}. Contour it, or leave it out.')
    return matches[0]


def suggest(name: str, known: Sequence[str]) -> str:
    by_lower = {each.lower(): each for each in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    hint = f'Did you mean "{by_lower[near[0]]}"? ' if near else ""
    return f"{hint}The ROIs are: {', '.join(known)}."


def check_volumes(prescription: Prescription, volumes_cc: dict[str, float]) -> None:
    for goal in prescription.goals:
        volume_cc = volumes_cc[goal.structure]
        must_exist = goal.metric is Metric.DOSE_AT_VOLUME or (goal.cold and goal.upper)
        if must_exist and goal.volume_unit == "cc" and goal.volume > volume_cc * (1 + 1e-9):
            raise InputError(
                f'{prescription.source}: "{goal}" is undefined, because the whole structure has '
                f"{volume_cc:.3g} cc. Use a smaller volume, or Dmax or Dmin."
            )
