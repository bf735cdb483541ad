"""A proximal bundle: better points for a black box, and the certificate that its subgradients can give.

Each subgradient g at a point y gives a cut, f(y) + gᵀ(z - y). Their maximum models f. A weakly convex f can
dip below a cut by a multiple of ‖z - y‖², so each cut is lowered by such a multiple. When the model then
promises no decrease, a convex combination of subgradients taken right beside the point nearly vanishes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from apsmodel.atoms import Max
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import EPS
from apsmodel.steps.subgradient import terms_at
from apsmodel.steps.trial import land
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Term

_TOLERANCE = 1e-11  # the decrease that a certificate leaves on offer, as a share of the scale
_LOCALITY = 0.01  # a cut from as far away as x is long is lowered by at least this share of the scale
MOST_CUTS = 150


class _Cut(NamedTuple):
    """``value + slope @ (z - at)``. For a mean of cuts, `spread` is their mean squared distance from `at`."""

    at: Array
    value: float
    slope: Array
    spread: float = 0.0


class Bundle:
    """Lowers the objective from a centre. Sets and atoms of affine maps stay exact, and cuts model the rest.

    Attributes
    ----------
    centre : Point
        The best point.
    certified : bool
        Whether the centre has passed the test.
    stationarity : float
        The decrease on offer there as a share of the scale or, with `tol`, the norm of the combination.
    """

    def __init__(
        self, objective: Objective, start: Point, reach: float, tol: float | None, penalty: Penalty | None
    ) -> None:
        self.objective, self.tol, self.penalty = objective, tol, penalty
        boxes = objective.structure.black_boxes
        self._cut = [
            i
            for i, part in enumerate(objective.parts)
            if not part.affine
            or any(part is box for box in boxes)
            or (part.atom.smooth and not part.atom.offers("pieces"))
        ]
        self._kept = tuple(i for i in range(len(objective.parts)) if i not in self._cut)
        self._route, self._max, self._reach = Route(), Max(), reach
        self._room = min(2 * objective.n + 10, MOST_CUTS)
        self._first, self._peak = start.fun, 0.0
        self.restart(start)

    def restart(self, point: Point) -> None:
        """Forget the cuts, which a change of the penalty's weight makes wrong."""
        self._cuts: list[_Cut] = []
        self._move(point, self._cut_at(point))

    def offer(self, point: Point) -> None:
        """Move the centre to a point found elsewhere, if that is lower."""
        if self.objective.difference(self.centre, point) > 0 and not self._strays(point):
            self._move(point, self._cut_at(point))

    def advance(self, steps: int) -> None:
        """Take this many steps, each with one subgradient, or fewer if the centre passes the test."""
        for _ in range(steps):
            try:
                self._step()
            except SubsolverError:
                self.objective.counts["failures"] += 1
                self._reach /= 4
                self._cuts = self._cuts[len(self._cuts) // 4 :]
            if self.certified and self.tol != 0:
                return

    def _cut_at(self, point: Point) -> _Cut:
        objective = self.objective
        objective.counts["derivatives"] += 1
        values = (
            objective.weights[i] * objective.atoms[i].value(objective.scaled(point, i)) for i in self._cut
        )
        return _Cut(point.x, point.smooth + sum(values), objective.gradient(point, self._cut))

    def _move(self, point: Point, cut: _Cut) -> None:
        self.centre, self.certified, self.stationarity = point, False, math.inf
        self._own, self._terms = cut, terms_at(self.objective, point, self._kept)
        self._cuts.append(cut)
        self._peak = max(self._peak, float(np.linalg.norm(point.x)))

    def _strays(self, point: Point) -> bool:
        return self.penalty is not None and self.penalty.strays(point)

    def _step(self) -> None:
        centre = self.centre
        if not any(cut is self._own for cut in self._cuts):
            self._cuts.append(self._own)
        size = max(float(np.linalg.norm(centre.x)), 1e-3 * self._peak) or 1.0
        # A constant added to f says little about its scale, so the value has only a small say.
        scale = float(np.linalg.norm(self._own.slope)) * size + 1e-3 * centre.size
        scale = max(scale + 1e-9 * (self._first - centre.fun), 1e-290)
        floor = 10 * EPS * (centre.size + scale)
        slopes, errors, distances = self._seen_from_centre(self._cuts)
        bend = np.max(-(errors + floor) / np.maximum(distances, 1e-300), initial=_LOCALITY * scale / size**2)
        model = Term(self._max, 1.0, -np.maximum(np.abs(errors), bend * distances), slopes, errors.shape)

        solution, predicted = self._solve(model, self._reach, floor)
        if predicted <= _TOLERANCE * scale or self.tol:
            # A short reach promises little wherever the centre is, so the test looks as far as x is long.
            far = max(self._reach, size**2 / scale)
            test, offered = (solution, predicted) if far == self._reach else self._solve(model, far, floor)
            self._judge(test, offered, far, scale, bend)
            if self.certified:
                return
            if predicted <= 10 * floor:
                solution, predicted = test, offered
                self._reach = min(far, 10 * self._reach)

        there, decrease = land(self.objective, centre, solution.step, self._terms)
        if math.isnan(decrease) or self._strays(there):
            self._reach /= 4
            return
        cut = self._cut_at(there)
        self._prune(solution.multipliers[0])
        if decrease > 0 and decrease >= 0.1 * predicted:
            self._reach *= 2 if decrease >= 0.5 * predicted else 1
            self._move(there, cut)
            return
        self._cuts.append(cut)
        _, (error,), (distance,) = self._seen_from_centre([cut])
        lowered = max(abs(error), bend * distance)
        rise = cut.slope @ solution.step - lowered - model.argument(solution.step).max()
        if rise < 0.3 * predicted or lowered > 10 * predicted:  # the step went too far to teach anything
            self._reach /= 2

    def _judge(self, test: Solution, offered: float, reach: float, scale: float, bend: float) -> None:
        offered += test.gap
        if self.tol:
            # The cuts' own error counts as the slope that would gain as much in a step of safe length.
            slope = float(np.linalg.norm(test.step)) / reach
            error = max(offered - reach * slope**2, 0.0)
            self.stationarity = slope + math.sqrt(error * max(1 / reach, 4 * bend))
        else:
            self.stationarity = max(offered, 0.0) / scale
        self.certified = self.stationarity <= (self.tol or _TOLERANCE)

    def _seen_from_centre(self, cuts: list[_Cut]) -> tuple[Array, Array, Array]:
        """The cuts' slopes, how far each lies under f at the centre, and its squared distance from there."""
        places, values, slopes, spreads = map(np.array, zip(*cuts, strict=True))
        away = self.centre.x - places
        errors = self._own.value - values - np.einsum("ij,ij->i", slopes, away)
        return slopes, errors, np.einsum("ij,ij->i", away, away) + spreads

    def _solve(self, model: Term, reach: float, floor: float) -> tuple[Solution, float]:
        subproblem = Subproblem(self.centre.x, reach, np.zeros(self.objective.n), [model, *self._terms])
        self.objective.counts["subproblems"] += 1
        solution = self._route.solve(subproblem, Accuracy(0.01, floor))
        return solution, subproblem.decrease(solution.step)

    def _prune(self, shares: Array) -> None:
        """Drop the oldest idle cut or, if none is idle, merge the least used."""
        cuts = self._cuts
        if len(cuts) < self._room:
            return
        idle = np.flatnonzero(shares <= 1e-6 * shares.max())[: len(cuts) - self._room + 1]
        gone = idle if len(idle) else np.argsort(shares)[: len(cuts) - self._room + 2]
        self._cuts = [cut for k, cut in enumerate(cuts) if k not in gone]
        if not len(idle):
            weights = shares[gone] / shares[gone].sum()
            places, values, slopes, spreads = map(np.array, zip(*(cuts[k] for k in gone), strict=True))
            at = weights @ places
            value = weights @ (values + np.einsum("ij,ij->i", slopes, at - places))
            spread = weights @ (spreads + ((at - places) ** 2).sum(axis=1))
            self._cuts.append(_Cut(at, value, weights @ slopes, spread))
