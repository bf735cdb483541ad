"""A limited-memory quasi-Newton candidate for prox-gradient steps of any size and with any prox."""

from __future__ import annotations

from collections import deque

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.trial import ModelStepper, Trial, attempt, evaluated, land

_MEMORY = 20


class LimitedMemory:
    """L-BFGS on the gradient or, beside a prox, on the residual x - T(x) of the prox-gradient map T.

    With a prox, the candidate is T of the quasi-Newton point, so that it lies in the prox's domain. T keeps
    one step length for as long as the descent inequality allows, since the pairs describe that T alone.
    """

    def __init__(self, stepper: ModelStepper) -> None:
        self.stepper, self.objective = stepper, stepper.objective
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._last: tuple[Point, Array] | None = None
        self._length = 0.0

    def accepted(self, trial: Trial) -> None:
        """Nothing to note: pairs are formed from the points at which steps are asked for."""

    def restart(self, missed: Trial | None = None) -> None:
        """Forget the pairs."""
        self._pairs.clear()
        self._last, self._length = None, 0.0

    def trial(self, point: Point, gamma: float) -> Trial:
        """The best point found along the quasi-Newton direction."""
        model = self.stepper.model.at(point)
        return self._beside_prox(point, gamma) if model.terms else self._smooth(point, model.gradient, gamma)

    def _smooth(self, point: Point, gradient: Array, gamma: float) -> Trial:
        direction = self._direction(point, gradient, gamma)
        slope = -float(gradient @ direction)
        best = Trial(point, gamma, direction, float(np.linalg.norm(direction)), slope / 2)
        fraction = 1.0
        for _ in range(20):
            there, decrease = land(self.objective, point, fraction * direction)
            improved = not decrease <= best.decrease
            if improved and (decrease == decrease or best.point is None):
                best.point, best.decrease = there, decrease
            if fraction >= 1 and improved and decrease > 0.9 * fraction * slope > 0:
                fraction *= 4  # no curvature was met
            elif best.decrease >= 1e-4 * min(fraction, 1) * slope or slope * fraction < 1e-17 * point.size:
                break
            else:
                shortfall = 1 - decrease / (fraction * slope)
                fraction *= min(max(0.5 / shortfall, 0.1), 0.5) if shortfall > 0 else 0.1
        return best

    def _beside_prox(self, point: Point, gamma: float) -> Trial:
        self._length = self._length or gamma
        for _ in range(60):
            plain = evaluated(self.objective, self.stepper.trial(point, self._length))
            if plain.predicted - plain.decrease <= plain.length**2 / (2 * self._length) + 1e-14 * point.size:
                break
            length = self._length / 2
            self.restart()
            self._length = length
        direction = self._direction(point, -plain.step, 1.0)
        for fraction in (1.0, 0.4, 0.1, 0.02) if self._pairs else ():
            guess = self.objective.at(point.x + plain.step + fraction * (direction - plain.step))
            onward = (
                None if np.isnan(guess.smooth) else attempt(self.stepper, self.objective, guess, self._length)
            )
            if onward is not None and onward.point is not None:
                decrease = self.objective.difference(point, onward.point)
                if decrease >= plain.decrease:
                    self._remember(guess, -onward.step)
                    return Trial(
                        point,
                        gamma,
                        onward.point.x - point.x,
                        plain.length,
                        decrease,
                        point=onward.point,
                        decrease=decrease,
                    )
        return plain

    def _remember(self, point: Point, residual: Array) -> None:
        if self._last is not None and self._last[0] is not point:
            s, y = point.x - self._last[0].x, residual - self._last[1]
            bend = float(s @ y)
            if bend > 1e-12 * np.linalg.norm(s) * np.linalg.norm(y):
                self._pairs.append((s, y, bend))
        self._last = point, residual

    def _direction(self, point: Point, residual: Array, first: float) -> Array:
        """The two-loop recursion."""
        self._remember(point, residual)
        direction, shares = -residual, []
        for s, y, bend in reversed(self._pairs):
            shares.append(float(s @ direction) / bend)
            direction -= shares[-1] * y
        direction *= (
            self._pairs[-1][2] / float(self._pairs[-1][1] @ self._pairs[-1][1]) if self._pairs else first
        )
        for (s, y, bend), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - float(y @ direction) / bend) * s
        return direction
