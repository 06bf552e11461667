"""Quasi-Newton descent over weights with bounds: L-BFGS on the weights that are free.

SciPy's L-BFGS-B cannot keep its memory while the sets are re-aimed, or change its scaling.
"""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
_MEMORY = 12
_MOST_BACKTRACKS = 12
_SUFFICIENT_DECREASE = 1e-4
# Doses are float32, so a smaller rise than this says nothing.
_NOISE = 1e-6


class Function(Protocol):
    def value(self, x: Vector) -> float: ...

    def gradient(self) -> Vector:
        """At the point last given to `value`."""


class Descent:
    def __init__(self, function: Function, x: Vector, floor: Vector, ceiling: Vector) -> None:
        self._function, self.x, self._floor, self._ceiling = function, x, floor, ceiling
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)
        self._length = 0.01

    def run(self, steps: int, scaling: Vector, after_step: Callable[[], None]) -> None:
        """`scaling` approximates the inverse curvature of each weight; 0 holds a weight still."""
        value, gradient = self._function.value(self.x), self._function.gradient()
        for _ in range(steps):
            found = self._search(value, gradient, self._direction(gradient, scaling))
            if found is None:
                self._pairs.clear()
                self._function.value(self.x)
                after_step()
                return
            x, value = found
            new_gradient = self._function.gradient()
            self._pairs.append((x - self.x, new_gradient - gradient))
            self.x, gradient = x, new_gradient
            after_step()

    def _direction(self, gradient: Vector, scaling: Vector) -> Vector:
        free = ((self.x > self._floor) | (gradient < 0)) & (scaling > 0)
        free &= (self.x < self._ceiling) | (gradient > 0)
        q = gradient * free
        used: list[tuple[Vector, Vector, float, float]] = []
        for s, y in reversed(self._pairs):
            s, y = s * free, y * free
            curvature = float(s @ y)
            if curvature > 0 and (spread := float(y @ (scaling * y))) > 0:
                if not used:
                    self._length = curvature / spread
                used.append((s, y, curvature, float(s @ q) / curvature))
                q -= used[-1][3] * y
        q *= self._length * scaling
        for s, y, curvature, share in reversed(used):
            q += (share - (y @ q) / curvature) * s
        return -q

    def _search(
        self, value: float, gradient: Vector, direction: Vector
    ) -> tuple[Vector, float] | None:
        step = 1.0
        for _ in range(_MOST_BACKTRACKS if direction.any() else 0):
            x = np.clip(self.x + step * direction, self._floor, self._ceiling)
            slope = float(gradient @ (x - self.x))
            if slope >= 0:  # the bounds turned the step uphill
                step *= 0.3
                continue
            new_value = self._function.value(x)
            if new_value <= value + _SUFFICIENT_DECREASE * slope + _NOISE * abs(value):
                return x, new_value
            parabola = -slope / (2 * (new_value - value - slope))
            step *= min(max(parabola, 0.05), 0.5) if np.isfinite(parabola) else 0.05
        return None
