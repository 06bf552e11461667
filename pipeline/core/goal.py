"""One goal, as it is planned for and as it is shown."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, assert_never

from pipeline.core.biology.ntcp import Ntcp
from pipeline.core.index import Formula, Index

Rank = tuple[bool, bool, float, bool]


class Metric(Enum):
    DOSE_AT_VOLUME = "D"
    VOLUME_AT_DOSE = "V"
    MIN = "Dmin"
    MAX = "Dmax"
    MEAN = "Dmean"
    """Or any other one function of the whole dose, such as a gEUD or an index's formula."""


@dataclass(frozen=True)
class Scale:
    """A linear-quadratic dose, for a course of equal fractions. It takes numbers or arrays."""

    name: str
    """EQD2 or BED."""
    alpha_beta_gy: float
    fractions: int

    def __str__(self) -> str:
        return f"{self.name}({self.alpha_beta_gy:g})"

    def of(self, physical_gy: Any) -> Any:
        return physical_gy * (1 + physical_gy / self._knee_gy) / self._divisor

    def slope(self, physical_gy: Any) -> Any:
        return (1 + 2 * physical_gy / self._knee_gy) / self._divisor

    def physical_gy(self, scaled_gy: Any) -> Any:
        bed_gy = scaled_gy * self._divisor
        return 2 * bed_gy / (1 + (1 + 4 * bed_gy / self._knee_gy) ** 0.5)

    def in_fractions(self, fractions: int) -> "Scale":
        return replace(self, fractions=fractions)

    @property
    def _knee_gy(self) -> float:
        return self.fractions * self.alpha_beta_gy

    @property
    def _divisor(self) -> float:
        return 1 + 2 / self.alpha_beta_gy if self.name == "EQD2" else 1.0


