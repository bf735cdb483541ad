"""The linear model of the subgradient method, and the truncated model of Asi and Duchi (2019).

Both replace the loss by its tangent and keep the regulariser. On a kink they bound f from below only.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.atoms import Quantile
from apsmodel.errors import StructureError
from apsmodel.language.expression import Expr, Variable, evaluate, walk
from apsmodel.language.nodes import Combination, Elementwise, Mark, Reshape, Take
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.models.objective import Objective, Point
from apsmodel.structure.floors import floor_of
from apsmodel.structure.parts import Part
from apsmodel.structure.structure import Structure
from apsmodel.subsolvers.subproblem import Term

LINEAR, TRUNCATED = ONE_SIDED = "subgradient", "truncated"
_POSITIVE_PART = Quantile(tau=1.0)


def regularisers(structure: Structure) -> list[bool]:
    """Which parts stay whole: constraints, `Prox` terms and, beside a loss, penalties on the unknowns."""
    forced = [
        part.role == "penalty"
        or not part.atom.offers("subgradient")
        or (part.role == "exact" and part.affine)
        for part in structure.parts
    ]
    kept = [must or _is_penalty(part) for must, part in zip(forced, structure.parts, strict=True)]
    return forced if all(kept) and not structure.smooth.degree else kept


def _is_penalty(part: Part) -> bool:
    """Whether it is an atom with a prox, of entries of the unknowns that are at most rescaled."""

    def rescales(node: Expr) -> bool:
        if isinstance(node, Combination):
            return len(node.args) == 1 and not node.offset
        if isinstance(node, Elementwise):
            return node.scaling and node.size == max(node.args, key=lambda arg: arg.degree).size
        return isinstance(node, Variable | Take | Reshape | Mark)

    plain = all(rescales(node) for node in walk([part.argument]) if node.degree)
    return plain and part.role == "term" and part.atom.offers("prox")


def loss_floor(structure: Structure) -> float:
    """A lower bound on all that is not a regulariser or a constant. Raises if the rules find none."""
    objective, kept = Objective(structure), regularisers(structure)
    floors = [(structure.smooth, floor_of(structure.smooth))]
    for part, weight, keeps in zip(structure.parts, objective.weights, kept, strict=True):
        floors += [] if keeps or not weight else [(part.source, weight * floor_of(part.atom))]
    total = sum(floor for _, floor in floors)
    if not any(keeps and counted for keeps, counted in zip(kept, objective.counted, strict=True)):
        # Classification can split a bounded term, such as a maximum, into two that are not.
        total = max(total, floor_of(structure.objective) - float(evaluate([structure.constant], {})[0]))
    if not math.isfinite(total):
        term = min(floors, key=lambda entry: entry[1])[0]
        raise StructureError(
            f'method="{TRUNCATED}" cuts the model off at a lower bound, and the rules find none for '
            f'{term}. If you know one, write that loss as np.maximum(loss, bound). Or use "{LINEAR}".'
        )
    return total


def account(structure: Structure, name: str) -> str:
    """What the named model does with each term, for `explain`."""
    kept = [str(p.source) for p, keeps in zip(structure.parts, regularisers(structure), strict=True) if keeps]
    cut = f", cut off at {loss_floor(structure):g}" if name == TRUNCATED else ""
    keeps = f", and keep {', '.join(dict.fromkeys(kept))} whole" if kept else ""
    return (
        f'With method="{name}", the steps replace the loss by its tangent{cut}{keeps}. The form above then '
        "serves only the test of stationarity."
    )


class Linear(Model):
    """ℓ(x) + gᵀs + r(x + s), for a subgradient g of the loss ℓ."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, regularisers(objective.structure))

    @property
    def exact(self) -> bool:
        return False


class Truncated(Linear):
    """max(ℓ(x) + gᵀs, floor) + r(x + s). Its last term stands for no one part."""

    def __init__(self, objective: Objective, floor: float) -> None:
        super().__init__(objective)
        self._floor = floor

    def _build(self, point: Point) -> Linearisation:
        model, weights = super()._build(point), self.objective.weights
        height = point.smooth + sum(weights[i] * point.values[i] for i in self.linearised) - self._floor
        cut = Term(_POSITIVE_PART, 1.0, np.array([height]), model.gradient[None, :], (1,))
        zero = np.zeros(self.objective.n)
        return replace(model, gradient=zero, slope=zero, terms=[*model.terms, cut])
