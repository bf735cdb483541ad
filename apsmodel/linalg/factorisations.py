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
from apsmodel.linalg.linear import Array
from apsmodel.linalg.threads import one_thread
from apsmodel.scheme import deadline

Solve: TypeAlias = Callable[[Array], Array]

WIDEST_BAND = 150  # beyond this, a fill-reducing order beats LAPACK's band storage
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


def sparse_inverse(M: Any, order: str = "MMD_AT_PLUS_A") -> Solve:
    """Solves with a sparse symmetric matrix that needs no pivoting."""
    from scipy.sparse.linalg import splu  # slow to import

    for jitter in _JITTERS[1:]:
        try:
            shifted = sp.csc_array(M + sp.diags_array(jitter * M.diagonal()))
            return splu(shifted, order, 0.0, options={"SymmetricMode": True}).solve
        except RuntimeError:
            continue
    raise SubsolverError(_SINGULAR)


class SparseGram:
    """Aᵀ diag(d) A + diag(h) for one sparse A, in the storage that factorises fastest."""

    def __init__(self, A: sp.csr_array) -> None:
        if not A.has_canonical_format:
            A = A.copy()
            A.sum_duplicates()
        self.A, self.band = A, _band_map(A)

    def inverse(self, d: Array, h: Array) -> Solve:
        """Solves with the matrix for these weights."""
        if self.band is None:
            K = self.A.T @ linear.scale_rows(d, self.A)
            if (
                h.size**2 <= min(300 * K.nnz, linear.MAX_ENTRIES // 4) and K.nnz > 10 * h.size
            ):  # it would fill in
                return substitution(cholesky(K.toarray(order="F"), h, floored=True))
            return sparse_inverse(K + sp.diags_array(h))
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
    if height > WIDEST_BAND + 1 or height * n > linear.MAX_ENTRIES // 5:
        return None
    starts = np.concatenate([[0], (lengths * (lengths + 1) // 2).cumsum()])
    products = A.data[first] * A.data[second]
    return sp.csc_array((products, column[first] * height + distance, starts), shape=(height * n, m))
