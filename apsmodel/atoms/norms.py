"""Norms over all the entries of an array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.atoms.base import Atom, Piece, flat
from apsmodel.atoms.kernels import (
    by_rank,
    clip,
    descending,
    length,
    level,
    shrink,
    shrink_by_rank,
)
from apsmodel.atoms.losses import SumSquares
from apsmodel.atoms.settings import numbers
from apsmodel.errors import ModelError
from apsmodel.language.expression import Shape
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Selection


class Norm1(Atom):
    """The sum of the absolute values, Σ |z|."""

    separable = nonnegative = True
    monotonicity = "magnitude"

    def value(self, z: Array) -> float:
        return float(np.abs(z).sum())

    def difference(self, a: Array, b: Array) -> float:
        return float((np.abs(a) - np.abs(b)).sum())

    def subgradient(self, z: Array) -> Array:
        return np.sign(z)

    def prox(self, v: Array, gamma: Any) -> Array:
        return shrink(v, gamma)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.norm1(flat(z))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(-1.0, 1.0)]


class Norm2(Atom):
    """The Euclidean norm of all the entries, √(Σ z²). For a matrix, it is the Frobenius norm."""

    nonnegative = True
    monotonicity = "magnitude"

    def value(self, z: Array) -> float:
        return length(z)

    def squared(self) -> Any:
        return SumSquares(self.args[0])

    def difference(self, a: Array, b: Array) -> float:
        both = length(a) + length(b)
        return float(np.vdot(a - b, a + b)) / both if both else 0.0

    def subgradient(self, z: Array) -> Array:
        return z / (length(z) or 1.0)

    def hessian(self, z: Array) -> Matrix:
        unit, size = self.subgradient(z).ravel(), length(z) or np.inf
        return linear.less_outer(
            linear.diagonal(np.full(z.size, 1 / size)), np.arange(z.size)[None], unit / size, unit
        )

    def prox(self, v: Array, gamma: Any) -> Array:
        size = length(v)
        return np.zeros(v.shape) if size <= gamma else v * (1 - gamma / size)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.norm2(flat(z))


class NormInf(Atom):
    """The largest absolute value, max |z|."""

    nonnegative = True
    monotonicity = "magnitude"

    def value(self, z: Array) -> float:
        return float(np.abs(z).max())

    def subgradient(self, z: Array) -> Array:
        out, largest = np.zeros(z.shape), np.abs(z).argmax()
        out.flat[largest] = np.sign(z.flat[largest])
        return out

    def prox(self, v: Array, gamma: Any) -> Array:
        cap = max(level(np.abs(v), gamma), 0.0)
        return clip(v, -cap, cap)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.norm_inf(flat(z))

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        n = math.prod(shape)
        both_signs = Selection(np.tile(np.arange(n), 2), n, np.repeat([1.0, -1.0], n))
        return [Piece(0.0, np.inf, total=1.0, matrix=both_signs)]


class SortedNorm1(Atom):
    """The sorted ℓ1 norm of SLOPE: the first weight times the largest |z|, and so on down.

    Parameters
    ----------
    z : expression, optional
        The argument.
    weights : array_like
        One weight an entry. None is negative, and none is above the one before it.
    """

    nonnegative = bend_known = True
    monotonicity = "magnitude"

    def __init__(self, z: Any = None, *, weights: Any) -> None:
        self.weights = numbers(weights, "SortedNorm1's weights").ravel()
        if self.weights[-1] < 0 or (np.diff(self.weights) > 0).any():
            raise ModelError("SortedNorm1's weights must be zero or more, and in descending order.")
        super().__init__(z)

    def check_shape(self, shape: Shape) -> None:
        if math.prod(shape) != self.weights.size:
            raise ModelError(
                f"SortedNorm1 needs one weight an entry. It has {self.weights.size} weights, and its "
                f"argument has shape {shape}."
            )

    def value(self, z: Array) -> float:
        return float(self.weights @ descending(np.abs(z)))

    def difference(self, a: Array, b: Array) -> float:
        return float(self.weights @ (descending(np.abs(a)) - descending(np.abs(b))))

    def subgradient(self, z: Array) -> Array:
        return np.sign(z) * by_rank(np.abs(z), self.weights)

    def prox(self, v: Array, gamma: Any) -> Array:
        return np.sign(v) * np.maximum(shrink_by_rank(np.abs(v), gamma * self.weights), 0.0)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.dotsort(cp.abs(flat(z)), self.weights)
