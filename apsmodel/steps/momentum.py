"""Momentum for any model: its step is taken from a point extrapolated along the last one."""

from __future__ import annotations

import math

from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.trial import Stepper, Trial, evaluated


class Momentum:
    """Gives x + β (x - x₋) for each iterate x in turn, where x₋ is the iterate before.

    One rejection may only mean that γ has grown too large, as it does every other step under APS. A second in
    a row drops the momentum. The model's own step comes next, and passes the test at any safe γ.
    """

    def __init__(self, beta: float) -> None:
        self._beta = beta
        self._last: Array | None = None
        self._retry: Array | None = None  # the point for one more try from the same iterate

    def ahead(self, x: Array) -> Array:
        """The extrapolated point, which is x itself if there is no momentum."""
        last, retry, self._last, self._retry = self._last, self._retry, x, None
        if last is None or last is x:
            return x if retry is None else retry
        self._retry = x + self._beta * (x - last)
        return self._retry


class Extrapolated:
    """Another stepper's steps, from the extrapolated point. Their length, and so d, is from there."""

    def __init__(self, stepper: Stepper, objective: Objective, beta: float) -> None:
        self._stepper, self._objective, self._momentum = stepper, objective, Momentum(beta)

    def trial(self, point: Point, gamma: float) -> Trial:
        """The step from the extrapolated point or, if the objective is undefined there, from the point."""
        objective, ahead = self._objective, self._momentum.ahead(point.x)
        origin = point if ahead is point.x else objective.at(ahead)
        found = evaluated(objective, self._stepper.trial(point if math.isnan(origin.fun) else origin, gamma))
        assert found.point is not None
        step, decrease = found.point.x - point.x, objective.difference(point, found.point)
        return Trial(
            point,
            gamma,
            step,
            found.length,
            found.predicted,
            0.0,
            found.subsolver,
            point=found.point,
            decrease=decrease,
        )
