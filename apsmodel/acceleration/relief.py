"""A second source of candidates, which joins in when the first one crawls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from apsmodel.acceleration.choice import STEPS
from apsmodel.acceleration.quasi_newton import LONGEST, QuasiNewton
from apsmodel.models.linearisation import Model
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.trial import Improver, Trial, attempt

_CRAWL = 0.02  # a step that gains less than this share of the objective is slow
_SETTLED = 1e-12  # a trial that promises less than this share of the objective is left as it is
_LOSSES = 6  # in a row, after which the second source rests


class Relieved:
    """The first improver's trials, moved to the second's point whenever that is lower.

    Gauss-Newton is relieved by quasi-Newton when residuals are large, and L-BFGS by Newton when the problem
    is badly conditioned. The second is made after `patience` slow steps.
    """

    def __init__(
        self, first: Improver, second: Callable[[Point], Improver], objective: Objective, patience: int
    ) -> None:
        self.first, self._make, self.objective, self._patience = first, second, objective, patience
        self._second: Improver | None = None
        self._offer: Trial | None = None
        self._slow = self._losses = 0

    def trial(self, point: Point, gamma: float) -> Trial:
        """The better of the two."""
        trial = self.first.trial(point, gamma)
        if self._second is None and self._slow >= self._patience:
            self._second, self._losses = self._make(point), 0
        if self._second is None:
            return trial
        if self._offer is None or self._offer.origin is not point:
            self._offer = attempt(self._second, self.objective, point, gamma)
        offer = self._offer
        wins = offer is not None and offer.decrease > 0 and not trial.decrease >= offer.decrease
        self._losses = 0 if wins else self._losses + 1
        return replace(trial, point=offer.point, decrease=offer.decrease) if offer and wins else trial

    def accepted(self, trial: Trial) -> None:
        """Both learn from the step, whoever found it."""
        self.first.accepted(trial)
        self._slow += trial.decrease < _CRAWL * trial.origin.size
        if self._losses >= _LOSSES:
            self._second, self._slow, self._losses, self._patience = None, 0, 0, 2 * self._patience
        if self._second is not None and self._offer is not None:
            self._second.accepted(replace(self._offer, point=trial.point, decrease=trial.decrease))

    def restart(self, missed: Trial) -> None:
        """Only the first shares the stationarity test's model."""
        self.first.restart(missed)


class Continued:
    """Gauss-Newton's trials, carried on by quasi-Newton steps once `patience` of them have not been enough.

    The steps double in number while they gain more for their work than the trial did, and else halve.
    """

    def __init__(self, first: Improver, model: Model, patience: int) -> None:
        self.first, self.model, self._wait, self._patience = first, model, patience, patience
        self._second: QuasiNewton | None = None
        self._steps = STEPS

    def trial(self, point: Point, gamma: float) -> Trial:
        """The first improver's, with its point moved on."""
        trial = self.first.trial(point, gamma)
        self._wait -= 1
        if self._wait >= 0 or not abs(trial.predicted) > _SETTLED * point.size:
            return trial
        start, gained = (trial.point, trial.decrease) if trial.point and trial.decrease > 0 else (point, 0.0)
        self._second = self._second or QuasiNewton(self.model, start)
        there, more = self._second.run(start, self._steps)
        if more * STEPS > gained * self._steps:
            self._steps = min(2 * self._steps, LONGEST)
        elif self._steps > STEPS:
            self._steps //= 2
        else:
            self._wait = self._patience = 2 * self._patience
        return replace(trial, point=there, decrease=gained + more) if more > 0 else trial

    def accepted(self, trial: Trial) -> None:
        """The second needs no telling."""
        self.first.accepted(trial)

    def restart(self, missed: Trial) -> None:
        """Only the first shares the stationarity test's model."""
        self.first.restart(missed)
