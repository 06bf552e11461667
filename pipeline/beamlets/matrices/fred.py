"""FRED's influence matrix, formats 2.0 to 3.1."""

import math
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import (
    MOST_BEAMLETS,
    InputError,
    require_at_most,
    require_bytes,
    require_grid_size,
    require_memory,
)
from pipeline.beamlets.matrices.entries import from_entries, mapped
from pipeline.beamlets.sidecar import Sidecar
from pipeline.core import Columns, Influence, Reading, checked_columns

_HEADER_BYTES = {20: 48, 21: 84, 30: 48, 31: 84}
_PRIMARIES_PER_WEIGHT = 1e6


def is_fred(head: bytes) -> bool:
    """There is no signature, but small whole numbers are no plausible start of a raw dose grid."""
    if len(head) < 48:
        return False
    version, *shape = struct.unpack_from("<4i", head)
    spacing_cm = struct.unpack_from("<3f", head, 16)
    return version in _HEADER_BYTES and min(shape) > 0 and all(1e-5 < s < 1e3 for s in spacing_cm)


def is_fred_dose(path: Path) -> bool:
    return "letd" not in path.name.lower().split(".")


def read_fred(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    data = mapped(path)
    version, nx, ny, nz = struct.unpack_from("<4i", data)
    body_at = _HEADER_BYTES[version]
    require_bytes(path, body_at, len(data))
    require_grid_size(path, (nx, ny, nz))
    components, count = struct.unpack_from("<2i", data, body_at - 8)
    require_at_most(path, "beamlets", count, MOST_BEAMLETS)
    require_bytes(path, body_at + 8 * count, len(data))
    if not 0 < components <= 64:
        raise ValueError(f"it claims {components} values a voxel")
    words = np.frombuffer(data[body_at:], "<u4", (len(data) - body_at) // 4)
    read = _by_beamlet if version < 30 else _by_component
    columns = read(path, words, components, count, nx * ny * nz)
    require_memory(path, 48 * columns.row_count)

    geometry = struct.unpack_from(f"<{(body_at - 24) // 4}f", data, 16)
    lengths_mm = [float(f"{10 * cm:.7g}") for cm in geometry[:6]]  # without float32 noise
    spacing_mm, first_mm, directions = lengths_mm[:3], lengths_mm[3:], geometry[6:]
    # matRad and pyRadPlan turn and recentre the phantom, and x.0 files do not show whether so.
    upright = bool(directions) and np.allclose(directions, np.eye(3).ravel(), atol=1e-4)
    layout = sidecar.layout(
        path,
        (nx, ny, nz),
        spacing_mm,
        first_mm if upright else None,
        "xyz",
        "" if upright else None,
    )
    grid, file_rows = layout.grid, layout.file_rows(path)
    notes = ["A weight of 1 is a million primaries."]
    if upright and math.dist(grid.origin_xyz_mm, first_mm) < 0.01:
        notes.append("The position in FRED's header was taken as patient coordinates.")
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)
    if matrix.values.max(initial=0) > float(np.finfo(np.float32).max) / _PRIMARIES_PER_WEIGHT:
        raise ValueError("a dose is impossibly large")
    np.multiply(matrix.values, _PRIMARIES_PER_WEIGHT, out=matrix.values)
    return Influence(str(path), "FRED matrix", grid, matrix, notes=tuple(notes))


def _by_beamlet(path: Path, words: NDArray, components: int, count: int, voxels: int) -> Columns:
    """Columns keep the file's order. Records with one tag are parts of one beamlet."""
    records: dict[int, list[tuple[int, int]]] = {}
    at = 0
    for _ in range(count):
        require_bytes(path, 4 * (at + 2), words.nbytes)
        tag, length = words[at : at + 2].tolist()
        records.setdefault(tag, []).append((at + 2, length))
        at += 2 + length * (1 + components)
    _require_length(path, at, words)
    require_memory(path, words.nbytes)
    parts = [part for record in records.values() for part in record]
    rows = [words[at : at + n] for at, n in parts]
    bits = [words[at + n : at + n * (1 + components) : components] for at, n in parts]
    return Columns(
        np.cumsum([0, *(sum(n for _, n in record) for record in records.values())]),
        np.concatenate([words[:0], *rows]).view(np.int32),
        np.concatenate([words[:0], *bits]).view(np.float32),
        voxels,
    )


def _by_component(path: Path, words: NDArray, components: int, count: int, voxels: int) -> Columns:
    at = 3 * count + components
    require_bytes(path, 4 * at, words.nbytes)
    lengths = words[3 * count : at].tolist()
    _require_length(path, at + 3 * sum(lengths), words)
    columns, rows, bits = words[at : at + 3 * lengths[0]].reshape(3, lengths[0])
    return from_entries(path, rows, columns, bits.view("<f4"), (voxels, count))


def _require_length(path: Path, word_count: int, words: NDArray) -> None:
    require_bytes(path, 4 * word_count, words.nbytes)
    if word_count < len(words):
        raise InputError(f"{path}: it holds more than its header says. Export it again.")
