"""What a function sees in place of libraries and of a few built-ins while it is traced.

Few libraries hand a call over to an expression, and none looks for one inside a list or a closure. So every
module, function and object of a library is seen through a proxy, whose calls go to the `Recording`.
"""

from __future__ import annotations

import builtins
import functools
from collections.abc import Callable
from types import BuiltinFunctionType, MethodType, ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.data import is_operator
from apsmodel.language.expression import BUILDERS, Expr, UntraceableError, build, refuse
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.tracing.buffers import Buffer, opened
from apsmodel.tracing.calls import Call, Proxy
from apsmodel.tracing.owners import OURS, is_standard, package_of

if TYPE_CHECKING:
    from apsmodel.tracing.recording import Recording

_NUMERICAL = (
    "math",
    "cmath",
    "statistics",
    "ctypes",
    "random",
)  # the rest of Python only moves values
_CACHED = type(functools.cache(abs))
_OPERATORS = ("add", "sub", "mul", "truediv", "matmul", "pow")
_SPECIAL = [*_OPERATORS, *(f"r{name}" for name in _OPERATORS), "neg", "getitem", "setitem", "enter", "exit"]


def needs_proxy(value: Any) -> bool:
    """Whether this module, function, class or object, or its methods, may compute with numbers."""
    if type(value) is _CACHED:
        return True
    if isinstance(value, type):
        return value is np.float64 or not (
            issubclass(value, BaseException | np.generic | np.ndarray | np.dtype) or _passes_along(value)
        )
    if isinstance(value, MethodType | BuiltinFunctionType):
        owner = value.__self__
        return (owner is not None and (package_of(owner) == "pandas" or needs_proxy(owner))) or (
            owner is None and not is_standard(str(value.__module__))
        )
    if isinstance(value, Expr | Proxy | np.ndarray | np.generic | np.dtype) or sp.issparse(value):
        return False
    is_table = package_of(value) == "pandas" and not (callable(value) or isinstance(value, ModuleType))
    return not (is_table or is_operator(value) or _passes_along(value))


def _passes_along(value: Any) -> bool:
    package = package_of(value)
    return package == OURS or (is_standard(package) and package not in _NUMERICAL)


class _Forwarding(Proxy):
    """Sends Python's operators to the attributes of their names."""

    _recording: Recording

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._recording.call(self, args, options)

    def __setattr__(self, name: str, value: Any) -> None:
        self._recording.call(setattr, (self, name, value), {})


def _special(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any) -> Any:
        try:
            found = self.__getattr__(name)
        except AttributeError:
            if "item" in name:
                raise
            return NotImplemented
        return found(*args)

    return method


for _name in _SPECIAL:
    setattr(_Forwarding, f"__{_name}__", _special(f"__{_name}__"))


class Library(_Forwarding):
    """A module, function, class or object of a library."""

    def __init__(self, real: Any, recording: Recording) -> None:
        unary = BUILDERS.get(real) if type(real) is np.ufunc and real.nin == 1 else None
        vars(self).update(_real=real, _recording=recording, _unary=unary)
        if real is float or real is complex or real is np.float64:
            vars(self)["dtype"] = np.dtype(real)  # by which NumPy takes the proxy as a dtype

    def __getattr__(self, name: str) -> Any:
        real, recording = self._real, self._recording
        value = getattr(real, name)
        if name.startswith("__") and not callable(value):
            return value
        seen = Library(value, recording) if name.startswith("__") else recording.copier.seen(value)
        if isinstance(real, ModuleType):
            vars(self)[name] = seen
        return seen

    def __call__(self, *args: Any, **options: Any) -> Any:
        x = args[0] if self._unary and len(args) == 1 and not options else None
        if isinstance(x, Expr) and not (x.shape or x.pending or x.is_complex):
            return self._unary(x)  # long formulas spend their time here
        return self._recording.call(self._real, args, options)

    def __getitem__(self, key: Any) -> Any:
        if self._real is np.r_ or self._real is np.c_:
            items = opened(list(key) if isinstance(key, tuple) else [key])
            if holds_expressions(items) and not any(isinstance(item, str | slice) for item in items):
                return self._recording.call(
                    np.hstack if self._real is np.r_ else np.column_stack, (items,), {}
                )
        return self._recording.call(self._real.__getitem__, (key,), {})

    def __iter__(self) -> Any:
        return map(self._recording.copier.seen, self._real)

    def __len__(self) -> int:
        return len(self._real)

    def __bool__(self) -> bool:
        return bool(self._real)

    def __eq__(self, other: Any) -> Any:
        return self._real == real_of(other)

    def __hash__(self) -> int:
        return hash(self._real)

    def __or__(self, other: Any) -> Any:
        return self._real | real_of(other)

    def __ror__(self, other: Any) -> Any:
        return other | self._real

    def __mro_entries__(self, bases: Any) -> tuple[Any]:
        return (self._real,)


