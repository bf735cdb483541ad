"""The iterates of Mehrotra's predictor-corrector method on a `Saddle`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from apsmodel.linalg.linear import Array
from apsmodel.linalg.normal_equations import Newton, largest, smallest
from apsmodel.subsolvers.piecewise import Point, Saddle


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


class Path:
    """The iterates: x, the multipliers u, their slacks v to each side, and the sides' own multipliers z.

    The optimality conditions are g + H x + Aᵀu = 0, r - c u + Σ sign z = 0 and v z = 0. The slacks are
    carried apart from u, which could not hold a distance of 1e-20 from a bound of 1.

    An ℓ1 ball's rows have the sides ±λ, after the layout's own. λ is an unknown too, which the slacks carry.
    Its condition is that the z of those sides add up to the radius.
    """

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.layout, self.A = saddle, saddle.layout, saddle.A
        self.diagonal = saddle.h if self.A.H is None else self.A.H.diagonal()[: saddle.n]
        self.mu, self.row, self.sign = 0.0, self.layout.row, self.layout.sign
        self.balls: list[slice] = []  # the sides of each, the lower ones first
        for rows, _ in self.layout.balls:
            own = np.arange(rows.start, rows.stop)
            self.balls.append(slice(self.row.size, self.row.size + 2 * own.size))
            self.row, self.sign = (
                np.r_[self.row, own, own],
                np.r_[self.sign, np.repeat([1.0, -1.0], own.size)],
            )
        self.origin, self.change = self._survey()

    def _survey(self) -> tuple[Point, float]:
        """The zero step, and about the most that the objective can change."""
        saddle, layout, b = self.saddle, self.layout, self.saddle.b
        steep = layout.central + np.sign(b) * layout.span
        if layout.curved.size:
            steep = np.where(layout.c > 0, b / layout.c, steep)
        steep = layout.clip(steep)
        for group in layout.groups:
            tied, own = group.runs(b) == 0, group.runs(steep)
            own[tied] = group.runs(layout.lower)[tied]
            own += tied * ((group.total - own.sum(axis=1)) / tied.sum(axis=1))[:, None]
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
            pull[layout.hard] = saddle.violation
            for rows, radius in layout.balls:
                pull[rows] = b[rows] * max(1 - radius / np.abs(b[rows]).sum(), 0.0)
            squares = saddle.row_squares(1 / self.diagonal)
            pull = np.where(squares > 0, pull / squares, 0.0)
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
        self._place(boost * self.change / max(self.row.size, 1))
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
        for group in layout.groups:
            j = saddle.n + layout.owner[group.rows.start]
            own = (row >= group.rows.start) & (row < group.rows.stop)
            if group.capped:
                margin[own] = 2 * mu / layout.width[row[own]]
                x[j] = _balanced(inside[own & (sign > 0)], margin[own & (sign > 0)], group.mass / mu)
                z[own] = _centred(inside[own] + sign[own] * x[j], margin[own])
                v[own] = mu / z[own]
            else:
                x[j : j + group.count] = mu / group.mass * group.run**0.5
                z[own] = lifted = inside[own] + x[j]
                v[own] = group.mass / (
                    lifted * group.spread((1 / lifted).reshape(group.count, -1).sum(axis=1))
                )
        u[row] = layout.bound + sign * v
        for rows, radius in layout.balls:
            margin = np.full(2 * len(b[rows]), max(abs(radius - np.abs(b[rows]).sum()), radius / 10))
            margin /= len(margin)
            sides = _centred(np.r_[-b[rows], b[rows]], margin)
            v, z = np.r_[v, mu / sides], np.r_[z, sides]
            u[rows] = mu / sides[: len(sides) // 2] - mu / margin[0]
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
        return self.saddle.point(
            self.x, self.moved, self.u, self.v[: self.layout.row.size], self.force, enough
        )

    def advance(self, refine: bool) -> float:
        """Take one predictor-corrector step, and return its length."""
        layout, u, v, z, mu = self.layout, self.u, self.v, self.z, self.mu
        row, r = self.row, self.saddle.b + self.moved
        resistance = np.bincount(row, z / v, layout.m) + layout.resistance
        if layout.curved.size:
            r -= layout.c * u
        if layout.equalities.size:
            # An equality is made a little stiffer than an active side with the same multiplier.
            size = np.maximum(self.natural, np.abs(u[layout.equalities]))
            resistance[layout.equalities] = 1e-3 * mu / size**2
        newton = self.A.newton(1 / resistance, refine or not row.size)
        if not row.size:
            dx, du = newton(self.force, r)
            self._move(self.x + dx, u + du, v, z)
            self.mu = 1e-3 * mu
            return 1.0
        # With a = dv / v, the predictor has dz / z = -1 - a.
        direction = self._directions(newton, r, resistance)
        a = direction(None)[2] / v
        alpha = 1 / max(-smallest(a), 1 + largest(a), 1.0)
        product = v * z
        second = a * (1 + a)
        left = min(max(1 - alpha - alpha * alpha * second.dot(product) / (mu * row.size), 0.0), 1.0)
        target = left**3 * mu / product + (second if alpha > 0.1 else alpha * second)
        dx, du, dv = direction(target * z)
        a = dv / v
        e = target - 1 - a
        alpha = min(1.0, (1 - min(max(left, 1e-6), 0.01)) / max(-smallest(a), -smallest(e), 1e-3))
        u, v = u + alpha * du, v * (1 + alpha * a)
        for (rows, _), sides in zip(layout.balls, self.balls, strict=True):
            # λ starts far higher than it ends, and the rounding from up there must not part u from its side.
            below, above = np.split(v[sides], 2)
            price, low = largest(below + above) / 2, below < above
            u[rows] = np.where(low, below - price, price - above)
            below[:], above[:] = (
                np.where(low, below, 2 * price - above),
                np.where(low, 2 * price - below, above),
            )
        self._move(self.x + alpha * dx, u, v, z * (1 + alpha * e))
        return alpha

    def _directions(
        self, newton: Newton, r: Array, resistance: Array
    ) -> Callable[[Array | None], tuple[Array, Array, Array]]:
        """The map from the z that the sides aim for, or None for zeros, to dx, du and dv."""
        m = self.layout.m
        if self.balls:
            # A change of λ drags along each multiplier that is near a side. That takes one more solve.
            drags, own = np.zeros((len(self.balls), m)), []
            for drag, (rows, _), sides in zip(drags, self.layout.balls, self.balls, strict=True):
                below, above = np.split(self.z[sides] / self.v[sides], 2)
                drag[rows] = (below - above) / resistance[rows]
                own.append(4 * below.dot(above / resistance[rows]))
            pulls = np.array([self.A.rmatvec(drag) for drag in drags])
            xs, us = map(np.array, zip(*(newton(-pull, np.zeros(m)) for pull in pulls), strict=True))
            schur, radii = np.diag(own) + pulls @ xs.T, np.array([radius for _, radius in self.layout.balls])

        def direction(aim: Array | None) -> tuple[Array, Array, Array]:
            error = r if aim is None else r + np.bincount(self.row, aim * self.sign, m)
            dx, du = newton(self.force, error)
            if not self.balls:
                return dx, du, self.sign * du[self.row]
            aimed = 0.0 if aim is None else np.array([aim[sides].sum() for sides in self.balls])
            moves = lapack.dgesv(schur, aimed - radii - drags @ error - pulls @ dx)[2]
            dx, du = dx + moves @ xs, du + moves @ (us - drags)
            dv = self.sign * du[self.row]
            for sides, move in zip(self.balls, moves, strict=True):
                dv[sides] += move
            return dx, du, dv

        return direction
