"""The edge of the objective's domain: find the unknowns that are against it, and go on in the others."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.atoms import Box
from apsmodel.errors import ModelError, SubsolverError
from apsmodel.linalg.linear import Array, Selection
from apsmodel.models.objective import Objective
from apsmodel.steps.trial import Trial, inside, moved_to, terms_of
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Term
from apsmodel.verdict.certificate import Certificate
from apsmodel.verdict.descent import search_along

_HELD = Box(0.0, 0.0)
_NEAR = 1e3  # an edge is close when the model promises this many negligible decreases on the way to it
_ULPS = 16.0
_STEPS = 100  # along an edge, in one call


def crossing(certificate: Certificate, trial: Trial) -> Array | None:
    """A very short step in the trial's direction that leaves the domain, if there is one."""
    x, tolerances = trial.origin.x, certificate.tolerances
    if certificate.model.exact:
        return None
    if not (trial.predicted > 0 and trial.step.any()):
        return None
    least = _ULPS * np.spacing(np.abs(x))
    step = trial.step * min(_NEAR * tolerances.rounding(trial) / trial.predicted, 1.0)
    step = np.sign(trial.step) * np.maximum(np.abs(step), least)
    there = inside(x, step, terms_of(trial))
    return there - x if math.isnan(certificate.objective.at(there).fun) else None


def culprits(objective: Objective, x: Array, step: Array, among: Array | None = None) -> Array:
    """The unknowns whose share of the step leaves the domain, by bisection. Some may do so only together."""
    among = np.flatnonzero(step) if among is None else among
    found = []
    for half in np.array_split(among, 2) if len(among) > 1 else ():
        there = x.copy()
        there[half] += step[half]
        if math.isnan(objective.at(there).fun):
            found.append(culprits(objective, x, step, half))
    return np.concatenate(found) if found else among


def along_edge(certificate: Certificate, trial: Trial, held: Array) -> Trial | None:
    """The point that Newton's steps reach with these unknowns held, if it is lower."""
    objective, stepper = certificate.objective, certificate.stepper.on(Route())
    point, last = trial.origin, trial
    assert trial.subproblem is not None
    for _ in range(_STEPS):
        if len(held) == objective.n:
            break
        hold = Term(_HELD, 1.0, np.zeros(len(held)), Selection(held, objective.n), (len(held),))
        try:
            plain = stepper.subproblem(point, trial.gamma, certificate.curvature(point, last).matrix)
            last = stepper.solve(
                point, replace(plain, terms=[*plain.terms, hold], metric=trial.subproblem.metric)
            )
        except (SubsolverError, ModelError):
            break
        last.step[held], last.multipliers = 0.0, last.multipliers[:-1]
        lower = search_along(stepper, last, certificate.tolerances.worth(last))
        if lower is not None and lower.point is not None:
            point = lower.point
        elif (step := crossing(certificate, last)) is not None:
            held = np.union1d(held, culprits(objective, point.x, step))
        else:
            break
    return None if point is trial.origin else moved_to(objective, trial.origin, point, trial.gamma)
