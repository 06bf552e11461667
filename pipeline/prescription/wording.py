"""Goals and doses as a protocol words them. Bad wording raises ValueError with the cause."""

import math
import re
from dataclasses import replace
from typing import Any

from pipeline.core import Formula, Goal, Index, Metric, Scale
from pipeline.prescription.levels import levels_of
from pipeline.prescription.parts import EXAMPLES, Limit, Parts, read_parts
from pipeline.prescription.spelling import NUMBER, is_weighted, split_let, split_scale, tidy

_DOSE = re.compile(rf"({NUMBER})(c?gy)")
_SUMMARIES = {"min": Metric.MIN, "max": Metric.MAX, "mean": Metric.MEAN}
_INDEX_PERCENTS = {"ci": 100.0, "r50%": 50.0}
_FORMULAS = {"paddick": Formula.PADDICK, "gi": Formula.GRADIENT, "hi": Formula.HOMOGENEITY}
# A usual limit for each formula, and the range of those that make sense.
_USUAL = {
    Formula.PADDICK: (">= 0.85", 0.0, 1.0),
    Formula.GRADIENT: ("<= 3.5", 1.0, 50.0),
    Formula.HOMOGENEITY: ("<= 0.1", 0.0, 1.0),
}
_STEEPEST, _FLATTEST = 100, 0.01

Quantity = tuple[float, str]


class NeedsPrescribedDose(ValueError):
    """The goal gives its dose in %."""


def parse_dose_gy(text: object) -> float:
    match = _DOSE.fullmatch(tidy(text)) if isinstance(text, str) else None
    if match is None or float(match[1]) == 0:
        raise ValueError(f'{text!r} is not a dose. Write it with its unit, as in "57 Gy".')
    return float(match[1]) / (100 if match[2] == "cgy" else 1)


def parse_goal(
    structure: str, text: str, priority: int | None = None, prescribed_gy: float | None = None
) -> Goal:
    """For a text of one limit."""
    (goal,) = parse_goals(structure, text, None, prescribed_gy, priority=priority)
    return goal


def parse_goals(
    structure: str,
    text: str,
    acceptable: str | None = None,
    prescribed_gy: float | None = None,
    fractions: int | None = None,
    **shared: Any,
) -> list[Goal]:
    """A range makes two. `shared` are more fields, for each goal and each second level."""
    parts, goals = read_parts(text), []

    def goal_at(limit: Limit, typed: bool) -> Goal:
        line = parts.line(limit)
        line = text if typed else line.replace("Gy", "Gy(RBE)") if is_weighted(text) else line
        return replace(
            _goal(structure, parts, limit, prescribed_gy, fractions), text=line, **shared
        )

    for first, second in levels_of(parts, acceptable):
        goal = goal_at(first, typed=len(parts.limits) == 1)
        if second and math.isfinite(second.value):
            level = replace(goal_at(second, typed=False), second=True, mandatory=None, steps=())
            goal = replace(goal, acceptable=level, mandatory=None)
        elif acceptable:
            goal = replace(goal, mandatory=second is None)
        goals.append(goal)
    return goals


