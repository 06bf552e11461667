"""The solver on dose that is no sparse matrix."""

import numpy as np
import pytest

from dicom_io import InputError
from pipeline.core import Progress, Stop, Workers
from pipeline.prescription import prescription_from
from pipeline.solver import Problem, SolverOptions, find_weights
from pipeline.structures import VoxelRegion


class Factored:
    """A = left @ right, which is never formed for the dose or the gradient."""

    def __init__(self, left, right, low=0.0, high=np.inf, rows=None):
        self.left, self.right, self.rows = left, right, rows
        self.row_count, self.column_count = len(left), right.shape[1]
        self.filled_rows = np.arange(len(left), dtype=np.int32)
        self.bounds = tuple(np.broadcast_to(each, self.column_count) for each in (low, high))

    def on_rows(self, rows, workers):
        return Factored(self.left, self.right, rows=rows)

    def dose(self, x, into):
        into[self.rows] = self.left[self.rows] @ (self.right @ x)

    def gradient(self, pull):
        return pull[self.rows] @ self.left[self.rows] @ self.right

    def diagonal(self, stiffness):
        return stiffness[self.rows] @ (self.left[self.rows] @ self.right) ** 2


def solve(operator, rows, goals, solver="accelerated"):
    regions = {name: VoxelRegion(np.array(own, np.int32), 1.0) for name, own in rows.items()}
    problem = Problem(operator, prescription_from({"goals": goals}, "test"), regions, 1.0)
    with Workers(1) as workers:
        return find_weights(problem, SolverOptions(solver), workers, Progress())


def test_goals_are_met_through_the_seam_alone():
    places = np.linspace(0, 1, 80)
    blur = np.exp(-((places[:, None] - places[::2]) ** 2) / 0.002)
    operator = Factored(blur, np.eye(20).repeat(2, axis=0))
    goals = {"T": ["Dmin >= 60 Gy", "Dmax <= 64 Gy"], "O": ["Dmean <= 8 Gy"]}
    solution = solve(operator, {"T": range(20, 50), "O": range(55, 80)}, goals)
    dose_gy = blur @ operator.right @ solution.weights
    assert solution.stop is Stop.GOALS_MET
    assert 60 <= dose_gy[20:50].min() <= dose_gy[20:50].max() <= 64 and dose_gy[55:].mean() <= 8


def test_the_variables_keep_their_bounds():
    operator = Factored(np.eye(2), np.eye(2), low=[0.0, 7], high=[40.0, 99])
    solution = solve(
        operator, {"T": [0], "O": [1]}, {"T": ["Dmin >= 60 Gy"], "O": ["Dmax <= 5 Gy"]}
    )
    assert (solution.stop, solution.weights) == (Stop.STALLED, pytest.approx([40, 7], abs=0.1))
    assert solution.weights[0] <= 40 + 1e-9 and solution.weights[1] >= 7 - 1e-9


def test_the_published_solver_says_that_it_needs_stored_rows():
    with pytest.raises(InputError, match="stored matrix"):
        solve(Factored(np.eye(1), np.eye(1)), {"T": [0]}, {"T": ["Dmin >= 1 Gy"]}, "published")
