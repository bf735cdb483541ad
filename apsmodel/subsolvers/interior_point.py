"""Mehrotra's primal-dual method for piecewise linear-quadratic subproblems."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from apsmodel.linear import Array
from apsmodel.subsolvers import piecewise
from apsmodel.subsolvers.piecewise import EPS, Layout, Point, Saddle
from apsmodel.subsolvers.subproblem import Accuracy, InfeasibleError, Solution, Subproblem, SubsolverError

_ITERATIONS = 120


class InteriorPoint:
    """Solves sums of pieces by Newton steps on the n × n system JᵀDJ + B + M/γ, dense or sparse."""

    name = "interior-point"

    def __init__(self) -> None:
        self._layout = Layout(())

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        return piecewise.refusal(subproblem)

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem until its duality gap meets the accuracy, or stops falling."""
        with np.errstate(all="ignore"):
            if not self._layout.fits(subproblem.terms):
                self._layout = Layout(subproblem.terms)
            saddle = Saddle(subproblem, self._layout)
            best = _minimise(saddle, accuracy)
            if not best.gap < np.inf:
                check_feasible(saddle)
                raise SubsolverError("The interior-point method found no point with a finite duality gap.")
            return saddle.solution(best, self.name)


def check_feasible(saddle: Saddle) -> None:
    """Raise `InfeasibleError` if the least total distance to the constraints is above zero."""
    if saddle.feasible:
        return
    hard, n = saddle.layout.hard, saddle.n
    mask = np.zeros(saddle.layout.m)
    mask[hard] = 1.0
    metric = np.ones(n)
    for _ in range(3):  # equilibrate, so that the answer does not depend on units
        squares = saddle.row_squares(1 / metric)
        squares[squares == 0] = 1.0
        metric = saddle.A.column_squares(mask / squares)[:n]
        metric[metric == 0] = 1.0
    price = mask / np.sqrt(squares)
    distance = np.abs(saddle.layout.excess(saddle.b)) @ price[hard]
    elastic = saddle.layout.elastic(price)
    search = replace(
        saddle.subproblem, gamma=1e18 * distance, gradient=np.zeros(n), metric=metric, curvature=None
    )
    best = _minimise(Saddle(search, elastic), Accuracy(1e-12))
    r = saddle.b + saddle.A.matvec(saddle.extended(best.step))
    left = np.abs(saddle.layout.excess(r)) @ price[hard]
    if left > 2 * best.gap + 100 * saddle.tolerance(best.step) @ price[hard]:
        raise InfeasibleError("The constraints have no point in common.")


def _minimise(saddle: Saddle, accuracy: Accuracy) -> Point:
    """The best point on the path, followed until it is accurate enough or rounding takes over."""
    best = Point(np.zeros(saddle.n), saddle.layout.central, np.inf, 0.0)
    relative, stalls = max(accuracy.relative, 4 * EPS), 0
    for point, complementarity, floor in _Path(saddle).points():
        # In exact arithmetic the gap follows the complementarity down.
        stalls = 0 if point.gap < best.gap / 2 else stalls + (complementarity < 1e-3 * best.gap < np.inf)
        if point.gap < best.gap:
            best = point
        if best.gap <= max(relative * abs(best.decrease), accuracy.absolute, floor):
            break
        if stalls >= (1 if best.gap < 1e-11 * abs(best.decrease) else 4 if best.decrease else 8):
            break
    return best


