"""NumPy's functions of complex arguments, each written with real ones."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import (
    Alias,
    Complex,
    ComplexEquality,
    Halves,
    Modulus,
    as_complex,
    both_halves,
    halves,
    parts_of,
    real_form,
)
from apsmodel.language.data import as_numbers, is_operator, operator_product
from apsmodel.language.expression import (
    DIFFERENCE_IT,
    Comparison,
    Expr,
    UntraceableError,
    build,
    builds,
    is_complex,
    operation_name,
)
from apsmodel.language.maps import linear_map, scaling_map
from apsmodel.language.nodes import Length, Take, as_expr, holds_expressions, reshaped
from apsmodel.linalg.linear import Array

Rule = Callable[..., Any]
RULES: dict[Any, Rule] = {}
# Row 2j + k has the halves of the product of half j of one number and half k of another.
_PRODUCTS = np.array([[1.0, 0], [0, 1], [0, 1], [-1, 0]])


def of_complex(*functions: Any) -> Callable[[Rule], Rule]:
    """Register the decorated function as the builder of these functions when an argument is complex."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def of_either(*functions: Any) -> Callable[[Rule], Rule]:
    """Register a builder that takes real and complex arguments alike."""
    return lambda rule: of_complex(*functions)(builds(*functions)(rule))


@builds("complex")
def _builder(function: Any) -> Rule:
    if function not in RULES:
        raise UntraceableError(
            f"{operation_name(function)} cannot be applied to a complex expression. Apply it to abs(z), "
            f"z.real or z.imag. {DIFFERENCE_IT}"
        )

    def lowered(*args: Any, **options: Any) -> Any:
        result = RULES[function](*args, **options)
        if isinstance(result, Complex) and not any(result is arg for arg in args):
            result.alias = Alias(function, args)
            if result.parts is not None and result.parts.args and result.parts.alias is None:
                result.parts.alias = result.alias
        return result

    lowered.__wrapped__ = RULES[function]  # type: ignore[attr-defined]
    return lowered


def operand(value: Any) -> Any:
    """An expression or an array, real or complex. The same NumPy calls work on either."""
    return as_expr(value) if holds_expressions(value) else as_numbers(value)


def _call(function: Any, *args: Any, **options: Any) -> Any:
    return build(function, *args, **options) if holds_expressions(args) else function(*args, **options)


def _implicit(*values: Any) -> bool:
    return any(isinstance(value, Complex) and value.implicit for value in values)


def _summed(a: Any, b: Any, sign: float = 1.0) -> Any:
    """a + sign * b, where None is zero."""
    if a is None or b is None:
        return a if b is None else b if sign > 0 else -b
    return a + b if sign > 0 else a - b


# The halves.


@of_either(np.real)
def _real(z: Any) -> Expr:
    return as_expr(both_halves(z)[0])


@of_either(np.imag)
def _imag(z: Any) -> Expr:
    return as_expr(both_halves(z)[1])


@of_either(np.conjugate)
def _conjugate(z: Any) -> Expr:
    z = as_expr(z)
    if not isinstance(z, Complex):
        return z
    parts = None if z.parts is None else z.parts * np.array([1.0, -1.0])
    return Complex(z.halves[0], _summed(None, z.halves[1], -1), parts, z.implicit)


@of_complex(np.absolute)
def _modulus(z: Any) -> Expr:
    z = as_complex(z)
    return abs(z.args[0]) if len(z.args) == 1 else Modulus(z)


@of_either(np.angle)
def _angle(z: Any, deg: bool = False) -> Expr:
    angle = build(np.arctan2, *both_halves(z)[::-1])
    angle.alias = Alias(np.angle, [z])
    return angle * (180 / np.pi) if deg else angle


of_either(np.iscomplexobj)(is_complex)
of_either(np.isrealobj)(lambda z: not is_complex(z))


# Functions that are linear with real coefficients act on each half.


