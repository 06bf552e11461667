"""The cells of a CSV or xlsx file, as text."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

Rows = list[list[str]]
MOST_ROWS, _MOST_COLUMNS, _MOST_UNPACKED_BYTES = 20_000, 100, 50_000_000


def csv_readings(text: str) -> Iterator[Rows]:
    """The rows under each separator that the file might use."""
    for separator in ";\t,|":
        try:
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            yield [[_clean(cell) for cell in row] for row in reader]
        except csv.Error:
            continue


def workbook_sheets(raw: bytes) -> dict[str, Rows]:
    """The visible sheets, by name."""
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise ValueError("it is far too large for a prescription")
        with warnings.catch_warnings(action="ignore"):  # of styles and such that it cannot keep
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {}
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                rows = sheet.iter_rows(min_row=1, max_row=MOST_ROWS + 1, max_col=_MOST_COLUMNS)
                sheets[sheet.title] = [[_cell_text(cell) for cell in row] for row in rows]
            return sheets
    except Exception as error:  # zip, XML and openpyxl each have errors of their own
        raise ValueError(
            f"cannot read this workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A cell that shows 20% holds 0.2.
        percent = "%" in cell.number_format.replace('"%"', "").replace("\\%", "")
        return f"{100 * value:.12g}%" if percent else f"{value:.12g}"
    return "" if value is None else _clean(str(value))


def _clean(text: str) -> str:
    return text.replace("\u200b", "").replace("\xa0", " ").strip()
