"""NumPy `.npy`. Only plain numbers are read, so nothing is ever unpickled."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import Dose, InputError, require_room
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import parsing

MAGIC = b"\x93NUMPY"


def is_cube(path: Path) -> bool:
    try:
        return _mapped(path).ndim == 3
    except InputError:
        return False


def read_npy(path: Path) -> NDArray[Any]:
    values = _mapped(path)
    require_room(path, values.nbytes)
    return np.fromfile(path, values.dtype, offset=values.offset).reshape(
        values.shape, order="C" if values.flags.c_contiguous else "F"
    )


def _mapped(path: Path) -> np.memmap:
    """Mapping reads no value, and checks the header against the file's size."""
    try:
        values = np.lib.format.open_memmap(path, "r")
        if values.dtype.kind not in "fiu" or values.offset + values.nbytes != path.stat().st_size:
            raise ValueError("it holds something else")
    except Exception as error:  # NumPy lets the errors of Python's own parser through
        raise InputError(
            f"{path}: this is not an intact array of real numbers (pickled objects are never "
            "loaded). Save it again with numpy.save(path, array.astype('float32'))."
        ) from error
    return values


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
