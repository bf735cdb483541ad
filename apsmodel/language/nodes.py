"""The graph's operations, with rules for Jacobians (`push`), gradients (`pull`) and Hessians (`bend`)."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, check_unmasked
from apsmodel.language.expression import (
    AFFINE,
    BUILDERS,
    NONSMOOTH,
    SMOOTH,
    Comparison,
    Constant,
    Expr,
    Holder,
    Shape,
    build,
    is_complex,
)
from apsmodel.language.functions import DIVIDE, MULTIPLY, Function
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

Jacobians = Sequence[Matrix | None]
Blocks = dict[tuple[int, int], Matrix]
_OBJECT = np.dtype(object)
_SNAPSHOT = 4096  # data this small is copied, so a buffer that the user refills in a loop is safe
_MANY = 20  # rows count as short when there are this many times more of them than they are long
_TIED = 1e-13  # singular values this close, as a share of the largest, are equal but for rounding
_KRONECKER = 2_000_000  # the most entries in the stored Jacobian of a product of two matrices
_MODERATE = 300.0  # exponents of this size neither overflow nor vanish
_TINY = 400  # entries up to which that is quicker to store with its zeros


class Unformed(linear.Operator):
    """A block of second derivatives whose products are cheaper than its entries, which `form` gives."""

    semidefinite = False

    def __init__(self, shape: tuple[int, int], matvec: Any, rmatvec: Any, form: Callable[[], Matrix]) -> None:
        super().__init__(shape, matvec, rmatvec)
        self.form = form


def as_expr(value: Any) -> Expr:
    """An expression from an expression, data, or a list or object array that holds expressions."""
    if isinstance(value, Expr):
        return BUILDERS[Comparison](value) if type(value) is Comparison else value
    if type(value) in (float, int, np.float64):
        return Constant(np.float64(value))
    if isinstance(value, Holder):
        return as_expr(value.read())
    if not holds_expressions(value):
        array = as_array(value)
        return Constant(array.copy()[()] if array.size <= _SNAPSHOT else array, value if array.ndim else None)
    if isinstance(value, list | tuple):
        if is_complex(value):
            return build(np.stack, list(value))
        items = [as_expr(item) for item in value]
        if any(item.pending for item in items):
            return build(np.stack, items)
        if any(item.shape != items[0].shape for item in items):
            shapes = " and ".join(map(str, dict.fromkeys(item.shape for item in items)))
            raise ModelError(f"A list holds expressions of shapes {shapes}. Join them with np.concatenate.")
        return reshaped(joined(items), (len(items), *items[0].shape))
    check_unmasked(value, "The data")
    cells = np.asarray(value)
    flat = as_expr(cells.ravel().tolist())
    return flat.reshape(cells.shape + flat.shape[1:])


def holds_expressions(value: Any) -> bool:
    """Whether `value` is an expression, or a list or object array with one inside."""
    if isinstance(value, list | tuple):
        return any(holds_expressions(item) for item in value)
    if isinstance(value, Expr):
        return True
    if isinstance(value, Holder):
        return isinstance(value.read(), Expr)
    dtype = getattr(value, "dtype", None)
    boxed = dtype is _OBJECT or (dtype is None and any(d is _OBJECT for d in getattr(value, "dtypes", ())))
    return boxed and any(isinstance(cell, Expr) for cell in np.asarray(value).flat)


def reshaped(arg: Expr, shape: Shape) -> Expr:
    """`arg` in a shape of the same size."""
    if isinstance(arg, Reshape):
        arg = arg.args[0]
    return arg if arg.shape == shape else Reshape(arg, shape)


def joined(args: Sequence[Expr]) -> Expr:
    """The arguments' entries end to end, as a vector."""
    first = args[0]
    if len(args) == 1:
        return reshaped(first, (first.size,))
    if all(type(arg) is Take and arg.args[0] is first.args[0] for arg in args):
        indices = [arg.index for arg in args]  # type: ignore[attr-defined]
        return Take(first.args[0], np.concatenate(indices, axis=None))
    return Concat(args)


