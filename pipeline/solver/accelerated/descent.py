"""Quasi-Newton descent over weights with bounds: L-BFGS on the weights that are free.

SciPy's L-BFGS-B cannot keep its memory while the sets are re-aimed, or change its scaling.
"""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.sets import Vector
from pipeline.solver.accelerated.space import Box

# Doses are float32, so a smaller change than this says nothing.
_NOISE = 1e-6


class Function(Protocol):
    def value(self, x: Vector) -> float: ...

    def gradient(self) -> Vector:
        """At the point last given to `value`."""


class Descent:
    def __init__(self, function: Function, x: Vector, box: Box) -> None:
        self._function, self.x, self.box = function, x, box
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=tuning.MEMORY)
        self._length = tuning.FIRST_DEPTH / 2

    def run(self, value: float, scaling: Vector, go_on: Callable[[], bool], steps: int) -> float:
        """From the `value` just taken. `scaling` approximates each weight's inverse curvature."""
        gradient = self._function.gradient()
        for _ in range(steps):
            found = self._search(value, gradient, self._direction(gradient, scaling))
            if found is None:
                self._pairs.clear()
                self._function.value(self.x)
                self._length = tuning.FIRST_DEPTH / 2
                go_on()
                break
            x, value = found
            new_gradient = self._function.gradient()
            self._pairs.append((x - self.x, new_gradient - gradient))
            self.x, gradient = x, new_gradient
            if not go_on():
                break
        return value

    def stiffen(self, factor: float) -> None:
        """The function has become about that many times as steep."""
        for _, change in self._pairs:
            change *= factor

    def free(self, gradient: Vector) -> Vector:
        """1 for each variable that no bound keeps from going downhill."""
        free = (self.x > self.box.floor) | (gradient < 0)
        return (free & ((self.x < self.box.ceiling) | (gradient > 0))).astype(float)

    def _direction(self, gradient: Vector, scaling: Vector) -> Vector:
        free = self.free(gradient) * (scaling > 0)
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
        if self._pairs and not used:  # the function is straight here
            self._length *= tuning.STRIDE
        q *= self._length * scaling
        for s, y, curvature, share in reversed(used):
            q += (share - (y @ q) / curvature) * s
        return -q

    def _search(
        self, value: float, gradient: Vector, direction: Vector
    ) -> tuple[Vector, float] | None:
        size, length = np.linalg.norm(self.x) or 1.0, np.linalg.norm(direction)
        step = min(1.0, size / tuning.STRIDE / length) if length else 0.0
        while step * length > _NOISE * size / 10:
            x = np.clip(self.x + step * direction, self.box.floor, self.box.ceiling)
            slope = float(gradient @ (x - self.x))
            if slope >= 0:  # the bounds turned the step uphill
                step /= 3
                continue
            new_value = self._function.value(x)
            if new_value <= value + _NOISE * abs(value):
                return x, new_value
            parabola = -slope / (2 * (new_value - value - slope))
            step *= max(parabola, 1 / 20) if np.isfinite(parabola) else 1 / 20
        return None
