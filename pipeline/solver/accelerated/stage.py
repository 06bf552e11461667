"""One problem for the method of multipliers. A solve is a sequence of such stages."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

from pipeline.core import Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.sets import DoseSet
from pipeline.solver.accelerated.setting import Box

# The fields of a goal that can change while its multipliers stay of use.
_INCIDENTAL = (
    "text",
    "priority",
    "converted",
    "relative",
    "robust",
    "beta",
    "acceptable",
    "mandatory",
    "points",
    "steps",
)
# These count only where they are set, so that a state that was stored without them keeps its use.
_NEWER = "total", "let_um_per_kev", "ntcp", "terms"


class Role(Enum):
    REQUIRED = auto()
    """The stage fails unless it holds."""
    WISHED = auto()
    """Its slack is what the stage minimises."""
    BOUND = auto()
    """A β bound. Each point has a slack of its own, so a hopeless one excuses no other."""


@dataclass(frozen=True)
class Term:
    """A goal's part in the Lagrangian."""

    key: str
    """Names the goal without its limit, so that its multipliers outlast a change of that."""
    goal: Goal
    role: Role
    cost: float
    """w: of a unit of slack, before σ. For a bound, it is that of a unit of volume times dose."""
    priority: int = 0
    """Of a wished goal: its place in `Stage.wished`."""

    def size(self, limit: float, level: float) -> float:
        """The factor on caps and margins at this level, or they would swamp a very low dose.

        It has a floor, since a set that is too stiff could not lift a dose off 0.
        """
        least = constants.SMALL_DOSE * (1 if self.goal.upper else abs(limit))
        return min(max(abs(level), least, 1e-6), 1.0)


@dataclass(frozen=True)
class Stage:
    title: str
    """For the progress line and the log."""
    box: Box
    required: Sequence[Goal]
    wished: Sequence[Sequence[Goal]] = ()
    """By priority level. Each level's slack costs `LOWER` times that of the one before."""
    bounds: Sequence[Goal] = ()
    """They rank below the required goals and above the wished ones, whose levels they follow."""
    secondary: float = 0.0
    """ε: the weight of the secondary objective."""
    squares: bool = False
    """Whether a level's sum of squared slacks is minimised, which shares them out, and not their
    plain sum, which leaves few goals with any."""
    costs: Mapping[Goal, float] = field(default_factory=dict)
    """Of wished goals' slack, as shares of the usual cost. By default they are 1."""
    hulls: Mapping[Goal, Sequence[DoseSet]] = field(default_factory=dict)
    """Convex sets to use in place of these goals' own, as a proof needs."""
    first_cap: float = constants.FIRST_CAP
    enough_cap: float = constants.LAST_CAP
    """The cap goes no lower for a wished goal that is clearly missed: a larger one ends sooner."""
    rough: bool = False
    """Whether it may end with goals a little off their limits, since a later stage mends that."""
    hasty: bool = False
    """Whether it gives up once a required goal stalls far off, since later stages try again."""
    going_on: bool = False
    """Whether it starts from the state of an earlier solve."""
    first_scale: float = 1.0
    least_rounds: int = 0
    most_cycles: int = constants.MOST_CYCLES

    @cached_property
    def terms(self) -> list[Term]:
        seen: Counter[str] = Counter()
        terms = []
        for goal, role, cost, level in self._parts():
            seen[name := _name(goal, role is Role.BOUND, goal in self.hulls)] += 1
            terms.append(Term(f"{name} {seen[name]}", goal, role, cost, level))
        return terms

    @property
    def goals(self) -> list[Goal]:
        return [*self.required, *(goal for level in self.wished for goal in level)]

    @property
    def is_exact(self) -> bool:
        """Whether its result is worth the many cycles that the last tenth of a Gy takes."""
        return self.enough_cap == constants.LAST_CAP

    def best(self, plans: Sequence[Plan]) -> Plan:
        """The one that lacks least of the required goals, and then of each wished level."""
        if len(plans) == 1 or self.hulls:
            return plans[0]
        return min(plans, key=lambda plan: plan.shortfalls([self.required, *self.wished]))

    def _parts(self) -> Iterator[tuple[Goal, Role, float, int]]:
        for level, goals in enumerate(self.wished):
            cost = constants.WISHED_COST * constants.LOWER**level
            yield from (
                (goal, Role.WISHED, cost * self.costs.get(goal, 1), level) for goal in goals
            )
        for goal in self.required:
            yield goal, Role.REQUIRED, constants.REQUIRED_COST, 0
        for goal in self.bounds:
            cost = constants.BOUND_COST * (constants.HOT_OVER_COLD if goal.upper else 1)
            yield goal, Role.BOUND, cost, 0


def _name(goal: Goal, is_bound: bool, is_hull: bool) -> str:
    """A digest, since a stored state should not spell out what the user typed."""
    limit = "volume" if goal.on_volume else "dose_gy"
    kind = {name: each for name, each in vars(goal).items() if name not in (limit, *_INCIDENTAL)}
    kind = {name: each for name, each in kind.items() if each or name not in _NEWER}
    numbers = {name: float(each) for name, each in kind.items() if isinstance(each, int | float)}
    described = kind | numbers, is_bound, is_hull
    return hashlib.sha256(ascii(described).encode()).hexdigest()[:16]
