"""What conflicts cost, whether their plans keep the ceiling, and how many are proved.

python -m benchmarks.conflicts [--beams protons fluence arcs]

Each is made on the synthetic example, by moving an organ or tightening a goal of a prescription
that can be met.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
import pydicom

from benchmarks.common import print_table, timed_solve
from pipeline.core import PENCIL, Influence, Progress, Solution, Workers
from pipeline.solver import Problem, pose
from pipeline.structures import rasterize
from pipeline.workflows.beamlets import beams_to_calculate, calculated_beamlets, stored_beamlets
from pipeline.workflows.inputs import Inputs, read_plan_inputs
from pipeline.workflows.request import PlanRequest

EXAMPLE = Path(__file__).parents[1] / "example_patient"


def _first(goal: str) -> dict[str, Any]:
    return {"goal": goal, "priority": 1}


def _second(goal: str) -> dict[str, Any]:
    return {"goal": goal, "priority": 2}


_GOALS = {
    "CTV": [_second("D95% >= 65 Gy"), "D50% >= 70 Gy", "D2% <= 75 Gy"],
    "GTV": ["Dmin >= 60 Gy"],
    "BrainStem": [_first("D0.03cc <= 60 Gy")],
    "OpticChiasm": [_first("D0.03cc <= 54 Gy")],
    "Cochlea_L": ["Dmean <= 35 Gy"],
    "Cochlea_R": ["Dmean <= 35 Gy"],
    "BODY": ["Dmax <= 77 Gy"],
}
_PHOTONS = {"radiation": "photons", "energy": 6}
_BEAMS: dict[str, tuple[str | None, list[dict[str, Any]]]] = {
    "protons": (None, []),
    "fluence": ("fluence", [_PHOTONS | {"gantry": angle} for angle in range(0, 360, 40)]),
    "arcs": ("vmat", [_PHOTONS | {"arc": [181, 179], "collimator": 30}]),
}


@dataclass(frozen=True)
class Change:
    name: str
    goals: Mapping[str, list[Any]] = field(default_factory=dict)
    """In place of these structures' own."""
    moved_xyz_mm: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)


CHANGES = [
    Change("Brainstem 6 mm nearer", moved_xyz_mm={"BrainStem": (0, -6, 0)}),
    Change("Brainstem 10 mm nearer", moved_xyz_mm={"BrainStem": (0, -10, 0)}),
    Change("Left cochlea 22 mm inwards", moved_xyz_mm={"Cochlea_L": (-22, -6, 0)}),
    Change("Chiasm 18 mm lower", moved_xyz_mm={"OpticChiasm": (0, 8, -18)}),
    Change("Brainstem D0.03cc 30 Gy", {"BrainStem": [_first("D0.03cc <= 30 Gy")]}),
    Change("Brainstem Dmax 40 Gy", {"BrainStem": [_first("Dmax <= 40 Gy")]}),
    Change("Brainstem Dmean 3 Gy", {"BrainStem": [_first("Dmean <= 3 Gy")]}),
    Change("Brainstem V20Gy 2%", {"BrainStem": [_first("V20Gy <= 2%")]}),
    Change("GTV Dmin 74 Gy", {"GTV": ["Dmin >= 74 Gy"]}),
    Change("Body Dmean 1 Gy", {"BODY": ["Dmax <= 77 Gy", "Dmean <= 1 Gy"]}),
]


def move_contours(path: Path, moved_xyz_mm: Mapping[str, tuple[float, float, float]]) -> None:
    """Rewrite an RTSTRUCT. A move along z must be a whole number of slices."""
    dataset = pydicom.dcmread(path)
    names = {roi.ROINumber: roi.ROIName for roi in dataset.StructureSetROISequence}
    for roi in dataset.ROIContourSequence:
        if shift_mm := moved_xyz_mm.get(names[roi.ReferencedROINumber]):
            for contour in roi.ContourSequence:
                points_mm = np.array(contour.ContourData, float).reshape(-1, 3) + shift_mm
                contour.ContourData = [f"{mm:.3f}" for mm in points_mm.ravel()]
    dataset.save_as(path)


def _beamlets(request: PlanRequest, inputs: Inputs, workers: Workers) -> Influence:
    if settings := beams_to_calculate(request, inputs):
        return calculated_beamlets(request, inputs, inputs.case, settings, workers, Progress())
    return stored_beamlets(request, inputs, workers, Progress())


