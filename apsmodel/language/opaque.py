"""Nodes that call the user's function, with the user's derivatives or with finite differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.data import ComplexError, as_array, as_matrix
from apsmodel.language.expression import NONSMOOTH, SMOOTH, Expr, Shape, evaluate
from apsmodel.language.nodes import Jacobians, as_expr, holds_expressions
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_STEP = np.finfo(float).eps ** (1 / 3)  # balances a central difference's truncation and rounding
MAX_DIFFERENCED = 20_000  # the most unknowns for finite differences, which call the function twice for each


def name_of(function: Any) -> str:
    """What to call the user's function in a message."""
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__)
    return {"<lambda>": "the lambda", "Formula": "the SymPy expression"}.get(name, name)


def call(function: Callable[..., Any], values: Sequence[Any]) -> Array:
    """The function at copies of the values, so that it cannot change them, as a fresh float64 array."""
    result = function(*[value.copy() for value in values])
    if type(result) in (float, np.float64) or (
        type(result) is np.ndarray and result.dtype == float and result.size
    ):
        return np.array(result)
    if result is None:
        raise ModelError(f"{name_of(function)} returned None, where numbers are needed. Is a return missing?")
    if holds_expressions(result):  # it used an atom or a Parameter
        result = as_expr(result)
        if result.degree:
            raise ModelError(
                f"{name_of(function)} returns an expression in a Variable that is not its argument. Pass "
                "every variable in, as in Residual(c)(u, v)."
            )
        result = evaluate([result], {})[0]
    return np.array(as_array(result, f"The result of {name_of(function)}"))


def _outside_domain(error: Exception) -> bool:
    """Whether this is how Python's own arithmetic, or a factorisation, says what NumPy says with NaN."""
    silent = ArithmeticError | ComplexError | np.linalg.LinAlgError
    return isinstance(error, silent) or str(error).startswith(("math domain error", "expected a "))


def nearby(value: Any, distance: float) -> Any:
    """A point with no special pattern: each entry moves by about this share of its size, or of 1 if 0."""
    value = np.asarray(value)
    pattern = 1.5 + np.sin(np.arange(1.0, value.size + 1) ** 2).reshape(value.shape)
    return (value + distance * pattern * (value + (value == 0)))[()]


