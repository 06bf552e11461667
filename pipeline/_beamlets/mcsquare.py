"""MCsquare's sparse beamlet dose: a text header and a binary of runs."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError
from dicom_io._limits import (
    MOST_BEAMLETS,
    require_at_most,
    require_bytes,
    require_grid_size,
    require_memory,
)
from pipeline._beamlets.entries import mapped, named_file
from pipeline._beamlets.influence import Columns, Influence, Reading, checked_columns
from pipeline._beamlets.sidecar import Sidecar
from pipeline._parallel import kernel

# From eV/g per proton to Gy per million protons.
_GY_PER_VALUE = 1.602176e-16 * 1e6
_SPOT_WORDS = 5
_MIRRORS = 'OpenTPS stores its CT with mirror = "xy", and matRad with mirror = "x".'


def is_mcsquare(head: bytes) -> bool:
    return head.startswith(b"# MCsquare sparse matrix")


def is_nominal_dose(path: Path) -> bool:
    """LET, energy and error scenarios have the same header, so only the name tells."""
    return not re.search(r"Sparse_(LET|Energy)|_Scenario_\d", path.name)


def read_mcsquare(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    with path.open(encoding="utf-8", errors="replace") as stream:
        lines = [line.partition("=") for line in stream.read(2**16).splitlines()]
    header = {key.strip(): value.strip() for key, _, value in lines}
    nx, ny, nz = map(int, header["ImageSize"].split())
    x_mm, y_mm, z_mm = map(float, header["VoxelSpacing"].split())
    require_grid_size(path, (nx, ny, nz))
    spot_count = int(header["NbrSpots"])
    require_at_most(path, "beamlets", spot_count, MOST_BEAMLETS)
    columns = _columns(named_file(path, header["BinaryFile"]), spot_count, nx * ny * nz)
    require_memory(path, 48 * columns.row_count)
    try:
        grid, file_rows = sidecar.place(path, (nx, ny, nz), (x_mm, y_mm, z_mm), order="xyz")
    except InputError as error:
        if sidecar.mirror is None:
            raise InputError(f"{error}\n# {_MIRRORS}") from error
        raise
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)
    np.multiply(matrix.values, _GY_PER_VALUE, out=matrix.values)
    notes = ("A weight of 1 is a million protons.",)
    return Influence(str(path), "MCsquare matrix", grid, matrix, notes=notes)


def _columns(path: Path, spot_count: int, voxel_count: int) -> Columns:
    data = mapped(path)
    require_bytes(path, 4 * _SPOT_WORDS * spot_count, len(data))
    require_memory(path, 2 * len(data))
    words = np.frombuffer(data, "<u4", len(data) // 4)
    starts = np.zeros(spot_count + 1, np.int64)
    rows, bits = np.empty(len(words), np.int32), np.empty(len(words), np.uint32)
    if 4 * _unpack_runs(words, voxel_count, starts, rows, bits) != len(data):
        raise InputError(
            f"{path}: it does not hold the {spot_count} spots on the grid that its header gives. "
            "It is damaged, cut short or from another run; export both files again."
        )
    return Columns(starts, rows[: starts[-1]], bits[: starts[-1]].view(np.float32), voxel_count)


@kernel
def _unpack_runs(
    words: NDArray, voxel_count: int, starts: NDArray, rows: NDArray, bits: NDArray
) -> int:
    """The number of words used, or -1 if they make no sense."""
    at = filled = 0
    for spot in range(len(starts) - 1):
        if at + _SPOT_WORDS > len(words):
            return -1
        end = filled + int(words[at])
        at += _SPOT_WORDS
        while filled < end:
            if at + 2 > len(words):
                return -1
            length, first = np.int64(words[at]), np.int64(words[at + 1])
            at += 2
            if filled + length > end or at + length > len(words) or first + length > voxel_count:
                return -1
            for step in range(length):
                rows[filled], bits[filled] = first + step, words[at]
                filled += 1
                at += 1
        starts[spot + 1] = filled
    return at
