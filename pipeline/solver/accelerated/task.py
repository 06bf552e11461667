"""What one run of the method of multipliers is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.core import Goal
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.space import Plan


@dataclass(frozen=True)
class Task:
    ranks: Sequence[Sequence[Goal]]
    bounds: Sequence[Goal] = ()
    """They rank below every goal, and above the steering."""
    steering: float = 1.0
    title: str = ""
    """For the progress line, if this is not the plan itself."""
    needs_first: bool = False
    """Whether it fails if the first rank is not met. The others are then known to be too much."""
    shares_shortfall: bool = True
    """Otherwise a Gy of one goal is worth a Gy of any other in its rank."""
    conflicting: frozenset[Goal] = frozenset()
    """Goals that are known to be in a conflict, and so take their share however small."""
    most_cycles: int = tuning.MOST_CYCLES

    @property
    def goals(self) -> list[Goal]:
        return [goal for rank in self.ranks for goal in rank]


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    kept: dict[Goal, Goal]
    """Each goal, or what it settled for."""
    rivals: dict[Goal, dict[Goal, float]]
    """For each goal or bound that gave way: those that pulled against it, foremost first."""
