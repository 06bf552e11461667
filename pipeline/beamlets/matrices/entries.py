"""What the matrix readers share: mapped files, and lists of entries."""

import mmap
from pathlib import Path

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dicom_io import MOST_BEAMLETS, InputError, require_at_most, require_memory
from pipeline.core import Columns


def mapped(path: Path) -> memoryview:
    """The file's bytes, without a copy. The mapping ends with its last view."""
    size = path.stat().st_size
    if size == 0:
        return memoryview(b"")
    with path.open("rb") as stream:
        try:
            return memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
        except OSError:  # no address space left, or a file system that cannot map
            require_memory(path, size)
            return memoryview(stream.read())


def from_entries(
    source: Path, rows: NDArray, columns: NDArray, values: NDArray, shape: tuple[int, int]
) -> Columns:
    """From entries in any order. Repeated ones are summed."""
    require_at_most(source, "beamlets", shape[1], MOST_BEAMLETS)
    require_memory(source, 32 * len(values))
    for numbers, count in zip((rows, columns), shape, strict=True):
        inside = len(numbers) == 0 or 0 <= numbers.min() <= numbers.max() < count
        whole = numbers.dtype.kind in "iu" or np.array_equal(numbers, np.floor(numbers))
        if not (inside and whole and numbers.shape == values.shape):
            raise InputError(
                f"{source}: the matrix's voxel or beamlet numbers are damaged. Export it again."
            )
    places = rows.astype(np.int32), columns.astype(np.int32)
    sparse = scipy.sparse.coo_array((values, places), shape=shape).tocsc()
    return Columns(sparse.indptr, sparse.indices, sparse.data, shape[0])
