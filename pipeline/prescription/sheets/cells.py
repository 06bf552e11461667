"""The cells of a workbook, as the text that its reader sees."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import groupby, pairwise
from typing import Any

from dicom_io import Warn
from pipeline.core import folded, tidied
from pipeline.prescription.marks import gap
from pipeline.prescription.sheets.meaning import matters
from pipeline.prescription.sheets.number_formats import shown_number, shown_text

Rows = list[list[str]]
MOST_ROWS, _MOST_COLUMNS, _MOST_UNPACKED_BYTES = 20_000, 100, 50_000_000
_LONGEST_NOTE = 200
_MARK = re.compile(r"[\W_]*(?:(?:\d{1,3}|[^\W\d])(?:[\W_]+|$))*")
# A raised number that says what is measured, as in D⁹⁵%. It stands between the two ^.
_RAISED_INDEX = re.compile(r"\s*[dv]\^[\d.,]+[\s^]*(%|cc|cm|c?gy)", re.IGNORECASE)
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class StruckOut(str):
    """A cell that counts as empty, since all of its text is struck through."""

    was: str


class Formatted(str):
    """A number, with whatever its format shows round it."""

    number: str


def bare_number(cell: str) -> str:
    """For a count or a rank, which a format such as 0" fx" only adorns."""
    return cell.number if isinstance(cell, Formatted) else cell


def workbook_sheets(
    raw: bytes,
    with_goals: Callable[[list[Rows]], list[bool]],
    warn: Warn,
    chosen: str | None = None,
) -> dict[str, Rows]:
    """The visible sheets that have goals, by name; or only the `chosen` one."""
    try:
        book, formulas = _load(raw)
        notes: dict[Any, list[str]] = {sheet: [] for sheet in book.worksheets}
        readings = {sheet: _rows(sheet, notes[sheet].append) for sheet in notes}
    except Exception as error:  # zip, XML and openpyxl each have errors of their own
        raise ValueError(
            f"cannot read this workbook ({error}). Save it again as xlsx or CSV."
        ) from error
    sheets, shown = {}, [sheet for sheet in readings if sheet.sheet_state == "visible"]
    has_goals = dict(zip(shown, with_goals([readings[sheet] for sheet in shown]), strict=True))
    if chosen is not None:
        own = _chosen(chosen, [sheet for sheet in shown if has_goals[sheet]])
        readings = {s: rows for s, rows in readings.items() if s is own or not has_goals.get(s)}
    for sheet, rows in readings.items():
        visible = sheet in shown
        if visible and has_goals[sheet]:
            _report_unseen(sheet, formulas[sheet.title], warn)
            for note in notes[sheet]:
                warn(note)
            sheets[sheet.title] = rows
        elif held := next((cell for row in rows for cell in row if matters(cell)), None):
            warn(
                f'its {"" if visible else "hidden "}sheet "{sheet.title}" is not used, but holds '
                f'"{held}".'
            )
    return sheets


def _chosen(name: str, sheets: list[Any]) -> Any:
    found = [each for each in sheets if each.title == name]
    found = found or [each for each in sheets if folded(each.title) == folded(name)]
    if len(found) != 1:
        listed = ", ".join(f'"{each.title}"' for each in sheets) or "none"
        raise ValueError(
            f'it shows no one sheet "{name}" with goals. Those with goals are: {listed}.'
        )
    return found[0]


def _load(raw: bytes) -> tuple[Any, Any]:
    """The workbook with its values, and with its formulas."""
    import openpyxl  # slow to import
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError("it is far too large for a prescription")
        parts = b"".join(archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
    # openpyxl makes an object of every cell in these ranges.
    spans = re.findall(rb"(?:mergeCell|hyperlink)\s[^>]*?ref=.([A-Z]+\d+:[A-Z]+\d+)", parts)
    boxes = (range_boundaries(span.decode()) for span in spans)
    if sum((c - a + 1) * (d - b + 1) for a, b, c, d in boxes) > 10 * MOST_ROWS:
        raise ValueError("it merges far too many cells")
    with warnings.catch_warnings(action="ignore"):  # of styles and such that it cannot keep
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), data_only=v, rich_text=v) for v in (True, False)
        )
    return values, formulas


def _grid(sheet: Any) -> Any:
    return sheet.iter_rows(
        1, min(sheet.max_row, MOST_ROWS + 1), 1, min(sheet.max_column, _MOST_COLUMNS)
    )


def _rows(sheet: Any, warn: Warn) -> Rows:
    """A cell that is merged downwards gives its text to each row that has text of its own."""
    rows = [[_cell_text(cell, warn) for cell in row] for row in _grid(sheet)]
    for number, cells in enumerate(rows, 1):
        if struck := [f'"{cell.was}"' for cell in cells if isinstance(cell, StruckOut)]:
            warn(f"row {number}: what is struck through is left out: {', '.join(struck)}.")
    filled = list(map(any, rows))
    for span in sheet.merged_cells.ranges:
        for row in range(span.min_row, min(span.max_row, len(rows))):
            if filled[row] and span.min_col <= len(rows[row]):
                rows[row][span.min_col - 1] = rows[span.min_row - 1][span.min_col - 1]
    return rows


def _report_unseen(sheet: Any, formulas: Any, warn: Warn) -> None:
    """Of what a reader of the sheet and this program would see differently."""
    hidden = {
        column
        for each in sheet.column_dimensions.values()
        if each.hidden and each.min
        for column in range(each.min, min(each.max, _MOST_COLUMNS) + 1)
    }
    for each in sheet.conditional_formatting:
        styles = (rule.dxf for rule in each.rules if rule.dxf)
        if any(style.numFmt or (style.font and style.font.strike) for style in styles):
            warn(
                f"conditional formatting may strike through {each.sqref}, or change what its "
                "numbers show. It is not used, and the cells count as they are."
            )
    for cell in (cell for row in _grid(sheet) for cell in row):
        if cell.comment and (note := " ".join(cell.comment.text.split())):
            note = note if matters(note[_LONGEST_NOTE:]) else note[:_LONGEST_NOTE]
            warn(f'the note on cell {cell.coordinate} is not used, but says "{note}".')
        if cell.value is None:
            if formulas.cell(cell.row, cell.column).data_type == "f" and cell.data_type == "n":
                raise ValueError(
                    f"cell {cell.coordinate} has a formula that was never calculated. Open the "
                    "workbook in a spreadsheet program, and save it."
                )
        elif sheet.row_dimensions[cell.row].hidden:
            warn(f"row {cell.row} is hidden, and counts all the same. Delete it if it should not.")
        elif cell.column in hidden:
            warn(f"column {cell.column_letter} is hidden, and counts all the same.")


def _cell_text(cell: Any, warn: Warn) -> str:
    def say(note: str) -> None:
        warn(f"cell {cell.coordinate} {note}")

    value = cell.value
    if value is None:
        return ""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number:
        value = shown_number(value, cell.number_format, say)
    # Rich text is a list of runs. One that has no font of its own has the cell's.
    pieces = [each for each in (value if isinstance(value, list) else [value]) if str(each)]
    runs = [
        (style, "".join(map(str, group)))
        for style, group in groupby(pieces, lambda run: _style(getattr(run, "font", cell.font)))
    ]
    if {style for style, text in runs if text.strip()} == {"struck"}:
        struck = StruckOut()
        struck.was = tidied("".join(text for _, text in runs)).strip()
        return struck
    _report_mixed_digits(pieces, cell.font, say)
    text = _joined(runs, say)
    if is_number and text:
        shown = Formatted(tidied(text).strip())
        shown.number = f"{cell.value:.12g}"
        return shown
    return tidied(text and shown_text(text, cell.number_format)).strip()


def _report_mixed_digits(pieces: list[Any], cell_font: Any, say: Warn) -> None:
    """A small, pale or red digit can be a footnote mark, or a value that was replaced."""
    for before, after in pairwise(pieces):
        fonts = [getattr(run, "font", cell_font) for run in (before, after)]
        if (
            gap(str(before), str(after))
            and set(map(_style, fonts)) == {"baseline"}
            and (fonts[0].sz, fonts[0].color) != (fonts[1].sz, fonts[1].color)
        ):
            say(f'has digits in two sizes or colours in "{before}{after}". They all count.')


def _style(font: Any) -> str:
    return "struck" if font.strike else font.vertAlign or "baseline"


def _joined(runs: list[tuple[str, str]], say: Warn) -> str:
    """Without what is struck through, and without footnote marks."""
    text, apart = "", False
    for (style, run), (_, rest) in pairwise([*runs, ("", "")]):
        if style == "superscript" and re.search(r"(?i)[cm]m3$|eqd2$", text[-3:] + run[:1]):
            text, run = text + run[0], run[1:]
        if style == "superscript" and _RAISED_INDEX.match(f"{text}^{run}^{rest}"):
            style = "baseline"
        if style == "subscript" and text[-1:].isdecimal():
            run, apart = run.translate(_LOWERED), False
        if style == "struck" and run.strip():
            say(f'is read without the "{run.strip()}" that is struck through.')
        elif style == "superscript" and run.strip() and _MARK.fullmatch(run):
            say(f'is read without the raised "{run.strip()}", which counts as a footnote mark.')
            apart = True
        else:
            text += gap(text, run) * (apart or style == "superscript") + run
            apart = style == "superscript"
    return text
