"""The scaling of the variables, and the γ that suits a problem's scale."""

from __future__ import annotations

import numpy as np

from apsmodel.atoms.kernels import clip
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.models.objective import Point

_FOLLOWED = 100  # with more unknowns than this, the metric of the start is kept
_SPREAD = 1e8  # the most by which an unknown's size may overrule its column


class Scaling:
    """A diagonal metric, in which every unknown has about the same effect.

    It comes from the norms of the Jacobians' columns. An unknown with little effect here may have much
    elsewhere, so no relative change is allowed to be cheaper than the average one.
    """

    def __init__(self, model: Model, start: Point) -> None:
        first, objective = model.at(start), model.objective
        self._terms = [
            k
            for k, term in enumerate(first.terms)
            if objective.counted[first.parts[k]]
            and (k in model.curved or not isinstance(term.matrix, linear.Selection))
        ]
        # A prox that couples entries needs one step size for all of them.
        coupled = any(t.direct and not (t.atom.separable or t.atom.offers("pieces")) for t in first.terms)
        nonlinear = bool(model.curved or model.has_slope) and objective.n <= _FOLLOWED and not coupled
        self._follows = nonlinear and any(k in model.curved for k in self._terms)
        # A smooth loss's columns are its curvature, which may fade. A kink's are not.
        self._memory = 0.5 if all(first.terms[k].atom.smooth for k in self._terms) else 1.0
        self._size = objective.sizes(start)
        self._unsized = self._size == 0
        self.metric: Array | None = None
        if self._terms and not coupled:
            squares = self._squares(first)
            if (seen := squares > 1e-30 * squares.max()).any():
                self._unit = _geometric_mean(squares[seen])
                self._columns = np.where(seen, squares / self._unit, 1.0)
                # Many unknowns with like columns share their units, and a small one is small by chance.
                alike = objective.n >= 10 and self._columns.max() < 10 * self._columns.min()
                self._follows &= not alike
                self.metric = self._floored() if self._follows else self._columns
        elif nonlinear and self._size.any():
            sizes = self._size[~self._unsized]
            size = np.where(self._unsized, _geometric_mean(sizes), np.maximum(self._size, 1e-4 * sizes.max()))
            self.metric = (_geometric_mean(size) / size) ** 2

    def update(self, model: Linearisation, x: Array) -> Array | None:
        """The metric, with the model at a new iterate taken in."""
        if self.metric is not None and self._follows:
            self._columns = clip(self._squares(model) / self._unit, self._memory * self._columns, 1e100)
            self._size = np.maximum(max(self._memory, 0.7) * self._size, np.abs(x))
            self.metric = self._floored()
        return self.metric

    def _squares(self, model: Linearisation) -> Array:
        terms = [model.terms[k] for k in self._terms]
        shares = [t.weight ** (1 if t.atom.smooth else 2) * linear.column_squares(t.matrix) for t in terms]
        return sum(shares[1:], shares[0])

    def _floored(self) -> Array:
        size = np.where(self._unsized, self._size.max(), self._size) ** 2
        if not size.all():
            return self._columns
        average = float(self._columns @ self._size**2) / len(size)
        return clip(average / size, self._columns, _SPREAD * self._columns)


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))


def natural_gamma(model: Model, start: Point, metric: Array | None) -> float:
    """The γ at which a step is a fair fraction of x or, from zero, promises that of the objective."""
    first = model.at(start)
    slope = first.gradient
    for term in first.terms:
        if not term.atom.is_set and term.atom.offers("subgradient"):
            u = term.weight * term.atom.subgradient(term.offset.reshape(term.shape)).ravel()
            slope = slope + linear.rmatvec(term.matrix, u)
    root = 1.0 if metric is None else np.sqrt(metric)
    steepness, length = np.linalg.norm(slope / root), np.linalg.norm(model.objective.sizes(start) * root)
    if length and (steepness or start.size):
        steepness = max(steepness, 1e-2 * start.size / length)  # near a solution the slope says nothing
        gamma = np.clip(start.size / steepness, length, 1e2 * length) / steepness
    elif steepness:
        gamma = (start.size / steepness or 1.0) / steepness
    else:
        gamma = 1 / (start.size or 1.0)
    return float(np.clip(0.3 * gamma, 1e-100, 1e100))
