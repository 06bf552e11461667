"""Saving an edited prescription. The file that it replaces always stays beside it."""

import errno
import os
import shutil
import stat
import tomllib
from contextlib import suppress
from itertools import count
from pathlib import Path

from dicom_io import InputError, is_zip, staging_name
from pipeline.core import text_of
from pipeline.prescription import PRESCRIPTION, EditedPrescription, read_document, read_prescription
from pipeline.structures import Case
from pipeline.workflows.request import PlanRequest

_MOST_BYTES = 10_000_000
_RIVALS = ".csv", ".xlsx"


def read_for_editing(path: Path, sheet: str | None) -> EditedPrescription:
    read_prescription(path, sheet)  # for its faults
    return EditedPrescription.of(read_document(path, sheet)[0])


class PrescriptionFile:
    """It need not exist yet, and another program may change it at any time."""

    def __init__(self, path: Path, request: PlanRequest, stated: EditedPrescription | None) -> None:
        self.path, self._sheet, self._folder = path, request.sheet, request.patient_dir
        self.stated, self._stamp = stated, _stamp(path)
        """As it was last read or saved here."""

    def holds(self, edited: EditedPrescription) -> bool:
        return edited == self.stated and _stamp(self.path) == self._stamp

    def read(self) -> EditedPrescription:
        if self.stated is None or not self.holds(self.stated):
            self.stated, self._stamp = read_for_editing(self.path, self._sheet), _stamp(self.path)
        return self.stated

    def save(self, edited: EditedPrescription, case: Case) -> str:
        """Returns what was done, in words."""
        was_changed = _stamp(self.path) not in (None, self._stamp)
        said = _save(edited, case, self.path, self._folder)
        if was_changed:
            said += (
                " It had been changed outside this page. Those changes are only in the old file."
            )
        self.path, self._sheet = _saved_path(self.path, self._folder), None
        self.stated, self._stamp = edited, _stamp(self.path)
        return said


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (found := path.stat()).st_mtime_ns, found.st_size
    return None


def _saved_path(source: Path, patient_dir: Path) -> Path:
    """A sheet or a template may be a whole study's, so its goals go into the patient's own file."""
    return source if source.suffix.lower() == ".toml" else patient_dir / PRESCRIPTION


def _save(edited: EditedPrescription, case: Case, source: Path, patient_dir: Path) -> str:
    path, said = _saved_path(source, patient_dir), []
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
            f"{path}: cannot save it ({error.strerror}). Check its permissions and the space."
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
    rivals = [path.with_suffix(each) for each in _RIVALS if is_usual]
    path = path.resolve() if path.is_symlink() else path  # so that the link stays one
    if path.is_file() and not path.stat().st_mode & stat.S_IWUSR:
        raise OSError(errno.EACCES, "it is read-only")
    kept = {old: _free_name(old) for old in (path, *rivals) if old.is_file()}
    staging = path.with_name(staging_name())
    try:
        staging.write_bytes(text.encode(errors="replace"))
        for old, new in kept.items():
            new.write_bytes(old.read_bytes())
        if path in kept:
            shutil.copymode(path, staging)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)
    for old in kept.keys() - {path}:
        old.unlink()
    return kept


def _free_name(path: Path) -> Path:
    names = (f"{path.stem}.previous{f'_{n}' * (n > 1)}{path.suffix}" for n in count(1))
    return next(path.with_name(n) for n in names if not os.path.lexists(path.with_name(n)))
