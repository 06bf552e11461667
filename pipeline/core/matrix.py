"""The sparse influence matrix, as a `DoseOperator`.

A structure's A-matrix is a list of rows of this one matrix, so nothing is stored twice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from pipeline.core.threads import Workers, fast_kernel, kernel

# Rows are filled a band at a time, so that the places being written stay in the cache.
_BAND_NONZEROS = 1_000_000


@dataclass(frozen=True)
class Matrix:
    """Compressed sparse rows: a row per voxel, a column per beamlet."""

    starts: NDArray[np.int64]
    columns: NDArray[np.uint16] | NDArray[np.uint32]
    values: NDArray[np.float32]
    column_count: int

    @property
    def row_count(self) -> int:
        return len(self.starts) - 1

    @property
    def arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        return self.starts, self.columns, self.values

    @cached_property
    def filled_rows(self) -> NDArray[np.int32]:
        return np.flatnonzero(self.starts[1:] > self.starts[:-1]).astype(np.int32)

    @property
    def bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return np.zeros(self.column_count), np.full(self.column_count, np.inf)

    def on_rows(self, rows: NDArray[np.int32], workers: Workers) -> "_Rows":
        return _Rows(self, rows, workers)

    def peaks(self, rows: NDArray[np.int32]) -> NDArray[np.float32]:
        """Each column's highest value in these rows."""
        peaks = np.zeros(self.column_count, np.float32)
        _raise_peaks(*self.arrays, rows, peaks)
        return peaks

    def to_scipy(self) -> scipy.sparse.csr_array:
        """It shares `values`."""
        starts = self.starts.astype(np.int32 if len(self.values) < 2**31 else np.int64)
        shape = self.row_count, self.column_count
        return scipy.sparse.csr_array((self.values, self.columns, starts), shape=shape)

    @classmethod
    def of_scipy(cls, rows: scipy.sparse.csr_array) -> "Matrix":
        """Its entries must have been checked."""
        columns = rows.indices.astype(_column_type(rows.shape[1]))
        values = rows.data.astype(np.float32)
        return cls(rows.indptr.astype(np.int64), columns, values, rows.shape[1])


class _Rows:
    """A `RowOperator`, split among the threads by nonzeros."""

    def __init__(self, matrix: Matrix, rows: NDArray[np.int32], workers: Workers) -> None:
        self.matrix, self.rows, self._workers = matrix, rows, workers
        ends = np.cumsum(matrix.starts[1:][rows] - matrix.starts[rows])
        nonzeros = int(ends[-1]) if len(ends) else 0
        cuts = np.searchsorted(ends, nonzeros * np.arange(1, workers.count) / workers.count)
        self._parts = np.split(rows, cuts)

    def dose(self, x: NDArray, into: NDArray) -> None:
        self._workers.each(lambda part: _multiply(*self.matrix.arrays, self._parts[part], x, into))

    def gradient(self, pull: NDArray) -> NDArray:
        """Rows with no pull cost nothing."""
        return self._sum_rows(pull, _add_rows)

    def diagonal(self, stiffness: NDArray) -> NDArray:
        return self._sum_rows(stiffness, _add_squared_rows)

    def _sum_rows(self, y: NDArray, add: Callable[..., None]) -> NDArray:
        sums = np.zeros((self._workers.count, self.matrix.column_count), y.dtype)
        self._workers.each(lambda part: add(*self.matrix.arrays, self._parts[part], y, sums[part]))
        return sums.sum(axis=0)


def from_columns(
    starts: NDArray,
    rows: NDArray,
    values: NDArray,
    row_count: int,
    workers: Workers,
    order: NDArray | None = None,
) -> Matrix:
    """Transpose compressed sparse columns, whose rows must be in range and rising.

    A permutation `order` gives, for each new row, the old one that it is.
    """
    column_count = len(starts) - 1
    starts, rows = starts.astype(np.int64), rows.astype(np.int32, copy=False)
    row_starts = np.zeros(row_count + 1, np.int64)
    _count_rows(rows[: starts[-1]], row_starts[1:])
    np.cumsum(row_starts, out=row_starts)
    nonzeros = int(row_starts[-1])
    columns: NDArray = np.empty(nonzeros, _column_type(column_count))
    matrix = Matrix(row_starts, columns, np.empty(nonzeros, np.float32), column_count)
    bands = workers.count * (1 + nonzeros // (_BAND_NONZEROS * workers.count))
    edges = np.searchsorted(row_starts, np.linspace(0, nonzeros, bands + 1))
    edges[-1], each = row_count, bands // workers.count
    filled = row_starts.copy()
    if order is not None:
        np.cumsum(np.diff(filled)[order], out=row_starts[1:])
        filled[order] = row_starts[:-1]
    workers.each(
        lambda part: _fill_rows(
            starts,
            rows,
            values,
            edges[part * each : (part + 1) * each + 1],
            filled,
            matrix.columns,
            matrix.values,
        )
    )
    return matrix


def _column_type(column_count: int) -> type:
    return np.uint16 if column_count <= 2**16 else np.uint32


@kernel
def _count_rows(rows: NDArray, counts: NDArray) -> None:
    for row in rows:
        counts[row] += 1


@kernel
def _fill_rows(
    starts: NDArray,
    rows: NDArray,
    values: NDArray,
    edges: NDArray,
    filled: NDArray,
    new_columns: NDArray,
    new_values: NDArray,
) -> None:
    reached = starts[:-1].copy()
    for band in range(len(edges) - 1):
        low, high = edges[band], edges[band + 1]
        for column in range(len(reached)):
            at, end = reached[column], starts[column + 1]
            while at < end and rows[at] < low:
                at += 1
            while at < end and rows[at] < high:
                to = filled[rows[at]]
                filled[rows[at]] = to + 1
                new_columns[to], new_values[to] = column, values[at]
                at += 1
            reached[column] = at


@fast_kernel
def _multiply(
    starts: NDArray, columns: NDArray, values: NDArray, rows: NDArray, x: NDArray, into: NDArray
) -> None:
    for row in rows:
        total = x.dtype.type(0)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[at] * x[columns[at]]
        into[row] = total


@fast_kernel
def _add_rows(
    starts: NDArray, columns: NDArray, values: NDArray, rows: NDArray, y: NDArray, into: NDArray
) -> None:
    for row in rows:
        factor = y[row]
        if factor != 0:
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                into[columns[at]] += values[at] * factor


@fast_kernel
def _add_squared_rows(
    starts: NDArray, columns: NDArray, values: NDArray, rows: NDArray, y: NDArray, into: NDArray
) -> None:
    for row in rows:
        factor = y[row]
        if factor != 0:
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                value = np.float64(values[at])
                into[columns[at]] += value * value * factor


@kernel
def _raise_peaks(
    starts: NDArray, columns: NDArray, values: NDArray, rows: NDArray, peaks: NDArray
) -> None:
    for row in rows:
        for entry in range(starts[row], starts[row + 1]):
            peaks[columns[entry]] = max(peaks[columns[entry]], values[entry])
