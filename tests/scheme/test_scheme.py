"""The loop, the rules and the result, against plain transcriptions of the paper."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from problems import one_of_each_form, phase_retrieval, regression, rosenbrock

import apsmodel as aps

A, b = regression()
P, c, _, START = phase_retrieval(40, 4)


def algorithm_1(f, candidate, x, gamma, count, sigma=0.5, inc=2.0, dec=0.5, eps_rej=0.0):
    rows = []
    for _ in range(count):
        y = candidate(x, gamma)
        d = np.linalg.norm((x - y) / gamma)
        accept = f(x) - f(y) >= sigma / 2 * gamma * d**2 and d >= eps_rej
        rows.append((gamma, accept, d))
        x, gamma = (y, gamma * inc) if accept else (x, gamma * dec)
    return x, *map(np.array, zip(*rows, strict=True))


def lasso(x):
    return np.sum((A @ x - b) ** 2) + 3 * np.abs(x).sum()


def soft_step(x, gamma):
    v = x - gamma * 2 * A.T @ (A @ x - b)
    return np.sign(v) * np.maximum(np.abs(v) - 3 * gamma, 0)


def squares(x):
    return np.sum(((P @ x) ** 2 - c) ** 2)


def damped_step(x, gamma):
    J = 2 * (P @ x)[:, None] * P
    return x - np.linalg.solve(2 * J.T @ J + np.eye(4) / gamma, 2 * J.T @ ((P @ x) ** 2 - c))


def deviations(x):
    return np.abs((P @ x) ** 2 - c).mean()


def linear_step(x, gamma):
    s = cp.Variable(4)
    model = cp.norm1((P @ x) ** 2 - c + 2 * (P @ x)[:, None] * P @ s) / 40
    cp.Problem(cp.Minimize(model + cp.sum_squares(s) / (2 * gamma))).solve("CLARABEL")
    return x + s.value


@pytest.mark.parametrize("settings", [{}, {"sigma": 0.9, "inc": 8.0, "dec": 0.3}, {"eps_rej": 0.5}])
@pytest.mark.parametrize(
    ("f", "candidate", "x0", "gamma0", "count"),
    [
        (lasso, soft_step, np.ones(5), 1.0, 25),
        (squares, damped_step, 0.1 * START, 5.0, 14),
        (deviations, linear_step, 0.02 * START, 0.05, 5),
    ],
)
def test_unaccelerated_solve_is_algorithm_1(f, candidate, x0, gamma0, count, settings):
    x, gammas, accepted, d_norms = algorithm_1(f, candidate, x0, gamma0, count, **settings)
    rule = aps.APS(
        gamma0,
        settings.get("sigma", 0.5),
        settings.get("inc", 2),
        settings.get("dec", 0.5),
        settings.get("eps_rej"),
    )
    result = aps.solve(f, x0, rule=rule, accelerate=False, tol=0, max_iter=count)
    np.testing.assert_array_equal(result.history["accepted"], accepted)
    np.testing.assert_allclose(result.history["gamma"], gammas, rtol=1e-14)
    np.testing.assert_allclose(result.history["d_norm"], d_norms, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(result.x, x, atol=1e-4)


def test_iterate_is_algorithm_1():
    x, gammas, accepted, _ = algorithm_1(lasso, soft_step, np.ones(5), 1.0, 30)
    steps = list(
        itertools.islice(aps.iterate(soft_step, lambda x, y: lasso(x) - lasso(y), np.ones(5), aps.APS()), 30)
    )
    assert [s.gamma for s in steps] == list(gammas) and [s.accepted for s in steps] == list(accepted)
    np.testing.assert_array_equal(steps[-1].x, x)


def test_proximal_point_solves_its_subproblem():
    gamma = 0.05
    y = START
    for _ in range(15):  # prox-linear steps on the strongly convex subproblem
        s = cp.Variable(4)
        model = cp.norm1((P @ y) ** 2 - c + 2 * (P @ y)[:, None] * P @ s) / 40 + 2 * cp.sum_squares(s)
        cp.Problem(cp.Minimize(model + cp.sum_squares(y + s - START) / (2 * gamma))).solve("CLARABEL")
        y = y + s.value
    result = aps.solve(
        deviations, START, method="proximal-point", rule=aps.APS(gamma), tol=0, max_iter=1, accelerate=False
    )
    np.testing.assert_allclose(result.x, y, atol=1e-6)
    np.testing.assert_allclose(
        aps.Problem(deviations).moreau_gradient(START, gamma), (START - y) / gamma, atol=1e-4
    )


def test_baseline_rules():
    def history(rule):
        return aps.solve(lasso, np.ones(5), rule=rule, tol=0, max_iter=12).history

    fixed, diminishing, backtracking = map(
        history, [aps.Fixed(0.005), aps.Diminishing(0.01, 0.7), aps.Backtracking(1.0)]
    )
    x = np.ones(5)
    for _ in range(12):
        x = soft_step(x, 0.005)
    assert (fixed["gamma"] == 0.005).all() and fixed["fun"][-1] == pytest.approx(lasso(x))
    np.testing.assert_allclose(diminishing["gamma"], 0.01 / np.arange(1, 13) ** 0.7)
    np.testing.assert_array_equal(
        backtracking["gamma"][1:], (backtracking["gamma"] / np.where(backtracking["accepted"], 1, 2))[:-1]
    )
    assert not backtracking["accepted"][0] and backtracking["accepted"][-1]


@pytest.mark.parametrize("rule", [aps.Fixed(0.005), aps.Backtracking(1.0)])
def test_baseline_rules_converge(rule):
    result = aps.solve(lasso, np.ones(5), rule=rule)
    assert result.success and result.fun == pytest.approx(aps.solve(lasso, np.ones(5)).fun, rel=1e-10)


def test_a_diverging_baseline_keeps_the_best_point():
    with pytest.warns(aps.ConvergenceWarning):
        result = aps.solve(lasso, np.ones(5), rule=aps.Fixed(10.0), max_iter=20)
    assert not result.success and result.fun == pytest.approx(lasso(np.ones(5)), rel=1e-15)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("gamma0", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("f", "x0", "safe"), [(lasso, np.ones(5), 0.005), (squares, START, 1e-4), (deviations, START, 0.02)]
)
def test_tol_bounds_the_moreau_gradient(f, x0, safe, gamma0, accelerate):
    problem = aps.Problem(f, x0=x0)
    result = problem.solve(tol=1e-3, rule=aps.APS(gamma0), accelerate=accelerate)
    assert result.success and result.stationarity <= 1e-3
    assert np.linalg.norm(problem.moreau_gradient(result.x, safe)) <= 3e-3


def test_moreau_gradient_warns_when_gamma_is_unsafe():
    problem = aps.Problem(lambda x: abs(x**2 - 1), x0=0.1)  # ρ = 2
    assert problem.moreau_gradient(0.1, 0.2) == pytest.approx(-0.2 / 0.6)
    with pytest.warns(aps.ConvergenceWarning, match="unsafe"):
        problem.moreau_gradient(0.1, 5.0)


@pytest.mark.parametrize("name", one_of_each_form())
def test_history_and_callback(name):
    objective, constraints, x0 = one_of_each_form()[name]
    states = []
    result = aps.solve(objective, x0, constraints, callback=states.append)
    table = pd.DataFrame(result.history)
    assert list(table) == ["gamma", "accepted", "decrease", "d_norm", "fun", "time", "samples"]
    assert [state.nit for state in states] == list(range(1, len(table) + 1)) and result.nit == len(table)
    np.testing.assert_array_equal(table.gamma[1:], (table.gamma * np.where(table.accepted, 2, 0.5))[:-1])
    assert (table.decrease >= table.gamma * table.d_norm**2 / 4 * (1 - 1e-12))[table.accepted].all()
    assert {"values", "derivatives", "subproblems", "samples"} <= set(result.counts)
    assert "converged" in repr(result)


@pytest.mark.filterwarnings("error")
def test_ends_that_were_asked_for_do_not_warn(capsys):
    assert aps.solve(rosenbrock, [-1.2, 1], callback=lambda state: state.nit == 3).nit == 3
    result = aps.solve(rosenbrock, [-1.2, 1], tol=0, max_iter=1500)
    assert (result.status, result.nit) == ("max_iter", 1500) and result.fun < 1e-20
    assert capsys.readouterr() == ("", "")
    aps.solve(rosenbrock, [-1.2, 1], verbose=True)
    assert "accepted" in capsys.readouterr().out


def test_time_limit():
    with pytest.warns(aps.ConvergenceWarning, match="time_limit"):
        result = aps.solve(rosenbrock, [-1.2, 1], time_limit=0)
    assert result.status == "time_limit" and result.nit == 1


def test_several_variables():
    U, t = aps.Variable((2, 3), name="U"), aps.Variable(name="t")
    result = aps.solve(aps.SumSquares(U - t) + abs(t - 2), {U: np.ones((2, 3))})
    assert list(result.x) == ["U", "t"] and result[t] == pytest.approx(2)
    np.testing.assert_allclose(result[U], np.full((2, 3), 2.0))
