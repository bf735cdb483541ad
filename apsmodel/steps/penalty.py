"""The weight of the exact penalty that stands for nonlinear constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.language.expression import AFFINE
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Linearisation
from apsmodel.models.objective import Objective, Point

EPS = float(np.finfo(float).eps)
_RANGE = 1e12  # a weight this far above the objective's own scale has made the objective irrelevant
_LOWERINGS = 30  # finitely many, so that the weight is constant in the end
# A row's violation, in the user's units or, if it varies by less than one, as a share of its own variation.
EXACT = 1e-13  # nothing is left to do
FEASIBLE = 1e-9  # what a run aims for
ACCEPTABLE = 1e-7  # what it settles for when no weight and no step does better
_ULPS = 8.0  # a row may also be off by this many roundings of x,
_MOST_ROUNDING = 1e-8  # up to this share of its size at the start, so that going far out buys nothing


class Penalty:
    """One weight for all nonlinear constraints.

    Each row is divided by its response to a relative change of x, so that units do not matter: a scaled
    violation of 1e-3 is what moving x by a thousandth of itself could mend.
    """

    def __init__(self, objective: Objective, start: Point) -> None:
        self.objective, which = objective, tuple(objective.penalties)
        size = objective.sizes(start)
        size = np.where(size > 0, size, np.median(size[size > 0]) if size.any() else 1.0)
        self.size = float(size.max())  # of the start
        self._least = 1e-3 * np.minimum(size, 1.0)  # an entry's size where it passes through zero
        # The slopes are taken beside the start too, since they may vanish at the start itself.
        near = objective.at(start.x + 0.1 * size * np.random.default_rng(0).uniform(0.5, 1, objective.n))
        points = [start, start if math.isnan(near.fun) else near]
        self._first: dict[int, Array] = {}
        for i, *jacobians in zip(which, *(objective.jacobians(p, which) for p in points), strict=True):
            response = _settled(*[linear.magnitudes(J, size) for J in jacobians])
            if objective.atoms[i].separable:
                objective.scales[i] = 1 / response
            self._first[i] = response
        self._outside = {i: np.abs(start.arguments[i]).ravel() for i in which}
        slopes = [np.abs(self._slope(p)) @ size for p in points]
        self._natural, self._flat = float(_settled(*slopes)), not any(slopes)
        self._set(self._natural)
        self._lowerings, self._rescalings, self._resets = _LOWERINGS, _LOWERINGS, 3
        self._response = self._unit = sum(
            float(rows.size if i in objective.scales else rows.sum()) for i, rows in self._first.items()
        )
        self._ceiling = max(2 * self.distance(start), 0.1 * self._unit)

    def _set(self, weight: float) -> None:
        self.weight = weight
        for i in self.objective.penalties:
            self.objective.weights[i] = weight

    def distance(self, point: Point) -> float:
        """The penalty at weight one."""
        objective = self.objective
        return sum(objective.atoms[i].value(objective.scaled(point, i)) for i in objective.penalties)

    @property
    def stands_alone(self) -> bool:
        """Whether there is no objective, so that any feasible point is an answer."""
        objective = self.objective
        return not any(objective.counted) and objective.structure.smooth.degree <= AFFINE and self._flat

    def feasible(self, point: Point, level: float = FEASIBLE) -> bool:
        """Whether every row holds to this level, or as well as the rounding of x allows."""
        return self._holds(point, level, _MOST_ROUNDING)

    def holds_to_rounding(self, point: Point) -> bool:
        """Whether every row holds as well as a point of this size can, however large it is."""
        return self._holds(point, ACCEPTABLE, math.inf)

    def _holds(self, point: Point, level: float, most: float) -> bool:
        objective, which = self.objective, tuple(self.objective.penalties)
        if not self.distance(point):
            return True
        try:
            jacobians = objective.jacobians(point, which)
        except SubsolverError:
            return objective.violation(point) <= EXACT
        for i, J in zip(which, jacobians, strict=True):
            # Where a row's slope vanishes with it, only its variation at the start can give it a scale.
            varies, first = linear.magnitudes(J, self._size(point)), self._first[i]
            allowed = level * np.minimum(np.maximum(varies, 1e-3 * np.minimum(first, 1)), 1)
            blur = np.minimum(max(_ULPS * EPS, level * 1e-6) * varies, most * (first + self._outside[i]))
            allowed = np.maximum(allowed, blur)
            if (
                objective.excess(i, point.arguments[i])
                > (allowed if i in objective.scales else allowed.sum())
            ).any():
                return False
        return True

    def binds(self, model: Linearisation, multipliers: Sequence[Array]) -> bool:
        """Whether some multiplier is as large as the weight lets it be."""
        return self._needed(model, multipliers) > 0.9 * self.weight

    def prefer(self, feasible: Point, other: Point) -> bool:
        """Raise the weight until the merit is clearly lower at the feasible point. Returns whether it is."""
        closer = self.distance(other) - self.distance(feasible)
        if closer > 0:
            self._set(max(10 * self.weight, 3 * (feasible.fun - other.fun) / closer))
            self._lowerings = 0  # a weight near the multipliers has proved too low to hold the iterates
        return self.objective.difference(other, feasible) > 0

    def follow(self, point: Point, model: Linearisation | None) -> bool:
        """Note a new iterate, which this model led to. Returns whether the rows were scaled again."""
        # Once the iterates have come near the constraints, they may not go as far out as the start was.
        self._ceiling = max(min(self._ceiling, 10 * self.distance(point)), 0.1 * self._unit)
        return model is not None and self._rescale(model, point)

    def strays(self, point: Point) -> bool:
        """Whether the point is so far outside that the penalty may no longer hold the objective up."""
        return self.distance(point) > max(self._ceiling, 1e-2 * self._response)

    def tighten(self, factor: float = 10.0) -> bool:
        """Raise the weight, unless it is at its limit."""
        if self.weight >= _RANGE * self._natural:
            return False
        self._set(self.weight * factor)
        return True

    def steer(self, model: Linearisation, x: Array, step: Array, predicted: float) -> bool:
        """Raise the weight if the step gives up feasibility for the objective. Returns whether it did."""
        before = after = moved = self._response = 0.0
        for term, i in zip(model.terms, model.parts, strict=True):
            if i in self.objective.penalties:
                z = term.argument(step)
                before += term.atom.value(term.offset.reshape(term.shape))
                after += term.atom.value(z)
                moved += float(linear.magnitudes(term.matrix, np.abs(step)).sum())
                self._response += float(linear.magnitudes(term.matrix, np.abs(x)).sum())
        rounding = 1e-13 * max(self._response, before, 1e-3 * self._unit)
        if moved <= 10 * rounding:
            return False  # too short to show anything
        if after <= 1e-9 * (before + moved) + rounding:
            return before > 100 * rounding and predicted < 0.1 * self.weight * before and self.tighten(2.0)
        gain = self.weight * (before - after)
        return not (0.1 * predicted <= gain <= 2 * predicted) and self.tighten()

    def relax(self, model: Linearisation, multipliers: Sequence[Array]) -> None:
        """Lower a weight far above the multipliers, because it shortens steps along curved constraints."""
        needed = self._needed(model, multipliers)
        if self._lowerings and 0 < 10 * needed < self.weight:
            self._lowerings -= 1
            self._set(max(3 * needed, self.weight / 10))

    def _rescale(self, model: Linearisation, point: Point) -> bool:
        """Scale rows again whose response is no longer near that of the start. Returns whether it did.

        A row that weighs far too much lets only tiny steps follow its curve, and one too light is ignored.
        """
        objective, changed = self.objective, False
        for term, i in zip(model.terms, model.parts, strict=True):
            if i in objective.scales and self._rescalings:
                response = linear.magnitudes(term.matrix, self._size(point))
                light = response + np.abs(term.offset)
                factor = np.where(
                    response > 100, response, np.where((light > 0) & (light < 1e-3), light, 1.0)
                )
                if (factor != 1).any():
                    objective.scales[i], changed = objective.scales[i] / factor, True
        if changed:
            self._rescalings -= 1
            self._ceiling = max(self._ceiling, 1.2 * self.distance(point))
            point.cache.clear()
            self._natural = max(self._natural, float(np.abs(self._slope(point)) @ np.abs(point.x)))
            self._set(max(self.weight, self._natural))
        return changed

    def _size(self, point: Point) -> Array:
        return np.maximum(np.abs(point.x), self._least)

    def _slope(self, point: Point) -> Array:
        objective = self.objective
        terms = [
            i for i, atom in enumerate(objective.atoms) if objective.counted[i] and atom.offers("subgradient")
        ]
        return objective.gradient(point, terms)

    def reset(self, model: Linearisation, multipliers: Sequence[Array]) -> bool:
        """Lower a weight so large that its rounding could hide the objective. Returns whether it did."""
        enough = max(3 * self._needed(model, multipliers), 1e-3 * self._natural)
        if not self._resets or self.weight < 100 * enough:
            return False
        self._resets -= 1
        self._set(enough)
        return True

    def _needed(self, model: Linearisation, multipliers: Sequence[Array]) -> float:
        pairs = zip(multipliers, model.parts, strict=True)
        return max(float(np.abs(u).max()) for u, i in pairs if i in self.objective.penalties)


def _settled(here: Array, near: Array) -> Array:
    """A positive response from those at the start and beside it. The second may be wild, so it is capped."""
    return np.where(here > 0, np.clip(near, here, 1e3 * here), np.where(near > 0, near, 1.0))
