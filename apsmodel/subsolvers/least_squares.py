"""The damped least-squares step, by the factorisation that suits the matrix.

Each system minimises ``slope @ s + ‖r + A s‖² / 2 + s @ C @ s / 2 + sum(diagonal * s**2) / 2``, and keeps
the work that depends only on A and C.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear, stacking
from apsmodel.linalg.factorisations import (
    Solve,
    SparseGram,
    cholesky,
    substitution,
    too_full,
    upper_gram,
)
from apsmodel.linalg.ldl import LDL
from apsmodel.linalg.linear import Array, Matrix, RowScaled
from apsmodel.scheme import deadline
from apsmodel.subsolvers.proximal import EPS
from apsmodel.subsolvers.subproblem import Term

_ORTHOGONAL_BELOW = 2_000_000  # rows × columns²: under this, QR takes well under a millisecond
_ORTHOGONAL_RESCUE_BELOW = 2e10


class Orthogonal:
    """Two QR factorisations: one of A, and a small one for each damping.

    Unlike an SVD, QR is as accurate on columns of very different sizes as on equal ones.
    """

    def __init__(self, A: Matrix, curvature: Matrix | None) -> None:
        self.A = linear.dense(A)
        self.root = None if curvature is None else root(linear.dense(curvature))
        self.r: Array | None = None

    def _reduce(self, r: Array) -> None:
        m, n = self.A.shape
        rows = m if self.root is None else m + len(self.root)
        work = np.zeros((max(rows, 1), n + 1), order="F")
        work[:m, :n], work[:m, n] = self.A, r
        if self.root is not None:
            work[m:rows, :n] = self.root
        self.top = np.asfortranarray(lapack.dgeqrf(work, 32 * (n + 1), True)[0][: n + 1])
        self.r = r

    def solve(self, r: Array, slope: Array | None, diagonal: Any) -> tuple[Array, float]:
        """The step and its gap."""
        if r is not self.r:
            self._reduce(r)
        n = self.A.shape[1]
        # With the damping rows on top, the reflections are accurate however heavy or light those rows are.
        damping = np.zeros((n + 1) ** 2)
        damping[: -1 : n + 2] = diagonal**0.5
        square = damping.reshape(n + 1, n + 1).T
        R = lapack.dtpqrt(len(self.top), min(n + 1, 16), square, self.top, True)[0][:, :n]
        target = -square[:n, n]
        if slope is not None:
            target -= lapack.dtrtrs(R, slope, 0, 1)[0]
        step, info = lapack.dtrtrs(R, target)
        if info:
            raise SubsolverError("The least-squares system is singular.")
        return step, 0.0


class Normal:
    """A dense or sparse factorisation of a Gram matrix, refined by conjugate gradients on A itself."""

    def __init__(self, A: Matrix, curvature: Matrix | None, earlier: Orthogonal | Normal | None) -> None:
        m, n = A.shape
        self.A = _stored(A) if m else sp.csr_array((0, n))
        self.curvature = None if curvature is None else _stored(curvature)
        self.sparse: SparseGram | None = earlier.sparse if isinstance(earlier, Normal) else None
        self.wide = curvature is None and 2 * m < n
        self.gram: Any = None
        self.weights: Any = None
        self.factored: tuple[Any, Solve] | None = None
        self.rescue: Orthogonal | None = None

    def solve(self, r: Array, slope: Array | None, diagonal: Any) -> tuple[Array, float]:
        """The step and an estimate of its gap."""
        m, n = self.A.shape
        if self.factored is None or not np.array_equal(self.factored[0], diagonal):
            self.factored = diagonal, self._inverse(np.broadcast_to(diagonal, n))
        steps = ConjugateGradients(self.A, r, slope, diagonal, self.curvature, self.factored[1])
        floor = EPS**2 * float(r @ r)
        for _ in range(30):
            before = steps.energy
            if not before > max(EPS**1.5 * steps.decrease, floor / 1e4) or not steps.advance():
                break
            if before / 4 < steps.energy <= max(EPS * steps.decrease, floor):  # only rounding is left
                break
        if 0 <= steps.energy <= max(EPS * steps.decrease, floor):
            return steps.step, steps.energy
        if (m + n) * n * n < _ORTHOGONAL_RESCUE_BELOW:
            self.rescue = self.rescue or Orthogonal(self.A, self.curvature)
            return self.rescue.solve(r, slope, diagonal)
        return steps.step, steps.gap()

    def _gram(self, A: Matrix, curvature: Matrix | None = None) -> Callable[[Array], Solve]:
        """The map from a diagonal to the solves with AᵀA + curvature + that diagonal."""
        if sp.issparse(A) and (curvature is None or sp.issparse(curvature)):
            self.sparse = SparseGram(linear.sparse(A), curvature, self.sparse)
            return partial(self.sparse.inverse, np.ones(A.shape[0]))
        G = upper_gram(A.base, A.scale) if isinstance(A, RowScaled) else linear.dense(A.T @ A).T
        G = G if curvature is None else G + linear.dense(curvature)
        return lambda diagonal: substitution(cholesky(G, diagonal, floored=True))

    def _inverse(self, diagonal: Array) -> Solve:
        A: Matrix = self.A
        longest = np.diff(A.indptr).max(initial=0) if sp.issparse(A) else A.shape[1]
        if sp.issparse(self.curvature) and longest > too_full(A.shape[1]):
            # A sparse curvature beside full rows, which are a correction of low rank if they are few.
            rows = stacking.stack([A], np.zeros((A.shape[0], 0)), diagonal, self.curvature, False)
            newton, nothing = rows.newton(np.ones(A.shape[0]), False), np.zeros(A.shape[0])
            return lambda v: newton(-v, nothing)[0]
        if sp.issparse(A) and self.curvature is None and A.nnz:
            counts = np.bincount(A.indices) if self.wide else np.diff(A.indptr)
            if float(counts.max()) ** 2 > 100 * A.nnz:  # a dense line would fill the Gram matrix
                return _augmented_inverse(A, diagonal)
        if not self.wide:
            if self.gram is None:
                self.gram = self._gram(A, self.curvature)
            return self.gram(diagonal)
        # Woodbury's identity subtracts nearly equal terms when the damping is light, so the
        # preconditioner's damping has a floor.
        diagonal = np.maximum(diagonal, 1e-11 * linear.column_squares(A).max())
        least = diagonal.min()
        weights = least / diagonal
        if self.gram is None or not np.allclose(weights, self.weights, rtol=1e-14, atol=0):
            half = (
                A @ sp.diags_array(np.sqrt(weights)) if sp.issparse(A) else linear.dense(A) * np.sqrt(weights)
            )
            self.gram, self.weights = self._gram(half.T), weights
        inner = self.gram(np.full(A.shape[0], least))
        return lambda v: (v - linear.rmatvec(A, inner(A @ (weights * v)))) / diagonal


def _stored(J: Matrix) -> Matrix:
    return J if linear.is_dense(J) else (linear.dense if isinstance(J, linear.Operator) else linear.sparse)(J)


def system(A: Matrix, curvature: Matrix | None, earlier: Orthogonal | Normal | None) -> Orthogonal | Normal:
    """The system that suits the size of A. It may take over the earlier one's ordering."""
    m, n = A.shape
    small = (m + n) * n * n < _ORTHOGONAL_BELOW or n <= 16
    return Orthogonal(A, curvature) if small else Normal(A, curvature, earlier)


