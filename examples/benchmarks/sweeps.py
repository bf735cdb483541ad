"""Sweeps: a regularisation path, and one model fitted to many data sets."""

import numpy as np
from regression import ACCURACY, correlated
from row import Peer, Row
from scipy.optimize import curve_fit

import apsmodel as aps


def solutions(sweep):
    if not sweep.success.all():
        raise RuntimeError(f"apsmodel did not converge. {sweep}")
    return sweep.x


def lasso_path():
    """50 penalties from λmax to λmax / 50. scikit-learn runs at the loosest tolerance that reaches 1e-8."""
    A, b, least = correlated()
    m, penalties = len(b), np.geomspace(50 * least, least, 50)

    def gap(path):
        residuals = b - path @ A.T
        values = np.sum(residuals**2, axis=1) / (2 * m) + penalties * np.abs(path).sum(axis=1)
        duals = residuals * np.minimum(1, m * penalties / np.abs(residuals @ A).max(axis=1))[:, None]
        return np.abs(1 - (duals @ b - np.sum(duals**2, axis=1) / 2) / m / values).max()

    def ours():
        x, lam = aps.Variable(A.shape[1]), aps.Parameter(least)
        problem = aps.Problem(aps.SumSquares(A @ x - b) / (2 * m) + lam * aps.Norm1(x))
        return solutions(problem.sweep(lam, penalties))

    def scikit_learn():
        from sklearn import linear_model

        def path():
            return linear_model.lasso_path(A, b, alphas=penalties, tol=tol, max_iter=100_000)[1].T

        tol = ACCURACY
        while gap(path()) > ACCURACY:
            tol /= 3
        return path

    peer = Peer("scikit-learn's lasso_path", scikit_learn)
    return Row(ours, lambda path: f"worst gap {gap(path):.0e}", [peer])


def many_fits():
    """1,000 decays of 50 points, each with its own height, rate and floor."""
    rng, t, x0 = np.random.default_rng(0), np.linspace(0, 4, 50), [1.0, 1.0, 0.0]

    def model(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    truths = rng.uniform([1, 0.5, 0], [3, 2, 0.5], (1000, 3))
    data = model(t, *truths.T[..., None]) + 0.02 * rng.standard_normal((1000, 50))

    def ours():
        y = aps.Parameter(data[0])
        return solutions(aps.Problem(lambda p: np.sum((model(t, *p) - y) ** 2), x0=x0).sweep(y, data))

    def loop():
        return np.array([curve_fit(model, t, y, x0)[0] for y in data])

    def squares(fits):
        return f"total squares {np.sum((model(t, *fits.T[..., None]) - data) ** 2):.10f}"

    return Row(ours, squares, [Peer("a loop of curve_fit", lambda: loop)])
