"""Sums, extremes, moments, running totals, differences and norms."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from scipy import special

from apsmodel.language import arithmetic
from apsmodel.language.arithmetic import ShapeError, scaled
from apsmodel.language.complexes import Alias
from apsmodel.language.expression import Expr, UntraceableError, build, builds
from apsmodel.language.nodes import (
    Largest,
    Length,
    Reduction,
    SingularValues,
    SoftMaximum,
    Sum,
    as_expr,
    holds_expressions,
    reshaped,
)
from apsmodel.linalg.linear import Array, Operator
from apsmodel.tracing.rules import missing
from apsmodel.tracing.rules.complexes import of_either, operand

_DENSE_TRIANGLE = 2000  # a running total of more entries is an operator


def _axes(a: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else tuple(sorted(normalize_axis_tuple(axis, a.ndim)))


def _reduced(kind: type[Reduction], a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    a = as_expr(a)
    node = kind(a, _axes(a, axis))
    return reshaped(node, node.kept) if keepdims else node


@builds(np.sum)
def _sum(a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True) -> Expr:
    if holds_expressions(where):
        a = np.where(where, a, 0.0)
    elif where is not True:
        a = missing.filled(a, where, always=True)
    total = _reduced(Sum, a, axis, keepdims=keepdims)
    return total if initial is None else total + initial


@builds(np.max, np.amax)
def _max(a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None) -> Expr:
    top = _reduced(Largest, a, axis, keepdims=keepdims)
    return top if initial is None else build(np.clip, top, initial)


@builds(np.min, np.amin)
def _min(a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None) -> Expr:
    return -_max(-as_expr(a), axis, keepdims=keepdims, initial=None if initial is None else -initial)


@builds(np.ptp)
def _ptp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    return _max(a, axis, keepdims=keepdims) - _min(a, axis, keepdims=keepdims)


@builds(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Expr:
    if b is None:
        return _reduced(SoftMaximum, a, axis, keepdims=keepdims)
    a, b = np.broadcast_arrays(operand(a), operand(b))
    if not isinstance(b, Expr) and (b > 0).all():
        return _logsumexp(a + np.log(b), axis, None, keepdims)
    shift = _logsumexp(a, axis, None, True)  # a weight may be zero or negative, and have no logarithm
    result = shift + np.log(_sum(b * np.exp(a - shift), axis, keepdims=True))
    return result if keepdims else result.squeeze(_axes(a, axis))


@builds(special.log_softmax)
def _log_softmax(x: Any, axis: Any = None) -> Expr:
    return as_expr(x) - _logsumexp(x, axis, keepdims=True)


@builds(special.softmax)
def _softmax(x: Any, axis: Any = None) -> Expr:
    return build(np.exp, _log_softmax(x, axis))


@of_either(np.prod)
def _prod(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    a = as_expr(a)
    axes = _axes(a, axis)
    rows = build(np.moveaxis, a, axes, range(len(axes))).reshape(math.prod(a.shape[k] for k in axes), -1)
    while len(rows) > 1:
        half = len(rows) // 2
        paired = rows[:half] * rows[half : 2 * half]
        rows = np.concatenate([paired, rows[-1:]]) if len(rows) % 2 else paired
    return rows.reshape([1 if k in axes else n for k, n in enumerate(a.shape) if keepdims or k not in axes])


@of_either(np.trace)
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return np.diagonal(as_expr(a), offset, axis1, axis2).sum(-1)  # type: ignore[call-overload]


of_either(np.linalg.trace)(lambda x, *, offset=0: _trace(x, offset, -2, -1))


# Moments.


@builds(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    total = _sum(a := as_expr(a), axis, keepdims=keepdims)
    return scaled(total, total.size / a.size)


@of_either(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Expr:
    a = operand(a)
    if weights is None:
        return a.mean(axis, keepdims=keepdims)
    weights = operand(weights)
    if weights.shape != a.shape:
        if axis is None or np.ndim(axis) or weights.shape != (a.shape[axis],):
            raise ShapeError(
                f"np.average has weights of shape {weights.shape} for values of shape {a.shape}."
            )
        weights = weights.reshape([n if k == axis % a.ndim else 1 for k, n in enumerate(a.shape)])
    return (a * weights).sum(axis, keepdims=keepdims) / weights.sum(axis, keepdims=keepdims)


@builds(np.var)
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expr:
    a = as_expr(a)
    total = _sum((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / max(a.size // total.size - ddof, 0)


@builds(np.std)
def _std(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expr:
    return _var(a, axis, ddof=ddof, keepdims=keepdims) ** 0.5


def _variables(m: Any, y: Any, rowvar: bool) -> Any:
    """One variable a row, as np.cov reads its arguments."""
    rows = []
    for k, each in enumerate(operand(each) for each in (m, y) if each is not None):
        if each.ndim > 2:
            raise ShapeError(f"np.cov takes vectors or matrices, and got shape {each.shape}.")
        turned = not rowvar and each.ndim == 2 and (len(each) > 1 or not k)
        rows.append(each.T if turned else np.atleast_2d(each))
    return np.concatenate(rows)


@of_either(np.cov)
def _cov(
    m: Any,
    y: Any = None,
    rowvar: bool = True,
    bias: bool = False,
    ddof: int | None = None,
    fweights: Any = None,
    aweights: Any = None,
) -> Any:
    X, lost = _variables(m, y, rowvar), int(not bias) if ddof is None else ddof
    trust = np.ones(X.shape[1]) if aweights is None else operand(aweights)
    w = trust if fweights is None else trust * operand(fweights)
    centred = X - (X @ w / w.sum()).reshape(-1, 1) * np.ones((1, X.shape[1]))
    return ((centred * w) @ np.conj(centred).T / (w.sum() - lost * (w @ trust) / w.sum())).squeeze()


@of_either(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    C = _cov(x, y, rowvar)
    if not C.shape:
        return C / C
    spreads = np.sqrt(np.diagonal(C).real)
    return C / np.outer(spreads, spreads)


# Running totals and differences.


def _running_total_backwards(u: Array) -> Array:
    return np.cumsum(u[::-1])[::-1]


def _running(along_first_axis: Callable[[Any], Any], a: Any, axis: int | None = None) -> Expr:
    lines = as_expr(a).ravel() if axis is None else build(np.moveaxis, as_expr(a), axis, 0)
    return build(np.moveaxis, along_first_axis(lines), 0, axis or 0)


def _totals(lines: Expr) -> Expr:
    n = len(lines)
    lower = np.tri(n) if n <= _DENSE_TRIANGLE else Operator((n, n), np.cumsum, _running_total_backwards)
    totals = arithmetic.matmul(lower, lines.reshape(n, -1) if lines.ndim > 2 else lines)
    totals.alias = Alias(np.cumsum, [lines])
    return totals.reshape(lines.shape)


def _doubling(function: Any, lines: Any) -> Any:
    """A running product or extreme, in which each pass doubles the span that an entry covers."""
    for span in (2**k for k in range((len(lines) - 1).bit_length())):
        lines = np.concatenate([lines[:span], function(lines[span:], lines[:-span])])
    return lines


builds(np.cumsum)(partial(_running, _totals))
of_either(np.cumprod)(partial(_running, partial(_doubling, np.multiply)))
of_either((np.add, "accumulate"))(lambda array, axis=0: np.cumsum(array, axis))
of_either((np.multiply, "accumulate"))(lambda array, axis=0: np.cumprod(array, axis))
for _ufunc in (np.maximum, np.minimum, np.logaddexp):
    builds((_ufunc, "accumulate"))(
        lambda array, axis=0, ufunc=_ufunc: _running(partial(_doubling, ufunc), array, axis)
    )


@of_either(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expr:
    a = operand(a)
    before = (slice(None),) * normalize_axis_index(axis, a.ndim)
    if n and (prepend is not None or append is not None):
        edge = a[(*before, slice(1))].shape
        parts = [operand(p) for p in (prepend, a, append) if p is not None]
        a = np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


@of_either(np.ediff1d)
def _ediff1d(ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    parts = (to_begin, np.diff(operand(ary).ravel()), to_end)
    return np.concatenate([operand(part).ravel() for part in parts if part is not None])


@of_either(np.gradient)
def _gradient(f: Any, *varargs: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    f = operand(f)
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    spacings = varargs if len(varargs) > 1 else (varargs or (1.0,)) * len(axes)
    slopes = tuple(_slopes(f, h, k, edge_order) for h, k in zip(spacings, axes, strict=True))
    return slopes if len(slopes) > 1 else slopes[0]


def _slopes(f: Any, spacing: Any, axis: int, edge_order: Any) -> Any:
    """Each slope reads three neighbours, so NumPy's slopes of every third unit vector give the weights."""
    if holds_expressions(spacing):
        if np.ndim(spacing):
            raise UntraceableError("np.gradient is traced for coordinates that are fixed.")
        return _slopes(f, 1.0, axis, edge_order) / spacing
    n = f.shape[axis]
    width = min(n, 3)
    combs = 1.0 * (np.arange(n)[:, None] % 3 == np.arange(3))
    weights = np.gradient(combs, spacing, axis=0, edge_order=edge_order)
    near = np.clip(np.arange(n) - 1, 0, n - width)[:, None] + np.arange(width)
    lines = np.moveaxis(f, axis, -1)[..., near]
    return np.moveaxis((lines * np.take_along_axis(weights, near % 3, 1)).sum(-1), -1, axis)


