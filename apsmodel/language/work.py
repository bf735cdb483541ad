"""The work of a graph's derivatives, counted from its shapes alone, before anything is formed.

Work is in passes over one entry of an array, as in `hessians`.
"""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from apsmodel.language.expression import AFFINE
from apsmodel.language.graph import Graph, Slots
from apsmodel.language.hessians import BLAS, CALL, SPARSE
from apsmodel.language.nodes import Concat, MatMul, Take
from apsmodel.linalg.linear import Operator
from apsmodel.linalg.patterns import FULL

_ORIGINS = 32  # the most that are told apart, so that a long sum takes linear time


def gradient_work(graph: Graph, slots: Slots) -> float:
    """The work of one gradient of these nodes."""
    work = float(CALL)
    for k in graph.plan(slots):
        node = graph.nodes[k]
        work += CALL + node.size * getattr(node, "entry_work", 1)
        for i in graph.reads[k]:
            data, size = graph.constants[i], graph.nodes[i].size
            work += data.nnz if sp.issparse(data) else sum(data.shape) if type(data) is Operator else size
        if type(node) is MatMul and node.ndim == 2:
            work += BLAS * node.size * _terms(graph, k)
    return work


def gram_work(graph: Graph, slots: Slots) -> float:
    """The work of forming the Jacobians of these nodes, and JᵀJ for each."""
    n, work = graph.layout.size, 0.0
    # A row's entries, by the node that chose them. Entrywise operations on the same ones add none.
    entries: dict[int, dict[int, float]] = {k: {k: 1.0} for k, _, _ in graph.inputs}
    widths = dict.fromkeys(entries, 1.0)
    for k in graph.plan(slots):
        node, varying = graph.nodes[k], [i for i in graph.reads[k] if i in entries]
        if type(node) is MatMul:
            entries[k] = {k: _terms(graph, k) * sum(widths[i] for i in varying)}
        elif type(node) in (Take, Concat):
            entries[k] = {k: max(widths[i] for i in varying)}
        elif any(graph.nodes[i].size > node.size for i in varying):
            entries[k] = {k: sum(widths[i] * graph.nodes[i].size for i in varying) / max(node.size, 1)}
        else:
            entries[k] = {origin: count for i in varying for origin, count in entries[i].items()}
        widths[k] = width = min(sum(entries[k].values()), n)
        if len(entries[k]) > _ORIGINS:
            entries[k] = {k: width}
        if node.degree > AFFINE:
            work += node.size * width * (1 if FULL * width > n else SPARSE)
    pairs = ((graph.nodes[k].size, widths[k]) for k in slots)
    return work + sum(
        rows * (BLAS * n * n if FULL * width > n else SPARSE * width**2) for rows, width in pairs
    )


def curved_arguments(graph: Graph, slots: Slots) -> Slots:
    """The varying arguments of the nonlinear nodes under these. A Hessian is made of their Jacobians."""
    curved = (k for k in graph.plan(slots) if graph.nodes[k].degree > AFFINE and not graph.nodes[k].is_linear)
    return tuple({i: None for k in curved for i in graph.reads[k] if graph.nodes[i].degree})


def _terms(graph: Graph, k: int) -> float:
    """How many products each entry of a product of matrices sums."""
    sides: list[Any] = [graph.constants[i] for i in graph.reads[k]]
    density = min(
        side.nnz / max(side.shape[0] * side.shape[1], 1) if sp.issparse(side) else 1 for side in sides
    )
    return graph.nodes[graph.reads[k][1]].shape[0] * density
