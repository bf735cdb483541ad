"""The step of each model on one row of data, in closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from apsmodel.language.expression import Constant, Variable
from apsmodel.language.nodes import Reshape, Take
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.models.one_sided import LINEAR, ONE_SIDED, TRUNCATED, loss_floor, regularisers
from apsmodel.models.row_function import NotEntrywise, RowFunction
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.structure import PROX_GRADIENT, PROXIMAL_POINT, Structure
from apsmodel.structure.summands import summands
from apsmodel.subsolvers.one_row import (
    IDENTITY,
    POSITIVE_PART,
    Loss,
    Piecewise,
    loss_of,
    quadratic_step,
    regularised_multiplier,
)


class _Blocks:
    """Terms that are each an atom of some entries of x."""

    def __init__(self, objective: Objective, which: Sequence[int]) -> None:
        self.terms = [(objective.atoms[i], objective.weights[i], _entries(objective, i)) for i in which]
        self.counted = [term for term in self.terms if not term[0].is_set]

    @property
    def have_prox(self) -> bool:
        """Whether they share no entry, and each has a prox."""
        index = np.concatenate([np.zeros(0), *(index for *_, index in self.terms)], axis=None)
        return len(np.unique(index)) == len(index) and all(atom.offers("prox") for atom, *_ in self.terms)

    def value(self, x: Array) -> float:
        return sum(weight * atom.value(x[index]) for atom, weight, index in self.counted)

    def prox(self, v: Array, gamma: float) -> Array:
        """Their prox, written over v."""
        for atom, weight, index in self.terms:
            v[index] = atom.prox(v[index], gamma * weight)
        return v

    def descend(self, x: Array, gamma: float) -> Array:
        """Their gradient step."""
        y = x.copy()
        for atom, weight, index in self.terms:
            y[index] -= (gamma * weight) * atom.subgradient(x[index])
        return y


def _entries(objective: Objective, i: int) -> Array:
    """The positions in x of part i's argument, in its shape."""
    z = objective.parts[i].argument
    variable = z.args[0] if isinstance(z, Take | Reshape) else z
    if not isinstance(variable, Variable):
        raise NotEntrywise
    index = np.arange(objective.n)[objective.structure.layout.slices[variable]].reshape(variable.shape)
    index = np.asarray(index if z is variable else z.evaluate(index))
    if not index.ndim or len(np.unique(index)) < index.size:
        raise NotEntrywise
    return index


