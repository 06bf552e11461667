"""The sum of the goals' squared distances and the steering, on the rows that matter just now."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipeline.core import DoseOperator, Workers
from pipeline.solver.accelerated.steering import Steering
from pipeline.solver.accelerated.terms import MEAN_STIFFNESS, MeanTerm, Term, VolumeTerm

# As multiples of the mean. Rows that are slack now may not be after the next step, and a beamlet
# that barely touches the watched rows must not be free to grow without bound.
_SLACK_CURVATURE, _LEAST_CURVATURE = 5.0, 0.03


class Part:
    """The terms under one operator. Only the nominal one is steered."""

    def __init__(
        self,
        operator: DoseOperator,
        terms: Sequence[Term],
        steering: Steering | None,
        workers: Workers,
    ) -> None:
        self._operator, self._terms, self._steering, self._workers = (
            operator,
            terms,
            steering,
            workers,
        )
        self._volumes = [term for term in terms if isinstance(term, VolumeTerm)]
        self._means = [term for term in terms if isinstance(term, MeanTerm)]
        self._by_voxel = np.zeros(operator.row_count, np.float32)

    def look_again(self, x: NDArray[np.float64], dose: NDArray[np.float32], afresh: bool) -> None:
        """Choose the points and rows anew, from the full dose of `x`."""
        self._dose = dose.copy()
        list(self._workers.map(lambda term: term.look_again(dose, afresh), self._volumes))
        used = self._by_voxel
        used[:] = 0
        for term in self._volumes:
            term.points.spread(np.ones(len(term.points), np.float32), used)
        filled = self._operator.filled_rows
        wanted = used[filled] != 0
        if self._steering:
            self._steering.look_again(dose, afresh)
            wanted |= self._steering.watched[filled]
        self._rows = self._operator.on_rows(filled[wanted], self._workers)
        self.measure(x)

    def value(self, x: NDArray[np.float64]) -> float:
        self._rows.dose(x.astype(np.float32), self._dose)
        return self.measure(x)

    def measure(self, x: NDArray[np.float64]) -> float:
        """As `value`, with the dose as it stands."""
        value = sum(term.value(x, self._dose) for term in self._terms)
        if self._steering is None:
            self._by_voxel[self._rows.rows] = 0
            return value
        value += self._steering.value(self._rows.rows, self._dose, self._by_voxel)
        return value + self._steering.strength * float(self._steering.integral @ x)

    def gradient(self) -> NDArray[np.float64]:
        for term in self._volumes:
            term.add_gradient(self._by_voxel)
        gradient = self._rows.gradient(self._by_voxel).astype(np.float64)
        if self._steering:
            gradient += self._steering.strength * self._steering.integral
        return sum((term.gradient() for term in self._means), gradient)

    def curvature(self) -> NDArray[np.float64]:
        """The diagonal of the second derivative."""
        by_voxel, rows = np.zeros(self._operator.row_count, np.float32), self._rows.rows
        for term in self._volumes:
            term.add_curvature(by_voxel)
        by_row = np.zeros(self._operator.row_count)
        if self._steering:
            self._steering.add_curvature(rows, self._dose, by_voxel)
        slack = _SLACK_CURVATURE * by_voxel[rows].sum() / max(len(rows), 1)
        by_row[rows] = by_voxel[rows] + (slack or float(self._steering is not None))
        means = (mean.weight * MEAN_STIFFNESS * mean.row**2 for mean in self._means)
        return sum(means, self._rows.diagonal(by_row))


class Objective:
    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    def value(self, x: NDArray[np.float64]) -> float:
        return sum(part.value(x) for part in self.parts)

    def gradient(self) -> NDArray[np.float64]:
        return np.sum([part.gradient() for part in self.parts], axis=0)

    def scaling(self) -> NDArray[np.float64]:
        """The inverse of each weight's curvature, as far as the diagonal tells it."""
        diagonal = np.sum([part.curvature() for part in self.parts], axis=0)
        diagonal = np.maximum(diagonal, _LEAST_CURVATURE * diagonal.mean())
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