def _goal(
    structure: str, parts: Parts, limit: Limit, prescribed_gy: float | None, fractions: int | None
) -> Goal:
    head, text, kind = parts.head, parts.text, parts.head.kind or ""
    metric, dose, volume = _measure(parts, limit)
    if dose[1] == "cc" or "gy" in volume[1]:
        raise ValueError(
            f'the goal "{text}" needs a dose and a volume in fitting units, like {EXAMPLES}.'
        )
    if volume[1] == "%" and volume[0] > 100:
        raise ValueError(f'the goal "{text}" speaks of more than 100% of the volume. Correct it.')
    if dose[1] == "%" and prescribed_gy is None:
        raise NeedsPrescribedDose(
            f'the goal "{text}" gives its dose in %, but no dose is prescribed. State one, as in '
            'prescribed = { PTV = "60 Gy" }, or in a sheet\'s column "Prescribed".'
        )
    exponent = float(head.exponent or 1)
    if not _FLATTEST <= abs(exponent) <= _STEEPEST:
        raise ValueError(f'the exponent in "{text}" is 0, or beyond ±{_STEEPEST}. Correct it.')
    per_hundred_gy = {"cgy": 1.0, "%": prescribed_gy}.get(dose[1])
    dose_gy = dose[0] * per_hundred_gy / 100 if per_hundred_gy else dose[0]
    scale = _scale(parts, dose[1], fractions)
    if formula := _formula(parts, limit):
        if scale or not dose_gy:
            parts.refuse("needs a plain dose above 0", f"{head} {_USUAL[formula][0]}")
        index = Index(str(head), structure, 1.0, formula, dose_gy, stated=bool(head.level))
        limit_gy, relative = index.as_dose_gy(limit.value), dose[1] == "%"
        return Goal(structure, text, metric, True, limit_gy, relative=relative, index=index)
    return Goal(
        structure,
        text,
        metric,
        (limit.side == "<") != (kind == "cv"),  # asking for more cold volume holds the DVH down
        scale.physical_gy(dose_gy) if scale else dose_gy,
        *volume,
        cold="c" in kind,
        converted=dose[1] != "gy",
        relative=dose[1] == "%",
        scale=scale,
        exponent=exponent,
        let_um_per_kev=parts.let_um_per_kev or 0.0,
        index=Index(str(head), structure, stated=bool(head.level)) if head.index else None,
    )


def _measure(parts: Parts, limit: Limit) -> tuple[Metric, Quantity, Quantity]:
    """The metric, its dose and its volume."""
    head, asked = parts.head, (limit.value, limit.unit)
    level = (float(head.level), head.level_unit or "") if head.level else None
    if formula := _formula(parts, limit):
        usual, low, high = _USUAL[formula]
        if limit.unit or limit.side != usual[0] or not low <= limit.value <= high:
            cause = f"needs the sign {usual[:2]} and a plain number from {low:g} to {high:g}"
            parts.refuse(cause, f"{head} {usual}")
        return Metric.MEAN, level or (100.0, "%"), (0.0, "%")
    if head.index and (limit.side == ">" or (head.is_ratio and limit.unit)):
        usual = "60%" if head.index == "d2cm" else "1.2" if head.index == "ci" else "4.5"
        line = parts.line(parts.limits[1]) if parts.limits[1:] else f"{head} <= {usual}"
        others = [f"Paddick {limit}"] * (head.index == "ci" and limit.value <= 1 and not limit.unit)
        parts.refuse("is no upper limit on an index as RTOG 0915 defines it", line, *others)
    if head.is_ratio:
        level = level or (_INDEX_PERCENTS[head.index or ""], "%")
        return Metric.VOLUME_AT_DOSE, level, (limit.value, "cc")
    if head.summary == "median":
        return Metric.DOSE_AT_VOLUME, asked, (50.0, "%")
    if not head.kind:
        other = Metric.MAX if head.index else Metric.MEAN
        return _SUMMARIES.get(head.summary or "", other), asked, (0.0, "%")
    at = float(head.at or 0), head.at_unit or ""
    if "d" in head.kind:
        return Metric.DOSE_AT_VOLUME, asked, at
    return Metric.VOLUME_AT_DOSE, at, asked


def _formula(parts: Parts, limit: Limit) -> Formula | None:
    """As plan competitions have it, a CI with a dose and a lower limit is Paddick's."""
    if parts.head.index == "ci" and parts.head.level and limit.side == ">":
        return Formula.PADDICK
    return _FORMULAS.get(parts.head.index or "")


def _scale(parts: Parts, dose_unit: str, fractions: int | None) -> Scale | None:
    if not parts.scale or not parts.alpha_beta_gy:
        return None
    if dose_unit == "%":
        raise ValueError(f'the goal "{parts.text}" has {parts.scale} in %. Give that dose in Gy.')
    if fractions is None:
        raise ValueError(
            f'the goal "{parts.text}" needs the number of fractions. State it in a prescription, '
            'as in fractions = 30, or in a row "Fractions, 30" above a sheet\'s header.'
        )
    return Scale(parts.scale, parts.alpha_beta_gy, fractions)


