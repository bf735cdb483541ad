"""Copy a user's function so that it sees other objects under the same names. The original is untouched."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Mapping
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "pandas", __name__.partition(".")[0]}


def rebound(function: Any, swap: Callable[[Any], Any], builtins: Mapping[str, Any]) -> Any:
    """A copy of `function`, and of the user's functions that it calls, that sees ``swap(v)`` for each v.

    That covers globals, closures, defaults, and the attributes of a method's object. `builtins` replaces
    the built-in functions of those names.
    """
    if not isinstance(function, FunctionType | MethodType | functools.partial):
        method = getattr(type(function), "__call__", None)  # noqa: B004
        if not isinstance(method, FunctionType):
            return swap(function)
        function = MethodType(method, function)
    return _Copier(swap, builtins, getattr(function, "func", function)).seen(function)


def _package(function: Any) -> str:
    return str(getattr(function, "__module__", "")).partition(".")[0]


def _names(code: CodeType) -> set[str]:
    """The global names and attributes that the code, or a function inside it, reads."""
    return set(code.co_names).union(*[_names(inner) for inner in code.co_consts if type(inner) is CodeType])


class _Copier:
    def __init__(self, swap: Callable[[Any], Any], builtins: Mapping[str, Any], root: Any) -> None:
        self.swap, self.builtins, self.home = swap, builtins, _package(root)
        self.copies: dict[int, Any] = {}

    def seen(self, value: Any) -> Any:
        """What the copy sees in place of `value`."""
        swapped, kind = self.swap(value), type(value)
        if swapped is not value:
            return swapped
        if kind is FunctionType and self._is_users(value):
            return self.copies.get(id(value)) or self._function(value)
        if kind is MethodType and type(value.__func__) is FunctionType and self._is_users(value.__func__):
            return MethodType(self.seen(value.__func__), self._owner(value.__self__))
        if kind is functools.partial:
            return kind(self.seen(value.func), *map(self.seen, value.args), **self._all(value.keywords))
        if kind in (list, tuple) and value and all(type(item) is FunctionType for item in value):
            return kind(map(self.seen, value))
        return value

    def _all(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.seen(value) for name, value in values.items()}

    def _is_users(self, function: FunctionType) -> bool:
        package = _package(function)
        installed = "-packages" in function.__code__.co_filename
        return package not in _LIBRARIES and (package == self.home or not installed)

    def _function(self, function: FunctionType) -> FunctionType:
        code, module, cells = function.__code__, function.__globals__, function.__closure__ or ()
        self.copies[id(function)] = function  # what a closure that refers to itself finds
        closure = tuple(map(self._cell, cells))
        defaults = tuple(map(self.seen, function.__defaults__ or ()))
        # Functions of one module share one copy of its globals, as they share the original.
        if id(module) not in self.copies:
            self.copies[id(module)] = {**self.builtins, **module}
        names = self.copies[id(module)]
        twin = self.copies[id(function)] = FunctionType(code, names, function.__name__, defaults, closure)
        twin.__kwdefaults__ = self._all(function.__kwdefaults__ or {})
        twin.__dict__ = function.__dict__
        for name in _names(code):
            if name in module and names[name] is module[name]:
                names[name] = self.seen(module[name])
        return twin

    def _cell(self, cell: CellType) -> CellType:
        with contextlib.suppress(ValueError):  # a cell that has not been assigned yet
            value = cell.cell_contents
            if (seen := self.seen(value)) is not value:
                return CellType(seen)
        return cell

    def _owner(self, owner: Any) -> Any:
        """A shallow copy of a plain object, with its methods copied too."""
        kind = type(owner)
        plain = kind.__new__ is object.__new__ and hasattr(owner, "__dict__")
        if not plain or hasattr(kind, "__del__") or any(getattr(k, "__slots__", ()) for k in kind.__mro__):
            return owner
        if id(owner) not in self.copies:
            twin = self.copies[id(owner)] = object.__new__(kind)
            members = {name: member for base in kind.__mro__[::-1] for name, member in vars(base).items()}
            methods = {name: member for name, member in members.items() if type(member) is FunctionType}
            vars(twin).update({name: MethodType(self.seen(method), twin) for name, method in methods.items()})
            vars(twin).update(self._all(vars(owner)))
        return self.copies[id(owner)]
