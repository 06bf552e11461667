"""A prescription as TOML that a person can edit."""

from pipeline.core import Goal, Prescription, printable, toml_key, toml_string
from pipeline.prescription.ceiling import ceiling_toml
from pipeline.prescription.document import FORMAT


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
    if prescription.aliases:
        lines += ["", "[aliases]"]
        for name, others in prescription.aliases.items():
            lines.append(f"{toml_key(name)} = [{', '.join(map(toml_string, others))}]")
    lines += ["", "[goals]"]
    for name in dict.fromkeys(goal.subject for goal in prescription.goals):
        own = (f"    {_entry(goal)}," for goal in prescription.goals if goal.subject == name)
        lines += [f"{toml_key(name)} = [", *own, "]"]
    return "\n".join(lines) + "\n"


def _entry(goal: Goal) -> str:
    extras = [f"priority = {goal.priority}"] if goal.priority else []
    if goal.points is not None:
        extras.append(f"points = {goal.points:g}")
    if not goal.robust:
        extras.append("robust = false")
    if goal.beta is not None:
        extras.append(f"beta = {goal.beta if goal.beta <= 1 else 'false'}")
    return (
        f"{{ goal = {', '.join([toml_string(goal.text), *extras])} }}"
        if extras
        else toml_string(goal.text)
    )