def unbroadcast(cotangent: Any, shape: Shape) -> Any:
    """Sum a cotangent, an array or an expression, over the axes that broadcasting added to `shape`."""
    if cotangent.shape == shape:
        return cotangent
    extra = len(cotangent.shape) - len(shape)
    axes = (*range(extra), *(extra + k for k, size in enumerate(shape) if size == 1))
    return cotangent.sum(axis=axes).reshape(shape)


def _spread(factor: Any, J: Matrix, source: Shape, target: Shape) -> Matrix:
    """The Jacobian of ``factor * a`` broadcast to `target`, where a has shape `source` and Jacobian J."""
    shape = getattr(factor, "shape", ())
    if type(J) is np.ndarray and shape == target:
        if not target:
            return factor * J
        if len(target) == 1 and target[0] * J.shape[1] < 50_000:
            return factor[:, None] * J
    if source != target:
        J = linear.take_rows(np.broadcast_to(np.arange(J.shape[0]).reshape(source), target).ravel(), J)
    if shape and shape != target:
        factor = np.broadcast_to(factor, target)
    return linear.scale_rows(factor.ravel() if shape else factor, J)


class Combination(Expr):
    """``offset + sum(coefficient * argument)`` for numbers, with broadcasting."""

    is_linear = True
    divisor: float | None = None  # the number that the user divided by, for printing

    def __init__(
        self,
        args: tuple[Expr, ...],
        coefficients: tuple[float, ...],
        offset: float,
        shape: Shape,
        degree: int,
    ) -> None:
        self.args, self.coefficients, self.offset = args, coefficients, offset
        self.shape, self.degree = shape, degree

    def evaluate(self, *values: Any) -> Any:
        total = None
        for c, value in zip(self.coefficients, values, strict=True):
            if total is None:
                total = value if c == 1 else c * value
            else:
                total = total + value if c == 1 else total - value if c == -1 else total + c * value
        return total + self.offset if self.offset else total  # type: ignore[operator]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        total, parts = None, []
        for c, arg, J in zip(self.coefficients, self.args, jacobians, strict=True):
            if J is None:
                continue
            if type(J) is np.ndarray and J.size < 50_000 and len(self.shape) < 2:
                # A scalar's single row broadcasts by itself when it is added.
                J = J if c == 1 else c * J
                total = J if total is None else total + J
            else:
                parts.append(_spread(c, J, arg.shape, self.shape))
        if total is not None:
            parts.append(total if len(total) == out.size else _spread(1.0, total, (), self.shape))
        return linear.add(parts)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        c = self.coefficients[i]
        return unbroadcast(cotangent if c == 1 else c * cotangent, self.args[i].shape)


