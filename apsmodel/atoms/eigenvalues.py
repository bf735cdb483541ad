"""Functions of the eigenvalues of a symmetric matrix. Their methods read the matrix's symmetric part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from apsmodel.atoms.base import Atom
from apsmodel.atoms.maxima import CVaR, Max
from apsmodel.atoms.settings import check_square, positive
from apsmodel.language.expression import Shape, Variable
from apsmodel.language.matrices import Eigenvalues, symmetric_part
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_STORED = 1_000_000  # the most entries in a Hessian that is formed


class OfSymmetric(Atom):
    """An atom whose argument is symmetric. Classification sees to it that an affine one is."""

    def check_shape(self, shape: Shape) -> None:
        check_square(shape, type(self).__name__)


class _OfEigenvalues(OfSymmetric):
    """A convex symmetric function of the eigenvalues. Its methods act on them, and keep the vectors."""

    def _of(self, n: int) -> tuple[float, Atom]:
        """The function of n eigenvalues, as a multiple of an atom."""
        raise NotImplementedError

    def value(self, z: Array) -> float:
        weight, atom = self._of(len(z))
        return (
            weight * atom.value(np.linalg.eigvalsh(symmetric_part(z))) if np.isfinite(z).all() else math.nan
        )

    def subgradient(self, z: Array) -> Array:
        weight, atom = self._of(len(z))
        return weight * _mapped(z, atom.subgradient)

    def prox(self, v: Array, gamma: Any) -> Array:
        weight, atom = self._of(len(v))
        return (v - v.T) / 2 + _mapped(v, lambda values: atom.prox(values, weight * gamma))

    def hessian(self, z: Array) -> Matrix:
        weight, atom = self._of(len(z))
        node, A = Eigenvalues(Variable(z.shape)), symmetric_part(z)
        values = node.evaluate(A)
        return node.bend([A], values, weight * atom.subgradient(values))[0, 0]


class MaxEigenvalue(_OfEigenvalues):
    """The largest eigenvalue of a symmetric matrix. For the smallest, write ``-MaxEigenvalue(-X)``.

    An affine argument that could be unsymmetric is kept symmetric. Of any other, it reads the symmetric part.
    """

    _largest = Max()

    def _of(self, n: int) -> tuple[float, Atom]:
        return 1.0, self._largest

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.lambda_max(cp.symmetric_wrap((z + z.T) / 2))


class TopEigenvalues(_OfEigenvalues):
    """The sum of the k largest eigenvalues. It is not exported: classification finds it in its spellings."""

    def __init__(self, z: Any = None, *, k: Any) -> None:
        self.k = positive(k, "The number of eigenvalues")
        super().__init__(z)

    def _of(self, n: int) -> tuple[float, Atom]:
        return min(self.k, n), CVaR(alpha=max(1 - self.k / n, 0.0))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.lambda_sum_largest(cp.symmetric_wrap((z + z.T) / 2), min(self.k, z.shape[0]))


class Barrier(OfSymmetric):
    """-log det of a positive definite matrix, and inf for any other: the convex atom behind `LogDet`."""

    smooth = True

    def value(self, z: Array) -> float:
        L = _factor(z)
        return math.inf if L is None else -2 * float(np.log(L.diagonal()).sum())

    def difference(self, a: Array, b: Array) -> float:
        if (L := _factor(b)) is None or _factor(a) is None:
            return self.value(a) - self.value(b)
        W = _inverse(L)
        change = np.linalg.eigvalsh(W @ symmetric_part(a - b) @ W.T)
        return -float(np.log1p(change).sum()) if change[0] > -0.5 else self.value(a) - self.value(b)

    def subgradient(self, z: Array) -> Array:
        L = _factor(z)
        return z * np.nan if L is None else -(W := _inverse(L)).T @ W

    def hessian(self, z: Array) -> Matrix:
        G, n = self.subgradient(z), len(z)
        if z.size**2 <= _STORED:
            return symmetric_part(np.kron(G, G).reshape(z.size, n, n)).reshape(z.size, z.size)

        def product(v: Array) -> Array:
            return (G @ symmetric_part(v.reshape(n, n)) @ G).ravel()

        return linear.Operator((z.size, z.size), product, product)

    def prox(self, v: Array, gamma: Any) -> Array:
        def positive_root(s: Array) -> Array:  # of x² - s x - γ, in the form that does not cancel
            larger = (np.abs(s) + np.sqrt(s * s + 4 * gamma)) / 2
            return np.where(s > 0, larger, gamma / larger)

        return (v - v.T) / 2 + _mapped(v, positive_root)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return -cp.log_det((z + z.T) / 2)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return rf"-\log\det\left({args[0]}\right)" if typeset else f"-LogDet({args[0]})"


class LogDet(OfSymmetric):
    """The logarithm of the determinant of a symmetric matrix, which is kept positive definite.

    It is concave, and -inf outside its domain: the convex term is ``-LogDet(X)``. An affine argument that
    could be unsymmetric is kept symmetric. Of any other, it reads the symmetric part.
    """

    smooth = True
    weak_convexity = math.inf
    _negative = Barrier()

    def value(self, z: Array) -> float:
        return -self._negative.value(z)

    def difference(self, a: Array, b: Array) -> float:
        return self._negative.difference(b, a)

    def subgradient(self, z: Array) -> Array:
        return -self._negative.subgradient(z)

    def hessian(self, z: Array) -> Matrix:
        return linear.scale_rows(-1.0, self._negative.hessian(z))


def _factor(z: Array) -> Array | None:
    try:
        return np.linalg.cholesky(symmetric_part(z)) if np.isfinite(z).all() else None
    except np.linalg.LinAlgError:
        return None


def _inverse(L: Array) -> Array:
    return scipy.linalg.solve_triangular(L, np.eye(len(L)), lower=True, check_finite=False)


def _mapped(z: Array, function: Any) -> Array:
    if not np.isfinite(z).all():
        return np.full(z.shape, np.nan)
    values, vectors = np.linalg.eigh(symmetric_part(z))
    return symmetric_part((vectors * function(values)) @ vectors.T)
