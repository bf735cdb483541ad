"""Mehrotra's primal-dual method for piecewise linear-quadratic subproblems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.linalg.normal_equations import Rows, largest, smallest
from apsmodel.scheme import deadline
from apsmodel.subsolvers import piecewise
from apsmodel.subsolvers.piecewise import EPS, Layout, Point, Saddle
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem

_ITERATIONS = 120


class InteriorPoint:
    """Solves sums of pieces by Newton steps on the n × n system JᵀDJ + B + M/γ, dense or sparse."""

    name = "interior-point"

    def __init__(self) -> None:
        self._layout = Layout(())
        self._last: Array | None = None  # the multipliers of the last solve, which may certify the next
        self._rows: Rows | None = None  # and its matrix, whose ordering may serve the next

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        return piecewise.refusal(subproblem.terms)

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem until its duality gap meets the accuracy, or stops falling."""
        with np.errstate(all="ignore"):
            if not self._layout.fits(subproblem.terms):
                self._layout, self._last = Layout(subproblem.terms), None
            saddle = Saddle(subproblem, self._layout, earlier=self._rows)
            self._rows = saddle.A
            blur, best = 0.0, None
            if accuracy.absolute and saddle.feasible:
                blur = saddle.blur()
                accuracy = replace(accuracy, absolute=max(accuracy.absolute, blur))
                best = None if self._last is None else saddle.at_rest(self._last)
            if best is None or not best.gap <= accuracy.absolute:
                best = _minimise(saddle, accuracy)
            if best is None:
                check_feasible(saddle)
            if (best is None or _is_poor(saddle, best, accuracy)) and not deadline.overdue():
                # A start too close to the boundary is the usual cause, and one too far costs little.
                again = _minimise(saddle, accuracy, 1e6)
                best = _better(best, again) if best and again else best or again
            if best is None:
                raise SubsolverError("The interior-point method made no progress.")
            self._last = self._layout.clip(best.u)
            solution = saddle.solution(best, self.name)
            return replace(solution, nearby=max(solution.gap - blur, 0.0))


def check_feasible(saddle: Saddle) -> None:
    """Raise `InfeasibleError` if the least total distance to the constraints is above zero."""
    if saddle.feasible or deadline.overdue():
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
    search = replace(saddle.subproblem, gradient=np.zeros(n), metric=metric, curvature=None)
    # A distance that remains rules out every point within `reach` times the distance at the centre.
    for reach in (1e9, 1e6, 1e4):
        best = _minimise(Saddle(replace(search, gamma=float(reach**2 * distance)), elastic), Accuracy(1e-12))
        if best is None:
            continue
        r = saddle.b + saddle.A.matvec(saddle.extended(best.step))
        left = np.abs(saddle.layout.excess(r)) @ price[hard]
        if left > 2 * best.gap + 10 * saddle.tolerance(best.step) @ price[hard]:
            raise InfeasibleError("The constraints have no point in common.")
        if left <= 1e-10 * distance:
            return


def _is_poor(saddle: Saddle, point: Point, accuracy: Accuracy) -> bool:
    """Whether the gap is far above both what was asked and the rounding in the model's value."""
    value = (saddle.layout.span + np.abs(point.u)).dot(np.abs(saddle.b))
    return point.gap > max(
        max(accuracy.relative, 1e-4) * abs(point.decrease), accuracy.absolute, 1e-9 * value, 1e-300
    )


def _minimise(saddle: Saddle, accuracy: Accuracy, boost: float = 1.0) -> Point | None:
    """The best point on the path, followed until it is accurate enough or rounding takes over."""
    path, relative = _Path(saddle), max(accuracy.relative, 4 * EPS)
    first = best = path.origin
    if best.gap <= accuracy.absolute:
        return best
    if not path.start(boost):
        return None
    floor = EPS**2 * min(path.change, saddle.layout.span.dot(np.abs(saddle.b)) or EPS * path.change)
    stalls, idle, least, refine = 0, 0, np.inf, False
    for _ in range(_ITERATIONS):
        if deadline.overdue():
            best = _better(best, path.certify(relative))
            break
        length = path.advance(refine)
        complementarity = path.complementarity
        idle, least = (0, complementarity) if complementarity < least / 2 else (idle + 1, least)
        if idle > 15 or not 1e-70 * path.change < complementarity < 1e40 * path.change:
            break
        # In exact arithmetic the gap is close to the complementarity, which costs far less to find.
        hope = best.gap + best.decrease if saddle.feasible else np.inf
        if length > 0.1 and complementarity > 4 * max(max(relative, 1e-7) * hope, accuracy.absolute):
            continue
        point = path.certify(relative)
        refine = point.gap > 1e3 * complementarity
        close = best.gap < 1e-11 * abs(best.decrease)
        if point.gap < best.gap / 2:
            stalls = idle = 0
        elif close or (complementarity < 1e-3 * best.gap < np.inf and length > 0.3):
            stalls += 1
        best = _better(best, point)
        if best.gap <= max(relative * abs(best.decrease), accuracy.absolute, floor) < np.inf:
            break
        if stalls >= (1 if close else 3 if best.gap < 1e-3 * abs(best.decrease) else 8):
            break
    return None if best is first or not best.gap < np.inf else best


