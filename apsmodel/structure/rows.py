"""Rewrite an array expression so that it computes only some of its rows, from only those rows of the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import Expr, Parameter, Shape, Variable, evaluate, walk
from apsmodel.language.nodes import (
    Combination,
    Concat,
    Elementwise,
    Jacobians,
    Mark,
    MatMul,
    Reduction,
    Reshape,
    Take,
    reshaped,
)
from apsmodel.language.opaque import Opaque, name_of
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

Rows = Callable[[], Array]  # gives the row numbers of the latest batch


class NotByRows(Exception):
    """The rows of an expression cannot be computed apart. The message says why."""


class Slot(Parameter):
    """Data that is read again for each batch."""

    def __init__(self, shape: Shape, read: Callable[[], Any]) -> None:
        self.name, self.shape = "rows", shape
        self.evaluate = read  # type: ignore[method-assign, assignment]


class Pick(Expr):
    """The entries of the first argument at the flat positions that the second, a `Slot`, holds."""

    def __init__(self, arg: Expr, positions: Slot) -> None:
        self.args, self.shape, self.degree = (arg, positions), positions.shape, arg.degree

    def evaluate(self, *values: Any) -> Any:
        return values[0].ravel()[values[1]]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return linear.take_rows(values[1].ravel(), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        arg = self.args[0]
        return np.bincount(values[1].ravel(), cotangent.ravel(), arg.size).reshape(arg.shape)


class Restriction:
    """Restricts expressions with `count` rows to batches of `size`, and notes what those rows are made of.

    Attributes
    ----------
    data : list
        The arrays that are read by row.
    shares : bool
        Whether different rows depend on the same unknowns, as data does and a penalty on entries does not.
    """

    def __init__(self, count: int, size: int, unknowns: int) -> None:
        self.count, self.size, self.unknowns = count, size, unknowns
        self.data: list[Any] = []
        self.shares = False
        self._done: dict[tuple[int, int, Rows], tuple[Expr, Expr]] = {}

    def of(self, node: Expr, axis: int, rows: Rows) -> Expr:
        """The node at these positions along the axis. Raises `NotByRows`."""
        key = id(node), axis, rows
        if key not in self._done:
            self._done[key] = node, self._restricted(node, axis, rows)
        return self._done[key][1]

    def _restricted(self, node: Expr, axis: int, rows: Rows) -> Expr:
        if not node.degree:
            self.data.append(evaluate([node], {})[0])
            return Slot(self._cut(node.shape, axis), _reader(self.data[-1], axis, rows))
        if isinstance(node, Variable):
            return self._picked(node, np.arange(node.size).reshape(node.shape), axis, rows)
        if isinstance(node, Take | Reshape):
            return self._rearranged(node, axis, rows)
        if isinstance(node, Reduction):
            inner = [k for k in range(node.args[0].ndim) if k not in node.axes][axis]
            return type(node)(self.of(node.args[0], inner, rows), node.axes)
        if isinstance(node, Combination | Elementwise | Mark):
            args = [self._broadcast(arg, node.shape, axis, rows) for arg in node.args]
        elif isinstance(node, MatMul):
            a, b = node.args
            left = a.ndim == 2 and axis == 0
            args = [self.of(a, 0, rows), self._whole(b)] if left else [self._whole(a), self.of(b, 1, rows)]
        elif isinstance(node, Opaque):
            raise NotByRows(f"{name_of(node.function)} is not traced, so it computes all its rows at once")
        else:
            raise NotByRows("its rows are not all computed in one way")
        twin = node.rebuilt(args)
        twin.shape = self._cut(node.shape, axis)
        return twin

    def _cut(self, shape: Shape, axis: int) -> Shape:
        return (*shape[:axis], self.size, *shape[axis + 1 :])

    def _broadcast(self, arg: Expr, shape: Shape, axis: int, rows: Rows) -> Expr:
        own = axis - len(shape) + arg.ndim
        return self.of(arg, own, rows) if own >= 0 and arg.shape[own] == shape[axis] else self._whole(arg)

    def _whole(self, node: Expr) -> Expr:
        """A node that every row reads in full, which must not itself take a pass over the rows."""
        if node.degree and self._is_heavy(node):
            raise NotByRows("each of its rows depends on all the others")
        self.shares |= node.degree > 0
        return node

    def _is_heavy(self, node: Expr) -> bool:
        least = max(self.count, self.unknowns + 1)
        return any(max(inner.shape, default=0) >= least for inner in walk([node]))

    def _picked(self, node: Expr, index: Array, axis: int, rows: Rows) -> Expr:
        self.shares |= index.size > node.size
        return Pick(node, Slot(self._cut(index.shape, axis), _reader(index, axis, rows)))

    def _rearranged(self, node: Take | Reshape, axis: int, rows: Rows) -> Expr:
        """Find the axis of the argument that each row of an indexed or reshaped array stays on."""
        arg, shape = node.args[0], self._cut(node.shape, axis)
        index = node.index if isinstance(node, Take) else np.arange(node.size).reshape(node.shape)
        if not any(not leaf.degree and leaf.shape for leaf in walk([arg])) and not self._is_heavy(arg):
            return self._picked(arg, index, axis, rows)
        stacked = isinstance(arg, Concat) and len({part.shape for part in arg.args}) == 1
        source = (len(arg.args), *arg.args[0].shape) if stacked else arg.shape
        lines = np.moveaxis(index, axis, 0).reshape(index.shape[axis], -1)
        for inner in sorted(range(stacked, len(source)), key=lambda k: -source[k]):
            stride = math.prod(source[inner + 1 :])
            origins = lines // stride % source[inner]
            if (origins == origins[:, :1]).all() and (origins != origins[0, 0]).any():
                break
        else:
            return self._picked(self._whole(arg), index, axis, rows)
        in_order = np.array_equal(origins[:, 0], np.arange(len(origins)))
        moved = rows if in_order else _reader(origins[:, 0].copy(), 0, rows)
        if stacked:
            batch: Expr = Concat([self.of(part, inner - 1, moved) for part in arg.args])
        else:
            batch = self.of(arg, inner, moved)
        # Entry (p, row, s) of the argument becomes entry (p, place in the batch, s) of its restriction.
        within = index // (stride * source[inner]) * (stride * self.size) + index % stride
        places = stride * np.arange(self.size).reshape(-1, *[1] * (index.ndim - axis - 1))
        first = within.take([0], axis)
        if (within == first).all():
            fixed = first + places
            plain = np.array_equal(fixed.ravel(), np.arange(batch.size))
            return reshaped(batch, shape) if plain else Take(batch, fixed)
        read = _reader(within, axis, rows)
        return Pick(batch, Slot(shape, lambda: read() + places))


def _reader(data: Any, axis: int, rows: Rows) -> Callable[[], Any]:
    """A function that gives the batch's rows of the data, and touches no others."""
    if isinstance(data, linear.Operator):
        raise NotByRows("a LinearOperator gives no single rows")
    if sp.issparse(data):
        by_row = sp.csr_array(data.T if axis else data)
        return (lambda: sp.csr_array(by_row[rows()].T)) if axis else lambda: by_row[rows()]
    if (
        data.flags.c_contiguous and data.flags.aligned
    ):  # take is the quickest, but copies any other array whole
        return lambda: data.take(rows(), axis)
    before = (slice(None),) * axis
    return lambda: data[(*before, rows())]
