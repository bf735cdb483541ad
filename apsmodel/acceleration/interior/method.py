"""One run of the method: from a point of an objective to a stationary one, with its multipliers."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from apsmodel.acceleration.interior.barrier import Barrier
from apsmodel.acceleration.interior.lifting import Lifting, Unsuited
from apsmodel.acceleration.interior.polish import polished
from apsmodel.acceleration.interior.scaled import Scaled, Values
from apsmodel.acceleration.interior.system import System
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.scheme import deadline

_POLISH_FROM, _POLISH_EVERY = 2e-8, 50  # the first μ at which the polish is tried, and its fall between tries
_LAST_MU = 1e-15
_LAST_STEPS = 30  # the most steps after a failed polish
_PER_ENTRY = 50  # multiplications that forming and moving one entry of the Hessian is worth
_FLAT = 1e-7  # damping this slight makes up for a direction with no curvature, and not for a saddle
_FAR = 1e12  # units from the origin, at which the problem is taken to have no minimum
_ROUNDING = 1e-13  # how far a set may be missed, as a share of the size of its argument or of x


class End(NamedTuple):
    """Where a run ended. `multipliers` has, for each part, a subgradient of its weighted atom there.

    That of a penalty is the constraint's own multiplier, for rows that are not scaled. Unless `exact`, the
    run was cut short or its last digits could not be had. `gap` is what the multipliers lack of being
    complementary, and `convex` says that the Hessian has no negative curvature along the active rows.
    `stiffness` is the size of its diagonal.
    """

    point: Point
    multipliers: dict[int, Array]
    exact: bool
    gap: float
    convex: bool
    stiffness: Array


class PrimalDual:
    """A run from a point. Making it raises `Unsuited` if some part has no smooth or piecewise form."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective, self.lifting = objective, Lifting(objective)
        if not self.lifting.program.exact:
            raise Unsuited
        sizes = objective.sizes(point)
        size = math.sqrt(sizes @ sizes / np.count_nonzero(sizes)) if sizes.any() else 1.0
        self.problem = Scaled(self.lifting, point.x, size)
        self.system = System(self.problem.n, self.problem.m)
        self.steps = 0

    def work(self) -> float:
        """About how many multiplications a step takes, from the patterns at the start."""
        problem = self.problem
        H = problem.hessian(problem.start, np.ones(problem.m))
        return self.system.analyse(H, problem.jacobian(problem.start)).work + _PER_ENTRY * len(H.values)

    def run(self, most: int) -> End | None:
        """At most so many steps. None if they end outside the sets, or where the objective has no value."""
        barrier, tried = None, _POLISH_FROM
        with contextlib.suppress(Unsuited):
            barrier = Barrier(self.problem, self.system)
            for self.steps, mu in enumerate(barrier.steps()):
                if mu < tried:
                    tried, most = mu / _POLISH_EVERY, min(most, self.steps + _LAST_STEPS)
                    with contextlib.suppress(Unsuited):
                        if found := polished(barrier):
                            return self._end(*found, exact=True)
                far = self.problem.size(barrier.point.at).max() > _FAR
                if mu < _LAST_MU or self.steps >= most or far or deadline.overdue():
                    break
        return None if barrier is None else self._end(barrier.point.at, barrier.u, exact=False)

    def _end(self, at: Values, u: Array, exact: bool) -> End | None:
        objective = self.objective
        point = objective.at(at.x[: objective.n].copy())
        size = max(float(np.abs(z).max()) for z in [point.x, *(point.arguments[i] for i in objective.sets)])
        if math.isnan(point.fun) or objective.outside(point, objective.sets) > _ROUNDING * size:
            return None
        multipliers = self.lifting.multipliers(at.x, self.problem.unscaled(u), point.arguments)
        gap, convex = self.problem.gap(at, u), self.system.damping <= _FLAT
        return End(point, multipliers, exact, gap, convex, self.problem.stiffness()[: objective.n])
