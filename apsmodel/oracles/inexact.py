"""The oracles of the subgradient method on all the data: inexact candidates, and exact differences."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.acceleration.bundle import MOST_CUTS, Bundle
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.oracles.method import Method
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.scheme.run import Ending
from apsmodel.steps.momentum import Extrapolated
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import EPS, Rounding
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.subgradient import SubgradientStepper
from apsmodel.steps.trial import ModelStepper, Trial, attempt
from apsmodel.subsolvers.route import SUBGRADIENT, Route
from apsmodel.verdict import endings
from apsmodel.verdict.report import Outcome, Report, Resume, Workings, outcome_at

_BUNDLE_STEPS = 30  # in one iteration
_LATE = 5  # the iterations given to a bundle that has fewer cuts than there are unknowns
_PATIENCE = 40  # iterations without progress
_LONG = 1e-3  # a rejected step above this share of x was too long, which is no sign of the end
_COLLAPSED = 1e-15  # unless γ has fallen to this share of the one that suits the problem


class InexactOracle:
    """Steps of the subgradient method, which cannot tell how accurate they are.

    For a black box, a `Bundle` offers lower points and gathers the subgradients that can certify one.
    """

    def __init__(self, objective: Objective, start: Point, method: Method, steps: int | None) -> None:
        self.objective, self.counts, self.method = objective, objective.counts, method
        self.penalty = Penalty(objective, start) if objective.penalties else None
        model, boxes = form_model(objective, method.form), objective.structure.black_boxes
        self.natural = natural_gamma(model, start, None)
        self.point = self.best = self._offered = start
        self.fun = start.fun
        own = method.own_stepper(objective, start, self.penalty)
        self._stepper = own or SubgradientStepper(objective, method.form, steps)
        if method.momentum:
            self._stepper = Extrapolated(self._stepper, objective, method.momentum)
        stepper = ModelStepper(model, Route(), method.accuracy, self.penalty)
        self._workings = None if boxes else Workings(stepper, Rounding(start), self.natural)
        self._bundle: Bundle | None = None
        self._bundles = method.accelerate and bool(boxes) and method.follows_form
        self._left = math.inf  # the bundle's iterations
        # With many unknowns a bundle is slower than subgradient steps, so it waits until they are done.
        if self._bundles and objective.n < MOST_CUTS:
            self._start_bundle()
        self._restoring: Trial | None = None
        self._idle = 0

    def _start_bundle(self) -> None:
        self._bundle = Bundle(self.objective, self.best, self.natural / 10, self.method.tol, self.penalty)

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The subgradient method's step, or the bundle's lower point tested against the same d."""
        if self._restoring is not None and self._restoring.point is not None:
            self._offered = self._restoring.point
            return Proposal(self._offered.x, math.sqrt(self._restoring.decrease / gamma))
        bundle, trial = self._bundle, attempt(self._stepper, self.objective, self.point, gamma)
        found = None if trial is None or math.isnan(trial.decrease) else trial.point
        if found is not None and self.penalty is not None and self.penalty.strays(found):
            found = None
        if bundle is not None:
            if found is not None:
                bundle.offer(found)
            bundle.advance(_BUNDLE_STEPS)
        if trial is None or found is None:
            self.counts["failures"] += 1
            return Proposal(x, math.nan)
        self._offered = found if bundle is None else bundle.centre
        return Proposal(self._offered.x, trial.length / gamma)

    def difference(self, x: Array, y: Array) -> float:
        """f(x) - f(y), term by term."""
        return self.objective.difference(self.point, self._offered)

    def advance(self, step: Step) -> Report:
        """Move if the candidate was accepted, and say whether the steps have stopped making progress."""
        if step.accepted:
            self.point, self.fun, self._restoring = self._offered, self._offered.fun, None
            if self._workings is not None:
                self._workings.rounding.follow(self.point)
        bundle = self._bundle
        lowest = self.point if bundle is None else bundle.centre
        gain = self.objective.difference(self.best, lowest)
        if gain >= 0:
            self.best = lowest
        too_long = not step.accepted and not step.gamma * step.d_norm <= _LONG * np.linalg.norm(step.x)
        if gain > 10 * EPS * lowest.size:
            self._idle = 0
        elif not too_long or step.gamma < _COLLAPSED * self.natural:
            self._idle += 1
        self._left -= self.method.tol != 0
        certificate = bundle.stationarity if bundle is not None and bundle.certified else None
        return Report(
            step,
            self.point,
            self.best,
            self.penalty,
            self._workings,
            rest=self._rest(),
            subgradients=certificate,
        )

    def _rest(self) -> Ending | None:
        if self._idle < _PATIENCE and self._left > 0:
            return None
        if self._bundle is not None:
            return endings.UNCERTIFIED if self._left == math.inf else endings.too_few_cuts(MOST_CUTS)
        if self._bundles:
            self._start_bundle()
            self._idle, self._left = 0, _LATE
            return None
        if not self.method.follows_form:
            return endings.OWN_STEPS_STOPPED
        return endings.SUBGRADIENTS_STOPPED if self._workings else endings.UNTESTED

    def resume(self, told: Resume) -> None:
        """Go on with a changed penalty, and from a feasible point if one was found."""
        self._idle, self._restoring = 0, told.descent if told.restores else None
        if self._bundle is not None:
            self._bundle.restart((self._restoring and self._restoring.point) or self.best)
            self._left += _LATE

    def outcome(self) -> Outcome:
        """The best point, and what is known there."""
        measure = math.inf if self._bundle is None else self._bundle.stationarity
        return outcome_at(self.objective, self.best, SUBGRADIENT, stationarity=measure)
