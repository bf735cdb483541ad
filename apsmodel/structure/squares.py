"""Read an objective as a sum of squares, however it is spelt."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from apsmodel.atoms import Norm2, SumSquares
from apsmodel.language.expression import Expr
from apsmodel.language.nodes import Elementwise, Mark, as_expr, joined
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.spellings import as_atom, as_square, weighted
from apsmodel.structure.summands import Summand, summands, total


def opened(root: Expr, assumptions: Assumptions) -> tuple[list[Summand], Expr]:
    """The summands that depend on the unknowns, those inside `Smooth` among them, and the sum of the rest."""
    found, constants, offset, stack = [], [as_expr(0.0)], 0.0, [root]
    while stack:
        terms, number = summands(stack.pop(), assumptions)
        offset += number
        for term in terms:
            node = term.node
            if not node.degree:
                constants.append(term.expression())
            elif (inner := node.args[0] if isinstance(node, Mark) else as_square(node)) is not None:
                stack.append(Summand(inner, term.weights, term.factor).expression())
            else:
                found.append(term)
    return found, total(constants, offset)


def residuals(terms: Sequence[Summand], assumptions: Assumptions, or_norm: bool = False) -> Expr | None:
    """The vector whose squares add up to these terms, if there is one. With `or_norm`, its norm will do."""
    kinds = (SumSquares, Norm2) if or_norm and len(terms) == 1 else (SumSquares,)
    pieces = []
    for term in terms:
        node, weights, factor = term.node, np.asarray(term.weights), term.factor
        if factor is not None and assumptions.negative(factor):
            weights, factor = -weights, -factor
        if (weights < 0).any():
            return None
        if type(node) is SumSquares or (type(node) is Elementwise and node.function.name == "square"):
            z, weight = weighted(node.args[0], weights, 2.0)
        elif (
            (spelt := as_atom(node, weights, assumptions))
            and type(spelt.atom) in kinds
            and spelt.rest is None
        ):
            z, weight = spelt.atom.args[0], spelt.weight
        else:
            return None
        z = z if weight == 1 else weight**0.5 * z
        pieces.append(z if factor is None else factor**0.5 * z)
    return joined(pieces) if pieces else None
