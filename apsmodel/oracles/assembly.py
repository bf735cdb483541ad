"""Put together a run's oracle and its judge, and the solves that are nested in other runs."""

from __future__ import annotations

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from apsmodel.acceleration.choice import SMALL, is_large
from apsmodel.acceleration.lbfgs import LimitedMemory
from apsmodel.acceleration.quasi_newton import QuasiNewton
from apsmodel.acceleration.relief import Continued, Relieved
from apsmodel.acceleration.search import Search
from apsmodel.acceleration.shortcut import Shortcut
from apsmodel.acceleration.valley import Valley
from apsmodel.errors import SubsolverError
from apsmodel.language.program import Program
from apsmodel.linalg.linear import Array, Operator
from apsmodel.models.linearisation import Model, Newton, form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.models.proximal_point import Anchored
from apsmodel.oracles.exact import ExactOracle
from apsmodel.oracles.inexact import InexactOracle
from apsmodel.oracles.method import LOOSE, Method
from apsmodel.scheme.run import Ending, run_nested
from apsmodel.steps.curvature import DENSE
from apsmodel.steps.lagrangian import Lagrangian
from apsmodel.steps.momentum import Extrapolated
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import Rounding
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.start import first_point
from apsmodel.steps.trial import Improver, ModelStepper, Stepper, Trial
from apsmodel.structure.composite import UserProx
from apsmodel.structure.structure import PROX_GRADIENT, PROX_LINEAR, PROXIMAL_POINT, Structure
from apsmodel.subsolvers.route import SUBGRADIENT, Route
from apsmodel.subsolvers.working_set import WorkingSet
from apsmodel.verdict.judge import Judge, Standard
from apsmodel.verdict.report import Outcome, Workings

_CAUTION = 1e-3  # on γ₀, where the candidates do not depend on it, and a large one only gets them rejected
_PATIENCE = 10  # iterations of Gauss-Newton before it gets help
_INNER_ITERATIONS = 400

# What subsolvers keep from one solve of a problem to the next, for as long as its analysis lives.
_MEMORIES: WeakKeyDictionary[Program, dict[str, Any]] = WeakKeyDictionary()


def full_oracle(
    objective: Objective, start: Point, method: Method, steps: int | None = None
) -> tuple[ExactOracle | InexactOracle, float]:
    """The oracle that sees all the data, for any subsolver, and the γ₀ that suits it."""
    if method.subsolver != SUBGRADIENT:
        return exact_oracle(objective, start, method)
    oracle = InexactOracle(objective, start, method, steps)
    return oracle, oracle.natural


def judge_of(objective: Objective, start: Point, method: Method) -> Judge:
    """The judge of a run."""
    own = method.follows_form and not method.momentum
    whole = method.form == PROXIMAL_POINT and own
    takes_points = method.accelerate and own and method.subsolver != SUBGRADIENT
    takes_points &= not whole or form_model(objective, method.form).exact
    standard = Standard(method.tol, method.rtol, takes_points, whole)
    return Judge(objective, start, standard, partial(minimised, counts=objective.counts))


def minimised(
    structure: Structure,
    x: Array,
    iterations: int,
    counts: dict[str, int],
    subsolver: str = "auto",
    gamma: float = math.inf,
) -> tuple[Ending, Outcome]:
    """A solve inside another run, by the default method, with a γ₀ of at most `gamma`."""
    objective = Objective(structure, counts)
    start, form = first_point(objective, x), structure.model_forms[0]
    method = Method(PROX_LINEAR if form == PROXIMAL_POINT else form, subsolver)
    if structure.black_boxes:
        method = Method(PROXIMAL_POINT, SUBGRADIENT)
    oracle, natural = full_oracle(objective, start, method)
    judge = judge_of(objective, start, method)
    return judge.conclude(
        run_nested(oracle, judge, start.x, min(natural, gamma), iterations), oracle.outcome()
    )


