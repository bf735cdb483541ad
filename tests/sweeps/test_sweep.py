"""Sweeps, against scikit-learn, curve_fit and loops of plain solves."""

import concurrent.futures as cf
import pickle

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize, special
from sklearn.linear_model import lasso_path

import apsmodel as aps
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.solving import answers
from apsmodel.sweeps.stacked import Stacked

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
A, b = RNG.normal(size=(30, 6)), RNG.normal(size=30)
t = np.linspace(0, 4, 25)
TRUTHS = RNG.uniform([1, 0.5, -0.2], [3, 1.5, 0.5], (12, 3))
PENALTIES = np.geomspace(10, 0.1, 9)


def model(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


DATA = np.array([model(t, *p) for p in TRUTHS]) + 0.02 * RNG.normal(size=(12, 25))


def lasso():
    x, lam = aps.Variable(6), aps.Parameter(1.0)
    return aps.Problem(0.5 * aps.SumSquares(A @ x - b) + lam * aps.Norm1(x)), lam


def fits(**more):
    y = aps.Parameter(DATA[0])
    return aps.Problem(lambda p: np.sum((model(t, *p) - y) ** 2), x0=[1, 1, 0], **more), y


@pytest.fixture
def single_runs(monkeypatch):
    runs, run_once = [], answers.run_once
    monkeypatch.setattr(answers, "run_once", lambda *args: runs.append(args[1]) or run_once(*args))
    return runs


@pytest.mark.parametrize("warm", [True, False])
def test_a_lasso_path(warm, single_runs):
    problem, lam = lasso()
    path = problem.sweep("lam", PENALTIES, warm=warm)
    np.testing.assert_allclose(path.x, lasso_path(A, b, alphas=PENALTIES / 30, tol=1e-14)[1].T, atol=1e-7)
    np.testing.assert_array_equal(single_runs[1:], path.x[:-1] * warm)
    assert lam.value == 1 and path.success.all() and list(path.fun) == [result.fun for result in path]


@pytest.mark.parametrize("warm", [True, False])
def test_small_fits_run_together_and_have_error_bars(warm, single_runs):
    problem, y = fits()
    found = problem.sweep(y, DATA, warm=warm)
    assert not single_runs
    for result, data in zip(found, DATA, strict=True):
        p, covariance = optimize.curve_fit(model, t, data, [1, 1, 0], xtol=1e-14, ftol=1e-14)
        np.testing.assert_allclose(result.x, p, atol=1e-7)
        np.testing.assert_allclose(result.uncertainty().covariance, covariance, rtol=1e-4)
        assert result.fun == result.history["fun"][-1] == pytest.approx(np.sum((model(t, *p) - data) ** 2))
    assert found[0].history.keys() == problem.solve().history.keys()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).x, found.x)


def test_a_fit_that_ends_on_a_bound_is_solved_alone(single_runs):
    problem, y = fits(bounds=(0, None))
    found = problem.sweep(y, DATA)
    assert 0 < len(single_runs) < len(DATA)
    for result, y.value in zip(found, DATA, strict=True):
        alone = problem.solve()
        np.testing.assert_allclose([result.x, *result.multipliers], [alone.x, *alone.multipliers], atol=1e-6)


def test_a_warm_sweep_follows_a_peak_that_x0_would_lose():
    grid, places = np.linspace(0, 30, 200), np.linspace(3, 25, 40)
    y = aps.Parameter(grid)
    problem = aps.Problem(lambda place: np.sum((np.exp(-((grid - place) ** 2)) - y) ** 2), x0=3.2)
    np.testing.assert_allclose(problem.sweep(y, np.exp(-((grid - places[:, None]) ** 2))).x, places)


def test_several_parameters_named_unknowns_and_maximize():
    y, weight = aps.Parameter(DATA[0]), aps.Parameter(1.0)

    def gain(height, rate):
        return y.sum() - np.mean((model(t, height, rate, 0) - y) ** 2) - weight * rate**2

    problem = aps.Problem(aps.Maximize(gain), x0={"height": 1, "rate": 1})
    cases = list(zip(DATA, np.linspace(0, 0.1, 12), strict=True))
    found = problem.sweep((y, weight), cases)
    for k, (y.value, weight.value) in enumerate(cases):
        alone = problem.solve()
        np.testing.assert_allclose([found.fun[k], found.x["rate"][k]], [alone.fun, alone["rate"]], rtol=1e-6)


def test_each_value_has_its_own_status():
    x, least = aps.Variable(2), aps.Parameter(0.0)
    problem = aps.Problem(aps.SumSquares(x), [x <= 1, x.sum() >= least])
    with pytest.warns(aps.ConvergenceWarning, match="2 converged, 1 infeasible, 1 error") as caught:
        found = problem.sweep(least, [1, 5, np.nan, 2])
    assert len(caught) == 1 and list(found.status) == ["converged", "infeasible", "error", "converged"]
    np.testing.assert_allclose(found.x[[0, 2, 3], 0], [0.5, np.nan, 1])
    assert "nan" in found[2].message and "error" in repr(found[2])
    top, bottom = found.plot()
    assert np.isnan(top.lines[0].get_ydata()[1]) and bottom.get_xlabel() == "least"


