"""Writing and reading a photon `beam_model.toml`."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_io import InputError, Warn
from pipeline.core import (
    PENCIL,
    Limits,
    energy_name,
    read_toml,
    require_algorithm,
    require_between,
    toml_string,
    with_lower_keys,
)
from pipeline.engines.photons.model import RANGES, EnergyModel, PhotonModel, usual_limits

FORMAT = 1
_RATES = 50, 5000
_LIMIT_RANGES = {
    "leaf_speed_mm_s": (2, 200),
    "least_gap_mm": (0, 20),
    "span_mm": (30, 400),
    "reach_mm": (50, 250),
    "gantry_speed_deg_s": (0.5, 60),
    "dose_rate_mu_min": _RATES,
    "leaf_overtravel_mm": (25, 250),
    "x_jaw_overtravel_mm": (0, 250),
    "y_jaw_overtravel_mm": (0, 250),
    "couch_reach_deg": (0, 180),
    "collimator_reach_deg": (0, 180),
    "most_mu_deg": (1, 1000),
}
# The units that a value may have been typed in by mistake, and what one of them is in ours.
_CM, _PERCENT = [("cm", 10.0)], [("percent", 0.01)]
_OTHER_UNITS = {
    "mv": [("kV", 1e-3)],
    "gy_per_mu": [("cGy per MU", 0.01), ("mGy per MU", 1e-3)],
    "tpr_20_10": _PERCENT,
    "head_scatter": _PERCENT,
    "electrons": _PERCENT,
    "transmission": _PERCENT,
    "leaf_speed_mm_s": [("cm/s", 10.0)],
    "gantry_speed_deg_s": [("degrees a minute", 1 / 60)],
    "dose_rate_mu_min": [("Gy a minute", 100.0)],
}
# A value beyond these is allowed, but far from any linac's.
_USUAL = {"gy_per_mu": (0.004, 0.02), "leaf_speed_mm_s": (7, 70), "y_jaw_overtravel_mm": (21, 200)}
_WIDEST_PROFILE_CM = 40
# As earlier releases wrote it.
_RENAMED = {"28 pairs over 280 mm and 29 pairs over 290 mm": "halcyon"}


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
        lines += [f"{key} = {_toml(v)}" for key, v in table.items() if v not in (None, {})]
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    """Our values are written alike in JSON and TOML, and in full, so they read back the same."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(v)}" for key, v in value.items()) + " }"
    return toml_string(value) if isinstance(value, str) else json.dumps(value)


def read_photon_model(path: Path, warn: Warn) -> PhotonModel:
    def doubt(message: str) -> None:
        warn(f"{path}: {message}")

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
        optional = {"name", "fitted", "within_3_percent", "limits", "algorithm"}
        _require_keys(table, {"mlc", "energies"}, optional)
        # Models from before there was a choice must give the dose that they gave then.
        require_algorithm(algorithm := str(table.get("algorithm", PENCIL)).strip().lower())
        name, fitted = str(table.get("name", path.stem)), tuple(map(str, table.get("fitted", ())))
        energies = tuple(
            _energy(with_lower_keys(each), "gy_per_mu" in fitted, doubt)
            for each in table["energies"]
        )
        if not 0 < len(energies) == len({(each.mv, each.flattened) for each in energies}):
            raise ValueError("it has no energy, or one of them twice. List each once.")
        require_between("within_3_percent", table.get("within_3_percent", 0), 0, 100)
        mlc, limits = str(table["mlc"]).strip().lower(), None
        mlc = _RENAMED.get(mlc, mlc)
        if "limits" in table:
            limits = _limits(with_lower_keys(table["limits"]), mlc, doubt)
        within = table.get("within_3_percent")
        return PhotonModel(name, mlc, energies, fitted, within, limits, algorithm)
    except (TypeError, AttributeError) as error:
        raise InputError(f"{path}: a list or table is of the wrong kind. Correct it.") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _energy(table: dict[str, Any], scale_is_fitted: bool, doubt: Warn) -> EnergyModel:
    def refuse(message: str) -> None:
        raise ValueError(message)

    _require_keys(table, {field.name for field in fields(EnergyModel)}, set())
    for key, allowed in RANGES.items():
        # A fit to a dose in the wrong unit gives such a scale too, and its file must still open.
        _check(key, table[key], allowed, doubt, doubt if scale_is_fitted else refuse)
    if not isinstance(table["flattened"], bool):
        raise ValueError(f"flattened is {table['flattened']!r}. Give true or false.")
    radii_mm, profile = tuple(table["off_axis_mm"]), tuple(table["off_axis"])
    for value in radii_mm:
        require_between("a value of off_axis_mm", value, 0, 1000)
    for value in profile:
        _check("a value of off_axis", value, (0, 2), doubt, doubt)
    if not 0 < len(radii_mm) == len(profile) or np.any(np.diff(radii_mm) <= 0) or not profile[0]:
        raise ValueError(
            "off_axis_mm must rise, and off_axis have a value for each, the first above 0. Correct "
            "them."
        )
    if radii_mm[-1] <= _WIDEST_PROFILE_CM and np.ptp(profile) > 0:
        # A profile that falls far within 40 mm would give a wrong dose to nearly any target.
        (refuse if profile[-1] < 0.9 * profile[0] else doubt)(
            f"off_axis_mm ends at {radii_mm[-1]:g} mm, which looks like cm. If so, multiply each "
            "of its values by 10."
        )
    table.update(off_axis_mm=radii_mm, off_axis=profile)
    return EnergyModel(**table)


