"""Any convex subproblem, through CVXPY."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from apsmodel.atoms import Set
from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import diagonal_of
from apsmodel.linalg.linear import Array
from apsmodel.subsolvers.cone_program import NAME, PRECISION, ConeProgram, diagonal, violations
from apsmodel.subsolvers.piecewise import check_sets
from apsmodel.subsolvers.presolve import Pinned, residual
from apsmodel.subsolvers.subproblem import SETTLED, Accuracy, Solution, Subproblem

_PASSES = 4  # solves that may go to finding the size of the step
_STRAY = 1e-7  # the share of its argument's size by which a set may be missed


class Cvxpy:
    """Solves any convex subproblem whose atoms have a CVXPY form, with Clarabel."""

    name = NAME

    def __init__(self) -> None:
        self._last: tuple[Subproblem, Solution] | None = None

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        for term in subproblem.terms:
            name = term.name
            if term.atom.weak_convexity > 0:
                return f"{name} is not convex"
            if not term.atom.offers("cvxpy"):
                return f"{name} has no CVXPY form"
        return None

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem to the conic solver's tolerance, whatever accuracy is asked."""
        with np.errstate(all="ignore"):
            if accuracy.final and self._last and (known := _at_rest(*self._last, subproblem, accuracy)):
                return known
            check_sets(subproblem.terms)
            pinned = Pinned(subproblem)
            solution = pinned.restored(
                _sharpened(pinned.subproblem, _solved(pinned.subproblem, accuracy.final))
            )
        self._last = subproblem, solution
        return solution


def _solved(subproblem: Subproblem, final: bool) -> Solution:
    """Clarabel's errors go with the length that the step is measured in, so a bad guess is made good."""
    program, length = ConeProgram(subproblem), _step_length(subproblem)
    try:
        best = program.solve(length)
    except SubsolverError as error:  # a term that is all but zero can make the guess far too short
        if isinstance(error, InfeasibleError) or not final:  # another model is a cheaper way on
            raise
        best = program.solve(length := np.full(len(length), np.abs(subproblem.center).max() or 1.0))
    for _ in range(_PASSES - 1):
        ratio, strays = max(np.abs(best.step / length).max(), 1e-8), _strays(subproblem, best.step)
        if ratio < 30 and program.size(ratio * length) > 1e-2 * program.size(length) and not strays:
            break
        try:
            again = program.solve(ratio * length)
        except SubsolverError:
            break
        if not strays and (again.gap >= best.gap or np.abs(again.step / length).max() > 1e3 * ratio):
            break
        best, length = again, ratio * length
    if _strays(subproblem, best.step):
        raise SubsolverError("Clarabel's step misses a constraint.")
    return best


def _at_rest(old: Subproblem, solution: Solution, new: Subproblem, accuracy: Accuracy) -> Solution | None:
    """The zero step, if the last solve was of the same convex function, led here, and left next to nothing.

    No step can beat that solve by more than its gap, plus what the proximal term would have charged for it.
    """
    size = np.abs(old.center) + np.abs(solution.step)
    same = (
        old.curvature is new.curvature is None
        and len(old.terms) == len(new.terms)
        and np.array_equal(old.gradient, new.gradient)
        and (np.abs(old.center + solution.step - new.center) <= PRECISION * size.max()).all()
        and all(
            (a.atom is b.atom and a.matrix is b.matrix and a.weight == b.weight)
            and np.abs(a.argument(solution.step).ravel() - b.offset).max()
            <= PRECISION * linear.magnitudes(a.matrix, 0 * size + size.max()).max()
            for a, b in zip(old.terms, new.terms, strict=True)
        )
    )
    if not same or (left := solution.gap + old.proximal(2 * size)) > SETTLED * accuracy.absolute:
        return None
    return replace(solution, step=np.zeros(len(size)), gap=np.inf, nearby=left)


def _strays(subproblem: Subproblem, step: Array) -> bool:
    """Whether the step misses a set by far more than a tolerance, for the size of its argument."""
    size = 0 * step + (np.abs(subproblem.center) + np.abs(step)).max()
    return any(
        violation > _STRAY * (np.abs(term.offset) + linear.magnitudes(term.matrix, size)).max()
        for term, violation in zip(subproblem.terms, violations(subproblem, step), strict=True)
        if violation and size[0]
    )


def _step_length(subproblem: Subproblem) -> Array:
    """A guess at the size of each entry of the step, in any units."""
    stiffness = diagonal(subproblem)
    if subproblem.curvature is not None:
        stiffness = stiffness + diagonal_of(subproblem.curvature)
    values, violations = [], []
    for term in subproblem.terms:
        z = term.offset.reshape(term.shape)
        if isinstance(term.atom, Set):
            projects = term.atom.offers("prox")
            distance = np.linalg.norm(z - term.atom.prox(z, 1.0)) if projects else term.atom.violation(z)
            violations.append((term.matrix, distance))
        elif z.any() and np.isfinite(value := term.weight * max(abs(term.atom.value(y)) for y in (z, -z))):
            values.append((term, value))
    energy = sum(value for _, value in values)
    for term, value in values:
        # A term that changes by its own value when its argument does. One that is all but zero says nothing.
        if value > 1e-4 * energy:
            stiffness = stiffness + linear.column_squares(term.matrix) * (value / (term.offset @ term.offset))
    energy += subproblem.gradient**2 @ (1 / stiffness)
    for matrix, violation in violations:
        if violation and (ease := (linear.column_squares(matrix) / stiffness).max()):
            energy += violation**2 / ease
    return np.sqrt((energy or 1.0) / stiffness)


def _sharpened(subproblem: Subproblem, solution: Solution) -> Solution:
    """The best of the step, the zero step and the step that the multipliers imply.

    When gamma is small the multipliers are accurate although the step is lost in the tolerance.
    """
    force = residual(subproblem, solution.step, solution.multipliers)
    allowed, steps = violations(subproblem, solution.step), [solution.step]
    for step in (solution.step - force / diagonal(subproblem), 0 * force):
        if np.isfinite(step).all() and (violations(subproblem, step) <= allowed).all():
            steps.append(step)
    step = min(steps, key=lambda s: subproblem.proximal(s) - subproblem.decrease(s))
    return replace(solution, step=step)
