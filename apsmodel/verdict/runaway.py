"""Iterates that run off, while the objective falls without limit or levels off."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.errors import ModelError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.penalty import ACCEPTABLE
from apsmodel.steps.start import first_point
from apsmodel.steps.trial import Trial, land, moved_to, terms_of
from apsmodel.verdict.report import Minimiser

_FAR = 1e30  # times the start's size: past any quantity in any units, and well short of overflow
_LOST = 1e15  # from here on, rounding can stop a fall that has no end
_SETTLED = 1e-3  # the objective has settled once it changes by less than this share
_NEAR_ZERO = 1e-6  # or, on its way to zero, by that share of this much of the run's decrease
_GROWTH = 10.0  # an unknown has run off if it grows this many times after that
_SLIGHT = 1e-6  # an unknown is not determined if doubling it costs less than this share of the objective
_FARTHER, _ITERATIONS = 2.0, 60  # that doubling, and the run that adjusts the other unknowns to it
_RESTLESS = 1e-3  # a step that gains nothing is suspect if it is this share of the way that x has come
_ENDLESS = 100.0  # a level stretch must go on for this many times the way that x has come
_NONE = np.arange(0)


class Path:
    """Remembers where a run began, and where its objective settled."""

    def __init__(self, start: Point) -> None:
        self.start = self._settled = start

    def follow(self, point: Point) -> None:
        """Note a new iterate."""
        size = max(point.size, _NEAR_ZERO * min(self.start.fun - point.fun, 1 / _NEAR_ZERO))
        if abs(self._settled.fun - point.fun) > _SETTLED * size:
            self._settled = point

    def is_far(self, x: Array, fun: float) -> bool:
        """Whether x or the objective is far past any size that the problem has shown."""
        far = np.abs(x).max() > _FAR * max(1.0, float(np.abs(self.start.x).max()))
        return bool(far or abs(self.start.fun - fun) > _FAR**2 * max(1.0, self.start.size))

    def has_plunged(self, point: Point) -> bool:
        """Whether x and the objective's fall are both so large that the start is lost in their rounding."""
        far = np.abs(point.x).max() > _LOST * max(1.0, float(np.abs(self.start.x).max()))
        return bool(far and self.start.fun - point.fun > _LOST * max(1.0, self.start.size))

    def has_levelled(self, point: Point) -> bool:
        """Whether x has grown many times over since the objective settled."""
        return (
            bool(np.abs(point.x).max() > _GROWTH * np.abs(self._settled.x).max())
            or point.fun > self.start.fun - 2 * self.start.size
        )

    def gone(self, x: Array) -> Array:
        """The unknowns that make a far point so."""
        return np.flatnonzero(np.abs(x) > math.sqrt(_FAR) * np.abs(self.start.x).max())

    def grown(self, x: Array) -> Array:
        """Which unknowns have grown many times over since the objective settled."""
        before = np.maximum(np.abs(self._settled.x), np.abs(self.start.x))
        return (np.abs(x) > _GROWTH * before) & (np.abs(x) > _RESTLESS * before.max())

    def restless(self, x: Array, step: Array) -> Array:
        """Which unknowns a step that gains nothing would still move by a fair share of their travel."""
        return np.abs(step) > _RESTLESS * np.abs(x - self.start.x)


def in_valley(
    objective: Objective, path: Path, trial: Trial, worth: float, minimise: Minimiser
) -> Trial | Array:
    """The unknowns that have run off along a curved valley, or a lower point further along it.

    They have grown since the objective settled, and a run from twice as far out neither returns nor ends
    higher.
    """
    point, grown = trial.origin, path.grown(trial.origin.x)
    for term in terms_of(trial):
        if (
            term.direct
            and term.atom.monotonicity == "magnitude"
            and not (term.atom.weak_convexity or term.atom.is_set)
        ):
            grown[term.matrix.index] = False  # a convex penalty grows without limit, and holds them
    if not grown.any():
        return _NONE
    try:
        farther = minimise(objective.structure, np.where(grown, _FARTHER * point.x, point.x), _ITERATIONS)[1]
    except (SubsolverError, ModelError):  # the objective is not defined there
        return _NONE
    there = objective.at(farther.x)
    stayed = grown & (np.abs(there.x) > math.sqrt(_FARTHER) * np.abs(point.x))
    gain = objective.difference(point, there)
    if not gain > -_SLIGHT * point.size or farther.violation > max(objective.violation(point), ACCEPTABLE):
        return _NONE
    if gain > max(worth, _SLIGHT * point.size):
        return moved_to(objective, point, there, trial.gamma)
    return _NONE if stayed.any() and _is_confined(objective, point.x, stayed) else np.flatnonzero(stayed)


def _is_confined(objective: Objective, x: Array, which: Array) -> bool:
    """Whether the convex constraints keep these unknowns from going much further."""
    try:
        end = first_point(objective, np.where(which, _ENDLESS**2 * x, x)).x
    except (SubsolverError, ModelError):
        return False
    return bool((np.abs(end) < _ENDLESS * np.abs(x))[which].all())


def on_plateau(objective: Objective, path: Path, trial: Trial, worth: float) -> Trial | Array:
    """The unknowns that lead to a level stretch, or a lower point if going on along it falls after all.

    A minimum rises on both sides, and a redundant unknown on neither. These rise only on the way back.
    """
    point, travel = trial.origin, np.abs(trial.origin.x - path.start.x)
    running = path.restless(point.x, trial.step) & (travel > 0)
    if not running.any():
        return _NONE
    step = np.where(running, trial.step, 0.0)
    step *= max(float((travel[running] / np.abs(step[running])).max()), 1.0)
    ahead, gain = land(objective, point, step, terms_of(trial))
    if not gain >= -worth or objective.outside(ahead, objective.sets):
        return _NONE
    if gain > worth:
        return moved_to(objective, point, ahead, trial.gamma)
    beyond, gain = land(objective, point, _ENDLESS * step, terms_of(trial))
    if gain < -max(worth, _SLIGHT * point.size) or objective.outside(beyond, objective.sets):
        return _NONE  # the level stretch has an end, so it is a set of minimisers
    running &= np.abs(ahead.x - point.x) > travel / 2  # no bound has stopped them
    back = land(objective, point, np.where(running, path.start.x - point.x, 0.0), terms_of(trial))[1]
    return np.flatnonzero(running & (math.isnan(back) or back < -worth))
