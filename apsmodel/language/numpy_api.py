"""NumPy's functions on expressions, each written with the few operations of the graph."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from apsmodel.errors import ModelError
from apsmodel.language import arithmetic
from apsmodel.language.arithmetic import scaled
from apsmodel.language.expression import BUILDERS, Expr, UntraceableError, build
from apsmodel.language.functions import UFUNCS
from apsmodel.language.nodes import (
    Largest,
    Length,
    Reduction,
    SingularValues,
    Sum,
    Take,
    as_expr,
    holds_expressions,
    joined,
    reshaped,
)
from apsmodel.linear import Array, Operator


def _builds(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(builder: Callable[..., Any]) -> Callable[..., Any]:
        BUILDERS.update(dict.fromkeys(functions, builder))
        return builder

    return register


# Rearranging: NumPy does to an array of positions what the user asked of the expression.


def _positions(a: Expr) -> Array:
    # Kept on the node, so that a loop over its entries takes time linear in their number.
    if "positions" not in a.__dict__:
        a.__dict__["positions"] = np.arange(a.size).reshape(a.shape)
    return a.__dict__["positions"]


def _taken(a: Expr, index: Any, spelling: Any) -> Expr:
    if index.size == 0:
        raise UntraceableError(f"This selects no entries from an expression of shape {a.shape}.")
    return Take(a, index, spelling)


@_builds(operator.getitem)
def _getitem(a: Expr, key: Any) -> Expr:
    if type(key) is not int and holds_expressions(key):
        raise UntraceableError("An index cannot depend on the variables.")
    return _taken(a, _positions(as_expr(a))[key], key)


def _rearranged(function: Any, a: Any, *args: Any, **kwargs: Any) -> Expr:
    a = as_expr(a)
    index = function(_positions(a), *args, **kwargs)
    if index.size == a.size and (index.ravel() == np.arange(a.size)).all():
        return reshaped(a, index.shape)
    return _taken(a, index, function)


def _assembled(function: Any, items: Sequence[Any], *args: Any, **kwargs: Any) -> Expr:
    parts = [as_expr(item) for item in items if isinstance(item, Expr) or np.size(item)]
    starts = np.cumsum([0] + [part.size for part in parts])
    try:
        index = function(
            [_positions(p) + start for p, start in zip(parts, starts, strict=False)], *args, **kwargs
        )
    except ValueError:
        shapes = ", ".join(str(part.shape) for part in parts[:8])
        raise ModelError(f"np.{function.__name__} cannot join expressions of shapes {shapes}.") from None
    return _rearranged(lambda _: index, joined(parts))


def _masked(function: Any, a: Any, *args: Any, **kwargs: Any) -> Expr:
    """For functions that also put in zeros: position 0 stands for them."""
    a = as_expr(a)
    index = function(_positions(a) + 1, *args, **kwargs)
    return _taken(a, index - 1, function) if index.all() else Take(joined([as_expr(0.0), a]), index)


@_builds(np.append)
def _append(a: Any, values: Any, axis: int | None = None) -> Expr:
    return _assembled(np.concatenate, [a, values], axis=axis)


@_builds(np.where)
def _where(condition: Any, a: Any, b: Any) -> Expr:
    if holds_expressions(condition):
        raise UntraceableError(
            "np.where cannot branch on the variables. Use np.maximum, np.minimum or np.abs."
        )
    return _assembled(lambda parts: np.where(condition, *parts), [a, b])


def _split(function: Any, a: Expr, *args: Any, **kwargs: Any) -> list[Expr]:
    return [_taken(a, index, function) for index in function(_positions(a), *args, **kwargs)]


# Reductions.


def _reduced(kind: type[Reduction], a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    a = as_expr(a)
    node = kind(
        a, tuple(range(a.ndim)) if axis is None else tuple(sorted(normalize_axis_tuple(axis, a.ndim)))
    )
    return reshaped(node, node.kept) if keepdims else node


_sum = _builds(np.sum)(functools.partial(_reduced, Sum))
_max = _builds(np.max, np.amax)(functools.partial(_reduced, Largest))


@_builds(np.min, np.amin)
def _min(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    return -_max(-a, axis, keepdims=keepdims)


@_builds(np.mean)
def _mean(a: Expr, axis: Any = None, *, keepdims: bool = False) -> Expr:
    total = _sum(a, axis, keepdims=keepdims)
    return scaled(total, total.size / a.size)


@_builds(np.average)
def _average(a: Expr, axis: Any = None, weights: Any = None) -> Expr:
    if weights is None:
        return _mean(a, axis)
    if np.shape(weights) != a.shape:
        raise UntraceableError(f"np.average needs weights of the expression's shape, {a.shape}.")
    return _sum(a * weights, axis) / np.sum(weights, axis)


@_builds(np.var)
def _var(a: Expr, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expr:
    total = _sum((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


@_builds(np.std)
def _std(a: Expr, axis: Any = None, **options: Any) -> Expr:
    return _var(a, axis, **options) ** 0.5


@_builds(np.prod)
def _prod(a: Expr, axis: int | None = None) -> Expr:
    rows: Any = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)  # type: ignore[call-overload]
    while len(rows) > 1:
        half = len(rows) // 2
        paired = rows[:half] * rows[half : 2 * half]
        rows = np.concatenate([paired, rows[-1:]]) if len(rows) % 2 else paired
    return rows[0]


def _running_total(v: Array) -> Array:
    return np.cumsum(v)


def _running_total_backwards(u: Array) -> Array:
    return np.cumsum(u[::-1])[::-1]


@_builds(np.cumsum)
def _cumsum(a: Any, axis: int | None = None) -> Expr:
    a = np.ravel(a) if axis is None else a
    along = (axis or 0) % a.ndim
    n = a.shape[along]
    lower = np.tri(n) if n <= 2000 else Operator((n, n), _running_total, _running_total_backwards)
    return arithmetic.matmul(a, lower.T) if along else arithmetic.matmul(lower, a)


@_builds(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1) -> Expr:
    before = (slice(None),) * (axis % a.ndim)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


@_builds(np.trace)
def _trace(a: Any, offset: int = 0) -> Expr:
    return _sum(np.diagonal(a, offset), -1)


@_builds(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expr:
    of_matrix = x.ndim == 2 and (axis is None or np.size(axis) == 2)
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return _reduced(Length, x, axis, keepdims=keepdims)
    if of_matrix and axis is None and not keepdims and ord in ("nuc", 2, 1, np.inf):
        if ord in ("nuc", 2):
            return (_sum if ord == "nuc" else _max)(SingularValues(x))
        return _max(_sum(abs(x), 0 if ord == 1 else 1))
    if of_matrix or isinstance(ord, str) or ord <= 0:
        raise UntraceableError(f"np.linalg.norm with ord={ord!r} cannot be applied to this expression.")
    if ord == np.inf:
        return _max(abs(x), axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


# Products and entrywise functions.


@_builds(np.dot)
def _dot(a: Any, b: Any) -> Expr:
    return arithmetic.matmul(a, b) if _ndim(a) and _ndim(b) else arithmetic.multiply(a, b)


def _ndim(a: Any) -> int:
    return len(a.shape) if hasattr(a, "shape") else as_expr(a).ndim


@_builds(np.inner)
def _inner(a: Any, b: Any) -> Expr:
    return _dot(a, as_expr(b).T)


@_builds(np.vdot)
def _vdot(a: Any, b: Any) -> Expr:
    return _sum(arithmetic.multiply(a, a)) if a is b else as_expr(a).ravel() @ as_expr(b).ravel()


@_builds(np.outer)
def _outer(a: Any, b: Any) -> Expr:
    return as_expr(a).reshape(-1, 1) * as_expr(b).reshape(1, -1)


@_builds(np.polyval)
def _polyval(p: Any, x: Any) -> Expr:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, p, 0.0 * as_expr(x))


@_builds(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expr:
    for bound, alias, function in ((a_min, min, np.maximum), (a_max, max, np.minimum)):
        bound = alias if bound is None else bound
        if bound is not None and not (isinstance(bound, float) and math.isinf(bound)):
            a = function(a, bound)
    return a


def _filled(function: Any, a: Expr, *args: Any, **kwargs: Any) -> Array:
    return function(np.zeros(a.shape), *args, **kwargs)


def _not_a_constraint(a: Any, b: Any) -> Expr:
    raise UntraceableError("!= is not a constraint that can be solved. Use <=, >= or ==.")


def _itself(a: Any) -> Expr:
    return as_expr(a)


def _along_first_axis(builder: Callable[..., Expr], a: Any, axis: Any = 0, **options: Any) -> Expr:
    return builder(a, axis, **options)


def _method(ufunc: Any) -> Callable[..., Any]:
    return lambda *inputs: build(ufunc, *inputs)


for _ufunc, _function in UFUNCS.items():
    BUILDERS[_ufunc] = functools.partial(arithmetic.apply, _function)
    # On an object array, np.exp calls each cell's method exp.
    if _ufunc.nin == 1 and hasattr(np, _function.name):
        setattr(Expr, _function.name, _method(_ufunc))

_FAMILIES: dict[Callable[..., Any], str] = {
    _rearranged: "reshape ravel transpose swapaxes moveaxis squeeze expand_dims atleast_1d atleast_2d flip "
    "fliplr flipud roll tile repeat take delete diagonal broadcast_to",
    _assembled: "concatenate stack hstack vstack column_stack",
    _masked: "diag tril triu",
    _split: "split array_split hsplit vsplit",
    _filled: "zeros_like ones_like empty_like full_like shape ndim size",
}
for _family, _names in _FAMILIES.items():
    BUILDERS.update(
        {getattr(np, name): functools.partial(_family, getattr(np, name)) for name in _names.split()}
    )

BUILDERS.update(
    {
        np.add: arithmetic.add,
        np.subtract: arithmetic.subtract,
        np.multiply: arithmetic.multiply,
        np.divide: arithmetic.divide,
        np.power: arithmetic.power,
        np.float_power: arithmetic.power,
        np.matmul: arithmetic.matmul,
        np.negative: functools.partial(scaled, factor=-1.0),
        np.deg2rad: functools.partial(scaled, factor=np.pi / 180),
        np.radians: functools.partial(scaled, factor=np.pi / 180),
        np.rad2deg: functools.partial(scaled, factor=180 / np.pi),
        np.degrees: functools.partial(scaled, factor=180 / np.pi),
        np.fabs: BUILDERS[np.absolute],
        np.fmax: BUILDERS[np.maximum],
        np.fmin: BUILDERS[np.minimum],
        np.less_equal: functools.partial(arithmetic.compare, "<="),
        np.less: functools.partial(arithmetic.compare, "<="),
        np.greater_equal: functools.partial(arithmetic.compare, ">="),
        np.greater: functools.partial(arithmetic.compare, ">="),
        np.equal: functools.partial(arithmetic.compare, "=="),
        np.not_equal: _not_a_constraint,
        (np.add, "reduce"): functools.partial(_along_first_axis, _sum),
        (np.maximum, "reduce"): functools.partial(_along_first_axis, _max),
        (np.multiply, "outer"): _outer,
    }
)
BUILDERS.update(dict.fromkeys((np.positive, np.conjugate, np.real, np.copy), _itself))
