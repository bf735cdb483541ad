"""The largest entry, and its softer relatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import wrightomega

from apsmodel.atoms.base import Atom, Piece, flat
from apsmodel.atoms.kernels import (
    by_rank,
    clip,
    descending,
    level,
    shrink_by_rank,
)
from apsmodel.atoms.settings import number
from apsmodel.language.expression import Shape
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix


class Max(Atom):
    """The largest entry."""

    monotonicity = "increasing"

    def value(self, z: Array) -> float:
        return float(z.max())

    def subgradient(self, z: Array) -> Array:
        out = np.zeros(z.shape)
        out.flat[z.argmax()] = 1.0
        return out

    def prox(self, v: Array, gamma: Any) -> Array:
        return np.minimum(v, level(v, gamma))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.max(flat(z))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(0.0, np.inf, total=1.0)]


class RowMax(Atom):
    """The sum over a matrix's rows of the largest entry. It is not exported: classification finds it."""

    monotonicity = "increasing"

    def value(self, z: Array) -> float:
        return float(z.max(axis=1).sum())

    def difference(self, a: Array, b: Array) -> float:
        return float((a.max(axis=1) - b.max(axis=1)).sum())

    def subgradient(self, z: Array) -> Array:
        return 1.0 * (np.arange(z.shape[1]) == z.argmax(axis=1)[:, None])

    def prox(self, v: Array, gamma: Any) -> Array:
        levels = (np.sort(v, axis=1)[:, ::-1].cumsum(axis=1) - gamma) / np.arange(1, v.shape[1] + 1)
        return np.minimum(v, levels.max(axis=1, keepdims=True))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.max(z, axis=1))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(0.0, np.inf, total=1.0, run=shape[1])]

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return rf"\sum_i \max_j \left({args[0]}\right)_{{ij}}" if typeset else f"sum(max({args[0]}, axis=1))"


class LogSumExp(Atom):
    """The smooth maximum, log Σ exp(z)."""

    smooth = True
    monotonicity = "increasing"

    def value(self, z: Array) -> float:
        top = z.max()
        return float(top + np.log(np.exp(z - top).sum()) if math.isfinite(top) else top)

    def difference(self, a: Array, b: Array) -> float:
        change = a - b
        if np.abs(change).max() < 1:
            return math.log1p(np.vdot(self.subgradient(b), np.expm1(change)))
        top = b.max()
        return self.value(a - top) - self.value(b - top)

    def subgradient(self, z: Array) -> Array:
        weights = np.exp(z - z.max())
        return weights / weights.sum()

    def hessian(self, z: Array) -> Matrix:
        p = self.subgradient(z).ravel()
        return linear.less_outer(linear.diagonal(p), np.arange(z.size)[None], p, p)

    def hessian_diagonal(self, z: Array) -> Array:
        return self.subgradient(z)  # the Hessian is diag(p) - ppᵀ

    def prox(self, v: Array, gamma: Any) -> Array:
        # The moves w = v - z satisfy w + log w = v + s, with s such that they sum to γ. The sum is convex
        # and increasing in s and starts at γ or above, so Newton's method is monotone.
        lowered, s = v - v.max(), gamma + math.log(gamma)
        for _ in range(100):
            moves = wrightomega(lowered + s)
            step = (moves.sum() - gamma) / (moves / (1 + moves)).sum()
            if not step > 1e-15 * (1 + abs(s)):
                break
            s -= step
        return v - moves

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.log_sum_exp(flat(z))


class CVaR(Atom):
    """Conditional value at risk: the mean of the largest 1 − α share of the entries.

    When the share is not a whole number of entries, the last one counts in part.

    Parameters
    ----------
    z : expression, optional
        The argument.
    alpha : float
        The level, from 0 (the mean) up to but not including 1.
    """

    monotonicity = "increasing"

    def __init__(self, z: Any = None, *, alpha: Any) -> None:
        self.alpha = number(alpha, "CVaR's alpha", "at least 0 and below 1", lambda a: 0 <= a < 1)
        super().__init__(z)

    def _weights(self, n: int) -> Array:
        return _tail_weights(n, self.alpha)

    def value(self, z: Array) -> float:
        return float(self._weights(z.size) @ descending(z))

    def difference(self, a: Array, b: Array) -> float:
        return float(self._weights(a.size) @ (descending(a) - descending(b)))

    def subgradient(self, z: Array) -> Array:
        return by_rank(z, self._weights(z.size))

    def prox(self, v: Array, gamma: Any) -> Array:
        return shrink_by_rank(v, gamma * self._weights(v.size))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.dotsort(flat(z), self._weights(z.size))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        n = math.prod(shape)
        share = (1 - self.alpha) * n
        if share == n:  # the bounds would pin every u, so the mean is written as the largest of one row
            return [Piece(0.0, np.inf, total=1.0, matrix=np.full((1, n), 1 / n))]
        return [Piece(0.0, 1 / share if share > 1 else np.inf, total=1.0)]


@lru_cache(maxsize=8)
def _tail_weights(n: int, alpha: float) -> Array:
    share = (1 - alpha) * n
    return clip(share - np.arange(n), 0.0, 1.0) / share
