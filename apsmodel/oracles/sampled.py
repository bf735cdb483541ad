"""The sampled oracles: a candidate from batches, and paired differences on another batch."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from apsmodel.acceleration.variance import MOST_STEPS, refined
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.batches import Batches
from apsmodel.models.linearisation import Newton, form_model
from apsmodel.models.objective import Objective, Point
from apsmodel.models.reduced import Reduced
from apsmodel.oracles.assembly import ProximalPoint, full_oracle
from apsmodel.oracles.exact import ExactOracle
from apsmodel.oracles.inexact import InexactOracle
from apsmodel.oracles.method import TIGHT, Method
from apsmodel.oracles.plan import Growth, Plan
from apsmodel.scheme import deadline
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.scheme.run import Ending
from apsmodel.steps.momentum import Momentum
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.subgradient import SubgradientStepper
from apsmodel.steps.trial import ModelStepper, Stepper, attempt, land
from apsmodel.structure.structure import PROXIMAL_POINT
from apsmodel.structure.thresholds import Lifted, with_thresholds
from apsmodel.subsolvers.one_row import OneRowRoute
from apsmodel.tracing.expectation import ExhaustedError
from apsmodel.verdict.report import Outcome, Report, Resume
from apsmodel.verdict.samples import EXHAUSTED, MOTIONLESS, NOISE_FLOOR, Estimate

_NEWTON = 500  # the most unknowns for which a growing batch uses the curvature of its smooth atoms
_ROUGH = 1e-3  # the accuracy of its subproblems, which the noise dwarfs
_STEER = 20  # iterations between checks on the weight of a penalty under the subgradient method
_STILL = 12  # iterations in a row whose steps are lost in the rounding of x
_FAR = 1e6  # times the start's size. Beyond it, a stream's batch grows with x, since it may miss rare losses
_TELLING = 64  # the samples on which a step of zero counts as one of those. A few rows may all have no loss
_MARKS = 1.4  # the iterate is noted each time that the run grows by this factor


class SampledOracle:
    """Candidates and differences from independent batches. A growing batch may end in the exact oracles.

    Attributes
    ----------
    x : ndarray
        The iterate, followed by the threshold of any CVaR.
    """

    def __init__(self, whole: Objective, start: Point, method: Method, plan: Plan) -> None:
        self.whole, self.start, self.method, self.plan, self.counts = whole, start, method, plan, whole.counts
        self.reduced, self.hands_over = Reduced(whole, plan.rows) if plan.rows else None, plan.hands_over
        self.tests = plan.tests
        lifts = plan.rows and not method.users
        lifted = with_thresholds(whole.structure, start.x) if lifts else Lifted(whole.structure, start.x)
        self._structure, self.x, self.fun = lifted.structure, lifted.x, start.fun
        self._refines = bool(method.rtol and method.accelerate and self.reduced and self.reduced.applies)
        self._growth = Growth(
            plan, whole.n, lifted.tail, method.rtol if method.accelerate else None, self._refines
        )
        self._batches = self._compile(self._growth.size)
        objective = self._batches.peek()
        first = objective.at(self.x)
        self._penalty = Penalty(objective, first) if objective.penalties else None
        self.natural = natural_gamma(form_model(objective, method.form), first, None)
        self._momentum = Momentum(method.momentum) if method.momentum else None
        self._stepper: tuple[Objective, Stepper] | None = None
        self._subsolver = method.subsolver
        self._own: tuple[float, float] | None = None  # the value and the decrease on the candidate's batch
        self._values = self.fun, self.fun  # at x and y, on the batch of the last difference
        self._still, self._peak, self._resolution, self._exhausted = 0.0, 0.0, 0.0, False
        self._marks, self._next_mark = [(0, self.x)] * 2, 1
        self._distance = math.inf  # from the nonlinear constraints, at the last check
        self._handed: Point | None = None  # where the exact oracles are to begin
        self._exact: ExactOracle | InexactOracle | None = None

    def _compile(self, size: int) -> Batches:
        return Batches(self._structure, self.x, size, self.plan.rng, self.counts)

    def _draw(self) -> Objective:
        objective, penalty = self._batches.draw(), self._penalty
        if penalty is not None:  # one weight and one scaling serve all batches
            objective.scales, penalty.objective = penalty.objective.scales, objective
            for i in objective.penalties:
                objective.weights[i] = penalty.weight
        return objective

    def affordable(self) -> float:
        """The most iterations that the rest of the budget allows."""
        batch = self._batches.samples if self._handed is None else self.plan.rows or 0
        return (self.plan.budget - self.counts["samples"]) / (self.plan.batches * batch)

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The step of a batch's model, or of the subgradient method with a fresh batch each inner step."""
        if self._handed is not None:
            self._exact = (
                self._exact or full_oracle(self.whole, self._handed, self.method, self.plan.steps)[0]
            )
            return self._exact.candidate(x, gamma)
        try:
            self._own = None
            found = self._by_subgradients(gamma) if self.plan.steps else self._by_model(gamma)
        except SubsolverError:
            found = None
        except ExhaustedError:
            found, self._exhausted = None, True
        self.counts["failures"] += found is None
        return found or Proposal(self.x, math.nan)

    def _origin(self, objective: Objective) -> Point:
        """Where the model is made: ahead of the iterate, if there is momentum and that point is defined."""
        point = objective.at(self.x if self._momentum is None else self._momentum.ahead(self.x))
        return objective.at(self.x) if math.isnan(point.fun) and point.x is not self.x else point

    def _by_model(self, gamma: float) -> Proposal | None:
        objective = self._draw()
        if math.isnan((here := self._origin(objective)).fun):
            return None
        if self._stepper is None or self._stepper[0] is not objective:
            own = self.method.own_stepper(objective, here, self._penalty, self._batches.latest)
            self._stepper = objective, own or self._form_stepper(objective)
        trial = attempt(self._stepper[1], objective, here, gamma)
        if trial is None or trial.point is None or (self._penalty and self._penalty.strays(trial.point)):
            return None
        self._own, self._subsolver = (here.fun, trial.decrease), trial.subsolver
        return Proposal(trial.point.x, trial.length / gamma)

    def _form_stepper(self, objective: Objective) -> Stepper:
        """A fixed batch gets the same steps under every rule. Only a growing one is accelerated."""
        method, model = self.method, form_model(objective, self.method.form)
        if method.form == PROXIMAL_POINT and not model.exact:
            return ProximalPoint(objective, method.subsolver, self._penalty)
        free = self.plan.size is None and method.accelerate
        simple = all(
            any(map(atom.offers, ("pieces", "convex_part", "hessian_diagonal"))) for atom in objective.atoms
        )
        if (
            free
            and simple
            and method.subsolver == "auto"
            and objective.structure.affine
            and objective.n <= _NEWTON
        ):
            model = Newton(objective)  # a growing batch leaves few iterations, too few for gradient steps
        return ModelStepper(model, OneRowRoute(method.subsolver), _ROUGH if free else TIGHT, self._penalty)

    def _by_subgradients(self, gamma: float) -> Proposal:
        objective = self._batches.objective
        if self._stepper is None or self._stepper[0] is not objective:
            draw = self._batches.draw if self._penalty is None else self._draw
            self._stepper = objective, SubgradientStepper(objective, self.method.form, self.plan.steps, draw)
        stepper = self._stepper[1]
        assert isinstance(stepper, SubgradientStepper)
        here = self._origin(objective)
        step, terms = stepper.step(here, gamma)
        y = land(objective, here, step, terms)[0].x if terms else here.x + step
        return Proposal(y, math.sqrt(step @ step) / gamma)

    def difference(self, x: Array, y: Array) -> float:
        """The mean of F(x, ξ) - F(y, ξ) over a fresh batch or, if nothing tests it, over the last one."""
        if self._exact is not None:
            return self._exact.difference(x, y)
        if self._own is not None and not self.plan.tests:
            self._values = self._own[0], self._own[0]  # the value at y on its own batch would flatter it
            return self._own[1]
        try:
            objective = self._draw() if self.plan.tests else self._batches.objective
        except ExhaustedError:
            self._exhausted = True
            return math.nan
        here, there = objective.at(self.x), objective.at(y)
        self._values = here.fun, there.fun if self.plan.tests else here.fun
        return objective.difference(here, there)

    def _move(self, step: Step) -> None:
        if step.accepted:
            self.x = step.y
        if step.d_norm < math.inf:
            self.fun = self._values[step.accepted]
        if step.k >= self._next_mark:
            self._marks, self._next_mark = [self._marks[1], (step.k + 1, self.x)], int(_MARKS * step.k) + 1

    def _note_motion(self, step: Step) -> None:
        if step.gamma * step.d_norm > self._resolution:
            self._still = 0
        elif math.isnan(step.d_norm):
            self._still += step.gamma < 1e-30 * self.natural
        elif not step.accepted:
            self._still += 1
        elif step.gamma >= self.natural:  # a γ that starts too small is still on its way up
            self._still += min(self._batches.size * (self.plan.steps or 1) / _TELLING, 1)

    def advance(self, step: Step) -> Report | None:
        """Move if the candidate was accepted, and grow the batch if noise spoilt it."""
        if self._exact is not None:
            report = self._exact.advance(step)
            self.fun = self._exact.fun
            self.counts["samples"] += self.plan.batches * (self.plan.rows or 0)
            return report
        self._move(step)
        size, peak = math.sqrt(self.x.dot(self.x)), self._peak
        self._peak = max(peak, size)
        self._resolution = 1e-14 * max(size, 1e-6 * self._peak)
        self._note_motion(step)
        if self._penalty is not None and self.plan.steps and step.k % _STEER == _STEER - 1:
            self._steer(self._penalty, step)
        if self.plan.size is None and not self._exhausted:
            self._adapt(step, size > max(peak, _FAR * max(1.0, float(np.linalg.norm(self.start.x)))))
        offered = self._handed if self._refines else None
        return Report(step, offered, None, self._penalty, rest=self._rest(), final=self._exhausted)

    def resume(self, told: Resume) -> None:
        """Go on with a changed penalty."""
        self._still = 0
        if self._exact is not None:
            self._exact.resume(told)

    def _steer(self, penalty: Penalty, step: Step) -> None:
        """Raise the weight if the constraints stay much further off than the steps are long."""
        before, self._distance = self._distance, penalty.distance(penalty.objective.at(self.x))
        if self._distance > max(before / 2, 10 * step.gamma * step.d_norm):
            penalty.tighten(4.0)

    def _adapt(self, step: Step, running_off: bool) -> None:
        growth, demanded = self._growth, self.method.demand * step.gamma * step.d_norm * step.d_norm
        # A step that fails on its own batch was too long, and more samples would not have saved it.
        own = math.nan if self._own is None else self._own[1]
        if step.decrease < demanded and (self.plan.steps or (own >= demanded and step.decrease < own / 2)):
            growth.spoilt()
        if self.plan.rows is None and (self._still > 1 or running_off) and growth.doubled():
            self._still = 0  # the batch may have been missing rare events
        done = self._still >= _STILL or step.d_norm <= (self.method.tol or 0.0)
        if self.plan.rows is not None and (done or growth.outgrown(self.counts["samples"])):
            self._hand_over()
        elif growth.size != self._batches.size:
            try:
                self._batches = self._compile(growth.size)
            except ExhaustedError:
                self._exhausted = True

    def _hand_over(self) -> None:
        """Go to all the rows. With rtol, a few cheap passes first try to make the exact oracles needless."""
        point, rows = self._last_point()[0], self.plan.rows or 0
        self._refines &= self.counts["samples"] + 2 * MOST_STEPS * rows <= self.plan.budget
        if self._refines and self.reduced is not None and self.method.rtol:
            point, steps = refined(self.reduced, point, self.method.rtol * abs(point.fun), self.plan.rng)
            self.counts["samples"] += 2 * steps * rows
        self._handed, self.fun = point, point.fun

    def _rest(self) -> Ending | None:
        if self._exhausted or self._handed is not None:
            return EXHAUSTED if self._exhausted else None
        return NOISE_FLOOR if self._growth.at_noise_floor else MOTIONLESS if self._still >= _STILL else None

    def fresh(self, size: int, count: int) -> Iterator[Objective]:
        """The objective on batches of a stream, of at most this size. They end early if the samples do."""
        with contextlib.suppress(ExhaustedError):
            size = min(size, self._growth.largest)
            batches = Batches(self._structure, self.x, size, self.plan.rng, self.counts)
            for _ in range(count):
                if self.counts["samples"] + batches.samples > self.plan.budget or deadline.overdue():
                    return
                yield batches.draw()

    def _last_point(self) -> tuple[Point, Point]:
        """The iterate on all the data or the start if that proves better, and the iterate."""
        point = self.whole.at(self.x[: self.whole.n])
        comparable = self.plan.rows is not None and not self.whole.penalties
        worse = math.isnan(point.fun) or (comparable and point.fun > self.start.fun)
        return self.start if worse else point, point

    def outcome(self) -> Outcome:
        """The last iterate. Its value takes one pass over a data set, and is an estimate for a stream."""
        if self._exact is not None:
            return self._exact.outcome()
        point, last = (self._handed, self._handed) if self._handed else self._last_point()
        fun, error, samples = point.fun, None, self.plan.rows or 0
        if self.plan.rows is None:  # a batch that a step was fitted to would flatter it
            fun, error, samples = self._batches.estimate(
                point.x, latest=self.plan.tests and not self._exhausted
            )
        known = point.x, fun, math.inf, self.whole.violation(point), self._subsolver
        since, there = self._marks[0]
        travel = float(np.linalg.norm(self.x - there)) * (1 - self.method.momentum)
        worse = None if last is point else last.fun
        return Estimate(*known, {}, self._batches.size, samples, error, worse, since, travel)
