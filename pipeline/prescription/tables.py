"""Checks on the tables of a TOML document. A fault raises ValueError with cause and remedy."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

from pipeline.core import with_lower_keys


class PlacedGoal(dict[str, Any]):
    """A goal's table, which remembers its place in the file for messages."""

    place: str
    steps: tuple[tuple[float, float], ...] = ()
    """As `Goal.steps`, from a scorecard that has several."""
    shortened = False
    """Whether its structure's name may be only the start of an ROI's."""


def subtable(document: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    table = document.get(key, {})
    if not isinstance(table, Mapping):
        raise ValueError(f"{key} is {table!r}, not a table. Write it as {key} = {{ name = ... }}.")
    return table


def whole_number(table: Mapping[str, Any], key: str, most: int = 9999) -> int | None:
    value = table.get(key)
    if value is not None and (type(value) is not int or not 1 <= value <= most):
        raise ValueError(f"{key} is {value!r}. Give a whole number from 1 to {most}.")
    return value


def flag(table: Mapping[str, Any], key: str, default: bool) -> bool:
    if not isinstance(value := table.get(key, default), bool):
        raise ValueError(f"{key} is {value!r}. Give true or false.")
    return value


def with_known_keys(table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The table with its keys in lower case."""
    lowered = with_lower_keys(table)
    for key in table:
        if str(key).lower() not in known:
            near = difflib.get_close_matches(str(key).lower(), known, n=1)
            remedy = f'Did you mean "{near[0]}"?' if near else f"The keys are {', '.join(known)}."
            raise ValueError(f'"{key}" is not a key here. {remedy}')
    return lowered
