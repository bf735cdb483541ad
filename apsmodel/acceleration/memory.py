"""The limited-memory BFGS estimate of an inverse Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from apsmodel.linalg.linear import Array

PAIRS = 20
_ORTHOGONAL = 1e-12  # a pair whose cosine is below this shows no curvature


class Memory:
    """The latest steps s, and the changes y of the gradient over them.

    The two-loop recursion is done as two triangular solves with the upper triangle of SYᵀ, so that its cost
    in calls does not grow with the number of pairs.
    """

    def __init__(self, n: int) -> None:
        # The pairs slide down buffers of twice the length, and so are seldom moved.
        self._s, self._y = np.empty((2, 2 * PAIRS, n))
        self._products = np.zeros((2 * PAIRS, 2 * PAIRS))
        self._first = self._end = 0

    def __len__(self) -> int:
        return self._end - self._first

    def clear(self) -> None:
        """Forget the pairs."""
        self._first = self._end = 0

    def add(self, s: Array, y: Array) -> bool:
        """Take in a pair if it shows positive curvature, and say whether it does."""
        bend, change = float(s @ y), float(y @ y)
        if not (bend > _ORTHOGONAL * math.sqrt(change * float(s @ s)) and 0 < change < math.inf):
            return False
        self._first += len(self) == PAIRS
        if self._end == len(self._s):
            kept, count = slice(self._first, self._end), len(self)
            self._s[:count], self._y[:count] = self._s[kept], self._y[kept]
            self._products[:count, :count] = self._products[kept, kept]
            self._first, self._end = 0, count
        k, self._end = self._end, self._end + 1
        self._s[k], self._y[k] = s, y
        self._products[self._first : k + 1, k] = self._s[self._first : k + 1] @ y
        return True

    def scale(self, lengths: Array | None = None) -> float:
        """The multiple of diag(lengths) that best stands for the inverse, going by the latest pair."""
        k = self._end - 1
        y = self._y[k]
        return float(self._products[k, k] / (y @ (y if lengths is None else lengths * y)))

    def solve(self, v: Array, initial: Callable[[Array], Array]) -> Array:
        """The estimate times v, where `initial` multiplies by the estimate that the pairs correct."""
        if not len(self):
            return initial(v)
        kept = slice(self._first, self._end)
        S, Y, R = self._s[kept], self._y[kept], self._products[kept, kept]
        shares = lapack.dtrtrs(R, S @ v)[0]
        first = initial(v - shares @ Y)
        return first + lapack.dtrtrs(R, R.diagonal() * shares - Y @ first, 0, 1)[0] @ S
