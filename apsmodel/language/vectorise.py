"""Rewrite a graph of many scalar operations as a few array operations.

A formula written entry by entry, or a Python loop over terms, gives thousands of scalar nodes. The nodes at
one depth that apply the same function become one array node, and all the additions and scalings between two
depths become one matrix product.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import AFFINE, Constant, Expr, walk
from apsmodel.language.nodes import Combination, Concat, Elementwise, MatMul, Take, joined, reshaped
from apsmodel.language.rolling import rolled

_WORTHWHILE = 30  # fewer scalar nodes than this are evaluated one by one
_SHORT = 8  # a shared sum with more terms than this is computed once instead of being repeated
_DENSE = 30_000


def vectorise(roots: Sequence[Expr]) -> list[Expr]:
    """Expressions equal to the roots, with scalar nodes grouped where that pays."""
    nodes = walk(roots)
    if shorter := rolled(roots, nodes):
        return vectorise(shorter)
    scalars = (node for node in nodes if node.degree and not node.shape)
    if next(itertools.islice(scalars, _WORTHWHILE - 1, None), None) is None:
        return list(roots)
    rewriter = _Rewriter(nodes)
    if len(rewriter.groups) > len(nodes) / 3 + _WORTHWHILE:  # one long chain: nothing to group
        return list(roots)
    rewriter.run()
    return [rewriter.expression(root) for root in roots]


class _Rewriter:
    def __init__(self, nodes: Sequence[Expr]) -> None:
        self.new: dict[Expr, Expr] = {}  # the rewritten form of a node that is not grouped
        self.cell: dict[Expr, tuple[Expr, int]] = {}  # where a scalar is found: an array, and a position
        self.inlined: dict[Expr, int] = {}  # sums that their users expand, and their number of terms
        self.groups: dict[tuple[int, Any], list[Any]] = defaultdict(list)
        uses = Counter(itertools.chain.from_iterable([node.args for node in nodes]))
        depth: dict[Expr, int] = {}
        inlined = self.inlined
        for node in nodes:
            below = terms = 0
            for arg in node.args:
                level = depth[arg]
                if level > below:
                    below = level
                terms += inlined.get(arg, 1)
            kind = None if node.shape else type(node)
            if kind is Combination and (terms <= _SHORT or uses[node] <= 1):
                inlined[node] = terms
            elif node.args and kind is not Take:
                self.groups[below, _kind(node)].append(node)
                below += 1
            depth[node] = below

    def run(self) -> None:
        for (_, kind), members in sorted(self.groups.items(), key=lambda item: item[0][0]):
            first = members[0]
            if kind is None:
                for node in members:
                    scalars = type(node) is Concat and not any(arg.shape for arg in node.args)
                    self.new[node] = (
                        self.gather(node.args)
                        if scalars
                        else node.rebuilt([self.expression(a) for a in node.args])
                    )
                continue
            if type(first) is Combination:
                array = self.gather(members, sums=True)
            elif type(first) is MatMul:
                side = 0 if type(first.args[0]) is Constant else 1
                rows = Constant(np.array([node.args[side].data for node in members]))
                array = MatMul(rows, self.expression(first.args[1 - side]))
            else:
                operands = [self.gather([node.args[i] for node in members]) for i in range(len(first.args))]
                array = Elementwise(first.function, tuple(operands), (len(members),))
            for position, node in enumerate(members):
                self.cell[node] = array, position

    def expression(self, node: Expr) -> Expr:
        """The rewritten node, in its own shape."""
        if node not in self.new and node.args:
            self.new[node] = reshaped(self.gather([node]), ())
        return self.new.get(node, node)

    def locate(self, node: Any) -> tuple[Expr, int]:
        if type(node) is Take and not node.shape:
            place = self.expression(node.args[0]), int(node.index)
        else:
            place = self.expression(node), 0
        self.cell[node] = place
        return place

    def gather(self, scalars: Sequence[Expr], sums: bool = False) -> Expr:
        """The vector of these scalars, as a matrix times arrays already built, plus an offset.

        With `sums`, they are the shared sums that are now being built.
        """
        sources: dict[Expr, int] = {}  # each array that is read, and where it starts among them
        known: dict[Expr, int] = {}  # each scalar's position among them
        columns, weights, offsets, ends, width = [], [], [], [0], 0
        inlined, cell = self.inlined, self.cell
        for scalar in scalars:
            offset = 0.0
            stack: list[tuple[Any, float]] = [(scalar, 1.0)]
            while stack:
                node, weight = stack.pop()
                expand = node in inlined or (node is scalar and sums)
                while expand:  # a long sum is a chain down the first arguments
                    args, coefficients = node.args, node.coefficients
                    offset += weight * node.offset
                    for k in range(1, len(args)):
                        stack.append((args[k], weight * coefficients[k]))
                    node, weight = args[0], weight * coefficients[0]
                    expand = node in inlined
                if type(node) is Constant:
                    offset += weight * node.data
                    continue
                if node not in known:
                    array, position = cell.get(node) or self.locate(node)
                    if array not in sources:
                        sources[array] = width
                        width += array.size
                    known[node] = sources[array] + position
                columns.append(known[node])
                weights.append(weight)
            offsets.append(offset)
            ends.append(len(columns))
        if not sources:
            return Constant(np.array(offsets))
        shape, pool = (len(scalars), width), joined(list(sources))
        rows = np.repeat(np.arange(len(scalars)), np.diff(ends))
        if ends == list(range(len(ends))) and weights.count(1) == len(weights):
            result = pool if columns == list(range(width)) else Take(pool, np.array(columns))
        elif shape[0] * width <= _DENSE:
            flat = np.bincount(rows * width + columns, weights, shape[0] * width)
            result = MatMul(Constant(flat.reshape(shape)), pool, gathers=True)
        else:
            result = MatMul(Constant(sp.csr_array((weights, (rows, columns)), shape=shape)), pool)
        if any(offsets):
            return Combination(
                (result, Constant(np.array(offsets))), (1.0, 1.0), 0.0, result.shape, result.degree
            )
        return result


def _kind(node: Expr) -> Any:
    """What nodes at one depth must share to become one array node. None for a node that stays alone."""
    if node.shape:
        return None
    if type(node) is Combination:
        return Combination
    if type(node) is Elementwise:
        # Affine and constant operands stay apart from the rest, so that they keep their degree.
        return node.function, node.args[0].degree > 0, node.args[-1].degree > 0, node.degree > AFFINE
    if type(node) is MatMul:
        for data, other in (node.args, node.args[::-1]):
            if type(data) is Constant:
                return MatMul, id(other), other is node.args[0]
    return None
