"""One row of a sheet, added to the tables of a prescription."""

import re
from collections.abc import Iterator
from typing import Any

from dicom_io import Warn
from pipeline.prescription.parts import is_metric
from pipeline.prescription.sheets.headings import GOAL_PARTS, LIMITS, is_scorecard
from pipeline.prescription.sheets.meaning import matters
from pipeline.prescription.sheets.preamble import as_number, bare, by_structure, set_once, unit_of
from pipeline.prescription.sheets.volumes import with_volume_goal
from pipeline.prescription.spelling import is_weighted, tidy
from pipeline.prescription.tables import PlacedGoal

Cells = dict[str, str]
"""By column."""

_ANSWERS = {"": True, "true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_BLANK = re.compile(r"[-–—−/]+|n/?\.?a\.?|none|not? (applicable|specified|constraint)", re.I)
_NO_LIMIT = re.compile(r"(report|record)(ed| only)?|alara|as low as .*|no constraint.*", re.I)
_LAST_UNIT = re.compile(r"(\d[\d.,]{0,30})\s*(c?gy|cc|%)$", re.I)
_MOST_GY = 250
_SIDES = {"min": ">=", "max": "<="}
_REQUIRED = re.compile(r"\s*\((required|mandatory|hard)\)", re.I)
_SIGNED = re.compile(r"[<>≤≥]\D*\d|at\s+(most|least)", re.I)
_SAME_SIGN = dict.fromkeys("<≤", "[<≤]=?$") | dict.fromkeys(">≥", "[>≥]=?$")
_SAYS_MANDATORY = dict.fromkeys(("yes", "y", "x", "true", "hard"), True)
_SAYS_MANDATORY |= dict.fromkeys(("no", "n", "false", "soft"), False)
_BARE_SCALE = re.compile(r"(eqd\s*[2₂]|\bbed\b)(?!\s*[(\[_,])", re.I)
# After a limit's unit, a metric that has a sign of its own.
_NEXT_GOAL = (
    r"(?:(?<=\d%)|(?<=\d %)|(?<=\dgy)|(?<=\d gy)|(?<=\dcc)|(?<=\d cc))[,;\s]+(?:and\s+)?"
    r"(?=(?:[dv]\s?\d|d?max|d?mean|d?min)[^<>≤≥]{0,25}[<>≤≥])"
)


def read_row(
    structure: str, cells: Cells, headings: Cells, document: dict[str, Any], place: str, warn: Warn
) -> None:
    def say(note: str) -> None:
        warn(f"{place} {note}")

    if competes := is_scorecard([*headings.values()]):
        cells = _with_sign(cells)
        _check_scored_row(cells, say)
    cells = _with_units(_limits_only(cells, headings, say), headings, say)
    cells = with_volume_goal(structure, cells, headings, say)
    entries = list(_entries(cells, headings))
    if cells.get("highest") and not _BLANK.fullmatch(cells["highest"]):
        entries.append(PlacedGoal(goal=f"Dmax {cells['highest']}"))
    if not structure and (entries or cells.get("prescribed")):
        raise ValueError("it names no structure. Fill that in.")
    if cells.get("priority") and not entries:
        raise ValueError("it has a priority but no goal. Fill that in, or remove the row.")
    if cells.get("prescribed"):
        set_once(by_structure(document), structure, cells["prescribed"])
    if cells.get("aliases"):
        between = "[|]" if bare(headings["aliases"]) == "idaliases" else "[;,\n]"
        names = [name.strip() for name in re.split(between, cells["aliases"])]
        set_once(document.setdefault("aliases", {}), structure, [*filter(None, names)])
    if cells.get("optional") and _answer(cells, "optional"):
        document.setdefault("optional", []).append(structure)
    for key in ("fractions", "format", "rbe"):
        if cells.get(key):
            set_once(document, key, as_number(cells[key]))
    for entry in entries:
        priority = re.sub(r"(?i)^p\s*(?=\d)", "", cells.get("priority", ""))
        entry["priority"] = as_number(priority) if priority else None
        entry["robust"] = _answer(cells, "robust")
        if cells.get("beta"):
            entry["beta"] = _beta(cells["beta"])
        if cells.get("points") and not _BLANK.fullmatch(cells["points"]):
            entry["points"] = as_number(cells["points"])
        entry.place, entry.shortened = place, competes
        document["goals"].setdefault(structure, []).append(entry)


def _with_sign(cells: Cells) -> Cells:
    """In a competition's sheet, "min" makes the target a least value, and "max" a greatest."""
    side = cells.get("operator", "").lower()
    if side not in _SIDES and any(map(cells.get, ("metric", "limit"))):
        raise ValueError(f'its Metric Type is "{cells.get("operator", "")}". Write min or max.')
    return cells | {"operator": _SIDES.get(side, "")}


def _check_scored_row(cells: Cells, warn: Warn) -> None:
    target, tolerance, score = (
        bool(re.search(r"\d", cells.get(each, ""))) for each in ("limit", "acceptable", "points")
    )
    if tolerance and not target:
        raise ValueError("it has a Tolerance but no Target. Fill that in, or remove the row.")
    if target and not score:
        warn("has no Score, so its goal ranks above all those that have one.")


def _limits_only(cells: Cells, headings: Cells, warn: Warn) -> Cells:
    """Without dashes, remarks, and rows that only ask for a report."""
    cells, has_levels = dict(cells), bool({"acceptable", "optimal"} & headings.keys())
    declined = False
    cells |= {
        each: "" for each in ("prescribed", "priority") if _BLANK.fullmatch(cells.get(each, ""))
    }
    for column in sorted({*GOAL_PARTS, *LIMITS} & cells.keys()):
        if _REQUIRED.search(cells[column]) and not cells.get("acceptable"):
            cells["acceptable"] = "yes"
        cell = _REQUIRED.sub("", cells[column]).strip()
        if _NO_LIMIT.fullmatch(cell):
            declined = True
            if matters(cell):
                warn(f'says "{cell}", which is not used. If it is a limit, write that alone.')
        cells[column] = "" if _BLANK.fullmatch(cell) or _NO_LIMIT.fullmatch(cell) else cell
    limit = cells.get("limit") or cells.get("optimal") or ""
    if sign := _SAME_SIGN.get(limit[:1]):  # a number format can show it a second time
        for column in {"metric", "goal", "operator"} & cells.keys():
            cells[column] = re.sub(sign, "", cells[column]).rstrip()
    if re.match(r"(?i)at\s+(most|least)", cells.get("goal", "")):
        # In RayStation's table, "Value" is what a plan achieved.
        if cells.get("limit") and bare(headings["limit"]) != "value":
            warn(f'has a whole goal, so "{cells["limit"]}" beside it is not used.')
        cells["limit"] = ""
    if re.search(r"\d", cells.get("unacceptable", "")) and not cells.get("acceptable"):
        warn(
            f'has "{cells["unacceptable"]}" under "{headings["unacceptable"]}", which is not used. '
            'A second level goes into a column "Acceptable".'
        )
    for column in ("optimal", "acceptable") if _SIGNED.search(cells.get("goal", "")) else ():
        cell = cells.get(column, "")
        is_level = re.search(r"\d", cell) or cell.lower() in _SAYS_MANDATORY
        if cell and not (is_level and column == "acceptable"):
            warn(f'has a whole goal, so "{cells.pop(column)}" beside it is not used.')
    text = _joined(cells)
    if cells.get("alpha_beta") and text and not re.search("(?i)eqd|bed", text):
        warn(f'has an α/β, but "{text}" says neither EQD2 nor BED, so it is on the plain dose.')
    if (
        (declined or has_levels)
        and not any(map(cells.get, LIMITS))
        and (is_metric(text) or (declined and not text))
    ):
        warn(f"sets no limit{f' on {text}' if text else ''}, so it is no goal.")
        return {k: v for k, v in cells.items() if k not in (*GOAL_PARTS, "priority")}
    return cells


def _with_units(cells: Cells, headings: Cells, warn: Warn) -> Cells:
    """A heading such as "Limit (Gy)" gives the unit, unless the row has one."""
    cells = dict(cells)
    own = cells["unit"] = re.sub("(?i)^[dv](?=%$)", "", cells.get("unit", ""))
    in_brackets = unit_of(f"{cells.get('metric', '')} {cells.get('goal', '')}")
    limits = [column for column in LIMITS if cells.get(column)] or ["goal"]
    for column in filter(cells.get, (*limits, "highest", "prescribed")):
        cell, headed = cells[column], unit_of(headings.get(column, ""))
        of_row = own if column in limits else ""
        # Under "Optimal (Gy)", the limit of "Dmax[cGy]" gets both units, and is refused for it.
        of_metric = column in limits and column != "limit" and in_brackets
        if cell[-1].isdigit() and not of_row:
            if not of_metric or (column != "goal" and _differ_by_100(in_brackets, headed)):
                cells[column] = f"{cell} {headed}".strip()
            elif column != "goal":
                _check_against_heading(f"{cell} {in_brackets}", headings[column], warn)
            continue
        if of_row and (typed := _LAST_UNIT.search(cell)):  # a cell's format may show it too
            if typed[2].lower() == of_row.lower():
                cells[column] = cell = cell[: typed.end(1)]
            elif _differ_by_100(typed[2], of_row):
                raise ValueError(f'"{cell}" and its unit, {of_row}, disagree. Keep the right one.')
        _check_against_heading(f"{cell} {of_row}".strip(), headings.get(column, ""), warn)
    return cells


def _differ_by_100(unit: str, other: str) -> bool:
    return {tidy(unit), tidy(other)} == {"gy", "cgy"}


def _check_against_heading(cell: str, heading: str, warn: Warn) -> None:
    """A cell's own unit wins, unless its number is of the size that the heading's would give."""
    typed = _LAST_UNIT.search(cell)
    if not typed or tidy(unit_of(heading)) in ("", tidy(typed[2])):
        return
    is_small = int(re.split("[.,]", typed[1])[0][:9]) <= _MOST_GY
    if _differ_by_100(typed[2], unit_of(heading)) and is_small == (typed[2].lower() == "cgy"):
        raise ValueError(f'the units of "{cell}" and "{heading}" disagree. Correct one of them.')
    warn(f'has "{cell}" under "{heading}". It is read in {typed[2]}.')


def _joined(cells: Cells) -> str:
    return " ".join(filter(None, map(cells.get, GOAL_PARTS)))


def _entries(cells: Cells, headings: Cells) -> Iterator[PlacedGoal]:
    def joined(own: Cells) -> str:
        text = _joined(own)
        weighted = any(is_weighted(headings.get(column, "")) for column in (*GOAL_PARTS, *LIMITS))
        if weighted and not is_weighted(text):
            text = re.sub("(?i)gy", "\\g<0>(RBE)", text)
        ratio = re.sub(r"(?i)\s*gy", "", cells.get("alpha_beta", ""))
        return _BARE_SCALE.sub(lambda name: f"{name[0]}({ratio})", text) if ratio else text

    second, extras = cells.get("acceptable", ""), {}
    if second.lower() in _SAYS_MANDATORY:
        second, extras = "", {"mandatory": _SAYS_MANDATORY[second.lower()]}
    elif {"acceptable", "optimal"} & headings.keys():
        extras = {"mandatory": not cells.get("optimal")}
    has_first = any(map(cells.get, ("limit", "optimal"))) or _SIGNED.search(_joined(cells))
    if not (second and has_first):
        text = joined({**cells, "limit": second} if second else cells)
        yield from (PlacedGoal(goal=goal, **extras) for goal in _apart(text))
        return
    firsts, seconds = _apart(joined(cells), _NEXT_GOAL), _apart(second, _NEXT_GOAL)
    if len(firsts) == len(seconds) == 1:
        yield PlacedGoal(goal=firsts[0], acceptable=seconds[0])
        return
    by_metric = {_metric(each): each for each in seconds}
    for goal in firsts:
        level = by_metric.pop(_metric(goal), None)
        yield PlacedGoal(goal=goal, **({"acceptable": level} if level else extras))
    yield from (PlacedGoal(goal=goal, mandatory=True) for goal in by_metric.values())


def _apart(text: str, between: str = rf"[;\n]|{_NEXT_GOAL}") -> list[str]:
    """A cell can hold several goals."""
    goals = (each.strip().replace("\n", " ") for each in re.split(between, text, flags=re.I))
    return [goal for goal in goals if goal]


def _metric(goal: str) -> str:
    return re.split("[<>≤≥=]|between", "".join(goal.lower().split()))[0]


def _answer(cells: Cells, column: str) -> bool:
    if (text := cells.get(column, "").lower()) not in _ANSWERS:
        raise ValueError(f'{column} is "{cells[column]}". Write yes or no.')
    return _ANSWERS[text]


def _beta(cell: str) -> object:
    if cell.lower() in ("no", "none", "false"):
        return False
    if not (match := re.fullmatch(r"(\d{0,3}[.,]?\d{1,20})\s*(%?)", cell)):
        return cell
    return float(match[1].replace(",", ".")) / (100 if match[2] else 1)
