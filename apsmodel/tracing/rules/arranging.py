"""Indexing, rearranging and joining: NumPy does to an array of positions what was asked of the expression."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from apsmodel.errors import ModelError
from apsmodel.language import arithmetic, branches
from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import Alias, Complex, both_halves
from apsmodel.language.expression import MAX_SIZE, Comparison, Expr, UntraceableError, builds
from apsmodel.language.nodes import Take, as_expr, holds_expressions, joined, reshaped
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules import complexes, missing, selections
from apsmodel.tracing.rules.complexes import of_complex, of_either, operand


def affordable(function: Any, size: float) -> None:
    """Refuse a result that is too large, before anything of its size is made."""
    if size > MAX_SIZE:
        raise ModelError(
            f"{function.__name__} would give {int(size):,} entries, or {8e-9 * size:,.1f} GB. An expression "
            f"has at most {MAX_SIZE:,} entries: use broadcasting or a sparse matrix."
        )


def _repeated(a: Expr, repeats: Any, axis: int | None = None) -> float:
    return a.size * float(np.mean(repeats))


def _taken_along(a: Expr, indices: Any, axis: int | None = None, **options: Any) -> float:
    return np.size(indices) * (1 if axis is None else a.size // a.shape[axis])


# The size of the result, for the functions whose result can be far larger than their arguments.
_SIZES: dict[Any, Callable[..., float]] = {
    np.tile: lambda a, reps: a.size * np.prod(reps, dtype=float),
    np.repeat: _repeated,
    np.take: _taken_along,
    np.resize: lambda a, new_shape: np.prod(new_shape, dtype=float),
    np.diag: lambda a, k=0: (a.size + abs(k)) ** 2 * (a.ndim == 1),
    np.diagflat: lambda a, k=0: (a.size + abs(k)) ** 2,
    np.tril: lambda a, k=0: a.size**2 * (a.ndim == 1),
    np.triu: lambda a, k=0: a.size**2 * (a.ndim == 1),
    scipy.linalg.circulant: lambda a: a.size * a.shape[-1],
}


def _positions(a: Expr) -> Array:
    # Kept on the node, so that a loop over its entries takes time linear in their number.
    if "positions" not in a.__dict__:
        a.__dict__["positions"] = np.arange(a.size).reshape(a.shape)
    return a.__dict__["positions"]


def _taken(a: Expr, index: Any, spelling: Any) -> Expr:
    if index.size == 0:
        raise UntraceableError(f"This selects no entries from an expression of shape {a.shape}.")
    return Take(a, index, spelling)


@builds(operator.getitem)
def _getitem(a: Any, key: Any) -> Any:
    if type(key) is int or type(key) is slice:
        pass
    elif holds_expressions(key):
        return selections.indexed(a, key)
    elif type(key) is tuple:
        grids = [k.shape for k in key if type(k) is np.ndarray and k.dtype != bool and k.ndim > 1]
        affordable(operator.getitem, math.prod(np.broadcast_shapes(*grids)) if grids else 0)
    if type(a) is Comparison:
        left, right = (side if not side.shape else np.broadcast_to(side, a.shape)[key] for side in a.args)
        return arithmetic.compare(a.relation, left, right, a.strict)
    taken = _taken(a, _positions(a)[key], key)
    return missing.avoided(taken) if getattr(key, "dtype", None) == np.bool_ else taken


def _applied(function: Any, a: Expr, positions: Array, args: Any, options: Any) -> Any:
    if holds_expressions([args, list(options.values())]) or "out" in options:
        raise UntraceableError(f"{function.__name__} takes one expression, as its first argument.")
    if function in _SIZES:
        affordable(function, _SIZES[function](a, *args, **options))
    return function(positions, *args, **options)


def _rearranged(function: Any, a: Any, *args: Any, **options: Any) -> Expr:
    a = as_expr(a)
    if function is np.take_along_axis and args and isinstance(args[0], Expr):
        return selections.along_axis(a, *args, **options)
    return _placed(a, _applied(function, a, _positions(a), args, options), function)


def _placed(a: Expr, index: Array, spelling: Any) -> Expr:
    if index.size == a.size and (index.ravel() == np.arange(a.size)).all():
        return reshaped(a, index.shape)
    if index.size > a.size:  # it may be a view, which has cost nothing yet
        affordable(spelling, index.size)
    return _taken(a, index, spelling)


def _masked(function: Any, a: Any, *args: Any, **options: Any) -> Expr:
    """For functions that also put in zeros: position 0 stands for them."""
    a = as_expr(a)
    index = _applied(function, a, _positions(a) + 1, args, options)
    if index.all():
        return _taken(a, index - 1, function)
    result = Take(joined([as_expr(0.0), a]), index)
    result.alias = Alias(function, [a, *args], options)
    return result


def diagonal_of(a: Any) -> Expr | None:
    """The v of an expression that was written as ``np.diag(v)``."""
    call: Any = getattr(a, "alias", None)
    if type(a) is Take and getattr(call, "operation", None) is np.diag and a.ndim == 2:
        v = a.args[0].args[-1]
        return v if v.shape == a.shape[:1] else None
    return None


def _split(function: Any, a: Expr, *args: Any, **options: Any) -> list[Expr]:
    return [_taken(a, index, function) for index in _applied(function, a, _positions(a), args, options)]


# Joining.


def _assembled(function: Any, items: Sequence[Any], *args: Any, **options: Any) -> Expr:
    if not (options.keys() <= {"axis"} and len(args) < 2):
        raise UntraceableError(f"{function.__name__} of expressions takes only an axis.")
    return _gathered(function, items, lambda parts: function(parts, *args, **options))


def _gathered(function: Any, items: Sequence[Any], place: Callable[[list[Array]], Array]) -> Expr:
    """`place` lays out the positions of the items. Position -1 is a zero."""
    parts = [as_expr(item) if holds_expressions(item) or np.size(item) else None for item in items]
    full = [part for part in parts if part is not None]
    starts = np.cumsum([0] + [0 if part is None else part.size for part in parts])
    affordable(function, starts[-1])
    positions = [
        np.zeros(np.shape(item), int) if part is None else _positions(part) + start
        for item, part, start in zip(items, parts, starts, strict=False)
    ]
    try:
        index = place(positions)
    except ValueError:
        shapes = ", ".join(str(part.shape) for part in positions[:8])
        raise ShapeError(f"{function.__name__} cannot join expressions of shapes {shapes}.") from None
    if index.min() < 0:
        full, index = [*full, as_expr(0.0)], index % (starts[-1] + 1)
    return _placed(joined(full), index, function)


@builds(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Expr:
    return _assembled(np.concatenate, [arr, values], axis=axis)


@builds(np.where)
def _where(condition: Any, a: Any, b: Any) -> Expr:
    if holds_expressions(condition):
        return branches.where(condition, a, b)
    affordable(np.where, math.prod(np.broadcast_shapes(*map(np.shape, (condition, a, b)))))
    a, b = missing.filled(a, condition), missing.filled(b, np.logical_not(condition))
    return _gathered(np.where, [a, b], lambda parts: np.where(condition, *parts))


@builds(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Expr:
    return _gathered(np.insert, [arr, values], lambda parts: np.insert(parts[0], obj, parts[1], axis))


@builds(np.pad)
def _pad(array: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0.0) -> Expr:
    a, fill = as_expr(array), constant_values
    if isinstance(pad_width, dict) or mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise UntraceableError("np.pad of an expression repeats its entries, or pads with constants.")
    affordable(np.pad, np.prod(np.broadcast_to(pad_width, (a.ndim, 2)).sum(1) + a.shape, dtype=float))
    if mode != "constant":
        return _rearranged(np.pad, a, pad_width, mode)
    return _gathered(np.pad, [a, fill], lambda parts: np.pad(parts[0], pad_width, constant_values=parts[1]))


@builds(np.block)
def _block(arrays: Any) -> Expr:
    def leaves(item: Any) -> list[Any]:
        return [leaf for inner in item for leaf in leaves(inner)] if type(item) is list else [item]

    def nested(item: Any, parts: Any) -> Any:
        return [nested(inner, parts) for inner in item] if type(item) is list else next(parts)

    return _gathered(np.block, leaves(arrays), lambda parts: np.block(nested(arrays, iter(parts))))


@builds(scipy.linalg.block_diag)
def _block_diag(*arrs: Any) -> Expr:
    function, shapes = scipy.linalg.block_diag, [np.atleast_2d(operand(a)).shape[-2:] for a in arrs]
    affordable(function, np.sum(shapes, 0, float).prod())
    return _gathered(function, arrs, lambda parts: function(*(part + 1 for part in parts)) - 1)


def _constant_diagonals(function: Any, c: Any, r: Any = None) -> Expr:
    c = operand(c)
    r = operand(r) if r is not None else np.conj(c) if function is scipy.linalg.toeplitz else np.zeros(c.size)
    if c.ndim != 1 or r.ndim != 1:
        raise UntraceableError(f"{function.__name__} is traced for a column and a row that are vectors.")
    affordable(function, c.size * r.size)
    return np.concatenate([c, r])[function(np.arange(c.size), c.size + np.arange(r.size))]


for _function in (scipy.linalg.toeplitz, scipy.linalg.hankel):
    of_either(_function)(partial(_constant_diagonals, _function))


@of_either(np.compress)
def _compress(condition: Any, a: Any, axis: int | None = None) -> Any:
    if holds_expressions(condition):
        raise UntraceableError(f"{selections.VARYING_LENGTH}. Use np.where(mask, a, b).")
    return np.take(a, np.flatnonzero(condition), axis)


def _each(function: Any, *arrays: Any) -> Any:
    results = [_rearranged(function, a) if holds_expressions(a) else function(a) for a in arrays]
    return results[0] if len(results) == 1 else tuple(results)


def _named(module: Any, names: str) -> list[Any]:
    """Those of the module's functions that this version of it has."""
    return [getattr(module, name) for name in names.split() if hasattr(module, name)]


