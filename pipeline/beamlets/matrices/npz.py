"""A matrix from `scipy.sparse.save_npz`."""

import zipfile
from pathlib import Path

import scipy.sparse

from dicom_io import MOST_BEAMLETS, MOST_VOXELS, require_at_most, require_memory
from pipeline.beamlets.sidecar import Sidecar
from pipeline.core import Columns, Influence, Reading, checked_columns

_FIRST_MEMBERS = (b"indices.npy", b"indptr.npy", b"row.npy", b"format.npy", b"data.npy")


def is_npz(path: Path, head: bytes) -> bool:
    named = path.suffix.lower() == ".npz"
    return head.startswith(b"PK\3\4") and (named or head[30:].startswith(_FIRST_MEMBERS))


def read_npz(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    with zipfile.ZipFile(path) as archive:  # the arrays, and then the same by column
        require_memory(path, 2 * sum(member.file_size for member in archive.infolist()))
    sparse = scipy.sparse.load_npz(path)
    row_count, column_count = sparse.shape
    require_at_most(path, "voxels", row_count, MOST_VOXELS)
    require_at_most(path, "beamlets", column_count, MOST_BEAMLETS)
    if sparse.format in ("csr", "bsr"):  # converting trusts the indices
        sparse.check_format()
    sparse = sparse.tocsc()
    columns = Columns(sparse.indptr, sparse.indices, sparse.data, row_count)
    layout = sidecar.layout(path)
    grid, file_rows = layout.grid, layout.file_rows(path)
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)
    return Influence(str(path), "SciPy matrix", grid, matrix)