class _Path:
    """The iterates: x, the multipliers u, their slacks v to each side, and the sides' own multipliers z.

    The optimality conditions are g + H x + Aᵀu = 0, r - c u + Σ sign z = 0 and v z = 0. The slacks are
    carried apart from u, which could not hold a distance of 1e-20 from a bound of 1.
    """

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.layout, self.A = saddle, saddle.layout, saddle.A
        self.diagonal = saddle.h if self.A.H is None else self.A.H.diagonal()[: saddle.n]

    def _guess(self) -> tuple[Array, float]:
        """Multipliers that suit the zero step, and about the most that the objective can change."""
        saddle, layout, b = self.saddle, self.layout, self.saddle.b
        steep = layout.clip(np.where(layout.c > 0, b / layout.c, layout.central + np.sign(b) * layout.span))
        for group in layout.groups:
            tied = np.flatnonzero(b[group.rows] == 0) + group.rows.start
            steep[tied] = layout.lower[tied]
            steep[tied] += (group.total - steep[group.rows].sum()) / tied.size
        change = np.inf
        for u in (layout.central, steep):
            force = saddle.g + self.A.rmatvec(u)
            change = min(change, layout.mismatch(b, u, layout.slack(u)) + saddle.energy(force[: saddle.n]))
        if not saddle.feasible:
            pull = np.zeros(layout.m)
            squares = saddle.row_squares(1 / self.diagonal)[layout.hard]
            pull[layout.hard] = np.where(squares > 0, layout.excess(b) / squares, 0.0)
            x = saddle.extended(-self.A.rmatvec(pull)[: saddle.n] / self.diagonal)
            moved = self.A.matvec(x)
            change += pull @ b + abs(force @ x) + layout.span @ np.abs(moved)
        return steep, change

    def _start(self, mu: float) -> None:
        """Put each row near its own central path at the zero step."""
        saddle, layout = self.saddle, self.layout
        b, row, sign = saddle.b, layout.row, layout.sign
        self.x = np.zeros(saddle.g.size)
        span = layout.span[row]
        # For a row with two sides, z and v solve z_upper - z_lower = b and v z = mu exactly.
        inside, margin = sign * (layout.kink - b[row]), 2 * mu / span
        if layout.hard.size or layout.curved.size:
            d = np.where(layout.c > 0, 1 / layout.c, 0.0)
            d = np.where(layout.span > 0, 1 / (layout.c + (8 * mu / layout.span**2 + b * b / mu)), d)
            squares = saddle.row_squares(1 / (self.diagonal + self.A.column_squares(d)[: saddle.n]))
            reach = np.sqrt(mu * (squares + layout.c))
            reach[reach == 0] = 1.0
            self.natural = mu / reach[layout.equalities]
            margin = np.where(span > 0, margin + np.sqrt(mu * layout.c[row]), reach[row])
        root = np.hypot(inside, margin)
        z = (margin + np.where(inside > 0, root + inside, margin * margin / (root - inside))) / 2
        if layout.hard.size:
            z = np.where(span > 0, z, np.maximum(z, -inside))
        v = mu / z
        if layout.curved.size:
            v *= np.where(span > 0, span / np.bincount(row, v, layout.m)[row], 1.0)
        u = (
            np.where(layout.c > 0, layout.clip(b / layout.c), layout.central)
            if layout.curved.size
            else layout.central.copy()
        )
        for j, group in enumerate(layout.groups):
            own = (row >= group.rows.start) & (row < group.rows.stop)
            below, above = own & (sign > 0), own & (sign < 0)
            if not group.capped:
                self.x[saddle.n + j] = level = mu / group.mass * np.sqrt(group.width.size)
                z[below] = inside[below] + level
                v[below] = mu / z[below]
            ratio = group.mass / v[below].sum()
            if ratio < 1 or not group.capped:
                if group.capped:
                    v[above] += (1 - ratio) * v[below]
                v[below] *= ratio
            else:
                ratio = (group.width.sum() - group.mass) / v[above].sum()
                v[below] += (1 - ratio) * v[above]
                v[above] *= ratio
        u[row] = layout.bound + sign * v
        self.u, self.v, self.z = u, v, z

    def points(self) -> Iterator[tuple[Point, float, float]]:
        """Each certified iterate, its complementarity, and a gap too small to mean anything."""
        saddle, layout, A = self.saddle, self.layout, self.A
        steep, change = self._guess()
        if not change > 0:
            if saddle.feasible and change == 0:
                yield Point(np.zeros(saddle.n), steep, 0.0, 0.0), 0.0, 0.0
            return
        sides = max(layout.row.size, 1)
        mu = change / sides
        self._start(mu)
        floor = EPS**2 * min(change, layout.span @ np.abs(saddle.b) or EPS * change)
        for iteration in range(_ITERATIONS):
            moved = A.matvec(self.x)
            force = saddle.g + A.hessian(self.x) + A.rmatvec(self.u)
            if iteration:
                mu = self.v @ self.z / sides if layout.row.size else mu * 1e-3
                yield saddle.point(self.x, moved, self.u, self.v, force), mu * sides, floor
                if not 1e-70 * change < mu * sides < 1e40 * change:
                    return
            self._advance(saddle.b + moved, force, mu)

    def _advance(self, r: Array, force: Array, mu: float) -> None:
        """One predictor and corrector."""
        layout, A, u, v, z = self.layout, self.A, self.u, self.v, self.z
        row, sign = layout.row, layout.sign
        resistance = np.bincount(row, z / v, layout.m) + layout.c
        if layout.equalities.size:
            # An equality is made a little stiffer than an active side with the same multiplier.
            size = np.maximum(self.natural, np.abs(u[layout.equalities]))
            resistance[layout.equalities] = 1e-3 * mu / size**2
        resistance[layout.fixed] = np.inf
        d = 1 / resistance
        solve = A.factor(d)

        def direction(error: Array, refine: bool) -> tuple[Array, Array]:
            du = d * error
            dx = solve(-force - A.rmatvec(du))
            du += d * A.matvec(dx)
            if refine:
                more = solve(-force - A.hessian(dx) - A.rmatvec(du))
                dx, du = dx + more, du + d * A.matvec(more)
            return dx, du

        if layout.curved.size:
            r = r - layout.c * u
        dx, du = direction(r, A.rough and not row.size)
        if not row.size:
            self.x, self.u = self.x + dx, u + du
            return
        # With a = dv / v, the predictor has dz / z = -1 - a.
        inverse = sign / v
        a = du[row] * inverse
        alpha = 1 / max(-a.min(), 1 + a.max(), 1.0)
        product = v * z
        second = product * a * (1 + a)
        left = max(1 - alpha - alpha * alpha * second.sum() / (mu * row.size), 0.0)
        target = min(left, 1.0) ** 3 * mu + (second if alpha > 0.1 else alpha * second)
        dx, du = direction(r + np.bincount(row, target * inverse, layout.m), A.rough)
        a = du[row] * inverse
        e = target / product - 1 - a
        alpha = min(1.0, (1 - min(max(left, 1e-6), 0.01)) / max(-a.min(), -e.min(), 1e-3))
        self.x, self.u = self.x + alpha * dx, u + alpha * du
        self.v, self.z = v * (1 + alpha * a), z * (1 + alpha * e)
