"""The solver as a method of `scipy.optimize.minimize`."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.data import as_array
from apsmodel.language.expression import NONSMOOTH, Expr, Variable
from apsmodel.linalg.linear import Array
from apsmodel.scheme.run import State
from apsmodel.solving.answers import minimise
from apsmodel.solving.arguments import as_arguments, with_arguments
from apsmodel.solving.options import Options
from apsmodel.solving.problem import Problem
from apsmodel.tracing.blocks import Plain, Smooth

_CODES = {"converged": 0, "max_iter": 1, "time_limit": 2, "stalled": 3, "unbounded": 4, "infeasible": 5}
_STOPPED = 99  # SciPy's code for a callback that raised StopIteration
_RENAMED = {"maxiter": "max_iter", "disp": "verbose"}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Solve in SciPy's conventions: ``scipy.optimize.minimize(f, x0, method=apsmodel.minimize)``.

    Parameters
    ----------
    fun, x0, args
        As in SciPy. `fun` is traced, so absolute values, maxima and norms in it are kept exact.
    jac : callable or bool, optional
        The gradient, or True if `fun` returns it too. It is used unless tracing finds `fun` nonsmooth.
    hess, hessp
        Not used.
    bounds : scipy.optimize.Bounds or sequence of pairs, optional
        Every iterate respects them.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        As in SciPy.
    callback : callable, optional
        ``callback(xk)`` or ``callback(intermediate_result)``. Raising StopIteration stops.
    **options
        ``tol``, ``maxiter``, ``disp``, and the options of `Problem.solve`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With x, fun, success, status, message, nit, nfev, njev, maxcv, and the whole `Result` as ``result``.
    """
    from scipy.optimize import OptimizeResult

    if hess is not None or hessp is not None:
        warnings.warn("apsmodel.minimize does not use the Hessian.", RuntimeWarning, stacklevel=2)
    start = np.atleast_1d(as_array(x0, "x0"))
    if start.ndim > 1:
        raise ModelError(f"x0 must have one axis, as in SciPy, and has shape {start.shape}.")
    x = Variable(start.size, "x")
    chosen = Options.parse(_options(options) | {"callback": callback and _callback(callback)})
    objective = _objective(fun, jac, as_arguments(args), x, start, bounds)
    problem = Problem(objective, constraints, start, bounds=bounds)
    result = minimise(problem._analysis, None, chosen)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=_CODES.get(result.status, _STOPPED),
        message=result.message,
        nit=result.nit,
        nfev=result.counts["values"],
        njev=result.counts["derivatives"],
        maxcv=result.violation,
        result=result,
    )


def _options(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    known = {option.name for option in fields(Options)}
    renamed = {_RENAMED.get(name, name): value for name, value in options.items()}
    if unknown := [name for name in renamed if name not in known]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    return {name: value for name, value in renamed.items() if name in known}


def _callback(callback: Callable[..., Any]) -> Callable[[State], bool]:
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def each_iteration(state: State) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=state.x, fun=state.fun, nit=state.nit))
            else:
                callback(state.x)
        except StopIteration:
            return True
        return False

    return each_iteration


def _objective(fun: Any, jac: Any, args: tuple[Any, ...], x: Variable, start: Array, bounds: Any) -> Expr:
    if isinstance(fun, Expr):
        return fun
    value = traced = with_arguments(fun, args)
    gradient = with_arguments(jac, args) if callable(jac) else None
    # For jac=True, SciPy hands over a wrapper that remembers its last call, and must see only numbers.
    remembers = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")
    if jac is True or remembers:
        both = with_arguments(fun.fun if remembers else fun, args)
        traced = functools.wraps(getattr(both, "func", both))(lambda x: both(x)[0])
        if jac is True:
            value, gradient = traced, lambda x: both(x)[1]
    if gradient is None or _is_nonsmooth(Plain(traced)(x), start, bounds):
        return Plain(traced)(x)
    return Smooth(value, gradient)(x)


def _is_nonsmooth(objective: Expr, start: Array, bounds: Any) -> bool:
    """Whether tracing finds kinks."""
    return Problem(objective, (), start, bounds=bounds)._analysis.structure().objective.degree == NONSMOOTH
