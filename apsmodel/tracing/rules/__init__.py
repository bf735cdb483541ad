"""What each library's functions mean on expressions: one file a module."""

from apsmodel.tracing.rules import numpy, products  # noqa: F401  (they register the builders)
