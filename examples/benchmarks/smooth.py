"""Smooth problems: fits, a likelihood written as a loop, generalised linear models, and large sparse ones."""

import numpy as np
import scipy.sparse as sp
from row import Peer, Row, by_value, converged
from scipy import integrate, optimize, special

import apsmodel as aps


def solved(f, x0, **options):
    return lambda: converged(aps.solve(f, x0, **options))


def peak():
    """A Gaussian's height, centre and width, from 60 points."""
    t, x0 = np.linspace(-3, 3, 60), np.array([1.0, 0.0, 1.0])
    y = 2 * np.exp(-((t - 0.4) ** 2) / 1.3) + 0.1 * np.random.default_rng(0).standard_normal(60)

    def residual(p):
        return p[0] * np.exp(-((t - p[1]) ** 2) / p[2]) - y

    def f(p):
        return np.sum(residual(p) ** 2)

    peer = Peer("`least_squares`", lambda: lambda: optimize.least_squares(residual, x0).x)
    return Row(solved(f, x0), by_value(f), [peer])


def local_level():
    """The two variances of a random walk seen in noise, by a Kalman filter's likelihood."""
    rng = np.random.default_rng(0)
    series = (0.3 * rng.standard_normal(500).cumsum() + rng.standard_normal(500)).tolist()

    def f(p):
        level, spread, total = 0.0, 10.0, 0.0
        for seen in series:
            variance, surprise = spread + p[0] + p[1], seen - level
            total += np.log(variance) + surprise**2 / variance
            gain = 1 - p[1] / variance
            level, spread = level + gain * surprise, gain * p[1]
        return total

    x0, bounds = [1.0, 0.5], [(1e-6, 10)] * 2

    def simplex():
        return optimize.minimize(f, x0, method="Nelder-Mead", bounds=bounds, tol=1e-7).x

    return Row(solved(f, x0, bounds=bounds), by_value(f), [Peer("Nelder–Mead", lambda: simplex)])


def ode():
    """The four rates of a predator and its prey, in ℓ1, with the ODE solver inside one plain function."""
    times, x0 = np.linspace(0, 10, 60), [0.9, 0.45, 0.35, 0.85]

    def path(k):
        def slope(u, _):
            return [u[0] * (k[0] - k[1] * u[1]), u[1] * (k[2] * u[0] - k[3])]

        return integrate.odeint(slope, [2.0, 1.0], times, rtol=1e-10, atol=1e-10)

    seen = path([1, 0.5, 0.3, 0.8]) + 0.05 * np.random.default_rng(0).standard_t(2, (60, 2))

    def f(k):
        return np.abs(path(k) - seen).sum()

    def blocks():
        return converged(aps.solve(aps.Norm1(aps.Residual(lambda k: path(k) - seen)), x0))

    return Row(solved(f, x0), by_value(f), [Peer("our `Norm1(Residual(c))`", lambda: blocks)])


def scikit_learn(fit):
    """`fit(sklearn)` returns the answer."""

    def prepare():
        import sklearn.decomposition
        import sklearn.linear_model
        import sklearn.svm

        return lambda: fit(sklearn)

    return Peer("scikit-learn", prepare)


def features(rows, columns, *outputs):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    return rng, X, X @ rng.standard_normal((columns, *outputs)) / np.sqrt(columns)


def counts():
    rng, X, scores = features(40_000, 60)
    y = rng.poisson(np.exp(scores))

    def f(w):
        z = X @ w
        return np.mean(np.exp(z) - y * z) + 1e-4 * (w @ w)

    def fit(sklearn):
        return (
            sklearn.linear_model.PoissonRegressor(alpha=2e-4, fit_intercept=False, tol=1e-8).fit(X, y).coef_
        )

    return Row(solved(f, np.zeros(60)), by_value(f), [scikit_learn(fit)])


