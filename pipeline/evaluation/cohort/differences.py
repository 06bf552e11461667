"""The new plan minus each reference, patient by patient."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.evaluation.cohort.figures import Measure, PatientFigures, PlanFigures
from pipeline.evaluation.cohort.statistics import holm, mean_interval, signed_rank_p

# Few, and fixed beforehand: every further test weakens the others.
_TESTED = {"target": ("D98%", "Dmean", "D2%"), "constrained": ("Dmean", "D2%"), "other": ()}


class Pairing(NamedTuple):
    """Patients whose kinds of dose differ are in different pairings."""

    plan: str
    dose_unit: str
    reference: str
    reference_dose_unit: str


@dataclass(frozen=True)
class Difference:
    pairing: Pairing
    structure: str
    metric: str
    unit: str
    count: int
    plan_mean: float
    reference_mean: float
    median: float
    interval: tuple[float, float] | None
    p: float | None
    holm_p: float | None
    pairs: tuple[tuple[str, float, float], ...] = ()
    """Each patient's name, value in the plan, and value in the reference."""


def paired_differences(patients: Sequence[PatientFigures]) -> list[Difference]:
    pairs: dict[tuple[Pairing, str, str, str], list[tuple[str, float, float]]] = defaultdict(list)
    for patient in patients:
        plan, *references = patient.plans
        ours = _nominal_values(patient, plan)
        for reference in references:
            pairing = Pairing(plan.name, plan.dose_unit, reference.name, reference.dose_unit)
            for key, (value, other_unit) in _nominal_values(patient, reference).items():
                if key in ours:
                    own_value, own_unit = ours[key]
                    unit = " − ".join(dict.fromkeys((own_unit, other_unit)))
                    pairs[pairing, *key, unit].append((patient.name, own_value, value))
    gaps = {key: [new - old for _, new, old in values] for key, values in pairs.items()}
    p_values = [signed_rank_p(values) for values in gaps.values()]
    return [
        Difference(
            *key,
            count=len(values),
            plan_mean=float(np.mean([new for _, new, _ in pairs[key]])),
            reference_mean=float(np.mean([old for _, _, old in pairs[key]])),
            median=float(np.median(values)),
            interval=mean_interval(values),
            p=p,
            holm_p=holm_p,
            pairs=tuple(pairs[key]),
        )
        for (key, values), p, holm_p in zip(gaps.items(), p_values, holm(p_values), strict=True)
    ]


def _nominal_values(
    patient: PatientFigures, plan: PlanFigures
) -> dict[tuple[str, str], tuple[float, str]]:
    """A reference has no scenarios, so a worst case would not be its like."""
    values = {}
    for each in plan.measures:
        value = each.nominal if each.worst_case else each.value
        if _is_tested(each, patient.role(each)) and value is not None:
            values[each.structure, each.metric] = value, each.unit
    return values


def _is_tested(measure: Measure, role: str) -> bool:
    if measure.kind == "statistic":
        return measure.metric in _TESTED[role]
    # A goal on a statistic or a model that is tested anyway would count that test twice.
    if measure.metric.startswith("NTCP("):
        return measure.kind == "ntcp"
    if measure.metric.endswith("(total)") or "LET" in measure.unit:
        return True
    return re.split(r"[\s<>≤≥]", measure.metric)[0] not in _TESTED[role]
