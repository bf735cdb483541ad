"""A limited-memory quasi-Newton candidate for prox-gradient steps of any size and with any prox."""

from __future__ import annotations

import math

from apsmodel.acceleration.memory import Memory
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.trial import ModelStepper, Trial, attempt, evaluated


class LimitedMemory:
    """L-BFGS on the residual x - T(x) of the prox-gradient map T.

    The candidate is T of the quasi-Newton point, so that it lies in the prox's domain. T keeps
    one step length for as long as the descent inequality allows, since the pairs describe that T alone.
    """

    def __init__(self, stepper: ModelStepper) -> None:
        self.stepper, self.objective = stepper, stepper.objective
        self._memory = Memory(self.objective.n)
        self._last: tuple[Point, Array] | None = None
        self._length = 0.0

    def accepted(self, trial: Trial) -> None:
        """Nothing to note: pairs are formed from the points at which steps are asked for."""

    def restart(self, missed: Trial | None = None) -> None:
        """Forget the pairs."""
        self._memory.clear()
        self._last, self._length = None, 0.0

    def trial(self, point: Point, gamma: float) -> Trial:
        """The best point found along the quasi-Newton direction."""
        self._length = self._length or gamma
        for _ in range(60):
            plain = evaluated(self.objective, self.stepper.trial(point, self._length))
            if plain.predicted - plain.decrease <= plain.length**2 / (2 * self._length) + 1e-14 * point.size:
                break
            length = self._length / 2
            self.restart()
            self._length = length
        self._remember(point, -plain.step)
        if not len(self._memory):
            return plain
        direction = self._memory.solve(plain.step, lambda v: self._memory.scale() * v)
        for fraction in (1.0, 0.4, 0.1, 0.02):
            guess = self.objective.at(point.x + plain.step + fraction * (direction - plain.step))
            onward = (
                None
                if math.isnan(guess.smooth)
                else attempt(self.stepper, self.objective, guess, self._length)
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
            self._memory.add(point.x - self._last[0].x, residual - self._last[1])
        self._last = point, residual
