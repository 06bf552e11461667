"""The isocentre plane: where its maps are sampled, and how a fluence spreads into them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

from pipeline.engines.photons.kernel import TERMS, Kernel

STEP_MM = 2
# Outside the field only scatter is left, which is ever smoother. Whole mm, so that a table by the
# mm is exact between them.
_OUTER_STEPS_MM = (2, 2, 2, 3, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 40, 55, 75, 110)
FAR_SAMPLES = 10
"""This many at each end are over 25 mm from the field."""
# What reading between the samples adds to a Gaussian's variance, on average.
READING_MM2, _LEAST_SIGMA_MM = STEP_MM**2 / 6, 0.4

Values = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Axis:
    """Along the collimator's X or Y."""

    edges_mm: Values
    """Of the fluence's pixels."""
    sharp_mm: tuple[float, float] | None = None
    """Where the fluence has edges, if the rest is only what shut leaves let through."""

    @cached_property
    def centres_mm(self) -> Values:
        return (self.edges_mm[1:] + self.edges_mm[:-1]) / 2

    @cached_property
    def field_mm(self) -> Values:
        """The first and the last of the close samples, between which all the edges lie."""
        low_mm, high_mm = self.sharp_mm or self.edges_mm[[0, -1]]
        return STEP_MM * np.array([np.floor(low_mm / STEP_MM), np.ceil(high_mm / STEP_MM)])

    @cached_property
    def samples_mm(self) -> Values:
        low, high = self.field_mm / STEP_MM
        inner_mm, outer_mm = STEP_MM * np.arange(low, high + 1), np.cumsum(_OUTER_STEPS_MM)
        return np.concatenate([inner_mm[0] - outer_mm[::-1], inner_mm, inner_mm[-1] + outer_mm])

    @cached_property
    def index_by_mm(self) -> NDArray[np.float32]:
        """The place among the samples of each mm from the first sample on."""
        each_mm = np.arange(self.samples_mm[0], self.samples_mm[-1] + 1)
        return np.interp(each_mm, self.samples_mm, np.arange(len(self.samples_mm))).astype(
            np.float32
        )

    def spreading(self, sigmas_mm: Values) -> NDArray[np.float32]:
        """For each Gaussian, what each sample gets of each pixel."""
        sigmas_mm = np.sqrt(np.maximum(sigmas_mm**2 - READING_MM2, _LEAST_SIGMA_MM**2))
        apart = (self.edges_mm - self.samples_mm[:, None]) / (2**0.5 * sigmas_mm[:, None, None])
        shares = np.diff(erf(apart)) / 2
        shares[:, [0, -1]] = 0  # what lies beyond the samples reads these
        return np.where(shares > 1e-9, shares, 0).astype(np.float32)  # tiny floats are slow


@dataclass(frozen=True, eq=False)
class FluencePlane:
    x: Axis
    y: Axis

    @cached_property
    def radii_mm(self) -> Values:
        return np.hypot(self.y.centres_mm[:, None], self.x.centres_mm)

    @property
    def map_shape(self) -> tuple[int, int, int]:
        return len(self.y.samples_mm), len(self.x.samples_mm), TERMS


class Spreader:
    """From a fluence, indexed [y, x], to the kernel's maps, and back."""

    def __init__(self, plane: FluencePlane, kernel: Kernel) -> None:
        self.kernel, self._shape = kernel, plane.map_shape
        self.along_x = plane.x.spreading(kernel.sigmas_mm)
        self.along_y = plane.y.spreading(kernel.sigmas_mm)

    def maps(self, fluence: NDArray[np.float32]) -> NDArray[np.float32]:
        spread = self.along_y @ (fluence @ self.along_x.transpose(0, 2, 1))
        return (spread.reshape(len(spread), -1).T @ self.kernel.mix).reshape(self._shape)

    def transposed(self, maps: NDArray[np.float32]) -> NDArray[np.float32]:
        spread = (self.kernel.mix @ maps.reshape(-1, TERMS).T).reshape(-1, *self._shape[:2])
        return (self.along_y.transpose(0, 2, 1) @ spread @ self.along_x).sum(axis=0)