def _better(old: Point, new: Point) -> Point:
    """The better step of the two, with the better bound on the least objective."""
    gain = new.decrease - old.decrease
    if not 1e-12 * abs(old.decrease) < abs(gain) < np.inf:
        return new if new.gap < old.gap else old
    winner, loser = (new, old) if gain > 0 else (old, new)
    if not 0 < loser.gap - abs(gain) < winner.gap:
        return winner if winner.gap <= loser.gap or loser.gap > abs(gain) else loser
    return Point(
        winner.step, loser.u, loser.gap - abs(gain) + 4 * EPS * abs(winner.decrease), winner.decrease
    )


def _centred(inside: Array, margin: Array) -> Array:
    """The z of one side of a two-sided row, where z - z_other = inside and 1/z + 1/z_other = 2/margin."""
    root = np.sqrt(inside * inside + margin * margin) + np.abs(inside)
    return (margin + np.where(inside > 0, root, margin * margin / root)) / 2


def _balanced(inside: Array, margin: Array, target: float) -> float:
    """The level at which Σ 1/z meets the target, by bisection on a scale that is fine near zero."""
    unit = smallest(margin)
    high = np.arcsinh(largest(np.abs(inside) + margin) / unit) + 40
    low = -high
    for _ in range(40):
        middle = (low + high) / 2
        above = (1 / _centred(inside + unit * np.sinh(middle), margin)).sum() > target
        low, high = (middle, high) if above else (low, middle)
    return unit * np.sinh(middle)


