"""The stationarity test.

A small step proves nothing: γ may be too small to move x, or a curvature estimate too large. So the test
takes the model without any estimate, and raises γ until one of two things happens. Either the model runs out
of decrease at every γ, or it promises a decrease that the objective visibly fails to give, through curvature.
The most that any γ can gain is then at the level of rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.linear import Array
from apsmodel.models.objective import Point
from apsmodel.oracles.curvature import MEASURABLE, Hessian
from apsmodel.oracles.rounding import EPS, LOOSEST, Rounding
from apsmodel.oracles.steps import ModelStepper, Trial, attempt, evaluated, land, terms_of
from apsmodel.subsolvers.subproblem import SubsolverError

_CLEAR = 100.0  # a decrease this many times the floor is no accident of rounding
_RUNGS = 80


@dataclass(frozen=True)
class Finding:
    """The test's answer: "stationary", "descent" with the trial that shows it, "rough" or "unsolved"."""

    verdict: str
    measure: float
    trial: Trial | None = None
    curved: bool = False  # the objective's curvature ended the search, and not the model's own minimum


def examine(
    prober: ModelStepper, rounding: Rounding, witness: Trial, point: Point, natural: float
) -> Finding:
    """Test the point, starting from the γ of the last trial. `natural` is the γ that suits the problem."""
    assert witness.subproblem is not None
    exactly = (
        witness.subsolver == "closed-form"
        or prober.route.first(prober.subproblem(point, 1.0)) == "closed-form"
    )
    top = natural * (1e16 if exactly else 1e6)
    scale, metric = rounding.measure(witness)[0], witness.subproblem.metric
    # Below this γ a small decrease says little, since the step could not have been as long as x.
    span = float(point.x @ (point.x if metric is None else metric * point.x))
    least = min(natural, span / scale) if span and scale else natural

    known = (
        witness.origin is point
        and witness.subproblem.curvature is None
        and witness.subproblem.terms is prober.model.at(point).terms
    )
    trial, gamma, noise = witness if known else None, witness.gamma, 0.0
    found = Finding("unsolved", math.inf)
    for _ in range(_RUNGS):
        trial = trial or _solved(prober, point, gamma)
        if trial is not None:
            scale, floor = rounding.measure(trial)
            floor, loosest = max(floor, noise), rounding.loosest(trial)
            scale = max(scale, loosest / LOOSEST)
            if trial.predicted > _CLEAR * floor:
                finding = _along(prober, rounding, evaluated(prober.objective, trial), floor, scale)
                if finding.verdict != "rough" or floor > loosest:
                    return (
                        replace(finding, trial=found.trial or trial)
                        if finding.verdict == "stationary"
                        else finding
                    )
                noise = 8 * floor  # the function may be noisier than its arithmetic suggests
                continue
        if trial is None or loosest < trial.gap < math.inf:
            # The subsolver cannot be trusted at this γ. Settle for a smaller one, if that is large enough.
            if found.trial is not None or gamma <= least / 100:
                return found
            top = gamma = max(gamma / 100, least / 100) if gamma < 1e4 * least else 100 * least
        else:
            if gamma >= least / 100:
                gap = trial.gap if trial.gap < math.inf else 0.0
                found = Finding(
                    "stationary", max(trial.predicted + gap, 0.0) / scale if scale else 0.0, trial
                )
            if gamma >= top:
                return found
            # The model's decrease is concave in γ, so this is about the least γ at which it could show.
            room = 2 * _CLEAR * floor / trial.predicted if trial.predicted > 0 else math.inf
            held = trial.length**2 > 1e-2 * gamma * trial.predicted  # by the proximal term
            gamma = min(top, gamma * (min(max(room, 8.0), 1e6) if held else 1e8))
        trial = None
    return found


