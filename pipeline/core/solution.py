"""What a solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from pipeline.core.goal import Goal

ANYWHERE = "(anywhere)"
"""Stands for a structure's name, in a bound on the whole grid."""


class Stop(Enum):
    GOALS_MET = "all goals hold"
    CYCLE_LIMIT = "the cycle limit was reached"
    TIME_LIMIT = "the time limit was reached"
    INTERRUPTED = "it was interrupted"
    STALLED = "it could get no nearer"
    CALLBACK = "the callback asked it to"
    GIVEN = "it returned its weights"

    @property
    def early(self) -> bool:
        return self in (Stop.TIME_LIMIT, Stop.INTERRUPTED, Stop.CALLBACK)


@dataclass(frozen=True)
class Easing:
    would_hold_at: float | None
    """In a goal's own unit: the nearest limit at which the rest of its group was met."""
    enough: bool = True
    """False if goals outside the group then had to go or, with no value, the search ran out."""
    bound: float | None = None
    """In a goal's own unit: no plan gets beyond this with the rest of its group. It is proved."""


@dataclass(frozen=True)
class Site:
    """Where a target and an organ are too near for the goals of a conflict."""

    target: str
    organ: str
    inside_cc: float
    """Of the target, within the organ."""
    distance_mm: float
    near_cc: float
    """Of the target, within that distance of the organ. It includes `inside_cc`."""
    at_xyz_mm: tuple[float, float, float]


@dataclass(frozen=True)
class Conflict:
    """Goals that were not met together. The first is the missed goal that it explains."""

    goals: tuple[Goal, ...]
    proof: str = ""
    """Why no dose at all could meet them, if that is so."""
    minimal: bool = True
    """False if the search ended before each member was shown to be needed."""
    easings: tuple[Easing, ...] = ()
    """One for each goal, if they were looked for."""
    results: tuple[Goal, ...] = ()
    """Goals outside the group that were lost only as a result of it."""
    site: Site | None = None

    @property
    def proved(self) -> bool:
        return bool(self.proof) or any(each.bound is not None for each in self.easings)

    @property
    def members(self) -> list[tuple[Goal, Easing]]:
        return list(zip(self.goals, self.easings or repeat(Easing(None)), strict=False))


@dataclass(frozen=True)
class BoundResult:
    """A Dmin or Dmax that ranks below every stated goal: the paper's β."""

    bound: Goal
    passed_gy: float | None = None
    """The dose that is furthest beyond it; None if it holds."""
    at_xyz_mm: tuple[float, float, float] | None = None
    gave_way_to: Goal | None = None
    """The goal or other bound that pulled hardest against it."""


@dataclass(frozen=True)
class Start:
    """An earlier plan for a solver to go on from."""

    weights: NDArray[np.float64]
    """As `Solution.weights`: for a deliverable photon plan, the machine's settings."""
    state: Mapping[str, NDArray] = field(default_factory=dict)
    """As `Solution.state`. The solver ignores whatever does not fit its problem."""


@dataclass(frozen=True)
class Solution:
    solver: str
    weights: NDArray[np.float64]
    stop: Stop
    cycles: int
    history_cycles: NDArray[np.int64]
    history_spare_gy: NDArray[np.float64]
    """A row per entry of `history_cycles` and a column per goal: the solver's own estimate."""
    conflicts: tuple[Conflict, ...] = ()
    met_before_minimum: bool = False
    """Whether all goals held before the minimum weight was imposed."""
    untightened: NDArray[np.float64] | None = None
    """The weights before tightening, if that was done."""
    least_weights: NDArray[np.float64] | None = None
    """Each weight is 0, or at least this."""
    bounds: tuple[BoundResult, ...] = ()
    state: Mapping[str, NDArray] = field(default_factory=dict)
    """The solver's multipliers and penalties, as plain arrays of numbers or text."""
    ceiling_gy: float | None = None
    """The dose that no point was allowed to pass, if one applied."""
    explained: bool = True
    """False if the trials that explain a missed goal were skipped on request."""
    normalised_by: float | None = None
    """The factor that the solver's weights were then scaled by. `stop` speaks of them before it."""

    @property
    def distinct_conflicts(self) -> list[Conflict]:
        """Each group once, although it may explain several missed goals."""
        firsts = {frozenset(each.goals): each for each in reversed(self.conflicts)}
        return [each for each in self.conflicts if firsts[frozenset(each.goals)] is each]
