"""The weight of the exact penalty that stands for nonlinear constraints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from apsmodel import linear
from apsmodel.linear import Array
from apsmodel.models.linearisation import Linearisation
from apsmodel.models.objective import Objective, Point

_RANGE = 1e12  # a weight this far above the objective's slope has made the objective irrelevant
_LOWERINGS = 30  # finitely many, so that the weight is constant in the end


class Penalty:
    """One weight for all nonlinear constraints, whose rows are scaled to read as distances."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self.objective, which = objective, tuple(objective.penalties)
        self.size = float(np.linalg.norm(start.x)) or 1.0
        # The slopes are taken beside the start too, since they may vanish at the start itself.
        shift = 0.1 * self.size / np.sqrt(objective.n) * np.random.default_rng(0).uniform(0.5, 1, objective.n)
        near = objective.at(start.x + np.where(start.x == 0, shift, 0.1 * start.x * shift / shift.max()))
        points = [start] if np.isnan(near.fun) else [start, near]
        slopes = [[_row_norms(J) for J in objective.jacobians(point, which)] for point in points]
        for k, i in enumerate(which):
            if objective.atoms[i].separable:
                norms = np.max([rows[k] for rows in slopes], axis=0)
                objective.scales[i] = 1 / np.where(norms > 0, norms, 1.0)
        terms = [
            i
            for i, counted in enumerate(objective.counted)
            if counted and objective.atoms[i].offers("subgradient")
        ]
        self.first = max(float(np.linalg.norm(objective.gradient(point, terms))) for point in points) or 1.0
        self._set(self.first)
        self._lowerings = _LOWERINGS
        self.ceiling = max(10 * self.distance(start), self.size)

    def _set(self, weight: float) -> None:
        self.weight = weight
        for i in self.objective.penalties:
            self.objective.weights[i] = weight

    def distance(self, point: Point) -> float:
        """The penalty at weight one."""
        objective = self.objective
        return sum(objective.atoms[i].value(objective.scaled(point, i)) for i in objective.penalties)

    def feasible(self, point: Point) -> bool:
        """Whether the constraints hold, to the accuracy that the point itself has."""
        return self.distance(point) <= 1e-9 * max(float(np.linalg.norm(point.x)), 1e-3 * self.size)

    def strays(self, point: Point) -> bool:
        """Whether the point is so far outside that the penalty may no longer hold the objective up."""
        return self.distance(point) > max(self.ceiling, float(np.linalg.norm(point.x)) * 1e-3)

    def tighten(self, factor: float = 10.0) -> bool:
        """Raise the weight, unless it is at its limit."""
        if self.weight >= _RANGE * self.first:
            return False
        self._set(self.weight * factor)
        return True

    def steer(self, model: Linearisation | None, step: Array, predicted: float) -> bool:
        """Raise the weight if the step gives up feasibility for the objective. Returns whether it did."""
        assert model is not None
        before = after = 0.0
        for term, i in zip(model.terms, model.parts, strict=True):
            if i in self.objective.penalties:
                before += term.atom.value(term.offset.reshape(term.shape))
                after += term.atom.value(term.argument(step))
        if after <= 1e-9 * (before + float(np.linalg.norm(step))) + 1e-14 * self.size:
            return predicted < 0.1 * self.weight * before and before > 1e-12 * self.size and self.tighten(2.0)
        gain = self.weight * (before - after)
        return not (0.1 * predicted <= gain <= 2 * predicted) and self.tighten()

    def relax(self, model: Linearisation, multipliers: Sequence[Array]) -> None:
        """Lower a weight that is far above the multipliers, because it shortens steps along curved constraints."""
        pairs = zip(multipliers, model.parts, strict=True)
        needed = max(float(np.abs(u).max()) for u, i in pairs if i in self.objective.penalties)
        if self._lowerings and 0 < 10 * needed < self.weight:
            self._lowerings -= 1
            self._set(max(3 * needed, self.weight / 10))


def _row_norms(J: linear.Matrix) -> Array:
    if isinstance(J, linear.Operator):
        return np.full(J.shape[0], np.sqrt(linear.column_squares(J).sum() / J.shape[0]))
    J = linear.dense(J) if linear.is_dense(J) else linear.sparse(J)
    return np.sqrt(linear.column_squares(J.T))
