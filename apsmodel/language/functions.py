"""The entrywise functions, each with its first and second partial derivatives."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

Rule = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Function:
    """An entrywise function. Each derivative is a function of all the arguments and then the value.

    `partials` has one an argument. `seconds` has those that are not zero, by pairs (i, j) with i <= j.
    """

    name: str
    value: Callable[..., Any]
    partials: tuple[Rule, ...]
    seconds: Mapping[tuple[int, int], Rule]
    kinked: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


FUNCTIONS: dict[str, Function] = {}
UFUNCS: dict[Any, Function] = {}


def _named(name: str) -> Function:
    return FUNCTIONS[name]


def define(
    ufunc: Any,
    *partials: Rule,
    aa: Rule | None = None,
    ab: Rule | None = None,
    bb: Rule | None = None,
    fast: Any = None,
    kinked: bool = False,
) -> Function:
    """`aa`, `ab` and `bb` are the second partials. `fast` is an equal function that is quicker on scalars."""
    seconds = {pair: rule for pair, rule in {(0, 0): aa, (0, 1): ab, (1, 1): bb}.items() if rule}
    function = Function(ufunc.__name__.lstrip("_"), fast or ufunc, partials, seconds, kinked)
    FUNCTIONS[function.name] = function
    return function


def _define(ufunc: Any, *partials: Rule, **options: Any) -> Function:
    """A ufunc whose builder is just its function."""
    UFUNCS[ufunc] = define(ufunc, *partials, **options)
    return UFUNCS[ufunc]


def _bell(a: Any) -> Any:
    return np.exp(-a * a) * (2 / np.sqrt(np.pi))


def _normal(a: Any) -> Any:
    return np.exp(-a * a / 2) / np.sqrt(2 * np.pi)


def _hazard(a: Any) -> Any:
    """The slope of log_ndtr, in a form that keeps its digits far into the lower tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-a / np.sqrt(2))


def _logistic(a: Any) -> Any:
    return special.expit(a) * special.expit(-a)


def over(a: Any, b: Any) -> Any:
    """a / b, and zero where a is."""
    return a / (b + (a == 0) * (b == 0))


MULTIPLY = _define(
    np.multiply, lambda a, b, f: b, lambda a, b, f: a, ab=lambda a, b, f: 1.0, fast=operator.mul
)
DIVIDE = _define(
    np.divide,
    lambda a, b, f: 1 / b,
    lambda a, b, f: -f / b,
    ab=lambda a, b, f: -1 / (b * b),
    bb=lambda a, b, f: 2 * f / (b * b),
    fast=operator.truediv,
)
POWER = _define(
    np.power,
    lambda a, b, f: b * a ** (b - (b != 0)),  # a**0 has slope 0 at a = 0 too
    lambda a, b, f: special.xlogy(f, a),
    aa=lambda a, b, f: b * (b - 1) * a ** ((b - 2) * (b != 0) * (b != 1)),
    ab=lambda a, b, f: a ** (b - 1) + b * special.xlogy(a ** (b - 1), a),
    bb=lambda a, b, f: special.xlogy(special.xlogy(f, a), a),
    fast=operator.pow,
)
SQUARE = _define(np.square, lambda a, f: a + a, aa=lambda a, f: 2.0, fast=lambda a: a * a)
SQRT = _define(np.sqrt, lambda a, f: 0.5 / f, aa=lambda a, f: -0.25 / (a * f))
_define(np.exp, lambda a, f: f, aa=lambda a, f: f)
_define(np.log, lambda a, f: 1 / a, aa=lambda a, f: -1 / (a * a))
_define(np.log1p, lambda a, f: 1 / (1 + a), aa=lambda a, f: -1 / (1 + a) ** 2)
_define(
    np.logaddexp,
    lambda a, b, f: np.exp(a - f),
    lambda a, b, f: np.exp(b - f),
    aa=lambda a, b, f: np.exp(a - f + (b - f)),
    ab=lambda a, b, f: -np.exp(a - f + (b - f)),
    bb=lambda a, b, f: np.exp(a - f + (b - f)),
)
_define(
    np.hypot,
    lambda a, b, f: a / f,
    lambda a, b, f: b / f,
    aa=lambda a, b, f: (b / f) ** 2 / f,
    ab=lambda a, b, f: -(a / f) * (b / f) / f,
    bb=lambda a, b, f: (a / f) ** 2 / f,
)
ABS = _define(np.absolute, lambda a, f: 1.0 - 2.0 * (a < 0), fast=abs, kinked=True)
MAXIMUM = _define(np.maximum, lambda a, b, f: 1.0 * (a >= b), lambda a, b, f: 1.0 * (a < b), kinked=True)
MINIMUM = _define(np.minimum, lambda a, b, f: 1.0 * (a <= b), lambda a, b, f: 1.0 * (a > b), kinked=True)

