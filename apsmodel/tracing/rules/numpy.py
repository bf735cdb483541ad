"""NumPy's entrywise functions and Python's operators on expressions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from apsmodel.language import arithmetic, branches
from apsmodel.language.arithmetic import scaled
from apsmodel.language.expression import BUILDERS, TRACING, Expr, UntraceableError, build, builds
from apsmodel.language.functions import UFUNCS, define
from apsmodel.language.nodes import as_expr, holds_expressions


@builds(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expr:
    for bound, alias, function, far in ((a_min, min, np.maximum, -np.inf), (a_max, max, np.minimum, np.inf)):
        bound = alias if bound is None else bound
        if bound is not None and (holds_expressions(bound) or np.ndim(bound) or bound != far):
            a = function(a, bound)
    return as_expr(a)


def _sinc_slope(a: Any, order: int) -> Any:
    """A derivative of sinc, from spherical Bessel functions, which do not cancel near 0."""
    return (
        -(np.pi**order) * special.spherical_jn(1, np.pi * np.abs(a), order == 2) * np.sign(a) ** (order % 2)
    )


_SINC = define(np.sinc, lambda a, f: _sinc_slope(a, 1), aa=lambda a, f: _sinc_slope(a, 2))


def _not_a_constraint(a: Any, b: Any) -> Expr:
    if TRACING.active:
        return branches.mask(arithmetic.compare("==", a, b), 0.0, 1.0)
    raise UntraceableError("!= is not a constraint that can be solved. Use <=, >= or ==.")


def _method(ufunc: Any) -> Callable[..., Any]:
    return lambda *inputs: build(ufunc, *inputs)


for _ufunc, _function in UFUNCS.items():
    BUILDERS[_ufunc] = functools.partial(arithmetic.apply, _function)
    # On an object array, np.exp calls each cell's method exp.
    if _ufunc.nin == 1 and hasattr(np, _function.name):
        setattr(Expr, _function.name, _method(_ufunc))

BUILDERS.update(
    {
        np.add: arithmetic.add,
        np.subtract: arithmetic.subtract,
        np.multiply: arithmetic.multiply,
        np.divide: arithmetic.divide,
        np.power: arithmetic.power,
        np.float_power: arithmetic.power,
        np.negative: lambda a: scaled(a, -1.0),
        np.positive: as_expr,
        np.copy: lambda a: as_expr(a),
        np.deg2rad: functools.partial(scaled, factor=np.pi / 180),
        np.radians: functools.partial(scaled, factor=np.pi / 180),
        np.rad2deg: functools.partial(scaled, factor=180 / np.pi),
        np.degrees: functools.partial(scaled, factor=180 / np.pi),
        np.fabs: BUILDERS[np.absolute],
        np.fmax: BUILDERS[np.maximum],
        np.fmin: BUILDERS[np.minimum],
        np.i0: BUILDERS[special.i0],
        np.sinc: lambda x: arithmetic.apply(_SINC, x),
        np.logaddexp2: lambda a, b: (
            build(np.logaddexp, scaled(a, np.log(2)), scaled(b, np.log(2))) / np.log(2)
        ),
        np.less_equal: functools.partial(arithmetic.compare, "<="),
        np.less: functools.partial(arithmetic.compare, "<=", strict=True),
        np.greater_equal: functools.partial(arithmetic.compare, ">="),
        np.greater: functools.partial(arithmetic.compare, ">=", strict=True),
        np.equal: functools.partial(arithmetic.compare, "=="),
        np.not_equal: _not_a_constraint,
    }
)
