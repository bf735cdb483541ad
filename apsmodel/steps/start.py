"""Bring a start into the sets, and check that the objective is defined there."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.errors import InfeasibleError, ModelError, SubsolverError
from apsmodel.language.data import first_bad_entry
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.scheme import deadline
from apsmodel.steps.rounding import CLEAR
from apsmodel.steps.trial import land
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term

_ROUNDING = 1e-14  # the error in a direct projection, as a share of its longest move
_MANY = 100  # with fewer unknowns, one projection costs about the same as any other


def first_point(objective: Objective, x: Array) -> Point:
    """The nearest point to x in the sets. Raises `InfeasibleError` if there is none."""
    point = objective.at(x)
    if any(first_bad_entry(point.arguments[i]) for i in objective.sets):
        raise objective.complaint(x)
    if any(objective.atoms[i].is_empty() for i in objective.sets):  # type: ignore[attr-defined]
        raise InfeasibleError
    movable = [i for i in objective.sets if objective.parts[i].argument.degree]
    if any(objective.atoms[i].value(point.arguments[i]) for i in objective.sets if i not in movable):
        raise InfeasibleError
    # The user's own prox may hide a set, which shows as a value of inf.
    hidden = [
        i
        for i, part in enumerate(objective.parts)
        if math.isnan(point.fun)
        and objective.counted[i]
        and part.affine
        and part.atom.offers("prox")
        and not first_bad_entry(point.arguments[i])
        and objective.atoms[i].value(point.arguments[i]) == math.inf
    ]
    if barriers := tuple(i for i in hidden if objective.atoms[i].smooth):
        with contextlib.suppress(InfeasibleError):  # alone, a barrier often has a prox in closed form
            point = _projected(objective, point, barriers, ())
            point = (
                _projected(objective, point, tuple(movable)) if objective.outside(point, movable) else point
            )
            hidden = hidden if math.isnan(point.fun) else []
    if hidden or objective.outside(point, movable) > 0:
        given = point
        point = (not hidden and _onto_missed(objective, point, movable)) or _projected(
            objective, point, (*movable, *hidden)
        )
        if math.isnan(point.fun) and not math.isnan(given.fun):
            point = _inside(objective, point, tuple(movable))
    if math.isnan(point.fun):
        raise objective.complaint(point.x)
    return point


def _onto_missed(objective: Objective, point: Point, sets: list[int]) -> Point | None:
    """The projection onto the sets that the point misses, which costs less, if it lies in the others too."""
    met = [i for i in sets if not objective.outside(point, [i])]
    with contextlib.suppress(InfeasibleError):
        if met and objective.n >= _MANY:
            missed = tuple(i for i in sets if i not in met)
            moved = _projected(objective, point, missed, missed)
            return None if objective.outside(moved, met) else moved
    return None


def _inside(objective: Objective, edge: Point, which: tuple[int, ...]) -> Point:
    """A projection lies on the sets' edge, where a logarithm is not defined. A mean of many does not."""
    rng, size = np.random.default_rng(0), float(np.abs(edge.x).max()) or 1.0
    x = edge.x
    for count in range(2, 200):
        other = _projected(
            objective, objective.at(edge.x + 3 * size * rng.standard_normal(objective.n)), which
        )
        x = x + (other.x - x) / count
        if count % 10 == 0 and not math.isnan((point := objective.at(x)).fun):
            return point
    raise ModelError(f"The start was projected onto the constraints. {objective.complaint(edge.x)}")


def _projected(objective: Objective, point: Point, which: tuple[int, ...], held: Any = None) -> Point:
    terms = [
        Term(objective.atoms[i], 1.0, point.arguments[i].ravel(), J, point.arguments[i].shape)
        for i, J in zip(which, objective.jacobians(point, which), strict=True)
    ]
    # A hidden set is reached by a tiny step. A barrier, which is smooth, is left well behind by a whole one.
    whole = all(i in objective.sets or objective.atoms[i].smooth for i in which)
    subproblem = Subproblem(point.x, 1.0 if whole else 1e-12, np.zeros(objective.n), terms)
    # If the nearest point cannot be found, that may be the units' fault: any point of the sets will do.
    columns = sum(linear.column_squares(term.matrix) for term in terms)
    rescaled = [np.where(columns > 0, columns, 1.0)] * all(term.atom.offers("pieces") for term in terms)
    for metric in (None, *rescaled):
        try:
            solution = Route().solve(replace(subproblem, metric=metric), Accuracy())
        except SubsolverError:
            continue
        step, noise = solution.step, max(_ROUNDING, CLEAR * solution.precision)
        step[np.abs(step) < noise * np.abs(step).max()] = 0  # which must not pass for an entry's size
        moved = land(objective, point, step, terms)[0]
        size = max(float(np.abs(z).max()) for i in which for z in (point.arguments[i], moved.arguments[i]))
        if objective.outside(moved, objective.sets if held is None else held) <= 1e-6 * size:
            return moved
    raise deadline.OutOfTime if deadline.was_cut() else InfeasibleError
