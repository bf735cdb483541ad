"""The common distributions in their standard forms, as functions of z and then of SciPy's shapes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special as sc

from apsmodel.language.domains import FILLED, within
from apsmodel.tracing.rules.special import log1p_over

Formula = Callable[..., Any]
_HALF_LOG_TAU = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Law:
    """A distribution. The functions that are left out follow from the others.

    Attributes
    ----------
    support : callable
        The lower and upper ends, of the shapes. None is no end.
    closed : bool
        Whether the density is finite and positive at the ends.
    shapes : str
        A letter for each shape: "p" if it is positive, "u" if in [0, 1], "n" if not negative, and "r" if any.
    margins : callable or None
        Of z and the shapes, for ends that come and go with a shape's sign: what is not negative inside each.
    """

    logpdf: Formula
    cdf: Formula | None = None
    sf: Formula | None = None
    logcdf: Formula | None = None
    logsf: Formula | None = None
    support: Formula = lambda *shapes: (None, None)
    closed: bool = False
    shapes: str = ""
    margins: Formula | None = None

    def formula(self, method: str) -> Formula | None:
        """The function of this name, by the route that keeps most digits."""
        if own := getattr(self, method, None):
            return own
        if method == "pdf":
            return lambda *args: np.exp(self.logpdf(*args))
        if method.startswith("log"):
            plain = self.formula(method[3:])
            return plain and (lambda *args: np.log(plain(*args)))
        other = "sf" if method == "cdf" else "cdf"
        if logarithm := getattr(self, "log" + method):
            return lambda *args: np.exp(logarithm(*args))
        if rest := getattr(self, "log" + other):
            return lambda *args: -np.expm1(rest(*args))
        complement = getattr(self, other)
        return complement and (lambda *args: 1 - complement(*args))


def _positive(*shapes: Any) -> tuple[Any, Any]:
    return 0.0, None


def _unit(*shapes: Any) -> tuple[Any, Any]:
    return 0.0, 1.0


def _normal(z: Any) -> Any:
    return -0.5 * z**2 - _HALF_LOG_TAU


def _gamma(z: Any, a: Any) -> Any:
    return sc.xlogy(a - 1, z) - z - sc.gammaln(a)


def _normal_mass(a: Any, b: Any) -> Any:
    """log(Φ(b) - Φ(a)). log_ndtr keeps its digits in both tails."""
    return sc.log_ndtr(b) + np.log(-np.expm1(sc.log_ndtr(a) - sc.log_ndtr(b)))


def _extreme(z: Any, c: Any) -> Any:
    return log1p_over(-c, z)


def _extreme_margins(z: Any, c: Any) -> tuple[Any, Any]:
    return within(1 - c * z, -z, FILLED[1.0]), within(1 - c * z, z, FILLED[1.0])


def _laplace_tail(z: Any) -> Any:
    """The chance of exceeding z. Its two branches meet with one slope."""
    return within(np.exp(-z) / 2 - 0.5, z, FILLED[0.0]) + within(0.5 - np.exp(z) / 2, -z, FILLED[0.0]) + 0.5


CONTINUOUS = {
    "norm": Law(_normal, sc.ndtr, lambda z: sc.ndtr(-z), sc.log_ndtr, lambda z: sc.log_ndtr(-z)),
    "t": Law(
        lambda z, df: -(df + 1) / 2 * np.log1p(z**2 / df) - sc.betaln(0.5, df / 2) - np.log(df) / 2,
        lambda z, df: sc.stdtr(df, z),
        lambda z, df: sc.stdtr(df, -z),
        shapes="p",
    ),
    "cauchy": Law(
        lambda z: -np.log1p(z**2) - np.log(np.pi),
        lambda z: np.arctan2(1.0, -z) / np.pi,
        lambda z: np.arctan2(1.0, z) / np.pi,
    ),
    "logistic": Law(
        lambda z: sc.log_expit(z) + sc.log_expit(-z),
        sc.expit,
        lambda z: sc.expit(-z),
        sc.log_expit,
        lambda z: sc.log_expit(-z),
    ),
    "laplace": Law(lambda z: -abs(z) - np.log(2), lambda z: _laplace_tail(-z), _laplace_tail),
    "gennorm": Law(lambda z, beta: np.log(beta / 2) - sc.gammaln(1 / beta) - abs(z) ** beta, shapes="p"),
    "gumbel_r": Law(lambda z: -z - np.exp(-z), logcdf=lambda z: -np.exp(-z)),
    "gumbel_l": Law(lambda z: z - np.exp(z), logsf=lambda z: -np.exp(z)),
    "skewnorm": Law(lambda z, a: np.log(2) + _normal(z) + sc.log_ndtr(a * z), shapes="r"),
    "exponnorm": Law(lambda z, K: (0.5 / K - z) / K + sc.log_ndtr(z - 1 / K) - np.log(K), shapes="p"),
    "vonmises": Law(lambda z, kappa: kappa * (np.cos(z) - 1) - np.log(2 * np.pi * sc.i0e(kappa)), shapes="n"),
    "genextreme": Law(
        lambda z, c: (c - 1) * _extreme(z, c) - np.exp(-_extreme(z, c)),
        logcdf=lambda z, c: -np.exp(-_extreme(z, c)),
        shapes="r",
        margins=_extreme_margins,
    ),
    "genpareto": Law(
        lambda z, c: -(c + 1) * log1p_over(c, z),
        logsf=lambda z, c: -log1p_over(c, z),
        support=_positive,
        closed=True,
        shapes="r",
        margins=lambda z, c: (None, _extreme_margins(z, -c)[1]),
    ),
    "expon": Law(lambda z: -z, logsf=lambda z: -z, support=_positive, closed=True),
    "halfnorm": Law(
        lambda z: np.log(2) + _normal(z),
        lambda z: sc.erf(z / np.sqrt(2)),
        lambda z: 2 * sc.ndtr(-z),
        support=_positive,
        closed=True,
    ),
    "halfcauchy": Law(
        lambda z: np.log(2 / np.pi) - np.log1p(z**2),
        lambda z: 2 / np.pi * np.arctan(z),
        support=_positive,
        closed=True,
    ),
    "lomax": Law(
        lambda z, c: np.log(c) - (c + 1) * np.log1p(z),
        logsf=lambda z, c: -c * np.log1p(z),
        support=_positive,
        closed=True,
        shapes="p",
    ),
    "pareto": Law(
        lambda z, b: np.log(b) - (b + 1) * np.log(z),
        logsf=lambda z, b: -b * np.log(z),
        support=lambda b: (1.0, None),
        closed=True,
        shapes="p",
    ),
    "uniform": Law(lambda z: np.zeros(z.shape), lambda z: z, support=_unit, closed=True),
    "truncnorm": Law(
        lambda z, a, b: _normal(z) - _normal_mass(a, b),
        lambda z, a, b: (sc.ndtr(z) - sc.ndtr(a)) * np.exp(-_normal_mass(a, b)),
        lambda z, a, b: (sc.ndtr(-z) - sc.ndtr(-b)) * np.exp(-_normal_mass(a, b)),
        support=lambda a, b: (a, b),
        closed=True,
        shapes="rr",
    ),
    "gamma": Law(
        _gamma, lambda z, a: sc.gammainc(a, z), lambda z, a: sc.gammaincc(a, z), support=_positive, shapes="p"
    ),
    "chi2": Law(
        lambda z, df: _gamma(z / 2, df / 2) - np.log(2),
        lambda z, df: sc.gammainc(df / 2, z / 2),
        lambda z, df: sc.gammaincc(df / 2, z / 2),
        support=_positive,
        shapes="p",
    ),
    "invgamma": Law(
        lambda z, a: _gamma(1 / z, a + 2) + np.log(a * (a + 1)),
        lambda z, a: sc.gammaincc(a, 1 / z),
        lambda z, a: sc.gammainc(a, 1 / z),
        support=_positive,
        shapes="p",
    ),
    "invgauss": Law(
        lambda z, mu: -1.5 * np.log(z) - _HALF_LOG_TAU - (z / mu - 1) ** 2 / (2 * z),
        lambda z, mu: (
            sc.ndtr((z / mu - 1) / np.sqrt(z)) + np.exp(2 / mu + sc.log_ndtr(-(z / mu + 1) / np.sqrt(z)))
        ),
        support=_positive,
        shapes="p",
    ),
    "lognorm": Law(
        lambda z, s: _normal(np.log(z) / s) - np.log(s * z),
        logcdf=lambda z, s: sc.log_ndtr(np.log(z) / s),
        logsf=lambda z, s: sc.log_ndtr(-np.log(z) / s),
        support=_positive,
        shapes="p",
    ),
    "weibull_min": Law(
        lambda z, c: np.log(c) + sc.xlogy(c - 1, z) - z**c,
        logsf=lambda z, c: -(z**c),
        support=_positive,
        shapes="p",
    ),
    "fisk": Law(
        lambda z, c: np.log(c) + sc.xlogy(c - 1, z) - 2 * np.log1p(z**c),
        logsf=lambda z, c: -np.log1p(z**c),
        support=_positive,
        shapes="p",
    ),
    "rayleigh": Law(lambda z: np.log(z) - z**2 / 2, logsf=lambda z: -(z**2) / 2, support=_positive),
    "maxwell": Law(
        lambda z: np.log(2 * z**2) + _normal(z), lambda z: sc.gammainc(1.5, z**2 / 2), support=_positive
    ),
    "rice": Law(lambda z, b: np.log(z * sc.i0e(z * b)) - (z - b) ** 2 / 2, support=_positive, shapes="n"),
    "beta": Law(
        lambda z, a, b: sc.xlogy(a - 1, z) + sc.xlog1py(b - 1, -z) - sc.betaln(a, b),
        lambda z, a, b: sc.betainc(a, b, z),
        lambda z, a, b: sc.betainc(b, a, 1 - z),
        support=_unit,
        shapes="pp",
    ),
    "f": Law(
        lambda z, m, n: (
            sc.xlogy(m / 2 - 1, z)
            + m / 2 * np.log(m / n)
            - (m + n) / 2 * np.log1p(m * z / n)
            - sc.betaln(m / 2, n / 2)
        ),
        lambda z, m, n: sc.betainc(m / 2, n / 2, m * z / (m * z + n)),
        lambda z, m, n: sc.betainc(n / 2, m / 2, n / (m * z + n)),
        support=_positive,
        shapes="pp",
    ),
}


def _choose(n: Any, k: Any) -> Any:
    return sc.gammaln(n + 1) - sc.gammaln(k + 1) - sc.gammaln(n - k + 1)


# Here z is data: whole numbers within the support and, for a distribution function, below its upper end.
DISCRETE = {
    "poisson": Law(
        lambda k, mu: sc.xlogy(k, mu) - mu - sc.gammaln(k + 1),
        lambda k, mu: sc.gammaincc(k + 1, mu),
        lambda k, mu: sc.gammainc(k + 1, mu),
        support=_positive,
        shapes="n",
    ),
    "bernoulli": Law(
        lambda k, p: sc.xlogy(k, p) + sc.xlog1py(1 - k, -p), sf=lambda k, p: p + k, support=_unit, shapes="u"
    ),
    "binom": Law(
        lambda k, n, p: _choose(n, k) + sc.xlogy(k, p) + sc.xlog1py(n - k, -p),
        lambda k, n, p: sc.betainc(n - k, k + 1, 1 - p),
        lambda k, n, p: sc.betainc(k + 1, n - k, p),
        support=lambda n, p: (0.0, n),
        shapes="nu",
    ),
    "nbinom": Law(
        lambda k, n, p: _choose(n + k - 1, k) + n * np.log(p) + sc.xlog1py(k, -p),
        lambda k, n, p: sc.betainc(n, k + 1, p),
        lambda k, n, p: sc.betainc(k + 1, n, 1 - p),
        support=_positive,
        shapes="pu",
    ),
    "geom": Law(
        lambda k, p: sc.xlog1py(k - 1, -p) + np.log(p),
        logsf=lambda k, p: sc.xlog1py(k, -p),
        support=lambda p: (1.0, None),
        shapes="u",
    ),
    "betabinom": Law(
        lambda k, n, a, b: _choose(n, k) + sc.betaln(k + a, n - k + b) - sc.betaln(a, b),
        support=lambda n, a, b: (0.0, n),
        shapes="npp",
    ),
}
