"""Rough times, in nanoseconds of one core, that weigh factorising a subproblem against iterating on it.

Only their ratio is used. They come from sizes and not from a clock, so that a run is reproducible.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import suits_band, too_full
from apsmodel.linalg.linear import Matrix, Selection
from apsmodel.subsolvers.subproblem import Subproblem

_CALLS = 50_000.0  # the overhead of one iteration's NumPy calls
_DENSE, _SPARSE, _VECTOR = 0.3, 1.5, 8.0  # an entry of a matrix in a product, and of an iteration's vectors
_FLOP = 1 / 30  # in matrix products and dense factorisations
_NEWTON_STEPS = 12  # of one interior-point solve


def worth(subproblem: Subproblem, squares: bool) -> float:
    """How many first-order iterations cost as much as one solve by factorisation.

    That is one factorisation for sums of squares, and an interior-point solve for other pieces.
    """
    n = len(subproblem.center)
    maps = []
    for term in subproblem.terms:
        outers = [piece.matrix for piece in term.atom.pieces(term.shape) or ()] or [None]
        maps += [term.matrix if outer is None else linear.product(outer, term.matrix) for outer in outers]
    entries = sum(linear.entries(J) * (_SPARSE if sp.issparse(J) else _DENSE) for J in maps)
    iteration = _CALLS + 2 * entries + _VECTOR * (n + sum(J.shape[0] for J in maps))
    factorisation = _factorisation([J for J in maps if not isinstance(J, Selection)], n, squares)
    if (C := subproblem.curvature) is not None:
        iteration += linear.entries(C) * (_SPARSE if sp.issparse(C) else _DENSE)
        factorisation += _sparse_factorisation(C) if sp.issparse(C) and C.nnz else _FLOP * n**3 / 3
    return factorisation / iteration if squares else _NEWTON_STEPS * (3 + factorisation / iteration)


def _factorisation(maps: list[Matrix], n: int, squares: bool) -> float:
    """Forming and factorising the normal matrix. A few full rows are a correction of low rank."""
    full = float(sum(J.shape[0] for J in maps if not sp.issparse(J)))
    time = 0.0
    if sparse := [J for J in maps if sp.issparse(J)]:
        A = linear.sparse(sp.vstack(sparse))
        long = np.diff(A.indptr) > too_full(n)
        full, A = full + long.sum(), A[~long] if long.any() else A
        time = _sparse_factorisation(A) if A.nnz else 0.0
    side = min(full, n) if squares or 3 * full < n else n
    return time + _FLOP * (full * n * side + side**3 / 3)


def _sparse_factorisation(A: sp.csr_array) -> float:
    n = A.shape[1]
    if suits_band(width := _width(A), n, A.nnz**2 / A.shape[0]):
        return n * (30 + width**2 / 10)
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # The widest front of a breadth-first order is about the largest dense block that elimination meets.
    kept = A[:, np.bincount(A.indices, minlength=n) <= too_full(A.shape[0])]
    lengths = np.diff(kept.indptr).astype(float)
    if (pairs := float(lengths @ lengths)) < linear.MAX_ENTRIES / 20 and kept.nnz:
        pattern = sp.csr_array((np.ones(kept.nnz), kept.indices, kept.indptr), shape=kept.shape)
        width = _width(kept[:, reverse_cuthill_mckee(linear.sparse(pattern.T @ pattern), True)])
    return 2000.0 * n + 10 * pairs + _FLOP * (width if kept.nnz else 0) ** 3


def _width(A: sp.csr_array) -> int:
    """The bandwidth of AᵀA."""
    starts = A.indptr[:-1][np.diff(A.indptr) > 0]
    return int((np.maximum.reduceat(A.indices, starts) - np.minimum.reduceat(A.indices, starts)).max())
