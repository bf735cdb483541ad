"""The exact oracles of a run, and the judgement of when it has converged."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import LOOSEST, Rounding
from apsmodel.steps.trial import (
    Improver,
    ModelStepper,
    Stepper,
    Trial,
    attempt,
    evaluated,
    guard,
    land,
    terms_of,
)
from apsmodel.verdict.endings import (
    CONVERGED,
    LOCALLY_INFEASIBLE,
    NEARLY_CONVERGED,
    PATIENCE,
    STALLS,
    UNBOUNDED,
    Outcome,
)
from apsmodel.verdict.second_opinion import hidden_descent, towards_feasibility
from apsmodel.verdict.stationarity import Finding, examine, safe_step

_FAR = 1e30
_HIDDEN_STEPS = 2000  # the most steps towards tol whose decrease rounding hides


class ExactOracle:
    """Candidates from a stepper, an improver or both, and exact differences.

    Parameters
    ----------
    plain : Stepper or None
        Gives the step y and its d. None when the improver's own model does.
    improver : Improver or None
        Offers a point that is taken in place of y when it is lower.
    prober : ModelStepper
        The model of the stationarity test.
    natural : float
        The γ that suits the prober's scale.
    tol : float or None
        The paper's ε. None is the test that ignores units, and 0 is no test.
    """

    def __init__(
        self,
        start: Point,
        plain: Stepper | None,
        improver: Improver | None,
        prober: ModelStepper,
        rounding: Rounding,
        natural: float,
        tol: float | None,
        demand: float,
    ) -> None:
        self.plain, self.improver, self.prober, self.rounding = plain, improver, prober, rounding
        self.natural, self.tol, self.demand = natural, tol, demand
        self.objective: Objective = prober.objective
        self.penalty: Penalty | None = prober.penalty
        self.counts = self.objective.counts
        self.start = self.point = self.best = start
        self.fun, self.stationarity = start.fun, math.inf
        self.subsolver = ""
        self._trials: list[Trial] = []  # this iteration's, the one proposed first
        self._witness: Trial | None = None  # the latest trial of a model, for multipliers
        self._missed: Trial | None = None  # a step that the stationarity test found from this point
        self._offer: Trial | None = None
        self._idle = 0

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The step at γ, or a lower point that is tested against the same d."""
        better = self._better(gamma)
        plain = None if self.plain is None else self._plain(gamma, better)
        base = better if self.plain is None else plain
        self._trials = [trial for trial in (better, plain) if trial is not None]
        if base is None:
            self.counts["failures"] += 1
            return Proposal(x, math.nan)
        d_norm = base.length / base.gamma
        if self.improver is not None and self._missed is not None:
            self._trials.append(self._missed)
            self._missed = None
        self._trials.sort(key=lambda trial: -trial.decrease if trial.decrease == trial.decrease else math.inf)
        chosen = self._trials[0]
        self.subsolver = base.subsolver or self.subsolver
        self.counts["failures"] += math.isnan(chosen.decrease)
        assert chosen.point is not None
        return Proposal(chosen.point.x, d_norm)

    def _better(self, gamma: float) -> Trial | None:
        if self.improver is None:
            return None
        # Beside a plain step the improver does not depend on γ, so a good offer stands after a rejection.
        offer = self._offer
        if self.plain is None or offer is None or offer.origin is not self.point or not offer.decrease > 0:
            self._offer = attempt(self.improver, self.objective, self.point, gamma)
        return self._offer

    def _plain(self, gamma: float, better: Trial | None) -> Trial | None:
        assert self.plain is not None
        try:
            trial = self.plain.trial(self.point, gamma)
        except SubsolverError:
            return None
        if better is None or not better.decrease >= self.demand * trial.length**2 / gamma:
            evaluated(self.objective, trial)
        guard(trial, self.penalty)
        return trial

    def difference(self, x: Array, y: Array) -> float:
        """f(x) - f(y), term by term."""
        trial, missed = self._trials[0], self._missed
        if missed is not None and trial.gamma < missed.gamma and trial.model is not None:
            # γ is known to be too small. Where rounding hides the decrease, the model knows it better.
            hidden = 10 * self.rounding.measure(trial)[1]
            if abs(trial.decrease) <= hidden and trial.predicted <= hidden:
                return max(trial.decrease, trial.length**2 / trial.gamma)
        return trial.decrease

    def observe(self, step: Step) -> Ending | None:
        """Move if the candidate was accepted, and test for the end when little is left to gain."""
        origin = self.point
        if step.accepted:
            self._move(self._trials[0])
        if self.tol == 0:
            return None
        if step.accepted and (ending := self._runaway(origin, step)) is not None:
            return ending
        ending = None
        if self.tol and step.d_norm <= self.tol:
            # A proximal point's d is a subgradient at y, where a model's speaks of x.
            y = self._trials[0].point if self._trials[0].model is None and self.improver is None else None
            ending = self._meets_tolerance(y if y and not math.isnan(y.fun) else origin, step.gamma)
        if ending is None and self._is_quiet(origin, step):
            ending = self._conclude(step.gamma)
        if ending is None and self._idle >= PATIENCE:
            ending = Ending("stalled", STALLS["idle" if self._trials else "unsolved"])
        return ending

    def _move(self, trial: Trial) -> None:
        assert trial.point is not None
        monotone = self.best is self.point and trial.decrease >= 0
        self.point, self.fun = trial.point, trial.point.fun
        if monotone or self.objective.difference(self.best, self.point) >= 0:
            self.best = self.point
        self.rounding.follow(self.point)
        if self.penalty is not None:
            self.penalty.narrow(self.point)
        if (
            self.penalty is not None
            and trial.model is not None
            and self.penalty.rescale(trial.model, self.point)
        ):
            self._trials = [replace(trial, model=None)]  # its model is in the old scales
            self._witness = None
        elif self.improver is not None:
            self.improver.accepted(trial)

    def _runaway(self, origin: Point, step: Step) -> Ending | None:
        """The end for iterates that keep growing, far past any size that the problem has shown."""
        first, drop, size = self.start, self.start.fun - self.fun, float(np.abs(self.point.x).max())
        far = size > _FAR * max(1.0, float(np.abs(first.x).max()))
        if not (far or abs(drop) > _FAR**2 * max(1.0, first.size)):
            return None
        if drop < 0 and self.best is not self.point:
            return Ending("stalled", STALLS["diverging"])
        if self.penalty is not None and not self.penalty.feasible(self.point):
            self.best = first
            return LOCALLY_INFEASIBLE
        if step.decrease > 1e-9 * drop > 0:
            return UNBOUNDED if drop > 2 * first.size else None
        return Ending("stalled", STALLS["receding"]) if far and size > 1.1 * np.abs(origin.x).max() else None

    def _is_quiet(self, origin: Point, step: Step) -> bool:
        """Whether the iteration's trials promise no more than rounding can hide."""
        modelled = [trial for trial in self._trials if trial.model is not None and trial.origin is origin]
        if not modelled and self._trials:  # a stepper with no model of its own
            if self._witness and step.accepted and step.decrease > 1e-6 * self.start.size:
                self._idle = 0  # plainly not the end, so a probe would be wasted
                return False
            probe = attempt(self.prober, self.objective, origin, min(step.gamma, self.natural))
            modelled = [probe] if probe else []
        self._idle += 1
        if not modelled:
            return False
        self._witness = witness = max(modelled, key=lambda trial: trial.gamma)
        scale, floor = self.rounding.measure(witness)
        self.prober.accuracy = replace(self.prober.accuracy, absolute=floor / 10)
        gain = max(self._trials[0].predicted, self._trials[0].decrease if step.accepted else 0.0)
        if not self.tol:
            self.stationarity = max(gain, 0.0) / scale if scale else 0.0
        if step.accepted and abs(step.decrease) > floor:
            self._idle = 0
        if self._missed is not None and self.improver is None:
            if step.gamma < self._missed.gamma and gain <= 10 * floor:
                return False
            self._missed = None
        stuck = self._idle % 8 == 4 or (not step.accepted and step.decrease == 0)
        return gain <= floor * (1 if step.accepted else 30) or (
            stuck and gain <= self.rounding.loosest(witness)
        )

    def _conclude(self, gamma: float) -> Ending | None:
        assert self._witness is not None
        finding = examine(self.prober, self.rounding, self._witness, self.point, self.natural)
        eager, at_start = self.improver is not None, self.point.fun == self.start.fun
        if finding.verdict != "descent" and (
            hidden := hidden_descent(self.prober, self.rounding, finding, self.natural, eager, at_start)
        ):
            if self.improver is None:
                self.stationarity = self.stationarity if self.tol else hidden.measure
                return Ending("stalled", STALLS["ill-conditioned"])
            finding = hidden
        if finding.verdict == "descent":
            assert finding.trial is not None
            self._missed, self._offer = finding.trial, None
            if self.improver is not None:
                self.improver.restart(finding.trial)
            return None
        if self.penalty is not None and not self.penalty.feasible(self.point):
            self._idle, self._offer = 0, None
            if eager and (closer := towards_feasibility(self.prober, self._witness, self.point)):
                self._missed = closer
                return None
            return None if self.penalty.tighten(100.0) else LOCALLY_INFEASIBLE
        last = finding.trial or self._witness
        if self.penalty is not None and last.model and self.penalty.reset(last.model, last.multipliers):
            self._idle, self._offer = 0, None
            return None
        if not self.tol:
            self.stationarity = finding.measure
        if finding.verdict != "stationary":
            return Ending("stalled", STALLS[finding.verdict])
        self.best = self.point
        if not self.tol:
            self._polish(finding)
            return CONVERGED if self._witness.precision < LOOSEST else NEARLY_CONVERGED
        return self._refine(gamma) or Ending(
            "stalled",
            f"Rounding allows no further decrease, and ‖d‖ = {self.stationarity:.1e} is still above "
            f"tol = {self.tol:g}. The point is as good as floating point allows: raise tol, or leave it out.",
        )

    def _polish(self, finding: Finding) -> None:
        """Take the last steps, whose decrease is too small to see but which still add digits to x."""
        trial = self._witness
        assert trial is not None
        if trial.subproblem is None or trial.precision or self.improver is None:
            return
        # For least squares, the test's own step had the least damping, and so is the most accurate.
        undamped = (
            finding.trial is not None and finding.trial.point is None and not self.prober.model.has_slope
        )
        if undamped and trial.subproblem.curvature is None and all(t.atom.smooth for t in terms_of(trial)):
            trial = finding.trial or trial
        allowed = 4 * self.rounding.measure(trial)[1]
        if trial.point is not self.point:
            point, decrease = land(self.objective, trial.origin, trial.step, terms_of(trial))
            if decrease >= -allowed and self.objective.difference(self.point, point) >= -allowed:
                self.best = point

    @property
    def _unscaled(self) -> ModelStepper:
        """The model whose ‖d‖ is in the user's units."""
        return self.plain if isinstance(self.plain, ModelStepper) else self.prober

    def _refine(self, gamma: float) -> Ending | None:
        """Go on towards `tol` with steps whose decrease rounding hides, for as long as ‖d‖ falls."""
        least, misses = math.inf, 0
        for _ in range(_HIDDEN_STEPS):
            if (ending := self._meets_tolerance(self.point, gamma)) is not None:
                return ending
            if self.stationarity < least:
                least, misses, self.best = self.stationarity, 0, self.point
            else:
                gamma, misses = gamma / 2, misses + 1
            trial = attempt(self.improver or self._unscaled, self.objective, self.point, gamma)
            if misses > 5 or trial is None or math.isnan(trial.decrease):
                break
            best = self.best
            self._move(trial)
            self.best = best
        self.stationarity = least
        return None

    def _meets_tolerance(self, origin: Point, gamma: float) -> Ending | None:
        """Corollary 1: of the steps with ‖d‖ ≤ ε, return the one with the smallest γ, which looks safe."""
        assert self.tol
        measure, trial = safe_step(self._unscaled, self.rounding, origin, gamma)
        self.stationarity = measure
        if trial is None or trial.point is None or not measure <= self.tol:
            return None
        if self.penalty is not None and not self.penalty.feasible(trial.point):
            return None
        self.best, self._witness = trial.point, trial
        return Ending(
            "converged",
            f"‖d‖ = {measure:.1e} is within tol, at γ = {trial.gamma:.3g}, where the model holds.",
        )

    def outcome(self) -> Outcome:
        """The best point, and what is known there."""
        objective, point, witness = self.objective, self.best, self._witness
        if self.tol == 0 and (witness := next((t for t in self._trials if t.model), None)):
            scale = self.rounding.measure(witness)[0]
            self.stationarity = max(witness.predicted, 0.0) / scale if scale else 0.0
        multipliers = {}
        if witness is not None and witness.model is not None:
            for i, u in zip(witness.model.parts, witness.multipliers, strict=True):
                multipliers[i] = u * objective.scales.get(i, 1.0), point.arguments[i]
        violation = objective.violation(point)
        return Outcome(point.x, point.fun, self.stationarity, violation, self.subsolver, multipliers)
