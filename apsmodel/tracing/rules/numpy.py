"""NumPy's functions on expressions, each written with the few operations of the graph."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import special

from apsmodel.language import arithmetic, branches
from apsmodel.language.arithmetic import ShapeError, scaled
from apsmodel.language.expression import BUILDERS, TRACING, Comparison, Expr, UntraceableError, build, builds
from apsmodel.language.functions import UFUNCS
from apsmodel.language.nodes import (
    Largest,
    Length,
    Reduction,
    SingularValues,
    SoftMaximum,
    Sum,
    Take,
    as_expr,
    holds_expressions,
    joined,
    reshaped,
)
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules import selections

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


@builds(operator.getitem)
def _getitem(a: Any, key: Any) -> Any:
    if type(key) is not int and holds_expressions(key):
        return selections.indexed(a, key)
    if type(a) is Comparison:
        left, right = (side if not side.shape else np.broadcast_to(side, a.shape)[key] for side in a.args)
        return arithmetic.compare(a.relation, left, right, a.strict)
    return _taken(a, _positions(a)[key], key)


def _rearranged(function: Any, a: Any, *args: Any, **kwargs: Any) -> Expr:
    a = as_expr(a)
    if function is np.take_along_axis and isinstance(args[0], Expr):
        return selections.along_axis(a, *args, **kwargs)
    if holds_expressions(args):
        raise UntraceableError(f"np.{function.__name__} takes one expression, as its first argument.")
    try:
        return _placed(a, function(_positions(a), *args, **kwargs), function)
    except UntraceableError:
        raise
    except ValueError as error:
        raise ShapeError(f"np.{function.__name__} of an expression of shape {a.shape}: {error}.") from None


def _placed(a: Expr, index: Array, spelling: Any) -> Expr:
    if index.size == a.size and (index.ravel() == np.arange(a.size)).all():
        return reshaped(a, index.shape)
    return _taken(a, index, spelling)


def _assembled(function: Any, items: Sequence[Any], *args: Any, **kwargs: Any) -> Expr:
    parts = [as_expr(item) for item in items if holds_expressions(item) or np.size(item)]
    starts = np.cumsum([0] + [part.size for part in parts])
    try:
        index = function([_positions(p) + k for p, k in zip(parts, starts, strict=False)], *args, **kwargs)
    except ValueError:
        shapes = ", ".join(str(part.shape) for part in parts[:8])
        raise ShapeError(f"np.{function.__name__} cannot join expressions of shapes {shapes}.") from None
    return _placed(joined(parts), index, getattr(np, function.__name__))  # a local one would not pickle


def _masked(function: Any, a: Any, *args: Any, **kwargs: Any) -> Expr:
    """For functions that also put in zeros: position 0 stands for them."""
    a = as_expr(a)
    index = function(_positions(a) + 1, *args, **kwargs)
    return _taken(a, index - 1, function) if index.all() else Take(joined([as_expr(0.0), a]), index)


@builds(np.append)
def _append(a: Any, values: Any, axis: int | None = None) -> Expr:
    return _assembled(np.concatenate, [a, values], axis=axis)


@builds(np.where)
def _where(condition: Any, a: Any, b: Any) -> Expr:
    if holds_expressions(condition):
        return branches.where(condition, a, b)

    def where(parts: Sequence[Array]) -> Array:
        return np.where(condition, *parts)

    return _assembled(where, [a, b])


@builds(np.insert)
def _insert(a: Any, where: Any, values: Any, axis: int | None = None) -> Expr:
    def insert(parts: Sequence[Array]) -> Array:
        return np.insert(parts[0], where, parts[1], axis)

    return _assembled(insert, [a, values])


@builds(np.pad)
def _pad(a: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0.0) -> Expr:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return _rearranged(np.pad, a, pad_width, mode)
    if mode != "constant" or np.ndim(constant_values):
        raise UntraceableError("np.pad of an expression repeats its entries, or pads with one number.")

    def pad(parts: Sequence[Array]) -> Array:
        return np.pad(parts[0], pad_width, constant_values=parts[1])

    return _assembled(pad, [a, constant_values])


def _split(function: Any, a: Expr, *args: Any, **kwargs: Any) -> list[Expr]:
    return [_taken(a, index, function) for index in function(_positions(a), *args, **kwargs)]


# Reductions.


def _reduced(kind: type[Reduction], a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    a = as_expr(a)
    node = kind(
        a, tuple(range(a.ndim)) if axis is None else tuple(sorted(normalize_axis_tuple(axis, a.ndim)))
    )
    return reshaped(node, node.kept) if keepdims else node


_sum = builds(np.sum)(functools.partial(_reduced, Sum))
_max = builds(np.max, np.amax)(functools.partial(_reduced, Largest))


@builds(np.min, np.amin)
def _min(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    return -_max(-a, axis, keepdims=keepdims)


@builds(np.ptp)
def _ptp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    return _max(a, axis, keepdims=keepdims) - _min(a, axis, keepdims=keepdims)


_logsumexp = builds(special.logsumexp)(functools.partial(_reduced, SoftMaximum))


@builds(special.log_softmax)
def _log_softmax(x: Any, axis: Any = None) -> Expr:
    return x - _logsumexp(x, axis, keepdims=True)


@builds(special.softmax)
def _softmax(x: Any, axis: Any = None) -> Expr:
    return build(np.exp, _log_softmax(x, axis))


@builds(np.mean)
def _mean(a: Expr, axis: Any = None, *, keepdims: bool = False) -> Expr:
    total = _sum(a, axis, keepdims=keepdims)
    return scaled(total, total.size / a.size)


@builds(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Expr:
    if weights is None:
        return _mean(a, axis)
    a, weights = as_expr(a), as_expr(weights)
    if weights.shape != a.shape and isinstance(axis, int) and weights.shape == (a.shape[axis],):
        return build(np.moveaxis, a, axis, -1) @ weights / _sum(weights)
    if weights.shape != a.shape:
        raise ShapeError(f"np.average has weights of shape {weights.shape} for values of shape {a.shape}.")
    return _sum(a * weights, axis) / _sum(weights, axis)


@builds(np.var)
def _var(a: Expr, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expr:
    total = _sum((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


@builds(np.std)
def _std(a: Expr, axis: Any = None, **options: Any) -> Expr:
    return _var(a, axis, **options) ** 0.5


@builds(np.prod)
def _prod(a: Expr, axis: int | None = None) -> Expr:
    rows: Any = a.ravel() if axis is None else build(np.moveaxis, a, axis, 0)
    while len(rows) > 1:
        half = len(rows) // 2
        paired = rows[:half] * rows[half : 2 * half]
        rows = np.concatenate([paired, rows[-1:]]) if len(rows) % 2 else paired
    return rows[0]


@builds(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expr:
    before = (slice(None),) * (axis % a.ndim)
    if prepend is not None or append is not None:
        edge = a[(*before, slice(1))].shape
        parts = [p if np.ndim(p) else np.broadcast_to(p, edge) for p in (prepend, a, append) if p is not None]
        a = _assembled(np.concatenate, parts, axis)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


@builds(np.gradient)
def _gradient(f: Any, spacing: Any = 1.0, *, axis: int | None = None) -> Any:
    if np.ndim(spacing):
        raise UntraceableError("np.gradient of an expression takes one number as its spacing.")
    if axis is None:
        return (
            _gradient(f, spacing, axis=0)
            if f.ndim == 1
            else [_gradient(f, spacing, axis=k) for k in range(f.ndim)]
        )
    lines = build(np.moveaxis, f, axis, -1)
    n = lines.shape[-1]
    ahead, behind = np.minimum(np.arange(n) + 1, n - 1), np.maximum(np.arange(n) - 1, 0)
    return build(
        np.moveaxis, (lines[..., ahead] - lines[..., behind]) / (spacing * (ahead - behind)), -1, axis
    )


@builds(np.trace)
def _trace(a: Any, offset: int = 0) -> Expr:
    return _sum(np.diagonal(a, offset), -1)


@builds(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expr:
    of_matrix = x.ndim == 2 if axis is None else np.size(axis) == 2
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


@builds(np.linalg.vector_norm)
def _vector_norm(x: Any, *, axis: int | None = None, ord: Any = 2) -> Expr:
    return _norm(x.ravel() if axis is None else x, ord, axis)


@builds(np.linalg.matrix_norm)
def _matrix_norm(x: Any, *, ord: Any = "fro") -> Expr:
    return _norm(_matrix(x), ord)


@builds(np.linalg.svdvals)
def _svdvals(x: Any) -> Expr:
    return SingularValues(_matrix(x))


@builds(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Expr:
    if compute_uv:
        raise UntraceableError("np.linalg.svd of an expression gives only values. Pass compute_uv=False.")
    return _svdvals(a)


def _matrix(x: Expr) -> Expr:
    if x.ndim != 2:
        raise ShapeError(f"A matrix is needed, and the expression has shape {x.shape}.")
    return x


# Entrywise functions.


@builds(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expr:
    for bound, alias, function in ((a_min, min, np.maximum), (a_max, max, np.minimum)):
        bound = alias if bound is None else bound
        if bound is not None and not (isinstance(bound, float) and math.isinf(bound)):
            a = function(a, bound)
    return a


def _filled(function: Any, a: Expr, *args: Any, **kwargs: Any) -> Array:
    return function(np.zeros(a.shape), *args, **kwargs)


def _not_a_constraint(a: Any, b: Any) -> Expr:
    if TRACING.active:
        return branches.mask(arithmetic.compare("==", a, b), 0.0, 1.0)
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
    "fliplr flipud rot90 roll tile repeat take take_along_axis delete diagonal broadcast_to matrix_transpose",
    _assembled: "concatenate stack hstack vstack dstack column_stack",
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
        np.linalg.matmul: arithmetic.matmul,
        np.negative: lambda a: scaled(a, -1.0),
        np.deg2rad: functools.partial(scaled, factor=np.pi / 180),
        np.radians: functools.partial(scaled, factor=np.pi / 180),
        np.rad2deg: functools.partial(scaled, factor=180 / np.pi),
        np.degrees: functools.partial(scaled, factor=180 / np.pi),
        np.fabs: BUILDERS[np.absolute],
        np.fmax: BUILDERS[np.maximum],
        np.fmin: BUILDERS[np.minimum],
        np.less_equal: functools.partial(arithmetic.compare, "<="),
        np.less: functools.partial(arithmetic.compare, "<=", strict=True),
        np.greater_equal: functools.partial(arithmetic.compare, ">="),
        np.greater: functools.partial(arithmetic.compare, ">=", strict=True),
        np.equal: functools.partial(arithmetic.compare, "=="),
        np.not_equal: _not_a_constraint,
        (np.add, "reduce"): functools.partial(_along_first_axis, _sum),
        (np.multiply, "reduce"): functools.partial(_along_first_axis, _prod),
        (np.maximum, "reduce"): functools.partial(_along_first_axis, _max),
        (np.minimum, "reduce"): functools.partial(_along_first_axis, _min),
        (np.logaddexp, "reduce"): functools.partial(_along_first_axis, _logsumexp),
    }
)
BUILDERS.update(dict.fromkeys((np.positive, np.copy), _itself))
