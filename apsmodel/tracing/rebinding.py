"""Copy a user's function with all of theirs that it can reach, so that it sees other objects for libraries.

The copy has its own globals, closures, containers, objects and classes. Whatever it stores stays in those.
"""

from __future__ import annotations

import abc
import builtins
import collections
import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from apsmodel.language.data import is_operator
from apsmodel.tracing.owners import Home, names_read

ATOMIC = frozenset({type(None), bool, int, float, complex, str, bytes, slice, range, np.float64, np.int64})
_NOT_COPIED = ("__slots__", "__del__", "__init_subclass__", "__abstractmethods__", "_abc_impl", "__doc__")


def is_plain(kind: type) -> bool:
    """Whether an object of this class is nothing but its attributes."""
    return kind is SimpleNamespace or (kind.__new__ is object.__new__ and type(kind) in (type, abc.ABCMeta))


def state_of(value: Any) -> dict[str, Any]:
    """An object's attributes, those in slots included."""
    state = dict(getattr(value, "__dict__", {}))
    for base in type(value).__mro__:
        for name, member in vars(base).items() if "__slots__" in vars(base) else ():
            if type(member) is MemberDescriptorType and hasattr(value, name):
                state[name] = getattr(value, name)
    return state


class Copier:
    """Makes the copies, each once.

    Parameters
    ----------
    foreign : callable
        What the copy sees in place of an array, or of anything that is not the user's.
    names : mapping
        What it sees in place of the built-ins of these names.
    wrap : callable, optional
        ``wrap(copy)`` is what it sees in place of one of the user's functions.
    """

    def __init__(
        self,
        home: Home,
        foreign: Callable[[Any], Any],
        names: Mapping[str, Any],
        wrap: Callable[[Any], Any] | None = None,
    ) -> None:
        self.home, self._foreign, self._wrap = home, foreign, wrap
        self._builtins = vars(builtins) | dict(names)
        self._copies: dict[int, Any] = {}
        self.originals: dict[int, Any] = {}  # by the id of the copy

    def seen(self, value: Any) -> Any:
        """What the copy sees in place of `value`."""
        if type(value) in ATOMIC or id(value) in self.originals:
            return value
        if id(value) not in self._copies:
            twin = self._copied(value)
            if twin is value:
                return value
            self._keep(value, twin)
        return self._copies[id(value)]

    def _keep(self, value: Any, twin: Any) -> Any:
        self._copies[id(value)], self.originals[id(twin)] = twin, value
        return twin

    def _each(self, values: Any) -> list[Any]:
        return list(values) if ATOMIC.issuperset(map(type, values)) else list(map(self.seen, values))

    def _named(self, values: Mapping[Any, Any]) -> dict[Any, Any]:
        return dict(zip(values, self._each(values.values()), strict=True))

    def _copied(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, set, collections.deque):
            twin = self._keep(value, copy.copy(value))
            if kind is not set:
                twin.clear()
                twin.extend(self._each(value))
            return twin
        if isinstance(value, dict) and (
            kind.__module__ in ("builtins", "collections") or self.home.owns(value)
        ):
            twin = self._keep(value, copy.copy(value))
            twin.update(self._named(value))
            return twin
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            items = self._each(value)
            changed = any(new is not old for new, old in zip(items, value, strict=True))
            return getattr(kind, "_make", tuple)(items) if changed else value
        if kind is functools.partial:
            return kind(self.seen(value.func), *self._each(value.args), **self._named(value.keywords))
        if kind is MethodType and self.home.owns(value.__func__):
            return MethodType(self.seen(value.__func__), self.seen(value.__self__))
        if kind is BuiltinMethodType and type(value.__self__) in (list, set, dict, collections.deque):
            return getattr(self.seen(value.__self__), value.__name__)
        if kind in (staticmethod, classmethod):
            return kind(self.seen(value.__func__))
        if kind is property:
            return property(*self._each([value.fget, value.fset, value.fdel]))
        if kind is functools.cached_property:
            twin = kind(self.seen(value.func))
            twin.attrname = value.attrname
            return twin
        return (
            self._users(value) if kind is SimpleNamespace or self.home.owns(value) else self._foreign(value)
        )

    def _users(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return value if id(value.__globals__) in self.originals else self._function(value)
        if isinstance(value, ModuleType):
            return _Module(self, vars(value))
        if isinstance(value, type):
            return self._class(value) if is_plain(value) else value
        if id(kind) in self.originals or is_operator(value):
            return value
        if not is_plain(kind) or any("__del__" in vars(b) and not self.home.owns(b) for b in kind.__mro__):
            return self._foreign(value)
        twin_kind: Any = kind if kind is SimpleNamespace else self.seen(kind)
        if id(value) not in self._copies:  # the methods of its class may have led back to it
            twin = self._keep(value, twin_kind.__new__(twin_kind))
            vars(twin).update(self._named(state_of(value)))
        return self._copies[id(value)]

    def globals_for(self, module: dict[str, Any], names: Any) -> dict[str, Any]:
        """The one copy of a module's globals, in which these names are ready to be read."""
        if id(module) not in self._copies:
            self._keep(module, module | {"__builtins__": self._builtins})
        own = self._copies[id(module)]
        for name in names:
            if name in module and own.get(name) is module[name]:
                own[name] = self.seen(module[name])
        return own

    def _function(self, function: FunctionType) -> Any:
        code, cells = function.__code__, function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._copies]
        for cell in fresh:
            self._keep(cell, CellType())
        closure = tuple(self._copies[id(cell)] for cell in cells)
        twin = FunctionType(
            code, self.globals_for(function.__globals__, ()), function.__name__, None, closure
        )
        shown = self._keep(function, self._wrap(twin) if self._wrap else twin)
        for cell in fresh:
            with contextlib.suppress(ValueError):  # a cell that has not been assigned yet
                self._copies[id(cell)].cell_contents = self.seen(cell.cell_contents)
        twin.__defaults__ = tuple(self._each(function.__defaults__ or ()))
        twin.__kwdefaults__ = self._named(function.__kwdefaults__ or {})
        vars(shown).update(self._named(vars(function)))
        self.globals_for(function.__globals__, names_read(code))
        return shown

    def _class(self, kind: type) -> type:
        bases = tuple(self.seen(base) if self.home.owns(base) else base for base in kind.__bases__)
        if id(kind) not in self._copies:  # the methods of a base may have led back to it
            header = {
                name: vars(kind)[name] for name in ("__module__", "__orig_bases__") if name in vars(kind)
            }
            twin = self._keep(kind, type(kind)(kind.__name__, bases, header))
            twin.__abstractmethods__ = frozenset()
            for name, member in list(vars(kind).items()):
                if name not in _NOT_COPIED and type(member) not in (
                    MemberDescriptorType,
                    GetSetDescriptorType,
                ):
                    plain = name.startswith("__") and not callable(member)
                    setattr(twin, name, member if plain else self.seen(member))
        return self._copies[id(kind)]


class _Module:
    """One of the user's modules, whose names are those that the copies of its functions read."""

    def __init__(self, copier: Copier, names: dict[str, Any]) -> None:
        vars(self).update(_copier=copier, _names=names)

    def __getattr__(self, name: str) -> Any:
        try:
            return self._copier.globals_for(self._names, [name])[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self._copier.globals_for(self._names, ())[name] = value
