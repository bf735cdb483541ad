"""Products with a graph's Jacobian and its transpose, by passes over the graph."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from apsmodel.language.graph import Graph, Slots, Tape
from apsmodel.language.nodes import Concat, MatMul
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix


class Sweep:
    """The part of a graph under some nodes, linearised at one point. It passes flat vectors up and down."""

    def __init__(self, graph: Graph, tape: Tape, slots: Slots) -> None:
        self.graph, self.tape, self.slots = graph, tape, slots

    @cached_property
    def _links(self) -> list[tuple[int, int, Matrix | slice]]:
        """Each node with each of its arguments, and its Jacobian in that, or the part of it that that is."""
        graph, links = self.graph, list[tuple[int, int, Matrix | slice]]()
        for k in graph.plan(self.slots):
            node, reads = graph.nodes[k], graph.reads[k]
            values = [self.tape[i] for i in reads]
            for position, i in enumerate(reads):
                if not graph.nodes[i].degree:
                    continue
                if type(node) is Concat:
                    links.append((k, i, slice(*node.starts[position : position + 2])))
                elif type(node) is MatMul:
                    links.append((k, i, node.operator(values, position)))
                else:
                    links.append((k, i, node.local(values, self.tape[k], position)))
        return links

    def forward(self, v: Array) -> Tape:
        """How each node changes as the unknown moves by v."""
        changes: Tape = [None] * len(self.tape)
        for k, part, _ in self.graph.inputs:
            changes[k] = v[part]
        for k, i, J in self._links:
            if type(J) is not slice:
                accumulate(changes, k, J @ changes[i])
                continue
            if changes[k] is None:
                changes[k] = np.zeros(self.graph.nodes[k].size)
            changes[k][J] = changes[i]
        return changes

    def backward(self, seeds: Tape) -> Array:
        """The gradient of the sum of the nodes, each weighted by its seed. It writes in the list."""
        for k, i, J in reversed(self._links):
            accumulate(seeds, i, seeds[k][J] if type(J) is slice else linear.rmatvec(J, seeds[k]))
        return self.graph.flattened(seeds)

    def jacobian(self) -> linear.Operator:
        """The Jacobian of its only node."""
        (k,) = self.slots
        return linear.Operator(
            (self.graph.nodes[k].size, self.graph.layout.size),
            lambda v: self.forward(v)[k],
            lambda u: self.backward([u if i == k else None for i in range(len(self.tape))]),
        )


def accumulate(sums: Tape, k: int, share: Array) -> None:
    """Add a share to entry k, where None is zero."""
    sums[k] = share if sums[k] is None else sums[k] + share
