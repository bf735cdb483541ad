"""Complex expressions. They are lowered to real ones as they are built, so no graph holds one.

A complex array is held in two ways. Its *halves* are its real and imaginary parts, two real expressions of
its own shape. Its *parts* are one real expression with a last axis of 2, laid out as NumPy lays out
complex128. A linear map reads and writes the parts, so that it runs once and copies nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.data import as_numbers
from apsmodel.language.expression import (
    BUILDERS,
    Comparison,
    Constant,
    Deferred,
    Expr,
    Parameter,
    Shape,
    Variable,
    build,
    is_complex,
    refuse,
)
from apsmodel.language.nodes import (
    Jacobians,
    Length,
    Sum,
    Take,
    as_expr,
    holds_expressions,
    joined,
    reshaped,
)
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

Halves = tuple[Any, Any]  # the real and imaginary parts, with None for one that is zero throughout


def to_parts(z: Any) -> Array:
    """Complex numbers as real ones, along a last axis of 2."""
    z = np.asarray(z, complex, order="C")
    return z.reshape(-1).view(np.float64).reshape(*z.shape, 2)


def from_parts(parts: Array) -> Any:
    """The inverse of `to_parts`."""
    return np.ascontiguousarray(parts, np.float64).view(complex)[..., 0][()]


class Complex(Expr):
    """A complex expression.

    Attributes
    ----------
    parts : expression or None
        Both halves as one array, where there is a better way to it than stacking them.
    implicit : bool
        Whether it comes from a linear operator, which each use of a half would run again.
    factors : tuple or None
        For an entrywise product of data and an expression, those two.
    """

    is_complex = True
    factors: tuple[Array, Expr] | None = None

    def __init__(self, real: Any, imag: Any, parts: Expr | None = None, implicit: bool = False) -> None:
        given = [None if half is None else as_expr(half) for half in (real, imag)]
        self.shape = np.broadcast_shapes(*(half.shape for half in given if half is not None))
        self.halves = tuple(
            half if half is None or half.shape == self.shape else build(np.broadcast_to, half, self.shape)
            for half in given
        )
        self.args = tuple(half for half in self.halves if half is not None)
        self.degree = max(half.degree for half in self.args)
        self.parts, self.implicit = parts, implicit

    @staticmethod
    def of_parts(parts: Expr, implicit: bool = False) -> Complex:
        """The complex expression that a real one holds along its last axis of 2."""
        return Complex(*_halves_of(parts), parts, implicit)

    def evaluate(self, *values: Any) -> Any:
        found = iter(values)
        both = [np.zeros(self.shape) if half is None else next(found) for half in self.halves]
        return from_parts(np.stack(both, axis=-1))

    def rebuilt(self, args: Sequence[Expr]) -> Expr:
        fresh = iter(args)
        real, imag = (None if half is None else next(fresh) for half in self.halves)
        return Complex(real, imag)

    @property
    def dtype(self) -> np.dtype[Any]:
        """complex128."""
        return np.dtype(complex)

    def astype(self, dtype: Any, copy: bool = True) -> Expr:
        """The expression itself, for complex128."""
        if np.dtype(dtype) != self.dtype:
            refuse(f"A complex expression cannot be converted to {np.dtype(dtype)}. Take .real or abs.")
        return self


def _halves_of(parts: Expr) -> Halves:
    positions = np.arange(parts.size).reshape(parts.shape)
    real, imag = (Take(parts, positions[..., k], (..., k)) for k in range(2))
    real.alias, imag.alias = Alias(np.real, [parts]), Alias(np.imag, [parts])
    return real, imag


class _Leaf(Complex):
    """A complex variable or parameter. What the graph holds in its place is `parts`."""

    parts: Any

    def __init__(self, parts: Expr) -> None:
        super().__init__(*_halves_of(parts), parts)
        self.alias = parts

    @property
    def name(self) -> str | None:
        """What explanations, errors and results call it."""
        return self.parts.name


class VariableParts(Variable):
    """The real unknown behind a complex one."""

    @cached_property
    def written(self) -> Expr:
        return ComplexVariable(self)

    def presented(self, value: Any) -> Any:
        return from_parts(value)


class ComplexVariable(_Leaf):
    """What ``Variable(shape, complex=True)`` gives."""

    value = Variable.value  # type: ignore[assignment]

    @classmethod
    def of(cls, shape: Any = (), name: str | None = None) -> ComplexVariable:
        """A new unknown of this shape."""
        return cls(VariableParts((*Variable(shape, name).shape, 2), name))

    @property
    def _token(self) -> bytes:
        return self.parts._token


class ComplexParameter(_Leaf):
    """What `Parameter` gives for a complex first value."""

    @classmethod
    def of(cls, value: Any, name: str | None) -> ComplexParameter:
        """A new parameter with this value."""
        return cls(Parameter(to_parts(as_numbers(value, "The Parameter")), name))

    @property  # type: ignore[override]
    def value(self) -> Any:
        """The current value."""
        parts = self.parts.value
        return self if parts is self.parts else from_parts(parts)

    @value.setter
    def value(self, value: Any) -> None:
        array = as_numbers(value, self.parts._called)
        self.parts._check_shape(self.shape, array.shape)
        self.parts.value = to_parts(array)


BUILDERS.update({Variable: ComplexVariable.of, Parameter: ComplexParameter.of})


class Alias(Deferred):
    """The call that the user wrote, which is printed in place of what it was lowered to."""

    def __init__(self, operation: Any, inputs: Sequence[Any], options: Any = None) -> None:
        super().__init__(operation, [_printed(item) for item in inputs], options or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # it would copy the data, and make pickle recurse


def _printed(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_printed, item))
    if isinstance(item, Complex):
        return item if item.alias is None else item.alias
    return item if isinstance(item, Expr) or not getattr(item, "shape", ()) else Constant(item, item)


def halves(value: Any) -> Halves:
    """The real and imaginary parts of an expression or of data. Those of data are data."""
    if holds_expressions(value):
        value = as_expr(value)
        return value.halves if isinstance(value, Complex) else (value, None)  # type: ignore[return-value]
    if not is_complex(value):
        return value, None
    if sp.issparse(value):
        return value.real, value.imag
    z = as_numbers(value)
    real, imag = (np.array(half) if half.ndim else float(half) for half in (z.real, z.imag))
    return (real, None) if not np.any(imag) else (real if np.any(real) else None, imag)


def both_halves(value: Any) -> Halves:
    """Like `halves`, with zeros in place of None."""
    real, imag = halves(value)
    zeros = np.zeros(np.shape(imag if real is None else real))
    return zeros if real is None else real, zeros if imag is None else imag


def as_complex(value: Any) -> Complex:
    """A complex expression from any expression or data."""
    return value if isinstance(value, Complex) else Complex(*halves(value))


def parts_of(value: Any) -> Expr:
    """An expression or data as one real expression, with the two halves along a last axis."""
    if not holds_expressions(value):
        return Constant(to_parts(np.array(as_numbers(value))), value if np.ndim(value) else None)
    z = as_complex(value)
    if z.parts is not None:
        return z.parts
    both = joined([as_expr(half) for half in both_halves(z)])
    parts = both[np.arange(both.size).reshape(2, -1).T.reshape(*z.shape, 2)]
    parts.alias = z.alias
    return parts


def real_form(z: Any) -> Expr:
    """The real matrix [[A, -B], [B, A]], which acts on stacked halves as A + iB does on complex vectors."""
    A, B = map(as_expr, both_halves(z))
    rows = [build(np.concatenate, row, -1) for row in ([A, -B], [B, A])]
    return build(np.concatenate, rows, -2)


class ComplexEquality(Comparison):
    """An equality of both halves. Its multiplier is complex."""


class Modulus(Length):
    """abs(z). Its square is smooth."""

    def __init__(self, z: Complex) -> None:
        super().__init__(parts_of(z), (z.ndim,))
        self._halves = z.args if z.parts is None else ()
        self.alias = Alias(np.absolute, [z])

    def evaluate(self, *values: Any) -> Any:
        return np.abs(from_parts(values[0]))

    def rebuilt(self, args: Sequence[Expr]) -> Expr:
        twin: Any = super().rebuilt(args)
        twin._halves = ()
        return twin

    def squared(self) -> Expr:
        # Halves keep the rows of their data apart, which sampling needs.
        first, *rest = [half**2 for half in self._halves] or [_PairSum(self.args[0] ** 2, self.axes)]
        square = first + rest[0] if rest else first
        square.alias = Alias(np.square, [self.alias])
        return square


class _PairSum(Sum):
    """A sum along a last axis of 2, for which NumPy's reductions are slow."""

    def evaluate(self, *values: Any) -> Any:
        return _add_pairs(values[0]).reshape(self.shape)[()]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        if not isinstance(J := jacobians[0], linear.Operator):
            return super().push(values, out, jacobians)
        shape = self.size, J.shape[1]
        summed = linear.Operator(shape, lambda v: _add_pairs(J @ v), lambda u: J.rmatvec(_twice(u)), [J])
        summed.rows = None if J.rows is None else _add_pairs(J.rows)
        return summed

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return _twice(np.ravel(cotangent)).reshape(self.args[0].shape)


def _add_pairs(v: Array) -> Array:
    flat = v.reshape(-1)
    return flat[::2] + flat[1::2]


def _twice(u: Array) -> Array:
    pairs = np.empty(2 * len(u))
    pairs[::2] = pairs[1::2] = u
    return pairs


def lowered_shape(shape: Shape, complex: bool) -> Shape:
    """The shape of the real array that holds one of this shape."""
    return (*shape, 2) if complex else shape


def raised(parts: Expr, shape: Shape, complex: bool, implicit: bool = False) -> Expr:
    """The real or complex expression of this shape whose entries a real one holds."""
    parts = reshaped(parts, lowered_shape(shape, complex))
    return Complex.of_parts(parts, implicit) if complex else parts
