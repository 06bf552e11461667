"""From the tables of a prescription, however they were stored, to goals."""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dicom_io import InputError, Warn
from pipeline.core import Goal, PaperParameters, Prescription, folded, one_message, require_between
from pipeline.prescription.beams import engine_settings
from pipeline.prescription.ceiling import parse_ceiling
from pipeline.prescription.full_doses import FullDoses
from pipeline.prescription.marks import unmarked
from pipeline.prescription.normalise import parse_normalise
from pipeline.prescription.ntcp import ntcp_models
from pipeline.prescription.parts import read_parts
from pipeline.prescription.priors import prior_choices
from pipeline.prescription.spelling import is_weighted
from pipeline.prescription.tables import flag, subtable, whole_number, with_known_keys
from pipeline.prescription.unstated import HOW_TO_STATE, mixed_units, with_units
from pipeline.prescription.wording import (
    NeedsPrescribedDose,
    parse_dose_gy,
    parse_goals,
)

FORMAT = 1
_KEYS = (
    "format",
    "fractions",
    "rbe",
    "prescribed",
    "ceiling",
    "goals",
    "published",
    "beams",
    "engine",
    "aliases",
    "optional",
    "unstated_units",
    "prior",
    "normalise",
    "ntcp",
)
_GOAL_KEYS = "goal", "priority", "robust", "beta", "acceptable", "mandatory", "points", "total"


def prescription_from(document: Mapping[str, Any], source: str) -> Prescription:
    try:
        version = whole_number(document, "format") or FORMAT
        if version > FORMAT:
            raise ValueError(f"it has format {version}, from a later release. Upgrade to read it.")
        document = with_known_keys(document, _KEYS)
        marks: list[str] = []
        for key in sorted(document.keys() & {"goals", "prescribed", "ceiling"}):
            document[key] = _without_marks(document[key], marks.append)
        as_typed = [
            (name, entry)
            for name, listed in subtable(document, "goals").items()
            for entry in (listed if isinstance(listed, list | tuple) else [listed])
        ]
        units = subtable(document, "unstated_units")
        entries = [(name, with_units(entry, units)) for name, entry in as_typed]
        texts = (str(e.get("goal") if isinstance(e, Mapping) else e) for _, e in as_typed)
        require_between("rbe", document.get("rbe", 1), 0.5, 10)
        fractions = whole_number(document, "fractions")
        _require_readable(entries, fractions)
        stated_gy = _stated_gy(document, entries, fractions)
        aliases = {name: _names(each) for name, each in subtable(document, "aliases").items()}
        full = FullDoses(stated_gy or _implied_gy(entries, fractions), aliases)
        goals = tuple(
            goal
            for name, entry in entries
            for place, rough in enumerate(_goals(name, entry, 1.0, fractions))
            for goal in _goals(name, entry, full.of(rough), fractions)[place : place + 1]
        )
        doubts = full.doubts(goals)
        if isinstance(document.get("prescribed"), str):
            doubts += full.shared_by_levels(goals)
        typed = [goal.text for goal in goals]
        typed += [str(document.get(key, "")) for key in ("prescribed", "ceiling")]
        published = subtable(document, "published")
        models, limits = ntcp_models(document, fractions)
        prescription = Prescription(
            source=source,
            goals=(*goals, *limits),
            models=models,
            model_tables=subtable(document, "ntcp"),
            priors=prior_choices(document, (*goals, *models), Path(source).parent),
            normalise=parse_normalise(document.get("normalise"), full, fractions),
            fractions=fractions,
            prescribed_gy=stated_gy,
            ceiling=parse_ceiling(document.get("ceiling")),
            aliases=aliases,
            weighted=any(map(is_weighted, typed)),
            notes=(*(f"{source}: {mark}" for mark in marks), *doubts, *mixed_units(texts, units)),
            optional=_optional(document, entries),
            shortened=tuple({n: 0 for n, each in as_typed if getattr(each, "shortened", False)}),
            rbe=document.get("rbe"),
            engine=engine_settings(document, Path(source).parent),
            paper_parameters={
                _as_in_goals(name, entries): _paper_parameters(subtable(published, name))
                for name in published
            },
        )
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error
    if goals:  # without any, they may yet come from a reference dose
        prescription.require_dose_for_ceiling()
    return prescription


Entries = list[tuple[str, object]]


