"""Runs that look finished and are not: each must reach the answer, or say that it did not."""

import math
import warnings

import numpy as np
import pytest
from problems import regression
from scipy.optimize import minimize_scalar, rosen
from sklearn.datasets import load_breast_cancer

import apsmodel as aps
from apsmodel import Prox, Residual, Smooth, SumSquares

pytestmark = pytest.mark.filterwarnings("error")
A, b = regression(50, 8)
LEAST = np.linalg.lstsq(A, b)[1][0]


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("rule", [aps.Fixed(1.0), aps.Diminishing(100.0)])
def test_a_diverging_rule_is_told_so(rule, tol):
    with pytest.warns(aps.ConvergenceWarning, match="step is too large"):
        result = aps.solve(lambda x: ((A @ x - b) ** 2).sum(), np.zeros(8), rule=rule, tol=tol)
    assert not result.success and result.fun == pytest.approx(b @ b)


def test_a_least_value_that_is_never_reached_is_not_unbounded():
    x = aps.Variable()
    with pytest.warns(aps.ConvergenceWarning, match="levels off"):
        assert aps.solve(1 / x, 1.0, [x >= 0]).status == "stalled"


def test_finite_differences_of_an_unknown_with_a_large_offset():
    result = aps.solve(lambda x: -math.exp(-(((x[0] - 2460000.5) / 0.1) ** 2)), [2460000.55])
    assert result.fun == pytest.approx(-1, abs=1e-10)
    t = 1.7e9 + 60 * np.arange(100.0)

    def misfit(p):
        height, centre, width = map(float, p)
        return height * np.exp(-(((t - centre) / width) ** 2)) - 5 * np.exp(-(((t - t[40]) / 600) ** 2))

    np.testing.assert_allclose(aps.solve(SumSquares(Residual(misfit)), [4, t[45], 500]).x, [5, t[40], 600])


def test_finite_differences_in_single_precision():
    def misfit(x):
        return A.astype("f4") @ np.array(x, dtype="f4") - b.astype("f4")

    for objective in (SumSquares(Residual(misfit)), lambda x: float((misfit(x) ** 2).sum())):
        assert aps.solve(objective, np.zeros(8)).fun == pytest.approx(LEAST, rel=1e-5)


def test_a_gradient_whose_fault_the_start_hides():
    f = Smooth(lambda x: 100 * (x[0] - 1) ** 2 + (x[1] - 2) ** 2, lambda x: np.array([200 * (x[0] - 1), 0]))
    with pytest.warns(aps.ConvergenceWarning, match="gradient .* does not match"):
        assert aps.solve(f, [5, 5]).status == "stalled"


@pytest.mark.parametrize("lam", [0.1, 5.0])
def test_a_prox_that_forgets_its_weight(lam):
    h = Prox(lambda x: lam * abs(x).sum(), lambda v, gamma: np.sign(v) * np.maximum(abs(v) - gamma, 0))
    with pytest.raises(aps.ModelError, match="prox given"):
        aps.solve(Smooth(lambda x: ((x - 3) ** 2).sum()) + h, [0.0])


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_a_constrained_maximum_is_left(offset):
    x = aps.Variable(2)
    start = offset + np.array([1.0, 0.0 if offset else 1.0])
    result = aps.solve((x - offset).sum(), start, [(x - offset) @ (x - offset) == 1])
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-5)


@pytest.mark.parametrize("accelerate", [True, False])
def test_tol_is_met_past_where_rounding_hides_the_decrease(accelerate):
    x = aps.Variable(8)
    result = aps.solve(SumSquares(A @ x - b), tol=1e-10, accelerate=accelerate)
    assert result.success and np.linalg.norm(2 * A.T @ (A @ result.x - b)) <= 1e-10
    assert aps.solve(rosen, np.zeros(3), tol=1e-8).success


def test_a_factorisation_with_large_residuals_from_zero():
    M = np.random.default_rng(1).normal(size=(6, 4))
    result = aps.solve(SumSquares(aps.Variable((6, 2)) @ aps.Variable((2, 4)) - M))
    assert result.nit < 100 and result.fun == pytest.approx((np.linalg.svd(M)[1][2:] ** 2).sum(), rel=1e-10)


