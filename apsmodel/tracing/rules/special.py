"""More of scipy.special. The commonest functions are with NumPy's, in `language.functions`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from apsmodel.language.arithmetic import apply
from apsmodel.language.complexes import Complex, both_halves
from apsmodel.language.expression import BUILDERS, Expr, UntraceableError, builds
from apsmodel.language.functions import Function, Rule, define, over
from apsmodel.language.nodes import Elementwise, as_expr
from apsmodel.tracing.rules.complexes import of_either, operand

_ROOT_PI = np.sqrt(np.pi)
_NEAR_ZERO = 0.1  # within this, log(1 + u) / u is summed as a series, where its closed form would cancel


def _smooth(value: Any, *partials: Rule, **seconds: Any) -> None:
    builds(value)(partial(apply, define(value, *partials, **seconds)))


def _in_last(value: Any, slope: Rule, second: Rule) -> None:
    """A function whose earlier arguments, such as an order, have no derivative in closed form."""
    count = value.nin
    function = define(value, *[_unknown] * (count - 1), slope)
    function.seconds[count - 1, count - 1] = second  # type: ignore[index]
    builds(value)(partial(_with_fixed_orders, function))


def _unknown(*_: Any) -> Any:
    raise AssertionError("The builder lets only the last argument vary.")


def _with_fixed_orders(function: Function, *inputs: Any) -> Expr:
    args = tuple(map(as_expr, inputs))
    if any(arg.degree for arg in args[:-1]):
        raise UntraceableError(f"{function.name} is traced in its last argument only.")
    return Elementwise(function, args, np.broadcast_shapes(*(arg.shape for arg in args)))


def _trigamma(a: Any) -> Any:
    return special.zeta(2, a) if np.all(a > 0) else special.polygamma(1, a)


def _beta_slope(a: Any, b: Any) -> Any:
    return special.psi(a) - special.psi(a + b)


_smooth(
    special.betaln,
    lambda a, b, f: _beta_slope(a, b),
    lambda a, b, f: _beta_slope(b, a),
    aa=lambda a, b, f: _trigamma(a) - _trigamma(a + b),
    ab=lambda a, b, f: -_trigamma(a + b),
    bb=lambda a, b, f: _trigamma(b) - _trigamma(a + b),
)
_smooth(
    special.xlog1py,
    lambda a, b, f: np.log1p(b),
    lambda a, b, f: over(a, 1 + b),
    ab=lambda a, b, f: 1 / (1 + b),
    bb=lambda a, b, f: -over(a, (1 + b) ** 2),
)
_smooth(special.exprel, lambda a, f: special.hyp1f1(2, 3, a) / 2, aa=lambda a, f: special.hyp1f1(3, 4, a) / 3)
_smooth(special.dawsn, lambda a, f: 1 - 2 * a * f, aa=lambda a, f: (4 * a * a - 2) * f - 2 * a)
_smooth(
    special.erfi, lambda a, f: 2 / _ROOT_PI * np.exp(a * a), aa=lambda a, f: 4 / _ROOT_PI * a * np.exp(a * a)
)
_smooth(
    special.erfcinv,
    lambda a, f: -_ROOT_PI / 2 * np.exp(f * f),
    aa=lambda a, f: np.pi / 2 * f * np.exp(2 * f * f),
)
_smooth(special.exp1, lambda a, f: -np.exp(-a) / a, aa=lambda a, f: np.exp(-a) * (a + 1) / (a * a))
_smooth(special.expi, lambda a, f: np.exp(a) / a, aa=lambda a, f: np.exp(a) * (a - 1) / (a * a))
_smooth(
    special.ellipk,
    lambda m, f: np.pi / 8 * special.hyp2f1(1.5, 1.5, 2, m),
    aa=lambda m, f: 9 * np.pi / 64 * special.hyp2f1(2.5, 2.5, 3, m),
)
_smooth(
    special.ellipe,
    lambda m, f: -np.pi / 8 * special.hyp2f1(0.5, 1.5, 2, m),
    aa=lambda m, f: -3 * np.pi / 64 * special.hyp2f1(1.5, 2.5, 3, m),
)

for _bessel, _slopes in (
    (special.jv, special.jvp),
    (special.yv, special.yvp),
    (special.iv, special.ivp),
    (special.kv, special.kvp),
):
    _in_last(_bessel, lambda v, z, f, d=_slopes: d(v, z), lambda v, z, f, d=_slopes: d(v, z, 2))


def _neighbours(v: Any, z: Any, k: int) -> Any:
    return special.ive(v - k, z) + special.ive(v + k, z)


_in_last(
    special.ive,
    lambda v, z, f: _neighbours(v, z, 1) / 2 - np.sign(z) * f,
    lambda v, z, f: _neighbours(v, z, 2) / 4 - np.sign(z) * _neighbours(v, z, 1) + 1.5 * f,
)


# Distribution functions, whose slopes are densities.


def _gamma_density(a: Any, x: Any) -> Any:
    return np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a))


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    return np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))


def _t_density(df: Any, t: Any) -> Any:
    return np.exp(-(df + 1) / 2 * np.log1p(t * t / df) - special.betaln(0.5, df / 2)) / np.sqrt(df)


for _cumulative, _sign in ((special.gammainc, 1), (special.gammaincc, -1)):
    _in_last(
        _cumulative,
        lambda a, x, f, sign=_sign: sign * _gamma_density(a, x),
        lambda a, x, f, sign=_sign: sign * _gamma_density(a, x) * (over(a - 1, x) - 1),
    )
_in_last(
    special.betainc,
    lambda a, b, x, f: _beta_density(a, b, x),
    lambda a, b, x, f: _beta_density(a, b, x) * (over(a - 1, x) - over(b - 1, 1 - x)),
)
_in_last(
    special.stdtr,
    lambda df, t, f: _t_density(df, t),
    lambda df, t, f: -_t_density(df, t) * (df + 1) * t / (df + t * t),
)


def _logrel(u: Any, order: int = 0) -> Any:
    """log(1 + u) / u, or its derivative of this order."""
    near = np.abs(u) < _NEAR_ZERO
    far = np.where(near, 1.0, u)
    closed = np.log1p(far) / far
    for k in range(1, order + 1):  # differentiate u f = log(1 + u)
        closed = ((-1) ** (k - 1) / (1 + far) ** k - k * closed) / far
    series = (1, -1 / 2, 2 / 3)[order] * special.hyp2f1(order + 1, order + 1, order + 2, -u * near)
    return np.where(near, series, closed)[()]


_LOGREL = define(_logrel, lambda u, f: _logrel(u, 1), aa=lambda u, f: _logrel(u, 2))


def log1p_over(c: Any, z: Any) -> Any:
    """log(1 + c z) / c, which is smooth through c = 0."""
    return z * apply(_LOGREL, c * z)


def _faddeeva(x: Any, y: Any, order: int) -> Any:
    z = x + 1j * y
    w = special.wofz(z)
    slope = 2j / _ROOT_PI - 2 * z * w
    return (w, slope, -2 * (w + z * slope))[order]


def _half_of_faddeeva(name: str, factor: complex) -> Function:
    """The real part of a multiple of it. A slope along the imaginary axis is i times that along the real."""

    def rule(order: int, turns: int) -> Rule:
        return lambda x, y, f=None: np.real(factor * 1j**turns * _faddeeva(x, y, order))

    value = rule(0, 0)
    value.__name__ = name
    return define(value, rule(1, 0), rule(1, 1), aa=rule(2, 0), ab=rule(2, 1), bb=rule(2, 2))


_WOFZ = _half_of_faddeeva("wofz_real", 1), _half_of_faddeeva("wofz_imag", -1j)


@of_either(special.wofz)
def _wofz(z: Any) -> Complex:
    real, imag = (apply(half, *both_halves(z)) for half in _WOFZ)
    return Complex(real, imag)


@builds(special.voigt_profile)
def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Expr:
    width = operand(sigma) * np.sqrt(2)
    return apply(_WOFZ[0], operand(x) / width, operand(gamma) / width) / (width * _ROOT_PI)


def _polygamma(n: Any, x: Any) -> Any:
    return special.polygamma(n, x)[()]


_polygamma.nin = 2  # type: ignore[attr-defined]
_in_last(_polygamma, lambda n, x, f: _polygamma(n + 1, x), lambda n, x, f: _polygamma(n + 2, x))


def _binomial(n: Any, k: Any) -> Any:
    return np.exp(-special.betaln(n - k + 1, k + 1)) / (n + 1)


def _boxcox(logarithm: Any, power: Any) -> Any:
    return logarithm * special.exprel(power * logarithm)


_SPELT: dict[Any, Rule] = {
    special.beta: lambda a, b: np.exp(special.betaln(a, b)),
    special.binom: _binomial,
    special.comb: _binomial,
    special.boxcox: lambda x, power: _boxcox(np.log(x), power),
    special.boxcox1p: lambda x, power: _boxcox(np.log1p(x), power),
    special.inv_boxcox: lambda y, power: np.exp(log1p_over(power, y)),
    special.inv_boxcox1p: lambda y, power: np.expm1(log1p_over(power, y)),
    special.exp10: lambda a: 10.0**a,
    special.exp2: np.exp2,
    special.expm1: np.expm1,
    special.log1p: np.log1p,
    special.cbrt: np.cbrt,
    special.loggamma: special.gammaln,
    special.rgamma: lambda a: 1 / special.gamma(a),
    special.multigammaln: lambda a, d: (
        sum(special.gammaln(a - k / 2) for k in range(int(d))) + d * (d - 1) / 4 * np.log(np.pi)
    ),
    special.polygamma: lambda n, x: BUILDERS[_polygamma](n, x),
    special.chdtr: lambda df, x: special.gammainc(df / 2, x / 2),
    special.chdtrc: lambda df, x: special.gammaincc(df / 2, x / 2),
    special.i0e: partial(special.ive, 0),
    special.i1e: partial(special.ive, 1),
    special.i1: partial(special.iv, 1),
    special.k0: partial(special.kv, 0),
    special.k1: partial(special.kv, 1),
    special.y0: partial(special.yv, 0),
    special.y1: partial(special.yv, 1),
}
if hasattr(special, "softplus"):  # since SciPy 1.15
    _SPELT[special.softplus] = partial(np.logaddexp, 0.0)
for _function, _rule in _SPELT.items():
    builds(_function)(lambda *args, rule=_rule: rule(*map(operand, args)))
