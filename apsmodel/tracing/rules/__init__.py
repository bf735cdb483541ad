"""What each library's functions mean on expressions: one file a module.

`BUILDERS` is keyed by the real function, class or unbound method, and `build` applies one. A rule that cannot
take its arguments raises `UntraceableError`.
"""

import importlib
import sys

import numpy as np

from apsmodel.language.expression import builds
from apsmodel.tracing.rules import (  # noqa: F401  (they register the builders)
    arranging,
    cmath,
    complexes,
    constructors,
    convolution,
    fourier,
    linalg,
    math,
    missing,
    numpy,
    polynomials,
    products,
    reductions,
    selections,
    sparse,
    special,
    tables,
)

# The functions whose argument is a list of separate arrays, which must not be joined into one expression.
TAKE_LISTS = frozenset(
    [*arranging.JOINING, np.block, np.linalg.multi_dot, np.select, np.piecewise, *sparse.TAKE_LISTS]
)

# A library's module, and the file of its rules. That is imported only once the user has imported the module.
LAZY: dict[str, str] = {
    f"scipy.{name}": name
    for name in ("fft", "fftpack", "integrate", "interpolate", "ndimage", "signal", "spatial", "stats")
}


@builds("load")
def load_rules() -> None:
    """Register the rules for the libraries that are in use."""
    for library in LAZY.keys() & sys.modules.keys():
        importlib.import_module(f"{__name__}.{LAZY[library]}")
