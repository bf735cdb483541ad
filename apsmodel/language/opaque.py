"""Nodes that call the user's function, with the user's derivatives or with finite differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel import linear
from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, as_matrix
from apsmodel.language.expression import NONSMOOTH, SMOOTH, Expr, Shape, evaluate
from apsmodel.language.nodes import Jacobians, as_expr, holds_expressions
from apsmodel.linear import Array, Matrix

_STEP = np.finfo(float).eps ** (1 / 3)  # balances a central difference's truncation and rounding


def name_of(function: Any) -> str:
    """What to call the user's function in a message."""
    name = getattr(function, "__name__", type(function).__name__)
    return "the lambda" if name == "<lambda>" else name


def call(function: Callable[..., Any], values: Sequence[Any]) -> Array:
    """The function at copies of the values, so that it cannot change them, as a fresh float64 array."""
    result = function(*[value.copy() for value in values])
    if holds_expressions(result):  # it used an atom or a Parameter
        result = as_expr(result)
        if result.degree:
            raise ModelError(
                f"{name_of(function)} returns an expression in a Variable that is not its argument. Pass "
                "every variable in, as in Residual(c)(u, v)."
            )
        result = evaluate([result], {})[0]
    return np.array(as_array(result, f"The result of {name_of(function)}"))


class Opaque(Expr):
    """A smooth function of the user's. `derivative` is their jac or grad, and None means finite differences.

    `reason` says why the function was not traced, and `start` holds its arguments at the start.
    """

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
        except (OverflowError, ZeroDivisionError, FloatingPointError):
            return np.full(self.shape, np.nan)[()]  # math's way to say what NumPy says with NaN
        except ValueError as error:
            if "math domain error" not in str(error) and "expected a " not in str(error)[:11]:
                raise
            return np.full(self.shape, np.nan)[()]
        if result.shape != self.shape and not (result.size == 1 == self.size):
            raise ModelError(
                f"{name_of(self.function)} returned shape {self.shape} at the start and {result.shape} later. "
                "It must return the same shape at every point."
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

    def _differences(self, values: Sequence[Any], out: Any, i: int) -> Array:
        m, n = self.size, self.args[i].size
        if m * n > linear.MAX_ENTRIES:
            raise ModelError(
                f"Finite differences of {name_of(self.function)} need a dense {m:,} × {n:,} Jacobian, which takes "
                f"{8e-9 * m * n:,.1f} GB. Give jac= as a sparse matrix or LinearOperator, or write the function "
                f"so that it can be traced ({self.reason})."
            )
        here, columns = np.ravel(out), np.empty((n, m))
        for j, step in enumerate(self.steps(values[i], i)):
            change = np.zeros(n)
            for change[j] in (step, max(1e3 * step, _STEP), max(1e6 * step, 1e3 * _STEP)):
                ahead, behind = self.moved(values, i, change), self.moved(values, i, -change)
                # A step that changes the result by little more than its rounding was too short.
                bent = np.abs(ahead - here).max() + np.abs(behind - here).max()
                if not bent < 1e-11 * np.abs(here).max():
                    break
            columns[j] = (ahead - behind) / (2 * change[j])
            if not np.isfinite(columns[j]).all():  # at the edge of the domain, use the side that exists
                columns[j] = (ahead - here if np.isfinite(ahead).all() else here - behind) / change[j]
        return columns.T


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


def check_derivative(node: Opaque, values: Sequence[Any]) -> None:
    """Raise if the user's derivative disagrees with differences of their function, at and near the start."""
    rng = np.random.default_rng(0)
    for i in range(len(values)):
        worst = None
        for distance in (0.0, 1e2, -1e3):  # the start itself may be a kink
            direction = node.steps(values[i], i) * rng.uniform(0.5, 1, node.args[i].size)
            direction *= rng.choice([-1, 1], direction.size)
            there = [
                *values[:i],
                values[i] + (distance * direction).reshape(node.args[i].shape),
                *values[i + 1 :],
            ]
            out = node.evaluate(*there)
            claimed = node.local(there, out, i) @ direction
            errors = []
            for stretch in (1.0, 1e2, 1e4, 1e-2):  # one of them suits the function's noise and curvature
                change = stretch * direction
                seen = (node.moved(there, i, change) - node.moved(there, i, -change)) / (2 * stretch)
                slack = (
                    1e-2 * max(np.abs(seen).max(), np.abs(claimed).max())
                    + 1e-14 * np.abs(out).max() / stretch
                )
                errors.append(np.abs(seen - claimed).max() > slack)
                if not errors[-1]:
                    break
                worst = worst or (np.abs(seen - claimed).argmax(), seen, claimed, np.linalg.norm(direction))
            if not all(errors):
                break
        else:
            assert worst is not None
            row, seen, claimed, length = worst
            kind = "Jacobian (jac)" if node.shape else "gradient (grad)"
            flipped = np.abs(seen + claimed).max() < 0.1 * np.abs(seen).max()
            raise ModelError(
                f"The {kind} given for {name_of(node.function)} does not match the function: along a test "
                f"direction at the start, result {row} has slope {seen[row] / length:.4g}, and the derivative "
                f"says {claimed[row] / length:.4g}. "
                + ("Its sign looks wrong." if flipped else "Check its signs, and that it is not transposed.")
                + " Or leave it out, and it is found for you."
            )
