"""Smooth functions of a matrix, or of each matrix in a stack, with exact first and second derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from apsmodel.language.expression import SMOOTH, Expr, Shape
from apsmodel.language.nodes import Blocks, Jacobians
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_STORED = 4_000_000  # the most entries in a derivative that is formed, where a larger one is an operator
_SMALL_BLOCK = 256  # the most entries of one matrix for which each is given a direction of its own
_TIED = 1e-13  # eigenvalues this close, as a share of the largest, are equal but for rounding
_CLOSE = 1e-5  # closer than this, a second divided difference loses more digits than its limit does


class Local(NamedTuple):
    """The derivatives at a point. A direction E may have further leading axes, and a cotangent U none."""

    tangent: Callable[[Array], Array]  # of E
    adjoint: Callable[[Array], Array]  # of U
    curvature: Callable[[Array, Array], Array]  # of U and E: the derivative of adjoint(U) along E


def symmetric_part(A: Any) -> Any:
    """(A + Aᵀ) / 2, of an array or an expression."""
    return (A + A.swapaxes(-1, -2)) / 2


class MatrixFunction(Expr):
    """A subclass gives the value (`of`), its shape for one matrix (`own_shape`) and its `derivatives`."""

    name: str
    _last: tuple[Array, Any, Local] | None = None

    def __init__(self, arg: Expr) -> None:
        self.args, self.degree = (arg,), arg.degree and max(arg.degree, SMOOTH)
        self.shape = (*arg.shape[:-2], *self.own_shape(*arg.shape[-2:]))

    def own_shape(self, rows: int, columns: int) -> Shape:
        """The shape of the result for one matrix."""
        return rows, columns

    def of(self, A: Array) -> Any:
        """The value."""
        raise NotImplementedError

    def derivatives(self, A: Array, out: Any) -> Local:
        """The derivatives at a matrix where the value is finite."""
        raise NotImplementedError

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return rf"\mathrm{{{self.name}}}\left({args[0]}\right)" if typeset else f"{self.name}({args[0]})"

    def evaluate(self, *values: Any) -> Any:
        # LAPACK raises outside the domain, where a trial point should only be rejected.
        try:
            if np.isfinite(values[0]).all():
                return self.of(values[0])
        except np.linalg.LinAlgError:
            pass
        return np.full(self.shape, np.nan)[()]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def _local(self, A: Array, out: Any) -> Local:
        """The derivatives at one evaluation, whose factorisation is done once for all of them."""
        if (last := self._last) is not None and last[0] is A and last[1] is out:
            return last[2]
        try:
            if np.isfinite(out).all():
                self._last = last = A, out, self.derivatives(A, out)
                return last[2]
        except np.linalg.LinAlgError:
            pass
        return Local(
            lambda E: np.full((*E.shape[: E.ndim - A.ndim], *self.shape), np.nan),
            lambda U: A * np.nan,
            lambda U, E: E * np.nan,
        )

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return self._local(values[0], out).adjoint(np.asarray(cotangent))

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        arg, local, J = self.args[0], self._local(values[0], out), jacobians[0]
        assert J is not None
        if self.size == 1:
            return linear.product(local.adjoint(np.ones(self.shape)).reshape(1, -1), J)
        n = J.shape[1]
        if n <= math.prod(arg.shape[-2:]) and n * arg.size <= _STORED and not isinstance(J, linear.Operator):
            return local.tangent(linear.dense(J).T.reshape(n, *arg.shape)).reshape(n, -1).T
        return linear.product(self._matrix(local.tangent, local.adjoint, self.shape), J)

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        local = self._local(values[0], out)

        def product(E: Array) -> Array:
            return local.curvature(np.asarray(cotangent), E)

        return {(0, 0): self._matrix(product, product, self.args[0].shape)}

    def _matrix(self, forward: Callable[[Array], Array], back: Callable[[Array], Array], to: Shape) -> Matrix:
        """A linear map from the argument's shape to another, which acts on each matrix by itself."""
        arg, rows = self.args[0], math.prod(to)
        width = math.prod(arg.shape[-2:])
        if width > _SMALL_BLOCK or width * arg.size > _STORED:
            return linear.Operator(
                (rows, arg.size),
                lambda v: np.ravel(forward(v.reshape(arg.shape))),
                lambda u: back(u.reshape(to)).ravel(),
            )
        count = arg.size // width
        units = np.repeat(np.eye(width), count, axis=0).reshape(width, *arg.shape)
        blocks = forward(units).reshape(width, count, -1).transpose(1, 2, 0)
        if count == 1:
            return blocks[0]
        return sp.csr_array(sp.bsr_array((blocks.copy(), np.arange(count), np.arange(count + 1))))


