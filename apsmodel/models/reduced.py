"""A convex objective on many rows, with all but a few of those rows replaced by their tangents."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Model
from apsmodel.models.objective import Objective, Point
from apsmodel.subsolvers.subproblem import Subproblem

_FAINT = 1e-12  # the scale given to an unknown that no kept row reads, as a share of the largest


class Reduced:
    """Builds subproblems that have the whole objective's slope and the kinks of only some rows.

    Attributes
    ----------
    applies : bool
        Whether the objective is piecewise linear-quadratic and convex, with a term that runs over the rows.
    """

    def __init__(self, objective: Objective, rows: int) -> None:
        self.objective, self.rows = objective, rows
        self._model = model = Model(objective, [True] * len(objective.parts))
        self._tall: dict[int, float] = {}  # the terms over the rows, and where each has its kink
        self.applies = objective.structure.affine and not objective.penalties
        for k, i in enumerate(model.kept):
            atom = objective.atoms[i]
            self.applies &= atom.offers("pieces") and not atom.weak_convexity
            per_entry = atom.separable and not any(map(np.ndim, atom.settings().values()))
            if self.applies and per_entry and objective.counted[i] and atom.args[0].shape == (rows,):
                shifts: Any = [piece.shift for piece in atom.pieces((1,)) or ()]
                self._tall[k] = float(np.mean(shifts or 0.0))
        self.applies &= bool(self._tall)

    def subproblem(
        self, point: Point, choose: Callable[[Array], Array], factor: float, reach: float
    ) -> Subproblem:
        """The model at the point, which has the objective's value and subgradient there.

        Parameters
        ----------
        choose : callable
            Picks the rows to keep, given each row's distance from its kink.
        factor : float
            Their weight. At 1 the model lies below the objective everywhere.
        reach : float
            The proximal term equals the objective's size when residuals change by this many times their own.
        """
        model = self._model.at(point)
        if self not in point.cache:
            tall = [(model.terms[k], kink) for k, kink in self._tall.items()]
            slopes = [linear.rmatvec(t.matrix, t.atom.subgradient(t.offset)) * t.weight for t, _ in tall]
            point.cache[self] = sum(slopes, model.gradient), [np.abs(t.offset - kink) for t, kink in tall]
        (gradient, distances), terms, metric = point.cache[self], list(model.terms), np.zeros(len(point.x))
        for k, distance in zip(self._tall, distances, strict=True):
            term, index = terms[k], choose(distance)
            z, J = term.offset[index], linear.take_rows(index, term.matrix)
            terms[k] = replace(term, weight=factor * term.weight, offset=z, matrix=J, shape=z.shape)
            gradient = gradient - terms[k].weight * linear.rmatvec(J, term.atom.subgradient(z))
            metric += linear.column_squares(J) / (len(index) * (distance.mean() or 1.0) ** 2)
        metric = np.maximum(metric, _FAINT * (metric.max() or 1.0))
        return Subproblem(point.x, reach**2 / (2 * (point.size or 1.0)), gradient, terms, metric)