def second_opinion(prober: ModelStepper, rounding: Rounding, trial: Trial, least: float) -> Finding | None:
    """Look for a decrease above `least` that one steep direction may have hidden from `examine`.

    It tries steps in relative units and, for few unknowns, Newton's step and negative curvature.
    """
    point, subproblem = trial.origin, trial.subproblem
    assert subproblem is not None
    size, (scale, floor) = rounding.typical(point), rounding.measure(trial)
    scale, floor = max(scale, floor, np.finfo(float).tiny), max(floor, least / _CLEAR)
    hessian = Hessian(prober.model, trial, size) if len(size) <= MEASURABLE else None
    curvature = None if hessian is None or prober.route.choice == "closed-form" else hessian.convex()
    stretch = 1e-6 if curvature is None else 1e6
    others = [replace(subproblem, gamma=stretch / scale, metric=size**-2, curvature=curvature)]
    if any(
        term.atom.weak_convexity == math.inf or not term.atom.offers("pieces") for term in subproblem.terms
    ):
        others = [replace(subproblem, gamma=1e6 * subproblem.gamma, curvature=curvature)] * (
            curvature is not None
        )
    for other in others:
        try:
            newton = prober.solve(point, other)
        except (SubsolverError, ModelError):  # not every atom has a subsolver beside a curvature matrix
            continue
        if newton.predicted > _CLEAR * floor:
            finding = _along(prober, rounding, evaluated(prober.objective, newton), floor, scale)
            if finding.verdict == "descent" and finding.trial is not None:
                return replace(finding, trial=replace(finding.trial, gamma=trial.gamma))
    downhill = None if hessian is None else hessian.downhill()
    if downhill is None:
        return None
    downhill = downhill / np.abs(downhill / np.maximum(size, 1e-3 * size.max())).max()
    return look_around(
        prober, trial, [length * downhill for length in (0.1, -0.1, 1e-3, -1e-3)], _CLEAR * floor
    )


def look_around(prober: ModelStepper, trial: Trial, steps: Iterable[Array], least: float) -> Finding | None:
    """The first of these steps that stays in the sets and gains more than `least`: a way off a saddle."""
    objective = prober.objective
    for step in steps:
        point, decrease = land(objective, trial.origin, step, terms_of(trial))
        if decrease > least and not any(objective.violations(point)[i] for i in objective.sets):
            found = Trial(trial.origin, trial.gamma, step, 0.0, decrease, point=point, decrease=decrease)
            return Finding("descent", math.inf, found)
    return None


def _solved(prober: ModelStepper, point: Point, gamma: float) -> Trial | None:
    try:
        return prober.solve(point, prober.subproblem(point, gamma))
    except SubsolverError:
        return None


def _along(prober: ModelStepper, rounding: Rounding, trial: Trial, floor: float, scale: float) -> Finding:
    """Look along a step that promises a clear decrease, at shorter and shorter lengths.

    Where none delivers, the model's error tells why. It falls as the square of the length if curvature is
    the cause, and only as the length itself at a kink or with a wrong derivative.
    """
    shorter, fraction, before = trial, 1.0, math.nan
    for _ in range(_RUNGS):
        floor = max(floor, rounding.negligible(shorter))
        if shorter.decrease >= max(0.1 * shorter.predicted, _CLEAR * floor / 4):
            return Finding("descent", shorter.decrease / scale, shorter)
        error = shorter.predicted - shorter.decrease
        if shorter.predicted <= _CLEAR * floor:
            if error <= before / 7 or shorter.decrease >= shorter.predicted / 2:
                return Finding("stationary", max(shorter.decrease, floor) / scale, curved=True)
            break
        fraction, before = fraction / 4, error
        shorter = _part_way(prober, trial, fraction)
    return Finding("rough", trial.predicted / scale, trial, curved=True)


def _part_way(prober: ModelStepper, trial: Trial, fraction: float) -> Trial:
    assert trial.subproblem is not None
    step = fraction * trial.step
    point, decrease = land(prober.objective, trial.origin, step, terms_of(trial))
    predicted = trial.subproblem.decrease(step)
    if any(term.atom.weak_convexity == math.inf for term in terms_of(trial)):
        # A nonconvex set or count has no points part of the way, so the model takes a shorter step of its own.
        return attempt(prober, prober.objective, trial.origin, fraction * trial.gamma) or trial
    return replace(
        trial,
        gamma=fraction * trial.gamma,
        step=step,
        length=fraction * trial.length,
        predicted=predicted,
        point=point,
        decrease=decrease,
    )


def safe_step(
    prober: ModelStepper, rounding: Rounding, point: Point, gamma: float
) -> tuple[float, Trial | None]:
    """‖d‖ at the largest γ, no more than the one given, at which the model's error looks safe.

    The paper's threshold is 1/(2(τ + ρ)), and along a step the model's error shows τ. The measure includes
    what the rounding of x can hide.
    """
    for _ in range(200):
        trial = attempt(prober, prober.objective, point, gamma)
        if trial is None or math.isnan(trial.decrease):
            gamma /= 4
            continue
        allowed = trial.length**2 / (4 * gamma) + 4 * rounding.measure(trial)[1]
        error = abs(trial.predicted - trial.decrease)
        if error <= allowed:
            return max(trial.length, EPS * float(np.linalg.norm(point.x))) / gamma, trial
        gamma *= min(0.5, max(allowed / error, 1e-3))
    return math.inf, None
