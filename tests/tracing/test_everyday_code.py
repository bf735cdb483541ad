"""Python as people write it: arrays changed in place, objects, and if statements."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize

import apsmodel as aps

rng = np.random.default_rng(0)
X = np.c_[np.ones(30), rng.normal(size=(30, 2))]
y = X @ [1, 2, -1] + rng.standard_t(2, 30)
LEAST = -optimize.linprog(-y, A_eq=X.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun


def filled(w):
    r = np.empty(len(y))
    for i, (row, target) in enumerate(zip(X, y, strict=True)):
        r[i] = math.fabs(float(row @ w) - target)
    return r.sum()


def updated(w):
    r = y.copy()
    for j in range(3):
        r -= X[:, j] * w[j]
    np.abs(r, out=r)
    return float(r.sum())


def masked(w):
    r = X @ np.asarray(w, dtype=float) - y
    r[r < 0] *= -1
    return np.nansum(r)


def tested(w):
    total = 0.0
    for row, target in zip(X, y, strict=True):
        error = row @ w - target
        if error > 0:
            total += error
        else:
            total -= error
    return total


def size(error):
    return error if error >= 0 else -error


def guarded(w):
    if w[1] < -50:
        return np.inf
    return sum(size(e) for e in X @ w - y)


@dataclass
class Base:
    data: np.ndarray

    @staticmethod
    def loss(r):
        return math.fsum(map(abs, r))

    def __call__(self, w):
        return self.loss(self.residual(w))


class Model(Base):
    def residual(self, w):
        self.last = super().__getattribute__("data") @ w - y
        return self.last


def signed(w, data, scale=1.0):
    return scale * np.sign(data @ w - y) @ (data @ w - y)


tested.__test__ = False
SPELLINGS = [
    filled,
    updated,
    masked,
    tested,
    guarded,
    Model(X),
    Model(X).__call__,
    functools.partial(signed, data=X),
]


@pytest.mark.parametrize("f", SPELLINGS, ids=lambda f: getattr(f, "__name__", type(f).__name__))
def test_least_absolute_deviations_in_any_spelling(f):
    problem = aps.Problem(f, x0=np.zeros(3))
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(LEAST, rel=1e-9)
    assert "finite differences" not in problem.explain() and problem.weakly_convex


def test_huber_by_an_if():
    def huber(r):
        if abs(r) <= 1:
            return r * r / 2
        return abs(r) - 0.5

    def f(w):
        return sum(huber(r) for r in X @ w - y)

    result = aps.solve(f, np.zeros(3))
    peer = optimize.least_squares(lambda w: X @ w - y, np.zeros(3), loss="huber", xtol=1e-14, ftol=1e-14)
    assert result.success and result.fun == pytest.approx(peer.cost, rel=1e-10)


def test_a_condition_that_turns_on_the_way():
    result = aps.solve(
        lambda x: (x[0] + 2) ** 2 + x[1] ** 2 if x[0] < 0 else 4 + 4 * x[0] + x[1] ** 2, [3.0, 1]
    )
    assert result.success and result.x == pytest.approx([-2, 0], abs=1e-7)


@pytest.mark.filterwarnings("ignore")
def test_a_jump_is_reported_as_one():
    result = aps.solve(lambda x: x[0] ** 2 + (5 if x[0] < 1 else 0), [3.0])
    assert not result.success and "jumps" in result.message and result.x == pytest.approx([1], abs=1e-5)


def test_a_loop_that_runs_until_it_converges():
    def f(x):
        root = 1.0
        while abs(root * root - x[0]) > 1e-15 * x[0]:
            root = (root + x[0] / root) / 2
        return (root - 3) ** 2

    result = aps.solve(f, [2.0], bounds=[(0.1, None)])
    assert result.success and result.x == pytest.approx([9], abs=1e-6)


def test_a_long_recurrence_against_scipy():
    returns = np.random.default_rng(1).standard_t(5, 300) * (1 + np.sin(np.arange(300) / 20) / 2)

    def f(p):
        v = np.ones(len(returns))
        for k in range(1, len(v)):
            v[k] = p[0] + p[1] * returns[k - 1] ** 2 + p[2] * v[k - 1]
        return np.sum(np.log(v) + returns**2 / v)

    bounds, start = [(1e-6, 5), (0, 1), (0, 1)], [0.3, 0.1, 0.6]
    result = aps.solve(f, start, bounds=bounds)
    assert result.success and result.fun <= optimize.minimize(f, start, bounds=bounds, tol=1e-13).fun + 1e-8
