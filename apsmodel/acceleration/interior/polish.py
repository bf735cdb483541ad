"""From near the end of the central path to the solution itself: Newton's method on the active rows."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.acceleration.interior.barrier import Barrier
from apsmodel.acceleration.interior.scaled import Values
from apsmodel.acceleration.interior.system import HELD
from apsmodel.linalg.linear import Array

_STEPS = 8
_CHANGES = 10  # the most rows that may change their kind in the first step; later steps must change no more
_EXACT, _ENOUGH = 2e-15, 1e-11  # residuals, as shares of the terms that make them up
_LEAST_TERMS = 1e-3  # where those terms vanish, this many units stand in for them


def polished(barrier: Barrier) -> tuple[Values, Array] | None:
    """A point and multipliers that meet the optimality conditions to rounding, if the active rows are plain.

    A row is *free* if its multiplier is between its bounds, and then r = curvature * u. Any other row's
    multiplier is held at a bound. A row that ends on the wrong side changes its kind.
    """
    problem, system, at, u = barrier.problem, barrier.system, barrier.point.at, barrier.u.copy()
    lower, upper, curvature = problem.lower, problem.upper, problem.curvature
    side, held = np.zeros(problem.m), barrier.held
    side[barrier.row[held]], u[barrier.row[held]] = barrier.sign[held], barrier.bound[held]
    J, best, least, changes = barrier.J, None, math.inf, _CHANGES
    force, shift = barrier.gradient + J.pulled(u, problem.n), system.dual
    for _ in range(_STEPS):
        free = side == 0
        system.factorise(problem.hessian(at, u), J, np.where(free, curvature, HELD))
        dx, du = system.solve(-force, free * (curvature * u - at.rows), _ENOUGH)
        system.sharpen()
        # A step is clipped to the simple bounds, which hides from their rows that it crossed them.
        aimed = (at.rows + np.bincount(J.rows, J.values * dx[J.columns], problem.m))[problem.simple]
        at, u = problem.moved(at, dx, free), u + free * du
        if math.isnan(at.cost):
            break
        gradient, J = problem.gradient(at), problem.jacobian(at)
        sizes = J._replace(values=np.abs(J.values))
        terms = np.bincount(J.rows, sizes.values * problem.size(at)[J.columns], problem.m) + _LEAST_TERMS
        gap = (at.rows - curvature * u) / terms
        crossed = side * gap < -_EXACT
        crossed[problem.simple] |= (side / terms)[problem.simple] * aimed < -_EXACT
        side = np.where(free, (u > upper) * 1.0 - (u < lower), np.where(crossed, 0, side))
        u = np.clip(np.where(np.abs(u) < _EXACT, 0.0, u), lower, upper)  # noise where no force acts
        force = gradient + J.pulled(u, problem.n)
        forces = (np.abs(gradient) + sizes.pulled(np.abs(u), problem.n)).max() + _LEAST_TERMS
        error = np.where(side == 0, np.abs(gap), -side * gap).max(initial=np.abs(force).max() / forces)
        settled = error <= _EXACT or (least <= _ENOUGH and not error < least / 4)
        if error < least:
            best, least = (at, u), error
        before, changes = changes, int(np.count_nonzero(free != (side == 0)))
        if settled or changes > max(before, 1):
            break
    system.dual = shift
    return best if least <= _ENOUGH else None
