"""The Lagrangian's Hessian made convex for a subproblem, and the directions in which it was not.

A minimum needs the Hessian to be positive only along the active constraints. So that block is kept as it is
wherever it can be, and Newton's method keeps its speed.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, lapack

from apsmodel.linalg import linear
from apsmodel.linalg.ldl import LDL
from apsmodel.linalg.linear import Array, Matrix, Operator, Selection
from apsmodel.steps.active import normals
from apsmodel.steps.lagrangian import Lagrangian
from apsmodel.steps.trial import Trial

DENSE = 300  # the most unknowns for which eigenvalues are affordable at each step
MEASURABLE = 100  # the most for which the Hessian is formed from differences of gradients
_JITTER = 1e-13  # a matrix is semidefinite if this share of its diagonal makes it definite
_INDEPENDENT = 1e-9  # a normal that is this near the span of the others adds nothing
_NEGATIVE, _MEASURED_NEGATIVE = 1e-9, 1e-4  # beyond the error of a balanced Hessian's eigenvalues
_DIRECTIONS = 3  # of negative curvature that are offered
_LEAST_SHIFT, _SHIFT_GROWTH, _SHIFTS = 1e-6, 4.0, 40
_LANCZOS = 20  # products with a large Hessian


def curvature_of(lagrangian: Lagrangian, trial: Trial, whole: bool = False) -> Reduced | Shifted:
    """The curvature on the trial's active set. Differences go along that set only, unless `whole`."""
    n = len(lagrangian.size)
    return (
        Reduced(lagrangian, trial, whole)
        if n <= (DENSE if lagrangian.exact else MEASURABLE)
        else Shifted(lagrangian, trial)
    )


class Reduced:
    """A small Hessian, split into its blocks along and across the active constraints."""

    def __init__(self, lagrangian: Lagrangian, trial: Trial, whole: bool) -> None:
        self.lagrangian, self._trial = lagrangian, trial
        size, H = lagrangian.size, lagrangian.hessian
        if whole or lagrangian.exact:
            H = _symmetric(linear.dense(H) if lagrangian.exact else (H @ np.diag(size)) / size)
        self._hessian, self._convex = H, (whole or lagrangian.exact) and _semidefinite(H)

    @cached_property
    def _split(self) -> tuple[Array, Array, Array, Array, Array]:
        """The basic and free unknowns, their coupling, a basis along the active set, and the block there."""
        size = self.lagrangian.size
        basic, free, coupling = _eliminated(normals(self._trial, size), size)
        Z = np.zeros((len(size), len(free)))
        Z[free, np.arange(len(free))], Z[basic] = 1.0, -coupling
        Z = Z * size[:, None]
        along = _symmetric(Z.T @ (self._hessian @ Z)) if len(free) else np.zeros((0, 0))
        return basic, free, coupling, Z, along

    @cached_property
    def matrix(self) -> Array | None:
        """Those blocks with their negative eigenvalues reflected. None is zero."""
        size, H = self.lagrangian.size, self._hessian
        if self._convex:
            return H if H.any() else None
        basic, free, coupling, _, along = self._split
        along = _reflected(along)
        if isinstance(H, np.ndarray):
            across = _reflected(H[np.ix_(basic, basic)] * np.outer(size[basic], size[basic]))
        else:
            across = np.eye(len(basic)) * (along.diagonal().min() if len(free) else 0.0)
        off = np.zeros((len(basic), len(size)))  # how far a step goes off the active set
        off[np.arange(len(basic)), basic], off[:, free] = 1.0, coupling
        B = off.T @ across @ off
        B[np.ix_(free, free)] += along
        return B / np.outer(size, size) if B.any() else None

    def downhill(self) -> list[tuple[Array, float]]:
        """Directions along the active set, with the whole problem's curvature there, which is negative."""
        if self._convex:
            return []
        *_, Z, along = self._split
        R = along + sum((J @ Z).T @ (D @ (J @ Z)) for J, D in self.lagrangian.kept)
        if not R.size or _semidefinite(R):
            return []
        values, vectors = _balanced_eigen(R)
        least = -(_NEGATIVE if self.lagrangian.exact else _MEASURED_NEGATIVE)
        return [(Z @ vectors[:, k], values[k]) for k in np.flatnonzero(values < least)[:_DIRECTIONS]]


