"""NumPy `.npy`. Only plain numbers are read, so nothing is ever unpickled."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError
from dicom_io._limits import require_bytes
from dicom_io._objects import Dose
from pipeline._beamlets.sidecar import Sidecar
from pipeline._beamlets.stored import parsing, require_room

MAGIC = b"\x93NUMPY"
_HEADER = re.compile(
    rb"\{\s*'descr':\s*'([<>|=]?(?:[iu][1248]|f[248]))',\s*'fortran_order':\s*(True|False),"
    rb"\s*'shape':\s*\(([\d, ]*)\),?\s*\}[ ]*\n"
)


def npy_rank(head: bytes) -> int | None:
    match = _HEADER.search(head)
    return len(re.findall(rb"\d+", match[3])) if match else None


def read_npy(path: Path) -> NDArray[Any]:
    with parsing(path, "NumPy file"), path.open("rb") as stream:
        head = stream.read(4096)
        match = _HEADER.match(head, 10 if head[6:7] == b"\1" else 12)
        if not head.startswith(MAGIC) or not match:
            raise InputError(
                f"{path}: this is not an intact array of real numbers (pickled objects are never "
                "loaded). Save it again with numpy.save(path, array.astype('float32'))."
            )
        dtype, shape = np.dtype(match[1].decode()), [*map(int, re.findall(rb"\d+", match[3]))]
        wanted, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - match.end()
        require_bytes(path, wanted, held)
        if held > wanted:
            raise ValueError("it holds more values than its header calls for")
        require_room(path, wanted)
        stream.seek(match.end())
        values = np.fromfile(stream, dtype, math.prod(shape))
        return values.reshape(shape, order="F" if match[2] == b"True" else "C")


def read_npy_grid(path: Path, sidecar: Sidecar) -> Dose:
    """`order` names the array's indices from last to first, however they lie in memory."""
    values = read_npy(path)
    if values.ndim not in (1, 3):
        raise InputError(
            f"{path}: this array has the shape {values.shape}, so it is not one dose grid. "
            "Save a 3D array per beamlet, or a whole matrix with scipy.sparse.save_npz."
        )
    shape_xyz = None
    if values.ndim == 3:
        # Without an order `layout` refuses anyway, and need not ask for the shape.
        shape_xyz = sidecar.shape_xyz or values.shape
        if sidecar.order:
            shape_xyz = tuple(values.shape[::-1][sidecar.order.index(axis)] for axis in "xyz")
    layout = sidecar.layout(path, shape_xyz)
    if values.size != layout.grid.voxel_count:
        raise InputError(
            f"{path}: it has {values.size:,} values, but the grid in {sidecar.path} has "
            f"{layout.grid.voxel_count:,} voxels. Correct that grid, or move this file away."
        )
    with parsing(path, "NumPy file"):
        return layout.dose(path, values)
