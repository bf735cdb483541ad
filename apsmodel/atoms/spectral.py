"""Functions and sets of a matrix's singular values or eigenvalues."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apsmodel.atoms.base import Atom, Set
from apsmodel.atoms.norms import Norm1, NormInf
from apsmodel.atoms.settings import check_matrix, check_square, count
from apsmodel.language.expression import Constant, Shape
from apsmodel.language.nodes import SingularValues
from apsmodel.linalg.linear import Array, Matrix


class _MatrixNorm(Atom):
    """A norm of the singular values. Its subgradient and prox act on them and keep the vectors."""

    nonnegative = True
    _of_values: Atom

    def check_shape(self, shape: Shape) -> None:
        check_matrix(shape, type(self).__name__)

    def value(self, z: Array) -> float:
        if not np.isfinite(z).all():
            return math.nan
        return self._of_values.value(np.linalg.svd(z, compute_uv=False))

    def subgradient(self, z: Array) -> Array:
        return _map_singular_values(z, self._of_values.subgradient)

    def hessian(self, z: Array) -> Matrix:
        values = np.linalg.svd(z, compute_uv=False)
        return SingularValues(Constant(z)).bend([z], values, self._of_values.subgradient(values))[0, 0]

    def prox(self, v: Array, gamma: Any) -> Array:
        return _map_singular_values(v, lambda values: self._of_values.prox(values, gamma))


class NuclearNorm(_MatrixNorm):
    """The sum of a matrix's singular values."""

    _of_values = Norm1()

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.normNuc(z)


class SpectralNorm(_MatrixNorm):
    """A matrix's largest singular value."""

    _of_values = NormInf()

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sigma_max(z)


class PSD(Set):
    """The symmetric matrices with no negative eigenvalue."""

    def check_shape(self, shape: Shape) -> None:
        check_square(shape, "PSD")

    def prox(self, v: Array, gamma: Any) -> Array:
        if not np.isfinite(v).all():
            return np.full(v.shape, np.nan)
        values, vectors = np.linalg.eigh((v + v.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
        return root @ root.T

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        # CVXPY's cone constrains only the symmetric part.
        return [z >> 0, cp.upper_tri(z) == cp.upper_tri(z.T)] if z.size > 1 else [z >= 0]


class Rank(Set):
    """The matrices of rank at most k. The set is not convex, so it is outside the guarantee.

    Parameters
    ----------
    z : expression, optional
        The argument.
    k : int
        The largest rank allowed.
    """

    weak_convexity = math.inf
    scalar_settings = True

    def __init__(self, z: Any = None, *, k: Any) -> None:
        self.k = count(k, "Rank's k")
        super().__init__(z)

    def check_shape(self, shape: Shape) -> None:
        check_matrix(shape, "Rank")

    def prox(self, v: Array, gamma: Any) -> Array:
        return _map_singular_values(v, lambda values: values * (np.arange(values.size) < self.k))


def _map_singular_values(z: Array, function: Callable[[Array], Array]) -> Array:
    if not np.isfinite(z).all():  # LAPACK would raise, where a failed trial should only be rejected
        return np.full(z.shape, np.nan)
    left, values, right = np.linalg.svd(z, full_matrices=False)
    return (left * function(values)) @ right
