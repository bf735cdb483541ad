"""Linear interpolation in a table whose values vary."""

from __future__ import annotations

from typing import Any

import numpy as np

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import Alias
from apsmodel.language.data import as_array
from apsmodel.language.expression import DIFFERENCE_IT, Expr, UntraceableError
from apsmodel.language.nodes import holds_expressions
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.complexes import of_either, operand


def fixed_points(x: Any, name: str) -> Array:
    """The points of an interpolation, which must be data."""
    if holds_expressions(x):
        raise UntraceableError(f"{name} is traced in its values, at points that are fixed. {DIFFERENCE_IT}")
    return as_array(x, f"The points of {name}")


def hats(x: Array, grid: Array) -> list[tuple[Array, Array]]:
    """The index and weight of each point's two neighbours in a grid. Past an end, the line goes on."""
    order = np.argsort(grid, kind="stable")
    cell = np.clip(np.searchsorted(grid[order], x, "right"), 1, len(grid) - 1)
    low, high = order[cell - 1], order[cell]
    width = grid[high] - grid[low]
    share = np.divide(x - grid[low], width, out=np.ones(np.shape(x)), where=width > 0)
    return [(low, 1 - share), (high, share)]


@of_either(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Expr:
    points, grid, values = fixed_points(x, "np.interp"), fixed_points(xp, "np.interp"), operand(fp)
    if grid.ndim != 1 or grid.shape != values.shape:
        raise ShapeError(f"np.interp has points of shape {grid.shape}, and values of shape {values.shape}.")
    if period is not None:
        points, grid = points % abs(period), grid % abs(period)
        order = np.argsort(grid)[np.arange(-1, len(grid) + 1) % len(grid)]
        grid, values = grid[order] + abs(period) * np.r_[-1, 0 * grid, 1], values[order]
    (low, below), (high, above) = hats(np.clip(points, grid[0], grid[-1]), grid)
    result = below * values[low] + above * values[high]
    for outside, fill in ((points < grid[0], left), (points > grid[-1], right)):
        result = result if fill is None or period is not None else np.where(outside, fill, result)
    result.alias = Alias(np.interp, [x, xp, fp])
    return result
