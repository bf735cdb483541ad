"""What each library's functions mean on expressions: one file a module."""

import importlib
import sys

from apsmodel.language.expression import builds
from apsmodel.tracing.rules import (  # noqa: F401  (they register the builders)
    cmath,
    complexes,
    convolution,
    fourier,
    linalg,
    numpy,
    products,
    selections,
    special,
    tables,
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