def each_half(function: Any, z: Any, *args: Any, **options: Any) -> Any:
    """Apply a function that is linear in z, with real coefficients."""
    if is_complex([*args, *options.values()]):
        raise UntraceableError(f"{operation_name(function)} of a complex expression takes no other values.")
    real, imag = both_halves(z)
    if isinstance(imag, Expr):  # an expression goes first, since its rule checks the size of the result
        imag, real = (_call(function, half, *args, **options) for half in (imag, real))
    else:
        real, imag = (_call(function, half, *args, **options) for half in (real, imag))
    return list(map(Complex, real, imag)) if isinstance(real, list | tuple) else Complex(real, imag)


def rearranged(function: Any, z: Any, *args: Any, **options: Any) -> Complex:
    """Apply a function that only moves entries."""
    z, result = as_complex(z), each_half(function, z, *args, **options)
    if z.parts is not None and (result.shape or z.implicit) and not holds_expressions(args):
        index = function(np.arange(z.size).reshape(z.shape), *args, **options)
        same = np.array_equal(np.ravel(index), np.arange(z.size))
        pairs = 2 * np.asarray(index)[..., None] + np.arange(2)
        result.parts = z.parts.reshape(pairs.shape) if same else Take(z.parts, pairs)
    result.implicit = z.implicit
    return result


def _reduced(function: Any, z: Any, axis: Any = None, *, keepdims: bool = False) -> Complex:
    z, result = as_complex(z), each_half(function, z, axis, keepdims=keepdims)
    if z.implicit and z.parts is not None and z.shape:
        axes = tuple(np.arange(z.ndim) if axis is None else np.atleast_1d(axis) % z.ndim)
        result.parts, result.implicit = build(function, z.parts, axes, keepdims=keepdims), True
    return result


def joined_halves(function: Any, items: Sequence[Any], *args: Any, **options: Any) -> Complex:
    """Apply a function that joins a list of arrays."""

    def half(item: Any, k: int) -> Any:
        return [half(inner, k) for inner in item] if type(item) is list else both_halves(item)[k]

    return Complex(*(_call(function, half(list(items), k), *args, **options) for k in range(2)))


@of_complex(np.append)
def _append(a: Any, values: Any, axis: int | None = None) -> Complex:
    return Complex(*map(functools.partial(_call, np.append, axis=axis), both_halves(a), both_halves(values)))


@of_complex(np.insert)
def _insert(a: Any, where: Any, values: Any, axis: int | None = None) -> Complex:
    pairs = zip(both_halves(a), both_halves(values), strict=True)
    return Complex(*(_call(np.insert, old, where, new, axis) for old, new in pairs))


@of_complex(np.where)
def _where(condition: Any, a: Any, b: Any) -> Complex:
    return Complex(*map(functools.partial(_call, np.where, condition), both_halves(a), both_halves(b)))


def _add(sign: float, a: Any, b: Any) -> Complex:
    result = Complex(*(_summed(p, q, sign) for p, q in zip(halves(a), halves(b), strict=True)))
    if any(getattr(value, "parts", None) is not None for value in (a, b)):
        result.parts, result.implicit = _summed(parts_of(a), parts_of(b), sign), _implicit(a, b)
    return result


# Products.


def _expanded(function: Rule, factors: Sequence[Any]) -> Halves:
    """The halves of a function that is linear in each factor."""
    total: list[Any] = [None, None]
    for choice in itertools.product(*(enumerate(halves(factor)) for factor in factors)):
        if all(half is not None for _, half in choice):
            power = sum(k for k, _ in choice) % 4  # of i
            term = function(*(half for _, half in choice))
            total[power % 2] = _summed(total[power % 2], term, 1 if power < 2 else -1)
    return total[0], total[1]


def _bilinear(function: Any, a: Any, b: Any, *args: Any, **options: Any) -> Complex:
    return Complex(*_expanded(lambda p, q: _call(function, p, q, *args, **options), [a, b]))