_define(np.cbrt, lambda a, f: 1 / (3 * f * f), aa=lambda a, f: -2 / (9 * a * f * f))
_define(np.reciprocal, lambda a, f: -f * f, aa=lambda a, f: 2 * f * f * f)
_define(np.exp2, lambda a, f: f * np.log(2), aa=lambda a, f: f * np.log(2) ** 2)
_define(np.expm1, lambda a, f: np.exp(a), aa=lambda a, f: np.exp(a))
_define(np.log2, lambda a, f: 1 / (a * np.log(2)), aa=lambda a, f: -1 / (a * a * np.log(2)))
_define(np.log10, lambda a, f: 1 / (a * np.log(10)), aa=lambda a, f: -1 / (a * a * np.log(10)))
_define(np.sin, lambda a, f: np.cos(a), aa=lambda a, f: -f)
_define(np.cos, lambda a, f: -np.sin(a), aa=lambda a, f: -f)
_define(np.tan, lambda a, f: 1 + f * f, aa=lambda a, f: 2 * f * (1 + f * f))
_define(np.arcsin, lambda a, f: 1 / np.sqrt(1 - a * a), aa=lambda a, f: a / (1 - a * a) ** 1.5)
_define(np.arccos, lambda a, f: -1 / np.sqrt(1 - a * a), aa=lambda a, f: -a / (1 - a * a) ** 1.5)
_define(np.arctan, lambda a, f: 1 / (1 + a * a), aa=lambda a, f: -2 * a / (1 + a * a) ** 2)
_define(
    np.arctan2,
    lambda a, b, f: b / (a * a + b * b),
    lambda a, b, f: -a / (a * a + b * b),
    aa=lambda a, b, f: -2 * a * b / (a * a + b * b) ** 2,
    ab=lambda a, b, f: (a * a - b * b) / (a * a + b * b) ** 2,
    bb=lambda a, b, f: 2 * a * b / (a * a + b * b) ** 2,
)
_define(np.sinh, lambda a, f: np.cosh(a), aa=lambda a, f: f)
_define(np.cosh, lambda a, f: np.sinh(a), aa=lambda a, f: f)
_define(np.tanh, lambda a, f: 1 - f * f, aa=lambda a, f: -2 * f * (1 - f * f))
_define(np.arcsinh, lambda a, f: 1 / np.hypot(1, a), aa=lambda a, f: -a / np.hypot(1, a) ** 3)
_define(np.arccosh, lambda a, f: 1 / np.sqrt(a * a - 1), aa=lambda a, f: -a / (a * a - 1) ** 1.5)
_define(np.arctanh, lambda a, f: 1 / (1 - a * a), aa=lambda a, f: 2 * a / (1 - a * a) ** 2)
_define(special.expit, lambda a, f: f * special.expit(-a), aa=lambda a, f: -_logistic(a) * np.tanh(a / 2))
_define(special.log_expit, lambda a, f: special.expit(-a), aa=lambda a, f: -_logistic(a))
_define(special.logit, lambda a, f: 1 / (a * (1 - a)), aa=lambda a, f: (2 * a - 1) / (a * (1 - a)) ** 2)
_define(special.erf, lambda a, f: _bell(a), aa=lambda a, f: -2 * a * _bell(a))
_define(special.erfc, lambda a, f: -_bell(a), aa=lambda a, f: 2 * a * _bell(a))
_define(
    special.erfcx,
    lambda a, f: 2 * a * f - 2 / np.sqrt(np.pi),
    aa=lambda a, f: 2 * f + 4 * a * (a * f - 1 / np.sqrt(np.pi)),
)
_define(special.erfinv, lambda a, f: 1 / _bell(f), aa=lambda a, f: 2 * f / _bell(f) ** 2)
_define(special.ndtr, lambda a, f: _normal(a), aa=lambda a, f: -a * _normal(a))
_define(special.log_ndtr, lambda a, f: _hazard(a), aa=lambda a, f: -_hazard(a) * (a + _hazard(a)))
_define(special.ndtri, lambda a, f: 1 / _normal(f), aa=lambda a, f: f / _normal(f) ** 2)
_define(
    special.gamma,
    lambda a, f: f * special.psi(a),
    aa=lambda a, f: f * (special.psi(a) ** 2 + special.polygamma(1, a)),
)
_define(special.gammaln, lambda a, f: special.psi(a), aa=lambda a, f: special.polygamma(1, a))
_define(special.psi, lambda a, f: special.polygamma(1, a), aa=lambda a, f: special.polygamma(2, a))
_define(special.entr, lambda a, f: -1 - np.log(a), aa=lambda a, f: -1 / a)
_define(
    special.xlogy,
    lambda a, b, f: np.log(b),
    lambda a, b, f: over(a, b),
    ab=lambda a, b, f: 1 / b,
    bb=lambda a, b, f: -over(a, b * b),
)
_define(
    special.rel_entr,
    lambda a, b, f: 1 + np.log(a / b),
    lambda a, b, f: -over(a, b),
    aa=lambda a, b, f: 1 / a,
    ab=lambda a, b, f: -1 / b,
    bb=lambda a, b, f: over(a, b * b),
)
_define(
    special.kl_div,
    lambda a, b, f: np.log(a / b),
    lambda a, b, f: 1 - over(a, b),
    aa=lambda a, b, f: 1 / a,
    ab=lambda a, b, f: -1 / b,
    bb=lambda a, b, f: over(a, b * b),
)
_define(
    special.huber,
    lambda d, r, f: np.maximum(np.abs(r) - d, 0.0),
    lambda d, r, f: np.clip(r, -d, d),
    aa=lambda d, r, f: -1.0 * (np.abs(r) > d),
    ab=lambda d, r, f: np.sign(r) * (np.abs(r) > d),
    bb=lambda d, r, f: 1.0 * (np.abs(r) <= d),
)
_define(
    special.pseudo_huber,
    lambda d, r, f: 2 * f / d - r * r / np.hypot(d, r),
    lambda d, r, f: d * r / np.hypot(d, r),
    aa=lambda d, r, f: 3 * d / np.hypot(d, r) - (d / np.hypot(d, r)) ** 3 - 2,
    ab=lambda d, r, f: (r / np.hypot(d, r)) ** 3,
    bb=lambda d, r, f: (d / np.hypot(d, r)) ** 3,
)
_define(special.j1, lambda a, f: special.jvp(1, a), aa=lambda a, f: special.jvp(1, a, 2))
_define(special.j0, lambda a, f: -special.j1(a), aa=lambda a, f: -special.jvp(1, a))
_define(special.i0, lambda a, f: special.i1(a), aa=lambda a, f: special.ivp(1, a))
