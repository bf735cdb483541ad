"""The sampled oracles: a candidate from batches, and paired differences on another batch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.batches import Batches
from apsmodel.models.linearisation import Newton, form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.oracles.assembly import ProximalPoint, full_oracle
from apsmodel.oracles.exact import ExactOracle
from apsmodel.oracles.inexact import InexactOracle
from apsmodel.oracles.method import Method
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.subgradient import INNER_STEPS, SubgradientStepper
from apsmodel.steps.trial import ModelStepper, Stepper, attempt, land
from apsmodel.structure.structure import PROXIMAL_POINT
from apsmodel.subsolvers.route import SUBGRADIENT, Route
from apsmodel.tracing.expectation import ExhaustedError
from apsmodel.verdict import endings
from apsmodel.verdict.report import Outcome, Report, Resume

_FIRST = 64  # the least batch of "auto". Sizes double from there, so that few are compiled
_GROWTH = 1.25  # of the batch that is wanted, each time that noise spoils a step
_MOST, _MOST_ENTRIES = 2**16, 2**23  # a stream's largest batch, and the most samples times unknowns in it
_EXCESS = 4  # a stream's run ends when it wants this many times its largest batch
_SHARE, _PASSES = 8, 10  # exact oracles take over at a batch of 1/8 of the rows, or after 10 passes' worth
_NEWTON = 500  # the most unknowns for which a growing batch uses the curvature of its smooth atoms
_STEER = 20  # iterations between checks on the weight of a penalty under the subgradient method
_STILL = 12  # iterations in a row whose steps are lost in the rounding of x


@dataclass(frozen=True)
class Plan:
    """How to sample. A `size` of None grows with the noise, and `rows` is None for a stream."""

    size: int | None
    rows: int | None
    steps: int | None
    rng: np.random.Generator

    @property
    def hands_over(self) -> bool:
        """Whether the run ends on exact oracles."""
        return self.size is None and self.rows is not None

    def samples(self, unknowns: int) -> bool:
        """Whether the first batch is small enough, beside the data, to be worth drawing."""
        return self.rows is None or (self.size or _SHARE * first_size(unknowns)) < self.rows


def first_size(unknowns: int) -> int:
    """The batch that "auto" starts with."""
    return _FIRST * 2 ** min(math.ceil(math.log2(max(2 * unknowns / _FIRST, 1))), 4)


def batch_stepper(objective: Objective, method: Method, plan: Plan, penalty: Penalty | None) -> Stepper:
    """The stepper for the model of a batch."""
    model = form_model(objective, method.form)
    if method.form == PROXIMAL_POINT and not model.exact:
        return ProximalPoint(objective, method.subsolver, penalty)
    free = plan.size is None and method.accelerate and method.subsolver == "auto"
    simple = all(
        any(map(atom.offers, ("pieces", "convex_part", "hessian_diagonal"))) for atom in objective.atoms
    )
    if free and simple and objective.structure.affine and objective.n <= _NEWTON:
        model = Newton(objective)  # a growing batch leaves few iterations, too few for gradient steps
    return ModelStepper(model, Route(method.subsolver), 1e-3 if method.accelerate else 1e-10, penalty)


class SampledOracle:
    """Candidates and differences from independent batches.

    A sampled run proves nothing, so it ends as "converged" only after a growing batch has handed a finite
    data set over to the exact oracles.
    """

    def __init__(self, whole: Objective, start: Point, method: Method, plan: Plan) -> None:
        self.whole, self.start, self.method, self.plan, self.counts = whole, start, method, plan, whole.counts
        self.x, self.fun = start.x, start.fun
        self.exact: ExactOracle | InexactOracle | None = None
        self._wanted = float(plan.size or first_size(whole.n))
        self._batches = self._compile(int(self._wanted))
        self._penalty: Penalty | None = None
        objective = self._draw()
        first = objective.at(self.x)
        if objective.penalties:
            self._penalty = Penalty(objective, first)
        self.natural = natural_gamma(form_model(objective, method.form), first, None)
        self._inner = method.subsolver == SUBGRADIENT
        per_step = math.sqrt(plan.steps or INNER_STEPS) if self._inner else 1
        self._largest = max(self._wanted, min(_MOST, _MOST_ENTRIES / whole.n) / per_step)
        self._stepper: tuple[Objective, Stepper] | None = None
        self._subsolver = method.subsolver
        self._own = math.nan  # the candidate's decrease on the batch that it came from
        self._values = self.fun, self.fun  # at x and y, on the batch of the last difference
        self._still, self._peak, self._exhausted = 0, 0.0, False
        self._distance = math.inf  # from the nonlinear constraints, at the last check

    def _compile(self, size: int) -> Batches:
        return Batches(self.whole.structure, self.x, size, self.plan.rng, self.counts)

    def _draw(self) -> Objective:
        objective, penalty = self._batches.draw(), self._penalty
        if penalty is not None:  # one weight and one scaling serve all batches
            objective.scales, penalty.objective = penalty.objective.scales, objective
            for i in objective.penalties:
                objective.weights[i] = penalty.weight
        return objective

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The step of a batch's model, or of the subgradient method with a fresh batch each inner step."""
        if self.exact is not None:
            return self.exact.candidate(x, gamma)
        try:
            self._own = math.nan
            found = self._by_subgradients(x, gamma) if self._inner else self._by_model(x, gamma)
        except SubsolverError:
            found = None
        except ExhaustedError:
            found, self._exhausted = None, True
        self.counts["failures"] += found is None
        return found or Proposal(x, math.nan)

    def _by_model(self, x: Array, gamma: float) -> Proposal | None:
        objective = self._draw()
        if self._stepper is None or self._stepper[0] is not objective:
            self._stepper = objective, batch_stepper(objective, self.method, self.plan, self._penalty)
        here = objective.at(x)
        trial = None if math.isnan(here.fun) else attempt(self._stepper[1], objective, here, gamma)
        if trial is None or trial.point is None or (self._penalty and self._penalty.strays(trial.point)):
            return None
        self._own, self._subsolver = trial.decrease, trial.subsolver
        return Proposal(trial.point.x, trial.length / gamma)

    def _by_subgradients(self, x: Array, gamma: float) -> Proposal:
        objective = self._batches.objective
        if self._stepper is None or self._stepper[0] is not objective:
            draw = self._batches.draw if self._penalty is None else self._draw
            self._stepper = objective, SubgradientStepper(objective, self.method.form, self.plan.steps, draw)
        stepper = self._stepper[1]
        assert isinstance(stepper, SubgradientStepper)
        here = objective.at(x)
        step, terms = stepper.step(here, gamma)
        y = land(objective, here, step, terms)[0].x if terms else x + step
        return Proposal(y, math.sqrt(step @ step) / gamma)

    def difference(self, x: Array, y: Array) -> float:
        """The mean of F(x, ξ) - F(y, ξ) over a fresh batch."""
        if self.exact is not None:
            return self.exact.difference(x, y)
        try:
            objective = self._draw()
        except ExhaustedError:
            self._exhausted = True
            return math.nan
        here, there = objective.at(x), objective.at(y)
        self._values = here.fun, there.fun
        return objective.difference(here, there)

    def advance(self, step: Step) -> Report:
        """Move if the candidate was accepted, and grow the batch if noise spoilt it."""
        if self.exact is not None:
            report = self.exact.advance(step)
            self.fun = self.exact.fun
            self.counts["samples"] += self.plan.rows or 0
            return report
        self.x, self.fun = step.x, self._values[step.accepted] if math.isfinite(step.d_norm) else self.fun
        size = float(np.linalg.norm(step.x))
        self._peak = max(self._peak, size)
        if step.gamma * step.d_norm > 1e-14 * max(size, 1e-6 * self._peak):
            self._still = 0
        elif math.isnan(step.d_norm):
            self._still += step.gamma < 1e-30 * self.natural
        else:  # a γ that starts too small is still on its way up
            self._still += not step.accepted or step.gamma >= self.natural
        if self._penalty is not None and self._inner and step.k % _STEER == _STEER - 1:
            self._steer(self._penalty, step)
        if self.plan.size is None and not self._exhausted:
            self._adapt(step)
        rest = endings.EXHAUSTED if self._exhausted else None if self.exact else self._rest()
        return Report(step, None, None, self._penalty, rest=rest, final=self._exhausted)

    def resume(self, told: Resume) -> None:
        """Go on with a changed penalty."""
        self._still = 0
        if self.exact is not None:
            self.exact.resume(told)

    def _steer(self, penalty: Penalty, step: Step) -> None:
        """Raise the weight if the constraints stay much further off than the steps are long."""
        before, self._distance = self._distance, penalty.distance(penalty.objective.at(step.x))
        if self._distance > max(before / 2, 10 * step.gamma * step.d_norm):
            penalty.tighten(4.0)

    def _adapt(self, step: Step) -> None:
        demanded = self.method.demand * step.gamma * step.d_norm**2
        # A step that fails on its own batch was too long, and more samples would not have saved it.
        promised = self._inner or (self._own >= demanded and step.decrease < self._own / 2)
        if promised and step.decrease < demanded:
            self._wanted *= _GROWTH
        rows, size = self.plan.rows, self._batches.size
        if rows is None and self._still > 1 and 2 * size <= self._largest:  # the batch may miss rare events
            self._wanted, self._still = max(self._wanted, 2 * size), 0
        if rows is not None and (
            self._wanted * _SHARE >= rows
            or self.counts["samples"] >= _PASSES * rows
            or self._still >= _STILL
            or step.d_norm <= (self.method.tol or 0.0)
        ):
            self.exact = full_oracle(self.whole, self._last_point(), self.method, self.plan.steps)[0]
        elif self._wanted >= 2 * size and (rows is not None or 2 * size <= self._largest):
            try:
                self._batches = self._compile(2 * size)
            except ExhaustedError:
                self._exhausted = True

    def _rest(self) -> Ending | None:
        size = self._batches.size
        if self.plan.size is None and self._wanted > _EXCESS * self._largest and self.plan.rows is None:
            return endings.in_noise(size)
        return endings.motionless(size, bool(self.plan.size)) if self._still >= _STILL else None

    def _last_point(self) -> Point:
        """The iterate on all the data, or the start if that proves better."""
        point = self.whole.at(self.x)
        comparable = self.plan.rows is not None and not self.whole.penalties
        return self.start if math.isnan(point.fun) or (comparable and point.fun > self.start.fun) else point

    def outcome(self) -> Outcome:
        """The last iterate. Its value takes one pass over a data set, and is an estimate for a stream."""
        if self.exact is not None:
            return self.exact.outcome()
        point = self._last_point()
        violation = self.whole.violation(point)
        fun = self.fun if self.plan.rows is None and point is not self.start else point.fun
        return Outcome(point.x, fun, math.inf, violation, self._subsolver, {})
