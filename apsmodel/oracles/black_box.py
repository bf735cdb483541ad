"""The oracles for an objective that is known, at least in part, only by its subgradients."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.oracles.assembly import Method, exact_oracle, form_model
from apsmodel.oracles.bundle import Bundle
from apsmodel.oracles.exact import LOCALLY_INFEASIBLE, UNBOUNDED, ExactOracle, Outcome
from apsmodel.oracles.penalty import Penalty
from apsmodel.oracles.rounding import EPS
from apsmodel.oracles.scaling import natural_gamma
from apsmodel.oracles.steps import attempt
from apsmodel.oracles.subgradient import SubgradientStepper
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.scheme.run import Ending
from apsmodel.subsolvers.route import SUBGRADIENT

_BUNDLE_STEPS = 30  # in one iteration
_PATIENCE = 40  # iterations without progress

_CERTIFIED = Ending("converged", "Subgradients taken right beside x have a combination that nearly vanishes.")
_UNCERTIFIED = Ending(
    "stalled",
    "The objective has stopped falling, but its subgradients do not show that x is stationary. Check that they "
    "match the function, and that it is weakly convex and free of noise. Atoms give the solver more to work with.",
)
_UNTESTED = Ending(
    "stalled",
    "The subgradient method has stopped making progress, and alone it cannot show that x is stationary. Raise "
    "inner_steps, or leave rule and accelerate at their defaults, which add a test.",
)


class BlackBoxOracle:
    """Subgradient steps and exact differences. When accelerated, a `Bundle` offers lower points and the test."""

    def __init__(self, objective: Objective, start: Point, method: Method, steps: int | None) -> None:
        self.objective, self.counts, self.tol = objective, objective.counts, method.tol
        self.penalty = Penalty(objective, start) if objective.penalties else None
        self.natural = natural_gamma(form_model(objective, method.form), start, None)
        self.start = self.point = self.best = self._offered = start
        self.fun = start.fun
        self._stepper = SubgradientStepper(objective, method.form, steps)
        self._bundle = (
            Bundle(objective, start, self.natural / 10, method.tol, self.penalty)
            if method.accelerate
            else None
        )
        self._idle = 0

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The subgradient method's step, or the bundle's lower point tested against the same d."""
        objective, bundle = self.objective, self._bundle
        trial = attempt(self._stepper, objective, self.point, gamma)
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

    def observe(self, step: Step) -> Ending | None:
        """Move if the candidate was accepted, and end on a certificate or when nothing changes."""
        if step.accepted:
            self.point, self.fun = self._offered, self._offered.fun
        lowest = self.point if self._bundle is None else self._bundle.centre
        gain = self.objective.difference(self.best, lowest)
        if gain >= 0:
            self.best = lowest
        moving = step.gamma * step.d_norm > 1e-9 * np.linalg.norm(step.x) and self._bundle is None
        if gain > 100 * EPS * lowest.size:
            self._idle = 0
        elif step.accepted or not (moving or math.isnan(step.d_norm)) or step.gamma < 1e-30 * self.natural:
            self._idle += 1
        if self.tol == 0:
            return None
        if (
            np.abs(lowest.x).max() > 1e20 * max(1.0, np.abs(self.start.x).max())
            and lowest.fun < self.start.fun
        ):
            return UNBOUNDED
        certified = self._bundle is not None and self._bundle.certified
        if not certified and self._idle < _PATIENCE:
            return None
        if self.penalty is not None and not self.penalty.feasible(self.best):
            self._idle = 0
            if not self.penalty.tighten():
                return LOCALLY_INFEASIBLE
            if self._bundle is not None:
                self._bundle.restart(self.best)
            return None
        return _CERTIFIED if certified else _UNTESTED if self._bundle is None else _UNCERTIFIED

    def outcome(self) -> Outcome:
        """The best point, and what is known there."""
        violation = max(self.objective.violations(self.best).values(), default=0.0)
        measure = math.inf if self._bundle is None else self._bundle.stationarity
        return Outcome(self.best.x, self.best.fun, measure, violation, SUBGRADIENT, {})


def full_oracle(
    objective: Objective, start: Point, method: Method, steps: int | None
) -> tuple[ExactOracle | BlackBoxOracle, float]:
    """The oracle that sees all the data, for any subsolver, and the γ₀ that suits it."""
    if objective.structure.black_boxes:
        box = BlackBoxOracle(objective, start, method, steps)
        return box, box.natural
    if method.subsolver != SUBGRADIENT:
        return exact_oracle(objective, start, method)
    # The subgradient method cannot tell how accurate it is, so the stationarity test keeps its own subsolvers.
    oracle, natural = exact_oracle(objective, start, replace(method, subsolver="auto", accelerate=False))
    oracle.plain = SubgradientStepper(objective, method.form, steps)
    return oracle, natural