_REARRANGING = [sliding_window_view, scipy.linalg.circulant, np.linalg.diagonal, np.linalg.matrix_transpose]
_REARRANGING += _named(
    np,
    "reshape ravel transpose swapaxes moveaxis rollaxis squeeze expand_dims flip fliplr flipud rot90 roll "
    "tile repeat resize take take_along_axis delete diagonal broadcast_to matrix_transpose",
)
JOINING = _named(np, "concatenate stack hstack vstack dstack column_stack")
for _functions, _real, _complex in (
    (_REARRANGING, _rearranged, complexes.rearranged),
    (_named(np, "atleast_1d atleast_2d atleast_3d"), _each, complexes.rearranged),
    (_named(np, "diag diagflat tril triu"), _masked, complexes.each_half),
    (_named(np, "split array_split hsplit vsplit dsplit unstack"), _split, complexes.each_half),
    (JOINING, _assembled, complexes.joined_halves),
):
    for _function in _functions:
        builds(_function)(partial(_real, _function))
        of_complex(_function)(partial(_complex, _function))


@of_complex(scipy.linalg.block_diag)
def _complex_block_diag(*arrs: Any) -> Complex:
    return Complex(*(_block_diag(*half) for half in zip(*map(both_halves, arrs), strict=True)))


@of_complex(np.pad)
def _complex_pad(
    array: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0.0
) -> Complex:
    halves = zip(both_halves(array), both_halves(constant_values), strict=True)
    return Complex(*(_pad(half, pad_width, mode, constant_values=fill) for half, fill in halves))
