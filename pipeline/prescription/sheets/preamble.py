"""The rows above a sheet's header: settings such as "Fractions, 30", and titles."""

import re
from itertools import pairwise
from typing import Any

from dicom_io import Warn
from pipeline.prescription.marks import unmarked
from pipeline.prescription.sheets.cells import bare_number
from pipeline.prescription.sheets.meaning import matters, other_scale

_KEYS = {
    "prescribed": "prescribed prescribeddose prescription prescriptiondose rx rxdose totaldose "
    "targetdose",
    "fractions": "fractions numberoffractions nooffractions nfractions fx",
    "rbe": "rbe rbefactor rbevalue constantrbe",
    "ceiling": "ceiling doseceiling",
    "format": "format",
}
_SETTINGS = {word: key for key, words in _KEYS.items() for word in words.split()}
COUNTS = ("fractions", "format", "priority", "rbe", "points")
"""The settings and columns that hold a number with no unit."""
_UNIT = r"cge|c?gy(?:\s*\(?rbe\)?|e)?"
_LOOSE_UNIT = re.compile(
    rf"([^\d\[(（［]{{,60}}?\w)(?:\s+in\s+|\s*[,/]\s*|[\s_]+)({_UNIT}|cc|cm\^?[3³]|ml|%)", re.I
)
_COURSE = re.compile(
    rf"(\d[\d.,]*\s*(?:{_UNIT}))(?:\s*(?:in|/)\s*(\d+)\s*(?:fractions?|fx|#))?", re.IGNORECASE
)


def bare(heading: str) -> str:
    """Its letters and digits, up to any bracket."""
    return re.sub(r"[\[(（［].*|[\W_]", "", with_unit_in_brackets(unmarked(heading)).lower())


def with_unit_in_brackets(heading: str) -> str:
    """For one such as "Limit in Gy", "Volume, cc" or "Dose / Gy"."""
    found = _LOOSE_UNIT.fullmatch(heading)
    return f"{found[1]} ({found[2]})" if found else heading


def unit_of(heading: str) -> str:
    """As in "Limit (Gy)"."""
    found = re.search(
        rf"[\[(（［]\s*({_UNIT}|cc|cm\^?[3³]|ml|%)\s*[\])）］]", heading, re.IGNORECASE
    )
    return found[1] if found else ""


def read_preamble(row: list[str], number: int, document: dict[str, Any], warn: Warn) -> list[str]:
    """Gives the cells that are no setting."""
    row = [
        bare_number(cell) if _SETTINGS.get(bare(label)) in COUNTS else cell
        for label, cell in pairwise(["", *filter(None, row)])
    ]
    cells = [part.strip() for cell in row for part in re.split("(?<![<>])[:=]", cell, maxsplit=1)]
    cells, unused = [cell for cell in cells if cell], []
    marks: list[str] = []
    cells = [unmarked(cell, marks.append, is_name=not cell[0].isdigit()) for cell in cells]
    cells = [cell for cell in cells if cell]
    while cells:
        if taken := _read_setting(cells, document):
            for mark in marks:
                warn(f"row {number}: {mark}")
            if cells[taken : taken + 1] and cells[taken][:1].isdigit():
                raise ValueError(
                    f'row {number}: "{cells[0]}" is followed by two numbers. Quote any decimal '
                    "commas."
                )
        else:
            unused.append(cells[0])
        cells = cells[taken or 1 :]
    if matters(text := " ".join(unused)):
        warn(
            f'row {number} is not used, but says "{text}". Doses count as those of the whole '
            'course; a setting is written like "Prescribed, 60 Gy", "Fractions, 30" or "RBE, 1.1".'
        )
    return unused


def _read_setting(cells: list[str], document: dict[str, Any]) -> int:
    """How many cells make the setting that they start with; 0 if they start with none."""
    key, label = _SETTINGS.get(bare(cells[0])), cells[0]
    if key is None or len(cells) < 2 or other_scale(label):
        return 0
    if key == "ceiling":
        return _read_ceiling(cells, document)
    if key != "prescribed":
        value = re.sub(r"(?i)\s*(fractions?|fx)$", "", cells[1])
        if value[:1].isdigit():
            set_once(document, key, as_number(value))
        return 2 * value[:1].isdigit()
    named = len(cells) > 2 and not cells[1][:1].isdigit() and bare(cells[1]) not in _SETTINGS
    text, taken = cells[1 + named], 2 + named
    if text[-1].isdigit() and re.fullmatch(_UNIT, "".join(cells[taken : taken + 1]), re.IGNORECASE):
        text, taken = f"{text} {cells[taken]}", taken + 1
    if not (match := _COURSE.fullmatch(f"{text} {unit_of(label)}" if text[-1].isdigit() else text)):
        return 0
    set_once(by_structure(document) if named else document, cells[1] if named else key, match[1])
    if match[2]:
        set_once(document, "fractions", int(match[2]))
    return taken


def _read_ceiling(cells: list[str], document: dict[str, Any]) -> int:
    """Its unit can be in the label, with the number, or in the next cell."""
    label, text, *rest = cells
    if text.lower() in ("no", "none", "false", "off"):
        set_once(document, "ceiling", False)
        return 2
    apart = bool(text[-1].isdigit() and rest and re.fullmatch(f"{_UNIT}|%", rest[0], re.IGNORECASE))
    unit = rest[0] if apart else unit_of(label) if text[-1].isdigit() else ""
    set_once(document, "ceiling", f"{text} {unit}".strip())
    return 2 + apart


def by_structure(document: dict[str, Any]) -> dict[str, Any]:
    table = document.setdefault("prescribed", {})
    if not isinstance(table, dict):
        raise ValueError("a dose is prescribed both for all targets and for one. Keep one of them.")
    return table


def set_once(table: dict[str, Any], key: str, value: object) -> None:
    if table.setdefault(key, value) != value:
        raise ValueError(f"{key} is given as both {table[key]} and {value}. Keep one.")


def as_number(text: str) -> int | float | str:
    if not re.fullmatch(r"\d{1,9}([.,]\d{1,2})?", text):
        return text
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else number
