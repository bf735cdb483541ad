"""Put together the exact oracle for a form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from apsmodel.acceleration.lbfgs import LimitedMemory
from apsmodel.acceleration.relief import Relieved
from apsmodel.acceleration.search import DENSE_CURVATURE, Search
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Model, Newton, form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.models.proximal_point import Anchored
from apsmodel.oracles.exact import ExactOracle
from apsmodel.scheme.run import run_nested
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import Rounding
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.trial import Improver, ModelStepper, Stepper, Trial
from apsmodel.structure.composite import UserProx
from apsmodel.structure.structure import PROX_GRADIENT, PROXIMAL_POINT
from apsmodel.subsolvers.route import Route

_LOOSE, _TIGHT = 0.02, 1e-10  # a subproblem's duality gap as a share of its decrease
_SMALL = 60  # up to this many unknowns, dense BFGS beats its limited-memory form
_INNER_ITERATIONS = 200


@dataclass(frozen=True)
class Method:
    """How steps are found. `demand` is the σ/2 of the rule's test."""

    form: str
    subsolver: str = "auto"
    accelerate: bool = True
    tol: float | None = None
    demand: float = 0.25
    rejects_small: bool = False  # the rule has an eps_rej, so ‖d‖ must be in the user's units
    stepper: Stepper | None = None  # the user's own model, which leaves ours only the stationarity test


def exact_oracle(objective: Objective, start: Point, method: Method) -> tuple[ExactOracle, float]:
    """The oracle of a run from the start, and the γ₀ that suits it."""
    penalty = Penalty(objective, start) if objective.penalties else None
    rounding = Rounding(start)
    relative = _LOOSE if method.accelerate else _TIGHT
    model = form_model(objective, method.form)
    base = ModelStepper(model, Route(method.subsolver), relative, penalty)
    closed = base.route.first(base.subproblem(start, 1.0)) == "closed-form"
    convex = not any(atom.weak_convexity for atom in objective.atoms)

    plain: Stepper | None = base
    improver: Improver | None = None
    prober, natural = base, None
    if method.stepper is not None:
        plain = method.stepper
    elif method.form == PROXIMAL_POINT and not (model.exact and (convex or closed or method.accelerate)):
        plain = ProximalPoint(objective, method.subsolver, penalty)
    elif method.accelerate:
        separate = method.rejects_small or (closed and method.form == PROX_GRADIENT)
        fast = _fast_stepper(base, start, method, separate, closed)
        if fast is None:
            improver = LimitedMemory(base)
            conic = all(objective.atoms[i].offers("cvxpy") for i in model.kept)
            if convex and conic and model.kept and objective.n <= DENSE_CURVATURE:
                second = Newton(objective) if objective.structure.affine else model
                improver = Relieved(improver, partial(_relief, second, rounding, method), objective, 50)
        else:
            improver = search = Search(fast, rounding, start, method.demand, alone=not separate)
            plain, prober, natural = base if separate else None, fast, search.natural
            if fast.model.gauss_newton:
                second = Model(objective, [not atom.smooth for atom in objective.atoms])
                improver = Relieved(search, partial(_relief, second, rounding, method), objective, 10)
    first = natural if natural and plain is None else natural_gamma(model, start, None)
    for atom, weight, z in zip(objective.atoms, objective.weights, start.arguments, strict=True):
        if isinstance(atom, UserProx) and weight:
            atom.check(z, 0.1 * weight * first)
    oracle = ExactOracle(
        start, plain, improver, prober, rounding, natural or first, method.tol, method.demand
    )
    return oracle, first


def _fast_stepper(
    base: ModelStepper, start: Point, method: Method, separate: bool, closed: bool
) -> ModelStepper | None:
    """The model with the most curvature that can be solved quickly. None leaves it to L-BFGS."""
    objective = base.objective
    beside = separate and method.form == PROX_GRADIENT  # the plain step is cheap, and has its own subsolver
    known = objective.structure.affine or method.form != PROX_GRADIENT
    model = Newton(objective) if known else base.model
    route = Route("auto" if beside else method.subsolver)
    stepper = ModelStepper(model, route, _LOOSE, base.penalty)
    if not (beside and closed):
        return stepper
    atoms = [term.atom for term in base.model.at(start).terms]
    simple = all(atom.offers("pieces") or atom.offers("convex_part") for atom in atoms)
    return stepper if simple and (known or objective.n <= _SMALL) else None


def _relief(model: Model, rounding: Rounding, method: Method, start: Point) -> Improver:
    """An improver on another model, which starts by measuring its curvature."""
    stepper = ModelStepper(model, Route(), _LOOSE)
    if model.linearised and model.objective.n > _SMALL:
        return LimitedMemory(stepper)
    search = Search(stepper, rounding, start, method.demand, alone=False)
    search.age = math.inf
    return search


class ProximalPoint:
    """Steps that minimise f + ‖· - x‖² / (2γ), found by the accelerated scheme on f's own structure."""

    def __init__(self, objective: Objective, subsolver: str = "auto", penalty: Penalty | None = None) -> None:
        self.objective, self.penalty = objective, penalty
        self._anchored = Anchored(objective.structure)
        self._method = Method(self._anchored.structure.model_forms[0], subsolver)
        if self._method.form == PROXIMAL_POINT:
            self._method = replace(self._method, form="prox-linear")

    def trial(self, point: Point, gamma: float) -> Trial:
        """The proximal point."""
        x, subsolver = self.prox(point.x, gamma)
        there = self.objective.at(x)
        step, decrease = x - point.x, self.objective.difference(point, there)
        if self.penalty is not None:
            # The inner solve keeps the constraints, so the merit must value feasibility enough to follow it.
            proximal = float(step @ step) / (2 * gamma)
            while decrease < proximal and not self.penalty.feasible(point) and self.penalty.tighten():
                decrease = self.objective.difference(point, there)
        return Trial(
            point,
            gamma,
            step,
            math.sqrt(step @ step),
            decrease,
            0.0,
            subsolver,
            point=there,
            decrease=decrease,
        )

    def prox(self, x: Array, gamma: float, start: Array | None = None) -> tuple[Array, str]:
        """The minimiser from x or from a feasible start, and the subsolver that found it."""
        self._anchored.move(x, gamma)
        inner = Objective(self._anchored.structure, self.objective.counts)
        first = inner.at(x if start is None else start)
        oracle, natural = exact_oracle(inner, first, self._method)
        ending = run_nested(oracle, first.x, min(natural, gamma), _INNER_ITERATIONS)
        if ending.status == "unbounded" or not np.isfinite(oracle.best.x).all():
            raise SubsolverError("The proximal subproblem is unbounded.")
        return oracle.best.x, oracle.subsolver
