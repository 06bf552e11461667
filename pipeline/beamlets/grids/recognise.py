"""Recognise the files that hold one beamlet's dose grid."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from dicom_io import Dose, InputError, Warn, is_dicom, read_dose_file
from pipeline.beamlets.grids.geant4 import is_geant4, read_geant4
from pipeline.beamlets.grids.images import is_image, read_image
from pipeline.beamlets.grids.npy import MAGIC, is_cube, read_npy_grid
from pipeline.beamlets.grids.pinnacle import is_pinnacle, read_pinnacle
from pipeline.beamlets.grids.topas import is_topas, read_topas
from pipeline.beamlets.sidecar import Sidecar
from pipeline.core import decode_loosely

READERS: dict[str, Callable[[Path, Sidecar, Warn], Dose]] = {
    "RTDOSE": lambda path, _, warn: read_dose_file(path, warn),
    "image": lambda path, _, warn: read_image(path, warn),
    "TOPAS": read_topas,
    "Geant4": lambda path, sidecar, _: read_geant4(path, sidecar),
    "Pinnacle": lambda path, sidecar, _: read_pinnacle(path, sidecar),
    "NumPy": lambda path, sidecar, _: read_npy_grid(path, sidecar),
}
DATA_SUFFIXES = (".raw", ".zraw", ".raw.gz", ".bin")
_HEAD_BYTES = 1024


def sort_grids(
    files: Sequence[Path], others_exist: bool
) -> tuple[dict[str, list[Path]], list[Path]]:
    """The files of each format, and the rest. `others_exist` if a matrix lies beside them."""
    grids: dict[str, list[Path]] = {}
    rest: list[Path] = []
    for file in files:
        kind = _format(file)
        (grids.setdefault(kind, []) if kind else rest).append(file)
    # Beside other beamlets, a flat array is a list of weights or the like.
    arrays = grids.get("NumPy", [])
    if arrays and (others_exist or len(grids) > 1) and not is_cube(arrays[0]):
        rest += grids.pop("NumPy")
    return grids, rest


def require_none_damaged(grids: Sequence[Path], rest: Sequence[Path]) -> None:
    """Skipping a damaged beamlet would shift every later column."""
    if not rest:
        return
    stems = {(file.parent, _split(file)[0]) for file in grids}
    patterns = {_pattern(file) for file in grids}
    suffixes = {_split(file)[1] for file in grids}
    has_data = bool(suffixes & {".mhd", ".nhdr", ".binheader"})
    for file in rest:
        stem, suffix = _split(file)
        if suffix in DATA_SUFFIXES and has_data:
            lost = (file.parent, stem) not in stems and _pattern(file) in patterns
            if lost or (suffix == ".bin" and (file.parent, stem) not in stems):
                raise InputError(f"{file}: this beamlet's header is missing. Copy it here too.")
        elif suffix in suffixes and (_pattern(file) in patterns or _is_torn(_head(file))):
            raise InputError(
                f"{file}: it looks like one of the beamlets, but its header is damaged. "
                "Export it again, or move it out of this folder if it is no beamlet."
            )


def _format(file: Path) -> str | None:
    # Names come first, so that a damaged file fails in its reader.
    if is_image(file):
        return "image"
    if is_pinnacle(file):
        return "Pinnacle"
    suffix = file.suffix.lower()
    if kind := {".dcm": "RTDOSE", ".binheader": "TOPAS"}.get(suffix):
        return kind
    if suffix == ".npy" or (head := _head(file)).startswith(MAGIC):
        return "NumPy"
    if (text := decode_loosely(head).lstrip()).startswith("#"):
        if is_topas(text):
            return "TOPAS"
        if is_geant4(text):
            return "Geant4"
    return "RTDOSE" if suffix not in DATA_SUFFIXES and is_dicom(file) else None


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def _is_torn(head: bytes) -> bool:
    marks = (b"bins of", b"iX, iY", b"# TOPAS", b"# mesh", b"0, 0, 0,", b"0,0,0,")
    return len(head.strip(b"\0")) < 8 or any(mark in head for mark in marks)


def _split(file: Path) -> tuple[str, str]:
    name = file.name.lower()
    suffix = ".raw.gz" if name.endswith(".raw.gz") else file.suffix.lower()
    return name.removesuffix(suffix), suffix


def _pattern(file: Path) -> str:
    return re.sub(r"\d+", "#", _split(file)[0])
