"""The entrywise functions, each with its partial derivatives."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True, eq=False)
class Function:
    """`partials` has one function an argument, of all the arguments and then the value."""

    name: str
    value: Callable[..., Any]
    partials: tuple[Callable[..., Any], ...]
    kinked: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


FUNCTIONS: dict[str, Function] = {}
UFUNCS: dict[Any, Function] = {}


def _named(name: str) -> Function:
    return FUNCTIONS[name]


def _define(ufunc: Any, *partials: Callable[..., Any], fast: Any = None, kinked: bool = False) -> Function:
    """`fast` is an equal function that is quicker on scalars."""
    function = Function(ufunc.__name__.lstrip("_"), fast or ufunc, partials, kinked)
    FUNCTIONS[function.name] = UFUNCS[ufunc] = function
    return function


def _bell(a: Any) -> Any:
    return np.exp(-a * a) * (2 / np.sqrt(np.pi))


MULTIPLY = _define(np.multiply, lambda a, b, f: b, lambda a, b, f: a, fast=operator.mul)
DIVIDE = _define(np.divide, lambda a, b, f: 1 / b, lambda a, b, f: -f / b, fast=operator.truediv)
POWER = _define(
    np.power,
    lambda a, b, f: b * a ** (b - (b != 0)),  # a**0 has slope 0 at a = 0 too
    lambda a, b, f: special.xlogy(f, a),
    fast=operator.pow,
)
SQUARE = _define(np.square, lambda a, f: a + a, fast=lambda a: a * a)
SQRT = _define(np.sqrt, lambda a, f: 0.5 / f)
_define(np.exp, lambda a, f: f)
_define(np.log, lambda a, f: 1 / a)
_define(np.log1p, lambda a, f: 1 / (1 + a))
_define(np.logaddexp, lambda a, b, f: np.exp(a - f), lambda a, b, f: np.exp(b - f))
_define(np.hypot, lambda a, b, f: a / f, lambda a, b, f: b / f)
ABS = _define(np.absolute, lambda a, f: np.where(a < 0, -1.0, 1.0), fast=abs, kinked=True)
MAXIMUM = _define(np.maximum, lambda a, b, f: 1.0 * (a >= b), lambda a, b, f: 1.0 * (a < b), kinked=True)
MINIMUM = _define(np.minimum, lambda a, b, f: 1.0 * (a <= b), lambda a, b, f: 1.0 * (a > b), kinked=True)

_define(np.cbrt, lambda a, f: 1 / (3 * f * f))
_define(np.reciprocal, lambda a, f: -f * f)
_define(np.exp2, lambda a, f: f * np.log(2))
_define(np.expm1, lambda a, f: np.exp(a))
_define(np.log2, lambda a, f: 1 / (a * np.log(2)))
_define(np.log10, lambda a, f: 1 / (a * np.log(10)))
_define(np.sin, lambda a, f: np.cos(a))
_define(np.cos, lambda a, f: -np.sin(a))
_define(np.tan, lambda a, f: 1 + f * f)
_define(np.arcsin, lambda a, f: 1 / np.sqrt(1 - a * a))
_define(np.arccos, lambda a, f: -1 / np.sqrt(1 - a * a))
_define(np.arctan, lambda a, f: 1 / (1 + a * a))
_define(np.arctan2, lambda a, b, f: b / (a * a + b * b), lambda a, b, f: -a / (a * a + b * b))
_define(np.sinh, lambda a, f: np.cosh(a))
_define(np.cosh, lambda a, f: np.sinh(a))
_define(np.tanh, lambda a, f: 1 - f * f)
_define(np.arcsinh, lambda a, f: 1 / np.hypot(1, a))
_define(np.arccosh, lambda a, f: 1 / np.sqrt(a * a - 1))
_define(np.arctanh, lambda a, f: 1 / (1 - a * a))
_define(special.expit, lambda a, f: f * special.expit(-a))
_define(special.log_expit, lambda a, f: special.expit(-a))
_define(special.logit, lambda a, f: 1 / (a * (1 - a)))
_define(special.erf, lambda a, f: _bell(a))
_define(special.erfc, lambda a, f: -_bell(a))
_define(special.erfcx, lambda a, f: 2 * a * f - 2 / np.sqrt(np.pi))
_define(special.erfinv, lambda a, f: 1 / _bell(f))
_define(special.ndtr, lambda a, f: np.exp(-a * a / 2) / np.sqrt(2 * np.pi))
_define(special.log_ndtr, lambda a, f: np.exp(-a * a / 2 - f) / np.sqrt(2 * np.pi))
_define(special.gamma, lambda a, f: f * special.psi(a))
_define(special.gammaln, lambda a, f: special.psi(a))
_define(special.psi, lambda a, f: special.polygamma(1, a))
_define(special.entr, lambda a, f: -1 - np.log(a))
_define(special.xlogy, lambda a, b, f: np.log(b), lambda a, b, f: np.where(a == 0, 0.0, a / b))
_define(special.rel_entr, lambda a, b, f: 1 + np.log(a / b), lambda a, b, f: -a / b)
_define(special.kl_div, lambda a, b, f: np.log(a / b), lambda a, b, f: 1 - a / b)
_define(special.huber, lambda d, r, f: np.maximum(np.abs(r) - d, 0.0), lambda d, r, f: np.clip(r, -d, d))
_define(
    special.pseudo_huber,
    lambda d, r, f: 2 * f / d - r * r / np.hypot(d, r),
    lambda d, r, f: d * r / np.hypot(d, r),
)
_define(special.ndtri, lambda a, f: np.exp(f * f / 2) * np.sqrt(2 * np.pi))
_define(special.j1, lambda a, f: special.jvp(1, a))
_define(special.j0, lambda a, f: -special.j1(a))
_define(special.i0, lambda a, f: special.i1(a))
