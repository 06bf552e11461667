"""Population DVHs: quartiles of the patients' volumes at each dose."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pipeline.evaluation.cohort.figures import PatientFigures

_POINTS = 300
_Curves = dict[tuple[str, str], list[tuple[float, float]]]


@dataclass(frozen=True)
class Band:
    plan: str
    dose_unit: str
    count: int
    doses_gy: NDArray[np.float64]
    quartiles_percent: NDArray[np.float64]
    """Three rows: lower quartile, median, upper quartile."""


def population_bands(patients: Sequence[PatientFigures]) -> dict[str, list[Band]]:
    """For the prescription's structures. Only one patient's full curves are held at a time."""
    axes_gy = _dose_axes_gy(patients)
    curves: dict[str, dict[tuple[str, str], list[NDArray[np.float32]]]] = {}
    for patient in patients:
        stored = _read_curves(patient.folder / "dvh.csv")
        for name, roi in patient.rois.items():
            for plan in patient.plans:
                if points := _curve(stored, plan.label, roi):
                    doses_gy, percents = np.transpose(points)
                    curve = np.interp(axes_gy[name], doses_gy, percents, right=0.0)
                    by_plan = curves.setdefault(name, defaultdict(list))
                    by_plan[plan.name, plan.dose_unit].append(curve.astype(np.float32))
    return {
        name: [
            Band(*plan, len(rows), axes_gy[name], np.percentile(rows, (25, 50, 75), axis=0))
            for plan, rows in by_plan.items()
        ]
        for name, by_plan in curves.items()
    }


def _dose_axes_gy(patients: Sequence[PatientFigures]) -> dict[str, NDArray[np.float64]]:
    highest_gy: dict[str, float] = defaultdict(float)
    for plan in (plan for patient in patients for plan in patient.plans):
        for each in plan.measures:
            if each.metric == "Dmax":
                highest_gy[each.structure] = max(highest_gy[each.structure], each.value or 0.0)
    names = {name for patient in patients for name in patient.rois}
    return {name: np.linspace(0, 1.03 * highest_gy[name] or 1.0, _POINTS) for name in names}


def _read_curves(path: Path) -> _Curves:
    curves: _Curves = defaultdict(list)
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            point = float(row["dose_gy"]), float(row["volume_percent"])
            curves[row["plan"], row["structure"]].append(point)
    return curves


def _curve(curves: _Curves, label: str, roi: str) -> list[tuple[float, float]]:
    """The file has a ' before text that a spreadsheet would run."""
    spellings = product((label, f"'{label}"), (roi, f"'{roi}"))
    return next((curves[key] for key in spellings if key in curves), [])
