"""Candidates from the subgradient method, in any form, on all the data or on fresh batches."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Linearisation, form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.trial import Trial, land
from apsmodel.structure.structure import PROXIMAL_POINT
from apsmodel.subsolvers.route import SUBGRADIENT, Route
from apsmodel.subsolvers.subgradient import Domain, averaged_subgradient
from apsmodel.subsolvers.subproblem import Term

INNER_STEPS = 100
_ONE: Any = np.float64(1)


def terms_at(objective: Objective, point: Point, which: tuple[int, ...]) -> list[Term]:
    """These parts, whose arguments are affine, as terms of a subproblem at the point."""
    return [
        Term(
            objective.atoms[i], objective.weights[i], point.arguments[i].ravel(), J, point.arguments[i].shape
        )
        for i, J in zip(which, objective.jacobians(point, which), strict=True)
    ]


def sloped(objective: Objective) -> tuple[int, ...]:
    """The parts that have a subgradient."""
    return tuple(i for i, atom in enumerate(objective.atoms) if atom.offers("subgradient"))


class SubgradientStepper:
    """Steps that approximately minimise a form's model plus the proximal term.

    Parameters
    ----------
    draw : callable, optional
        Gives the objective on a fresh batch. Without it, every inner step sees the whole objective.
    """

    def __init__(
        self, objective: Objective, form: str, steps: int | None, draw: Callable[[], Objective] | None = None
    ) -> None:
        self.objective, self.form, self.steps = objective, form, int(steps or INNER_STEPS)
        self._draw, self._route = draw, Route()
        self._sloped = sloped(objective)

    def trial(self, point: Point, gamma: float) -> Trial:
        """The averaged step. Its decrease is the objective's, so with batches it is only an estimate."""
        step, terms = self.step(point, gamma)
        there, decrease = land(self.objective, point, step, terms)
        length = math.sqrt(step @ step)
        return Trial(point, gamma, step, length, decrease, 0.0, SUBGRADIENT, point=there, decrease=decrease)

    def step(self, point: Point, gamma: float) -> tuple[Array, list[Term]]:
        """The averaged step, and the terms whose domain it keeps to."""
        objective, x, draw = self.objective, point.x, self._draw
        terms = terms_at(
            objective, point, tuple(i for i in range(len(objective.parts)) if i not in self._sloped)
        )
        objective.counts["subproblems"] += 1

        def of_objective(s: Array) -> Array:
            return self._subgradient(draw() if draw else objective, x + s)

        def of_model(s: Array) -> Array:
            batch = draw() if draw else objective
            return _model_slope(fixed or form_model(batch, self.form).at(batch.at(x)), s)

        whole = self.form == PROXIMAL_POINT
        fixed = None if whole or draw else form_model(objective, self.form).at(point)
        slope = of_objective if whole else of_model
        return averaged_subgradient(slope, Domain(x, terms, self._route), gamma, self.steps), terms

    def _subgradient(self, objective: Objective, y: Array) -> Array:
        """A subgradient of the objective, without the values and checks that a `Point` pays for."""
        if objective is not self.objective:
            self.objective, self._sloped = objective, sloped(objective)
        if not objective.penalties:
            program, atoms, weights = objective.program, objective.atoms, objective.weights
            tape, outputs = program.run(y), program.outputs
            seeds = {i: weights[i] * atoms[i].subgradient(tape[outputs[i]]) for i in self._sloped}
            if objective.structure.smooth.degree:
                seeds[len(atoms)] = _ONE
            objective.counts["derivatives"] += 1
            slope = program.gradient(tape, seeds)
            if slope.dot(slope) < 1e200:
                return slope
        point = objective.at(y)
        if math.isnan(point.fun) or point.size > 1e100:
            raise SubsolverError("The subgradient method left the objective's domain.")
        return objective.gradient(point, self._sloped)


def _model_slope(model: Linearisation, s: Array) -> Array:
    slope = model.gradient
    for term in model.terms:
        if term.atom.offers("subgradient"):
            u = term.atom.subgradient(term.argument(s)).ravel()
            slope = slope + term.weight * linear.rmatvec(term.matrix, u)
    if not math.isfinite(slope.dot(slope)):
        raise SubsolverError("The subgradient method diverged.")
    return slope
