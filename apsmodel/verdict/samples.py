"""The verdict on a run that samples. Samples prove nothing: only a pass over all the rows gives success."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from apsmodel.acceleration.variance import refined
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.models.reduced import Reduced
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import ACCEPTABLE
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy
from apsmodel.verdict import endings
from apsmodel.verdict.judge import Judge
from apsmodel.verdict.report import Decision, Minimiser, Outcome, Report, Resume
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
_OUT_OF_SAMPLES = Ending("max_iter", "")  # the runner words it, as it does every budget

_COLLAPSED = 1e-6  # the share of its working size below which γ has collapsed
_CLEAR = 3.0  # standard errors by which a fall must show
_FEWEST = 40  # iterations from which the trend of the estimates is read
_UNLIMITED = 1e5  # the reach of the lower bound's proximal term, in residuals
_BAND_EACH = 20  # the least rows for each unknown that the lower bound keeps
_CHECK_ITERATIONS = 200  # of the exact run that shows what is left, where there is no bound
_LEAST_GAP = 5  # iterations between passes over the rows. They also space out by a fifth each time


@dataclass(frozen=True)
class Estimate(Outcome):
    """Where a run ended on samples.

    Attributes
    ----------
    batch, samples : int
        The last batch size, and how many samples or rows `fun` is the mean of.
    error : float
        The standard error of `fun`: 0 on all the rows, and NaN if it is not known.
    last : float or None
        The objective at the last iterate, if `x` is the start because that is better.
    """

    batch: int
    samples: int
    error: float
    last: float | None


def left_to_gain(reduced: Reduced, point: Point, goal: float) -> float:
    """A bound on how far the point is above the least objective. It is sharp if that is well within `goal`.

    Tangents lie below convex rows, so the least of a `Reduced` model is a lower bound. It is tight if it
    keeps all the rows that cross their kinks on the way to the solution. That is a share of the rows
    of about the root of the relative gap.
    """
    rows, left = reduced.rows, math.inf
    band = max(_BAND_EACH * len(point.x), int(rows * math.sqrt(goal / (point.size or 1.0)) / 2))
    for size in (min(band, rows), min(4 * band, rows)):
        subproblem = reduced.subproblem(point, partial(_nearest, size), 1.0, _UNLIMITED)
        try:
            found = Route().solve(subproblem, Accuracy(absolute=goal / 4))
        except SubsolverError:
            continue
        if (left := subproblem.decrease(found.step) + found.gap) <= goal:
            break
    return max(left, 0.0)


def _nearest(count: int, distances: Array) -> Array:
    return np.sort(np.argpartition(distances, count - 1)[:count])


class Source(Protocol):
    """What the judge may ask of the run's samples.

    Attributes
    ----------
    reduced : Reduced or None
        The objective on all its rows. None for a stream.
    hands_over : bool
        Whether the run will come to all the rows by itself.
    """

    reduced: Reduced | None
    hands_over: bool

    def affordable(self) -> float:
        """The most iterations that the rest of the budget allows."""

    def fall(self, x: Array) -> float:
        """The objective's fall from the start to x on a very large fresh sample, in standard errors."""