class Opaque(Expr):
    """A smooth function of the user's. `derivative` is their jac or grad, and None means finite differences.

    `reason` says why the function was not traced, and `start` holds its arguments at the start.
    """

    bend_known = False

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Expr],
        start: Sequence[Any],
        shape: Shape,
        derivative: Callable[..., Any] | None = None,
        reason: str = "",
    ) -> None:
        self.function, self.args, self.shape = function, tuple(args), shape
        self.derivative, self.reason = derivative, reason
        self.degree = max(SMOOTH, *(arg.degree for arg in args))
        # Near zero an entry says nothing of its own scale, so its start sets a floor under the step.
        self._floors = [
            1e-3 * np.where(value == 0, 1.0, np.minimum(np.abs(value), 1.0)).ravel() for value in start
        ]

    def evaluate(self, *values: Any) -> Any:
        try:
            result = call(self.function, values)
        except (ArithmeticError, ValueError) as error:
            if not _outside_domain(error):
                raise
            return np.full(self.shape, np.nan)[()]
        if result.shape != self.shape and not (result.size == 1 == self.size):
            raise ModelError(
                f"{name_of(self.function)} returned shape {self.shape} at the start and {result.shape} "
                "later. It must return the same shape at every point."
            )
        return result.reshape(self.shape)[()]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        parts = [(i, J) for i, J in enumerate(jacobians) if J is not None]
        return linear.add([linear.product(self.local(values, out, i), J) for i, J in parts])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return linear.rmatvec(self.local(values, out, i), cotangent.ravel()).reshape(self.args[i].shape)

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        """The Jacobian of the flat result in flat argument i."""
        if self.derivative is None:
            return self._differences(values, out, i)
        result = self.derivative(*[value.copy() for value in values])
        if len(values) == 1:
            return self._checked(result, self.args[0].size)
        if isinstance(result, tuple) and len(result) == len(values):
            return self._checked(result[i], self.args[i].size)
        ends = np.cumsum([0] + [arg.size for arg in self.args])
        columns = sp.eye_array(ends[-1], self.args[i].size, k=-ends[i], format="csr")
        return linear.product(self._checked(result, ends[-1]), columns)

    def _checked(self, result: Any, n: int) -> Matrix:
        kind = "Jacobian" if self.shape else "gradient"
        J = as_matrix(result, f"The {kind} of {name_of(self.function)}")
        m = self.size
        if isinstance(J, np.ndarray) and J.size == m * n and (min(m, n) == 1 or J.ndim > 2):
            J = J.reshape(m, n)
        if J.shape != (m, n):
            hint = " It looks transposed." if J.shape == (n, m) else ""
            raise ModelError(
                f"The {kind} given for {name_of(self.function)} has shape {J.shape}. It needs {(m, n)}: "
                f"one row for each result, and one column for each unknown.{hint}"
            )
        return J if isinstance(J, linear.Operator) else J.copy()  # the user may refill one buffer

    def steps(self, value: Any, i: int) -> Array:
        """The finite-difference step for each entry of argument i."""
        return _STEP * np.maximum(np.abs(value).ravel(), self._floors[i])

    def moved(self, values: Sequence[Any], i: int, change: Array) -> Array:
        """The flat result with a flat change added to argument i."""
        there = values[i] + change.reshape(self.args[i].shape)
        return np.ravel(self.evaluate(*values[:i], there, *values[i + 1 :]))

    def _differences(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        m, n = self.size, self.args[i].size
        if m * n > linear.MAX_ENTRIES or n > MAX_DIFFERENCED:
            cost = f"a dense {m:,} × {n:,} Jacobian, which takes {8e-9 * m * n:,.1f} GB"
            cost = (
                cost
                if m * n > linear.MAX_ENTRIES
                else f"{2 * n:,} calls for each derivative, in {n:,} unknowns"
            )
            remedy = (
                "jac= as a sparse matrix or LinearOperator"
                if self.shape
                else "its gradient as Smooth(g, grad=...)"
            )
            raise ModelError(
                f"Finite differences of {name_of(self.function)} need {cost}. Give {remedy}, or write the "
                f"function so that it can be traced: {self.reason}."
            )
        here, columns = np.ravel(out), np.empty((n, m))
        for j, step in enumerate(self.steps(values[i], i)):
            columns[j] = self._column(values, here, i, j, step)
        mostly_zero = m * n > 100_000 and m > 1 and 20 * np.count_nonzero(columns) < m * n
        return sp.csr_array(columns.T) if mostly_zero else columns.T

    def _column(self, values: Sequence[Any], here: Array, i: int, j: int, step: float) -> Array:
        """The slopes in entry j of argument i, by a central difference whose step suits the function."""
        entry, size = np.ravel(values[i])[j], np.abs(here).max()

        def probe(length: float) -> _Probe:
            change = np.zeros(self.args[i].size)
            change[j] = (entry + length) - entry
            return _Probe(self.moved(values, i, -change), here, self.moved(values, i, change), change[j])

        best = first = probe(step)
        # An unknown with a large offset, such as a date, varies over far less than its own size.
        while best.bend > (1e-5 if first.single else 1e-7) * size and best.step > 1e-11 * abs(entry):
            shorter = probe(best.step / 30)
            agree = np.abs(shorter.slopes - best.slopes).max() <= 1e-5 * best.change / best.step
            if agree and shorter.bend < best.bend / 100:
                return best.slopes
            if best.step <= 1e-7 * step:
                break
            best = shorter
        if best is not first and best.bend <= 1e-7 * size and best.change > 1e-9 * size:
            return best.slopes
        best = first  # where no shorter step settles the slopes, the cause is noise
        for length in (max(1e3 * step, _STEP), max(1e4 * step, 1e3 * _STEP)):
            # A step that changes the result by little more than its rounding was too short.
            faint = (1e-4 if best.single else 1e-11) * size
            if not best.change < faint:
                break
            longer = probe(length)
            steepest = (best.change + 1e-3 * faint) / best.step
            if not (np.abs(longer.slopes).max() <= steepest or (longer.two_sided and not best.change)):
                break  # the longer step met another branch of the function
            best = longer
        return best.slopes


class _Probe:
    """A function's results behind, at and ahead of a point."""

    def __init__(self, behind: Array, here: Array, ahead: Array, step: float) -> None:
        self.step, self.slopes = step, (ahead - behind) / (2 * step)
        if not np.isfinite(self.slopes).all():  # at the edge of the domain, use the side that exists
            self.slopes = (ahead - here if np.isfinite(ahead).all() else here - behind) / step
        forward, backward = np.abs(ahead - here).max(), np.abs(behind - here).max()
        self.change, self.two_sided = forward + backward, forward > 0 and backward > 0
        self.bend = np.abs(ahead + behind - 2 * here).max()
        self._ahead = ahead

    @property
    def single(self) -> bool:
        """Whether the function seems to compute in single precision."""
        return bool((self._ahead.astype(np.float32) == self._ahead).all())


class Declared(Opaque):
    """A nonsmooth scalar function of the user's, known by its `prox` or by a subgradient (`derivative`)."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Expr],
        start: Sequence[Any],
        subgradient: Callable[..., Any] | None = None,
        prox: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(function, args, start, (), subgradient)
        self.degree, self.proximal_map = NONSMOOTH, prox
        self.role = "prox" if prox else "black box"
