"""One dose, scored on every structure and goal."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pipeline.core import CourseDose, Goal
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.indices import Indices
from pipeline.evaluation.verdict import Verdict
from pipeline.structures import ContourRegion


@dataclass(frozen=True)
class ScenarioScore:
    name: str
    dvhs: dict[str, CumulativeDvh]
    verdicts: tuple[Verdict, ...]


@dataclass(frozen=True, kw_only=True)
class ScoredPlan(CourseDose):
    dvhs: dict[str, CumulativeDvh]
    """By structure name, for every structure with a volume."""
    verdicts: tuple[Verdict, ...]
    indices: Indices = field(default_factory=Indices)
    ntcp: tuple[Verdict, ...] = ()
    """For each model. `achieved` is its probability, in %."""
    mean_let_kev_um: dict[str, float | None] = field(default_factory=dict)
    """By structure, if the dose has an LET: weighted by dose, and None where there is no dose."""
    scenarios: tuple[ScenarioScore, ...] = ()
    """If there are any, the nominal one comes first."""
    robust: bool = False
    """Whether the goals were asked to hold in every scenario. `verdicts` then holds the worst
    case of each goal that is not exempt."""

    def worst_case(self, goal: int) -> tuple[str, Verdict]:
        """The scenario's name and its verdict, for the goal at that place."""
        return worst_case(self.scenarios, goal)

    @property
    def by_level(self) -> dict[Goal, Verdict]:
        """Second levels too."""
        seconds = (verdict.second for verdict in self.verdicts if verdict.second)
        return {verdict.goal: verdict for verdict in (*self.verdicts, *seconds)}

    @property
    def probabilities(self) -> dict[str, float]:
        """Of each NTCP model, from 0 to 1, by its name."""
        return {each.goal.ntcp.name: each.achieved / 100 for each in self.ntcp if each.goal.ntcp}

    @property
    def score(self) -> tuple[float, float] | None:
        """Its points, and those that there are to get; None if no goal has any."""
        scored = [
            (v.points or 0.0, v.goal.points) for v in self.verdicts if v.goal.points is not None
        ]
        return (sum(own for own, _ in scored), sum(of for _, of in scored)) if scored else None

    @property
    def lack(self) -> tuple[float, ...]:
        """Of two plans for the same goals, the one whose lack sorts first is the better.

        It has, rank by rank, how many goals are missed and by how much; and then the points lost.
        """
        plain = [verdict for verdict in self.by_level.values() if verdict.points is None]
        found: list[float] = []
        for rank in sorted({verdict.goal.rank for verdict in plain}):
            missed = [each for each in plain if each.goal.rank == rank and not each.met]
            found += [len(missed), sum(each.spare_gy**2 for each in missed)]
        return *found, self.score[1] - self.score[0] if self.score else 0.0

    @property
    def status(self) -> str:
        if not self.verdicts:
            return "no goals"
        return "met" if all(verdict.met for verdict in self.verdicts) else "missed"


def worst_case(scenarios: Sequence[ScenarioScore], goal: int) -> tuple[str, Verdict]:
    cases = ((scenario.name, scenario.verdicts[goal]) for scenario in scenarios)
    return min(cases, key=lambda case: (case[1].margin, case[1].spare_gy))


def highest_dose_gy(plans: Sequence[ScoredPlan]) -> float:
    return max((dvh.max_gy for plan in plans for dvh in plan.dvhs.values()), default=0.0)


def uncovered_warning(
    name: str, region: ContourRegion, grid_name: str, dvh: CumulativeDvh | None = None
) -> str:
    """Empty if the whole structure is inside the grid."""
    if region.covered_share == 1:
        return ""
    outside = 100 * (1 - region.covered_share)
    share = f"{outside:.1f}%" if outside >= 0.05 else "Under 0.1%"
    warning = f"{share} of {name} is outside {grid_name}. That part counts as 0 Gy."
    if dvh is not None and region.covered_share > 0.001 and outside >= 1:
        warning += f" The part inside has a mean of {dvh.mean_gy / region.covered_share:.3g} Gy."
    return warning
