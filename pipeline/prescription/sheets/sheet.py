"""A protocol sheet, turned into the tables of a TOML prescription."""

import re
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

from dicom_io import Warn
from pipeline.prescription.marks import shortest_name, unmarked
from pipeline.prescription.parts import is_metric
from pipeline.prescription.sheets.cells import MOST_ROWS, Rows, StruckOut, bare_number
from pipeline.prescription.sheets.headings import (
    GOAL_PARTS,
    LIMITS,
    columns_of,
    find_header,
    is_further_header,
    read_header,
    turned,
)
from pipeline.prescription.sheets.meaning import matters
from pipeline.prescription.sheets.preamble import COUNTS, read_preamble, with_unit_in_brackets
from pipeline.prescription.sheets.rows import read_row
from pipeline.prescription.sheets.volumes import is_section_title
from pipeline.prescription.wording import parse_dose_gy

Numbered = list[tuple[int, list[str]]]
_OF_GOALS = (*GOAL_PARTS, *LIMITS, "highest")
_DATE = re.compile(r"\d{4}-\d\d-\d\d 00:00:00")


def sheet_document(readings: Mapping[str, Rows], warn: Warn) -> dict[str, Any]:
    """`readings` are a workbook's sheets, or one CSV file's readings under the name ""."""
    if across := all(find_header(rows) is None for rows in readings.values()):
        readings = {name: turned(rows) for name, rows in readings.items()}
    headers = {name: at for name, rows in readings.items() if (at := find_header(rows)) is not None}
    if not headers:
        raise ValueError('no row has the headings "Structure" and "Goal". Add one above the goals.')
    if len(headers) > 1:
        raise ValueError(
            f"the sheets {', '.join(headers)} each have goals. Choose one, as with --sheet "
            f'"{next(iter(headers))}" or a prescription\'s line sheet = "{next(iter(headers))}".'
        )
    ((name, at),) = headers.items()
    rows = readings[name]
    if across:
        warn('its goals run across, so a "row" in any message is a column, counted from the left.')
    if any(map(any, rows[MOST_ROWS:])):
        raise ValueError(f"it has over {MOST_ROWS:,} rows. Keep only the goals.")
    document: dict[str, Any] = {"goals": {}}
    above: dict[str, Any] = {}
    unused = [read_preamble(row, number, above, warn) for number, row in enumerate(rows[:at], 1)]
    _report_earlier_table(unused, warn)
    for_all = above.pop("prescribed") if isinstance(above.get("prescribed"), str) else None
    document |= above
    starts = [at]
    for number in range(at + 1, len(rows)):
        if is_further_header(rows[number]) and not _repeats(rows[number], rows[starts[-1]]):
            starts.append(number)
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        header = [unmarked(cell, _in_row(start + 1, warn), is_name=True) for cell in rows[start]]
        header = list(map(with_unit_in_brackets, header))
        body = list(enumerate(rows[start + 1 : end], start + 2))
        _read_table(*_unfolded(header, body), document, warn)
    _allow_for_marks(document, warn)
    if for_all and "prescribed" not in document:
        document["prescribed"] = for_all
    elif for_all and parse_dose_gy(for_all) not in map(
        parse_dose_gy, document["prescribed"].values()
    ):
        raise ValueError("a dose is prescribed both for all targets and for one. Keep one of them.")
    return document


def _report_earlier_table(above: Rows, warn: Warn) -> None:
    """Such as one for the targets, whose headings are less like ours than those that follow."""
    at = find_header(above)
    if at is not None and any(re.search(r"\d", "".join(row[1:])) for row in above[at + 1 :]):
        warn(
            f"the table in rows {at + 1} to {len(above)} is not used, as goals are read from below "
            f"the header in row {len(above) + 1}. Move its goals there."
        )


def _repeats(row: list[str], header: list[str]) -> bool:
    """Whether it is empty, or the header again, as at the top of a printed page."""
    beside = zip_longest(row, header, fillvalue="")
    return all(not cell or _as_heading(cell) == _as_heading(heading) for cell, heading in beside)


def _as_heading(cell: str) -> str:
    return with_unit_in_brackets(unmarked(cell)).lower()


def _in_row(number: int, warn: Warn) -> Warn:
    return lambda note: warn(f"row {number}: {note}")


