"""scipy.integrate's rules for samples, which are linear in them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import integrate

from apsmodel.language.expression import UntraceableError
from apsmodel.tracing.rules.complexes import of_either, operand
from apsmodel.tracing.rules.reductions import trapezoid, trapezoids
from apsmodel.tracing.rules.tables import fixed_points

of_either(integrate.trapezoid)(trapezoid)


@of_either(integrate.cumulative_trapezoid)
def _cumulative(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None) -> Any:
    totals = np.cumsum(trapezoids(y, x, dx, axis), -1)
    totals = totals if initial is None else np.pad(totals, [(0, 0)] * (totals.ndim - 1) + [(1, 0)])
    return np.moveaxis(totals, -1, axis)


@of_either(integrate.simpson)
def _simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(operand(y), axis, -1)
    n = y.shape[-1]
    grid = np.arange(n) if x is None else fixed_points(x, "simpson")
    if grid.ndim > 1 or n < 3:
        raise UntraceableError("simpson is traced on one grid of three points or more.")
    panels = np.arange(0, n - 2, 2)[:, None] + np.arange(3)
    units, points = np.broadcast_arrays(np.eye(3), grid[panels][:, None])
    weights = np.bincount(panels.ravel(), integrate.simpson(units, x=points).ravel(), n)
    if n % 2 == 0:  # the last interval is what a fourth point adds to the last panel
        weights[-4:] += integrate.simpson(np.eye(4), x=grid[-4:]) - integrate.simpson(
            np.eye(4, 3), x=grid[-4:-1]
        )
    return (y @ weights) * (dx if x is None else 1.0)
