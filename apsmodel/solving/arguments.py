"""Hand a user's function its unknowns, matched by name, and its further arguments."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from apsmodel.errors import ModelError
from apsmodel.language.expression import Variable
from apsmodel.language.opaque import name_of
from apsmodel.tracing.symbolic import Formula

Function = Callable[..., Any]
_Slot = inspect.Parameter
_POSITIONAL = (_Slot.POSITIONAL_ONLY, _Slot.POSITIONAL_OR_KEYWORD)
_STARRED = (_Slot.VAR_POSITIONAL, _Slot.VAR_KEYWORD)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """The further arguments. As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def _slots(function: Function) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return [_Slot("args", _Slot.VAR_POSITIONAL)]


def takes(function: Function, name: str) -> bool:
    """Whether the function would be handed an unknown of this name."""
    if isinstance(function, Formula):
        return name in map(str, function.symbols)
    return any(slot.name == name or slot.kind in _STARRED for slot in _slots(function))


def with_arguments(
    function: Function, args: Sequence[Any], leading: int = 1, keywords: Sequence[str] = ()
) -> Function:
    """A function of `leading` unknowns that go before `args`, and then of those that go by keyword.

    It is a partial, which pickles, and which tracing looks inside.
    """
    if not (args or keywords):
        return function
    slots = _slots(function)
    try:
        inspect.Signature(slots).bind(*range(leading), *args, **dict.fromkeys(keywords))
    except TypeError as error:
        raise ModelError(
            f"{_spelt(function, slots)} cannot be called with its unknowns and the {len(args)} in args: "
            f"{error}. args is a tuple with one entry for each further argument."
        ) from None
    filled = slots[leading : leading + len(args)]
    by_name = len(filled) == len(args) and all(slot.kind is _Slot.POSITIONAL_OR_KEYWORD for slot in filled)
    # A decorator may show the signature of what it wraps, and still take no keywords.
    if by_name and not keywords and not hasattr(function, "__wrapped__"):
        return functools.partial(function, **{slot.name: arg for slot, arg in zip(filled, args, strict=True)})
    return functools.partial(_Caller(function, len(args), tuple(keywords)), function, *args)


class _Caller:
    """Called with a function, its further arguments and its unknowns, it calls the function with them."""

    def __init__(self, function: Function, count: int, keywords: tuple[str, ...]) -> None:
        self.__name__ = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        self._count, self._keywords = count, keywords

    def __call__(self, function: Function, *values: Any) -> Any:
        args, unknowns = values[: self._count], values[self._count :]
        cut = len(unknowns) - len(self._keywords)
        return function(*unknowns[:cut], *args, **dict(zip(self._keywords, unknowns[cut:], strict=True)))


def matched(
    function: Function, variables: Sequence[Variable], count: int
) -> tuple[list[Variable], list[Variable]]:
    """The variables that the function takes by position, before `count` further arguments, and by keyword."""
    left = {str(variable.name): variable for variable in variables}
    listed = ", ".join(map(str, variables))
    if isinstance(function, Formula):
        if missing := [symbol for symbol in function.symbols if str(symbol) not in left]:
            raise ModelError(f"The SymPy expression uses {missing[0]}, and the unknowns are {listed}.")
        return [left[str(symbol)] for symbol in function.symbols], []
    slots, leading = _slots(function), []
    rest = list(slots)
    while rest and rest[0].kind in _POSITIONAL and rest[0].name in left:
        leading.append(left.pop(rest.pop(0).name))
    if rest and rest[0].kind is _Slot.VAR_POSITIONAL and not leading:
        return list(variables), []
    rest = [slot for k, slot in enumerate(rest) if k >= count or slot.kind not in _POSITIONAL]
    named = [left.pop(slot.name) for slot in rest if slot.name in left and slot.kind not in _STARRED]
    given = {variable.name for variable in named}
    lacking = [
        s.name for s in rest if s.default is s.empty and s.kind not in _STARRED and s.name not in given
    ]
    named += left.values() if any(slot.kind is _Slot.VAR_KEYWORD for slot in rest) else []
    if lacking or not (leading or named):
        fault = f"none is called {lacking[0]}" if lacking else "it takes none of them"
        raise ModelError(
            f"The unknowns {listed} are matched by name to the arguments of {_spelt(function, slots)}, and "
            f"{fault}. Use the same names, give data as args=, or say which unknowns it takes, as in "
            "Residual(c)(u, v)."
        )
    return leading, named


def _spelt(function: Function, slots: Sequence[inspect.Parameter]) -> str:
    stars = {_Slot.VAR_POSITIONAL: "*", _Slot.VAR_KEYWORD: "**"}
    names = ", ".join(stars.get(slot.kind, "") + slot.name for slot in slots)  # type: ignore[call-overload]
    return (
        f"the lambda of ({names})" if name_of(function) == "the lambda" else f"{name_of(function)}({names})"
    )
