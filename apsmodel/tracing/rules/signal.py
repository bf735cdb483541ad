"""scipy.signal: convolutions, and filters that are linear in the signal."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import signal

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import Expr, UntraceableError, build
from apsmodel.language.maps import linear_map, shift_invariant
from apsmodel.language.nodes import holds_expressions
from apsmodel.language.recursion import Recursion
from apsmodel.tracing.rules.complexes import of_either, operand
from apsmodel.tracing.rules.convolution import convolution, window

_PADDINGS = {"wrap": "wrap", "circular": "wrap", "symm": "symmetric", "symmetric": "symmetric"}


def _pair(function: Any, a: Any, b: Any) -> tuple[Any, Any]:
    a, b = operand(a), operand(b)
    if a.ndim != b.ndim or not a.ndim:
        raise ShapeError(
            f"{function.__name__} needs arrays with as many axes, and got {a.shape} and {b.shape}."
        )
    return a, b


def _convolve(function: Any, in1: Any, in2: Any, mode: str = "full", axes: Any = None) -> Expr:
    a, b = _pair(function, in1, in2)
    axes = range(a.ndim) if axes is None else normalize_axis_tuple(axes, a.ndim)
    if mode == "same" and any(a.shape[k] < b.shape[k] for k in range(a.ndim) if k not in axes):
        raise UntraceableError(f"{function.__name__} in mode 'same' is not traced for these shapes.")
    return convolution(function, a, b, window(a.shape, b.shape, mode, axes), axes)


for _function in (signal.fftconvolve, signal.oaconvolve):
    of_either(_function)(partial(_convolve, _function))


@of_either(signal.convolve)
def _by_any_method(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Expr:
    return _convolve(signal.convolve, in1, in2, mode)


@of_either(signal.correlate)
def _correlate(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Expr:
    return _convolve(signal.correlate, in1, np.flip(np.conj(operand(in2))), mode)


def _planar(function: Any, in1: Any, in2: Any, mode: str = "full", boundary: str = "fill") -> Expr:
    a, b = _pair(function, in1, in2)
    correlates = function is signal.correlate2d
    b = np.flip(np.conj(b)) if correlates else b
    kept = window(a.shape, b.shape, mode, (0, 1))
    if correlates and mode == "same":  # it centres an even kernel on the other side
        kept = tuple(slice(k // 2, k // 2 + n) for n, k in zip(a.shape, b.shape, strict=True))
    if boundary not in ("fill", "pad") and mode != "valid":
        spans = [range(n + k - 1)[part] for n, k, part in zip(a.shape, b.shape, kept, strict=True)]
        kept = tuple(slice(span.start + k, span.stop + k) for span, k in zip(spans, b.shape, strict=True))
        a = np.pad(a, [(k, k) for k in b.shape], _PADDINGS[boundary])  # type: ignore[call-overload]
    return convolution(function, a, b, kept, (0, 1))


for _function in (signal.convolve2d, signal.correlate2d):
    of_either(_function)(partial(_planar, _function))


@of_either(signal.lfilter)
def _lfilter(b: Any, a: Any, x: Any, axis: int = -1) -> Any:
    b, a, x = np.atleast_1d(operand(b)), np.atleast_1d(operand(a)), operand(x)
    if not holds_expressions([b, a]):
        return shift_invariant(
            signal.lfilter, x, partial(signal.lfilter, np.array(b), np.array(a), axis=axis)
        )
    lines = np.moveaxis(x, axis, -1)
    if isinstance(b, Expr) or isinstance(x, Expr):
        moving = _convolve(signal.lfilter, lines, b.reshape((1,) * (x.ndim - 1) + (-1,)), axes=-1)
        lines = moving[..., : lines.shape[-1]]
    else:
        lines = signal.lfilter(b, 1.0, lines)
    lines = Recursion.of(a, lines) if isinstance(a, Expr) else _lfilter(1.0, a, lines)
    return build(np.moveaxis, lines, -1, axis)


def _fixed(function: Any, *settings: Any) -> None:
    if holds_expressions(settings):
        raise UntraceableError(f"{function.__name__} is traced in the signal, for a fixed filter.")


@of_either(signal.sosfilt)
def _sosfilt(sos: Any, x: Any, axis: int = -1) -> Expr:
    _fixed(signal.sosfilt, sos)
    return shift_invariant(signal.sosfilt, x, partial(signal.sosfilt, np.array(sos), axis=axis))


def _there_and_back(run: Any, gain: Any, x: Any, axis: int, padtype: Any, padlen: int) -> Any:
    """A filter each way. A pass starts in the steady state of its first sample, which it scales by `gain`."""
    x = np.moveaxis(x, axis, -1)
    n, k = x.shape[-1], 0 if padtype is None else padlen
    if k >= n:
        raise ShapeError(f"The signal has {n} samples, and needs more than padlen, which is {k}.")
    if k:
        mirror, edge = (np.pad(x, [(0, 0)] * (x.ndim - 1) + [(k, k)], mode) for mode in ("reflect", "edge"))
        x = 2 * edge - mirror if padtype == "odd" else mirror if padtype == "even" else edge
    for _ in range(2):
        x = (run(x - x[..., :1]) + gain * x[..., :1])[..., ::-1]
    return np.moveaxis(x[..., k : k + n], -1, axis)


@of_either(signal.filtfilt)
def _filtfilt(b: Any, a: Any, x: Any, axis: int = -1, padtype: Any = "odd", padlen: Any = None) -> Expr:
    _fixed(signal.filtfilt, b, a)
    padlen = 3 * max(np.size(a), np.size(b)) if padlen is None else padlen
    return _there_and_back(partial(_lfilter, b, a), np.sum(b) / np.sum(a), x, axis, padtype, padlen)


@of_either(signal.sosfiltfilt)
def _sosfiltfilt(sos: Any, x: Any, axis: int = -1, padtype: Any = "odd", padlen: Any = None) -> Expr:
    _fixed(signal.sosfiltfilt, sos)
    sos = np.asarray(sos)
    taps = 2 * len(sos) + 1 - (sos[:, [2, 5]] == 0).sum(0).min()
    gain = np.prod(sos[:, :3].sum(1) / sos[:, 3:].sum(1))
    return _there_and_back(
        partial(_sosfilt, sos), gain, x, axis, padtype, 3 * taps if padlen is None else padlen
    )


@of_either(signal.detrend)
def _detrend(data: Any, axis: int = -1, type: str = "linear") -> Expr:
    projection = partial(_detrended, axis, type)  # an orthogonal projection is its own adjoint
    return linear_map(signal.detrend, data, projection, projection)


def _detrended(axis: int, type: str, x: Any) -> Any:
    return signal.detrend(x, axis, type) if np.isfinite(x).all() else x * np.nan


@of_either(signal.hilbert)
def _hilbert(x: Any, *, axis: int = -1) -> Any:
    n = x.shape[axis]
    one_sided = np.where(np.arange(n) == 0, 1.0, 1.0 + np.sign(n - 2 * np.arange(n)))
    return np.moveaxis(np.fft.ifft(one_sided * np.fft.fft(np.moveaxis(x, axis, -1))), -1, axis)


@of_either(signal.savgol_filter)
def _savgol(
    x: Any, window_length: int, polyorder: int, deriv: int = 0, delta: float = 1.0, axis: int = -1
) -> Any:
    lines, half = np.moveaxis(x, axis, -1), window_length // 2
    if not (window_length % 2 and 1 < window_length <= lines.shape[-1]):
        raise UntraceableError("savgol_filter is traced for an odd window that fits in the signal.")
    # Column j has the weights that give entry j of one window. The ends use the first and the last window.
    weights = signal.savgol_filter(np.eye(window_length), window_length, polyorder, deriv, delta)
    middle = _correlate(lines, weights[:, half].reshape((1,) * (x.ndim - 1) + (-1,)), "valid")
    ends = lines[..., :window_length] @ weights[:, :half], lines[..., -window_length:] @ weights[:, -half:]
    return np.moveaxis(np.concatenate([ends[0], middle, ends[1]], -1), -1, axis)


@of_either(signal.freqz)
def _freqz(b: Any, a: Any = 1, worN: Any = 512, whole: bool = False, *, fs: float = 2 * np.pi) -> Any:
    _fixed(signal.freqz, worN, fs)
    frequencies, delay = signal.freqz([0, 1], 1, worN, whole, fs=fs)
    top, bottom = (
        delay[:, None] ** np.arange(len(taps)) @ taps for taps in (np.atleast_1d(operand(c)) for c in (b, a))
    )
    return frequencies, top / bottom
