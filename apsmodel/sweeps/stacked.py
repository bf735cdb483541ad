"""A smooth expression and its Jacobian for many cases at once, each with its own unknowns and parameters.

A node's value has the shape (*node.shape, 1, cases) and its tangent (*node.shape, unknowns, cases). With the
new axes last, the graph's own broadcasting carries over, and every inner loop runs along the cases.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import SMOOTH, Expr, Parameter, evaluate, walk
from apsmodel.language.nodes import Combination, Concat, Elementwise, Mark, MatMul, Reshape, Sum, Take
from apsmodel.language.program import Layout
from apsmodel.language.vectorise import vectorise
from apsmodel.linalg.linear import Array


class NotStackable(Exception):
    """The expression has a kink, or an operation that takes one case at a time."""


def _full(z: Array, node: Expr) -> Array:
    return np.broadcast_to(z, node.shape + z.shape[-2:])


def _flat(z: Array, node: Expr) -> Array:
    return _full(z, node).reshape(node.size, *z.shape[-2:])


def _product(node: Expr, a: Any, b: Any) -> Array:
    left, right = node.args
    if sp.issparse(a) or a.shape[-2:] == (1, 1):
        b, matrix = _full(b, right), a if sp.issparse(a) else _full(a, left)[..., 0, 0]
        return (matrix @ b.reshape(len(b), -1)).reshape(node.shape + b.shape[-2:])
    i, k = "i" * (left.ndim - 1), "k" * (right.ndim - 1)
    return np.einsum(f"{i}j...,j{k}...->{i}{k}...", _full(a, left), _full(b, right))


def _joined(node: Expr, pieces: Sequence[Array]) -> Array:
    tail = np.broadcast_shapes(*(piece.shape[-2:] for piece in pieces))
    flats = (_flat(piece, arg) for piece, arg in zip(pieces, node.args, strict=True))
    return np.concatenate([np.broadcast_to(flat, (len(flat), *tail)) for flat in flats])


# Each of these is linear in its one argument, so the same rule moves a value and a tangent.
_LINEAR: dict[type, Callable[[Any, Array], Array]] = {
    Take: lambda node, z: _flat(z, node.args[0])[node.index],
    Reshape: lambda node, z: _full(z, node.args[0]).reshape(node.shape + z.shape[-2:]),
    Sum: lambda node, z: _full(z, node.args[0]).sum(axis=node.axes),
    Mark: lambda node, z: z,
}
_KNOWN = (*_LINEAR, Combination, Elementwise, Concat, MatMul)


class Stacked:
    """The expression, as a function of each case's unknowns and of its values of the `swept` parameters.

    Attributes
    ----------
    width : int
        The most numbers that one case puts in one array.
    """

    def __init__(self, root: Expr, layout: Layout, swept: Sequence[Parameter]) -> None:
        self._root, n = vectorise([root])[0], layout.size
        self._slices, self._steps = layout.slices, []
        varying: set[Expr] = {*layout.slices, *swept}
        for node in walk([self._root]):
            if any(arg in varying for arg in node.args):
                if type(node) not in _KNOWN or node.degree > SMOOTH:
                    raise NotStackable
                varying.add(node)
                self._steps.append(node)
        fixed = [arg for arg in (self._root, *(a for s in self._steps for a in s.args)) if arg not in varying]
        self._fixed = dict(zip(fixed, map(_constant, evaluate(fixed, {})), strict=True))
        if any(type(s) is MatMul and sp.issparse(self._fixed.get(s.args[1])) for s in self._steps):
            raise NotStackable
        unit = np.eye(n)[:, :, None]
        self._seeds = {v: unit[part].reshape(*v.shape, n, 1) for v, part in layout.slices.items()}
        self.width = n * max(node.size for node in varying)

    def at(self, x: Array, data: Mapping[Parameter, Array]) -> tuple[Array, Array]:
        """The flat values (size, cases) and Jacobians (size, unknowns, cases). x and data have cases last."""
        n, count = x.shape
        values: dict[Any, Any] = self._fixed | {p: value[..., None, :] for p, value in data.items()}
        values |= {v: x[part].reshape(*v.shape, 1, count) for v, part in self._slices.items()}
        tangents: dict[Any, Array] = dict(self._seeds)
        for node in self._steps:
            inputs = [values[arg] for arg in node.args]
            values[node] = _value(node, inputs)
            if node.degree:
                tangents[node] = _tangent(node, inputs, values[node], [tangents.get(a) for a in node.args])
        root = self._root
        value, tangent = _flat(values[root], root), _flat(tangents.get(root, np.zeros((1, 1))), root)
        return np.broadcast_to(value[:, 0], (root.size, count)), np.broadcast_to(
            tangent, (root.size, n, count)
        )


def _constant(value: Any) -> Any:
    if sp.issparse(value):
        return value
    if not isinstance(value, np.ndarray | np.floating | float):
        raise NotStackable
    return np.asarray(value)[..., None, None]


def _value(node: Any, inputs: list[Any]) -> Array:
    if type(node) in _LINEAR:
        return _LINEAR[type(node)](node, inputs[0])
    if type(node) is MatMul:
        return _product(node, *inputs)
    return _joined(node, inputs) if type(node) is Concat else node.evaluate(*inputs)


def _tangent(node: Any, inputs: list[Any], out: Array, tangents: list[Any]) -> Array:
    if type(node) in _LINEAR:
        return _LINEAR[type(node)](node, tangents[0])
    if type(node) is Concat:
        return _joined(node, [np.zeros((1, 1)) if tangent is None else tangent for tangent in tangents])
    shares = []
    for i, tangent in enumerate(tangents):
        if tangent is None:
            continue
        if type(node) is MatMul:
            shares.append(_product(node, inputs[0], tangent) if i else _product(node, tangent, inputs[1]))
        elif type(node) is Combination:
            shares.append(tangent if node.coefficients[i] == 1 else node.coefficients[i] * tangent)
        else:
            shares.append(node.function.partials[i](*inputs, out) * tangent)
    return functools.reduce(np.add, shares)
