"""Rewrite a graph of many scalar operations as a few array operations.

A formula written entry by entry, or a Python loop over terms, gives thousands of scalar nodes. The nodes at
one depth that apply the same function become one array node, and all the additions and scalings between two
depths become one matrix product.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import AFFINE, Constant, Expr, walk
from apsmodel.language.nodes import Combination, Concat, Elementwise, MatMul, Take, joined, reshaped

_WORTHWHILE = 30  # fewer scalar nodes than this are evaluated one by one
_SHORT = 8  # a shared sum with more terms than this is computed once instead of being repeated
_DENSE = 30_000


def vectorise(roots: Sequence[Expr]) -> list[Expr]:
    """Expressions equal to the roots, with scalar nodes grouped where that pays."""
    nodes = walk(roots)
    if sum(not node.shape and node.degree > 0 for node in nodes) < _WORTHWHILE:
        return list(roots)
    rewriter = _Rewriter(nodes)
    if len(rewriter.groups) > len(nodes) / 3 + _WORTHWHILE:  # a long recurrence: nothing to group
        return list(roots)
    rewriter.run()
    return [rewriter.expression(root) for root in roots]


class _Rewriter:
    def __init__(self, nodes: Sequence[Expr]) -> None:
        self.new: dict[int, Expr] = {}  # the rewritten form of a node that is not grouped
        self.cell: dict[int, tuple[Expr, int]] = {}  # where a scalar is found: an array, and a position
        self.inlined: dict[int, int] = {}  # sums that their users expand, and their number of terms
        self.groups: dict[tuple[int, Any], list[Any]] = defaultdict(list)
        uses: dict[int, int] = defaultdict(int)
        for node in nodes:
            for arg in node.args:
                uses[id(arg)] += 1
        depth: dict[int, int] = {}
        inlined = self.inlined
        for node in nodes:
            key, below = id(node), 0
            for arg in node.args:
                if depth[id(arg)] > below:
                    below = depth[id(arg)]
            depth[key] = below
            if not node.args or (type(node) is Take and not node.shape):
                continue
            if type(node) is Combination and not node.shape:
                terms = sum([inlined.get(id(arg), 1) for arg in node.args])
                if uses[key] <= 1 or terms <= _SHORT:
                    inlined[key] = terms
                    continue
            depth[key] = below + 1
            self.groups[below, _kind(node)].append(node)

    def run(self) -> None:
        for (_, kind), members in sorted(self.groups.items(), key=lambda item: item[0][0]):
            first = members[0]
            if kind is None:
                for node in members:
                    scalars = type(node) is Concat and not any(arg.shape for arg in node.args)
                    self.new[id(node)] = (
                        self.gather(node.args)
                        if scalars
                        else node.rebuilt([self.expression(a) for a in node.args])
                    )
                continue
            if type(first) is Combination:
                self.inlined.update({id(node): 0 for node in members})
                array = self.gather(members)
                for node in members:
                    del self.inlined[id(node)]
            elif type(first) is MatMul:
                side = 0 if type(first.args[0]) is Constant else 1
                rows = Constant(np.array([node.args[side].data for node in members]))
                array = MatMul(rows, self.expression(first.args[1 - side]))
            else:
                operands = [self.gather([node.args[i] for node in members]) for i in range(len(first.args))]
                array = Elementwise(first.function, tuple(operands), (len(members),))
            for position, node in enumerate(members):
                self.cell[id(node)] = array, position

    def expression(self, node: Expr) -> Expr:
        """The rewritten node, in its own shape."""
        key = id(node)
        if key not in self.new and node.args:
            self.new[key] = reshaped(self.gather([node]), ())
        return self.new.get(key, node)

    def locate(self, node: Any) -> tuple[Expr, int]:
        if type(node) is Take and not node.shape:
            place = self.expression(node.args[0]), int(node.index)
        else:
            place = self.expression(node), 0
        self.cell[id(node)] = place
        return place

    def gather(self, scalars: Sequence[Expr]) -> Expr:
        """The vector of these scalars, as a matrix times arrays already built, plus an offset."""
        sources: dict[int, int] = {}
        arrays: list[Expr] = []
        rows, columns, weights, offsets, width = [], [], [], [], 0
        inlined, cell = self.inlined, self.cell
        for row, scalar in enumerate(scalars):
            offset = 0.0
            stack: list[tuple[Any, float]] = [(scalar, 1.0)]
            while stack:
                node, weight = stack.pop()
                if id(node) in inlined and (inlined[id(node)] or node is scalar):
                    offset += weight * node.offset
                    for arg, coefficient in zip(node.args, node.coefficients, strict=True):
                        stack.append((arg, weight * coefficient))
                elif type(node) is Constant:
                    offset += weight * node.data
                else:
                    array, position = cell.get(id(node)) or self.locate(node)
                    if id(array) not in sources:
                        sources[id(array)] = width
                        arrays.append(array)
                        width += array.size
                    rows.append(row)
                    columns.append(sources[id(array)] + position)
                    weights.append(weight)
            offsets.append(offset)
        if not arrays:
            return Constant(np.array(offsets))
        shape, pool = (len(scalars), width), joined(arrays)
        if rows == list(range(len(scalars))) and all(weight == 1 for weight in weights):
            result = pool if columns == list(range(width)) else Take(pool, np.array(columns))
        elif shape[0] * width <= _DENSE:
            flat = np.bincount(np.array(rows) * width + columns, weights, shape[0] * width)
            result = MatMul(Constant(flat.reshape(shape)), pool)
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
