"""Missing values. Which entries of an expression are NaN whatever the unknowns follows from its data.

Dropping such entries at the end is not enough, since a slope of NaN times a weight of zero is NaN. So they
are dropped before the entrywise functions that would meet them.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from apsmodel.language.data import first_bad_entry
from apsmodel.language.expression import (
    Constant,
    Expr,
    UntraceableError,
    builds,
    substitute,
    walk,
)
from apsmodel.language.functions import DIVIDE, MULTIPLY
from apsmodel.language.nodes import Combination, Elementwise, Reduction, Take, as_expr, holds_expressions
from apsmodel.language.selection import Condition, Where
from apsmodel.linalg.linear import Array

_ENTRYWISE = (Combination, Elementwise, Where, Condition)


def _known(a: Expr) -> tuple[Array, Array]:
    """Which entries do not depend on the unknowns, and their values. The others are given as 1."""
    found: dict[Expr, tuple[Any, Any]] = {}
    for node in walk([a]):
        known: Any = type(node) is Constant
        value = node.evaluate() if known else 1.0
        if node.args:
            with np.errstate(all="ignore"):
                known, value = _follows(node, *zip(*(found[arg] for arg in node.args), strict=True))
        if not isinstance(node, Constant):
            value = np.broadcast_to(np.where(known, value, 1.0) if np.any(known) else 1.0, node.shape)
        found[node] = known, value
    return np.broadcast_to(found[a][0], a.shape), found[a][1]


def _follows(node: Any, known: Any, values: Any) -> tuple[Any, Any]:
    if type(node) is Where:
        value = node.evaluate(*values)
        lost = np.isnan(values[1]) & np.isnan(values[2])
        return lost | (known[0] & np.where(values[0], known[1], known[2])), value
    if type(node) in _ENTRYWISE:
        value, fixed, lost = node.evaluate(*values), True, False
        for flags, each in zip(known, values, strict=True):
            fixed, lost = fixed & flags, lost | np.isnan(each)
        function = getattr(node, "function", None)
        for each in values if function is MULTIPLY else values[:1] if function is DIVIDE else ():
            fixed = fixed | (each == 0)
        return fixed | lost, value
    if not any(isinstance(each, np.ndarray | float) and np.isnan(each).any() for each in values):
        return False, 1.0
    if not (node.is_linear or isinstance(node, Reduction)):
        raise UntraceableError(f"The missing values in the data cannot be followed through {node!r}.")
    return np.isnan(value := node.evaluate(*values)), value


def _gaps_in(a: Expr) -> list[Constant]:
    """The data that holds NaN or inf."""
    return [node for node in walk([a]) if type(node) is Constant and first_bad_entry(node.data)]


def _only(a: Expr, index: Array) -> Expr:
    """The entries at these flat positions, by a graph that computes no other entry's functions."""
    region, stack = set(), [a]
    while stack:
        node = stack.pop()
        if node.shape and node not in region:
            region.add(node)
            stack += node.args if type(node) in _ENTRYWISE else ()
    new: dict[Expr, Expr] = {}
    for node in (node for node in walk([a]) if node in region):
        if type(node) in _ENTRYWISE:
            new[node] = _over([new.get(arg, arg) for arg in node.args], node, index.shape)
            continue
        own = np.broadcast_to(np.arange(node.size).reshape(node.shape), a.shape).ravel()[index]
        if type(node) is Constant:
            new[node] = Constant(node.data.ravel()[own])
        else:  # any number serves in the gaps of the data behind it, which no kept entry reads
            patches = {id(c): _patched(c) for c in _gaps_in(node) if isinstance(c.data, np.ndarray)}
            new[node] = Take(substitute([node], patches)[0], own)
    return new[a] if a.shape else Take(a, index)


def _over(args: list[Expr], node: Any, shape: tuple[int, ...]) -> Expr:
    if type(node) is Elementwise:
        return Elementwise(node.function, tuple(args), shape)
    if type(node) is Combination:
        return Combination(tuple(args), node.coefficients, node.offset, shape, node.degree)
    return Where(*args) if type(node) is Where else Condition(args[0], node.strict)


