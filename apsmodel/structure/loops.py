"""Join constraints that a Python loop has written alike into one comparison of arrays.

Each constraint is otherwise a term of every subproblem, and a few nodes of every evaluation.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.atoms import Norm2, SumSquares
from apsmodel.language.expression import Comparison, Constant, Expr
from apsmodel.language.nodes import (
    Combination,
    Elementwise,
    Mark,
    Reduction,
    Reshape,
    Take,
    as_expr,
    reshaped,
)
from apsmodel.structure.constraints import constraint_parts
from apsmodel.structure.parts import Assumptions, Part

_FEW = 8  # more alike constraints than this come from a loop
_DEPTH = 6  # operations further down are stacked as they are
_LARGE = 100  # a constraint with more entries is an array already


def all_constraint_parts(constraints: Sequence[Expr | None], assumptions: Assumptions) -> list[Part]:
    """The parts for the user's constraints. Each says which of them it stands for."""
    groups: dict[object, list[int]] = defaultdict(list)
    for k, constraint in enumerate(constraints):
        if constraint is not None:
            looped = len(constraints) > _FEW and type(constraint) is Comparison and constraint.size <= _LARGE
            groups[_pattern(constraint, _DEPTH) if looped else k].append(k)
    found: list[tuple[int, Part]] = []
    for members in groups.values():
        found += _parts(members, [constraints[k] for k in members], assumptions)
    return [part for _, part in sorted(found, key=lambda entry: entry[0])]


def _parts(numbers: list[int], alike: list[Any], assumptions: Assumptions) -> Iterator[tuple[int, Part]]:
    if len(alike) > _FEW:
        whole, first = alike[0].rebuilt(_arguments(alike, _DEPTH)), constraint_parts(alike[0], assumptions)
        whole.shape = (len(alike), *alike[0].shape)
        parts = constraint_parts(whole, assumptions)
        # Alone, a constraint may be a set with a projection and a multiplier of its own.
        if [type(part.atom) for part in parts] == [type(part.atom) for part in first]:
            yield from ((numbers[0], replace(p, source=alike[0], constraint=tuple(numbers))) for p in parts)
            return
    for k, constraint in zip(numbers, alike, strict=True):
        yield from ((k, replace(part, constraint=k)) for part in constraint_parts(constraint, assumptions))


def _operation(node: Any, depth: int) -> object:
    """What alike nodes must share to become one node with a further axis. None if they cannot."""
    if not (depth and node.degree):
        return None
    if type(node) is Comparison:
        return node.relation
    if isinstance(node, Reduction):
        return type(node), node.axes
    return node.function if type(node) is Elementwise else type(node) if type(node) in _JOINED else None


_JOINED = (Combination, Reshape, Norm2, SumSquares)


def _pattern(node: Expr, depth: int) -> object:
    operation = _operation(node, depth)
    if operation is None:  # what a block gives stays apart, since messages name it
        return id(node) if type(node) is Mark else type(node), node.shape, node.degree
    return operation, node.shape, *(_pattern(arg, depth - 1) for arg in node.args)


def _arguments(nodes: Sequence[Expr], depth: int) -> list[Any]:
    """The stacked arguments of entrywise operations, ready to broadcast."""
    found, rank = [], nodes[0].ndim
    for column in zip(*(node.args for node in nodes), strict=True):
        shape = (len(nodes), *(1,) * (rank - column[0].ndim), *column[0].shape)
        z = _stacked(column, depth - 1)
        shared = type(column[0]) is Constant and not column[0].shape and np.ptp(z.data) == 0
        found.append(
            column[0]
            if shared
            else Constant(z.data.reshape(shape))
            if type(z) is Constant
            else reshaped(z, shape)
        )
    return found


def _stacked(nodes: Sequence[Any], depth: int) -> Any:
    """The nodes along a new first axis."""
    first, kind, count = nodes[0], type(nodes[0]), len(nodes)
    shape = (count, *first.shape)
    if kind is Constant and all(isinstance(node.data, np.ndarray | float) for node in nodes):
        return Constant(np.array([node.data for node in nodes]))
    if all(node is first for node in nodes):
        return Take(first, np.broadcast_to(np.arange(first.size).reshape(first.shape), shape).copy())
    if _operation(first, depth) is None:
        return as_expr(list(nodes))
    if kind is Elementwise:
        return Elementwise(first.function, tuple(_arguments(nodes, depth)), shape)
    if kind is Combination:
        table = np.array([[*node.coefficients, node.offset] for node in nodes])
        *scales, offset = (c[0] if np.ptp(c) == 0 else c.reshape(-1, *(1,) * first.ndim) for c in table.T)
        total = sum(
            (z if np.all(c == 1) else z * c for c, z in zip(scales, _arguments(nodes, depth), strict=True)),
            offset,
        )
        return total if total.shape == shape else as_expr(np.broadcast_to(total, shape))
    z = _stacked([node.args[0] for node in nodes], depth - 1)
    if kind is Reshape:
        return reshaped(z, shape)
    if isinstance(first, Reduction):
        return kind(z, tuple(axis + 1 for axis in first.axes))
    z = z.reshape(count, -1)
    return np.linalg.norm(z, axis=1) if kind is Norm2 else (z**2).sum(axis=1)
