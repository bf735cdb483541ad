"""Expressions, blocks, tracing and derivatives."""

from apsmodel.language import numpy_api, printing, products  # noqa: F401  (they register the builders)
