"""Weights for a matrix in memory."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dicom_io import Grid, InputError, Study, Warn
from pipeline.api.beamlets import Beamlets, as_influence, as_sparse
from pipeline.api.regions import Region
from pipeline.api.results import Result, result_of
from pipeline.beamlets import with_rbe
from pipeline.core import Prescription, Progress, Reading, Workers, full_dose
from pipeline.evaluation import Assessor, Findings, ScoredPlan, dvh_of, evaluate_plan, judge
from pipeline.prescription import prescription_from, read_prescription
from pipeline.solver import (
    SOLVERS,
    Problem,
    SolverOptions,
    check_minimum,
    check_reach,
    find_weights,
    least_weights,
    pose,
)
from pipeline.structures import VoxelRegion, check_volumes, rasterize, resolve_names, suggest

Goals = Mapping[str, Sequence[str | Mapping[str, Any]]] | str | PathLike[str]
"""Shaped like a prescription's `[goals]`, or the path of a prescription."""


def solve(
    matrix: Any,
    structures: Mapping[str, ArrayLike | Region],
    goals: Goals,
    *,
    voxel_cc: float | None = None,
    solver: str = SOLVERS[0],
    cycles: int | None = None,
    time_limit_s: float | None = None,
    tighten: bool = False,
    min_weight: float = 0.0,
    threads: int | None = None,
) -> Result:
    """Find weights for `Beamlets`, or a voxels × beamlets matrix in Gy per unit weight.

    On regions from `rasterize`, goals are judged within the contours, as `plan` judges them.
    A structure can also be its row numbers, or a mask over the rows. Goals are then judged on
    whole rows, and those in cc need `voxel_cc`. No file is written.
    """
    options, progress = SolverOptions(solver, cycles, time_limit_s, tighten, min_weight), Progress()
    prescription = read_goals(goals, progress.warn)
    prescription.require_goals()
    regions = {name: each for name, each in structures.items() if isinstance(each, Region)}
    if regions and len(regions) < len(structures):
        raise InputError("the structures mix regions and rows. Give each region's .rows instead.")
    with Workers(threads) as workers:
        if regions:
            findings = _within_contours(matrix, regions, prescription, options, workers, progress)
        else:
            findings = _on_rows(
                matrix, structures, prescription, voxel_cc, options, workers, progress
            )
    return result_of(findings, progress.warnings, has_grid=bool(regions))


def read_goals(goals: Goals, warn: Warn) -> Prescription:
    if isinstance(goals, str | PathLike):
        prescription = read_prescription(Path(goals))
    else:
        prescription = prescription_from({"goals": goals}, "the goals")
    for note in prescription.notes:
        warn(note)
    return prescription


def _within_contours(
    matrix: Any,
    regions: Mapping[str, Region],
    prescription: Prescription,
    options: SolverOptions,
    workers: Workers,
    progress: Progress,
) -> Findings:
    first, warn = next(iter(regions.values())), progress.warn
    patient = first._patient
    if any(each._patient.structure_set is not patient.structure_set for each in regions.values()):
        raise InputError("the regions are of several patients. Rasterize those of one.")
    given = matrix if isinstance(matrix, Beamlets) else Beamlets(matrix, first.grid)
    beamlets = as_influence(given, Reading(workers, warn, lambda *_, **__: None))
    patient.require_same_frame(beamlets.source, beamlets.frame_uid)
    # Each call of rasterize makes its own structures, so they are found again by name.
    own = {each.name: each for each in patient.structures}
    known = {name: own.get(r._structure.name, r._structure) for name, r in regions.items()}
    case = resolve_names(patient, prescription, warn, known)
    beamlets = with_rbe(beamlets, prescription, warn)
    laid = rasterize(case.structures, beamlets.grid)
    problem = pose(beamlets, case, laid, options, workers, warn)
    solution = find_weights(problem, options, workers, progress)
    assessor = Assessor(case, workers, warn, {beamlets.grid: laid})
    return evaluate_plan(solution, beamlets, (), assessor)


def _on_rows(
    matrix: Any,
    structures: Mapping[str, Any],
    prescription: Prescription,
    voxel_cc: float | None,
    options: SolverOptions,
    workers: Workers,
    progress: Progress,
) -> Findings:
    if isinstance(matrix, Beamlets):
        voxel_cc = matrix.grid.voxel_cc if voxel_cc is None else voxel_cc
    else:
        sparse = as_sparse(matrix)
        matrix = Beamlets(sparse, Grid((0, 0, 0), (1, 1, 1), (1, 1, sparse.shape[0])))
    if index := next((goal for goal in prescription.goals if goal.index), None):
        raise InputError(f'"{index}" needs contours. Solve on the regions from rasterize.')
    if voxel_cc is None and all(goal.volume_unit == "%" for goal in prescription.goals):
        voxel_cc = 1.0
    if voxel_cc is None or not 0 < voxel_cc < math.inf:
        raise InputError(f"voxel_cc is {voxel_cc}. Give the volume that one row stands for.")
    regions = {
        name: VoxelRegion(_rows(name, structures, matrix.grid.voxel_count), voxel_cc)
        for name in prescription.structure_names
    }
    check_volumes(prescription, {name: region.volume_cc for name, region in regions.items()})

    beamlets = as_influence(matrix, Reading(workers, progress.warn, lambda *_, **__: None))
    beamlets = with_rbe(beamlets, prescription, progress.warn)
    least = least_weights(beamlets, prescription.fractions, options, progress.warn)
    problem = Problem(beamlets.matrix, prescription, regions, voxel_cc, least_weights=least)
    check_reach(problem, beamlets.source, workers)
    check_minimum(problem, beamlets.matrix.peaks, options.min_weight)
    solution = find_weights(problem, options, workers, progress)

    dose_gy = full_dose(problem.operator, solution.weights, workers)
    dvhs = {name: dvh_of(region, dose_gy) for name, region in regions.items()}
    verdicts = tuple(judge(goal, dvhs[goal.structure]) for goal in prescription.goals)
    weighted = beamlets.rbe is not None
    plan = ScoredPlan("DVSF", beamlets.grid, dose_gy, weighted, dvhs=dvhs, verdicts=verdicts)
    return Findings(Study(""), (), {}, {}, prescription.fractions, (plan,), solution, {})


def _rows(name: str, structures: Mapping[str, ArrayLike], row_count: int) -> NDArray[np.int32]:
    if name not in structures:
        raise InputError(
            f'the goals: there is no structure "{name}". {suggest(name, [*structures])}'
        )
    rows = np.ravel(structures[name])
    if rows.dtype == np.bool_ and len(rows) == row_count:
        rows = np.flatnonzero(rows)
    if rows.dtype.kind not in "iu" or not len(rows) or rows.min() < 0 or rows.max() >= row_count:
        raise InputError(
            f'the structure "{name}" is empty or does not fit the matrix. Give row numbers from 0 '
            f"to {row_count - 1}, or a mask of {row_count} booleans."
        )
    return np.unique(rows).astype(np.int32)
