"""Solves with the exact Hessian of a smooth objective, made positive definite, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from apsmodel.language.hessians import BLAS, CALL, SPARSE
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import Solve, substitution
from apsmodel.linalg.ldl import LDL
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.linearisation import Model
from apsmodel.models.objective import Point
from apsmodel.steps.lagrangian import Lagrangian

# Multiples of the diagonal that are added. The first only covers rounding, where the Hessian is singular.
# With more than the last, little but the diagonal would be left.
_SHIFTS = (1e-13, 1e-8, 1e-5, 1e-3, 1e-2, 1e-1, 1.0)
_OVERDRAFT = 2.0  # a renewal may cost this many times its budget, which the next one then has to wait for
_CALLS = 40 * CALL  # the overhead around a factorisation
_FAINT = 1e-12  # a diagonal entry counts as at least this share of the mean


class NewtonSystem:
    """Factorises the Hessian of a model that linearises everything but bounds, within a budget.

    Attributes
    ----------
    diagonal : ndarray or None
        The magnitudes of the last Hessian's diagonal, none of them zero.
    solve : callable or None
        Solves with the last Hessian, if it was factorised.
    solving : float
        The work of that.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.program, self.n = model, model.objective.program, model.objective.n
        self.diagonal: Array | None = None
        self.solve: Solve | None = None
        self.solving = self._factorising = 0.0
        self._rung = 0
        self._indices: Array | None = None

    def price(self) -> float:
        """What `renew` is expected to cost. It is inf where the Hessian is unknown, or too dear to form."""
        return self._forming + self._factorising

    @cached_property
    def _forming(self) -> float:
        parts, which = self.model.objective.parts, self.model.linearised
        curved = [len(parts), *(i for i in which if not parts[i].affine)]
        return self.program.hessian_work(curved, which) if self.program.exact else math.inf

    def renew(self, point: Point, free: Array | None, budget: float) -> float:
        """Form the Hessian, factorise its free block if the budget allows, and return the work."""
        at = Lagrangian(self.model, point, (), point.x)
        H, self.solve = at.hessian, None
        self._forming = work = self.program.hessian_work(at.cotangents, at.outer)
        if type(H) is linear.Operator:
            self._forming = math.inf
            return 0.0
        size = np.abs(H.diagonal())
        self.diagonal = diagonal = np.maximum(size, _FAINT * size.mean()) if size.any() else np.ones(self.n)
        factorise = self._sparse(H, free) if sp.issparse(H) else self._dense(H, free)
        held = 0.0 if free is None else ~free
        while (
            self.solve is None
            and self._rung < len(_SHIFTS)
            and work + self._factorising <= _OVERDRAFT * budget
        ):
            self.solve, work = factorise((_SHIFTS[self._rung] + held) * diagonal), work + self._factorising
            self._rung += 1 if self.solve is None else -1
        self._rung = min(max(self._rung, 0), len(_SHIFTS) - 1)
        return work

    def _dense(self, H: Array, free: Array | None) -> Callable[[Array], Solve | None]:
        self.solving = self.n**2
        self._factorising = _CALLS + self.solving + BLAS * self.n**3 / 3

        def factorise(shift: Array) -> Solve | None:
            K = H.copy() if free is None else H * np.outer(free, free)
            K.flat[:: self.n + 1] += shift
            R, failed = lapack.dpotrf(K.T, overwrite_a=1, clean=0)
            return None if failed else substitution(R)

        return factorise

    def _sparse(self, H: Matrix, free: Array | None) -> Callable[[Array], Solve | None]:
        if H.indices is not self._indices:
            rows = np.repeat(np.arange(self.n), np.diff(H.indptr))
            self._upper = np.flatnonzero(rows <= H.indices)
            entries = rows[self._upper], H.indices[self._upper]
            if self._indices is None or not self._ldl.fits(*entries):
                self._ldl: LDL = LDL(*entries, self.n)
            self._indices = H.indices
        ldl, values = self._ldl, H.data[self._upper]
        values = values if free is None else values * (free[ldl.rows] & free[ldl.columns])
        self.solving = self.n**2 if ldl.dense else 4 * math.sqrt(ldl.work * self.n)
        self._factorising = 2 * _CALLS + SPARSE * len(values) + ldl.work
        return lambda shift: ldl.solve if ldl.factorise(values, shift) == 0 else None
