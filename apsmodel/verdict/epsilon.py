"""The paper's test, for `tol=ε`: a small ‖d‖ at a γ where the model holds."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.models.objective import Point
from apsmodel.steps.rounding import EPS
from apsmodel.steps.trial import Trial, attempt, land, terms_of
from apsmodel.verdict import endings
from apsmodel.verdict.certificate import Certificate
from apsmodel.verdict.report import Answer, Report, Workings

_MODEL_FACTOR = 6  # a model's ‖d‖ ≤ ε/6 at a safe γ bounds the Moreau gradient at 1/(2ρ) by ε
_LOWERINGS = 200
_POLISHES, _MISSES = 200, 3  # steps whose decrease rounding hides: the most, and the most that do not help


class Epsilon:
    """Tests points against the user's `tol`.

    Attributes
    ----------
    measure : float or None
        ‖d‖ at the last point that was tested.
    """

    def __init__(self, tol: float, proximal_point: bool) -> None:
        self._tol, self._proximal_point = tol, proximal_point
        self._needed = tol if proximal_point else tol / _MODEL_FACTOR
        self.measure: float | None = None

    def met(self, report: Report) -> Answer | None:
        """The end, if this iteration's ‖d‖ is small and stays so at a safe γ."""
        step, trials = report.step, report.trials
        if not (trials and report.workings and step.d_norm <= self._needed):
            return None
        # A proximal point's d is a subgradient at y, where a model's speaks of x.
        y = trials[0].point if self._proximal_point and trials[0].model is None else None
        return self._passed(
            report.workings, y if y and not math.isnan(y.fun) else trials[0].origin, step.gamma
        )

    def refined(self, certificate: Certificate, point: Point, gamma: float) -> Answer:
        """Go on with steps whose decrease rounding hides, for as long as ‖d‖ falls."""
        least, best, misses = math.inf, point, 0
        gamma = max(gamma, certificate.workings.natural)  # a tiny one would measure the rounding of x
        for _ in range(_POLISHES):
            if (answer := self._passed(certificate.workings, point, gamma)) is not None:
                return answer
            if self.measure is not None and self.measure < least:
                least, best, misses = self.measure, point, 0
            elif (misses := misses + 1) > _MISSES:
                break
            if (trial := certificate.examine(point).trial) is None:
                break
            point = trial.point or land(certificate.objective, point, trial.step, terms_of(trial))[0]
            if math.isnan(point.fun):
                break
        return Answer(endings.above_tol(least, self._tol), best, stationarity=least)

    def _passed(self, workings: Workings, point: Point, gamma: float) -> Answer | None:
        """The paper's output: y for a proximal point, and for a model the x that its step leaves."""
        stepper = workings.plain or workings.stepper
        self.measure, trial = _safe_step(workings, point, gamma)
        if trial is None or trial.point is None or not self.measure <= self._needed:
            return None
        point = trial.point if stepper.model.exact else point
        if stepper.penalty is not None and not stepper.penalty.feasible(point):
            return None
        return Answer(endings.meets_tol(self.measure, trial.gamma), point, trial, self.measure)


def _safe_step(workings: Workings, point: Point, gamma: float) -> tuple[float, Trial | None]:
    """‖d‖ at the largest γ, no more than the one given, at which the model's error looks safe.

    The paper's threshold is 1/(2(τ + ρ)), and along a step the model's error shows τ. The measure includes
    what the rounding of x can hide.
    """
    stepper = workings.plain or workings.stepper
    for _ in range(_LOWERINGS):
        trial = attempt(stepper, stepper.objective, point, gamma)
        if trial is None or math.isnan(trial.decrease):
            gamma /= 4
            continue
        allowed = trial.length**2 / (4 * gamma) + 4 * workings.rounding.measure(trial)[1]
        error = abs(trial.predicted - trial.decrease)
        if error <= allowed:
            return max(trial.length, EPS * float(np.linalg.norm(point.x))) / gamma, trial
        gamma *= min(0.5, max(allowed / error, 1e-3))
    return math.inf, None
