"""A new dose with the prior courses added, point by point.

Each course is read on its own grid and converted by its own fractions, and only then summed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, Rigid
from pipeline.core import PriorCourse, Scale
from pipeline.structures.lattice import Lattice
from pipeline.structures.points import Points, centres_xyz_mm, grid_over, points_at_mm
from pipeline.structures.region import ContourRegion
from pipeline.structures.shape import Shape

Array = NDArray[np.float32]
_MOST_VOXELS, _AT_A_TIME = 2_000_000, 1_000_000


@dataclass(frozen=True)
class PriorSum:
    """What the prior courses add to one kind of goal."""

    courses: tuple[PriorCourse, ...]
    kept: tuple[float, ...]
    """For each course, the share that is not forgiven."""
    scale: Scale | None = None
    """For the new course's fractions."""

    def at(self, xyz_mm: NDArray[np.float64]) -> Array:
        """As an EQD2 or BED, if there is a `scale`."""
        found = np.zeros(len(xyz_mm), np.float32)
        for course, kept in zip(self.courses, self.kept, strict=True):
            dose = course.dose
            values_gy = points_at_mm(dose.grid, xyz_mm, course.rigid.inverse).read(dose.dose_gy)
            if self.scale:
                assert dose.fractions is not None
                values_gy = self.scale.in_fractions(dose.fractions).of(values_gy)
            found += np.float32(kept) * values_gy
        return found

    def on_grid(self, grid: Grid) -> Array:
        """At each voxel's centre, flat."""
        firsts = range(0, grid.voxel_count, _AT_A_TIME)
        parts = (np.arange(at, min(at + _AT_A_TIME, grid.voxel_count)) for at in firsts)
        return np.concatenate([self.at(centres_xyz_mm(grid, each)) for each in parts])

    def total_gy(self, new_gy: Array, prior: Array) -> Array:
        """The plain dose that would, in the new course's fractions, be worth as much as both.

        A goal's `dose_gy` is plain in the same way. `prior` is what `at` gave.
        """
        if self.scale is None:
            return new_gy + prior
        return self.scale.physical_gy(self.scale.of(new_gy) + prior)

    def lacking_gy(self, total_gy: float, prior: Array) -> Array:
        """The new dose that makes up that total, or 0."""
        if self.scale is None:
            return (total_gy - prior).clip(0)
        return self.scale.physical_gy((self.scale.of(total_gy) - prior).clip(0))

    def slope(self, new_gy: Array, total_gy: Array) -> Array | float:
        """Of `total_gy`, by the new dose."""
        return self.scale.slope(new_gy) / self.scale.slope(total_gy) if self.scale else 1.0


class TotalRegion:
    """A shape in which a total dose is measured. The new dose lies on `grid`."""

    def __init__(self, shape: Shape, grid: Grid, priors: PriorSum) -> None:
        self.grid, self.priors = grid, priors
        grids = [grid, *(each.dose.grid for each in priors.courses)]
        self.region = ContourRegion(shape, _finest_over(shape, grids))
        """On a grid of its own, since no dose's grid need cover the shape."""

    @cached_property
    def samples(self) -> "TotalSample":
        return self.sample(self.region.lattice)

    @cached_property
    def rim(self) -> "TotalSample":
        """The outline, and the voxel centres within it."""
        region = self.region
        centres_mm = _xyz_mm(region.centres)
        return TotalSample(np.concatenate([region.outline.xyz_mm(region.grid), centres_mm]), self)

    @cached_property
    def voxels(self) -> "TotalSample":
        grid = self.region.grid
        return TotalSample(centres_xyz_mm(grid, np.arange(grid.voxel_count)), self)

    def sample(self, lattice: Lattice) -> "TotalSample":
        return TotalSample(_xyz_mm(lattice), self)

    def extreme_xyz_mm(self, new_gy: Array | None, hottest: bool) -> NDArray[np.float64]:
        signed_gy = self.rim.read(new_gy) * (1 if hottest else -1)
        at, region = np.array([signed_gy.argmax()]), self.region
        if at[0] < len(region.outline):
            return region.outline[at].xyz_mm(region.grid)[0]
        return _xyz_mm(region.centres, at - len(region.outline))[0]


class TotalSample:
    """Some points, whose prior dose is read once."""

    def __init__(self, xyz_mm: NDArray[np.float64], total: TotalRegion) -> None:
        self._priors, self._prior = total.priors, total.priors.at(xyz_mm)
        self._points: Points = points_at_mm(total.grid, xyz_mm, Rigid.identity())

    def read(self, new_gy: Array | None) -> Array:
        own_gy = np.zeros_like(self._prior) if new_gy is None else self._points.read(new_gy)
        return self._priors.total_gy(own_gy, self._prior)


def _xyz_mm(lattice: Lattice, numbers: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
    grid = lattice.grid
    starts_mm = lattice.starts_xyz * grid.spacing_xyz_mm + grid.origin_xyz_mm
    step_mm = lattice.step_x * grid.spacing_xyz_mm[0]
    # There are far fewer runs than points, so it is they that are converted.
    return replace(lattice, starts_xyz=starts_mm, step_x=step_mm).indices_xyz(numbers)


def _finest_over(shape: Shape, grids: Sequence[Grid]) -> Grid:
    spacing_mm = np.min([each.spacing_xyz_mm for each in grids], axis=0)
    count = np.prod(np.ptp(shape.bounds_xyz_mm, axis=0) / spacing_mm + 2)
    spacing_mm *= max(count / _MOST_VOXELS, 1) ** (1 / 3)
    return grid_over(shape.bounds_xyz_mm, tuple(spacing_mm))