class Elementwise(Expr):
    """A function of one or two arguments, entry by entry, with broadcasting."""

    def __init__(self, function: Function, args: tuple[Expr, ...], shape: Shape) -> None:
        self.function, self.args, self.shape = function, args, shape
        first, last = args[0].degree, args[-1].degree
        degree = first if first > last else last
        scaling = (function is MULTIPLY and not (first and last)) or (function is DIVIDE and not last)
        if degree and not scaling:
            degree = NONSMOOTH if function.kinked or degree == NONSMOOTH else SMOOTH
        self.degree, self.scaling = degree, scaling

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return self.scaling

    def evaluate(self, *values: Any) -> Any:
        return self.function.value(*values)

    def squared(self) -> Expr | None:
        return self.args[0] ** 2 if self.function.name == "absolute" else None

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        parts = [
            _spread(partial(*values, out), J, arg.shape, self.shape)
            for partial, arg, J in zip(self.function.partials, self.args, jacobians, strict=True)
            if J is not None
        ]
        return parts[0] if len(parts) == 1 else linear.add(parts)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return unbroadcast(cotangent * self.function.partials[i](*values, out), self.args[i].shape)

    @cached_property
    def sources(self) -> list[Array]:
        """For each argument, the flat position in it that each entry of the result reads."""
        positions = [np.arange(arg.size).reshape(arg.shape) for arg in self.args]
        return [np.broadcast_to(index, self.shape).ravel() for index in positions]

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        slopes, arg = self.function.partials[i](*values, out), self.args[i]
        slopes = (
            slopes if getattr(slopes, "shape", None) == self.shape else np.full(self.shape, slopes)
        ).ravel()
        return (
            linear.diagonal(slopes)
            if arg.shape == self.shape
            else linear.Selection(self.sources[i], arg.size, slopes)
        )

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        blocks: Blocks = {}
        for (i, j), second in self.function.seconds.items():
            a, b = self.args[i], self.args[j]
            if not (a.degree and b.degree):
                continue
            weights = cotangent * second(*values, out)
            if a.shape == b.shape:
                blocks[i, j] = linear.diagonal(unbroadcast(weights, a.shape).ravel())
            elif a.shape == self.shape:
                blocks[i, j] = linear.Selection(self.sources[j], b.size, weights.ravel())
            elif a.size == 1:
                blocks[i, j] = np.reshape(weights, (1, -1))
            else:
                blocks[i, j] = sp.csr_array((weights.ravel(), tuple(self.sources)), shape=(a.size, b.size))
        return blocks


