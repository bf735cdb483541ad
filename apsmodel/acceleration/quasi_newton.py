"""Several quasi-Newton steps as one candidate, for a smooth objective with at most simple bounds."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from apsmodel.acceleration.memory import PAIRS, Memory
from apsmodel.acceleration.newton import NewtonSystem
from apsmodel.atoms import Box
from apsmodel.language.hessians import CALL
from apsmodel.language.work import gradient_work
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Model
from apsmodel.models.objective import Point
from apsmodel.scheme import deadline
from apsmodel.steps.rounding import EPS
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.trial import Trial, inside

LONGEST = 128  # the most steps in one candidate
_SUFFICIENT, _STRAIGHT = 1e-4, 0.9  # shares of the slope's promise: enough, and so much that the step grows
_HIDDEN = 4.0  # a promise of this many rounding errors is not tried
_EXTENSION, _TRIES = 4.0, 40
_FIRST_CUT = 0.3  # a parabola cuts too much from a step that leaves a curved valley
_BRISK = 0.3  # steps that each leave this share of the last one's gain, or less, need no better curvature
# A Hessian helps if its first step gains this many times what those before it did. Each one that does not
# doubles the price of the next, up to a limit.
_HELPS, _DEAREST = 3.0, 16.0
_DEBT = 2.0  # in Hessians, that solving with one may run up
_FEWEST = 4  # steps from which that is first judged


class QuasiNewton:
    """Projected L-BFGS, on top of the exact Hessian whenever that has been paid for.

    The Hessian is worked out again once the steps since the last one have cost as much as it does, unless
    they are converging briskly. So this is Newton's method where Hessians are cheap, and L-BFGS where they
    are dear or not needed, and it spends at most half its work on them. Work is counted, never clocked.
    """

    def __init__(self, model: Model, start: Point) -> None:
        self.model, self.objective = model, model.objective
        n, program = self.objective.n, self.objective.program
        self._memory, self._newton = Memory(n), NewtonSystem(model)
        self._last: tuple[Point | None, Array] = None, start.x  # with its gradient
        self._stuck: Point | None = None  # where no step was found
        self._gains: deque[float] = deque(maxlen=_FEWEST)  # of the latest steps since the last Hessian
        self._steps, self._first = 1, natural_gamma(model, start, None)
        self._credit, self._markup = 0.0, 1.0  # the work that Hessians may still take, and their surcharge
        self._step_work = 2 * gradient_work(program, tuple(program.outputs)) + 20 * CALL + PAIRS * n
        terms, far = model.at(start).terms, np.full(n, np.inf)
        self._bounds = (inside(start.x, -far, terms), inside(start.x, far, terms)) if terms else None

    @staticmethod
    def suits(model: Model, start: Point) -> bool:
        """Whether the model has a slope, and keeps nothing but bounds on the unknowns themselves."""
        bounds = (type(term.atom) is Box and term.direct for term in model.at(start).terms)
        return model.has_slope and not model.curved and all(bounds)

    def accepted(self, trial: Trial) -> None:
        """Nothing to note: pairs are formed from the points at which steps are taken."""

    def restart(self, missed: Trial | None = None) -> None:
        """Forget the curvature."""
        self._memory.clear()
        self._last, self._newton.solve, self._stuck = (None, self._last[1]), None, None

    def trial(self, point: Point, gamma: float) -> Trial:
        """The end of some steps. Their number doubles with each call, so that a short run has a history."""
        there, decrease = self.run(point, self._steps)
        self._steps, step = min(2 * self._steps, LONGEST), there.x - point.x
        return Trial(point, gamma, step, math.sqrt(step @ step), decrease, point=there, decrease=decrease)

    def run(self, point: Point, steps: int) -> tuple[Point, float]:
        """Where at most this many steps lead, and their decrease."""
        here, decrease, gradient = point, 0.0, self.model.at(point).gradient
        for _ in range(steps * (point is not self._stuck)):
            if here is not point:
                self.objective.counts["derivatives"] += 1
                gradient = self.objective.gradient(here, self.model.linearised)
            there, gain = self._step(here, gradient)
            if not gain > 0:
                self._stuck = here
                break
            here, decrease = there, decrease + gain
            if deadline.overdue():
                break
        return here, decrease

    def _step(self, point: Point, gradient: Array) -> tuple[Point, float]:
        if self._last[0] is not None and self._last[0] is not point:
            s, y = point.x - self._last[0].x, gradient - self._last[1]
            self._memory.add(s, y if self._bounds is None else y * (s != 0))
        self._last = point, gradient
        before = sum(self._gains) / max(len(self._gains), 1)
        renewed = self._spend(point, gradient)
        there, gain = self._search(point, gradient, self._direction(point.x, gradient))
        self._gains.append(gain)
        if renewed:
            self._markup = (
                max(self._markup / 2, 1) if gain > _HELPS * before else min(2 * self._markup, _DEAREST)
            )
        return there, gain

    def _spend(self, point: Point, gradient: Array) -> bool:
        """Count a step's work, and say whether that has bought a new Hessian."""
        newton = self._newton
        self._credit += (self._step_work - (newton.solving if newton.solve else 0.0)) / self._markup
        if self._is_brisk():
            return False
        if self._credit < newton.price():
            if self._credit < -_DEBT * newton.price():  # its solves cost more than they are worth
                newton.solve = None
            return False
        self._credit -= newton.renew(point, self._free(point.x, gradient, self._lengths()), self._credit)
        self._gains.clear()
        if newton.solve:
            self._memory.clear()
        return True

    def _is_brisk(self) -> bool:
        """Whether the latest steps converge fast, or are too few to tell."""
        gains = self._gains
        if len(gains) < (_FEWEST if self._newton.diagonal is None else 2):
            return self._newton.diagonal is None
        return 0 < gains[-1] <= gains[0] * _BRISK ** (len(gains) - 1)

    def _lengths(self) -> Array | float:
        """The step of each unknown, for a unit slope, if it were the only one."""
        diagonal, memory = self._newton.diagonal, self._memory
        if diagonal is None:
            return memory.scale() if len(memory) else self._first
        return (memory.scale(1 / diagonal) if len(memory) and not self._newton.solve else 1) / diagonal

    def _free(self, x: Array, gradient: Array, lengths: Array | float) -> Array | None:
        """The unknowns that their own slope does not take to a bound. The rest go there (Bertsekas, 1982)."""
        if self._bounds is None:
            return None
        ahead = x - lengths * gradient
        return (self._bounds[0] < ahead) & (ahead < self._bounds[1])

    def _direction(self, x: Array, gradient: Array) -> Array:
        lengths = self._lengths()
        initial, free = self._newton.solve or (lambda v: lengths * v), self._free(x, gradient, lengths)
        if free is None:
            return -self._memory.solve(gradient, initial)
        return -np.where(free, self._memory.solve(gradient * free, initial), lengths * gradient)

    def _search(self, point: Point, gradient: Array, direction: Array) -> tuple[Point, float]:
        """The best point found along the direction's projection, and its decrease."""
        best, most, fraction = point, 0.0, 1.0
        for tries in range(_TRIES):
            x = point.x + fraction * direction
            if self._bounds is not None:
                x = np.minimum(np.maximum(x, self._bounds[0]), self._bounds[1])
            promise = float(gradient @ (point.x - x))
            if abs(promise) <= _HIDDEN * EPS * point.size:
                break
            decrease = (
                self.objective.difference(point, there := self.objective.at(x)) if promise > 0 else math.nan
            )
            if improved := decrease > most:
                best, most = there, decrease
            if fraction >= 1 and improved and decrease > _STRAIGHT * promise:
                fraction *= _EXTENSION
            elif most > 0 and (fraction > 1 or most >= _SUFFICIENT * promise):
                break
            else:
                shortfall = 1 - decrease / promise
                fraction *= (
                    min(max(0.5 / shortfall, 0.1 if tries else _FIRST_CUT), 0.5) if shortfall > 0 else 0.1
                )
        return best, most
