"""The verdict on a run that samples. Samples prove nothing, so it succeeds only to an `rtol`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import ACCEPTABLE, Penalty
from apsmodel.verdict import endings
from apsmodel.verdict.gaps import RowGap, Source, StreamGap, standard_error
from apsmodel.verdict.judge import Judge
from apsmodel.verdict.report import Decision, Minimiser, Outcome, Report, Resume, outcome_at
from apsmodel.verdict.restoration import restored
from apsmodel.verdict.runaway import Path

EXHAUSTED = Ending("stalled", "The sampler ran out of data. x is the last point accepted.")
MOTIONLESS = Ending("stalled", "The steps no longer move x, and samples cannot prove convergence.")
NOISE_FLOOR = Ending(
    "stalled",
    "The run has reached the noise floor: noise in its largest batch hides any further decrease, and samples "
    "cannot prove convergence. For more accuracy, solve again from result.x with a larger batch_size, and "
    "give the unknowns similar scales.",
)
_FALLING = Ending(
    "stalled",
    "x has grown without limit, and the objective fell on the batches drawn, but a larger sample does not "
    "confirm that. A rare and large loss may have been missed. Add a bound, or use a larger batch_size.",
)
_MISLED = Ending(
    "stalled",
    "x has grown without limit, and the objective fell on the batches drawn but rose on all the rows. They "
    'miss a few rows with a large loss. Use "auto" or a larger batch_size.',
)
_DIVERGING = Ending(
    "stalled", "The iterates diverge. The rule's step is too large: lower it, or use the default rule."
)
_OUT_OF_SAMPLES = Ending("max_iter", "")  # the runner words it, as it does every budget

_COLLAPSED = 1e-6  # the share of its working size below which γ has collapsed
_CLEAR = 3.0  # standard errors by which a fall must show
_FEWEST = 40  # iterations from which a drift can be told
_DRIFT = 3.0  # x is on its way if its squared travel is this many times that of a random walk
_CONFIRMING = 2**16, 64  # the size and number of the batches that confirm a stream's endless fall


@dataclass(frozen=True)
class Estimate(Outcome):
    """Where a run ended on samples.

    Attributes
    ----------
    batch, samples : int
        The last batch size, and how many samples or rows `fun` is the mean of.
    error : float or None
        The standard error of `fun`: None on all the rows, and NaN if it is not known.
    last : float or None
        The objective at the last iterate, if `x` is the start because that is better.
    since, travel : int, float
        An iteration a little past the middle of the run, and how far x has come from there.
    """

    batch: int
    samples: int
    error: float | None
    last: float | None
    since: int
    travel: float


class SampleJudge:
    """Judges the iterations on samples, and leaves those on all the rows to the `Judge`."""

    def __init__(self, judge: Judge, start: Point, source: Source, minimise: Minimiser) -> None:
        self._judge, self._source, self._minimise = judge, source, minimise
        self._objective, self._path, self._rtol = judge.objective, Path(start), judge.standard.rtol
        self._gap: RowGap | StreamGap | None = None
        if self._rtol:
            self._gap = (RowGap if source.reduced else StreamGap)(
                judge.objective, source, minimise, self._rtol
            )
        self._left = math.inf

    def review(self, report: Report | None) -> Decision:
        """The end of the run, something for its oracle to take up, or None. No report asks for no verdict."""
        if report is None:
            return None
        if report.best is not None:
            decision: Any = self._judge.review(report)
        elif report.final or self._judge.standard.tol == 0:
            decision = report.rest if report.final else None
        else:
            decision = self._ran_away(report) or self._within_rtol(report) or self._came_to_rest(report)
        return decision if isinstance(decision, Ending) or self._source.affordable() >= 1 else _OUT_OF_SAMPLES

    def _ran_away(self, report: Report) -> Ending | None:
        """Unbounded, if a feasible point has gone far, and all the rows or a huge sample show the fall."""
        step, start, objective, rows = report.step, self._path.start, self._objective, self._source.reduced
        if not (step.accepted and self._path.is_far(step.x, start.fun)):
            return None
        point = objective.at(step.x[: objective.n])
        if not point.fun <= start.fun and (rows or step.decrease <= 0):
            return _MISLED if step.decrease > 0 and self._source.tests else _DIVERGING
        if objective.penalties and objective.violation(point) > ACCEPTABLE:
            return Ending("stalled", "x has grown without limit outside the constraints. Bound the unknowns.")
        if not rows:
            falls = [f.at(start.x).fun - f.at(point.x).fun for f in self._source.fresh(*_CONFIRMING)]
            clear = len(falls) == _CONFIRMING[1] and np.mean(falls) > _CLEAR * standard_error(falls)
            return endings.UNBOUNDED if clear else _FALLING
        if point.fun < start.fun - 2 * start.size:
            return endings.UNBOUNDED
        return endings.undetermined(objective.structure.layout, point.x, self._path.gone(point.x))

    def _within_rtol(self, report: Report) -> Ending | None:
        if self._gap is None or not self._rtol or not (left := self._gap.share(report)) <= self._rtol:
            return None
        objective, self._left = self._objective, left
        if objective.violation(report.point or objective.at(report.step.x[: objective.n])) > ACCEPTABLE:
            return None
        return endings.within(self._rtol, self._gap.evidence)

    def _came_to_rest(self, report: Report) -> Decision:
        penalty = report.penalty
        if report.rest and penalty and not penalty.feasible(penalty.objective.at(report.step.x), ACCEPTABLE):
            return Resume() if penalty.tighten() else report.rest
        return report.rest

    def conclude(
        self, ending: Ending, outcome: Outcome, history: Mapping[str, Array]
    ) -> tuple[Ending, Outcome]:
        """The ending, with how the run stood when it came and what its objective is known to."""
        if not isinstance(outcome, Estimate) or ending.status == "unbounded":
            return self._judge.conclude(ending, outcome)
        if ending.status in ("max_iter", "stalled") and (least := self._infeasible(outcome)) is not None:
            return endings.INFEASIBLE, replace(outcome, x=least.x, fun=least.fun, violation=least.violation)
        if ending.status == "converged" and isinstance(self._gap, StreamGap):
            outcome = replace(outcome, **self._gap.estimate)
        explained = ending is MOTIONLESS or ending.status in ("max_iter", "time_limit")
        notes = ending.message, _standing(ending, outcome, history) if explained else "", _objective(outcome)
        ending = ending._replace(message=" ".join(filter(None, notes)))
        if ending.status == "converged":
            return ending, replace(outcome, stationarity=self._left)
        return self._judge.conclude(ending, outcome)

    def _infeasible(self, outcome: Outcome) -> Outcome | None:
        """The least violation, if neither end of the run meets the constraints, and restoration cannot."""
        objective, start = self._objective, self._path.start
        tested = objective.penalties and self._judge.standard.tol != 0
        if not tested or min(outcome.violation, objective.violation(start)) <= ACCEPTABLE:
            return None
        penalty = Penalty(objective, start)
        found = restored(penalty, objective.at(outcome.x), start, self._minimise)
        return None if penalty.feasible(found, ACCEPTABLE) else outcome_at(objective, found, "")


def _standing(ending: Ending, outcome: Estimate, history: Mapping[str, Array]) -> str:
    """Tells a collapsed γ from the noise floor, and both from a run that is still on its way."""
    gamma, accepted = history["gamma"], history["accepted"]
    if outcome.last is not None or not len(gamma):
        return ""
    working, batches = np.max(gamma, where=accepted, initial=0) or gamma[0], f"batches of {outcome.batch:,}"
    if gamma[-1] < _COLLAPSED * working and accepted.all():
        return f"The rule's schedule has brought γ down to {gamma[-1]:.1e}, so x is frozen."
    if gamma[-1] < _COLLAPSED * working and history["d_norm"][-len(gamma) // 4 :].any():
        return (
            f"γ has collapsed from {working:.1e} to {gamma[-1]:.1e}, because too few steps from {batches} "
            'pass the test. So x is frozen, perhaps far from a solution. Use "auto" or a larger batch_size.'
        )
    if ending is MOTIONLESS:
        return f"γ is still {gamma[-1]:.1e}, so x is stationary for each of the last {batches}."
    lengths = (gamma * history["d_norm"])[outcome.since :][accepted[outcome.since :]]
    if len(gamma) < _FEWEST or not lengths.any():
        return ""
    if outcome.travel**2 > _DRIFT * (lengths @ lengths):
        return "x is still moving one way, so more iterations would help."
    return (
        f"x now only wanders, which suggests the noise floor of {batches}. To lower it, use a smaller γ or a "
        "larger batch_size."
    )


def _objective(outcome: Estimate) -> str:
    if outcome.error is None:
        known = f"on all {outcome.samples:,} rows, so it has no standard error"
    elif math.isnan(outcome.error):
        known = f"on {outcome.samples:,} samples, which could not be split to give a standard error"
    else:
        known = f"± {outcome.error:.2g}, the standard error from {outcome.samples:,} samples"
    text = f"The objective is {outcome.fun:.6g} {known}."
    if outcome.last is not None:
        return f"The last iterate's objective is {outcome.last:.3g}, so result.x is the start. {text}"
    return text