def _read_table(header: list[str], body: Numbered, document: dict[str, Any], warn: Warn) -> None:
    columns, structure = read_header(header, warn), ""
    headings = {column: header[place] for column, place in columns.items()}
    # A column with an unknown heading has had its warning.
    used = {p for p, column in enumerate(columns_of(header)) if header[p] and column != "comment"}
    width = 1 + max(p for p, cell in enumerate(header) if cell or isinstance(cell, StruckOut))
    waiting: dict[str, int] = {}
    for number, row in body:
        filled, say = [cell for cell in row if cell], _in_row(number, warn)
        struck = {
            column: cell.was
            for column, place in columns.items()
            if row[place:] and isinstance(cell := row[place], StruckOut)
        }
        # The rows below a struck one may still stand under its name.
        structure = unmarked(struck.get("structure", ""), is_name=True) or structure
        if _repeats(row, header):
            continue
        if len(filled) == 1 and filled[0].startswith("#"):
            _report_unused(filled, number, warn)
            continue
        if len(set(filled)) == 1 and is_section_title(filled[0]):
            headings["structure"], structure = filled[0], ""
            continue
        try:
            if re.search(r"\d", unmarked("".join(row[width:]))):
                raise ValueError("it has more cells than the header. Quote any decimal commas.")
            cells = {
                column: _plain(row[place], column, say)
                for column, place in columns.items()
                if row[place:]
            }
            if _has_lost_its_limit(cells, struck):
                cells |= dict.fromkeys(GOAL_PARTS, "")
            has_goal = any(map(cells.get, _OF_GOALS))
            if "structure" in struck and has_goal:
                raise ValueError(
                    f'"{structure}" is struck through, but its goal is not. Strike both or neither.'
                )
            if struck and not has_goal:
                cells["priority"] = cells["points"] = ""
            # Saved as CSV, a merged cell gives its text to its first row only.
            structure = cells.get("structure") or structure
            read_row(structure, cells, headings, document, f"row {number}", warn)
            if has_goal or cells.get("prescribed") or cells.get("aliases"):
                waiting = {
                    k: v for k, v in waiting.items() if k != structure or cells.get("structure")
                }
            elif cells.get("structure") and not struck:
                waiting[structure] = number
            spare = (cell for place, cell in enumerate(row) if place not in used)
            _report_unused(spare, number, warn)
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from error
    for structure, number in waiting.items():
        warn(f'row {number} names "{structure}", but has no goal. Fill that in, or remove the row.')


def _has_lost_its_limit(cells: Mapping[str, str], struck: Mapping[str, str]) -> bool:
    if not struck.keys() & {"goal", *LIMITS} or any(map(cells.get, LIMITS)):
        return False
    return not cells.get("goal") or is_metric(cells["goal"])


def _allow_for_marks(document: dict[str, Any], warn: Warn) -> None:
    """An ROI can really be called "PTV*" or "Lesion ①". If none is, that marks a footnote."""
    for name in document["goals"]:
        if name != (plain := shortest_name(name)) and plain:
            document.setdefault("aliases", {}).setdefault(name, []).append(plain)
            warn(f'"{name}" stands for "{plain}", if no ROI is so named. A footnote is not used.')


def _unfolded(header: list[str], body: Numbered) -> tuple[list[str], Numbered]:
    """Journals print a long table as two halves, side by side."""
    words = [cell.lower() for cell in header]
    first = next(place for place, word in enumerate(words) if word)
    if words[first] not in words[first + 1 :]:
        return header, body
    cut = words.index(words[first], first + 1)
    if [*filter(None, words[:cut])] != [*filter(None, words[cut:])]:
        return header, body
    right = [(number, [""] * first + row[cut:]) for number, row in body]
    return header[:cut], [*((number, row[:cut]) for number, row in body), *right]


def _report_unused(cells: Iterable[str], number: int, warn: Warn) -> None:
    for cell in filter(matters, cells):
        warn(f'row {number} says "{cell}" in a comment or under no heading, where it is not used.')


def _plain(cell: str, column: str, warn: Warn) -> str:
    """Without footnote marks, and without the power in which spreadsheets can save 5.75E+01."""
    if column == "comment":
        return cell
    if column in ("structure", "aliases"):
        return unmarked(cell, warn, is_name=True)
    if column in _OF_GOALS and _DATE.fullmatch(cell):
        raise ValueError(
            f"its cell {cell[:10]} is a date, which a spreadsheet can make of a number or a range. "
            "Format the cell as text, and type it again."
        )
    cell = unmarked(bare_number(cell) if column in COUNTS else cell, warn)
    powered = re.fullmatch(r"([<>≤≥=\s]*)(\d(?:[.,]\d+)?[eE][+-]?\d\d?)", cell)
    if not powered:
        return cell
    return powered[1] + f"{float(powered[2].replace(',', '.')):.9f}".rstrip("0").rstrip(".")
