"""The proximal-point model: all of f, plus ‖z - x‖² / (2γ), as a problem of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from apsmodel.atoms import SumSquares
from apsmodel.language.expression import Parameter
from apsmodel.linalg.linear import Array
from apsmodel.structure.parts import Part
from apsmodel.structure.structure import Structure


class Anchored:
    """A structure with the proximal term added. It is compiled once, and `move` sets x and γ."""

    def __init__(self, structure: Structure) -> None:
        self._anchors = {
            variable: Parameter(np.zeros(variable.shape)) for variable in structure.layout.slices
        }
        self._strength = Parameter(1.0)
        squares = [SumSquares(variable - anchor) for variable, anchor in self._anchors.items()]
        parts = [Part(atom, atom, 0.5, self._strength, "exact") for atom in squares]
        self.structure = replace(structure, parts=[*structure.parts, *parts])

    def move(self, x: Array, gamma: float) -> None:
        """Centre the proximal term at x."""
        self._strength.value = 1 / gamma
        for variable, value in self.structure.layout.split(x).items():
            self._anchors[variable].value = value