def trapezoids(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """The areas between neighbours, along the last axis."""
    y = np.moveaxis(operand(y), axis, -1)
    if x is not None:
        x = operand(x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    elif np.ndim(dx):
        raise UntraceableError("The trapezoid rule is traced with one number as dx. Give the points as x.")
    return (y[..., 1:] + y[..., :-1]) * dx / 2


@of_either(np.trapezoid)
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expr:
    """``np.trapezoid``."""
    return trapezoids(y, x, dx, axis).sum(-1)


# Norms.


@builds(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expr:
    x = as_expr(x)
    of_matrix = x.ndim == 2 if axis is None else np.size(axis) == 2
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return _reduced(Length, x, axis, keepdims=keepdims)
    if of_matrix and x.ndim == 2 and ord in ("nuc", 2, 1, np.inf):
        x = x.T if axis is not None and axis[0] % 2 else x
        parts = SingularValues(x) if ord in ("nuc", 2) else _sum(abs(x), 0 if ord == 1 else 1)
        return (_sum if ord == "nuc" else _max)(parts).reshape((1, 1) if keepdims else ())
    if of_matrix or isinstance(ord, str) or ord <= 0:
        raise UntraceableError(f"np.linalg.norm with ord={ord!r} cannot be applied to this expression.")
    if ord == np.inf:
        return _max(abs(x), axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@of_either(np.linalg.vector_norm)
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Expr:
    if np.ndim(axis):
        raise UntraceableError("np.linalg.vector_norm of an expression takes one axis, or none.")
    length = build(np.linalg.norm, x.ravel() if axis is None else x, ord, axis, keepdims)
    return length.reshape((1,) * x.ndim) if keepdims and axis is None else length


@of_either(np.linalg.matrix_norm)
def _matrix_norm(x: Any, *, keepdims: bool = False, ord: Any = "fro") -> Expr:
    return build(np.linalg.norm, x, ord, (-2, -1), keepdims)


def _along_first_axis(function: Any, array: Any, axis: Any = 0, *, keepdims: bool = False) -> Expr:
    return build(function, array, axis, keepdims=keepdims)


_REDUCTIONS: dict[Any, Any] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
    np.logaddexp: special.logsumexp,
}
for _binary, _reduction in _REDUCTIONS.items():
    of_either((_binary, "reduce"))(partial(_along_first_axis, _reduction))
