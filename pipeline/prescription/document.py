"""From the tables of a prescription, however they were stored, to goals."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import InputError
from pipeline.core import Goal, PaperParameters, Prescription, folded, one_message, require_between
from pipeline.prescription.beams import engine_settings
from pipeline.prescription.full_doses import FullDoses
from pipeline.prescription.tables import subtable, whole_number, with_known_keys
from pipeline.prescription.wording import (
    NeedsPrescribedDose,
    is_weighted,
    parse_dose_gy,
    parse_goal,
)

FORMAT = 1
_KEYS = (
    "format",
    "fractions",
    "rbe",
    "prescribed",
    "goals",
    "published",
    "beams",
    "engine",
    "aliases",
    "optional",
)


def prescription_from(document: Mapping[str, Any], source: str) -> Prescription:
    try:
        version = whole_number(document, "format") or FORMAT
        if version > FORMAT:
            raise ValueError(f"it has format {version}, from a later release. Upgrade to read it.")
        document = with_known_keys(document, _KEYS)
        entries = [
            (name, entry)
            for name, listed in subtable(document, "goals").items()
            for entry in (listed if isinstance(listed, list | tuple) else [listed])
        ]
        require_between("rbe", document.get("rbe", 1), 0.5, 10)
        _require_readable(entries)
        stated_gy = _stated_gy(document, entries)
        aliases = {name: _names(each) for name, each in subtable(document, "aliases").items()}
        full = FullDoses(stated_gy or _implied_gy(entries), aliases)
        goals = tuple(
            _goal(name, entry, full.of(_goal(name, entry, 1.0))) for name, entry in entries
        )
        typed = [*(goal.text for goal in goals), str(document.get("prescribed", ""))]
        published = subtable(document, "published")
        return Prescription(
            source=source,
            goals=goals,
            fractions=whole_number(document, "fractions"),
            prescribed_gy=stated_gy,
            aliases=aliases,
            weighted=any(map(is_weighted, typed)),
            notes=tuple(filter(None, map(full.doubt, goals))),
            optional=_optional(document, entries),
            rbe=document.get("rbe"),
            engine=engine_settings(document, Path(source).parent),
            paper_parameters={
                _as_in_goals(name, entries): _paper_parameters(subtable(published, name))
                for name in published
            },
        )
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error


Entries = list[tuple[str, object]]


def _require_readable(entries: Entries) -> None:
    faults = []
    for name, entry in entries:
        try:
            _goal(name, entry, 1.0)
        except ValueError as error:
            faults.append(str(error))
    if faults:
        raise ValueError(one_message(faults))


def _stated_gy(document: Mapping[str, Any], entries: Entries) -> dict[str, float]:
    """One dose alone stands for every structure that has a lower goal."""
    if isinstance(text := document.get("prescribed"), str):
        dose_gy = parse_dose_gy(text)
        return {name: dose_gy for name, entry in entries if not _goal(name, entry, dose_gy).upper}
    table = subtable(document, "prescribed")
    return {_as_in_goals(name, entries): parse_dose_gy(text) for name, text in table.items()}


def _implied_gy(entries: Entries) -> dict[str, float]:
    absolute = []
    for name, entry in entries:
        with suppress(NeedsPrescribedDose):
            absolute.append(_goal(name, entry, None))
    # Volumes are not known yet, so a goal in cc counts as far from D95%.
    return Prescription("", tuple(absolute)).targets_gy(defaultdict(lambda: math.inf))


def _names(value: object) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f'{value!r} is not a list of ROI names. Write it like ["CTV1", "CTV_60"].')
    return names


def _optional(document: Mapping[str, Any], entries: Entries) -> tuple[str, ...]:
    names = tuple(_as_in_goals(name, entries) for name in _names(document.get("optional", ())))
    for name in set(names).difference(other for other, _ in entries):
        raise ValueError(f'"{name}" is optional, but has no goals. Spell it as under [goals].')
    return names


def _as_in_goals(name: str, entries: Entries) -> str:
    alike = {other for other, _ in entries if folded(other) == folded(name)}
    return alike.pop() if len(alike) == 1 else name


def _goal(structure: str, entry: object, prescribed_gy: float | None) -> Goal:
    try:
        table = entry if isinstance(entry, Mapping) else {"goal": entry}
        if table and all(isinstance(value, list | Mapping) for value in table.values()):
            raise ValueError("an ROI name with a dot in it needs quotes. Put them round the name.")
        table = with_known_keys(table, ("goal", "priority", "robust", "beta"))
        if not isinstance(text := table.get("goal"), str):
            raise ValueError(f'{entry!r} is not a goal. Write one like "D95% >= 57 Gy".')
        if not isinstance(robust := table.get("robust", True), bool):
            raise ValueError(f"robust is {robust!r}. Give true or false.")
        goal = parse_goal(structure, text, whole_number(table, "priority"), prescribed_gy)
        return replace(goal, robust=robust, beta=_beta(table.get("beta")))
    except ValueError as error:
        row = f"row {entry.row}: " if hasattr(entry, "row") else ""
        raise type(error)(f"{row}{structure}: {error}") from error


def _beta(value: object) -> float | None:
    if value is None or value is False:
        return None if value is None else math.inf
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise ValueError(
            f"beta is {value!r}. Give a share from 0 to 1, such as 0.05 for 5%, or false for none."
        )
    return float(value)


def _paper_parameters(table: Mapping[str, Any]) -> PaperParameters:
    table = with_known_keys(table, ("beta", "gamma", "lambda"))
    for key, value in table.items():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if key == "beta" and not (is_number and 0 <= value < 1e6):
            raise ValueError(f"beta is {value!r}. Give a number of 0 or more.")
        if key != "beta" and not (is_number and 0 < value < 2):
            raise ValueError(f"{key} is {value!r}. Give a number above 0 and below 2.")
    return PaperParameters(
        **{"relaxation" if key == "lambda" else key: float(value) for key, value in table.items()}
    )
