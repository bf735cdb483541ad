"""The oracles of the subgradient method on all the data: inexact candidates, and exact differences."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.acceleration.bundle import MOST_CUTS, Bundle
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.models.proximal_point import Anchored
from apsmodel.oracles.assembly import Method, exact_oracle
from apsmodel.oracles.exact import ExactOracle
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.scheme.run import Ending, run_nested
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import EPS
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.subgradient import SubgradientStepper
from apsmodel.steps.trial import attempt
from apsmodel.structure.structure import PROXIMAL_POINT
from apsmodel.subsolvers.route import SUBGRADIENT
from apsmodel.verdict.endings import LOCALLY_INFEASIBLE, UNBOUNDED, Outcome

_BUNDLE_STEPS = 30  # in one iteration
_LATE = 5  # the iterations given to a bundle that has fewer cuts than there are unknowns
_PATIENCE = 40  # iterations without progress
_NEGLIGIBLE = 1e-10  # the share of the objective that the other subsolvers may gain at a stationary point

_CERTIFIED = Ending("converged", "Subgradients taken right beside x have a combination that nearly vanishes.")
_UNCERTIFIED = Ending(
    "stalled",
    "The objective has stopped falling, but its subgradients do not show that x is stationary. Check that "
    "they match the function, and that it is weakly convex and free of noise.",
)
_TOO_LARGE = Ending(
    "stalled",
    f"The objective has stopped falling, and with this many unknowns {MOST_CUTS} subgradients do not show "
    "that x is stationary. Raise inner_steps for more accuracy, or write the function with atoms.",
)
_UNTESTED = Ending(
    "stalled",
    "The subgradient method has stopped making progress, and alone it cannot show that x is stationary. "
    "Raise inner_steps, or leave rule and accelerate at their defaults, which add a test.",
)


class InexactOracle:
    """Steps of the subgradient method, which cannot tell how accurate they are.

    So the stationarity test is another's. For a black box it is a `Bundle`'s, which also offers lower points
    and so counts as an acceleration. Otherwise the other subsolvers examine the point where progress stops.
    """

    def __init__(self, objective: Objective, start: Point, method: Method, steps: int | None) -> None:
        self.objective, self.counts, self.method = objective, objective.counts, method
        self.penalty = Penalty(objective, start) if objective.penalties else None
        self.natural = natural_gamma(form_model(objective, method.form), start, None)
        self.start = self.point = self.best = self._offered = start
        self.fun = start.fun
        self._stepper = method.stepper or SubgradientStepper(objective, method.form, steps)
        self._bundle: Bundle | None = None
        self._bundles = method.accelerate and bool(objective.structure.black_boxes) and method.stepper is None
        self._left = math.inf  # the bundle's iterations
        # With many unknowns a bundle is slower than subgradient steps, so it waits until they are done.
        if self._bundles and objective.n < MOST_CUTS:
            self._start_bundle()
        self._verified: Outcome | None = None
        self._idle = 0

    def _start_bundle(self) -> None:
        self._bundle = Bundle(self.objective, self.best, self.natural / 10, self.method.tol, self.penalty)

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The subgradient method's step, or the bundle's lower point tested against the same d."""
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

    def observe(self, step: Step) -> Ending | None:
        """Move if the candidate was accepted, and end on a certificate or when nothing changes."""
        if step.accepted:
            self.point, self.fun = self._offered, self._offered.fun
        lowest = self.point if self._bundle is None else self._bundle.centre
        gain = self.objective.difference(self.best, lowest)
        if gain >= 0:
            self.best = lowest
        # While γ comes down from too high, its rejections are no sign of the end.
        too_long = not step.accepted and not step.gamma * step.d_norm <= 1e-3 * np.linalg.norm(step.x)
        if gain > 10 * EPS * lowest.size:
            self._idle = 0
        elif not too_long or step.gamma < 1e-15 * self.natural:
            self._idle += 1
        if self.method.tol == 0:
            return None
        far = np.abs(lowest.x).max() > 1e20 * max(1.0, np.abs(self.start.x).max())
        if far and lowest.fun < self.start.fun:
            return UNBOUNDED
        certified = self._bundle is not None and self._bundle.certified
        self._left -= 1
        return self._conclude(certified) if certified or self._idle >= _PATIENCE or self._left <= 0 else None

    def _conclude(self, certified: bool) -> Ending | None:
        if self.penalty is not None and not self.penalty.feasible(self.best):
            self._idle = 0
            if not self.penalty.tighten():
                return LOCALLY_INFEASIBLE
            if self._bundle is not None:
                self._bundle.restart(self.best)
                self._left += _LATE
            return None
        if self._bundle is not None:
            return _CERTIFIED if certified else _UNCERTIFIED if self._left == math.inf else _TOO_LARGE
        if self._bundles:
            self._start_bundle()
            self._idle, self._left = 0, _LATE
            return None
        untested = self.objective.structure.black_boxes and self.method.stepper is None
        return _UNTESTED if untested else self._examine()

    def _examine(self) -> Ending:
        """The point is stationary if an accelerated run from it converges with next to nothing gained."""
        objective, tol = Objective(self.objective.structure, self.counts), self.method.tol
        here = objective.at(self.best.x)
        judge = SUBGRADIENT if objective.structure.black_boxes else "auto"
        oracle, natural = full_oracle(objective, here, Method(self.method.form, judge, tol=tol), None)
        ending = run_nested(oracle, here.x, natural, _PATIENCE)
        outcome = oracle.outcome()
        gain = here.fun - outcome.fun
        allowed = tol**2 * self.natural if tol else _NEGLIGIBLE * (here.size + 1e-4 * self.start.size)
        if ending.status == "converged" and gain <= allowed:
            self._verified = replace(outcome, subsolver=SUBGRADIENT)
            return ending
        if self.method.stepper is not None:
            return Ending(
                "stalled", f"The model's steps have stopped with {gain:.1e} still to gain. Check them."
            )
        return Ending(
            "stalled",
            "The subgradient method has stopped making progress short of a stationary point: the other "
            f'subsolvers lower the objective by {gain:.1e} more. Raise inner_steps, or use subsolver="auto".',
        )

    def outcome(self) -> Outcome:
        """The best point, and what is known there."""
        violation = self.objective.violation(self.best)
        measure = math.inf if self._bundle is None else self._bundle.stationarity
        return self._verified or Outcome(self.best.x, self.best.fun, measure, violation, SUBGRADIENT, {})


def full_oracle(
    objective: Objective, start: Point, method: Method, steps: int | None
) -> tuple[ExactOracle | InexactOracle, float]:
    """The oracle that sees all the data, for any subsolver, and the γ₀ that suits it."""
    if method.subsolver != SUBGRADIENT:
        return exact_oracle(objective, start, method)
    oracle = InexactOracle(objective, start, method, steps)
    return oracle, oracle.natural


def black_box_prox(objective: Objective, x: Array, gamma: float, start: Array) -> Array:
    """The proximal point of x, found from a feasible start, for an objective with a black box."""
    anchored = Anchored(objective.structure)
    anchored.move(x, gamma)
    inner = Objective(anchored.structure, objective.counts)
    oracle = InexactOracle(inner, inner.at(start), Method(PROXIMAL_POINT, SUBGRADIENT), None)
    ending = run_nested(oracle, start, min(oracle.natural, gamma), 10 * _PATIENCE)
    if ending.status == "unbounded":
        raise SubsolverError("The proximal subproblem is unbounded.")
    return oracle.best.x
