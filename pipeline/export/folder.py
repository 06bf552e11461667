"""Filling a results folder whole or not at all, and never over an input."""

import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from dicom_io import RECORD, STAGING_PREFIX, InputError, is_abandoned, staging_name

_JOURNAL, _KEEP = "new.json", "keep"
_KEPT = "_new"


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
def staged(
    out: Path,
    outdated: Collection[str] = (),
    record: str = RECORD,
    holds_plan: Callable[[], bool] = lambda: False,
) -> Iterator[Path]:
    """Give an empty folder, whose contents move into `out` once all are written.

    `outdated` names earlier results that must go even if nothing replaces them. If the finished
    files cannot move in, they are kept beside `out`, and the error says where. So are unfinished
    ones, if the writing fails when `holds_plan` is true.
    """
    missing = [folder for folder in (out, *out.absolute().parents) if not folder.exists()]
    # A new folder appears in one step, so not even a kill can leave it half filled.
    staging = (out.absolute().parent if missing else out) / staging_name()
    finished, kept, refusal = None, None, None
    try:
        try:
            (staging / "new").mkdir(parents=True)
        except OSError as error:  # `out` can have been locked during the long work
            staging, refusal = out.absolute().parent / staging.name, error
            (staging / "new").mkdir(parents=True)
        yield staging / "new"
        finished = files_in(staging / "new")
        if refusal:
            raise refusal
        if out.exists():
            _swap_in(staging, out, outdated, record)
        else:
            (staging / "new").replace(out)
    except Exception as error:
        cause = "out of memory" if isinstance(error, MemoryError) else str(error)
        cause = getattr(error, "strerror", None) or cause
        if finished is None and holds_plan():
            kept = _keep(staging, out, files_in(staging / "new"))
            where = (
                f"The plan itself is finished, and is kept in {kept}. For its report, run again "
                "with --start-from that folder."
            )
            if isinstance(error, OSError | MemoryError):
                raise InputError(f"{out}: cannot write the report ({cause}). {where}") from error
            error.add_note(where)
        if not isinstance(error, OSError):
            raise
        if finished is None:
            raise InputError(
                f"{out}: cannot write the results ({cause}). Close programs that have them open, "
                "free some space, or choose another --out."
            ) from error
        kept = _keep(staging, out, finished)
        remedy = "Use them there, or close any program that has the old ones open and move them in."
        if _is_half_swapped(staging):
            remedy = f"Use them there: {out} is incomplete until the next run restores it."
        raise InputError(
            f"{out}: cannot put the new results here ({cause}). They are finished, and are kept in "
            f"{kept}. {remedy}"
        ) from error
    finally:
        if kept != staging / "new" and not _is_half_swapped(staging):
            shutil.rmtree(staging, ignore_errors=True)
        for folder in missing:  # only if it is empty
            with suppress(OSError):
                folder.rmdir()


def kept_folders(out: Path) -> list[Path]:
    """Where results may be that could not move into `out`."""
    return [
        folder
        for parent in (out.parent, out)
        for folder in sorted(parent.glob(f"*{_KEPT}*"))
        if folder.name.startswith(out.name + _KEPT)
    ]


def _keep(staging: Path, out: Path, names: Collection[str]) -> Path:
    """Beside `out` or, failing that, within it; or else where they were written."""
    new, real = staging / "new", out.resolve()
    for parent in (real.parent, real):
        with suppress(OSError):
            numbered = (parent / f"{real.name}{_KEPT}{n if n > 1 else ''}" for n in count(1))
            kept = next(each for each in numbered if not os.path.lexists(each))
            if not _is_half_swapped(staging):
                with suppress(OSError):
                    return new.rename(kept)
            # On Windows a virus scanner can hold a new file too, which still lets it be copied.
            _copy({n: new / n if (new / n).exists() else out / n for n in names}, kept)
            return kept
    with suppress(OSError):
        (staging / _KEEP).touch()
    return new


def _copy(sources: Mapping[str, Path], folder: Path) -> None:
    folder.mkdir()
    try:
        for name, source in sources.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, folder / name)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _is_half_swapped(staging: Path) -> bool:
    """Whether a swap was neither finished nor undone."""
    return os.path.lexists(staging / _JOURNAL) and (staging / "old").is_dir()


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
            destination.parent.mkdir(parents=True, exist_ok=True)
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(moves[:started]):
            if not os.path.lexists(source):
                destination.replace(source)
        _forget(staging)
        raise
    _forget(staging)


def _forget(staging: Path) -> None:
    with suppress(OSError):  # every file is in its place, and the next run clears up
        (staging / _JOURNAL).unlink()
    shutil.rmtree(staging / "old", ignore_errors=True)


def clear_leftovers(*folders: Path) -> None:
    """Remove what killed runs left in or beside these, and put back any results they had moved."""
    for folder in {each for given in folders for each in (given, given.absolute().parent)}:
        with suppress(OSError):
            for staging in filter(is_abandoned, list(folder.glob(f"{STAGING_PREFIX}*"))):
                if staging.is_dir() and not staging.is_symlink():
                    _roll_back(staging, folder)
                    _forget(staging)
                    if not (staging / _KEEP).exists():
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
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (staging / "old" / name).replace(out / name)