def parse_metric(
    structure: str, text: str, prescribed_gy: float | None = None, fractions: int | None = None
) -> Goal:
    """A goal on a metric such as "V20Gy[cc]", whose `limit` is 1 in the unit that is asked for."""
    rest, scale, _ = split_scale(split_let(text)[0])
    plain = tidy(rest)
    has_unit = re.search(r"[\[(]\D+[\])]$", plain)
    unit = "" if has_unit else "%" if plain.startswith(("v", "cv")) else " Gy"
    if scale and fractions is None:
        raise ValueError(f'"{text}" depends on the number of fractions. Give fractions.')
    try:
        (goal,) = parse_goals(structure, f"{text} <= 1{unit}", None, prescribed_gy, fractions)
        if goal.index:
            raise ValueError
    except NeedsPrescribedDose:
        raise ValueError(f'"{text}" has a dose in %. Give prescribed_gy.') from None
    except ValueError:
        examples = '"D95%", "D0.03cc[cGy]", "V20Gy", "V95%[cc]", "Dmean" or "gEUD(8)"'
        raise ValueError(f'cannot read the metric "{text}". Write it like {examples}.') from None
    return replace(goal, text=text)


def word_goal(goal: Goal) -> str:
    """The goal in its plainest spelling, with every unit."""
    unit = goal.unit if goal.unit in ("%", "") else f" {goal.unit}"
    return f"{_word_metric(goal)} {'<=' if goal.at_most else '>='} {_plain(goal.limit)}{unit}"


def reworded(goal: Goal) -> Goal:
    """With the text of its present limit, in Gy(RBE) if it was."""
    text = word_goal(goal).replace("Gy", "Gy(RBE)") if is_weighted(goal.text) else word_goal(goal)
    return replace(goal, text=text, converted=False, relative=goal.relative and bool(goal.index))


def metric_words(goal: Goal) -> str:
    """What it measures, such as "D0.03cc EQD2(2) (total)"."""
    kind = "" if goal.on_volume or goal.ntcp else goal.unit.removeprefix("Gy")
    return f"{_word_metric(goal)}{kind}{goal.total_mark}"


def _word_metric(goal: Goal) -> str:
    cold, scale = "C" if goal.cold else "", goal.scale
    if goal.index:
        return goal.index.name
    if goal.ntcp:
        return f"NTCP({goal.ntcp.name})"
    if goal.on_volume:
        dose = (
            f"{_plain(scale.of(goal.dose_gy))}Gy {scale}" if scale else f"{_plain(goal.dose_gy)}Gy"
        )
        return f"{cold}V{dose}{f' LET({goal.let_um_per_kev:g})' * bool(goal.let_um_per_kev)}"
    if goal.exponent != 1:
        return f"gEUD({goal.exponent:g})"
    at = f"{_plain(goal.volume)}{goal.volume_unit}" if goal.metric is Metric.DOSE_AT_VOLUME else ""
    return f"{goal.metric.value}{cold}{at}"


def echo_goal(goal: Goal) -> str:
    """As typed and, if that does not show its plain dose, also as it was read."""
    if goal.total:
        return f"{goal.text}{goal.total_mark}"
    if goal.scale and not goal.curved:
        return f"{goal.text} ({goal.dose_gy:.4g} Gy in {goal.scale.fractions} fractions)"
    if goal.index and goal.formula:
        shows_dose = goal.formula is not Formula.HOMOGENEITY and goal.relative
        return f"{goal.text} (at {goal.index.level_gy:.4g} Gy)" if shows_dose else goal.text
    if goal.index and goal.on_volume and goal.converted:
        return f"{goal.text} (at {goal.dose_gy:.4g} Gy)"
    return f"{goal.text} ({word_goal(goal)})" if goal.converted else goal.text


def _plain(number: float) -> str:
    return f"{number:.9f}".rstrip("0").rstrip(".")
