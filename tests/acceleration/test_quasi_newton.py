"""Large smooth problems against SciPy and scikit-learn, and the work that they take."""

import numpy as np
import pytest
import scipy.optimize as so
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import apsmodel as aps
from apsmodel.acceleration.memory import PAIRS, Memory
from apsmodel.acceleration.newton import NewtonSystem

seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)


@pytest.fixture
def hessians(monkeypatch):
    """The points at which candidates have asked for a Hessian."""
    points, renew = [], NewtonSystem.renew
    monkeypatch.setattr(
        NewtonSystem, "renew", lambda self, at, *rest: points.append(at) or renew(self, at, *rest)
    )
    return points


@pytest.mark.parametrize("count", [1, 7, 3 * PAIRS + 5])
def test_the_memory_is_bfgs_on_its_latest_pairs(count):
    rng, memory, n = np.random.default_rng(count), Memory(30), 30
    pairs = [(s, s * rng.uniform(1, 9, n)) for s in rng.normal(size=(count, n))]
    assert all(memory.add(s, y) for s, y in pairs) and not memory.add(pairs[0][0], -pairs[0][1])
    first, v = rng.uniform(1, 2, n), rng.normal(size=n)
    H = np.diag(first)
    for s, y in pairs[-PAIRS:]:
        V = np.eye(n) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(memory.solve(v, lambda u: first * u), H @ v, atol=1e-10)


@pytest.mark.parametrize("spread", [1, 1e4])
def test_poisson_regression_takes_hessians_only_when_it_is_badly_conditioned(spread, hessians):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 70))
    y = rng.poisson(np.exp(X @ rng.normal(size=70) / 20))
    X = X / np.geomspace(1, spread, 70)
    result = aps.solve(lambda w: np.mean(np.exp(X @ w) - y * (X @ w)), np.zeros(70))
    peer = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-14).fit(X, y)
    assert result.success and result.x == pytest.approx(peer.coef_, rel=1e-5)
    assert result.counts["derivatives"] < 30 and bool(hessians) == (spread > 1)


def test_multinomial_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 40))
    y = np.argmax(X @ rng.normal(size=(40, 8)) / 4 + rng.gumbel(size=(3000, 8)), axis=1)

    def loss(W):
        return (logsumexp(X @ W, axis=1) - (X @ W)[np.arange(3000), y]).sum() + (W**2).sum() / 2

    result = aps.solve(loss, np.zeros((40, 8)))
    peer = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-12).fit(X, y)
    assert result.success and result.x == pytest.approx(peer.coef_.T, abs=1e-5)


def test_a_factorisation_goes_by_gradients_and_says_so():
    rng = np.random.default_rng(0)
    M = rng.exponential(size=(90, 5)) @ rng.exponential(size=(5, 70)) + rng.random((90, 70))
    W, H = aps.Variable((90, 5)), aps.Variable((5, 70))
    start = {W: rng.random((90, 5)), H: rng.random((5, 70))}
    problem = aps.Problem(((W @ H - M) ** 2).sum(), [W >= 0, H >= 0], x0=start)
    result = problem.solve()
    assert result.success and result.form == "prox-gradient" and "gradient costs" in str(problem.explain())
    best = np.array([so.nnls(result[W], column)[0] for column in M.T]).T
    assert result[H] == pytest.approx(best, abs=1e-4) and min(result[W].min(), result[H].min()) >= 0
    assert "gradient costs" not in str(problem.explain(accelerate=False))


def test_a_long_valley_takes_many_steps_in_few_iterations():
    result = aps.solve(
        lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.resize([-1.2, 1], 150)
    )
    assert result.success and result.nit < 40 and result.x == pytest.approx(1, abs=1e-9)


@seeded
@given(st.integers(0, 2**32 - 1), st.sampled_from([70, 350]), st.floats(0, 3), st.booleans())
def test_generated_convex_problems_within_bounds(seed, n, digits, traced):
    rng = np.random.default_rng(seed)
    weights, centre = 10 ** rng.uniform(0, digits, n), rng.normal(size=n)
    lower = np.where(rng.random(n) < 0.5, rng.normal(size=n), -np.inf)
    upper = np.where(rng.random(n) < 0.5, np.maximum(lower, -1) + rng.integers(3, size=n), np.inf)

    def f(x):
        return weights @ np.cosh(x - centre) + np.sqrt(1 + np.diff(x) ** 2).sum()

    def gradient(x):
        pull = np.diff(x) / np.sqrt(1 + np.diff(x) ** 2)
        return weights * np.sinh(x - centre) - np.diff(pull, prepend=0, append=0)

    objective = f if traced else aps.Smooth(lambda x: f(np.frombuffer(x.tobytes())), grad=gradient)
    result = aps.solve(objective, np.zeros(n), [aps.Box(lower, upper)])
    assert result.success and (lower <= result.x).all() and (result.x <= upper).all()
    peer = so.minimize(f, result.x, jac=gradient, bounds=so.Bounds(lower, upper), tol=1e-15)
    assert result.fun <= peer.fun * (1 + 1e-12)
