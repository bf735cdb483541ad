"""The scaling of the variables, and the γ that suits a problem's scale."""

from __future__ import annotations

import numpy as np

from apsmodel import linear
from apsmodel.linear import Array
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.models.objective import Point


class Scaling:
    """A diagonal metric from the largest norms that the Jacobians' columns have had.

    It only grows, so it settles, and the scheme is then APS in rescaled variables.
    """

    def __init__(self, model: Model, start: Point) -> None:
        first = model.at(start)
        objective = model.objective
        self._terms = [
            k
            for k, term in enumerate(first.terms)
            if objective.counted[first.parts[k]]
            and (k in model.curved or not isinstance(term.matrix, linear.Selection))
        ]
        # A prox that couples entries needs one step size for all of them.
        coupled = any(
            term.direct and not term.atom.separable and not term.atom.offers("pieces") for term in first.terms
        )
        self._moves = any(k in model.curved for k in self._terms) and objective.n <= 100
        self.metric: Array | None = None
        if self._terms and not coupled:
            squares = self._squares(first)
            if (seen := squares > 1e-30 * squares.max()).any():
                self._unit = float(np.exp(np.log(squares[seen]).mean()))
                self.metric = np.where(seen, squares / self._unit, 1.0)

    def _squares(self, model: Linearisation) -> Array:
        terms = [model.terms[k] for k in self._terms]
        if len(terms) == 1:
            return linear.column_squares(terms[0].matrix)
        return sum(t.weight ** (1 if t.atom.smooth else 2) * linear.column_squares(t.matrix) for t in terms)  # type: ignore[return-value]

    def update(self, model: Linearisation) -> Array | None:
        """The metric, with the model at a new iterate taken in."""
        if self.metric is not None and self._moves:
            self.metric = np.maximum(self.metric, self._squares(model) / self._unit)
        return self.metric


def natural_gamma(model: Model, start: Point, metric: Array | None) -> float:
    """The γ at which a step is about as long as x itself or, from zero, promises the whole objective."""
    first = model.at(start)
    slope = first.gradient
    for term in first.terms:
        if not term.atom.is_set and term.atom.offers("subgradient"):
            u = term.weight * term.atom.subgradient(term.offset.reshape(term.shape)).ravel()
            slope = slope + linear.rmatvec(term.matrix, u)
    root = 1.0 if metric is None else np.sqrt(metric)
    steepness, length = float(np.linalg.norm(slope / root)), float(np.linalg.norm(start.x * root))
    if length:
        steepness = max(steepness, 1e-2 * start.size / length)
        gamma = (
            max(length / steepness, min(start.size / steepness**2, 1e2 * length / steepness))
            if steepness
            else 1.0
        )
    elif steepness:
        gamma = start.size / steepness**2 if start.size else 1 / steepness
    else:
        gamma = 1 / (start.size or 1.0)
    return float(np.clip(gamma, 1e-100, 1e100))
