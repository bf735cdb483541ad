"""A graph's sparse Jacobians and Hessians, with the symbolic work done at the first point only."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from apsmodel.language.graph import Graph, Slots, Tape
from apsmodel.language.hessians import Block
from apsmodel.language.nodes import Concat
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Matrix
from apsmodel.linalg.patterns import FULL, Congruences, Entries, Products, Unsuited, entries

Key = tuple[Slots, Slots]  # of a Hessian: the nodes with a cotangent, and those with an outer Hessian

_RESTLESS = 3  # a pattern that changes at this many points in a row, as under a sort, is not worth planning


class Sparsity:
    """The plans of one graph. A plan is kept for as long as the patterns of its factors stay the same.

    Its methods raise `Unsuited` where the derivatives are not sparse.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.congruences: dict[Key, Congruences] = {}
        self._products: dict[int, Products] = {}
        self._changes: dict[int | Key, int] = {}
        self.refresh()

    def refresh(self) -> None:
        """Forget the numbers that depend on the data."""
        self._affine: dict[int, Entries] = {}
        self._linear: dict[int, list[Entries]] = {}
        self._last: tuple[Tape | None, dict[int, Entries]] = None, {}

    def jacobians(
        self, tape: Tape, slots: Slots, steps: Sequence[int], affine: Callable[[int], Matrix]
    ) -> list[Entries]:
        """The Jacobians of these nodes, given the nonlinear steps under them and each affine node's."""
        seen, found = self._last
        if seen is not tape:
            found = {}
            self._last = tape, found

        def jacobian(k: int) -> Entries:
            if k not in found and k not in self._affine:
                self._affine[k] = entries(affine(k), constant=True)
            return found.get(k) or self._affine[k]

        for k in steps:
            if k not in found:
                found[k] = self._pushed(tape, k, jacobian)
        return [jacobian(k) for k in slots]

    def _pushed(self, tape: Tape, k: int, jacobian: Callable[[int], Entries]) -> Entries:
        node, reads = self.graph.nodes[k], self.graph.reads[k]
        varying = [position for position, i in enumerate(reads) if self.graph.nodes[i].degree]
        below = [jacobian(reads[position]) for position in varying]
        own = self._linear.get(k)
        if own is None:
            values = [tape[i] for i in reads]
            if type(node) is Concat:
                own = [entries(linear.identity(node.args[position].size)) for position in varying]
            else:
                own = [entries(node.local(values, tape[k], position), node.is_linear) for position in varying]
            if node.is_linear:
                self._linear[k] = own
        pairs, plan = [(M.pattern, J.pattern) for M, J in zip(own, below, strict=True)], self._products.get(k)
        if self._is_stale(k, plan and plan.pairs, pairs):
            starts = [node.starts[position] if type(node) is Concat else 0 for position in varying]
            self._products[k] = Products(node.size, pairs, starts)
        return self._products[k]([(M.data, J.data) for M, J in zip(own, below, strict=True)])

    def hessian(self, key: Key, blocks: Sequence[Block], jacobians: dict[int, Entries]) -> Matrix:
        """The Hessian of a sum, from its blocks and the Jacobians on their two sides."""
        terms = [(jacobians[i], entries(block), jacobians[j]) for i, j, block, _ in blocks]
        triples, plan = [tuple(part.pattern for part in term) for term in terms], self.congruences.get(key)
        if self._is_stale(key, plan and plan.triples, triples):
            mirrored = [block.mirrored for block in blocks]
            self.congruences[key] = Congruences(self.graph.layout.size, triples, mirrored)
        return self.congruences[key]([tuple(part.data for part in term) for term in terms])

    def _is_stale(self, key: int | Key, planned: object, present: object) -> bool:
        stale = planned != present
        self._changes[key] = changes = self._changes.get(key, 0) + 1 if stale else 0
        if changes > _RESTLESS:
            raise Unsuited
        return stale


def stored(J: Entries) -> Matrix:
    """A Jacobian in the storage that suits it."""
    pattern, data = J
    m, n = pattern.shape
    if pattern.indptr is None:
        return linear.Selection(pattern.indices, n, data)
    if FULL * len(data) <= m * n:
        return pattern.csr(data)
    full = np.zeros((m, n))
    full[pattern.rows, pattern.indices] = data
    return full
