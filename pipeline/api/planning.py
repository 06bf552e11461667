"""The public Python interface."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from dicom_io import Grid, InputError
from pipeline.core import Influence, Progress, Reading, Solution, Workers, checked_matrix, full_dose
from pipeline.evaluation import Verdict
from pipeline.prescription import prescription_from
from pipeline.solver import SOLVERS, Problem, SolverOptions, check_reach, find_weights
from pipeline.structures import VoxelRegion, check_volumes, suggest
from pipeline.workflows import PlanRequest, run_plan

_IN_MEMORY = "the matrix in memory"


@dataclass(frozen=True)
class Beamlets:
    """A SciPy sparse matrix in Gy per unit weight, with a row per voxel of `grid`, x fastest."""

    matrix: Any
    grid: Grid

    def _read(self, reading: Reading) -> Influence:
        matrix = checked_matrix(_IN_MEMORY, _sparse(self.matrix), self.grid, reading.workers)
        return Influence(_IN_MEMORY, "SciPy matrix", self.grid, matrix)


@dataclass(frozen=True, kw_only=True)
class GoalResult:
    structure: str
    goal: str
    achieved: float
    unit: str
    met: bool


@dataclass(frozen=True, kw_only=True)
class Result:
    status: Literal["met", "missed"]
    goals: tuple[GoalResult, ...]
    weights: NDArray[np.float64]
    dose_gy: NDArray[np.float32]
    """Indexed [z, y, x] on `grid`; from `solve`, a value per row."""
    grid: Grid | None
    stop: str
    """Why the solver stopped, as in result.json."""
    cycles: int
    conflicts: tuple[tuple[GoalResult, ...], ...]
    """Groups of goals that were not met together."""
    warnings: tuple[str, ...]


def plan(
    patient_dir: str | PathLike[str],
    *,
    prescription: str | PathLike[str] | Mapping[str, Any] | None = None,
    beamlets: str | PathLike[str] | Beamlets | None = None,
    structures: str | PathLike[str] | None = None,
    ct_series_uid: str | None = None,
    references: Sequence[str | PathLike[str]] = (),
    goals_from_reference: bool = False,
    relative_dose_gy: float | None = None,
    equal_coverage: bool = False,
    anonymous: bool = False,
    robust: bool = False,
    beam_doses: bool = False,
    out: str | PathLike[str] | None = None,
    solver: str = SOLVERS[0],
    cycles: int | None = None,
    time_limit_s: float | None = None,
    tighten: bool = False,
    min_weight: float = 0.0,
    threads: int | None = None,
) -> Result:
    """Do what `python -m pipeline patient_dir` does, without printing.

    `prescription` is a file, or a mapping shaped like one. Bad input raises `InputError`.
    """
    request = PlanRequest(
        patient_dir=Path(patient_dir),
        prescription=prescription if isinstance(prescription, Mapping) else _path(prescription),
        beamlets=beamlets._read if isinstance(beamlets, Beamlets) else _path(beamlets),
        structures=_path(structures),
        ct_series_uid=ct_series_uid,
        references=tuple(map(Path, references)),
        goals_from_reference=goals_from_reference,
        relative_gy=relative_dose_gy,
        equal_coverage=equal_coverage,
        anonymous=anonymous,
        options=SolverOptions(solver, cycles, time_limit_s, tighten, min_weight, robust),
        beam_doses=beam_doses,
        threads=threads,
        out=_path(out),
    )
    outcome = run_plan(request, Progress())
    findings = outcome.findings
    assert findings.solution is not None
    new = findings.plans[0]
    return _result(findings.solution, new.verdicts, new.dose_gy, new.grid, outcome.warnings)


def solve(
    matrix: Any,
    structures: Mapping[str, ArrayLike],
    goals: Mapping[str, Sequence[str | Mapping[str, Any]]],
    *,
    voxel_cc: float | None = None,
    solver: str = SOLVERS[0],
    cycles: int | None = None,
    time_limit_s: float | None = None,
    tighten: bool = False,
    min_weight: float = 0.0,
    threads: int | None = None,
) -> Result:
    """Find weights for a voxels × beamlets matrix in Gy per unit weight. No file is touched.

    A structure is its row numbers, or a mask over the rows. `goals` is shaped like a
    prescription's `[goals]`, and is judged on whole rows; goals in cc need `voxel_cc`.
    """
    options = SolverOptions(solver, cycles, time_limit_s, tighten, min_weight)
    prescription = prescription_from({"goals": goals}, "the goals")
    prescription.require_goals()
    if voxel_cc is None and all(goal.volume_unit == "%" for goal in prescription.goals):
        voxel_cc = 1.0
    if voxel_cc is None or not 0 < voxel_cc < math.inf:
        raise InputError(f"voxel_cc is {voxel_cc}. Give the volume that one row stands for.")
    sparse, progress = _sparse(matrix), Progress()
    row_count = sparse.shape[0]
    regions = {
        name: VoxelRegion(_rows(name, structures, row_count), voxel_cc)
        for name in prescription.structure_names
    }
    check_volumes(prescription, {name: region.volume_cc for name, region in regions.items()})
    with Workers(threads) as workers:
        in_a_line = Grid((0, 0, 0), (1, 1, 1), (1, 1, row_count))
        problem = Problem(
            checked_matrix(_IN_MEMORY, sparse, in_a_line, workers), prescription, regions, voxel_cc
        )
        if min_weight:
            problem = replace(problem, least_weights=np.full(sparse.shape[1], float(min_weight)))
        check_reach(problem, _IN_MEMORY, workers)
        solution = find_weights(problem, options, workers, progress)
        dose_gy = full_dose(problem.operator, solution.weights, workers)
        verdicts = problem.judge(prescription.goals, dose_gy, workers)
    return _result(solution, verdicts, dose_gy, None, progress.warnings)


def _path(path: str | PathLike[str] | None) -> Path | None:
    return None if path is None else Path(path)


def _sparse(matrix: Any) -> Any:
    return matrix if scipy.sparse.issparse(matrix) else scipy.sparse.coo_array(np.asarray(matrix))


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


def _result(
    solution: Solution,
    verdicts: Sequence[Verdict],
    dose_gy: NDArray[np.float32],
    grid: Grid | None,
    warnings: Sequence[str],
) -> Result:
    results = {verdict.goal: _goal_result(verdict) for verdict in verdicts}
    return Result(
        status="met" if all(verdict.met for verdict in verdicts) else "missed",
        goals=tuple(map(_goal_result, verdicts)),
        weights=solution.weights,
        dose_gy=dose_gy,
        grid=grid,
        stop=solution.stop.name.lower(),
        cycles=solution.cycles,
        conflicts=tuple(
            tuple(results[goal] for goal in group.goals) for group in solution.distinct_conflicts
        ),
        warnings=tuple(warnings),
    )


def _goal_result(verdict: Verdict) -> GoalResult:
    goal = verdict.goal
    return GoalResult(
        structure=goal.structure,
        goal=goal.text,
        achieved=verdict.achieved,
        unit=goal.unit,
        met=verdict.met,
    )
