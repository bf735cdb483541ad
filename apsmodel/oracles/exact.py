"""The exact oracles: candidates from a stepper, an improver or both, and exact differences."""

from __future__ import annotations

import math
from dataclasses import replace

from apsmodel.acceleration.shortcut import Shortcut
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.steps.trial import Improver, ModelStepper, Stepper, Trial, attempt, evaluated, guard
from apsmodel.verdict.report import Outcome, Report, Resume, Workings, outcome_at

_HIDDEN = 10.0  # a decrease within this many floors of rounding says nothing about its step


class ExactOracle:
    """Proposes the plain step or a lower point, to be tested against the plain step's d.

    Parameters
    ----------
    plain : Stepper or None
        Gives the step y and its d. None when the improver's own model does.
    improver : Improver or None
        Offers a point that is taken in place of y when it is lower.
    demand : float
        The σ/2 of the rule's test.
    shortcut : Shortcut or None
        Now and then offers a stationary point, which is tested first against a bound on d.
    """

    def __init__(
        self,
        start: Point,
        plain: Stepper | None,
        improver: Improver | None,
        workings: Workings,
        demand: float,
        shortcut: Shortcut | None = None,
    ) -> None:
        self.plain, self.improver, self.workings, self.demand = plain, improver, workings, demand
        self.objective, self.penalty = workings.stepper.objective, workings.stepper.penalty
        self.shortcut, self.counts = shortcut, self.objective.counts
        self.point = self.best = start
        self.fun, self.subsolver = start.fun, ""
        self._trials: list[Trial] = []  # this iteration's, the one proposed first
        self._modelled: Trial | None = None  # the latest trial of a model, for its multipliers
        self._offer: Trial | None = None
        self._told = Resume()  # what the judge last asked for, until it is done

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The step at γ, or a lower point that is tested against the same d."""
        missed = self._told.descent
        if missed is not None and missed.point is not None and self._told.restores:
            self._trials = [missed]
            return Proposal(missed.point.x, math.sqrt(missed.decrease / gamma))
        far = None if self.shortcut is None or missed else self.shortcut.offer(self.point, gamma)
        if far is not None and (proposal := self._unchecked(far)) is not None:
            return proposal
        better = self._better(gamma)
        plain = None if self.plain is None else self._plain(gamma, better)
        base = better if self.plain is None else plain
        self._trials = [trial for trial in (better, plain) if trial is not None]
        if self.shortcut is not None:
            self.shortcut.count(self._trials)
        if far is not None and far.point is not None:  # solving may have raised the penalty's weight
            self._trials.append(replace(far, decrease=self.objective.difference(self.point, far.point)))
        if missed is not None and self.improver is not None:
            self._trials.append(missed)
            base, self._told = base or missed, Resume()
        if base is None:
            self.counts["failures"] += 1
            return Proposal(x, math.nan)
        self._trials.sort(key=lambda trial: -trial.decrease if trial.decrease == trial.decrease else math.inf)
        chosen = self._trials[0]
        self.subsolver = base.subsolver or self.subsolver
        self.counts["failures"] += math.isnan(chosen.decrease)
        assert chosen.point is not None
        return Proposal(chosen.point.x, base.length / base.gamma)

    def _unchecked(self, far: Trial) -> Proposal | None:
        """The shortcut's point, if it passes the rule's test whatever the plain step may be."""
        assert self.shortcut is not None and far.point is not None
        self._offer = None
        stepper = self.plain if isinstance(self.plain, ModelStepper) else self.workings.stepper
        bound = self.shortcut.bound(stepper, self.point, far.gamma)
        if not far.decrease >= self.demand * far.gamma * bound**2:
            return None
        self._trials, self.subsolver = [far], far.subsolver
        return Proposal(far.point.x, bound)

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
        trial = self._trials[0]
        if self._told.descent is not None and not self._told.restores and trial.model is not None:
            # γ is known to be too small. Where rounding hides the decrease, the model knows it better.
            hidden = _HIDDEN * self.workings.rounding.measure(trial)[1]
            if abs(trial.decrease) <= hidden and trial.predicted <= hidden:
                return max(trial.decrease, trial.length**2 / trial.gamma)
            self._told = Resume()
        return trial.decrease

    def advance(self, step: Step) -> Report:
        """Move if the candidate was accepted."""
        if step.accepted:
            self._move(self._trials[0])
            if self.shortcut is not None and (witness := self.shortcut.witness(self.point, step.gamma)):
                self._trials = [witness]
        self._modelled = next((trial for trial in self._trials if trial.model), self._modelled)
        return Report(step, self.point, self.best, self.penalty, self.workings, self._trials)

    def _move(self, trial: Trial) -> None:
        assert trial.point is not None
        monotone = self.best is self.point and trial.decrease >= 0
        self.point, self.fun = trial.point, trial.point.fun
        if monotone or self.objective.difference(self.best, self.point) >= 0:
            self.best = self.point
        self.workings.rounding.follow(self.point)
        self._told = Resume() if self._told.restores else self._told
        if self.penalty is not None and self.penalty.follow(self.point, trial.model):
            self._trials, self._modelled = (
                [replace(trial, model=None)],
                None,
            )  # its model is in the old scales
        elif self.improver is not None:
            self.improver.accepted(trial)

    def resume(self, told: Resume) -> None:
        """Take up a step that was missed, or a change of the penalty."""
        self._told, self._offer = told, None
        if told.descent is not None and self.improver is not None:
            self.improver.restart(told.descent)

    def outcome(self) -> Outcome:
        """The best point, and what is known there."""
        return outcome_at(self.objective, self.best, self.subsolver, self._modelled)
