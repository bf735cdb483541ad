"""The stacked rows A of a piecewise model, its Hessian H, and solves with H + Aᵀ diag(d) A."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from apsmodel import linear
from apsmodel.linear import Array, Matrix, Operator, RowScaled, Selection
from apsmodel.subsolvers.subproblem import SubsolverError

Solve: TypeAlias = Callable[[Array], Array]

_SMALL = 12_000  # under this many entries, one dense array beats any structure
_CHUNK = 1 << 18  # entries scaled at a time, so that a large matrix is never copied whole
_JITTERS = (0.0, 1e-15, 1e-13, 1e-10, 1e-6)  # shares of the diagonal added until a factorisation succeeds
_SINGULAR = "The subproblem's Newton system is singular."


def cholesky(K: Array) -> Array:
    """An upper triangular R with RᵀR = K, for a K that may be semidefinite to rounding."""
    for jitter in _JITTERS:
        R, info = lapack.dpotrf(K + np.diag(jitter * K.diagonal()) if jitter else K)
        if not info:
            return R
    raise SubsolverError(_SINGULAR)


class Rows:
    """What the dense and the sparse storage share. H is diag(h), plus B in its leading corner."""

    rough = False  # whether solves with the last factorisation need refining

    def __init__(self, h: Array, B: Array | None) -> None:
        self.h, self.H = h, None
        if B is not None:
            self.H = np.diag(h)
            self.H[: len(B), : len(B)] += B

    def hessian(self, x: Array) -> Array:
        """H x."""
        return self.h * x if self.H is None else self.H @ x

    def hessian_bound(self, x: Array) -> Array:
        """|H| |x|."""
        return self.h * np.abs(x) if self.H is None else np.abs(self.H) @ np.abs(x)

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

    def factor(self, d: Array) -> Solve:
        """The inverse of H + Aᵀ diag(d) A."""
        raise NotImplementedError


class DenseRows(Rows):
    """Blocks of rows, each of any kind but an operator, with a dense normal matrix."""

    def __init__(self, blocks: Sequence[Matrix], h: Array, B: Array | None) -> None:
        super().__init__(h, B)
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

    def gram(self, d: Array, root: Array) -> Array:
        """The upper triangle of the normal matrix, given root = sqrt(d)."""
        n = self.h.size
        K = (np.diag(self.h) if self.H is None else self.H.copy()).T
        for J, rows in self.blocks:
            if isinstance(J, Selection):
                K.T.ravel()[:: n + 1] += np.bincount(J.index, d[rows] * J.factors**2, n)
            elif linear.is_dense(J):
                base, scale = (J.base, root[rows] * J.scale) if isinstance(J, RowScaled) else (J, root[rows])
                size = max(_CHUNK // n, 256)
                for i in range(0, len(base), size):
                    scaled = base[i : i + size] * scale[i : i + size, None]
                    K = blas.dsyrk(1.0, scaled.T, 1.0, K, overwrite_c=1)
            else:
                K += (J.T @ linear.scale_rows(d[rows], J)).toarray()
        return K

    def factor(self, d: Array) -> Solve:
        root = np.sqrt(d)
        K = self.gram(d, root)
        R, info = lapack.dpotrf(K, clean=0)
        pivot = 0.0 if info else (R.diagonal() ** 2 / K.diagonal()).min()
        self.rough = pivot < 1e-6
        if pivot < 1e-11:
            # Forming the normal matrix squared the condition number, and lost what QR still has.
            affordable = d.size * self.h.size <= linear.MAX_ENTRIES // 10
            R = self.triangle(root, self.h.size) if affordable else cholesky(K)
        return lambda rhs: lapack.dpotrs(R, rhs)[0]

    def triangle(self, root: Array, n: int) -> Array:
        """R, in the upper triangle, with RᵀR the leading n × n corner of H + Aᵀ diag(root²) A."""
        parts = [linear.dense(J) * root[rows, None] for J, rows in self.blocks]
        return np.asfortranarray(lapack.dgeqrf(np.concatenate([*parts, self._root]), 32 * n + 32)[0][:n, :n])

    @cached_property
    def _root(self) -> Array:
        root = np.diag(np.sqrt(self.h))
        if self.H is not None:
            n = np.count_nonzero(self.h)
            root[:n, :n] = cholesky(self.H[:n, :n])
        return root


class ArrayRows(DenseRows):
    """One small array, where the count of NumPy calls sets the time."""

    def __init__(self, array: Array, h: Array, B: Array | None) -> None:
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


class SparseRows(Rows):
    """A sparse core, with long rows as a low-rank correction and long columns as a border."""

    def __init__(self, A: sp.csr_array, h: Array) -> None:
        super().__init__(h, None)
        self.A, self.squares = A, A.power(2)
        self.long = np.diff(A.indptr) > _long(h.size)
        short = A[~self.long] if self.long.any() else A
        self.edge = (np.bincount(short.indices, minlength=h.size) > _long(A.shape[0])) | (h == 0)
        self.border = A[:, self.edge].toarray()
        self.inner = A[:, ~self.edge] if self.edge.any() else A
        self.core = self.inner[~self.long] if self.long.any() else self.inner
        self.wide = self.inner[self.long].toarray()
        self.band = _band_map(self.core)
        self.rough = True

    def matvec(self, x: Array) -> Array:
        return self.A @ x

    def rmatvec(self, u: Array) -> Array:
        return self.A.T @ u

    def column_squares(self, weights: Array) -> Array:
        return self.squares.T @ weights

    def row_squares(self, weights: Array) -> Array:
        return self.squares @ weights

    def factor(self, d: Array) -> Solve:
        if not self.edge.any():
            return self._factor_inner(d, self.h)
        h = self.h[~self.edge]
        inner = self._factor_inner(d, h)
        Y = inner(self.inner.T @ (self.border * d[:, None]))
        # The Schur complement, as a sum of squares: the usual difference cancels.
        rest = self.border - self.inner @ Y
        R = cholesky((rest.T * d) @ rest + (Y.T * h) @ Y + np.diag(self.h[self.edge]))

        def solve(rhs: Array) -> Array:
            x, head = np.empty_like(rhs), rhs[~self.edge]
            x[self.edge] = tail = lapack.dpotrs(R, rhs[self.edge] - head @ Y)[0]
            x[~self.edge] = inner(head) - Y @ tail
            return x

        return solve

    def _factor_inner(self, d: Array, h: Array) -> Solve:
        if not len(self.wide):
            return self._factor_core(d, h)
        W = self.wide * np.sqrt(d[self.long])[:, None]
        # Woodbury's formula cancels where the core is far smaller than the correction.
        core = self._factor_core(d[~self.long], h + 1e-13 * np.einsum("ij,ij->j", W, W))
        Y = core(W.T)
        R = cholesky(W @ Y + np.eye(len(W)))
        return lambda rhs: core(rhs) - Y @ lapack.dpotrs(R, Y.T @ rhs)[0]

    def _factor_core(self, d: Array, h: Array) -> Solve:
        if self.band is not None:
            K = (self.band @ d).reshape(h.size, -1).T
            diagonal = K[0] + h
            if len(K) == 1:
                return lambda rhs: (rhs.T / diagonal).T
            for jitter in _JITTERS:
                K[0] = diagonal * (1 + jitter)
                L, info = lapack.dpbtrf(K, lower=1)
                if not info:
                    return lambda rhs: lapack.dpbtrs(L, rhs, lower=1)[0]
            raise SubsolverError(_SINGULAR)
        from scipy.sparse.linalg import splu  # slow to import

        K = self.core.T @ linear.scale_rows(d, self.core)
        for jitter in _JITTERS[1:]:
            shifted = sp.csc_array(K + sp.diags_array(h + jitter * K.diagonal()))
            try:
                return splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
            except RuntimeError:
                continue
        raise SubsolverError(_SINGULAR)


def _long(size: int) -> float:
    """How many entries make a row or column of this size too full for a sparse factorisation."""
    return max(40.0, min(size / 4, 10 * size**0.5))


def _band_map(A: sp.csr_array) -> sp.csc_array | None:
    """The matrix that takes d to Aᵀ diag(d) A in LAPACK's lower band storage, if the band is narrow."""
    m, n = A.shape
    lengths = np.diff(A.indptr).astype(np.int64)
    if lengths @ lengths > linear.MAX_ENTRIES // 10:
        return None
    column = A.indices.astype(np.int64)
    # Each entry pairs with itself and with those after it in its row.
    partners = np.repeat(A.indptr[1:], lengths) - np.arange(A.nnz)
    first = np.repeat(np.arange(A.nnz), partners)
    second = first + np.arange(first.size) - np.repeat(partners.cumsum() - partners, partners)
    distance = column[second] - column[first]
    height = int(distance.max(initial=0)) + 1
    if height > 150 or height * n > linear.MAX_ENTRIES // 5:
        return None
    starts = np.concatenate([[0], (lengths * (lengths + 1) // 2).cumsum()])
    products = A.data[first] * A.data[second]
    return sp.csc_array((products, column[first] * height + distance, starts), shape=(height * n, m))


def stack(blocks: Sequence[Matrix], border: Array, h: Array, B: Array | None, small: bool) -> Rows:
    """The blocks one above another and the border beside them, in the storage that solves fastest."""
    m, k = border.shape
    n = h.size - k
    if not (small or (m * n <= _SMALL and n <= 200)):
        blocks = [linear.dense(J) if isinstance(J, Operator) else J for J in blocks]
        if B is None and _is_sparse(blocks, n):
            rows = [linear.sparse(J) for J in blocks] or [sp.csr_array((0, n))]
            A = sp.vstack(rows, format="csr")
            A = linear.sparse(sp.hstack([A, sp.csr_array(border)], format="csr") if k else A)
            A.sum_duplicates()
            return SparseRows(A, h)
        if blocks and not k:
            return DenseRows(blocks, h, B)
    array, start = np.empty((m, n + k)), 0
    for J in blocks:
        array[start : start + J.shape[0], :n] = linear.dense(J)
        start += J.shape[0]
    array[:, n:] = border
    return ArrayRows(array, h, B)


def _is_sparse(blocks: Sequence[Matrix], n: int) -> bool:
    """Whether the normal matrix is a sparse one plus a correction of low rank."""
    long = fill = 0.0
    for J in blocks:
        if linear.is_dense(J):
            long += J.shape[0]
        elif not isinstance(J, Selection):
            lengths = np.diff(J.indptr).astype(float)
            short = lengths[lengths <= _long(n)]
            long, fill = long + lengths.size - short.size, fill + short @ short
    if n * n > linear.MAX_ENTRIES:
        if long * n > linear.MAX_ENTRIES:
            raise SubsolverError(f"The Newton system of {n:,} unknowns is too large to store.")
        return True
    return n > 200 and long < n / 3 and fill < n * max(n / 20, 30)
