"""Arrays that are made from a few expressions: ranges, grids, fillings and tallies."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import Expr, UntraceableError, builds, is_complex
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.language.sparse import tally
from apsmodel.tracing.rules.arranging import affordable
from apsmodel.tracing.rules.complexes import of_either, operand


@of_either(np.linspace)
def _linspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, retstep: bool = False, *, axis: int = 0
) -> Any:
    affordable(np.linspace, num)
    start, span = operand(start), operand(stop) - operand(start)
    shares, step = np.linspace(0.0, 1.0, num, endpoint, retstep=True)
    points = np.moveaxis(start + shares.reshape((-1,) + (1,) * span.ndim) * span[None], 0, axis)
    return (points, step * span) if retstep else points


@builds(np.logspace)
def _logspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, base: Any = 10.0) -> Any:
    if np.ndim(base):
        raise UntraceableError("np.logspace of expressions takes one base.")
    return base ** np.linspace(start, stop, num, endpoint)


@builds(np.geomspace)
def _geomspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    ratio = operand(stop) / operand(start)
    return start * ratio[None] ** np.linspace(0, 1, num, endpoint).reshape((-1,) + (1,) * ratio.ndim)


@of_either(np.broadcast_arrays)
def _broadcast_arrays(*args: Any) -> tuple[Any, ...]:
    arrays = [operand(a) for a in args]
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    return tuple(np.broadcast_to(a, shape) for a in arrays)


@of_either(np.meshgrid)
def _meshgrid(*xi: Any, copy: bool = True, sparse: bool = False, indexing: str = "xy") -> tuple[Any, ...]:
    lines = [operand(x).ravel() for x in xi]
    indices = np.meshgrid(*(np.arange(x.size) for x in lines), sparse=True, indexing=indexing)  # type: ignore[call-overload]
    grids = tuple(x.reshape(index.shape) for x, index in zip(lines, indices, strict=True))
    return grids if sparse else _broadcast_arrays(*grids)


@of_either(np.full)
def _full(shape: Any, fill_value: Any) -> Any:
    return np.broadcast_to(operand(fill_value), shape)


def _like(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """For the functions that read only the shape and the type."""
    return function(np.broadcast_to(0j if is_complex(a) else 0.0, operand(a).shape), *args, **options)


for _function in (np.zeros_like, np.ones_like, np.empty_like, np.shape, np.ndim, np.size):
    of_either(_function)(partial(_like, _function))


@of_either(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    if not holds_expressions(fill_value):
        return _like(np.full_like, a, fill_value, dtype, shape=shape)
    kind = np.dtype(dtype or getattr(a, "dtype", float if holds_expressions(a) else np.asarray(a).dtype))
    return _full(operand(a).shape if shape is None else shape, as_expr(fill_value).astype(kind))


@of_either(np.vander)
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    x = operand(x)
    if x.ndim != 1:
        raise ShapeError(f"np.vander takes a vector, and got shape {x.shape}.")
    count = len(x) if N is None else N
    affordable(np.vander, x.size * count)
    powers = np.arange(count)[:: 1 if increasing else -1]
    return np.stack([x**k for k in powers], 1) if x.is_complex else x[:, None] ** powers[None, :]


def tallied(places: Any, values: Any, length: int) -> Expr:
    """Entry k is the sum of the values, along their first axis, whose place is k."""
    count, rest = len(places), values.shape[1:]
    lines = values.reshape(count, -1) if len(rest) > 1 else values
    return (tally(places, length) @ lines).reshape(length, *rest)


@builds(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Expr:
    if holds_expressions(x):
        raise UntraceableError("np.bincount is traced in its weights, for bins that are fixed.")
    affordable(np.bincount, max(np.max(x), minlength))
    return tallied(np.asarray(x, int), as_expr(weights), len(np.bincount(x, minlength=minlength)))


@of_either((np.add, "reduceat"))
def _reduceat(array: Any, indices: Any, axis: int = 0) -> Any:
    lines = np.moveaxis(array, axis, 0)
    ends = [*indices[1:], len(lines)]
    runs = [np.arange(start, max(end, start + 1)) for start, end in zip(indices, ends, strict=True)]
    places = np.repeat(np.arange(len(runs)), list(map(len, runs)))
    return np.moveaxis(tallied(places, lines[np.concatenate(runs)], len(runs)), 0, axis)  # type: ignore[type-var]


@of_either(np.apply_along_axis)
def _apply_along_axis(func1d: Callable[..., Any], axis: int, arr: Any, *args: Any, **options: Any) -> Any:
    lines = np.moveaxis(operand(arr), axis, -1)
    outer, axis = lines.shape[:-1], axis % lines.ndim
    results = operand([func1d(line, *args, **options) for line in lines.reshape(math.prod(outer), -1)])
    own = np.arange(results.ndim - 1)
    return np.moveaxis(results.reshape(outer + results.shape[1:]), len(outer) + own, axis + own)
