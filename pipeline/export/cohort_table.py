"""cohort.csv: a row per patient, plan, structure and metric."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pipeline.core import write_csv
from pipeline.evaluation import PatientFigures

_HEADER = (
    *("patient", "plan", "structure", "metric", "value", "unit"),
    *("kind", "role", "roi", "plan_label", "dose_unit", "scenario", "met"),
)


def write_cohort_table(patients: Sequence[PatientFigures], path: Path) -> None:
    write_csv(path, _HEADER, _rows(patients))


def _rows(patients: Sequence[PatientFigures]) -> Iterator[tuple[object, ...]]:
    for patient in patients:
        for plan in patient.plans:
            for each in plan.measures:
                yield (
                    *(patient.name, plan.name, each.structure, each.metric, each.value, each.unit),
                    *(each.kind, patient.role(each), each.roi, plan.label, plan.dose_unit),
                    "worst case" if each.worst_case else "nominal",
                    each.met,
                )