def _limits(table: dict[str, Any], mlc: str, doubt: Warn) -> Limits:
    _require_keys(table, set(), {field.name for field in fields(Limits)})
    if "dose_rate_mu_min" in table or "dose_rates_mu_min" in table:
        rates = table.get("dose_rates_mu_min", {})
        table["dose_rates_mu_min"] = {_energy_key(key): rate for key, rate in rates.items()}
    limits = replace(usual_limits(mlc), **table)
    for key, allowed in _LIMIT_RANGES.items():
        _check(key, getattr(limits, key), allowed, doubt, doubt)
    for name, rate in limits.dose_rates_mu_min.items():
        require_between(f"the dose rate of {name}", rate, *_RATES)
    slowest = min([limits.dose_rate_mu_min, *limits.dose_rates_mu_min.values()])
    require_between("least_dose_rate_mu_min", limits.least_dose_rate_mu_min, 0, slowest / 2)
    for key in ("x_jaws", "carriage_moves", "shut_leaves_move"):
        if not isinstance(value := getattr(limits, key), bool):
            raise ValueError(f"{key} is {value!r}. Give true or false.")
    return limits


def _energy_key(typed: str) -> str:
    words = typed.lower().split()
    if (
        words[1:] not in (["mv"], ["mv", "unflattened"])
        or not words[0].replace(".", "", 1).isdigit()
    ):
        raise ValueError(
            f'dose_rates_mu_min has the key "{typed}". Write it like "6 MV" or "10 MV unflattened".'
        )
    return energy_name((float(words[0]), len(words) == 2))


def _check(
    key: str,
    value: Any,
    allowed: tuple[float, float],
    doubt: Warn,
    mistaken: Callable[[str], None],
) -> None:
    """Refuse what is not `allowed`, and name the unit that would make a strange value usual.

    `mistaken` is told of an allowed value that looks like another unit, and `doubt` of any other.
    """
    low, high = _USUAL.get(key, allowed)
    if isinstance(value, bool) or not isinstance(value, int | float):
        require_between(key, value, *allowed)
    if low <= value <= high:
        return
    units = _OTHER_UNITS.get(key, _CM if key.endswith("_mm") else _PERCENT * ("off_axis" in key))
    hints = [
        f"{key} is {value:g}, which looks like {unit}. If so, write {value * factor:.4g}."
        for unit, factor in units
        if low <= value * factor <= high
    ]
    if hints and not allowed[0] <= value <= allowed[1]:
        raise ValueError(hints[0])
    require_between(key, value, *allowed)
    if hints:
        mistaken(hints[0])
    elif value:
        doubt(f"{key} is {value:g}, where linacs have {low:g} to {high:g}. Check its unit.")


def _require_keys(table: dict[str, Any], needed: set[str], optional: set[str]) -> None:
    if odd := (needed - table.keys()) | (table.keys() - needed - optional):
        raise ValueError(
            f"these keys are missing or unknown: {', '.join(sorted(odd))}. Correct them."
        )
