"""Choose a subsolver for a run's subproblems, and change to the next when one falls short."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.errors import InfeasibleError, ModelError, SubsolverError
from apsmodel.linalg import linear
from apsmodel.scheme import deadline
from apsmodel.subsolvers.active_set import ActiveSet
from apsmodel.subsolvers.closed_form import ClosedForm
from apsmodel.subsolvers.conic import Cvxpy
from apsmodel.subsolvers.costs import Work
from apsmodel.subsolvers.first_order import FirstOrder
from apsmodel.subsolvers.interior_point import InteriorPoint
from apsmodel.subsolvers.proximal import all_squares
from apsmodel.subsolvers.snapping import snapped
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Subsolver
from apsmodel.subsolvers.working_set import WorkingSet

SUBGRADIENT = "subgradient"  # no route leads to it: it works on the objective, not on one subproblem
SUBSOLVERS: dict[str, Callable[[], Subsolver]] = {
    kind.name: kind for kind in (ClosedForm, InteriorPoint, ActiveSet, WorkingSet, FirstOrder, Cvxpy)
}

# The first-order method gets a trial ahead of these, above a number of unknowns, and if their work would buy
# it this many iterations. What only Clarabel takes is seldom polyhedral, and so needs more of them.
_RIVALS = {
    ClosedForm.name: (100, Work.least_squares, 30),
    InteriorPoint.name: (100, Work.interior_point, 100),
    Cvxpy.name: (30, Work.conic, 400),
}
# When the model is the objective, more digits cost less than a fresh start does.
_FINAL = {FirstOrder.name: 1e-3, InteriorPoint.name: 1e-15}
_FINAL_OTHERS = 1e-10

_Plan = list[tuple[Subsolver, bool]]  # each with whether it needs weakly convex penalties split


class Route:
    """The subsolvers that serve one model in one run: the one asked for, or for "auto" the best in order.

    Where factorising is dear, the first-order method goes first, with as many iterations a subproblem as cost
    the same. Once it fails, or is too slow for that, it gives way for good. So one solve at most is wasted.
    `memory` holds what may serve the next run of the same problem.
    """

    def __init__(self, choice: str = "auto", memory: dict[str, Any] | None = None) -> None:
        self.choice = choice
        self._solvers: dict[str, Subsolver] = {} if memory is None else {WorkingSet.name: WorkingSet(memory)}
        self._plans: dict[object, _Plan] = {}
        self._begun = False
        self._on_trial: FirstOrder | None = None

    def first(self, subproblem: Subproblem) -> str:
        """The name of the subsolver that is tried first."""
        return self._plan(_tidied(subproblem))[0][0].name

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve with the first subsolver that succeeds, or raise `SubsolverError`."""
        deadline.check()
        subproblem = _tidied(subproblem)
        plan = self._plan(subproblem)
        try:
            return self._follow(plan, subproblem, accuracy)
        except SubsolverError as error:
            # What applies depends on the numbers too: a prox that couples entries needs them scaled alike.
            if isinstance(error, InfeasibleError) or not any(
                solver.refusal(_majorised(subproblem)[0] if convexify else subproblem)
                for solver, convexify in plan
            ):
                raise
        del self._plans[_build(subproblem)]
        return self._follow(self._plan(subproblem), subproblem, accuracy)

    def _follow(self, plan: _Plan, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        if (hopeful := self._on_trial) is plan[0][0]:
            with contextlib.suppress(SubsolverError):
                solution = (_solve_majorised if plan[0][1] else _solve)(hopeful, subproblem, accuracy)
                if hopeful.unmet < hopeful.budget:
                    return solution
            for each in self._plans.values():
                each[:] = [entry for entry in each if entry[0] is not hopeful]
        for solver, convexify in plan:
            try:
                return (_solve_majorised if convexify else _solve)(solver, subproblem, accuracy)
            except SubsolverError as error:
                if deadline.overdue():
                    raise deadline.OutOfTime from None
                if isinstance(error, InfeasibleError) or solver is plan[-1][0]:
                    raise
        raise AssertionError("A plan is never empty.")

    def _plan(self, subproblem: Subproblem) -> _Plan:
        """Only the first subproblem can show a mistake. For a later one, whatever applies takes over."""
        if (key := _build(subproblem)) not in self._plans:
            try:
                self._plans[key] = self._choose(subproblem, self.choice)
            except ModelError:
                if not self._begun:
                    raise
                try:
                    self._plans[key] = self._choose(subproblem, "auto")
                except ModelError as error:
                    raise SubsolverError(str(error)) from None
            self._begun = True
        return self._plans[key]

    def _choose(self, subproblem: Subproblem, choice: str) -> _Plan:
        convex = _majorised(subproblem)[0]
        plan: _Plan = []
        reasons = {}
        for name in _preferences(convex) if choice == "auto" else [choice]:
            solver = self._solvers[name] = self._solvers.get(name) or SUBSOLVERS[name]()
            reason = solver.refusal(subproblem)
            convexify = reason is not None and convex is not subproblem
            reasons[name] = solver.refusal(convex) if convexify else reason
            if reasons[name] is None:
                plan.append((solver, convexify))
                if name == ClosedForm.name or len(plan) == 3:
                    break
        if plan:
            return self._trial(convex, plan[0][0].name, convex is not subproblem) + plan
        if choice == "auto":
            raise ModelError(
                f"No subsolver takes these terms together: {reasons[FirstOrder.name]}, and "
                f"{reasons[Cvxpy.name]}. Give each such atom its own variable or entries, or define the "
                "missing method on it."
            )
        able = " or ".join(dict.fromkeys(f'"{solver.name}"' for solver, _ in Route()._plan(subproblem)))
        raise ModelError(f'subsolver="{choice}" does not apply: {reasons[choice]}. Use "auto", or {able}.')

    def _trial(self, subproblem: Subproblem, name: str, convexify: bool) -> _Plan:
        """The first-order method, if it deserves a trial ahead of the named subsolver."""
        if self.choice != "auto" or name not in _RIVALS:
            return []
        (few, work, least), squares = _RIVALS[name], all_squares(subproblem.terms)
        if len(subproblem.center) <= few or (name == ClosedForm.name and not squares):
            return []
        if name != ClosedForm.name and FirstOrder().refusal(subproblem):
            return []
        if self._on_trial is not None:  # a second plan shares the first one's verdict
            ongoing = any(plan[0][0] is self._on_trial for plan in self._plans.values())
            return [(self._on_trial, convexify)] * ongoing
        if (budget := work(Work(subproblem))) < least:
            return []
        self._on_trial = FirstOrder(int(budget))
        return [(self._on_trial, convexify)]


def _build(subproblem: Subproblem) -> object:
    """What a plan depends on: the kinds of atoms and matrices, and their sizes to within a factor of two."""
    terms = [(type(t.atom), type(t.matrix), t.offset.size.bit_length()) for t in subproblem.terms]
    return type(subproblem.curvature), *terms


def _tidied(subproblem: Subproblem) -> Subproblem:
    """The same subproblem, with a diagonal curvature moved into the metric, and a small one made dense."""
    C = subproblem.curvature
    if C is None or isinstance(C, np.ndarray):
        return subproblem
    if not (linear.is_dense(C) or isinstance(C, linear.Operator)):
        C = linear.sparse(C)
        if np.count_nonzero(diagonal := C.diagonal()) == np.count_nonzero(C.data):
            metric = (1.0 if subproblem.metric is None else subproblem.metric) + subproblem.gamma * diagonal
            return replace(subproblem, metric=metric, curvature=None)
    return replace(subproblem, curvature=linear.dense(C) if linear.is_dense(C) or linear.is_small(C) else C)


def _preferences(subproblem: Subproblem) -> list[str]:
    """The subsolvers in the order of their expected speed."""
    n, terms = len(subproblem.center), subproblem.terms
    mixing = [term.matrix for term in terms if not isinstance(term.matrix, linear.Selection)]
    rows = sum(term.offset.size for term in terms)
    kinks = sum(
        term.offset.size
        for term in terms
        for piece in (term.atom.pieces(term.shape) or () if n <= 50 else ())
        if np.isfinite(piece.upper - piece.lower).any()
    )
    small = (n <= 30 or (n <= 50 and rows <= 100)) and kinks <= 30 and rows <= 1000
    operator = any(isinstance(J, linear.Operator) for J in [*mixing, subproblem.curvature]) and n > 200
    piecewise = [ActiveSet.name] * small + [InteriorPoint.name]
    if operator:
        return [ClosedForm.name, FirstOrder.name, Cvxpy.name]
    if n <= _RIVALS[Cvxpy.name][0] and any(t.direct and not t.atom.separable for t in terms):
        return [ClosedForm.name, *piecewise, Cvxpy.name, FirstOrder.name]  # too few columns to leave any out
    return [ClosedForm.name, WorkingSet.name, *piecewise, Cvxpy.name, FirstOrder.name]


def _solve(solver: Subsolver, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
    if accuracy.final:
        share = _FINAL.get(solver.name, _FINAL_OTHERS)
        accuracy = replace(accuracy, relative=min(accuracy.relative, share))
    return _exact_at_kinks(solver, subproblem, accuracy)


def _exact_at_kinks(solver: Subsolver, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
    solution = solver.solve(subproblem, accuracy)
    return solution if solver.name in (ClosedForm.name, WorkingSet.name) else snapped(subproblem, solution)


def _majorised(subproblem: Subproblem) -> tuple[Subproblem, dict[int, linear.Array]]:
    """Each weakly convex penalty as its convex part, with the smooth concave rest linearised.

    That lies above the penalty and touches it at the centre, so it is still a two-sided model.
    """
    gradient, terms, slopes = subproblem.gradient, list(subproblem.terms), {}
    for k, term in enumerate(terms):
        if term.atom.weak_convexity and (convex := term.atom.convex_part()) is not None:
            slopes[k] = term.weight * term.atom.concave_gradient(term.offset.reshape(term.shape)).ravel()
            gradient = gradient + linear.rmatvec(term.matrix, slopes[k])
            terms[k] = replace(term, atom=convex[1], weight=term.weight * convex[0])
    return (replace(subproblem, gradient=gradient, terms=terms) if slopes else subproblem), slopes


def _solve_majorised(solver: Subsolver, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
    convex, slopes = _majorised(subproblem)
    solution = _exact_at_kinks(solver, convex, accuracy)
    return replace(solution, multipliers=[u + slopes.get(k, 0.0) for k, u in enumerate(solution.multipliers)])
