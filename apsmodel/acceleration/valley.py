"""Candidates far along a narrow, curved valley, by prediction and correction as in a continuation method.

A model's step is straight, so the valley's walls keep it short. A parabola through earlier iterates follows
the bend, and a few Newton steps bring its end back down to the floor.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from apsmodel.errors import ModelError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.correction import offer
from apsmodel.steps.curvature import curvature_of
from apsmodel.steps.lagrangian import Lagrangian
from apsmodel.steps.rounding import EPS, Rounding
from apsmodel.steps.trial import Improver, ModelStepper, Trial, evaluated, inside, terms_of

_WINDOW = 30  # the fewest accepted steps between two of the parabola's points
_STEADY = 0.1  # the run crawls if a window gains at least this share of what the one before did,
_ALIGNED = 0.7  # and the cosine between their moves is at least this
_CORRECTIONS, _BACKTRACKS = 6, 3
_FIRM = 1e3  # undoing the leap costs a correction this many times what the leap has lost
_LONGER, _SHORTER, _SHORTEST = 2.0, 4.0, 0.2  # a leap's length changes so, as a multiple of the last move


class Valley:
    """An improver's trials, moved to the end of a leap when the run crawls and that is lower.

    `stepper` has the improver's model. Leaps follow one another for as long as they gain.
    """

    def __init__(self, improver: Improver, stepper: ModelStepper, rounding: Rounding) -> None:
        self.improver, self.stepper, self.rounding = improver, stepper, rounding
        self.objective = objective = stepper.objective
        # A Hessian by differences costs a gradient for each unknown.
        self._window = _WINDOW if objective.program.exact else max(_WINDOW, 2 * objective.n)
        self._marks: list[Point] = []
        self._steps, self._stretch, self._due = 0, _LONGER, False
        self._failures = 0  # in a row. Each lengthens the window
        self._leap: Trial | None = None  # the last correction of the leap that is on offer

    def trial(self, point: Point, gamma: float) -> Trial:
        """The improver's, or a leap that is tested against the same step."""
        trial = self.improver.trial(point, gamma)
        while self._due and trial.model is not None:
            self._due, self._leap = False, None
            with contextlib.suppress(SubsolverError, ModelError, np.linalg.LinAlgError):
                self._leap = self._corrected(self._predicted(point), trial)
            if self._leap is not None:
                self._failures = 0
            elif self._stretch / _SHORTER >= _SHORTEST:
                self._stretch, self._due = self._stretch / _SHORTER, True
            else:
                self._steps, self._stretch, self._failures = 0, _LONGER, self._failures + 1
        if self._leap is None or (end := self._leap.point) is None:
            return trial
        decrease = self.objective.difference(point, end)
        return trial if trial.decrease >= decrease else replace(trial, point=end, decrease=decrease)

    def accepted(self, trial: Trial) -> None:
        """Mark the path, and see whether it crawls."""
        leap, self._leap, self._steps = self._leap, None, self._steps + 1
        leapt = leap is not None and trial.point is leap.point
        self.improver.accepted(leap if leap is not None and leapt else trial)
        if leap is not None and leapt:
            self.improver.restart(leap)
        window = self._window * _LONGER ** max(self._failures - 1, 0)
        if trial.point is not None and (leapt or self._steps >= window):
            self._marks, self._steps = [*self._marks[-2:], trial.point], 0
            self._due = len(self._marks) == 3 and (leapt or self._crawls())

    def restart(self, missed: Trial) -> None:
        """Pass on a step that was missed."""
        self.improver.restart(missed)

    def _moves(self) -> tuple[Array, Array, Array]:
        """The two moves between the marks, in units of the third array."""
        first, second, third = self._marks
        size = self.rounding.typical(third)
        return (second.x - first.x) / size, (third.x - second.x) / size, size

    def _crawls(self) -> bool:
        first, second, third = self._marks
        before, after, _ = self._moves()
        aligned = before @ after > _ALIGNED * np.linalg.norm(before) * np.linalg.norm(after)
        gain = self.objective.difference(second, third)
        return bool(aligned and gain > _STEADY * self.objective.difference(first, second) > 0)

    def _predicted(self, point: Point) -> Array:
        """The step along the parabola through the marks, with their chords for its parameter."""
        before, after, size = self._moves()
        a, b = float(np.linalg.norm(before)), float(np.linalg.norm(after))
        ahead = self._stretch * b
        return size * ahead * (after / b + (ahead + b) * (after / b - before / a) / (a + b))

    def _corrected(self, step: Array, plain: Trial) -> Trial | None:
        """Newton's steps from the step's end. The last of them, if it ends below the plain trial."""
        objective, stepper, origin = self.objective, self.stepper, plain.origin
        point, last = objective.at(inside(origin.x, step, terms_of(plain))), plain
        outside, goal = objective.outside(point, objective.sets) > 0, max(plain.decrease, 0.0)
        along = step / self.rounding.typical(origin) ** 2
        along, gain, used = along / (along @ step), objective.difference(origin, point), 0
        while used < _CORRECTIONS and not math.isnan(gain):
            used, last = used + 1, self._newton(point, last, along * math.sqrt(_FIRM * max(-gain, 0.0)))
            for k in range(0 if outside else _BACKTRACKS):  # only a whole step returns to the sets
                if not last.decrease > 0:
                    offer(stepper, last, last.step / _SHORTER ** (k + 1))
            if last.point is None or not (outside or last.decrease > 0):
                break
            point, outside, gain = last.point, False, objective.difference(origin, last.point)
            if gain > goal and last.decrease < _STEADY * gain:
                break
        if outside or not gain > goal or (stepper.penalty is not None and stepper.penalty.strays(point)):
            return None
        self._stretch = _LONGER if used < _CORRECTIONS - 1 else 1.0
        return replace(last, point=point)

    def _newton(self, point: Point, last: Trial, held: Array) -> Trial:
        """Newton's step, with the curvature `held` squared added, so that it does not slide back."""
        model, B = self.stepper.model, None
        if (model.curved or model.has_slope) and not model.gauss_newton:
            size = self.rounding.typical(point)
            lagrangian = Lagrangian(model, point, last.multipliers, size, EPS * point.size)
            B = curvature_of(lagrangian, last, whole=True).matrix
        if isinstance(B, np.ndarray):
            B = B + np.outer(held, held)
        subproblem = self.stepper.subproblem(point, last.gamma, B)
        return evaluated(self.objective, self.stepper.solve(point, subproblem))
