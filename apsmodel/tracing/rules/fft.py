"""scipy.fft: the Fourier transforms, and the cosine and sine transforms."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from apsmodel.language.expression import Expr, build
from apsmodel.language.maps import linear_map
from apsmodel.language.nodes import as_expr
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.complexes import of_either
from apsmodel.tracing.rules.fourier import SWAPPED, Axes, declare, resized, transformed_axes, without_hints

_TRANSPOSED = {1: 1, 2: 3, 3: 2, 4: 4}  # the type whose table of cosines or sines is the transpose
# The inputs that count half as much as the rest, unless the transform is made orthogonal.
_HALVED = {("dct", 1): [0, -1], ("dct", 3): [0], ("dst", 3): [-1]}


def _weights(family: str, kind: int, shape: tuple[int, ...], axes: Axes) -> Array:
    weights = np.ones(shape)
    for axis in axes:
        np.moveaxis(weights, axis, 0)[_HALVED.get((family, kind), [])] /= 2
    return weights


def _weighted(after: Any, function: Any, before: Any, u: Array) -> Array:
    return after * function(u / before)


def real_transform(
    function: Any, x: Any, type: int = 2, s: Any = None, axes: Any = None, norm: Any = None, *, inverse: bool
) -> Expr:
    """A cosine or sine transform, as the function's name says, over any number of axes."""
    x, family = as_expr(x), "dct" if "dct" in function.__name__ else "dst"
    sizes, axes = transformed_axes(x, s, axes)
    x = resized(x, sizes, axes)
    kind, norm = (_TRANSPOSED[type], SWAPPED[norm]) if inverse else (type, norm)
    forward, adjoint = (
        partial(getattr(scipy.fft, family + "n"), type=k, axes=axes, norm=norm)
        for k in (kind, _TRANSPOSED[kind])
    )
    if norm != "ortho":
        after, before = (_weights(family, k, x.shape, axes) for k in (kind, _TRANSPOSED[kind]))
        adjoint = partial(_weighted, after, adjoint, before)
    return linear_map(function, x, forward, adjoint)


def along_one_axis(
    function: Any, x: Any, type: int = 2, n: Any = None, axis: int = -1, norm: Any = None, *, inverse: bool
) -> Expr:
    """`real_transform`, with the arguments of the functions of one axis."""
    return real_transform(function, x, type, [n], [axis], norm, inverse=inverse)


class _Backend:
    """scipy.fft's own hook, by which its functions take an expression in algebra too."""

    __ua_domain__ = "numpy.scipy.fft"

    @staticmethod
    def __ua_function__(function: Any, args: Any, options: Any) -> Any:
        return build(function, *args, **options) if args and isinstance(args[0], Expr) else NotImplemented


scipy.fft.register_backend(_Backend)
declare(scipy.fft)
for _name in ("dct", "dst", "idct", "idst"):
    for _suffix, _rule in (("", along_one_axis), ("n", real_transform)):
        _function = getattr(scipy.fft, _name + _suffix)
        of_either(_function)(partial(without_hints, _rule, _function, inverse=_name[0] == "i"))
