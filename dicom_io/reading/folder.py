"""A patient folder: which of its files are input, and which an earlier run wrote."""

import json
import os
import platform
import re
import time
import uuid
import zlib
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path

import psutil

from dicom_io.errors import InputError, Warn
from dicom_io.reading.archive import folders_in_zip, is_zip
from dicom_io.reading.scan import Inventory, scan

BEAMLETS, RESULTS = "beamlets", "results"
RECORD, BEAM_MODEL = "result.json", "beam_model.toml"
PRODUCT = "dvsf-pipeline"
STAGING_PREFIX = ".dvsf-partial-"
_ABANDONED_AFTER_S = 24 * 3600  # for a run on another machine


def find_dicom(folder: Path, left_out: Collection[Path], warn: Warn) -> Inventory:
    """The DICOM in a patient folder, apart from beamlets, results and `left_out`."""
    if not folder.is_dir() and not is_zip(folder):
        raise InputError(
            f"{folder}: this is not a folder or a zip. Give the folder with the patient's DICOM."
        )
    excluded = {path.resolve() for path in (folder / BEAMLETS, folder / RESULTS, *left_out)}
    names = {path.name for path in (*excluded, *left_out)} | {BEAMLETS, RESULTS}
    written_in = cache(own_files)

    def skip(path: Path) -> bool:
        return (
            path.name.startswith(STAGING_PREFIX)
            or path.name in written_in(path.parent)
            or not {BEAMLETS, RESULTS}.isdisjoint(folders_in_zip(path))
            or (path.name in names and path.resolve() in excluded)
        )

    return scan(folder, skip, warn)


def results_folder(folder: Path) -> Path:
    """Where a patient's results go, unless the user names a place."""
    return folder.with_name(f"{folder.stem}_{RESULTS}") if is_zip(folder) else folder / RESULTS


def explain_bare_names(folder: Path, named: Iterable[object]) -> None:
    """People give a name from the patient folder's listing, while working in another folder."""
    for path in named:
        if isinstance(path, Path) and len(path.parts) == 1 and not path.exists():
            there = (each for each in folder.rglob("*") if each.name == path.name)
            found = next(there, None)
            raise InputError(
                f"{path}: there is no such file in the current folder, which is where a bare name "
                f"is looked for. {f'Write {found}' if found else 'Give its whole path'}."
            )


def own_files(folder: Path, name_of_record: str = RECORD) -> set[str]:
    """The names in `folder` that an earlier run wrote, by its own record."""
    try:
        record = json.loads((folder / name_of_record).read_text(encoding="utf-8"))
        if PRODUCT in record["versions"]:
            return {name_of_record, *filter(_stays_inside, record["files"])}
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return set()


def _stays_inside(name: str) -> bool:
    return bool(Path(name).parts) and not Path(name).anchor and ".." not in Path(name).parts


def staging_name() -> str:
    """For what is being written. It names its process, so that another can tell if it is dead."""
    return f"{STAGING_PREFIX}{_host()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"


def is_abandoned(staging: Path) -> bool:
    if not (
        match := re.fullmatch(r"(\w+)-(\d{1,9})-\w+", staging.name.removeprefix(STAGING_PREFIX))
    ):
        return True
    changed_s = staging.lstat().st_mtime
    if match[1] != _host():
        return time.time() - changed_s > _ABANDONED_AFTER_S
    try:
        owner = psutil.Process(int(match[2]))
        return owner.status() == psutil.STATUS_ZOMBIE or owner.create_time() > changed_s + 60
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
