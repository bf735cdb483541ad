"""The scale of the objective at a point, and the least decrease that floating point can show."""

from __future__ import annotations

from typing import Any

import numpy as np

from apsmodel import linear
from apsmodel.linear import Array
from apsmodel.models.objective import Point
from apsmodel.oracles.steps import Trial

EPS = float(np.finfo(float).eps)
_RESOLUTION = 1e-11  # a change of x that is this small, relatively, is not worth a step
_ATTAINABLE = {"first-order": 1e-9, "cvxpy": 1e-10}  # iterative subsolvers stop short of rounding


class Rounding:
    """Follows a run, and measures its trials in units that scale with the problem."""

    def __init__(self, start: Point) -> None:
        self._first, self._peak = start.fun, np.abs(start.x)
        self._rows: dict[int, tuple[Array, Any, Array]] = {}

    def follow(self, point: Point) -> None:
        """Note a new iterate."""
        self._peak = np.maximum(self._peak, np.abs(point.x))

    def measure(self, trial: Trial) -> tuple[float, float]:
        """The scale, and the floor under which the trial's predicted decrease means nothing.

        The scale is the sum of the terms' magnitudes and of their responses to a relative change of x.
        """
        if trial.rounding is None:
            point, model, subproblem = trial.origin, trial.model, trial.subproblem
            assert model is not None and subproblem is not None
            size, step = np.abs(point.x), np.abs(trial.step)
            scale = point.size + float(np.abs(model.gradient) @ size)
            for k, (term, u) in enumerate(zip(model.terms, trial.multipliers, strict=True)):
                response = self._response(k, term.matrix, size)
                scale += float(
                    np.abs(u) @ (response if k in model.expanded else response + np.abs(term.offset))
                )
            force = (
                step / trial.gamma if subproblem.metric is None else step * subproblem.metric / trial.gamma
            )
            if subproblem.curvature is not None:
                force = force + np.abs(subproblem.curvature @ trial.step)
            floor = _ATTAINABLE.get(trial.subsolver, EPS) * scale + _RESOLUTION * float(force @ size)
            # At a solution of zero with a value of zero, everything above shrinks with x.
            negligible = 1e-24 * (self._first - point.fun)
            if (
                trial.predicted <= 1e3 * negligible
                and (step <= 1e-9 * (self._peak + 1e-3 * self._peak.max())).all()
            ):
                floor += negligible
            trial.rounding = scale, floor
        return trial.rounding

    def _response(self, k: int, J: linear.Matrix, size: Array) -> Array:
        """|J| |x|, or for a large J an estimate that is kept while x changes little."""
        if isinstance(J, linear.Selection):
            return np.abs(J @ size)
        if linear.is_small(J) and isinstance(J, np.ndarray):
            return np.abs(J) @ size
        known = self._rows.get(k)
        if known is None or known[1] != J.shape or np.abs(size - known[0]).sum() > 0.1 * size.sum():
            signs = np.random.default_rng(0).choice([-1.0, 1.0], len(size))
            known = self._rows[k] = size, J.shape, 2 * np.abs(J @ (signs * size))
        return known[2]
