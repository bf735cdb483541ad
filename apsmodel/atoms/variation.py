"""Total variation."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms.base import Atom, Piece, flat
from apsmodel.errors import ModelError
from apsmodel.language.expression import Shape
from apsmodel.linalg.linear import Array


class TV(Atom):
    """Anisotropic total variation: the sum of |differences| of neighbours along every axis.

    It has an exact prox for a vector, and none for an image.
    """

    nonnegative = True

    def offers(self, method: str) -> bool:
        if method == "prox" and not self.pending:
            return _is_line(self.args[0].shape)
        return super().offers(method)

    def value(self, z: Array) -> float:
        return float(sum(np.abs(step).sum() for step in _steps(z)))

    def difference(self, a: Array, b: Array) -> float:
        return float(sum((np.abs(p) - np.abs(q)).sum() for p, q in zip(_steps(a), _steps(b), strict=True)))

    def subgradient(self, z: Array) -> Array:
        out = np.zeros(z.shape)
        for axis, step in enumerate(_steps(z)):
            out -= np.diff(np.sign(step), axis=axis, prepend=0.0, append=0.0)
        return out

    def prox(self, v: Array, gamma: Any) -> Array:
        if not _is_line(v.shape):
            raise ModelError(f"TV has a closed-form prox only for a vector, and this has shape {v.shape}.")
        mean = v.mean()
        centred = v.ravel() - mean
        if np.abs(centred.cumsum()).max() <= gamma:
            return np.full(v.shape, mean)
        return mean + np.reshape(_denoise(centred.tolist(), float(gamma)), v.shape)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.norm1(_differences(z.shape) @ flat(z)) if z.size > 1 else cp.Constant(0.0)

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(-1.0, 1.0, matrix=_differences(shape))] if math.prod(shape) > 1 else []


def _is_line(shape: Shape) -> bool:
    return sum(size > 1 for size in shape) <= 1


def _steps(z: Array) -> list[Array]:
    return [np.diff(z, axis=axis) for axis in range(z.ndim)]


@lru_cache(maxsize=8)
def _differences(shape: Shape) -> sp.csr_array:
    places = np.arange(math.prod(shape)).reshape(shape)
    first, second = (
        np.concatenate([np.delete(places, end, axis).ravel() for axis in range(len(shape))])
        for end in (-1, 0)
    )
    rows, columns = first.size, np.column_stack([first, second]).ravel()
    return sp.csr_array((np.tile([-1.0, 1.0], rows), columns, 2 * np.arange(rows + 1)), (rows, places.size))


def _denoise(v: list[float], gamma: float) -> list[float]:
    """The prox of a vector, by dynamic programming in linear time.

    The least cost of the entries so far, as a function of the last, has a piecewise linear derivative.
    Passing to the next entry clips that derivative to ±γ, at two points which then bound this entry.
    A knot is a place, with the changes there in the derivative's slope and intercept.
    """
    knots: deque[tuple[float, float, float]] = deque()

    def from_left(intercept: float, target: float) -> tuple[float, float, float]:
        slope = 1.0
        while knots and slope * knots[0][0] + intercept < target:
            _, steeper, higher = knots.popleft()
            slope, intercept = slope + steeper, intercept + higher
        return (target - intercept) / slope, slope, intercept - target

    bounds, edge = [], 0.0
    for entry in v[:-1]:
        left = from_left(-entry - edge, -gamma)
        slope, intercept = 1.0, edge - entry
        while knots and slope * knots[-1][0] + intercept > gamma:
            _, steeper, higher = knots.pop()
            slope, intercept = slope - steeper, intercept - higher
        right = ((gamma - intercept) / slope, -slope, gamma - intercept)
        knots.appendleft(left)
        knots.append(right)
        bounds.append((left[0], right[0]))
        edge = gamma
    out = [from_left(-v[-1] - edge, 0.0)[0]]
    for lower, upper in reversed(bounds):
        out.append(min(max(out[-1], lower), upper))
    return out[::-1]
