"""A quick copy of the rows that a solver watches, for an operator that stores its rows.

Neighbouring voxels get dose from nearly the same beamlets. So a tile of them is a small dense
matrix, which looks up each weight once and needs no index for each entry. An entry is one byte:
its share of its column's peak in that tile. What that rounds off is carried along from the last
exact dose, and every verdict comes from the operator itself.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core.operator import DoseOperator, RowOperator, StoredRows
from pipeline.core.threads import Workers, fast_kernel, kernel

_TILE_ZYX = 2, 4, 4
_LEVELS = np.float32(255)
_TINY = np.float32(1e-35)  # the step of a lower peak has no inverse in float32
# With fewer nonzeros a pass is quick anyway; with more bytes for each, tiles are no quicker.
_FEWEST_NONZEROS, _MOST_BYTES = 500_000, 5
_MOST_LOOSE = 0.1
"""The share of the watched nonzeros that may lie outside the tiles before they are made anew."""


class _Pack(NamedTuple):
    """One thread's tiles. Each `_starts` has a place for every tile, and then the end."""

    rows: NDArray[np.int32]
    row_starts: NDArray[np.int64]
    columns: NDArray
    steps: NDArray[np.float32]
    """What 1 stands for in each of `columns`."""
    column_starts: NDArray[np.int64]
    entries: NDArray[np.uint8]
    entry_starts: NDArray[np.int64]


class Tiles:
    def __init__(self, operator: DoseOperator, grid: Grid | None, workers: Workers) -> None:
        self._operator, self._workers = operator, workers
        self._arrays = operator.arrays if isinstance(operator, StoredRows) else None
        self._shape_zyx = grid.shape_zyx if grid else None
        self._packs: list[_Pack] = []
        self._packed = np.zeros(operator.row_count, np.bool_)

    def on_rows(self, rows: NDArray[np.int32], x: NDArray, dose: NDArray) -> RowOperator:
        """The operator on these rows, nearly; but exact at `x`, whose `dose` is given."""
        exact = self._operator.on_rows(rows, self._workers)
        if self._arrays is None or self._shape_zyx is None:
            return exact
        sizes = self._arrays[0][1:][rows] - self._arrays[0][rows]
        if sizes.sum() < _FEWEST_NONZEROS:
            return exact
        if sizes[~self._packed[rows]].sum() > _MOST_LOOSE * sizes.sum():
            self._pack(self._arrays, self._shape_zyx, rows, sizes)
        if not self._packs:
            self._arrays = None  # neighbours share too few beamlets, so do not try again
            return exact
        loose = self._operator.on_rows(rows[~self._packed[rows]], self._workers)
        return _TiledRows(exact, loose, self._packs, self._workers, x, dose)

    def _pack(
        self,
        arrays: tuple[NDArray, NDArray, NDArray],
        shape_zyx: tuple[int, ...],
        rows: NDArray,
        sizes: NDArray,
    ) -> None:
        places = np.array(np.unravel_index(rows, shape_zyx)) // np.array(_TILE_ZYX)[:, None]
        tiles = np.ravel_multi_index(tuple(places), shape_zyx)
        order, count = np.argsort(tiles, kind="stable"), self._workers.count
        ends = np.cumsum(sizes[order])
        parts = np.split(order, np.searchsorted(ends, ends[-1] * np.arange(1, count) / count))

        def pack(part: int) -> _Pack | None:
            own, width = rows[parts[part]], self._operator.column_count
            starts = np.append(np.unique(tiles[parts[part]], return_index=True)[1], len(own))
            nonzeros = int(sizes[parts[part]].sum())
            most = min(nonzeros, (len(starts) - 1) * width)
            columns, steps, column_starts = _find_columns(*arrays, own, starts, width, most)
            entry_starts = np.append(0, np.cumsum(np.diff(starts) * np.diff(column_starts)))
            if entry_starts[-1] > _MOST_BYTES * nonzeros:
                return None
            entries = np.zeros(entry_starts[-1], np.uint8)
            found = _Pack(own, starts, columns, steps, column_starts, entries, entry_starts)
            _fill(*arrays, found, width)
            return found

        packs = [each for each in self._workers.each(pack) if each]
        self._packs = packs if len(packs) == count else []
        self._packed[:], self._packed[rows] = False, True


