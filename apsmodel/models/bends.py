"""What the kinks inside a problem's maps add to a model at one point.

To first order a map is its tangent plus G b, where the bends b are zero on the active branches and never
negative. Each piece of the function around the map keeps the entries of G with which it rises, and drops the
others. So the model lies above the objective to second order.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Atom
from apsmodel.language.expression import Expr, evaluate
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.objective import Objective, Point
from apsmodel.structure.nests import takes_kinks
from apsmodel.structure.survey import inner
from apsmodel.subsolvers.subproblem import Term

_BESIDE = 1e-7  # how far off, against the unknowns' sizes, the ratio of two branches that meet is taken


class Coupling(NamedTuple):
    """A term with its bends is ``weight * (atom(argument + shift @ b) + cost @ b)``."""

    shift: sp.csr_array
    cost: Array


class Bends:
    """The bends of all kept kinks, end to end, for a model with a term for each of these parts.

    Nothing is worked out until a step leaves an active branch.

    Attributes
    ----------
    places, spans, centres : list
        For each kink, the position of its term, that of its bends among all, and its argument at the point.
    """

    def __init__(self, objective: Objective, point: Point, parts: Sequence[int]) -> None:
        # The point's cache holds this, so a reference back to the point would keep every iterate alive.
        self._objective, self._x, self._arguments, self._parts = objective, point.x, point.arguments, parts
        self.nests, self.size = objective.structure.nests, point.size
        self.kinks = self.nests.kept
        self.places = [k for k, i in enumerate(parts) if objective.parts[i].role == "kink"]
        ends = list(itertools.accumulate([kink.count for kink in self.kinks], initial=0))
        self.spans, self.count = list(itertools.starmap(slice, itertools.pairwise(ends))), ends[-1]
        self.centres = [point.arguments[parts[k]].ravel() for k in self.places]

    def _values(self, x: Array) -> Callable[[Expr], Any]:
        nodes, layout = self.nests.nodes, self._objective.structure.layout
        return dict(zip(nodes, evaluate(nodes, layout.split(x), nodes), strict=True)).__getitem__

    @cached_property
    def _here(self) -> Callable[[Expr], Any]:
        return self._values(self._x)

    @cached_property
    def _beside(self) -> Callable[[Expr], Any]:
        size = np.where(self._x == 0, np.abs(self._x).max() or 1.0, np.abs(self._x))
        return self._values(self._x + _BESIDE * size * np.random.default_rng(0).uniform(0.5, 1, len(size)))

    @cached_property
    def _injections(self) -> list[Matrix]:
        return [kink.inject(self._here, lambda node: self._beside(node)) for kink in self.kinks]

    def _is_coupled(self, i: int) -> bool:
        atom = self._objective.atoms[i]
        return i in self._parts and takes_kinks(atom) and not atom.smooth

    @cached_property
    def weights(self) -> Array:
        """How fast the smooth functions around each bend rise with it, or zero where they fall."""
        objective, here, around = self._objective, self._here, set(self.nests.around)
        adjoint: dict[Expr, Any] = {self.nests.smooth: np.float64(1)}

        def add(node: Expr, share: Any) -> None:
            adjoint[node] = adjoint[node] + share if node in adjoint else share

        for i, part in enumerate(objective.parts):
            if part.argument in around and part.role != "kink" and not self._is_coupled(i):
                add(part.argument, objective.weights[i] * objective.atoms[i].subgradient(self._arguments[i]))
        for node in reversed(self.nests.around):
            for position, arg in inner(node) if node in adjoint else ():
                if arg in around:
                    add(arg, node.pull(list(map(here, node.args)), here(node), adjoint[node], position))
        slopes = [
            linear.rmatvec(inject, np.ravel(adjoint[kink.node]))
            if kink.node in adjoint
            else np.zeros(kink.count)
            for kink, inject in zip(self.kinks, self._injections, strict=True)
        ]
        return np.maximum(np.nan_to_num(np.concatenate(slopes), posinf=0.0), 0.0)

    @cached_property
    def _effects(self) -> dict[int, sp.csr_array]:
        """G for each term whose argument has one. It leaves out the kinks that stand alone."""
        seeds = {
            kink.node: linear.product(
                linear.sparse(inject), linear.Selection(np.arange(self.count)[span], self.count)
            )
            for kink, inject, span, alone in zip(
                self.kinks, self._injections, self.spans, self.nests.alone, strict=True
            )
            if not alone
        }
        here, found = self._here, dict[Expr, Matrix]()
        for node in self.nests.around if seeds else ():
            seen = {position: found[arg] for position, arg in inner(node) if arg in found}
            shares = [seeds[node]] if node in seeds else []
            if seen:
                shares.append(
                    node.push(list(map(here, node.args)), here(node), [*map(seen.get, range(len(node.args)))])
                )
            if shares:
                found[node] = linear.add(shares)
        effects = {}
        for k, i in enumerate(self._parts):
            if (z := self._objective.parts[i].argument) in found and (
                k in self.places or self._is_coupled(i)
            ):
                G = linear.sparse(linear.scale_rows(self._objective.scales.get(i, 1.0), found[z]))
                effects[k] = _with(G, np.nan_to_num(G.data, posinf=0.0, neginf=0.0))
        return effects

    @cached_property
    def couplings(self) -> dict[int, Coupling]:
        """For each term that has kinks both of its own and inside it."""
        atoms = self._objective.atoms
        return {
            k: _coupling(atoms[self._parts[k]], G) for k, G in self._effects.items() if k not in self.places
        }

    def feed(self, j: int, rows: sp.csr_array) -> sp.csr_array:
        """How these functions of kink j's argument rise with the bends inside it.

        A fall is dropped, except in a convex nest, where overstating a bend can gain nothing.
        """
        if (G := self._effects.get(self.places[j])) is None:
            return sp.csr_array((rows.shape[0], self.count))
        C = linear.sparse(rows @ G)
        convex = np.repeat(self.nests.convex, [kink.count for kink in self.kinks])
        return _with(C, np.where(convex[C.indices], C.data, np.maximum(C.data, 0.0)))

    def after(self, terms: Sequence[Term], step: Array) -> tuple[list[Array], Array]:
        """Each kink's argument after the step, and all the bends."""
        arguments, b = [], np.zeros(self.count)
        for kink, k, span, centre in zip(self.kinks, self.places, self.spans, self.centres, strict=True):
            v = terms[k].argument(step).ravel()
            if b.any() and k in self._effects:
                v = v + self._effects[k] @ b
            arguments.append(v)
            b[span] = kink.bends(centre, v)
        return arguments, b

    def rise(self, terms: Sequence[Term], step: Array, b: Array) -> float:
        """What these bends add to the model after the step."""
        if not b.any():
            return 0.0
        total = float(self.weights @ b)
        for k, (shift, cost) in self.couplings.items():
            term, z = terms[k], terms[k].argument(step)
            total += term.weight * (term.atom.difference(z + (shift @ b).reshape(z.shape), z) + cost @ b)
        return total

    def slopes(self, terms: Sequence[Term], step: Array, b: Array) -> Array:
        """A subgradient of `rise` in the bends."""
        total = self.weights.copy()
        for k, (shift, cost) in self.couplings.items():
            term, z = terms[k], terms[k].argument(step)
            total += term.weight * (
                term.atom.subgradient(z + (shift @ b).reshape(z.shape)).ravel() @ shift + cost
            )
        return total


def _with(pattern: sp.csr_array, data: Array) -> sp.csr_array:
    matrix = sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape, copy=True)
    matrix.eliminate_zeros()
    return matrix


def _coupling(atom: Atom, G: sp.csr_array) -> Coupling:
    """Of an entry's two slopes a, each gets max(a G, 0). An increasing atom's all get max(G, 0)."""
    low, high = 0.0, 1.0
    if atom.monotonicity != "increasing":
        (piece,) = atom.pieces((G.shape[0],)) or ()
        low, high = float(piece.lower), float(piece.upper)
    above, below = np.maximum(high * G.data, 0.0), np.maximum(low * G.data, 0.0)
    shift = (above - below) / (high - low)
    return Coupling(_with(G, shift), np.bincount(G.indices, above - high * shift, G.shape[1]))
