"""The plainest controls: each variable is a weight, in the solver's unit of dose."""

from dataclasses import dataclass

import numpy as np

from pipeline.core import Cost, DoseOperator
from pipeline.solver.accelerated.sets import Vector


@dataclass(frozen=True)
class Direct:
    operator: DoseOperator
    unit_gy: float
    of_weights: Cost | None = None

    def bounds(self, eased: bool) -> tuple[Vector, Vector]:
        floor, ceiling = self.operator.bounds
        return floor / self.unit_gy, ceiling / self.unit_gy

    def weights(self, x: Vector) -> Vector:
        return x * self.unit_gy

    def gradient(self, x: Vector, by_weight: Vector) -> Vector:
        return by_weight * self.unit_gy

    def curvature(self, x: Vector, by_weight: Vector) -> Vector:
        return by_weight * self.unit_gy**2

    def cost(self, x: Vector) -> tuple[float, Vector]:
        if self.of_weights is None:
            return self.excess(x)
        value, by_weight = self.of_weights(self.weights(x))
        return value, self.gradient(x, by_weight)

    def excess(self, x: Vector) -> tuple[float, Vector]:
        return 0.0, np.zeros(len(x))
