import numpy as np
import pytest
from scipy import optimize, sparse

from pipeline.core import Workers, from_columns
from pipeline.prescription import prescription_from
from pipeline.solver import Problem, solve_least_squares
from pipeline.structures import VoxelRegion


def solve(a, rows, goals, body=None):
    columns = sparse.csc_array(np.array(a, np.float32))
    regions = {name: VoxelRegion(np.array(own, np.int32), 1.0) for name, own in rows.items()}
    with Workers(2) as workers:
        matrix = from_columns(columns.indptr, columns.indices, columns.data, len(a), workers)
        prescription = prescription_from({"goals": goals}, "test")
        problem = Problem(matrix, prescription, regions, 1.0, body=regions.get(body))
        return solve_least_squares(problem, workers)


@pytest.mark.parametrize(
    ("goal", "weight"),
    [
        ("Dmax <= 40 Gy", (60 + 40) / 2),
        ("V40Gy <= 30%", (60 + 0.01 * 40) / 1.01),
        ("Dmean <= 40 Gy", (60 + 0.01 * 40) / 1.01),
        ("Dmax <= 70 Gy", 60),
    ],
)
def test_one_beamlet_settles_at_the_weighted_mean(goal, weight):
    found = solve([[1], [1]], {"T": [0], "O": [1]}, {"T": ["D95% >= 60 Gy"], "O": [goal]})
    assert found == pytest.approx([weight], rel=1e-6)


def test_the_aim_is_midway_between_a_targets_goals_and_an_idle_beamlet_gets_nothing():
    found = solve([[2, 0]], {"T": [0]}, {"T": ["D95% >= 60 Gy", "D2% <= 64 Gy"]})
    assert found == pytest.approx([31, 0])


def test_upper_goals_alone_need_no_dose():
    assert solve([[1]], {"O": [0]}, {"O": ["Dmax <= 5 Gy"]}) == [0]


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_it_matches_non_negative_least_squares_at_any_scale(scale):
    a = np.random.default_rng(1).random((40, 14)) ** 2
    row_weights = np.sqrt(np.repeat([1 / 15, 0.01 / 25], [15, 25]))
    expected = optimize.nnls(a * row_weights[:, None], np.repeat([60, 0], [15, 25]) * row_weights)
    assert np.any(expected[0] == 0)
    found = solve(a * scale, {"T": range(15), "B": range(40)}, {"T": ["D95% >= 60 Gy"]}, "B")
    assert found * scale == pytest.approx(expected[0], abs=0.01)
