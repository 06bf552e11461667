"""One patient's figures, under names that hold across the study."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from dicom_io import RECORD
from pipeline.core import Stop

_INDICES = ("conformity", "homogeneity", "gradient")
_NOT_DOSES = {"volume_cc": ("volume", "cc"), "LETd": ("LETd", "keV/µm")}


@dataclass(frozen=True)
class PatientOutcome:
    name: str
    """Unique in the study, and the name of `folder`."""
    folder: Path
    """The patient's results."""
    failure: str = ""
    """Why there is no plan. Whatever `folder` then holds is from an earlier run."""
    skipped: bool = False
    """Whether an earlier run's results were still valid."""
    kept_apart: bool = False
    """Whether the failure is only that the finished plan could not move into `folder`."""


@dataclass(frozen=True, slots=True)
class Measure:
    kind: str
    """statistic, index, ntcp or goal."""
    structure: str
    roi: str
    metric: str
    value: float | None
    unit: str
    met: bool | None = None
    worst_case: bool = False
    nominal: float | None = None
    """What `value` is in the nominal scenario, if it is a worst case."""
    acceptable: bool = False
    """Whether a goal's second level holds, or it is not mandatory."""
    to_limit: float | None = None
    """How far a goal's value is from the nearer of its levels."""
    past_limit: float = 0.0
    """How far a goal is missed, as a share of its limit."""

    @property
    def state(self) -> str:
        return "met" if self.met else "acceptable" if self.acceptable else "missed"


@dataclass(frozen=True)
class PlanFigures:
    name: str
    """The same for the plans of all patients that are compared as one."""
    label: str
    """As in the patient's own report."""
    dose_unit: str
    measures: tuple[Measure, ...]

    @property
    def goals(self) -> list[Measure]:
        return [measure for measure in self.measures if measure.kind == "goal"]


@dataclass(frozen=True)
class PatientFigures:
    name: str
    folder: Path
    plans: tuple[PlanFigures, ...]
    """The new plan, then the references."""
    rois: Mapping[str, str]
    """The ROI behind each name in the prescription."""
    targets: frozenset[str]
    """ROIs."""
    warnings: int
    cut_short: str = ""
    """When and why the solver stopped, if it did not run to its own end."""

    def role(self, measure: Measure) -> str:
        if measure.roi in self.targets:
            return "target"
        return "constrained" if measure.structure in self.rois else "other"


def read_figures(outcome: PatientOutcome) -> PatientFigures:
    record = json.loads((outcome.folder / RECORD).read_text(encoding="utf-8"))
    rois = record["names"]
    plans = tuple(
        PlanFigures(plan["label"], plan["label"], plan["dose_unit"], tuple(_measures(plan, rois)))
        for plan in record["plans"]
    )
    targets = frozenset(record["plans"][0]["indices"]["targets"])
    return PatientFigures(
        outcome.name,
        outcome.folder,
        plans,
        rois,
        targets,
        len(record["warnings"]),
        _cut_short(record),
    )


def _cut_short(record: Mapping[str, Any]) -> str:
    solver = record.get("solver") or {}
    stop = Stop.__members__.get(solver.get("stop", "").upper())
    if stop is None or not (stop.early or stop is Stop.CYCLE_LIMIT):
        return ""
    return f"after {solver['cycles']} cycle{'s' * (solver['cycles'] != 1)}: {stop.value}"


def match_plans(patients: list[PatientFigures]) -> list[PatientFigures]:
    """References are matched by label where the labels agree, and otherwise by position."""
    label_sets = [{plan.label for plan in each.plans} for each in patients if each.plans[1:]]
    if not label_sets or set.union(*label_sets) in label_sets:
        return patients
    shared = set.intersection(*label_sets)
    return [_number_references(patient, shared) for patient in patients]


def _number_references(patient: PatientFigures, shared: set[str]) -> PatientFigures:
    names = (f"Reference {number}" for number in range(1, 2 * len(patient.plans) + 1))
    free = (name for name in names if name not in shared)
    references = (
        plan if plan.label in shared else replace(plan, name=next(free))
        for plan in patient.plans[1:]
    )
    return replace(patient, plans=(patient.plans[0], *references))


def _measures(plan: Mapping[str, Any], rois: Mapping[str, str]) -> Iterator[Measure]:
    dose_unit, indices = plan["dose_unit"], plan["indices"]
    names = partial(_study_names, rois)
    for roi, statistics in plan["structures"].items():
        for name in names(roi):
            for metric, value in statistics.items():
                label, unit = _NOT_DOSES.get(metric, (metric, dose_unit))
                yield Measure("statistic", name, roi, label, value, unit)
    for roi, target in indices["targets"].items():
        for name in names(roi):
            for metric in _INDICES:
                yield Measure("index", name, roi, metric, target[metric], "")
    if indices["integral_gy_l"] is not None:
        # The body's ROI has no name in the prescription to match it by.
        integral = indices["integral_gy_l"], f"{dose_unit}·L"
        yield Measure("index", "(patient)", indices["inside"], "integral dose", *integral)
    for model, probability in plan.get("ntcp", {}).items():
        yield Measure("ntcp", "(patient)", "", f"NTCP({model})", 100 * probability, "%")
    goals = {
        (g["structure"], g["goal"] + " (total)" * g.get("total", False)): g for g in plan["goals"]
    }
    for (name, text), goal in goals.items():
        if goal["achieved"] is None:  # on an LET that this dose lacks
            continue
        unit = goal["unit"] if "LET" in goal["unit"] else goal["unit"].replace("Gy", dose_unit)
        acceptable = goal.get("acceptable", goal.get("mandatory") is False)
        gaps = [goal["margin"]] if "margin" in goal else []
        gaps += [goal["achieved"] - goal["acceptable_limit"]] if "acceptable_limit" in goal else []
        to_limit = min(map(abs, gaps), default=None)
        verdict = goal["met"], goal.get("robust", False), goal.get("nominal"), acceptable, to_limit
        past = max(-goal.get("margin", 0), 0) / (goal.get("limit") or goal["achieved"] or 1)
        yield Measure("goal", name, rois[name], text, goal["achieved"], unit, *verdict, past)


def _study_names(rois: Mapping[str, str], roi: str) -> list[str]:
    """An ROI keeps its own name, unless the prescription names it or means another by it."""
    typed = [name for name, meant in rois.items() if meant == roi]
    return typed or [f"{roi} (other ROI)" if roi in rois else roi]
