"""Accelerated proximal gradient steps on a quadratic plus exact proxes.

This is Beck and Teboulle's FISTA, with O'Donoghue and Candès's restart. The step length follows the curvature
that the steps meet, which on a sparse face is far below the largest.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.scheme import deadline
from apsmodel.subsolvers.costs import Patience
from apsmodel.subsolvers.proximal import EPS, DirectPart
from apsmodel.subsolvers.subproblem import Accuracy

_EASING = 0.9  # the assumed curvature falls by this factor a step, until a step meets more


class Accelerated:
    """Minimises the direct part plus ``pull @ s + s @ times(s) / 2``, with one product a step.

    `columns` is about the quadratic's diagonal, and `stiffness` its curvature in that metric.

    Attributes
    ----------
    gap, nearby : float
        What the last step leaves: in all, and within a ball as wide as the step or the centre.
    slope, diagonal : ndarray
        Those whose direct minimiser the last step is.
    """

    def __init__(
        self, part: DirectPart, times: Callable[[Array], Array], pull: Array, columns: Array, stiffness: float
    ) -> None:
        self.part, self.times, self.pull, self.stiffness = part, times, pull, stiffness
        self.columns = part.levelled(np.maximum(columns, 1e-12 * columns.max() or 1.0))
        self.iterations, self.gap, self.nearby = 0, math.inf, math.inf

    def length(self, s: Array) -> float:
        """The norm that the steps are taken in."""
        return math.sqrt(s @ (s * self.columns))

    def _force(self, g: Array) -> float:
        return math.sqrt(g @ (g / self.columns))

    def run(
        self, accuracy: Accuracy, budget: int, start: Array, found: dict[int, Array], patience: Patience
    ) -> Array:
        """The step. `found` receives the direct terms' multipliers."""
        part, base = self.part, self.part.slope + self.pull
        far, force, inside = self.length(part.center), self._force(base), part.holds_at_zero()
        s, image = start, self.times(start) if start.any() else np.zeros(len(start))
        ahead, ahead_image, age, due = s, image, 0, 1
        while True:
            inertia = self.stiffness * self.columns
            slope, diagonal = base + ahead_image - inertia * ahead, part.diagonal + inertia
            new = part.minimiser(slope, diagonal)
            new_image = self.times(new)
            self.iterations += 1
            move, change = new - ahead, new_image - ahead_image
            pushed = inertia * move
            assumed, met = float(move @ pushed), float(move @ change)
            if not math.isfinite(assumed + met):
                raise SubsolverError("The first-order method met a value that is not finite.")
            last = self.iterations >= budget or deadline.overdue()
            if last or self.iterations >= due:
                due = self.iterations + 1 + min(self.iterations // 8, 8)
                decrease = part.decrease(new) - float(new @ (self.pull + new_image / 2))
                residual = change - pushed  # a subgradient of the whole at the new step
                error, reach = self._force(residual), self.length(new)
                self.gap = float(residual @ (residual / part.diagonal)) / 2
                self.nearby = min(self.gap, error * max(reach, far)) if reach or far else self.gap
                near = min(self.gap, error * reach) if decrease > 0 or not inside else math.inf
                spent = error <= 8 * EPS * (force + self.stiffness * (reach + far))
                shortfall = accuracy.shortfall(decrease, near, self.nearby)
                if last or spent or shortfall <= 1 or patience.is_lost(self.iterations, shortfall):
                    break
            if met > assumed:
                self.stiffness *= max(1.5, met / assumed)
                continue
            self.stiffness *= max(_EASING, met / assumed) if assumed else 1.0
            stride = new - s
            age = 0 if pushed @ stride < 0 else age + 1
            momentum = age / (age + 3)
            ahead, ahead_image = new + momentum * stride, new_image + momentum * (new_image - image)
            s, image = new, new_image
        self.slope, self.diagonal = slope, diagonal
        part.minimiser(slope, diagonal, found)
        # Only a run that was cut short ends uphill by more than rounding.
        return np.zeros(len(new)) if inside and last and decrease < 0 else new


def product_with(A: Matrix, curvature: Matrix | None) -> Callable[[Array], Array]:
    """The product with AᵀA plus the curvature, which may be None."""
    if curvature is None:
        return lambda s: linear.rmatvec(A, A @ s)
    return lambda s: curvature @ s + (linear.rmatvec(A, A @ s) if A.shape[0] else 0.0)
