"""Prescription files, recognised by content."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import InputError, Warn
from pipeline.core import Prescription, decode
from pipeline.prescription.cells import csv_readings, workbook_sheets
from pipeline.prescription.document import prescription_from
from pipeline.prescription.sheet import find_header, sheet_document

PRESCRIPTION = "prescription.toml"
_MOST_BYTES = 10_000_000
_SUFFIXES = (".toml", ".csv", ".xlsx")


def usual_prescription(folder: Path) -> Path:
    """prescription.toml, .csv or .xlsx, whichever is there; the first if none is."""
    paths = [folder / f"prescription{suffix}" for suffix in _SUFFIXES]
    found = [path for path in paths if path.exists()]
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(f"{folder}: it has both {names}. Choose one with --prescription.")
    return (found or paths)[0]


def read_prescription(path: Path) -> Prescription:
    notes: list[str] = []
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        document = _document(raw, path.suffix.lower(), lambda note: notes.append(f"{path}: {note}"))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the prescription ({error.strerror}). "
            "`inspect` prints one to start from."
        ) from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    prescription = prescription_from(document, str(path))
    return replace(prescription, notes=(*notes, *prescription.notes))


def _document(raw: bytes, suffix: str, warn: Warn) -> dict[str, Any]:
    if len(raw) > _MOST_BYTES:
        raise ValueError("it is far too large for a prescription. Check that this is the file.")
    if raw.startswith(b"PK"):
        return sheet_document(workbook_sheets(raw), warn)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or protected Excel file. Save it as plain xlsx or CSV.")
    text = decode(raw, warn)
    looks_like_toml = re.search(r"^\s*\[\s*goals\s*\]", text, re.MULTILINE | re.IGNORECASE)
    if not looks_like_toml:
        rows = next((rows for rows in csv_readings(text) if find_header(rows) is not None), [])
        if rows or suffix in (".csv", ".tsv"):
            return sheet_document({"": rows}, warn)
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f'this is not valid TOML: {error}. Put straight quotes (") round each goal, and round '
            "ROI names that have spaces or signs."
        ) from error
