"""Polynomials: np.polyval's family, np.poly1d, and the series of numpy.polynomial."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import polynomial

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import Alias
from apsmodel.language.expression import Expr, UntraceableError
from apsmodel.language.nodes import holds_expressions
from apsmodel.tracing.rules.complexes import of_either, operand
from apsmodel.tracing.rules.tables import fixed_points


def _coefficients(p: Any) -> Any:
    return np.atleast_1d(operand(p.coeffs if isinstance(p, np.poly1d | _Poly1d) else p))


@of_either(np.polyval)
def _polyval(p: Any, x: Any) -> Expr:
    first, *rest = _coefficients(p)
    x = operand(x)
    return functools.reduce(lambda total, c: total * x + c, rest, first) if rest else first + 0.0 * x


@of_either(np.polyder)
def _polyder(p: Any, m: int = 1) -> Any:
    p = _coefficients(p)
    return p[: len(p) - m] * np.polyder(np.ones(len(p)), m)


@of_either(np.polyint)
def _polyint(p: Any, m: int = 1, k: Any = None) -> Any:
    p = _coefficients(p)
    for constant in np.broadcast_to(operand(0.0 if k is None else k), m) if m else ():
        p = np.append(p / np.arange(len(p), 0, -1), constant)
    return p


def _combined(function: Any, a1: Any, a2: Any) -> Any:
    a, b = _coefficients(a1), _coefficients(a2)
    return function(*(np.pad(p, (max(len(a), len(b)) - len(p), 0)) for p in (a, b)))


of_either(np.polyadd)(partial(_combined, np.add))
of_either(np.polysub)(partial(_combined, np.subtract))


@of_either(np.polymul)
def _polymul(a1: Any, a2: Any) -> Any:
    factors: Any = (p if isinstance(p, Expr) else np.poly1d(p).coeffs for p in map(_coefficients, (a1, a2)))
    return np.convolve(*factors)


@of_either(np.poly)
def _poly(seq_of_zeros: Any) -> Any:
    if np.ndim(roots := operand(seq_of_zeros)) != 1:
        raise UntraceableError("np.poly is traced for a vector of roots.")
    return functools.reduce(np.convolve, (np.append(1.0, -root) for root in roots))


def _fit(function: Any, x: Any, y: Any, deg: Any, *, w: Any = None) -> Any:
    """A least-squares fit is linear in the values."""
    x, descending = fixed_points(x, function.__name__), function is np.polyfit
    if holds_expressions(w) or np.ndim(deg):
        raise UntraceableError(f"{function.__name__} is traced in its values, for one degree.")
    basis = (np.vander if descending else _VANDERS[function])(x, deg + descending)
    weights = np.ones(len(x)) if w is None else np.asarray(w)
    basis = basis * weights[:, None]
    scales = np.linalg.norm(basis, axis=0)
    return (np.linalg.pinv(basis / scales) * weights / scales[:, None]) @ operand(y)


of_either(np.polyfit)(partial(_fit, np.polyfit))


@dataclass(frozen=True, eq=False)
class _Poly1d:
    """An np.poly1d whose coefficients vary."""

    coeffs: Any

    c = coef = coefficients = property(lambda self: self.coeffs)
    order = property(lambda self: len(self.coeffs) - 1)

    def __call__(self, val: Any) -> Any:
        return _polyval(self, val)

    def deriv(self, m: int = 1) -> _Poly1d:
        return _Poly1d(_polyder(self, m))

    def integ(self, m: int = 1, k: Any = 0) -> _Poly1d:
        return _Poly1d(_polyint(self, m, k))

    def __add__(self, other: Any) -> _Poly1d:
        return _Poly1d(_combined(np.add, self, other))

    def __sub__(self, other: Any) -> _Poly1d:
        return _Poly1d(_combined(np.subtract, self, other))

    def __mul__(self, other: Any) -> _Poly1d:
        return _Poly1d(_polymul(self, other))

    __radd__, __rmul__ = __add__, __mul__


@of_either(np.poly1d)
def _poly1d(c_or_r: Any, r: bool = False) -> _Poly1d:
    return _Poly1d(_poly(c_or_r) if r else _coefficients(c_or_r))


of_either(np.poly1d.__call__)(_polyval)


# numpy.polynomial. Each basis has p[k + 1] = (a x + b) p[k] - c p[k - 1], with p[0] = 1.

_BASES: dict[Any, tuple[Any, str, Any]] = {
    polynomial.Polynomial: (polynomial.polynomial, "poly", lambda k: (1, 0, 0)),
    polynomial.Chebyshev: (polynomial.chebyshev, "cheb", lambda k: (2 if k else 1, 0, 1)),
    polynomial.Legendre: (polynomial.legendre, "leg", lambda k: ((2 * k + 1) / (k + 1), 0, k / (k + 1))),
    polynomial.Hermite: (polynomial.hermite, "herm", lambda k: (2, 0, 2 * k)),
    polynomial.HermiteE: (polynomial.hermite_e, "herme", lambda k: (1, 0, k)),
    polynomial.Laguerre: (
        polynomial.laguerre,
        "lag",
        lambda k: (-1 / (k + 1), (2 * k + 1) / (k + 1), k / (k + 1)),
    ),
}


def _own(kind: Any, name: str) -> Any:
    module, prefix, _ = _BASES[kind]
    return getattr(module, prefix + name)


def _vander(kind: Any, x: Any, deg: int) -> Any:
    x = np.atleast_1d(operand(x))
    if not isinstance(x, Expr):
        return _own(kind, "vander")(x, deg)
    columns: list[Any] = [np.ones(x.shape)]
    for k in range(deg):
        a, b, c = _BASES[kind][2](k)
        columns.append((a * x + b) * columns[k] - (c * columns[k - 1] if k and c else 0))
    return np.stack(columns, -1)


def _value(kind: Any, x: Any, c: Any) -> Any:
    x, c = operand(x), _coefficients(c)
    result = np.tensordot(c, _vander(kind, x.ravel(), len(c) - 1), (0, 1)).reshape(c.shape[1:] + x.shape)
    if isinstance(result, Expr) and result.args:
        result.alias = Alias(_own(kind, "val"), [x, c])
    return result


def _value_in_plane(kind: Any, x: Any, y: Any, c: Any) -> Any:
    x, y, c = operand(x), operand(y), operand(c)
    if x.shape != y.shape or c.ndim != 2:
        raise ShapeError(f"A series in the plane has shapes {x.shape}, {y.shape} and {c.shape}.")
    across, up = (_vander(kind, z.ravel(), n - 1) for z, n in zip((x, y), c.shape, strict=True))
    return ((across @ c) * up).sum(-1).reshape(x.shape)


def _derivative(kind: Any, c: Any, m: int = 1, scl: float = 1) -> Any:
    c = _coefficients(c)
    return np.tensordot(_own(kind, "der")(np.eye(len(c)), m, scl), c, 1)


def _integral(kind: Any, c: Any, m: int = 1, *, lbnd: float = 0, scl: float = 1) -> Any:
    c = _coefficients(c)
    return np.tensordot(_own(kind, "int")(np.eye(len(c)), m, lbnd=lbnd, scl=scl), c, 1)


@dataclass(frozen=True, eq=False)
class _Series:
    """A series whose coefficients vary. `frame` is one of its kind, with its domain and window."""

    frame: Any
    coef: Any

    def __call__(self, arg: Any) -> Any:
        offset, scale = self.frame.mapparms()
        return _value(type(self.frame), offset + scale * operand(arg), self.coef)

    def deriv(self, m: int = 1) -> _Series:
        return replace(self, coef=_derivative(type(self.frame), self.coef, m, self.frame.mapparms()[1]))

    def integ(self, m: int = 1) -> _Series:
        return replace(self, coef=_integral(type(self.frame), self.coef, m, scl=1 / self.frame.mapparms()[1]))


def _series(kind: Any, coef: Any, domain: Any = None, window: Any = None) -> _Series:
    if holds_expressions([domain, window]):
        raise UntraceableError(f"{kind.__name__} is traced in its coefficients, on a fixed domain.")
    return _Series(kind([0.0], domain, window), _coefficients(coef))


@of_either(polynomial.Polynomial.__call__)
def _at(series: Any, arg: Any) -> Any:
    if type(series) not in _BASES:
        raise UntraceableError(f"A {type(series).__name__} cannot be applied to an expression.")
    return _Series(series, series.coef)(arg)


_VANDERS = {_own(kind, "fit"): _own(kind, "vander") for kind in _BASES}
_RULES: dict[str, Any] = {
    "val": _value,
    "val2d": _value_in_plane,
    "vander": _vander,
    "der": _derivative,
    "int": _integral,
}
for _kind in _BASES:
    of_either(_kind)(partial(_series, _kind))
    of_either(_own(_kind, "fit"))(partial(_fit, _own(_kind, "fit")))
    for _name, _rule in _RULES.items():
        of_either(_own(_kind, _name))(partial(_rule, _kind))