def _patched(data: Constant) -> Constant:
    gaps = np.isnan(data.data)
    return Constant(np.where(gaps, 1.0 if gaps.all() else np.nanmedian(data.data), data.data), data.source)


def avoided(taken: Any) -> Expr:
    """A selection of entries, such as ``r[observed]``, that is safe from the NaN in the others."""
    return _only(taken.args[0], taken.index) if _gaps_in(taken) else taken


def filled(a: Any, kept: Any, fill: float = 0.0, always: bool = False) -> Any:
    """`a` where it is kept. Elsewhere it is `fill`, if its data has gaps or `always`."""
    if not holds_expressions(a) or not (always or _gaps_in(a := as_expr(a))):
        return a
    a, kept = np.broadcast_arrays(a, np.asarray(kept, bool))
    kept = kept != 0
    if not kept.any():
        return as_expr(np.full(a.shape, fill))
    if kept.all():
        return a
    return np.append(fill, _only(a, np.flatnonzero(kept)))[np.cumsum(kept).reshape(kept.shape) * kept]


def _tested(test: Any, a: Any) -> Any:
    """An entry that depends on the unknowns counts as finite: where it is not, a point is rejected anyway."""
    a = as_expr(a)
    return test(_known(a)[1])


for _test in (np.isnan, np.isfinite, np.isinf, np.isposinf, np.isneginf):
    builds(_test)(partial(_tested, _test))


@builds(np.nan_to_num)
def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    values = _known(x := as_expr(x))[1]
    kept = np.isfinite(values)
    if kept.all():
        return x
    fills = np.nan_to_num(np.where(kept, 0.0, values), nan=nan, posinf=posinf, neginf=neginf)
    return filled(x, kept, always=True) + fills if fills.any() else filled(x, kept, always=True)


def _skipping(function: Any, a: Any, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Any:
    """A reduction of the entries that are there. Lines with as many of them are reduced together."""
    kept = ~np.isnan(a := as_expr(a))
    if kept.all():
        return function(a, axis=axis, keepdims=keepdims, **options)
    if axis is None and kept.any():
        result = function(_only(a, np.flatnonzero(kept)), **options)
        return result.reshape(result.shape + (1,) * a.ndim) if keepdims else result
    if function is np.sum:
        return function(filled(a, kept, always=True), axis, keepdims=keepdims, **options)
    counts, axes = kept.sum(axis, keepdims=keepdims), np.atleast_1d(axis)
    if not counts.all() or np.ndim(options.get("q", 0)):
        raise UntraceableError(f"nan{function.__name__} along an axis needs an entry in every line.")
    positions = np.moveaxis(np.arange(a.size).reshape(a.shape), axes, range(-len(axes), 0))
    lines, results = positions.reshape(counts.size, -1), []
    for count in np.unique(counts):
        alike = lines[counts.ravel() == count]
        results.append(function(_only(a, alike[kept.ravel()[alike]].reshape(-1, count)), axis=1, **options))
    return np.concatenate(results)[np.argsort(np.argsort(counts, None, "stable")).reshape(counts.shape)]


def _skipping_quantile(function: Any, a: Any, q: Any, axis: Any = None, **options: Any) -> Any:
    return _skipping(function, a, axis, q=q, **options)


def _running(function: Any, neutral: float, a: Any, axis: int | None = None) -> Any:
    return function(filled(a, ~np.isnan(as_expr(a)), neutral, always=True), axis)


for _name in ("sum", "mean", "prod", "max", "min", "var", "std", "median"):
    builds(getattr(np, "nan" + _name))(partial(_skipping, getattr(np, _name)))
builds(np.nanquantile)(partial(_skipping_quantile, np.quantile))
builds(np.nanpercentile)(partial(_skipping_quantile, np.percentile))
builds(np.nancumsum)(partial(_running, np.cumsum, 0.0))
builds(np.nancumprod)(partial(_running, np.cumprod, 1.0))
