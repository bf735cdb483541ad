"""A whole run of the primal-dual method as one candidate: when it pays, and what it must gain."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from apsmodel.acceleration.interior.lifting import Unsuited
from apsmodel.acceleration.interior.method import End, PrimalDual
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.trial import ModelStepper, Trial, guard, moved_to
from apsmodel.subsolvers.subproblem import Term

# Work is counted in rough nanoseconds from sizes, and never clocked, so that a run is reproducible.
_SETUP, _STEP, _ENTRY = 3e6, 6e5, 100.0  # of a run: its start, a step's calls, and an entry of a Jacobian
_ITERATION, _PRODUCT = 5e5, 5.0  # of the scheme, with a direct subsolver: its calls, and an entry
_INNER_STEPS, _INNER_STEP, _INNER_ENTRY = 12, 1e5, 20.0  # and with an iterative one
_DENSE_ENTRY = 4.0  # in place of the last, in a dense Jacobian, unless constraints lengthen the path
_BLAS = 1 / 30  # a multiplication in a dense product, beside one in a sparse factorisation
_DIRECT = ("closed-form", "active-set", "working-set")
_USUAL_STEPS, _USUAL_ITERATIONS = 20, 10  # what a run takes, and what the scheme takes if all goes well
_FEWEST_STEPS, _MOST_STEPS = 60, 400  # a run's budget, which is larger where the alternative is dear
_MARGIN = 2.0  # the penalty's weight over the largest multiplier
_CAUTION = 1e-3  # γ₀ shrinks by this when the first candidate is a run, which need not match a wild step
_SUBSOLVER = "interior-point"


class Shortcut:
    """Makes a run once the scheme is due to have spent as much as the run should cost.

    Where subproblems are sparse and need an iterative subsolver, that is at once. After a run, the scheme
    must spend twice its cost before the next, so a method that does not work wastes a bounded share.
    `stepper` has the model on which points are tested.
    """

    def __init__(self, stepper: ModelStepper, start: Point) -> None:
        self.stepper, self.objective, self.penalty = stepper, stepper.objective, stepper.penalty
        terms = stepper.model.at(start).terms
        entries = self.objective.n + sum(linear.entries(term.matrix) for term in terms)
        fills = [(_fill(term.matrix), linear.is_dense(term.matrix)) for term in terms]
        self._step = _STEP + _ENTRY * entries + sum(fill for fill, _ in fills)
        factorisation = sum(fill * (_BLAS if dense else 1) for fill, dense in fills)
        self._direct = _ITERATION + _PRODUCT * entries
        dense = [term.matrix for term in terms if linear.is_dense(term.matrix) and self.penalty is None]
        stored = sum(map(linear.entries, dense))
        products = _INNER_ENTRY * (entries - stored) + _DENSE_ENTRY * stored
        self._iterative = _INNER_STEPS * (_INNER_STEP + products + factorisation)
        self._iteration = self._work([stepper.route.first(stepper.subproblem(start, 1.0))])
        self._past, self._price = 0.0, _SETUP + _USUAL_STEPS * self._step
        self._end: End | None = None

    @staticmethod
    def suits(stepper: ModelStepper, start: Point) -> bool:
        """Whether there are kinks or constraints, second derivatives, and more to do than one subproblem."""
        objective = stepper.objective
        rough = any(not atom.smooth for atom in objective.atoms)
        if not (rough and objective.program.exact) or stepper.model.exact:
            return False
        if not objective.structure.nests.only_norms:  # Newton's method would take them for smooth
            return False
        return not any(isinstance(term.matrix, linear.Operator) for term in stepper.model.at(start).terms)

    def _work(self, subsolvers: Sequence[str]) -> float:
        return self._direct + self._iterative * any(name and name not in _DIRECT for name in subsolvers)

    def count(self, trials: Sequence[Trial]) -> None:
        """Note the work of one of the scheme's own iterations."""
        self._iteration = self._work([trial.subsolver for trial in trials])
        self._past += self._iteration

    @property
    def _spent(self) -> float:
        return self._past + _USUAL_ITERATIONS * self._iteration

    def first_gamma(self, natural: float) -> float:
        """The γ₀ of a run. The search takes longer steps by itself, so a small one costs nothing."""
        return natural * (_CAUTION if self._spent >= self._price else 1.0)

    def offer(self, point: Point, gamma: float) -> Trial | None:
        """The end of a run from the point, if one is due. An exact end stands for as long as it is lower."""
        end = self._end
        if end is None or not (end.exact and self.objective.difference(point, end.point) > 0):
            self._end = end = self._run(point) if self._spent >= self._price else None
        if end is None:
            return None
        if self.penalty is not None and (end.exact or self.penalty.feasible(end.point)):
            needed = max(np.abs(self._multiplier(i)).max() for i in self.objective.penalties)
            self.penalty.tighten(max(1.0, _MARGIN * needed / self.penalty.weight))
        trial = moved_to(self.objective, point, end.point, gamma)
        trial.subsolver = _SUBSOLVER
        guard(trial, self.penalty)
        return trial if trial.decrease > 0 else None

    def _run(self, point: Point) -> End | None:
        try:
            method = PrimalDual(self.objective, point)
            step = self._step + method.work()
        except Unsuited:
            self._price = 4 * self._spent  # the fault may be this point's alone
            return None
        if self._spent < _USUAL_STEPS * (step - self._step):  # the Hessian makes it dearer than it looked
            self._price = _USUAL_STEPS * step
            return None
        end = method.run(int(np.clip(2 * _FEWEST_STEPS * self._iteration / step, _FEWEST_STEPS, _MOST_STEPS)))
        self._price = self._spent + 2 * (_SETUP + method.steps * step) + self._past
        return end

    def _multiplier(self, i: int) -> Array:
        """Part i's, for its argument as the model scales it."""
        assert self._end is not None
        return self._end.multipliers.get(i, np.zeros(1)) / self.objective.scales.get(i, 1.0)

    def _subgradients(self, stepper: ModelStepper, point: Point) -> list[tuple[Array, Array]]:
        """For each term of the model at the point, a subgradient and the argument at which it is one."""
        assert self._end is not None
        model, found = stepper.model.at(point), []
        for k, (term, i) in enumerate(zip(model.terms, model.parts, strict=True)):
            if k in model.expanded or i not in self._end.multipliers:
                found.append((_slope(term), term.offset))
            else:
                found.append((self._multiplier(i), self.objective.scaled(self._end.point, i).ravel()))
        return found

    def bound(self, stepper: ModelStepper, point: Point, gamma: float) -> float:
        """An upper bound on ‖d‖ for the stepper's step at γ, with no subproblem solved.

        Subgradients put an affine function under the model. It is `gap` below the model at the point, and
        has the slope `force`. The step s gains at least γ‖d‖², and so γ‖d‖² ≤ gap + γ‖force‖‖d‖.
        """
        if self._end is None or not self._end.exact:
            return math.inf
        model, gap = stepper.model.at(point), 0.0
        force = model.gradient
        for term, (u, z) in zip(model.terms, self._subgradients(stepper, point), strict=True):
            force, gap = force + linear.rmatvec(term.matrix, u), gap + float(u @ (z - term.offset))
            if not term.atom.is_set:
                gap += term.weight * term.atom.difference(
                    term.offset.reshape(term.shape), z.reshape(term.shape)
                )
        half = math.sqrt(force @ (force if stepper.metric is None else force / stepper.metric)) / 2
        return half + math.sqrt(half * half + max(gap, 0.0) / gamma)

    def witness(self, point: Point, gamma: float) -> Trial | None:
        """Once the scheme has moved to a run's end, a step of zero there that carries its multipliers."""
        end, stepper, penalty = self._end, self.stepper, self.penalty
        if end is None or end.point is not point or not end.exact:
            return None
        multipliers = [u for u, _ in self._subgradients(stepper, point)]
        if penalty is not None:
            penalty.reset(stepper.model.at(point), multipliers)
        trial = Trial(
            point, gamma, np.zeros(len(point.x)), 0.0, 0.0, end.gap, _SUBSOLVER, point=point, decrease=0.0
        )
        trial.subproblem = stepper.subproblem(point, gamma, linear.diagonal(end.stiffness))
        trial.model = stepper.model.at(point)
        trial.multipliers, trial.claim = multipliers, "minimum" if end.convex else "stationary"
        return trial


def _slope(term: Term) -> Array:
    if term.atom.is_set:
        return np.zeros(term.offset.size)
    return term.weight * term.atom.subgradient(term.offset.reshape(term.shape)).ravel()


def _fill(J: linear.Matrix) -> float:
    """The multiplications in eliminating the rows of J, or its columns if they are fewer."""
    if isinstance(J, linear.Selection):
        return 0.0
    lengths = np.diff(J.indptr).astype(float) if sp.issparse(J) else np.full(J.shape[0], float(J.shape[1]))
    return float(np.minimum(lengths, np.count_nonzero(lengths >= lengths.mean())) @ lengths) / 2
