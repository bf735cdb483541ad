"""Steps with the slope of all the rows and the curvature of a batch, as in SVRG (Johnson and Zhang, 2013).

Each takes two passes over the data, and its error shrinks with the distance from the solution.
"""

from __future__ import annotations

import math

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.models.objective import Point
from apsmodel.models.reduced import Reduced
from apsmodel.steps.trial import land
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy

MOST_STEPS = 4
_EACH, _LEAST = 600, 6000  # rows in the batch, for each unknown and in all
_REACH = 10.0  # the proximal term only stops steps along unknowns that the batch does not read
_MARGIN = 2.5  # by which what a step is expected to leave must be within the goal


def refined(reduced: Reduced, point: Point, goal: float, rng: np.random.Generator) -> tuple[Point, int]:
    """A point that is likely to be well within `goal` of the least objective, and the steps that it took."""
    rows, route = reduced.rows, Route()
    size = min(max(_EACH * len(point.x), _LEAST), rows)
    for count in range(1, MOST_STEPS + 1):
        subproblem = reduced.subproblem(point, lambda _: rng.integers(rows, size=size), rows / size, _REACH)
        try:
            step = route.solve(subproblem, Accuracy(relative=1e-2)).step
        except SubsolverError:
            return point, count
        lower, decrease = land(reduced.objective, point, step, subproblem.terms)
        point = lower if decrease > 0 else point
        # The batch misjudges how many rows cross their kinks, and a share of about √gain of them do.
        left = len(point.x) / size * math.sqrt(max(decrease, 0.0) * point.size)
        if not _MARGIN * min(left, decrease) > goal:
            break
    return point, count
