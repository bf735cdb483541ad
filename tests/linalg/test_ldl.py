"""The factorisation layer against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from apsmodel.linalg.ldl import LDL, Pairs


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([3, 40, 250]), st.sampled_from([0.5, 2, 40]), st.booleans())
def test_solves_and_inertia_match_numpy(seed, n, degree, definite):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(n, size=(2, int(degree * n)))
    ldl = LDL(rows, columns, n)
    for _ in range(2):
        values = rng.normal(size=len(rows))
        diagonal = (4 + 2 * degree) * (np.ones(n) if definite else rng.choice([-1.0, 1.0], n))
        K = sp.coo_array((values, (rows, columns)), (n, n)).toarray()
        K = K + K.T + np.diag(diagonal - K.diagonal())
        assert ldl.factorise(values, diagonal) == (np.linalg.eigvalsh(K) < 0).sum()
        for rhs in rng.normal(size=n), rng.normal(size=(n, 2)):
            np.testing.assert_allclose(ldl.solve(rhs, 2), np.linalg.solve(K, rhs), atol=1e-10)


@pytest.mark.parametrize("n", [10, 300])
def test_refinement_takes_the_shift_out_and_a_zero_pivot_is_reported(n):
    ldl, ones = LDL(np.arange(n), np.arange(n) + n, 2 * n), np.ones(n)
    assert ldl.factorise(ones, np.r_[ones, 0 * ones], np.r_[0 * ones, -1e-5 * ones]) == n
    np.testing.assert_allclose(ldl.solve(np.r_[3 * ones, ones], 4), np.r_[ones, 2 * ones], rtol=1e-13)
    assert ldl.error < 1e-13
    assert ldl.factorise(ones, 1.0) is None
    assert ldl.factorise(ones * np.nan, 1.0) is None
    assert ldl.factorise(ones, 0.1) == n


def test_storage_follows_the_fill():
    grid = np.arange(900).reshape(30, 30)
    planar = np.r_[grid[1:].ravel(), grid[:, 1:].ravel()], np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()]
    rng = np.random.default_rng(0)
    tangled = [(rng.integers(900, size=(2, 900 * degree)), True) for degree in (8, 30)]
    for (rows, columns), dense in [(planar, False), *tangled]:
        ldl = LDL(rows, columns, 900)
        assert ldl.factorise(np.ones(len(rows)), 100.0) == 0
        assert ldl.dense == dense


def test_pairs_give_the_normal_matrix():
    rng = np.random.default_rng(0)
    A, d = sp.csr_array(rng.normal(size=(30, 12)) * (rng.random((30, 12)) < 0.2)), rng.random(30)
    pairs = Pairs(A.indptr, A.indices)
    ldl = LDL(pairs.rows, pairs.columns, 12)
    ldl.factorise(pairs.values(A.data, d))
    np.testing.assert_allclose(ldl.product(np.eye(12)), A.T @ (d[:, None] * A.toarray()), atol=1e-14)
