"""What the method asks of a set Q: the residual z − P(z) of its projection P.

Doses are signed, so that every set is an upper one: a lower goal negates its dose and its level.
The shifted dose z is the signed dose plus the scaled multiplier u.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Goal
from pipeline.structures import Points

Doses = NDArray[np.float32]
Vector = NDArray[np.float64]
Names = NDArray[np.int64]


class Multiplier(NamedTuple):
    """One set's scaled multiplier."""

    scaled: Doses = np.zeros(1, np.float32)
    """u: one for the whole set, or one for each of `points`."""
    points: Names = np.empty(0, np.int64)
    """Names that outlast a new choice of the working set."""
    offset: float = 0.0
    """What the report makes of the goal, less what the set's own sample of points does."""


class Parameters(NamedTuple):
    """What a set is given for one round."""

    multiplier: Multiplier
    lowest: float
    """No lower level will be asked of it."""
    smoothing: float
    """P is averaged over exempt volumes within this share of the goal's."""
    exempt_cc: float | None
    """In place of the goal's own."""
    knee: float
    """For a bound, w/ρ: the residual from which a point takes slack. Else it is infinite."""


class Shifted(NamedTuple):
    """A dose, as one set has measured it."""

    z: NDArray
    reached: float
    """The signed dose that decides the goal; -inf if that is too far inside to be known."""
    parameters: Parameters
    extra: tuple = ()
    """Whatever else the set worked out, and does not want to work out twice."""


class Sums(NamedTuple):
    """With D(b) = ½‖z − P(z)‖² at the level b, these are D, −D′ and D″."""

    half_square: float
    total: float
    """The residuals z − P(z), summed by volume. Times ρ, it is the multiplier y."""
    volume: float
    """Of the points that P moves."""


class Derivative(NamedTuple):
    """A sum of two parts. That by voxel is yet to be taken through Aᵀ."""

    by_voxel: Doses
    by_weight: Vector


@dataclass(frozen=True, eq=False)
class DoseSet(ABC):
    """One goal in one scenario. A new kind of goal is a subclass, chosen in `Setting._set`."""

    goal: Goal
    scenario: int
    """The dose that it reads, as `Problem.cases` numbers them."""
    points: Points | None = field(default=None, kw_only=True)
    """Where it reads the dose; None if it needs only the weights."""
    exponent: ClassVar[float] = 1.0
    """The multiplier y grows with this power of u."""

    @property
    def sign(self) -> int:
        return 1 if self.goal.upper else -1

    def near(self, signed: Doses, edge: float, exempt_cc: float | None) -> Self:
        """The set on the points that matter while the level stays above `edge`.

        `signed` has a signed dose for every voxel, and `exempt_cc` is as in `Parameters`.
        """
        return self

    def aligned(self, multiplier: Multiplier) -> Multiplier:
        """An earlier multiplier, as it applies to the present points."""
        return multiplier if len(multiplier.scaled) == 1 else Multiplier()

    @abstractmethod
    def measure(self, weights: Vector, dose: Doses, parameters: Parameters) -> Shifted:
        """Read the dose, and return it signed, with the multiplier and its offset added.

        `dose` is unsigned and in units of `Setting.unit_gy`. It has a place for every voxel, but
        is up to date only round `points`.
        """

    @abstractmethod
    def sums(self, shifted: Shifted, level: float) -> Sums: ...

    @abstractmethod
    def add_gradient(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        """Of ½ρ‖z − P(z)‖², by the unsigned dose or by the weights."""

    @abstractmethod
    def add_curvature(self, shifted: Shifted, level: float, rho: float, into: Derivative) -> None:
        """As `add_gradient`, for the diagonal of the second derivative."""

    def stepped(self, shifted: Shifted, level: float) -> Multiplier:
        """The next multiplier. With one u for the whole set, u ← z − P(z) at its deciding dose."""
        old = shifted.parameters.multiplier
        u = max(shifted.reached + float(old.scaled[0]) - level, 0.0)
        return old._replace(scaled=np.array([u], np.float32))

    @property
    def is_convex(self) -> bool:
        """If every set is, a stall is the optimum. If not, it may be a local minimum."""
        return False

    @property
    def is_sampled(self) -> bool:
        """Whether the report may find another value than `reached`, so that it needs an offset."""
        return True
