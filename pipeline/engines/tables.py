"""Small TOML files of numbers: the CT curve, and the form that the proton beam model shares."""

import tomllib
from collections.abc import Collection
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, Warn
from pipeline.core import read_toml, with_lower_keys

Values = NDArray[np.float64]
FORMAT = 1


def read_table(
    path: Path | None,
    shipped: Traversable,
    keys: Collection[str],
    warn: Warn,
    optional: Collection[str] = (),
) -> tuple[str, str, dict[str, Values]]:
    """The file's name for messages, the name that it gives itself, and its numbers."""
    stored = read_toml(path, warn) if path else tomllib.loads(shipped.read_text(encoding="utf-8"))
    try:
        document = with_lower_keys(stored)
        if (version := document.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
            raise ValueError(f"its format is {version!r}, as from a later release, not {FORMAT}")
        if document.get("radiation") == "photons":
            raise ValueError("it is a photon beam model")
        name = str(document.pop("name", path.stem if path else ""))
        if odd := set(document).symmetric_difference(keys).difference(optional):
            raise ValueError(f"these keys are missing or unknown: {', '.join(sorted(odd))}")
        table = {key: np.array(value, dtype=float) for key, value in document.items()}
        if not all(np.isfinite(values).all() for values in table.values()):
            raise ValueError("a number is not finite")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path}: cannot use this file ({error}). Start from {shipped}."
        ) from error
    return str(path), name, table


def require_curve(source: str, columns: list[Values]) -> None:
    first = columns[0]
    if first.ndim != 1 or len(first) < 2 or np.any(np.diff(first) <= 0):
        raise InputError(f"{source}: its first list needs two or more rising values. Correct it.")
    if any(column.shape != first.shape for column in columns):
        raise InputError(f"{source}: its lists differ in length. Give each {len(first)} values.")


def within(values: Values, low: float, high: float) -> bool:
    return bool(np.all((values >= low) & (values <= high)))


def read_ct_curve(
    path: Path | None, warn: Warn, quantity: str = "stopping_power"
) -> tuple[Values, Values]:
    """CT numbers, and the quantity at each. One file can serve both kinds of radiation."""
    shipped, other = (
        files("pipeline.engines") / "hounsfield.toml",
        {"stopping_power", "electron_density"} - {quantity},
    )
    source, _, table = read_table(path, shipped, ["hounsfield", quantity], warn, other)
    require_curve(source, [table["hounsfield"], table[quantity]])
    if not within(table[quantity], 0, 20):
        raise InputError(f"{source}: {quantity} must lie between 0 and 20. Correct it.")
    return table["hounsfield"], table[quantity]
