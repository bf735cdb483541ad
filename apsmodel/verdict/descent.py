"""Lower points that a run has missed: along a step that the model promises, or off a saddle."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.steps.correction import correct, offer
from apsmodel.steps.trial import ModelStepper, Trial, evaluated, guard, moved_to

_SUFFICIENT = 0.1  # the share of its promise that ends a line search
_SHRINK, _BACKTRACKS = 4.0, 120
_LENGTHS = (0.3, 1e-2, 3e-4)  # of a step off a saddle, against the unknowns' sizes
_FIRMNESS = 1e3  # how much more the active constraints weigh than the direction that is projected on them
_RANDOM = 6  # directions that are tried at a start with no slope and no curvature


def search_along(stepper: ModelStepper, trial: Trial, worth: float, shorten: bool = True) -> Trial | None:
    """The trial moved to the best point along its step and correction, if that gains more than `worth`."""
    assert trial.subproblem is not None
    best, fraction, bend = replace(evaluated(stepper.objective, trial)), 1.0, 0.0
    guard(best, stepper.penalty)
    if not best.decrease >= _SUFFICIENT * trial.predicted and shorten:
        bend = correct(stepper, best)  # type: ignore[assignment]
    for _ in range(_BACKTRACKS if shorten else 0):
        promised = trial.subproblem.decrease(fraction * trial.step)
        if best.decrease >= max(_SUFFICIENT * promised, worth) or promised <= worth:
            break
        fraction /= _SHRINK
        if (offer(stepper, best, fraction * trial.step + fraction**2 * bend).x == trial.origin.x).all():
            break
    inside = best.point is not None and (fraction == 1 or not trial.jumps or _in_sets(stepper, best))
    return best if best.decrease > worth and inside else None


def _in_sets(stepper: ModelStepper, trial: Trial) -> bool:
    objective = stepper.objective
    assert trial.point is not None
    return not any(objective.atoms[i].value(trial.point.arguments[i]) for i in objective.sets)


def off_saddle(
    stepper: ModelStepper, trial: Trial, downhill: Iterable[tuple[Array, float]], size: Array, worth: float
) -> Trial | None:
    """A lower point along one of these directions, each given with its negative curvature."""
    for direction, curvature in downhill:
        reach = float(np.abs(direction / size).max())
        for length in _LENGTHS:
            step, promise = length / reach * direction, -curvature / 2 * (length / reach) ** 2
            if promise > worth and (lower := _first_lower(stepper, trial, (step, -step), worth, promise)):
                return lower
    return None


def off_symmetry(stepper: ModelStepper, trial: Trial, size: Array, worth: float) -> Trial | None:
    """A start such as zero is often stationary by symmetry, to second order too."""
    steps = size * np.random.default_rng(0).standard_normal((_RANDOM, len(size)))
    steps[0] = np.abs(steps[0])  # which bounds at zero leave open
    return _first_lower(stepper, trial, [*steps * _LENGTHS[0], *steps * _LENGTHS[1]], worth)


def _first_lower(
    stepper: ModelStepper, trial: Trial, steps: Iterable[Array], worth: float, promise: float = 0.0
) -> Trial | None:
    for step in steps:
        with contextlib.suppress(SubsolverError):
            found = _projected(stepper, trial, step, worth, promise)
            if found.decrease > worth and found.point is not None:
                return moved_to(stepper.objective, trial.origin, found.point, trial.gamma)
    return None


def _projected(stepper: ModelStepper, trial: Trial, step: Array, worth: float, promise: float) -> Trial:
    """The nearest step that costs the model nothing to first order, bent back to curved constraints."""
    point, plain = trial.origin, stepper.subproblem(trial.origin, 1.0)
    if all(term.atom.smooth for term in plain.terms):
        return evaluated(stepper.objective, Trial(point, trial.gamma, step, 0.0, 0.0))
    forces = abs(float(plain.gradient @ step)) + sum(
        float(np.abs(u) @ np.abs(term.matrix @ step))
        for term, u in zip(plain.terms, trial.multipliers, strict=True)
    )
    size = float(np.abs(plain.gradient).max() * np.abs(step).max()) + point.size
    gamma = _FIRMNESS * plain.proximal(step) / max(forces, size, worth, promise)
    pull = (1.0 if plain.metric is None else plain.metric) * step / gamma
    rough = [k for k, term in enumerate(plain.terms) if not term.atom.smooth]
    smooth = plain.gradient + sum(
        linear.rmatvec(plain.terms[k].matrix, u) for k, u in enumerate(trial.multipliers) if k not in rough
    )
    # A smooth term would hold the step back by its curvature, so only its slope stays.
    terms = [
        term if k in rough else replace(term, weight=term.weight * 1e-30)
        for k, term in enumerate(plain.terms)
    ]
    found = stepper.solve(point, replace(plain, gamma=gamma, gradient=smooth - pull, terms=terms))
    if found.length**2 < 2e-2 * plain.proximal(step):  # the constraints leave next to nothing of it
        return found
    found.predicted = 4 * worth
    guard(evaluated(stepper.objective, found), stepper.penalty)
    if not (found.decrease > worth or math.isnan(found.decrease)):
        correct(stepper, found)
    return found
