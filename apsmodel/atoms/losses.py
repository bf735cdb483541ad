"""Losses that are sums over the entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from apsmodel.atoms.base import Atom, Piece, flat
from apsmodel.atoms.kernels import (
    clip,
)
from apsmodel.atoms.settings import number, positive
from apsmodel.language.expression import Shape
from apsmodel.linalg.linear import Array, Matrix, diagonal


def _diagonal_hessian(atom: Any, z: Array) -> Matrix:
    return diagonal(np.ravel(atom.hessian_diagonal(z)))


class SumSquares(Atom):
    """The sum of the squares, Σ z², with no factor ½."""

    smooth = separable = nonnegative = True
    monotonicity = "magnitude"

    def value(self, z: Array) -> float:
        return float(np.vdot(z, z))

    def difference(self, a: Array, b: Array) -> float:
        return float(np.vdot(a - b, a + b))

    def subgradient(self, z: Array) -> Array:
        return 2 * z

    hessian = _diagonal_hessian

    def hessian_diagonal(self, z: Array) -> Array:
        return np.full(z.shape, 2.0)

    def prox(self, v: Array, gamma: Any) -> Array:
        return v / (1 + 2 * gamma)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum_squares(flat(z))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(-np.inf, np.inf, curvature=0.5)]


class PositiveSquares(Atom):
    """The sum of max(z, 0)². It is not exported: classification finds it in a squared hinge or excess."""

    smooth = separable = nonnegative = True
    monotonicity = "increasing"

    def value(self, z: Array) -> float:
        return self.difference(z, np.zeros_like(z))

    def difference(self, a: Array, b: Array) -> float:
        a, b = np.maximum(a, 0), np.maximum(b, 0)
        return float(np.vdot(a - b, a + b))

    def subgradient(self, z: Array) -> Array:
        return 2 * np.maximum(z, 0)

    hessian = _diagonal_hessian

    def hessian_diagonal(self, z: Array) -> Array:
        return 2.0 * (z > 0)

    def prox(self, v: Array, gamma: Any) -> Array:
        return np.minimum(v, v / (1 + 2 * gamma))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum_squares(cp.pos(z))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(0.0, np.inf, curvature=0.5)]

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return rf"\sum \max({args[0]}, 0)^2" if typeset else f"sum(maximum({args[0]}, 0)**2)"


class Huber(Atom):
    """Huber's loss: the sum of z²/2 where |z| ≤ δ, and of δ(|z| − δ/2) elsewhere.

    Parameters
    ----------
    z : expression, optional
        The argument.
    delta : float, default 1
        Where the loss turns from quadratic to linear. Positive.
    """

    smooth = separable = nonnegative = True
    monotonicity = "magnitude"

    def __init__(self, z: Any = None, delta: Any = 1.0) -> None:
        self.delta = positive(delta, "Huber's delta")
        super().__init__(z)

    def value(self, z: Array) -> float:
        slope = clip(z, -self.delta, self.delta)
        return float(np.vdot(slope, z - 0.5 * slope))

    def difference(self, a: Array, b: Array) -> float:
        a, b, delta = np.abs(a), np.abs(b), self.delta
        p, q = np.minimum(a, delta), np.minimum(b, delta)
        return float(np.vdot(p - q, p + q) / 2 + delta * (np.maximum(a, delta) - np.maximum(b, delta)).sum())

    def subgradient(self, z: Array) -> Array:
        return clip(z, -self.delta, self.delta)

    hessian = _diagonal_hessian

    def hessian_diagonal(self, z: Array) -> Array:
        return (np.abs(z) <= self.delta).astype(np.float64)

    def prox(self, v: Array, gamma: Any) -> Array:
        inner = v / (1 + gamma)
        return np.where(np.abs(inner) <= self.delta, inner, v - np.copysign(gamma * self.delta, v))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.huber(flat(z), self.delta)) / 2

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(-self.delta, self.delta, curvature=1.0)]


class Quantile(Atom):
    """The pinball loss of quantile regression, Σ max(τz, (τ − 1)z).

    Parameters
    ----------
    z : expression, optional
        The argument.
    tau : float
        The quantile, from 0 to 1. At 1 the loss is the sum of the positive parts.
    """

    separable = nonnegative = True

    def __init__(self, z: Any = None, *, tau: Any) -> None:
        self.tau = number(tau, "Quantile's tau", "a number from 0 to 1", lambda t: 0 <= t <= 1)
        if not self._live:  # a Parameter can change after the problem is classified
            self.monotonicity = {0.0: "decreasing", 0.5: "magnitude", 1.0: "increasing"}.get(self.tau)
        super().__init__(z)

    def value(self, z: Array) -> float:
        return float(np.maximum(self.tau * z, (self.tau - 1) * z).sum())

    def difference(self, a: Array, b: Array) -> float:
        above = (np.maximum(a, 0.0) - np.maximum(b, 0.0)).sum()
        below = (np.minimum(a, 0.0) - np.minimum(b, 0.0)).sum()
        return float(self.tau * above + (self.tau - 1) * below)

    def subgradient(self, z: Array) -> Array:
        return clip(np.sign(z), self.tau - 1, self.tau)

    def prox(self, v: Array, gamma: Any) -> Array:
        return v - clip(v, gamma * (self.tau - 1), gamma * self.tau)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        # These three spellings show CVXPY the monotonicity.
        if self.tau in (0, 1):
            return cp.sum(cp.pos(flat(z)) if self.tau else cp.neg(flat(z)))
        half = cp.norm1(flat(z)) / 2
        return half if self.tau == 0.5 else half + (self.tau - 0.5) * cp.sum(flat(z))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(self.tau - 1, self.tau)]


class Hinge(Atom):
    """The hinge loss of the margins, Σ max(0, 1 − z)."""

    separable = nonnegative = True
    monotonicity = "decreasing"

    def value(self, z: Array) -> float:
        return float(np.maximum(1 - z, 0.0).sum())

    def difference(self, a: Array, b: Array) -> float:
        return float((np.minimum(b, 1.0) - np.minimum(a, 1.0)).sum())

    def subgradient(self, z: Array) -> Array:
        return np.where(z < 1, -1.0, 0.0)

    def prox(self, v: Array, gamma: Any) -> Array:
        return np.maximum(v, np.minimum(v + gamma, 1.0))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.pos(1 - flat(z)))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(-1.0, 0.0, shift=1.0)]


class Logistic(Atom):
    """The logistic loss of the margins, Σ log(1 + exp(−z))."""

    smooth = separable = nonnegative = True
    monotonicity = "decreasing"

    def value(self, z: Array) -> float:
        return float(_logistic(z).sum())

    def difference(self, a: Array, b: Array) -> float:
        # The loss falls by log(1 + σ(-high) (exp(high - low) - 1)) from low to high.
        gap = np.abs(a - b)
        falls = np.log1p(expit(-np.maximum(a, b)) * np.expm1(np.minimum(gap, 30.0)))
        if gap.max() > 30:
            falls = np.where(gap > 30, np.abs(_logistic(a) - _logistic(b)), falls)
        return float(np.copysign(falls, b - a).sum())

    def subgradient(self, z: Array) -> Array:
        return -expit(-z)

    hessian = _diagonal_hessian

    def hessian_diagonal(self, z: Array) -> Array:
        tail = np.exp(-np.abs(z))
        return tail / (1 + tail) ** 2

    def prox(self, v: Array, gamma: Any) -> Array:
        # z - v - γσ(-z) is convex below zero and concave above, so Newton's method is monotone from any
        # point between zero and the root, which lies in [v, v + γ]. It needs about log γ steps at most.
        z = clip(np.zeros(v.shape), v, v + gamma)
        for _ in range(750):
            pull = gamma * expit(-z)
            step = (z - v - pull) / (1 + pull * expit(z))
            z = z - step
            if not (np.abs(step) > 1e-9 * (1 + np.abs(z))).any():
                break
        return z

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.logistic(-flat(z)))


def _logistic(z: Array) -> Array:
    return np.log1p(np.exp(-np.abs(z))) - np.minimum(z, 0.0)
