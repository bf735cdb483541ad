"""The lifted problem in units in which its unknowns, its slopes and its forces are about one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.acceleration.interior.lifting import Lifting, Unsuited
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_MARGIN = 1e-2  # how far inside its bounds an unknown starts, as a share of its unit or of their distance
_NOISE = 2e-15  # in units
_NUDGE = 0.1  # the distance, in units, of the second point at which slopes are measured
_STRAIGHT = 1e-9  # a row that leaves its tangent by this share of its terms shows no curvature
_VANISHED = 1e-3  # a slope at the start that is below this share of the one at that point says nothing


class Entries(NamedTuple):
    """A sparse matrix as three arrays."""

    rows: Array
    columns: Array
    values: Array

    def pulled(self, u: Array, n: int) -> Array:
        """The transpose, which has n rows, times u."""
        return np.bincount(self.columns, self.values * u[self.rows], n)


_NONE = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def entries(M: Matrix) -> Entries:
    """The stored entries of a matrix. An operator has none."""
    if isinstance(M, linear.Operator):
        raise Unsuited
    if isinstance(M, linear.Selection):
        return Entries(np.arange(M.shape[0]), M.index, M.factors)
    if sp.issparse(M):
        M = linear.sparse(M)
        return Entries(np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), M.indices, M.data)
    M = linear.dense(M)
    rows, columns = M.nonzero()
    return Entries(rows, columns, M[rows, columns])


class Values(NamedTuple):
    """The cost and the rows at x, which is in the user's units."""

    x: Array
    tape: Any
    cost: float
    rows: Array


