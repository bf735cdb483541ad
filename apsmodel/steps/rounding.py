"""The sizes of x and of the objective, and the least decrease that floating point can show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.trial import Trial

EPS = float(np.finfo(float).eps)
CLEAR = 100.0  # a change of this many rounding errors is no accident
UNDERFLOW = 1e-200  # squares of smaller numbers are lost
_RESOLUTION = 1e-14  # a change of x that is this small, relatively, is not worth a step
_SHORT = 1e-6  # a step below this share of x is one that the rounding of x can disturb
_STILL = 1e-9  # an unknown that has moved by less than this share of itself has shown no range
_RANGES = 30.0  # an unknown's length is within this factor of its range
_WILD = 1e4  # a set's multiplier may add at most this many times the scale
_SPENT = 1e-20  # at a least value of zero, this share of the run's decrease is nothing
_DROP = 1e3  # the most decrease that counts for that, so that a wild start does not set the standard
_ARRIVED = 1e-5  # and only once steps are this short beside the way that x has come


class Rounding:
    """Follows a run, and measures its trials in units that scale with the problem."""

    def __init__(self, start: Point) -> None:
        self._first, self._low, self._high = start.fun, start.x, start.x
        self._rows: dict[int, tuple[Array, Any, Array]] = {}

    def follow(self, point: Point) -> None:
        """Note a new iterate."""
        self._low, self._high = np.minimum(self._low, point.x), np.maximum(self._high, point.x)

    def drop(self, point: Point) -> float:
        """How far the objective has fallen from the start."""
        return max(self._first - point.fun, 0.0)

    def typical(self, point: Point) -> Array:
        """A length for each unknown, never zero.

        It is the unknown's magnitude, unless the range that the run has covered shows that to be an offset,
        as with a date, or an accident of passing near zero.
        """
        size, covered = np.abs(point.x), self._high - self._low
        offset = np.maximum(_RANGES * covered, _SHORT * size)
        size = np.where(covered > _STILL * size, np.clip(size, covered / _RANGES, offset), size)
        return np.where(size > EPS * size.max(), size, size.max() or 1.0)

    def measure(self, trial: Trial) -> tuple[float, float]:
        """The scale, and the floor under which rounding can hide the trial's predicted decrease.

        The scale is the sum of the terms' magnitudes and of their sensitivities to a relative change of x.
        """
        if trial.rounding is None:
            point, model = trial.origin, trial.model
            assert model is not None
            size, step = np.abs(point.x), np.abs(trial.step)
            scale, held = point.size + float(np.abs(model.gradient) @ size), 0.0
            for k, (term, u) in enumerate(zip(model.terms, trial.multipliers, strict=True)):
                rows = self._sensitivity(k, term.matrix, size)
                if term.atom.smooth and k not in model.expanded:  # its slope here, where f is rounded
                    slope = term.weight * term.atom.subgradient(term.offset.reshape(term.shape))
                    u = np.maximum(np.abs(u), np.abs(slope).ravel())
                share = float(np.abs(u) @ (rows if k in model.expanded else rows + np.abs(term.offset)))
                scale, held = (scale, held + share) if term.atom.is_set else (scale + share, held)
            scale += min(held, _WILD * scale)
            force = np.abs(trial.restraint)
            floor = max(trial.precision, EPS) * scale
            floor += _RESOLUTION * float(force @ (size * (step <= _SHORT * size)))
            trial.rounding = scale, floor + self.negligible(trial)
        return trial.rounding

    def at_kinks(self, trial: Trial, counted: Sequence[bool]) -> float:
        """The counted terms' sensitivities at their own slopes, which hold where the multipliers vanish."""
        assert trial.model is not None
        size, total = np.abs(trial.origin.x), 0.0
        for k, (term, i) in enumerate(zip(trial.model.terms, trial.model.parts, strict=True)):
            if counted[i] and not term.atom.smooth and term.atom.offers("subgradient"):
                slope = term.weight * term.atom.subgradient(term.offset.reshape(term.shape)).ravel()
                total += float(np.abs(slope) @ self._sensitivity(k, term.matrix, size))
        return total if total < np.inf else 0.0

    def negligible(self, trial: Trial) -> float:
        """At a least value of zero the scale shrinks with the objective, so the run's path must give one."""
        share = _SPENT * min(self.drop(trial.origin), _DROP)
        if trial.predicted > _DROP * share:
            return UNDERFLOW
        covered = self._high - self._low
        arrived = (np.abs(trial.step) <= _ARRIVED * (covered + 1e-7 * covered.max())).all()
        return share + UNDERFLOW if arrived else UNDERFLOW

    def _sensitivity(self, k: int, J: linear.Matrix, size: Array) -> Array:
        """|J| |x|. For a large J it is kept while x changes little."""
        if linear.is_small(J) or isinstance(J, linear.Selection):
            return linear.magnitudes(J, size)
        known = self._rows.get(k)
        if known is None or known[1] != J.shape or np.abs(size - known[0]).sum() > 0.1 * size.sum():
            known = self._rows[k] = size, J.shape, linear.magnitudes(J, size)
        return known[2]
