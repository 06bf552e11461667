"""The proton beam model: a small file that the user can replace."""

from dataclasses import dataclass, fields
from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dicom_io import InputError, Warn
from pipeline.engines.protons import physics
from pipeline.engines.tables import read_table, require_curve, within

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
    source, name, table = read_table(
        path,
        files("pipeline.engines.protons") / "data" / "generic_protons.toml",
        [*per_energy, "source_distance_mm", *scalars],
        warn,
    )
    require_curve(source, [table[key] for key in per_energy])
    energies_mev, *others = (table[key] for key in per_energy)
    checks = {
        "energy_mev must lie between 10 and 350": within(energies_mev, 10, 350),
        "spot_sigma_mm must lie between 0.1 and 50": within(table["spot_sigma_mm"], 0.1, 50),
        "energy_spread_percent must lie between 0 and 10": within(others[1], 0, 10),
        "range_offset_mm must be smaller than the range": np.all(
            abs(others[2]) < physics.range_mm(energies_mev)
        ),
        "source_distance_mm needs two values over 500": table["source_distance_mm"].shape == (2,)
        and within(table["source_distance_mm"], 500, np.inf),
        f"each of {', '.join(scalars)} must be one number, not negative": all(
            table[key].ndim == 0 and table[key] >= 0 for key in scalars
        ),
        "halo_share must be at most 1": within(table["halo_share"], 0, 1),
        "cutoff must lie between 0.000001 and 0.1": within(table["cutoff"], 1e-6, 0.1),
        "protons_per_mu must be above 0": within(table["protons_per_mu"], 1e-9, np.inf),
    }
    for rule, holds in checks.items():
        if not holds:
            raise InputError(f"{source}: {rule}. Correct it.")
    lists = (table[key] for key in (*per_energy, "source_distance_mm"))
    return BeamModel(name, *lists, **{key: float(table[key]) for key in scalars})  # type: ignore[arg-type]