class RowStep:
    """Steps on weight × h(cᵢ(x)) + r(x), for a convex h of one number and a `RowFunction` c.

    Parameters
    ----------
    whole : Objective
        The objective on all the rows.
    sampled : Structure
        Its estimate from one row, which shows the term that is sampled.

    Attributes
    ----------
    step : callable
        ``step(i, x, gamma)`` is the minimiser for row i, and the row's weighted loss at x.

    Raises
    ------
    NotEntrywise
        If the objective is of another build, or this model has no closed form on it.
    """

    def __init__(self, whole: Objective, sampled: Structure, rows: int, model: str) -> None:
        structure = whole.structure
        drawn = [i for i, part in enumerate(whole.parts) if part.atom is not sampled.parts[i].atom]
        smooth = [s for s in summands(structure.smooth, Assumptions())[0] if s.node.degree]
        loss: Loss | None = IDENTITY
        if len(drawn) == 1 and not smooth:
            root, self.weight = whole.parts[drawn[0]].argument, whole.weights[drawn[0]] * rows
            loss = loss_of(whole.atoms[drawn[0]]) if whole.atoms[drawn[0]].separable else None
            linearised = model == PROX_GRADIENT or (
                whole.parts[drawn[0]].role == "smooth" and model != PROXIMAL_POINT
            )
        elif (
            not drawn
            and len(smooth) == 1
            and sampled.smooth is not structure.smooth
            and smooth[0].factor is None
            and np.all(smooth[0].weights)
        ):
            root, self.weight, linearised = Constant(smooth[0].weights) * smooth[0].node, float(rows), False
        else:
            raise NotEntrywise
        if loss is None or root.shape != (rows,) or whole.penalties or not self.weight:
            raise NotEntrywise
        if model == PROX_GRADIENT and drawn and not whole.parts[drawn[0]].differentiable:
            linearised = False
        self._loss, self._row = loss, RowFunction(root, structure.layout)

        others = [i for i in range(len(whole.parts)) if i not in drawn and whole.weights[i]]
        if model in ONE_SIDED:
            kept = regularisers(structure)
            if any(kept[i] for i in drawn) or not all(kept[i] for i in others):
                raise NotEntrywise
        elif model == PROX_GRADIENT:
            kept = [not part.differentiable for part in whole.parts]
        else:
            kept = [model == PROXIMAL_POINT or part.role != "smooth" for part in whole.parts]
        self._kept = _Blocks(whole, [i for i in others if kept[i]])
        self._sloped = _Blocks(whole, [i for i in others if not kept[i]])
        self._plain, self._constant = not others, whole.constant
        self.step: Callable[[int, Array, float], tuple[Array, float]] = self._by_tangent
        if model == TRUNCATED:
            self.step, self._floor = self._truncated, loss_floor(structure)
        elif model == LINEAR or (linearised and model not in ONE_SIDED):
            self.step = self._linear
        elif model == PROXIMAL_POINT and self._row.degree > 1:
            self.step = self._proximal
            if self._row.degree > 2 or others or not isinstance(loss, Piecewise):
                raise NotEntrywise
        nonconvex = any(atom.weak_convexity for atom, *_ in self._kept.terms)
        if not self._kept.have_prox or (nonconvex and self.step != self._linear):
            raise NotEntrywise

    def loss(self, i: int, x: Array) -> float:
        """Row i's weighted loss at x."""
        return self.weight * self._loss.value(self._row.value(i, x))

    def rest(self, x: Array) -> float:
        """The terms that are not sampled."""
        return self._constant if self._plain else self._constant + self._kept.value(x) + self._sloped.value(x)

    def _linear(self, i: int, x: Array, gamma: float) -> tuple[Array, float]:
        c, p, a = self._row.tangent(i, x)
        move = (gamma * self.weight * self._loss.multiplier(c, 0.0) * p) * a
        y = x - move if self._plain else self._kept.prox(self._sloped.descend(x, gamma) - move, gamma)
        return y, self.weight * self._loss.value(c)

    def _truncated(self, i: int, x: Array, gamma: float) -> tuple[Array, float]:
        c, p, a = self._row.tangent(i, x)
        value, slope = self.weight * self._loss.value(c), self.weight * self._loss.multiplier(c, 0.0) * p
        return self._minimiser(POSITIVE_PART, gamma, value - self._floor, slope, a, x, gamma), value

    def _by_tangent(self, i: int, x: Array, gamma: float) -> tuple[Array, float]:
        c, p, a = self._row.tangent(i, x)
        y = self._minimiser(self._loss, gamma * self.weight, c, p, a, x, gamma)
        return y, self.weight * self._loss.value(c)

    def _minimiser(self, loss: Loss, t: float, c: float, p: float, a: Array, x: Array, gamma: float) -> Array:
        """Of t h(c + p aᵀ(y - x)) + γ r(y) + ‖y - x‖² / 2."""
        q = t * p * p * float(a.dot(a))
        if self._plain:
            return x - (t * p * loss.multiplier(c, q)) * a
        centre = self._sloped.descend(x, gamma)

        def moved(u: float) -> Array:
            return self._kept.prox(centre - (t * p * u) * a, gamma)

        return moved(regularised_multiplier(loss, lambda u: c + p * float(a.dot(moved(u) - x)), q))

    def _proximal(self, i: int, x: Array, gamma: float) -> tuple[Array, float]:
        loss: Any = self._loss
        c, p, a = self._row.tangent(i, x)
        if self._row.products > 1:
            bends, axes = self._row.principal(i)
            y = x + np.dot(quadratic_step(loss, gamma * self.weight, c, axes.dot(a).tolist(), bends), axes)
        elif length := float(a.dot(a)) ** 0.5:
            bend = self._row.bend(i) * length * length
            y = x + (quadratic_step(loss, gamma * self.weight, c, [p * length], [bend])[0] / length) * a
        else:
            y = x
        return y, self.weight * loss.value(c)
