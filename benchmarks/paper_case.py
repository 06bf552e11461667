"""One of the paper's experiments, and its plans by each method."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import Progress, Workers, full_dose
from pipeline.evaluation import Verdict
from pipeline.solver import Problem, SolverOptions, find_weights, solve_least_squares
from pipeline.structures import VoxelRegion, structure_rows

LEAST_SQUARES = "least squares"
METHODS = ("published", "accelerated", LEAST_SQUARES)


@dataclass(frozen=True)
class Experiment:
    name: str
    grid: Grid
    target: str
    organ: str
    problems: dict[str, Problem]
    """By the kind of prescription. They share their beamlets and regions."""


@dataclass(frozen=True)
class Outcome:
    method: str
    dose_gy: NDArray[np.float32]
    verdicts: list[Verdict]
    cycles: int | None
    seconds: float


def plan_each_way(problem: Problem, workers: Workers) -> Iterator[Outcome]:
    for method in METHODS:
        start_s = time.perf_counter()
        if method == LEAST_SQUARES:
            weights, cycles = solve_least_squares(problem, workers), None
        else:
            posed = _on_voxels(problem) if method == "published" else problem
            solution = find_weights(posed, SolverOptions(method), workers, Progress())
            weights, cycles = solution.weights, solution.cycles
        seconds = time.perf_counter() - start_s
        dose_gy = full_dose(problem.operator, weights, workers)
        verdicts = problem.judge(problem.prescription.goals, dose_gy, workers)
        yield Outcome(method, dose_gy, verdicts, cycles, seconds)


def _on_voxels(problem: Problem) -> Problem:
    """The same rows, without the cost of scoring inside the contours after every cycle."""
    regions = {
        name: VoxelRegion(structure_rows(region), problem.voxel_cc)
        for name, region in problem.regions.items()
    }
    return replace(problem, regions=regions)
