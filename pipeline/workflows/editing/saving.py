"""Saving an edited prescription. The file that it replaces always stays beside it."""

import os
import tomllib
from contextlib import suppress
from itertools import count
from pathlib import Path

from dicom_io import InputError, is_zip, staging_name
from pipeline.core import text_of
from pipeline.prescription import PRESCRIPTION, EditedPrescription
from pipeline.structures import Case

_MOST_BYTES = 10_000_000
_RIVALS = ".csv", ".xlsx"


def saved_path(source: Path, patient_dir: Path) -> Path:
    """A sheet or a template may be a whole study's, so its goals go into the patient's own file."""
    return source if source.suffix.lower() == ".toml" else patient_dir / PRESCRIPTION


def save_prescription(
    edited: EditedPrescription, case: Case, source: Path, patient_dir: Path
) -> str:
    """Returns what was done, in words."""
    path, said = saved_path(source, patient_dir), []
    if is_zip(path.parent):
        raise InputError(
            f"{patient_dir}: nothing is written into a zip. Open the page with --prescription and "
            "the name of a .toml file outside it."
        )
    if case.prescription.shortened:
        edited = edited.with_setting(
            "aliases", {k: [*v] for k, v in case.prescription.aliases.items()}
        )
    if any(goal.steps for goal in case.prescription.goals):
        said.append("TOML has no steps of points, so they now rise evenly between the two levels.")
    text = _in_place(edited, path) if path == source and path.is_file() else None
    if text is None:
        said += ["Its comments could not be carried over."] * (path == source and path.is_file())
        text = edited.as_toml("")
    try:
        kept = _replace(path, text, path == patient_dir / PRESCRIPTION)
    except OSError as error:
        raise InputError(
            f"{path}: cannot save it ({error.strerror}). Check its folder's permissions and space."
        ) from error
    olds = [f"The old {old.name} is kept as {new.name}." for old, new in kept.items()]
    return " ".join([f"Saved {path}.", *olds, *said])


def _in_place(edited: EditedPrescription, path: Path) -> str | None:
    """None unless the file, so edited, says just what `edited` does."""
    with suppress(ValueError, InputError, TypeError, AttributeError):  # whatever it holds by now
        text = edited.as_toml(text_of(path, lambda _: None, _MOST_BYTES))
        if (
            EditedPrescription.of(tomllib.loads(text)).document
            == EditedPrescription.of(edited.document).document
        ):
            return text
    return None


def _replace(path: Path, text: str, is_usual: bool) -> dict[Path, Path]:
    """By each file that gave way, where it is now. Of two usual names, a run could take neither."""
    olds = [path, *(path.with_suffix(each) for each in _RIVALS if is_usual)]
    kept = {old: _free_name(old) for old in olds if old.is_file()}
    staging = path.with_name(staging_name())
    try:
        staging.write_bytes(text.encode(errors="replace"))
        for old, new in kept.items():
            new.write_bytes(old.read_bytes())
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)
    for old in kept.keys() - {path}:
        old.unlink()
    return kept


def _free_name(path: Path) -> Path:
    names = (f"{path.stem}.previous{f'_{n}' * (n > 1)}{path.suffix}" for n in count(1))
    return next(path.with_name(n) for n in names if not os.path.lexists(path.with_name(n)))
