"""Which steps of the barrier method are accepted: those that gain in violation or in merit."""

from __future__ import annotations

import math

_ARMIJO, _ENVELOPE = 1e-8, 1e-5  # the shares of the predicted decrease, and of the violation, to be gained
_WORST, _SLIGHT = 10.0, 1e-4  # violations, as multiples of the first one
_ROUNDING = 2e-15
_BLOCKED, _RESETS = 3, 5  # old entries are dropped after so many halvings of a step, so many times in a run


class Filter:
    """The pairs (violation, merit) that no iterate may return to. The constants are Wächter and Biegler's."""

    def __init__(self, violation: float, size: int) -> None:
        self._unit, self._resets = max(1.0, violation), _RESETS
        self._worst = max(_WORST * self._unit, size)
        self._corners: list[tuple[float, float]] = []

    def clear(self) -> None:
        """Forget the pairs, since the merit has changed."""
        self._corners = []

    def relent(self, halvings: int) -> None:
        """Forget pairs that block the way, which stands in for a restoration phase."""
        if halvings == _BLOCKED and self._resets and self._corners:
            self._corners, self._resets = [], self._resets - 1

    def accepts(self, old: tuple[float, float], new: tuple[float, float], alpha: float, slope: float) -> bool:
        """Test a step of length alpha, along which the merit has this slope."""
        (violation, merit), (new_violation, new_merit) = old, new
        new_merit -= _ROUNDING * max(abs(merit), 1.0)
        if not (math.isfinite(new_merit) and new_violation <= self._worst):
            return False
        if any(new_violation >= v and new_merit >= f for v, f in self._corners):
            return False
        descends = slope < 0 and -slope * alpha ** (1 / 2.3) > violation ** (1.1 / 2.3)
        armijo = new_merit <= merit + _ARMIJO * alpha * slope
        if descends and violation <= _SLIGHT * self._unit:
            return armijo
        corner = (1 - _ENVELOPE) * violation, merit - _ARMIJO * violation
        if not (new_violation < corner[0] or new_merit <= corner[1]):
            return False
        if not (descends and armijo):
            self._corners.append(corner)
        return True