class Solve(MatrixFunction):
    """The solution X of A X = B, as a function of [A, B]."""

    name = "solve"

    def own_shape(self, rows: int, columns: int) -> Shape:
        return rows, columns - rows

    def of(self, A: Array) -> Any:
        return np.linalg.solve(*np.split(A, [A.shape[-2]], -1))

    def derivatives(self, A: Array, out: Any) -> Local:
        n, X = A.shape[-2], out
        inverse = np.linalg.inv(A[..., :n])

        def tangent(E: Array) -> Array:
            return inverse @ (E[..., n:] - E[..., :n] @ X)

        def adjoint(U: Array) -> Array:
            G = inverse.mT @ U
            return np.concatenate([-G @ X.mT, G], -1)

        def curvature(U: Array, E: Array) -> Array:
            G = inverse.mT @ U
            dG = -inverse.mT @ (E[..., :n].mT @ G)
            return np.concatenate([-dG @ X.mT - G @ tangent(E).mT, dG], -1)

        return Local(tangent, adjoint, curvature)


class _Scalar(MatrixFunction):
    """One number for each matrix."""

    def own_shape(self, rows: int, columns: int) -> Shape:
        return ()

    def slopes(self, A: Array, out: Any) -> tuple[Array, Callable[[Array], Array]]:
        """The gradient, and its derivative as a function of the direction."""
        raise NotImplementedError

    def derivatives(self, A: Array, out: Any) -> Local:
        gradient, change = self.slopes(A, out)
        return Local(
            lambda E: (gradient * E).sum((-1, -2)),
            lambda U: U[..., None, None] * gradient,
            lambda U, E: U[..., None, None] * change(E),
        )


class LogAbsDet(_Scalar):
    """log |det A|."""

    name = "logabsdet"

    def of(self, A: Array) -> Any:
        return np.linalg.slogdet(A)[1]

    def slopes(self, A: Array, out: Any) -> tuple[Array, Callable[[Array], Array]]:
        G = np.linalg.inv(A).mT
        return G, lambda E: -G @ E.mT @ G


class DetSign(_Scalar):
    """The sign of det A. It changes only where log |det A| has a pole."""

    name = "detsign"

    def of(self, A: Array) -> Any:
        return np.linalg.slogdet(A)[0]

    def slopes(self, A: Array, out: Any) -> tuple[Array, Callable[[Array], Array]]:
        return np.zeros(A.shape), np.zeros_like


