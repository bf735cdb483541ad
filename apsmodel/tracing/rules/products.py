"""NumPy's products and linear maps on expressions, as matrix products where that is possible."""

from __future__ import annotations

import functools
import math
import string
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.language import arithmetic
from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.data import as_array
from apsmodel.language.expression import Expr, UntraceableError, build, builds
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.linalg.linear import Array, Operator

_DENSE_TRIANGLE = 2000  # a running total of more entries is an operator


def _operand(a: Any) -> Any:
    """An expression or a float64 array. The same NumPy calls work on either."""
    return as_expr(a) if holds_expressions(a) else as_array(a)


def _ndim(a: Any) -> int:
    return len(a.shape) if hasattr(a, "shape") else as_expr(a).ndim


@builds(np.dot)
def _dot(a: Any, b: Any) -> Expr:
    if not (_ndim(a) and _ndim(b)):
        return arithmetic.multiply(a, b)
    return _tensordot(a, b, (-1, -2)) if _ndim(b) > 2 else arithmetic.matmul(a, b)


@builds(np.inner)
def _inner(a: Any, b: Any) -> Expr:
    return _dot(a, b) if _ndim(a) == 0 or _ndim(b) < 2 else _tensordot(a, b, (-1, -1))


@builds(np.vdot)
def _vdot(a: Any, b: Any) -> Expr:
    return arithmetic.multiply(a, a).sum() if a is b else _operand(a).ravel() @ _operand(b).ravel()


@builds(np.vecdot, np.linalg.vecdot)
def _vecdot(a: Any, b: Any, axis: int = -1) -> Expr:
    return (np.moveaxis(_operand(a), axis, -1) * np.moveaxis(_operand(b), axis, -1)).sum(axis=-1)


@builds(np.outer, np.linalg.outer)
def _outer(a: Any, b: Any) -> Expr:
    return _operand(a).reshape(-1, 1) * _operand(b).reshape(1, -1)


def _every_pair(ufunc: np.ufunc, a: Any, b: Any) -> Expr:
    a, b = _operand(a), _operand(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b.reshape((1,) * a.ndim + b.shape))


for _ufunc in (np.add, np.subtract, np.multiply, np.divide, np.power, np.maximum, np.minimum):
    builds((_ufunc, "outer"))(functools.partial(_every_pair, _ufunc))


@builds(np.kron)
def _kron(a: Any, b: Any) -> Expr:
    a, b = _operand(a), _operand(b)
    ndim = max(a.ndim, b.ndim)
    left, right = ((1,) * (ndim - part.ndim) + part.shape for part in (a, b))
    a = a.reshape([k for size in left for k in (size, 1)])
    b = b.reshape([k for size in right for k in (1, size)])
    return (a * b).reshape([p * q for p, q in zip(left, right, strict=True)])


@builds(np.cross, np.linalg.cross)
def _cross(a: Any, b: Any) -> Expr:
    a, b = _operand(a), _operand(b)
    if a.shape[-1:] != (3,) or b.shape[-1:] != (3,):
        raise ShapeError(f"np.cross takes vectors of 3 entries, and got shapes {a.shape} and {b.shape}.")
    ahead, behind = (..., [1, 2, 0]), (..., [2, 0, 1])
    return a[ahead] * b[behind] - a[behind] * b[ahead]


@builds(np.linalg.multi_dot)
def _multi_dot(arrays: Sequence[Any]) -> Expr:
    return functools.reduce(lambda right, left: left @ right, map(_operand, reversed(arrays)))


@builds(np.linalg.matrix_power)
def _matrix_power(a: Expr, n: int) -> Expr:
    if n < 1:
        raise UntraceableError("np.linalg.matrix_power of an expression needs a power of 1 or more.")
    return _multi_dot([a] * n)


@builds(np.polyval)
def _polyval(p: Any, x: Any) -> Expr:
    first, *rest = _operand(p)
    x = _operand(x)
    return functools.reduce(lambda total, c: total * x + c, rest, first) if rest else first + 0.0 * x


