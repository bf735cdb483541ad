"""Read a small problem as one loss of a vector of residuals, which can be fitted for many cases at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from apsmodel.language.expression import Expr, Parameter
from apsmodel.language.nodes import as_expr
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.squares import opened, residuals
from apsmodel.structure.structure import Structure
from apsmodel.sweeps.losses import Clipped, Loss, Squares
from apsmodel.sweeps.stacked import NotStackable, Stacked

_MAX_UNKNOWNS, _MAX_WIDTH = 20, 30_000  # past these, arithmetic outweighs the overhead that stacking saves


class SmallFit:
    """An objective as ``loss(residual) + constant``. The constraints are not part of it."""

    def __init__(self, structure: Structure, swept: Sequence[Parameter]) -> None:
        self._assumptions = [structure.assumptions, own := Assumptions()]
        terms, self.constant = opened(structure.objective, own)
        self.loss: Loss = Squares()
        if (residual := residuals(terms, own)) is None:
            self.loss, residual = _clipped(structure)
            self.constant = structure.constant + structure.smooth
        self.residual, self.rows = Stacked(residual, structure.layout, swept), residual.size

    @classmethod
    def of(cls, structure: Structure, swept: Sequence[Parameter] = ()) -> Self | None:
        """The fit, if the objective is one, and small enough to gain by stacking."""
        if structure.layout.size > _MAX_UNKNOWNS:
            return None
        try:
            with np.errstate(all="ignore"):
                fit = cls(structure, swept)
        except NotStackable:
            return None
        return fit if fit.residual.width <= _MAX_WIDTH else None

    def holds(self) -> bool:
        """Whether the objective still reads so, with the parameters as they are now."""
        return all(assumptions.hold() for assumptions in self._assumptions)


def _clipped(structure: Structure) -> tuple[Clipped, Expr]:
    """The only term, as a loss whose slope is bounded on both sides, and its argument."""
    terms = [part for part in structure.parts if part.constraint is None]
    if len(terms) != 1 or structure.smooth.degree or terms[0].factor is not None:
        raise NotStackable
    atom, z, weight = terms[0].atom, terms[0].argument, terms[0].weight
    pieces = atom.pieces(z.shape) if atom.current() is atom else None
    if not pieces or len(pieces) > 1 or (piece := pieces[0]).total is not None or piece.matrix is not None:
        raise NotStackable
    lower, upper = weight * piece.lower, weight * piece.upper
    if np.ndim(lower) or np.ndim(upper) or not -np.inf < lower <= 0 <= upper < np.inf or lower == upper:
        raise NotStackable
    return Clipped(float(lower), float(upper), piece.curvature / weight), z.ravel() - as_expr(piece.shift)
