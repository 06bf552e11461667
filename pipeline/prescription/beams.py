"""The `[[beams]]` and `[engine]` tables, from which beamlets are calculated."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pipeline.core import (
    BeamChoice,
    EngineSettings,
    file_name,
    folded,
    require_between,
    with_lower_keys,
)
from pipeline.prescription.tables import subtable, whole_number, with_known_keys

_SHARED_FIELDS = {
    "gantry": "gantry_deg",
    "couch": "couch_deg",
    "target": "targets",
    "margin": "margin_mm",
    "count": "count",
    "avoid": "",
}
_FIELDS = {
    "protons": {
        "spot_spacing": "spot_spacing_mm",
        "layer_spacing": "layer_spacing_mm",
        "range_shifter": "range_shifter",
    },
    "photons": {
        "energy": "energy_mv",
        "flattened": "flattened",
        "collimator": "collimator_deg",
        "isocentre": "isocentre_xyz_mm",
        "arc": "arc_deg",
        "direction": "",
        "flash": "flash_mm",
    },
}
_ENGINE_KEYS = (
    "voxel",
    "beam_model",
    "ct_curve",
    "stopping_power",
    "scenarios",
    "setup_error",
    "range_error",
    "density",
    "mlc",
    "algorithm",
    "max_mu",
)
_STAND_INS = {"arc": (181, 179), "gantry": 0, "couch": 0, "collimator": 0}
_MOST_BEAMS = 24
_WAYS = {"cw": 1, "clockwise": 1, "ccw": -1, "cc": -1, "anticlockwise": -1, "counterclockwise": -1}


def engine_settings(document: Mapping[str, Any], folder: Path) -> EngineSettings:
    """File names count from `folder`."""
    beams, engine = document.get("beams", []), subtable(document, "engine")
    if not isinstance(beams, list | tuple) or not all(isinstance(b, Mapping) for b in beams):
        raise ValueError("beams is not a list of tables. Start each beam with the line [[beams]].")
    engine = with_known_keys(engine, _ENGINE_KEYS)
    if not isinstance(scenarios := engine.get("scenarios", False), bool):
        raise ValueError(f"scenarios is {scenarios!r}. Give true or false.")
    voxel = engine.get("voxel", EngineSettings.voxel_xyz_mm)
    model, curve = (
        folder / file_name(k, engine[k]) if k in engine else None
        for k in ("beam_model", "ct_curve")
    )
    return EngineSettings(
        beams=tuple(map(_beam, beams)),
        voxel_xyz_mm=tuple(voxel) if isinstance(voxel, list | tuple) else (voxel,) * 3,
        beam_model=model,
        ct_curve=curve,
        stopping_power=dict(subtable(engine, "stopping_power")),
        density=dict(subtable(engine, "density")),
        mlc=folded(str(engine["mlc"])) if "mlc" in engine else None,
        algorithm=str(engine["algorithm"]).strip().lower() if "algorithm" in engine else None,
        max_mu=engine.get("max_mu"),
        scenarios=scenarios,
        setup_error_mm=engine.get("setup_error", EngineSettings.setup_error_mm),
        range_error_percent=engine.get("range_error", EngineSettings.range_error_percent),
    )


def _beam(table: Mapping[str, Any]) -> BeamChoice:
    table = {
        "isocentre" if key == "isocenter" else key: v for key, v in with_lower_keys(table).items()
    }
    if misplaced := [key for key in table if key in _ENGINE_KEYS]:
        raise ValueError(f'"{misplaced[0]}" is not a key of a beam. Move it under [engine].')
    table = with_known_keys(
        table, ["radiation", *_SHARED_FIELDS, *_FIELDS["protons"], *_FIELDS["photons"]]
    )
    radiation = str(table.pop("radiation", "protons")).strip().lower().removesuffix("s") + "s"
    if radiation not in _FIELDS:
        raise ValueError(f'{radiation} are not modelled. Give radiation = "photons" or "protons".')
    fields = _SHARED_FIELDS | _FIELDS[radiation]
    if foreign := [key for key in table if key not in fields]:
        (other,) = _FIELDS.keys() - {radiation}
        raise ValueError(
            f'"{foreign[0]}" is not a key for {radiation}. Remove it, or add radiation = "{other}".'
        )
    automatic, avoided = _automatic(table), _avoided(table.pop("avoid", ()))
    if radiation == "photons":
        table = _photon_keys(table)
    if "gantry" not in table:
        raise ValueError("a beam has no angle. Add a line such as gantry = 90.")
    for key in ("range_shifter", "flattened"):
        if not isinstance(table.get(key, True), bool):
            raise ValueError(f"{key} must be true or false. Leave it out to have it chosen.")
    target = table.get("target", ())
    table["target"] = tuple(map(str, target if isinstance(target, list | tuple) else [target]))
    given = {fields[key]: value for key, value in table.items()}
    return BeamChoice(**given, automatic=automatic, avoid_rois=avoided[0], avoid_deg=avoided[1])


def _automatic(table: dict[str, Any]) -> frozenset[str]:
    """The keys that say "auto". In the table they get angles that stand in for the chosen ones."""
    keys = {key for key in _STAND_INS if str(table.get(key)).strip().lower() == "auto"}
    table |= {key: _STAND_INS[key] for key in keys}
    if "arc" in keys and "direction" in table:
        raise ValueError('an arc that is "auto" has a direction. Leave that out.')
    count = whole_number(table, "count", _MOST_BEAMS) or 1
    if count > 1 and "arc" not in table and not keys & {"gantry", "couch"}:
        raise ValueError(
            f"count is {count}, but the fields would all have the same angles. Write "
            'gantry = "auto", or give each field a table of its own.'
        )
    return frozenset(keys)


def _avoided(listed: object) -> tuple[tuple[str, ...], tuple[tuple[float, float], ...]]:
    """The names of ROIs, and the sectors."""
    names, sectors = [], []
    for each in listed if isinstance(listed, list | tuple) else [listed]:
        if isinstance(each, str):
            names.append(each)
        elif isinstance(each, list | tuple) and len(each) == 2:
            for angle_deg in each:
                require_between("an angle under avoid", angle_deg, -360, 360)
            if each[0] != each[1] and (each[1] - each[0]) % 360 == 0:
                raise ValueError(f"avoid has {each!r}, which is the whole circle. Give a part.")
            sectors.append((float(each[0]), float(each[1])))
        else:
            raise ValueError(f'avoid has {each!r}. Write it like ["Lens_L", [300, 60]].')
    return tuple(names), tuple(sectors)


def _photon_keys(table: dict[str, Any]) -> dict[str, Any]:
    """With an arc as its first angle and its length."""
    if "energy" not in table:
        raise ValueError("a photon beam has no energy. Add a line such as energy = 6.")
    for key, count, example in (
        ("isocentre", 3, "[0, -20, 35]"),
        ("arc", 2, '[181, 179] or "auto"'),
    ):
        if key in table and not (isinstance(table[key], list | tuple) and len(table[key]) == count):
            raise ValueError(f"{key} is {table[key]!r}. Write it like {example}.")
    if "isocentre" in table:
        table["isocentre"] = tuple(table["isocentre"])
    if "arc" not in table:
        if "direction" in table:
            raise ValueError("a beam has a direction, but no arc. Add one, as in arc = [181, 179].")
        return table
    if "gantry" in table:
        raise ValueError("a beam has both a gantry angle and an arc. Keep one.")
    if (way := _WAYS.get(str(table.pop("direction", "cw")).strip().lower())) is None:
        raise ValueError('an arc\'s direction is unknown. Give "cw" or "ccw".')
    first_deg, last_deg = table["arc"]
    for angle_deg in (first_deg, last_deg):
        require_between("an angle of an arc", angle_deg, -360, 360)
    return table | {"gantry": first_deg, "arc": way * (way * (last_deg - first_deg) % 360 or 360)}
