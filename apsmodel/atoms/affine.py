"""The solutions of a linear system, and the projection onto them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms.base import Piece, Set, flat
from apsmodel.atoms.kernels import (
    length,
)
from apsmodel.atoms.settings import check_matrix, numbers
from apsmodel.errors import ModelError
from apsmodel.language.data import as_matrix, first_bad_entry
from apsmodel.language.expression import Shape, is_complex
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_FACTOR_DENSELY_BELOW = 250_000  # entries of a sparse matrix, zeros included


class Affine(Set):
    """The vectors with A @ z = b.

    Parameters
    ----------
    z : expression, optional
        The argument, a vector.
    A : array_like or sparse matrix
        One row an equation. The rows need not be independent.
    b : float or array_like
        The right-hand side.
    """

    def __init__(self, z: Any = None, *, A: Any, b: Any) -> None:
        if is_complex([A, b]):
            raise ModelError("Affine takes real data. Write a complex equation as A @ z == b.")
        A = as_matrix(A, "Affine's A")
        self.A = A if sp.issparse(A) else np.atleast_2d(linear.dense(A))
        check_matrix(self.A.shape, "Affine's A")
        if bad := first_bad_entry(self.A):
            raise ModelError(f"Affine's A must be finite, and has {bad}.")
        b = numbers(b, "Affine's b")
        if b.shape not in ((), self.A.shape[:1]):
            raise ModelError(
                f"Affine's A has shape {self.A.shape}, and b has shape {b.shape}: give one entry a row."
            )
        self.b = np.broadcast_to(b, self.A.shape[:1])
        self._system = _System(self.A, self.b)
        super().__init__(z)

    def check_shape(self, shape: Shape) -> None:
        if len(shape) > 1 or math.prod(shape) != self.A.shape[1]:
            raise ModelError(
                f"Affine's A has shape {self.A.shape}, and the argument has shape {shape}. It must be a "
                "vector with one entry a column; use z.ravel() for a matrix."
            )

    def is_empty(self) -> bool:
        return self._system.inconsistent

    def violation(self, z: Array) -> float:
        return float(np.abs(self._system.residual(z.ravel())).max())

    def prox(self, v: Array, gamma: Any) -> Array:
        if self._system.inconsistent:
            raise ModelError("This Affine set is empty, so it has no projection: A @ z = b has no solution.")
        return self._system.project(v.ravel()).reshape(v.shape)

    def cvxpy(self, z: Any) -> Any:
        return [self._system.rows @ flat(z) == self._system.target]

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        rows, target = self._system.independent
        return [Piece(-np.inf, np.inf, shift=target, matrix=rows)] if len(target) else []


class _System:
    """A linear system with rows of length one, factorised on first use."""

    def __init__(self, A: Matrix, b: Array) -> None:
        lengths = np.sqrt((A * A).sum(axis=1))
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
        self.rows = linear.scale_rows(scale, A) if sp.issparse(A) else A * scale[:, None]
        self.target = scale * b
        self.large = sp.issparse(A) and math.prod(A.shape) > _FACTOR_DENSELY_BELOW

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU's factors cannot be pickled.
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    def residual(self, z: Array) -> Array:
        return self.rows @ z - self.target

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        left, values, right = np.linalg.svd(linear.dense(self.rows), full_matrices=False)
        kept = values > values[0] * max(self.rows.shape) * np.finfo(float).eps
        return right[kept], (self.target @ left[:, kept]) / values[kept]

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        # The small diagonal allows dependent rows, and `project` refines its effect away.
        m, n = self.rows.shape
        blocks = [[sp.eye_array(n), self.rows.T], [self.rows, -1e-13 * sp.eye_array(m)]]
        return splu(sp.block_array(blocks, format="csc"))

    @cached_property
    def inconsistent(self) -> bool:
        nearest = self.project(np.zeros(self.rows.shape[1]))
        return length(self.residual(nearest)) > 1e-9 * length(self.target) + 1e-14 * length(nearest)

    @property
    def independent(self) -> tuple[Matrix, Array]:
        """The same system without dependent rows, unless it is too large for them to be found."""
        if self.large or len(self._orthonormal[1]) == len(self.target) or self.inconsistent:
            return self.rows, self.target
        return self._orthonormal

    def project(self, v: Array) -> Array:
        if not self.large:
            rows, target = self._orthonormal
            return v - (rows @ v - target) @ rows
        residual = self.residual(v)
        for _ in range(50):
            v = v - self._factors.solve(np.concatenate([np.zeros(v.size), residual]))[: v.size]
            before, residual = length(residual), self.residual(v)
            if not 1e-15 * length(v) < length(residual) < 0.9 * before:
                break
        return v