# Contractions.


@builds(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expr:
    a, b = _operand(a), _operand(b)
    ours, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = string.ascii_lowercase[: a.ndim], list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(np.atleast_1d(ours), np.atleast_1d(theirs), strict=True):
        right[j] = left[i]
    kept = "".join(k for k in (*left, *right) if (k in left) != (k in right))
    return _einsum(f"{left},{''.join(right)}->{kept}", a, b)


@builds(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Expr:
    if not isinstance(subscripts, str) or "." in subscripts:
        raise UntraceableError("np.einsum of an expression needs a letter for every axis, with no ellipsis.")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = "".join(sorted(k for k in inputs if k != "," and inputs.count(k) == 1))
    labels, arrays = inputs.split(","), [_operand(a) for a in operands]
    sizes = {
        k: size for own, a in zip(labels, arrays, strict=False) for k, size in zip(own, a.shape, strict=False)
    }
    if [tuple(sizes.get(k) for k in own) for own in labels] != [a.shape for a in arrays]:
        shapes = ", ".join(str(a.shape) for a in arrays)
        raise ShapeError(f"np.einsum's subscripts {subscripts!r} do not fit shapes {shapes}.")
    total, held = arrays[0], labels[0]
    for i in range(1, len(arrays)):
        total, held = _contracted(total, held, arrays[i], labels[i], output + "".join(labels[i + 1 :]), sizes)
    return _arranged(total, held, output)


def _arranged(a: Any, labels: str, wanted: str) -> Any:
    """``einsum(labels -> wanted)`` of one operand."""
    dropped = "".join(dict.fromkeys(k for k in labels if k not in wanted))
    if len(set(labels)) < len(labels):
        positions = np.einsum(f"{labels}->{wanted}{dropped}", np.arange(a.size).reshape(a.shape))
        a = a.ravel()[positions]
    elif labels != wanted + dropped:
        a = a.transpose([labels.index(k) for k in wanted + dropped])
    return a.sum(axis=tuple(range(-len(dropped), 0))) if dropped else a


def _contracted(a: Any, left: str, b: Any, right: str, needed: str, sizes: dict[str, int]) -> tuple[Any, str]:
    """The product of two operands, summed over the labels that are not needed later, and its labels."""

    def those(*traits: bool) -> str:
        return "".join(k for k in sizes if (k in left, k in right, k in needed) == traits)

    batch, summed = those(True, True, True), those(True, True, False)
    rows, columns = those(True, False, True), those(False, True, True)

    def grouped(operand: Any, labels: str, *groups: str) -> Any:
        shape = [math.prod(sizes[k] for k in group) for group in groups]
        return _arranged(operand, labels, "".join(groups)).reshape(shape)

    if batch:
        product = grouped(a, left, batch, rows, summed) @ grouped(b, right, batch, summed, columns)
    else:  # a side with no axis of its own is a vector
        a = grouped(a, left, rows, summed) if rows else grouped(a, left, summed)
        product = a @ (grouped(b, right, summed, columns) if columns else grouped(b, right, summed))
    held = batch + rows + columns
    return product.reshape([sizes[k] for k in held]), held


# Running totals and quadrature.


def _running_total_backwards(u: Array) -> Array:
    return np.cumsum(u[::-1])[::-1]


@builds(np.cumsum)
def _cumsum(a: Any, axis: int | None = None) -> Expr:
    lines: Any = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    n = len(lines)
    lower = np.tri(n) if n <= _DENSE_TRIANGLE else Operator((n, n), np.cumsum, _running_total_backwards)
    totals: Any = arithmetic.matmul(lower, lines.reshape(n, -1) if lines.ndim > 2 else lines)
    return np.moveaxis(totals.reshape(lines.shape), 0, axis or 0)  # type: ignore[return-value]


@builds(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expr:
    y = np.moveaxis(_operand(y), axis, -1)
    if x is not None:
        x = _operand(x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return build(np.sum, (y[..., 1:] + y[..., :-1]) * dx, -1) / 2
