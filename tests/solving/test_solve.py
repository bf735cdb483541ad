"""Whole solves at default settings, against published values and other libraries."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
import sympy
from problems import phase_retrieval, regression, sign_free_error
from scipy.optimize import least_squares, minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, LogisticRegression
from threadpoolctl import threadpool_info, threadpool_limits

import apsmodel as aps
from apsmodel import Norm1, Prox, Residual, Smooth, SumSquares

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spelling", ["blocks", "algebra", "numpy", "jac", "differences"])
def test_phase_retrieval(spelling, seed):
    A, b, signal, x0 = phase_retrieval(seed=seed)
    x = aps.Variable(50)
    objective = {
        "blocks": Norm1(Residual(lambda x: (A @ x) ** 2 - b)),
        "algebra": Norm1((A @ x) ** 2 - b) / len(b),
        "numpy": lambda x: np.abs((A @ x) ** 2 - b).mean(),
        "jac": Norm1(Residual(lambda x: (A @ x) ** 2 - b, lambda x: 2 * (A @ x)[:, None] * A)),
        "differences": Norm1(Residual(lambda x: (A @ np.array([float(v) for v in x])) ** 2 - b)),
    }[spelling]
    result = aps.solve(objective, x0)
    assert result.success and (result.form, result.subsolver) == ("prox-linear", "interior-point")
    assert sign_free_error(result.x, signal) < 1e-7


def test_phase_retrieval_with_mcp():
    rng = np.random.default_rng(0)
    A, signal = rng.standard_normal((120, 40)), np.r_[1.0, -1, 0.8, np.zeros(37)]
    b = (A @ signal) ** 2
    b[:6] = 25 * rng.random(6)
    x = aps.Variable(40)
    result = aps.solve(
        Norm1((A @ x) ** 2 - b) / 120 + aps.MCP(x, lam=0.1), signal + 0.1 * rng.standard_normal(40)
    )
    assert result.success and sign_free_error(result.x, signal) < 1e-7


@pytest.mark.parametrize("subsolver", ["auto", "interior-point", "active-set", "first-order", "cvxpy"])
def test_stack_loss(subsolver):
    data = sm.datasets.stackloss.load()
    w, intercept = aps.Variable(3), aps.Variable()
    result = aps.solve(Norm1(data.exog @ w + intercept - data.endog), subsolver=subsolver)
    assert result.success and result.fun == pytest.approx(42.08116, abs=1e-5)


@pytest.mark.parametrize("alpha", [1e-3, 0.1, 1.0])
@pytest.mark.parametrize("spelling", ["algebra", "blocks", "own prox"])
def test_diabetes_lasso(alpha, spelling):
    A, b = load_diabetes(return_X_y=True)
    b, x = b - b.mean(), aps.Variable(10)

    def loss(x):
        return np.mean((A @ x - b) ** 2) / 2

    def shrink(v, gamma):
        return np.sign(v) * np.maximum(np.abs(v) - alpha * gamma, 0)

    objective = {
        "algebra": SumSquares(A @ x - b) / (2 * len(b)) + alpha * Norm1(x),
        "blocks": Smooth(loss) + Prox(alpha * Norm1()),
        "own prox": Smooth(loss) + Prox(lambda x: alpha * np.abs(x).sum(), shrink),
    }[spelling]
    result = aps.solve(objective, np.zeros(10))
    reference = Lasso(alpha, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b).coef_
    assert result.success and (result.form, result.subsolver) == ("prox-gradient", "closed-form")
    np.testing.assert_allclose(result.x, reference, atol=1e-5 * np.abs(reference).max())
    np.testing.assert_array_equal(result.x == 0, reference == 0)


def test_logistic_regression():
    A, b = regression(200, 8)
    y, x = np.sign(b + np.random.default_rng(1).standard_normal(200)), aps.Variable(8)
    result = aps.solve(aps.Logistic(y * (A @ x)) + SumSquares(x) / 2)
    reference = (
        LogisticRegression(fit_intercept=False, tol=1e-12, solver="newton-cholesky").fit(A, y).coef_[0]
    )
    np.testing.assert_allclose(result.x, reference, atol=1e-7)


def test_sympy_blocks_over_different_symbols():
    a, b, c = sympy.symbols("x1 x2 x10")
    result = aps.solve(SumSquares(Residual([a - 1, b - 2 * a])) + Smooth((c - b**2) ** 2), [0, 0, 0])
    np.testing.assert_allclose(result.x, [1, 2, 4], atol=1e-8)


def test_a_noisy_function_converges_as_far_as_its_noise_allows():
    from scipy.integrate import solve_ivp

    t = np.linspace(0, 2, 12)
    y = 2 * np.exp(-1.3 * t) + 0.01 * np.cos(9 * t)

    def misfit(p):
        return solve_ivp(lambda _, u: -p[1] * u, (0, 2), [p[0]], t_eval=t, rtol=1e-8, atol=1e-10).y[0] - y

    result = aps.solve(SumSquares(Residual(misfit)), [1.0, 1.0])
    exact = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1], ftol=1e-14).x
    assert result.success
    np.testing.assert_allclose(result.x, exact, rtol=1e-5)


def test_one_steep_direction_does_not_hide_the_rest():
    result = aps.solve(lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2, [1.0, 1.0])
    assert result.success
    np.testing.assert_allclose(result.x, [1e6, 2e-6], rtol=1e-9)


@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-4, 1e3, 1, 1e5])])
@pytest.mark.parametrize("options", [{}, {"method": "proximal-point"}])
def test_nonlinear_constraints_and_their_multipliers(units, options):
    """Problem 71 of Hock and Schittkowski, from a start that is not feasible."""
    z = aps.Variable(4)
    x = z * units
    constraints = [np.prod(x) >= 25, x @ x == 40, x >= 1, x <= 5]
    result = aps.solve(
        x[0] * x[3] * x[:3].sum() + x[2], np.array([1, 5, 5, 1]) / units, constraints, **options
    )
    assert result.success and result.violation < 1e-9 and result.fun == pytest.approx(17.0140173, abs=1e-6)
    np.testing.assert_allclose(result.multipliers[:2], [0.55229366, 0.16146857], rtol=1e-5)
    np.testing.assert_allclose(result.multipliers[2:], [[1.08787123, 0, 0, 0], [0, 0, 0, 0]], atol=1e-5)


def test_multipliers_of_convex_constraints_are_cvxpys():
    A, b = regression()
    x, z = aps.Variable(5), cp.Variable(5)
    ours = [x >= -0.2, x.sum() == 0.3, Norm1(x) <= 1.1, A[:2] @ x <= 0.1]
    theirs = [z >= -0.2, cp.sum(z) == 0.3, cp.norm1(z) <= 1.1, A[:2] @ z <= 0.1]
    result = aps.solve(SumSquares(A @ x - b), constraints=ours)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b)), theirs).solve("CLARABEL")
    for multiplier, constraint in zip(result.multipliers, theirs, strict=True):
        np.testing.assert_allclose(multiplier, constraint.dual_value, atol=1e-3)


def test_a_nonsmooth_nonlinear_constraint():
    x = aps.Variable(2)
    result = aps.solve(SumSquares(x - 2), [0.1, 0.2], [Norm1(x**3 - 0.5) <= 1])
    reference = minimize(
        lambda v: ((v - 2) ** 2).sum(),
        [1, 1],
        constraints={"type": "ineq", "fun": lambda v: 2 - (v**3).sum()},
    )
    assert result.success and result.fun == pytest.approx(reference.fun, rel=1e-6)


def test_a_feasibility_problem():
    x = aps.Variable(2)
    result = aps.solve(0, [2.0, 0.5], [x @ x == 2, x[0] == x[1] ** 3])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-8)


def test_convex_minus_smooth():
    x = aps.Variable(3)
    result = aps.solve(Norm1(x - [1, -2, 3]) - 0.3 * SumSquares(x), [0.5, -1.5, 2.5], [aps.Box(-4, 4)])
    assert result.success and result.form == "prox-gradient"
    np.testing.assert_allclose(result.x, [1, -4, 4])


def test_sets_outside_the_guarantee():
    A, _ = regression(40, 12)
    x, signal = aps.Variable(12), np.r_[2.0, -3, np.zeros(10)]
    sparse = aps.solve(SumSquares(A @ x - A @ signal), constraints=[aps.Sparse(2)])
    np.testing.assert_allclose(sparse.x, signal, atol=1e-7)
    lowest = aps.solve(SumSquares(A @ x), np.ones(12), [aps.Sphere(1)])
    assert lowest.success and lowest.fun == pytest.approx(np.linalg.eigvalsh(A.T @ A)[0], rel=1e-9)
    X, M = aps.Variable((40, 12)), A
    low_rank = aps.solve(SumSquares(X - M), constraints=[aps.Rank(3)])
    assert low_rank.success and low_rank.fun == pytest.approx((np.linalg.svd(M)[1][3:] ** 2).sum())


def test_a_users_prox_that_hides_a_set():
    def inside(x):
        return 0.0 if np.linalg.norm(x) <= 1 + 1e-12 else np.inf

    def project(v, gamma):
        return v / max(1, np.linalg.norm(v))

    result = aps.solve(Smooth(lambda x: ((x - [3, 4]) ** 2).sum()) + Prox(inside, project), [5.0, -5.0])
    assert result.success
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-7)


def test_the_callers_arrays_are_untouched():
    A, b = regression()
    x0, copies = np.ones(5), (A.copy(), b.copy())
    result = aps.solve(lambda x: np.abs(A @ x - b).sum(), x0, callback=lambda state: state.x.fill(0))
    assert result.success and (x0 == 1).all() and (copies[0] == A).all() and (copies[1] == b).all()


def test_a_constraint_on_parameters_alone():
    x, p = aps.Variable(), aps.Parameter(1.0)
    problem = aps.Problem(abs(x - 1), [p >= 0, x <= 0], x0=3.0)
    assert problem.solve().x == 0
    p.value = -1.0
    with pytest.warns(aps.ConvergenceWarning, match="infeasible"):
        problem.solve()


def test_blas_threads_are_limited_for_a_small_solve_and_restored():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["prefix"] == "libscipy_openblas"}

    seen = []
    with threadpool_limits(2):
        before = threads()
        aps.solve(Norm1(aps.Variable(2) - 1), callback=lambda state: seen.append(threads()))
        assert seen[0] <= {1} and threads() == before


def test_sparse_products_with_a_matrix_stored_by_columns():
    A, b = regression(100, 600)
    x, start = aps.Variable(600), np.eye(600)[3]
    by_rows, by_columns = (
        aps.solve(SumSquares(M @ x - b) + 800 * Norm1(x)) for M in (A, np.asfortranarray(A))
    )
    assert 0 < np.count_nonzero(by_columns.x) < 100
    np.testing.assert_allclose(by_columns.x, by_rows.x, atol=1e-9)
    spoilt = np.asfortranarray(A)
    spoilt[7, 500] = np.nan
    with pytest.raises(aps.ModelError, match=r"nan at entry \[7, 500\]"):
        aps.solve(Norm1(spoilt @ x - b), start)
