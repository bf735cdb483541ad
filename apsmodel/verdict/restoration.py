"""The restoration phase: least squares on the violations, with the objective left out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from apsmodel.atoms import SumSquares
from apsmodel.atoms.losses import PositiveSquares
from apsmodel.errors import ModelError, SubsolverError
from apsmodel.language.nodes import as_expr
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.penalty import ACCEPTABLE, Penalty
from apsmodel.structure.structure import Structure
from apsmodel.verdict.report import Minimiser

_SLACK = 1e-6  # a hundred times the conic solver's tolerance
_ITERATIONS = 300  # of each attempt
_SHAKES = (0.3, 1.0, 3.0)  # how far the last attempts start from the first, against the unknowns' sizes


def in_sets(objective: Objective, point: Point) -> bool:
    """Whether the convex constraints hold, which an iterative subsolver ensures only to its tolerance."""
    return all(
        objective.outside(point, [i])
        <= _SLACK * max(1.0, np.abs(point.arguments[i]).max(), np.abs(point.x).max())
        for i in objective.sets
    )


def restored(
    penalty: Penalty, point: Point, start: Point, minimise: Minimiser, attempts: int | None = None
) -> Point:
    """A feasible point or, if none is found, the least violation that was."""
    objective, best = penalty.objective, point
    for scaled, x in itertools.islice(_attempts(point, start), attempts):
        try:
            found = objective.at(minimise(_violations(objective, scaled), x, _ITERATIONS)[1].x)
        except (SubsolverError, ModelError):  # a start outside the functions' domain
            continue
        if math.isnan(found.fun):
            continue
        if penalty.feasible(found, ACCEPTABLE):
            return found
        best = found if objective.violation(found) < objective.violation(best) else best
    return best


def _attempts(point: Point, start: Point) -> Iterator[tuple[bool, Array]]:
    """Whether to scale the rows, and where to begin. Each weighting has local minima of its own."""
    yield from ((False, point.x), (True, point.x))
    if (point.x != start.x).any():
        yield False, start.x
    rng, size = np.random.default_rng(0), np.abs(start.x) + (np.abs(start.x).mean() or 1.0)
    for shake in _SHAKES:
        yield False, start.x + shake * size * rng.standard_normal(len(size))


def _violations(objective: Objective, scaled: bool) -> Structure:
    parts = []
    for i, part in enumerate(objective.structure.parts):
        if part.role == "penalty" and part.atom.separable:
            z = part.argument * objective.scales[i].reshape(part.argument.shape) if scaled else part.argument
            squares = PositiveSquares if part.atom.monotonicity == "increasing" else SumSquares
            parts.append(replace(part, atom=squares(z), role="term"))
        elif not objective.counted[i]:
            parts.append(replace(part, role="term") if part.role == "penalty" else part)
    zero = as_expr(0.0)
    return replace(objective.structure, constant=zero, smooth=zero, parts=parts, declared=(), unsplit=())
