"""The user's functions that the traced one calls. What goes wrong in one of them costs only its own call."""

from __future__ import annotations

import dis
import functools
from collections.abc import Sequence
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from apsmodel.language.arithmetic import ColumnError
from apsmodel.language.expression import TRACING, Expr, UntraceableError
from apsmodel.language.nodes import as_expr
from apsmodel.tracing.calls import Call
from apsmodel.tracing.paths import Diverted, Joiner, Path, TangledError, replaced
from apsmodel.tracing.rebinding import ATOMIC

if TYPE_CHECKING:
    from apsmodel.tracing.recording import Recording

# How much help a run gets. Each level is tried only if the one before it failed.
DIRECT = 0  # libraries are seen through proxies
FILLING = 1  # arrays are buffers too, and a function of the user's that cannot be traced is one call
COARSE = 2  # so is a function of the user's that branches, or that makes such a call itself

_GUARD = 1e6  # a constant this many times a function's value is a guard, where a smaller one may be a cap
_STORES = {"STORE_ATTR", "STORE_SUBSCR", "STORE_GLOBAL", "STORE_DEREF", "YIELD_VALUE"}


def helper(recording: Recording, twin: FunctionType) -> Any:
    """What the traced function sees in place of `twin`, the copy of one of the user's functions."""
    special = twin.__name__.startswith("__") and twin.__name__ != "__call__"
    if special or not (recording.level or _only_chooses(twin.__code__)):
        return twin
    own = _Helper(recording, twin)

    def shown(*args: Any, **options: Any) -> Any:  # a function, so that it binds as a method
        return own.call(shown, args, options)

    shown.__name__ = twin.__name__
    vars(shown).update(_traced=twin, __wrapped__=twin)
    return shown


@functools.lru_cache(1024)
def _only_chooses(code: CodeType) -> bool:
    """Whether the code has a branch, and no sign of storing anything."""
    names = {instruction.opname for instruction in dis.get_instructions(code)}
    return any("JUMP" in name for name in names) and not names & _STORES and "append" not in code.co_names


class _Helper:
    def __init__(self, recording: Recording, twin: FunctionType) -> None:
        self._recording, self._twin = recording, twin
        self._joins = _only_chooses(twin.__code__) and recording.forced is not None
        self._formulas: dict[Any, tuple[list[Expr], Expr, dict[Expr, str]]] = {}

    def call(self, shown: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        recording = self._recording
        if not recording.is_inside():
            return self._twin(*args, **options)
        if self._joins and (found := self._formula(args, options)) is not None:
            return found
        if not recording.level:
            return self._twin(*args, **options)
        decisions, outputs, refusal = len(recording.decisions), len(recording.outputs), TRACING.refusal
        call = Call(shown, args, options, recording.copier) if recording.level == COARSE else None
        try:
            result = self._twin(*args, **options)
            as_before = (decisions, outputs) == (len(recording.decisions), len(recording.outputs))
            if TRACING.refusal is refusal and (as_before or recording.level < COARSE):
                return result
        except Exception as error:
            if isinstance(error, ColumnError) or (recording.is_diverted() and TRACING.refusal is refusal):
                raise
        while len(recording.decisions) > decisions:
            recording.decisions.popitem()
        del recording.outputs[outputs:]
        TRACING.refusal = refusal
        return recording.outcome(call or Call(shown, args, options, recording.copier), alone=True)

    def _formula(self, args: Sequence[Any], options: dict[str, Any]) -> Expr | None:
        """For a function of numbers, such as a loss of one residual, its paths joined once for every call."""
        given = [*args, *options.values()]
        inputs = [arg for arg in given if isinstance(arg, Expr)]
        if not inputs or any(arg.shape or arg.is_complex or not arg.degree for arg in inputs):
            return None
        if any(isinstance(arg, np.ndarray | list | dict | tuple) for arg in given):
            return None
        key = (
            *options,
            *(Expr if isinstance(a, Expr) else repr(a) if type(a) in ATOMIC else id(a) for a in given),
        )
        recording, refusal = self._recording, TRACING.refusal
        if key not in self._formulas:
            slots = list(map(recording.start.placeholder, inputs))
            fresh = iter(slots)
            given = [next(fresh) if isinstance(arg, Expr) else arg for arg in given]
            named = dict(zip(options, given[len(args) :], strict=True))
            try:
                self._formulas[key] = slots, *self._joined(given[: len(args)], named)
            except (Exception, Diverted):
                self._joins, TRACING.refusal = False, refusal
                return None
        slots, result, tests = self._formulas[key]
        result, *conditions = replaced([result, *tests], dict(zip(slots, inputs, strict=True)))
        recording.tests.update(zip(conditions, tests.values(), strict=True))
        return result

    def _joined(self, args: Sequence[Any], options: dict[str, Any]) -> tuple[Expr, dict[Expr, str]]:
        recording, tests = self._recording, dict[Expr, str]()

        def run(forced: dict[Expr, bool]) -> Path:
            with recording.aside(forced, tests) as decisions:
                try:
                    result = self._twin(*args, **options)
                except (ArithmeticError, AssertionError, ValueError) as error:
                    if not forced or isinstance(error, UntraceableError):
                        raise
                    return Path(None, decisions, forced)
            if not (
                type(result) in (int, float, np.float64) or (isinstance(result, Expr) and not result.shape)
            ):
                raise TangledError
            return Path(as_expr(result), decisions, forced)

        refusal, first = TRACING.refusal, run({})
        joiner = Joiner(recording.start, run, first, _GUARD)
        result = joiner.joined()
        if not tests or TRACING.refusal is not refusal or result.is_complex:
            raise TangledError
        recording.walled |= joiner.walled
        return result, tests