@of_complex(np.multiply)
def _multiply(a: Any, b: Any) -> Complex:
    result = _bilinear(np.multiply, a, b)
    other, z = sorted((a, b), key=lambda value: (holds_expressions(value), _implicit(value)))
    z = as_expr(z)
    if not (holds_expressions(other) or sp.issparse(other)):
        result.factors = as_numbers(other), z
    if isinstance(z, Complex) and z.parts is not None and not is_complex(other):
        result.parts = z.parts * (other if not np.shape(other) else operand(other)[..., None])
    elif _implicit(z) and result.factors:
        result.parts = scaling_map(*result.factors)
    elif _implicit(z):
        pairs = parts_of(z)[..., :, None] * parts_of(other)[..., None, :]
        result.parts = reshaped(pairs.reshape(-1, 4) @ _PRODUCTS, (*result.shape, 2))
    result.implicit = _implicit(z)
    return result


@of_complex(np.divide)
def _divide(a: Any, b: Any) -> Complex:
    b = operand(b)
    return _multiply(a, np.conj(b) * (1 / abs(b) ** 2) if isinstance(b, Complex) else 1 / b)


@of_complex(np.matmul, np.linalg.matmul)
def _matmul(a: Any, b: Any) -> Expr:
    if is_operator(b):
        return _matmul(b.T, a.T).T
    return _operated(a, as_expr(b)) if is_operator(a) else _bilinear(np.matmul, a, b)


def _operated(A: Any, x: Expr) -> Expr:
    """A SciPy or PyLops operator times x, where one is complex. PyLops has shapes of its own."""
    dims, result = tuple(map(int, getattr(A, "dims", A.shape[1:]))), getattr(A, "dimsd", A.shape[:1])
    if dims not in (x.shape, x.shape[:-1]) or getattr(A, "forceflat", False):
        result = A.shape[:1]
    several = () if x.shape == dims else x.shape[len(dims) if x.shape[:-1] == dims else 1 :]
    if x.size != A.shape[1] * math.prod(several) or len(several) > 1:
        raise ShapeError(f"Shapes {tuple(map(int, A.shape))} @ {x.shape} do not match.")
    forward = functools.partial(_by_columns, A, "matvec", A.shape[1], (*result, *several))
    return linear_map(type(A), x, forward, functools.partial(_by_columns, A, "rmatvec", A.shape[0], x.shape))


def _by_columns(A: Any, method: str, length: int, shape: tuple[int, ...], v: Array) -> Array:
    columns = [
        operator_product(A, method, "The matrix", column, as_numbers) for column in v.reshape(length, -1).T
    ]
    result = np.stack(columns, axis=-1) if len(columns) > 1 else columns[0]
    return np.asarray(result, complex).reshape(shape)


@of_complex(np.dot)
def _dot(a: Any, b: Any) -> Expr:
    return _matmul(a, b) if is_operator(a) or is_operator(b) else _bilinear(np.dot, a, b)


@of_complex(np.vdot)
def _vdot(a: Any, b: Any) -> Complex:
    if a is b:
        return Complex((abs(a) ** 2).sum(), None)
    return _bilinear(np.vdot, np.conj(operand(a)), b)


@of_complex(np.vecdot, np.linalg.vecdot)
def _vecdot(a: Any, b: Any, axis: int = -1) -> Complex:
    return _bilinear(np.vecdot, np.conj(operand(a)), b, axis=axis)


