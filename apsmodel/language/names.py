"""Find what the user calls their data, variables and functions."""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
import sys
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from types import FrameType, FunctionType
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.complexes import Complex
from apsmodel.language.expression import Constant, Expr, Parameter, Variable, walk
from apsmodel.language.nodes import Elementwise

_PACKAGE = __name__.partition(".")[0]
_FRAMES = 2  # the function that declares the problem, and its caller
_BY_ROLE = {"residual": "c", "smooth": "g", "prox": "h"}


def caller_names() -> ChainMap[str, Any]:
    """The locals and globals of the first frames outside the package, innermost first. Do not keep them."""
    frames: list[FrameType] = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and len(frames) < _FRAMES:
        if str(frame.f_globals.get("__name__")).partition(".")[0] != _PACKAGE:
            frames.append(frame)
        frame = frame.f_back
    return ChainMap(*[dict(f.f_locals) for f in frames], *[dict(f.f_globals) for f in reversed(frames)])


def names_by_id(scope: Mapping[str, Any]) -> dict[int, str]:
    """Each object's earliest public name, by its id. A name that an inner scope hides still counts."""
    return {
        id(value): name
        for names in getattr(scope, "maps", [scope])
        for name, value in reversed(list(names.items()))
        if isinstance(name, str) and name[:1] != "_"
    }


def names_seen_by(function: Any, depth: int = 2) -> dict[str, Any]:
    """The globals that a function reads, its closure, its defaults, and its object's attributes.

    What the functions of its own module that it calls can see is included, to this depth.
    """
    if isinstance(function, functools.partial):
        wrapped = [arg for arg in function.args[:1] if callable(arg)]  # as the package's own adapters hold it
        return names_seen_by([*wrapped, function.func][0]) | function.keywords
    if inspect.ismethod(function):
        return names_seen_by(function.__func__) | getattr(function.__self__, "__dict__", {})
    if not isinstance(function, FunctionType):
        return dict(getattr(function, "__dict__", {}))
    code, module = function.__code__, function.__globals__
    names = {name: module[name] for name in code.co_names if name in module}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell that has not been assigned yet
            names[name] = cell.cell_contents
    for helper in list(names.values()) if depth else ():
        if isinstance(helper, FunctionType) and helper.__globals__ is module:
            names = names_seen_by(helper, depth - 1) | names
    defaults = zip(
        code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False
    )
    return names | dict(defaults) | (function.__kwdefaults__ or {})


def argument_name(function: Any) -> str:
    """What the function calls its first argument, or "x"."""
    code = getattr(function, "__code__", None)
    names = code.co_varnames[int(inspect.ismethod(function)) : code.co_argcount] if code else ()
    return names[0] if names and not names[0].startswith("_") else "x"


def function_name(node: Any) -> str:
    """What to call the user's function that a block, a `Mark` or a node that calls it holds."""
    role = getattr(node, "role", type(node).__name__.lower())
    return getattr(node, "name", None) or _own_name(node.function) or _BY_ROLE.get(role, "f")


def label(nodes: Iterable[Expr], scope: Mapping[str, Any], invent: bool = True) -> None:
    """Give each unnamed leaf, and each node that holds a function, the name that it has in `scope`.

    With `invent`, variables, parameters and functions that have none get letters that are not in use.
    """
    leaves: list[Any] = []
    holders: list[Any] = []
    nodes = list(nodes)
    for node in nodes + walk(node.alias for node in nodes if node.alias is not None):
        if not node.args:
            leaves.append(node)
        elif type(node) is not Elementwise and getattr(node, "function", None) is not None:
            holders.append(node)
        elif hasattr(node, "settings"):
            leaves += [
                n for n in walk(v for v in node.settings().values() if isinstance(v, Expr)) if not n.args
            ]
    known = names_by_id(scope)
    # The user holds a complex variable, and the graph the real one behind it.
    known |= {id(v.parts): known[id(v)] for v in scope.values() if isinstance(v, Complex) and id(v) in known}
    taken = {getattr(node, "name", None) for node in leaves + holders}
    for node in leaves:
        if type(node) is Constant:
            if node.name is None and node.source is not None:
                node.name = known.get(id(node.source)) or _transposed(node.source, scope)
                taken.add(node.name)
        elif (
            isinstance(node, Variable | Parameter) and node.name is None and known.get(id(node)) not in taken
        ):
            node.name = known.get(id(node))
            taken.add(node.name)
    called = {id(node.function): node.name for node in holders if getattr(node, "name", None)}
    for node in holders:
        name = called.get(id(node.function)) or _own_name(node.function) or known.get(id(node.function))
        if name:
            node.name = called[id(node.function)] = name
            taken.add(name)
    if not invent:
        return
    for node in leaves:
        if isinstance(node, Variable | Parameter) and node.name is None:
            node.name = _unused("x" if isinstance(node, Variable) else "p", taken)
    # A Mark knows the role, which the node under it does not.
    for node in sorted(holders, key=lambda node: not hasattr(node, "role")):
        if id(node.function) not in called:
            called[id(node.function)] = _unused(function_name(node), taken)
        node.name = called[id(node.function)]


def _own_name(function: Any) -> str | None:
    name = getattr(getattr(function, "func", function), "__name__", None)
    return name if isinstance(name, str) and name.isidentifier() else None


def _unused(letter: str, taken: set[Any]) -> str:
    numbered: Iterator[str] = (f"{letter}{k}" for k in itertools.count(max(2, len(taken) // 8)))
    name = next(name for name in itertools.chain([letter], numbered) if name not in taken)
    taken.add(name)
    return name


def _transposed(source: Any, scope: Mapping[str, Any]) -> str | None:
    """The name of the matrix whose transpose `source` is, followed by ".T"."""
    dense = type(source) is np.ndarray and source.ndim == 2 and source.base is not None
    if not (dense or sp.issparse(source)):
        return None
    for name, value in scope.items():
        if dense and type(value) is np.ndarray:
            same = value.T.__array_interface__ == source.__array_interface__
        elif not dense and sp.issparse(value) and {value.format, source.format} == {"csr", "csc"}:
            same = np.may_share_memory(value.data, source.data)
        else:
            continue
        if same and name[:1] != "_":
            return f"{name}.T"
    return None
