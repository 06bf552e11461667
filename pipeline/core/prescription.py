"""What a prescription says."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dicom_io import InputError
from pipeline.core.goal import Goal, Metric
from pipeline.core.settings import EngineSettings

RIGID = "rigid"
"""In place of a REG file: register the two CTs."""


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


@dataclass(frozen=True)
class PaperParameters:
    """A structure's parameters in the published method."""

    beta: float | None = None
    gamma: float = 1.99
    """In units of 1/θ, so that the paper's range is 0 to 2."""
    relaxation: float = 1.0
    """The paper's λ."""


@dataclass(frozen=True)
class Ceiling:
    """A stated dose that no point may pass. It ranks above every goal."""

    value: float
    """Infinite for `ceiling = false`."""
    relative: bool = False
    """Whether `value` is in % of the highest prescribed dose, and not in Gy."""


@dataclass(frozen=True)
class PriorChoice:
    """An earlier course, as the prescription names it."""

    dose: Path
    """An RTDOSE, or a folder."""
    fractions: int | None = None
    recovery: Mapping[str, float] = field(default_factory=dict)
    registration: Path | str | None = None
    """A REG, or `RIGID`."""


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
    protocol: Path | None = None
    """Another file that holds goals of it."""
    ceiling: Ceiling | None = None
    """As stated; None for the default."""
    shortened: tuple[str, ...] = ()
    """The names that may be only the start of an ROI's name, as a competition's sheet has them."""
    priors: tuple[PriorChoice, ...] = ()
    lacking_gy: dict[str, float] = field(default_factory=dict)
    """For a target with only total goals: the dose that the prior courses leave it short of."""
    normalise: Goal | None = None
    """The plan is scaled until it just meets this."""
    models: tuple[Goal, ...] = ()
    """Of NTCP, each with no limit. Those that have one are also among the `goals`."""
    model_tables: Mapping[str, Any] = field(default_factory=dict)
    """The `models` as they were typed."""

    @property
    def measures(self) -> list[Goal]:
        """All that is read off a dose for it."""
        return [*self.goals, *self.models, *filter(None, [self.normalise])]

    @property
    def structure_names(self) -> list[str]:
        named = (name for goal in self.measures for name in (goal.subject, *goal.reads))
        return list(dict.fromkeys([*named, *self.prescribed_gy, *self.paper_parameters]))

    @property
    def levels(self) -> list[Goal]:
        """The goals, and then their second levels."""
        return [*self.goals, *(goal.acceptable for goal in self.goals if goal.acceptable)]

    @property
    def ranks(self) -> list[list[Goal]]:
        """The `levels`, each once, from the most important group to the least."""
        levels = dict.fromkeys(self.levels)
        return [
            [goal for goal in levels if goal.rank == rank]
            for rank in sorted({goal.rank for goal in levels})
        ]

    def require_goals(self) -> None:
        if not self.goals:
            raise InputError(
                f"{self.source}: there are no goals to plan for. Add some under [goals], as in "
                'CTV = ["D95% >= 57 Gy"].'
            )
        self.require_dose_for_ceiling()

    def require_dose_for_ceiling(self) -> None:
        asks_for_dose = any(not goal.upper and goal.dose_gy > 0 for goal in self.goals)
        if self.ceiling and self.ceiling.relative and not (self.prescribed_gy or asks_for_dose):
            raise InputError(
                f"{self.source}: the ceiling is {self.ceiling.value:g}% of the prescribed dose, "
                "but none is prescribed and no goal asks for dose. Give the ceiling in Gy, or add "
                'a line like prescribed = { PTV = "60 Gy" }.'
            )

    def targets_gy(self, volumes_cc: dict[str, float]) -> dict[str, float]:
        """Each target's prescribed dose: as stated, or else its lower goal nearest to D95%."""
        if self.prescribed_gy:
            return dict(self.prescribed_gy)
        own = self.deciding_goals(volumes_cc, total=False)
        return self.lacking_gy | {name: goal.dose_gy for name, goal in own.items()}

    def deciding_goals(self, volumes_cc: dict[str, float], total: bool) -> dict[str, Goal]:
        """Of each structure's lower goals, total or not, the one that is nearest to D95%."""

        def distance(goal: Goal) -> float:
            if goal.metric is Metric.MEAN:
                return 0.45
            return abs(goal.hot_fraction(volumes_cc[goal.structure]) - 0.95)

        lower = [g for g in self.goals if not g.upper and g.dose_gy > 0 and g.total == total]
        return {
            name: min((goal for goal in lower if goal.structure == name), key=distance)
            for name in dict.fromkeys(goal.structure for goal in lower)
        }