@of_complex(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Complex:
    return Complex(*_expanded(functools.partial(_call, np.einsum, subscripts), operands))


# Entrywise functions.


@of_complex(np.exp)
def _exp(z: Any) -> Complex:
    real, imag = halves(z)
    if imag is None:
        return Complex(np.exp(real), None)
    return Complex(np.cos(imag), np.sin(imag)) * (1.0 if real is None else np.exp(real))


@of_complex(np.log)
def _log(z: Any) -> Complex:
    return Complex(np.log(abs(as_expr(z)) ** 2) / 2, _angle(z))


@of_complex(np.power, np.float_power)
def _power(z: Any, p: Any) -> Expr:
    z, p = operand(z), operand(p)
    if isinstance(p, Expr) or p.ndim or p.imag or p.real % 1:
        return _exp(p * (_log(z) if isinstance(z, Expr) else np.log(z + 0j)))
    k = int(p.real)
    if k < 2:
        return as_complex(z if k == 1 else 1 / _power(z, -k) if k else np.ones(z.shape))
    root = _power(z, k // 2)
    return root * root * z if k % 2 else root * root


@of_complex(np.sinh)
def _sinh(z: Any) -> Complex:
    a, b = both_halves(z)
    return Complex(np.sinh(a) * np.cos(b), np.cosh(a) * np.sin(b))


@of_complex(np.cosh)
def _cosh(z: Any) -> Complex:
    a, b = both_halves(z)
    return Complex(np.cosh(a) * np.cos(b), np.sinh(a) * np.sin(b))


@of_complex(np.tanh)
def _tanh(z: Any) -> Complex:
    a, b = both_halves(z)
    t, cos, sin = np.tanh(a), np.cos(b), np.sin(b)  # sinh and cosh would overflow
    return Complex(t * cos, sin) / Complex(cos, t * sin)


# Magnitudes and comparisons.


@of_complex(np.linalg.norm)
def _norm(z: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expr:
    z = as_complex(z)
    of_matrix = z.ndim == 2 if axis is None else np.size(axis) == 2
    if of_matrix and ord in ("nuc", 2):  # the real form has each singular value twice
        return build(np.linalg.norm, real_form(z), ord, axis, keepdims) / (2 if ord == "nuc" else 1)
    if ord not in (None, "fro", 2):
        return build(np.linalg.norm, abs(z), ord, axis, keepdims)
    axes = range(z.ndim) if axis is None else sorted(np.atleast_1d(axis) % z.ndim)
    length = Length(parts_of(z), (*map(int, axes), z.ndim))
    return reshaped(length, length.kept[:-1]) if keepdims else length


@of_complex(np.var)
def _var(z: Any, axis: Any = None, **options: Any) -> Expr:
    return functools.reduce(operator.add, (half.var(axis, **options) for half in as_complex(z).args))


@of_complex(np.equal)
def _equal(a: Any, b: Any) -> Comparison:
    shape = _add(-1, a, b).shape
    equality = ComplexEquality(parts_of(a), "==", parts_of(b), (*shape, 2))
    equality.alias = Alias(np.equal, [a, b])
    return equality


@of_complex(np.less, np.less_equal, np.greater, np.greater_equal)
def _ordered(a: Any, b: Any) -> Expr:
    raise ModelError("Complex numbers have no order. Compare abs(z), z.real or z.imag.")


_FAMILIES: dict[Rule, str] = {
    each_half: "cumsum",
    _reduced: "sum mean",
    joined_halves: "block",
    _bilinear: "inner outer kron tensordot",
}
for _family, _names in _FAMILIES.items():
    RULES |= {getattr(np, name): functools.partial(_family, getattr(np, name)) for name in _names.split()}
RULES |= {
    operator.getitem: functools.partial(rearranged, operator.getitem),
    np.add: functools.partial(_add, 1),
    np.subtract: functools.partial(_add, -1),
    np.linalg.outer: functools.partial(_bilinear, np.outer),
    np.linalg.tensordot: functools.partial(_bilinear, np.tensordot),
    np.copy: as_complex,
    np.positive: as_complex,
    np.negative: lambda z: _multiply(z, -1.0),
    np.reciprocal: lambda z: 1 / z,
    np.square: lambda z: z * z,
    np.sqrt: lambda z: _power(z, 0.5),
    np.sign: lambda z: z / (abs(z) ** 2) ** 0.5,
    np.log2: lambda z: _log(z) / np.log(2),
    np.log10: lambda z: _log(z) / np.log(10),
    np.sin: lambda z: -1j * _sinh(1j * z),
    np.cos: lambda z: _cosh(1j * z),
    np.tan: lambda z: -1j * _tanh(1j * z),
    np.std: lambda z, axis=None, **options: _var(z, axis, **options) ** 0.5,
    np.log1p: lambda z: _log(1 + z),
    np.expm1: lambda z: _exp(z) - 1,
}
