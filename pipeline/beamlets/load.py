"""Recognise the beamlets in a file or folder, and hand them to their reader."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dicom_io import (
    BEAMLETS,
    MOST_NESTING,
    InputError,
    available_bytes,
    is_zip,
    members,
    require_at_most,
)
from pipeline.beamlets import cache
from pipeline.beamlets.grids.images import is_image
from pipeline.beamlets.grids.recognise import (
    DATA_SUFFIXES,
    READERS,
    require_none_damaged,
    sort_grids,
)
from pipeline.beamlets.grids.stack import read_grid_files
from pipeline.beamlets.matrices.mcsquare import require_nominal_dose
from pipeline.beamlets.matrices.recognise import MatrixSource, find_matrices
from pipeline.beamlets.native import MANIFEST, read_native
from pipeline.beamlets.sidecar import SIDECAR, Sidecar, read_sidecar
from pipeline.beamlets.stored import parsing
from pipeline.core import Influence, Reading

_HOW = (
    "Put one dose grid per beamlet (RTDOSE, MetaImage, NRRD, NIfTI, TOPAS, Geant4, Pinnacle or "
    ".npy) or one matrix (matRad, pyRadPlan, MCsquare, FRED, PortPy, Eclipse or SciPy .npz) "
    "there, or name another place with --beamlets. To have them calculated, export the RTPLAN too, "
    "list [[beams]] in the prescription, or run `beamlets PATIENT_DIR --target NAME --gantry "
    "DEGREES`."
)
_NOTES = (".txt", ".md", ".json", ".log", ".toml", ".trial", "thumbs.db", "desktop.ini")
# Anything smaller is read again in about the time that the cache would take.
CACHE_FROM_BYTES, CACHE_FROM_FILES = 20_000_000, 500


def load_beamlets(path: Path, reading: Reading) -> Influence:
    try:
        return _load(path, reading)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: cannot read this ({error.strerror}). "
            "Check that it exists, and its permissions."
        ) from error
    except MemoryError as error:
        raise InputError(
            f"{path}: these beamlets do not fit in the {available_bytes() / 1e9:.1f} GB of free "
            "memory. Use a coarser grid, fewer beamlets or more memory."
        ) from error


def has_beamlets(patient_dir: Path) -> bool:
    return any((patient_dir / BEAMLETS).glob("[!.]*"))


def natural_order(path: Path) -> list[list[tuple[int, str]]]:
    """A sort key that puts beamlet2 before beamlet10."""
    return [_natural(part) for part in path.parts]


def _natural(name: str) -> list[tuple[int, str]]:
    return [(int(digits or -1), text) for digits, text in re.findall(r"(\d+)|(\D+)", name.lower())]


def _load(path: Path, reading: Reading) -> Influence:
    if is_zip(path) or (
        is_zip(path.parent) and any(path in m.parents for m in members(path.parent))
    ):
        raise InputError(
            f"{path}: beamlets are not read from a zip. Unzip them, and name them with --beamlets."
        )
    if not path.exists():
        raise InputError(f"{path}: there are no beamlets here. {_HOW}")
    if path.name == SIDECAR:
        path = path.parent
    folder = path if path.is_dir() else path.parent
    sidecar = read_sidecar(folder, reading.warn)
    if (folder / MANIFEST).is_file() and path in (folder, folder / MANIFEST):
        with parsing(folder, "beamlet folder", "Run `beamlets` again"):
            return _scaled(read_native(folder, reading), sidecar)
    files = list(_visible_files(folder, set())) if path == folder else _neighbours(path)
    context = sidecar, reading.ct_grid
    key = cache.cache_key(path, files, context)
    if found := cache.fetch(key):
        for warning in found[1]:
            reading.warn(warning)
        return found[0]
    warnings: dict[str, None] = {}

    def warn(message: str) -> None:
        if message not in warnings:
            warnings[message] = None
            reading.warn(message)

    influence, slow_files = _read(path, folder, files, sidecar, replace(reading, warn=warn))
    influence = _scaled(influence, sidecar)
    # A file that changed meanwhile may have been read half old and half new.
    if _is_large(slow_files) and key == cache.cache_key(path, files, context):
        cache.store(key, influence, list(warnings), folder)
    return influence


def _read(
    path: Path, folder: Path, files: list[Path], sidecar: Sidecar, reading: Reading
) -> tuple[Influence, Sequence[Path]]:
    """The beamlets, and their files if the format is slow to read."""
    if borrowed := sidecar.grid_from:
        files = [file for file in files if not file.samefile(borrowed)]
    if path == folder:
        matrices = find_matrices([file for file in files if not _is_plain_grid(file, files)])
    else:
        matrices, files = _named_matrices(path, files), [path]
    taken = {file for matrix in matrices for file in (matrix.path, *matrix.files)}
    grids, rest = sort_grids([file for file in files if file not in taken], bool(matrices))
    if len(matrices) + len(grids) > 1:
        sets = [str(matrix.path.relative_to(folder)) for matrix in matrices]
        sets += [
            f"{len(each)} {kind} grids from {each[0].relative_to(folder)} on"
            for kind, each in grids.items()
        ]
        raise InputError(
            f"{path}: it holds several sets of beamlets ({'; '.join(sets)}). Name one matrix "
            "with --beamlets, or give each set a folder of its own and name that."
        )
    if not matrices and not grids:
        raise InputError(f"{path}: there are no beamlets in a known format here. {_HOW}")
    paths = next(iter(grids.values()), [])
    require_none_damaged(paths, rest)
    expected = _NOTES + DATA_SUFFIXES if paths else _NOTES
    if unknown := [file.name for file in rest if not file.name.lower().endswith(expected)]:
        names = ", ".join(unknown[:5])
        reading.warn(f"{path}: {len(unknown)} files are not beamlets and were left out ({names}).")
    if matrices:
        return matrices[0].read(sidecar, reading), matrices[0].files if matrices[0].slow else ()
    (kind,) = grids
    placed = (sidecar.shape_xyz, sidecar.spacing_xyz_mm, sidecar.origin_xyz_mm, sidecar.order)
    if kind in ("RTDOSE", "image") and (any(placed) or sidecar.mirror):
        reading.warn(
            f"{sidecar.path}: its grid, order and mirror are not used, because {kind} files "
            "give their own position. Correct the position in those files."
        )
    read = READERS[kind]
    influence = read_grid_files(
        folder, paths, lambda file: read(file, sidecar, reading.warn), reading
    )
    if kind not in ("RTDOSE", "image"):
        influence = replace(influence, frame_uid=sidecar.frame_uid)
    return influence, files


def _is_plain_grid(file: Path, files: Sequence[Path]) -> bool:
    """Spares opening thousands of grids twice. Among a few, one may be a matrix's total dose."""
    return len(files) > CACHE_FROM_FILES and (is_image(file) or file.suffix in (".dcm", ".npy"))


