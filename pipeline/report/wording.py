"""The figures and sentences that the page and the terminal share."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pipeline.core import ANYWHERE, BoundResult, Goal, Solution, Stop
from pipeline.evaluation import (
    Findings,
    Gain,
    GammaIndex,
    ScoredPlan,
    Verdict,
    dose_unit,
    goal_unit,
)
from pipeline.prescription import word_goal
from pipeline.report import points

CHOSEN_BEAMS = "These beams were chosen. To keep or edit them, put them in place of the [[beams]]."
NO_GAIN = "Tightening lowered no dose."
_USUAL_DECIMALS, _MOST_DECIMALS = 2, 15
_MOST_PLACES = 3
MOST_GOALS_LISTED = 24
"""With more, the terminal and the convergence chart group the goals by structure."""


@dataclass(frozen=True)
class GoalRow:
    number: int
    goal: Goal
    achieved: str
    margin: str
    state: str
    points: str

    @property
    def met(self) -> bool:
        return self.state == "met"

    @property
    def result(self) -> str:
        return "MISSED" if self.state == "missed" else self.state


def goal_rows(plan: ScoredPlan) -> list[GoalRow]:
    return [goal_row(number, verdict, plan) for number, verdict in enumerate(plan.verdicts, 1)]


def goal_rows_across(plans: Sequence[ScoredPlan]) -> list[tuple[GoalRow, ...]]:
    """For each goal, its row in each plan."""
    return list(zip(*map(goal_rows, plans), strict=True))


def pass_percent(percent: float) -> str:
    """100% is kept for when every point passes."""
    return f"{percent if percent == 100 else min(percent, 99.9):.1f}%"


def pass_rate(gamma: GammaIndex) -> str:
    percent = gamma.pass_percent
    rate = "no points to compare" if percent is None else f"{pass_percent(percent)} pass"
    if not gamma.uncovered_percent:
        return rate
    return f"{rate} ({math.ceil(10 * gamma.uncovered_percent) / 10:g}% not covered, left out)"


def relative_change(gain: Gain) -> str:
    return f"{gain.after_gy / gain.before_gy - 1:+z.1%}" if gain.before_gy else ""


def figure(value: float | None, decimals: int, sign: str = "") -> str:
    """For the page, with a true minus sign."""
    return "–" if value is None else f"{value:{sign}z.{decimals}f}".replace("-", "−")


def hot_spot_setting(findings: Findings) -> str:
    """What follows its dose in a sentence."""
    text, within = "", findings.places.hot_within
    if full_gy := max(findings.targets_gy.values(), default=0):
        text = f" ({findings.plans[0].dose_gy.max() / full_gy:.0%} of {full_gy:.4g})"
    return f"{text}, in {', '.join(within[:3])}" if within else text


def verdict_line(plan: ScoredPlan) -> str:
    count, states = len(plan.verdicts), [verdict.state for verdict in plan.verdicts]
    missed, acceptable = states.count("missed"), states.count("acceptable")
    if count == 0:
        return "No goals were set"
    if unknown := states.count("unknown"):
        known = replace(plan, verdicts=tuple(each for each in plan.verdicts if each.is_known))
        lacking = f"{unknown} cannot be judged, as this dose has no LET"
        return f"{verdict_line(known)}; another {lacking}" if known.verdicts else f"Its {lacking}"
    if count == 1:
        return f"The goal is {'only acceptable' if acceptable else states[0]}"
    if missed:
        more = f", and {acceptable} more only acceptable" if acceptable else ""
        return f"{missed} of {count} goals {'is' if missed == 1 else 'are'} missed{more}"
    if acceptable:
        return f"All {count} goals are acceptable, and {count - acceptable} of them met"
    return f"All {count} goals are met"


def verdict_lines(plan: ScoredPlan) -> list[str]:
    """A headline, and any sentences under it. How far and where matter more than how many."""
    # Goals in Gy, % and cc are ranked alike: by how far the DVH would have to move in dose.
    # An index's formula comes last, since it is far off wherever the coverage is.
    missed = [each for each in plan.verdicts if each.state == "missed"]
    missed.sort(key=lambda each: (each.goal.stands_in, each.spare_gy))
    if not missed:
        return [verdict_line(plan)]

    def by(verdict: Verdict) -> str:
        return goal_row(0, verdict, plan).margin.removeprefix("-")

    worst, count = missed[0], f"{verdict_line(plan)}."
    if len(missed) == 1:
        return [
            f"{worst.goal.subject} misses {worst.goal.text}{worst.goal.total_mark} by {by(worst)}",
            count,
        ]
    in_gy = [-each.margin for each in missed if each.goal.unit == "Gy"]
    if len(in_gy) > 2:
        median_gy, whose = statistics.median(in_gy), " of those in Gy" * (len(in_gy) < len(missed))
        size = f"{median_gy:.2f}" if median_gy >= 0.01 else "under 0.01"
        count += f" The median miss{whose} is {size} {dose_unit(plan)}."
    places: dict[str, list[Verdict]] = {}
    for each in missed:
        places.setdefault(each.goal.subject, []).append(each)
    listed = [
        f"{name}, {first.goal.text}{first.goal.total_mark}, by {by(first)}"
        + f" (and {len(rest)} more there)" * bool(rest)
        for name, (first, *rest) in list(places.items())[:_MOST_PLACES]
    ]
    if (more := len(places) - len(listed)) > 0:
        listed.append(f"and {more} more structure{'s' * (more > 1)}")
    headline = f"The worst miss is {by(worst)}, in {worst.goal.subject}"
    return [headline, count, f"Worst first: {'; '.join(listed)}."]


def plan_state(plan: ScoredPlan) -> str:
    """Its worst goal's."""
    states = {verdict.state for verdict in plan.verdicts}
    return next((each for each in ("missed", "acceptable", "met") if each in states), "no-goals")


