"""Trace the user's functions into the graph, and check each trace against real calls."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import Expr, OnlyVariable, UntraceableError, Variable, evaluate, walk
from apsmodel.language.names import label, names_seen_by
from apsmodel.language.nodes import as_expr
from apsmodel.language.opaque import Opaque, call, name_of


@dataclass(frozen=True)
class Trace:
    """A function, the expressions it was applied to, and the graph that stands for the result."""

    function: Callable[..., Any]
    args: Sequence[Expr]
    result: Expr

    def holds(self, point: Mapping[Variable, Any], real: Any = None) -> bool:
        """Whether the graph gives what the function gives at this point, up to rounding."""
        *values, traced = evaluate([*self.args, self.result], point)
        real = np.ravel(call(self.function, values) if real is None else real)
        traced = np.ravel(traced)
        if real.shape != traced.shape:
            return False
        error = np.abs(real - traced)
        same = (error <= 1e-10 * np.abs(real)) | (real == traced) | (np.isnan(real) & np.isnan(traced))
        if same.all():
            return True
        # Rounding differs where terms cancel. The graph's response to a slight move gives its size.
        rng = np.random.default_rng(0)
        nearby = {v: value * (1 + 1e-6 * rng.uniform(-1, 1, v.shape)) + 1e-12 for v, value in point.items()}
        response = np.abs(np.ravel(evaluate([self.result], nearby)[0]) - traced) + 1e-6 * np.abs(real)
        return bool(error[~same].max() <= np.max(response, initial=0, where=np.isfinite(response)))


class Tracer:
    """Resolves what waited for the problem's variable and its start.

    Parameters
    ----------
    start : mapping
        Each variable's value at the start.
    distrusted : sequence of callables
        Functions whose trace was found wrong, and which are differenced instead.
    scope : mapping, optional
        The user's names for things, from `caller_names`.
    """

    def __init__(
        self,
        start: Mapping[Variable, Any],
        distrusted: Sequence[Any] = (),
        scope: Mapping[str, Any] | None = None,
    ) -> None:
        self.start, self.distrusted, self.scope = start, distrusted, scope or {}
        self.traces: list[Trace] = []
        self._bound: dict[Expr, Expr] = {}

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
                else:
                    bound[node] = node.resolve(args, self) if hasattr(node, "resolve") else node.rebuilt(args)
        return bound[expression]

    def _only_variable(self) -> Variable:
        if len(self.start) != 1:
            raise ModelError(
                "A function, or an atom with no argument, applies to the problem's only variable, and this "
                f"problem has {len(self.start)}. Say which it applies to, as in Residual(c)(u, v) or Norm1(u)."
            )
        return next(iter(self.start))

    def apply(
        self, function: Callable[..., Any], args: Sequence[Expr], tidy: Callable[[Expr], Expr] = as_expr
    ) -> Expr:
        """The function of the arguments: its trace if that can be trusted, or else a node that calls it."""
        start = self.values(args)
        result, reason, mistake = self._trace(function, args)
        if isinstance(mistake, ShapeError):
            raise ShapeError(f"In {name_of(function)}: {mistake}") from mistake
        try:
            real = call(function, start)
        except Exception as error:
            # Bad data breaks the real call too, and the trace has the clearer account of it.
            if mistake is not None and not isinstance(error, ModelError):
                raise mistake from error
            raise
        if mistake is not None and not _is_complex(mistake):
            raise mistake
        if result is not None:
            label(walk([result]), names_seen_by(function), invent=False)
            trace = Trace(function, args, tidy(result))
            if trace.holds(self.start, real):
                self.traces.append(trace)
                return trace.result
        return Opaque(function, args, start, real.shape, reason=reason)

    def _trace(self, function: Callable[..., Any], args: Sequence[Expr]) -> tuple[Expr | None, str, Any]:
        """The traced result or None; why it is not to be used; and any mistake that tracing exposed."""
        differs = "its trace differs from a real call"
        if any(function is other for other in self.distrusted):
            return None, differs, None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = function(*args)
                if result is None:
                    return None, differs, None
                return self.bind(as_expr(result)), differs, None
        except UntraceableError as error:
            return None, str(error).split(". ")[0].rstrip("."), None
        except ModelError as error:
            return None, "it computes with complex numbers", error
        except Exception as error:
            return None, f"tracing it raised {type(error).__name__}: {str(error)[:80]}", None


def _is_complex(mistake: Exception) -> bool:
    """Complex numbers inside a function with a real result lose nothing: the function is just not traced."""
    return "is complex" in str(mistake)
