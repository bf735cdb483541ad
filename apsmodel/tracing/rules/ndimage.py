"""scipy.ndimage's linear filters. Each is a padding, then a shift-invariant map, then a cropping."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from apsmodel.language.expression import Expr, Shape, UntraceableError
from apsmodel.language.maps import linear_map, reversed_filter
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.complexes import of_either, operand
from apsmodel.tracing.rules.convolution import convolution

Options = dict[str, Any]
_LONGEST = 4096  # the longest axis for which the weights of a resampling, its length squared, are stored
# ndimage's name for each way of extending an array, and np.pad's.
_PADDINGS = {
    "reflect": "symmetric",
    "grid-mirror": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "grid-wrap": "wrap",
    "constant": "constant",
    "grid-constant": "constant",
}


def _gaussian_reach(options: Options) -> Any:
    radius = options.get("radius")
    return np.multiply(options["sigma"], options.get("truncate", 4.0)) + 1 if radius is None else radius


# How far each filter reads from an entry, at most: one number, or one for each axis that it filters.
_REACHES: dict[str, Callable[[Options], Any]] = {
    "gaussian_filter gaussian_filter1d gaussian_laplace": _gaussian_reach,
    "uniform_filter uniform_filter1d": lambda options: options["size"],
    "convolve correlate convolve1d correlate1d": lambda options: np.shape(options["weights"]),
    "laplace sobel prewitt": lambda options: 1,
}


def _filtered(function: Any, reach: Callable[[Options], Any], *args: Any, **keywords: Any) -> Expr:
    bound = inspect.signature(function).bind(*args, **keywords)
    bound.apply_defaults()
    options = bound.arguments.pop("kwargs", {}) | bound.arguments
    x, mode = operand(options.pop("input")), options["mode"]
    if options.pop("output") is not None or not isinstance(mode, str) or mode not in _PADDINGS:
        raise UntraceableError(f"{function.__name__} of an expression takes one mode, and no output=.")
    axes = [options["axis"]] if function.__name__.endswith("1d") else options.get("axes")
    widths = np.zeros(x.ndim, int)
    widths[slice(None) if axes is None else np.atleast_1d(axes)] = reach(options)
    if holds_expressions(options.get("weights")):
        return _by_varying_weights(function, x, widths, options)
    if holds_expressions(list(options.values())):
        raise UntraceableError(f"{function.__name__} is traced in its input, for fixed settings.")
    if "weights" in options:
        options["weights"] = np.array(options["weights"])
    forward = partial(function, **options | {"cval": 0.0})
    adjoint: Any = partial(reversed_filter, forward)
    if _PADDINGS[mode] not in ("constant", "wrap"):
        plain = partial(forward, mode="constant")
        adjoint = partial(_padded_adjoint, plain, x.shape, widths, _PADDINGS[mode])
    result = linear_map(function, x, forward, adjoint)
    return result + function(np.zeros(x.shape), **options) if options["cval"] else result


def _padded_adjoint(plain: Any, shape: Shape, widths: Array, padding: Any, u: Array) -> Array:
    spread = reversed_filter(plain, np.pad(u, np.c_[widths, widths]))
    for axis, (n, width) in enumerate(zip(shape, widths, strict=True)):
        lines, sources = np.moveaxis(spread, axis, 0), np.pad(np.arange(n), width, padding)
        outside = np.r_[:width, n + width : n + 2 * width]
        folded = lines[width : width + n]
        np.add.at(folded, sources[outside], lines[outside])
        spread = np.moveaxis(folded, 0, axis)
    return spread


def _by_varying_weights(function: Any, x: Any, widths: Array, options: Options) -> Expr:
    if np.any(options["origin"]) or options["cval"] or options.get("axes") is not None:
        raise UntraceableError(f"{function.__name__} is traced in its weights without origin, cval and axes.")
    sizes = np.maximum(widths, 1)
    kernel, starts = as_expr(options["weights"]).reshape(tuple(sizes)), widths + sizes // 2
    if "correlate" in function.__name__:
        kernel, starts = np.flip(np.conj(kernel)), widths + (sizes - 1) // 2  # type: ignore[assignment]
    padded = np.pad(x, np.c_[widths, widths], _PADDINGS[options["mode"]])  # type: ignore[call-overload]
    kept = tuple(slice(start, start + n) for start, n in zip(starts, x.shape, strict=True))
    return convolution(function, padded, kernel, kept, range(x.ndim))


def _resampled(
    function: Any, neutral: float, input: Any, amounts: Any, *, order: int = 3, **options: Any
) -> Any:
    """`zoom` or `shift`. It treats each axis by itself, with the weights that it gives the unit vectors."""
    x = operand(input)
    if holds_expressions(amounts) or options.keys() - {"mode", "grid_mode"} or max(x.shape) > _LONGEST:
        raise UntraceableError(f"{function.__name__} is traced in its input, with order, mode and grid_mode.")
    for amount in np.broadcast_to(amounts, x.ndim):
        weights = function(np.eye(len(x)), (amount, neutral), order=order, **options)
        x = np.tensordot(x, weights, (0, 1))  # the axis moves to the end, so after all of them it is back
    return x


of_either(ndimage.zoom)(partial(_resampled, ndimage.zoom, 1.0))
of_either(ndimage.shift)(partial(_resampled, ndimage.shift, 0.0))
for _names, _reach in _REACHES.items():
    for _name in _names.split():
        of_either(getattr(ndimage, _name))(partial(_filtered, getattr(ndimage, _name), _reach))
