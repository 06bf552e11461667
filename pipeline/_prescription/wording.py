"""Goals and doses as a protocol words them. Bad wording raises ValueError with the cause."""

import re

from pipeline._prescription.model import Goal, Metric

_NUMBER = r"(?:\d{1,9}(?:\.\d*)?|\.\d+)"
_DOSE = re.compile(rf"\s*({_NUMBER})\s*gy\s*", re.IGNORECASE)
_GOAL = re.compile(
    rf"\s*(?:(?P<summary>dmin|dmax|dmean)|(?P<kind>[dv])\s*(?P<at>{_NUMBER})\s*(?P<at_unit>%|cc|gy))"
    rf"\s*(?P<side>[<>])=\s*(?P<limit>{_NUMBER})\s*(?P<unit>%|cc|gy)\s*",
    re.IGNORECASE,
)
_SUMMARIES = {"dmin": Metric.MIN, "dmax": Metric.MAX, "dmean": Metric.MEAN}
_EXAMPLES = '"D95% >= 57 Gy", "D0.03cc <= 54 Gy", "V30Gy <= 20%" or "Dmean <= 25 Gy"'


def parse_dose_gy(text: object) -> float:
    match = _DOSE.fullmatch(text) if isinstance(text, str) else None
    if match is None or float(match[1]) == 0:
        raise ValueError(f'{text!r} is not a dose. Write it with its unit, as in "57 Gy".')
    return float(match[1])


def parse_goal(structure: str, text: str, priority: int | None = None) -> Goal:
    match = _GOAL.fullmatch(text)
    if match is None:
        raise ValueError(f'cannot read the goal "{text}". Write it like {_EXAMPLES}.')
    limit, unit = float(match["limit"]), match["unit"].lower()
    if match["summary"]:
        metric, dose, volume = _SUMMARIES[match["summary"].lower()], (limit, unit), (0.0, "%")
    else:
        at = float(match["at"]), match["at_unit"].lower()
        metric = Metric(match["kind"].upper())
        dose, volume = (
            ((limit, unit), at) if metric is Metric.DOSE_AT_VOLUME else (at, (limit, unit))
        )
    if dose[1] != "gy" or volume[1] == "gy":
        raise ValueError(
            f'the goal "{text}" needs a dose in Gy and a volume in % or cc, like {_EXAMPLES}.'
        )
    if volume[1] == "%" and volume[0] > 100:
        raise ValueError(f'the goal "{text}" speaks of more than 100% of the volume. Correct it.')
    upper = match["side"] == "<"
    return Goal(structure, text, metric, upper, dose[0], *volume, priority)


def word_goal(goal: Goal) -> str:
    """The goal in its plainest spelling, with every unit."""
    side, dose = "<=" if goal.upper else ">=", _plain(goal.dose_gy)
    volume = _plain(goal.volume)
    if goal.metric is Metric.VOLUME_AT_DOSE:
        return f"V{dose}Gy {side} {volume}{'%' if goal.volume_unit == '%' else ' cc'}"
    at = f"{volume}{goal.volume_unit}" if goal.metric is Metric.DOSE_AT_VOLUME else ""
    return f"{goal.metric.value}{at} {side} {dose} Gy"


def _plain(number: float) -> str:
    return f"{number:.9f}".rstrip("0").rstrip(".")
