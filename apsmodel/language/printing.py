"""Expressions as text, in the user's own names."""

from apsmodel.language.expression import BUILDERS, Expr


def show(node: Expr) -> str:
    return type(node).__name__


BUILDERS[repr] = show
