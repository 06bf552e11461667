"""Prescription files, recognised by content."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import InputError, Warn, file_exists
from pipeline.core import (
    Prescription,
    csv_readings,
    decode,
    file_name,
    folded,
    parse_toml,
    read_bytes,
    with_lower_keys,
)
from pipeline.prescription.document import prescription_from
from pipeline.prescription.eclipse import template_document
from pipeline.prescription.scorecard import scorecard_document
from pipeline.prescription.sheets import Rows, find_header, sheet_document, turned, workbook_sheets
from pipeline.prescription.tables import subtable

PRESCRIPTION = "prescription.toml"
_MOST_BYTES = 10_000_000
_SUFFIXES = (".toml", ".csv", ".xlsx", ".xml", ".json")


def usual_prescription(folder: Path) -> Path:
    """prescription.toml, .csv, .xlsx, .xml or .json, whichever is there; the first if none is."""
    paths = [folder / f"prescription{suffix}" for suffix in _SUFFIXES]
    found = [path for path in paths if file_exists(path) or path.exists()]
    if found[1:]:
        with suppress(InputError):
            included = _protocol(_read(paths[0], []), paths[0])
            found = [path for path in found if path != included]
    found = [path for path in found if path.suffix not in (".xml", ".json")] or found
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(f"{folder}: it has both {names}. Choose one with --prescription.")
    return (found or paths)[0]


def read_prescription(path: Path, sheet: str | None = None) -> Prescription:
    """`sheet` chooses among a workbook's sheets, and comes before the prescription's own choice."""
    document, notes, protocol = read_document(path, sheet)
    prescription = prescription_from(document, str(path))
    notes = [*dict.fromkeys(notes), *prescription.notes]
    return replace(prescription, notes=tuple(notes), protocol=protocol)


def read_document(path: Path, sheet: str | None) -> tuple[dict[str, Any], list[str], Path | None]:
    """Its tables, with those of any protocol that it names; its warnings; and that protocol."""
    notes: list[str] = []
    if not file_exists(path) and not path.exists():
        raise InputError(
            f"{path}: cannot read the prescription (there is no such file). "
            "`inspect` prints one to start from."
        )
    document = _read(path, notes, sheet)
    stated = [document.pop(key) for key in [*document] if key.lower() == "sheet"]
    chosen = sheet or next(map(str, stated), None)
    if protocol := _protocol(document, path):
        document = _merged(document, _read(protocol, notes, chosen), path, protocol)
    if chosen is not None and not zipfile.is_zipfile(protocol or path):
        raise InputError(
            f'{protocol or path}: this is no workbook, so it has no sheet "{chosen}". Leave that '
            "out, or name a workbook as the `protocol`."
        )
    return document, notes, protocol


def _read(path: Path, notes: list[str], sheet: str | None = None) -> dict[str, Any]:
    try:
        raw = read_bytes(path, _MOST_BYTES)
        suffix = path.suffix.lower()
        return _document(raw, suffix, sheet, lambda note: notes.append(f"{path}: {note}"))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _protocol(document: dict[str, Any], path: Path) -> Path | None:
    name = next((value for key, value in document.items() if key.lower() == "protocol"), None)
    try:
        return None if name is None else path.parent / file_name("protocol", name)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _merged(
    own: dict[str, Any], theirs: dict[str, Any], path: Path, protocol: Path
) -> dict[str, Any]:
    """Goals, names and targets' doses add up. Any other setting of the prescription wins."""
    try:
        own, theirs = with_lower_keys(own), with_lower_keys(theirs)
        if "protocol" in theirs:
            raise ValueError(f"{protocol.name} names a protocol in its turn. Name that one here.")
        merged = {key: value for key, value in (theirs | own).items() if key != "protocol"}
        merged["aliases"] = {**subtable(theirs, "aliases"), **subtable(own, "aliases")}
        if all(isinstance(each.get("prescribed"), dict) for each in (own, theirs)):
            restated = set(map(folded, own["prescribed"]))
            kept = {k: v for k, v in theirs["prescribed"].items() if folded(k) not in restated}
            merged["prescribed"] = kept | own["prescribed"]
        merged["optional"] = [*_listed(theirs.get("optional")), *_listed(own.get("optional"))]
        merged["goals"] = {name: _listed(each) for name, each in subtable(theirs, "goals").items()}
        for entry in (each for listed in merged["goals"].values() for each in listed):
            if hasattr(entry, "place"):
                entry.place = f"{protocol.name}, {entry.place}"
        for name, each in subtable(own, "goals").items():
            merged["goals"].setdefault(name, []).extend(_listed(each))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return merged


def _listed(value: object) -> list[Any]:
    return list(value) if isinstance(value, list) else [] if value is None else [value]


def _document(raw: bytes, suffix: str, sheet: str | None, warn: Warn) -> dict[str, Any]:
    if raw.startswith(b"PK"):
        return sheet_document(workbook_sheets(raw, _with_goals, warn, sheet), warn)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or protected Excel file. Save it as plain xlsx or CSV.")
    text = decode(raw, warn)
    if re.match(r"\s*<(\?xml|!--|DoseObjectives|Protocol|ObjectiveTemplate)", text):
        return template_document(text, warn)
    if re.match(r'\s*\{\s*["}]', text) or (
        suffix == ".json" and re.match(r"\s*([{/`]|\[\s*\{)", text)
    ):
        return scorecard_document(text, warn)
    looks_like_toml = re.search(r"(?im)^\s*(\[\s*goals\s*\]|protocol\s*=\s*[\"'“])", text)
    if not looks_like_toml:
        readings = list(csv_readings(text))
        rows = next(
            (each for each, has in zip(readings, _with_goals(readings), strict=True) if has), []
        )
        if suffix in (".csv", ".tsv") or find_header(rows) is not None:
            return sheet_document({"": rows}, warn)
    remedy = (
        'Put straight quotes (") round each goal, and round ROI names that have spaces or signs.'
    )
    return parse_toml(text, remedy)


def _with_goals(sheets: Sequence[Rows]) -> list[bool]:
    """Where one has our own headings, those that only look like a protocol do not count."""
    strict = [find_header(rows, loosely=False) is not None for rows in sheets]
    loose = strict if any(strict) else [find_header(rows) is not None for rows in sheets]
    return loose if any(loose) else [bool(turned(rows)) for rows in sheets]
