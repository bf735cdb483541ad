"""The expression graph, its derivatives and its printing."""

from apsmodel.language import printing  # noqa: F401  (it registers how expressions print)
