"""Subproblems that need no iteration: exact proxes, and the damped least-squares step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import is_

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array, Matrix, Operator, Selection
from apsmodel.subsolvers import least_squares
from apsmodel.subsolvers.proximal import (
    DirectPart,
    Kind,
    all_squares,
    diagonal_squares,
    kind,
    proximal_diagonal,
)
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Term

_FORM_OPERATOR_BELOW = 200  # forming an operator takes one product for each row or column


class ClosedForm:
    """Solves exactly when all terms are direct with a prox together, or all are sums of squares."""

    name = "closed-form"

    def __init__(self) -> None:
        self._atoms: list[object] = []
        self._squares = True
        self._direct: tuple[Subproblem, DirectPart] | None = None
        self._mixing: list[Term] = []
        self._curvature: Matrix | None = None
        self._system: least_squares.Orthogonal | least_squares.Normal | None = None
        self._r = np.zeros(0)

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why the subproblem has no closed form, or None."""
        if self._is_least_squares(subproblem):
            for term in subproblem.terms:
                if isinstance(term.matrix, Operator):
                    short, long = sorted(term.matrix.shape)
                    if short > _FORM_OPERATOR_BELOW or long > _FORM_OPERATOR_BELOW**2:
                        return f"{term.name} is applied to an operator too large to factorise"
            if isinstance(subproblem.curvature, Operator) and len(subproblem.center) > _FORM_OPERATOR_BELOW:
                return "the curvature is an operator too large to factorise"
            return None
        if subproblem.curvature is not None:
            other = next(term for term in subproblem.terms if kind(term.atom, term.shape) is not Kind.SQUARES)
            return f"{other.name} has no closed-form prox beside a curvature matrix"
        for term in subproblem.terms:
            if not term.direct and not isinstance(term.matrix, Selection):
                return f"{term.name} is applied to a map that mixes the unknowns"
        for i, reason in self._direct_part(subproblem).left.items():
            return f"{subproblem.terms[i].name} {reason}"
        return None

    @np.errstate(all="ignore")
    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem to rounding, whatever the accuracy."""
        terms, gap = subproblem.terms, 0.0
        if self._is_least_squares(subproblem):
            step, gap = self._least_squares(subproblem)
            multipliers = [(term.offset + term.matrix @ step) * (2 * term.weight) for term in terms]
        elif not terms:
            step, multipliers = -subproblem.gamma * subproblem.gradient, []
            if subproblem.metric is not None:
                step /= subproblem.metric
        else:
            if reason := self.refusal(subproblem):
                raise SubsolverError(f"{reason}.")
            part = self._direct_part(subproblem)
            found: dict[int, Array] = {}
            try:
                step = part.minimiser(part.slope, part.diagonal, found)
            except np.linalg.LinAlgError as error:
                raise SubsolverError(f"A prox failed: {error}.") from error
            multipliers = [found[i] for i in range(len(terms))]
        if not math.isfinite(step.dot(step)):
            raise SubsolverError("The step is not finite.")
        return Solution(step, gap, multipliers, self.name)

    def _is_least_squares(self, subproblem: Subproblem) -> bool:
        """Whether every term is a sum of squares, and something couples the entries."""
        atoms: list[object] = [term.atom for term in subproblem.terms]
        if not _same(atoms, self._atoms):
            self._atoms, self._squares = atoms, all_squares(subproblem.terms)
        if self._squares:
            for term in subproblem.terms:
                if not isinstance(term.matrix, Selection):
                    return True
        return self._squares and subproblem.curvature is not None

    def _direct_part(self, subproblem: Subproblem) -> DirectPart:
        if self._direct is None or self._direct[0] is not subproblem:
            self._direct = subproblem, DirectPart(subproblem)
        return self._direct[1]

    def _least_squares(self, subproblem: Subproblem) -> tuple[Array, float]:
        diagonal, slope, mixing = proximal_diagonal(subproblem), subproblem.gradient, []
        for term in subproblem.terms:
            if isinstance(term.matrix, Selection):
                hessian, pull = diagonal_squares(term)
                diagonal, slope = diagonal + hessian, slope + pull
            else:
                mixing.append(term)
        stale = self._system is None or subproblem.curvature is not self._curvature
        if stale or not _same(mixing, self._mixing):
            if stale or not least_squares.same_maps(mixing, self._mixing):
                self._system = least_squares.system(
                    least_squares.stack(mixing, len(slope)), subproblem.curvature, self._system
                )
            self._mixing, self._curvature = mixing, subproblem.curvature
            self._r = least_squares.stack_offsets(mixing)
        assert self._system is not None
        return self._system.solve(self._r, slope if np.count_nonzero(slope) else None, diagonal)


def _same(a: Sequence[object], b: Sequence[object]) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))
