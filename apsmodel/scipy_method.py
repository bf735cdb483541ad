"""The solver as a method of `scipy.optimize.minimize`."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from apsmodel.atoms import Box
from apsmodel.errors import ModelError, StructureError
from apsmodel.language.data import ComplexError, as_array, as_matrix
from apsmodel.language.expression import NONSMOOTH, Expr, Variable
from apsmodel.linalg.linear import Array
from apsmodel.scheme.run import State
from apsmodel.solving.options import Options
from apsmodel.solving.problem import Problem
from apsmodel.tracing.blocks import Plain, Residual, Smooth

_CODES = {"converged": 0, "max_iter": 1, "time_limit": 2, "stalled": 3, "unbounded": 4, "infeasible": 5}
_STOPPED = 99  # SciPy's code for a callback that raised StopIteration
_AS_SMOOTH = " The objective has no structure that can be kept exact, so it was treated as smooth."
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
        Where they cannot be, `fun` is treated as smooth, and the message says so.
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
    given = [constraints] if isinstance(constraints, Mapping) or hasattr(constraints, "lb") else constraints
    limits = [] if bounds is None else [_box(x, bounds)]
    limits += [row for constraint in given or () for row in _constraint(constraint, x, start)]
    objective = _objective(fun, jac, args if isinstance(args, tuple) else (args,), x, start)
    try:
        problem, note = Problem(objective, limits, start), ""
    except (StructureError, ComplexError):
        if not isinstance(objective, Plain):
            raise
        problem, note = Problem(Smooth(objective.function)(x), limits, start), _AS_SMOOTH
    result = problem._solve(None, chosen)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=_CODES.get(result.status, _STOPPED),
        message=result.message + note,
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


def _with_args(function: Callable[..., Any], args: Any) -> Any:
    return functools.wraps(function)(lambda x: function(x, *args)) if len(args) else function


def _objective(fun: Any, jac: Any, args: tuple[Any, ...], x: Variable, start: Array) -> Expr:
    if isinstance(fun, Expr):
        return fun
    value = traced = _with_args(fun, args)
    gradient = _with_args(jac, args) if callable(jac) else None
    # For jac=True, SciPy hands over a wrapper that remembers its last call, and must see only numbers.
    remembers = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")
    if jac is True or remembers:
        both = _with_args(fun.fun if remembers else fun, args)
        traced = functools.wraps(both)(lambda x: both(x)[0])
        if jac is True:
            value, gradient = traced, lambda x: both(x)[1]
    if gradient is None or _is_nonsmooth(Plain(traced)(x), (), x, start):
        return Plain(traced)(x)
    return Smooth(value, gradient)(x)


def _is_nonsmooth(objective: Expr, constraints: Any, x: Variable, start: Array) -> bool:
    """Whether tracing finds kinks, and of a kind that the solver keeps exact."""
    try:
        structure = Problem(objective, constraints, {x: start})._analysed()
    except (StructureError, ComplexError):
        return False
    roots = [structure.objective, *(side for row in structure.constraints for side in row.args)]
    return any(root.degree == NONSMOOTH for root in roots)


def _box(x: Variable, bounds: Any) -> Expr:
    if hasattr(bounds, "lb"):
        return Box(x, lower=bounds.lb, upper=bounds.ub)
    pairs = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
    if len(pairs) not in (1, x.size) or any(len(pair) != 2 for pair in pairs):
        raise ModelError(
            f"bounds must be a Bounds, or one (min, max) pair for each of the {x.size} unknowns."
        )
    lower = [-np.inf if low is None else low for low, _ in pairs]
    return Box(x, lower=lower, upper=[np.inf if high is None else high for _, high in pairs])


def _constraint(constraint: Any, x: Variable, start: Array) -> list[Expr]:
    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ModelError('A constraint given as a dict needs "type", which is "eq" or "ineq", and "fun".')
        fun, jac, args = constraint["fun"], constraint.get("jac"), constraint.get("args", ())
        lower, upper = 0.0, 0.0 if kind == "eq" else np.inf
    elif hasattr(constraint, "A"):
        A = as_matrix(constraint.A, "The matrix of a LinearConstraint")
        return _between(A @ x, A.shape[0], constraint.lb, constraint.ub)
    elif hasattr(constraint, "fun"):
        fun, jac, args, lower, upper = constraint.fun, constraint.jac, (), constraint.lb, constraint.ub
    else:
        raise ModelError(
            f"A constraint is a dict, a LinearConstraint or a NonlinearConstraint, and got {constraint!r}."
        )
    fun = _with_args(fun, args)
    size = np.size(fun(start.copy()))
    traced = _between(Plain(fun)(x).ravel(), size, lower, upper)
    if not callable(jac) and traced and _is_nonsmooth(x[0], traced, x, start):
        return traced
    return _between(
        Residual(fun, _with_args(jac, args) if callable(jac) else None)(x).ravel(), size, lower, upper
    )


def _between(z: Expr, size: int, lower: Any, upper: Any) -> list[Expr]:
    """lower <= z <= upper, as its equalities and its finite sides."""
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in (lower, upper))
    except ValueError:
        raise ModelError(
            f"A constraint has {size} rows, and its lb and ub have shapes {np.shape(lower)} and "
            f"{np.shape(upper)}."
        ) from None
    equal = lower == upper
    sides = [
        (equal, np.equal, lower),
        (~equal & (lower != -np.inf), np.greater_equal, lower),
        (~equal & (upper != np.inf), np.less_equal, upper),
    ]
    return [
        relation(z if rows.all() else z[rows], bound[rows]) for rows, relation, bound in sides if rows.any()
    ]