class DetAngle(_Scalar):
    """The angle of the determinant of A + iB, as a function of [[A, -B], [B, A]]."""

    name = "detangle"

    def of(self, A: Array) -> Any:
        n = A.shape[-1] // 2
        return np.angle(np.linalg.slogdet(A[..., :n, :n] + 1j * A[..., n:, :n])[0])

    def slopes(self, A: Array, out: Any) -> tuple[Array, Callable[[Array], Array]]:
        # The imaginary part of a trace is half the trace of the real form of -i times the matrix.
        inverse = np.linalg.inv(A).mT
        G = inverse @ np.kron([[0, -0.5], [0.5, 0]], np.eye(A.shape[-1] // 2))
        return G, lambda E: -inverse @ E.mT @ G


class Det(_Scalar):
    """det A. Its derivatives are products of singular values, which hold at a singular matrix too."""

    name = "det"

    def of(self, A: Array) -> Any:
        return np.linalg.det(A)

    def slopes(self, A: Array, out: Any) -> tuple[Array, Callable[[Array], Array]]:
        U, s, Vt = np.linalg.svd(A)
        sign, same = np.sign(np.linalg.det(U @ Vt))[..., None, None], np.eye(s.shape[-1], dtype=bool)

        def change(E: Array) -> Array:
            but_two = np.where(same[:, None] | same, 1.0, s[..., None, None, :]).prod(-1) * ~same
            M = U.mT @ E @ Vt.mT
            return sign * U @ (same * (but_two @ np.linalg.diagonal(M)[..., None]) - but_two * M.mT) @ Vt

        but_one = np.where(same, 1.0, s[..., None, :]).prod(-1)
        return sign * (U * but_one[..., None, :]) @ Vt, change


class PerronRoot(_Scalar):
    """The spectral radius of a matrix with positive entries, which is a simple eigenvalue."""

    name = "pf_eigenvalue"

    def of(self, A: Array) -> Any:
        return np.abs(np.linalg.eigvals(A)).max()

    def slopes(self, A: Array, out: Any) -> tuple[Array, Callable[[Array], Array]]:
        shifted = out * np.eye(len(A)) - A
        U, _, Vt = np.linalg.svd(shifted)
        G = np.outer(U[:, -1], Vt[-1]) / (U[:, -1] @ Vt[-1])
        R = np.linalg.inv(shifted.T + G) - G  # the reduced resolvent, transposed
        return G, lambda E: R @ E.mT @ G + G @ E.mT @ R


class Cholesky(MatrixFunction):
    """The lower Cholesky factor of a matrix that is symmetric by construction."""

    name = "cholesky"

    def of(self, A: Array) -> Any:
        return np.linalg.cholesky(A)

    def derivatives(self, A: Array, out: Any) -> Local:
        L, n = out, A.shape[-1]
        W = scipy.linalg.lapack.dtrtri(L, lower=True)[0] if L.ndim == 2 else np.linalg.inv(L)
        half = np.tri(n) - np.eye(n) / 2

        def relative(E: Array) -> Array:
            return half * (W @ symmetric_part(E) @ W.mT)

        def curvature(U: Array, E: Array) -> Array:
            K, P = relative(E), half * (L.mT @ U)
            return symmetric_part(W.mT @ (half * ((L @ K).mT @ U) - K.mT @ P - P @ K) @ W)

        return Local(
            lambda E: L @ relative(E), lambda U: symmetric_part(W.mT @ (half * (L.mT @ U)) @ W), curvature
        )


class Exponential(MatrixFunction):
    """The matrix exponential. Its derivative along E is a block of the exponential of [[A, E], [0, A]]."""

    name = "expm"

    def of(self, A: Array) -> Any:
        return scipy.linalg.expm(A)

    def derivatives(self, A: Array, out: Any) -> Local:
        n = A.shape[-1]

        def curvature(U: Array, E: Array) -> Array:
            size = _size(U)
            return size * _frechet(_doubled(A.mT, U / size), _doubled(E.mT, 0 * E))[..., :n, n:]

        return Local(lambda E: _frechet(A, E), lambda U: _frechet(A.mT, U), curvature)


def _size(E: Array) -> Array:
    largest = np.abs(E).max((-1, -2), keepdims=True)
    return largest + (largest == 0)


def _doubled(A: Array, E: Array) -> Array:
    A, E = np.broadcast_arrays(A, E)
    return np.block([[A, E], [0 * A, A]])


def _frechet(A: Array, E: Array) -> Array:
    n, size = A.shape[-1], _size(E)  # a large direction would cost the exponential digits
    return size * scipy.linalg.expm(_doubled(A, E / size))[..., :n, n:]


class Eigenvalues(MatrixFunction):
    """The eigenvalues, in ascending order, of a matrix that is symmetric by construction.

    They count as smooth, which they are wherever no two are equal. The convex functions of them, whose
    minima do lie at ties, are recognised as atoms. `repeats` is 2 for the real form of a Hermitian matrix.
    """

    name = "eigvalsh"
    repeats = 1

    def own_shape(self, rows: int, columns: int) -> Shape:
        return (rows,)

    def of(self, A: Array) -> Any:
        return np.linalg.eigvalsh(A)

    def derivatives(self, A: Array, out: Any) -> Local:
        values, V = np.linalg.eigh(A)

        def curvature(U: Array, E: Array) -> Array:
            weights = (U[..., None, :] - U[..., :, None]) * _over_gaps(values)
            return V @ (weights * (V.mT @ symmetric_part(E) @ V)) @ V.mT

        return Local(lambda E: (V * (E @ V)).sum(-2), lambda U: (V * U[..., None, :]) @ V.mT, curvature)


def _over_gaps(values: Array) -> Array:
    """Entry (i, j) is 1 / (values[j] - values[i]), and 0 at a tie."""
    gaps = values[..., None, :] - values[..., :, None]
    apart = np.abs(gaps) > _TIED * np.abs(values).max(-1)[..., None, None]
    return np.divide(1.0, gaps, out=0 * gaps, where=apart)


class Eigenvectors(MatrixFunction):
    """The eigenvectors that go with `Eigenvalues`, with LAPACK's signs. Tied ones do not mix."""

    name = "eigenvectors"

    def of(self, A: Array) -> Any:
        return np.linalg.eigh(A)[1]

    def derivatives(self, A: Array, out: Any) -> Local:
        V, F = out, _over_gaps(np.linalg.eigvalsh(A))

        def turned(E: Array) -> Array:
            return V.mT @ symmetric_part(E) @ V

        def curvature(U: Array, E: Array) -> Array:
            M, B = turned(E), V.mT @ U
            K, P, moves = F * M, F * B, np.linalg.diagonal(M)
            dP = F * (K.mT @ B - P * (moves[..., None, :] - moves[..., :, None]))
            return symmetric_part(V @ (K @ P + dP + P @ K.mT) @ V.mT)

        return Local(
            lambda E: V @ (F * turned(E)), lambda U: symmetric_part(V @ (F * (V.mT @ U)) @ V.mT), curvature
        )


class Logarithm(MatrixFunction):
    """The logarithm of one positive definite matrix. Its derivatives are divided differences of log."""

    name = "logm"

    def of(self, A: Array) -> Any:
        values, V = np.linalg.eigh(A)
        return (V * np.log(values)) @ V.T

    def derivatives(self, A: Array, out: Any) -> Local:
        s, V = np.linalg.eigh(A)

        def first(a: Array, b: Array) -> Array:
            ratio = (a - b) / b
            return np.divide(np.log1p(ratio), ratio, out=np.ones(ratio.shape), where=ratio != 0) / b

        def turned(E: Array) -> Array:
            return V.T @ symmetric_part(E) @ V

        def tangent(E: Array) -> Array:
            return V @ (first(s[:, None], s) * turned(E)) @ V.T

        def curvature(U: Array, E: Array) -> Array:
            a, b, c = np.sort(np.broadcast_arrays(s[:, None, None], s[:, None], s), axis=0)
            limit = -4.5 / (a + b + c) ** 2
            second = np.divide(first(c, b) - first(b, a), c - a, out=limit, where=c - a > _CLOSE * c)
            return (
                2 * V @ symmetric_part(np.einsum("ikj,ik,...kj->...ij", second, turned(U), turned(E))) @ V.T
            )

        return Local(tangent, tangent, curvature)
