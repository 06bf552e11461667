"""The figures and sentences that the page and the terminal share."""

from dataclasses import dataclass

from pipeline._evaluation.score import ScoredPlan
from pipeline._evaluation.verdict import Verdict
from pipeline._prescription.model import Goal
from pipeline._solver.solution import Conflict, Solution

_USUAL_DECIMALS, _MOST_DECIMALS = 2, 15


@dataclass(frozen=True)
class GoalRow:
    number: int
    goal: Goal
    achieved: str
    margin: str
    met: bool


@dataclass(frozen=True)
class ConflictNote:
    sentence: str
    goals: tuple[Goal, ...]
    nearest: str


def goal_rows(plan: ScoredPlan) -> list[GoalRow]:
    return [_row(number, verdict) for number, verdict in enumerate(plan.verdicts, 1)]


def verdict_line(plan: ScoredPlan) -> str:
    count, missed = len(plan.verdicts), sum(not verdict.met for verdict in plan.verdicts)
    if count == 0:
        return "No goals were set"
    if count == 1:
        return "The goal is missed" if missed else "The goal is met"
    if missed:
        return f"{missed} of {count} goals {'is' if missed == 1 else 'are'} missed"
    return f"All {count} goals are met"


def stop_line(solution: Solution) -> str:
    stopped = "stopped early" if solution.stop.early else "stopped"
    cycles = f"{solution.cycles} cycle{'' if solution.cycles == 1 else 's'}"
    return f"The {solution.solver} solver {stopped} after {cycles}: {solution.stop.value}."


def conflict_notes(solution: Solution | None, plan: ScoredPlan) -> list[ConflictNote]:
    rows = {row.goal: row for row in goal_rows(plan)}
    return [
        ConflictNote(
            _conflict_sentence(conflict),
            conflict.goals,
            f"The nearest value reached is {rows[conflict.goals[0]].achieved}, "
            f"for {conflict.goals[0]}.",
        )
        for conflict in (solution.conflicts if solution else ())
    ]


def _conflict_sentence(conflict: Conflict) -> str:
    goals = "this goal" if len(conflict.goals) == 1 else "these goals together"
    if conflict.proof:
        return f"It is impossible to meet {goals}: {conflict.proof.rstrip('.')}."
    doubt = "" if conflict.minimal else " Some of those listed may play no part."
    return f"No plan found that meets {goals}, though one may exist.{doubt}"


def _row(number: int, verdict: Verdict) -> GoalRow:
    goal, decimals = verdict.goal, _decimals(verdict)
    unit = goal.unit if goal.unit == "%" else f" {goal.unit}"
    margin = f"{'+' if verdict.met else '-'}{abs(verdict.margin):.{decimals}f}{unit}"
    return GoalRow(number, goal, f"{verdict.achieved:.{decimals}f}{unit}", margin, verdict.met)


def _decimals(verdict: Verdict) -> int:
    """Enough that the rounded figures tell the same story as the verdict."""
    for decimals in range(_USUAL_DECIMALS, _MOST_DECIMALS):
        shown = Verdict(verdict.goal, round(verdict.achieved, decimals), verdict.spare_gy)
        if shown.met == verdict.met and (verdict.met or round(verdict.margin, decimals) < 0):
            return decimals
    return _MOST_DECIMALS
