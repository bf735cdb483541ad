"""Solves with AᵀDA plus a diagonal: dense, banded or sparse, and semidefinite to rounding."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.ldl import LDL, Pairs
from apsmodel.linalg.linear import Array, Matrix, Operator
from apsmodel.linalg.threads import one_thread
from apsmodel.scheme import deadline

Solve: TypeAlias = Callable[[Array], Array]

_WIDEST_BAND = 150  # beyond this, a fill-reducing order beats LAPACK's band storage
_BAND_FILL = 8  # as it does where the band holds this many times the entries
_MOST_PAIRS = 5_000_000  # products of two entries that are kept; more are left to a sparse matrix product
_CHUNK = 1 << 18  # entries scaled at a time, so that a large matrix is never copied whole
_JITTERS = (0.0, 1e-15, 1e-13, 1e-10, 1e-6)  # shares of the diagonal added until a factorisation succeeds
_SINGULAR = "The subproblem's linear system is singular."


def too_full(size: int) -> float:
    """How many entries make a row or column of this size too full for a sparse factorisation."""
    return max(40.0, min(size / 4, 10 * size**0.5))


def upper_gram(base: Array, scale: Array, dtype: type = np.float64) -> Array:
    """The upper triangle of baseᵀ diag(scale²) base."""
    n, unit = base.shape[1], np.abs(scale).max() or 1.0
    K: Array = np.zeros((n, n), dtype, order="F")
    syrk, size = blas.get_blas_funcs("syrk", dtype=dtype), max(_CHUNK // n, 256)
    for i in range(0, len(base), size):
        deadline.check()
        scaled: Array = base[i : i + size].astype(dtype, order="C")
        scaled *= (scale[i : i + size, None] / unit).astype(dtype)
        K = syrk(1.0, scaled.T, 1.0, K, overwrite_c=1)
    return K * np.float64(unit) ** 2


def cholesky(K: Array, diagonal: Any = 0.0, floored: bool = False) -> Array:
    """An upper triangular R with RᵀR = K + diag(diagonal), from K's upper triangle.

    `floored` adds a rounding error's worth to the diagonal, so that no pivot is mere noise.
    """
    for jitter in _JITTERS[floored:]:
        work = K.copy(order="F")
        work.T.ravel()[:: len(K) + 1] += diagonal + jitter * K.diagonal()
        # NumPy and SciPy each have a thread pool, and the products around this call keep NumPy's spinning.
        with one_thread() if 64 <= len(K) < 1500 else contextlib.nullcontext():
            R, failed = lapack.dpotrf(work, overwrite_a=1)
        if not failed:
            return R
    raise SubsolverError(_SINGULAR)


def substitution(R: Array) -> Solve:
    """Solves with RᵀR."""
    return lambda v: lapack.dpotrs(R, v)[0]


def diagonal_of(C: Matrix) -> Array:
    """The diagonal of a semidefinite matrix. For an `Operator`, one estimate of its mean stands for all."""
    if not isinstance(C, Operator):
        return (linear.dense(C) if linear.is_dense(C) else linear.sparse(C)).diagonal()
    signs = np.random.default_rng(0).choice([-1.0, 1.0], C.shape[0])
    return np.full(len(signs), abs(signs @ (C @ signs)) / len(signs))


class SparseGram:
    """Aᵀ diag(d) A + C + diag(h) for a sparse A and C, in the storage that factorises fastest.

    It takes over the ordering of an `earlier` one that has the same pattern, and that one is then spent.
    """

    def __init__(
        self, A: sp.csr_array, C: sp.csr_array | None = None, earlier: SparseGram | None = None
    ) -> None:
        self.A, self.C = _canonical(A), None if C is None else _canonical(C)
        if earlier and _alike(self.A, earlier.A) and _alike(self.C, earlier.C):
            self._pattern: _Pattern = earlier._pattern
        else:
            self._pattern = _Pattern(self.A, self.C)
        pattern = self._pattern
        self._fixed = np.zeros(0) if self.C is None else self.C.data[pattern.kept]
        if pattern.pairs is not None:
            self._products = pattern.pairs.values(self.A.data, np.ones(A.shape[0]))
        if pattern.height:
            m, size = A.shape[0], pattern.height * A.shape[1]
            own, rest = np.split(pattern.slots, [len(self._products)])
            self._band = sp.csc_array((self._products, own, pattern.starts), shape=(size, m))
            self._fixed = np.bincount(rest, self._fixed, size) if len(rest) else self._fixed

    def inverse(self, d: Array, h: Array) -> Solve:
        """Solves with the matrix for these weights, until the next call."""
        pattern, n = self._pattern, h.size
        if pattern.height:
            K = self._band @ d
            return _band_inverse((K + self._fixed if self._fixed.size else K).reshape(n, -1).T, h)
        if pattern.pairs is None:
            K = self.A.T @ linear.scale_rows(d, self.A)
            K = sp.triu(K if self.C is None else K + self.C, format="coo")
            if pattern.ldl is None or not pattern.ldl.fits(K.row, K.col):
                pattern.ldl = LDL(K.row, K.col, n)
            values = K.data
        else:
            values = np.concatenate([self._products * np.repeat(d, pattern.counts), self._fixed])
        ldl = pattern.ldl
        assert ldl is not None
        if pattern.on_diagonal is None or pattern.pairs is None:
            pattern.on_diagonal = np.flatnonzero(ldl.rows == ldl.columns)
        own = np.bincount(ldl.rows[pattern.on_diagonal], values[pattern.on_diagonal], n) + h
        for jitter in _JITTERS[1:]:
            if ldl.factorise(values, h + jitter * own) == 0:
                return ldl.solve
        raise SubsolverError(_SINGULAR)


class _Pattern:
    """Where the products of A's entries, and then C's own, go: into a band of this height, or an `LDL`."""

    def __init__(self, A: sp.csr_array, C: sp.csr_array | None) -> None:
        n, lengths = A.shape[1], np.diff(A.indptr).astype(np.int64)
        self.counts = lengths * (lengths + 1) // 2
        self.height, self.kept = 0, np.zeros(0, np.intp)
        self.pairs = Pairs(A.indptr, A.indices) if self.counts.sum() <= _MOST_PAIRS else None
        self.ldl: LDL | None = None
        self.on_diagonal: Array | None = None
        if self.pairs is None:
            return
        rows, columns = self.pairs.rows, self.pairs.columns
        if C is not None:
            every = np.repeat(np.arange(n), np.diff(C.indptr))
            self.kept = np.flatnonzero(every <= C.indices)
            rows, columns = np.r_[rows, every[self.kept]], np.r_[columns, C.indices[self.kept]]
        height = int((columns - rows).max(initial=0)) + 1
        if suits_band(height, n, len(rows)):
            self.height, self.starts = height, np.concatenate([[0], self.counts.cumsum()])
            self.slots = rows.astype(np.int64) * height + (columns - rows)
        else:
            self.ldl = LDL(rows, columns, n)


def suits_band(height: int, n: int, entries: float) -> bool:
    """Whether a band of this height is narrow, and full enough that no ordering would do much better."""
    return height <= _WIDEST_BAND and height * n <= min(_BAND_FILL * (entries + n), linear.MAX_ENTRIES // 5)


def _band_inverse(K: Array, h: Array) -> Solve:
    """Solves with diag(h) plus a matrix in LAPACK's lower band storage, which is overwritten."""
    diagonal = K[0] + h
    if len(K) == 1:
        return lambda rhs: (rhs.T / diagonal).T
    for jitter in _JITTERS:
        K[0] = diagonal * (1 + jitter)
        L, info = lapack.dpbtrf(K, lower=1)
        if not info:
            return lambda rhs: lapack.dpbtrs(L, rhs, lower=1)[0]
    raise SubsolverError(_SINGULAR)


def _canonical(A: sp.csr_array) -> sp.csr_array:
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A


def _alike(A: sp.csr_array | None, B: sp.csr_array | None) -> bool:
    if A is None or B is None:
        return A is B
    return A.shape == B.shape and np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)
