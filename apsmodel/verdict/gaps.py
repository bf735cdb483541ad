"""What is left to gain at a point of a sampled run, as a share of the objective: the test of `rtol`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from apsmodel.acceleration.variance import refined
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.models.reduced import Reduced
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy
from apsmodel.verdict.report import Minimiser, Report

_UNLIMITED = 1e5  # the reach of the lower bound's proximal term, in residuals
_BAND_EACH = 20  # the least rows for each unknown that the lower bound keeps
_CHECK_ITERATIONS = 200  # of the exact run that shows what is left, where there is no bound
_LEAST_GAP = 5  # iterations between passes over the rows. They also space out by a fifth each time
_SLOW = 3.0  # progress has slowed once it is under this many times the goal from one pass to the next
_REPLICATIONS, _STUDENT = 8, 3.0  # of a stream's test, and the 99% quantile of t with 7 degrees of freedom
_BIAS = 8  # a batch of B overstates the gap by about unknowns / B, which is kept this many times below rtol
_LEAST_BATCH = 2048  # so that the test sees events as rare as one in a few thousand


class Source(Protocol):
    """What the judge may ask of the run's samples.

    Attributes
    ----------
    reduced : Reduced or None
        The objective on all its rows. None for a stream.
    hands_over, tests : bool
        Whether the run will come to all the rows by itself, and whether its decreases are on fresh batches.
    """

    reduced: Reduced | None
    hands_over: bool
    tests: bool

    def affordable(self) -> float:
        """The most iterations that the rest of the budget allows."""

    def fresh(self, size: int, count: int) -> Iterator[Objective]:
        """The objective on batches of a stream, of at most this size. They end early if the samples do."""


class RowGap:
    """Reads all the rows: at once for a point on offer, and now and then for a fixed batch's iterates."""

    evidence = "as rtol asks and a pass over all the rows shows"

    def __init__(self, objective: Objective, source: Source, minimise: Minimiser, rtol: float) -> None:
        assert source.reduced is not None
        self._objective, self._reduced, self._minimise, self._rtol = objective, source.reduced, minimise, rtol
        self._follows = not source.hands_over
        self._due, self._fun, self._least = _LEAST_GAP, math.inf, math.nan

    def share(self, report: Report) -> float:
        """A bound at the report's point, or inf."""
        point, step = report.point, report.step
        if point is not None:
            return _share(left_to_gain(self._reduced, point, self._rtol * abs(point.fun)), point.fun)
        if not (self._follows and (step.k >= self._due or report.rest)):
            return math.inf
        self._due = step.k + max(_LEAST_GAP, step.k // 5)
        point = self._objective.at(step.x[: self._objective.n])
        return _share(self._left_at(point, self._rtol * abs(point.fun), bool(report.rest)), point.fun)

    def _left_at(self, point: Point, goal: float, last: bool) -> float:
        """The least objective nearby is sought once progress slows, and again only to confirm a pass."""
        before, self._fun, reduced = self._fun, point.fun, self._reduced
        unknown, slowed = math.isnan(self._least), last or before - point.fun <= _SLOW * goal
        if math.isnan(point.fun) or not (slowed if unknown else point.fun - self._least <= goal):
            return math.inf
        if reduced.applies and unknown:
            lower = refined(reduced, point, goal / 4, np.random.default_rng(0))[0]
            if (left := left_to_gain(reduced, lower, goal / 4)) <= goal / 4:
                self._least = lower.fun - left
        if math.isnan(self._least) or not reduced.applies:
            self._least = _least(self._minimise, self._objective, point.x)
        return point.fun - self._least


class StreamGap:
    """The confidence bound of Mak, Morton and Wood (1999), from the gap at x on each of a few fresh batches.

    A batch's own minimum flatters it, so these gaps are too large on average.

    Attributes
    ----------
    estimate : dict
        The objective as the last full test saw it, with its error and samples.
    """

    evidence = "as rtol asks and fresh samples show with 99% confidence"

    def __init__(self, objective: Objective, source: Source, minimise: Minimiser, rtol: float) -> None:
        self._counts, self._source, self._minimise, self._rtol = objective.counts, source, minimise, rtol
        self.estimate: dict[str, Any] = {}
        self._due = self._size = max(_LEAST_BATCH, math.ceil(_BIAS * objective.n / rtol))

    def share(self, report: Report) -> float:
        """A bound at the iterate, or inf. A test comes each time that the run's samples have doubled."""
        if self._counts["samples"] < self._due and not report.rest:
            return math.inf
        x, gaps, funs, before = report.step.x, [], [], self._counts["samples"]
        for batch in self._source.fresh(self._size, _REPLICATIONS):
            funs.append(batch.at(x).fun)
            gaps.append(funs[-1] - _least(self._minimise, batch, x))
            if not np.mean(gaps) <= self._rtol * abs(np.mean(funs)):
                break
        self._due = 2 * self._counts["samples"]
        if len(gaps) < _REPLICATIONS:
            return math.inf
        fun, samples = float(np.mean(funs)), self._counts["samples"] - before
        self.estimate = {"fun": fun, "error": standard_error(funs), "samples": samples}
        return _share(float(np.mean(gaps)) + _STUDENT * standard_error(gaps), fun)


def standard_error(values: Sequence[float]) -> float:
    """Of their mean."""
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _share(left: float, fun: float) -> float:
    return 0.0 if left <= 0 else left / abs(fun) if fun else math.inf


def _least(minimise: Minimiser, objective: Objective, x: Array) -> float:
    ending, found = minimise(objective.structure, x, _CHECK_ITERATIONS)
    return found.fun if ending.status == "converged" else -math.inf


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
    return left


def _nearest(count: int, distances: Array) -> Array:
    return np.sort(np.argpartition(distances, count - 1)[:count])
