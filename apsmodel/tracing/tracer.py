"""Trace the user's functions into the graph, and check each trace against real calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.arithmetic import MAX_ADDITIONS, ColumnError, ShapeError
from apsmodel.language.data import ComplexError
from apsmodel.language.expression import (
    TRACING,
    Constant,
    Expr,
    OnlyVariable,
    UntraceableError,
    Variable,
    evaluate,
    walk,
)
from apsmodel.language.interop import adopt_libraries
from apsmodel.language.names import label, names_seen_by
from apsmodel.language.nodes import Combination, Concat, Reshape, Take, as_expr
from apsmodel.language.opaque import Opaque, call, name_of, nearby
from apsmodel.linalg.linear import Array
from apsmodel.tracing.checks import check_columns, check_repeatable
from apsmodel.tracing.complex_calls import resolved
from apsmodel.tracing.rules import load_rules
from apsmodel.tracing.snapshots import snapshot
from apsmodel.tracing.stand_ins import for_tracing
from apsmodel.tracing.symbolic import Formula

_COMPANIONS = ("jac", "grad", "subgradient", "proximal_map")  # with one of these, a function is not traced
_DIFFERS = "its trace differs from a real call"

# The first words of a refusal, and what they say about the function that met it.
_REASONS = {
    "An expression cannot be turned": "it needs plain numbers, for float, math or an array filled in place",
    "An expression cannot be changed": "it changes an array in place",
    "An array cannot be filled": "it fills an array in place",
    "A comparison": "it branches on its argument",
    "np.where cannot": "it branches on its argument",
}


@dataclass(frozen=True)
class Trace:
    """A function, the expressions it was applied to, and the graph that stands for the result."""

    function: Callable[..., Any]
    args: Sequence[Expr]
    result: Expr

    @cached_property
    def order(self) -> list[Expr]:
        """The nodes of the arguments and the result."""
        return walk([*self.args, self.result])

    def holds(self, point: Mapping[Variable, Any], real: Any = None) -> bool:
        """Whether the graph gives what the function gives at this point, up to rounding."""
        *values, traced = evaluate([*self.args, self.result], point, self.order)
        with np.errstate(all="ignore"):
            real, traced = (call(self.function, values) if real is None else real).ravel(), traced.ravel()
            if real.shape != traced.shape:
                return False
            error = np.abs(real - traced)
            if (error < 1e-10 * np.abs(real) + 1e-300).all():
                return True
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
    """

    def __init__(
        self,
        start: Mapping[Variable, Any],
        distrusted: Sequence[Any] = (),
        limits: Mapping[Variable, Any] | None = None,
    ) -> None:
        self.start, self.distrusted, self.limits = start, distrusted, limits or {}
        self.calls: list[Opaque] = []
        self._watched: list[tuple[Any, Any]] = []  # each function that was traced, and its snapshot
        self.traces: list[Trace] = []
        self._bound: dict[Expr, Expr] = {}
        self._symbols: tuple[Any, ...] | None = None
        adopt_libraries()
        load_rules()

    def values(self, args: Sequence[Expr]) -> list[Any]:
        """The expressions' values at the start."""
        return evaluate(args, self.start)

    def near(self, distance: float) -> dict[Variable, Any]:
        """A point near the start, with no special pattern, within the limits."""
        return {v: nearby(value, distance, self.limits.get(v)) for v, value in self.start.items()}

    def limits_of(self, args: Sequence[Expr]) -> list[Any]:
        """For each expression, the bounds of its entries if it only rearranges and scales the variables."""
        found: list[Any] = []
        for arg in args:
            nodes = walk([arg]) if self.limits else []
            if any(node in self.limits for node in nodes) and all(map(_monotone, nodes)):
                ends = [
                    evaluate([arg], {v: self._bound_of(v, side) for v in self.start}, nodes)[0]
                    for side in (0, 1)
                ]
                found.append((np.minimum(*ends), np.maximum(*ends)))
            else:
                found.append(None)
        return found

    def _bound_of(self, variable: Variable, side: int) -> Any:
        sides = self.limits.get(variable, (-np.inf, np.inf))
        return np.broadcast_to(sides[side], variable.shape)[()]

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
        start = self.values(args)
        result, failure = None, None
        if not any(function is other for other in self.distrusted):
            try:
                result = tidy(self._trace(function, args))
            except ColumnError as error:
                raise ColumnError(f"In {name_of(function)}: {error}") from error
            except Exception as error:
                failure = error
        if isinstance(failure, ModelError) and not isinstance(
            failure, UntraceableError | ShapeError | ComplexError
        ):
            raise ModelError(f"In {name_of(function)}: {failure}") from failure
        with np.errstate(all="ignore"):
            try:
                real = call(function, start)
            except ValueError as error:
                if isinstance(failure, ShapeError) and not isinstance(error, ModelError):
                    raise ShapeError(f"In {name_of(function)}: {failure}") from error
                raise
            if result is not None and self._trusted(trace := Trace(function, args, result), real):
                label(trace.order, names_seen_by(function), invent=False)
                self.traces.append(trace)
                return result
            there = evaluate(args, self.near(1e-3))
            check_repeatable(function, start, real, there)
            check_columns(function, start, there)
        node = Opaque(function, args, start, real.shape, reason=_reason(failure), limits=self.limits_of(args))
        return self.keep(node, start, real)

    def _trace(self, function: Callable[..., Any], args: Sequence[Expr]) -> Expr:
        outer = TRACING.active, TRACING.refusal, TRACING.additions
        TRACING.active, TRACING.refusal, TRACING.additions = True, None, MAX_ADDITIONS
        try:
            with np.errstate(all="ignore"):
                result = for_tracing(function)(*args)
                result = None if result is None else as_expr(result)
        finally:
            refusal = TRACING.refusal
            TRACING.active, TRACING.refusal, TRACING.additions = outer
            if refusal is not None:  # even if the function caught it and took another path
                raise UntraceableError(refusal)
        if result is None:
            raise UntraceableError("It returns None.")
        return self.bind(result)

    def _trusted(self, trace: Trace, real: Array) -> bool:
        """Whether the trace holds at the start, and near it: different formulas often agree at 0 or 1."""
        if not trace.holds(self.start, real):
            return False
        try:
            return trace.holds(self.near(0.01))
        except Exception:  # the point may lie outside the constraints, where the function need not work
            return True


def _monotone(node: Expr) -> bool:
    scaling = type(node) is Combination and len(node.args) == 1 and node.coefficients[0] != 0
    return scaling or type(node) in (Variable, Constant, Take, Reshape, Concat)


def _reason(failure: Exception | None) -> str:
    """Why a function was not traced, as a clause."""
    if failure is None:
        return _DIFFERS
    message = str(failure).split(". ")[0].rstrip(".")
    if not isinstance(failure, UntraceableError):
        return f"tracing it raised {type(failure).__name__}: {message[:80]}"
    known = (reason for opening, reason in _REASONS.items() if message.startswith(opening))
    return next(known, message[0].lower() + message[1:])
