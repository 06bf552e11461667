"""Prescription files, recognised by content."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import InputError, Warn, file_exists
from pipeline.core import Prescription, csv_readings, decode, parse_toml, read_bytes
from pipeline.prescription.cells import workbook_sheets
from pipeline.prescription.document import prescription_from
from pipeline.prescription.sheet import find_header, sheet_document

PRESCRIPTION = "prescription.toml"
_MOST_BYTES = 10_000_000
_SUFFIXES = (".toml", ".csv", ".xlsx")


def usual_prescription(folder: Path) -> Path:
    """prescription.toml, .csv or .xlsx, whichever is there; the first if none is."""
    paths = [folder / f"prescription{suffix}" for suffix in _SUFFIXES]
    found = [path for path in paths if file_exists(path) or path.exists()]
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(f"{folder}: it has both {names}. Choose one with --prescription.")
    return (found or paths)[0]


def read_prescription(path: Path) -> Prescription:
    notes: list[str] = []
    if not file_exists(path) and not path.exists():
        raise InputError(
            f"{path}: cannot read the prescription (there is no such file). "
            "`inspect` prints one to start from."
        )
    try:
        raw = read_bytes(path, _MOST_BYTES)
        document = _document(raw, path.suffix.lower(), lambda note: notes.append(f"{path}: {note}"))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    prescription = prescription_from(document, str(path))
    return replace(prescription, notes=(*dict.fromkeys(notes), *prescription.notes))


def _document(raw: bytes, suffix: str, warn: Warn) -> dict[str, Any]:
    if raw.startswith(b"PK"):
        return sheet_document(
            workbook_sheets(raw, lambda rows: find_header(rows) is not None, warn), warn
        )
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or protected Excel file. Save it as plain xlsx or CSV.")
    text = decode(raw, warn)
    looks_like_toml = re.search(r"^\s*\[\s*goals\s*\]", text, re.MULTILINE | re.IGNORECASE)
    if not looks_like_toml:
        rows = next((rows for rows in csv_readings(text) if find_header(rows) is not None), [])
        if rows or suffix in (".csv", ".tsv"):
            return sheet_document({"": rows}, warn)
    try:
        return parse_toml(text)
    except ValueError as error:
        raise ValueError(
            f'{error}. Put straight quotes (") round each goal, and round ROI names that have '
            "spaces or signs."
        ) from error
