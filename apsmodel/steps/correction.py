"""The second-order correction, which bends a step back to the curved constraints and kinks that it left."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.trial import ModelStepper, Trial, guard, land, terms_of

_ROUNDS = 3


def offer(stepper: ModelStepper, trial: Trial, step: Array) -> Point:
    """The end of this step. The trial's point moves there if that is better."""
    other = replace(trial)
    other.point, other.decrease = land(stepper.objective, trial.origin, step, terms_of(trial))
    guard(other, stepper.penalty)
    if other.decrease > trial.decrease or math.isnan(trial.decrease):
        trial.point, trial.decrease = other.point, other.decrease
    return other.point


def correct(stepper: ModelStepper, trial: Trial) -> Array:
    """Solve the model again, with each map shifted by the error seen at the trial's point.

    The trial's point moves for as long as that helps. Returns what was added to the step.
    """
    subproblem, model, step, there = trial.subproblem, trial.model, trial.step, trial.point
    assert subproblem is not None and model is not None and there is not None
    bend, curved = np.zeros(len(step)), [k for k in stepper.model.curved if k not in model.expanded]
    for _ in range(_ROUNDS if curved and not math.isnan(there.fun) else 0):
        terms = list(subproblem.terms)
        for k in curved:
            seen = stepper.objective.scaled(there, model.parts[k]).ravel()
            terms[k] = replace(terms[k], offset=seen - terms[k].matrix @ step)
        try:
            again = stepper.solve(trial.origin, replace(subproblem, terms=terms))
        except SubsolverError:
            break
        if 2 * subproblem.gamma * subproblem.proximal(again.step - trial.step) > trial.length**2:
            break
        short, step = trial.predicted - trial.decrease, again.step
        there = offer(stepper, trial, step)
        if trial.point is not there:
            break
        bend = step - trial.step
        if trial.decrease >= trial.predicted / 2 or not trial.predicted - trial.decrease < short / 2:
            break
    return bend