@pytest.mark.parametrize("weights", [np.array([1.0, 10, 100, 1000]), np.arange(1.0, 13) ** 3])
def test_infinite_slopes_at_a_bound_give_success_only_at_the_optimum(weights):
    x = aps.Variable(len(weights))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = aps.solve(-weights @ np.sqrt(x), np.zeros(x.shape), [x >= 0, x.sum() <= 1])
    assert result.success == (result.fun == pytest.approx(-np.linalg.norm(weights), rel=1e-7))


def test_a_projection_onto_the_edge_of_the_domain():
    p, k = aps.Variable(12), np.arange(12)
    result = aps.solve((p * np.log(p)).sum(), np.ones(12) / 12, [aps.Simplex(), k @ p == 1])
    dual = minimize_scalar(lambda rate: rate + np.log(np.exp(-rate * k).sum()))
    assert result.fun == pytest.approx(-dual.fun, rel=1e-8)


def test_a_badly_scaled_group_lasso():
    X, y = load_breast_cancer(return_X_y=True)
    w, bias = aps.Variable(30), aps.Variable()
    penalty = 2 * aps.GroupNorm(w, groups=np.arange(30) % 10)
    problem = aps.Problem(aps.Logistic((2 * y - 1) * (X @ w + bias)) + penalty)
    assert problem.solve().fun == pytest.approx(problem.solve(subsolver="cvxpy").fun, rel=1e-6)


def test_a_control_problem_from_zero():
    angle, speed, torque = aps.Variable(21), aps.Variable(21), aps.Variable(20)
    constraints = [
        angle[1:] == angle[:-1] + 0.1 * speed[:-1],
        speed[1:] == speed[:-1] + 0.1 * (torque - 9.8 * np.sin(angle[:-1])),
        np.stack([angle[0], speed[0], speed[-1]]) == 0,
        angle[-1] == np.pi,
    ]
    result = aps.solve(SumSquares(torque), constraints=constraints)
    assert result.success and result.violation < 1e-9


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("spelling", ["where", "Smooth", "root"])
def test_a_jam_beside_a_kink_that_is_not_modelled_is_no_success(spelling, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(60, 5)), rng.normal(size=60)
    objective = {
        "where": lambda x: np.where(A @ x > b, A @ x - b, b - A @ x).sum(),
        "Smooth": Smooth(lambda x: abs(A @ x - b).sum()),
        "root": lambda x: np.sqrt((A @ x - b) ** 2 + 1e-24).sum(),
    }[spelling]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = aps.solve(objective, np.zeros(5), max_iter=1000)
    best = aps.solve(aps.Norm1(A @ aps.Variable(5) - b)).fun
    assert not result.success or result.fun == pytest.approx(best, rel=1e-7)


def test_bounded_problems_are_not_called_unbounded():
    t = aps.Variable()
    assert aps.solve(-t, 3.0, [np.tanh(t) <= 0.5]).x == pytest.approx(np.arctanh(0.5))
    assert aps.solve((t - 6e23) ** 2, 1.0).x == pytest.approx(6e23)


def test_a_saddle_of_the_violation_is_not_infeasibility():
    x = aps.Variable(2)
    assert aps.solve(SumSquares([1, 2] * x), None, [x @ x == 1]).fun == pytest.approx(1)
    assert aps.solve(x @ x, None, [x @ x >= 1]).fun == pytest.approx(1)
    assert aps.solve(x @ x, [1.0, -1], [x[0] * x[1] >= 1]).fun == pytest.approx(2)


@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("f", [lambda x: np.sqrt(1 + x**2).sum(), lambda x: np.log(np.cosh(x)).sum()])
def test_proximal_point_meets_tol(f, tol):
    result = aps.solve(f, np.full(5, 9.0), method="proximal-point", tol=tol)
    assert result.nit < 30 and np.linalg.norm(result.x) <= 1.01 * tol


def test_a_stream_of_rare_events_grows_its_batch():
    risk = aps.Expectation(lambda x, d: ((x - d) ** 2).mean(), lambda rng, n: 1e3 * (rng.random(n) < 1e-3))
    with pytest.warns(aps.ConvergenceWarning):
        assert aps.solve(risk, 0.0, seed=1).x == pytest.approx(1, abs=0.4)


def test_a_run_with_no_test_still_reports_its_stationarity():
    assert aps.solve(aps.Norm1(A @ aps.Variable(8) - b), tol=0, max_iter=10).stationarity < 1e-12
