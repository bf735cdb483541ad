"""The errors that a mistake in a problem raises."""


class ModelError(ValueError):
    """A mistake in a problem: its data, shapes, functions or options."""


class StructureError(ModelError):
    """A problem that is not weakly convex by the classification rules, or not of the form asked for."""
