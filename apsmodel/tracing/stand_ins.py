"""What a function sees in place of NumPy and of a few built-ins while it is traced.

NumPy hands a call over to an expression only when one is among the arguments. It does not look inside a
list, as in ``np.max([f1, f2])``, and `np.asarray` and the built-in `max` never ask. Each stand-in catches
those calls, and is the real function on anything that holds no expression.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg

from apsmodel.language.expression import BUILDERS, Expr, build
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.tracing.rebinding import rebound

_MODULES = frozenset({"numpy", "numpy.linalg", "scipy", "scipy.linalg", "scipy.special"})
_CONTAINERS = (list, tuple, np.ndarray)
_TAKE_LISTS = (
    np.concatenate,
    np.stack,
    np.hstack,
    np.vstack,
    np.dstack,
    np.column_stack,
    np.linalg.multi_dot,
    np.select,
    np.piecewise,
)


def for_tracing(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function that sees the stand-ins."""
    return rebound(function, _stand_in, _BUILTINS)


def _stand_in(value: Any) -> Any:
    if type(value) is ModuleType and value.__name__ in _MODULES:
        return _module(value)
    return _table(len(BUILDERS)).get(id(value), value)


class _Forwarding:
    """Has the attributes of the real object."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._real, name)
        if isinstance(self._real, np.ufunc) and (self._real, name) in BUILDERS:
            value = _Function(value)
        self.__dict__[name] = seen = _stand_in(value)
        return seen


_module = functools.cache(_Forwarding)


class _Function(_Forwarding):
    """Turns each list or object array of expressions into one expression, and then calls."""

    def __init__(self, real: Any, operation: Any = None) -> None:
        self._real, self._operation = real, operation
        self._unary = BUILDERS[real] if isinstance(real, np.ufunc) and real.nin == 1 else None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        plain = len(args) == 1 and isinstance(args[0], Expr) and not (args[0].pending or args[0].is_complex)
        if self._unary and plain and not kwargs:
            return self._unary(args[0])
        if self._operation not in _TAKE_LISTS:
            args = tuple(
                as_expr(a) if isinstance(a, _CONTAINERS) and holds_expressions(a) else a for a in args
            )
        if self._operation is not None and holds_expressions(args):
            return build(self._operation, *args, **kwargs)
        return self._real(*args, **kwargs)


class _Joiner:
    """np.r_ or np.c_."""

    def __init__(self, real: Any, join: Callable[..., Any]) -> None:
        self._real, self._join = real, join

    def __getitem__(self, key: Any) -> Any:
        items = list(key) if isinstance(key, tuple) else [key]
        if not holds_expressions(items) or any(isinstance(item, str | slice) for item in items):
            return self._real[key]
        return build(self._join, items)


def _conversion(real: Callable[..., Any]) -> Callable[..., Any]:
    def convert(value: Any, dtype: Any = None, **options: Any) -> Any:
        if dtype is None and not options.keys() - {"copy"} and holds_expressions(value):
            return as_expr(value)
        return real(value, dtype, **options)

    return convert


def _extreme(real: Callable[..., Any], of_two: Any, of_all: Any) -> Callable[..., Any]:
    def choose(*args: Any, **options: Any) -> Any:
        if len(args) == 1 and isinstance(args[0], Expr) and args[0].ndim == 1 and not options:
            return of_all(args[0])
        items = list(args[0] if len(args) == 1 else args)
        if options or not holds_expressions(items) or any(np.ndim(item) for item in items):
            return real(items, **options)
        return of_two(*items) if len(items) == 2 else of_all(as_expr(items))

    return choose


def _total(items: Any, /, start: Any = 0) -> Any:
    return start + items.sum(axis=0) if isinstance(items, Expr) and items.shape else sum(items, start)


def _sorted(items: Any, /, *, key: Any = None, reverse: bool = False) -> Any:
    items = items if isinstance(items, Expr) else list(items)
    if key is not None or not holds_expressions(items) or as_expr(items).ndim != 1:
        return sorted(items, key=key, reverse=reverse)
    return list(np.sort(as_expr(items))[:: -1 if reverse else 1])


def _like(value: Any) -> Any:
    """For an expression, a value of the type that a real call has in its place."""
    return np.broadcast_to(0.0, value.shape)[()] if isinstance(value, Expr) and value.degree else value


_BUILTINS = {
    "max": _extreme(max, np.maximum, np.max),
    "min": _extreme(min, np.minimum, np.min),
    "sum": _total,
    "sorted": _sorted,
    "isinstance": lambda value, kinds: isinstance(_like(value), kinds),
}


@functools.cache
def _table(rules: int) -> dict[int, Any]:
    """The stand-ins, by the id of what they stand for."""
    table: dict[int, Any] = {
        id(key): _Function(key, None if isinstance(key, np.ufunc) else key)
        for key in BUILDERS
        if callable(key) and getattr(key, "__module__", "") not in ("builtins", "_operator")
    }
    table |= {id(real): _conversion(real) for real in (np.array, np.asarray, np.asanyarray)}
    return table | {
        id(scipy.linalg.norm): _Function(scipy.linalg.norm, np.linalg.norm),
        id(np.isscalar): lambda value: np.isscalar(_like(value)),
        id(np.r_): _Joiner(np.r_, np.hstack),
        id(np.c_): _Joiner(np.c_, np.column_stack),
    }