def entry_goals(structure: str, entry: object, document: Mapping[str, Any]) -> list[Goal]:
    """Of one entry by itself, as for a prescribed dose of 1 Gy. A fault raises ValueError."""
    entry = with_units(_without_marks(entry, lambda _: None), subtable(document, "unstated_units"))
    return _goals(structure, entry, 1.0, whole_number(document, "fractions"))


def _without_marks(value: Any, warn: Warn, depth: int = 3) -> Any:
    """Goals are pasted from protocols, footnote marks and all."""
    if isinstance(value, str):
        return unmarked(value, warn)
    if depth and isinstance(value, list | tuple):
        return [_without_marks(each, warn, depth - 1) for each in value]
    if depth and isinstance(value, Mapping):
        table = copy.copy(value) if isinstance(value, dict) else dict(value)  # keeps its place
        table.update({key: _without_marks(each, warn, depth - 1) for key, each in value.items()})
        return table
    return value


def _require_readable(entries: Entries, fractions: int | None) -> None:
    faults = []
    for name, entry in entries:
        try:
            _goals(name, entry, 1.0, fractions)
        except ValueError as error:
            faults.append(str(error))
    if faults:
        many = sum("lacks a unit" in fault for fault in faults) > 1
        raise ValueError(one_message(faults, HOW_TO_STATE * many))


def _stated_gy(
    document: Mapping[str, Any], entries: Entries, fractions: int | None
) -> dict[str, float]:
    """One dose alone stands for every structure that has a lower goal."""
    if isinstance(text := document.get("prescribed"), str):
        dose_gy = parse_dose_gy(text)
        goals = (g for name, entry in entries for g in _goals(name, entry, dose_gy, fractions))
        return {goal.structure: dose_gy for goal in goals if not goal.upper or _needs_dose(goal)}
    doses_gy = {}
    for name, text in subtable(document, "prescribed").items():
        try:
            doses_gy[_as_in_goals(name, entries)] = parse_dose_gy(text)
        except ValueError as error:
            raise ValueError(f"the prescribed dose of {name}: {error}") from error
    return doses_gy


def _needs_dose(goal: Goal) -> bool:
    return goal.index is not None and (goal.relative or goal.index.name == "D2cm")


def _implied_gy(entries: Entries, fractions: int | None) -> dict[str, float]:
    absolute = []
    for name, entry in entries:
        with suppress(NeedsPrescribedDose):
            absolute += _goals(name, entry, None, fractions)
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


def _goals(
    structure: str, entry: object, prescribed_gy: float | None, fractions: int | None
) -> list[Goal]:
    try:
        table = entry if isinstance(entry, Mapping) else {"goal": entry}
        if table and all(isinstance(value, list | Mapping) for value in table.values()):
            raise ValueError("an ROI name with a dot in it needs quotes. Put them round the name.")
        table = with_known_keys(table, _GOAL_KEYS)
        if not isinstance(text := table.get("goal"), str):
            raise ValueError(f'{entry!r} is not a goal. Write one like "D95% >= 57 Gy".')
        flag(table, "mandatory", True)
        if isinstance(acceptable := table.get("acceptable"), bool | list | Mapping):
            raise ValueError(f'acceptable is {acceptable!r}. Give a limit, such as "48 Gy".')
        goals = parse_goals(
            structure,
            text,
            None if acceptable is None else str(acceptable),
            prescribed_gy,
            fractions,
            priority=whole_number(table, "priority"),
            robust=flag(table, "robust", True),
            total=flag(table, "total", False),
            beta=_beta(table.get("beta")),
            mandatory=table.get("mandatory"),
            points=_points(table, text),
            steps=getattr(entry, "steps", ()),
        )
        if any(g.total and (g.index or g.relative or g.let_um_per_kev) for g in goals):
            raise ValueError(
                f'"{text}" cannot be a total. A total goal needs its dose in Gy, EQD2 or BED, and '
                "no index or LET."
            )
        return goals
    except ValueError as error:
        row = f"{entry.place}: " if hasattr(entry, "place") else ""
        raise type(error)(f"{row}{structure}: {error}") from error


def _points(table: Mapping[str, Any], text: str) -> float | None:
    if (points := table.get("points")) is None:
        return None
    require_between("points", points, 0, 100_000)
    if table.get("priority") is not None:
        raise ValueError(
            f'"{text}" has both points and a priority. Keep one: goals without points come first, '
            "and the rest are weighed by their points."
        )
    if len(read_parts(text).limits) > 1:
        raise ValueError(f'"{text}" is a range, which makes two goals. Give each its own points.')
    return float(points)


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