class _TiledRows:
    def __init__(
        self,
        exact: RowOperator,
        loose: RowOperator,
        packs: list[_Pack],
        workers: Workers,
        x: NDArray,
        dose: NDArray,
    ) -> None:
        self.rows, self.diagonal = exact.rows, exact.diagonal
        self._loose, self._packs, self._workers, self._width = loose, packs, workers, len(x)
        self._watched = [np.isin(each.rows, exact.rows, kind="table") for each in packs]
        self._offsets = [np.zeros(len(each.rows), np.float32) for each in packs]
        rounded = np.zeros(len(dose), np.float32)
        self.dose(x, rounded)
        self._offsets = [dose[each.rows] - rounded[each.rows] for each in packs]

    def dose(self, x: NDArray, into: NDArray) -> None:
        self._workers.each(
            lambda i: _multiply(self._packs[i], self._watched[i], self._offsets[i], x, into)
        )
        if len(self._loose.rows):
            self._loose.dose(x, into)

    def gradient(self, pull: NDArray) -> NDArray:
        sums = np.zeros((len(self._packs), self._width), np.float32)
        self._workers.each(lambda i: _add_rows(self._packs[i], self._watched[i], pull, sums[i]))
        return sums.sum(axis=0) + (self._loose.gradient(pull) if len(self._loose.rows) else 0)


@fast_kernel
def _find_columns(
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    rows: NDArray,
    row_starts: NDArray,
    width: int,
    most: int,
) -> tuple[NDArray, NDArray, NDArray]:
    found, steps = np.empty(most + 1, columns.dtype), np.empty(most + 1, np.float32)
    found_starts, peaks = np.zeros(len(row_starts), np.int64), np.zeros(width, np.float32)
    count = 0
    for tile in range(len(row_starts) - 1):
        for row in rows[row_starts[tile] : row_starts[tile + 1]]:
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                peaks[columns[at]] = max(peaks[columns[at]], values[at])
        for column in range(width):
            found[count], steps[count] = column, peaks[column] / _LEVELS
            count += peaks[column] >= _TINY
        peaks[:], found_starts[tile + 1] = 0, count
    return found[:count].copy(), steps[:count].copy(), found_starts


@kernel
def _fill(starts: NDArray, columns: NDArray, values: NDArray, pack: _Pack, width: int) -> None:
    places, per_step = np.zeros(width, np.uint32), np.zeros(width, np.float32)
    for tile in range(len(pack.row_starts) - 1):
        first, end = pack.column_starts[tile], pack.column_starts[tile + 1]
        for at in range(first, end):
            places[pack.columns[at]], per_step[pack.columns[at]] = at - first, 1 / pack.steps[at]
        entries = pack.entries[pack.entry_starts[tile] :]
        for row in pack.rows[pack.row_starts[tile] : pack.row_starts[tile + 1]]:
            for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                if values[at] >= _TINY:
                    level = values[at] * per_step[columns[at]] + np.float32(0.5)
                    entries[places[columns[at]]] = np.int32(level)
            entries = entries[end - first :]


@fast_kernel
def _multiply(pack: _Pack, watched: NDArray, offsets: NDArray, x: NDArray, into: NDArray) -> None:
    scaled = np.empty(len(x), np.float32)
    for tile in range(len(pack.row_starts) - 1):
        low, high = pack.row_starts[tile], pack.row_starts[tile + 1]
        if not watched[low:high].any():
            continue
        first, end = pack.column_starts[tile], pack.column_starts[tile + 1]
        columns, steps = pack.columns[first:end], pack.steps[first:end]
        for at in range(len(columns)):
            scaled[at] = x[columns[at]] * steps[at]
        for row in range(low, high):
            if watched[row]:
                entries = pack.entries[pack.entry_starts[tile] + (row - low) * len(columns) :]
                total = np.float32(0)
                for at in range(len(columns)):
                    total += np.float32(entries[at]) * scaled[at]
                into[pack.rows[row]] = total + offsets[row]


@fast_kernel
def _add_rows(pack: _Pack, watched: NDArray, y: NDArray, into: NDArray) -> None:
    sums = np.zeros(len(into), np.float32)
    for tile in range(len(pack.row_starts) - 1):
        low, pulled = pack.row_starts[tile], False
        first, end = pack.column_starts[tile], pack.column_starts[tile + 1]
        columns, steps = pack.columns[first:end], pack.steps[first:end]
        for row in range(low, pack.row_starts[tile + 1]):
            factor = y[pack.rows[row]]
            if watched[row] and factor != 0:
                entries = pack.entries[pack.entry_starts[tile] + (row - low) * len(columns) :]
                pulled = True
                for at in range(len(columns)):
                    sums[at] += np.float32(entries[at]) * factor
        if pulled:
            for at in range(len(columns)):
                into[columns[at]] += sums[at] * steps[at]
            sums[: len(columns)] = 0