def problems(
    beams: str, changes: Sequence[Change], workers: Workers
) -> Iterator[tuple[Influence, Problem]]:
    """One for each change. Each is posed afresh, so that no solve finds its points sampled."""
    progress, influence, (delivery, tables) = Progress(), None, _BEAMS[beams]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copytree(EXAMPLE / "ct", folder / "ct")
        for change in changes:
            shutil.copy(EXAMPLE / "rtstruct.dcm", folder)
            move_contours(folder / "rtstruct.dcm", change.moved_xyz_mm)
            stated = {"fractions": 35, "goals": {**_GOALS, **change.goals}}
            request = PlanRequest(
                patient_dir=folder,
                prescription=stated | ({"beams": tables} if tables else {}),
                beamlets=None if tables else EXAMPLE / "beamlets",
                delivery=delivery,
                algorithm=PENCIL if tables else None,  # only its dose can be proved about
            )
            inputs = read_plan_inputs(request, (), workers, progress.warn)
            influence = influence or _beamlets(request, inputs, workers)
            regions = rasterize(inputs.case.structures, influence.grid)
            posed = pose(influence, inputs.case, regions, request.options, workers, progress.warn)
            yield influence, posed


@dataclass(frozen=True)
class Measured:
    beams: str
    name: str
    solution: Solution
    met: str
    highest_gy: float
    times_plain: float

    @property
    def proved(self) -> bool:
        """Whether the root cause is."""
        return self.solution.conflicts[0].proved

    def row(self) -> list[object]:
        solution, groups = self.solution, self.solution.distinct_conflicts
        values = [easing.would_hold_at for each in groups for _, easing in each.members]
        return [
            *(self.beams, self.name, self.met),
            f"{self.highest_gy:.1f} of {solution.ceiling_gy or np.inf:.1f}",
            f"{len(values) - values.count(None)} of {len(values)}",
            f"{sum(each.proved for each in groups)} of {len(groups)}",
            *(solution.cycles, f"{self.times_plain:.1f}"),
        ]


def measure(beams: str, workers: Workers) -> Iterator[Measured]:
    """Each conflict is timed between two plain solves, since the machine's speed drifts."""
    plain = Change("Plain")
    turns = [plain, plain, *(each for change in CHANGES for each in (change, plain))]
    posed = problems(beams, turns, workers)
    timed_solve(next(posed)[1], workers)  # this loads the kernels
    before_s = timed_solve(next(posed)[1], workers)[1]
    for change in CHANGES:
        influence, problem = next(posed)
        solution, solve_s = timed_solve(problem, workers)
        after_s = timed_solve(next(posed)[1], workers)[1]
        dose_gy = influence.dose_gy(solution.weights, workers)
        verdicts = problem.judge(problem.prescription.goals, dose_gy, workers)
        met = f"{sum(each.met for each in verdicts)} of {len(verdicts)}"
        times_plain = solve_s / fmean([before_s, after_s])
        yield Measured(beams, change.name, solution, met, float(dose_gy.max()), times_plain)
        before_s = after_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beams", nargs="+", choices=_BEAMS, default=list(_BEAMS))
    with Workers() as workers:
        runs = [each for beams in parser.parse_args().beams for each in measure(beams, workers)]
    header = ["Beams", "Change", "Met", "Highest and ceiling, Gy", "Values", "Proved", "Cycles"]
    print_table([*header, "Times a plain solve"], [each.row() for each in runs])
    runs = [each for each in runs if each.solution.conflicts]
    passing = sum(each.highest_gy > (each.solution.ceiling_gy or 0) for each in runs)
    fluence = [each for each in runs if each.beams != "arcs"]
    any_group = sum(any(c.proved for c in each.solution.conflicts) for each in fluence)
    print(
        f"Of {len(runs)} conflicts, {passing} pass their ceiling. The median one costs "
        f"{median(each.times_plain for each in runs):.1f} times a plain solve. With spots or "
        f"fluence, {any_group} of {len(fluence)} are proved impossible, and "
        f"{sum(each.proved for each in fluence)} by their root cause."
    )


if __name__ == "__main__":
    main()
