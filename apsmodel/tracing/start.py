"""The point at which functions are traced, with its bounds, and the nodes of calls that are made there."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.complexes import to_parts
from apsmodel.language.expression import NONSMOOTH, Constant, Expr, Variable, evaluate, refuse, walk
from apsmodel.language.nodes import Combination, Concat, Reshape, Take, joined
from apsmodel.language.opaque import Opaque, nearby
from apsmodel.linalg.linear import Array
from apsmodel.tracing.calls import Call, Output, Replay, unseen

_COMPARED = 100_000  # the most entries in data that is recognised by its numbers, and not by its address
# What a node holds only to print itself or to save work.
_INCIDENTAL = {
    "args",
    "degree",
    "alias",
    "spelling",
    "source",
    "name",
    "positions",
    "sources",
    "lines",
    "fresh",
}


class Start:
    """The variables' values at the start, and their `limits`. `bind` resolves what is pending."""

    def __init__(
        self, point: Mapping[Variable, Any], limits: Mapping[Variable, Any], bind: Callable[[Expr], Expr]
    ) -> None:
        self.point, self.limits, self.bind = point, limits, bind
        self._values: dict[Expr, Any] = dict(point)  # type: ignore[arg-type]
        self._batched = False  # whether any node so far is drawn afresh at each step
        self._canonical: dict[Expr, Expr] = {}
        self._by_key: dict[Hashable, Expr] = {}

    def values(self, roots: Sequence[Expr]) -> list[Any]:
        """The expressions' values. Each node is evaluated once."""
        roots, known = list(map(self.bind, roots)), self._values
        with np.errstate(all="ignore"):
            for node in unseen(roots, known):
                known[node] = node.evaluate(*[known[arg] for arg in node.args])
        return [known[root] for root in roots]

    def canonical(self, root: Expr) -> Expr:
        """An equal expression, which is the very same object for each run that builds it."""
        root, known = self.bind(root), self._canonical
        for node in unseen([root], known):
            args = [known[arg] for arg in node.args]
            self._batched |= hasattr(node, "is_drawn")
            key = operation(node), *map(id, args)
            if key not in self._by_key:
                kept = isinstance(node, Opaque) or all(a is b for a, b in zip(args, node.args, strict=True))
                twin = self._by_key[key] = node if kept else node.rebuilt(args)
                known[twin] = twin
            known[node] = self._by_key[key]
        return known[root]

    def near(self, distance: float) -> dict[Variable, Any]:
        """A point nearby, with no special pattern, within the limits."""
        return {v: nearby(value, distance, self.limits.get(v)) for v, value in self.point.items()}

    def limits_of(self, args: Sequence[Expr]) -> list[Any]:
        """For each expression, the bounds of its entries if it only rearranges and scales the variables."""
        found: list[Any] = []
        for arg in args:
            nodes = walk([arg]) if self.limits else []
            if any(node in self.limits for node in nodes) and all(map(_monotone, nodes)):
                ends = [
                    evaluate([arg], {v: self._bound_of(v, side) for v in self.point}, nodes)[0]
                    for side in (0, 1)
                ]
                found.append((np.minimum(*ends), np.maximum(*ends)))
            else:
                found.append(None)
        return found

    def _bound_of(self, variable: Variable, side: int) -> Any:
        sides = self.limits.get(variable, (-np.inf, np.inf))
        return np.broadcast_to(sides[side], variable.shape)[()]

    def holds(self, condition: Expr) -> bool:
        """Whether the condition holds here."""
        if self._batched and any(getattr(node, "is_drawn", False) for node in walk([condition])):
            refuse("It branches on its batch.")
        return bool(self.values([condition])[0])

    def placeholder(self, scalar: Expr) -> Expr:
        """A fresh variable with the scalar's value."""
        variable = Variable()
        self._values[variable] = self.values([scalar])[0]
        return variable

    def output(
        self, call: Call, value: Array, gates: Mapping[Expr, bool], forgiving: bool, place: str
    ) -> Output:
        """The node for a call that gave `value`.

        It is differenced in the call's inputs or, where that is cheaper or keeps to the bounds,
        in the entries of the variables that those read.
        """
        inputs = list(call.inputs.values())
        nodes = walk([*inputs, *gates])
        if any(getattr(node, "is_drawn", False) for node in nodes):
            refuse(f"It passes its batch to {call.name}, which cannot be traced.")
        direct = [half for node in inputs for half in (node.args if node.is_complex else [node])]
        varying = {node: np.arange(node.size) for node in direct if node.degree}
        entries = _entries_read(nodes, [*inputs, *gates])
        count = sum(map(len, entries.values()))
        entrywise = call.entrywise and all(node.shape == value.shape for node in varying) and count > 2
        bounded = any(v in self.limits for v in entries) and None in self.limits_of(list(varying))
        cheaper = count <= sum(node.size for node in varying) and not entrywise
        stepped = any(node.degree == NONSMOOTH and not hasattr(node, "function") for node in varying)
        cut = entries if gates or bounded or cheaper or stepped else varying
        fixed = [node for node in direct if not node.degree]
        pieces = [node if len(k) == node.size else Take(node, k) for node, k in cut.items()]
        args = [*([joined(pieces)] if pieces[1:] else pieces), *fixed]
        held = {node: (self.values([node])[0], places) for node, places in cut.items()}
        is_complex = value.dtype.kind == "c"
        function = Replay(call, held, fixed, gates, forgiving, value.shape, is_complex)
        result, start = to_parts(value) if is_complex else value.astype(float), self.values(args)
        pattern = None
        if entrywise and cut is varying and not is_complex:
            pattern = sp.hstack([sp.eye_array(value.size)] * len(cut), format="csr")
        reason = f"its call {f'on {place} ' if place else ''}cannot be traced"
        node = Output(function, args, start, result.shape, None, reason, self.limits_of(args), pattern)
        node.place, node.degree = place, node.degree if cut else 0
        node.remember(start, result)
        self._values[node] = result[()]
        return node