@dataclass(frozen=True)
class Goal:
    """One point that a structure's DVH must pass below (`upper`) or above, or a mean dose.

    `dose_gy` and `volume` are plain ones. `limit` and `unit` are those that the user reads.
    """

    structure: str
    text: str
    """`structure` and `text` are as the user typed them, unless it is an `index`."""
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
    scale: Scale | None = None
    exponent: float = 1.0
    """Of a mean: gEUD's a."""
    index: Index | None = None
    acceptable: "Goal | None" = None
    """A protocol's second level."""
    mandatory: bool | None = None
    """For a goal of one level: whether it counts as a second level, or as a first."""
    second: bool = False
    """Whether it is another goal's `acceptable`."""
    points: float | None = None
    """What a scorecard gives for meeting it."""
    steps: tuple[tuple[float, float], ...] = ()
    """Shares of the way from the `acceptable` limit to its own, each with its points. By default,
    there are none at the start, and they rise evenly."""
    total: bool = False
    """Whether it counts the prior courses too. `dose_gy` is then the plain dose that would, in the
    new course's fractions, be worth as much as the total."""
    let_um_per_kev: float = 0.0
    """If it is on physical dose × (1 + c × LETd): that c."""
    ntcp: Ntcp | None = None
    terms: "tuple[Goal, ...]" = ()
    """The metrics that `ntcp` takes."""

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}{self.total_mark}{' (acceptable)' * self.second}"

    @property
    def total_mark(self) -> str:
        """What follows its text, wherever that is shown."""
        return " (total)" * self.total

    @property
    def reads(self) -> tuple[str, ...]:
        """The structures whose DVHs its value comes from."""
        if self.terms:
            return tuple(term.structure for term in self.terms)
        return (self.structure, self.subject) if self.formula else (self.structure,)

    @property
    def dose_kind(self) -> tuple[bool, Scale | None, float]:
        """The doses of two goals can be compared only if this is the same."""
        return self.total, self.scale if self.total else None, self.let_um_per_kev

    @property
    def on_own_dose(self) -> bool:
        """Whether it is judged on the plan's dose as it is, with no prior dose or LET."""
        return not (self.total or self.let_um_per_kev)

    @property
    def stands_in(self) -> bool:
        """Whether `dose_gy` is no dose of the plan's, but stands for an index or a probability."""
        return bool(self.formula or self.ntcp)

    @property
    def side(self) -> tuple[object, ...]:
        """The goals that have this in common share one bound on cold or hot spots."""
        return self.structure, self.upper, self.dose_kind

    @property
    def subject(self) -> str:
        """The name that it was typed under."""
        return self.index.target if self.index else self.structure

    @property
    def rank(self) -> Rank:
        """The lowest comes first. All that is needed to be acceptable ranks above the rest.

        Goals with points come last, and all together.
        """
        if self.points is not None:
            return True, False, math.inf, False
        wished = self.acceptable is not None or self.mandatory is False
        return (
            False,
            wished,
            self.priority or math.inf,
            not (wished or self.second or self.mandatory),
        )

    @property
    def scores(self) -> list[tuple[float, float]]:
        """Limits with their points, from the worst to its own. Points are linear between them."""
        worst = self.acceptable.limit if self.acceptable else self.limit
        steps = self.steps or ([(0.0, 0.0)] if self.acceptable else [])
        between = [(worst + way * (self.limit - worst), points) for way, points in steps]
        return [*between, (self.limit, self.points or 0.0)]

    @property
    def least_points(self) -> float:
        return self.steps[0][1] if self.steps else 0.0

    @property
    def formula(self) -> Formula | None:
        return self.index.formula if self.index else None

    @property
    def on_volume(self) -> bool:
        return self.metric is Metric.VOLUME_AT_DOSE

    @property
    def curved(self) -> bool:
        """Whether it is a function of the whole dose that is not linear, such as a gEUD.

        Proofs leave such a goal out, and the published solver refuses it.
        """
        plain = self.exponent == 1 and self.scale is None and not (self.stands_in or self.total)
        return self.metric is Metric.MEAN and not plain

    @property
    def unit(self) -> str:
        """The unit of the limit and of the achieved value."""
        if self.ntcp:
            return "%"
        if self.on_volume or self.formula:
            return "" if self.index else self.volume_unit
        if self.let_um_per_kev:
            return f"Gy LET({self.let_um_per_kev:g})"
        return f"Gy {self.scale}" if self.scale else "Gy"

    @property
    def at_most(self) -> bool:
        """Whether the achieved value must stay at or below the limit."""
        return self.upper != ((self.cold and self.on_volume) or self.formula is Formula.PADDICK)

    @property
    def limit(self) -> float:
        plain = self.volume if self.on_volume else self.dose_gy
        derived = self.scale or self.index or self.ntcp
        return float(f"{self.shown(plain):.13g}") if derived else plain

    def shown(self, plain: float) -> float:
        """In `unit`, from a dose or volume."""
        if self.ntcp:
            return 100 * self.ntcp.probability(plain)
        if self.index and self.formula:
            return self.index.value_of(plain)
        if self.on_volume:
            return plain / self.index.target_cc if self.index else plain
        return float(self.scale.of(plain)) if self.scale else plain

    def with_limit(self, limit: float) -> "Goal":
        """The text stays as it is."""
        if self.ntcp:
            return replace(self, dose_gy=self.ntcp.dose_gy_at(limit / 100))
        if self.index and self.formula:
            return replace(self, dose_gy=self.index.as_dose_gy(limit))
        if self.on_volume:
            return replace(self, volume=limit * self.index.target_cc if self.index else limit)
        return replace(self, dose_gy=self.scale.physical_gy(limit) if self.scale else limit)

    def in_fractions(self, fractions: int | None) -> "Goal":
        """The same goal, for a course of that many."""
        if self.terms:
            terms = tuple(term.in_fractions(fractions) for term in self.terms)
            return replace(self, terms=terms, scale=self.scale and terms[0].scale)
        if self.scale is None or fractions in (None, self.scale.fractions):
            return self
        scale = self.scale.in_fractions(fractions or 1)
        second = self.acceptable.in_fractions(fractions) if self.acceptable else None
        dose_gy = scale.physical_gy(self.scale.of(self.dose_gy))
        return replace(self, scale=scale, dose_gy=dose_gy, acceptable=second)

    def hot_fraction(self, structure_cc: float) -> float:
        """The share of the structure that has `dose_gy` or more, if the goal is just met."""
        match self.metric:
            case Metric.MIN:
                return 1.0
            case Metric.MAX:
                return 0.0
            case Metric.DOSE_AT_VOLUME | Metric.VOLUME_AT_DOSE | Metric.MEAN:
                share = self.volume / (100 if self.volume_unit == "%" else structure_cc)
                return max(1 - share, 0.0) if self.cold else share
        # A new metric must not pass for a point of the DVH, or proofs about it would be false.
        assert_never(self.metric)

    def exempts_most(self, structure_cc: float) -> bool:
        """Such as the top of the range "D95% 60 to 62 Gy", which says nothing of hot spots."""
        hot = self.hot_fraction(structure_cc)
        return self.metric is not Metric.MEAN and (hot if self.upper else 1 - hot) > 0.5
