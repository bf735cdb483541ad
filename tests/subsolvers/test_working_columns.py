"""Working sets for groups and ℓ1 balls, and the columns that one solve of a problem leaves to the next."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import apsmodel as aps
from apsmodel.subsolvers import faces, sparse_groups

RNG = np.random.default_rng(0)
A = RNG.normal(size=(50, 240))
B = A[:, :8].sum(axis=1) + RNG.normal(size=50) + 3
WEIGHTS = np.repeat(RNG.uniform(0.5, 2, 60), 4)


def norms(library, x):
    table = x.reshape((60, 4), order="C") if library is cp else x.reshape(60, 4)
    return cp.sum(cp.norm(table, axis=1)) if library is cp else aps.GroupNorm(table, axis=1)


PENALTIES = {
    "groups": lambda lib, l1, x: (20 * norms(lib, x), []),
    "weighted": lambda lib, l1, x: (
        20 * norms(lib, cp.multiply(WEIGHTS, x) if lib is cp else WEIGHTS * x),
        [],
    ),
    "sparse groups": lambda lib, l1, x: (10 * norms(lib, x) + 5 * l1(x), [x >= 0]),
    "ball": lambda lib, l1, x: (0, [l1(x) <= 5]),
}


@pytest.mark.parametrize("storage", ["dense", "single", "sparse"])
@pytest.mark.parametrize("name", PENALTIES)
def test_groups_match_cvxpy_and_have_exact_zeros(name, storage, monkeypatch):
    monkeypatch.setattr(sparse_groups, "_SINGLE_ABOVE", 0 if storage == "single" else np.inf)
    x, level, z, height = aps.Variable(240), aps.Variable(), cp.Variable(240), cp.Variable()
    penalty, constraints = PENALTIES[name](aps, aps.Norm1, x)
    data = sp.csr_array(A) if storage == "sparse" else A
    loss = aps.SumSquares(data @ x + level - B)
    result = aps.solve(loss + penalty, None, constraints, subsolver="working-set", method="prox-linear")
    penalty, constraints = PENALTIES[name](cp, cp.norm1, z)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A @ z + height - B) + penalty), constraints).solve(
        "CLARABEL"
    )
    assert result.success and result.subsolver == "working-set"
    assert result.fun == pytest.approx(least, rel=1e-7)
    assert np.count_nonzero(result[x]) == np.count_nonzero(np.abs(z.value) > 1e-5)


def test_a_second_solve_keeps_the_columns_unless_the_data_have_changed(monkeypatch):
    data, x, weight = A.copy(), aps.Variable(240), aps.Parameter(30.0)
    problem = aps.Problem(aps.SumSquares(data @ x - B) + weight * aps.Norm1(x))
    start, taken, extend = problem.solve().x, [], faces.Columns.extend
    monkeypatch.setattr(faces.Columns, "extend", lambda self, new: taken.extend(new) or extend(self, new))
    weight.value = 29.0
    for change in (0.0, 0.5):
        data[7] += change
        taken.clear()
        result = problem.solve(start)
        assert (len(taken) < 5) == (not change)
        assert result.x == pytest.approx(
            aps.solve(aps.SumSquares(data @ x - B) + 29 * aps.Norm1(x)).x, abs=1e-9
        )
