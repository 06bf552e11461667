"""The patients of a study, from the worst plan to the best."""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.evaluation.cohort.figures import Measure, PatientFigures


@dataclass(frozen=True)
class Standing:
    name: str
    missed: int
    acceptable: int
    """The goals that are not met, but acceptable."""
    worst: Measure | None
    """None if every goal is met."""


def worst_first(patients: Sequence[PatientFigures]) -> list[Standing]:
    def badness(each: Standing) -> tuple[int, int, float]:
        return each.missed, each.acceptable, each.worst.past_limit if each.worst else 0.0

    return sorted(map(_standing, patients), key=badness, reverse=True)


def _standing(patient: PatientFigures) -> Standing:
    unmet = [goal for goal in patient.plans[0].goals if not goal.met]
    missed = [goal for goal in unmet if goal.state == "missed"]
    worst = max(missed or unmet, key=lambda goal: goal.past_limit, default=None)
    return Standing(patient.name, len(missed), len(unmet) - len(missed), worst)
