"""The first and second derivatives of a compiled graph, each in the storage that suits it."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.language import hessians
from apsmodel.language.expression import AFFINE, Expr
from apsmodel.language.graph import Graph, Layout, Slots, Tape
from apsmodel.language.guards import guarded_nodes, idle_entries
from apsmodel.language.hessians import FEW, Block
from apsmodel.language.opaque import Opaque
from apsmodel.language.plans import Key, Sparsity, stored
from apsmodel.language.sweep import Sweep, accumulate
from apsmodel.language.vectorise import vectorise
from apsmodel.language.work import curved_arguments, gradient_work, gram_work
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Operator
from apsmodel.linalg.patterns import Entries, Unsuited

__all__ = ["Layout", "Program", "Tape"]

Cotangents = Mapping[int, Any]  # for some outputs i, the weights in ``sum(cotangents[i] * output)``
Outer = Mapping[int, Matrix]

_NONE: Outer = {}
_LARGE = 2_000_000  # entries from which threads begin to pay
# Composed operators nest, and one that is used twice is run twice. Past this cost the graph is swept instead.
_COSTLY = 100
_SWEPT = object()


class _Fixed(NamedTuple):
    """The affine nodes' Jacobians, the same with the small ones dense for arithmetic, and the steps left."""

    structured: list[Matrix]
    working: list[Matrix]
    nonlinear: list[int]


