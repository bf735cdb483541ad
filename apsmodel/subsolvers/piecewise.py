"""A subproblem whose atoms are piecewise linear-quadratic, as one saddle problem with a duality gap.

The pieces of all terms are stacked into rows r = b + A x, with the weights folded into the bounds:

    min over x   max over lower <= u <= upper   g @ x + x @ H @ x / 2 + u @ r - u @ (c * u) / 2.

x is the step followed by one level for each run of rows with a total. The level is the multiplier of
sum(u) == total: it is subtracted from those rows, has the total for its gradient, and no curvature.
The rows of an ℓ1 ball have free multipliers, and cost its radius times the largest of them.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms.balls import Ball
from apsmodel.atoms.base import Piece, Set
from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Selection
from apsmodel.linalg.normal_equations import Rows, largest
from apsmodel.linalg.stacking import stack
from apsmodel.subsolvers.subproblem import Solution, Subproblem, Term

EPS = float(np.finfo(float).eps)
FEASIBLE = 1e-13  # a constraint holds if it is off by this share of the numbers that it adds up
_DENSE_BORDER = 50  # the levels' columns are sparse where they would hold this many zeros an entry


def refusal(terms: Sequence[Term]) -> str | None:
    """Why the terms are not a convex sum of pieces, or None."""
    for term in terms:
        name = term.name
        if term.atom.weak_convexity > 0:
            return f"{name} is not convex"
        pieces = _pieces(term)
        if pieces is None:
            return f"{name} is not piecewise linear-quadratic"
        if any(p.total is not None and (p.curvature or np.isinf(p.lower).any()) for p in pieces):
            return f"{name} has a piece with a total, and with curvature or no lower bound"
        if any(p.run and (np.ndim(p.lower) or np.isfinite(p.upper).any()) for p in pieces):
            return f"{name} has a piece in runs, with an upper bound or several lower ones"
    return None


def is_l1_ball(term: Term) -> bool:
    """Whether the term limits a sum of absolute values. That is polyhedral, but no sum of few pieces."""
    return isinstance(term.atom, Ball) and term.atom.norm == 1


def _pieces(term: Term) -> Sequence[Piece] | None:
    return [Piece(-np.inf, np.inf)] if is_l1_ball(term) else term.atom.pieces(term.shape)


def check_sets(terms: Sequence[Term]) -> None:
    """Raise `InfeasibleError` if a set is empty by its own settings."""
    for term in terms:
        if isinstance(term.atom, Set) and term.atom.is_empty():
            raise InfeasibleError(f"The {term.name} constraint holds at no point.")


@dataclass(frozen=True)
class Group:
    """The rows of a piece with a total, in `count` runs. A run shares `mass` above its lower bounds.

    Only a single run may be `capped` by upper bounds.
    """

    rows: slice
    total: float
    mass: float
    width: Array
    capped: bool
    count: int

    @property
    def run(self) -> int:
        """The length of a run."""
        return self.width.size // self.count

    def runs(self, v: Array) -> Array:
        """A view of its entries of v, with a run a row."""
        return v[self.rows].reshape(self.count, -1)

    def spread(self, each: Any) -> Any:
        """One value a run, as one value a row."""
        return each if self.count == 1 else np.repeat(each, self.run)

    def level(self, r: Array) -> Any:
        """The residual at which each run's mass runs out, when it goes to the largest residuals first."""
        if self.count > 1:
            return self.runs(r).max(axis=1)
        r = r[self.rows]
        if not self.capped:
            return largest(r)
        order = np.argsort(-r)
        return r[order[min(int(np.searchsorted(self.width[order].cumsum(), self.mass)), len(r) - 1)]]


