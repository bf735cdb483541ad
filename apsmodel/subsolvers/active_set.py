"""Small piecewise linear-quadratic subproblems, solved exactly through their active set.

DAQP needs a definite Hessian and has absolute tolerances. So it is given a slightly regularised problem
in normalised variables, and is asked only which rows sit at a kink. One solve of the true optimality
conditions on those rows gives the answer, and the duality gap checks it.
"""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np
from scipy.linalg import blas, lapack

from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.linalg.normal_equations import ArrayRows
from apsmodel.scheme import deadline
from apsmodel.subsolvers import piecewise
from apsmodel.subsolvers.interior_point import check_feasible
from apsmodel.subsolvers.piecewise import EPS, Layout, Point, Saddle
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem

_EXACT = 1e-12  # a gap this far below the decrease needs no other excuse
# Each round is a proximal step from the last. A looser one gets further on a nearly flat problem, and a
# tighter one resolves residuals that are tiny beside the others.
_LOOSENESS = (1.0, 1e-2, 1e-4, 100.0)
_DAMPING = 1e-4  # the share of a multiplier's range by which regularisation may move it
_STRETCH = 30.0  # how much more cheaply a slack or a level moves a row than the step does
_MAX_ENTRIES, _BRIEF = 4_000_000, 100_000
_EQUALITY = 5  # DAQP's code


class ActiveSet:
    """Solves small dense sums of pieces to rounding, with DAQP's dual active-set method."""

    name = "active-set"

    def __init__(self) -> None:
        self._program = _Program(Layout(()), 0)

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        if reason := piecewise.refusal(subproblem.terms):
            return reason
        if any(map(piecewise.is_l1_ball, subproblem.terms)):
            return "an ℓ1 ball has too many faces"
        layout = Layout([term for term in subproblem.terms if not term.atom.is_set])
        rows = layout.m + sum(term.offset.size for term in subproblem.terms if term.atom.is_set)
        size = subproblem.gradient.size + int(np.isfinite(layout.width).sum()) + len(layout.totals)
        if size * max(size, rows) > _MAX_ENTRIES:
            return f"a dense quadratic program of {size:,} unknowns and {rows:,} rows is too large"
        return None

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem, or raise `SubsolverError` if the duality gap does not confirm the answer."""
        with np.errstate(all="ignore"):
            program, n = self._program, subproblem.gradient.size
            if program.n != n or not program.layout.fits(subproblem.terms):
                if any(map(piecewise.is_l1_ball, subproblem.terms)):
                    raise SubsolverError(f"{self.refusal(subproblem)}.")
                program = self._program = _Program(Layout(subproblem.terms), n)
            saddle = Saddle(subproblem, program.layout, small=True)
            A = saddle.A
            assert isinstance(A, ArrayRows)
            if program.face is not None:
                point = _on_face(saddle, A, *program.face)
                if _is_accurate(saddle, A, point, program.face[1], Accuracy()):
                    return saddle.solution(point, self.name)
            x, change = np.zeros(saddle.g.size), program.layout.span @ np.abs(saddle.b)
            for looseness in _LOOSENESS:
                found = program.solve(
                    saddle, A, x, change * looseness**2, _STRETCH * max(looseness, 1.0) ** 0.5
                )
                if found is None:
                    continue
                step, u, free = found
                point = _on_face(saddle, A, u, free)
                if _is_accurate(saddle, A, point, free, accuracy):
                    program.face = u, free
                    return saddle.solution(point, self.name)
                x += step
            check_feasible(saddle)
            raise SubsolverError("The active-set method found no step that the duality gap confirms.")


def _daqp(H: Array, *data: Array, **settings: float) -> tuple[Array, float, int, Any]:
    """DAQP's answer. A program large enough to take a while does not hide the deadline or Ctrl-C."""
    if H.size + data[1].size < _BRIEF:
        return daqp.solve(H, *data, **settings)
    return deadline.interruptible(lambda _: daqp.solve(H, *data, **settings))


def _is_accurate(saddle: Saddle, A: ArrayRows, point: Point, free: Array, accuracy: Accuracy) -> bool:
    """Whether the gap is as small as asked, or no more than rounding in the residuals explains."""
    if not point.gap < np.inf:
        return False
    if point.gap <= max(max(accuracy.relative, _EXACT) * abs(point.decrease), accuracy.absolute):
        return True
    layout = saddle.layout
    # A millionth of the rounding error in the centre is also beyond anyone's notice.
    moves = np.abs(point.step) + 1e-8 * np.abs(saddle.subproblem.center.ravel())
    size = np.abs(A.array[:, : saddle.n]).dot(moves) + np.abs(saddle.b)
    reach = layout.span + np.abs(point.u)
    return point.gap <= 64 * EPS * reach[free].dot(size[free]) + 1e-26 * reach.dot(size)


def _on_face(saddle: Saddle, A: ArrayRows, u: Array, free: Array) -> Point:
    """The stationary point when only the free rows' multipliers move from u."""
    layout, size = saddle.layout, saddle.g.size
    rows = A.array[free]
    K = np.zeros((size + free.size, size + free.size))
    K[size:, :size], K[:size, size:] = rows, rows.T
    if A.H is None:
        K.ravel()[:: len(K) + 1][:size] = A.h
    else:
        K[:size, :size] = A.H
    if layout.curved.size:
        K.ravel()[:: len(K) + 1][size:] = -layout.c[free]
    u = u.copy()
    u[free] = 0.0
    rhs = -np.concatenate([saddle.g + A.rmatvec(u), saddle.b[free]])
    lu, pivots, y, _ = lapack.dgesv(K, rhs)
    for _ in range(2):  # refinement makes the error small row by row, whatever the units
        y += lapack.dgetrs(lu, pivots, rhs - K.dot(y))[0]
    x, u[free] = y[:size], y[size:]
    u = layout.clip(u)
    return saddle.point(x, A.matvec(x), u, layout.slack(u), saddle.g + A.hessian(x) + A.rmatvec(u), _EXACT)


