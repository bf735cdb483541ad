"""Sets cut out by linear equalities and inequalities."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.atoms.base import Piece, Set, flat
from apsmodel.atoms.kernels import (
    clip,
    length,
    onto_simplex,
)
from apsmodel.atoms.settings import check_fits, not_negative, number, numbers
from apsmodel.errors import ModelError
from apsmodel.language.expression import Shape
from apsmodel.linalg.linear import Array, Selection


class Box(Set):
    """The arrays with lower ≤ z ≤ upper in every entry.

    Parameters
    ----------
    z : expression, optional
        The argument. It may be left out, as in ``Box(0, 1)``.
    lower, upper : float or array_like, optional
        The bounds, which broadcast to the argument's shape. None or an infinite entry is no bound.
    """

    separable = True

    def __init__(self, z: Any = None, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = _bound(lower, -np.inf, "lower"), _bound(upper, np.inf, "upper")
        try:
            crossed = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        except ValueError:
            raise ModelError(
                f"Box's lower has shape {self.lower.shape}, and its upper has shape {self.upper.shape}."
            ) from None
        self._empty = bool(crossed.any())
        # A Parameter can become finite after the problem is classified.
        if "lower" not in self._live and (self.lower == -np.inf).all():
            self.monotonicity = "increasing"
        elif "upper" not in self._live and (self.upper == np.inf).all():
            self.monotonicity = "decreasing"
        super().__init__(z)

    def check_shape(self, shape: Shape) -> None:
        check_fits(self.lower, shape, "Box's lower")
        check_fits(self.upper, shape, "Box's upper")

    def is_empty(self) -> bool:
        return self._empty

    def violation(self, z: Array) -> float:
        return max(float(np.maximum(self.lower - z, z - self.upper).max()), 0.0)

    def prox(self, v: Array, gamma: Any) -> Array:
        if self._empty:
            raise ModelError("This Box is empty, so it has no projection: a lower bound is above its upper.")
        return clip(v, self.lower, self.upper)

    def _sides(self, shape: Shape) -> list[tuple[Array, Array]]:
        """The entries that are bounded below, bounded above and fixed, each with their bounds."""
        lower, upper = np.broadcast_to(self.lower, shape).ravel(), np.broadcast_to(self.upper, shape).ravel()
        fixed = lower == upper
        sides = [((lower > -np.inf) & ~fixed, lower), ((upper < np.inf) & ~fixed, upper), (fixed, lower)]
        return [(np.flatnonzero(chosen), bound[chosen]) for chosen, bound in sides]

    def cvxpy(self, z: Any) -> Any:
        sides = zip((operator.ge, operator.le, operator.eq), self._sides(z.shape), strict=True)
        return [
            relation(flat(z) if index.size == z.size else flat(z)[index], bound)
            for relation, (index, bound) in sides
            if index.size
        ]

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        n = math.prod(shape)
        sides = zip([(-np.inf, 0.0), (0.0, np.inf), (-np.inf, np.inf)], self._sides(shape), strict=True)
        return [
            Piece(lower, upper, shift=bound, matrix=None if index.size == n else Selection(index, n))
            for (lower, upper), (index, bound) in sides
            if index.size
        ]


def _bound(value: Any, absent: float, side: str) -> Array:
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    return numbers(absent if value is None else value, f"Box's {side}", infinite=True)


class NonNegative(Box):
    """The arrays with no negative entry."""

    def __init__(self, z: Any = None) -> None:
        super().__init__(z, lower=0.0)

    def violation(self, z: Array) -> float:
        return abs(min(float(z.min()), 0.0))

    def prox(self, v: Array, gamma: Any) -> Array:
        return np.maximum(v, 0.0)


class Simplex(Set):
    """The arrays with no negative entry and a given sum.

    Parameters
    ----------
    z : expression, optional
        The argument.
    total : float, default 1
        The sum of the entries. Zero or more.
    """

    scalar_settings = True

    def __init__(self, z: Any = None, total: Any = 1.0) -> None:
        self.total = not_negative(total, "Simplex's total")
        super().__init__(z)

    def prox(self, v: Array, gamma: Any) -> Array:
        return onto_simplex(v, self.total)

    def cvxpy(self, z: Any) -> Any:
        return [flat(z) >= 0, flat(z).sum() == self.total]

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        ones = np.ones((1, math.prod(shape)))
        return [Piece(-np.inf, 0.0), Piece(-np.inf, np.inf, shift=self.total, matrix=ones)]


class HalfSpace(Set):
    """The arrays with Σ a·z ≤ b.

    Parameters
    ----------
    z : expression, optional
        The argument.
    a : array_like
        The normal, in the argument's shape.
    b : float
        The bound.
    """

    def __init__(self, z: Any = None, *, a: Any, b: Any) -> None:
        self.a, self.b = (
            numbers(a, "HalfSpace's a"),
            number(b, "HalfSpace's b", "a finite number", math.isfinite),
        )
        size = length(self.a) or 1.0
        self._normal, self._offset = self.a / size, self.b / size
        self._empty = self.b < 0 and not self.a.any()
        super().__init__(z)

    def check_shape(self, shape: Shape) -> None:
        if self.a.shape != shape:
            raise ModelError(f"HalfSpace's a has shape {self.a.shape}, and the argument has shape {shape}.")

    def is_empty(self) -> bool:
        return self._empty

    def violation(self, z: Array) -> float:
        return max(float(np.vdot(self._normal, z)) - self._offset, 0.0)

    def prox(self, v: Array, gamma: Any) -> Array:
        if self._empty:
            raise ModelError("This HalfSpace is empty, so it has no projection: a is zero and b is negative.")
        return v - self.violation(v) * self._normal

    def cvxpy(self, z: Any) -> Any:
        return [self._normal.ravel() @ flat(z) <= self._offset]

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(0.0, np.inf, shift=self._offset, matrix=self._normal.reshape(1, -1))]
