"""The stacked rows A of a piecewise model, its Hessian H, and solves with H + Aᵀ diag(d) A."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import Solve, SparseGram, cholesky, substitution, too_full, upper_gram
from apsmodel.linalg.linear import Array, Matrix, Operator, RowScaled, Selection

Newton: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_FEW_LEVELS = 50  # more columns of the border than this, and than the unknowns, are kept sparse
_SMALL = 30_000  # under this many entries, one dense array beats any structure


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
        stacked = np.concatenate([*parts, self.root, np.diag(share * norms)])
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
            if share * largest(np.abs(rhs[-n:])) > 1e-14 * largest(np.abs(rhs)):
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


class SparseRows(Rows):
    """A sparse core, with long rows as a low-rank correction and long columns as a border."""

    def __init__(self, A: sp.csr_array, h: Array, B: sp.csr_array | None, earlier: Rows | None) -> None:
        self.A, self.h, self.B = A, h, B
        self.transpose, self.squares = A.T, sp.csr_array((A.data**2, A.indices, A.indptr), shape=A.shape)
        self._earlier_own = earlier._own if isinstance(earlier, SparseRows) else None
        self._own: SparseGram | None = None
        counts = np.bincount(A.indices, minlength=h.size)
        lengths = np.diff(A.indptr)
        if B is not None:
            B = sp.csr_array(
                (B.data, B.indices, np.pad(B.indptr, (0, h.size - B.shape[0]), "edge")), (h.size,) * 2
            )
            self.H = B + sp.diags_array(h)
        self.long = lengths > too_full(h.size)
        self.long &= self.long.sum() < np.count_nonzero(h)  # so many full rows are full columns
        if self.long.any():
            counts = np.bincount(A.indices[np.repeat(~self.long, lengths)], minlength=h.size)
        self.edge = (counts > too_full(A.shape[0])) | ((h == 0) & (counts == 0))
        if B is not None:  # the border has no room for curvature, and an ordering copes with a long column
            self.edge &= h == 0
            B = B[~self.edge][:, ~self.edge] if self.edge.any() else B
        self.border = A[:, self.edge].toarray() if self.edge.any() else np.zeros((A.shape[0], 0))
        self.inner, self.bend = A[:, ~self.edge] if self.edge.any() else A, B
        short = self.inner[~self.long] if self.long.any() else self.inner
        self.core: SparseGram = SparseGram(
            short, B, earlier.core if isinstance(earlier, SparseRows) else None
        )
        self.wide = self.inner[self.long].toarray() if self.long.any() else np.zeros((0, short.shape[1]))

    @cached_property
    def _hessian_inverse(self) -> Solve:
        assert self.B is not None
        n = self.B.shape[0]
        self._own = SparseGram(sp.csr_array((0, n)), self.B, self._earlier_own)
        return self._own.inverse(np.zeros(0), self.h[:n])

    def energy(self, force: Array) -> float:
        return force.dot(self._hessian_inverse(force)) / 2

    def matvec(self, x: Array) -> Array:
        return self.A @ x

    def rmatvec(self, u: Array) -> Array:
        return self.transpose @ u

    def column_squares(self, weights: Array) -> Array:
        return self.squares.T @ weights

    def row_squares(self, weights: Array) -> Array:
        return self.squares @ weights

    def newton(self, d: Array, refine: bool) -> Newton:
        if not (self.edge.any() or self.long.any()):
            return self._eliminated(self.core.inverse(d, self.h), d, int(refine))
        once = self._bordered(d)

        def newton(force: Array, error: Array) -> tuple[Array, Array]:
            dx, du = once(force, error)
            for _ in range(1 + int(refine)):
                left = np.where(self.long & (d > 0), error + self.A @ dx - du / d, 0.0)
                more_x, more_u = once(force + self.hessian(dx) + self.rmatvec(du), left)
                dx, du = dx + more_x, du + more_u
            return dx, du

        return newton

    def _bordered(self, d: Array) -> Newton:
        """Eliminate the core, and leave a small system in the long columns' dx and the long rows' du."""
        edge, long, k = self.edge, self.long, self.border.shape[1]
        short, root, h = np.where(long, 0.0, d), np.sqrt(d[long]), self.h[~edge]
        W = self.wide * root[:, None]
        core = self.core.inverse(d[~long], h + 1e-16 * np.einsum("ij,ij->j", W, W))
        Y = core(np.hstack([self.inner.T @ (self.border * short[:, None]), W.T]))
        # The columns' Schur complement is written as a sum of squares: the usual difference cancels.
        rest = self.border - self.inner @ Y[:, :k]
        columns = (rest.T * short) @ rest + (Y[:, :k].T * h) @ Y[:, :k] + np.diag(self.h[edge])
        if self.bend is not None:
            columns += Y[:, :k].T @ (self.bend @ Y[:, :k])
        coupling, rows = rest[long] * root[:, None], W @ Y[:, k:] + np.eye(len(W))
        diagonal = np.concatenate([columns.diagonal() + (1 / rows.diagonal()) @ coupling**2, rows.diagonal()])
        scale = diagonal**-0.5
        S = np.block([[columns, coupling.T], [coupling, -rows]]) * scale * scale[:, None]
        lu, pivots, _ = lapack.dgetrf(S + np.diag(1e-15 * S.diagonal()))

        def once(force: Array, error: Array) -> tuple[Array, Array]:
            force = force + self.rmatvec(short * error)
            head = force[~edge]
            rhs = head @ Y - np.concatenate([force[edge], root * error[long]])
            tail = scale * lapack.dgetrs(lu, pivots, scale * rhs)[0]
            dx = np.empty_like(force)
            dx[edge], dx[~edge] = tail[:k], -core(head) - Y @ tail
            du = short * (error + self.A @ dx)
            du[long] = root * tail[k:]
            return dx, du

        return once


def stack(
    blocks: Sequence[Matrix],
    border: Matrix,
    h: Array,
    B: Matrix | None,
    small: bool,
    earlier: Rows | None = None,
) -> Rows:
    """The blocks one above another and the border beside them, in the storage that solves fastest."""
    m, k = border.shape
    n = h.size - k
    if not (small or (m * h.size <= _SMALL and h.size <= 200)):
        blocks = [linear.dense(J) if isinstance(J, Operator) else J for J in blocks]
        mostly_border = k > max(n, _FEW_LEVELS)
        if mostly_border or (
            not linear.is_dense(B) and not isinstance(B, Operator) and _is_sparse(blocks, h.size)
        ):
            rows = [linear.sparse(J) for J in blocks] or [sp.csr_array((0, n))]
            A = sp.vstack(rows, format="csr")
            A = linear.sparse(sp.hstack([A, sp.csr_array(border)], format="csr") if k else A)
            A.sum_duplicates()
            return SparseRows(A, h, None if B is None else linear.sparse(B), earlier)
        if blocks and not k:
            return DenseRows(blocks, h, B)
    array, start = np.empty((m, n + k)), 0
    for J in blocks:
        array[start : start + J.shape[0], :n] = linear.dense(J)
        start += J.shape[0]
    array[:, n:] = linear.dense(border)
    return ArrayRows(array, h, B)


def _is_sparse(blocks: Sequence[Matrix], n: int) -> bool:
    """Whether the normal matrix is a sparse one plus a correction of low rank."""
    long = fill = 0.0
    for J in blocks:
        if linear.is_dense(J):
            long += J.shape[0]
        elif not isinstance(J, Selection):
            lengths = np.diff(J.indptr).astype(float)
            short = lengths[lengths <= too_full(n)]
            long, fill = long + lengths.size - short.size, fill + short @ short
    if n * n > linear.MAX_ENTRIES:
        if long * n > linear.MAX_ENTRIES:
            raise SubsolverError(f"The Newton system of {n:,} unknowns is too large to store.")
        return True
    return n > 200 and long < n / 3 and fill < n * max(n / 20, 30)
