"""How many patients meet each goal."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from pipeline.evaluation.cohort.figures import PatientFigures

PlanKind = tuple[str, str, bool]
"""A plan's name, its dose unit, and whether it is judged on worst cases."""


@dataclass
class PassRates:
    every_goal: dict[PlanKind, list[bool]] = field(default_factory=lambda: defaultdict(list))
    """Per patient, whether the plan meets all its goals."""
    goals: dict[tuple[str, str], dict[PlanKind, list[bool]]] = field(default_factory=dict)
    """By structure and goal."""


def pass_rates(patients: Sequence[PatientFigures]) -> PassRates:
    rates = PassRates()
    for patient in patients:
        for plan in patient.plans:
            if not (goals := plan.goals):
                continue
            column = plan.name, plan.dose_unit, any(goal.worst_case for goal in goals)
            rates.every_goal[column].append(all(goal.met for goal in goals))
            for goal in goals:
                row = rates.goals.setdefault((goal.structure, goal.metric), defaultdict(list))
                row[column].append(bool(goal.met))
    return rates
