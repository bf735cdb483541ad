"""Sparse regression. skglm is compiled beforehand, and runs at the loosest tolerance that reaches 1e-8."""

import numpy as np
import scipy.sparse as sp
from row import Peer, Row, converged
from scipy.special import expit, xlogy

import apsmodel as aps

ACCURACY = 1e-8


def correlated():
    """Neighbouring columns are correlated 0.6, and stored in the order that skglm prefers. λ is λmax / 50."""
    rng = np.random.default_rng(0)
    columns, truth = rng.standard_normal((5000, 1000)), np.zeros(5000)
    for j in range(1, len(columns)):
        columns[j] = 0.6 * columns[j - 1] + 0.8 * columns[j]
    truth[rng.choice(5000, 100, replace=False)] = rng.standard_normal(100)
    b = truth @ columns + rng.standard_normal(1000)
    return columns.T, b, np.abs(columns @ b).max() / 1000 / 50


def skglm_peer(estimator, A, b, error, **settings):
    def prepare():
        import skglm

        for tol in np.logspace(-4, -12, 9):
            model = getattr(skglm, estimator)(fit_intercept=False, tol=tol, **settings)
            if error(model.fit(A, b).coef_.ravel()) <= ACCURACY:
                break
        return lambda: model.fit(A, b).coef_.ravel()

    return Peer("skglm", prepare)


def least_squares(A, b, penalty):
    def solve():
        x = aps.Variable(A.shape[1])
        return converged(aps.solve(aps.SumSquares(A @ x - b) / (2 * len(b)) + penalty(x)))

    return solve


def lasso():
    A, b, lam = correlated()
    m, n = A.shape

    def gap(x):
        residual = b - A @ x
        value = residual @ residual / (2 * m) + lam * np.abs(x).sum()
        dual = residual * min(1.0, m * lam / np.abs(residual @ A).max())
        return abs(1 - (dual @ b - dual @ dual / 2) / m / value)

    def fista():
        import pylops
        import pyproximal
        from pyproximal.optimization.primal import ProximalGradient

        step = m / np.linalg.eigvalsh(A @ A.T)[-1]

        def solve():
            # An operator that is not explicit keeps L2 from forming AᵀA, which only its prox would use.
            operator = pylops.FunctionOperator(A.dot, A.T.dot, m, n)
            terms = pyproximal.L2(operator, b, sigma=1 / m), pyproximal.L1(lam)
            return ProximalGradient(*terms, np.zeros(n), tau=step, niter=2000, acceleration="fista")

        return solve

    peers = [
        skglm_peer("Lasso", A, b, gap, alpha=lam),
        Peer("PyProximal's FISTA, 2,000 steps", fista, slow=True),
    ]
    return Row(least_squares(A, b, lambda x: lam * aps.Norm1(x)), lambda x: f"gap {gap(x):.0e}", peers)


def mcp():
    A, b, lam = correlated()

    def violation(x):
        slope = (A @ x - b) @ A / len(b) + np.sign(x) * np.maximum(lam - np.abs(x) / 3, 0)
        return (np.abs(slope) - lam * (x == 0)).max() / lam

    def accuracy(x):
        size = np.minimum(np.abs(x), 3 * lam)
        value = np.mean((A @ x - b) ** 2) / 2 + (lam * size - size**2 / 6).sum()
        return f"value {value:.5f}, slope {violation(x):.0e}"

    peer = skglm_peer("MCPRegression", A, b, violation, alpha=lam, gamma=3)
    return Row(least_squares(A, b, lambda x: aps.MCP(x, lam=lam, a=3)), accuracy, [peer])


def groups():
    A, b, _ = correlated()
    lam = np.linalg.norm((b @ A).reshape(-1, 10), axis=1).max() / len(b) / 10

    def gap(x):
        residual = b - A @ x
        value = np.mean(residual**2) / 2 + lam * np.linalg.norm(x.reshape(-1, 10), axis=1).sum()
        dual = residual * min(
            1.0, len(b) * lam / np.linalg.norm((residual @ A).reshape(-1, 10), axis=1).max()
        )
        return abs(1 - (dual @ b - dual @ dual / 2) / len(b) / value)

    ours = least_squares(A, b, lambda x: lam * np.linalg.norm(x.reshape(-1, 10), axis=1).sum())
    return Row(
        ours, lambda x: f"gap {gap(x):.0e}", [skglm_peer("GroupLasso", A, b, gap, groups=10, alpha=lam)]
    )


def logistic():
    rng, m, n = np.random.default_rng(0), 5000, 20_000
    places = rng.integers([[m], [n]], size=(2, m * n // 200)).astype(np.int32)
    A, truth = sp.csc_matrix((rng.standard_normal(m * n // 200), tuple(places)), shape=(m, n)), np.zeros(n)
    truth[rng.choice(n, 200, replace=False)] = 3 * rng.standard_normal(200)
    y = np.sign(A @ truth + 0.5 * rng.standard_normal(m))
    lam = np.abs(y @ A).max() / (2 * m) / 20

    def ours():
        x = aps.Variable(n)
        return converged(aps.solve(aps.Logistic(y * (A @ x)) / m + lam * aps.Norm1(x)))

    def gap(x):
        margins = y * (A @ x)
        p = expit(-margins)
        p *= min(1.0, m * lam / np.abs((y * p) @ A).max())
        value = np.logaddexp(0, -margins).mean() + lam * np.abs(x).sum()
        return abs(1 + np.mean(xlogy(p, p) + xlogy(1 - p, 1 - p)) / value)

    peer = skglm_peer("SparseLogisticRegression", A, y, gap, alpha=lam)
    return Row(ours, lambda x: f"gap {gap(x):.0e}", [peer])