def recomputed_lines(findings: Findings) -> tuple[str, str]:
    """How well the two calculations agree, and how much that proves."""
    how = findings.recomputed
    assert how is not None
    said = [] if how.fitted else [f"Beam model: {how.facts['Beam model']}."]
    if not findings.comparisons:
        said.append("The plan's own dose is not here, so this run compared and fitted nothing.")
        return f"{how.plan_label} was recomputed", " ".join(said)
    (gamma,) = (each for each in findings.comparisons[0].gammas if each.percent == 2)
    headline = f"{how.plan_label} recomputed: {pass_rate(gamma)} at {gamma.criteria}"
    if how.fitted:
        said.append(
            f"Fitted to the very dose that it is compared with: {', '.join(how.fitted)}. That "
            "flatters the agreement. For a fair test, use the model on another plan, with "
            "--beam-model."
        )
    elif how.fitted_earlier:
        said.append(
            f"That fit set: {', '.join(how.fitted_earlier)}. This run used the model as it is, "
            "which is a fair test unless the fit was to this same dose."
        )
    else:
        said.append("Nothing was fitted in this run.")
    return headline, " ".join([*said, *how.caveats])


def stop_line(solution: Solution) -> str:
    if solution.stop is Stop.GIVEN:
        return (
            f"The weights came from outside this program ({solution.solver}), and were only scored."
        )
    stopped = "stopped early" if solution.stop.early else "stopped"
    cycles = f"{solution.cycles} cycle{'' if solution.cycles == 1 else 's'}"
    line = f"The {solution.solver} solver {stopped} after {cycles}: {solution.stop.value}."
    if solution.normalised_by is None:
        return line
    return (
        f"{line} The plan was then normalised, by a factor of {solution.normalised_by:.4g}, and "
        "every figure here is of the normalised plan."
    )


def bound_lines(solution: Solution | None, plan: ScoredPlan) -> list[str]:
    """A heading, and a line for each bound that gave way."""
    if solution is None or not solution.bounds:
        return []
    passed = [each for each in solution.bounds if each.passed_gy is not None]
    if not passed:
        return ["Every bound on cold and hot spots (β) holds."]
    bounds = {each.bound for each in solution.bounds}
    heading = f"{len(passed)} of {len(bounds)} bounds on cold and hot spots (β) gave way."
    return [heading, *(_bound_line(each, each.gave_way_to in bounds, plan) for each in passed)]


def _bound_line(result: BoundResult, to_a_bound: bool, plan: ScoredPlan) -> str:
    bound, rival = result.bound, result.gave_way_to
    assert result.passed_gy is not None
    reached = goal_row(0, Verdict(bound, bound.shown(result.passed_gy), 0), plan).achieved
    line = f"{_whose(bound).capitalize() if bound.structure == ANYWHERE else _whose(bound)} "
    line += f"{'rises' if bound.upper else 'falls'} to {reached}"
    if result.at_xyz_mm:
        line += " at x {:zg}, y {:zg}, z {:zg} mm".format(*result.at_xyz_mm)
    line += f", past its bound of {round(bound.limit, 2):g} {goal_unit(bound, plan)}. "
    if rival is None:
        return line + "No goal was found to stand against it."
    if to_a_bound:
        level = f"{round(rival.limit, 2):g} {goal_unit(rival, plan)}"
        return line + f"It gave way to the bound of {level} on {_whose(rival)}."
    return line + f"It gave way to {rival}."


def _whose(bound: Goal) -> str:
    own = bound.structure + bound.total_mark
    return "the highest dose anywhere" if bound.structure == ANYWHERE else own


def goal_row(number: int, verdict: Verdict, plan: ScoredPlan) -> GoalRow:
    if not verdict.is_known:
        return GoalRow(number, verdict.goal, "no LET", "", verdict.state, "")
    goal, decimals = verdict.goal, _decimals(verdict)
    unit = after_number(goal, plan)
    margin = f"{'+' if verdict.met else '-'}{abs(verdict.margin):.{decimals}f}{unit}"
    achieved, scored = (
        f"{verdict.achieved:.{decimals}f}{unit}",
        points.figure(verdict.points, goal.points),
    )
    return GoalRow(number, goal, achieved, margin, verdict.state, scored)


def after_number(goal: Goal, plan: ScoredPlan) -> str:
    return goal.unit if goal.unit in ("%", "") else f" {goal_unit(goal, plan)}"


def acceptable_limit(goal: Goal) -> str:
    """What a table says of a goal's second level."""
    if goal.acceptable:
        return word_goal(goal.acceptable).rpartition("= ")[2]
    return "any" if goal.mandatory is False else ""


def _decimals(verdict: Verdict) -> int:
    """Enough that the rounded figures tell the same story as the verdict."""
    for decimals in range(_USUAL_DECIMALS, _MOST_DECIMALS):
        if all(
            replace(each, achieved=round(each.achieved, decimals)).met == each.met
            and (each.met or round(each.margin, decimals) < 0)
            for each in filter(None, (verdict, verdict.second))
        ):
            return decimals
    return _MOST_DECIMALS
