"""Sets that a norm defines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.atoms.base import Piece, Set, flat
from apsmodel.atoms.kernels import (
    clip,
    length,
    onto_simplex,
)
from apsmodel.atoms.polyhedra import Box
from apsmodel.atoms.settings import not_negative, number, positive
from apsmodel.errors import ModelError
from apsmodel.language.expression import Shape
from apsmodel.linalg.linear import Array


class Ball(Set):
    """The arrays whose norm, over all entries, is at most the radius. For a centre c, use z - c.

    Parameters
    ----------
    z : expression, optional
        The argument.
    radius : float
        Zero or more.
    norm : {2, 1, inf}
        The norm.
    """

    monotonicity = "magnitude"
    scalar_settings = True

    def __init__(self, z: Any = None, *, radius: Any, norm: Any = 2) -> None:
        self.radius = not_negative(radius, "Ball's radius")
        norm = np.inf if isinstance(norm, str) and norm == "inf" else norm
        self.norm = number(norm, "Ball's norm", "1, 2 or np.inf", lambda p: p in (1, 2, np.inf))
        self.separable = self.norm == np.inf and "norm" not in self._live
        super().__init__(z)

    def offers(self, method: str) -> bool:
        return self.separable if method == "pieces" else super().offers(method)

    def prox(self, v: Array, gamma: Any) -> Array:
        if self.norm == 2:
            size = length(v)
            return v.copy() if size <= self.radius else v * (self.radius / size)
        if self.norm == 1:
            sizes = np.abs(v)
            return v.copy() if sizes.sum() <= self.radius else np.sign(v) * onto_simplex(sizes, self.radius)
        return clip(v, -self.radius, self.radius)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return [cp.norm(flat(z), self.norm) <= self.radius]

    def pieces(self, shape: Shape) -> Sequence[Piece] | None:
        return Box(-self.radius, self.radius).pieces(shape) if self.norm == np.inf else None


class Sphere(Set):
    """The arrays whose Euclidean norm equals the radius. The set is outside the guarantee.

    Parameters
    ----------
    z : expression, optional
        The argument.
    radius : float
        Positive.
    """

    weak_convexity = math.inf
    scalar_settings = True

    def __init__(self, z: Any = None, *, radius: Any) -> None:
        self.radius = positive(radius, "Sphere's radius")
        super().__init__(z)

    def prox(self, v: Array, gamma: Any) -> Array:
        size = length(v)
        # Every point of the sphere is nearest to its centre.
        return v * (self.radius / size) if size else np.full(v.shape, self.radius / math.sqrt(v.size))


class SecondOrderCone(Set):
    """The vectors whose first entry is at least the Euclidean norm of the rest: z[0] ≥ ‖z[1:]‖."""

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 1 or shape[0] < 2:
            raise ModelError(
                f"SecondOrderCone takes a vector of two or more entries, and its argument has shape {shape}."
            )

    def prox(self, v: Array, gamma: Any) -> Array:
        size = length(v[1:])
        if size <= abs(v[0]):
            return v.copy() if v[0] > 0 else np.zeros(v.shape)
        height = (v[0] + size) / 2
        out = v * (height / size)
        out[0] = height
        return out

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return [cp.norm2(z[1:]) <= z[0]]
