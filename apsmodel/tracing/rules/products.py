"""NumPy's products on expressions, as matrix products where that is possible."""

from __future__ import annotations

import functools
import math
import string
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.language import arithmetic
from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import Expr, UntraceableError, builds
from apsmodel.language.nodes import as_expr
from apsmodel.tracing.rules.arranging import diagonal_of
from apsmodel.tracing.rules.complexes import of_either, operand


def _ndim(a: Any) -> int:
    return len(a.shape) if hasattr(a, "shape") else as_expr(a).ndim


@builds(np.matmul, np.linalg.matmul)
def _matmul(a: Any, b: Any) -> Expr:
    """A product with ``np.diag(v)`` is a scaling."""
    left, right = diagonal_of(a), diagonal_of(b)
    other = b if left is not None else a
    if (left is right is None) or not isinstance(other, Expr | np.ndarray) or not 0 < other.ndim < 3:
        return arithmetic.matmul(a, b)
    if a.shape[-1] != b.shape[0] or isinstance(other, np.matrix):
        return arithmetic.matmul(a, b)
    if left is None:
        return arithmetic.multiply(a, right if a.ndim == 1 else right[None, :])  # type: ignore[index]
    return arithmetic.multiply(left if b.ndim == 1 else left[:, None], b)


@builds(np.dot)
def _dot(a: Any, b: Any) -> Expr:
    if not (_ndim(a) and _ndim(b)):
        return arithmetic.multiply(a, b)
    return _tensordot(a, b, (-1, -2)) if _ndim(b) > 2 else _matmul(a, b)


@builds(np.inner)
def _inner(a: Any, b: Any) -> Expr:
    return _dot(a, b) if _ndim(a) == 0 or _ndim(b) < 2 else _tensordot(a, b, (-1, -1))


@builds(np.vdot)
def _vdot(a: Any, b: Any) -> Expr:
    return arithmetic.multiply(a, a).sum() if a is b else operand(a).ravel() @ operand(b).ravel()


@builds(np.vecdot, np.linalg.vecdot)
def _vecdot(a: Any, b: Any, axis: int = -1) -> Expr:
    return (np.moveaxis(operand(a), axis, -1) * np.moveaxis(operand(b), axis, -1)).sum(axis=-1)


@builds(np.outer, np.linalg.outer)
def _outer(a: Any, b: Any) -> Expr:
    return operand(a).reshape(-1, 1) * operand(b).reshape(1, -1)


def _every_pair(ufunc: np.ufunc, a: Any, b: Any) -> Expr:
    a, b = operand(a), operand(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b.reshape((1,) * a.ndim + b.shape))


for _ufunc in (np.add, np.subtract, np.multiply, np.divide, np.power, np.maximum, np.minimum, np.hypot):
    of_either((_ufunc, "outer"))(functools.partial(_every_pair, _ufunc))


@builds(np.kron)
def _kron(a: Any, b: Any) -> Expr:
    a, b = operand(a), operand(b)
    ndim = max(a.ndim, b.ndim)
    left, right = ((1,) * (ndim - part.ndim) + part.shape for part in (a, b))
    a = a.reshape([k for size in left for k in (size, 1)])
    b = b.reshape([k for size in right for k in (1, size)])
    return (a * b).reshape([p * q for p, q in zip(left, right, strict=True)])


@of_either(np.cross, np.linalg.cross)
def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = (np.moveaxis(operand(v), axis, -1) for v in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise ShapeError(f"np.cross takes vectors of 3 entries, and got shapes {a.shape} and {b.shape}.")
    ahead, behind = (..., [1, 2, 0]), (..., [2, 0, 1])
    return np.moveaxis(a[ahead] * b[behind] - a[behind] * b[ahead], -1, axis)


@of_either(np.linalg.multi_dot)
def _multi_dot(arrays: Sequence[Any]) -> Expr:
    return functools.reduce(lambda right, left: left @ right, map(operand, reversed(arrays)))


@of_either(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    if n <= 0:
        return _matrix_power(np.linalg.inv(a), -n) if n else as_expr(np.eye(a.shape[-1]) + np.zeros(a.shape))
    if n == 1:
        return a
    root = _matrix_power(a, n // 2)
    return root @ root @ a if n % 2 else root @ root


if hasattr(np, "matvec"):  # since NumPy 2.2
    of_either(np.matvec)(lambda A, x: (operand(A) @ operand(x)[..., None])[..., 0])
    of_either(np.vecmat)(lambda x, A: (np.conj(operand(x))[..., None, :] @ operand(A))[..., 0, :])


# Contractions.


@builds(np.tensordot, np.linalg.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expr:
    a, b = operand(a), operand(b)
    ours, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = string.ascii_lowercase[: a.ndim], list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(np.atleast_1d(ours), np.atleast_1d(theirs), strict=True):
        right[j] = left[i]
    kept = "".join(k for k in (*left, *right) if (k in left) != (k in right))
    return _einsum(f"{left},{''.join(right)}->{kept}", a, b)


def _spelt_out(subscripts: str, arrays: Sequence[Any]) -> tuple[list[str], str]:
    """The labels of each operand and of the result, with letters in place of an ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    labels = inputs.split(",")
    if not arrow:
        output = "..." + "".join(sorted(k for k in inputs if k.isalpha() and inputs.count(k) == 1))
    spare = "".join(k for k in string.ascii_letters if k not in subscripts)
    counts = [(a.ndim - len(own) + 3) * ("..." in own) for own, a in zip(labels, arrays, strict=True)]
    spelt = [own.replace("...", spare[:count][::-1]) for own, count in zip(labels, counts, strict=True)]
    return spelt, output.replace("...", spare[: max(counts)][::-1])


@builds(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Expr:
    if not isinstance(subscripts, str):
        raise UntraceableError("np.einsum of an expression takes its subscripts as a string.")
    arrays = [operand(a) for a in operands]
    labels, output = _spelt_out(subscripts, arrays)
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
