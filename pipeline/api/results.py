"""What `plan`, `solve` and `compare` return."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import InitVar, dataclass, field, replace
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from dicom_io import Dose, Grid, InputError
from pipeline.api.measures import Dvh, Gamma, public_gamma
from pipeline.evaluation import Findings, ScoredPlan, Verdict
from pipeline.export import SavedPlan
from pipeline.report import (
    bound_lines,
    conflict_notes,
    draw_dvhs,
    gamma_lines,
    goals_html,
    root_cause,
    rule_lines,
    stop_line,
    structure_inks,
)
from pipeline.structures import suggest


@dataclass(frozen=True)
class _View:
    """As much of the findings as a notebook shows. The first plan's dose is the result's own."""

    plans: tuple[ScoredPlan, ...]
    colours: Mapping[str, str]
    notes: tuple[str, ...]
    frame_uid: str

    @classmethod
    def of(cls, findings: Findings, plans: tuple[ScoredPlan, ...], notes: Iterable[str]) -> "_View":
        colours = {name: ink.colour for name, ink in structure_inks(findings.structures).items()}
        return cls(plans, colours, tuple(notes), findings.study.frame_uid)

    def plot(self, axes: Axes | None, names: Iterable[str] | None) -> Axes:
        known = list(self.plans[0].dvhs)
        chosen = known if names is None else [names] if isinstance(names, str) else list(names)
        for name in (name for name in chosen if name not in known):
            raise InputError(f'there is no DVH of "{name}". {suggest(name, known)}')
        if axes is None:
            from matplotlib import pyplot  # only now, as it chooses a screen to draw on

            axes = pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]
        draw_dvhs(axes, self.plans, self.colours, chosen)
        return axes


@dataclass(frozen=True, kw_only=True)
class GoalResult:
    structure: str
    goal: str
    achieved: float
    unit: str
    met: bool
    would_hold_at: InitVar[float | None] = None
    """In a conflict: the nearest limit, in `unit`, at which the rest of the group was met."""
    acceptable: InitVar[bool | None] = None
    """Whether the second level holds, for a goal that has one."""
    bound: InitVar[float | None] = None
    """In a conflict: no plan gets beyond this with the rest of the group. None without a proof."""

    def __post_init__(
        self, would_hold_at: float | None, acceptable: bool | None, bound: float | None
    ) -> None:
        # Not fields, since scripts unpack `astuple` of a result into five names.
        vars(self).update(would_hold_at=would_hold_at, acceptable=acceptable, bound=bound)


@dataclass(frozen=True, kw_only=True)
class Result:
    status: Literal["met", "missed"]
    goals: tuple[GoalResult, ...]
    weights: NDArray[np.float64]
    dose_gy: NDArray[np.float32]
    """Indexed [z, y, x] on `grid`; from `solve`, a value per row."""
    grid: Grid | None
    stop: str
    """Why the solver stopped, as in result.json."""
    cycles: int
    conflicts: tuple[tuple[GoalResult, ...], ...]
    """Groups of goals that were not met together."""
    warnings: tuple[str, ...]
    _view: _View | None = field(default=None, repr=False, compare=False)
    _saved: SavedPlan | None = field(default=None, repr=False, compare=False)

    @property
    def score(self) -> float | None:
        """The points that it gets; None if no goal has any."""
        return score[0] if (score := self._shown.plans[0].score) else None

    @property
    def ntcp(self) -> dict[str, float]:
        """Each model's complication probability, from 0 to 1, by name."""
        return self._shown.plans[0].probabilities

    @property
    def dose(self) -> Dose:
        """`dose_gy` with its grid, for the stages that take a dose."""
        if self.grid is None:
            raise InputError("this result has no grid. Solve on the regions from rasterize.")
        kind = "EFFECTIVE" if self._shown.plans[0].effective else "PHYSICAL"
        return Dose(self.grid, self.dose_gy, frame_uid=self._shown.frame_uid, dose_type=kind)

    @property
    def dvhs(self) -> dict[str, Dvh]:
        return _dvhs(self._shown.plans[0])

    def plot_dvhs(self, axes: Axes | None = None, names: Iterable[str] | None = None) -> Axes:
        """Draw every structure's DVH, or those named, on the axes or in a new figure."""
        return self._shown.plot(axes, names)

    @property
    def _shown(self) -> _View:
        if self._view is None:
            raise InputError("this result did not come from plan or solve, so it has no DVHs.")
        return self._view

    def _repr_html_(self) -> str | None:
        view = self._view
        return goals_html(view.plans, view.notes, self.warnings) if view else None


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """Each dictionary is keyed by the labels of the doses."""

    goals: dict[str, tuple[GoalResult, ...]]
    dvhs: dict[str, dict[str, Dvh]]
    gamma: dict[str, tuple[Gamma, ...]]
    """Of the first dose, with each other one as the reference."""
    warnings: tuple[str, ...]
    _view: _View = field(repr=False)

    def plot_dvhs(self, axes: Axes | None = None, names: Iterable[str] | None = None) -> Axes:
        """As `Result.plot_dvhs`, with other dashes for each dose."""
        return self._view.plot(axes, names)

    def _repr_html_(self) -> str:
        return goals_html(self._view.plans, self._view.notes, self.warnings)


def result_of(
    findings: Findings, saved: SavedPlan | None, warnings: Iterable[str], has_grid: bool = True
) -> Result:
    plan, solution = findings.plans[0], findings.solution
    assert solution is not None
    results = {goal: _goal_result(verdict) for goal, verdict in plan.by_level.items()}
    cause = filter(None, [root_cause(solution)])
    notes = [*cause, *rule_lines(solution, plan), stop_line(solution)] + [
        " ".join((note.sentence, *note.members, *note.outcome))
        for note in conflict_notes(solution, plan)
    ]
    return Result(
        status="met" if plan.status == "met" else "missed",
        goals=tuple(map(_goal_result, plan.verdicts)),
        weights=findings.weights,
        dose_gy=plan.dose_gy,
        grid=plan.grid if has_grid else None,
        stop=solution.stop.name.lower(),
        cycles=solution.cycles,
        conflicts=tuple(
            tuple(
                replace(results[goal], would_hold_at=easing.would_hold_at, bound=easing.bound)
                for goal, easing in group.members
            )
            for group in solution.distinct_conflicts
        ),
        warnings=tuple(warnings),
        # A copy, so that a later change to `weights` can be told from the solver's own.
        _saved=copy.deepcopy(saved),
        _view=_View.of(findings, (plan,), [*notes, *bound_lines(solution, plan), *plan.notes]),
    )


def comparison_of(findings: Findings, warnings: Iterable[str]) -> Comparison:
    return Comparison(
        goals={plan.label: tuple(map(_goal_result, plan.verdicts)) for plan in findings.plans},
        dvhs={plan.label: _dvhs(plan) for plan in findings.plans},
        gamma={
            each.reference.label: tuple(map(public_gamma, each.gammas))
            for each in findings.comparisons
        },
        warnings=tuple(warnings),
        _view=_View.of(findings, findings.plans, gamma_lines(findings)),
    )


def _dvhs(plan: ScoredPlan) -> dict[str, Dvh]:
    return {name: Dvh(name, curve) for name, curve in plan.dvhs.items()}


def _goal_result(verdict: Verdict) -> GoalResult:
    goal = verdict.goal
    return GoalResult(
        structure=goal.subject,
        goal=goal.text,
        achieved=verdict.achieved,
        unit=goal.unit,
        met=verdict.met,
        acceptable=verdict.second.met if verdict.second else None,
    )
