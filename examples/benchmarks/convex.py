"""Convex problems that CVXPY takes as they stand."""

import cvxpy as cp
import numpy as np
from row import Peer, Row, by_value, converged

import apsmodel as aps


def against_cvxpy(declare):
    """Both sides are given the same CVXPY problem, and declaring it is timed."""

    def ours():
        converged(result := aps.solve(declare()))
        return result.fun

    return Row(
        ours, by_value(float), [Peer("CVXPY and Clarabel", lambda: lambda: declare().solve("CLARABEL"))]
    )


def portfolio(n=1500):
    rng = np.random.default_rng(0)
    gain, loadings, own = rng.random(n), rng.standard_normal((25, n)), 0.2 + rng.random(n)

    def declare():
        w = cp.Variable(n)
        risk = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(own, w))
        return cp.Problem(cp.Minimize(risk / 5 - gain @ w), [cp.sum(w) == 1, cp.norm1(w) <= 1.6])

    return against_cvxpy(declare)


def inpainting(side=64):
    rows, columns = np.indices((side, side)) / side
    image = (np.hypot(rows - 0.4, columns - 0.5) < 0.3) + 0.5 * (rows > 0.7)
    known = np.nonzero(np.random.default_rng(0).random((side, side)) < 0.6)

    def declare():
        U = cp.Variable((side, side))
        return cp.Problem(cp.Minimize(cp.tv(U)), [U[known] == image[known]])

    return against_cvxpy(declare)
