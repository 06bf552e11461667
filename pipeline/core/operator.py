"""The one seam between the solver and dose. `Matrix` implements it."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from pipeline.core.threads import Workers

FullCalculation = Callable[[NDArray, Workers], NDArray[np.float32]]
"""From a solution to the dose in every voxel, where that is not just A x.

A solver descends on A x + d₀, and takes the background dose d₀ anew from this now and then.
"""


class DoseOperator(Protocol):
    """A linear map A from variables (its columns) to the dose in Gy in each voxel (its rows)."""

    @property
    def row_count(self) -> int: ...

    @property
    def column_count(self) -> int: ...

    @property
    def filled_rows(self) -> NDArray[np.int32]:
        """The rows that can get dose, rising."""

    @property
    def bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The least and the greatest value of each variable."""

    def on_rows(self, rows: NDArray[np.int32], workers: Workers) -> "RowOperator":
        """These rows of A. A structure's A-matrix is A on its rows."""


class RowOperator(Protocol):
    """Some rows of A. A vector on the voxel side has a place for every voxel all the same."""

    @property
    def rows(self) -> NDArray[np.int32]: ...

    def dose(self, x: NDArray, into: NDArray) -> None:
        """Set these rows of `into` to A x."""

    def gradient(self, pull: NDArray) -> NDArray:
        """Aᵀ pull."""

    def diagonal(self, stiffness: NDArray) -> NDArray:
        """The diagonal of Aᵀ diag(stiffness) A, by which the variables are scaled."""


@runtime_checkable
class StoredRows(Protocol):
    """What the published solver needs besides, since it steps along one row at a time."""

    @property
    def arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        """Compressed sparse rows: where each starts, then the entries' columns and values."""


def full_dose(operator: DoseOperator, weights: NDArray, workers: Workers) -> NDArray[np.float32]:
    """The dose in every voxel."""
    dose_gy = np.zeros(operator.row_count, np.float32)
    operator.on_rows(operator.filled_rows, workers).dose(weights.astype(np.float32), dose_gy)
    return dose_gy
