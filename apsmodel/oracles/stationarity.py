"""The stationarity test.

A small step proves nothing: γ may be too small to move x, or a curvature estimate too large. So the test
takes the model without any estimate, and raises γ until one of two things happens. Either the model runs out
of decrease at every γ, or it promises a decrease that the objective visibly fails to give, through curvature.
The most that any γ can gain is then at the level of rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from apsmodel.models.objective import Point
from apsmodel.oracles.rounding import EPS, Rounding
from apsmodel.oracles.steps import ModelStepper, Trial, attempt, evaluated, land, terms_of
from apsmodel.subsolvers.subproblem import SubsolverError

_CLEAR = 100.0  # a decrease this many times the floor is no accident of rounding
LOOSEST = 1e-7  # noise, or a subsolver's error, may hide no more than this share of the scale


@dataclass(frozen=True)
class Finding:
    """The test's answer: "stationary", "descent" with the trial that shows it, "rough" or "unsolved"."""

    verdict: str
    measure: float
    trial: Trial | None = None


def examine(prober: ModelStepper, rounding: Rounding, point: Point, gamma: float, natural: float) -> Finding:
    """Test the point, from γ upwards. `natural` is the γ that suits the problem's scale."""
    objective, noise, measure = prober.objective, 0.0, math.inf
    exactly = prober.route.first(prober.subproblem(point, gamma)) == "closed-form"
    top = max(gamma, natural * (1e16 if exactly else 1e6))
    quiet: Trial | None = None
    while True:
        try:
            trial = prober.solve(point, prober.subproblem(point, gamma))
        except SubsolverError:
            break
        scale, floor = rounding.measure(trial)
        floor, scale = max(floor, noise), max(scale, floor / LOOSEST, np.finfo(float).tiny)
        if not trial.predicted > _CLEAR * floor:
            if trial.gap <= LOOSEST * scale or trial.gap == math.inf:
                quiet, measure = (
                    trial,
                    max(trial.predicted + (trial.gap if trial.gap < math.inf else 0), 0) / scale,
                )
            if gamma >= top or (quiet is not trial and gamma >= natural):
                break
            room = 2 * _CLEAR * floor / trial.predicted if trial.predicted > 0 else math.inf
            idle = trial.length**2 < 1e-2 * gamma * trial.predicted  # the proximal term is not what holds it
            gamma = min(top, gamma * (1e6 if idle else min(max(room, 8.0), 1e6)))
            continue

        if evaluated(objective, trial).decrease >= 0.1 * trial.predicted:
            return Finding("descent", trial.decrease / scale, trial)
        # Along the step the model's error is quadratic for smooth maps, and linear at a kink.
        fraction, error = 1.0, trial.predicted - trial.decrease
        for _ in range(40):
            fraction /= 4
            shorter = _part_way(prober, trial, fraction)
            if shorter.decrease >= max(0.1 * shorter.predicted, _CLEAR * floor / 4):
                return Finding("descent", shorter.decrease / scale, shorter)
            before, error = error, shorter.predicted - shorter.decrease
            if shorter.predicted <= _CLEAR * floor:
                break
        if math.isfinite(before) and error <= before / 7 and shorter.predicted <= _CLEAR * floor:
            return Finding("stationary", max(shorter.decrease, floor) / scale, quiet or trial)
        noise = 4 * floor  # the function may be noisier than its arithmetic suggests
        if not noise * _CLEAR <= LOOSEST * scale * 1e2 or (gamma >= top and noise > LOOSEST * scale):
            return Finding("rough", trial.predicted / scale, trial)
    if quiet is None or quiet.gamma < natural:
        return Finding("unsolved", measure)
    return Finding("stationary", measure, quiet)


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
