"""scipy.fftpack, the older interface to the transforms."""

from __future__ import annotations

from functools import partial
from typing import Any

from scipy import fftpack

from apsmodel.language.expression import Expr
from apsmodel.tracing.rules.complexes import of_either
from apsmodel.tracing.rules.fft import real_transform
from apsmodel.tracing.rules.fourier import transform, without_hints


def _real(
    function: Any, x: Any, type: int = 2, shape: Any = None, axes: Any = None, norm: Any = None
) -> Expr:
    inverse = function.__name__[0] == "i"
    scaling = "forward" if inverse and norm is None else norm  # here an inverse is not divided by the length
    return real_transform(function, x, type, shape, axes, scaling, inverse=inverse)


def _real_line(function: Any, x: Any, type: int = 2, n: Any = None, axis: int = -1, norm: Any = None) -> Expr:
    return _real(function, x, type, [n], [axis], norm)


def _fourier(function: Any, x: Any, shape: Any = None, axes: Any = None) -> Expr:
    name = function.__name__
    return transform(function, name[:-1], x, shape, (-2, -1) if axes is None and name[-1] == "2" else axes)


def _fourier_line(function: Any, x: Any, n: Any = None, axis: int = -1) -> Expr:
    return transform(function, function.__name__, x, [n], [axis])


for _rule, _names in (
    (_real, "dctn dstn idctn idstn"),
    (_real_line, "dct dst idct idst"),
    (_fourier, "fft2 fftn ifft2 ifftn"),
    (_fourier_line, "fft ifft"),
):
    for _name in _names.split():
        of_either(getattr(fftpack, _name))(partial(without_hints, _rule, getattr(fftpack, _name)))