def classes():
    rng, X, scores = features(40_000, 60, 8)
    y = (2 * scores + rng.gumbel(size=scores.shape)).argmax(axis=1)

    def f(W):
        scores = X @ W
        return special.logsumexp(scores, axis=1).sum() - scores[np.arange(len(y)), y].sum() + np.sum(W**2)

    def fit(sklearn):
        return sklearn.linear_model.LogisticRegression(C=0.5, fit_intercept=False, tol=1e-8).fit(X, y).coef_.T

    return Row(solved(f, np.zeros((60, 8))), by_value(f), [scikit_learn(fit)])


def margins():
    rng, X, scores = features(20_000, 80)
    y = np.sign(scores + 0.4 * rng.standard_normal(len(X)))

    def f(w):
        return np.maximum(1 - y * (X @ w), 0).sum() + 5 * (w @ w)

    def fit(sklearn):
        settings = {"C": 0.1, "loss": "hinge", "fit_intercept": False, "max_iter": 10**6, "random_state": 0}
        return sklearn.svm.LinearSVC(**settings).fit(X, y).coef_[0]

    return Row(solved(f, np.zeros(80)), by_value(f), [scikit_learn(fit)])


def factors():
    rng = np.random.default_rng(0)
    M = rng.gamma(1, size=(250, 8)) @ rng.gamma(1, size=(8, 250)) + 0.1 * rng.random((250, 250))
    start = {"W": 2 * rng.random((250, 8)), "H": 2 * rng.random((8, 250))}

    def f(W, H):
        return np.sum((W @ H - M) ** 2)

    def fit(sklearn):
        model = sklearn.decomposition.NMF(8, init="custom", tol=1e-8, max_iter=20_000)
        return {"W": model.fit_transform(M, W=start["W"].copy(), H=start["H"].copy()), "H": model.components_}

    bounds = dict.fromkeys(start, optimize.Bounds(0, np.inf))
    return Row(solved(f, start, bounds=bounds), by_value(lambda x: f(**x)), [scikit_learn(fit)])


def valley():
    x0 = np.tile([-1.2, 1.0], 500)

    def f(x):
        return 100 * np.sum((x[1:] - x[:-1] ** 2) ** 2) + np.sum((x[:-1] - 1) ** 2)

    def lbfgs():
        options = {"maxiter": 10**6, "maxfun": 10**6, "ftol": 1e-15, "gtol": 1e-9}
        return optimize.minimize(f, x0, jac=optimize.rosen_der, method="L-BFGS-B", options=options).x

    return Row(solved(f, x0), by_value(f), [Peer("L-BFGS-B, gradient by hand", lambda: lbfgs)])


def survey(side=32):
    """The nodes of a shaken grid, from the lengths of its edges and diagonals. Its first row is known."""
    rng, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    places = np.indices((side, side)).reshape(2, -1).T + 0.2 * rng.standard_normal((side * side, 2))
    ends = [(nodes[1:], nodes[:-1]), (nodes[1:, 1:], nodes[1:, :-1]), (nodes[1:, 1:], nodes[:-1, :-1])]
    i, j = np.hstack([np.reshape(pair, (2, -1)) for pair in [*ends, (nodes[1:, :-1], nodes[:-1, 1:])]])
    lengths = np.linalg.norm(places[i] - places[j], axis=1) + 0.01 * rng.standard_normal(len(i))
    x0 = (places[side:] + 0.1 * rng.standard_normal((len(places) - side, 2))).ravel()

    def residual(x):
        every = np.concatenate([places[:side], x.reshape(-1, 2)])
        return np.linalg.norm(every[i] - every[j], axis=1) - lengths

    def f(x):
        return np.sum(residual(x) ** 2)

    def scipy():
        reads = sp.eye_array(len(places), format="csr")
        pattern = sp.kron((reads[i] + reads[j])[:, side:], np.ones((1, 2)))
        return optimize.least_squares(residual, x0, jac_sparsity=pattern, x_scale="jac").x

    return Row(solved(f, x0), by_value(f), [Peer("`least_squares`, given the sparsity", lambda: scipy)])
