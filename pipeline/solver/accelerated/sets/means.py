"""The sets of goals on one smooth function of the dose, such as a mean. Each has one multiplier."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pipeline.evaluation import general_mean_gy
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.sets.base import (
    Derivative,
    Doses,
    DoseSet,
    Parameters,
    Shifted,
    Sums,
    Vector,
)
from pipeline.solver.projection import is_convex_mean
from pipeline.structures import DoseRegion

_VOLUME = constants.MEAN_VOLUME


def smoothed_quantile(
    doses_gy: Vector, order: NDArray[np.intp], share: float, reach: float
) -> tuple[float, Vector]:
    """The mean of the points within `reach` of that share, so that no one point decides.

    `order` sorts the doses. Also gives the derivative by each.
    """
    first, last = (int((share + side * reach) * len(order)) for side in (-1, 1))
    near, slopes = order[max(min(first, len(order) - 1), 0) : last + 1], np.zeros(len(order))
    slopes[near] = 1 / max(len(near), 1)
    return float(slopes @ doses_gy), slopes


@dataclass(frozen=True, eq=False)
class OneValueSet(DoseSet):
    """A limit on one function f of the dose. z is the single value ±f + u, and P clips it."""

    def sums(self, shifted: Shifted, level: float) -> Sums:
        residual = max(float(shifted.z[0]) - level, 0.0)
        return Sums(_VOLUME * residual**2 / 2, _VOLUME * residual, _VOLUME * (residual > 0))

    def _shifted(self, value: float, parameters: Parameters, *extra: object) -> Shifted:
        """`value` is f, unsigned and in the solver's unit. `extra` comes back in `Shifted`."""
        reached = self.sign * value + parameters.multiplier.offset
        z = reached + parameters.multiplier.scaled.astype(np.float64)
        return Shifted(z, reached, parameters, extra)


@dataclass(frozen=True, eq=False)
class MeanSet(OneValueSet):
    row: Vector
    """The mean dose that a unit of each weight gives."""

    @property
    def is_convex(self) -> bool:
        return True

    def measure(self, weights: Vector, dose: Doses, parameters: Parameters) -> Shifted:
        return self._shifted(float(self.row @ weights), parameters)

    def add_gradient(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        into.by_weight[:] += self.sign * rho * self.sums(shifted, level).total * self.row

    def add_curvature(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        into.by_weight[:] += rho * _VOLUME * self.row**2


@dataclass(frozen=True, eq=False)
class CurvedMeanSet(OneValueSet):
    """A gEUD, or the mean of an EQD2. Near any one dose it is a half-space, like a mean."""

    region: DoseRegion
    unit_gy: float
    transposed: Callable[[Doses], Vector]
    """Aᵀ: it takes amounts on the region's voxels to the weights."""
    share: float = 0.0
    """Of the region, that each point stands for."""

    @property
    def is_convex(self) -> bool:
        return is_convex_mean(self.goal)

    @property
    def power(self) -> float:
        """Of the dose, within f. The further it is from 1, the more f bends."""
        return self.goal.exponent

    def function(self, doses_gy: Vector) -> tuple[float, Vector]:
        """f in Gy, and its derivative by the dose at each point. A subgradient will do."""
        return general_mean_gy(self.goal, doses_gy, self.share)

    def near(self, signed: Doses, edge: float, exempt_cc: float | None) -> Self:
        if self.points is not None:  # every point counts, so they never change
            return self
        whole_cc = self.region.volume_cc
        points, point_cc = self.region.sample_above(signed, -math.inf, whole_cc / 2)
        return replace(self, points=points, share=point_cc / whole_cc)

    def measure(self, weights: Vector, dose: Doses, parameters: Parameters) -> Shifted:
        assert self.points is not None
        doses = self.points.read(dose).astype(np.float64)
        mean_gy, slopes = self.function(self.unit_gy * doses)
        return self._shifted(mean_gy / self.unit_gy, parameters, doses, slopes.astype(np.float32))

    def add_gradient(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        assert self.points is not None
        y = self.sign * rho * self.sums(shifted, level).total
        _, slopes = shifted.extra
        self.points.spread(np.float32(y) * slopes, into.by_voxel)

    def add_curvature(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        assert self.points is not None
        (doses, slopes), by_voxel = shifted.extra, np.zeros_like(into.by_voxel)
        self.points.spread(slopes, by_voxel)
        into.by_weight[:] += rho * _VOLUME * self.transposed(by_voxel) ** 2
        bend = rho * self.sums(shifted, level).total * abs(self.power - 1)
        bends = bend * np.abs(slopes) / np.maximum(doses, constants.SMALL_DOSE)
        self.points.spread(bends.astype(np.float32), into.by_voxel)
