"""The sum of the goals' squared distances and the steering, on the rows that matter just now."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipeline._parallel import Workers
from pipeline._solver.accelerated.steering import Steering
from pipeline._solver.accelerated.terms import MEAN_STIFFNESS, MeanTerm, Term, VolumeTerm
from pipeline._solver.matrix import Matrix, Rows

# As multiples of the mean. Rows that are slack now may not be after the next step, and a beamlet
# that barely touches the watched rows must not be free to grow without bound.
_SLACK_CURVATURE, _LEAST_CURVATURE = 5.0, 0.03


class Objective:
    def __init__(
        self, matrix: Matrix, terms: Sequence[Term], steering: Steering, workers: Workers
    ) -> None:
        self._matrix, self._terms, self._steering, self._workers = matrix, terms, steering, workers
        self._volumes = [term for term in terms if isinstance(term, VolumeTerm)]
        self._means = [term for term in terms if isinstance(term, MeanTerm)]
        self._by_voxel = np.zeros(matrix.row_count, np.float32)
        self._used = np.zeros(matrix.row_count, np.float32)

    def look_again(self, x: NDArray[np.float64], dose: NDArray[np.float32], afresh: bool) -> None:
        """Choose the points and rows anew, from the full dose of `x`."""
        self._dose = dose.copy()
        list(self._workers.map(lambda term: term.look_again(dose, afresh), self._volumes))
        self._used[:] = self._by_voxel[:] = 0
        for term in self._volumes:
            term.points.spread(np.ones(len(term.points), np.float32), self._used)
        self._steering.look_again(dose, afresh)
        filled = self._matrix.filled_rows
        rows = filled[(self._used[filled] != 0) | self._steering.watched[filled]]
        self._rows = Rows(self._matrix, rows, self._workers)
        self.measure(x)

    def value(self, x: NDArray[np.float64]) -> float:
        self._rows.multiply(x.astype(np.float32), self._dose)
        return self.measure(x)

    def gradient(self) -> NDArray[np.float64]:
        for term in self._volumes:
            term.add_gradient(self._by_voxel)
        gradient = (
            self._rows.transposed(self._by_voxel)
            + self._steering.strength * self._steering.integral
        )
        return sum((term.gradient() for term in self._means), gradient)

    def scaling(self) -> NDArray[np.float64]:
        """The inverse of each weight's curvature, as far as the diagonal tells it."""
        curvature = np.zeros(self._matrix.row_count, np.float32)
        for term in self._volumes:
            term.add_curvature(curvature)
        rows = self._rows.rows
        self._steering.add_curvature(rows, self._dose, curvature)
        by_row = np.zeros(self._matrix.row_count)
        by_row[rows] = curvature[rows] + (_SLACK_CURVATURE * curvature[rows].mean() or 1.0)
        diagonal = self._rows.transposed_squares(by_row)
        for mean in self._means:
            diagonal += mean.weight * MEAN_STIFFNESS * mean.row**2
        diagonal = np.maximum(diagonal, _LEAST_CURVATURE * diagonal.mean())
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def measure(self, x: NDArray[np.float64]) -> float:
        value = self._steering.value(self._rows.rows, self._dose, self._by_voxel)
        value += self._steering.strength * float(self._steering.integral @ x)
        return value + sum(term.value(x, self._dose) for term in self._terms)
