"""The dose-averaged linear energy transfer (LETd) of proton beamlets, in keV/µm.

A spot's LETd depends only on the depth in water. So a curve for each energy and a map of depths
for each beam give it for every entry of the A-matrix, in a small part of a second matrix's room.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.core.matrix import Matrix
from pipeline.core.threads import Workers, fast_kernel

LET_STEP_MM = 0.25
DEPTH_UNIT_MM = 1 / 16
"""Depths are whole multiples of this, so that a file holds them exactly in two bytes."""
Array = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class SpotLet:
    depths_mm: Array
    """[beam, voxel]: in water, from the skin."""
    curves_kev_um: Array
    """[curve, depth in steps of `LET_STEP_MM`]. Beyond its end, a curve keeps its last value."""
    beam_index: NDArray[np.int64]
    curve_index: NDArray[np.int64]
    """Both have a place for each spot."""

    def of_spot(self, spot: int, voxels: NDArray[np.int32]) -> NDArray[np.float64]:
        curve = self.curves_kev_um[self.curve_index[spot]]
        steps = self.depths_mm[self.beam_index[spot], voxels] / LET_STEP_MM
        return np.interp(steps, np.arange(len(curve)), curve)

    def dose_times_let(self, matrix: Matrix, weights: NDArray, workers: Workers) -> Array:
        """In every voxel. Unlike the LETd itself, this is linear in the weights."""
        found = np.zeros(matrix.row_count, np.float32)
        parts, x = np.array_split(matrix.filled_rows, 8 * workers.count), weights.astype(np.float32)
        list(workers.map(lambda rows: _sum(*matrix.arrays, self._arrays, rows, x, found), parts))
        return found

    def weighted(
        self, matrix: Matrix, rows: NDArray[np.int32], c_um_per_kev: float, rbe: float
    ) -> Matrix:
        """The matrix of physical dose × (1 + c × LETd) on these rising rows, and empty elsewhere.

        `rbe` is the factor that `matrix` already holds.
        """
        starts = np.zeros(matrix.row_count + 1, np.int64)
        starts[rows + 1] = np.diff(matrix.starts)[rows]
        np.cumsum(starts, out=starts)
        columns, values = np.empty(starts[-1], matrix.columns.dtype), np.empty(starts[-1], "f4")
        _weigh(*matrix.arrays, self._arrays, rows, c_um_per_kev, columns, values)
        return Matrix(starts, columns, values / np.float32(rbe), matrix.column_count)

    @property
    def _arrays(self) -> tuple[NDArray, ...]:
        return self.depths_mm, self.curves_kev_um, self.beam_index, self.curve_index


@fast_kernel
def _let_of(let: tuple, row: int, column: int) -> float:
    depths_mm, curves, beam_index, curve_index = let
    place = min(depths_mm[beam_index[column], row] / LET_STEP_MM, curves.shape[1] - 1.001)
    step, curve = int(place), curve_index[column]
    return curves[curve, step] + (place - step) * (curves[curve, step + 1] - curves[curve, step])


@fast_kernel
def _sum(
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    let: tuple,
    rows: NDArray,
    x: NDArray,
    into: NDArray,
) -> None:
    for row in rows:
        total = 0.0
        for at in range(starts[row], starts[row + 1]):
            if x[columns[at]]:
                total += values[at] * x[columns[at]] * _let_of(let, row, columns[at])
        into[row] = total


@fast_kernel
def _weigh(
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    let: tuple,
    rows: NDArray,
    c: float,
    new_columns: NDArray,
    new_values: NDArray,
) -> None:
    count = 0
    for row in rows:
        for at in range(starts[row], starts[row + 1]):
            new_columns[count] = columns[at]
            new_values[count] = values[at] * (1 + c * _let_of(let, row, columns[at]))
            count += 1
