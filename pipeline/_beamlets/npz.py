"""A matrix from `scipy.sparse.save_npz`."""

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io._limits import MOST_VOXELS, require_at_most, require_bytes, require_memory
from pipeline._beamlets.entries import MOST_INFLATION, from_entries
from pipeline._beamlets.influence import Columns, Influence, Reading, checked_columns
from pipeline._beamlets.sidecar import Sidecar

_FIRST_MEMBERS = (b"indices.npy", b"indptr.npy", b"row.npy", b"format.npy", b"data.npy")


def is_npz(path: Path, head: bytes) -> bool:
    named = path.suffix.lower() == ".npz"
    return head.startswith(b"PK\3\4") and (named or head[30:].startswith(_FIRST_MEMBERS))


def read_npz(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    try:
        with zipfile.ZipFile(path) as archive:
            columns = _columns(path, archive)
    except (OSError, RuntimeError, zipfile.BadZipFile) as error:
        raise ValueError(error) from error
    grid, file_rows = sidecar.place(path)
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)
    return Influence(str(path), "SciPy matrix", grid, matrix)


def _columns(path: Path, archive: zipfile.ZipFile) -> Columns:
    def array(name: str, kinds: str = "iu") -> NDArray:
        return _array(path, archive, f"{name}.npy", kinds)

    layout = array("format", "SU").astype("U")[0]
    row_count, column_count = array("shape").tolist()
    require_at_most(path, "voxels", row_count, MOST_VOXELS)
    values = array("data", "fiu")
    if layout == "coo":
        rows, columns = array("row"), array("col")
    elif layout in ("csc", "csr"):
        starts, indices = array("indptr"), array("indices")
        if len(starts) != 1 + (column_count if layout == "csc" else row_count):
            raise ValueError("its arrays do not fit its shape")
        if layout == "csc":
            return Columns(starts, indices, values, row_count)
        if starts[0] != 0 or starts[-1] != len(values) or np.any(starts[1:] < starts[:-1]):
            raise ValueError("its rows do not fit its values")
        require_memory(path, 4 * len(values) + 20 * row_count)
        rows = np.repeat(np.arange(row_count, dtype=np.int32), np.diff(starts).astype(np.int64))
        columns = indices
    else:
        raise ValueError(f"its layout is {layout}, not csc, csr or coo")
    return from_entries(path, rows, columns, values, (row_count, column_count))


def _array(path: Path, archive: zipfile.ZipFile, name: str, kinds: str) -> NDArray:
    """Flat. `numpy.load` would allocate whatever the header claims."""
    if name not in archive.namelist():
        raise ValueError(f"it has no {name}, so it is not from scipy.sparse.save_npz")
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("its compression is unknown")
    inflation = MOST_INFLATION if member.compress_type else 1
    require_bytes(path, member.file_size // inflation, path.stat().st_size)
    with archive.open(member) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        try:
            shape, _, dtype = read(stream)
        except Exception as error:  # NumPy lets the errors of Python's own parser through
            raise ValueError(f"the header of {name} is damaged") from error
        if dtype.kind not in kinds:
            raise ValueError(f"{name} holds {dtype} values")
        size = math.prod(shape) * dtype.itemsize
        require_bytes(path, size, member.file_size)
        require_memory(path, size)
        data = np.empty(size, np.uint8)
        for at in range(0, size, 2**20):
            data[at : at + 2**20].data[:] = stream.read(min(2**20, size - at))
    return data.view(dtype).astype(dtype.newbyteorder("="), copy=False)
