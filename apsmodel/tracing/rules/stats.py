"""scipy.stats: densities and distribution functions, with SciPy's values outside the support."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from apsmodel.language import domains
from apsmodel.language.arithmetic import ShapeError, subtract
from apsmodel.language.complexes import Alias
from apsmodel.language.domains import FILLED, within
from apsmodel.language.expression import Expr, UntraceableError, builds
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.tracing.rules.complexes import operand
from apsmodel.tracing.rules.laws import CONTINUOUS, DISCRETE, Formula, Law

_METHODS = ("cdf", "sf", "logcdf", "logsf")
_OUTSIDE = {"pdf": (0.0, 0.0), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}  # below the support, and above it


def _read(dist: Any, method: str, args: Any, options: Any) -> tuple[Law, Formula, list[Any], dict[str, Any]]:
    """The law, the method's formula, the shapes, and loc and scale."""
    discrete = isinstance(dist, stats.rv_discrete)
    law = (DISCRETE if discrete else CONTINUOUS).get(dist.name)
    formula = law and type(dist) is type(getattr(stats, dist.name)) and law.formula(method)
    if not (law and formula):
        raise UntraceableError(f"{dist.name}.{method} cannot be applied to an expression.")
    shapes = (dist.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", "scale"][: len(shapes) + 2 - discrete]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False)) | options
    if len(args) > len(names) or given.keys() != {*names, "scale"}:
        raise UntraceableError(f"{dist.name}.{method} takes x and {', '.join(names)}.")
    values = {name: _plain(value) for name, value in given.items()}
    return law, formula, [values[name] for name in shapes], values


def _plain(value: Any) -> Any:
    value = operand(value)
    return value if isinstance(value, Expr) or value.ndim else float(value)


def _validated(result: Any, law: Law, shapes: list[Any], scale: Any = 1.0) -> Expr:
    """NaN where a parameter is out of its range. A mass function can be greatest at the end of one."""
    for kind, value in zip(law.shapes + "p", [*shapes, scale], strict=True):
        for margin in {"p": [value], "n": [value], "u": [value, 1 - value], "r": []}[kind]:
            result = within(result, margin, domains.VALID if kind == "p" else domains.VALID_CLOSED)
    return result


def _named(result: Expr, dist: Any, method: str, *args: Any) -> Expr:
    if result.args:
        result.alias = Alias(_Name(f"{dist.name}.{method}"), args)
    return result


class _Name:
    def __init__(self, name: str) -> None:
        self.__name__ = name


def _continuous(method: str, dist: Any, x: Any, *args: Any, **options: Any) -> Expr:
    law, formula, shapes, given = _read(dist, method, args, options)
    x, loc, scale = as_expr(x), given["loc"], given["scale"]
    z = (x - loc) / scale
    # Margins are in the units of x, where they are affine in loc and scale. Each has the side that it bounds.
    edges = []
    for side, end in enumerate(law.support(*shapes)):
        if end is not None and (isinstance(end, Expr) or np.isfinite(end).any()):
            edge = as_expr(loc if type(end) is float and not end else loc + end * scale)
            edges.append((side, subtract(edge, x) if side else subtract(x, edge), law.closed))
    extra = law.margins(z, *shapes) if law.margins else ()
    edges += [(side, margin, False) for side, margin in enumerate(extra) if margin is not None]
    # Beyond an edge the formula is given a point inside, so that its slopes stay finite.
    inside = 0.001 if law.margins else 2.0 if len(edges) < 2 else 0.5
    for _, margin, _ in edges:
        z = within(z, margin, FILLED[inside])
    result = formula(z, *shapes)
    result = result - np.log(scale) if method == "logpdf" else result / scale if method == "pdf" else result
    for side, margin, closed in edges:
        fill = _OUTSIDE[method.removeprefix("log")][side]
        if method.startswith("log") and not fill:
            kind = domains.CLOSED if closed and method == "logpdf" else domains.SUPPORTED
            result = within(result, margin, kind)
        elif closed and margin.degree:  # a jump or a kink, which the structure must show
            result = np.where(margin >= 0, result, 0.0 if method.startswith("log") else fill)
        else:
            result = within(result, margin, FILLED[0.0 if method.startswith("log") else fill])
    # The logarithm of the scale is NaN by itself, and without a guard its atoms stay in sight.
    result = _validated(result, law, shapes, 1.0 if method == "logpdf" else scale)
    return _named(result, dist, method, x, *args, *options.values())


def _discrete(method: str, dist: Any, x: Any, *args: Any, **options: Any) -> Expr:
    law, formula, shapes, given = _read(dist, method.replace("pmf", "pdf"), args, options)
    low, high = law.support(*shapes)
    if holds_expressions([x, given["loc"], high]):
        raise UntraceableError(f"{dist.name}.{method} is traced in its real parameters, for fixed counts.")
    k, high = operand(x) - given["loc"], np.inf if high is None else high
    if "pmf" in method:
        used, fill = (k == np.floor(k)) & (k >= low) & (k <= high), np.zeros(k.shape)
    else:
        used, fill = (k >= low) & (k < high), np.where(k < low, *_OUTSIDE[method.removeprefix("log")])
    result = formula(np.where(used, np.floor(k), low), *shapes)
    if not used.all():
        with np.errstate(divide="ignore"):
            result = np.where(used, result, np.log(fill) if method.startswith("log") else fill)
    return _named(_validated(result, law, shapes), dist, method, x, *args, *options.values())


def _rule(dist: Any, method: str) -> Formula:
    return partial(_discrete if isinstance(dist, stats.rv_discrete) else _continuous, method, dist)


class _Frozen:
    """A distribution whose parameters vary."""

    def __init__(self, dist: Any, *args: Any, **options: Any) -> None:
        self.dist, self.args, self.kwds = dist, args, options

    def __getattr__(self, method: str) -> Any:
        if method not in (*_METHODS, "pdf", "logpdf", "pmf", "logpmf"):
            raise AttributeError(method)  # so the real distribution is asked
        return partial(_of_frozen, method, self)


def _of_frozen(method: str, frozen: Any, x: Any) -> Expr:
    return _rule(frozen.dist, method)(x, *frozen.args, **frozen.kwds)


for _sample, _general, _own in (
    (stats.norm(), _continuous, ("pdf", "logpdf")),
    (stats.poisson(1), _discrete, ("pmf", "logpmf")),
):
    builds(type(_sample.dist).__call__, type(_sample.dist).freeze)(_Frozen)
    for _method in (*_own, *_METHODS):
        builds(getattr(type(_sample.dist), _method))(partial(_general, _method))
        builds(getattr(type(_sample), _method))(partial(_of_frozen, _method))


@builds(stats.rv_continuous.nnlf)
def _nnlf(dist: Any, theta: Any, x: Any) -> Expr:
    return -_continuous("logpdf", dist, x, *theta).sum()


# Distributions of vectors.


def _gaussian(x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    if allow_singular or isinstance(cov, stats.Covariance):
        raise UntraceableError("multivariate_normal is traced for a covariance matrix of full rank.")
    x, cov = operand(x), operand(cov)
    mean = np.zeros(len(cov) if cov.ndim else 1) if mean is None else np.atleast_1d(operand(mean))
    n = len(mean)
    cov = cov if cov.ndim == 2 else np.eye(n) * cov
    x = x[..., None] if n == 1 and x.ndim < 2 else x
    if cov.shape != (n, n) or x.shape[-1:] != (n,):
        raise ShapeError(f"multivariate_normal has shapes {x.shape}, {mean.shape} and {cov.shape}.")
    L = np.linalg.cholesky(cov)
    white = np.linalg.solve(L, (x - mean).reshape(-1, n).T)
    result = -(white**2).sum(0) / 2 - (np.log(np.diagonal(L)).sum() + n / 2 * np.log(2 * np.pi))
    return result.reshape([size for size in x.shape[:-1] if size > 1])


class _FrozenGaussian:
    def __init__(self, family: Any, *args: Any, **options: Any) -> None:
        self.logpdf = lambda x: _gaussian(x, *args, **options)
        self.pdf = lambda x: np.exp(self.logpdf(x))


_FAMILY, _MEMBER = type(stats.multivariate_normal), type(stats.multivariate_normal())
builds(_FAMILY.__call__)(_FrozenGaussian)
builds(_FAMILY.logpdf)(lambda family, *args, **options: _gaussian(*args, **options))
builds(_FAMILY.pdf)(lambda family, *args, **options: np.exp(_gaussian(*args, **options)))
builds(_MEMBER.logpdf)(lambda frozen, x: _gaussian(x, frozen.mean, frozen.cov))
builds(_MEMBER.pdf)(lambda frozen, x: np.exp(_gaussian(x, frozen.mean, frozen.cov)))


@builds(type(stats.dirichlet).logpdf)
def _dirichlet(family: Any, x: Any, alpha: Any) -> Any:
    x, alpha = operand(x), within(alpha, alpha, domains.VALID)
    if len(x) == len(alpha) - 1:
        x = np.concatenate([x, 1 - x.sum(0, keepdims=True)])
    scale = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
    return special.xlogy(alpha - 1, x.T).sum(-1) + scale
