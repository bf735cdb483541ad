"""When a point is worth testing, and whether the run has settled enough for `rtol` to apply."""

from __future__ import annotations

import math
from dataclasses import replace

from apsmodel.scheme.run import Ending
from apsmodel.steps.rounding import CLEAR, EPS
from apsmodel.steps.trial import Trial
from apsmodel.verdict import endings
from apsmodel.verdict.report import Report, Resume
from apsmodel.verdict.tolerances import Tolerances

_PATIENCE = 200  # iterations without progress: enough to halve γ from any start down to rounding
_NOISE = 5.0  # an accepted gain of this many floors may be nothing but rounding
_REJECTED = 30.0  # a rejected step whose promise is within this many floors was probably lost in rounding
_STUCK = 4  # idle iterations after which noise is suspected
_RETRY = 4.0  # after a test against rtol fails, the promise must fall this many times before the next
_STRETCHES, _MARGIN = 8, 10.0  # the run is cut into so many, and what they predict must beat rtol so far
_SPENT = 1e-24  # with no model to give a scale, this share of the run's decrease is no progress


class Schedule:
    """Follows the trials' promises, and the iterations that make no progress.

    Attributes
    ----------
    witness : Trial or None
        The last iteration's trial of the model that is tested, if it speaks for the present point.
    """

    def __init__(self, rtol: float, accelerated: bool) -> None:
        self._rtol, self._accelerated = rtol, accelerated
        self.witness: Trial | None = None
        self._funs: list[float] = []  # after each accepted step, if there is an rtol
        self._idle, self._next, self._gain, self._failed = 0, 0, math.inf, math.inf

    def is_due(self, report: Report, tolerances: Tolerances | None) -> bool:
        """Whether little seems left to gain."""
        step, point = report.step, report.point
        self.witness = None
        if report.rest or report.subgradients is not None:
            return True
        if tolerances is None or point is None or report.workings is None:
            return False
        stepper, trials = report.workings.stepper, report.trials
        own = [trial for trial in trials if trial.model and trial.model.parts == stepper.model.kept]
        floor = CLEAR * EPS * point.size + _SPENT * tolerances.sizes.drop(point)
        self._gain = gain = max(trials[0].predicted if own else 0.0, step.decrease if step.accepted else 0.0)
        if own:
            witness = max(own, key=lambda trial: trial.gamma)
            floor = tolerances.sizes.measure(witness)[1]
            stepper.accuracy = replace(
                stepper.accuracy, absolute=max(floor, self._rtol * abs(point.fun)) / 10
            )
            self.witness = witness if witness.origin is point or step.decrease >= -floor else None
        if step.accepted and abs(step.decrease) > floor:
            self._idle = self._next = 0
        else:
            self._idle += 1
        self._funs += [point.fun] * (step.accepted and self._rtol > 0)
        trusted = stepper.model.exact or self._tail() <= self._rtol * abs(point.fun) / _MARGIN
        tolerances.rtol = self._rtol * trusted
        if own and trials[0].claim:
            return True
        if own and stepper.model.exact and point.size <= CLEAR * EPS * tolerances.sizes.drop(point):
            here = replace(witness, origin=point, model=stepper.model.at(point), rounding=None)
            if tolerances.at_lower_bound(point, here):  # which needs no further subproblem to show
                self.witness = replace(here, step=0 * here.step, predicted=0.0, point=point, decrease=0.0)
                return True
            zero = EPS * tolerances.sizes.at_kinks(
                here, stepper.objective.counted
            )  # so aim no lower than that
            stepper.accuracy = replace(stepper.accuracy, absolute=max(stepper.accuracy.absolute, 4 * zero))
        if gain <= tolerances.rtol * abs(point.fun) and gain < self._failed / _RETRY and trials:
            self._failed = gain
            return report.penalty is None or report.penalty.feasible(point)
        if not trials or self._idle < self._next:
            return self._idle >= _PATIENCE
        if gain <= floor * (_NOISE if step.accepted else _REJECTED) and (own or self._idle):
            return True
        stuck = self._idle % (2 * _STUCK) == _STUCK or (not step.accepted and step.decrease == 0)
        return self._idle >= _PATIENCE or bool(stuck and own and gain <= tolerances.loosest(witness))

    def _tail(self) -> float:
        """What is left, if the last two stretches of the run begin a geometric series.

        A model sees only as far as its step. In a curved valley that is a small part of what is left.
        """
        funs, stretch = self._funs, max(len(self._funs) // _STRETCHES, 1)
        if len(funs) <= 2 * stretch:
            return math.inf
        before, after = funs[-1 - 2 * stretch] - funs[-1 - stretch], funs[-1 - stretch] - funs[-1]
        return max(after, after * after / (before - after)) if 0 <= after < before else math.inf

    def resumed(self, resume: Resume) -> None:
        """A run that cannot take the descent has to find it, so the tests are spaced out."""
        if resume.descent is None or resume.restores:
            self._idle = self._next = 0
        elif not self._accelerated or self._idle > 2 * _STUCK:
            self._next = min(2 * self._idle, _PATIENCE) if not self._accelerated else 0

    def exhausted(self, report: Report) -> Ending | None:
        """The end for a run that does not go on from a point that is not stationary."""
        if report.rest or self._idle < _PATIENCE:
            return report.rest
        if not report.trials:
            return endings.UNSOLVED
        lost = self.witness is not None and self._gain <= CLEAR * EPS * self.witness.origin.size
        return endings.ILL_CONDITIONED if lost and not self._accelerated else endings.IDLE

    def on_offer(self, report: Report) -> float | None:
        """What the last trial of a model promised, as a share of the scale."""
        trial = next((trial for trial in report.trials if trial.model), None)
        if trial is None or report.workings is None:
            return None
        scale = report.workings.rounding.measure(trial)[0]
        return max(trial.predicted, 0.0) / scale if scale else 0.0