class ConjugateGradients:
    """Preconditioned conjugate gradients from zero, with the residual taken from ``r + A s``.

    `energy` is half the squared gradient in the preconditioner's norm: the gap, if that were exact.
    """

    def __init__(
        self,
        A: Matrix,
        r: Array,
        slope: Array | None,
        diagonal: Any,
        curvature: Matrix | None,
        inverse: Solve,
    ) -> None:
        self.A, self.diagonal, self.curvature, self.inverse = A, diagonal, curvature, inverse
        self.step, self.residual, self.decrease = np.zeros(A.shape[1]), r.copy(), 0.0
        self.rest = np.zeros(A.shape[1]) if slope is None else slope.copy()
        self.direction = -self._measure()

    def _measure(self) -> Array:
        self.gradient = self.rest + linear.rmatvec(self.A, self.residual)
        newton = self.inverse(self.gradient)
        self.energy = float(self.gradient @ newton) / 2
        return newton

    def advance(self) -> bool:
        """Take one step. False if rounding leaves no descent, or time has run out."""
        if self.decrease and deadline.overdue():
            return False
        p = self.direction
        image, bend = self.A @ p, self.diagonal * p
        if self.curvature is not None:
            bend += self.curvature @ p
        descent, stiffness = -float(self.gradient @ p), float(image @ image + p @ bend)
        if not (descent > self.energy > 0 and stiffness > 0):  # in exact arithmetic, descent == 2 energy
            return False
        length, before = descent / stiffness, self.energy
        self.step += length * p
        self.residual += length * image
        self.rest += length * bend
        self.decrease += length * descent / 2
        newton = self._measure()
        self.direction = self.energy / before * p - newton
        return True

    def gap(self) -> float:
        """The duality gap at the multiplier ``r + A s``."""
        return float(self.gradient @ (self.gradient / self.diagonal)) / 2


def _augmented_inverse(A: sp.csr_array, diagonal: Array) -> Solve:
    """Solves with AᵀA + diag through the quasi-definite matrix [[diag, Aᵀ], [A, -I]]."""
    (m, n), entries = A.shape, A.tocoo()
    ldl = LDL(n + entries.row, entries.col, m + n)
    floored = np.maximum(diagonal, 1e-10 * linear.column_squares(A))
    if ldl.factorise(entries.data, np.concatenate([floored, -np.ones(m)])) is None:
        raise SubsolverError("The least-squares system is singular.")
    return lambda v: ldl.solve(np.concatenate([v, np.zeros(m)]))[:n]


def root(curvature: Array) -> Array:
    """Rows B with BᵀB equal to a positive semidefinite matrix, by pivoted Cholesky."""
    size = np.sqrt(np.abs(curvature.diagonal()))
    size[size == 0] = 1.0
    factor, order, rank, _ = lapack.dpstrf(curvature / size / size[:, None])
    rows = np.empty((rank, len(size)))
    rows[:, order - 1] = np.triu(factor[:rank])
    return rows * size


def stack(terms: list[Term], n: int) -> Matrix:
    """The A for which the sums of squares add up to ‖r + A s‖² / 2."""
    parts = [linear.scale_rows((2 * term.weight) ** 0.5, term.matrix) for term in terms]
    return linear.vstack(parts) if parts else np.zeros((0, n))


def stack_offsets(terms: list[Term]) -> Array:
    """The r that goes with `stack`."""
    parts = [(2 * term.weight) ** 0.5 * term.offset for term in terms]
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


def same_maps(a: list[Term], b: list[Term]) -> bool:
    """Whether two lists of terms have the very same matrices, and equal weights."""
    return len(a) == len(b) and all(
        s.matrix is t.matrix and s.weight == t.weight for s, t in zip(a, b, strict=True)
    )