def exact_oracle(objective: Objective, start: Point, method: Method) -> tuple[ExactOracle, float]:
    """The oracle of a run from the start, and the γ₀ that suits it."""
    penalty = Penalty(objective, start) if objective.penalties else None
    rounding = Rounding(start)
    model = form_model(objective, method.form)
    base = ModelStepper(model, Route(method.subsolver), method.accuracy, penalty)
    closed = base.route.first(base.subproblem(start, 1.0)) == "closed-form"
    convex = not any(atom.weak_convexity for atom in objective.atoms)

    plain: Stepper | None = base
    improver: Improver | None = None
    prober, natural, shortcut = base, None, None
    if not method.follows_form:
        plain = method.own_stepper(objective, start, penalty)
    elif method.form == PROXIMAL_POINT and not (model.exact and (convex or closed or method.accelerate)):
        plain = ProximalPoint(objective, method.subsolver, penalty)
    elif method.accelerate and is_large(objective.structure) and _descends(model, start):
        improver = QuasiNewton(model, start)
    elif method.accelerate:
        separate = method.rejects_small or (closed and method.form == PROX_GRADIENT)
        fast = _fast_stepper(base, start, method, separate, closed)
        if fast is None:
            improver = LimitedMemory(base)
            conic = all(objective.atoms[i].offers("cvxpy") for i in model.kept)
            if convex and conic and model.kept and objective.n <= DENSE:
                second = Newton(objective) if objective.structure.affine else model
                improver = Relieved(improver, partial(_relief, second, rounding, method), objective, 50)
        else:
            improver = search = Search(fast, rounding, start, method.demand, alone=not separate)
            plain, prober, natural = base if separate else None, fast, search.natural
            if fast.model.gauss_newton:
                second = Model(objective, [not atom.smooth for atom in objective.atoms])
                if objective.n > SMALL and QuasiNewton.suits(second, start):
                    improver = Continued(search, second, _PATIENCE)
                else:
                    improver = Relieved(
                        search, partial(_relief, second, rounding, method), objective, _PATIENCE
                    )
            if convex and objective.n <= DENSE:
                improver = Valley(improver, fast, rounding)
            if method.subsolver == "auto" and Shortcut.suits(fast, start):
                shortcut = Shortcut(fast, start)
    if method.momentum and plain is not None:
        plain = Extrapolated(plain, objective, method.momentum)
    first = natural if natural and plain is None else natural_gamma(model, start, None)
    first = first if shortcut is None else shortcut.first_gamma(first)
    if isinstance(improver, QuasiNewton):
        natural, first = first, _CAUTION * first
    for atom, weight, z in zip(objective.atoms, objective.weights, start.arguments, strict=True):
        if isinstance(atom, UserProx) and weight:
            atom.check(z, 0.1 * weight * first)
    workings = Workings(prober, rounding, natural or first, base if plain is base else None)
    return ExactOracle(start, plain, improver, workings, method.demand, shortcut), first


def _descends(model: Model, start: Point) -> bool:
    """Whether quasi-Newton steps apply, and one subproblem is not the whole problem."""
    return QuasiNewton.suits(model, start) and not Newton(model.objective).exact


def _fast_stepper(
    base: ModelStepper, start: Point, method: Method, separate: bool, closed: bool
) -> ModelStepper | None:
    """The model with the most curvature that can be solved quickly. None leaves it to L-BFGS."""
    objective = base.objective
    beside = separate and method.form == PROX_GRADIENT  # the plain step is cheap, and has its own subsolver
    known = objective.structure.affine or method.form != PROX_GRADIENT
    model = Newton(objective) if known else base.model
    route = Route("auto" if beside else method.subsolver, _MEMORIES.setdefault(objective.program, {}))
    stepper = ModelStepper(model, route, LOOSE, base.penalty)
    if not (beside and closed):
        return stepper
    atoms = [term.atom for term in base.model.at(start).terms]
    simple = all(atom.offers("pieces") or atom.offers("convex_part") for atom in atoms)
    if not simple and objective.structure.affine:
        simple = WorkingSet().refusal(stepper.subproblem(start, 1.0)) is None
    return stepper if simple and (known or objective.n <= SMALL or _has_hessian(model, start)) else None


def _has_hessian(model: Model, start: Point) -> bool:
    """Whether the exact Hessian can be formed."""
    if not model.objective.program.exact:
        return False
    idle = [np.zeros(term.offset.size) for term in model.at(start).terms]
    return not isinstance(Lagrangian(model, start, idle, np.ones(len(start.x))).hessian, Operator)


def _relief(model: Model, rounding: Rounding, method: Method, start: Point) -> Improver:
    """An improver on another model, which starts by measuring its curvature."""
    stepper = ModelStepper(model, Route(), LOOSE)
    if model.linearised and model.objective.n > SMALL and not _has_hessian(model, start):
        return LimitedMemory(stepper)
    search = Search(stepper, rounding, start, method.demand, alone=False)
    search.age = math.inf
    return search


class ProximalPoint:
    """Steps that minimise f + ‖· - x‖² / (2γ), found by the accelerated scheme on f's own structure."""

    def __init__(self, objective: Objective, subsolver: str = "auto", penalty: Penalty | None = None) -> None:
        self.objective, self.penalty = objective, penalty
        self._anchored, self._subsolver = Anchored(objective.structure), subsolver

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
        first, counts = x if start is None else start, self.objective.counts
        ending, found = minimised(
            self._anchored.structure, first, _INNER_ITERATIONS, counts, self._subsolver, gamma
        )
        if ending.status == "unbounded" or not np.isfinite(found.x).all():
            raise SubsolverError("The proximal subproblem is unbounded.")
        return found.x, found.subsolver
