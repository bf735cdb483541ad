"""The atom that gives a kink's argument a place among a model's terms. It is not exported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.atoms.base import Atom, Piece
from apsmodel.language.expression import Shape
from apsmodel.linalg.linear import Array


class Bend(Atom):
    """Zero, which is how far a kink has left its active branch at the point that it is measured from."""

    nonnegative = separable = True

    def value(self, z: Array) -> float:
        return 0.0

    def subgradient(self, z: Array) -> Array:
        return np.zeros(z.shape)

    def prox(self, v: Array, gamma: Any) -> Array:
        return v

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.Constant(0.0)

    def pieces(self, shape: Shape) -> Sequence[Piece]:
        return [Piece(0.0, 0.0)]
