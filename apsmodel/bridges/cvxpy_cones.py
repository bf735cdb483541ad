"""CVXPY's cones and support functions, as atoms that hand themselves back to its conic solver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Atom, Set
from apsmodel.atoms.base import flat
from apsmodel.linalg.linear import Array


class Cone(Set):
    """An exponential or power cone, of the constraint's arguments laid end to end."""

    def __init__(self, z: Any = None, *, source: Any) -> None:
        self.source = source
        super().__init__(z)

    def settings(self) -> dict[str, Any]:
        return {}

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return f"{type(self.source).__name__}({args[0]})"

    def _split(self, z: Any) -> list[Any]:
        ends = np.cumsum([arg.size for arg in self.source.args])
        return [
            z[end - arg.size : end].reshape(arg.shape, order="C")
            for arg, end in zip(self.source.args, ends, strict=True)
        ]

    def cvxpy(self, z: Any) -> Any:
        return [self.source.copy(self._split(z))]


class ExponentialCone(Cone):
    """y exp(x / y) ≤ z with y > 0, and its closure."""

    def violation(self, z: Array) -> float:
        x, y, top = self._split(z)
        with np.errstate(all="ignore"):
            # The least of the moves that reach the cone: to its face y = 0, up in z, or down in x.
            moves = np.maximum(np.abs(y), np.maximum(x, -top))
            curved = np.fmin(y * np.exp(x / y) - top, x - y * np.log(top / y))
        return float(np.where(y > 0, np.fmin(moves, curved), moves).max(initial=0.0))


class PowerCone(Cone):
    """A weighted geometric mean of entries that are not negative is at least the size of one more."""

    def violation(self, z: Array) -> float:
        *bases, last = self._split(z)
        alpha = np.asarray(self.source.alpha.value)
        if len(bases) == 2:
            W, alpha = np.reshape(bases, (2, -1)), np.reshape([alpha, 1 - alpha], (2, -1))
        else:
            W, alpha = ((M.T if self.source.axis else M).reshape(-1, last.size) for M in (bases[0], alpha))
        W, size, below = np.maximum(W, 0), np.abs(last).ravel(), -W.min()
        # Near a face the mean is steep, so it is less of a move to raise the least base than to lower `last`.
        with np.errstate(all="ignore"):
            factors = W**alpha
            others = np.array([np.delete(factors, k, 0).prod(0) for k in range(len(W))])
            raised = np.fmin.reduce((size / others) ** (1 / alpha) - W)
        return float(max(below, np.fmin(size - factors.prod(0), raised).max(), 0.0))


class Support(Atom):
    """The support function of a set that CVXPY describes. Each value is a conic program."""

    def __init__(self, z: Any = None, *, source: Any) -> None:
        self.source = source
        super().__init__(z)

    def settings(self) -> dict[str, Any]:
        return {}

    def _farthest(self, z: Array) -> tuple[float, Array]:
        import cvxpy as cp

        x, size = self.source.x, np.abs(z).max() or 1.0
        if not np.isfinite(size):
            return math.nan, z * np.nan
        copies = [constraint.copy() for constraint in self.source.constraints]
        problem = cp.Problem(cp.Maximize(z.ravel() / size @ flat(x)), copies)
        before = [(variable, variable.value) for variable in problem.variables()]
        try:
            value = problem.solve(cp.CLARABEL)
            return size * value, z * np.nan if x.value is None else np.array(x.value)
        except cp.SolverError:
            return math.nan, z * np.nan
        finally:
            for variable, old in before:
                variable.save_value(old)

    def value(self, z: Array) -> float:
        return float(self._farthest(z)[0])

    def subgradient(self, z: Array) -> Array:
        return self._farthest(z)[1]

    def cvxpy(self, z: Any) -> Any:
        return self.source(z)
