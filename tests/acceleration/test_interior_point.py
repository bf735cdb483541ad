"""The interior-point candidate by itself, against CVXPY, known optima and the optimality conditions."""

import time

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import apsmodel as aps
from apsmodel.acceleration.interior.lifting import Unsuited
from apsmodel.acceleration.interior.method import PrimalDual
from apsmodel.acceleration.interior.scaled import Scaled
from apsmodel.language.program import Layout
from apsmodel.models.objective import Objective
from apsmodel.scheme import deadline
from apsmodel.structure.structure import classify


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def method(cost, x, x0, constraints=()):
    objective = Objective(classify(cost, constraints, Layout([x])))
    return PrimalDual(objective, objective.at(np.ravel(x0).astype(float)))


def solved(*problem):
    """The end point, once its multipliers are seen to balance and to be subgradients."""
    run = method(*problem)
    end, objective = run.run(200), run.objective
    assert end.exact
    force, size = objective.gradient(end.point), 1.0
    for i, u in end.multipliers.items():
        z, atom = end.point.arguments[i], objective.atoms[i]
        force = force + objective.program.gradient(end.point.tape, {i: u.reshape(z.shape)})
        size = max(size, np.abs(u).max())
        if atom.offers("prox") and i not in objective.penalties:
            np.testing.assert_allclose(atom.prox(z + u.reshape(z.shape), objective.weights[i]), z, atol=1e-9)
    assert np.abs(force).max() < 1e-10 * size
    assert objective.violation(end.point) < 1e-12 * max(1, np.abs(end.point.x).max())
    return end.point


TERMS = [
    (aps.Norm1, cp.norm1),
    (aps.NormInf, cp.norm_inf),
    (aps.Max, cp.max),
    (aps.SumSquares, cp.sum_squares),
    (lambda z: aps.Huber(z, delta=0.5), lambda z: cp.sum(cp.huber(z, 0.5)) / 2),
    (lambda z: aps.CVaR(z, alpha=0.5), lambda z: cp.sum_largest(z, 4) / 4),
    (aps.TV, cp.tv),
    (aps.LogSumExp, cp.log_sum_exp),
    (
        lambda z: np.abs(z).reshape(4, 2).max(axis=1).sum(),
        lambda z: cp.sum(cp.maximum(z[::2], z[1::2], -z[::2], -z[1::2])),
    ),
    (lambda z: np.maximum(aps.Norm1(z), 3 * z[0] + 1), lambda z: cp.maximum(cp.norm1(z), 3 * z[0] + 1)),
]
SETS = [
    (lambda x: [], lambda x: []),
    (lambda x: [x >= 0, x <= 0.3, x[0] == 0], lambda x: [x >= 0, x <= 0.3, x[0] == 0]),
    (lambda x: [aps.Simplex(x)], lambda x: [x >= 0, cp.sum(x) == 1]),
    (lambda x: [x @ x <= 0.1], lambda x: [cp.sum_squares(x) <= 0.1]),
    (lambda x: [aps.Norm1(x) <= 0.4], lambda x: [cp.norm1(x) <= 0.4]),
    (lambda x: [np.exp(x).sum() <= 4], lambda x: [cp.sum(cp.exp(x)) <= 4]),
    (lambda x: [aps.Norm2(x - 1) + abs(x[0]) <= 2], lambda x: [cp.norm(x - 1) + cp.abs(x[0]) <= 2]),
]


@settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 999), st.sampled_from(TERMS), st.sampled_from(SETS), st.sampled_from([1e-3, 1, 1e3]))
def test_convex_problems_match_cvxpy(seed, term, rules, weight):
    rng = np.random.default_rng(seed)
    A, b, x, y = rng.normal(size=(8, 5)), rng.normal(size=8), aps.Variable(5), cp.Variable(5)
    least = cp.Problem(cp.Minimize(term[1](A @ y - b) + cp.sum_squares(y)), rules[1](y)).solve("CLARABEL")
    point = solved(weight * (term[0](A @ x - b) + aps.SumSquares(x)), x, np.full(5, 0.2), rules[0](x))
    assert point.fun / weight == pytest.approx(least, rel=1e-6, abs=1e-6)


def chain(n, length=2.0, unit=1.0):
    P, t = aps.Variable((n + 1, 2)), np.linspace(0, 1, n + 1)
    links = (np.diff(P, axis=0) ** 2).sum(axis=1) == (unit * length / n) ** 2
    return P[:, 1].sum(), P, unit * np.c_[t, 2 * t * (t - 1)], [links, P[0] == 0, P[-1] == [unit, 0]]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_a_chain_hangs_as_a_catenary(unit):
    a = brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)
    heights = a * (np.cosh((np.linspace(0, 1, 3) - 0.5) / a) - np.cosh(0.5 / a))
    assert solved(*chain(300, unit=unit)).x[1::300] / unit == pytest.approx(heights, abs=1e-4)


def test_zeros_and_bounds_are_exact_and_no_value_is_taken_outside(monkeypatch):
    seen, at = [], Scaled.at
    monkeypatch.setattr(Scaled, "at", lambda self, x: seen.append(x) or at(self, x))
    x, target = aps.Variable(200), np.linspace(-3, 3, 200)
    point = solved(
        (np.exp(x) - np.exp(target) * x).sum() + 0.5 * aps.Norm1(x), x, 0 * target, [x >= -0.3, x <= 0.7]
    )
    slope = np.exp(target) - np.clip(np.exp(target) - 1, -0.5, 0.5)
    expected = np.clip(np.log(slope), -0.3, 0.7)
    np.testing.assert_allclose(point.x, expected, atol=1e-12)
    for level in -0.3, 0, 0.7:
        assert np.array_equal(point.x == level, np.abs(expected - level) < 1e-12)
    assert np.min(seen) >= -0.3 and np.max(seen) <= 0.7


def test_it_gives_up_early_on_an_infeasible_problem():
    run = method(*chain(50, length=0.5))
    end = run.run(300)
    assert run.steps < 60 and not (end and end.exact)


def test_it_stops_at_the_deadline():
    run = method(*chain(50))
    with deadline.until(time.perf_counter() - 0.3):
        assert not run.run(300).exact
    assert run.steps == 0


def test_it_declines_what_has_no_pieces():
    X = aps.Variable((3, 3))
    with pytest.raises(Unsuited):
        method(aps.NuclearNorm(X) + np.sin(X).sum(), X, np.eye(3))