def test_a_bad_data_set_stops_no_other():
    problem, y = fits()
    with pytest.warns(aps.ConvergenceWarning):
        found = problem.sweep(y, [DATA[0][:5], DATA[0] + np.inf, *DATA])
    assert list(found.success) == [False, False] + [True] * 12


def test_an_interrupt_keeps_what_is_done():
    problem, lam = lasso()

    def interrupt(state):
        if lam.value == PENALTIES[3]:
            raise KeyboardInterrupt

    assert list(problem.sweep(lam, PENALTIES, callback=interrupt).status) == 3 * ["converged"] + 6 * [
        "stopped"
    ]
    assert lam.value == 1


@pytest.mark.parametrize("pool", [cf.ThreadPoolExecutor, cf.ProcessPoolExecutor])
def test_executors(pool):
    with pool(2) as executor:
        for (problem, parameter), values in ((lasso(), PENALTIES), (fits(), DATA)):
            found, serial = (problem.sweep(parameter, values, executor=e) for e in (executor, None))
            np.testing.assert_allclose(found.x, serial.x, atol=1e-6)
    np.testing.assert_allclose(found[7].uncertainty().stderr, serial[7].uncertainty().stderr, rtol=1e-5)


def test_a_cvxpy_problem():
    x, cap = cp.Variable(6), cp.Parameter(value=1.0)
    original = cp.Problem(cp.Maximize(b[:6] @ x), [cp.norm2(x) <= cap])
    np.testing.assert_allclose(aps.Problem(original).sweep(cap, [2, 3]).fun / [2, 3], np.linalg.norm(b[:6]))
    assert cap.value == 1


def test_the_plot_of_a_path():
    x, lam = aps.Variable(6, "_w$"), aps.Parameter(1.0, "$")
    top, bottom = aps.Problem(aps.SumSquares(A @ x - b) + lam * aps.Norm1(x)).sweep(lam, PENALTIES).plot()
    top.figure.canvas.draw()
    assert bottom.get_xscale() == "log" and top.get_legend().get_texts()[1].get_text() == r" _w\$[1]"


@pytest.mark.parametrize(
    "spell",
    [
        lambda x, p: x[0] * t ** x[1] + p[0, 0] / (1 + x[2]) - special.erf(x[3] * p[1, 1]),
        lambda x, p: A[:, :4] @ np.exp(x) + sp.csr_array(A[:, 2:]) @ x,
        lambda x, p: p @ x.reshape(2, 2) @ np.sin(x[:2]) + x @ x + x[2:] @ A[:2, :2],
        lambda x, p: np.concatenate([np.sum(x[:, None] * np.exp(-x[::-1, None] * t), axis=0), p[0], [x[0]]]),
        lambda x, p: np.array([x[0] * np.cos(x[1] * s) + x[2] ** 2 - p[0, 1] * s for s in t]),
        lambda x, p: (x[0] + p).T ** 3,
    ],
)
def test_stacked_derivatives_equal_the_programs(spell):
    x, p = aps.Variable(4), aps.Parameter(np.eye(2))
    root, layout = aps.SumSquares(spell(x, p)).args[0], Layout([x])
    points, values = RNG.uniform(1, 2, (4, 3)), RNG.normal(size=(2, 2, 3))
    with np.errstate(all="ignore"):
        r, J = Stacked(root, layout, [p]).at(points, {p: values})
        for k in range(3):
            p.value = values[..., k]
            program = Program([root], layout)
            tape = program.run(points[:, k])
            np.testing.assert_allclose(r[:, k], tape[program.outputs[0]].ravel())
            np.testing.assert_allclose(J[..., k], linear.dense(program.jacobians(tape, (0,))[0]), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda problem, lam: problem.sweep(0.1, [1]), "got a float. The problem's parameters are lam"),
        (lambda problem, lam: problem.sweep(aps.Parameter(1.0, "mu"), [1]), "got mu"),
        (lambda problem, lam: problem.sweep(lam, 3), "in order"),
        (lambda problem, lam: problem.sweep(lam, []), "empty"),
        (lambda problem, lam: problem.sweep(lam, [[1, 2], [3, 4]]), "has shape"),
        (lambda problem, lam: problem.sweep((lam, lam), [1, 2]), "2 entries"),
        (lambda problem, lam: problem.sweep(lam, [1], maxiter=3), "max_iter"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(aps.ModelError, match=message):
        call(*lasso())


def test_a_generator_may_refill_one_array():
    def frames(buffer):
        for level in (1, 2, 3):
            buffer[:] = level
            yield buffer

    data = aps.Parameter(np.zeros(5))
    sweep = aps.Problem(lambda m: np.sum((m - data) ** 2), x0=0.0).sweep(data, frames(np.zeros(5)))
    assert sweep.x == pytest.approx([1, 2, 3])
