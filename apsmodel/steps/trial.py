"""One step of a model from a point: solve its subproblem, and see what the objective does there."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from apsmodel.atoms import Box
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.bent import BentSolution, BentSubproblem
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.penalty import Penalty
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Term


@dataclass
class Trial:
    """A step from `origin` at `gamma`.

    Attributes
    ----------
    length : float
        The step's norm, in the subproblem's metric.
    predicted, gap : float
        The model's decrease along the step, and how much more a step as long as it or x could find.
    point, decrease
        Where the step or its improvement leads, and the objective's decrease, once evaluated.
    claim : {"", "stationary", "minimum"}
        For a step of zero that only carries multipliers, what their finder took the origin to be.
    """

    origin: Point
    gamma: float
    step: Array
    length: float
    predicted: float
    gap: float = 0.0
    subsolver: str = ""
    subproblem: Subproblem | None = None
    model: Linearisation | None = None
    multipliers: Sequence[Array] = field(default_factory=list)
    point: Point | None = None
    decrease: float = math.nan
    rounding: tuple[float, float] | None = None
    precision: float = 0.0  # the share of the objective's scale that the subsolver cannot resolve
    claim: str = ""
    holding: Sequence[tuple[Term, Array]] = ()  # the terms and multipliers of kinks inside the maps

    @property
    def restraint(self) -> Array:
        """The force with which the curvature and the proximal term hold the step back."""
        subproblem, step = self.subproblem, self.step
        assert subproblem is not None
        force = (step if subproblem.metric is None else step * subproblem.metric) / subproblem.gamma
        return force if subproblem.curvature is None else force + subproblem.curvature @ step

    @property
    def jumps(self) -> bool:
        """Whether the step may jump as γ changes, as a prox that is not known to be convex does."""
        return any(
            term.atom.weak_convexity == math.inf
            or (
                self.subsolver == "closed-form"
                and (term.atom.weak_convexity or not term.atom.offers("cvxpy"))
            )
            for term in terms_of(self)
        )


class Stepper(Protocol):
    """Proposes steps."""

    def trial(self, point: Point, gamma: float) -> Trial:
        """The step from the point at γ, or raise `SubsolverError`."""


class Improver(Stepper, Protocol):
    """Proposes steps that are usually better than the model's own."""

    def accepted(self, trial: Trial) -> None:
        """Note that the scheme moved to the trial's point."""

    def restart(self, missed: Trial) -> None:
        """Forget what has been learnt: the stationarity test found a step that was missed."""


class ModelStepper:
    """Steps that minimise a model plus the proximal term.

    Attributes
    ----------
    metric : ndarray or None
        The scaling of the variables in the proximal term.
    accuracy : Accuracy
        How well subproblems are solved.
    """

    def __init__(self, model: Model, route: Route, relative: float, penalty: Penalty | None = None) -> None:
        self.model, self.objective, self.route, self.penalty = model, model.objective, route, penalty
        self.metric: Array | None = None
        self.accuracy = Accuracy(relative, final=model.exact)

    def on(self, route: Route) -> ModelStepper:
        """The same model, with other subsolvers."""
        twin = copy.copy(self)
        twin.route = route
        return twin

    def subproblem(self, point: Point, gamma: float, curvature: Matrix | None = None) -> Subproblem:
        """The model's subproblem at the point."""
        return self.model.at(point).subproblem(point.x, gamma, self.metric, curvature)

    def trial(self, point: Point, gamma: float, curvature: Matrix | None = None) -> Trial:
        """The step from the point at γ. A penalty's weight is raised until the step respects it."""
        while True:
            trial = self.solve(point, self.subproblem(point, gamma, curvature))
            if self.penalty is None or not self.penalty.steer(
                self.model.at(point), point.x, trial.step, trial.predicted
            ):
                return trial

    def solve(self, point: Point, subproblem: Subproblem) -> Trial:
        """The step that solves this subproblem."""
        self.objective.counts["subproblems"] += 1
        if isinstance(subproblem, BentSubproblem):
            solution: Solution = subproblem.solved(self.route, self.accuracy)
        else:
            solution = self.route.solve(subproblem, self.accuracy)
        step, gamma = solution.step, subproblem.gamma
        length, predicted = math.sqrt(2 * gamma * subproblem.proximal(step)), subproblem.decrease(step)
        model = self.model.at(point)
        return Trial(
            point,
            gamma,
            step,
            length,
            predicted,
            min(solution.gap, solution.nearby),
            solution.subsolver,
            subproblem,
            model,
            solution.multipliers,
            precision=solution.precision,
            holding=solution.holding if isinstance(solution, BentSolution) else (),
        )


def inside(center: Array, step: Array, terms: Sequence[Term]) -> Array:
    """center + step, within the simple bounds among the terms."""
    x = center + step
    for term in terms:
        if isinstance(term.atom, Box) and term.direct:
            _snap(x, center, term)
    return x


def land(objective: Objective, origin: Point, step: Array, terms: Sequence[Term] = ()) -> tuple[Point, float]:
    """The point that a step leads to, and the decrease there. Simple bounds hold there exactly."""
    x = inside(origin.x, step, terms)
    point = objective.at(x)
    if math.isnan(point.fun) and (
        loose := [t for t in terms if t.direct and not t.atom.offers("subgradient")]
    ):
        x = x.copy()  # rounding can leave the point just outside the domain of the user's own prox
        for term in loose:
            _snap(x, origin.x, term)
        point = objective.at(x)
    return point, objective.difference(origin, point)


def _snap(x: Array, center: Array, term: Term) -> None:
    index, scale = term.matrix.index, term.matrix.factors
    shift = term.offset - scale * center[index]
    z = scale * x[index] + shift
    inside = term.atom.prox(z.reshape(term.shape), 1e-100).ravel()
    moved = inside != z
    if moved.any():
        x[index[moved]] = ((inside - shift) / scale)[moved]


def evaluated(objective: Objective, trial: Trial) -> Trial:
    """The trial, with its point and decrease filled in."""
    if trial.point is None:
        trial.point, trial.decrease = land(objective, trial.origin, trial.step, terms_of(trial))
    return trial


def moved_to(objective: Objective, origin: Point, point: Point, gamma: float) -> Trial:
    """The trial of a point that no model's step has led to."""
    decrease = objective.difference(origin, point)
    return Trial(origin, gamma, point.x - origin.x, 0.0, decrease, point=point, decrease=decrease)


def guard(trial: Trial, penalty: Penalty | None) -> None:
    """Fail a trial that gains only by going far outside the constraints."""
    if penalty is not None and trial.point is not None and trial.decrease > 0 and penalty.strays(trial.point):
        trial.decrease = math.nan


def terms_of(trial: Trial) -> Sequence[Term]:
    """The terms of the trial's model, if it has one."""
    return trial.model.terms if trial.model else ()


def attempt(stepper: Stepper, objective: Objective, point: Point, gamma: float) -> Trial | None:
    """An evaluated trial, or None if the subsolver gave up."""
    try:
        return evaluated(objective, stepper.trial(point, gamma))
    except (SubsolverError, np.linalg.LinAlgError):
        return None
