"""The stacked rows A of a piecewise model, its Hessian H, and solves with H + Aᵀ diag(d) A."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import blas, lapack

from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import Solve, cholesky, substitution, upper_gram
from apsmodel.linalg.linear import Array, Matrix, RowScaled, Selection

Newton: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
_TINY = 1e-300


def smallest(a: Array) -> float:
    """The least entry. For short arrays this is several times quicker than `min`."""
    return a[a.argmin()]


def largest(a: Array) -> float:
    """The greatest entry."""
    return a[a.argmax()]


def _pivoted(K: Array) -> tuple[Array, float]:
    """K's Cholesky factor, and its least pivot as a share of the diagonal: zero if it failed."""
    R, info = lapack.dpotrf(K, clean=0)
    pivot = smallest(R.diagonal() ** 2 / K.diagonal())
    return R, pivot if pivot > 0 and not info else 0.0


class Rows:
    """What the dense and the sparse storage share. H is diag(h), plus B in its leading corner."""

    h: Array
    H: Any = None  # None if it is diagonal

    def hessian(self, x: Array) -> Array:
        """H x."""
        return self.h * x if self.H is None else self.H.dot(x)

    def hessian_bound(self, x: Array) -> Array:
        """|H| |x|."""
        return self.h * np.abs(x) if self.H is None else abs(self.H) @ np.abs(x)

    def energy(self, force: Array) -> float:
        """force @ H⁻¹ @ force / 2, over as many leading entries as the force has."""
        raise NotImplementedError

    def matvec(self, x: Array) -> Array:
        """A x."""
        raise NotImplementedError

    def rmatvec(self, u: Array) -> Array:
        """Aᵀu."""
        raise NotImplementedError

    def column_squares(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(weights) A."""
        raise NotImplementedError

    def row_squares(self, weights: Array) -> Array:
        """The diagonal of A diag(weights) Aᵀ."""
        raise NotImplementedError

    def newton(self, d: Array, refine: bool) -> Newton:
        """The map from (force, error) to the (dx, du) with H dx + Aᵀdu = -force and du = d (error + A dx)."""
        raise NotImplementedError

    def _eliminated(self, solve: Solve, d: Array, refinements: int) -> Newton:
        """`newton`, given the inverse of the normal matrix."""

        def newton(force: Array, error: Array) -> tuple[Array, Array]:
            du = d * error
            back = solve(force + self.rmatvec(du))
            du -= d * self.matvec(back)
            for _ in range(refinements):
                more = solve(force - self.hessian(back) + self.rmatvec(du))
                back += more
                du -= d * self.matvec(more)
            return -back, du

        return newton


class DenseRows(Rows):
    """Blocks of rows, each of any kind but an operator, with a dense normal matrix."""

    def __init__(self, blocks: Sequence[Matrix], h: Array, B: Matrix | None) -> None:
        self.h = h
        if B is not None:
            self.H = np.zeros((h.size, h.size))
            self.H[: B.shape[0], : B.shape[0]] = linear.dense(B)
            self.H.ravel()[:: h.size + 1] += h
        self._ridge = 1e-8
        self._grams: dict[int, tuple[float, Array]] = {}  # by first row. A sum of squares keeps its weights
        self._single = h.size >= 100 and any(linear.is_dense(J) and J.shape[0] >= 4 * h.size for J in blocks)
        self.blocks, start = [], 0
        for J in blocks:
            self.blocks.append((J, slice(start, start + J.shape[0])))
            start += J.shape[0]

    def matvec(self, x: Array) -> Array:
        parts = [J @ x for J, _ in self.blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def rmatvec(self, u: Array) -> Array:
        parts = [linear.rmatvec(J, u[rows]) for J, rows in self.blocks]
        return sum(parts[1:], parts[0])

    def column_squares(self, weights: Array) -> Array:
        parts = [linear.column_squares(J, weights[rows]) for J, rows in self.blocks]
        return sum(parts[1:], parts[0])

    def row_squares(self, weights: Array) -> Array:
        parts = []
        for J, _ in self.blocks:
            if linear.is_dense(J):
                base, scale = (J.base, J.scale) if isinstance(J, RowScaled) else (J, 1.0)
                parts.append(np.einsum("ij,ij,j->i", base, base, weights) * scale**2)
            else:
                parts.append(linear.sparse(J).power(2) @ weights)
        return np.concatenate(parts)

    def energy(self, force: Array) -> float:
        y = blas.dtrsv(self.root[: force.size, : force.size], force, trans=1)
        return y.dot(y) / 2

    def gram(self, d: Array, root: Array, single: bool = False) -> Array:
        """The upper triangle of the normal matrix, given root = sqrt(d), in double or single precision."""
        n = self.h.size
        K = (np.diag(self.h) if self.H is None else self.H.copy()).T
        for J, rows in self.blocks:
            if isinstance(J, Selection):
                K.T.ravel()[:: n + 1] += np.bincount(J.index, d[rows] * J.factors**2, n)
            elif linear.is_dense(J):
                base, scale = (J.base, root[rows] * J.scale) if isinstance(J, RowScaled) else (J, root[rows])
                if not np.ptp(own := d[rows]):
                    if rows.start not in self._grams or self._grams[rows.start][0] != own[0]:
                        self._grams[rows.start] = own[0], upper_gram(base, scale)
                    K += self._grams[rows.start][1]
                else:
                    K += upper_gram(base, scale, np.float32 if single else np.float64)
            else:
                K += (J.T @ linear.scale_rows(d[rows], J)).toarray()
        return K

    def newton(self, d: Array, refine: bool) -> Newton:
        root = np.sqrt(d)
        if self._single and not refine:
            # The gap is found in double precision, so a rough direction costs nothing in trust.
            K = self.gram(d, root, single=True)
            R, pivot = _pivoted(K)
            if pivot > 1e-2:
                return self._eliminated(substitution(R), d, 0)
        self._single = False
        K = self.gram(d, root)
        R, pivot = _pivoted(K)
        if pivot < 1e-9 and d.size * self.h.size <= linear.MAX_ENTRIES // 10:
            return self._orthogonal(root, np.sqrt(K.diagonal()))
        if not pivot:
            R = cholesky(K)
        return self._eliminated(substitution(R), d, int(refine or pivot < 1e-6))

    def _orthogonal(self, root: Array, norms: Array) -> Newton:
        """`newton` as a least-squares problem, where the normal matrix would square the condition number."""
        m, n, share = root.size, self.h.size, self._ridge
        parts = [linear.dense(J) * root[rows, None] for J, rows in self.blocks]
        ridge = share * norms
        last = np.hypot(np.sqrt(self.h), ridge) if self.H is None else ridge  # two diagonals make one
        stacked = np.concatenate([*parts, *([] if self.H is None else [self.root]), np.diag(last)])
        # Householder's method keeps the light rows accurate only if the heavy ones come first.
        order = np.argsort(-(stacked * stacked).dot(norms**-2))
        QR, tau, _, _ = lapack.dgeqrf(stacked[order], 32 * n)
        R = np.asfortranarray(QR[:n])

        def newton(force: Array, error: Array) -> tuple[Array, Array]:
            rhs = np.zeros(len(order))
            rhs[:m] = root * error
            c = lapack.dormqr("L", "T", QR, tau, rhs[order], 1)[0]
            w = blas.dtrsv(R, -force, trans=1)
            dx = blas.dtrsv(R, w - c[:n])
            c[:n] = w
            rhs[order] = lapack.dormqr("L", "N", QR, tau, c, 1)[0]
            # The ridge stops rounding from driving the step along a null space. It gives way to real force.
            if share * largest(np.abs(rhs[-n:]) * ridge / np.maximum(last, _TINY)) > 1e-14 * largest(
                np.abs(rhs)
            ):
                self._ridge = max(share / 1e3, 1e-14)
            return dx, root * rhs[:m]

        return newton

    @cached_property
    def root(self) -> Array:
        """An upper triangular R with RᵀR = H."""
        root = np.zeros((self.h.size, self.h.size))
        if self.H is None:
            root.ravel()[:: self.h.size + 1] = np.sqrt(self.h)
        else:
            n = np.count_nonzero(self.h)
            root[:n, :n] = cholesky(self.H[:n, :n])
        return root


class ArrayRows(DenseRows):
    """One small array, where the count of NumPy calls sets the time."""

    def __init__(self, array: Array, h: Array, B: Matrix | None) -> None:
        super().__init__([array], h, B)
        self.array, self.squares = array, array * array

    def matvec(self, x: Array) -> Array:
        return self.array.dot(x)

    def rmatvec(self, u: Array) -> Array:
        return u.dot(self.array)

    def column_squares(self, weights: Array) -> Array:
        return weights.dot(self.squares)

    def row_squares(self, weights: Array) -> Array:
        return self.squares.dot(weights)

    def gram(self, d: Array, root: Array, single: bool = False) -> Array:
        scaled = self.array.T * root
        K = scaled.dot(scaled.T)
        if self.H is None:
            K.ravel()[:: len(K) + 1] += self.h
        else:
            K += self.H
        return K.T
