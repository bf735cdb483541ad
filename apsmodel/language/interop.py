"""Let ``A @ x`` reach the expression when A belongs to another library.

These classes turn their right operand into an array instead of returning NotImplemented, so Python never
asks the expression. Their products are wrapped to ask first. Any other operand takes the usual path.
"""

from __future__ import annotations

import functools
import inspect
import sys
import threading
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numpy as np
import scipy.sparse.linalg  # noqa: F401  (so that it is adopted whenever the user imports it)

_OURS = __name__.partition(".")[0] + "."
_LOCK = type(threading.Lock())
_UNSAFE = {("scipy", "squareform")}
_NUMERICAL = ("scipy", "sklearn", "skimage", "statsmodels")

# A library's method, and the expression's method that answers for it.
_ENTRYWISE = {f"__{name}__": f"__r{name}__" for name in ("add", "sub", "mul", "truediv")}
_SPARSE = _ENTRYWISE | {"__matmul__": "__rmatmul__"}
_FRAME = dict.fromkeys(("__matmul__", "dot"), "__rmatmul__")
_OPERATOR = dict.fromkeys(("__matmul__", "__mul__", "dot", "matvec", "matmat", "rmatvec"), "__rmatmul__")
_FORMATS = ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
_WAITING = {
    "scipy.sparse": {f"{name}_array": _SPARSE for name in _FORMATS}
    | {f"{name}_matrix": _SPARSE | {"__mul__": "__rmatmul__"} for name in _FORMATS},
    "scipy.sparse.linalg": {"LinearOperator": _OPERATOR},
    "pylops": {"LinearOperator": _OPERATOR},
    "pandas": {"DataFrame": _FRAME, "Series": _FRAME},
}


def adopt_libraries() -> None:
    """Wrap the products of each library that has been imported, once."""
    for library in _WAITING.keys() & sys.modules.keys():
        for name, methods in _WAITING.pop(library, {}).items():
            owner = getattr(sys.modules[library], name, None)
            for method, answer in methods.items() if owner else ():
                setattr(owner, method, _asking_first(getattr(owner, method), method, answer))


def _asking_first(method: Callable[..., Any], name: str, answer: str) -> Callable[..., Any]:
    @functools.wraps(method)
    def product(self: Any, *args: Any, **kwargs: Any) -> Any:
        if args and hasattr(type(args[0]), "read") and hasattr(type(args[0]), "outranks_expressions"):
            result = product(self, args[0].read(), *args[1:], **kwargs)
            return args[0].ledger.buffer(result)
        if not (args and hasattr(type(args[0]), "is_linear") and type(args[0]).__module__.startswith(_OURS)):
            return method(self, *args, **kwargs)
        x = args[0]
        if name == "__mul__" and not (x.shape or x.pending):
            return x.__rmul__(self)
        result = getattr(x, answer)(self.H if name == "rmatvec" else self)
        return result.ravel() if name.endswith("matvec") and len(x.shape) == 1 else result

    return product


class _Rehearsal(threading.local):
    running = False
    passed: Any = None  # the frame whose call was last seen to work


_REHEARSAL = _Rehearsal()


def failing_call() -> str | None:
    """The name of the library's function that is reading an expression, if it cannot work with one.

    Some of them work on an array of expressions, so the call is rehearsed with the arguments that it holds.
    """
    frame = _foreign_frame()
    frames = []
    while frame is not None and _package(frame) in (*_NUMERICAL, "numpy"):
        frames.append(frame)
        frame = frame.f_back
    if not frames or _REHEARSAL.running or _REHEARSAL.passed is frames[-1]:
        return None
    outer, _REHEARSAL.running = frames[-1], True
    code, held = outer.f_code, inspect.getargvalues(outer)
    try:
        if any(type(f.f_globals.get(name)) is _LOCK for f in frames for name in f.f_code.co_names):
            raise TypeError  # it guards compiled code, and a second call would wait for ever
        cells = tuple(CellType(held.locals[name]) for name in code.co_freevars)
        given = [held.locals[name] for name in held.args]
        named = dict(zip(held.args[code.co_argcount :], given[code.co_argcount :], strict=True))
        result = FunctionType(code, outer.f_globals, closure=cells)(
            *given[: code.co_argcount],
            *held.locals.get(held.varargs or "", ()),
            **named | held.locals.get(held.keywords or "", {}),
        )
        if np.asarray(result).dtype.kind == "f":  # the call had already let go of the expression
            raise TypeError
    except Exception:
        wrapped = (held.locals.get(name) for name in code.co_freevars)  # by a decorator, if it is one
        name = next((f.__name__ for f in wrapped if type(f) is FunctionType), code.co_name)
        owner = held.locals.get("self")
        if owner is None:
            return name
        kind = getattr(getattr(owner, "dist", owner), "name", None)
        kind = kind if isinstance(kind, str) else type(owner).__name__
        return kind if name.startswith("__") else f"{kind}.{name}"
    finally:
        _REHEARSAL.running = False
    _REHEARSAL.passed = outer
    return None


def copies_bytes() -> str | None:
    """The name of the caller, if its compiled part would copy an array of expressions as bytes, and crash."""
    frame = _foreign_frame()
    return frame.f_code.co_name if frame and (_package(frame), frame.f_code.co_name) in _UNSAFE else None


def _foreign_frame() -> Any:
    """The innermost running frame that is neither ours nor NumPy's, or None."""
    frame: Any = sys._getframe(1)
    while frame is not None and _package(frame) in (_OURS[:-1], "numpy"):
        frame = frame.f_back
    return frame


def _package(frame: Any) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
