"""The barrier method with a filter line search, after Wächter and Biegler (2006).

Each finite bound b on a row's multiplier is a *side*, with a sign σ (+1 above), a slack s > 0 and the
multiplier's room w = σ (b - u) > 0. For a falling μ the method solves

    ∇cost + Jᵀu = 0,    r - Σ σ s = curvature * u,    s * w = μ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apsmodel.acceleration.interior.filter import Filter
from apsmodel.acceleration.interior.lifting import Unsuited
from apsmodel.acceleration.interior.scaled import Scaled, Values
from apsmodel.acceleration.interior.system import HELD, System
from apsmodel.linalg.linear import Array

_FIRST_MU, _LEAST_SLACK = 0.1, 0.03  # at the start
_WILD = 1e3  # a first estimate of the multipliers is dropped above this many times the number of rows
_USUAL_MULTIPLIER = 100  # larger ones on average loosen the tests in proportion
_CENTRED = 10.0  # μ falls once the equations hold to this multiple of it
_NOISE = 1e-10  # a residual that need not fall further for that
_SLOWEST, _FASTEST = 5.0, 1e3  # the factors by which μ falls
_KEPT = 0.01  # the largest share of a slack or a room that a step must leave
_LONG = 0.8  # a step that the sides cut to less than this is centred again
_LEAP = 100  # a step this many times as long as x has met no curvature, and is damped
_CENTRINGS, _CORRECTIONS, _HALVINGS = 2, 3, 25
_JAMMED, _JAMS = 1e-5, 5  # so many steps in a row that are this short end the run
_IDLE, _IDLES = 1e-7, 25  # and so do so many cut back at one μ, that gain this little for each unknown


class Iterate(NamedTuple):
    """The primal side of an iterate, with what the filter compares."""

    at: Values
    slack: Array
    residual: Array  # r - Σ σ s
    violation: float
    cost: float  # with the slacks' own
    logs: float


class Direction(NamedTuple):
    """Newton's step for the products s * w to reach `target`, and how much of it each side allows."""

    target: Array
    x: Array
    u: Array
    slack: Array
    room: Array
    primal: float
    dual: float