class Program(Graph):
    """The values and derivatives of some expressions, as functions of the flat unknown.

    Sparse derivatives keep their explicit zeros, and have the same read-only `indices` and `indptr` at every
    point, unless the unknowns choose the pattern, as in a sort.
    """

    def __init__(self, outputs: Sequence[Expr], layout: Layout) -> None:
        self._start_derivatives()
        super().__init__(vectorise(outputs), layout)

    def _start_derivatives(self) -> None:
        self._sparsity = Sparsity(self)
        self._dense: set[Slots | Key] = set()  # the Jacobians and the Hessians that are not sparse
        self._works: dict[Key, float] = {}

    def refresh(self) -> None:
        super().refresh()
        self._sparsity.refresh()
        self._fixed: dict[Slots, _Fixed] = {}
        self._twins: dict[Slots, tuple[Tape, dict[int, Array], Program | None]] = {}

    @cached_property
    def small(self) -> bool:
        """Whether all its work is on modest arrays. What the user's own code does is not known."""
        return not any(
            isinstance(node, Opaque) or (node.size > _LARGE and not sp.issparse(getattr(node, "data", None)))
            for node in self.nodes
        )

    @cached_property
    def exact(self) -> bool:
        """Whether every node has second derivatives. Those of a node that has none count as zero."""
        return all(node.bend_known for node in self.nodes if node.degree)

    def calls(self, x: Array) -> list[tuple[Opaque, list[Any]]]:
        """Each node that calls the user's code, with its arguments at x."""
        slots = [(k, node) for k, node in enumerate(self.nodes) if isinstance(node, Opaque)]
        tape = self.run(x) if slots else []
        return [(node, [tape[i] for i in self.reads[k]]) for k, node in slots]

    def gradient(self, tape: Tape, cotangents: Cotangents) -> Array:
        """The gradient of the sum, over outputs i, of ``sum(cotangents[i] * output)``."""
        slots = self.slots(cotangents)
        gradient = self.flattened(self.adjoints(tape, slots, cotangents.values()))
        if math.isfinite(gradient @ gradient) or not (twin := self._guarded(tape, slots)):
            return gradient
        return twin.flattened(twin.adjoints(tape, slots, cotangents.values()))

    def sensitivity(self, tape: Tape, cotangents: Cotangents) -> float:
        """How far that sum moves, to first order, if every operation's result is off by its own size."""
        adjoint = self.adjoints(tape, slots := self.slots(cotangents), cotangents.values())
        effects = (np.abs(adjoint[k] * tape[k]) for k in self.plan(slots))
        return sum(float(np.nan_to_num(effect, posinf=0.0).sum()) for effect in effects)

    def jacobians(self, tape: Tape, which: tuple[int, ...]) -> list[Matrix]:
        """The Jacobians of these outputs. An affine output's is the same object at every point."""
        slots = self.slots(which)
        found = self._jacobians(tape, slots)
        varying = (J for k, J in zip(slots, found, strict=True) if self.nodes[k].degree > AFFINE)
        if all(map(linear.is_finite, varying)) or not (twin := self._guarded(tape, slots)):
            return found
        pairs = zip(slots, found, twin._jacobians(tape, slots), strict=True)
        return [mended if self.nodes[k].degree > AFFINE else J for k, J, mended in pairs]

    def hessian(self, tape: Tape, cotangents: Cotangents, outer: Outer = _NONE) -> Matrix:
        """The Hessian of the sum that `gradient` takes: dense, CSR, or an operator if forming it is dear.

        Where an output with Jacobian J feeds a further function with Hessian ``outer[i]``, JᵀDJ is added.
        """
        H = self._hessian(tape, cotangents, outer)
        if H is None:
            return self.hessian_product(tape, cotangents, outer)
        if linear.is_finite(H) or not (twin := self._guarded(tape, self.slots([*cotangents, *outer]))):
            return H
        mended = twin._hessian(tape, cotangents, outer)
        return twin._product(tape, cotangents, outer) if mended is None else mended

    def hessian_product(self, tape: Tape, cotangents: Cotangents, outer: Outer = _NONE) -> Operator:
        """That Hessian as an operator. A product is one pass forward over the graph, and one back."""
        H, checked = self._product(tape, cotangents, outer), False

        def product(v: Array) -> Array:
            nonlocal H, checked
            result = H.matvec(v)
            if checked or math.isfinite(result @ result):
                return result
            checked, twin = True, self._guarded(tape, self.slots([*cotangents, *outer]))
            H = twin._product(tape, cotangents, outer) if twin else H
            return H.matvec(v)

        return Operator(H.shape, product, product)

    def hessian_work(self, cotangents: Iterable[int], outer: Iterable[int]) -> float:
        """The work of forming that Hessian, as counted when it was formed or else from shapes.

        It is inf where `hessian` gives an operator.
        """
        key = self.slots(cotangents), self.slots(outer)
        if key in self._works:
            return self._works[key]
        return self._unless_dear(key, gram_work(self, (*curved_arguments(self, key[0]), *key[1])))

    def is_convex(self, tape: Tape, cotangents: Cotangents) -> bool:
        """Whether each node's share of that Hessian is plainly semidefinite, so that the whole is."""
        return self.exact and all(map(hessians.is_semidefinite, self._blocks(tape, cotangents, _NONE)[0]))

    def _guarded(self, tape: Tape, slots: Slots) -> Program | None:
        """This program with guards at the entries that are idle on this tape, if any are."""
        seen, before, twin = self._twins.get(slots, (None, {}, None))
        if seen is tape:
            return twin
        with np.errstate(all="ignore"):
            idle = idle_entries(self, tape, slots)
        if idle.keys() != before.keys() or not all(np.array_equal(idle[k], before[k]) for k in idle):
            twin = None
            if idle:
                twin = copy.copy(self)
                twin.nodes, twin._pulls, twin._fixed, twin._twins = guarded_nodes(self, idle), {}, {}, {}
                twin._swept = None
                twin._start_derivatives()
        self._twins[slots] = tape, idle, twin
        return twin

    def _jacobians(self, tape: Tape, slots: Slots) -> list[Matrix]:
        structured, working, nonlinear = self._affine(tape, slots)
        if nonlinear and (sparse := self._sparse_jacobians(tape, slots)) is not None:
            return [stored(sparse[k]) if k in sparse else self._or_swept(tape, k, structured) for k in slots]
        found = working.copy()
        for k in nonlinear:
            found[k] = self._pushed(tape, k, found)
        return [self._or_swept(tape, k, found if structured[k] is None else structured) for k in slots]

    def _or_swept(self, tape: Tape, k: int, found: list[Matrix]) -> Matrix:
        if found[k] is _SWEPT:
            found[k] = Sweep(self, tape, (k,)).jacobian()
        return found[k]

    def _sparse_jacobians(self, tape: Tape, slots: Slots, affine: bool = False) -> dict[int, Entries] | None:
        """The Jacobians of the nonlinear ones among these nodes, or of all, if they have fixed patterns."""
        if self.layout.size <= FEW or slots in self._dense:
            return None
        fixed = self._affine(tape, slots)
        wanted = tuple(k for k in slots if affine or fixed.structured[k] is None)
        try:
            if any(isinstance(self.nodes[k], Opaque) for k in fixed.nonlinear):
                raise Unsuited  # finding that out would cost calls of the user's code
            found = self._sparsity.jacobians(tape, wanted, fixed.nonlinear, fixed.structured.__getitem__)
        except Unsuited:
            self._dense.add(slots)
            return None
        return dict(zip(wanted, found, strict=True))

    def _pushed(self, tape: Tape, k: int, found: Sequence[Matrix]) -> Matrix:
        """The Jacobian of node k, from those found for its arguments."""
        reads = self.reads[k]
        jacobians = [found[i] for i in reads]
        for J in jacobians:
            if J is _SWEPT:
                return J
        J = self.nodes[k].push([tape[i] for i in reads], tape[k], jacobians)
        return _SWEPT if type(J) is Operator and J.cost > _COSTLY else J

    def _affine(self, tape: Tape, slots: Slots) -> _Fixed:
        if slots in self._fixed:
            return self._fixed[slots]
        n, nonlinear = self.layout.size, []
        # Every set of slots shares one list, so that no affine node is worked out twice.
        structured = next(iter(self._fixed.values())).structured if self._fixed else [None] * len(tape)
        for k, part, _ in self.inputs:
            if structured[k] is None:
                structured[k] = linear.Selection(np.arange(part.start, part.stop), n)
        for k in self.plan(slots):
            if self.nodes[k].degree > AFFINE:
                nonlinear.append(k)
            elif structured[k] is None:
                structured[k] = self._pushed(tape, k, structured)
        working = structured.copy()
        for i in {i for k in nonlinear for i in self.reads[k]} if n <= FEW else ():
            if hasattr(working[i], "shape") and linear.is_small(working[i]):
                working[i] = linear.dense(working[i])
        self._fixed[slots] = _Fixed(structured, working, nonlinear)
        return self._fixed[slots]

    def _blocks(self, tape: Tape, cotangents: Cotangents, outer: Outer) -> tuple[list[Block], Slots]:
        """Every node's second derivatives, and the arguments that they are in."""
        slots = self.slots(cotangents)
        blocks = [Block(k, k, D, False) for k, D in zip(self.slots(outer), outer.values(), strict=True)]
        adjoint = self.adjoints(tape, slots, cotangents.values())
        for k in self.plan(slots):
            node, reads = self.nodes[k], self.reads[k]
            if node.degree > AFFINE and not node.is_linear:
                for (i, j), matrix in node.bend([tape[i] for i in reads], tape[k], adjoint[k]).items():
                    blocks.append(Block(reads[i], reads[j], matrix, i != j))
        return blocks, tuple(sorted({k for block in blocks for k in block[:2]}))

    def _product(self, tape: Tape, cotangents: Cotangents, outer: Outer) -> Operator:
        blocks, sides = self._blocks(tape, cotangents, outer)
        sweep = Sweep(self, tape, sides)

        def product(v: Array) -> Array:
            changes = sweep.forward(v)
            seeds: Tape = [None] * len(tape)
            for i, j, matrix, mirrored in blocks:
                accumulate(seeds, i, matrix @ changes[j])
                if mirrored:
                    accumulate(seeds, j, linear.rmatvec(matrix, changes[i]))
            return sweep.backward(seeds)

        return Operator((self.layout.size,) * 2, product, product)

    def _hessian(self, tape: Tape, cotangents: Cotangents, outer: Outer) -> Matrix | None:
        """The Hessian entry by entry, or None if that is dear. Its work is counted at the first point."""
        key, n = (self.slots(cotangents), self.slots(outer)), self.layout.size
        if n > FEW and self.hessian_work(cotangents, outer) == np.inf:
            return None
        blocks, sides = self._blocks(tape, cotangents, outer)
        if key not in self._dense and (sparse := self._sparse_jacobians(tape, sides, True)) is not None:
            try:
                H = self._sparsity.hessian(key, hessians.formed(blocks), sparse)
            except Unsuited:
                self._dense.add(key)
            else:
                products = self._sparsity.congruences[key].products
                self._works[key] = hessians.planned_work(products, len(blocks))
                return H
        found = dict(zip(sides, self._jacobians(tape, sides), strict=True))
        if n <= FEW and Operator in map(type, found.values()):
            self._works[key] = 2 * n * gradient_work(self, key[0] + key[1])
            return linear.dense(self._product(tape, cotangents, outer))
        terms = hessians.merged(
            [hessians.Term(found[i], B, found[j], both) for i, j, B, both in hessians.formed(blocks)]
        )
        if key not in self._works:
            self._works[key] = self._unless_dear(key, hessians.work(terms, n))
        return hessians.total(terms, n) if self._works[key] < np.inf else None

    def _unless_dear(self, key: Key, work: float) -> float:
        return np.inf if hessians.is_dear(work, gradient_work(self, key[0] + key[1])) else work
