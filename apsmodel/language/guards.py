"""Derivatives where the chain rule meets 0 × inf.

In ``(dose / k)**h``, a zero dose gives the power an infinite slope and the quotient a zero one, while the row
does not depend on k at all. A zero slope alone does not show that: ``(x**2)**0.25`` has one too. So the graph
is run a little way off on both sides. An entry is idle if on each side it keeps its value or has no effect on
the outputs, and a derivative of or in an idle entry counts as zero where it is not finite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import Expr
from apsmodel.language.functions import Rule
from apsmodel.language.graph import Graph, Slots, Tape
from apsmodel.language.nodes import Blocks, Elementwise, Jacobians, Unformed
from apsmodel.language.opaque import Opaque
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_ASIDE = 1e-5  # how far off, as a share of each entry: far enough that 1 - cos(x) leaves zero


def idle_entries(graph: Graph, tape: Tape, slots: Slots) -> dict[int, Array]:
    """A mask for each node under these that has idle entries."""
    plan = graph.plan(slots)
    # The user's own code must not be called at points of our choosing, which may be outside its bounds.
    if any(isinstance(graph.nodes[k], Opaque) for k in plan) or not all(
        np.isfinite(tape[k]).all() for k in slots
    ):
        return {}
    x, rng = graph.flattened(tape), np.random.default_rng(0)
    step = _ASIDE * rng.uniform(0.5, 1, len(x)) * np.where(x == 0, 1.0, np.abs(x))
    weights = [rng.uniform(1, 2, graph.nodes[k].shape)[()] for k in slots]
    sides = [graph.run(x + step, plan), graph.run(x - step, plan)]
    effects = [graph.adjoints(side, slots, weights) for side in sides]
    idle = {}
    for k in plan:
        still = [(side[k] == tape[k]) | (effect[k] == 0) for side, effect in zip(sides, effects, strict=True)]
        lost = [np.isnan(side[k]) for side in sides]  # a side outside the domain says nothing
        mask = (still[0] | lost[0]) & (still[1] | lost[1]) & (still[0] | still[1] | np.isnan(tape[k]))
        if mask.any():
            idle[k] = mask
    return idle


def guarded_nodes(graph: Graph, idle: dict[int, Array]) -> list[Any]:
    """The graph's nodes, with rules that leave out what is not finite at these idle entries."""
    nodes = graph.nodes.copy()
    for k, (node, reads) in enumerate(zip(graph.nodes, graph.reads, strict=True)):
        if not (k in idle or any(i in idle for i in reads)):
            continue
        own, *below = (idle.get(i, np.zeros((), bool)) for i in (k, *reads))
        if type(node) is Elementwise:
            nodes[k] = _entrywise(node, [own | mask for mask in below])
        elif hasattr(node, "ignoring"):
            nodes[k] = node.ignoring(own)
        elif not node.is_linear and type(node).bend is not Expr.bend:
            nodes[k] = _Guarded(node, own, below)
    return nodes


def _entrywise(node: Elementwise, masks: Sequence[Array]) -> Expr:
    function, twin = node.function, node.rebuilt(node.args)
    twin.function = replace(  # type: ignore[attr-defined]
        function,
        partials=tuple(
            partial(_masked, rule, mask) for rule, mask in zip(function.partials, masks, strict=True)
        ),
        seconds={
            (i, j): partial(_masked, rule, masks[i] | masks[j]) for (i, j), rule in function.seconds.items()
        },
    )
    return twin


def _masked(rule: Rule, mask: Array, *values: Any) -> Any:
    return cleared(rule(*values), mask)


def cleared(derivative: Any, mask: Array) -> Any:
    """The derivative, with zero where it is not finite and the mask holds."""
    return np.where(mask & ~np.isfinite(derivative), 0.0, derivative)[()]


class _Guarded(Expr):
    """The derivatives of a node that is not entrywise, cleared in the rows and columns of idle entries."""

    def __init__(self, node: Expr, own: Array, below: Sequence[Array]) -> None:
        self.node, self.args, self.shape, self.degree = node, node.args, node.shape, node.degree
        self.own = np.broadcast_to(own, node.shape).ravel()
        self.below = [
            np.broadcast_to(mask, arg.shape).ravel() for mask, arg in zip(below, node.args, strict=True)
        ]

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        return _cleared_matrix(self.node.local(values, out, i), self.own, self.below[i])

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        parts = [(i, J) for i, J in enumerate(jacobians) if J is not None]
        return linear.add([linear.product(self.local(values, out, i), J) for i, J in parts])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return linear.rmatvec(self.local(values, out, i), cotangent.ravel()).reshape(self.args[i].shape)

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        blocks = self.node.bend(values, out, cotangent)
        return {(i, j): _cleared_matrix(B, self.below[i], self.below[j]) for (i, j), B in blocks.items()}


def _cleared_matrix(M: Matrix, rows: Array, columns: Array) -> Matrix:
    M = M.form() if type(M) is Unformed else M
    if type(M) is linear.Operator:
        return linear.Operator(M.shape, lambda v: cleared(M @ v, rows), lambda u: cleared(M.T @ u, columns))
    if linear.is_dense(M):
        return cleared(linear.dense(M), rows[:, None] | columns)
    M = linear.sparse(M)
    data = cleared(M.data, np.repeat(rows, np.diff(M.indptr)) | columns[M.indices])
    return sp.csr_array((data, M.indices, M.indptr), shape=M.shape)
