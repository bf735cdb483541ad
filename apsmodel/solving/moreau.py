"""The gradient of the Moreau envelope, with a lower bound on the weak convexity seen around it."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.errors import InfeasibleError, ModelError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Model
from apsmodel.models.objective import Objective
from apsmodel.oracles.assembly import ProximalPoint
from apsmodel.steps.rounding import EPS
from apsmodel.steps.start import first_point
from apsmodel.steps.trial import ModelStepper, evaluated
from apsmodel.structure.sampling import expectations
from apsmodel.subsolvers.route import Route


def exact_prox(objective: Objective, v: Array, gamma: float) -> Array:
    """The proximal map of atoms of affine maps, which is one subproblem."""
    if not objective.structure.affine:
        raise ModelError(
            f"{objective.structure.objective} has a nonlinear part, so it has no exact prox. "
            "Problem(...).moreau_gradient solves for it."
        )
    stepper = ModelStepper(Model(objective, [True] * len(objective.parts)), Route(), 0.0)
    point = evaluated(objective, stepper.trial(objective.at(v), gamma)).point
    assert point is not None
    return point.x


def moreau_gradient(objective: Objective, x: Array, gamma: float) -> tuple[Array, float]:
    """(x - prox(x)) / γ, and the largest ρ that second differences of the objective show."""
    if expectations(objective.structure):
        raise ModelError("An Expectation has no exact prox. Write the loss on one large batch as a Problem.")
    try:
        start = first_point(objective, x).x
    except InfeasibleError:
        raise ModelError("The constraints have no common point, so there is no Moreau envelope.") from None
    try:
        y = ProximalPoint(objective).prox(x, gamma, start)[0]
    except SubsolverError:
        return np.full(len(x), np.nan), max(_weak_convexity(objective, start, start), 1 / gamma)
    return (x - y) / gamma, _weak_convexity(objective, start, y)


def _weak_convexity(objective: Objective, x: Array, y: Array) -> float:
    """For a ρ-weakly convex f, 2 f(z) - f(z + s) - f(z - s) is at most ρ ‖s‖²."""
    rng, size = np.random.default_rng(0), float(np.linalg.norm(x)) or 1.0
    directions = [(x - y) / 2, (x - y) / 8, x / 4, x]
    directions += [
        length * size * rng.standard_normal(len(x)) / math.sqrt(len(x)) for length in (1e-2, 0.1, 0.5)
    ]
    rho = 0.0
    for z in (x, y, (x + y) / 2, x / 2):
        centre = objective.at(z)
        for s in filter(np.any, directions):
            ahead, behind = objective.at(z + s), objective.at(z - s)
            bend = (
                2 * centre.fun
                - ahead.fun
                - behind.fun
                - 100 * EPS * (abs(centre.fun) + centre.size + ahead.size + behind.size)
            )
            if bend > 1e-9 * centre.size:
                rho = max(rho, bend / float(s @ s))
    return rho
