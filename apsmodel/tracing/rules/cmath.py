"""Python's own complex numbers."""

from __future__ import annotations

import cmath
from functools import partial
from typing import Any

import numpy as np

from apsmodel.language.complexes import as_complex
from apsmodel.tracing.rules.complexes import of_either


def _applied(function: Any, z: Any) -> Any:
    return function(as_complex(z))


of_either(complex)(lambda real, imag=0.0: real + 1j * imag)
of_either(cmath.phase)(lambda z: np.angle(z))
of_either(cmath.polar)(lambda z: (abs(z), np.angle(z)))
of_either(cmath.rect)(lambda r, phi: r * np.exp(1j * phi))
for _name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
    of_either(getattr(cmath, _name))(partial(_applied, getattr(np, _name)))