class Layout:
    """All that depends only on the terms' atoms, weights and shapes.

    Each finite bound on a multiplier is a side: ``sign * (u[row] - bound) >= 0``.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        if reason := refusal(terms):
            raise SubsolverError(f"{reason}.")
        check_sets(terms)
        self.terms = [(term.atom, term.weight, term.shape) for term in terms]
        self.maps: list[Matrix | None] = []
        self.spans: list[slice] = []
        self.groups: list[Group] = []
        self.balls: list[tuple[slice, float]] = []  # the rows and radius of each ℓ1 ball
        self.m = 0
        columns = [np.empty((4, 0))]
        for term in terms:
            start, size = self.m, term.offset.size
            weight = 1.0 if term.atom.is_set else term.weight
            maps = [Selection(np.arange(0), size)]
            for piece in (_pieces(term) or ()) if weight else ():
                matrix, table = self._add(piece, weight, size)
                maps.append(matrix)
                columns.append(table)
            T = linear.vstack(maps[1:] or maps)
            self.maps.append(None if isinstance(T, Selection) and T.whole and T.scale is None else T)
            self.spans.append(slice(start, self.m))
            if is_l1_ball(term) and (radius := term.atom.radius):  # type: ignore[attr-defined]
                self.balls.append((self.spans[-1], radius))
        self.lower, self.upper, self.shift, self.c = np.concatenate(columns, axis=1)
        self._index()

    def _index(self) -> None:
        """Sort the rows by kind."""
        self.totals = np.repeat(
            [group.total for group in self.groups], [group.count for group in self.groups]
        )
        self.masses = np.repeat([group.mass for group in self.groups], [group.count for group in self.groups])
        self.owner = np.full(self.m, -1)  # the level that each row has, if any
        self.width = self.upper - self.lower
        self.fixed = self.width == 0
        self.resistance = np.where(self.fixed, np.inf, self.c)
        self.central = np.clip(0.0, self.lower, self.upper)
        self.span = self.width.copy()  # how far a multiplier can move
        for group in self.groups:
            self.owner[group.rows] = self.owner.max() + 1 + group.spread(np.arange(group.count))
            span = self.span[group.rows] = np.minimum(group.width, group.mass)
            self.central[group.rows] = self.lower[group.rows] + span * (group.mass * group.count / span.sum())
        self.border = _border(self.owner, len(self.totals))
        below, above = (np.flatnonzero(np.isfinite(side) & ~self.fixed) for side in (self.lower, self.upper))
        self.row = np.concatenate([below, above])
        self.sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.bound = np.concatenate([self.lower[below], self.upper[above]])
        self.kink = self.c[self.row] * self.bound
        self.curved = np.flatnonzero(self.c)
        hard = np.isinf(self.span) & (self.c == 0)
        for rows, _ in self.balls:
            hard[rows] = False
        self.hard = np.flatnonzero(hard)
        self.equalities = self.hard[np.isinf(self.lower[self.hard]) & np.isinf(self.upper[self.hard])]
        self.floor = np.where(np.isinf(self.lower[self.hard]), 0.0, -np.inf)
        self.ceiling = np.where(np.isinf(self.upper[self.hard]), 0.0, np.inf)
        self.span[np.isinf(self.span)] = 0.0
        # A multiplier that has moved across its range keeps a rounding error of that size.
        self.anchor = np.where(self.c > 0, 0.0, self.span / 16)

    def _add(self, piece: Piece, weight: float, size: int) -> tuple[Matrix, Array]:
        """The piece's matrix, and its rows' lower bounds, upper bounds, shifts and curvatures."""
        matrix = Selection(np.arange(size), size) if piece.matrix is None else piece.matrix
        table = np.empty((4, matrix.shape[0]))
        table[0], table[1] = weight * np.ravel(piece.lower), weight * np.ravel(piece.upper)
        table[2], table[3] = np.ravel(piece.shift), piece.curvature / weight
        binding = np.isfinite(table[2])
        if not binding.all():
            matrix, table = linear.take_rows(np.flatnonzero(binding), matrix), table[:, binding]
        rows = slice(self.m, self.m + table.shape[1])
        self.m = rows.stop
        if piece.total is not None:
            total, width = weight * piece.total, table[1] - table[0]
            count = len(width) // piece.run if piece.run else 1
            mass = total - table[0].sum() / count
            if mass <= 0:
                table[1] = table[0]
            elif width.sum() <= mass * (1 + 1e-14):
                table[0] = table[1]
            else:
                # A cap that the total already implies would only add a degenerate side.
                capped = bool((width < mass).any())
                if not capped:
                    table[1] = np.inf
                self.groups.append(Group(rows, total, mass, width, capped, count))
        return matrix, table

    def elastic(self, price: Array) -> Layout:
        """The same rows, each limited to a multiplier of its price. A price of zero switches a row off."""
        twin = copy.copy(self)
        twin.lower, twin.upper = (np.clip(side, -price, price) for side in (self.lower, self.upper))
        twin.c, twin.groups, twin.balls = np.zeros(self.m), [], []
        twin._index()
        return twin

    def restricted(self, kept: Array, rest: Array, blocks: int) -> Layout | None:
        """The kept rows alone, as this many blocks with no shifts. The others' multipliers stay at `rest`.

        None if that leaves a total out of reach.
        """
        twin = copy.copy(self)
        twin.m, twin.maps, twin.groups, twin.shift = len(kept), [None] * blocks, [], np.zeros(len(kept))
        twin.lower, twin.upper, twin.c = self.lower[kept], self.upper[kept], self.c[kept]
        for group in self.groups:
            rows = slice(*np.searchsorted(kept, [group.rows.start, group.rows.stop]))
            total, width = group.total - rest[group.rows].sum(), group.width[kept[rows] - group.rows.start]
            if not 0 < (mass := total - twin.lower[rows].sum()) < width.sum():
                return None
            twin.groups.append(Group(rows, total, mass, width, group.capped, 1))
        twin._index()
        return twin

    def fits(self, terms: Sequence[Term]) -> bool:
        """Whether it was built from these atoms, weights and shapes."""
        return len(terms) == len(self.terms) and all(
            term.atom is atom and term.weight == weight and term.shape == shape
            for term, (atom, weight, shape) in zip(terms, self.terms, strict=True)
        )

    def slack(self, u: Array) -> Array:
        """How far u is inside each side."""
        return self.sign * (u[self.row] - self.bound)

    def clip(self, u: Array) -> Array:
        """The nearest multipliers within the bounds."""
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def excess(self, r: Array) -> Array:
        """By how much each constraint's residual is outside its range, with its sign."""
        r = r[self.hard]
        return r - np.minimum(np.maximum(r, self.floor), self.ceiling)

    def levelled(self, r: Array) -> Array:
        """The residuals with each group at its best level."""
        if self.groups:
            r = r.copy()
            for group in self.groups:
                r[group.rows] -= group.spread(group.level(r))
        return r

    def mismatch(self, r: Array, u: Array, slack: Array) -> float:
        """h(r) + h*(u) - u @ r at levelled residuals, as a sum of terms that are not negative."""
        total = slack.dot(np.maximum(self.sign * (self.kink - r[self.row]), 0.0))
        if self.curved.size:
            i = self.curved
            best = np.minimum(np.maximum(r[i] / self.c[i], self.lower[i]), self.upper[i])
            total += self.c[i] @ (best - u[i]) ** 2 / 2
        for rows, radius in self.balls:
            price, sizes = largest(np.abs(u[rows])), np.abs(r[rows])
            total += price * (radius - sizes.sum()) + sizes.dot(price - np.sign(r[rows]) * u[rows])
        return total


