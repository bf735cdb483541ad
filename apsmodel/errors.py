"""The errors that a mistake in a problem raises, and those by which a subsolver gives up."""


class ModelError(ValueError):
    """A mistake in a problem: its data, shapes, functions or options."""


class StructureError(ModelError):
    """A problem that jumps, that no model can hold, or that is not of the class or the form asked for."""


class SubsolverError(Exception):
    """The subsolver gave up. The scheme counts that as a rejection."""


class InfeasibleError(SubsolverError):
    """The subproblem's sets have no common point."""