class Outcome(_Forwarding):
    """An object that a call on the unknowns returned: an ODE's solution, a spline, or a frozen distribution.

    `traced` is what a rule made of the call, if one did. What that cannot do is asked of the real object.
    """

    outranks_expressions = True
    __array_ufunc__ = None

    def __init__(self, call: Call, recording: Recording, traced: Any = None) -> None:
        vars(self).update(_real=call, _recording=recording, _traced=traced)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__array"):
            raise AttributeError(name)
        recording, found = self._recording, None
        call = Call(getattr, (self, name), {}, recording.copier)
        if self._traced is not None:
            found = recording.attempt(getattr, (self._traced, name), {}, (UntraceableError, AttributeError))
        vars(self)[name] = found = (
            recording.outcome(call) if found is None else recording.made(found, lambda: call)
        )
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        refuse(f"It changes an object that {self._real.name} made from the unknowns.")

    def __iter__(self) -> Any:
        return iter(self._recording.call(tuple, (self,), {}))


def real_of(value: Any) -> Any:
    """The library's own object, for its proxy, also within a tuple."""
    return (
        value._real
        if type(value) is Library
        else tuple(map(real_of, value))
        if type(value) is tuple
        else value
    )


def converted(real: Any, value: Any, dtype: Any = None, order: Any = None, **options: Any) -> Any:
    """``np.array`` and its kin, for a value that holds expressions."""
    least = options.pop("ndmin", 0)
    if options.keys() - {"copy", "subok"} or (dtype is not None and np.dtype(dtype) not in (float, complex)):
        raise UntraceableError(f"np.{real.__name__} of an expression gives float64 or complex128.")
    value = value if isinstance(value, Expr) else as_expr(value)
    value = value if dtype is None else value.astype(dtype)
    return build(np.reshape, value, (1,) * (least - value.ndim) + value.shape) if least else value


CONVERSIONS = (
    np.array,
    np.asarray,
    np.asanyarray,
    np.ascontiguousarray,
    np.asfortranarray,
    np.asarray_chkfinite,
)


def _extreme(real: Callable[..., Any], of_two: Any, of_all: Any) -> Callable[..., Any]:
    def choose(*args: Any, **options: Any) -> Any:
        whole = opened(args[0]) if isinstance(args[0], Buffer) else args[0]
        if len(args) == 1 and isinstance(whole, Expr) and whole.ndim == 1 and not options:
            return of_all(whole)
        items = list(args[0] if len(args) == 1 else args)
        if "key" in options or not holds_expressions(items) or any(np.ndim(item) for item in items):
            return real(items, **options)
        items = [item for item in items if isinstance(item, Expr) or item != real(np.inf, -np.inf) * -1]
        return of_two(*items) if len(items) == 2 else of_all(as_expr(items)) if items[1:] else items[0]

    return choose


def _total(items: Any, /, start: Any = 0) -> Any:
    whole = isinstance(items, Expr | Buffer) and items.shape and holds_expressions(items)
    return start + items.sum(axis=0) if whole or hasattr(type(items), "spread") else sum(items, start)


def _sorted(items: Any, /, *, key: Any = None, reverse: bool = False) -> Any:
    items = opened(items) if isinstance(items, Expr | Buffer) else list(items)
    if key is not None or not holds_expressions(items) or any(np.ndim(item) for item in items):
        return sorted(items, key=key, reverse=reverse)
    return list(np.sort(as_expr(items))[:: -1 if reverse else 1])


def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(value, Expr) and value.degree:  # as for the value that a real call has in its place
        value = np.broadcast_to(0j if value.is_complex else 0.0, value.shape)[()]
    return isinstance(real_of(value), real_of(kinds))


_BUILTINS = {
    "max": _extreme(max, np.maximum, np.max),
    "min": _extreme(min, np.minimum, np.min),
    "sum": _total,
    "sorted": _sorted,
    "isinstance": _isinstance,
    "issubclass": lambda kind, kinds: issubclass(real_of(kind), real_of(kinds)),
    "print": lambda *args, **options: None,
}


def builtins_for(recording: Recording) -> dict[str, Any]:
    """What the function sees in place of the built-ins of these names."""

    def imported(*args: Any, **options: Any) -> Any:
        return recording.copier.seen(builtins.__import__(*args, **options))

    numbers = {kind.__name__: Library(kind, recording) for kind in (float, complex)}
    return _BUILTINS | numbers | {"__import__": imported}
