"""The paper's test, for `tol=ε`: a small ‖d‖ at a γ where the model holds."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.models.objective import Point
from apsmodel.steps.rounding import EPS, Rounding
from apsmodel.steps.trial import ModelStepper, Trial, attempt

MODEL_FACTOR = 6  # a model's ‖d‖ ≤ ε/6 at a safe γ bounds the Moreau gradient at 1/(2ρ) by ε
_LOWERINGS = 200


def safe_step(
    stepper: ModelStepper, rounding: Rounding, point: Point, gamma: float
) -> tuple[float, Trial | None]:
    """‖d‖ at the largest γ, no more than the one given, at which the model's error looks safe.

    The paper's threshold is 1/(2(τ + ρ)), and along a step the model's error shows τ. The measure includes
    what the rounding of x can hide.
    """
    for _ in range(_LOWERINGS):
        trial = attempt(stepper, stepper.objective, point, gamma)
        if trial is None or math.isnan(trial.decrease):
            gamma /= 4
            continue
        allowed = trial.length**2 / (4 * gamma) + 4 * rounding.measure(trial)[1]
        error = abs(trial.predicted - trial.decrease)
        if error <= allowed:
            return max(trial.length, EPS * float(np.linalg.norm(point.x))) / gamma, trial
        gamma *= min(0.5, max(allowed / error, 1e-3))
    return math.inf, None
