"""Convolutions in any number of dimensions, and NumPy's own."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import Alias
from apsmodel.language.expression import Expr, Shape, UntraceableError, is_complex
from apsmodel.language.maps import linear_map
from apsmodel.language.nodes import unbroadcast
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.complexes import of_either, operand

Window = tuple[slice, ...]
_BANDED = 2_000_000  # up to this many products, vectors are convolved by a band, which subsolvers factorise


def window(a: Shape, b: Shape, mode: str, axes: Sequence[int]) -> Window:
    """The part of the full convolution that a mode keeps. "same" is the size of the first argument."""
    if mode not in ("full", "same", "valid"):
        raise UntraceableError(f"A convolution's mode is 'full', 'same' or 'valid', not {mode!r}.")
    kept = [slice(None)] * len(a)
    for k in axes if mode != "full" else ():
        short, long = sorted((a[k], b[k]))
        start = (b[k] - 1) // 2
        kept[k] = slice(start, start + a[k]) if mode == "same" else slice(short - 1, long)
    return tuple(kept)


def convolution(function: Any, a: Any, b: Any, kept: Window, axes: Sequence[int]) -> Expr:
    """A window of the full convolution along these axes. Either argument may vary, or both."""
    x, kernel = (a, b) if isinstance(a, Expr) else (b, a)
    result = _convolution(function, x, kernel, kept, tuple(axes))
    result.alias = Alias(function, [a, b])
    return result


def _convolution(function: Any, x: Any, kernel: Any, kept: Window, axes: tuple[int, ...]) -> Any:
    real = not is_complex([x, kernel])
    if x.ndim == 1 and x.size * kernel.size <= _BANDED and real:
        return _banded(x, kernel, kept[0])
    full = [
        m + n - 1 if k in axes else max(m, n)
        for k, (m, n) in enumerate(zip(x.shape, kernel.shape, strict=True))
    ]
    if isinstance(kernel, Expr):
        forward, back = (np.fft.rfftn, np.fft.irfftn) if real else (np.fft.fftn, np.fft.ifftn)
        lengths = [full[k] for k in axes]
        return back(forward(x, lengths, axes) * forward(kernel, lengths, axes), lengths, axes)[kept]
    fixed = _Convolver(np.array(kernel), x.shape, tuple(full), kept, axes, real)
    return linear_map(function, x, fixed.forward, fixed.adjoint)


def _banded(x: Expr, kernel: Any, kept: slice) -> Expr:
    m, k = x.size, kernel.size
    i, j = np.divmod(np.arange(m * k), k)
    if isinstance(kernel, Expr):
        return sp.csr_array((np.ones(m * k), (i + j, i * k + j)))[kept] @ np.outer(x, kernel).ravel()
    return sp.csr_array((kernel[j], (i + j, i)))[kept] @ x


class _Convolver:
    """Convolution with fixed data, whose spectrum is found once."""

    def __init__(
        self, kernel: Array, shape: Shape, full: Shape, kept: Window, axes: tuple[int, ...], real: bool
    ) -> None:
        from scipy import fft

        lengths = [fft.next_fast_len(full[k], real) for k in axes]
        pair = (fft.rfftn, fft.irfftn) if real else (fft.fftn, fft.ifftn)
        self.to, self.back = (partial(each, s=lengths, axes=axes) for each in pair)
        self.spectrum, self.shape, self.full, self.kept = self.to(kernel), shape, full, kept
        self.inputs = tuple(slice(n) if k in axes else slice(None) for k, n in enumerate(shape))

    def forward(self, x: Array) -> Array:
        return self.back(self.spectrum * self.to(x))[tuple(map(slice, self.full))][self.kept]

    def adjoint(self, u: Array) -> Array:
        spread = np.zeros(self.full, u.dtype)
        spread[self.kept] = u
        return unbroadcast(self.back(self.spectrum.conj() * self.to(spread))[self.inputs], self.shape)


def _vectors(a: Any, v: Any) -> tuple[Any, Any]:
    a, v = (np.atleast_1d(operand(part)) for part in (a, v))
    if a.ndim > 1 or v.ndim > 1:
        raise ShapeError(f"np.convolve takes vectors, and got shapes {a.shape} and {v.shape}.")
    return a, v


@of_either(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Expr:
    a, v = _vectors(a, v)
    return convolution(
        np.convolve, a, v, window(max(a.shape, v.shape), min(a.shape, v.shape), mode, [0]), [0]
    )


@of_either(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Expr:
    a, v = _vectors(a, v)
    if a.size >= v.size:
        return _convolve(a, np.conj(v)[::-1], mode)
    return _convolve(np.conj(v), a[::-1], mode)[::-1]
