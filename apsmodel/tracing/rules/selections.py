"""Choices by value: masks, signs, sorts, quantiles, and indices that depend on the unknowns."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.language.branches import entries_of_order, mask, same, where
from apsmodel.language.expression import BUILDERS, Comparison, Expr, UntraceableError, build, builds, refuse
from apsmodel.language.nodes import Take, as_expr, holds_expressions
from apsmodel.language.selection import Order, Pick, Sort

VARYING_LENGTH = "A mask on the unknowns selects a varying number of entries"

# Masks.

BUILDERS.update(
    {
        np.logical_and: lambda a, b: mask(a, mask(b), 0.0),
        np.logical_or: lambda a, b: mask(a, 1.0, mask(b)),
        np.logical_xor: lambda a, b: mask(a, mask(b, 0.0, 1.0), mask(b)),
        np.logical_not: lambda a: mask(a, 0.0, 1.0),
        np.sign: lambda a: where(a > 0, 1.0, where(a < 0, -1.0, 0.0)),
        np.signbit: lambda a: mask(a < 0),
        np.copysign: lambda a, b: where(b >= 0, abs(a), -abs(a)),
    }
)
BUILDERS[np.bitwise_and], BUILDERS[np.bitwise_or] = BUILDERS[np.logical_and], BUILDERS[np.logical_or]
BUILDERS[np.bitwise_xor], BUILDERS[np.invert] = BUILDERS[np.logical_xor], BUILDERS[np.logical_not]


def is_mask(key: Any) -> bool:
    """Whether it stands for bools that depend on the unknowns."""
    return type(key) is Comparison or (isinstance(key, Expr) and getattr(key, "logical", False))


@builds(np.heaviside)
def _heaviside(a: Any, tie: Any) -> Expr:
    if not holds_expressions(tie) and np.ndim(tie) == 0 and tie in (0, 1):
        return where(a >= 0 if tie else a > 0, 1.0, 0.0)
    return where(a > 0, 1.0, where(a < 0, 0.0, tie))


@builds(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0.0) -> Expr:
    result = default
    for test, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        result = where(test, choice, result)
    return result


@builds(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Sequence[Any], *args: Any, **kwargs: Any) -> Expr:
    tests = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    pieces = [f(x, *args, **kwargs) if callable(f) else f for f in funclist]
    default = pieces.pop() if len(pieces) > len(tests) else 0.0
    result: Any = _select(tests[::-1], pieces[::-1], default)  # here the last true condition wins
    return result if result.shape == np.shape(x) else build(np.broadcast_to, result, np.shape(x))


def _truth(extreme: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    if type(a) is Comparison and a.relation != "==":  # one switch serves for the whole line
        condition: Any = mask(a).args[0]
        switch = extreme(condition.args[0], axis, keepdims=keepdims)
        return mask(switch > 0 if condition.strict else switch >= 0)
    return mask(extreme(mask(a), axis, keepdims=keepdims) > 0)


BUILDERS[np.any], BUILDERS[np.all] = functools.partial(_truth, np.max), functools.partial(_truth, np.min)


@builds(np.count_nonzero)
def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expr:
    return mask(a).sum(axis, keepdims=keepdims)


class Selected(np.lib.mixins.NDArrayOperatorsMixin):
    """``a[test]`` for a test on the unknowns. Its length varies, so it is kept as all of a, and the test."""

    outranks_expressions = True

    def __init__(self, whole: Any, test: Expr) -> None:
        self.whole, self.test = whole, test

    def spread(self, other: Any) -> Any:
        """Another operand, with an entry for each of `whole`."""
        if isinstance(other, Selected):
            if other.test is self.test or same(as_expr(other.test), as_expr(self.test)):
                return other.whole
        elif not np.ndim(other):
            return other
        return self._varies()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [self.spread(item) for item in inputs]
        options.pop("out", None)  # a[test] is a copy, so nothing else can see it change
        if ufunc is np.matmul:
            return Selected(operands[0] * operands[1], self.test).sum()
        if method != "__call__" or ufunc.signature or options:
            self._varies()
        return Selected(ufunc(*operands), self.test)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.dot and len(args) == 2:
            return args[0] @ args[1]
        if kwargs or len(args) > 1 or function not in (np.sum, np.linalg.norm):
            self._varies()
        return function(self._padded())

    def _padded(self) -> Expr:
        padded = where(self.test, self.whole, 0.0)
        padded.masked = True
        return padded

    def sum(self) -> Expr:
        """The sum of the selected entries."""
        return self._padded().sum()

    def _varies(self, *_: Any, **__: Any) -> Any:
        refuse(f"{VARYING_LENGTH}, which can only be summed. Use np.where(mask, a, b).")

    __len__ = __iter__ = __getitem__ = __array__ = __bool__ = mean = std = var = max = min = _varies
    size = shape = property(_varies)


# Sorts. Partitions are sorts too: that is one of the orders that NumPy may give.


def _lines(a: Any, axis: int | None) -> tuple[Expr, int]:
    return (as_expr(a).ravel(), 0) if axis is None else (as_expr(a), axis)


@builds(np.sort)
def _sort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Expr:
    return Sort(*_lines(a, axis))


@builds(np.argsort)
def _argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Expr:
    return Order(*_lines(a, axis))


@builds(np.partition)
def _partition(a: Any, kth: Any, axis: int | None = -1) -> Expr:
    return _sort(a, axis)


@builds(np.argpartition)
def _argpartition(a: Any, kth: Any, axis: int | None = -1) -> Expr:
    return _argsort(a, axis)


@builds(np.argmin)
def _argmin(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    a, axis = _lines(a, axis)
    return np.take(Order(a, axis), [0] if keepdims else 0, axis)


@builds(np.argmax)
def _argmax(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Expr:
    return _argmin(-as_expr(a), axis, keepdims=keepdims)


@builds(np.quantile)
def _quantile(
    a: Any, q: Any, axis: int | None = None, *, method: str = "linear", keepdims: bool = False
) -> Any:
    if holds_expressions(q) or not isinstance(axis, int | None):
        raise UntraceableError("np.quantile of an expression takes fixed levels, and one axis or none.")
    lines, along = _lines(a, axis)
    ordered = Sort(lines, along)
    # Every method interpolates between two neighbours, so the quantile of the ranks tells which and how.
    rank = np.quantile(np.arange(float(lines.shape[along])), q, method=method)  # type: ignore[call-overload]
    results = []
    for place in np.ravel(rank):
        below, share = int(place), float(place % 1)
        result = build(np.take, ordered, below, along)
        if share:
            result = (1 - share) * result + share * build(np.take, ordered, below + 1, along)
        kept = [1 if axis is None or k == along % a.ndim else size for k, size in enumerate(a.shape)]
        results.append(result.reshape(kept) if keepdims else result)
    return as_expr(results).reshape(np.shape(rank) + results[0].shape) if np.ndim(rank) else results[0]


@builds(np.percentile)
def _percentile(a: Any, q: Any, axis: int | None = None, **options: Any) -> Any:
    return _quantile(a, np.divide(q, 100), axis, **options)


@builds(np.median)
def _median(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    return _quantile(a, 0.5, axis, keepdims=keepdims)


def indexed(a: Any, key: Any) -> Any:
    """``a[key]`` for a key that depends on the unknowns: a mask, or entries of an argsort or argmax."""
    a = as_expr(a)
    if is_mask(key):
        if key.shape != a.shape:
            refuse(f"{VARYING_LENGTH}, and must have the shape of what it indexes.")
        return Selected(a, key)
    keys = list(key) if isinstance(key, tuple) else [key]
    places = [k for k, item in enumerate(keys) if holds_expressions(item)]
    index = keys[places[0]]
    if len(places) > 1 or not isinstance(index, Expr) or entries_of_order(index)[0] is None:
        refuse("An index that depends on the unknowns must be one mask, argsort, argmin or argmax.")
    positions = np.arange(a.size).reshape(a.shape)

    def located(value: Any) -> Any:
        return positions[(*keys[: places[0]], value, *keys[places[0] + 1 :])]

    first = np.zeros(index.shape, int)
    offsets = located(first)
    if entries_of_order(index)[0].shape[entries_of_order(index)[0].axis] == 1:
        return Take(a, offsets)
    stride = int(np.ravel(located(first + 1) - offsets)[0])
    # Which entry of the index each result reads follows from moving the entries one binary digit at a time.
    numbers, reads = np.arange(index.size).reshape(index.shape), np.zeros(offsets.shape, int)
    for digit in range((index.size - 1).bit_length()):
        reads += (located(numbers >> digit & 1) - offsets) // stride << digit
    plain = reads.shape == numbers.shape and (reads == numbers).all()
    return Pick(a, index if plain else Take(index, reads), np.asarray(offsets), stride)


def along_axis(a: Any, indices: Expr, axis: int = -1) -> Any:
    """``np.take_along_axis`` for indices that depend on the unknowns."""
    key: list[Any] = list(np.indices(indices.shape, sparse=True))
    key[axis] = indices
    return indexed(a, tuple(key))
