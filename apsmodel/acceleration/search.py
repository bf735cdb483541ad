"""Better candidates from a model: longer steps, curvature, a second-order correction and a line search."""

from __future__ import annotations

import numpy as np

from apsmodel.acceleration import bfgs
from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.linearisation import Linearisation
from apsmodel.models.objective import Point
from apsmodel.steps.correction import correct, offer
from apsmodel.steps.curvature import DENSE, MEASURABLE, curvature_of
from apsmodel.steps.lagrangian import Lagrangian
from apsmodel.steps.rounding import EPS, Rounding
from apsmodel.steps.scaling import Scaling, natural_gamma
from apsmodel.steps.trial import ModelStepper, Trial, evaluated, guard

_LEAST_SHARE = 1e-3  # of its predicted decrease, that a longer step must deliver to be offered
_STALE = 20  # the fewest steps of BFGS between two measurements of the Hessian


class Search:
    """Finds the best step that a model offers, with a proximal parameter of at least γ.

    Attributes
    ----------
    reach : float
        The proximal parameter that the model has lately deserved. It is used when it exceeds γ.
    age : float
        The accepted steps since the curvature of untraced functions was last measured.
    """

    def __init__(
        self, stepper: ModelStepper, rounding: Rounding, start: Point, demand: float, alone: bool
    ) -> None:
        self.alone = alone
        self.stepper, self.rounding, self.demand = stepper, rounding, demand
        self.model, self.objective = stepper.model, stepper.objective
        self._scaling = Scaling(self.model, start)
        stepper.metric = self._scaling.metric
        self.natural = natural_gamma(self.model, start, stepper.metric)
        self.reach = self.natural * (1e6 if not (self.model.curved or self.model.has_slope) else 1.0)
        if self.model.exact and stepper.route.first(stepper.subproblem(start, 1.0)) != "closed-form":
            self.reach *= 1e6  # one solve can then be the whole run: damping only holds back the last digits
        terms = self.model.at(start).terms
        able = stepper.route.choice != "closed-form" and (
            self.objective.program.exact or self.objective.n <= DENSE
        )
        self._learns = able and not any(term.atom.weak_convexity == np.inf for term in terms)
        self._learns &= bool(self.model.curved or self.model.has_slope) and not self.model.gauss_newton
        self._curvature: Matrix | None = None
        self._last: Trial | None = None  # the trial whose multipliers the next exact Hessian takes
        self._engaged = self.model.has_slope  # without a smooth term, not until the model has fallen short
        self._taken: Trial | None = None
        self._damping = 0.0
        self._corrected = False  # whether the last trial needed help
        self.age = 0.0

    def accepted(self, trial: Trial) -> None:
        """Note that the scheme moved to the trial's point."""
        self._taken = trial

    def restart(self, missed: Trial) -> None:
        """Take up the curvature and the reach of a step that was missed."""
        self.reach, self._taken, self._damping = missed.gamma, None, 0.0
        if missed.subproblem is None:
            self.reach, self._curvature = self.natural, None
            return
        theirs, ours = (1.0 if m is None else m for m in (missed.subproblem.metric, self.stepper.metric))
        self.reach *= float(np.median(ours / theirs))
        self._curvature = missed.subproblem.curvature if self._learns else None

    def trial(self, point: Point, gamma: float) -> Trial:
        """A longer step that pays for itself or, failing that, the best version of the step at γ."""
        self._learn(point)
        self.reach = min(max(self.reach, 1e-150), 1e150)
        if not self.alone:  # γ belongs to the plain step, which is in other units
            gamma = self.reach / 100
        while True:
            used = max(gamma, self.reach)
            try:
                trial = self._improved(point, used)
            except SubsolverError:
                if used == gamma:
                    raise
                self.reach = used / 1e3
                continue
            if trial.predicted <= self.rounding.measure(trial)[1]:
                return trial
            share = trial.decrease / trial.predicted
            held = trial.length**2 > 1e-3 * used * trial.predicted  # by the proximal term
            if share > 0.75 and held:
                self.reach = used * (2 if self._corrected else 10 if share > 0.95 else 3)
            elif not share > 0.25:
                self.reach = min(used / 4, 10 * trial.length**2 / trial.predicted)
            if used == gamma or (
                share >= _LEAST_SHARE and trial.decrease >= self.demand * gamma * (trial.length / used) ** 2
            ):
                return trial
            self.reach = min(self.reach, used / 4)

    def _learn(self, point: Point) -> None:
        taken, self._taken = self._taken, None
        if taken is None or taken.model is None:
            return
        after = self.model.at(point)
        self.stepper.metric = self._scaling.update(after, point.x)
        if self._learns and self.objective.program.exact:
            self._last = taken
        elif self._learns:
            self._curvature = self._estimate(taken, after)
        if self.stepper.penalty is not None:
            self.stepper.penalty.relax(taken.model, taken.multipliers)

    def _hessian(self, point: Point, taken: Trial) -> Matrix | None:
        size = self.rounding.typical(point)
        lagrangian = Lagrangian(self.model, point, taken.multipliers, size, EPS * point.size)
        return curvature_of(lagrangian, taken, whole=True).matrix

    def _estimate(self, taken: Trial, after: Linearisation) -> Array | None:
        """BFGS, replaced now and then by differences of gradients, of which there is one for each unknown."""
        self.age += 1
        if self.age >= max(_STALE, 2 * self.objective.n) and self.objective.n <= MEASURABLE and taken.point:
            self.age = 0
            return self._hessian(taken.point, taken)
        return bfgs.updated(self._curvature, self.model, taken, after, self.stepper.metric)

    def _improved(self, point: Point, gamma: float) -> Trial:
        if self._engaged and self._last is not None:
            self._curvature, self._last = self._hessian(point, self._last), None
        curvature = self._curvature if self._engaged else None
        if curvature is not None and self._damping:
            metric = np.ones(self.objective.n) if self.stepper.metric is None else self.stepper.metric
            curvature = linear.add([curvature, linear.diagonal(self._damping * metric)])
        self._damping /= 4
        trial = evaluated(self.objective, self.stepper.trial(point, gamma, curvature))
        guard(trial, self.stepper.penalty)
        self._corrected = False
        if trial.predicted <= 10 * self.rounding.measure(trial)[1] or trial.decrease >= 0.7 * trial.predicted:
            return trial
        assert trial.model is not None
        self._engaged = self._corrected = True
        bend = correct(self.stepper, trial)
        assumed = 0.0 if curvature is None else float(trial.step @ (curvature @ trial.step))
        newton = assumed * gamma > trial.length**2 or trial.model.expanded
        if newton and not trial.decrease >= 0.1 * trial.predicted:
            fraction = self._backtrack(trial, bend)
            # A line search keeps γ growing, so the curvature takes over its job of turning the next step.
            if fraction < 0.3 and trial.length:
                self._damping = 0.3 * trial.predicted / (fraction * trial.length**2)
        return trial

    def _backtrack(self, trial: Trial, bend: np.ndarray) -> float:
        """Search back along the step and its correction, where shrinking γ would change nothing."""
        fraction = 1.0
        for _ in range(10):
            shortfall = 1 - trial.decrease / (2 * fraction * trial.predicted)
            fraction *= min(max(0.5 / shortfall, 0.1), 0.5) if shortfall > 0 else 0.25
            offer(self.stepper, trial, fraction * trial.step + fraction**2 * bend)
            if trial.decrease >= 0.1 * fraction * trial.predicted:
                break
        return fraction
