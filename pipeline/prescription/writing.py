"""A prescription as TOML that a person can edit."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import tomlkit

from pipeline.core import (
    BeamChoice,
    Goal,
    Prescription,
    PriorChoice,
    printable,
    toml_key,
    toml_string,
)
from pipeline.prescription.ceiling import ceiling_toml
from pipeline.prescription.document import FORMAT

_OPTIONAL = {
    "couch": "couch_deg",
    "collimator": "collimator_deg",
    "flattened": "flattened",
    "isocentre": "isocentre_xyz_mm",
    "target": "targets",
    "margin": "margin_mm",
    "flash": "flash_mm",
    "spot_spacing": "spot_spacing_mm",
    "layer_spacing": "layer_spacing_mm",
    "range_shifter": "range_shifter",
}


def prescription_text(prescription: Prescription, comment: str) -> str:
    """The goals and what they rest on. Second levels, beams and solver parameters are left out."""
    lines = [f"# {printable(' '.join(comment.split()))}", f"format = {FORMAT}"]
    if prescription.fractions:
        lines.append(f"fractions = {prescription.fractions}")
    if prescription.rbe:
        lines.append(f"rbe = {prescription.rbe}")
    if prescription.prescribed_gy:
        doses = (
            f'{toml_key(name)} = "{gy:.10g} Gy"' for name, gy in prescription.prescribed_gy.items()
        )
        lines.append(f"prescribed = {{ {', '.join(doses)} }}")
    if prescription.ceiling:
        lines.append(f"ceiling = {ceiling_toml(prescription.ceiling)}")
    if level := prescription.normalise:
        lines.append(f"normalise = {toml_string(str(level))}")
    if prescription.aliases:
        lines += ["", "[aliases]"]
        for name, others in prescription.aliases.items():
            lines.append(f"{toml_key(name)} = [{', '.join(map(toml_string, others))}]")
    lines += ["", "[goals]"]
    goals = [goal for goal in prescription.goals if not goal.ntcp]
    for name in dict.fromkeys(goal.subject for goal in goals):
        own = (f"    {_entry(goal)}," for goal in goals if goal.subject == name)
        lines += [f"{toml_key(name)} = [", *own, "]"]
    tables = {"prior": [*map(_prior, prescription.priors)], "ntcp": prescription.model_tables}
    lines += [f"\n{tomlkit.dumps({key: each}).rstrip()}" for key, each in tables.items() if each]
    return "\n".join(lines) + "\n"


def _prior(prior: PriorChoice) -> dict[str, object]:
    """With whole paths, as the text may be saved in any folder."""
    table = {k: str(v.absolute()) if isinstance(v, Path) else v for k, v in vars(prior).items()}
    return {key: value for key, value in table.items() if value}


def beams_text(beams: Sequence[BeamChoice]) -> str:
    """As tables that give the same beams again."""
    return "\n\n".join("\n".join(["[[beams]]", *_beam_lines(beam)]) for beam in beams) + "\n"


def _beam_lines(beam: BeamChoice) -> Iterator[str]:
    usual = BeamChoice(0)
    if beam.energy_mv is not None:
        yield from ('radiation = "photons"', f"energy = {beam.energy_mv:.10g}")
    if beam.arc_deg:
        yield f"arc = [{beam.gantry_deg % 360:.10g}, {(beam.gantry_deg + beam.arc_deg) % 360:.10g}]"
        yield f'direction = "{"cw" if beam.arc_deg > 0 else "ccw"}"'
    else:
        yield f"gantry = {beam.gantry_deg:.10g}"
    for key, field in _OPTIONAL.items():
        if (value := getattr(beam, field)) != getattr(usual, field):
            yield f"{key} = {_value(value)}"


def _value(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return toml_string(value) if isinstance(value, str) else f"{value:.10g}"


def _entry(goal: Goal) -> str:
    extras = [f"priority = {goal.priority}"] if goal.priority else []
    if goal.points is not None:
        extras.append(f"points = {goal.points:g}")
    if goal.total:
        extras.append("total = true")
    if not goal.robust:
        extras.append("robust = false")
    if goal.beta is not None:
        extras.append(f"beta = {goal.beta if goal.beta <= 1 else 'false'}")
    return (
        f"{{ goal = {', '.join([toml_string(goal.text), *extras])} }}"
        if extras
        else toml_string(goal.text)
    )
