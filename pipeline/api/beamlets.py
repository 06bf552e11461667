"""Beamlet doses as a SciPy matrix, and the A-matrix of a structure."""

import copy
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from dicom_io import Grid, InputError, python_warnings, same_grid
from pipeline.api.regions import Region
from pipeline.beamlets import load_beamlets
from pipeline.core import Influence, Reading, Workers, checked_matrix, require_shape

IN_MEMORY = "the matrix in memory"


@dataclass(frozen=True)
class Beamlets:
    """A SciPy sparse matrix in Gy per unit weight, with a row per voxel of `grid`, x fastest."""

    matrix: Any
    grid: Grid


@dataclass(frozen=True)
class _FromFiles(Beamlets):
    """Also keeps what else the files say: spots, RBE, scenarios and the frame of reference."""

    _read: Influence = field(repr=False, compare=False)


def read_beamlets(path: str | PathLike[str], *, threads: int | None = None) -> Beamlets:
    """A folder or file of beamlets, in any format that `--beamlets` takes."""
    with python_warnings() as warn, Workers(threads) as workers:
        read = load_beamlets(Path(path), Reading(workers, warn, lambda *_, **__: None))
    return _FromFiles(read.matrix.to_scipy(), read.grid, read)


def a_matrix(beamlets: Beamlets, region: Region) -> scipy.sparse.csr_array:
    """The rows `region.rows` of the beamlets' matrix. Times the weights, it gives their dose."""
    if not same_grid(beamlets.grid, region.grid):
        raise InputError(
            f"{region.name} lies on {region.grid}, but the beamlets on {beamlets.grid}. "
            "Rasterize on beamlets.grid."
        )
    if isinstance(beamlets, _FromFiles):
        region._patient.require_same_frame(beamlets._read.source, beamlets._read.frame_uid)
    matrix = as_sparse(beamlets.matrix)
    require_shape(IN_MEMORY, matrix.shape, beamlets.grid.voxel_count)
    return scipy.sparse.csr_array(matrix)[region.rows]


def as_influence(beamlets: Beamlets, reading: Reading) -> Influence:
    """The doses are copied, as an RBE is multiplied into them."""
    matrix = checked_matrix(IN_MEMORY, as_sparse(beamlets.matrix), beamlets.grid, reading.workers)
    bare = Influence(IN_MEMORY, "SciPy matrix", beamlets.grid, matrix)
    if not isinstance(beamlets, _FromFiles):
        return bare
    read = beamlets._read
    if read.grid == bare.grid and np.may_share_memory(read.matrix.values, beamlets.matrix.data):
        return replace(read, operator=matrix, scenarios=copy.deepcopy(read.scenarios))
    # With another matrix put in, the files' spots and scenarios are no longer its own.
    return replace(bare, rbe=read.rbe, frame_uid=read.frame_uid)


def as_sparse(matrix: Any) -> Any:
    return matrix if scipy.sparse.issparse(matrix) else scipy.sparse.coo_array(np.asarray(matrix))
