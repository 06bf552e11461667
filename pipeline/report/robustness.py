"""Each goal's worst case, and which scenarios a verdict speaks for."""

from dataclasses import dataclass

from pipeline.core import Goal
from pipeline.evaluation import ScoredPlan
from pipeline.report.wording import GoalRow, goal_row


@dataclass(frozen=True)
class WorstCase:
    nominal: GoalRow
    worst: GoalRow
    scenario: str
    holds_in: int
    """The number of scenarios in which the goal is met."""


def worst_cases(plan: ScoredPlan) -> list[WorstCase]:
    cases = []
    for place, nominal in enumerate(plan.scenarios[0].verdicts if plan.scenarios else ()):
        name, worst = plan.worst_case(place)
        rows = goal_row(place + 1, nominal, plan), goal_row(place + 1, worst, plan)
        holds_in = sum(scenario.verdicts[place].met for scenario in plan.scenarios)
        cases.append(WorstCase(*rows, name, holds_in))
    return cases


def exempt_mark(goal: Goal, plan: ScoredPlan) -> str:
    return " (exempt)" if plan.robust and not goal.robust else ""


def column_title(plan: ScoredPlan, first: ScoredPlan, alone: bool) -> str:
    """Worst-case and nominal values can stand side by side, so each column says which it has."""
    title = "Achieved" if alone else plan.label
    if not first.scenarios:
        return title
    return f"{title} ({'worst case' if plan.robust else 'nominal'})"


def scope_lines(plans: tuple[ScoredPlan, ...]) -> list[str]:
    """What the first plan's verdict does and does not cover."""
    plan = plans[0]
    cases, count = worst_cases(plan), len(plan.scenarios)
    if not cases:
        return []
    if not plan.robust:
        return [
            f"The verdict is for the nominal scenario only. Goals that fail in at least one of "
            f"the {count} scenarios: {sum(not case.worst.met for case in cases)} of {len(cases)}."
        ]
    lines = [
        f"The verdict and achieved values of {plan.label} are the worst case over {count} "
        "scenarios, the nominal one included."
    ]
    if exempt := [case for case in cases if not case.worst.goal.robust]:
        lines.append(
            "Goals marked exempt are judged in the nominal scenario only. Exempt goals that fail "
            f"in some scenario: {sum(not case.worst.met for case in exempt)} of {len(exempt)}."
        )
    if len(plans) > 1:
        lines.append("The plans it is compared with are judged on their nominal dose.")
    return lines
