"""The constraints that a likelihood implies: its data stay inside the support, wherever that moves."""

from __future__ import annotations

from typing import Any

import numpy as np

from apsmodel.language import domains
from apsmodel.language.expression import AFFINE, Expr, walk
from apsmodel.language.nodes import Combination, Mark, as_expr, unbroadcast
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.summands import Summand, summands

# An answer on a closed edge is kept inside it by this share of the data's size. On the edge itself, rounding
# would decide whether the likelihood is finite.
_INSET = 1e-12


def support_constraints(objective: Expr, assumptions: Assumptions) -> list[Expr]:
    """One constraint for each edge beyond which the objective is inf or undefined."""
    if not any(domains.edge_of(node) and node.args[1].degree for node in walk([objective])):
        return []
    found, roots = [], [objective]
    while roots:
        for summand in summands(roots.pop(), assumptions)[0]:
            node, edge = summand.node, domains.edge_of(summand.node)
            if edge is not None or isinstance(node, Mark):
                inner = node.args[0]
                roots.append(Summand(inner, unbroadcast(summand.weights, inner.shape)).expression())
            if edge in (None, domains.VALID):
                continue
            margin, closed = node.args[1], edge is not domains.SUPPORTED
            used = np.asarray(unbroadcast(1.0 * (summand.weights < 0), margin.shape)) > 0
            if used.any() and (margin.degree == AFFINE or (margin.degree and edge is domains.CLOSED)):
                found.append(_inside(margin, used, _INSET * closed, assumptions))
    return found


def _inside(margin: Any, used: Any, inset: float, assumptions: Assumptions) -> Expr:
    """``margin >= 0``. Of many data against one edge, only the nearest counts."""
    if type(margin) is not Combination or len(margin.args) != 2 or all(arg.degree for arg in margin.args):
        return (margin[used] if margin.shape else margin) >= 0
    (a, data), (b, edge) = sorted(
        zip(margin.coefficients, margin.args, strict=True), key=lambda p: p[1].degree
    )
    room = np.broadcast_to(a * assumptions.value(data), margin.shape)[used]
    least = inset * np.abs(room).max() - margin.offset - room
    if edge.size == 1:
        return b * edge.reshape(()) >= least.max()
    return as_expr(np.broadcast_to(b * edge, margin.shape))[used] >= least