class _Program:
    """The quadratic program's pattern.

    A row whose multiplier starts from a bound is bound * r plus the least width * t + w² / (2 c) with
    ±(r - c * bound) <= t + w and t >= 0. There is a slack t only for a finite width, and a w only for
    c > 0. Rows with no bound are equalities, or squares that join the Hessian.
    """

    def __init__(self, layout: Layout, n: int) -> None:
        self.layout, self.n = layout, n
        self.face: tuple[Array, Array] | None = None  # the last answer's, which the next often shares
        below, above = np.isfinite(layout.lower), np.isfinite(layout.upper)
        squares = ~below & ~above & (layout.c > 0)
        self.squares = np.flatnonzero(squares)
        self.base = np.where(below, layout.lower, np.where(above, layout.upper, 0.0))
        self.rows = rows = np.flatnonzero(~squares & ~layout.fixed)
        self.sign = np.where(above & ~below, -1.0, 1.0)[rows]
        self.capped = np.flatnonzero(np.isfinite(layout.width[rows]))
        self.curved = np.flatnonzero(layout.c[rows])
        self.width = layout.width[rows[self.capped]]
        self.slacks = k = self.capped.size
        self.size = k + self.curved.size + n + len(layout.totals)
        self.identity = np.eye(self.size)
        self.equalities = k + np.flatnonzero(~(below | above)[rows])
        self.sense = np.zeros(k + rows.size, dtype=np.intc)
        self.sense[self.equalities] = _EQUALITY
        self.stiffness = np.where(squares, 1 / layout.c, 0.0)
        self.runs = [np.flatnonzero(layout.owner[rows] == j) for j in range(len(layout.totals))]
        self.damping = _DAMPING * layout.span**2

    def solve(
        self, saddle: Saddle, A: ArrayRows, x: Array, change: float, ease: float
    ) -> tuple[Array, Array, Array] | None:
        """A proximal step from x, the multipliers, and the rows whose multipliers are off their bounds."""
        layout, n, k, rows = self.layout, self.n, self.slacks, self.rows
        first = k + self.curved.size
        r, u = saddle.b + A.matvec(x), self.base.copy()
        if self.squares.size:
            u += self.stiffness * r
        force = saddle.g + A.hessian(x) + A.rmatvec(u)
        # Damping the residuals, and not the step, is the same in any units of the unknowns.
        weights = self.stiffness + self.damping / change if change > 0 else self.stiffness
        stacked = np.concatenate([A.array * np.sqrt(weights)[:, None], A.root])
        R = np.asfortranarray(lapack.dgeqrf(stacked, 32 * n + 32)[0][:n, :n])
        M = np.zeros((rows.size, self.size))
        M[:, first : first + n] = rotated = blas.dtrsm(1.0, R, A.array[rows, :n], side=1)
        f = np.zeros(self.size)
        f[first : first + n] = blas.dtrsv(R, force[:n], trans=1)
        norms = np.sqrt(np.einsum("ij,ij->i", rotated, rotated) + layout.c[rows])
        if not norms.all():
            norms[norms == 0] = norms.max() or 1.0
        room = (layout.c * self.base - r)[rows] if self.curved.size else -r[rows]
        stretches = []
        for j, own in enumerate(self.runs):
            stretches.append(ease * norms[own][np.abs(room[own]).argmin()])
            M[own, first + n + j], f[first + n + j] = -stretches[j], stretches[j] * force[n + j]
        upper = np.zeros(k + rows.size)
        if k:  # each slack is centred on its value at x, and counted downwards
            stretch, start = ease * norms[self.capped], np.maximum(-room[self.capped], 0.0)
            M[self.capped, np.arange(k)], f[:k] = stretch, -stretch * self.width
            upper[:k] = start / stretch
            room[self.capped] += start
        if self.curved.size:
            root = np.sqrt(layout.c[rows[self.curved]])
            M[self.curved, np.arange(k, first)] = -self.sign[self.curved] * root
        scale = self.sign / np.sqrt(np.einsum("ij,ij->i", M, M) + (EPS * norms) ** 2)
        M *= scale[:, None]
        upper[k:] = room * scale
        unit = (
            max(np.abs(f).max(), -upper.min(initial=0.0), np.abs(upper[self.equalities]).max(initial=0.0))
            or 1.0
        )
        upper /= unit
        lower = np.full(upper.size, -1e30)
        lower[self.equalities] = upper[self.equalities]
        if rows.size:
            # Rounding can make a degenerate set look empty at the tightest tolerance.
            for tolerance in (2e-15, 1e-11):
                y, _, status, info = _daqp(
                    self.identity, f / unit, M, upper, lower, self.sense.copy(),
                    primal_tol=tolerance, dual_tol=1e-16, zero_tol=1e-20, progress_tol=-1.0, sing_tol=1e-14,
                    iter_limit=50 + 5 * upper.size,
                )  # fmt: skip
                if status > 0:
                    break
            else:
                return None
            multipliers = info["lam"]
        else:
            y, multipliers = -f / unit, upper
        active = multipliers[k:] != 0
        if k:
            full = self.capped[(multipliers[:k] == 0) & active[self.capped]]
            u[rows[full]], active[full] = layout.upper[rows[full]], False
        step = np.concatenate([blas.dtrsv(R, y[first : first + n]), y[first + n :] * stretches]) * unit
        return step, u, np.concatenate([rows[active], self.squares])