def _border(owner: Array, levels: int) -> Matrix:
    """The levels' columns."""
    rows = np.flatnonzero(owner >= 0)
    if levels * len(owner) > _DENSE_BORDER * len(rows):
        return sp.csr_array((np.full(len(rows), -1.0), (rows, owner[rows])), shape=(len(owner), levels))
    return -1.0 * (owner[:, None] == np.arange(levels))


@dataclass(slots=True)
class Point:
    """A step and multipliers, with their duality gap and the fall of the objective from the zero step."""

    step: Array
    u: Array
    gap: float
    decrease: float


class Saddle:
    """The numbers of one subproblem. `A` also knows H."""

    def __init__(
        self, subproblem: Subproblem, layout: Layout, small: bool = False, earlier: Rows | None = None
    ) -> None:
        self.subproblem, self.layout = subproblem, layout
        self.n = n = subproblem.gradient.size
        blocks, offsets = [], [np.empty(0)]
        for term, T in zip(subproblem.terms, layout.maps, strict=True):
            if T is None or T.shape[0]:
                quick = isinstance(T, Selection) and isinstance(term.matrix, np.ndarray)
                blocks.append(
                    term.matrix if T is None else T @ term.matrix if quick else linear.product(T, term.matrix)
                )
                offsets.append(term.offset if T is None else T @ term.offset)
        self.g = np.concatenate([subproblem.gradient, layout.totals])
        h = np.zeros(self.g.size)
        h[:n] = (1.0 if subproblem.metric is None else subproblem.metric) / subproblem.gamma
        self.h = h[:n]
        self.blocks, self.A = blocks, stack(blocks, layout.border, h, subproblem.curvature, small, earlier)
        self.b = layout.levelled(np.concatenate(offsets) - layout.shift)
        self.feasible = True
        self.violation = layout.excess(self.b) if layout.hard.size else self.b[:0]
        if np.count_nonzero(self.violation):
            # Chasing an error of rounding would cost more than a short step gains.
            self.feasible = bool((np.abs(self.violation) <= 4 * self.tolerance(np.zeros(n))).all())
            if self.feasible:
                self.b[layout.hard] -= self.violation
        for rows, radius in layout.balls:
            if (size := np.abs(self.b[rows]).sum()) > radius:
                if size - radius <= 4 * self._allowance(np.zeros(n))[rows].sum():
                    self.b[rows] *= radius / size
                else:
                    self.feasible = False
        if not math.isfinite(self.b.dot(self.A.matvec(h)) * 0 + self.g.dot(h) * 0):
            raise SubsolverError("The subproblem holds NaN or inf.")

    def row_squares(self, weights: Array) -> Array:
        """The diagonal of A diag(weights) Aᵀ over the step's columns."""
        return self.A.row_squares(self.extended(weights))

    def extended(self, step: Array) -> Array:
        """The step followed by levels of zero."""
        return np.concatenate([step, 0 * self.layout.totals]) if self.layout.groups else step

    def tolerance(self, step: Array) -> Array:
        """How far each constraint may be off after the step."""
        return self._allowance(step)[self.layout.hard]

    def _allowance(self, step: Array) -> Array:
        size = np.abs(self.subproblem.center.ravel()) + np.abs(step)
        unit = np.sqrt(self.h)
        # Each entry of the step also carries the rounding error of the largest.
        size += (4 * EPS / FEASIBLE * largest(unit * size)) / unit
        own = np.sqrt(self.row_squares(size * size)) + np.abs(self.layout.shift) + np.abs(self.b)
        return FEASIBLE * own

    def blur(self) -> float:
        """The decrease that the rounding of the residuals alone can offer at the kinks."""
        layout = self.layout
        size = np.sqrt(self.row_squares(self.subproblem.center.ravel() ** 2))
        size[(layout.c > 0) | (np.abs(self.b) > 100 * EPS * size)] = 0.0
        errors = layout.span * size
        for group in layout.groups:
            errors[group.rows] = group.mass / group.run * group.spread(group.runs(size).max(axis=1))
        return 2 * EPS * float(errors.sum())

    def at_rest(self, u: Array) -> Point:
        """The zero step, with the gap that these multipliers prove."""
        zero = np.zeros(self.g.size)
        return self.point(zero, 0 * self.b, u, self.layout.slack(u), self.g + self.A.rmatvec(u), 0.0)

    def energy(self, force: Array) -> float:
        """force @ H⁻¹ @ force / 2."""
        return force.dot(force / self.h) / 2 if self.A.H is None else self.A.energy(force)

    def point(self, x: Array, moved: Array, u: Array, slack: Array, force: Array, enough: float) -> Point:
        """Certify x and u, given moved = A x and force = g + H x + Aᵀu.

        The gap is the mismatch of u with the residuals, plus the energy of the force. It is inf where a
        constraint fails, and is not sharpened below the share `enough` of the decrease. If the zero step
        is better, that is the step returned.
        """
        layout, n = self.layout, self.n
        r = self.b + moved
        gap = layout.mismatch(layout.levelled(r), u, slack)
        # Written in mismatches, the decrease does not cancel in the rows that are far from a kink.
        decrease = layout.mismatch(self.b, u, slack) - gap - force.dot(x) + x.dot(self.A.hessian(x)) / 2
        energy = self.energy(force[:n])
        if energy > 0.1 * max(gap, enough * decrease):
            # With a huge gamma the energy magnifies even the rounding error of Aᵀu. That much force
            # is charged at first order, as a perturbation of A.
            reach = np.maximum(np.abs(u), layout.anchor)
            noise = np.sqrt(self.A.column_squares(reach * reach)) + np.abs(self.g) + self.A.hessian_bound(x)
            noise = np.minimum(32 * EPS * noise, np.abs(force))
            rest = force - np.copysign(noise, force)
            energy = min(energy, self.energy(rest[:n]) + noise.dot(np.abs(x)))
        gap += energy
        if layout.groups:
            unmet = np.abs(force[n:])
            gap += np.inf if np.count_nonzero(unmet > 1e-9 * layout.masses) else unmet.dot(np.abs(x[n:]))
        holds = True
        if layout.hard.size:
            excess, prices = layout.excess(r), u[layout.hard]
            if np.count_nonzero(excess):
                decrease += excess.dot(prices)
                excess = np.abs(excess)
                gap += excess.dot(np.abs(prices))
                holds = not np.count_nonzero(excess > self.tolerance(x[:n]))
            if not self.feasible:
                decrease -= self.violation.dot(prices)
        for rows, radius in layout.balls:
            if (over := np.abs(r[rows]).sum() - radius) > 0:
                gap += 2 * over * largest(np.abs(u[rows]))
                holds = holds and over <= self._allowance(x[:n])[rows].sum()
        if self.feasible and not (holds and decrease >= 0):
            return Point(np.zeros(n), u, max(gap + decrease, 0.0) + EPS * abs(decrease), 0.0)
        return Point(x[:n], u, gap, decrease) if holds else Point(x[:n], u, np.inf, -np.inf)

    def solution(self, point: Point, subsolver: str) -> Solution:
        """The point in the subproblem's own terms."""
        layout = self.layout
        u = layout.clip(point.u)
        multipliers = [
            u[span] if T is None else linear.rmatvec(T, u[span]).astype(float, copy=False)
            for T, span in zip(layout.maps, layout.spans, strict=True)
        ]
        # The residuals themselves are known only to rounding.
        rounding = 4 * EPS * np.sqrt(self.A.column_squares(u * u)[: self.n]).dot(np.abs(point.step))
        return Solution(point.step, float(point.gap + rounding), multipliers, subsolver)
