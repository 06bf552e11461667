"""The photon beam model: generic, or read from a `beam_model.toml`. docs/photons.md defines it."""

import json
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, Warn
from pipeline.core import Energy, Limits, read_toml, require_between, with_lower_keys

FORMAT = 1
RANGES = {
    "mv": (3, 26),
    "gy_per_mu": (1e-6, 10),
    "tpr_20_10": (0.6, 0.81),
    "source_sigma_mm": (0.5, 6),
    "head_scatter": (0, 0.25),
    "electrons": (0, 0.8),
    "transmission": (0, 0.1),
    "leaf_offset_mm": (-3, 3),
    "tongue_mm": (0, 1.2),
}
_LIMIT_RANGES = {
    "leaf_speed_mm_s": (2, 200),
    "least_gap_mm": (0, 20),
    "span_mm": (30, 400),
    "reach_mm": (50, 250),
    "gantry_speed_deg_s": (0.5, 60),
    "dose_rate_mu_min": (50, 5000),
}


@dataclass(frozen=True)
class EnergyModel:
    mv: float
    flattened: bool
    gy_per_mu: float
    """At the isocentre, 100 mm deep in water, in a field of 100 × 100 mm."""
    tpr_20_10: float
    source_sigma_mm: float
    head_scatter: float
    electrons: float
    transmission: float
    leaf_offset_mm: float
    tongue_mm: float
    off_axis_mm: tuple[float, ...]
    off_axis: tuple[float, ...]

    def off_axis_at(self, radius_mm: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.interp(radius_mm, self.off_axis_mm, self.off_axis)


@dataclass(frozen=True)
class PhotonModel:
    name: str
    mlc: str
    energies: tuple[EnergyModel, ...]
    fitted: tuple[str, ...] = ()
    """The keys whose values were fitted to a dose."""
    within_3_percent: float | None = None
    """The percentage of that dose's points which the fit came within 3% of its maximum."""
    limits: Limits | None = None

    def of(self, energy: Energy) -> EnergyModel:
        """The nearest that it has."""
        return min(self.energies, key=lambda e: (e.flattened != energy[1], abs(e.mv - energy[0])))


def leaf_boundaries_mm(mlc: str) -> NDArray[np.float64]:
    counts, widths_mm = np.transpose(_generic()["mlc"][mlc]["leaves"])
    edges_mm = np.append(0, np.cumsum(np.repeat(widths_mm, counts.astype(int))))
    return edges_mm - edges_mm[-1] / 2


def usual_limits(mlc: str) -> Limits:
    known = _generic()
    return Limits(**known["limits"] | known["mlc"].get(mlc, {}).get("limits", {}))


def known_mlcs() -> list[str]:
    return list(_generic()["mlc"])


def mlc_name(layers_mm: Sequence[NDArray[np.float64]]) -> str:
    """From each layer's leaf boundaries."""
    for name in known_mlcs() if len(layers_mm) == 1 else ():
        own_mm = leaf_boundaries_mm(name)
        if own_mm.shape == layers_mm[0].shape and np.allclose(own_mm, layers_mm[0], atol=0.1):
            return name
    layers = (f"{len(each) - 1} pairs over {np.ptp(each):.0f} mm" for each in layers_mm)
    return " and ".join(layers) or "none"


def generic_model(energies: Iterable[Energy], mlc: str) -> PhotonModel:
    known, models = _generic(), []
    leaves = known["mlc"].get(mlc, known["other_mlc"])
    for mv, flattened in sorted(set(energies)):
        kind = known["flattened" if flattened else "unflattened"]
        profiles = np.broadcast_to(kind["off_axis"], (len(kind["mv"]), len(known["off_axis_mm"])))
        models.append(
            EnergyModel(
                mv=mv,
                flattened=flattened,
                gy_per_mu=float(np.interp(mv, kind["mv"], kind["gy_per_mu"])),
                tpr_20_10=float(np.interp(mv, kind["mv"], kind["tpr_20_10"])),
                source_sigma_mm=known["source_sigma_mm"],
                head_scatter=kind["head_scatter"],
                electrons=kind["electrons"],
                off_axis_mm=tuple(known["off_axis_mm"]),
                off_axis=tuple(float(np.interp(mv, kind["mv"], each)) for each in profiles.T),
                **{key: value for key, value in leaves.items() if key in RANGES},
            )
        )
    return PhotonModel("generic", mlc, tuple(models))


def model_text(model: PhotonModel) -> str:
    head = {"format": FORMAT, "radiation": "photons", **asdict(model)}
    lines = [
        "# A photon beam model of dvsf-pipeline. For research only. Not for treating patients."
    ]
    limits = [("\n[limits]", each) for each in [head.pop("limits")] if each]
    for title, table in [
        ("", head),
        *(("\n[[energies]]", e) for e in head.pop("energies")),
        *limits,
    ]:
        lines += [title] * bool(title)
        # These values are written alike in JSON and TOML, and in full, so that they read back the
        # same.
        lines += [
            f"{key} = {json.dumps(value, ensure_ascii=False)}"
            for key, value in table.items()
            if value is not None
        ]
    return "\n".join(lines) + "\n"


def read_photon_model(path: Path, warn: Warn) -> PhotonModel:
    try:
        table = with_lower_keys(read_toml(path, warn))
        if str(table.pop("radiation", "")).strip().lower() != "photons":
            raise ValueError(
                'it has no line radiation = "photons", and these beams are photons. Give the '
                "beam_model.toml of a photon run."
            )
        if (version := table.pop("format", None)) != FORMAT:
            raise ValueError(
                f"its format is {version!r}, and this release reads {FORMAT}. Upgrade, or correct "
                "it."
            )
        _require_keys(table, {"mlc", "energies"}, {"name", "fitted", "within_3_percent", "limits"})
        energies = tuple(_energy(with_lower_keys(each)) for each in table["energies"])
        if not 0 < len(energies) == len({(each.mv, each.flattened) for each in energies}):
            raise ValueError("it has no energy, or one of them twice. List each once.")
        require_between("within_3_percent", table.get("within_3_percent", 0), 0, 100)
        name, fitted = str(table.get("name", path.stem)), tuple(map(str, table.get("fitted", ())))
        mlc = str(table["mlc"]).strip().lower()
        limits = _limits(with_lower_keys(table["limits"]), mlc) if "limits" in table else None
        return PhotonModel(name, mlc, energies, fitted, table.get("within_3_percent"), limits)
    except (TypeError, AttributeError) as error:
        raise InputError(f"{path}: a list or table is of the wrong kind. Correct it.") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _energy(table: dict[str, Any]) -> EnergyModel:
    _require_keys(table, {field.name for field in fields(EnergyModel)}, set())
    for key, (low, high) in RANGES.items():
        require_between(key, table[key], low, high)
    if not isinstance(table["flattened"], bool):
        raise ValueError(f"flattened is {table['flattened']!r}. Give true or false.")
    radii_mm, profile = tuple(table["off_axis_mm"]), tuple(table["off_axis"])
    for value in radii_mm:
        require_between("a value of off_axis_mm", value, 0, 1000)
    for value in profile:
        require_between("a value of off_axis", value, 0, 2)
    if not 0 < len(radii_mm) == len(profile) or np.any(np.diff(radii_mm) <= 0) or not profile[0]:
        raise ValueError(
            "off_axis_mm must rise, and off_axis have a value for each, the first above 0. Correct "
            "them."
        )
    table.update(off_axis_mm=radii_mm, off_axis=profile)
    return EnergyModel(**table)


def _limits(table: dict[str, Any], mlc: str) -> Limits:
    _require_keys(table, set(), {field.name for field in fields(Limits)})
    limits = replace(usual_limits(mlc), **table)
    for key, (low, high) in _LIMIT_RANGES.items():
        require_between(key, getattr(limits, key), low, high)
    require_between(
        "least_dose_rate_mu_min", limits.least_dose_rate_mu_min, 0, limits.dose_rate_mu_min / 2
    )
    if not isinstance(limits.x_jaws, bool):
        raise ValueError(f"x_jaws is {limits.x_jaws!r}. Give true or false.")
    return limits


def _require_keys(table: dict[str, Any], needed: set[str], optional: set[str]) -> None:
    if odd := (needed - table.keys()) | (table.keys() - needed - optional):
        raise ValueError(
            f"these keys are missing or unknown: {', '.join(sorted(odd))}. Correct them."
        )


@cache
def _generic() -> dict[str, Any]:
    path = files("pipeline.engines.photons") / "data" / "generic.toml"
    return tomllib.loads(path.read_text(encoding="utf-8"))
