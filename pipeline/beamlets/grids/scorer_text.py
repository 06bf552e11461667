"""What the text output of TOPAS and Geant4 has in common."""

import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, require_room
from pipeline.core import decode_loosely

_PREFIXES = {
    "": 1.0, "k": 1e3, "c": 1e-2, "centi": 1e-2, "m": 1e-3, "milli": 1e-3, "u": 1e-6,
    "µ": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9, "p": 1e-12, "pico": 1e-12,
}  # fmt: skip
GY_PER_UNIT = {
    prefix + name: factor for prefix, factor in _PREFIXES.items() for name in ("Gy", "gray")
}


def read_scorer(path: Path) -> str:
    require_room(path, 12 * path.stat().st_size)
    return decode_loosely(path.read_bytes())


def split_header(text: str) -> tuple[str, str]:
    """The leading comment lines, and the rest."""
    row = re.search(r"^[ \t]*[^#\s]", text, re.MULTILINE)
    return (text[: row.start()], text[row.start() :]) if row else (text, "")


def gy_per_unit(path: Path, unit: str) -> float:
    if unit not in GY_PER_UNIT:
        raise InputError(
            f"{path}: its values are in {unit or 'no unit'}, so they are not a dose. "
            "Score dose in Gy, and keep other scorers out of the beamlet folder."
        )
    return GY_PER_UNIT[unit]


def read_rows(body: str) -> NDArray[np.float64]:
    # A cut within the last number would otherwise pass as another dose.
    if not body.rstrip(" \t").endswith("\n"):
        raise ValueError("its last row has no line end, so it may be cut short")
    body = body.rstrip()
    if "#" in body:
        raise ValueError("a second header follows its first rows")
    delimiter = "," if "," in body[:200] else None
    return np.loadtxt(io.StringIO(body), delimiter=delimiter, comments=None, ndmin=2)


def whole_numbers(columns: NDArray[np.float64]) -> NDArray[np.int64]:
    if not np.all((columns >= 0) & (columns < 2**31) & (columns == np.floor(columns))):
        raise ValueError("its first columns are not voxel indices counted from 0")
    return columns.astype(np.int64)


def fill_grid(
    path: Path, indices_xyz: NDArray, values: NDArray, shape_xyz: list[int]
) -> NDArray[np.float64]:
    """Values placed by their indices, x fastest."""
    if np.any(indices_xyz >= shape_xyz):
        raise ValueError("a row lies outside the grid")
    nx, ny, nz = shape_xyz
    require_room(path, 21 * nx * ny * nz)
    voxels = indices_xyz @ np.array([1, nx, nx * ny])
    filled, seen = np.zeros(nx * ny * nz), np.zeros(nx * ny * nz, bool)
    filled[voxels], seen[voxels] = values, True
    if np.count_nonzero(seen) != len(voxels):
        raise ValueError("a voxel has two rows")
    return filled
