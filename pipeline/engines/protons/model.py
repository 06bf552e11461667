"""The beam model and the CT curve: two small files that the user can replace."""

import tomllib
from collections.abc import Collection
from dataclasses import dataclass, fields
from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dicom_io import InputError, Warn
from pipeline.core import read_toml, with_lower_keys
from pipeline.engines.protons import physics

FORMAT = 1
Values = NDArray[np.float64]


@dataclass(frozen=True)
class BeamModel:
    """The fields are explained in data/generic_protons.toml."""

    name: str
    energies_mev: Values
    spot_sigma_mm: Values
    energy_spread_percent: Values
    range_offset_mm: Values
    source_distance_mm: Values
    range_shifter_mm: float
    air_gap_mm: float
    protons_per_mu: float
    halo_share: float
    halo_sigma_mm: float
    halo_growth: float
    cutoff: float

    def at(self, values: Values, energy_mev: ArrayLike) -> Values:
        return np.interp(np.asarray(energy_mev, float), self.energies_mev, values)

    def range_mm(self, energy_mev: ArrayLike) -> Values:
        return physics.range_mm(energy_mev) + self.at(self.range_offset_mm, energy_mev)

    def energy_mev(self, range_mm: ArrayLike) -> Values:
        energies_mev = np.linspace(self.energies_mev[0], self.energies_mev[-1], 2000)
        return np.interp(np.asarray(range_mm, float), self.range_mm(energies_mev), energies_mev)

    def protons_in_one_mu(self, energy_mev: ArrayLike) -> Values:
        """A monitor chamber counts the charge freed in its air, not protons."""
        return self.protons_per_mu * physics.air_stopping(100.0) / physics.air_stopping(energy_mev)


def read_model(path: Path | None, warn: Warn) -> BeamModel:
    per_energy = ("energy_mev", "spot_sigma_mm", "energy_spread_percent", "range_offset_mm")
    scalars = [field.name for field in fields(BeamModel) if field.type is float]
    source, name, table = _read(
        path, "generic_protons.toml", [*per_energy, "source_distance_mm", *scalars], warn
    )
    _require_curve(source, [table[key] for key in per_energy])
    energies_mev, *others = (table[key] for key in per_energy)
    checks = {
        "energy_mev must lie between 10 and 350": _within(energies_mev, 10, 350),
        "spot_sigma_mm must lie between 0.1 and 50": _within(table["spot_sigma_mm"], 0.1, 50),
        "energy_spread_percent must lie between 0 and 10": _within(others[1], 0, 10),
        "range_offset_mm must be smaller than the range": np.all(
            abs(others[2]) < physics.range_mm(energies_mev)
        ),
        "source_distance_mm needs two values over 500": table["source_distance_mm"].shape == (2,)
        and _within(table["source_distance_mm"], 500, np.inf),
        f"each of {', '.join(scalars)} must be one number, not negative": all(
            table[key].ndim == 0 and table[key] >= 0 for key in scalars
        ),
        "halo_share must be at most 1": _within(table["halo_share"], 0, 1),
        "cutoff must lie between 0.000001 and 0.1": _within(table["cutoff"], 1e-6, 0.1),
        "protons_per_mu must be above 0": _within(table["protons_per_mu"], 1e-9, np.inf),
    }
    for rule, holds in checks.items():
        if not holds:
            raise InputError(f"{source}: {rule}. Correct it.")
    lists = (table[key] for key in (*per_energy, "source_distance_mm"))
    return BeamModel(name, *lists, **{key: float(table[key]) for key in scalars})  # type: ignore[arg-type]


def read_ct_curve(path: Path | None, warn: Warn) -> tuple[Values, Values]:
    """CT numbers, and the stopping power at each."""
    source, _, table = _read(path, "hounsfield.toml", ["hounsfield", "stopping_power"], warn)
    _require_curve(source, [table["hounsfield"], table["stopping_power"]])
    if not _within(table["stopping_power"], 0, 20):
        raise InputError(f"{source}: stopping_power must lie between 0 and 20. Correct it.")
    return table["hounsfield"], table["stopping_power"]


def _read(
    path: Path | None, default: str, keys: Collection[str], warn: Warn
) -> tuple[str, str, dict[str, Values]]:
    """The file's name for messages, the name that it gives itself, and its numbers."""
    shipped = files("pipeline.engines.protons") / "data" / default
    stored = read_toml(path, warn) if path else tomllib.loads(shipped.read_text(encoding="utf-8"))
    try:
        document = with_lower_keys(stored)
        if (version := document.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
            raise ValueError(f"its format is {version!r}, as from a later release, not {FORMAT}")
        name = str(document.pop("name", path.stem if path else ""))
        if odd := set(document).symmetric_difference(keys):
            raise ValueError(f"these keys are missing or unknown: {', '.join(sorted(odd))}")
        table = {key: np.array(value, dtype=float) for key, value in document.items()}
        if not all(np.isfinite(values).all() for values in table.values()):
            raise ValueError("a number is not finite")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path}: cannot use this file ({error}). Start from {shipped}."
        ) from error
    return str(path), name, table


def _require_curve(source: str, columns: list[Values]) -> None:
    first = columns[0]
    if first.ndim != 1 or len(first) < 2 or np.any(np.diff(first) <= 0):
        raise InputError(f"{source}: its first list needs two or more rising values. Correct it.")
    if any(column.shape != first.shape for column in columns):
        raise InputError(f"{source}: its lists differ in length. Give each {len(first)} values.")


def _within(values: Values, low: float, high: float) -> bool:
    return bool(np.all((values >= low) & (values <= high)))
