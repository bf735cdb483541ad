"""Blocks of rows in the storage that solves fastest, and the sparse one of those storages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import Solve, SparseGram, too_full
from apsmodel.linalg.linear import Array, Matrix, Operator, Selection
from apsmodel.linalg.normal_equations import ArrayRows, DenseRows, Newton, Rows

_SMALL = 30_000  # under this many entries, one dense array beats any structure
_FEW_LEVELS = 50  # more columns of the border than this, and than the unknowns, are kept sparse
_REFINED = 1e-12  # a residual this far below the right-hand side needs no refinement
_REFINEMENTS = 3
# The share of the long rows that the core takes on, lest it be singular without them. Their weights grow
# without bound along an interior-point path, so even a share of 1e-20 comes to swamp a true curvature.
_RIDGE = 1e-30


class SparseRows(Rows):
    """A sparse core, with long rows as a low-rank correction and long columns as a border.

    `short` is A with the rows `long` left empty, and `full` holds those.
    """

    def __init__(
        self, short: sp.csr_array, long: Array, full: Array, h: Array, B: Any, earlier: Rows | None
    ) -> None:
        self.short, self.long, self.full, self.h, self.B = short, long, full, h, B
        self.transpose = short.T
        self.squares = sp.csr_array((short.data**2, short.indices, short.indptr), shape=short.shape)
        self._own: SparseGram | None = earlier._own if isinstance(earlier, SparseRows) else None
        counts = np.bincount(short.indices, minlength=h.size)
        edge = (counts > too_full(short.shape[0])) | ((h == 0) & (counts == 0))
        if B is not None:
            starts = np.pad(B.indptr, (0, h.size - B.shape[0]), "edge")
            B = sp.csr_array((B.data, B.indices, starts), (h.size, h.size))
            self.H = B + sp.diags_array(h)
            edge &= h == 0  # the border has no room for curvature, and an ordering copes with a long column
        self.edge = np.flatnonzero(edge)
        self.middle: Any = np.flatnonzero(~edge) if edge.any() else slice(None)
        self.inner, self.bend = short, B
        if edge.any():
            self.border, self.inner = short[:, self.edge].toarray(), short[:, self.middle]
            self.bend = None if B is None else B[self.middle][:, self.middle]
        self.core: SparseGram = SparseGram(
            self.inner, self.bend, earlier.core if isinstance(earlier, SparseRows) else None
        )

    @cached_property
    def _hessian_inverse(self) -> Solve:
        n = self.B.shape[0]
        self._own = SparseGram(sp.csr_array((0, n)), self.B, self._own)
        return self._own.inverse(np.zeros(0), self.h[:n])

    def energy(self, force: Array) -> float:
        return force.dot(self._hessian_inverse(force)) / 2

    def matvec(self, x: Array) -> Array:
        r = self.short @ x
        r[self.long] = self.full.dot(x)
        return r

    def rmatvec(self, u: Array) -> Array:
        force = self.transpose @ u
        return force + u[self.long].dot(self.full) if self.long.size else force

    def column_squares(self, weights: Array) -> Array:
        return self.squares.T @ weights + weights[self.long].dot(self.full**2)

    def row_squares(self, weights: Array) -> Array:
        squares = self.squares @ weights
        squares[self.long] = (self.full**2).dot(weights)
        return squares

    def newton(self, d: Array, refine: bool) -> Newton:
        if not (self.edge.size or self.long.size):
            return self._eliminated(self.core.inverse(d, self.h), d, int(refine))
        once, long = self._bordered(d), self.long
        resistance = np.where(d[long] > 0, 1 / d[long], 0.0)

        def newton(force: Array, error: Array) -> tuple[Array, Array]:
            dx, du = once(force + self.transpose @ (d * error), error, error[long])
            for _ in range(_REFINEMENTS):
                left = error[long] + self.full.dot(dx) - resistance * du[long]
                unmet = force + (bent := self.hessian(dx)) + self.rmatvec(du)
                settled = np.abs(unmet).max() <= _REFINED * np.abs(force + bent).max()
                if settled and (np.abs(left) <= _REFINED * np.abs(error[long])).all():
                    break
                more_x, more_u = once(unmet, 0.0, left)
                dx, du = dx + more_x, du + more_u
            return dx, du

        return newton

    def _bordered(self, d: Array) -> Callable[[Array, Any, Array], tuple[Array, Array]]:
        """Eliminate the core, and leave a small system in the long columns' dx and the long rows' du.

        The map returned takes the force with the short rows' errors in it, those errors, and the long rows'.
        """
        edge, middle, long, k = self.edge, self.middle, self.long, len(self.edge)
        root, h = np.sqrt(d[long]), self.h[middle]
        W = self.full[:, middle] * root[:, None]
        core = self.core.inverse(d, h + _RIDGE * np.einsum("ij,ij->j", W, W))
        Y = core(np.hstack([self.inner.T @ (self.border * d[:, None]), W.T]) if k else W.T)
        S = np.zeros((k + len(W), k + len(W)))
        S[k:, k:] = -(W @ Y[:, k:] + np.eye(len(W)))
        diagonal = -S.diagonal()
        if k:
            # The columns' Schur complement is written as a sum of squares: the usual difference cancels.
            X = Y[:, :k]
            rest = self.border - self.inner @ X
            S[:k, :k] = (rest.T * d) @ rest + (X.T * h) @ X + np.diag(self.h[edge])
            if self.bend is not None:
                S[:k, :k] += X.T @ (self.bend @ X)
            S[k:, :k] = self.full[:, edge] * root[:, None] - W @ X
            S[:k, k:] = S[k:, :k].T
            diagonal[:k] = S.diagonal()[:k] + (1 / diagonal[k:]) @ S[k:, :k] ** 2
        scale = diagonal**-0.5
        S *= scale * scale[:, None]
        S.ravel()[:: len(S) + 1] *= 1 + 1e-15
        lu, pivots, _ = lapack.dgetrf(S)

        def once(force: Array, error: Any, long_error: Array) -> tuple[Array, Array]:
            head = force[middle]
            rhs = head.dot(Y) - np.concatenate([force[edge], root * long_error])
            tail = scale * lapack.dgetrs(lu, pivots, scale * rhs)[0]
            dx = np.empty_like(force)
            dx[edge], dx[middle] = tail[:k], -core(head) - Y.dot(tail)
            du = d * (error + self.short @ dx)
            du[long] = root * tail[k:]
            return dx, du

        return once


def _split(blocks: Sequence[Matrix], border: Matrix, n: int) -> tuple[sp.csr_array, Array, Array]:
    """The short rows, the numbers of the long ones, and those in full."""
    lengths = [
        np.full(J.shape[0], n) if linear.is_dense(J) else np.diff(linear.sparse(J).indptr) for J in blocks
    ]
    longs = [own > too_full(n + border.shape[1]) for own in lengths]
    if sum(map(np.count_nonzero, longs)) >= n:  # so many full rows are full columns
        longs = [np.zeros(len(own), bool) for own in longs]
    shorts, fulls = [sp.csr_array((0, n))], [np.zeros((0, n))]
    for J, own in zip(blocks, longs, strict=True):
        if own.any():
            fulls.append(linear.dense(J if own.all() else J[own]))
            J = sp.csr_array(J.shape) if own.all() else linear.scale_rows(1.0 * ~own, J).copy()
            J.eliminate_zeros()
        shorts.append(linear.sparse(J))
    short, full = sp.vstack(shorts, format="csr"), np.concatenate(fulls)
    long = np.concatenate([np.zeros(0, bool), *longs])
    if border.shape[1]:
        full = np.hstack([full, linear.dense(border[long])])
        beside = linear.scale_rows(1.0 * ~long, sp.csr_array(border)).copy()
        beside.eliminate_zeros()
        short = sp.hstack([short, beside], format="csr")
    short.sum_duplicates()
    return linear.sparse(short), np.flatnonzero(long), full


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
            return SparseRows(*_split(blocks, border, n), h, None if B is None else linear.sparse(B), earlier)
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
