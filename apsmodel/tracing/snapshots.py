"""Notice when anything that a function can see has changed, so that it is traced again."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import Expr
from apsmodel.tracing.owners import OURS, Home, names_read, package_of

_MOST = 3000  # objects. Past this, tracing again is cheaper than looking
_HASHED = 20_000  # entries. A larger array is summed with random weights, which runs at the speed of memory
_PLAIN = (type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
_FIXED = (FunctionType, BuiltinFunctionType, ModuleType, type, np.ufunc, type(np.sum), Expr)


def snapshot(function: Any) -> list[Any] | None:
    """Something that stays equal while the function's data does. None if some of that cannot be seen."""
    home, stack, names = Home(function), [function], set[str]()
    found: list[Any] = []
    met: dict[int, Any] = {}
    while stack:
        value = stack.pop()
        if isinstance(value, _PLAIN):
            found.append(repr(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject and not hasattr(value, "mask"):
            found.append((value.shape, value.dtype.str, _digest(np.asarray(value))))
        elif id(value) not in met:
            met[id(value)] = value
            if isinstance(value, FunctionType) and home.owns(value):
                names |= names_read(value.__code__)
            parts = _parts(value, home, names)
            if parts is None:
                return None
            found.append(_identity(value))
            stack += parts
        if len(found) + len(stack) > _MOST:
            return None
    return found


def _identity(value: Any) -> Any:
    if isinstance(value, Expr):
        return id(value)  # the graph keeps it alive, and == would build a constraint
    return value if isinstance(value, _FIXED) else type(value)


def _parts(value: Any, home: Home, names: set[str]) -> Iterable[Any] | None:
    """What the object holds. Of a module, that is what has one of the `names` that the code reads."""
    if isinstance(value, list | tuple | set | frozenset):
        return [len(value), *value]
    if isinstance(value, dict):
        return [len(value), *value, *value.values()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod | property):
        return [getattr(value, "fget", None) or getattr(value, "__func__", None)]
    if sp.issparse(value) and value.format in ("csr", "csc"):
        return [value.shape, value.data, value.indices, value.indptr]
    if isinstance(value, SimpleNamespace):
        return [vars(value)]
    if not home.owns(value):
        if package_of(value) == OURS and not isinstance(value, _FIXED):
            return [getattr(getattr(value, "block", value), "function", None)]
        owner = getattr(value, "__self__", None) if isinstance(value, BuiltinFunctionType) else None
        return [owner] if isinstance(value, _FIXED) else None
    if isinstance(value, FunctionType):
        parts = [value.__defaults__, value.__kwdefaults__, vars(value)]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a cell that has not been assigned yet
                parts.append(cell.cell_contents)
        return parts + [value.__globals__.get(name) for name in sorted(names_read(value.__code__))]
    if isinstance(value, ModuleType):
        return [vars(value).get(name) for name in sorted(names)]
    if isinstance(value, type):
        members = vars(value).items()
        return [*value.__bases__, *(m for name, m in members if name[:1] != "_" or callable(m))]
    return [type(value), vars(value)] if hasattr(value, "__dict__") else None


def _digest(array: Any) -> Any:
    if array.size <= _HASHED or array.dtype != float or not array.flags.forc:
        return hash(array.tobytes())
    flat = array.ravel("K")
    width = int(np.sqrt(len(flat)))
    weights = np.random.default_rng(0).uniform(1, 2, width)
    whole = len(flat) // width * width
    with np.errstate(all="ignore"):
        sums = flat[:whole].reshape(-1, width) @ weights
    return hash((sums.tobytes(), flat[whole:].tobytes())) if np.isfinite(sums).all() else hash(flat.tobytes())
