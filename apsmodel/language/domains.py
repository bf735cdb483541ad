"""Nodes that keep a value where a margin is not negative, and give a fixed number elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np

from apsmodel.language.arithmetic import apply
from apsmodel.language.expression import Constant, Expr, Parameter, evaluate, walk
from apsmodel.language.functions import Function, define
from apsmodel.language.nodes import Elementwise, as_expr


def _filling(name: str, fill: float) -> Function:
    def value(a: Any, margin: Any) -> Any:
        return np.where(margin >= 0, a, np.where(np.isnan(margin), np.nan, fill))[()]

    value.__name__ = name
    return define(value, lambda a, margin, f: 1.0 * (margin >= 0), lambda a, margin, f: np.zeros(np.shape(f)))


# The edge of `SUPPORTED` is one that a likelihood tends to 0 or inf at, and that of `CLOSED` one that it may
# be greatest on.
SUPPORTED, CLOSED = _filling("supported", -np.inf), _filling("supported_closed", -np.inf)
VALID, VALID_CLOSED = _filling("valid", np.nan), _filling("valid_closed", np.nan)
FILLED = {fill: _filling(f"else_{fill:g}", fill) for fill in (0.0, 0.001, 0.5, 1.0, 2.0)}


def within(value: Any, margin: Any, function: Function) -> Expr:
    """The value where the margin is not negative. It counts as smooth, which it is inside."""
    value, margin = as_expr(value), as_expr(margin)
    if margin.degree or any(isinstance(node, Parameter) for node in walk([margin])):
        result = apply(function, value, margin)
        result.alias = value
        return result
    room = evaluate([margin], {})[0]
    if (room >= 0).all() and np.broadcast_shapes(value.shape, margin.shape) == value.shape:
        return value
    return apply(function, value, Constant(room))


def edge_of(node: Expr) -> Function | None:
    """The kind of edge, if the node is undefined or -inf beyond one."""
    if type(node) is Elementwise and node.function in (SUPPORTED, CLOSED, VALID, VALID_CLOSED):
        return node.function
    return None
