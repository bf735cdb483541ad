"""Read an objective as a sum of squares, however it is spelt."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from apsmodel.atoms import Norm2, SumSquares
from apsmodel.language.expression import Expr
from apsmodel.language.nodes import Elementwise, Mark, joined
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.spellings import as_atom, as_square, weighted
from apsmodel.structure.summands import Summand, summands


def opened(root: Expr, assumptions: Assumptions) -> list[Summand]:
    """The summands that depend on the unknowns, with those inside a `Smooth` block among them."""
    found, stack = [], summands(root, assumptions)[0][::-1]
    while stack:
        summand = stack.pop()
        node = summand.node
        inner = node.args[0] if isinstance(node, Mark) else as_square(node) if node.degree else None
        if inner is not None:
            whole = Summand(inner, summand.weights, summand.factor).expression()
            stack += summands(whole, assumptions)[0][::-1]
        elif node.degree:
            found.append(summand)
    return found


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