def _named_matrices(path: Path, neighbours: Sequence[Path]) -> list[MatrixSource]:
    require_nominal_dose(path)
    with suppress(InputError, OSError):  # a neighbour's fault is not this file's
        found = find_matrices(neighbours)
        named = [matrix for matrix in found if matrix.path == path]
        if named or is_image(path):
            return named
        return [matrix for matrix in found if path in matrix.files]
    return find_matrices([path])


def _scaled(influence: Influence, sidecar: Sidecar) -> Influence:
    if sidecar.gy_per_value is None:
        return influence
    largest = max(float(matrix.values.max(initial=0)) for matrix in influence.matrices)
    if largest and not 1e-30 < largest * sidecar.gy_per_value < 1e30:
        raise InputError(
            f"{sidecar.path}: gy_per_value makes the highest dose "
            f"{largest * sidecar.gy_per_value:g} Gy per unit weight. Correct it."
        )
    for values in (matrix.values for matrix in influence.matrices):
        np.multiply(values, np.float64(sidecar.gy_per_value), out=values, casting="same_kind")
    return influence


def _is_large(files: Sequence[Path]) -> bool:
    if len(files) >= CACHE_FROM_FILES:
        return True
    return bool(files) and sum(file.stat().st_size for file in files) >= CACHE_FROM_BYTES


def _neighbours(path: Path) -> list[Path]:
    """Where the companions of a named file can be: beside it, or in PortPy's Beams folder."""
    files = {path}
    for folder in (path.parent, path.parent / "Beams"):
        with suppress(OSError):
            files.update(file for file in folder.iterdir() if file.is_file())
    files = {file for file in files if file == path or not file.name.startswith(".")}
    return sorted(files, key=lambda file: (natural_order(file), file))


def _visible_files(folder: Path, seen: set[Path], depth: int = 0) -> Iterator[Path]:
    """In natural order. Links to folders are followed, but each folder is listed once."""
    require_at_most(folder, "levels of folders", depth, MOST_NESTING)
    if (real := folder.resolve()) in seen:
        return
    seen.add(real)
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: (_natural(entry.name), entry.name))
    for entry in entries:
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        if entry.is_dir():
            yield from _visible_files(folder / entry.name, seen, depth + 1)
        elif entry.is_file() or entry.is_symlink():  # a broken link may be a lost beamlet
            yield folder / entry.name
