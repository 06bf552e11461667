"""A protocol sheet, turned into the tables of a TOML prescription."""

import re
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

from dicom_io import Warn
from pipeline.prescription.cells import MOST_ROWS, Rows
from pipeline.prescription.headings import (
    GOAL_PARTS,
    LIMITS,
    columns_of,
    find_header,
    read_header,
    turned,
)
from pipeline.prescription.meaning import matters
from pipeline.prescription.preamble import read_preamble
from pipeline.prescription.rows import read_row
from pipeline.prescription.wording import parse_dose_gy

Numbered = list[tuple[int, list[str]]]


def sheet_document(readings: Mapping[str, Rows], warn: Warn) -> dict[str, Any]:
    """`readings` are a workbook's sheets, or one CSV file's readings under the name ""."""
    if across := all(find_header(rows) is None for rows in readings.values()):
        readings = {name: turned(rows) for name, rows in readings.items()}
    headers = {name: at for name, rows in readings.items() if (at := find_header(rows)) is not None}
    if not headers:
        raise ValueError('no row has the headings "Structure" and "Goal". Add one above the goals.')
    if len(headers) > 1:
        raise ValueError(f"the sheets {', '.join(headers)} each have goals. Keep or show only one.")
    ((name, at),) = headers.items()
    rows = readings[name]
    if across:
        warn('its goals run across, so a "row" in any message is a column, counted from the left.')
    if any(map(any, rows[MOST_ROWS:])):
        raise ValueError(f"it has over {MOST_ROWS:,} rows. Keep only the goals.")
    document: dict[str, Any] = {"goals": {}}
    above: dict[str, Any] = {}
    for number, row in enumerate(rows[:at], 1):
        read_preamble(row, number, above, warn)
    for_all = above.pop("prescribed") if isinstance(above.get("prescribed"), str) else None
    document |= above
    header, body = _unfolded(rows[at], list(enumerate(rows[at + 1 :], at + 2)))
    columns, structure = read_header(header, warn), ""
    headings = {column: header[place] for column, place in columns.items()}
    # A column with an unknown heading has had its warning.
    used = {p for p, column in enumerate(columns_of(header)) if header[p] and column != "comment"}
    waiting: dict[str, int] = {}
    for number, row in body:
        filled = [cell for cell in row if cell]
        beside = zip_longest(row, header, fillvalue="")
        if all(cell.lower() in ("", heading.lower()) for cell, heading in beside):
            continue
        if len(filled) == 1 and filled[0].startswith("#"):
            _report_unused(filled, number, warn)
            continue
        try:
            beyond = row[max(place for place, cell in enumerate(header) if cell) + 1 :]
            if re.search(r"\d", "".join(beyond)):
                raise ValueError("it has more cells than the header. Quote any decimal commas.")
            cells = {
                column: _unpowered(row[place], column)
                for column, place in columns.items()
                if row[place:]
            }
            # Saved as CSV, a merged cell gives its text to its first row only.
            structure = cells.get("structure") or structure
            read_row(structure, cells, headings, document, f"row {number}", warn)
            if any(
                cells.get(part)
                for part in (*GOAL_PARTS, *LIMITS, "highest", "prescribed", "aliases")
            ):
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


def _unpowered(cell: str, column: str) -> str:
    """Spreadsheets can save 57.5 as 5.75E+01."""
    powered = column != "structure" and re.fullmatch(r"\d(?:[.,]\d+)?[eE][+-]?\d\d?", cell)
    return f"{float(cell.replace(',', '.')):.9f}".rstrip("0").rstrip(".") if powered else cell
