"""Linear maps that are known by their action and their adjoint's, and never formed as matrices."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import (
    Alias,
    Complex,
    from_parts,
    lowered_shape,
    parts_of,
    raised,
    to_parts,
)
from apsmodel.language.expression import Constant, Expr, Shape, operation_name
from apsmodel.language.nodes import MatMul, as_expr, reshaped, unbroadcast
from apsmodel.linalg.linear import Array, Operator

Map = Callable[[Array], Any]


def linear_map(function: Any, x: Any, forward: Map, adjoint: Map, shown: Any = None) -> Expr:
    """``forward(x)`` for a map of real or complex arrays that is linear over the reals.

    `adjoint` satisfies Re⟨u, forward(v)⟩ = Re⟨adjoint(u), v⟩, and both must pickle. The result is printed as
    a call of `function` on x, or on `shown`.
    """
    x = as_expr(x)
    try:
        sample = np.asarray(forward(np.zeros(x.shape, complex if x.is_complex else float)))
    except (ValueError, IndexError, RuntimeError) as error:
        raise ShapeError(f"{operation_name(function)} of an expression of shape {x.shape}: {error}") from None
    source, complex_result = parts_of(x) if x.is_complex else x, sample.dtype.kind == "c"
    rows = sample.size * (1 + complex_result)
    matrix = Constant(
        Operator(
            (rows, source.size),
            partial(_on_flat, forward, x.shape, x.is_complex, complex_result),
            partial(_on_flat, adjoint, sample.shape, complex_result, x.is_complex),
        )
    )
    matrix.name = operation_name(function)
    result = raised(MatMul(matrix, reshaped(source, (source.size,))), sample.shape, complex_result, True)
    result.alias = Alias(function, [x if shown is None else shown])
    if isinstance(result, Complex) and result.parts is not None:
        result.parts.alias = result.alias
    return result


def scaling_map(data: Array, x: Expr) -> Expr:
    """The parts of ``data * x``, by one complex multiplication."""
    own = np.array(data, complex)
    product = linear_map(np.multiply, x, partial(np.multiply, own), partial(_unscaled, own.conj(), x.shape))
    parts = parts_of(product)
    parts.alias = Alias(np.multiply, [data, x])
    return parts


def _unscaled(conjugate: Array, shape: Shape, u: Array) -> Array:
    return unbroadcast(conjugate * u, shape)


def _on_flat(function: Map, shape: Shape, complex_in: bool, complex_out: bool, v: Array) -> Array:
    shaped = np.asarray(v, float).reshape(lowered_shape(shape, complex_in))
    result = function(from_parts(shaped) if complex_in else shaped)
    return (to_parts(result) if complex_out else np.real(result)).ravel()


def shift_invariant(function: Any, x: Any, forward: Map) -> Expr:
    """A linear map that keeps the shape and commutes with shifts, such as a filter that starts from rest."""
    return linear_map(function, x, forward, partial(reversed_filter, forward))


def reversed_filter(forward: Map, u: Array) -> Array:
    """The adjoint of a shift-invariant map. A Toeplitz matrix is transposed by reversing both its axes."""
    return np.flip(forward(np.flip(u).conj())).conj()


class SparseInverse:
    """Solves with a fixed sparse matrix, along the first axis. It is factorised once in each process."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csc_array(matrix, dtype=np.result_type(matrix.dtype, float), copy=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseInverse, (self.matrix,)

    @cached_property
    def _factors(self) -> Any:
        return splu(self.matrix)

    def __call__(self, b: Array, trans: str = "N") -> Array:
        if np.iscomplexobj(b) and self.matrix.dtype.kind != "c":
            return self(b.real, trans) + 1j * self(b.imag, trans)
        return self._factors.solve(b.reshape(len(b), -1), trans).reshape(b.shape)

    def adjoint(self, u: Array) -> Array:
        """Solve with the conjugate transpose."""
        return self(u, "H")
