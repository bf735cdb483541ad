"""The work of solving a subproblem by factorisation, in iterations of the first-order method.

Work is counted from sizes and sparsity, and never clocked, so that a run is reproducible. The unit is about a
nanosecond of one core, and only ratios are used.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import GroupNorm, Norm2
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import suits_band, too_full
from apsmodel.linalg.linear import Matrix, Selection
from apsmodel.subsolvers.screening import first_size
from apsmodel.subsolvers.subproblem import Subproblem, Term

_CALLS = 50_000.0  # the overhead of one iteration's NumPy calls
_DENSE, _SPARSE, _VECTOR = 0.3, 1.5, 8.0  # an entry of a matrix in a product, and of an iteration's vectors
_FLOP, _SPARSE_FLOP = 1 / 30, 1.0  # in matrix products and dense factorisations, and in sparse ones
_NEWTON_STEPS = 12  # of one interior-point solve
_NEWTON_PRODUCTS = 4  # a Newton step costs this many iterations besides its factorisation
_SCREENING_PRODUCTS = 40  # and the search for a working set of rows this many
_CONIC_ROW, _CONIC_ENTRY = 700.0, 60.0  # in a step of Clarabel's


class Work:
    """The work of each way to solve one subproblem."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.n, self.terms, self.curvature = len(subproblem.center), subproblem.terms, subproblem.curvature
        maps = []
        for term in self.terms:
            outers = [piece.matrix for piece in term.atom.pieces(term.shape) or ()] or [None]
            maps += [term.matrix if outer is None else linear.product(outer, term.matrix) for outer in outers]
        self.rows = sum(J.shape[0] for J in maps)
        self.mixing = [J for J in maps if not isinstance(J, Selection)]
        every = maps if self.curvature is None else [*maps, self.curvature]
        self.entries = sum(map(linear.entries, every))
        products = sum(linear.entries(J) * (_SPARSE if sp.issparse(J) else _DENSE) for J in every)
        self.iteration = _CALLS + 2 * products + _VECTOR * (self.n + self.rows)

    def least_squares(self) -> float:
        """One factorisation."""
        return self._factorisation(_FLOP, either_side=True) / self.iteration

    def interior_point(self) -> float:
        """A path of Newton steps, on a working set of the rows if there are many."""
        step = _NEWTON_PRODUCTS + self._factorisation(_FLOP) / self.iteration
        if size := first_size(self.rows, self.n):
            step = step * size / self.rows + _NEWTON_PRODUCTS * _CALLS / self.iteration
            return _SCREENING_PRODUCTS + 3 * _NEWTON_STEPS * step
        return _NEWTON_STEPS * step

    def conic(self) -> float:
        """A path of Clarabel's, which treats dense rows as sparse ones."""
        step = (
            _CONIC_ROW * (self.n + self.rows)
            + _CONIC_ENTRY * self.entries
            + self._factorisation(_SPARSE_FLOP)
        )
        step += sum(_FLOP * (2 * term.offset.size) ** 3 for term in self.terms if _is_spectral(term))
        return (20 * _CALLS + _NEWTON_STEPS * step) / self.iteration

    def _factorisation(self, flop: float, either_side: bool = False) -> float:
        """Forming and factorising the normal matrix. A few full rows are a correction of low rank."""
        n, C = self.n, self.curvature
        full, work = float(sum(J.shape[0] for J in self.mixing if not sp.issparse(J))), 0.0
        if sparse := [J for J in self.mixing if sp.issparse(J)]:
            A = linear.sparse(sp.vstack(sparse))
            long = np.diff(A.indptr) > too_full(n)
            full, A = full + long.sum(), A[~long] if long.any() else A
            work = _sparse_factorisation(A) if A.nnz else 0.0
        if sp.issparse(C):
            work += _sparse_factorisation(linear.sparse(sp.triu(C)))
        side = min(full, n) if (either_side or 3 * full < n) and not linear.is_dense(C) else n
        return work + flop * (full * n * side + side**3 / 3)


class Patience:
    """Ends a first-order solve on trial once its rate so far would not finish within the budget."""

    def __init__(self, budget: float) -> None:
        self.budget, self.lost = budget, False
        self._first = self._least = math.inf

    def is_lost(self, iterations: int, shortfall: float) -> bool:
        """Take in the error after these iterations, as a multiple of the error that is allowed."""
        self._first = shortfall if self._first == math.inf else self._first
        self._least = min(self._least, shortfall)
        if iterations >= self.budget / 3 and self._least > 1:
            # The first iterations go to finding the step sizes, so the rate has the benefit of the doubt.
            share = 1 - math.log(self._least) / math.log(self._first) if self._first < math.inf else 0.0
            self.lost = not iterations < 1.5 * share * self.budget
        return self.lost


def _is_spectral(term: Term) -> bool:
    """Whether the atom is likely to need a semidefinite cone, which is one dense block."""
    simple = term.atom.separable or isinstance(term.atom, GroupNorm | Norm2) or term.atom.offers("pieces")
    return len(term.shape) > 1 and not simple


def _sparse_factorisation(A: Matrix) -> float:
    n = A.shape[1]
    if suits_band(width := _width(A), n, A.nnz**2 / A.shape[0] / 2):
        return n * (30 + width**2 / 10)
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # The widest front of a breadth-first order is about the largest dense block that elimination meets.
    kept = A[:, np.bincount(A.indices, minlength=n) <= too_full(A.shape[0])]
    lengths = np.diff(kept.indptr).astype(float)
    if (pairs := float(lengths @ lengths)) < linear.MAX_ENTRIES / 20 and kept.nnz:
        pattern = sp.csr_array((np.ones(kept.nnz), kept.indices, kept.indptr), shape=kept.shape)
        width = _width(kept[:, reverse_cuthill_mckee(linear.sparse(pattern.T @ pattern), True)])
    return 600.0 * n + 10 * pairs + min(_SPARSE_FLOP * (width if kept.nnz else 0) ** 3, _FLOP * n**3 / 3)


def _width(A: sp.csr_array) -> int:
    """The bandwidth of AᵀA."""
    starts = A.indptr[:-1][np.diff(A.indptr) > 0]
    return int((np.maximum.reduceat(A.indices, starts) - np.minimum.reduceat(A.indices, starts)).max())
