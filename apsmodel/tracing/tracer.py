"""Trace the user's functions into the graph, and check each trace against real calls."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.arithmetic import ColumnError, ShapeError
from apsmodel.language.data import ComplexError
from apsmodel.language.expression import (
    NONSMOOTH,
    Expr,
    OnlyVariable,
    UntraceableError,
    Variable,
    evaluate,
    substitute,
    walk,
)
from apsmodel.language.interop import adopt_libraries
from apsmodel.language.jumps import is_sudden
from apsmodel.language.names import label, names_seen_by
from apsmodel.language.nodes import Mark, Take, as_expr
from apsmodel.language.opaque import Opaque, call, name_of, nearby
from apsmodel.language.rolling import rolled
from apsmodel.language.selection import Flat, Sort
from apsmodel.linalg.linear import Array
from apsmodel.tracing.calls import Output
from apsmodel.tracing.checks import check_columns, check_repeatable
from apsmodel.tracing.complex_calls import resolved
from apsmodel.tracing.followed import Followed
from apsmodel.tracing.helpers import COARSE, DIRECT, FILLING
from apsmodel.tracing.paths import Joiner, Path, TangledError
from apsmodel.tracing.recording import Recording
from apsmodel.tracing.rules import load_rules
from apsmodel.tracing.snapshots import snapshot
from apsmodel.tracing.start import Start
from apsmodel.tracing.symbolic import Formula

_COMPANIONS = ("jac", "grad", "subgradient", "proximal_map")  # with one of these, a function is not traced
_DIFFERS = "its trace differs from a real call"

_SLIVER = 1e-6  # a branch this narrow, as a share of the start, is a special case with no slopes of its own

_AT_A_TURN = {
    True: "The objective jumps there, and no slope can show a jump. Make the branches meet, or keep to one "
    "side with a constraint.",
    False: "That is a kink or an edge which is not kept exact. Write it with np.where or np.maximum, or as a "
    "constraint.",
}
# The first words of a refusal, and what they say about the function that met it.
_REASONS = {
    "An expression cannot be turned": "it needs a plain number, as for int or an index",
    "An expression cannot be changed": "it changes an array in place",
    "An array cannot be filled": "it fills an array in place",
    "A comparison": "it branches on its argument",
}


@dataclass(frozen=True)
class Trace:
    """A function, the expressions it was applied to, and the graph that stands for the result.

    Attributes
    ----------
    assisted : bool
        Whether the function branches, sorts, or needs more than NumPy's own dispatch.
    walled : bool
        Whether the graph is NaN where the function has a guard.
    partial : bool
        Whether it is NaN on a branch that could not be tried.
    tests : mapping
        The condition of each ``if`` on the unknowns, and where it is.
    """

    function: Callable[..., Any]
    args: Sequence[Expr]
    result: Expr
    assisted: bool = False
    walled: bool = False
    partial: bool = False
    tests: Mapping[Expr, str] = field(default_factory=dict)

    @cached_property
    def order(self) -> list[Expr]:
        """The nodes of the arguments and the result."""
        return walk([*self.args, self.result])

    def holds(self, point: Mapping[Variable, Any], real: Any = None, closely: bool = False) -> bool:
        """Whether the graph gives what the function gives at this point, up to rounding or `closely`."""
        *values, traced = evaluate([*self.args, self.result], point, self.order)
        with np.errstate(all="ignore"):
            real, traced = (call(self.function, values) if real is None else real).ravel(), traced.ravel()
            if real.shape != traced.shape:
                return False
            error = np.abs(real - traced)
            if (error < 1e-10 * np.abs(real) + 1e-300).all():
                return True
            if closely:
                return False
            same = (error < 1e-10 * np.abs(real)) | (real == traced) | (np.isnan(real) & np.isnan(traced))
            # Rounding differs where terms cancel. The graph's response to a slight move gives its size.
            moved = {variable: nearby(value, 1e-7) for variable, value in point.items()}
            response = np.abs(evaluate([self.result], moved, self.order)[0].ravel() - traced)
            allowed = np.max(response + 1e-7 * np.abs(real), initial=0, where=np.isfinite(response))
            return bool((same | (error <= allowed)).all())


class Tracer:
    """Resolves what waited for the problem's variable and its start.

    Parameters
    ----------
    start : mapping
        Each variable's value at the start.
    distrusted : sequence of callables
        Functions whose trace was found wrong, and which are differenced instead.
    limits : mapping, optional
        The lower and upper bounds of the variables that have any. No function is called outside them.
    smoothed : mapping, optional
        Functions whose kinks cannot be kept exact, by id, with the reason. They are taken as smooth.
    """

    def __init__(
        self,
        start: Mapping[Variable, Any],
        distrusted: Sequence[Any] = (),
        limits: Mapping[Variable, Any] | None = None,
        smoothed: Mapping[int, str] | None = None,
    ) -> None:
        self.smoothed = smoothed or {}
        self.start, self.distrusted, self.limits = start, distrusted, limits or {}
        self._start = Start(start, self.limits, self.bind)
        self.near, self.limits_of = self._start.near, self._start.limits_of
        self.calls: list[Opaque] = []
        self._watched: list[tuple[Any, Any]] = []  # each function that was traced, and its snapshot
        self.traces: list[Trace] = []
        self.tests: dict[Expr, str] = {}  # the conditions that functions test, and where
        self._bound: dict[Expr, Expr] = {}
        self._symbols: tuple[Any, ...] | None = None
        adopt_libraries()
        load_rules()

    def values(self, args: Sequence[Expr]) -> list[Any]:
        """The expressions' values at the start."""
        return evaluate(args, self.start)

    def keep(self, node: Opaque, start: Sequence[Any], result: Array) -> Opaque:
        """Record a node that calls the user's code, with its result at the start."""
        node.remember(start, result)
        self.calls.append(node)
        return node

    def is_current(self) -> bool:
        """Whether all that the traced functions can see is known to be as it was."""
        return all(before is not None and snapshot(function) == before for function, before in self._watched)

    def wrong(self, point: Mapping[Variable, Any]) -> list[Trace]:
        """The traces that differ from their functions at this point."""
        return [trace for trace in self.traces if not trace.holds(point)]

    def doubtful(self) -> list[Trace]:
        """The traces that are NaN where their functions may not be, which is enough to stop a run."""
        return [
            trace
            for trace in self.traces
            if trace.partial
            or any(isinstance(node, Output) and node.function.reshaped for node in trace.order)
        ]

    def turning(self, objective: Expr, point: Mapping[Variable, Any]) -> str:
        """A sentence about an ``if`` whose condition turns at the point, or nothing."""
        tests = list(self.tests)
        start = Start(point, self.limits, self.bind)
        points = [start.near(step * _SLIVER) for step in (-3, -1, 1, 3)]
        before, after = (evaluate(tests, point) for point in points[1:3])
        for test, a, b in zip(tests, before, after, strict=True):
            if a != b:
                jumps = is_sudden(*(evaluate([objective], point)[0] for point in points))
                return f"The run is where the condition on {self.tests[test]} turns. {_AT_A_TURN[jumps]}"
        return ""

    def forget(self) -> None:
        """Drop the results that are remembered of untraced functions, whose data may have changed."""
        for node in self.calls:
            node.forget()

    def bind(self, expression: Expr) -> Expr:
        """The expression with nothing left pending."""
        if not expression.pending:
            return expression
        bound = self._bound
        for node in walk([expression]):
            if node.pending and node not in bound:
                args = [bound.get(arg, arg) for arg in node.args]
                if isinstance(node, OnlyVariable):
                    bound[node] = self._only_variable().written
                elif hasattr(node, "resolve"):
                    self._check_symbols(node)
                    bound[node] = resolved(node, args, self)
                    function = getattr(node, "function", None)
                    if function is not None and not any(getattr(node, role, None) for role in _COMPANIONS):
                        self._watched.append((function, snapshot(function)))
                else:
                    bound[node] = node.rebuilt(args)
        return bound[expression]

    def _only_variable(self) -> Variable:
        if len(self.start) != 1:
            raise ModelError(
                "A function, or an atom with no argument, applies to the problem's only variable, and this "
                f"problem has {len(self.start)}. Say which, as in Residual(c)(u, v) or Norm1(u)."
            )
        return next(iter(self.start))

    def _check_symbols(self, block: Any) -> None:
        if isinstance(block.function, Formula) and isinstance(block.args[0], OnlyVariable):
            self._symbols = self._symbols or block.function.symbols
            if block.function.symbols != self._symbols:
                raise ModelError(
                    f"One SymPy block has the unknowns {self._symbols}, and another "
                    f"{block.function.symbols}. Give them the same symbols=, with every unknown in it."
                )

    def first_call(self, function: Callable[..., Any], args: Sequence[Expr]) -> Array:
        """The result at the start, of a function that is not traced."""
        start = self.values(args)
        with np.errstate(all="ignore"):
            result = call(function, start)
            check_columns(function, start, evaluate(args, self.near(1e-3)))
        return result

    def apply(
        self, function: Callable[..., Any], args: Sequence[Expr], tidy: Callable[[Expr], Expr] = as_expr
    ) -> Expr:
        """The function of the arguments: its trace if that can be trusted, or else a node that calls it."""
        real = _RealCalls(function, args, self)
        failure: Exception | None = None
        tangled: Recording | None = None
        recording = None
        for level in () if any(function is other for other in self.distrusted) else (DIRECT, FILLING, COARSE):
            if level == COARSE and not (recording and (recording.outputs or recording.decisions)):
                break
            if level == FILLING and tangled:
                continue
            recording = Recording(function, self._start, level, {})
            try:
                result = self._result(recording, args)
                if recording.decisions and not real.agree(Trace(function, args, result), near=False):
                    continue
                trace = self._joined(recording, args, result, tidy)
            except TangledError:
                tangled = tangled or recording
                if result.degree < NONSMOOTH and not recording.outputs:
                    break  # no atom would be saved by making calls of the functions that branch
                continue
            except Exception as error:
                if isinstance(error, ColumnError) or (_is_mistake(error) and not recording.assisted):
                    kind = ColumnError if isinstance(error, ColumnError) else ModelError
                    raise kind(f"In {name_of(function)}: {error}") from error
                failure = real.failure = error if level < COARSE else failure
                continue
            if real.agree(trace):
                return self._accepted(trace, recording)
            failure, tangled = None, tangled or (recording if recording.tests else None)
        start, there = self.values(args), evaluate(args, self.near(1e-3))
        with np.errstate(all="ignore"):
            check_repeatable(function, start, real.first, there)
            check_columns(function, start, there)
        make, limits = Followed if tangled else Opaque, self.limits_of(args)
        node: Any = make(function, args, start, real.first.shape, reason=_reason(failure), limits=limits)
        if tangled:
            node.level = tangled.level
            self.tests |= tangled.tests
        return self.keep(node, start, real.first)

    def constraints(self, function: Callable[..., Any], args: Sequence[Expr]) -> Any:
        """What a function that returns constraints makes of the arguments."""
        try:
            made = (recording := Recording(function, self._start, DIRECT)).run(args)
        except (TypeError, ValueError, AttributeError):
            made = (recording := Recording(function, self._start, FILLING)).run(args)
        self.calls += recording.outputs
        return made

    def _result(self, recording: Recording, args: Sequence[Expr]) -> Expr:
        result = recording.run(args)
        if result is None or getattr(type(result), "outranks_expressions", False):
            raise UntraceableError("It does not return an array of fixed shape.")
        result = self.bind(as_expr(result))
        if recording.outputs:
            ends = {id(node): recording.from_the_end(node) for node in walk([result]) if type(node) is Take}
            result = substitute([result], {key: node for key, node in ends.items() if node is not None})[0]
        return result

    def _joined(self, first: Recording, args: Sequence[Expr], result: Expr, tidy: Any) -> Trace:
        """The trace for all the paths through the function, given the result of the one at the start."""
        tests, places = list(first.tests), dict(first.tests)
        if tests:
            here, *sides = (evaluate(tests, self.near(sign * _SLIVER)) for sign in (0, 1, -1))
            if np.not_equal(sides, here).all(axis=0).any():
                raise UntraceableError("Its start is a special case, with a branch of its own.")
        if not first.decisions:
            if tidy is as_expr and not first.outputs:  # any other tidying rolls it too
                (result,) = rolled([result], walk([result])) or [result]
            assisted = first.assisted or bool(tests)
            return Trace(first.function, args, tidy(result), assisted, first.walled, False, places)
        if not result.degree:  # the start may be beyond a guard, and another start need not be
            self._watched.append((first.function, None))
            raise TangledError

        def run(forced: dict[Expr, bool]) -> Path:
            recording = Recording(first.function, self._start, first.level, forced, first)
            try:
                found = self.bind(as_expr(recording.run(args)))
            except (TypeError, AttributeError):
                raise TangledError from None
            except (Exception, SystemExit):
                found = None
            places.update(recording.tests)
            return Path(found, recording.decisions, forced)

        joiner = Joiner(self._start, run, Path(result, first.decisions, {}))
        result = tidy(joiner.joined())
        return Trace(
            first.function, args, result, True, joiner.walled or first.walled, joiner.partial, places
        )

    def _accepted(self, trace: Trace, recording: Recording) -> Expr:
        originals = recording.copier.originals
        for node in trace.order:
            if id(source := getattr(node, "source", None)) in originals:
                node.source = originals[id(source)]  # type: ignore[attr-defined]
            if isinstance(node, Output):
                self.calls.append(node)
        label(trace.order, names_seen_by(trace.function), invent=False)
        self.traces.append(trace)
        self.tests |= trace.tests
        if id(trace.function) not in self.smoothed:
            return trace.result
        marked: Any = Mark(trace.result, "smooth", trace.function, trace.args)
        marked.excuse = self.smoothed[id(trace.function)]
        return marked

    def unruly(self, jumps: bool) -> list[Any]:
        """The functions with kinks that were seen only with help, or for `jumps` those with an ``if``."""
        return [
            trace.function
            for trace in self.traces
            if trace.result.degree == NONSMOOTH and id(trace.function) not in self.smoothed
            if (
                trace.tests
                if jumps
                else trace.assisted or any(isinstance(n, Flat | Sort) for n in trace.order)
            )
        ]


