"""How a call such as ``Box(x, 0, 1)`` splits into an argument and settings, and the checks on them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, first_bad_entry
from apsmodel.language.expression import CONSTANT, Expr, Shape, evaluate
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.linalg.linear import Array


class _Signature(NamedTuple):
    names: list[str]
    required: list[str]
    takes_any_keyword: bool


@cache
def _signature(cls: Any) -> _Signature:
    found: dict[str, inspect.Parameter] = {}
    # A constructor that takes *args hands them on, so its parent names them.
    for base in cls.__mro__:
        own = list(inspect.signature(base.__init__).parameters.values())[1:]
        found = {p.name: p for p in own} | found
        if all(p.kind != p.VAR_POSITIONAL for p in own):
            break
    named = [p for p in found.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return _Signature(
        [p.name for p in named],
        [p.name for p in named if p.default is p.empty],
        any(p.kind == p.VAR_KEYWORD for p in found.values()),
    )


def varies(value: Any) -> bool:
    """Whether `value` is an expression that depends on a variable."""
    return isinstance(value, Expr) and (value.pending or value.degree != CONSTANT)


def name_arguments(cls: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call to an atom's class, all by name."""
    name, (names, required, takes_any_keyword) = cls.__name__, _signature(cls)
    slots, args = names, tuple(map(_gathered, args))
    settings = [key for key in names if key != "z"]
    listed = f"Its settings are {', '.join(settings)}." if settings else "It has no settings."
    if args and len(slots) > 1 and slots[0] == "z":
        first, could_be_setting = args[0], slots[1] not in keywords
        if cls.is_set:
            if could_be_setting and len(args) < len(slots) and _reads_as_setting(cls, first):
                slots = slots[1:]
        elif could_be_setting and type(first) in (int, float):
            raise ModelError(
                f"{name}({first}) has a number where the expression goes. Settings are keywords: write "
                f"{name}({slots[1]}={first}), or {name}(z, {slots[1]}={first}) for an expression z. "
                f"For a weight, write {first} * {name}()."
            )
    if len(args) > len(slots):
        raise ModelError(
            f"{name} takes one expression, and was given {len(args)} arguments. {listed} "
            "To apply it to several expressions, join them with np.hstack."
        )
    given = dict(zip(slots, args, strict=False))
    for key, value in keywords.items():
        if key in given:
            raise ModelError(f"{name} was given {key} twice, by position and by name.")
        if key not in names and not takes_any_keyword:
            raise ModelError(f"{name} has no setting called {key!r}. {listed}")
        given[key] = _gathered(value)
    if _is_function(given.get("z")):
        called = getattr(given["z"], "__name__", "c")
        called = called if called.isidentifier() else "c"
        raise ModelError(
            f"{name} takes an expression, and was given a function. Write {name}(Residual({called}))."
        )
    missing = [key for key in required if key not in given]
    if missing:
        example = ", ".join(f"{key}=..." for key in missing)
        raise ModelError(f"{name} needs {' and '.join(missing)}: write {name}({example}).")
    return given


def argument_name(cls: Any, given: dict[str, Any]) -> str | None:
    """Which of the named arguments is the atom's own, if any. A subclass need not call it z."""
    if "z" in given:
        return "z"
    return next((name for name in _signature(cls).names[:1] if varies(given.get(name))), None)


def _gathered(value: Any) -> Any:
    """A list or array that holds expressions, as one expression. Anything else is unchanged."""
    return as_expr(value) if not isinstance(value, Expr) and holds_expressions(value) else value


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Expr) and not hasattr(value, "shape")


def _reads_as_setting(cls: Any, first: Any) -> bool:
    if varies(first) or _is_function(first):
        return False
    if not cls.scalar_settings:
        return True
    return not isinstance(first, list | tuple) and getattr(first, "ndim", 0) == 0


def present_value(setting: Expr) -> Any:
    """A copy of the value of a `Parameter`, or of an expression in parameters."""
    return np.array(evaluate([setting], {})[0])[()]


def numbers(value: Any, what: str, infinite: bool = False) -> Array:
    """A setting as an array of its own, with no NaN, and no inf unless that is allowed."""
    array = np.array(as_array(value, what))
    bad = first_bad_entry(np.where(np.isinf(array), 0.0, array) if infinite else array)
    if bad:
        raise ModelError(f"{what} must be {'numbers' if infinite else 'finite'}, and has {bad}.")
    return array


def number(value: Any, what: str, allowed: str, test: Callable[[float], bool]) -> float:
    """A setting that is one number and passes `test`, which `allowed` puts in words."""
    array = as_array(value, what)
    if array.size != 1:
        raise ModelError(f"{what} must be {allowed}, not an array of shape {array.shape}.")
    if not test(array.item()):
        raise ModelError(f"{what} must be {allowed}, not {array.item():g}.")
    return array.item()


def positive(value: Any, what: str) -> float:
    """A finite setting above zero."""
    return number(value, what, "a positive number", lambda x: 0 < x < math.inf)


def not_negative(value: Any, what: str) -> float:
    """A finite setting of zero or more."""
    return number(value, what, "a number, zero or more", lambda x: 0 <= x < math.inf)


def count(value: Any, what: str) -> int:
    """A setting that is a whole number."""
    return int(number(value, what, "a whole number, zero or more", lambda x: x >= 0 and x.is_integer()))


def check_fits(array: Array, shape: Shape, what: str) -> None:
    """Refuse a setting that does not broadcast to the argument's shape."""
    pairs = zip(reversed(array.shape), reversed(shape), strict=False)
    if array.ndim > len(shape) or any(own not in (1, other) for own, other in pairs):
        raise ModelError(
            f"{what} has shape {array.shape}, and the argument has shape {shape}. Give it the same shape."
        )


def check_matrix(shape: Shape, name: str) -> None:
    """Refuse an argument that is not a matrix."""
    if len(shape) != 2:
        raise ModelError(f"{name} takes a matrix, and its argument has shape {shape}. Reshape it first.")


def check_square(shape: Shape, name: str) -> None:
    """Refuse an argument that is not a square matrix."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ModelError(f"{name} takes a square matrix, and its argument has shape {shape}.")
