"""Write a scalar expression as a weighted sum of nodes that are not themselves linear operations.

The weights are found as a gradient is, from the root down. So scaling, ordering, nesting and indexing make
no difference to the result.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.language.expression import AFFINE, Expr, walk
from apsmodel.language.functions import MULTIPLY
from apsmodel.language.nodes import Combination, Concat, Elementwise, Mark, MatMul, Reshape, Sum, Take
from apsmodel.structure.parts import Assumptions, has_parameter


@dataclass(frozen=True)
class Summand:
    """``factor * sum(weights * node)``. `exact` says that it stands inside a `Prox`."""

    node: Expr
    weights: Any
    factor: Expr | None = None
    exact: bool = False

    def expression(self) -> Expr:
        """The summand as a scalar expression."""
        node, weights = self.node, np.asarray(self.weights)
        first = float(weights.flat[0])
        if (weights == first).all():
            total = first * (node.sum() if node.shape else node)
        elif weights.all():
            total = (weights * node).sum()
        else:  # an entry that is not used may be NaN
            total = (weights[weights != 0] * node[weights != 0]).sum()
        return total if self.factor is None else self.factor * total


def is_linear(node: Expr) -> bool:
    """Whether the node is a linear operation on its arguments that are not constant."""
    if type(node) is Elementwise:
        return node.scaling
    if type(node) is MatMul:
        return not (node.args[0].degree and node.args[1].degree)
    return isinstance(node, Combination | Take | Reshape | Concat | Sum)


def summands(root: Expr, assumptions: Assumptions) -> tuple[list[Summand], float]:
    """The summands of a scalar expression, and the number that is added to them."""
    # node id -> (factor id, exact) -> [weights, factor]
    flow: dict[int, dict[tuple[int, bool], list[Any]]] = {
        id(root): {(id(None), False): [np.float64(1), None]}
    }
    found, offset = [], 0.0

    def share(arg: Expr, factor: Expr | None, exact: bool) -> list[Any]:
        shares = flow.setdefault(id(arg), {})
        key = id(factor), exact
        if key not in shares:
            shares[key] = [np.zeros(arg.shape)[()], factor]
        return shares[key]

    for node in reversed(walk([root])):
        for (_, exact), (weights, factor) in flow.pop(id(node), {}).items():
            if isinstance(node, Mark) and node.role == "prox":
                share(node.args[0], factor, True)[0] += weights
            elif not is_linear(node) or (node.degree <= AFFINE and not _adds_constants(node)):
                if weights.any():
                    found.append(Summand(node, weights, factor, exact))
            elif type(node) is Take and node.args[0].shape:
                np.add.at(share(node.args[0], factor, exact)[0].reshape(-1), node.index, weights)
            elif (scalar := _parameter_factor(node)) is not None:
                scale = scalar if factor is None else factor * scalar
                share(max(node.args, key=lambda arg: arg.degree), scale, exact)[0] += weights
            else:
                joins = isinstance(node, Combination | Concat)
                values = [None if joins or arg.degree else assumptions.value(arg) for arg in node.args]
                for i, arg in enumerate(node.args):
                    if joins or arg.degree:
                        share(arg, factor, exact)[0] += node.pull(values, None, weights, i)
                if isinstance(node, Combination) and node.offset:
                    added = node.offset * float(weights.sum())
                    if factor is None:
                        offset += added
                    else:
                        found.append(Summand(factor, np.float64(added)))
    return found[::-1], offset


def _adds_constants(node: Expr) -> bool:
    """A scalar affine sum is opened too, so that a large constant in it cannot drown the rest."""
    return type(node) is Combination and not node.shape and node.degree > 0


def _parameter_factor(node: Expr) -> Expr | None:
    """For a product with a scalar that depends on Parameters, that scalar."""
    if type(node) is Elementwise:
        constant = min(node.args, key=lambda arg: arg.degree)
        if not constant.shape and has_parameter(constant):
            return constant if node.function is MULTIPLY else 1 / constant
    return None


def total(terms: list[Expr], offset: float = 0.0) -> Expr:
    """The sum of scalar expressions, as one node."""
    if len(terms) == 1 and not offset:
        return terms[0]
    return Combination(tuple(terms), (1.0,) * len(terms), offset, (), max(term.degree for term in terms))
