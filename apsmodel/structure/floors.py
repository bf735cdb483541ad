"""A number that an expression is never below, by interval arithmetic on its graph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.language.expression import Expr, evaluate, walk
from apsmodel.language.nodes import (
    Combination,
    Concat,
    Elementwise,
    Largest,
    Length,
    Mark,
    MatMul,
    Reshape,
    SoftMaximum,
    Sum,
    Take,
)
from apsmodel.structure.composite import Composite
from apsmodel.tracing.expectation import Drawn

Interval = tuple[float, float]  # it holds every entry of a node
_ANY: Interval = (-math.inf, math.inf)
_POSITIVE: Interval = (0.0, math.inf)
_RISING = {
    "exp",
    "exp2",
    "expm1",
    "log",
    "log1p",
    "log2",
    "log10",
    "sqrt",
    "cbrt",
    "tanh",
    "arctan",
    "arcsinh",
}
_RISING |= {"sinh", "expit", "log_expit", "erf", "ndtr", "log_ndtr", "maximum", "minimum", "logaddexp"}
_OF_MAGNITUDES = {"absolute", "square", "cosh", "hypot"}
_RANGES = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0)} | dict.fromkeys(
    ("huber", "pseudo_huber", "kl_div"), _POSITIVE
)


def floor_of(root: Expr) -> float:
    """A lower bound on a scalar, or -inf. The bound on a sum over rows holds for a batch's estimate too."""
    known: dict[int, Interval] = {}

    def of(node: Expr) -> Interval:
        if id(node) not in known:  # data, which is read only if a rule asks
            data: Any = None if any(isinstance(n, Drawn) for n in walk([node])) else evaluate([node], {})[0]
            numeric = isinstance(data, np.ndarray | np.generic | float)
            known[id(node)] = (float(np.min(data)), float(np.max(data))) if numeric else _ANY
        return known[id(node)]

    with np.errstate(all="ignore"):
        for node in walk([root]):
            if node.degree:
                unbounded = isinstance(node, MatMul) and any(a.degree and of(a)[0] < 0 for a in node.args)
                low, high = _product(node) if unbounded else _interval(node, [of(arg) for arg in node.args])
                known[id(node)] = (
                    -math.inf if math.isnan(low) else low,
                    math.inf if math.isnan(high) else high,
                )
    return of(root)[0]


def _product(node: Expr) -> Interval:
    return _POSITIVE if node.args[0] is node.args[1] and not node.shape else _ANY


def _interval(node: Expr, args: Sequence[Interval]) -> Interval:
    if isinstance(node, Composite):
        return floor_of(node.nest.root), math.inf
    if isinstance(node, Atom):
        if node.monotonicity == "increasing" and math.isfinite(args[0][0]):
            return node.value(np.full(node.args[0].shape, args[0][0])), math.inf
        return _POSITIVE if node.nonnegative else _ANY
    if isinstance(node, Combination):
        lows, highs = zip(
            *(_times((c, c), arg) for c, arg in zip(node.coefficients, args, strict=True)), strict=True
        )
        return node.offset + sum(lows), node.offset + sum(highs)
    if isinstance(node, Take | Reshape | Concat | Mark | Largest):
        return min(low for low, _ in args), max(high for _, high in args)
    if isinstance(node, Sum | MatMul):
        count = node.args[0].size / node.size if isinstance(node, Sum) else node.args[0].shape[-1]
        return _times((count, count), args[0] if len(args) == 1 else _times(*args))
    if isinstance(node, SoftMaximum):
        return args[0][0], math.inf
    if isinstance(node, Elementwise):
        return _entrywise(node, args)
    return _POSITIVE if isinstance(node, Length) else _ANY


def _entrywise(node: Elementwise, args: Sequence[Interval]) -> Interval:
    name = node.function.name
    if name == "multiply":
        return _times(*args)
    if name == "divide":
        low, high = args[1]
        return _times(args[0], (1 / high, 1 / low)) if low > 0 or high < 0 else _ANY
    if name == "power":
        even = args[1][0] == args[1][1] and args[1][0] % 2 == 0
        return _POSITIVE if even or args[0][0] >= 0 else _ANY
    if name in _OF_MAGNITUDES:
        args = [(max(low, -high, 0.0), max(high, -low)) for low, high in args]
    elif name not in _RISING:
        return _RANGES.get(name, _ANY)
    low, high = (float(node.function.value(*np.array(ends))) for ends in zip(*args, strict=True))
    return (0.0 if name == "sqrt" and math.isnan(low) else low), high


def _times(a: Interval, b: Interval) -> Interval:
    corners = [p * q if p and q else 0.0 for p in a for q in b]
    return min(corners), max(corners)
