"""A call that cannot be traced costs only that call."""

import math
import pickle

import numpy as np
import pytest
from problems import sealed
from scipy import integrate, interpolate, ndimage, optimize, signal, spatial, special, stats

import apsmodel as aps

T = np.linspace(0.2, 5, 25)
Y = 2 * np.exp(-0.7 * T) + 0.02 * np.random.default_rng(0).standard_t(2, 25)
BEST = aps.solve(lambda p: np.abs(p[0] * np.exp(-p[1] * T) - Y).sum(), [1, 1]).fun
TIGHT = {"rtol": 1e-11, "atol": 1e-13}
COMPILED = sealed(lambda p: p[0] * np.exp(-p[1] * T))


def by_closure(p):
    return integrate.solve_ivp(lambda _, u: -p[1] * u, (0, 5), [p[0]], t_eval=T, **TIGHT).y[0]


def by_args(p):
    start, rate = p
    return integrate.odeint(lambda u, _, k: -k * u, start, np.r_[0, T], args=(rate,), **TIGHT)[1:, 0]


def by_dense_output(p):
    def slope(_, u):
        return [-p[1] * u[0]]

    path = integrate.solve_ivp(slope, (0, 5), p[:1], dense_output=True, **TIGHT)
    if not path.success:
        raise RuntimeError(path.message)
    return path.sol(T)[0]


def by_quadrature(p):
    return np.array([p[0] - integrate.quad(lambda s: p[0] * p[1] * math.exp(-p[1] * s), 0, t)[0] for t in T])


def by_root(p):
    return p[0] * np.exp(-T * optimize.brentq(lambda k: k**3 + k - p[1] ** 3 - p[1], -9, 9, xtol=1e-15))


class Simulator:
    def run(self, p):
        self.rate = p[1]
        return p[0] * integrate.odeint(self.slope, 1.0, np.r_[0, T], **TIGHT)[1:].ravel()

    def slope(self, u, _):
        return -self.rate * u


MODELS = [by_closure, by_args, by_dense_output, by_quadrature, by_root, Simulator().run, COMPILED]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_the_atom_around_it_stays(model):
    problem = aps.Problem(lambda p: float(np.abs(model(p) - Y).sum()), x0=[1.0, 1.0])
    result = problem.solve()
    assert result.success and result.form == "prox-linear" and result.fun == pytest.approx(BEST, abs=1e-7)
    assert "finite differences" in problem.explain() and "line " in problem.explain()


def test_a_penalty_beside_it_gives_exact_zeros():
    def cost(p):
        return ((by_closure(p) + p[2] * T - Y) ** 2).sum() + 30 * abs(p[2])

    result = aps.solve(cost, [1.0, 1.0, 0.5])
    assert result.success and result.x[2] == 0


def test_a_large_call_is_coloured():
    smooth, calls = sealed(lambda x: x + 0.3 * np.tanh(np.roll(x, 1))), []
    truth = np.sin(np.arange(3000) / 50)
    target = smooth(truth)
    result = aps.solve(lambda x: np.abs(smooth(x) - target).sum(), 0 * truth, callback=calls.append)
    assert result.success and np.allclose(result.x, truth, atol=1e-7) and len(calls) < 30


def test_a_root_of_such_a_call_is_a_success():
    result = aps.solve(lambda p: abs(stats.gamma(p[0]).ppf(0.9) - 5), [1.0])
    assert result.success and special.gammainc(result.x[0], 5) == pytest.approx(0.9)


def test_a_failed_run_speaks_of_the_call():
    def cost(x):
        return ndimage.median_filter(x, 3).max() + ((x - 1) ** 2).sum()

    with pytest.warns(aps.ConvergenceWarning):
        message = aps.solve(cost, np.sin(T[:5])).message
    assert "median_filter on line" in message and "Residual" not in message and "Smooth" not in message


def absolute_error(p):
    return np.abs(by_args(p) - Y).sum()


def test_a_problem_with_such_a_call_pickles():
    problem = pickle.loads(pickle.dumps(aps.Problem(absolute_error, x0=[1.0, 1.0])))
    assert problem.solve().fun == pytest.approx(BEST, abs=1e-7)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda x: np.unique(x), "unique"),
        (lambda x: special.zeta(x, 2), "zeta"),
        (lambda x: signal.medfilt(x), "medfilt"),
        (lambda x: ndimage.median_filter(x, 3), "median_filter"),
        (lambda x: stats.norm.ppf(x), "norm.ppf"),
        (lambda x: interpolate.PchipInterpolator(np.arange(6), x), "PchipInterpolator"),
        (lambda x: integrate.odeint(lambda u, t: -u, x, T), "odeint"),
        (lambda x: spatial.distance.squareform(x), "squareform"),
    ],
)
def test_in_algebra_it_is_named(call, name):
    with pytest.raises(aps.ModelError, match=name):
        call(aps.Variable(6))