def operation(node: Expr) -> Hashable:
    """What two nodes with the same arguments must share to be equal."""
    if isinstance(node, Opaque) or not (node.args or type(node) is Constant):
        return id(node)
    if type(node) is Combination:
        return node.coefficients, node.offset
    if type(node) is Constant and not isinstance(node.data, np.ndarray | np.generic):
        return id(node.data if node.source is None else node.source)
    return type(node), *[_identity(item) for name, item in vars(node).items() if name not in _INCIDENTAL]


def _identity(item: Any) -> Hashable:
    if isinstance(item, np.ndarray | np.generic):
        return item.shape, item.tobytes() if item.size <= _COMPARED else (item.ctypes.data, item.strides)  # type: ignore[union-attr]
    if type(item) in (list, tuple):
        return tuple(map(_identity, item))
    return item if isinstance(item, int | float | str) else (id(item),)


def _monotone(node: Expr) -> bool:
    scaling = type(node) is Combination and len(node.args) == 1 and node.coefficients[0] != 0
    return scaling or type(node) in (Variable, Constant, Take, Reshape, Concat)


def _entries_read(nodes: Sequence[Expr], roots: Sequence[Expr]) -> dict[Expr, Array]:
    """The flat positions in each variable that the roots, whose walk is `nodes`, depend on."""
    read: dict[Expr, list[Any]] = {}
    for parent, arg in [(None, root) for root in roots] + [
        (node, arg) for node in nodes for arg in node.args
    ]:
        if isinstance(arg, Variable):
            read.setdefault(arg, []).append(parent.index if type(parent) is Take else None)
    return {
        variable: np.arange(variable.size)
        if any(index is None for index in places)
        else np.unique(np.concatenate(places, axis=None))
        for variable, places in read.items()
    }
