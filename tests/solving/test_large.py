"""Each path that large problems take, end to end, at about the least size that leads to it."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from sklearn.linear_model import Lasso, LogisticRegression

import apsmodel as aps
from apsmodel.subsolvers import first_order
from apsmodel.subsolvers.route import Route


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def used(monkeypatch):
    """The names of the subsolvers whose steps are taken."""
    names, solve = set(), Route.solve

    def recorded(*arguments):
        solution = solve(*arguments)
        names.add(solution.subsolver)
        return solution

    monkeypatch.setattr(Route, "solve", recorded)
    return names


def solved(*arguments, **options):
    result = aps.solve(*arguments, **options)
    assert result.success, result
    return result


def scattered(rng, m, n, each):
    places = np.repeat(np.arange(m), each).astype(np.int32), rng.integers(n, size=m * each, dtype=np.int32)
    return sp.csr_array((rng.standard_normal(m * each), places), shape=(m, n))


def test_importing_loads_no_heavy_library():
    code = "import sys, apsmodel; print(sorted({'cvxpy', 'sympy', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("m", "n", "spread", "subsolver"),
    [(400, 50, 1, "interior-point"), (1600, 200, 1, "first-order"), (1600, 200, 100, "first-order")],
)
def test_phase_retrieval_recovers_the_signal(rng, m, n, spread, subsolver):
    scales = np.geomspace(1, spread, n)
    A, signal = rng.standard_normal((m, n)) * scales, rng.standard_normal(n) / scales
    b = np.where(rng.random(m) < 0.05, 25 * n * rng.random(m), (A @ signal) ** 2)
    result = solved(lambda x: np.abs((A @ x) ** 2 - b).mean(), signal + 0.3 * rng.standard_normal(n) / scales)
    assert result.subsolver == subsolver
    assert np.linalg.norm(result.x - signal) <= 1e-7 * np.linalg.norm(signal)
    assert solved(lambda x: np.abs((A @ x) ** 2 - b).mean(), result.x).nit <= 3


def test_a_noisy_fit_starts_first_order_and_ends_by_interior_point(rng):
    A, b, x = rng.standard_normal((600, 200)), rng.standard_normal(600), aps.Variable(200)
    result = solved(aps.Norm1(A @ x - b))
    assert "first-order" in str(aps.Problem(aps.Norm1(A @ x - b)).explain())
    assert result.subsolver == "interior-point"
    assert result.fun == pytest.approx(
        -linprog(b, A_eq=A.T, b_eq=np.zeros(200), bounds=(-1, 1)).fun, rel=1e-9
    )


def test_sparse_least_squares_that_would_fill_in(rng, used):
    A, b, x = scattered(rng, 8000, 2000, 5), rng.standard_normal(8000), aps.Variable(2000)
    result = solved(aps.SumSquares(A @ x - b))
    assert "first-order" in used
    assert result.x == pytest.approx(lsqr(A, b, atol=1e-14, btol=1e-14)[0], abs=1e-7)


def test_a_hidden_flat_direction_is_not_taken_for_convergence(rng):
    Q = np.linalg.qr(rng.standard_normal((1000, 1000)))[0]
    A = Q * np.where(np.arange(1000) < 990, 1.0, 1e-5) @ Q.T
    b, x = A @ rng.standard_normal(1000), aps.Variable(1000)
    assert solved(aps.SumSquares(A @ x - b)).x == pytest.approx(np.linalg.solve(A, b), abs=1e-5)


def test_a_lasso_path_agrees_with_scikit_learn(rng, used):
    A, x, lam = rng.standard_normal((100, 600)), aps.Variable(600), aps.Parameter(1.0)
    b = A[:, :15].sum(axis=1) + rng.standard_normal(100)
    problem, start = aps.Problem(aps.SumSquares(A @ x - b) / 200 + lam * aps.Norm1(x)), None
    for value in (1.0, 0.3, 0.05):
        lam.value = value
        result = problem.solve(start)
        expected = Lasso(value, fit_intercept=False, tol=1e-13, max_iter=100_000).fit(A, b).coef_
        assert result.success and result.subsolver == "closed-form"
        assert result.x == pytest.approx(expected, abs=1e-8)
        start = result.x
    assert "working-set" in used


def test_sparse_logistic_regression(rng, used):
    A, x, z = scattered(rng, 400, 1500, 20), aps.Variable(1500), cp.Variable(1500)
    y = np.sign(A @ rng.standard_normal(1500))
    result = solved(aps.Logistic(y * (A @ x)) + aps.Norm1(x) / 2)
    reference = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, A @ z))) + cp.norm1(z) / 2))
    assert "working-set" in used and result.fun == pytest.approx(reference.solve("CLARABEL"), rel=1e-6)


def test_wide_logistic_regression(rng):
    A, x = rng.standard_normal((1200, 1000)), aps.Variable(1000)
    y = np.sign(A @ rng.standard_normal(1000))
    result = solved(aps.Logistic(y * (A @ x)) + 50 * aps.SumSquares(x))
    expected = (
        LogisticRegression(C=0.01, fit_intercept=False, tol=1e-10, solver="newton-cg").fit(A, y).coef_[0]
    )
    assert result.x == pytest.approx(expected, abs=1e-7)


def test_bounded_least_squares(rng, used):
    A, b, x = rng.standard_normal((300, 200)), 5 * rng.standard_normal(300), aps.Variable(200)
    result = solved(aps.SumSquares(A @ x - b), constraints=[x >= -0.3, x <= 0.4])
    assert "working-set" in used
    assert result.x == pytest.approx(lsq_linear(A, b, (-0.3, 0.4), "bvls", 1e-14).x, abs=1e-8)


def test_a_traced_banded_system():
    def broyden(x):
        padded = np.concatenate([[0.0], x, [0.0]])
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = solved(lambda x: np.abs(broyden(x)).sum(), -np.ones(12_000))
    assert result.subsolver == "interior-point" and np.abs(broyden(result.x)).sum() < 1e-10
    assert solved(lambda x: np.abs(broyden(x)).sum(), result.x + 1e-9).fun < 1e-10


def test_a_jacobian_too_large_to_store(rng):
    n = 2**14
    spread = LinearOperator((n, n), lambda v: v.mean() + np.roll(v, 1), lambda u: u.mean() + np.roll(u, -1))
    truth, x = rng.standard_normal(n), aps.Variable(n)
    misfit = aps.SumSquares(np.tanh(spread @ x / 2) + x - (np.tanh(spread @ truth / 2) + truth))
    result = solved(misfit, method="prox-linear")
    assert result.subsolver == "first-order" and result.x == pytest.approx(truth, abs=1e-8)
    assert solved(misfit).x == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize(("work", "accuracy"), [(None, 1e-7), (1.0, 3e-5)])
def test_deblurring_agrees_with_cvxpy(rng, monkeypatch, work, accuracy):
    """With little work allowed a call, it takes the path of a large image, and says how far it got."""
    if work:
        monkeypatch.setattr(first_order, "_WORK", work)
    line = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(20, 20))
    blur, picture = sp.kron(line, line, format="csr"), np.kron(rng.random((4, 4)), np.ones((5, 5)))
    seen, X, Z = (
        blur @ picture.ravel() + 0.02 * rng.standard_normal(400),
        aps.Variable((20, 20)),
        cp.Variable((20, 20)),
    )
    result = solved(aps.SumSquares(aslinearoperator(blur) @ X.ravel() - seen) + 0.01 * aps.TV(X))
    variation = sum(cp.sum(cp.abs(cp.diff(Z, axis=axis))) for axis in (0, 1))
    reference = cp.Problem(cp.Minimize(cp.sum_squares(blur @ Z.flatten("C") - seen) + 0.01 * variation))
    assert result.subsolver == "first-order" and ("first-order" in result.message) == bool(work)
    assert result.fun == pytest.approx(reference.solve("CLARABEL"), rel=accuracy)


def test_robust_recovery_of_two_factors(rng):
    truth = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 60))
    U, V = aps.Variable((60, 2)), aps.Variable((60, 2))
    start = {U: rng.standard_normal((60, 2)), V: rng.standard_normal((60, 2))}
    result = solved(aps.Norm1(U @ V.T - (truth + 10 * (rng.random((60, 60)) < 0.05))), start)
    assert result[U] @ result[V].T == pytest.approx(truth, abs=1e-6)


def test_the_benchmark_prints_its_table():
    pytest.importorskip("threadpoolctl")
    script = Path(__file__).parents[2] / "examples" / "benchmarks" / "run.py"
    table = subprocess.check_output(
        [sys.executable, script, "-k", "scaled", "--seconds", "0", "--process-time"], encoding="utf-8"
    )
    assert "| L-BFGS-B |" in table.splitlines()[-1]
