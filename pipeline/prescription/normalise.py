"""`normalise = "PTV: D95% = 60 Gy"`. A fault raises ValueError with cause and remedy."""

from dataclasses import replace

from pipeline.core import Goal
from pipeline.prescription.full_doses import FullDoses
from pipeline.prescription.wording import parse_goals

_REMEDY = 'Write it like normalise = "PTV: D95% = 60 Gy".'


def parse_normalise(value: object, full: FullDoses, fractions: int | None) -> Goal | None:
    """As a goal, which the plan is scaled to meet exactly."""
    if value is None:
        return None
    structure, _, text = (part.strip() for part in str(value).rpartition(":"))
    if not isinstance(value, str) or not structure or text.count("=") != 1 or {*"<>≤≥"} & {*text}:
        raise ValueError(f"normalise is {value!r}. {_REMEDY}")

    def read(prescribed_gy: float | None) -> Goal:
        (goal,) = parse_goals(structure, text.replace("=", ">="), None, prescribed_gy, fractions)
        return goal

    try:
        goal = read(1.0)
    except ValueError:
        raise ValueError(f'cannot read normalise = "{value}". {_REMEDY}') from None
    if (
        goal.index
        or goal.let_um_per_kev
        or not goal.dose_gy
        or (goal.on_volume and not goal.volume)
    ):
        raise ValueError(f'a plan cannot be scaled to "{value}". {_REMEDY}')
    return replace(read(full.of(goal)), text=text)