class _RealCalls:
    """The function's results at the start and near it. Each is asked for once, after the first trace."""

    failure: Exception | None = None  # what the latest trace raised

    def __init__(self, function: Callable[..., Any], args: Sequence[Expr], tracer: Tracer) -> None:
        self._function, self._args, self._tracer = function, args, tracer

    @cached_property
    def first(self) -> Array:
        try:
            with np.errstate(all="ignore"):
                return call(self._function, self._tracer.values(self._args))
        except ValueError as error:
            if isinstance(self.failure, ShapeError) and not isinstance(error, ModelError):
                raise ShapeError(f"In {name_of(self._function)}: {self.failure}") from error
            raise

    def agree(self, trace: Trace, near: bool = True) -> bool:
        """Whether the trace holds at the start, and near it: different formulas often agree at 0 or 1.

        Plain NumPy that agrees at a general point needs no second call, which counts with large data.
        """
        if near and not trace.assisted:
            with contextlib.suppress(Exception):
                if trace.holds(self._tracer.near(0.01), closely=True):
                    return True
        if not trace.holds(self._tracer.start, self.first):
            return False
        for point in [self._tracer.near(step) for step in (0.01, -0.1)[: near + near * bool(trace.tests)]]:
            try:
                beyond = trace.walled and np.isnan(evaluate([trace.result], point, trace.order)[0]).all()
                if not (beyond or trace.holds(point)):
                    return False
            except Exception:  # the point may lie outside the constraints, where the function need not work
                continue
        return True


def _is_mistake(error: Exception) -> bool:
    """Whether the error shows a fault in the function, and not just something that cannot be traced."""
    return isinstance(error, ModelError) and not isinstance(
        error, UntraceableError | ShapeError | ComplexError
    )


def _reason(failure: Exception | None) -> str:
    """Why a function was not traced, as a clause."""
    if failure is None:
        return _DIFFERS
    message = str(failure).split(". ")[0].rstrip(".")
    if not isinstance(failure, UntraceableError):
        return f"tracing it raised {type(failure).__name__}: {message[:80]}"
    known = (reason for opening, reason in _REASONS.items() if message.startswith(opening))
    return next(known, message[0].lower() + message[1:])
