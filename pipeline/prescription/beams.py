"""The `[[beams]]` and `[engine]` tables, from which beamlets are calculated."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pipeline.core import BeamChoice, EngineSettings
from pipeline.prescription.tables import subtable, with_known_keys

_BEAM_FIELDS = {
    "gantry": "gantry_deg",
    "couch": "couch_deg",
    "target": "targets",
    "spot_spacing": "spot_spacing_mm",
    "layer_spacing": "layer_spacing_mm",
    "margin": "margin_mm",
    "range_shifter": "range_shifter",
}


def engine_settings(document: Mapping[str, Any], folder: Path) -> EngineSettings:
    """File names count from `folder`."""
    beams, engine = document.get("beams", []), subtable(document, "engine")
    if not isinstance(beams, list | tuple) or not all(isinstance(b, Mapping) for b in beams):
        raise ValueError("beams is not a list of tables. Start each beam with the line [[beams]].")
    engine = with_known_keys(
        engine,
        (
            "voxel",
            "beam_model",
            "ct_curve",
            "stopping_power",
            "scenarios",
            "setup_error",
            "range_error",
        ),
    )
    if not isinstance(scenarios := engine.get("scenarios", False), bool):
        raise ValueError(f"scenarios is {scenarios!r}. Give true or false.")
    voxel = engine.get("voxel", EngineSettings.voxel_xyz_mm)
    model, curve = (
        folder / str(engine[k]) if k in engine else None for k in ("beam_model", "ct_curve")
    )
    return EngineSettings(
        beams=tuple(map(_beam, beams)),
        voxel_xyz_mm=tuple(voxel) if isinstance(voxel, list | tuple) else (voxel,) * 3,
        beam_model=model,
        ct_curve=curve,
        stopping_power=dict(subtable(engine, "stopping_power")),
        scenarios=scenarios,
        setup_error_mm=engine.get("setup_error", EngineSettings.setup_error_mm),
        range_error_percent=engine.get("range_error", EngineSettings.range_error_percent),
    )


def _beam(table: Mapping[str, Any]) -> BeamChoice:
    table = with_known_keys(table, _BEAM_FIELDS)
    if "gantry" not in table:
        raise ValueError("a beam has no angle. Add a line such as gantry = 90.")
    if not isinstance(table.get("range_shifter", True), bool):
        raise ValueError("range_shifter must be true or false. Leave it out to have it chosen.")
    target = table.get("target", ())
    targets = tuple(map(str, target if isinstance(target, list | tuple) else [target]))
    return BeamChoice(
        **{_BEAM_FIELDS[key]: value for key, value in {**table, "target": targets}.items()}
    )
