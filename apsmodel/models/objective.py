"""A structure as numbers: its values, differences and derivatives at points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from apsmodel.errors import ModelError, SubsolverError
from apsmodel.language.data import first_bad_entry
from apsmodel.language.expression import AFFINE, Constant, Expr, Parameter, evaluate, walk
from apsmodel.language.nodes import Mark
from apsmodel.language.opaque import Opaque
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.structure.structure import Structure

_ONE = np.float64(1)


def new_counts() -> dict[str, int]:
    """The tallies of a run."""
    return dict.fromkeys(("values", "derivatives", "subproblems", "samples", "failures"), 0)


class Point:
    """The objective's pieces at `x`.

    `fun` is the user's objective, with sets counted as met. It is NaN where anything is not finite.
    `cache` holds what models have derived here, so that a rejection reuses it.
    """

    __slots__ = ("arguments", "cache", "fun", "size", "smooth", "tape", "values", "x")

    def __init__(self, objective: Objective, x: Array) -> None:
        program = objective.program
        self.x, self.tape = x, program.run(x)
        self.cache: dict[Any, Any] = {}
        self.values: dict[int, float] = {}  # of the counted parts' atoms
        *self.arguments, smooth = [np.asarray(self.tape[k]) for k in program.outputs]
        self.smooth = total = float(smooth)
        self.size = abs(total)  # the sum of the terms' magnitudes
        for i, z in enumerate(self.arguments):
            if not math.isfinite(z.sum()):
                total = math.nan
            elif objective.counted[i]:
                self.values[i] = float(objective.atoms[i].value(z))
                value = objective.weights[i] * self.values[i]
                total, self.size = total + value, self.size + abs(value)
        self.fun = total + objective.constant if math.isfinite(total) else math.nan


class Objective:
    """A structure at the present values of its Parameters.

    Attributes
    ----------
    atoms, weights : list
        One entry a part. The weight of a penalty is the solver's to change.
    scales : dict
        For a penalty, the factors that put its rows in common units.
    """

    def __init__(self, structure: Structure, counts: dict[str, int] | None = None) -> None:
        self.structure, self.parts, self.program = structure, structure.nests.parts, structure.program
        self.counts = new_counts() if counts is None else counts
        self.n = structure.layout.size
        self.sets = [i for i, part in enumerate(self.parts) if part.atom.is_set]
        self.penalties = [i for i, part in enumerate(self.parts) if part.role == "penalty"]
        self.counted = [not part.atom.is_set and part.role not in ("penalty", "kink") for part in self.parts]
        self.scales: dict[int, Array] = {}
        self._smooth = len(self.parts)
        self.refresh()

    def refresh(self) -> None:
        """Read the Parameters again."""
        self.program.refresh()
        self.atoms = [part.atom.current() for part in self.parts]
        factors = [part.factor for part in self.parts if part.factor is not None]
        constant, *values = evaluate([self.structure.constant, *factors], {})
        self.constant, fresh = float(constant), iter(values)
        self.weights = [
            part.weight * (1.0 if part.factor is None else float(next(fresh))) for part in self.parts
        ]
        for i in self.sets:
            self.weights[i] = 1.0
        self._constant_gradient: Array | None = None

    def refresh_data(self) -> None:
        """Read the data under the terms again. The weights and the atoms' settings stay."""
        self.program.refresh()
        self._constant_gradient = None

    @cached_property
    def differenced(self) -> bool:
        """Whether some first derivatives are finite differences."""
        nodes = () if self.program.exact else walk([self.structure.smooth, *(p.argument for p in self.parts)])
        return any(isinstance(node, Opaque) and node.derivative is None for node in nodes)

    def at(self, x: Array) -> Point:
        """Evaluate at x, which must not be changed afterwards."""
        self.counts["values"] += 1
        return Point(self, x)

    def scaled(self, point: Point, i: int) -> Array:
        """Part i's argument, in the units in which its atom sees it."""
        z = point.arguments[i]
        return z * self.scales[i].reshape(z.shape) if i in self.scales else z

    def difference(self, here: Point, there: Point) -> float:
        """The decrease from here to there, penalties included, taken term by term."""
        if math.isnan(there.fun):
            return math.nan
        total = here.smooth - there.smooth
        for i, atom in enumerate(self.atoms):
            if i in here.values and not atom.offers("difference"):
                total += self.weights[i] * (here.values[i] - there.values[i])
            elif not atom.is_set:
                total += self.weights[i] * atom.difference(self.scaled(here, i), self.scaled(there, i))
        return float(total)

    def sizes(self, start: Point) -> Array:
        """The magnitudes of a start's entries, or zeros if it is so near zero that they say nothing."""
        if "sizes" not in start.cache:
            size = np.abs(start.x)
            if 0 < size.max() < 1e-4:
                change = abs(self.at(1.01 * start.x).fun - start.fun)
                size = np.zeros(self.n) if change < 1e-8 * start.size else size
            start.cache["sizes"] = size
        return start.cache["sizes"]

    def outside(self, point: Point, sets: Sequence[int]) -> float:
        """The largest violation of these sets, in the user's units."""
        return max((self.atoms[i].violation(point.arguments[i]) for i in sets), default=0.0)  # type: ignore[attr-defined]

    def violation(self, point: Point) -> float:
        """The largest violation of any constraint, in the user's units."""
        excesses = [float(self.excess(i, point.arguments[i]).max()) for i in self.penalties]
        return max([self.outside(point, self.sets), *excesses] if self.sets else excesses, default=0.0)

    def excess(self, i: int, z: Array) -> Array:
        """The violation of each row of penalty i at the argument z."""
        atom = self.atoms[i]
        if not atom.separable:
            return np.array([atom.value(z)])
        return np.maximum(z, 0).ravel() if atom.monotonicity == "increasing" else np.abs(z).ravel()

    def jacobians(self, point: Point, which: tuple[int, ...]) -> list[Matrix]:
        """The Jacobians of these parts' arguments."""
        if all(self.parts[i].affine for i in which):
            return self.program.jacobians(point.tape, which)
        return self._finite(point, lambda near: self.program.jacobians(near.tape, which))

    def gradient(self, point: Point, which: Sequence[int] = ()) -> Array:
        """The gradient of the smooth term plus a subgradient of each of these parts."""
        fixed = not which and self.structure.smooth.degree <= AFFINE
        if fixed and self._constant_gradient is not None:
            return self._constant_gradient

        def at(near: Point) -> list[Array]:
            seeds: dict[int, Any] = {self._smooth: _ONE} if self.structure.smooth.degree else {}
            for i in which:
                slope = self.weights[i] * self.atoms[i].subgradient(self.scaled(near, i))
                seeds[i] = slope * self.scales[i].reshape(slope.shape) if i in self.scales else slope
            return [self.program.gradient(near.tape, seeds)]

        gradient = self._finite(point, at)[0]
        if fixed:
            self._constant_gradient = gradient
        return gradient

    def _finite(self, point: Point, derivatives: Callable[[Point], list[Matrix]]) -> list[Matrix]:
        """The derivatives at the point or, at a kink or the edge of the domain, right beside it."""
        found = derivatives(point)
        if all(map(linear.is_finite, found)):
            return found
        rng = np.random.default_rng(0)
        reach = 1e-9 * np.where(point.x == 0, np.abs(point.x).max() or 1.0, np.abs(point.x))
        inward = rng.uniform(0.5, 1, self.n)
        for direction in (inward, -inward, *rng.standard_normal((6, self.n))):
            near = self.at(point.x + reach * direction)
            if not math.isnan(near.fun) and all(map(linear.is_finite, found := derivatives(near))):
                return found
        raise SubsolverError("The derivatives are not finite at or near this point.")

    def undefined(self, x: Array) -> Expr:
        """The first operation that is not finite at x, as the user wrote it."""
        nodes = walk([self.structure.objective, *(part.argument for part in self.parts)])
        pairs = zip(nodes, evaluate(nodes, self.structure.layout.split(x)), strict=True)
        return next(
            (node for node, value in pairs if node.degree and first_bad_entry(value)),
            self.structure.objective,
        )

    def complaint(self, x: Array, what: str = "is not finite") -> ModelError:
        """The error for a start that cannot be evaluated, naming the data or the operation at fault."""
        structure = self.structure
        roots = [structure.objective, *(part.argument for part in self.parts)]
        nodes = walk(roots)
        owners: dict[int, Expr] = {}
        for term in reversed([*(part.source for part in self.parts), structure.objective]):
            owners.update(dict.fromkeys(map(id, walk([term])), term))
        hidden = {
            id(n): mark for mark in nodes if isinstance(mark, Mark) and mark.function for n in walk(mark.args)
        }
        values = evaluate(nodes, structure.layout.split(x))
        found = [
            (node, bad) for node, value in zip(nodes, values, strict=True) if (bad := first_bad_entry(value))
        ]
        for node, bad in found:
            if isinstance(node, Constant | Parameter) and (node.name or id(node) not in hidden):
                term = owners.get(id(node), structure.objective)
                return ModelError(f"The data {node} in {term} has {bad}. Drop or repair that entry.")
        for node, bad in found:
            if id(node) not in hidden or not node.args:
                continue
            mark = hidden[id(node)]
            bad = next((entry for other, entry in found if other is mark), bad)
            return ModelError(
                f"At the start, {mark} in {owners.get(id(mark), mark)} gives {bad}, first in {node}. Check "
                "its data for NaN and inf, and start where it is defined."
            )
        for node, bad in found:
            return ModelError(
                f"At the start, {node} in {owners.get(id(node), structure.objective)} gives {bad}. Give an "
                "x0 where it is defined, and check its data."
            )
        return ModelError(f"At the start, {structure.objective} {what}. Check its data, or start elsewhere.")
