"""Newton's equations for the unknowns and the rows' multipliers, with the inertia of a minimum."""

from __future__ import annotations

import numpy as np

from apsmodel.acceleration.interior.lifting import Unsuited
from apsmodel.acceleration.interior.scaled import Entries
from apsmodel.linalg.ldl import LDL
from apsmodel.linalg.linear import Array
from apsmodel.scheme import deadline

HELD = 1e30  # the give of a row whose multiplier is to stay as it is
_PRIMAL, _DUAL = 1e-9, 1e-9  # the shifts that let a factorisation do without pivoting
_FOLDED = 1e-3  # the share of that shift for a row with one entry, which can cancel nothing
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e20
_REFINEMENTS = 5
_UNREFINED = 1e-5  # a residual that refinement leaves above this share is the shift's doing
_SHARPER, _LEAST_DUAL = 1e3, 1e-15


class System:
    """Solves ``(H + damping) dx + Jᵀdu = force`` and ``J dx - give * du = gap``.

    Attributes
    ----------
    damping : float
        What was added to H to make it positive definite along the rows.
    dual : float
        The shift of the rows. Refinement cannot take it out where they are nearly dependent.
    """

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m = n, m
        self.ldl: LDL | None = None
        self.damping, self._last, self.dual = 0.0, 0.0, _DUAL
        self._pattern: tuple[Array, ...] = ()

    def analyse(self, H: Entries, J: Entries) -> LDL:
        """The factorisation for these patterns. A row with one entry is folded into the diagonal."""
        pattern = H.rows, H.columns, J.rows, J.columns
        if self.ldl is None or not all(map(np.array_equal, pattern, self._pattern)):
            long = np.bincount(J.rows, minlength=self.m) > 1
            self._long = np.flatnonzero(long)
            self._kept, self._folded = np.flatnonzero(long[J.rows]), np.flatnonzero(~long[J.rows])
            self._row, self._column = J.rows[self._folded], J.columns[self._folded]
            self._flat = np.bincount(np.r_[H.rows[H.rows == H.columns], self._column], minlength=self.n) == 0
            places = self.n - 1 + long.cumsum()[J.rows[self._kept]]
            rows, columns = (
                np.concatenate([H.rows, places]),
                np.concatenate([H.columns, J.columns[self._kept]]),
            )
            self.ldl, self._pattern = LDL(rows, columns, self.n + len(self._long)), pattern
        return self.ldl

    def factorise(self, H: Entries, J: Entries, give: Array, least: float = 0.0) -> None:
        """Factorise, with the least damping found, from `least` up, that gives the inertia of a minimum."""
        damping = least
        while not self.attempt(H, J, give, damping):
            # The schedule of Wächter and Biegler.
            if damping:
                damping *= 8 if self._last else 100
            else:
                damping = max(self._last / 3, _PRIMAL) if self._last else _FIRST_DAMPING
            if damping > _MOST_DAMPING:
                raise Unsuited
        self._last = damping if damping > least else self._last

    def attempt(self, H: Entries, J: Entries, give: Array, damping: float = 0.0) -> bool:
        """Factorise with this damping. Whether the inertia is that of a minimum."""
        deadline.check()
        ldl, n = self.analyse(H, J), self.n
        stiffest = float(np.abs(H.values).max(initial=1.0))
        dual = self.dual / stiffest
        self._slope, self._stiff = J.values[self._folded], 1 / (give + dual * _FOLDED)
        folded = np.bincount(self._column, self._slope**2 * self._stiff[self._row], n)
        values = np.concatenate([H.values, J.values[self._kept]])
        # An unknown with no curvature of its own may be the first pivot, and must not swamp its rows.
        shift = np.concatenate(
            [np.where(self._flat, _PRIMAL * stiffest, _PRIMAL), np.full(len(self._long), -dual)]
        )
        negative = ldl.factorise(values, np.concatenate([folded + damping, -give[self._long]]), shift)
        self.damping = damping
        return negative == len(self._long)

    def sharpen(self) -> None:
        """Lighten the shift of the rows, if the last solve could not take it out."""
        assert self.ldl is not None
        if self.ldl.error > _UNREFINED:
            self.dual = max(self.dual / _SHARPER, _LEAST_DUAL)

    def solve(self, force: Array, gap: Array, tolerance: float = 1e-8) -> tuple[Array, Array]:
        """dx and du."""
        assert self.ldl is not None
        n, row, column = self.n, self._row, self._column
        du = -gap * self._stiff
        rhs = np.concatenate([force - np.bincount(column, self._slope * du[row], n), gap[self._long]])
        both = self.ldl.solve(rhs, _REFINEMENTS, tolerance)
        du[self._long] = both[n:]
        du[row] += self._slope * both[column] * self._stiff[row]
        return both[:n], du
