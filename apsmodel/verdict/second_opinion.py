"""Steps that the stationarity test cannot see: past one steep direction, or off a saddle."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from apsmodel.errors import ModelError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Point
from apsmodel.steps.curvature import MEASURABLE, Hessian
from apsmodel.steps.rounding import Rounding
from apsmodel.steps.trial import ModelStepper, Trial, evaluated, land, terms_of
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy
from apsmodel.verdict.stationarity import CLEAR, Finding, along


def hidden_descent(
    prober: ModelStepper, rounding: Rounding, finding: Finding, natural: float, eager: bool, at_start: bool
) -> Finding | None:
    """A descent that a finding missed. Only an `eager` run leaves saddles, which are stationary too."""
    trial, objective = finding.trial, prober.objective
    if trial is None or objective.structure.affine:
        return None
    if finding.curved or (prober.penalty and eager and objective.n <= MEASURABLE):
        found = _second_opinion(prober, rounding, trial, 0.0 if eager else rounding.loosest(trial))
        if found or finding.curved:
            return found if found and (eager or found.measure < math.inf) else None
    if not (eager and at_start) or trial.step.any():
        return None
    # A start such as zero is often stationary by symmetry.
    steps = _directions(objective.n, np.abs(trial.origin.x).max() or 1.0)
    least = 1e3 * rounding.measure(trial)[1]
    return _look_around(prober, replace(trial, gamma=natural), [*steps / 10, *steps / 1e3], least)


def towards_feasibility(prober: ModelStepper, trial: Trial, point: Point) -> Trial | None:
    """A step that lowers the violation where its slope is zero, as it is at the centre of a sphere."""
    objective, penalty = prober.objective, prober.penalty
    assert penalty is not None
    terms, before = prober.model.at(point).terms, penalty.distance(point)
    directions = _directions(objective.n, max(float(np.abs(point.x).max()), penalty.size))
    for step in (*directions / 2, *directions / 30):
        there = land(objective, point, step, terms)[0]
        inside = not math.isnan(there.fun) and not objective.outside(there, objective.sets)
        if inside and penalty.distance(there) < (1 - 1e-6) * before:
            while not objective.difference(point, there) > 0 and penalty.tighten():
                pass
            decrease = objective.difference(point, there)
            return (
                Trial(point, trial.gamma, step, 0.0, decrease, point=there, decrease=decrease)
                if decrease > 0
                else None
            )
    return None


def _directions(n: int, size: float) -> Array:
    """A few steps with no pattern. The first is positive, which bounds at zero leave open."""
    steps = size * np.random.default_rng(0).standard_normal((6, n))
    steps[0] = np.abs(steps[0])
    return steps


def _second_opinion(prober: ModelStepper, rounding: Rounding, trial: Trial, least: float) -> Finding | None:
    """Look for a decrease above `least` that one steep direction may have hidden from `examine`.

    It tries steps in relative units and, for few unknowns, Newton's step and negative curvature.
    """
    point, subproblem = trial.origin, trial.subproblem
    assert subproblem is not None
    size, (scale, floor) = rounding.typical(point), rounding.measure(trial)
    scale, floor = max(scale, floor, np.finfo(float).tiny), max(floor, least / CLEAR)
    hessian = Hessian(prober.model, trial, size, 1e-8 * scale) if len(size) <= MEASURABLE else None
    size = size if hessian is None else hessian.size
    curvature = None if hessian is None or prober.route.choice == "closed-form" else hessian.convex()
    stretch = 1e-6 if curvature is None else 1e6
    if all(term.atom.weak_convexity != math.inf and term.atom.offers("pieces") for term in subproblem.terms):
        other = replace(subproblem, gamma=stretch / scale, metric=size**-2, curvature=curvature)
    else:  # a prox that couples entries must keep its metric, so only curvature can show anything new
        other = replace(subproblem, gamma=1e6 * subproblem.gamma, curvature=curvature)
    newton = None
    if curvature is not None or other.metric is not subproblem.metric:
        # Not every atom has a subsolver beside a curvature matrix.
        with contextlib.suppress(SubsolverError, ModelError):
            newton = prober.solve(point, other)
    if newton is not None and newton.predicted > CLEAR * floor:
        finding = along(prober, rounding, evaluated(prober.objective, newton), floor, scale)
        if finding.verdict == "descent" and finding.trial is not None:
            return replace(finding, trial=replace(finding.trial, gamma=trial.gamma))
    downhill = None if hessian is None else hessian.downhill()
    if downhill is None:
        return None
    downhill = downhill / np.abs(downhill / np.maximum(size, 1e-3 * size.max())).max()
    return _look_around(
        prober,
        trial,
        [length * downhill for length in (0.1, -0.1, 1e-3, -1e-3)[: 2 if prober.penalty else 4]],
        CLEAR * floor,
    )


def _look_around(prober: ModelStepper, trial: Trial, steps: Iterable[Array], least: float) -> Finding | None:
    """The first of these steps that stays in the sets and gains more than `least`: a way off a saddle."""
    objective = prober.objective
    for step in steps:
        point, decrease = land(objective, trial.origin, step, terms_of(trial))
        if prober.penalty is not None and not math.isnan(decrease):
            point = _restored(prober, point, step)
            decrease = (
                objective.difference(trial.origin, point)
                if point.fun < trial.origin.fun and prober.penalty.feasible(point)
                else 0.0
            )
        if decrease > least and not objective.outside(point, objective.sets):
            found = Trial(trial.origin, trial.gamma, step, 0.0, decrease, point=point, decrease=decrease)
            return Finding("descent", math.inf, found)
    return None


def _restored(prober: ModelStepper, point: Point, step: Array) -> Point:
    """A straight step leaves a curved constraint. Newton's steps on the constraints alone bring it back."""
    objective, penalty, route = prober.objective, prober.penalty, Route()
    assert penalty is not None
    with contextlib.suppress(SubsolverError):
        for _ in range(5):
            if math.isnan(point.fun) or penalty.feasible(point):
                break
            model, whole = prober.model.at(point), prober.subproblem(point, 0.5)
            terms = [
                term for term, i in zip(model.terms, model.parts, strict=True) if not objective.counted[i]
            ]
            gamma = 1e4 * whole.proximal(step) / (penalty.weight * penalty.distance(point))
            back = route.solve(replace(whole, gamma=gamma, gradient=0 * step, terms=terms), Accuracy())
            point = land(objective, point, back.step, terms)[0]
    return point
