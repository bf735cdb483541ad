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

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.models.objective import Point
from apsmodel.steps.rounding import EPS, LOOSEST, Rounding
from apsmodel.steps.trial import ModelStepper, Trial, attempt, evaluated, land, terms_of

CLEAR = 100.0  # a decrease this many times the floor is no accident of rounding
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
    least, natural = _useful_range(witness, rounding.measure(witness)[0], natural)
    top = natural * (1e16 if exactly else 1e6)

    plain = witness.subproblem.curvature is None and witness.model is witness.origin.cache.get(prober.model)
    quiet = plain and witness.predicted <= rounding.measure(witness)[1]
    # What bounds the gain on a convex objective at one point bounds it at any lower point.
    convex = prober.model.exact and not any(term.atom.weak_convexity for term in witness.subproblem.terms)
    known = plain and (witness.origin is point or (quiet and convex and witness.decrease >= 0))
    trial, gamma, noise = witness if known else None, witness.gamma, 0.0
    if quiet and not known and witness.precision:  # a costly solve at the same γ would only repeat itself
        gamma = max(gamma, top)
    found = Finding("unsolved", math.inf)
    for _ in range(_RUNGS):
        trial = trial or _solved(prober, point, gamma)
        if trial is not None:
            scale, floor = rounding.measure(trial)
            floor, loosest = max(floor, noise), rounding.loosest(trial)
            scale = max(scale, loosest / LOOSEST)
            # A floor that comes from the subsolver, and not from rounding, casts no doubt on a real decrease.
            # Sets do, since a step can gain by the tolerance to which it meets them.
            real = loosest if prober.objective.sets else min(loosest, 2 * floor)
            if (
                trial.precision
                and trial.predicted > real
                and evaluated(prober.objective, trial).decrease > real
            ):
                return Finding("descent", trial.decrease / scale, trial)
            if trial.predicted > CLEAR * floor:
                finding = along(prober, rounding, evaluated(prober.objective, trial), floor, scale)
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
            top = gamma = max(gamma / 6, least / 100) if gamma < 1e4 * least else 100 * least
        else:
            if gamma >= least / 100:
                gap = trial.gap if trial.gap < math.inf else 0.0
                found = Finding(
                    "stationary", max(trial.predicted + gap, 0.0) / scale if scale else 0.0, trial
                )
            # A slope too slight to show at this γ may belong to an unknown whose units are far larger.
            if (
                trial.length**2 > gamma * trial.predicted / 2 > 10 * gamma * trial.gap
                and not prober.model.exact
            ):
                top = min(max(top, 1e6 * gamma), 1e100)
            if gamma >= top:
                return found
            # The model's decrease is concave in γ, so this is about the least γ at which it could show.
            room = 2 * CLEAR * floor / trial.predicted if trial.predicted > 0 else math.inf
            held = trial.length**2 > 1e-2 * gamma * trial.predicted  # by the proximal term
            gamma = min(top, gamma * (min(max(room, 8.0), 1e6) if held else 1e8))
        trial = None
    return found


def _useful_range(trial: Trial, scale: float, natural: float) -> tuple[float, float]:
    """The γ below which a small decrease says little, and the one that suits the problem.

    A step should have the room to be as long as x. When x is all but zero, that is no measure, and it should
    have the room to change the objective by its own scale.
    """
    assert trial.subproblem is not None and trial.model is not None
    x, metric = trial.origin.x, 1.0 if trial.subproblem.metric is None else trial.subproblem.metric
    span = float(x @ (metric * x))
    if not (span and scale):
        return natural, natural
    slopes = trial.model.gradient**2
    pairs = zip(trial.model.terms, trial.multipliers, strict=True)
    for term, u in sorted(pairs, key=lambda pair: linear.entries(pair[0].matrix)):
        if span * float((slopes / metric).sum()) < 1e-12 * scale**2:  # else a pass over the data is saved
            slopes = slopes + linear.column_squares(term.matrix, u * u)
    steepness = float((slopes / metric).sum())
    if 0 < span * steepness < 1e-12 * scale**2:
        # A slope of zero is what a smooth minimum has, so only the terms' own slopes raise the lower end.
        roomy = min(scale / steepness, 1e100)
        if steepness > 2 * float((trial.model.gradient**2 / metric).sum()):
            return roomy, max(natural, roomy)
        return min(natural, span / scale), max(natural, roomy)
    return min(natural, span / scale), natural


def _solved(prober: ModelStepper, point: Point, gamma: float) -> Trial | None:
    try:
        return prober.solve(point, prober.subproblem(point, gamma))
    except SubsolverError:
        return None


def along(prober: ModelStepper, rounding: Rounding, trial: Trial, floor: float, scale: float) -> Finding:
    """Look along a step that promises a clear decrease, at shorter and shorter lengths.

    Where none delivers, the model's error tells why. It falls as the square of the length if curvature is
    the cause, and only as the length itself at a kink or with a wrong derivative.
    """
    shorter, fraction, before = trial, 1.0, math.nan
    for _ in range(_RUNGS):
        floor = max(floor, rounding.negligible(shorter))
        # Beside an infinite slope, as of a square root at zero, a real gain is a tiny share of the promise.
        if shorter.decrease >= max(min(0.1 * shorter.predicted, LOOSEST * scale), CLEAR * floor / 4):
            return Finding("descent", shorter.decrease / scale, shorter)
        error = shorter.predicted - shorter.decrease
        # The law is read where the error is small too, as long as the step moves x and the error still falls.
        moves = (np.abs(shorter.step) > 1e3 * EPS * np.abs(trial.origin.x)).any()
        wild = math.isnan(before + error) or 4 * CLEAR * floor < error < before / 2
        if shorter.predicted <= CLEAR * floor and not (fraction < 1 and moves and wild):
            smooth = error <= before / 7 or shorter.decrease >= shorter.predicted / 2
            if smooth and not _kink_ahead(prober, shorter, floor / scale):
                return Finding("stationary", max(shorter.decrease, floor) / scale, curved=True)
            break
        fraction, before = fraction / 4, error
        shorter = _part_way(prober, trial, fraction)
    return Finding("rough", trial.predicted / scale, trial, curved=True)


def _kink_ahead(prober: ModelStepper, trial: Trial, noise: float) -> bool:
    """A kink about one step away mimics curvature. From much further off, its error is plainly linear."""
    assert trial.subproblem is not None
    if any(term.atom.weak_convexity == math.inf for term in terms_of(trial)):
        return False  # the step jumps, and has no extension
    errors, far = [], 16.0 if noise > 1e-12 else 256.0  # noise has made the step long already
    for stretch in (far, 4 * far):
        step = stretch * trial.step
        errors.append(trial.subproblem.decrease(step) - land(prober.objective, trial.origin, step)[1])
    return 0 < errors[1] < 6 * errors[0]


def _part_way(prober: ModelStepper, trial: Trial, fraction: float) -> Trial:
    assert trial.subproblem is not None
    step = fraction * trial.step
    point, decrease = land(prober.objective, trial.origin, step, terms_of(trial))
    predicted = trial.subproblem.decrease(step)
    if any(term.atom.weak_convexity == math.inf for term in terms_of(trial)):
        # A nonconvex set or count has no points part of the way, so the model takes a shorter step.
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
