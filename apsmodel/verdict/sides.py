"""The other side of a kink. A model from a point just beyond it follows the branch that is active there."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from apsmodel.errors import InfeasibleError, ModelError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.scaling import natural_gamma
from apsmodel.steps.start import first_point
from apsmodel.steps.trial import ModelStepper, Trial, inside, moved_to
from apsmodel.verdict.descent import search_along

_BEYOND = 1e-5  # how far off, against the unknowns' sizes: well outside the error of a subproblem's answer
_PAIRS = 3  # one pair of opposite moves shows both sides of every kink, unless several depend on each other
# Where they do, the way down may be a narrow wedge. With few unknowns, the lowest of many moves finds it.
_SAMPLED, _SAMPLES = 20, 60
_RUNGS = (1.0, 1e-2, 1e-4)  # of γ. A long step can end beyond other kinks, where its direction says little


def across_kinks(stepper: ModelStepper, point: Point, size: Array, worth: float) -> Trial | None:
    """A point that is lower by more than `worth`, reached from the far side of a kink that this one is on."""
    objective = stepper.objective
    for x in _sides(stepper, point, size):
        with contextlib.suppress(SubsolverError, InfeasibleError, ModelError, np.linalg.LinAlgError):
            beside = first_point(objective, x)
            needed = worth - objective.difference(point, beside)
            natural = natural_gamma(stepper.model, beside, stepper.metric)
            for gamma in natural * np.array(_RUNGS):
                trial = stepper.solve(beside, stepper.subproblem(beside, gamma))
                if trial.predicted <= needed:
                    break
                if (lower := search_along(stepper, trial, max(needed, worth))) and lower.point is not None:
                    return moved_to(objective, point, lower.point, gamma)
            if needed < 0:
                return moved_to(objective, point, beside, natural)
    return None


def _sides(stepper: ModelStepper, point: Point, size: Array) -> Iterator[Array]:
    """Points beyond the kinks, if the point is on any."""
    objective = stepper.objective
    nests, layout = objective.structure.nests, objective.structure.layout
    if not nests.doubtful:
        return
    rng, terms = np.random.default_rng(0), stepper.model.at(point).terms

    def pairs(count: int) -> list[Array]:
        moves = _BEYOND * size * rng.standard_normal((count, len(size)))
        return [inside(point.x, sign * move, terms) for move in moves for sign in (1, -1)]

    sides = pairs(_PAIRS)
    if not any(nests.crossed(layout.split(point.x), layout.split(x)) for x in sides):
        return
    yield from sides
    if len(size) <= _SAMPLED:
        tried = [objective.at(x) for x in pairs(_SAMPLES)]
        falls = [np.nan_to_num(objective.difference(point, there), nan=-np.inf) for there in tried]
        yield from (tried[k].x for k in np.argsort(falls)[: -_PAIRS - 1 : -1])
