"""What a prescription says."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

from dicom_io import InputError
from pipeline.core.settings import EngineSettings


def folded(name: str) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def one_message(faults: Sequence[str], closing: str = "") -> str:
    """So that all can be put right at once."""
    faults = list(dict.fromkeys(faults))
    if len(faults) == 1:
        return f"{faults[0]} {closing}".rstrip()
    lines = [f"{len(faults)} things need a look:", *(f"  - {fault}" for fault in faults), closing]
    return "\n".join(lines).rstrip()


class Metric(Enum):
    DOSE_AT_VOLUME = "D"
    VOLUME_AT_DOSE = "V"
    MIN = "Dmin"
    MAX = "Dmax"
    MEAN = "Dmean"


@dataclass(frozen=True)
class Goal:
    """One point that a structure's DVH must pass below (`upper`) or above, or a mean dose."""

    structure: str
    text: str
    """`structure` and `text` are as the user typed them."""
    metric: Metric
    upper: bool
    dose_gy: float
    volume: float = 0.0
    volume_unit: str = "%"
    priority: int | None = None
    cold: bool = False
    """Whether `volume` counts from the cold end, as in TG-263's DC and CV."""
    converted: bool = False
    """Whether the dose was typed in cGy or %."""
    robust: bool = True
    """Whether a robust plan must meet it in every scenario."""
    relative: bool = False
    """Whether the dose was typed in % of the prescribed one."""
    beta: float | None = None
    """How far, as a share of its dose, the part that it exempts may pass it. None for the
    default, and inf for no bound."""

    def __str__(self) -> str:
        return f"{self.structure}: {self.text}"

    @property
    def unit(self) -> str:
        """The unit of the limit and of the achieved value."""
        return self.volume_unit if self.metric is Metric.VOLUME_AT_DOSE else "Gy"

    @property
    def at_most(self) -> bool:
        """Whether the achieved value must stay at or below the limit."""
        return self.upper != (self.cold and self.metric is Metric.VOLUME_AT_DOSE)

    @property
    def limit(self) -> float:
        return self.volume if self.metric is Metric.VOLUME_AT_DOSE else self.dose_gy

    def hot_fraction(self, structure_cc: float) -> float:
        """The share of the structure that has `dose_gy` or more, if the goal is just met."""
        if self.metric is Metric.MIN:
            return 1.0
        if self.metric is Metric.MAX:
            return 0.0
        share = self.volume / (100 if self.volume_unit == "%" else structure_cc)
        return max(1 - share, 0.0) if self.cold else share


@dataclass(frozen=True)
class PaperParameters:
    """A structure's parameters in the published method."""

    beta: float | None = None
    gamma: float = 1.99
    """In units of 1/θ, so that the paper's range is 0 to 2."""
    relaxation: float = 1.0
    """The paper's λ."""


@dataclass(frozen=True)
class Prescription:
    source: str
    """Where it came from, for messages."""
    goals: tuple[Goal, ...]
    fractions: int | None = None
    prescribed_gy: dict[str, float] = field(default_factory=dict)
    paper_parameters: dict[str, PaperParameters] = field(default_factory=dict)
    engine: EngineSettings = field(default_factory=EngineSettings)
    rbe: float | None = None
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Other ROI names for a name, most wanted first."""
    optional: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """Warnings from reading it."""
    weighted: bool = False
    """Whether it speaks of Gy(RBE) anywhere."""

    @property
    def structure_names(self) -> list[str]:
        named = [*(goal.structure for goal in self.goals), *self.prescribed_gy]
        return list(dict.fromkeys([*named, *self.paper_parameters]))

    @property
    def ranks(self) -> list[list[int]]:
        """The goals' places, grouped by priority, most important first."""
        priorities = [goal.priority or math.inf for goal in self.goals]
        return [
            [place for place, own in enumerate(priorities) if own == priority]
            for priority in sorted(set(priorities))
        ]

    def require_goals(self) -> None:
        if not self.goals:
            raise InputError(
                f"{self.source}: there are no goals to plan for. Add some under [goals], as in "
                'CTV = ["D95% >= 57 Gy"].'
            )

    def targets_gy(self, volumes_cc: dict[str, float]) -> dict[str, float]:
        """Each target's prescribed dose: as stated, or else its lower goal nearest to D95%."""
        if self.prescribed_gy:
            return dict(self.prescribed_gy)

        def distance(goal: Goal) -> float:
            if goal.metric is Metric.MEAN:
                return 0.45
            return abs(goal.hot_fraction(volumes_cc[goal.structure]) - 0.95)

        targets_gy: dict[str, float] = {}
        lower = [goal for goal in self.goals if not goal.upper and goal.dose_gy > 0]
        for name in dict.fromkeys(goal.structure for goal in lower):
            own = [goal for goal in lower if goal.structure == name]
            targets_gy[name] = min(own, key=distance).dose_gy
        return targets_gy
