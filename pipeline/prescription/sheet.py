"""A protocol sheet, turned into the tables of a TOML prescription."""

import difflib
import re
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

from dicom_io import Warn
from pipeline.prescription.cells import MOST_ROWS, Rows
from pipeline.prescription.meaning import matters, other_scale
from pipeline.prescription.preamble import (
    as_number,
    bare,
    by_structure,
    read_preamble,
    set_once,
    unit_of,
)
from pipeline.prescription.wording import is_weighted, parse_dose_gy

_HEADINGS = {
    "structure": "structure structures structurename structureid roi roiname organ oar name",
    "goal": "goal goals clinicalgoal constraint constraints doseconstraint objective dvhobjective "
    "criterion criteria",
    "metric": "metric dvhmetric parameter",
    "operator": "operator comparator comparison relation sign evaluator",
    "limit": "limit value threshold tolerance",
    "unit": "unit units",
    "priority": "priority prio rank",
    "prescribed": "prescribed prescribeddose prescription prescriptiondose rxdose",
    "fractions": "fractions numberoffractions",
    "format": "format",
    "rbe": "rbe",
    "robust": "robust",
    "beta": "beta β",
    "aliases": "aliases alias",
    "optional": "optional",
    "comment": "comment comments note notes remark remarks reference source endpoint",
}
_COLUMNS = {word: column for column, words in _HEADINGS.items() for word in words.split()}
_GOAL_PARTS = ("metric", "goal", "operator", "limit", "unit")
_ANSWERS = {"": True, "true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def find_header(rows: Rows) -> int | None:
    for number, row in enumerate(rows):
        columns = {_column(cell) for cell in row}
        if "structure" in columns and columns & {"goal", "metric"}:
            return number
    return None


def sheet_document(readings: Mapping[str, Rows], warn: Warn) -> dict[str, Any]:
    """`readings` are a workbook's sheets, or one CSV file's readings under the name ""."""
    headers = {name: at for name, rows in readings.items() if (at := find_header(rows)) is not None}
    if not headers:
        raise ValueError('no row has the headings "Structure" and "Goal". Add one above the goals.')
    if len(headers) > 1:
        raise ValueError(f"the sheets {', '.join(headers)} each have goals. Keep or show only one.")
    ((name, at),) = headers.items()
    rows = readings[name]
    if any(map(any, rows[MOST_ROWS:])):
        raise ValueError(f"it has over {MOST_ROWS:,} rows. Keep only the goals.")
    document: dict[str, Any] = {"goals": {}}
    above: dict[str, Any] = {}
    for number, row in enumerate(rows[:at], 1):
        read_preamble(row, number, above, warn)
    for_all = above.pop("prescribed") if isinstance(above.get("prescribed"), str) else None
    document |= above
    columns, structure = _read_header(rows[at], warn), ""
    # A column with an unknown heading has had its warning.
    used = {p for p, heading in enumerate(rows[at]) if heading and _column(heading) != "comment"}
    waiting: dict[str, int] = {}
    for number, row in enumerate(rows[at + 1 :], at + 2):
        filled = [cell for cell in row if cell]
        if all(cell in ("", heading) for cell, heading in zip_longest(row, rows[at], fillvalue="")):
            continue
        if len(filled) == 1 and filled[0].startswith("#"):
            _report_unused(filled, number, warn)
            continue
        try:
            if any(row[max(place for place, cell in enumerate(rows[at]) if cell) + 1 :]):
                raise ValueError("it has more cells than the header. Quote any decimal commas.")
            cells = {
                column: _unpowered(row[place], column)
                for column, place in columns.items()
                if row[place:]
            }
            # Saved as CSV, a merged cell gives its text to its first row only.
            structure = cells.get("structure") or structure
            _read_row(structure, cells, rows[at], columns, document, number)
            if any(cells.get(part) for part in (*_GOAL_PARTS, "prescribed", "aliases")):
                waiting = {
                    k: v for k, v in waiting.items() if k != structure or cells.get("structure")
                }
            elif cells.get("structure"):
                waiting[structure] = number
            spare = (cell for place, cell in enumerate(row) if place not in used)
            _report_unused(spare, number, warn)
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from error
    for structure, number in waiting.items():
        warn(f'row {number} names "{structure}", but has no goal. Fill that in, or remove the row.')
    if for_all and "prescribed" not in document:
        document["prescribed"] = for_all
    elif for_all and parse_dose_gy(for_all) not in map(
        parse_dose_gy, document["prescribed"].values()
    ):
        raise ValueError("a dose is prescribed both for all targets and for one. Keep one of them.")
    return document


def _report_unused(cells: Iterable[str], number: int, warn: Warn) -> None:
    for cell in filter(matters, cells):
        warn(f'row {number} says "{cell}" in a comment or under no heading, where it is not used.')


def _column(heading: str) -> str | None:
    return _COLUMNS.get(bare(heading))


def _read_header(row: list[str], warn: Warn) -> dict[str, int]:
    columns: dict[str, int] = {}
    for place, heading in enumerate(row):
        column = _column(heading)
        if column == "goal" and "goal" in columns:  # as in "Objective" and then "Goal"
            column = "limit"
        if column in columns and column != "comment":
            raise ValueError(
                f'"{row[columns[column]]}" and "{heading}" head the same thing. Keep one.'
            )
        if column in (*_GOAL_PARTS, "prescribed") and (words := other_scale(heading)):
            raise ValueError(
                f'the heading "{heading}" says "{words}", but goals are on the dose of the whole '
                "course as it is given. Convert the doses, and take that out of the heading."
            )
        if column:
            columns[column] = place
            extra = re.sub(r"^[^\[(]*", "", heading)
            if column in ("goal", "limit", "prescribed") and extra and not unit_of(heading):
                warn(f'"{extra}" in the heading "{heading}" is not used.')
        elif near := difflib.get_close_matches(bare(heading), _COLUMNS, n=1, cutoff=0.75):
            raise ValueError(f'"{heading}" is not a known column. Did you mean "{near[0]}"?')
        elif heading:
            warn(f'its column "{heading}" is not used.')
    return columns


def _read_row(
    structure: str,
    cells: dict[str, str],
    header: list[str],
    columns: dict[str, int],
    document: dict[str, Any],
    number: int,
) -> None:
    for column in ("limit", "prescribed"):  # a heading such as "Limit (Gy)" gives the unit
        unit = unit_of(header[columns[column]]) if cells.get(column) else ""
        if unit and cells[column][-1].isdigit() and not (column == "limit" and cells.get("unit")):
            cells[column] += f" {unit}"
    if cells.get("unit"):  # a cell's format may show it too
        cells["limit"] = cells.get("limit", "").removesuffix(cells["unit"]).strip()
    text = " ".join(cells[part] for part in _GOAL_PARTS if cells.get(part))
    if not is_weighted(text) and any(
        is_weighted(header[columns[c]]) for c in _GOAL_PARTS if c in columns
    ):
        text = re.sub("(?i)gy", "\\g<0>(RBE)", text)
    if not structure and (text or cells.get("prescribed")):
        raise ValueError("it names no structure. Fill that in.")
    if cells.get("priority") and not text:
        raise ValueError("it has a priority but no goal. Fill that in, or remove the row.")
    if cells.get("prescribed"):
        set_once(by_structure(document), structure, cells["prescribed"])
    if cells.get("aliases"):
        names = [name.strip() for name in re.split("[;,\n]", cells["aliases"]) if name.strip()]
        set_once(document.setdefault("aliases", {}), structure, names)
    if cells.get("optional") and _answer(cells, "optional"):
        document.setdefault("optional", []).append(structure)
    for key in ("fractions", "format", "rbe"):
        if cells.get(key):
            set_once(document, key, as_number(cells[key]))
    for goal in filter(None, map(str.strip, re.split("[;\n]", text))):
        entry = SheetGoal(
            goal=goal, priority=as_number(cells["priority"]) if cells.get("priority") else None
        )
        entry["robust"] = _answer(cells, "robust")
        if cells.get("beta"):
            entry["beta"] = _beta(cells["beta"])
        entry.row = number
        document["goals"].setdefault(structure, []).append(entry)


class SheetGoal(dict[str, Any]):
    """A goal's table, which remembers its row for messages."""

    row: int


def _answer(cells: dict[str, str], column: str) -> bool:
    if (text := cells.get(column, "").lower()) not in _ANSWERS:
        raise ValueError(f'{column} is "{cells[column]}". Write yes or no.')
    return _ANSWERS[text]


def _beta(cell: str) -> object:
    if cell.lower() in ("no", "none", "false"):
        return False
    if not (match := re.fullmatch(r"(\d{0,3}[.,]?\d{1,20})\s*(%?)", cell)):
        return cell
    return float(match[1].replace(",", ".")) / (100 if match[2] else 1)


def _unpowered(cell: str, column: str) -> str:
    """Spreadsheets can save 57.5 as 5.75E+01."""
    powered = column != "structure" and re.fullmatch(r"\d(?:[.,]\d+)?[eE][+-]?\d\d?", cell)
    return f"{float(cell.replace(',', '.')):.9f}".rstrip("0").rstrip(".") if powered else cell
