"""Goals and doses as a protocol words them. Bad wording raises ValueError with the cause."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

from pipeline.core import Goal, Metric

_NUMBER = r"(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})"
_UNIT = r"(?:cgy|gy|cc|%)"
_DOSE = re.compile(rf"({_NUMBER})(c?gy)")
_GOAL = re.compile(
    rf"(?:d?(?P<summary>min|max|mean|median)(?:imum)?(?:dose)?"
    rf"|(?P<kind>dc|cv|d|v)(?P<at>{_NUMBER})(?P<at_unit>{_UNIT})?)"
    rf"(?:[\[(](?P<asked>{_UNIT})[\])])?(?P<side>[<>])=?(?P<limit>{_NUMBER})(?P<unit>{_UNIT})?"
)
_WEIGHTED = r"gy(\(rbe\)|\[rbe\]|-?rbe|e\b)"
_SPELLINGS = {
    r"[≥≧⩾]|=>": ">=",
    r"[≤≦⩽]|=<": "<=",
    r"cm\^?3|ccm|ml": "cc",
    _WEIGHTED: "gy",
    r"gray": "gy",
}
_SUMMARIES = {"min": Metric.MIN, "max": Metric.MAX, "mean": Metric.MEAN}
_EXAMPLES = '"D95% >= 57 Gy", "D0.03cc <= 54 Gy", "V30Gy <= 20%" or "Dmean <= 25 Gy"'


class NeedsPrescribedDose(ValueError):
    """The goal gives its dose in %."""


def is_weighted(text: str) -> bool:
    """Whether it speaks of Gy(RBE)."""
    squeezed = re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).lower())
    return re.search(_WEIGHTED, squeezed) is not None


def parse_dose_gy(text: object) -> float:
    match = _DOSE.fullmatch(_tidy(text)) if isinstance(text, str) else None
    if match is None or float(match[1]) == 0:
        raise ValueError(f'{text!r} is not a dose. Write it with its unit, as in "57 Gy".')
    return float(match[1]) / (100 if match[2] == "cgy" else 1)


def parse_goal(
    structure: str, text: str, priority: int | None = None, prescribed_gy: float | None = None
) -> Goal:
    match = _GOAL.fullmatch(_tidy(text))
    if match is None:
        raise ValueError(f'cannot read the goal "{text}". Write it like {_EXAMPLES}.')
    unit = match["unit"] or match["asked"]
    if not unit or (match["kind"] and not match["at_unit"]):
        raise ValueError(
            f'the goal "{text}" lacks a unit, and protocols differ on what that means. '
            f"Give every number its unit, as in {_EXAMPLES}."
        )
    if match["asked"] and unit != match["asked"] and {unit, match["asked"]} != {"gy", "cgy"}:
        raise ValueError(f'the goal "{text}" gives its limit two units. Keep one of them.')
    limit, kind = (float(match["limit"]), unit), match["kind"] or ""
    if match["summary"] == "median":
        metric, dose, volume = Metric.DOSE_AT_VOLUME, limit, (50.0, "%")
    elif match["summary"]:
        metric, dose, volume = _SUMMARIES[match["summary"]], limit, (0.0, "%")
    elif "d" in kind:
        metric, dose, volume = Metric.DOSE_AT_VOLUME, limit, (float(match["at"]), match["at_unit"])
    else:
        metric, dose, volume = Metric.VOLUME_AT_DOSE, (float(match["at"]), match["at_unit"]), limit
    if dose[1] == "cc" or "gy" in volume[1]:
        raise ValueError(
            f'the goal "{text}" needs a dose and a volume in fitting units, like {_EXAMPLES}.'
        )
    if volume[1] == "%" and volume[0] > 100:
        raise ValueError(f'the goal "{text}" speaks of more than 100% of the volume. Correct it.')
    if dose[1] == "%" and prescribed_gy is None:
        raise NeedsPrescribedDose(
            f'the goal "{text}" gives its dose in %, but no dose is prescribed. State one, as in '
            'prescribed = { PTV = "60 Gy" }, or in a sheet\'s column "Prescribed".'
        )
    per_hundred_gy = {"cgy": 1.0, "%": prescribed_gy}.get(dose[1])
    dose_gy = dose[0] * per_hundred_gy / 100 if per_hundred_gy else dose[0]
    # Asking for more cold volume holds the DVH down.
    upper = (match["side"] == "<") != (kind == "cv")
    typed: dict[str, Any] = {
        "cold": "c" in kind,
        "converted": dose[1] != "gy",
        "relative": dose[1] == "%",
    }
    return Goal(structure, text, metric, upper, dose_gy, *volume, priority, **typed)


def parse_metric(structure: str, text: str, prescribed_gy: float | None = None) -> Goal:
    """A goal on a metric such as "V20Gy[cc]", whose `limit` is 1 in the unit that is asked for."""
    tidy = _tidy(text)
    unit = "" if tidy.endswith(("]", ")")) else "%" if tidy.startswith(("v", "cv")) else " Gy"
    try:
        return replace(parse_goal(structure, f"{text} <= 1{unit}", None, prescribed_gy), text=text)
    except NeedsPrescribedDose:
        raise ValueError(f'"{text}" has a dose in %. Give prescribed_gy.') from None
    except ValueError:
        examples = '"D95%", "D0.03cc[cGy]", "V20Gy", "V95%[cc]" or "Dmean"'
        raise ValueError(f'cannot read the metric "{text}". Write it like {examples}.') from None


def word_goal(goal: Goal) -> str:
    """The goal in its plainest spelling, with every unit."""
    side, dose, volume = "<=" if goal.at_most else ">=", _plain(goal.dose_gy), _plain(goal.volume)
    cold = "C" if goal.cold else ""
    if goal.metric is Metric.VOLUME_AT_DOSE:
        return f"{cold}V{dose}Gy {side} {volume}{'%' if goal.volume_unit == '%' else ' cc'}"
    at = f"{volume}{goal.volume_unit}" if goal.metric is Metric.DOSE_AT_VOLUME else ""
    return f"{goal.metric.value}{cold}{at} {side} {dose} Gy"


def echo_goal(goal: Goal) -> str:
    """As typed and, if its dose was not in Gy, also as it was read."""
    return f"{goal.text} ({word_goal(goal)})" if goal.converted else goal.text


def _plain(number: float) -> str:
    return f"{number:.9f}".rstrip("0").rstrip(".")


def _tidy(text: str) -> str:
    """Lower case, with no spaces, and with one spelling of each sign and unit."""
    tidy = unicodedata.normalize("NFKC", text).lower()
    grouped = r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3}(?!\d)|\.\d{3}(?=\s*cgy))|\d[\s_]+\d"
    if "cgy" in tidy.partition("]")[0].partition("[")[2]:
        grouped += r"|(?<![\d.,])[1-9]\d{0,2}\.\d{3}\s*$"
    if doubtful := re.search(grouped, tidy):
        raise ValueError(
            f'in "{text}", the number at "{doubtful[0]}" could be read in two ways. '
            "Write it without a separator for thousands, and with a point for decimals."
        )
    tidy = re.sub(r"[\s_\u200b\ufeff]+", "", tidy).replace(",", ".")
    for spelling, plain in _SPELLINGS.items():
        tidy = re.sub(spelling, plain, tidy)
    return tidy
