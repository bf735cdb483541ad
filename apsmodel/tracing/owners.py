"""Tell the user's own code, which is traced, from libraries, which are called."""

from __future__ import annotations

import functools
import importlib.machinery
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

OURS = __name__.partition(".")[0]
_COMPILED = tuple(importlib.machinery.EXTENSION_SUFFIXES)


def package_of(value: Any) -> str:
    """The top-level package that defines a module, a function, a class, or an object's class."""
    if isinstance(value, ModuleType):
        name = value.__name__
    elif isinstance(value, FunctionType):  # a decorator copies __module__, and not the globals
        name = value.__globals__.get("__name__") or ""
    else:
        name = getattr(value if isinstance(value, type) else type(value), "__module__", "")
    return str(name).partition(".")[0]


def is_standard(package: str) -> bool:
    """Whether it is part of Python. A module of the user's may have the name of one that is."""
    return package in sys.stdlib_module_names and _file(package).startswith(_standard_folder(package))


def _file(package: str) -> str:
    return getattr(sys.modules.get(package), "__file__", None) or ""


def _standard_folder(package: str) -> str:
    return sys.base_prefix if _file(package).endswith(".py") else ""


@functools.cache
def _has_compiled_parts(package: str) -> bool:
    return any(
        name.partition(".")[0] == package and _file(name).endswith(_COMPILED) for name in list(sys.modules)
    )


class Home:
    """Whose code is the user's, given the function that they handed over.

    It is all that is not installed, and that function's own package too if that is pure Python.
    """

    def __init__(self, function: Any) -> None:
        while isinstance(function, functools.partial):
            inner = (
                [arg for arg in function.args if callable(arg)] if package_of(function.func) == OURS else []
            )
            function = inner[0] if inner else function.func
        self._package = package_of(getattr(function, "__func__", function))
        self._known: dict[str, bool] = {}

    def owns(self, value: Any) -> bool:
        """Whether this module, function, class or object is of the user's making."""
        package = package_of(value)
        if package not in self._known:
            file = _file(package)
            library = package == OURS or is_standard(package) or file.endswith(_COMPILED)
            installed = "-packages" in file or package in ("numpy", "scipy", "pandas")
            own = package == self._package and not _has_compiled_parts(package) if installed else True
            self._known[package] = own and not library
        return self._known[package]


@functools.lru_cache(4096)
def names_read(code: CodeType) -> frozenset[str]:
    """The global names and attributes that the code, or a function inside it, reads."""
    inner = [names_read(constant) for constant in code.co_consts if type(constant) is CodeType]
    return frozenset(code.co_names).union(*inner)