class Take(Expr):
    """The entries at flat positions `index`: indexing, transposing, tiling and the like."""

    is_linear = True

    def __init__(self, arg: Expr, index: Any, spelling: Any = None) -> None:
        self.args, self.index, self.shape, self.degree = (arg,), index, index.shape, arg.degree
        self.spelling = spelling  # the user's key, or NumPy's function, for printing

    def evaluate(self, *values: Any) -> Any:
        return values[0].ravel()[self.index]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return linear.take_rows(self.index.ravel(), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        arg = self.args[0]
        return np.bincount(self.index.ravel(), cotangent.ravel(), arg.size).reshape(arg.shape)


class Reshape(Expr):
    """The same entries in another shape."""

    is_linear = True

    def __init__(self, arg: Expr, shape: Shape) -> None:
        self.args, self.shape, self.degree = (arg,), shape, arg.degree

    def evaluate(self, *values: Any) -> Any:
        return values[0].reshape(self.shape)[()]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return jacobians[0]

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return cotangent.reshape(self.args[0].shape)


class Concat(Expr):
    """The arguments' entries end to end."""

    is_linear = True

    def __init__(self, args: Sequence[Expr]) -> None:
        self.args, self.degree = tuple(args), max(arg.degree for arg in args)
        self.starts = list(itertools.accumulate([arg.size for arg in args], initial=0))
        self.shape = (self.starts[-1],)
        self._of_scalars = not any(arg.shape for arg in args)

    def evaluate(self, *values: Any) -> Any:
        return np.array(values) if self._of_scalars else np.concatenate(values, axis=None)

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        n = next(J.shape[1] for J in jacobians if J is not None)
        empty = np.zeros if n <= 100 else sp.csr_array
        return linear.vstack(
            [empty((arg.size, n)) if J is None else J for arg, J in zip(self.args, jacobians, strict=True)]
        )

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return cotangent[self.starts[i] : self.starts[i + 1]].reshape(self.args[i].shape)


class Reduction(Expr):
    """One number from each line of the argument along `axes`. Subclasses give the value and `slopes`."""

    least_degree = NONSMOOTH

    def __init__(self, arg: Expr, axes: tuple[int, ...]) -> None:
        self.args, self.axes = (arg,), axes
        self.shape = tuple(size for k, size in enumerate(arg.shape) if k not in axes)
        self.kept = tuple(1 if k in axes else size for k, size in enumerate(arg.shape))
        self.degree = arg.degree and max(arg.degree, self.least_degree)

    def _short_rows(self, value: Array) -> bool:
        """Whether the lines are many short rows, along which NumPy's own reductions are slow."""
        return self.axes == (value.ndim - 1,) and value.size > _MANY * value.shape[-1] ** 2

    def _summed(self, value: Array) -> Any:
        return value @ np.ones(value.shape[-1]) if self._short_rows(value) else value.sum(axis=self.axes)

    def _largest(self, value: Array) -> Any:
        if self._short_rows(value):
            return functools.reduce(np.maximum, np.moveaxis(value, -1, 0))
        return value.max(axis=self.axes)

    def slopes(self, value: Array, out: Any) -> Array:
        """The derivative of each line's result in each of its entries."""
        raise NotImplementedError

    @cached_property
    def lines(self) -> Array:
        """The flat positions in the argument of each line, one line a row."""
        arg = self.args[0]
        last = range(-len(self.axes), 0)
        return np.moveaxis(np.arange(arg.size).reshape(arg.shape), self.axes, last).reshape(self.size, -1)

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return linear.product(self.local(values, out, 0), jacobians[0])

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        slopes = self.slopes(values[0], out).ravel()
        if self.size == 1:
            return slopes[None, :]
        columns, starts = self.lines.ravel(), np.arange(self.size + 1) * self.lines.shape[1]
        return sp.csr_array((slopes[columns], columns, starts), shape=(self.size, slopes.size))

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return cotangent.reshape(self.kept) * self.slopes(values[0], out)

    def _less_outer(self, diagonal: Array, slopes: Array, weights: Array) -> Blocks:
        """In each line, its weight times ``diag(diagonal) - outer(slopes, slopes)``."""
        weights = weights.reshape(self.kept)

        def product(v: Array) -> Array:
            v = v.reshape(slopes.shape)
            return (weights * (diagonal * v - slopes * self._summed(slopes * v).reshape(self.kept))).ravel()

        def form() -> Matrix:
            first = linear.diagonal((weights * diagonal).ravel())
            return linear.less_outer(first, self.lines, (weights * slopes).ravel(), slopes.ravel())

        block = Unformed((slopes.size,) * 2, product, product, form)
        block.semidefinite = weights.min() >= 0  # both reductions that have this form are convex
        return {(0, 0): block}


class Sum(Reduction):
    """The sum along axes."""

    least_degree, is_linear = AFFINE, True

    def evaluate(self, *values: Any) -> Any:
        return self._summed(values[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        spread = np.empty(self.args[0].shape)
        spread[...] = cotangent.reshape(self.kept)
        return spread

    def slopes(self, value: Array, out: Any) -> Array:
        return np.ones(self.args[0].shape)


class Largest(Reduction):
    """The maximum along axes."""

    def evaluate(self, *values: Any) -> Any:
        return self._largest(values[0])

    def slopes(self, value: Array, out: Any) -> Array:
        chosen = np.zeros(value.size)
        chosen[self.lines[np.arange(self.size), value.ravel()[self.lines].argmax(axis=1)]] = 1.0
        return chosen.reshape(value.shape)


class Length(Reduction):
    """The Euclidean norm along axes."""

    def evaluate(self, *values: Any) -> Any:
        return np.sqrt(self._summed(values[0] * values[0]))

    def slopes(self, value: Array, out: Any) -> Array:
        return value / out.reshape(self.kept)

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        return self._less_outer(np.ones(values[0].shape), self.slopes(values[0], out), cotangent / out)

    def squared(self) -> Expr | None:
        return Sum(self.args[0] ** 2, self.axes)


class SoftMaximum(Reduction):
    """log(sum(exp(·))) along axes, with no overflow."""

    least_degree = SMOOTH

    _last: tuple[Any, Any, Any] = None, None, None  # a result, with its exponentials and their sums

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_last"}

    def evaluate(self, *values: Any) -> Any:
        value, shift = values[0], np.zeros(())
        if value.min() > -_MODERATE and value.max() < _MODERATE:
            powers = np.exp(value)
        else:
            shift = np.where(np.isfinite(top := self._largest(value)), top, 0.0)
            powers = np.exp(value - shift.reshape(self.kept))
        out = shift + np.log(sums := self._summed(powers))
        self._last = out, powers, sums
        return out

    def slopes(self, value: Array, out: Any) -> Array:
        return self.pull([value], out, np.ones(self.shape), 0)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        known, powers, sums = self._last
        if known is not out:
            powers, sums = np.exp(values[0] - out.reshape(self.kept)), 1.0
        return powers * (cotangent / sums).reshape(self.kept)

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        slopes = self.slopes(values[0], out)
        return self._less_outer(slopes, slopes, cotangent)


class SingularValues(Expr):
    """The singular values of a matrix, of which its nuclear and spectral norms are made."""

    def __init__(self, arg: Expr) -> None:
        self.args, self.shape, self.degree = (arg,), (min(arg.shape),), arg.degree and NONSMOOTH

    def evaluate(self, *values: Any) -> Any:
        finite = np.isfinite(values[0]).all()
        return np.linalg.svd(values[0], compute_uv=False) if finite else np.full(self.shape, np.nan)

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        U, _, Vt = np.linalg.svd(values[0], full_matrices=False)
        return linear.product(np.einsum("ik,kj->kij", U, Vt).reshape(len(Vt), -1), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        U, _, Vt = np.linalg.svd(values[0], full_matrices=False)
        return (U * cotangent) @ Vt

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        # The derivative of U diag(cotangent) Vᵀ. Ties and zeros are kinks, and add nothing.
        U, s, Vt = np.linalg.svd(values[0], full_matrices=False)

        def quotient(top: Array, bottom: Array) -> Array:
            return np.divide(top, bottom, out=np.zeros(top.shape), where=np.abs(bottom) > _TIED * s[0])

        symmetric = quotient(cotangent[:, None] - cotangent, s[:, None] - s)
        skew, outside = quotient(cotangent[:, None] + cotangent, s[:, None] + s), quotient(cotangent, s)

        def product(v: Array) -> Array:
            E = v.reshape(values[0].shape)
            M = U.T @ E @ Vt.T
            change = U @ (symmetric * (M + M.T) + skew * (M - M.T)) @ Vt / 2
            change += ((E @ Vt.T - U @ M) * outside) @ Vt + (U * outside) @ (U.T @ E - M @ Vt)
            return change.ravel()

        return {(0, 0): linear.Operator((values[0].size,) * 2, product, product)}


class MatMul(Expr):
    """``a @ b`` for vectors and matrices. A constant side may be sparse or an operator.

    With `gathers`, the zeros of the dense matrix a stand for absent terms, so they ignore inf and NaN in b.
    """

    def __init__(self, a: Expr, b: Expr, gathers: bool = False) -> None:
        self.gathers, self.fresh, self.is_product = gathers, True, not gathers
        self.args, self.shape = (a, b), a.shape[:-1] + b.shape[1:]
        self.degree = max(a.degree, b.degree, SMOOTH if a.degree and b.degree else 0)
        self.is_linear = not (a.degree and b.degree)

    def evaluate(self, *values: Any) -> Any:
        a, b = values
        if self.gathers:
            result = a @ b  # an inf or NaN in b reaches every row, so the first one tells
            return result if math.isfinite(result[0]) else sp.csr_array(a) @ b
        if not isinstance(b, np.ndarray):
            return (b.T @ a.T).T
        # The first product reads all the data, so that a NaN anywhere in it shows at the start.
        first, self.fresh = self.fresh, False
        return a @ b if first else linear.matvec(a, b)

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return linear.add(
            [linear.product(self.local(values, out, i), J) for i, J in enumerate(jacobians) if J is not None]
        )

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        a, b = values
        if i == 1:
            if type(a) is np.ndarray and a.ndim == 2:  # BLAS is quicker with the long side last
                return (cotangent.T @ a).T
            return np.multiply.outer(a, cotangent) if len(a.shape) == 1 else a.T @ cotangent
        return np.multiply.outer(cotangent, b) if len(b.shape) == 1 else (b @ cotangent.T).T

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        a, b = self.args
        if not (a.degree and b.degree):
            return {}
        inner = b.shape[0]
        C = cotangent.reshape(a.size // inner, b.size // inner)
        if b.ndim == 1:
            return {(0, 1): linear.Selection(np.arange(a.size) % inner, inner, np.repeat(C, inner))}
        shape = (a.size, b.size)

        def product(v: Array) -> Array:
            return (C @ v.reshape(inner, -1).T).ravel()

        def transposed(u: Array) -> Array:
            return (u.reshape(-1, inner).T @ C).ravel()

        def form() -> Matrix:
            if C.size * inner > _KRONECKER:
                return linear.Operator(shape, product, transposed)
            # a[i, k] meets b[k, j] with the weight C[i, j].
            columns, starts = np.tile(np.arange(b.size), len(C)), np.arange(a.size + 1) * C.shape[1]
            return sp.csr_array((np.repeat(C, inner, axis=0).ravel(), columns, starts), shape=shape)

        return {(0, 1): Unformed(shape, product, transposed, form)}

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        arg, other = self.args[i], values[1 - i]
        factor = other[None, :] if len(other.shape) == 1 else other if i == 1 else other.T
        if arg.ndim == 1:
            return sp.csr_array(factor) if sp.issparse(factor) and i == 0 else factor
        copies = arg.shape[i]
        if isinstance(factor, linear.Operator) or linear.entries(factor) * copies > _KRONECKER:
            return self.operator(values, i)
        if isinstance(factor, np.ndarray) and self.size * arg.size <= _TINY:
            eye = np.eye(copies)
            left, right = (factor, eye) if i == 1 else (eye, factor)
            return (left[:, None, :, None] * right[:, None]).reshape(self.size, arg.size)
        if not isinstance(factor, np.ndarray) or not self.args[1 - i].degree:  # the data's zeros are left out
            pair = (factor, sp.eye_array(copies)) if i == 1 else (sp.eye_array(copies), factor)
            return sp.csr_array(sp.kron(*pair, format="csr"))
        positions, (rows, inner) = np.arange(arg.size).reshape(arg.shape), factor.shape
        if i == 1:
            data, columns = np.repeat(factor, copies, axis=0), np.tile(positions.T, (rows, 1))
        else:
            data, columns = np.tile(factor, (copies, 1)), np.repeat(positions, rows, axis=0)
        starts = np.arange(self.size + 1) * inner
        return sp.csr_array((data.ravel(), columns.ravel(), starts), shape=(self.size, arg.size))

    def operator(self, values: Sequence[Any], i: int) -> linear.Operator:
        """`local` by its products, which need no storage."""
        arg, other = self.args[i], values[1 - i]

        def forward(v: Array) -> Array:
            change = v.reshape(arg.shape)
            return self.evaluate(*((other, change) if i == 1 else (change, other))).ravel()

        return linear.Operator(
            (self.size, arg.size),
            forward,
            lambda u: self.pull(values, None, u.reshape(self.shape), i).ravel(),
        )


class Mark(Expr):
    """The user's word about an expression. `role` is "residual", "smooth" or "prox".

    `function` is the Python function or SymPy expression that was traced to it, and `inputs` what that
    was applied to. Both are for explanations.
    """

    is_linear = True

    def __init__(self, arg: Expr, role: str, function: Any = None, inputs: Sequence[Expr] = ()) -> None:
        self.args, self.shape, self.role = (arg,), arg.shape, role
        self.function, self.inputs = function, tuple(inputs)
        self.degree = arg.degree if role == "prox" else min(arg.degree, SMOOTH)

    def evaluate(self, *values: Any) -> Any:
        return values[0]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return jacobians[0]

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return cotangent
