"""Nodes that choose among entries by the values of the unknowns. Derivatives are the active branch's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import NONSMOOTH, SMOOTH, Expr, Shape
from apsmodel.language.nodes import Jacobians, unbroadcast
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix


def _positions(shape: Shape) -> Array:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _called(name: str, args: Sequence[str], typeset: bool) -> str:
    inside = ", ".join(args)
    return rf"\mathrm{{{name}}}\left({inside}\right)" if typeset else f"{name}({inside})"


def _zero(rows: int, jacobians: Jacobians) -> Matrix:
    n = next(J.shape[1] for J in jacobians if J is not None)
    return np.zeros((rows, n)) if rows * n <= 10_000 else sp.csr_array((rows, n))


class Flat(Expr):
    """A piecewise constant function of its one argument."""

    def __init__(self, arg: Expr) -> None:
        self.args, self.shape, self.degree = (arg,), arg.shape, arg.degree and NONSMOOTH

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return _zero(self.size, jacobians)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return np.zeros(self.args[0].shape)[()]


class Condition(Flat):
    """1 where ``switch >= 0``, or with `strict` where ``switch > 0``, and 0 elsewhere."""

    def __init__(self, switch: Expr, strict: bool = False) -> None:
        super().__init__(switch)
        self.strict = strict

    def evaluate(self, *values: Any) -> Any:
        return (values[0] > 0 if self.strict else values[0] >= 0).astype(float)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        relation = ">" if self.strict else r"\ge" if typeset else ">="
        return f"{args[0]} {relation} 0"


class Where(Expr):
    """``a`` where the condition holds and ``b`` elsewhere, with broadcasting.

    Attributes
    ----------
    logical : bool
        It stands for an array of bools, so that as an index it is a mask.
    masked : bool
        It was written as a product with a mask, so its other branch may be in another term.
    """

    logical = masked = False

    def __init__(self, condition: Expr, a: Expr, b: Expr) -> None:
        self.args, self.shape = (condition, a, b), np.broadcast_shapes(condition.shape, a.shape, b.shape)
        self.degree = max(condition.degree, a.degree, b.degree)

    @property
    def switch(self) -> Expr:
        """The expression that is positive where `a` is taken, and negative where `b` is."""
        return self.args[0].args[0]

    def evaluate(self, *values: Any) -> Any:
        return np.where(*values)[()]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        first = np.broadcast_to(values[0] != 0, self.shape).ravel()
        parts = []
        for taken, arg, J in zip((first, ~first), self.args[1:], jacobians[1:], strict=True):
            if J is None:
                continue
            if arg.shape != self.shape:
                J = linear.take_rows(np.broadcast_to(_positions(arg.shape), self.shape).ravel(), J)
            parts.append(_only_rows(taken, J))
        return linear.add(parts) if parts else _zero(self.size, jacobians)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        if i == 0:
            return np.zeros(self.args[0].shape)[()]
        return unbroadcast(np.where((values[0] != 0) == (i == 1), cotangent, 0.0)[()], self.args[i].shape)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return _called("where", args, typeset)


def _only_rows(taken: Array, J: Matrix) -> Matrix:
    """J with its other rows zero, even where the branch that is not taken has NaN or inf."""
    if isinstance(J, np.ndarray):
        return np.where(taken[:, None], J, 0.0)
    if isinstance(J, linear.Selection):
        return linear.Selection(J.index, J.shape[1], np.where(taken, J.factors, 0.0))
    if isinstance(J, linear.RowScaled):
        return linear.RowScaled(np.where(taken, J.scale, 0.0), J.base)
    if isinstance(J, linear.Operator):
        return linear.scale_rows(taken.astype(float), J)
    data = np.where(np.repeat(taken, np.diff(J.indptr)), J.data, 0.0)
    return sp.csr_array((data, J.indices, J.indptr), shape=J.shape)


class Sort(Expr):
    """The argument sorted along an axis, least first."""

    def __init__(self, arg: Expr, axis: int) -> None:
        self.args, self.axis, self.shape = (arg,), axis % len(arg.shape), arg.shape
        self.degree = arg.degree and NONSMOOTH

    def evaluate(self, *values: Any) -> Any:
        return np.sort(values[0], axis=self.axis)

    def order(self, value: Array) -> Array:
        """The flat position in the argument of each flat entry of the result."""
        ranked = np.argsort(value, axis=self.axis, kind="stable")
        return np.take_along_axis(_positions(self.shape), ranked, self.axis).ravel()

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return linear.take_rows(self.order(values[0]), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return np.bincount(self.order(values[0]), cotangent.ravel(), self.size).reshape(self.shape)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return _called("sort", args if len(self.shape) == 1 else [*args, f"axis={self.axis}"], typeset)


class Order(Flat):
    """The indices that sort the argument along an axis. It is only ever the index of a `Pick`."""

    def __init__(self, arg: Expr, axis: int) -> None:
        super().__init__(arg)
        self.axis = axis % len(arg.shape)

    def evaluate(self, *values: Any) -> Any:
        return np.argsort(values[0], axis=self.axis, kind="stable").astype(float)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return _called("argsort", args if len(self.shape) == 1 else [*args, f"axis={self.axis}"], typeset)


class Pick(Expr):
    """The entries of `arg` at flat positions that depend on the unknowns. The choice is followed as it is.

    The positions are ``offsets + stride * index``, where `index` is some entries of an `Order`.
    """

    def __init__(self, arg: Expr, index: Expr, offsets: Array, stride: int) -> None:
        self.args, self.offsets, self.stride = (arg, index), offsets, stride
        self.shape, self.degree = offsets.shape, max(arg.degree, SMOOTH)

    def _chosen(self, index: Any) -> Array:
        return self.offsets + self.stride * index.astype(np.intp)

    def evaluate(self, *values: Any) -> Any:
        return values[0].ravel()[self._chosen(values[1])]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        if jacobians[0] is None:
            return _zero(self.size, jacobians)
        return linear.take_rows(self._chosen(values[1]).ravel(), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        arg = self.args[i]
        if i == 1:
            return np.zeros(arg.shape)[()]
        return np.bincount(self._chosen(values[1]).ravel(), cotangent.ravel(), arg.size).reshape(arg.shape)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return f"({args[0]})[{args[1]}]"
