"""Smaller subproblems with the same solution. Each has `subproblem`, and `restored` to map back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Box
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Selection
from apsmodel.subsolvers.proximal import Kind, diagonal_squares, kind, proximal_diagonal
from apsmodel.subsolvers.subproblem import Solution, Subproblem

_WORTH_PINNING = 50  # fewer entries save less than slicing the matrices costs


class Folded:
    """A subproblem with its sums of squares of single entries moved into the gradient and the metric."""

    def __init__(self, given: Subproblem) -> None:
        self.given = self.subproblem = given
        self.moved = [
            isinstance(t.matrix, Selection) and kind(t.atom, t.shape) is Kind.SQUARES for t in given.terms
        ]
        if any(self.moved):
            hessians, slopes = zip(*map(diagonal_squares, compress(given.terms, self.moved)), strict=True)
            self.subproblem = replace(
                given,
                gradient=given.gradient + sum(slopes),
                terms=[term for term, moved in zip(given.terms, self.moved, strict=True) if not moved],
                metric=(proximal_diagonal(given) + sum(hessians)) * given.gamma,
            )

    def restored(self, solution: Solution) -> Solution:
        """Its solution, with the moved terms' multipliers."""
        if self.subproblem is self.given:
            return solution
        rest, step = iter(solution.multipliers), solution.step
        pairs = zip(self.given.terms, self.moved, strict=True)
        every = [
            2 * term.weight * term.argument(step).ravel() if moved else next(rest) for term, moved in pairs
        ]
        return replace(solution, multipliers=every)


class Pinned:
    """A subproblem without the entries that one equality fixes, such as the known pixels of an image."""

    def __init__(self, given: Subproblem) -> None:
        self.given = self.subproblem = given
        n, C = len(given.center), given.curvature
        for position, term in enumerate(given.terms):
            box, J = term.atom, term.matrix
            if isinstance(box, Box) and isinstance(J, Selection) and np.all(box.lower == box.upper):
                wanted = np.broadcast_to(box.lower, term.shape).ravel() - term.offset
                self.position, self.rows = position, (rows := J.factors != 0)
                distinct = np.count_nonzero(np.bincount(J.index[rows]))
                if _WORTH_PINNING <= distinct == rows.sum() < n and not wanted[~rows].any():
                    break
        else:
            return
        self.step, self.free = np.zeros(n), np.delete(np.arange(n), J.index[rows])
        self.step[J.index[rows]] = wanted[rows] / J.factors[rows]
        embed = sp.csr_array(linear.sparse(Selection(self.free, n)).T)
        terms = [
            replace(t, offset=t.argument(self.step).ravel(), matrix=linear.product(t.matrix, embed))
            for t in given.terms
            if t is not term
        ]
        gradient = given.gradient if C is None else given.gradient + C @ self.step
        if len(terms) == len(given.terms) - 1:
            C = None if C is None else linear.take_rows(self.free, linear.product(C, embed))
            metric = None if given.metric is None else given.metric[self.free]
            self.subproblem = Subproblem(
                given.center[self.free], given.gamma, gradient[self.free], terms, metric, C
            )

    def restored(self, solution: Solution) -> Solution:
        """Its solution in all the entries. The equality's multipliers take up the force on those it fixes."""
        if self.subproblem is (given := self.given):
            return solution
        step, J, multipliers = self.step.copy(), given.terms[self.position].matrix, list(solution.multipliers)
        step[self.free] = solution.step
        multipliers.insert(self.position, u := np.zeros(J.shape[0]))
        u[self.rows] = -residual(given, step, multipliers)[J.index[self.rows]] / J.factors[self.rows]
        return replace(solution, step=step, multipliers=multipliers)


def residual(subproblem: Subproblem, step: Array, multipliers: Sequence[Array]) -> Array:
    """The gradient of the Lagrangian in the step."""
    force = subproblem.gradient + proximal_diagonal(subproblem) * step
    for term, u in zip(subproblem.terms, multipliers, strict=True):
        force += linear.rmatvec(term.matrix, u)
    return force if subproblem.curvature is None else force + subproblem.curvature @ step