class Barrier:
    """The iterates of the method, from the problem's start.

    Attributes
    ----------
    held : ndarray
        For each side, whether the multiplier is heading for it.
    """

    def __init__(self, problem: Scaled, system: System) -> None:
        self.problem, self.system, self.mu = problem, system, _FIRST_MU
        above, below = np.flatnonzero(problem.upper < math.inf), np.flatnonzero(problem.lower > -math.inf)
        self.row = np.concatenate([above, below])
        self.sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.bound = np.concatenate([problem.upper[above], problem.lower[below]])
        self._price = self.sign * self.bound
        self._hard = problem.curvature == 0
        self._stiffness = np.where(self._hard, 0.0, 1 / problem.curvature)
        self._sided = np.bincount(self.row, minlength=problem.m) > 0
        self._equalities = self._hard & ~self._sided
        self._begin(problem.start)
        self.held, self._jams, self._idle = self.point.slack > self.room, 0, 0
        self._filter = Filter(self.point.violation, max(problem.m, problem.n))
        self._differentiate()
        if self._equalities.any():
            self._estimate(self._equalities)

    def _begin(self, at: Values) -> None:
        """A row with two sides starts on the central path, and a simple bound at its own distance."""
        problem, row = self.problem, self.row
        r, width = self.sign * at.rows[row], (problem.upper - problem.lower)[row]
        if len(row) and (width < math.inf).all() and (self._sided | ~self._hard).all():
            # A fit is not smoothed beyond its residuals, which would lose what the start knows.
            self.mu *= min(1.0, float(np.mean(width * np.abs(r)))) or 1.0
        simple = np.zeros(problem.m, bool)
        simple[problem.simple] = True
        slack = np.where(simple[row] & (r > 0), r, np.maximum(r, _LEAST_SLACK))
        slack = np.where(width < math.inf, self.mu / width + r / 2 + np.hypot(self.mu / width, r / 2), slack)
        self.point, self.room = self._iterate(at, slack), np.where(width < math.inf, self.mu / slack, 1.0)
        self.u = np.zeros(problem.m)
        self.u[row] = self.bound - self.sign * self.room

    def _estimate(self, equalities: Array) -> None:
        """Give the equalities the multipliers that balance the other forces best."""
        problem = self.problem
        H = problem.hessian(self.point.at, self.u + equalities)  # for its pattern alone
        self.system.factorise(H._replace(values=0 * H.values), self.J, HELD * ~equalities, least=1.0)
        change = self.system.solve(-self.force, np.zeros(problem.m))[1] * equalities
        if np.abs(change).max() <= _WILD * problem.m:
            self.u += change
            self.force: Array = self.gradient + self.J.pulled(self.u, problem.n)

    def _rows(self, sides: Array) -> Array:
        """The sum over each row's sides."""
        return np.bincount(self.row, sides, self.problem.m)

    def _iterate(self, at: Values, slack: Array) -> Iterate:
        residual = at.rows - self._rows(self.sign * slack)
        cost = at.cost + self._price @ slack + (self._stiffness * residual) @ residual / 2
        return Iterate(at, slack, residual, float(np.abs(residual) @ self._hard), cost, np.log(slack).sum())

    def _differentiate(self) -> None:
        problem, at = self.problem, self.point.at
        self.gradient, self.J = problem.gradient(at), problem.jacobian(at)
        self.force = self.gradient + self.J.pulled(self.u, problem.n)

    def steps(self) -> Iterator[float]:
        """Before each step, yields the least μ whose equations have been solved. It has no end."""
        solved, taken, before = math.inf, 0, (self.point.slack, self.room)
        while True:
            slack, room, u = self.point.slack, self.room, self.u
            size = max(1.0, float(np.abs(u).sum()) / (_USUAL_MULTIPLIER * max(len(u), 1)))
            gap = np.abs(self.point.residual - self.problem.curvature * u).max(initial=0.0)
            error = max(np.abs(self.force).max() / size, gap)
            if not math.isfinite(error) or self._jams >= _JAMS or self._idle >= _IDLES:
                raise Unsuited
            while self.mu > _NOISE**2 and error <= max(_CENTRED * self.mu, _NOISE):
                if np.abs(slack * room - self.mu).max(initial=0.0) > _CENTRED * self.mu * size:
                    break
                if taken:  # Tapia's indicator: of a slack and its room, the one that vanishes falls with μ
                    self.held, before = slack / before[0] > room / before[1], (slack, room)
                fall = min(max(_SLOWEST, self.mu**-0.5), _FASTEST) if taken <= 1 else _SLOWEST
                solved, self.mu, taken = self.mu, self.mu / fall, 0
                self._filter.clear()
                self._idle = 0
            yield solved
            self._step()
            taken += 1

    def _step(self) -> None:
        problem, point = self.problem, self.point
        give = problem.curvature + self._rows(point.slack / self.room)
        H, target = problem.hessian(point.at, self.u), np.full(len(self.row), self.mu)
        against = problem.convexity * self.u < 0
        if not against.any():
            self.system.factorise(H, self.J, give)
        elif not self.system.attempt(H, self.J, give):
            # These rows bend the wrong way, as a link under compression does. Reflecting their multipliers
            # mends that in the rows' own metric, where enough of the identity would freeze every smooth mode.
            H = problem.hessian(point.at, np.where(against, -self.u, self.u))
            self.system.factorise(H, self.J, give)
        newton = self._direction(target, point.residual)
        if np.abs(newton.x).max() > _LEAP * (size := 1 + problem.size(point.at).max()):
            self.system.factorise(H, self.J, give, self.system.damping + np.abs(self.force).max() / size)
            newton = self._direction(target, point.residual)
        trial, d, alpha = self._search(self._centred(newton))
        if self.system.damping and self._equalities.any():
            # Damping resists the way back to the rows, and the multipliers would grow to overcome it.
            along = self._direction(d.target, point.residual * ~self._equalities)
            d = d._replace(u=np.where(self._equalities, along.u, d.u))
        self.point = trial
        self._idle += alpha < d.primal and abs(trial.cost - point.cost) < _IDLE * problem.n
        self._jams = self._jams + 1 if alpha < _JAMMED else 0
        dual = d.dual * alpha / d.primal  # the multipliers keep pace with a step that was cut back
        self.u, self.room = self.u + np.where(self._sided, dual, alpha) * d.u, self.room + dual * d.room
        self._differentiate()

    def _direction(self, target: Array, residual: Array) -> Direction:
        slack, room = self.point.slack, self.room
        centring = target / room - slack
        gap = self.problem.curvature * self.u + self._rows(self.sign * centring) - residual
        dx, du = self.system.solve(-self.force, gap)
        dw = -self.sign * du[self.row]
        ds = centring - slack / room * dw
        return Direction(target, dx, du, ds, dw, self._longest(slack, ds), self._longest(room, dw))

    def _longest(self, value: Array, change: Array) -> float:
        """The longest step, up to one, that keeps a share of each positive value."""
        return 1 / max(1.0, -float((change / value).min(initial=0.0)) / (1 - min(_KEPT, self.mu)))

    def _centred(self, d: Direction) -> Direction:
        """Gondzio's correctors: aim the products that would block a longer step back towards μ."""
        for _ in range(_CENTRINGS):
            if min(d.primal, d.dual) > _LONG:
                break
            primal, dual = (min(1.0, 1.5 * alpha + 0.3) for alpha in (d.primal, d.dual))
            products = (self.point.slack + primal * d.slack) * (self.room + dual * d.room)
            change = np.clip(products, self.mu / _CENTRED, self.mu * _CENTRED) - products
            new = self._direction(d.target + np.maximum(change, -_CENTRED * self.mu), self.point.residual)
            if new.primal < d.primal or new.primal * new.dual <= 1.1 * d.primal * d.dual:
                break
            if self._slope(new) >= 0 > self._slope(d):
                break
            d = new
        return d

    def _slope(self, d: Direction) -> float:
        """The derivative of the barrier objective along the direction."""
        point = self.point
        soft = (point.residual * ~self._hard) @ (self.u + d.u - self._stiffness * point.residual)
        return float(self.gradient @ d.x + (self._price - self.mu / point.slack) @ d.slack + soft)

    def _search(self, d: Direction) -> tuple[Iterate, Direction, float]:
        """The next iterate, with the direction and the share of it that led there."""
        point, slope, alpha = self.point, self._slope(d), d.primal

        def along(d: Direction, alpha: float) -> Iterate:
            return self._iterate(self.problem.moved(point.at, alpha * d.x), point.slack + alpha * d.slack)

        def accepts(trial: Iterate) -> bool:
            old, new = ((p.violation, p.cost - self.mu * p.logs) for p in (point, trial))
            return self._filter.accepts(old, new, alpha, slope)

        if accepts(trial := along(d, alpha)):
            return trial, d, alpha
        # Second-order corrections allow for the rows' curvature, as the trial showed it.
        bent, residual, before = d, point.residual, math.inf
        for _ in range(_CORRECTIONS if trial.violation >= point.violation else 0):
            if not trial.violation < 0.99 * before:
                break
            residual = np.where(self._hard, bent.primal * residual + trial.residual, point.residual)
            bent, before = self._direction(d.target, residual), trial.violation
            if accepts(trial := along(bent, bent.primal)):
                return trial, bent, bent.primal
        for halvings in range(_HALVINGS):
            alpha /= 2
            self._filter.relent(halvings)
            if accepts(trial := along(d, alpha)):
                return trial, d, alpha
        raise Unsuited
