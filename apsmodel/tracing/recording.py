"""One run of a copy of the user's function on expressions."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FrameType, FunctionType, GeneratorType, MethodType
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.arithmetic import MAX_ADDITIONS, TOO_MANY_ADDITIONS
from apsmodel.language.branches import mask
from apsmodel.language.complexes import Complex
from apsmodel.language.expression import BUILDERS, TRACING, Comparison, Expr, UntraceableError, build, refuse
from apsmodel.language.nodes import Take, as_expr, holds_expressions
from apsmodel.language.selection import Condition
from apsmodel.tracing import rules
from apsmodel.tracing.buffers import Buffer, Ledger, in_place
from apsmodel.tracing.calls import Call, Output, Proxy
from apsmodel.tracing.helpers import DIRECT, helper
from apsmodel.tracing.owners import OURS, Home, package_of
from apsmodel.tracing.paths import Diverted
from apsmodel.tracing.rebinding import ATOMIC, Copier
from apsmodel.tracing.rules.selections import Selected
from apsmodel.tracing.stand_ins import CONVERSIONS, Library, Outcome, builtins_for, converted, needs_proxy
from apsmodel.tracing.start import Start

_LAZY: Any = (GeneratorType, map, zip, type({}.values()))
_READERS = (math.fsum, math.prod, np.fromiter)  # these take any iterable
_MOST_CALLS = (1000, 1000, 30)  # untraced ones in a run, by level. With more, differencing it whole is faster


@contextlib.contextmanager
def tracing(active: bool, recording: Recording | None = None) -> Iterator[None]:
    """Set what expressions do in this thread, with a clean record of refusals."""
    outer = TRACING.active, TRACING.recording, TRACING.refusal
    TRACING.active, TRACING.recording, TRACING.refusal = active, recording, None
    try:
        yield
    finally:
        TRACING.active, TRACING.recording, TRACING.refusal = outer


class Recording:
    """A run, and what it met.

    Parameters
    ----------
    forced : mapping, optional
        The outcomes to give to some conditions, in place of those at the start. With None, a test is refused.
    earlier : Recording, optional
        A run that went the same way until the first forced outcome.

    Attributes
    ----------
    decisions : dict
        Each condition that the function tested, in order, with its outcome.
    tests : dict
        Where it tested each, and each that an inner function's formula holds.
    walled : bool
        Whether such a formula has a guard.
    outputs : list
        The nodes that make calls.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        start: Start,
        level: int,
        forced: Mapping[Expr, bool] | None = None,
        earlier: Recording | None = None,
    ) -> None:
        self.function, self.start, self.level, self.forced = function, start, level, forced
        self.decisions: dict[Expr, bool] = {}
        self.tests: dict[Expr, str] = {}
        self.outputs: list[Output] = []
        self.assisted = level > DIRECT  # whether it took more than NumPy's own dispatch
        self._earlier, self._answers = earlier, {}  # type: ignore[var-annotated]
        self._asked, self._is_aside, self.walled = 0, False, False
        self._ledger = Ledger(self.call) if level else None
        home = earlier.copier.home if earlier else Home(function)
        self.copier: Copier = Copier(home, self._foreign, builtins_for(self), functools.partial(helper, self))

    def run(self, args: Sequence[Expr]) -> Any:
        """What the copy returns for these arguments."""
        additions, TRACING.additions = TRACING.additions, MAX_ADDITIONS
        with tracing(True, self), np.errstate(all="ignore"):
            try:
                return self._real(self.copier.seen(self.function)(*map(self._shown, args)))
            finally:
                TRACING.additions = additions
                if TRACING.refusal is not None and not isinstance(sys.exc_info()[1], Diverted):
                    raise UntraceableError(TRACING.refusal)  # even if the function caught it and went on

    # Between the copy's world and the libraries'.

    def _foreign(self, value: Any) -> Any:
        if needs_proxy(value):
            return Library(value, self)
        if type(value) is np.ndarray:
            return value.copy() if value.dtype == object else self._shown(value, data=True)
        return value.copy(deep=False) if type(value).__name__ == "DataFrame" else value

    def _shown(self, value: Any, data: bool = False) -> Any:
        """A fresh result, as the copy is to see it."""
        if type(value) in ATOMIC:
            return value
        if isinstance(value, Expr) or type(value) is np.ndarray:
            return self._ledger.buffer(value, data) if self._ledger else value
        if type(value) in (list, tuple):
            return type(value)(map(self._shown, value))
        return Library(value, self) if needs_proxy(value) and not self.copier.home.owns(value) else value

    def _real(self, value: Any) -> Any:
        """An argument as a rule or a library is to see it."""
        kind = type(value)
        if kind is Buffer:
            return value.read()
        if kind is Library:
            return value._real
        if kind is Outcome and value._traced is not None:
            return value._traced
        if kind in (list, tuple) and not ATOMIC.issuperset(map(type, value)):
            items = list(map(self._real, value))
            return (
                kind(items) if any(new is not old for new, old in zip(items, value, strict=True)) else value
            )
        return value

    # Calls.

    def call(self, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        """A library's function, applied by its rule, or else as a call that is made again."""
        if in_place(function, args, options):
            return None
        out = options.get("out")
        out = out[0] if type(out) is tuple and len(out) == 1 else out
        if self._ledger and isinstance(out, np.ndarray):
            result = self.call(function, args, {key: item for key, item in options.items() if key != "out"})
            if not isinstance(out, Buffer) and holds_expressions(result):
                return result  # which is all that ``out += ...`` needs, unless the array has another name
            out[...] = result
            return out
        real = self._real(function)
        if args and isinstance(args[0], _LAZY) and any(real is reader for reader in _READERS):
            args = [list(args[0]), *args[1:]]
        given, named = list(map(self._real, args)), {key: self._real(item) for key, item in options.items()}
        if real is np.float64 and holds_expressions(given):
            real = np.asarray
        if args and type(args[0]) is Buffer and (real is np.asarray or real is np.asanyarray):
            dtype = [*given[1:], named.get("dtype")][0]
            if dtype is None or np.dtype(dtype) == args[0].dtype:
                return args[0]

        def kept() -> Call:
            return Call(function, args, options, self.copier)

        is_rule = type(function) is Outcome and function._traced is not None
        is_rule |= any(type(arg) is Selected for arg in given) and package_of(real) == "numpy"
        if is_rule or holds_expressions([*given, *named.values()]):
            found = self.attempt(real if is_rule else functools.partial(self._by_rule, real), given, named)
            if found is not None:
                return self.made(found, kept)
        elif not isinstance(real, Proxy) and all(map(_is_data, [*given, *named.values()])):
            return self._directly(real, args, given, named)
        call = kept()
        if not call.inputs:
            return self._directly(real, args, given, named)
        if out is not None:
            refuse("It changes an array in place.")
        found = self._by_its_code(real, given, named, call)
        return self.outcome(call, alone=True) if found is None else found

    def _directly(self, real: Any, args: Sequence[Any], given: Sequence[Any], named: dict[str, Any]) -> Any:
        # It may write to a buffer or return a view of one, so it is given that, and not the user's own array.
        given = [
            arg.view(np.ndarray)
            if type(arg) is Buffer and item is arg.source and arg.flags.writeable
            else item
            for arg, item in zip(args, given, strict=True)
        ]
        return self._shown(real(*given, **named))

    def attempt(self, rule: Any, args: Sequence[Any], options: Any, errors: Any = UntraceableError) -> Any:
        """What the rule makes of the arguments, or None if it cannot be applied to them."""
        with tracing(True), contextlib.suppress(errors):
            found = rule(*args, **options)
            if TRACING.refusal is None:
                return found
        if TRACING.additions < 0:
            refuse(TOO_MANY_ADDITIONS)
        return None

    def _by_rule(self, function: Any, /, *args: Any, **options: Any) -> Any:
        if any(function is conversion for conversion in CONVERSIONS):
            self.assisted |= len(args) > 1 or "dtype" in options
            if np.dtype([*args[1:], options.get("dtype")][0]) == object:
                return function(*args, **options)
            return converted(function, *args, **options)
        key, owner = function, getattr(function, "__self__", None)
        if isinstance(owner, np.ufunc):
            key = owner, function.__name__
        elif type(function) is MethodType:
            key, args = function.__func__, (owner, *args)
        elif type(call := getattr(type(function), "__call__", None)) is FunctionType:  # noqa: B004
            key, args = call, (function, *args)
        if key not in BUILDERS:
            rules.load_rules()
        self.assisted |= not str(getattr(key, "__module__", "numpy")).startswith(("numpy", "scipy.special"))
        if key not in rules.TAKE_LISTS:
            args = tuple(map(_as_one, args))
            options = {name: _as_one(item) for name, item in options.items()}
        return build(key, *args, **options)

    def _by_its_code(self, function: Any, args: Sequence[Any], options: Any, call: Call) -> Any:
        """The trace of a library's plain Python, where that has nothing of the library's to leave it in."""
        inner = getattr(function, "_implementation", function)
        stateless = type(inner) is FunctionType or (package_of(inner) == "numpy" and hasattr(inner, "coef"))
        if not stateless or call.has_code or not all(map(_is_data, [*args, *options.values()])):
            return None
        found = self.attempt(inner, args, options, Exception)
        if isinstance(found, tuple | list) or not holds_expressions(found):
            return None
        found = as_expr(found)
        traced, real = self.start.values([found])[0], self._value(call)
        agree = np.shape(real) == found.shape and np.allclose(
            traced, real, rtol=1e-10, atol=0, equal_nan=True
        )
        return self._shown(found) if agree else None

    def made(self, found: Any, call: Callable[[], Call]) -> Any:
        """What a rule gave, as the copy is to see it."""
        inner = getattr(
            found, {MethodType: "__func__", functools.partial: "func"}.get(type(found), ""), found
        )
        is_ours = package_of(inner) == OURS and not isinstance(found, Expr | tuple)
        if is_ours and not getattr(type(found), "outranks_expressions", False):
            return Outcome(call(), self, found)
        return self._shown(found)

    def _value(self, call: Call) -> Any:
        values = self.start.values(list(call.inputs.values()))
        call.share()
        with tracing(False):
            return call.make(dict(zip(call.inputs, values, strict=True)))

    def outcome(self, call: Call, alone: bool = False) -> Any:
        """The call's result, with a node for each array of floats. `alone` if it is not part of another's."""
        self._asked += 1
        asked, self.assisted = self._asked, True
        if self._earlier is None and not self._is_aside:
            self._answers[asked] = [self._value(call), None]
        elif not self.is_diverted() and self._earlier and asked in self._earlier._answers:
            self._answers[asked] = self._earlier._answers[asked]
        else:
            raise Diverted  # the user's code does not make this call at the start, and it may not be safe to
        value, node = self._answers[asked]
        if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
            if type(value) is not list or not all(isinstance(item, float) for item in value):
                whole = Outcome(call, self)
                items = [self.outcome(Call(_item, (whole, k), {}, self.copier)) for k in range(len(value))]
                return getattr(type(value), "_make", type(value))(items)
        elif not (isinstance(value, np.ndarray | np.generic) or type(value) in ATOMIC or _is_series(value)):
            return Outcome(call, self)
        array = np.asarray(value)
        if array.dtype.kind in "fc" and array.size:
            if node is None:
                node = self._answers[asked][1] = self._node(call, array)
            return list(node) if type(value) is list else self._shown(node) if alone else node
        if alone and (value is None or array.dtype.kind in "iu" or array.ndim):
            refuse(f"It calls {call.name} on the unknowns, which does not return floats.")
        return value

    def _node(self, call: Call, value: Any) -> Expr:
        if len(self.outputs) >= _MOST_CALLS[self.level]:
            refuse(
                f"It makes more than {len(self.outputs):,} calls that cannot be traced, such as {call.name}."
            )
        frames = list(self._frames())
        forgiving = any(frame.f_code.co_exceptiontable for frame in frames)
        self.outputs.append(
            self.start.output(call, value, dict(self.decisions), forgiving, _place([*frames, None][0]))
        )
        return Complex.of_parts(self.outputs[-1]) if value.dtype.kind == "c" else self.outputs[-1]

    def from_the_end(self, node: Take) -> Expr | None:
        """Entries of a call's result that are counted from its end, as a result of their own.

        The length of an ODE's path changes with its parameters, while ``path.y[:, -1]`` keeps its shape.
        """
        keys, source = [], node
        while type(source) is Take and (source.spelling is np.transpose or _is_basic(source.spelling)):
            keys.append(source.spelling)
            source = source.args[0]  # type: ignore[assignment]
        last = np.ravel(np.array(keys[:1], object))
        if type(source) is not Output or not any(type(key) is int and key < 0 for key in last):
            return None
        old, whole = source.function, source.function.call
        whole.share()
        call = Call(functools.reduce, (_item, keys[::-1], Outcome(whole, self)), {}, self.copier)
        call.name = whole.name
        value = np.asarray(self._value(call))
        self.outputs.append(self.start.output(call, value, old.gates, old.forgiving, source.place))
        return self.outputs[-1]

    # Tests.

    def decide(self, test: Expr) -> bool:
        """The outcome of ``if test``."""
        choice: Any = mask(test if type(test) is Comparison or getattr(test, "logical", False) else test != 0)
        condition, *sides = choice.args
        if any(side.args for side in sides):
            condition, sides = Condition(choice, strict=True), [as_expr(1.0), as_expr(0.0)]
        if condition.shape:
            condition = Condition(condition.args[0].reshape(()), condition.strict)
        condition = self.start.canonical(condition)
        if condition not in self.decisions:
            outcome = (self.forced or {}).get(condition)
            self.decisions[condition] = self.start.holds(condition) if outcome is None else outcome
            self.tests[condition] = _place(next(self._frames(), None))
        return bool(sides[not self.decisions[condition]].evaluate())

    def is_diverted(self) -> bool:
        """Whether the run has left the path that the function takes at the start."""
        return self._is_aside or any(test in self.decisions for test in self.forced or ())

    @contextlib.contextmanager
    def aside(self, forced: dict[Expr, bool], tests: dict[Expr, str]) -> Iterator[dict[Expr, bool]]:
        """Keep the tests of one inner function apart, and give their outcomes."""
        outer = self.forced, self.decisions, self.tests, self._is_aside
        self.forced, self.decisions, self.tests, self._is_aside = forced, {}, tests, True
        try:
            yield self.decisions
        finally:
            self.forced, self.decisions, self.tests, self._is_aside = outer

    def is_inside(self) -> bool:
        """Whether some of the user's code is running."""
        return next(self._frames(), None) is not None

    def _frames(self) -> Iterator[FrameType]:
        """The frames of the copy that are running, innermost first."""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame.f_code is not Recording.run.__code__:
            if id(frame.f_globals) in self.copier.originals:
                yield frame
            frame = frame.f_back


def _place(frame: FrameType | None) -> str:
    if frame is None:
        return ""
    file = frame.f_code.co_filename
    unnamed = "<" in file or "ipykernel" in file
    return f"line {frame.f_lineno}" + ("" if unnamed else f" of {os.path.basename(file)}")


def _item(whole: Any, key: Any) -> Any:
    return key(whole) if callable(key) else whole[key]


def _is_basic(key: Any) -> bool:
    return type(key) in (int, slice) or key is ... or (type(key) is tuple and all(map(_is_basic, key)))


def _is_series(value: Any) -> bool:
    return package_of(value) == "pandas" and getattr(value, "ndim", 0) == 1


def _is_data(value: Any) -> bool:
    """Whether no expression can be hidden in it."""
    if type(value) in (list, tuple):
        return ATOMIC.issuperset(map(type, value)) or all(map(_is_data, value))
    return (
        type(value) in ATOMIC
        or isinstance(value, Expr | np.ndarray | np.generic | type)
        or sp.issparse(value)
    )


def _as_one(value: Any) -> Any:
    """A list of expressions of one shape, as one expression."""
    if isinstance(value, list | tuple | np.ndarray) and holds_expressions(value):
        with contextlib.suppress(ModelError):
            return as_expr(value)
    return value