class SampleJudge:
    """Judges the iterations on samples, and leaves those on all the rows to the `Judge`."""

    def __init__(self, judge: Judge, start: Point, source: Source, minimise: Minimiser) -> None:
        self._judge, self._source, self._minimise = judge, source, minimise
        self._objective, self._reduced = judge.objective, source.reduced
        self._path, self._rtol = Path(start), judge.standard.rtol
        self._due, self._fun, self._least, self._left = _LEAST_GAP, start.fun, math.nan, math.inf

    def review(self, report: Report | None) -> Decision:
        """The end of the run, something for its oracle to take up, or None. No report asks for no verdict."""
        if report is None:
            return None
        if report.best is not None:
            decision = self._judge.review(report)
        elif report.final or self._judge.standard.tol == 0:
            decision = report.rest if report.final else None
        else:
            decision = self._ran_away(report) or self._within_rtol(report) or self._came_to_rest(report)
        return decision if isinstance(decision, Ending) or self._source.affordable() >= 1 else _OUT_OF_SAMPLES

    def _ran_away(self, report: Report) -> Ending | None:
        step, start, objective = report.step, self._path.start, self._objective
        if not (step.accepted and self._path.is_far(step.x, start.fun)):
            return None
        point = objective.at(step.x[: objective.n])
        if not point.fun <= start.fun and (self._reduced or step.decrease <= 0):
            return endings.DIVERGING
        if objective.penalties and objective.violation(point) > ACCEPTABLE:
            return Ending("stalled", "x has grown without limit outside the constraints. Bound the unknowns.")
        if not point.fun < start.fun - 2 * start.size and self._reduced:
            return endings.undetermined(
                objective.structure.layout, point.x, np.flatnonzero(self._path.grown(point.x))
            )
        return endings.UNBOUNDED if self._reduced or self._source.fall(point.x) > _CLEAR else _FALLING

    def _within_rtol(self, report: Report) -> Ending | None:
        """A point on offer is bounded at once. A fixed batch's iterates are read now and then."""
        point, reduced, step = report.point, self._reduced, report.step
        if not (self._rtol and reduced):
            return None
        if point is not None:
            left = left_to_gain(reduced, point, self._rtol * abs(point.fun))
        elif not self._source.hands_over and (step.k >= self._due or report.rest):
            self._due = step.k + max(_LEAST_GAP, step.k // 5)
            point = self._objective.at(step.x[: self._objective.n])
            left = self._left_at(point, self._rtol * abs(point.fun), bool(report.rest))
        else:
            return None
        if not (left <= self._rtol * abs(point.fun) and self._objective.violation(point) <= ACCEPTABLE):
            return None
        self._left = left / abs(point.fun) if left else 0.0
        return endings.within(self._rtol, "as rtol asks and a pass over all the rows shows")

    def _left_at(self, point: Point, goal: float, last: bool) -> float:
        """The least objective nearby is sought once progress slows, and again only to confirm a pass."""
        before, self._fun, reduced = self._fun, point.fun, self._reduced
        assert reduced is not None
        slowed = last or before - point.fun <= _CLEAR * goal
        if math.isnan(point.fun) or not (
            slowed if math.isnan(self._least) else point.fun - self._least <= goal
        ):
            return math.inf
        if reduced.applies and math.isnan(self._least):
            lower = refined(reduced, point, goal / 4, np.random.default_rng(0))[0]
            if (left := left_to_gain(reduced, lower, goal / 4)) <= goal / 4:
                self._least = lower.fun - left
        if math.isnan(self._least) or not reduced.applies:
            ending, found = self._minimise(self._objective.structure, point.x, _CHECK_ITERATIONS)
            self._least = found.fun if ending.status == "converged" else -math.inf
        return max(point.fun - self._least, 0.0)

    def _came_to_rest(self, report: Report) -> Decision:
        penalty = report.penalty
        if report.rest and penalty and not penalty.feasible(penalty.objective.at(report.step.x), ACCEPTABLE):
            return Resume() if penalty.tighten() else report.rest
        return report.rest

    def conclude(
        self, ending: Ending, outcome: Outcome, history: Mapping[str, Array]
    ) -> tuple[Ending, Outcome]:
        """The ending, with how the run stood when it came and what its objective is known to."""
        if isinstance(outcome, Estimate) and ending.status == "converged":
            return ending, replace(outcome, stationarity=self._left)
        if isinstance(outcome, Estimate) and ending.status != "unbounded" and len(history["gamma"]):
            explained = ending is MOTIONLESS or ending.status in ("max_iter", "time_limit")
            notes = [
                ending.message,
                _standing(ending, outcome, history) if explained else "",
                _objective(outcome),
            ]
            ending = ending._replace(message=" ".join(filter(None, notes)))
        return self._judge.conclude(ending, outcome)


def _standing(ending: Ending, outcome: Estimate, history: Mapping[str, Array]) -> str:
    """Tells a collapsed γ from the noise floor, and both from a run that is still on its way."""
    gamma, accepted, funs = history["gamma"], history["accepted"], history["fun"]
    working, batches = np.max(gamma, where=accepted, initial=0) or gamma[0], f"batches of {outcome.batch:,}"
    if outcome.last is not None:
        return ""
    if gamma[-1] < _COLLAPSED * working and accepted.all():
        return (
            f"The rule's schedule has brought γ down to {gamma[-1]:.1e}, where x need not be near a solution."
        )
    if gamma[-1] < _COLLAPSED * working and history["d_norm"][-len(gamma) // 4 :].any():
        return (
            f"γ has collapsed from {working:.1e} to {gamma[-1]:.1e}, because too few steps from {batches} "
            'pass the test. So x is frozen, perhaps far from a solution. Use "auto" or a larger batch_size.'
        )
    if ending is MOTIONLESS:
        return f"γ is still {gamma[-1]:.1e}, so x is stationary for each of the last {batches}."
    if len(funs) < _FEWEST or not np.isfinite(funs).all():
        return ""
    earlier, later = np.array_split(funs[len(funs) // 2 :], 2)
    if earlier.mean() - later.mean() > _CLEAR * later.std() * math.sqrt(2 / len(later)):
        return "The objective is still falling."
    return (
        f"No fall shows above the noise of {batches}, so this may be the noise floor. Lower it with a "
        "smaller γ or a larger batch_size."
    )


def _objective(outcome: Estimate) -> str:
    if outcome.error == 0:
        known = f"on all {outcome.samples:,} samples, with a standard error of 0"
    elif math.isnan(outcome.error):
        known = f"on {outcome.samples:,} samples, which could not be split to give a standard error"
    else:
        known = f"± {outcome.error:.2g}, the standard error from {outcome.samples:,} samples"
    text = f"The objective is {outcome.fun:.6g} {known}."
    if outcome.last is not None:
        return f"The last iterate's objective is {outcome.last:.3g}, so result.x is the start. {text}"
    return text
