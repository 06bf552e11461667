import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from pipeline.core import Matrix, Tiles, Workers, tiles
from tests import phantom

A = phantom.matrix().toarray()
FILLED = np.flatnonzero(A.any(axis=1)).astype(np.int32)


@pytest.fixture(autouse=True)
def _tile_small_matrices_too(monkeypatch):
    monkeypatch.setattr(tiles, "_FEWEST_NONZEROS", 1)


def dose_of(rows, x):
    into = np.full(len(A), -1, np.float32)
    rows.dose(x.astype(np.float32), into)
    return into


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7]), st.sampled_from([0, 8]))
def test_tiles_follow_the_matrix_as_the_rows_change(seed, threads, decades):
    random = np.random.default_rng(seed)
    scales = 10 ** random.uniform(-decades, decades, A.shape[1])
    a, wanted = A * scales, random.random(len(FILLED)) < 0.6
    with Workers(threads) as workers:
        quick = Tiles(Matrix.of_scipy(scipy.sparse.csr_array(a)), phantom.GRID, workers)
        for changed in (0, 0.03, 0.5):  # the first tiles; a few loose rows; new tiles
            wanted ^= random.random(len(FILLED)) < changed
            watched, (x, other) = FILLED[wanted], random.random((2, A.shape[1])) / scales
            rows = quick.on_rows(watched, x.astype(np.float32), (a @ x).astype(np.float32))
            at_x, moved, top = dose_of(rows, x), dose_of(rows, other), (a @ x).max()
            assert np.abs(at_x - a @ x)[watched].max() < 1e-6 * top
            assert 1e-6 * top < np.abs(moved - a @ other)[watched].max() < 2e-3 * top
            assert (np.delete(moved, watched) == -1).all()

            pull = random.random(len(a)).astype(np.float32)
            gradient = rows.gradient(pull)
            assert gradient == pytest.approx(pull[watched] @ a[watched], rel=0.01)
            change = pull[watched] @ (moved - at_x)[watched]
            assert gradient @ (other - x) == pytest.approx(change, abs=1e-5 * gradient @ x)


def test_rows_that_share_no_beamlets_stay_exact():
    random = np.random.default_rng(0)
    a = scipy.sparse.random_array((len(A), 5000), density=0.002, format="csr", random_state=random)
    matrix, (x, other) = Matrix.of_scipy(a), random.random((2, 5000), np.float32)
    with Workers(2) as workers:
        rows = Tiles(matrix, phantom.GRID, workers).on_rows(matrix.filled_rows, x, a @ x)
        found = dose_of(rows, other)[matrix.filled_rows]
    assert found == pytest.approx((a @ other)[matrix.filled_rows], rel=1e-5)
