"""The atoms and sets: one class an atom, one file a family."""

from apsmodel.atoms import complexes  # noqa: F401  (it registers the atoms of complex arguments)
from apsmodel.atoms.affine import Affine
from apsmodel.atoms.balls import Ball, SecondOrderCone, Sphere
from apsmodel.atoms.base import Atom, Piece, Set
from apsmodel.atoms.eigenvalues import LogDet, MaxEigenvalue
from apsmodel.atoms.groups import GroupNorm
from apsmodel.atoms.losses import Hinge, Huber, Logistic, Quantile, SumSquares
from apsmodel.atoms.maxima import CVaR, LogSumExp, Max
from apsmodel.atoms.norms import Norm1, Norm2, NormInf, SortedNorm1
from apsmodel.atoms.penalties import MCP, SCAD, LogSum, Norm0, Sparse
from apsmodel.atoms.polyhedra import Box, HalfSpace, NonNegative, Simplex
from apsmodel.atoms.spectral import PSD, NuclearNorm, Rank, SpectralNorm
from apsmodel.atoms.variation import TV

__all__ = [
    "MCP",
    "PSD",
    "SCAD",
    "TV",
    "Affine",
    "Atom",
    "Ball",
    "Box",
    "CVaR",
    "GroupNorm",
    "HalfSpace",
    "Hinge",
    "Huber",
    "LogDet",
    "LogSum",
    "LogSumExp",
    "Logistic",
    "Max",
    "MaxEigenvalue",
    "NonNegative",
    "Norm0",
    "Norm1",
    "Norm2",
    "NormInf",
    "NuclearNorm",
    "Piece",
    "Quantile",
    "Rank",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "SortedNorm1",
    "Sparse",
    "SpectralNorm",
    "Sphere",
    "SumSquares",
]
