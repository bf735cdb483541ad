"""Builders of the arithmetic nodes, with NumPy's broadcasting and its one trap closed."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.data import as_matrix, is_operator
from apsmodel.language.expression import Comparison, Constant, Expr, Shape, UntraceableError, walk
from apsmodel.language.functions import DIVIDE, MULTIPLY, POWER, SQRT, SQUARE, Function
from apsmodel.language.nodes import Combination, Elementwise, MatMul, Reshape, Take, as_expr

_NUMBERS = frozenset({float, int, np.float64, np.int64})


class ShapeError(ModelError):
    """Shapes that do not fit, or that fit only by an accident of broadcasting."""


def broadcast(a: Expr, b: Expr) -> Shape:
    """The shape of an entrywise operation on a and b."""
    if a.shape == b.shape or not b.shape:
        return a.shape
    if not a.shape:
        return b.shape
    column, vector = (a, b) if a.ndim > b.ndim else (b, a)
    if vector.ndim == 1 and column.shape == (vector.size, 1) and vector.size > 1 and not _made_column(column):
        n = vector.size
        raise ShapeError(
            f"Shapes {a.shape} and {b.shape} would broadcast to {(n, n)}, which is rarely what is meant. "
            f"Flatten the {(n, 1)} side with .ravel(). If you do want every pair, make the other side "
            "a row with [None, :]."
        )
    try:
        return np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise ShapeError(f"Shapes {a.shape} and {b.shape} do not match entry by entry.") from None


def _made_column(column: Expr) -> bool:
    """Whether the user turned a vector of unknowns into this column, as in x[:, None]."""
    return any(isinstance(node, Take | Reshape) and node.shape == column.shape for node in walk([column]))


def scaled(a: Expr, factor: float, offset: float = 0.0) -> Expr:
    """``factor * a + offset``."""
    a = as_expr(a)
    return a if factor == 1 and not offset else Combination((a,), (factor,), offset, a.shape, a.degree)


def add(a: Any, b: Any, sign: float = 1.0) -> Expr:
    """``a + sign * b``."""
    if type(b) in _NUMBERS:
        return scaled(a, 1.0, sign * float(b))
    if type(a) in _NUMBERS:
        return scaled(b, sign, float(a))
    a, b = as_expr(a), as_expr(b)
    return Combination(
        (a, b), (1.0, sign), 0.0, broadcast(a, b), a.degree if a.degree > b.degree else b.degree
    )


def subtract(a: Any, b: Any) -> Expr:
    """``a - b``."""
    return add(a, b, -1.0)


def apply(function: Function, *inputs: Any) -> Expr:
    """An entrywise function of one or two inputs."""
    a = as_expr(inputs[0])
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
    if isinstance(a, np.matrix | sp.spmatrix) or isinstance(b, np.matrix | sp.spmatrix):
        other = a if isinstance(a, Expr) else b
        if other.shape:
            raise UntraceableError(
                "With np.matrix, * is ambiguous. Use @, or np.asarray(M) * x for entrywise."
            )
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
    if type(b) in _NUMBERS and b in (0.5, 1, 2):
        return as_expr(a) if b == 1 else apply(SQUARE if b == 2 else SQRT, a)
    return apply(POWER, a, b)


def matmul(a: Any, b: Any) -> Expr:
    """``a @ b``."""
    a, b = (Constant(as_matrix(m), m) if sp.issparse(m) or is_operator(m) else as_expr(m) for m in (a, b))
    if not (a.shape and b.shape):
        raise ShapeError(
            f"@ needs vectors or matrices, and got shapes {a.shape} and {b.shape}. Use * to scale."
        )
    if a.ndim > 2 or b.ndim > 2:
        raise UntraceableError(f"@ takes vectors and matrices, and got shapes {a.shape} and {b.shape}.")
    if a.shape[-1] != b.shape[0]:
        raise ShapeError(f"Shapes {a.shape} @ {b.shape} do not match: {a.shape[-1]} is not {b.shape[0]}.")
    return MatMul(a, b)


def compare(relation: str, a: Any, b: Any) -> Comparison:
    """The constraint ``a relation b``."""
    a, b = as_expr(a), as_expr(b)
    return Comparison(a, relation, b, broadcast(a, b))