class _Path:
    """The iterates: x, the multipliers u, their slacks v to each side, and the sides' own multipliers z.

    The optimality conditions are g + H x + Aᵀu = 0, r - c u + Σ sign z = 0 and v z = 0. The slacks are
    carried apart from u, which could not hold a distance of 1e-20 from a bound of 1.
    """

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.layout, self.A = saddle, saddle.layout, saddle.A
        self.diagonal = saddle.h if self.A.H is None else self.A.H.diagonal()[: saddle.n]
        self.mu = 0.0
        self.origin, self.change = self._survey()

    def _survey(self) -> tuple[Point, float]:
        """The zero step, and about the most that the objective can change."""
        saddle, layout, b = self.saddle, self.layout, self.saddle.b
        steep = layout.central + np.sign(b) * layout.span
        if layout.curved.size:
            steep = np.where(layout.c > 0, b / layout.c, steep)
        steep = layout.clip(steep)
        for group in layout.groups:
            tied = np.flatnonzero(b[group.rows] == 0) + group.rows.start
            steep[tied] = layout.lower[tied]
            steep[tied] += (group.total - steep[group.rows].sum()) / tied.size
        change, origin = np.inf, Point(np.zeros(saddle.n), steep, np.inf, -np.inf)
        for u in (layout.central, steep):
            force = saddle.g + self.A.rmatvec(u)
            gap = layout.mismatch(b, u, layout.slack(u)) + saddle.energy(force[: saddle.n])
            if gap < change:
                change, origin.u = gap, u
        if saddle.feasible:
            origin.gap, origin.decrease = change, 0.0
        else:  # add the cost of a rough projection
            pull = np.zeros(layout.m)
            squares = saddle.row_squares(1 / self.diagonal)[layout.hard]
            pull[layout.hard] = np.where(squares > 0, saddle.violation / squares, 0.0)
            x = saddle.extended(-self.A.rmatvec(pull)[: saddle.n] / self.diagonal)
            moved = self.A.matvec(x)
            change += (
                pull @ b + abs(force @ x) + layout.mismatch(layout.levelled(b + moved), u, layout.slack(u))
            )
        return origin, change

    def start(self, boost: float) -> bool:
        """Choose the first iterate, or return False if the numbers are out of range."""
        if not 0 < self.change < np.inf:
            return False
        self._place(boost * self.change / max(self.layout.row.size, 1))
        return True

    def _place(self, mu: float) -> None:
        """Put each row near its own central path at the zero step, with every total met."""
        saddle, layout = self.saddle, self.layout
        b, row, sign = saddle.b, layout.row, layout.sign
        x, u, span = np.zeros(saddle.g.size), layout.central.copy(), layout.span[row]
        inside, margin = sign * (layout.kink - b[row]), 2 * mu / span
        if layout.hard.size or layout.curved.size:
            reach = self._reach(mu)
            self.natural = mu / reach[layout.equalities]
            margin = np.where(span > 0, margin + np.sqrt(mu * layout.c[row]), reach[row])
        z = _centred(inside, margin)
        if layout.hard.size:  # a constraint that is far from holding starts with a large multiplier
            z = np.where(span > 0, z, np.maximum(z, -inside))
        v = mu / z
        if layout.curved.size:
            v *= np.where(span > 0, span / np.bincount(row, v, layout.m)[row], 1.0)
            u[layout.curved] = (b / layout.c)[layout.curved]
        for j, group in enumerate(layout.groups, saddle.n):
            own = (row >= group.rows.start) & (row < group.rows.stop)
            if group.capped:
                margin[own] = 2 * mu / layout.width[row[own]]
                x[j] = _balanced(inside[own & (sign > 0)], margin[own & (sign > 0)], group.mass / mu)
                z[own] = _centred(inside[own] + sign[own] * x[j], margin[own])
                v[own] = mu / z[own]
            else:
                x[j] = mu / group.mass * group.width.size**0.5
                z[own] = lifted = inside[own] + x[j]
                v[own] = group.mass / (lifted * (1 / lifted).sum())
        u[row] = layout.bound + sign * v
        self._move(x, u, v, z)
        self.mu = self.mu or mu

    def _reach(self, mu: float) -> Array:
        """How far each residual moves in a step that costs mu, when only the losses and H resist."""
        saddle, layout = self.saddle, self.layout
        barrier = np.where(layout.span > 0, 8 * mu / layout.span**2 + saddle.b**2 / mu, 0.0)
        resistance = layout.resistance + barrier
        resistance[layout.hard] = np.inf
        stiffness = self.diagonal + self.A.column_squares(1 / resistance)[: saddle.n]
        reach = np.sqrt(mu * (saddle.row_squares(1 / stiffness) + layout.c))
        return np.where(reach > 0, reach, 1.0)

    def _move(self, x: Array, u: Array, v: Array, z: Array) -> None:
        self.x, self.u, self.v, self.z = x, u, v, z
        self.moved = self.A.matvec(x)
        self.force = self.saddle.g + self.A.hessian(x) + self.A.rmatvec(u)
        self.mu = v.dot(z) / max(v.size, 1)

    @property
    def complementarity(self) -> float:
        """The gap that the iterate would have if it met the linear conditions."""
        return self.mu * max(self.v.size, 1)

    def certify(self, enough: float) -> Point:
        """The iterate with its duality gap."""
        return self.saddle.point(self.x, self.moved, self.u, self.v, self.force, enough)

    def advance(self, refine: bool) -> float:
        """Take one predictor-corrector step, and return its length."""
        layout, u, v, z, mu = self.layout, self.u, self.v, self.z, self.mu
        row, r = layout.row, self.saddle.b + self.moved
        resistance = np.bincount(row, z / v, layout.m) + layout.resistance
        if layout.curved.size:
            r -= layout.c * u
        if layout.equalities.size:
            # An equality is made a little stiffer than an active side with the same multiplier.
            size = np.maximum(self.natural, np.abs(u[layout.equalities]))
            resistance[layout.equalities] = 1e-3 * mu / size**2
        newton = self.A.newton(1 / resistance, refine or not row.size)
        dx, du = newton(self.force, r)
        if not row.size:
            self._move(self.x + dx, u + du, v, z)
            self.mu = 1e-3 * mu
            return 1.0
        # With a = dv / v, the predictor has dz / z = -1 - a.
        inverse = layout.sign / v
        a = du[row] * inverse
        alpha = 1 / max(-smallest(a), 1 + largest(a), 1.0)
        product = v * z
        second = a * (1 + a)
        left = min(max(1 - alpha - alpha * alpha * second.dot(product) / (mu * row.size), 0.0), 1.0)
        target = left**3 * mu / product + (second if alpha > 0.1 else alpha * second)
        dx, du = newton(self.force, r + np.bincount(row, target * z * layout.sign, layout.m))
        a = du[row] * inverse
        e = target - 1 - a
        alpha = min(1.0, (1 - min(max(left, 1e-6), 0.01)) / max(-smallest(a), -smallest(e), 1e-3))
        self._move(self.x + alpha * dx, u + alpha * du, v * (1 + alpha * a), z * (1 + alpha * e))
        return alpha
