"""A quasi-Newton estimate of the Lagrangian's Hessian, for functions that are not traced."""

from __future__ import annotations

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.steps.trial import Trial

_SHRINK = 0.7  # an update corrects too large an estimate only slowly, so all of it is scaled by this
_POWELL = 0.2  # the least share of the assumed curvature that an update keeps, so that B stays definite


def updated(
    B: Array | None, model: Model, trial: Trial, after: Linearisation, metric: Array | None
) -> Array | None:
    """The damped BFGS update of B over an accepted trial. None stands for no estimate."""
    assert trial.model is not None and trial.point is not None
    step, change = trial.point.x - trial.origin.x, _change(model, trial, trial.model, after)
    bend = float(step @ change)
    if B is None:
        if not bend > 0:
            return None
        diagonal = np.ones(len(step)) if metric is None else metric
        B = np.diag(diagonal * (bend / float(step @ (diagonal * step))))
    expected = B @ step
    assumed = float(step @ expected)
    if not assumed > 0:
        return B
    if bend < assumed / 2:
        B, expected, assumed = _SHRINK * B, _SHRINK * expected, _SHRINK * assumed
    if bend < _POWELL * assumed:
        share = (1 - _POWELL) * assumed / (assumed - bend)
        change, bend = share * change + (1 - share) * expected, _POWELL * assumed
    B = B + np.outer(change, change / bend) - np.outer(expected, expected / assumed)
    return B if np.isfinite(B.sum()) and B.diagonal().min() >= 0 else None


def _change(model: Model, trial: Trial, before: Linearisation, after: Linearisation) -> Array:
    """The change in the Lagrangian's gradient between two points, at the trial's multipliers."""
    change = after.slope - before.slope
    for k in model.curved:
        J, u = before.expanded.get(k, (before.terms[k].matrix, trial.multipliers[k]))
        moved = after.expanded[k][0] if k in after.expanded else after.terms[k].matrix
        change = change + (linear.rmatvec(moved, u) - linear.rmatvec(J, u))
    return change
