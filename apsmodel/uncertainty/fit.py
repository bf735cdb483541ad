"""A solved problem, as the methods for error bars see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.language.expression import SMOOTH, Expr, substitute, walk
from apsmodel.language.nodes import as_expr
from apsmodel.language.program import Program
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.structure.structure import Structure

_STEP = 1e-4  # of an unknown's size, for differences of a gradient that is itself good to ten digits


@dataclass(frozen=True)
class Fit:
    """A structure at its solution `x`.

    Attributes
    ----------
    lower, upper : ndarray
        The bounds on single unknowns, outside which nothing is evaluated.
    only_bounds : bool
        Whether those are all the constraints.
    names : list of str
        What the user calls each unknown.
    present : callable
        Turns a flat vector into the form of ``result.x``.
    """

    structure: Structure
    x: Array
    lower: Array
    upper: Array
    only_bounds: bool
    names: list[str]
    present: Callable[[Array], Any]

    @cached_property
    def objective(self) -> Objective:
        """The structure as numbers."""
        return Objective(self.structure)

    @cached_property
    def point(self) -> Point:
        """The objective's pieces at the solution."""
        return self.objective.at(self.x)

    @cached_property
    def loss(self) -> Expr:
        """The objective as the user wrote it, less any sets among its terms."""
        root = self.structure.objective
        sets = [node for node in walk([root]) if isinstance(node, Atom) and node.is_set]
        return substitute([root], {id(node): as_expr(0.0) for node in sets})[0]

    @property
    def smooth(self) -> bool:
        """Whether the loss has a gradient everywhere."""
        objective = self.objective
        terms = [atom for atom, counted in zip(objective.atoms, objective.counted, strict=True) if counted]
        return self.loss.degree <= SMOOTH or (
            self.structure.smooth.degree <= SMOOTH and all(atom.smooth for atom in terms)
        )

    @property
    def exact(self) -> bool:
        """Whether every function of the user's has exact first and second derivatives."""
        return self.structure.program.exact

    @property
    def sizes(self) -> Array:
        """The magnitude of each unknown, and 1 for one that is zero."""
        return np.abs(self.x) + (self.x == 0)

    def beside(self, distance: float) -> Array:
        """A point within the bounds, at about this share of each unknown's size from the solution."""
        rng = np.random.default_rng(0)
        move = distance * self.sizes * rng.uniform(0.5, 1, self.x.size) * rng.choice([-1, 1], self.x.size)
        move[(self.x + move < self.lower) | (self.x + move > self.upper)] *= -1
        return np.clip(self.x + move, self.lower, self.upper)

    def jacobian(self, z: Expr, x: Array | None = None) -> tuple[Array, Array]:
        """The flat value of z and its dense Jacobian, at the solution or at x."""
        program = Program([z], self.structure.layout)
        tape = program.run(self.x if x is None else x)
        return np.ravel(tape[program.outputs[0]]), linear.dense(program.jacobians(tape, (0,))[0])

    def hessian(self, z: Expr, weights: Any = 1.0) -> Array:
        """The Hessian of ``sum(weights * z)``: exact, or from differences of the gradient."""
        program, seeds = Program([z], self.structure.layout), {0: np.reshape(weights, z.shape)[()]}
        if program.exact:
            H = linear.dense(program.hessian(program.run(self.x), seeds))
        else:
            H = np.array([self._slope(program, seeds, j) for j in range(self.x.size)])
        return (H + H.T) / 2

    def hessian_times(self, moves: Array) -> Array:
        """The loss's exact Hessian times each column."""
        program = Program([self.loss], self.structure.layout)
        product = program.hessian_product(program.run(self.x), {0: np.float64(1)})
        return np.column_stack([product @ move for move in moves.T])

    def _slope(self, program: Program, seeds: dict[int, Any], j: int) -> Array:
        """The change of the gradient with unknown j, by a step at which halving it changes least."""

        def central(step: float) -> Array:
            behind, ahead = self.x.copy(), self.x.copy()
            behind[j], ahead[j] = np.clip([self.x[j] - step, self.x[j] + step], self.lower[j], self.upper[j])
            change = program.gradient(program.run(ahead), seeds) - program.gradient(
                program.run(behind), seeds
            )
            return change / ((ahead[j] - behind[j]) or 1.0)

        # An unknown near zero needs a step above its own size, and one with a large offset a step far below.
        best, least = np.zeros(self.x.size), np.inf
        for step in _STEP * np.array([self.sizes[j], max(1.0, 30 * self.sizes[j]), 1e-3 * self.sizes[j]]):
            long, short = central(step), central(step / 2)
            error = abs(long[j] - short[j]) / abs(short[j])
            if error < least:
                best, least = (4 * short - long) / 3, error
            if least < _STEP:
                break
        return best