class Scaled:
    """A `Lifting`'s values and derivatives. Steps, rows, multipliers and the cost are all in scaled units.

    Attributes
    ----------
    start : Values
        The given point, moved inside the simple bounds.
    lower, upper, curvature : ndarray
        Those of the rows.
    convexity : ndarray
        For each row, 1 if it looks convex near the start, -1 if concave, and 0 if neither or both.
    simple : ndarray
        The affine rows that read one unknown and have no curvature: bounds, and kinks such as abs(x).
    """

    def __init__(self, lifting: Lifting, x: Array, size: float) -> None:
        self.lifting, self.program = lifting, lifting.program
        self.n, self.m = lifting.layout.size, len(lifting.shift)
        self._energy, self._reach, self._unit = 1.0, np.ones(self.m), np.ones(self.n)
        self._hessian, x = _NONE, lifting.extended(x)
        self._affine = self._entries(self.program.run(x), 0)
        self._find_bounds()
        margin = _MARGIN * np.minimum(size, self._high - self._low)
        x = np.clip(x, self._low + margin, self._high - margin)
        self._choose_units(self.at(lifting.extended(x[: lifting.objective.n])), size)

    def _entries(self, tape: Any, output: int) -> Entries:
        if not tape[self.program.outputs[output]].size:
            return _NONE
        return entries(self.program.jacobians(tape, (output,))[0])

    def _find_bounds(self) -> None:
        lifting, (rows, columns, slopes) = self.lifting, self._affine
        alone = (
            (np.bincount(rows, minlength=self.m)[rows] == 1) & (slopes != 0) & (lifting.curvature[rows] == 0)
        )
        self.simple, self._column, slopes = rows[alone], columns[alone], slopes[alone]
        self._root = -lifting.offsets()[self.simple] / slopes + 0.0
        capped, floored = lifting.upper[self.simple] == math.inf, lifting.lower[self.simple] == -math.inf
        above, below = np.where(slopes > 0, capped, floored), np.where(slopes > 0, floored, capped)
        self._low, self._high = np.full(self.n, -math.inf), np.full(self.n, math.inf)
        np.maximum.at(self._low, self._column[below], self._root[below])
        np.minimum.at(self._high, self._column[above], self._root[above])
        # The bounds on a fixed unknown leave no interior, so they count as equalities.
        tight = (
            (above | below)
            & (self._low[self._column] == self._root)
            & (self._high[self._column] == self._root)
        )
        self._tight = Entries(self.simple[tight], self._column[tight], slopes[tight])

    def _choose_units(self, start: Values, size: float) -> None:
        lifting, own = self.lifting, self.lifting.objective.n
        if math.isnan(start.cost):
            raise Unsuited
        J, gradient = self.jacobian(start), np.abs(self.gradient(start))
        reach = size * self._largest(J, np.arange(self.n) < own)
        # Slopes may vanish at the start itself, so those beside it stand in for them.
        near = self.moved(start, _NUDGE * size * np.random.default_rng(0).uniform(-1, 1, self.n))
        self.convexity = np.zeros(self.m)
        if not math.isnan(near.cost):
            self._find_convexity(start, J, near)
            J, beside = self.jacobian(near), np.abs(self.gradient(near))
            found = size * self._largest(J, np.arange(self.n) < own)
            reach = np.where(reach > _VANISHED * found, reach, found)
            gradient = gradient if gradient.sum() > _VANISHED * beside.sum() else beside
        unit = np.zeros(self.n)
        np.maximum.at(unit, J.columns, reach[J.rows])  # a new unknown is in the units of its rows
        unit[(np.arange(self.n) < own) | (unit == 0)] = size
        found = self._largest(J, unit)
        reach = np.where(reach > 0, reach, np.where(found > 0, found, 1.0))
        # The objective's whole response to a move of one unit is shared among the rows.
        slope = (np.abs(start.rows) + _NUDGE * reach) / lifting.curvature
        slope = np.minimum(slope, np.maximum(lifting.upper, -lifting.lower))
        energy = gradient @ self._travel(J, unit) + np.where(slope < math.inf, slope, 0.0) @ reach
        energy /= max(self.n, self.m)
        if not math.isfinite(energy + reach.sum()):
            raise Unsuited
        self._energy, self._reach, self._unit = float(energy) or 1.0, reach, unit
        self.lower, self.upper = lifting.lower * reach / self._energy, lifting.upper * reach / self._energy
        self.lower[self._tight.rows], self.upper[self._tight.rows] = -math.inf, math.inf
        self.curvature = lifting.curvature * self._energy / reach**2
        self.start = start._replace(cost=start.cost / self._energy, rows=start.rows / reach)

    def _travel(self, J: Entries, unit: Array) -> Array:
        """How far each unknown goes when all of the user's move by a unit. A new one follows its rows."""
        own, travel = self.lifting.objective.n, unit.copy()
        added = J.columns >= own
        sums = np.bincount(J.rows, np.abs(J.values) * unit[J.columns] * ~added, self.m)
        np.maximum.at(travel, J.columns[added], sums[J.rows[added]])
        return travel

    def _find_convexity(self, start: Values, J: Entries, near: Values) -> None:
        """A block whose rows all leave their tangents on one side is taken to be convex, or concave."""
        moves, block = J.values * (near.x - start.x)[J.columns], self.lifting.block
        bend = near.rows - start.rows - np.bincount(J.rows, moves, self.m)
        noise = _STRAIGHT * (np.abs(start.rows) + np.bincount(J.rows, np.abs(moves), self.m))
        up, down = (np.bincount(block, side > noise) > 0 for side in (bend, -bend))
        self.convexity = (1.0 * up - down)[block]

    def _largest(self, J: Entries, weights: Array) -> Array:
        """The largest magnitude in each row of J diag(weights)."""
        largest = np.zeros(self.m)
        np.maximum.at(largest, J.rows, np.abs(J.values) * weights[J.columns])
        return largest

    def at(self, x: Array) -> Values:
        """The values at x. The cost is NaN if anything is not finite."""
        self.lifting.objective.counts["values"] += 1
        tape = self.program.run(x)
        affine, curved, cost = (tape[k] for k in self.program.outputs)
        rows = (np.concatenate([affine, curved]) - self.lifting.shift) / self._reach
        return Values(
            x, tape, float(cost) / self._energy if math.isfinite(cost + rows.sum()) else math.nan, rows
        )

    def moved(self, at: Values, step: Array, pinned: Array | None = None) -> Values:
        """The values after a step, within the simple bounds.

        A last step gives `pinned`, the rows to make exactly zero. Unknowns that are only noise become so too.
        """
        x = at.x + self._unit * step
        if pinned is not None:
            chosen = pinned[self.simple]
            x[np.abs(x) < _NOISE * self._unit] = 0.0
            x[self._column[chosen]] = self._root[chosen]
        return self.at(np.minimum(np.maximum(x, self._low), self._high))

    def size(self, at: Values) -> Array:
        """The magnitudes of the unknowns."""
        return np.abs(at.x) / self._unit

    def gradient(self, at: Values) -> Array:
        """The gradient of the cost."""
        if not self.lifting.cost.degree:
            return np.zeros(self.n)
        return self.program.gradient(at.tape, {2: np.float64(1 / self._energy)}) * self._unit

    def jacobian(self, at: Values) -> Entries:
        """The Jacobian of the rows."""
        self.lifting.objective.counts["derivatives"] += 1
        curved = self._entries(at.tape, 1)
        curved = curved._replace(rows=curved.rows + self.lifting.affine)
        rows, columns, values = map(np.concatenate, zip(self._affine, curved, strict=True))
        return Entries(rows, columns, values * self._unit[columns] / self._reach[rows])

    def hessian(self, at: Values, u: Array) -> Entries:
        """The upper triangle of the Hessian of ``cost + u @ rows``."""
        H = entries(self.program.hessian(at.tape, self.lifting.cotangents(u / self._reach, 1 / self._energy)))
        upper = H.rows <= H.columns
        rows, columns = H.rows[upper], H.columns[upper]
        self._hessian = H
        return Entries(rows, columns, H.values[upper] * self._unit[rows] * self._unit[columns])

    def stiffness(self) -> Array:
        """The size of the last Hessian's diagonal, in the user's units."""
        H = self._hessian
        return self._energy * np.bincount(H.rows, np.abs(H.values) * (H.rows == H.columns), self.n)

    def gap(self, at: Values, u: Array) -> float:
        """The rows' values less ``u * r - curvature * u**2 / 2``, bounded above, in the user's units."""
        excess = at.rows - self.curvature * u
        room = np.abs(np.where(excess > 0, self.upper, self.lower) - u)
        room = np.where(room < math.inf, room, np.abs(u))  # a constraint, which holds to rounding
        return self._energy * float(np.fmin(room, np.abs(excess) / self.curvature) @ np.abs(excess))

    def unscaled(self, u: Array) -> Array:
        """Multipliers in the user's units. The force on a fixed unknown goes to bounds that can bear it."""
        u, (rows, columns, slopes) = u * self._energy / self._reach, self._tight
        whole = np.bincount(columns, slopes * u[rows])[columns] / slopes
        bears = (self.lifting.lower[rows] <= whole) & (whole <= self.lifting.upper[rows])
        u[rows] = whole * bears / np.maximum(np.bincount(columns, bears), 1)[columns]
        return u
