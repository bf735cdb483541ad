"""The curvature that a model leaves out: that of the smooth term, and of each map times its multiplier."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from apsmodel.atoms import Box
from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.steps.trial import Trial

MEASURABLE = 60  # the most unknowns for which the Hessian is found by differences of gradients


def _change(model: Model, trial: Trial, before: Linearisation, after: Linearisation) -> Array:
    """The change in the Lagrangian's gradient between two points, at the trial's multipliers."""
    change = after.slope - before.slope
    for k in model.curved:
        J, u = before.expanded.get(k, (before.terms[k].matrix, trial.multipliers[k]))
        moved = after.expanded[k][0] if k in after.expanded else after.terms[k].matrix
        change = change + (linear.rmatvec(moved, u) - linear.rmatvec(J, u))
    return change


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
    if bend < assumed / 2:  # an update corrects too large an estimate only slowly, one direction at a time
        B, expected, assumed = 0.7 * B, 0.7 * expected, 0.7 * assumed
    if bend < 0.2 * assumed:  # Powell's damping keeps the estimate positive definite
        share = 0.8 * assumed / (assumed - bend)
        change, bend = share * change + (1 - share) * expected, 0.2 * assumed
    B = B + np.outer(change, change / bend) - np.outer(expected, expected / assumed)
    return B if np.isfinite(B.sum()) and B.diagonal().min() > 0 else None


def _column(model: Model, trial: Trial, j: int, step: float) -> Array:
    """Column j of the Lagrangian's Hessian, by a difference on a side that is defined and in bounds."""
    x, here = trial.origin.x, model.at(trial.origin)
    bounds = [term for term in here.terms if isinstance(term.atom, Box) and term.direct]
    for signed in (step, -step):
        move = np.zeros(len(x))
        move[j] = signed
        if any(term.atom.violation(term.argument(move)) > 1e-3 * step for term in bounds):  # type: ignore[attr-defined]
            continue
        near = model.objective.at(x + move)
        if not math.isnan(near.fun):
            with contextlib.suppress(SubsolverError):
                return _change(model, trial, here, model.at(near)) / signed
    return np.zeros(len(x))


class Hessian:
    """The Lagrangian's Hessian at a trial's origin, by differences of gradients over steps of 1e-6 `size`.

    An unknown that happens to be near zero has a size far below its true one. If the curvature over its size
    is less than `visible`, the size is raised until it is not.
    """

    def __init__(self, model: Model, trial: Trial, size: Array, visible: float = 0.0) -> None:
        self.size = size = size.copy()
        H, longest = np.zeros((len(size), len(size))), 1e5 * max(1.0, size.max())
        for j, given in enumerate(size.copy()):
            for length in np.unique(np.minimum(given * np.array([1, 1e5, 1e10, 1e15]), longest)):
                column = _column(model, trial, j, 1e-6 * length)
                seen = not abs(column[j]) * length**2 < visible
                if seen or length == given:
                    H[j], size[j] = column, length
                if seen:
                    break
        H = np.nan_to_num((H + H.T) / 2, nan=0.0, posinf=0.0, neginf=0.0)
        # The eigenvalues are taken with rows and columns balanced, so that units do not matter.
        self._units = 1 / size
        for _ in range(6):
            largest = np.abs(H / np.outer(self._units, self._units)).max(axis=1)
            self._units = self._units * np.sqrt(np.where(largest > 0, largest, largest.max() or 1.0))
        self._values, self._vectors = np.linalg.eigh(H / np.outer(self._units, self._units))

    def convex(self) -> Array | None:
        """The matrix with its negative curvature reflected."""
        if not self._values.any():
            return None
        root = self._vectors * np.sqrt(np.maximum(np.abs(self._values), 1e-12))
        root *= self._units[:, None]
        return root @ root.T

    def downhill(self) -> Array | None:
        """A direction of clearly negative curvature."""
        return self._vectors[:, 0] / self._units if self._values[0] < -1e-4 else None
