"""Filling a results folder whole or not at all, and never over an input."""

import json
import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dicom_io import RECORD, STAGING_PREFIX, InputError, is_abandoned, staging_name

_JOURNAL = "new.json"


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def check_writable(out: Path, names: Collection[str], inputs: Collection[Path]) -> None:
    """Refuse now what would otherwise fail, or destroy an input, after the long work."""
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: this is a file, not a folder. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing}: this folder is read-only. Choose another with --out.")
    replaced = {(out / name).resolve() for name in names}
    for path in inputs:
        if path.is_dir() and out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{out}: this is within the input {path}. Choose another --out.")
        if not replaced.isdisjoint([path.resolve(), *path.resolve().parents]):
            raise InputError(f"{path}: the results would replace this input. Choose another --out.")


@contextmanager
def staged(out: Path, outdated: Collection[str] = (), record: str = RECORD) -> Iterator[Path]:
    """Give an empty folder, whose contents move into `out` once all are written.

    `outdated` names earlier results that must go even if nothing replaces them.
    """
    missing = [folder for folder in (out, *out.absolute().parents) if not folder.exists()]
    # A new folder appears in one step, so not even a kill can leave it half filled.
    staging = (out.absolute().parent if missing else out) / staging_name()
    try:
        (staging / "new").mkdir(parents=True)
        yield staging / "new"
        if out.exists():
            _swap_in(staging, out, outdated, record)
        else:
            (staging / "new").replace(out)
    except OSError as error:
        raise InputError(
            f"{out}: cannot write the results ({error.strerror or error}). Close programs that "
            "have them open, free some space, or choose another --out."
        ) from error
    finally:
        shutil.rmtree(staging / "new", ignore_errors=True)
        # Only empty folders go: if putting earlier results back failed, they are still in "old".
        for folder in (staging / "old", staging, *missing):
            with suppress(OSError):
                folder.rmdir()


def _swap_in(staging: Path, out: Path, outdated: Collection[str], record: str) -> None:
    # The record leaves first and arrives last, so it never stands beside files of another run.
    new = sorted(files_in(staging / "new"), key=record.__eq__)
    old = sorted({*new, *outdated}, key=record.__ne__)
    (staging / _JOURNAL).write_text(json.dumps(new), encoding="utf-8")
    (staging / "old").mkdir()
    moves = [(out / name, staging / "old" / name) for name in old if (out / name).is_file()]
    moves += [(staging / "new" / name, out / name) for name in new]
    started = 0
    try:
        for source, destination in moves:
            started += 1
            destination.parent.mkdir(exist_ok=True)
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(moves[:started]):
            if not os.path.lexists(source):
                destination.replace(source)
        _forget(staging)
        raise
    _forget(staging)


def _forget(staging: Path) -> None:
    (staging / _JOURNAL).unlink()
    shutil.rmtree(staging / "old", ignore_errors=True)


def clear_leftovers(*folders: Path) -> None:
    """Remove what killed runs left in or beside these, and put back any results they had moved."""
    for folder in {each for given in folders for each in (given, given.absolute().parent)}:
        with suppress(OSError):
            for staging in filter(is_abandoned, list(folder.glob(f"{STAGING_PREFIX}*"))):
                if staging.is_dir() and not staging.is_symlink():
                    _roll_back(staging, folder)
                    shutil.rmtree(staging)
                else:
                    staging.unlink()


def _roll_back(staging: Path, out: Path) -> None:
    waiting = files_in(staging / "new")
    if not waiting or not (staging / "old").is_dir():  # the swap was over, or had not begun
        return
    with suppress(FileNotFoundError, ValueError):
        for name in set(json.loads((staging / _JOURNAL).read_bytes())).difference(waiting):
            if (out / name).resolve().is_relative_to(out.resolve()):
                (out / name).replace(staging / "new" / name)
    for name in files_in(staging / "old"):
        (out / name).parent.mkdir(exist_ok=True)
        (staging / "old" / name).replace(out / name)