class Shifted:
    """A large Hessian, less the unknowns that are held, plus a multiple of its diagonal if it needs one."""

    def __init__(self, lagrangian: Lagrangian, trial: Trial) -> None:
        self.lagrangian, self._trial = lagrangian, trial
        self.matrix: Matrix | None = None
        self._convex = False
        H = lagrangian.hessian
        if isinstance(H, Operator):
            self._convex = lagrangian.convex
            return
        if lagrangian.convex or _semidefinite(H):
            self.matrix, self._convex = H if linear.entries(H) else None, True
            return
        if H.diagonal().min() < 0 and _semidefinite(-H):  # a concave function lies below its tangent
            return
        free, diagonal = self._free(), np.abs(H.diagonal())
        if not free.all():
            mask = sp.diags_array(free)
            H = mask @ H @ mask + sp.diags_array(diagonal * (1 - free))
        weights = free * np.maximum(diagonal, _balanced(H) ** 2)
        shifts = (0.0, *(_LEAST_SHIFT * _SHIFT_GROWTH ** np.arange(_SHIFTS)))
        low, high = (0 if free.all() else -1), len(shifts) - 1  # the least that works lies in (low, high]
        while high - low > 1:
            middle = low + 1 if low < 1 else (low + min(high, low + 16) + 1) // 2
            works = _semidefinite(H + sp.diags_array(shifts[middle] * weights))
            low, high = (low, middle) if works else (middle, high)
        self._convex = high == 0
        shifted = H + sp.diags_array(2 * shifts[high] * weights)
        self.matrix = linear.sparse(shifted) if sp.issparse(shifted) else np.asarray(shifted)

    def _free(self) -> Array:
        free = np.ones(len(self.lagrangian.size))
        for rows in normals(self._trial, self.lagrangian.size):
            if isinstance(rows, Selection):
                free[rows.index] = 0.0
        return free

    def downhill(self) -> list[tuple[Array, float]]:
        """A direction of negative curvature, if Lanczos's method finds one that the active rows allow."""
        if self._convex or not self.lagrangian.exact:
            return []
        size = self.lagrangian.size
        if any(not isinstance(rows, Selection) for rows in normals(self._trial, size)):
            return []
        H, kept, scale = self.lagrangian.hessian, self.lagrangian.kept, self._free() * np.median(size)

        def product(v: Array) -> Array:
            v = scale * v
            return scale * (H @ v + sum(linear.rmatvec(J, D @ (J @ v)) for J, D in kept))

        value, largest, vector = _lanczos(Operator(H.shape, product, product))
        return [(scale * vector, value)] if value < -_NEGATIVE * largest else []


def _symmetric(H: Array) -> Array:
    return (H + H.T) / 2 if linear.is_finite(H) else np.nan_to_num((H + H.T) / 2, posinf=0.0, neginf=0.0)


def _semidefinite(H: Matrix) -> bool:
    diagonal = H.diagonal()
    if diagonal.min() < 0:
        return False
    if not diagonal.all() and abs(H[np.flatnonzero(diagonal == 0)]).sum():
        return False
    lift = _JITTER * diagonal + (diagonal == 0)
    if not sp.issparse(H):
        return not lapack.dpotrf(H + np.diag(lift), overwrite_a=1, clean=0)[1]
    upper = sp.triu(H, format="coo")
    return LDL(upper.row, upper.col, len(lift)).factorise(upper.data, lift) == 0


def _eliminated(rows: list[Matrix], size: Array) -> tuple[Array, Array, Array]:
    """Basic and free unknowns, and C, where the rows hold if s[basic] = -C s[free], in units of `size`."""
    if not rows:
        return np.arange(0), np.arange(len(size)), np.zeros((0, len(size)))
    A = np.concatenate([linear.dense(block) for block in rows]) * size
    A /= np.maximum(np.abs(A).max(axis=1, keepdims=True), np.finfo(float).tiny)
    R, order = lapack.dgeqp3(A)[:2]
    rank = int(np.count_nonzero(np.abs(R.diagonal()) > _INDEPENDENT))
    coupling = R[:rank, rank:]
    if coupling.size:
        coupling = lapack.dtrtrs(R[:rank, :rank], coupling)[0]
    return order[:rank] - 1, order[rank:] - 1, coupling


def _balanced(H: Matrix) -> Array:
    """Units in which each row's largest entry is near one, so that eigenvalues ignore the user's units."""
    size, units = abs(H), np.ones(H.shape[0])
    for _ in range(4):
        rows = (size * (1 / units)).max(axis=1)
        largest = np.ravel(rows.toarray() if sp.issparse(rows) else rows) / units
        units = units * np.sqrt(np.where(largest > 0, largest, 1.0))
    return units


def _balanced_eigen(H: Array) -> tuple[Array, Array]:
    """The values and the vectors v, in H's own units, with vᵀHv equal to the value."""
    units = _balanced(H)
    values, vectors = np.linalg.eigh(H / np.outer(units, units))
    return values, vectors / units[:, None]


def _reflected(H: Array) -> Array:
    if H.size <= 1:
        return np.abs(H)
    if _semidefinite(H):
        return H
    units = _balanced(H)
    values, vectors = np.linalg.eigh(H / np.outer(units, units))
    root = vectors * np.sqrt(np.abs(values)) * units[:, None]
    return root @ root.T


def _lanczos(H: Operator) -> tuple[float, float, Array]:
    """Estimates of the least eigenvalue, of the largest magnitude, and of the least one's vector."""
    v = np.random.default_rng(0).standard_normal(H.shape[0])
    basis, diagonal, beside = [v / np.linalg.norm(v)], list[float](), list[float]()
    for _ in range(_LANCZOS):
        w = H @ basis[-1]
        diagonal.append(float(w @ basis[-1]))
        w = w - diagonal[-1] * basis[-1] - (beside[-1] * basis[-2] if beside else 0.0)
        beside.append(float(np.linalg.norm(w)))
        if not beside[-1] > _JITTER * abs(diagonal[-1]):
            break
        basis.append(w / beside[-1])
    if not np.isfinite(diagonal + beside).all():
        return 0.0, 0.0, v
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return values[0], np.abs(values).max(), vectors[:, 0] @ np.array(basis[: len(diagonal)])
