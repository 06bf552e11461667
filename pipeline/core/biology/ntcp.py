"""Models of normal tissue complication probability (NTCP)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

_NORMAL = NormalDist()
# A usual value of any term, in Gy or in %. It only sets the scale of `as_dose_gy`.
_USUAL = 50.0
# Of a term, so that any power of it is real; and of a probability's distance from 0 or 1.
_LEAST_VALUE, _LEAST_SHARE = 1e-9, 1e-15


@dataclass(frozen=True)
class Ntcp:
    """The probability is a function of `intercept` + Σ coefficient × value^power.

    That is the logistic function or, for Lyman, Kutcher and Burman's model, the normal distribution
    of one term, the gEUD. The values are dose metrics, which a `Goal` holds as its `terms`.
    """

    name: str
    is_lkb: bool
    intercept: float
    coefficients: tuple[float, ...]
    powers: tuple[float, ...]

    def as_dose_gy(self, values: Sequence[float]) -> float:
        """A dose that stands for the sum, as the solver weighs all goals in dose."""
        terms = zip(self.coefficients, values, self.powers, strict=True)
        return sum(c * max(value, _LEAST_VALUE) ** p for c, value, p in terms) / self._per_gy

    def slopes(self, values: Sequence[float]) -> list[float]:
        """Of `as_dose_gy`, by each value."""
        terms = zip(self.coefficients, values, self.powers, strict=True)
        return [c * p * max(v, _USUAL / 1000) ** (p - 1) / self._per_gy for c, v, p in terms]

    def probability(self, dose_gy: float) -> float:
        """From 0 to 1, for what `as_dose_gy` gave."""
        total = self.intercept + self._per_gy * dose_gy
        return _NORMAL.cdf(total) if self.is_lkb else (1 + math.tanh(total / 2)) / 2

    def dose_gy_at(self, probability: float) -> float:
        """The reverse of `probability`."""
        share = min(max(probability, _LEAST_SHARE), 1 - _LEAST_SHARE)
        total = _NORMAL.inv_cdf(share) if self.is_lkb else math.log(share / (1 - share))
        return (total - self.intercept) / self._per_gy

    @property
    def _per_gy(self) -> float:
        terms = zip(self.coefficients, self.powers, strict=True)
        return sum(abs(c) * _USUAL ** (p - 1) for c, p in terms) or 1.0
