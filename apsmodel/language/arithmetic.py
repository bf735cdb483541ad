"""Builders of the arithmetic nodes, with NumPy's broadcasting and its one trap closed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.data import as_matrix, is_operator
from apsmodel.language.expression import (
    MAX_SIZE,
    NONSMOOTH,
    TRACING,
    Comparison,
    Constant,
    Expr,
    Shape,
    ShapeError,
    refuse,
)
from apsmodel.language.functions import DIVIDE, MULTIPLY, POWER, SQRT, SQUARE, Function
from apsmodel.language.nodes import (
    Combination,
    Elementwise,
    MatMul,
    Reshape,
    Take,
    as_expr,
    reshaped,
)

MAX_ADDITIONS = 500_000  # in one trace, where an array of scalar expressions can multiply their number
TOO_MANY_ADDITIONS = (
    f"It makes more than {MAX_ADDITIONS:,} separate additions. Write its loops as array operations."
)
_NUMBERS = frozenset({float, int, np.float64, np.int64})
_MATRICES = (np.matrix, sp.spmatrix)
_PLAIN = frozenset({Combination, Elementwise, Take})  # the usual operands, which need no conversion


class ColumnError(ShapeError):
    """A column against a vector: shapes that fit only by an accident of broadcasting."""

    @classmethod
    def of(cls, a: Shape, b: Shape) -> ColumnError:
        """The error for these two shapes."""
        n = a[0]
        return cls(
            f"Shapes {a} and {b} would broadcast to {(n, n)}, which is rarely what is meant. Flatten the "
            f"{(n, 1)} side with .ravel(). For every pair, make the other side a row with [None, :]."
        )


def broadcast(a: Expr, b: Expr) -> Shape:
    """The shape of an entrywise operation on a and b."""
    if a.shape == b.shape or not b.shape:
        return a.shape
    if not a.shape:
        return b.shape
    column, vector = (a, b) if len(a.shape) > len(b.shape) else (b, a)
    if (
        vector.size > 1
        and column.shape == (*vector.shape, 1) == (vector.size, 1)
        and not _meant(column, vector)
    ):
        raise ColumnError.of(a.shape, b.shape)
    try:
        shape = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise ShapeError(f"Shapes {a.shape} and {b.shape} do not match entry by entry.") from None
    return _affordable(shape, a, b)


def _meant(column: Expr, vector: Expr) -> bool:
    """Whether the user made this column for the purpose, as in x[:, None] - t or x.reshape(-1, 1) - x."""
    while isinstance(column, Combination | Elementwise):
        column = max((arg for arg in column.args if arg.shape == column.shape), key=lambda arg: arg.degree)
    if type(column) is Take:
        return isinstance(column.spelling, tuple) and any(key is None for key in column.spelling)
    return type(column) is Reshape and vector.degree > 0


def _affordable(shape: Shape, a: Expr, b: Expr) -> Shape:
    size = math.prod(shape)
    if size > MAX_SIZE and size > max(a.size, b.size):
        raise ModelError(
            f"Shapes {a.shape} and {b.shape} give a result of shape {shape}, or {8e-9 * size:,.1f} GB. "
            f"An expression has at most {MAX_SIZE:,} entries: index only the pairs that are needed."
        )
    return shape


def scaled(a: Any, factor: float, offset: float = 0.0) -> Expr:
    """``factor * a + offset``."""
    if type(a) not in _PLAIN:
        a = as_expr(a)
    return a if factor == 1 and not offset else Combination((a,), (factor,), offset, a.shape, a.degree)


def add(a: Any, b: Any, sign: float = 1.0) -> Expr:
    """``a + sign * b``."""
    if type(b) in _NUMBERS:
        return scaled(a, 1.0, sign * float(b))
    if type(a) in _NUMBERS:
        return scaled(b, sign, float(a))
    if type(a) not in _PLAIN or type(b) not in _PLAIN:
        a, b = as_expr(a), as_expr(b)
    TRACING.additions -= 1
    if TRACING.additions < 0:
        refuse(TOO_MANY_ADDITIONS)
    shape = broadcast(a, b) if b.shape else a.shape
    return Combination((a, b), (1.0, sign), 0.0, shape, a.degree if a.degree > b.degree else b.degree)


def subtract(a: Any, b: Any) -> Expr:
    """``a - b``."""
    return add(a, b, -1.0)


def apply(function: Function, *inputs: Any) -> Expr:
    """An entrywise function of one or two inputs."""
    a = inputs[0] if type(inputs[0]) in _PLAIN else as_expr(inputs[0])
    if function is SQUARE and a.degree == NONSMOOTH and (smooth := a.squared()) is not None:
        return smooth
    if len(inputs) == 1:
        return Elementwise(function, (a,), a.shape)
    b = as_expr(inputs[1])
    return Elementwise(function, (a, b), broadcast(a, b))


def multiply(a: Any, b: Any) -> Expr:
    """``a * b``."""
    if type(a) in _NUMBERS:
        return scaled(b, float(a))
    if type(b) in _NUMBERS:
        return scaled(a, float(b))
    if a is b:
        return apply(SQUARE, a)
    if isinstance(a, _MATRICES) or isinstance(b, _MATRICES):
        other = a if isinstance(a, Expr) else b
        if other.shape:
            refuse("With np.matrix, * is ambiguous. Use @, or np.asarray(M) * x for entrywise.")
    return apply(MULTIPLY, a, b)


def divide(a: Any, b: Any) -> Expr:
    """``a / b``."""
    if type(b) not in _NUMBERS or not b:
        return apply(DIVIDE, a, b)
    a = as_expr(a)
    quotient = Combination((a,), (1.0 / float(b),), 0.0, a.shape, a.degree)
    quotient.divisor = float(b)
    return quotient


def power(a: Any, b: Any) -> Expr:
    """``a ** b``."""
    if type(b) in _NUMBERS:
        if b in (0.5, 1, 2):
            return as_expr(a) if b == 1 else apply(SQUARE if b == 2 else SQRT, a)
        if b > 0 and b % 2 == 0 and a.degree == NONSMOOTH and (smooth := a.squared()) is not None:
            return power(smooth, b / 2)
    return apply(POWER, a, b)


def matmul(a: Any, b: Any) -> Expr:
    """``a @ b``."""
    if is_operator(a) and hasattr(a, "dimsd"):
        return _shaped_product(a, as_expr(b))
    a, b = _factor(a), _factor(b)
    if not (a.shape and b.shape):
        raise ShapeError(
            f"@ needs vectors or matrices, and got shapes {a.shape} and {b.shape}. Use * to scale."
        )
    inner = b.shape[-2:][0]
    if a.shape[-1] != inner:
        raise ShapeError(f"Shapes {a.shape} @ {b.shape} do not match: {a.shape[-1]} is not {inner}.")
    if len(b.shape) > 2:  # stacks of matrices
        rows = reshaped(a, (*a.shape, 1))
        return (rows * (b if a.ndim == 1 else reshaped(b, (*b.shape[:-2], 1, *b.shape[-2:])))).sum(axis=-2)
    shape = _affordable(a.shape[:-1] + b.shape[1:], a, b)
    return (
        reshaped(MatMul(reshaped(a, (a.size // inner, inner)), b), shape)
        if len(a.shape) > 2
        else MatMul(a, b)
    )


def _factor(m: Any) -> Expr:
    if type(m) is np.ndarray or not (sp.issparse(m) or is_operator(m)):
        return as_expr(m)
    return Constant(as_matrix(m), m)


def _shaped_product(operator: Any, x: Expr) -> Expr:
    """A PyLops operator takes an array of shape `dims`, or several along a last axis, to shape `dimsd`."""
    dims, result = tuple(map(int, operator.dims)), tuple(map(int, operator.dimsd))
    if dims not in (x.shape, x.shape[:-1]):
        return matmul(_factor(operator), x)
    several = x.shape[len(dims) :]
    product = matmul(_factor(operator), reshaped(x, (math.prod(dims), *several)))
    return product if operator.forceflat else reshaped(product, result + several)


def compare(relation: str, a: Any, b: Any, strict: bool = False) -> Comparison:
    """The constraint ``a relation b``."""
    a, b = as_expr(a), as_expr(b)
    return Comparison(a, relation, b, broadcast(a, b), strict)
