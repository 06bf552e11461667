"""The sentences that say why goals were missed, for the page and the terminal."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.core import Conflict, Easing, Goal, Site, Solution
from pipeline.evaluation import ScoredPlan, dose_unit
from pipeline.report.wording import after_number, goal_row

_CLEAR_GAIN = 0.02


@dataclass(frozen=True)
class ConflictNote:
    sentence: str
    members: tuple[str, ...]
    outcome: tuple[str, ...]
    """What the plan reached, and what else it lost."""


def root_cause(solution: Solution | None) -> str:
    """Of the conflict of the highest priority; nothing if none was found."""
    if solution is None or not solution.conflicts:
        return ""
    conflict = solution.conflicts[0]
    missed, *others = conflict.goals
    if others:
        cause = f"conflicts with {_listed(others)}{_where(conflict.site)}"
    else:
        cause = "is out of reach by itself" if conflict.proved else "was not met even by itself"
        cause += ", under the ceiling" * (solution.ceiling_gy is not None and not conflict.proof)
    return f"The root cause is that {missed} {cause}."


def rule_lines(solution: Solution | None, plan: ScoredPlan) -> list[str]:
    """For a plan that misses a goal: whether conflicts were looked for, and its ceiling."""
    if solution is None or all(verdict.met for verdict in plan.verdicts):
        return []
    lines = []
    if not solution.explained and any(not v.met and v.points is None for v in plan.verdicts):
        lines.append("No conflicts were looked for. Plan without --no-explain to find them.")
    if solution.ceiling_gy is not None:
        ceiling = f"{solution.ceiling_gy:.4g} {dose_unit(plan)}"
        if plan.dose_gy.max() <= solution.ceiling_gy * (1 + 1e-6):  # the stored dose is rounded
            lines.append(f"The dose was kept under a ceiling of {ceiling}, above all goals.")
        else:
            lines.append(f"This plan passes the ceiling of {ceiling}.")
    return lines


def conflict_notes(solution: Solution | None, plan: ScoredPlan) -> list[ConflictNote]:
    return [
        ConflictNote(
            _finding(conflict, dose_unit(plan)),
            tuple(_member(*each, len(conflict.goals) == 1, plan) for each in conflict.members),
            _outcome(conflict, plan),
        )
        for conflict in (solution.distinct_conflicts if solution else ())
    ]


def _where(site: Site | None) -> str:
    if site is None:
        return ""
    near = f"{_cc(site.near_cc)} of {site.target} lies within {site.distance_mm:g} mm"
    inside = f" ({_cc(site.inside_cc)} inside it)" if site.inside_cc >= 0.005 else ""
    return f", where {near} of {site.organ}{inside}"


def _cc(volume_cc: float) -> str:
    return f"{volume_cc:.{2 if volume_cc < 1 else 1}f} cc"


def _finding(conflict: Conflict, unit: str) -> str:
    goals = "this goal" if len(conflict.goals) == 1 else "these goals together"
    doubt = "" if conflict.minimal else " Some of those listed may play no part."
    if conflict.proof:
        # The solver words its proofs without knowing whether the dose is RBE-weighted.
        proof = re.sub(r"(?<=\d )Gy\b(?!\()", unit, conflict.proof.rstrip("."))
        return f"It is impossible to meet {goals}: {proof}."
    if conflict.proved:
        return f"It is proved impossible to meet {goals} with these beams.{doubt}"
    return f"No plan found that meets {goals}, though one may exist.{doubt}"


def _member(goal: Goal, easing: Easing, alone: bool, plan: ScoredPlan) -> str:
    unit = after_number(goal, plan)
    if easing.would_hold_at is not None:
        cost = "" if easing.enough else ", at the cost of goals outside this group"
        words = "It" if alone else "Keep the rest, and it"
        words += f" would hold at {easing.would_hold_at:g}{unit}{cost}."
    elif easing.enough:
        words = "No value of this alone was found to be enough."
    else:
        words = "The search ended before it had a value for this."
    if easing.bound is not None and plan.by_level[goal].met:
        words += f" No plan on these beams can then do better than {easing.bound:g}{unit}."
    return f"{goal}. {words}"


def _outcome(conflict: Conflict, plan: ScoredPlan) -> tuple[str, ...]:
    lines, rest = [], " with the rest kept" * (len(conflict.goals) > 1)
    for goal, easing in conflict.members:
        row = goal_row(0, plan.by_level[goal], plan)
        rest_is_met = all(plan.by_level[each].met for each in conflict.goals if each != goal)
        if not row.met and easing.bound is not None:
            sharing = "" if rest_is_met else ", without keeping the rest"
            lines.append(
                f"For {goal}{rest}, no plan on these beams can do better than "
                f"{easing.bound:g}{after_number(goal, plan)}; we reached {row.achieved}{sharing}."
            )
        elif not row.met:
            lines.append(f"For {goal}, we reached {row.achieved}.")
        gain = 0.0 if row.met else _gain(goal, easing, plan)
        if gain < 0 and rest_is_met:
            lines[-1] += " The value above leaves room, so that it is met when you type it in."
        elif gain > _CLEAR_GAIN * (easing.would_hold_at or 0):
            lines.append(
                "A goal that is missed anyway is not chased at the cost of cold or hot spots. To "
                "get the value at which it would hold, state that as the goal."
            )
    if conflict.results:
        lines.append(f"Lost as a result: {_listed(conflict.results)}.")
    return tuple(lines)


def _gain(goal: Goal, easing: Easing, plan: ScoredPlan) -> float:
    """How much better the value at which it would hold is than what the plan reached."""
    if easing.would_hold_at is None:
        return 0.0
    return (plan.by_level[goal].achieved - easing.would_hold_at) * (1 if goal.at_most else -1)


def _listed(goals: Sequence[Goal]) -> str:
    *first, last = map(str, goals)
    return f"{', '.join(first)} and {last}" if first else last
