"""The sets of goals on Paddick's conformity, the gradient index and the homogeneity.

Each is one smooth function of the dose, in the dose that `Index.as_dose_gy` gives for its value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import expit

from pipeline.core import Formula
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.sets.base import Derivative, Doses, Parameters, Shifted, Vector
from pipeline.solver.accelerated.sets.means import CurvedMeanSet, OneValueSet, smoothed_quantile
from pipeline.structures import ContourRegion, join

# An isodose is blurred over this share of its dose at the first cap, and never over less than the
# second. A sharp one would have no gradient.
_BLUR, _LEAST_BLUR = 0.006, 0.002
# Of the target: an isodose that is smaller counts as this, so that a faint dose has an index.
_LEAST_VOLUME = 0.01
# On each side of the surface. With fewer, the descent would fit an isodose to just these points.
_MOST_POINTS = 80_000


@dataclass(frozen=True, eq=False)
class HomogeneitySet(CurvedMeanSet):
    def function(self, doses_gy: Vector) -> tuple[float, Vector]:
        index = self.goal.index
        assert index is not None
        order, tail = np.argsort(doses_gy), 0.01 if index.stated else 0.02
        quantile = partial(smoothed_quantile, doses_gy, order)
        (hot_gy, by_hot), (cold_gy, by_cold) = (
            quantile(each, constants.SMOOTHING * tail) for each in (1 - tail, tail)
        )
        over_gy, by_over = (index.level_gy, 0.0) if index.stated else quantile(0.5, 0.2)
        over_gy = max(over_gy, constants.SMALL_DOSE * index.level_gy)
        value = (hot_gy - cold_gy) / over_gy
        slopes = (by_hot - by_cold - value * by_over) * (index.level_gy / over_gy)
        return index.as_dose_gy(value), slopes


@dataclass(frozen=True, eq=False)
class IsodoseSet(OneValueSet):
    """Paddick's conformity or the gradient index. Both come from the volumes within isodoses."""

    target: ContourRegion
    spill: ContourRegion
    unit_gy: float
    transposed: Callable[[Doses], Vector]
    """Aᵀ: it takes amounts on the voxels to the weights."""
    volumes: Doses = field(default_factory=lambda: np.empty(0, np.float32))
    """What each point stands for, as a share of the target."""
    inside: int = 0
    """How many points, at the front, are the target's. The rest of it is well covered."""

    def near(self, signed: Doses, edge: float, exempt_cc: float | None) -> Self:
        """The points near the isodoses, which stand where they do whatever the limit."""
        index, target_cc = self.goal.index, self.target.volume_cc
        assert index is not None
        level, tail_cc = index.level_gy / self.unit_gy, constants.CONCESSION * target_cc
        lowest = level / 2 if index.formula is Formula.GRADIENT else level
        # `signed` has each voxel's highest dose of late, so its lowest is further off.
        cold = self.target.sample_above(
            -signed, -level * (1 + 2 * constants.WINDOW), tail_cc, _MOST_POINTS
        )
        hot = self.spill.sample_above(
            signed, lowest - level * constants.WINDOW, tail_cc, _MOST_POINTS
        )
        volumes = [np.full(len(points), cc / target_cc, np.float32) for points, cc in (cold, hot)]
        points = join([cold[0], hot[0]])
        return replace(self, points=points, volumes=np.concatenate(volumes), inside=len(cold[0]))

    def measure(self, weights: Vector, dose: Doses, parameters: Parameters) -> Shifted:
        index, inside = self.goal.index, self.inside
        assert index is not None and index.formula is not None and self.points is not None
        doses, level = self.points.read(dose), index.level_gy / self.unit_gy
        blur = level * max(_BLUR * parameters.smoothing / constants.SMOOTHING, _LEAST_BLUR)

        def within(isodose: float) -> tuple[float, float, Doses]:
            """The target's share in it, all of its volume, and that volume's slopes."""
            shares = expit((doses - np.float32(isodose)) / np.float32(blur))
            held = self.volumes * shares
            covered = 1 - float(self.volumes[:inside].sum() - held[:inside].sum())
            whole = max(covered + float(held[inside:].sum()), _LEAST_VOLUME)
            return covered, whole, held * (1 - shares) / np.float32(blur)

        covered, whole, by_whole = within(level)
        if index.formula is Formula.PADDICK:
            value = covered**2 / whole
            slopes = np.float32(-value / whole) * by_whole
            slopes[:inside] += np.float32(2 * covered / whole) * by_whole[:inside]
        else:
            _, half, by_half = within(level / 2)
            value = half / whole
            slopes = (by_half - np.float32(value) * by_whole) / np.float32(whole)
        slopes *= np.float32(index.formula.value * level)
        return self._shifted(index.as_dose_gy(value) / self.unit_gy, parameters, slopes, blur)

    def add_gradient(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        assert self.points is not None
        y = rho * self.sums(shifted, level).total
        self.points.spread(np.float32(y) * shifted.extra[0], into.by_voxel)

    def add_curvature(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        assert self.points is not None
        (slopes, blur), by_voxel = shifted.extra, np.zeros_like(into.by_voxel)
        self.points.spread(slopes, by_voxel)
        into.by_weight[:] += rho * constants.MEAN_VOLUME * self.transposed(by_voxel) ** 2
        bend = rho * self.sums(shifted, level).total * constants.MINOR / blur
        self.points.spread(np.float32(bend) * np.abs(slopes), into.by_voxel)
