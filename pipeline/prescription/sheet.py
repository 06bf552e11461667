"""A protocol sheet, turned into the tables of a TOML prescription."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

from dicom_io import Warn
from pipeline.prescription.cells import MOST_ROWS, Rows

_HEADINGS = {
    "structure": "structure structures structurename structureid roi roiname organ oar name",
    "goal": "goal goals clinicalgoal constraint constraints doseconstraint objective dvhobjective "
    "criterion criteria",
    "metric": "metric dvhmetric parameter",
    "operator": "operator comparator comparison relation sign evaluator",
    "limit": "limit value threshold tolerance",
    "unit": "unit units",
    "priority": "priority prio rank",
    "prescribed": "prescribed prescribeddose prescription",
    "fractions": "fractions numberoffractions",
    "format": "format",
    "rbe": "rbe",
    "robust": "robust",
    "aliases": "aliases alias",
    "optional": "optional",
    "comment": "comment comments note notes remark remarks reference source endpoint",
}
_COLUMNS = {word: column for column, words in _HEADINGS.items() for word in words.split()}
_GOAL_PARTS = ("metric", "goal", "operator", "limit", "unit")
_SETTINGS = ("fractions", "prescribed", "format", "rbe")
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
    for row in rows[:at]:
        _read_preamble([cell for cell in row if cell], document)
    columns, structure = _read_header(rows[at], warn), ""
    for number, row in enumerate(rows[at + 1 :], at + 2):
        filled = [cell for cell in row if cell]
        if not filled or row == rows[at] or (len(filled) == 1 and filled[0].startswith("#")):
            continue
        try:
            if any(row[max(place for place, cell in enumerate(rows[at]) if cell) + 1 :]):
                raise ValueError("it has more cells than the header. Quote any decimal commas.")
            cells = {
                column: _unpowered(row[place], column)
                for column, place in columns.items()
                if row[place:]
            }
            # A merged cell gives its text to its first row only.
            structure = cells.get("structure") or structure
            _read_row(structure, cells, rows[at], columns, document, number)
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from error
    return document


def _column(heading: str) -> str | None:
    return _COLUMNS.get(_bare(heading))


def _bare(heading: str) -> str:
    return re.sub(r"[\[(].*|[\W_]", "", heading.lower())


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
        if column:
            columns[column] = place
        elif near := difflib.get_close_matches(_bare(heading), _COLUMNS, n=1, cutoff=0.75):
            raise ValueError(f'"{heading}" is not a known column. Did you mean "{near[0]}"?')
        elif heading:
            warn(f'its column "{heading}" is not used.')
    return columns


def _read_preamble(cells: list[str], document: dict[str, Any]) -> None:
    """Rows such as "Fractions, 30" or "Prescribed, PTV, 60 Gy". Others are titles."""
    if len(cells) == 1:
        cells = [part.strip() for part in re.split("[:=]", cells[0], maxsplit=1)]
    if len(cells) in (2, 3) and (key := _column(cells[0])) in _SETTINGS and cells[-1][:1].isdigit():
        if key == "prescribed" and len(cells) == 3:
            _set(_by_structure(document), cells[1], cells[2])
        else:
            _set(document, key, cells[1] if key == "prescribed" else _number(cells[1]))


def _read_row(
    structure: str,
    cells: dict[str, str],
    header: list[str],
    columns: dict[str, int],
    document: dict[str, Any],
    number: int,
) -> None:
    for column in ("limit", "prescribed"):  # a heading such as "Limit (Gy)" gives the unit
        unit = (
            re.search(r"[\[(](c?gy|cc|%)[\])]", header[columns[column]], re.I)
            if cells.get(column)
            else None
        )
        if unit and cells[column][-1].isdigit() and not (column == "limit" and cells.get("unit")):
            cells[column] += f" {unit[1]}"
    if cells.get("unit") == "%":
        cells["limit"] = cells.get("limit", "").removesuffix("%")
    text = " ".join(cells[part] for part in _GOAL_PARTS if cells.get(part))
    if not structure and (text or cells.get("prescribed")):
        raise ValueError("it names no structure. Fill that in.")
    if cells.get("priority") and not text:
        raise ValueError("it has a priority but no goal. Fill that in, or remove the row.")
    if cells.get("prescribed"):
        _set(_by_structure(document), structure, cells["prescribed"])
    if cells.get("aliases"):
        names = [name.strip() for name in re.split("[;,\n]", cells["aliases"]) if name.strip()]
        _set(document.setdefault("aliases", {}), structure, names)
    if cells.get("optional") and _answer(cells, "optional"):
        document.setdefault("optional", []).append(structure)
    for key in ("fractions", "format", "rbe"):
        if cells.get(key):
            _set(document, key, _number(cells[key]))
    for goal in filter(None, map(str.strip, re.split("[;\n]", text))):
        entry = SheetGoal(
            goal=goal, priority=_number(cells["priority"]) if cells.get("priority") else None
        )
        entry["robust"] = _answer(cells, "robust")
        entry.row = number
        document["goals"].setdefault(structure, []).append(entry)


class SheetGoal(dict[str, Any]):
    """A goal's table, which remembers its row for messages."""

    row: int


def _by_structure(document: dict[str, Any]) -> dict[str, Any]:
    table = document.setdefault("prescribed", {})
    if not isinstance(table, dict):
        raise ValueError("a dose is prescribed both for all targets and for one. Keep one of them.")
    return table


def _set(table: dict[str, Any], key: str, value: object) -> None:
    if table.setdefault(key, value) != value:
        raise ValueError(f"{key} is given as both {table[key]} and {value}. Keep one.")


def _answer(cells: dict[str, str], column: str) -> bool:
    if (text := cells.get(column, "").lower()) not in _ANSWERS:
        raise ValueError(f'{column} is "{cells[column]}". Write yes or no.')
    return _ANSWERS[text]


def _unpowered(cell: str, column: str) -> str:
    """Spreadsheets can save 57.5 as 5.75E+01."""
    powered = column != "structure" and re.fullmatch(r"\d(?:[.,]\d+)?[eE][+-]?\d\d?", cell)
    return f"{float(cell.replace(',', '.')):.9f}".rstrip("0").rstrip(".") if powered else cell


def _number(text: str) -> int | float | str:
    if not re.fullmatch(r"\d{1,9}([.,]\d{1,2})?", text):
        return text
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else number
