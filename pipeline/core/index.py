"""Indices of conformity, gradient and homogeneity, as a goal can ask for them."""

from dataclasses import dataclass
from enum import Enum


class Formula(Enum):
    """An index that is no point of one DVH.

    The solver weighs all goals in dose. So each of these has a slope: about the share by which a
    dose must change, to change the index by 1.
    """

    PADDICK = -0.3
    GRADIENT = 0.07
    HOMOGENEITY = 1.0


@dataclass(frozen=True)
class Index:
    """It is asked of a target and, but for the homogeneity, measured round it."""

    name: str
    target: str
    target_cc: float = 1.0
    """1 until the patient is known."""
    formula: Formula | None = None
    """None for CI, R50% and D2cm, which are plain goals on the body."""
    level_gy: float = 0.0
    """Of a formula: the target's prescribed dose, unless the goal states one."""
    stated: bool = False
    """Whether the goal states that dose, and so means the index as plan competitions define it."""

    def as_dose_gy(self, value: float) -> float:
        """A dose that stands for this value of a formula, and rises as the index gets worse."""
        assert self.formula is not None
        slope = self.formula.value
        return self.level_gy * (0.5 + slope * (value - (slope < 0)))

    def value_of(self, dose_gy: float) -> float:
        """The reverse of `as_dose_gy`."""
        assert self.formula is not None
        slope = self.formula.value
        return max((dose_gy / self.level_gy - 0.5) / slope + (slope < 0), 0.0)
