"""The scale of the objective at a point, and the least decrease that floating point can show."""

from __future__ import annotations

from typing import Any

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.trial import Trial

EPS = float(np.finfo(float).eps)
LOOSEST = 1e-7  # noise, or a subsolver's error, may hide no more than this share of the scale
_UNDERFLOW = 1e-200
_RESOLUTION = 1e-14  # a change of x that is this small, relatively, is not worth a step


class Rounding:
    """Follows a run, and measures its trials in units that scale with the problem."""

    def __init__(self, start: Point) -> None:
        self._first, self._peak = start.fun, np.abs(start.x)
        self._rows: dict[int, tuple[Array, Any, Array]] = {}

    def follow(self, point: Point) -> None:
        """Note a new iterate."""
        self._peak = np.maximum(self._peak, np.abs(point.x))

    def typical(self, point: Point) -> Array:
        """A size for each entry of x, which is never zero."""
        size = np.maximum(np.abs(point.x), 1e-6 * self._peak)
        return np.where(size > 0, size, size.max() or 1.0)

    def measure(self, trial: Trial) -> tuple[float, float]:
        """The scale, and the floor under which the trial's predicted decrease means nothing.

        The scale is the sum of the terms' magnitudes and of their responses to a relative change of x.
        """
        if trial.rounding is None:
            point, model, subproblem = trial.origin, trial.model, trial.subproblem
            assert model is not None and subproblem is not None
            size, step = np.abs(point.x), np.abs(trial.step)
            scale, held = point.size + float(np.abs(model.gradient) @ size), 0.0
            for k, (term, u) in enumerate(zip(model.terms, trial.multipliers, strict=True)):
                response = self._response(k, term.matrix, size)
                share = float(
                    np.abs(u) @ (response if k in model.expanded else response + np.abs(term.offset))
                )
                scale, held = (scale, held + share) if term.atom.is_set else (scale + share, held)
            scale += min(held, 1e4 * scale)  # a set that stops a wild step has a wild multiplier
            force = (
                step / trial.gamma if subproblem.metric is None else step * subproblem.metric / trial.gamma
            )
            if subproblem.curvature is not None:
                force = force + np.abs(subproblem.curvature @ trial.step)
            floor = max(trial.precision, EPS) * scale + _RESOLUTION * float(
                force @ (size * (step <= 1e-6 * size))
            )
            trial.rounding = scale, floor + self.negligible(trial) + _UNDERFLOW
        return trial.rounding

    def negligible(self, trial: Trial) -> float:
        """At a solution of zero with a value of zero, the scale shrinks with x. The run's path gives one."""
        # A wild start must not set the standard, so the share is capped, at some cost in iterations.
        share = 1e-24 * min(self._first - trial.origin.fun, 1e3)
        if trial.predicted > 1e3 * share:
            return 0.0
        return share if (np.abs(trial.step) <= 1e-5 * self._peak + 1e-12 * self._peak.max()).all() else 0.0

    def loosest(self, trial: Trial) -> float:
        """The most that noise may hide. Where the terms cancel to zero, the run's drop gives the scale."""
        scale, floor = self.measure(trial)
        return max(LOOSEST * scale, floor, 1e-15 * min(self._first - trial.origin.fun, 1e9))

    def _response(self, k: int, J: linear.Matrix, size: Array) -> Array:
        """|J| |x|. For a large J it is kept while x changes little."""
        if linear.is_small(J) or isinstance(J, linear.Selection):
            return linear.magnitudes(J, size)
        known = self._rows.get(k)
        if known is None or known[1] != J.shape or np.abs(size - known[0]).sum() > 0.1 * size.sum():
            known = self._rows[k] = size, J.shape, linear.magnitudes(J, size)
        return known[2]
