"""Beamlet doses, whatever format they came in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from dicom_io._errors import Warn
from dicom_io._limits import MOST_BEAMLETS, require_at_most, require_memory
from pipeline._parallel import Workers, kernel
from pipeline._progress import Advance
from pipeline._solver.matrix import Matrix, from_columns

PARTICLES_PER_WEIGHT = 1e6
"""For every source that gives `Spots` of ions."""
NOMINAL = "nominal"
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Beam:
    gantry_deg: float
    couch_deg: float
    isocentre_xyz_mm: tuple[float, float, float]
    radiation: str
    """As matRad names it: "protons", "photons", "carbon" and so on."""
    source_xy_mm: tuple[float, float] = (10_000.0, 10_000.0)
    """From the isocentre to the virtual source of each scanning direction."""
    shifter_mm: float = 0.0
    """The water-equivalent thickness of the range shifter."""
    shifter_distance_mm: float = 0.0
    """From the isocentre to the range shifter's downstream face."""


@dataclass(frozen=True)
class Spots:
    """What is known of each beamlet, in column order."""

    beams: tuple[Beam, ...]
    beam_index: NDArray[np.int64]
    energy_mev: NDArray[np.float64]
    position_xy_mm: NDArray[np.float64]
    """In the isocentre plane, along the IEC gantry axes."""
    patient_position: str = "HFS"
    particles_per_mu: NDArray[np.float64] | None = None
    """None unless the input gives a machine's own figures."""


@dataclass(frozen=True)
class GivenPlan:
    """The plan that the spots were taken from."""

    label: str
    weights: NDArray[np.float64]
    """For the whole course."""
    absolute: bool
    """False if they came in monitor units, whose size only the clinic knows."""


@dataclass(frozen=True)
class Scenario:
    """The same beamlets on the same grid, with an error in set-up or range."""

    name: str
    matrix: Matrix


@dataclass(frozen=True)
class Influence:
    source: str
    """The file or folder, for messages."""
    kind: str
    grid: Grid
    matrix: Matrix
    """Gy per unit weight. Rows are the grid's voxels, x fastest."""
    rbe: float | None = None
    """For RBE-weighted dose, the factor that the reader multiplied in: 1 if it came weighted."""
    spots: Spots | None = None
    names: Sequence[str] = field(default=())
    """The file of each column, if each has its own."""
    frame_uid: str = ""
    notes: tuple[str, ...] = ()
    """What a reader of the report should know of how the beamlets were made."""
    given_plan: GivenPlan | None = None
    scenarios: tuple[Scenario, ...] = ()
    """Besides the nominal one, which is `matrix`."""
    least_weights: NDArray[np.float64] | None = None
    """The smallest weight of each spot that can be delivered, in one fraction."""


@dataclass(frozen=True)
class Reading:
    """What a reader may use while it works."""

    workers: Workers
    warn: Warn
    advance: Advance


@dataclass(frozen=True)
class Columns:
    """Compressed sparse columns as a file holds them, not yet checked."""

    starts: NDArray
    rows: NDArray
    values: NDArray
    row_count: int


def checked_matrix(
    source: str, sparse: Any, grid: Grid, workers: Workers, names: Sequence[str] = ()
) -> Matrix:
    """A SciPy matrix with a row per voxel of `grid`, as a `Matrix`. The input is not changed."""
    _require_shape(source, sparse.shape, grid.voxel_count)
    sparse = sparse.tocsc()
    columns = Columns(sparse.indptr, sparse.indices, sparse.data, sparse.shape[0])
    return checked_columns(source, columns, workers, names=names)


def _require_shape(source: str, shape: tuple[int, ...], voxel_count: int) -> None:
    if len(shape) != 2 or shape[0] != voxel_count or shape[1] < 1:
        raise InputError(
            f"{source}: the matrix has the shape {shape}, but it needs a row for each of "
            f"the {voxel_count} voxels and a column per beamlet. Export both together."
        )


def checked_columns(
    source: str,
    columns: Columns,
    workers: Workers,
    file_rows: NDArray | None = None,
    names: Sequence[str] = (),
) -> Matrix:
    """Repeated entries are summed. `file_rows` is a permutation: the file's row of each voxel."""
    starts, rows, values = columns.starts, columns.rows, columns.values
    shape = columns.row_count, len(starts) - 1
    _require_shape(source, shape, shape[0] if file_rows is None else len(file_rows))
    require_at_most(source, "beamlets", shape[1], MOST_BEAMLETS)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{source}: the matrix holds {values.dtype} values. Export real doses.")
    entry_bytes = (6 if shape[1] <= 2**16 else 8) + (4 if rows.dtype != np.int32 else 0)
    require_memory(source, entry_bytes * len(values) + 32 * shape[0])
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(np.float64)
    intact = starts.dtype.kind in "iu" and rows.dtype.kind in "iu"
    intact = intact and starts[0] == 0 and bool(np.all(starts[1:] >= starts[:-1]))
    intact = intact and starts[-1] <= min(len(rows), len(values))
    fault, at, rising = _first_fault(starts, rows, values, shape[0]) if intact else (1, 0, 0)
    if fault == 1:
        raise InputError(f"{source}: the matrix's voxel numbers are damaged. Export it again.")
    if fault == 2:
        column = int(np.searchsorted(starts, at, side="right")) - 1
        beamlet = names[column] if names else f"beamlet {column + 1}"
        raise InputError(
            f"{source}: {beamlet} has the dose {values[at]:g}, but a dose must be finite and not "
            "negative (NaN is not allowed either). Calculate or export that beamlet again."
        )
    if not rising:
        require_memory(source, 2 * (rows.nbytes + values.nbytes))
        sparse = scipy.sparse.csc_array((values, rows, starts), shape=shape, copy=True)
        sparse.sum_duplicates()
        starts, rows, values = sparse.indptr, sparse.indices, sparse.data
    return from_columns(starts, rows, values, shape[0], workers, file_rows)


@kernel
def _first_fault(
    starts: NDArray, rows: NDArray, values: NDArray, row_count: int
) -> tuple[int, int, int]:
    """(0, or 1 for a bad row or 2 for a bad value; where; whether each column's rows rise)."""
    rising = 1
    for column in range(len(starts) - 1):
        last = -1
        for at in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            if not 0 <= rows[at] < row_count:
                return 1, np.int64(at), 0  # type: ignore[return-value]
            if not 0 <= values[at] <= _LARGEST_FLOAT32:
                return 2, np.int64(at), 0  # type: ignore[return-value]
            rising &= rows[at] > last
            last = rows[at]
    return 0, 0, rising
