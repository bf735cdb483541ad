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
    Expr,
    OnlyVariable,
    UntraceableError,
    Variable,
    evaluate,
    walk,
)
from apsmodel.language.interop import adopt_libraries
from apsmodel.language.names import label, names_seen_by
from apsmodel.language.nodes import as_expr
from apsmodel.language.opaque import Opaque, call, name_of, nearby
from apsmodel.linalg.linear import Array
from apsmodel.tracing.checks import check_columns, check_repeatable
from apsmodel.tracing.rules import load_rules
from apsmodel.tracing.stand_ins import for_tracing
from apsmodel.tracing.symbolic import Formula

COMPLEX_INSIDE = "it computes with complex numbers"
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
    """

    def __init__(
        self,
        start: Mapping[Variable, Any],
        distrusted: Sequence[Any] = (),
    ) -> None:
        self.start, self.distrusted = start, distrusted
        self.traces: list[Trace] = []
        self._bound: dict[Expr, Expr] = {}
        self._symbols: tuple[Any, ...] | None = None
        adopt_libraries()
        load_rules()

    def values(self, args: Sequence[Expr]) -> list[Any]:
        """The expressions' values at the start."""
        return evaluate(args, self.start)

    def bind(self, expression: Expr) -> Expr:
        """The expression with nothing left pending."""
        if not expression.pending:
            return expression
        bound = self._bound
        for node in walk([expression]):
            if node.pending and node not in bound:
                args = [bound.get(arg, arg) for arg in node.args]
                if isinstance(node, OnlyVariable):
                    bound[node] = self._only_variable()
                elif hasattr(node, "resolve"):
                    self._check_symbols(node)
                    bound[node] = node.resolve(args, self)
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

    def first_call(self, function: Callable[..., Any], start: Sequence[Any]) -> Array:
        """The result at the start, of a function that is not traced."""
        with np.errstate(all="ignore"):
            result = call(function, start)
            check_columns(function, start)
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
        # Complex numbers inside a function with a real result lose nothing: the function is just not traced.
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
            check_repeatable(function, start, real)
            check_columns(function, start)
        return Opaque(function, args, start, real.shape, reason=_reason(failure))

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
            return trace.holds({variable: nearby(value, 0.01) for variable, value in self.start.items()})
        except Exception:  # the point may lie outside the constraints, where the function need not work
            return True


def _reason(failure: Exception | None) -> str:
    """Why a function was not traced, as a clause."""
    if failure is None:
        return _DIFFERS
    if isinstance(failure, ComplexError):
        return COMPLEX_INSIDE
    message = str(failure).split(". ")[0].rstrip(".")
    if not isinstance(failure, UntraceableError):
        return f"tracing it raised {type(failure).__name__}: {message[:80]}"
    known = (reason for opening, reason in _REASONS.items() if message.startswith(opening))
    return next(known, message[0].lower() + message[1:])
