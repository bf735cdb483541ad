"""Discrete Fourier transforms as operators: the rules that numpy.fft and scipy.fft share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import Expr, UntraceableError
from apsmodel.language.maps import linear_map
from apsmodel.language.nodes import as_expr, unbroadcast
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.arranging import affordable
from apsmodel.tracing.rules.complexes import of_either

Axes = tuple[int, ...]
# The scaling under which a transform's inverse is its adjoint.
SWAPPED = {None: "forward", "backward": "forward", "forward": "backward", "ortho": "ortho"}


def transformed_axes(x: Expr, s: Any, axes: Any) -> tuple[list[int | None], Axes]:
    """The lengths that were asked for, with None for the default, and their axes."""
    sizes = None if s is None else [None if n in (None, -1) else int(n) for n in np.atleast_1d(s)]
    if axes is None:
        axes = range(-(x.ndim if sizes is None else len(sizes)), 0)
    try:
        axes = normalize_axis_tuple(axes, x.ndim)
    except ValueError as error:
        raise ShapeError(f"A transform of an expression of shape {x.shape}: {error}.") from None
    return sizes or [None] * len(axes), axes


def resized(x: Any, sizes: Sequence[int | None], axes: Axes) -> Any:
    """x cut short, or padded with zeros, to these lengths."""
    for n, axis in zip(sizes, axes, strict=True):
        if n is not None and n < x.shape[axis]:
            x = x[(slice(None),) * axis + (slice(n),)]
        elif n is not None and n > x.shape[axis]:
            x = np.pad(x, [(0, (n - x.shape[axis]) * (k == axis)) for k in range(x.ndim)])
    return x


def _run(name: str, z: Array, before: Any = None, after: Any = None, to: Any = None, **options: Any) -> Array:
    """The transform between two scalings, summed down to the shape `to`. Fresh arrays cost as much as it."""
    import scipy.fft  # its transforms of several axes are faster than NumPy's

    transform = getattr(scipy.fft, name)
    result = transform(z, **options) if before is None else transform(before * z, overwrite_x=True, **options)
    if after is not None:
        result *= after
    return result if to is None else unbroadcast(result, to)


def _copies(n: int, axis: int, ndim: int) -> Array:
    """How often each entry of half a spectrum appears in the whole one, of length n."""
    k = np.arange(n // 2 + 1)
    return np.where((k == 0) | (2 * k == n), 1.0, 2.0).reshape((-1,) + (1,) * (ndim - 1 - axis))


def transform(function: Any, kind: str, x: Any, s: Any = None, axes: Any = None, norm: Any = None) -> Expr:
    """`kind` is "fft", "ifft", "rfft" or "irfft", over any number of axes."""
    x = as_expr(x)
    if norm not in SWAPPED or (kind == "rfft" and x.is_complex):
        raise UntraceableError(
            f"{function.__name__} cannot be applied to this expression with norm={norm!r}."
        )
    sizes, axes = transformed_axes(x, s, axes)
    lengths = [n or x.shape[axis] for n, axis in zip(sizes, axes, strict=True)]
    if kind == "irfft":
        lengths[-1] = sizes[-1] or 2 * (lengths[-1] - 1)
        sizes[-1] = lengths[-1] // 2 + 1
    affordable(function, x.size * math.prod(n / x.shape[k] for n, k in zip(lengths, axes, strict=True)))
    copies, run = _copies(lengths[-1], axes[-1], x.ndim), partial(_run, s=lengths, axes=axes)
    adjoint = {
        "fft": partial(run, "ifftn"),
        "ifft": partial(run, "fftn"),
        "rfft": partial(run, "irfftn", before=1 / copies),
        "irfft": partial(run, "rfftn", after=copies),
    }[kind]
    forward = partial(run, kind + "n", norm=norm)
    source, adjoint = resized(x, sizes, axes), partial(adjoint, norm=SWAPPED[norm])
    if kind in ("fft", "ifft") and getattr(source, "factors", None):  # a mask is applied on the way in
        mask, source = np.array(source.factors[0], complex), source.factors[1]
        forward, adjoint = partial(forward, before=mask), partial(adjoint, after=mask.conj(), to=source.shape)
    return linear_map(function, source, forward, adjoint, shown=x)


def _one_axis(function: Any, kind: str, x: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    if kind == "hfft":
        return _one_axis(function, "irfft", np.conj(x), n, axis, SWAPPED.get(norm, norm))
    if kind == "ihfft":
        return np.conj(_one_axis(function, "rfft", x, n, axis, SWAPPED.get(norm, norm)))
    return transform(function, kind, x, [n], [axis], norm)


def _two_axes(
    function: Any, kind: str, x: Any, s: Any = None, axes: Any = (-2, -1), norm: Any = None
) -> Expr:
    return transform(function, kind, x, s, axes, norm)


def without_hints(
    rule: Any, *args: Any, overwrite_x: bool = False, workers: Any = None, **options: Any
) -> Any:
    """Call the rule without the options that only affect speed."""
    return rule(*args, **options)


def declare(module: ModuleType) -> None:
    """Register the transforms of a module with numpy.fft's interface."""
    families = {"": _one_axis, "2": _two_axes, "n": transform}
    names = [(kind, suffix) for kind in ("fft", "ifft", "rfft", "irfft") for suffix in families]
    for kind, suffix in [*names, ("hfft", ""), ("ihfft", "")]:
        function = getattr(module, kind + suffix)
        of_either(function)(partial(without_hints, families[suffix], function, kind))
    for function, direction in ((module.fftshift, 1), (module.ifftshift, -1)):
        of_either(function)(partial(_shifted, direction))


def _shifted(direction: int, x: Any, axes: Any = None) -> Any:
    axes = transformed_axes(x, None, axes)[1]
    return np.roll(x, [direction * (x.shape[axis] // 2) for axis in axes], axes)


declare(np.fft)
