"""The prescription file: TOML, or the same tables as Python values."""

import math
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dicom_io import InputError
from pipeline._prescription.beams import engine_settings
from pipeline._prescription.model import Goal, PaperParameters, Prescription
from pipeline._prescription.tables import refuse_unknown_keys, subtable, whole_number
from pipeline._prescription.wording import parse_dose_gy, parse_goal

FORMAT = 1
_KEYS = ("format", "fractions", "prescribed", "goals", "published", "beams", "engine")


def read_prescription(path: Path) -> Prescription:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the prescription ({error.strerror}). "
            "`inspect` prints one to start from."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Put quotes round each goal, and round "
            "ROI names that have spaces or signs."
        ) from error
    return prescription_from(document, str(path))


def prescription_from(document: Mapping[str, Any], source: str) -> Prescription:
    try:
        version = whole_number(document, "format") or FORMAT
        if version > FORMAT:
            raise ValueError(f"it has format {version}, from a later release. Upgrade to read it.")
        refuse_unknown_keys(document, _KEYS)
        return Prescription(
            source=source,
            goals=tuple(
                _goal(name, entry)
                for name, entries in subtable(document, "goals").items()
                for entry in (entries if isinstance(entries, list | tuple) else [entries])
            ),
            fractions=whole_number(document, "fractions"),
            prescribed_gy={
                name: parse_dose_gy(text) for name, text in subtable(document, "prescribed").items()
            },
            engine=engine_settings(document, Path(source).parent),
            paper_parameters={
                name: _paper_parameters(subtable(document["published"], name))
                for name in subtable(document, "published")
            },
        )
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error


def _goal(structure: str, entry: object) -> Goal:
    try:
        table = entry if isinstance(entry, Mapping) else {"goal": entry}
        refuse_unknown_keys(table, ("goal", "priority"))
        if not isinstance(text := table.get("goal"), str):
            raise ValueError(f'{entry!r} is not a goal. Write one like "D95% >= 57 Gy".')
        return parse_goal(structure, text, whole_number(table, "priority"))
    except ValueError as error:
        raise ValueError(f"{structure}: {error}") from error


def _paper_parameters(table: Mapping[str, Any]) -> PaperParameters:
    refuse_unknown_keys(table, ("beta", "gamma", "lambda"))
    for key, value in table.items():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if key == "beta" and not (is_number and 0 <= value < math.inf):
            raise ValueError(f"beta is {value!r}. Give a number of 0 or more.")
        if key != "beta" and not (is_number and 0 < value < 2):
            raise ValueError(f"{key} is {value!r}. Give a number above 0 and below 2.")
    return PaperParameters(
        **{"relaxation" if key == "lambda" else key: float(value) for key, value in table.items()}
    )
