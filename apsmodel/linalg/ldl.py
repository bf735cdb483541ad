"""LDLᵀ factorisations of symmetric matrices that share one pattern, sparse or dense by their fill."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array

_TINY = 100  # up to this size a dense factorisation costs less than the calls around a sparse one
_BLAS_GAIN = 10.0  # how many multiplications LAPACK does in the time of one in a sparse factorisation
_THIN = 10  # with fewer entries a row than this, even a random graph keeps most of its factor empty
_SETTLED = 1e-14  # a residual this far below the right-hand side is rounding


class LDL:
    """Factorises symmetric matrices with entries at (rows, columns) and on the diagonal.

    Each entry off the diagonal is listed in one triangle only, either one, and repeats are summed. The first
    `factorise` orders the pattern (approximate minimum degree, in QDLDL) and measures its fill. A sparse
    factorisation does not pivot, so it is meant for quasi-definite matrices, [[P, Aᵀ], [A, -N]] with P and
    N positive definite. Others usually work too, and `error` tells. Only the latest factors are kept.

    Attributes
    ----------
    dense : bool
        Whether LAPACK does the work.
    work : float
        The cost of a factorisation, in multiplications of a sparse one. Before the first, an estimate.
    error : float
        The last refined solve's residual, as a share of its right-hand side.
    """

    def __init__(self, rows: Array, columns: Array, n: int) -> None:
        self.rows, self.columns, self.n, self.error = rows, columns, n, 0.0
        keys = np.maximum(rows, columns).astype(np.int64) * n + np.minimum(rows, columns)
        keys, slots = np.unique(np.concatenate([keys, np.arange(n) * (n + 1)]), return_inverse=True)
        self._slots, self._diagonal, self._keys = slots[: len(rows)], slots[len(rows) :], keys
        starts = np.concatenate([[0], self._diagonal + 1])
        # QDLDL would convert anything but the older matrix class.
        self._upper = sp.csc_matrix((np.ones(len(keys)), keys % n, starts), shape=(n, n))
        self._lower = self._upper.T
        self._sparse: Any = None
        self._dense_work = n**3 / (6 * _BLAS_GAIN) + n * n if n * n <= linear.MAX_ENTRIES else math.inf
        self.dense, self.work = n <= _TINY, float(len(keys) ** 2 / n)
        if not self.dense and len(keys) > _THIN * n:
            # Measuring the fill takes one sparse factorisation, which is too dear if it is plainly full.
            self.work = _envelope_work(self._upper + self._lower)
            self.dense = self.work > _BLAS_GAIN / 4 * self._dense_work
        if self.dense:
            self.work = self._dense_work

    def fits(self, rows: Array, columns: Array) -> bool:
        """Whether these are the entries that it was made for, in the same order."""
        return np.array_equal(rows, self.rows) and np.array_equal(columns, self.columns)

    def factorise(self, values: Array, diagonal: Any = 0.0, shift: Any = 0.0) -> int | None:
        """Factorise the matrix with these entries plus diag(diagonal + shift).

        `shift` is a regularisation, which refinement takes out again. Returns how many eigenvalues are
        negative, or None if the matrix is singular or not finite.
        """
        data = np.bincount(self._slots, values, len(self._keys)).astype(float, copy=False)
        self._own = data[self._diagonal] + diagonal
        data[self._diagonal] = self._own + shift
        self._upper.data = self._lower.data = data
        if not math.isfinite(data.sum()):
            return None
        negative = self._factorise_dense(data) if self.dense else self._factorise_sparse(data)
        data[self._diagonal] = 0.0  # `product` reads the two strict triangles
        return negative

    def _factorise_sparse(self, data: Array) -> int | None:
        first = self._sparse is None
        if first:
            import qdldl

            try:
                self._sparse = qdldl.Solver(self._upper, upper=True)
            except RuntimeError:  # a zero pivot
                return None
        else:
            self._sparse.update(self._upper, upper=True)  # this is silent about a zero pivot
        L, pivots, _ = self._sparse.factors()
        if first:
            heights = np.diff(L.indptr) + 1.0
            self.work = float(heights @ heights) / 2
            if self.work > self._dense_work:
                self.dense, self.work, self._sparse = True, self._dense_work, None
                return self._factorise_dense(data)
        return int(np.count_nonzero(pivots < 0)) if pivots.all() and math.isfinite(pivots.sum()) else None

    def _factorise_dense(self, data: Array) -> int | None:
        def full() -> Array:
            K = np.zeros(self.n * self.n)
            K[self._keys] = data
            return K.reshape(self.n, self.n).T

        self._swaps = None
        if data[self._diagonal].min() > 0:
            self._factor, failed = lapack.dpotrf(full(), overwrite_a=1, clean=0)
            if not failed:
                return 0
        self._factor, self._swaps, failed = lapack.dsytrf(full(), lwork=64 * self.n, overwrite_a=1)
        # Bunch and Kaufman's blocks of two, marked by negative swaps, have one eigenvalue of each sign.
        single = self._swaps > 0
        negative = np.count_nonzero(self._factor.diagonal()[single] < 0) + np.count_nonzero(~single) // 2
        return None if failed else int(negative)

    def product(self, x: Array) -> Array:
        """The last matrix, without its shift, times x."""
        return self._upper @ x + self._lower @ x + (x.T * self._own).T

    def solve(self, rhs: Array, refinements: int = 0, tolerance: float = _SETTLED) -> Array:
        """Solve for a vector or for columns. Refinement ends at `tolerance`, or once it stops helping."""
        x = self._substitute(rhs)
        if not refinements:
            return x
        size, left = np.abs(rhs).max() or 1.0, rhs - self.product(x)
        self.error = float(np.abs(left).max() / size)
        for _ in range(refinements):
            if not self.error > tolerance:
                break
            better = x + self._substitute(left)
            left, before = rhs - self.product(better), self.error
            error = float(np.abs(left).max() / size)
            if error < before:
                x, self.error = better, error
            if not error < before / 2:
                break
        return x

    def _substitute(self, rhs: Array) -> Array:
        if not self.dense:
            solve = self._sparse.solve
            return solve(rhs) if rhs.ndim == 1 else np.array([solve(b) for b in rhs.T]).reshape(-1, self.n).T
        if self._swaps is None:
            return lapack.dpotrs(self._factor, rhs)[0]
        return lapack.dsytrs(self._factor, self._swaps, rhs)[0]


def _envelope_work(pattern: Any) -> float:
    """The multiplications of a factorisation in a banded order, which minimum degree seldom exceeds."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    n = pattern.shape[0]
    place = np.empty(n, int)
    place[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    heights = np.bincount(first, minlength=n).cumsum() - np.arange(n, dtype=float)
    return float(heights @ heights) / 2


class Pairs:
    """The entries of Aᵀ diag(d) A in one triangle, for every A with one CSR pattern that has no repeats.

    There is one entry for each pair within a row, so a long row is better kept as a row of the system.
    """

    def __init__(self, indptr: Array, indices: Array) -> None:
        lengths, each = np.diff(indptr), np.arange(len(indices))
        partners = np.repeat(indptr[1:], lengths) - each  # an entry pairs with itself and those after it
        self._first = np.repeat(each, partners)
        self._second = self._first + np.arange(len(self._first)) - (partners.cumsum() - partners)[self._first]
        self._row = np.repeat(np.arange(len(lengths)), lengths)
        self.rows, self.columns = indices[self._first], indices[self._second]

    def values(self, data: Array, d: Array) -> Array:
        """The entries at (rows, columns), for A's data and one weight a row."""
        return (data * d[self._row])[self._first] * data[self._second]
