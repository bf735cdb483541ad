"""A recursive filter whose coefficients vary, as in fitting an ARMA model or a transfer function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.language.expression import SMOOTH, Expr, UntraceableError, is_complex
from apsmodel.language.maps import reversed_filter
from apsmodel.language.nodes import Blocks, Jacobians, as_expr
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix


class Recursion(Expr):
    """The y with a * y = x along the last axis, starting from rest.

    With F for this filter and S for a delay of one sample, the slope of y in a[k] is -F Sᵏ y.
    """

    def __init__(self, a: Expr, x: Expr) -> None:
        self.args, self.shape = (a, x), x.shape
        self.degree = max(x.degree, a.degree and max(a.degree, SMOOTH))

    @classmethod
    def of(cls, a: Any, x: Any) -> Recursion:
        """The node, for expressions or data."""
        if is_complex([a, x]):
            raise UntraceableError("lfilter is traced in its denominator only for real signals.")
        return cls(as_expr(a), as_expr(x))

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return (r"\mathrm{lfilter}" if typeset else "lfilter") + f"(1, {args[0]}, {args[1]})"

    def evaluate(self, *values: Any) -> Any:
        from scipy.signal import lfilter

        a, x = values
        return lfilter([1.0], a, x) if a[0] else x * np.nan

    def _back(self, a: Array, u: Array) -> Array:
        return reversed_filter(lambda x: self.evaluate(a, x), u)

    def _delays(self, y: Array, count: int) -> Array:
        """Row k is Sᵏ y."""
        n, padded = y.shape[-1], np.pad(y, [(0, 0)] * (y.ndim - 1) + [(count, 0)])
        return np.array([padded[..., count - k : count - k + n].ravel() for k in range(count)])

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        (a, _), (of_a, of_x), parts = values, jacobians, []
        if of_a is not None:
            parts.append(linear.product(-self._delays(self.evaluate(a, out), len(a)).T, of_a))
        if of_x is not None and linear.is_dense(of_x):
            columns = linear.dense(of_x).T.reshape(-1, *self.shape)
            parts.append(self.evaluate(a, columns).reshape(len(columns), -1).T)
        elif of_x is not None:
            inverse = linear.Operator(
                (self.size, self.size),
                lambda v: self.evaluate(a, v.reshape(self.shape)).ravel(),
                lambda u: self._back(a, u.reshape(self.shape)).ravel(),
            )
            parts.append(linear.product(inverse, of_x))
        return linear.add(parts)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        back = self._back(values[0], cotangent)
        return back if i else -self._delays(out, len(values[0])) @ back.ravel()

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        if not self.args[0].degree:
            return {}
        a, order = values[0], np.arange(len(values[0]))
        twice = self._back(a, self._back(a, cotangent))
        blocks = {(0, 0): 2 * (self._delays(out, 2 * len(a) - 1) @ twice.ravel())[order[:, None] + order]}
        if self.args[1].degree:
            blocks[0, 1] = -self._delays(np.flip(twice), len(a))[:, ::-1]
        return blocks
