"""Weights from outside: the problem as a caller's own algorithm sees it, and what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from dicom_io import InputError
from pipeline.core import DoseOperator, Goal, Metric, Solution, Stop, StoredRows, Workers
from pipeline.solver.problem import Problem
from pipeline.solver.projection import (
    exempt_share,
    is_convex_mean,
    project_dose_volume,
    project_mean,
)
from pipeline.solver.weights import checked_weights
from pipeline.structures import structure_rows

CUSTOM, EXTERNAL = "custom", "external"
"""What stands for a solver's name, for a caller's function and for a caller's weights."""
_SOURCES = {CUSTOM: "what the solver function returned", EXTERNAL: "the given weights"}

Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class GoalConstraint:
    """One goal, as the demand that `matrix @ weights` lies in a set of doses."""

    structure: str
    goal: str
    """`structure` and `goal` are as in the goal's result."""
    matrix: Any = field(repr=False)
    """The A-matrix in Gy per unit weight: a CSR array, or a `LinearOperator` if none is stored."""
    _nearest: Callable[[Vector], Vector] = field(repr=False)

    def project(self, dose: ArrayLike) -> Vector:
        """The nearest dose in the set, as a new array. `dose` has a value in Gy for each row."""
        dose_gy, rows = np.array(dose, np.float64), self.matrix.shape[0]
        if dose_gy.shape != (rows,):
            raise InputError(
                f"{self.structure}: {self.goal}: the dose to project has the shape "
                f"{dose_gy.shape}, but there are {rows:,} rows. Give matrix @ weights."
            )
        return self._nearest(dose_gy)


@dataclass(frozen=True, eq=False)
class FeasibilityProblem:
    """Find `size` weights, none of them negative, that meet every constraint."""

    size: int
    constraints: tuple[GoalConstraint, ...]


Algorithm = Callable[[FeasibilityProblem], ArrayLike]


def feasibility_problem(problem: Problem, workers: Workers) -> FeasibilityProblem:
    """It stays usable after the solve. The goals of one structure share their matrix."""
    rows_of = _row_picker(problem.operator, workers.count)
    matrix_of = cache(lambda name: rows_of(structure_rows(problem.regions[name])))
    constraints = []
    for goal in problem.prescription.goals:
        if goal.formula:
            raise InputError(
                f'"{goal}" has no set to project onto. Leave it out, or use our solver.'
            )
        matrix, volume_cc = matrix_of(goal.structure), problem.regions[goal.structure].volume_cc
        nearest = _projection(goal, matrix.shape[0], volume_cc)
        constraints.append(GoalConstraint(goal.subject, goal.text, matrix, nearest))
    return FeasibilityProblem(problem.operator.column_count, tuple(constraints))


def solution_of(name: str, weights: object, problem: Problem) -> Solution:
    """`name` is CUSTOM or EXTERNAL. There are no cycles to show."""
    checked = checked_weights(weights, problem.operator.column_count, _SOURCES[name])
    no_history = np.empty(0, np.int64), np.empty((0, len(problem.prescription.goals)))
    return Solution(name, checked, Stop.GIVEN, 0, *no_history)


def _projection(goal: Goal, rows: int, volume_cc: float) -> Callable[[Vector], Vector]:
    if goal.metric is Metric.MEAN:
        if not is_convex_mean(goal):
            raise InputError(
                f'the doses that meet "{goal}" are no convex set, and a solver function is given '
                "no projection onto it. Leave out that goal, or use the default solver."
            )
        return partial(project_mean, goal=goal)
    # D20% is the dose of the last row in the hottest 20%, so an upper goal does not exempt that.
    last_inside = goal.upper and goal.metric in (Metric.DOSE_AT_VOLUME, Metric.MIN)
    allowed = math.floor(exempt_share(goal, volume_cc) * rows + (-1e-9 if last_inside else 1e-9))
    allowed = min(max(allowed, 0), rows if goal.on_volume else rows - 1)
    return lambda dose_gy: project_dose_volume(dose_gy, goal.dose_gy, allowed, goal.upper)


def _row_picker(operator: DoseOperator, threads: int) -> Callable[[NDArray[np.int32]], Any]:
    if not isinstance(operator, StoredRows):
        # Threads of its own, which end when the caller lets go of the problem.
        return partial(_linear_operator, operator, Workers(threads))
    starts, columns, values = operator.arrays
    starts = starts.astype(np.int32 if len(values) < 2**31 else np.int64)
    shape = operator.row_count, operator.column_count
    whole = scipy.sparse.csr_array((values, columns, starts), shape=shape)
    # SciPy would convert float32 entries anew for each product with float64 weights.
    return lambda rows: whole[rows].astype(np.float64)


def _linear_operator(operator: DoseOperator, workers: Workers, rows: NDArray[np.int32]) -> Any:
    from scipy.sparse.linalg import LinearOperator  # only now, as no command needs it

    a = operator.on_rows(rows, workers)

    def times(weights: NDArray) -> Vector:
        dose_gy = np.zeros(operator.row_count, np.float32)
        a.dose(np.ravel(weights).astype(np.float32), dose_gy)
        return dose_gy[rows].astype(np.float64)

    def transposed_times(by_row: NDArray) -> Vector:
        by_voxel = np.zeros(operator.row_count, np.float32)
        by_voxel[rows] = np.ravel(by_row)
        return a.gradient(by_voxel).astype(np.float64)

    shape = len(rows), operator.column_count
    return LinearOperator(shape, matvec=times, rmatvec=transposed_times, dtype=np.float64)
