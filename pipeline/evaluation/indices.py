"""Conformity, homogeneity, gradient and integral dose. An undefined index is None."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pipeline.core import Formula, Index
from pipeline.evaluation.dvh import CumulativeDvh

NO_ISODOSE_GRADIENT = 100.0
"""What a goal counts for the gradient index of a dose that nowhere reaches the target's."""


@dataclass(frozen=True)
class TargetIndices:
    prescribed_gy: float
    conformity: float | None
    """Paddick's."""
    homogeneity: float | None
    """(D2% − D98%) / D50%."""
    gradient: float | None
    """The volume at half the prescribed dose, over that at all of it."""


@dataclass(frozen=True)
class Indices:
    targets: dict[str, TargetIndices] = field(default_factory=dict)
    integral_gy_l: float | None = None
    inside: str = ""
    """What the volumes were taken inside: the body's name, or "the dose grid"."""


def find_indices(
    dvhs: Mapping[str, CumulativeDvh],
    targets_gy: Mapping[str, float],
    spills: Mapping[str, CumulativeDvh],
    body: CumulativeDvh,
    inside: str,
) -> Indices:
    """A target that is not in `spills` has all of the body to itself."""
    targets = {}
    for name, dose_gy in targets_gy.items():
        target, around = dvhs[name], [spills[name], dvhs[name]] if name in spills else [body]
        full_cc, half_cc = (sum(e.volume_cc_at(dose_gy / n) for e in around) for n in (1, 2))
        targets[name] = TargetIndices(
            dose_gy,
            _paddick(target, dose_gy, full_cc),
            _homogeneity(target),
            half_cc / full_cc if full_cc else None,
        )
    return Indices(targets, body.mean_gy * body.volume_cc / 1000, inside)


def index_value(index: Index, target: CumulativeDvh, spill: CumulativeDvh) -> float:
    """Of an index that has a formula. The homogeneity has no use for `spill`."""
    level_gy = index.level_gy
    if index.formula is Formula.HOMOGENEITY:
        if index.stated:
            return (_dose_gy(target, 0.01) - _dose_gy(target, 0.99)) / level_gy
        return 1.0 if (value := _homogeneity(target)) is None else value
    full_cc, half_cc = (sum(e.volume_cc_at(level_gy / n) for e in (target, spill)) for n in (1, 2))
    if index.formula is Formula.PADDICK:
        return _paddick(target, level_gy, full_cc)
    return min(half_cc / full_cc, NO_ISODOSE_GRADIENT) if full_cc else NO_ISODOSE_GRADIENT


def _paddick(target: CumulativeDvh, level_gy: float, isodose_cc: float) -> float:
    covered_cc = target.volume_cc_at(level_gy)
    return covered_cc**2 / (target.volume_cc * max(isodose_cc, covered_cc)) if covered_cc else 0.0


def _homogeneity(target: CumulativeDvh) -> float | None:
    hot_gy, cold_gy, median_gy = (_dose_gy(target, share) for share in (0.02, 0.98, 0.5))
    return (hot_gy - cold_gy) / median_gy if median_gy else None


def _dose_gy(dvh: CumulativeDvh, share: float) -> float:
    return dvh.dose_gy_at(share * dvh.volume_cc) or 0.0
