"""A quasi-Newton estimate of the curvature that a model leaves out."""

from __future__ import annotations

import numpy as np

from apsmodel import linear
from apsmodel.linear import Array
from apsmodel.models.linearisation import Linearisation, Model
from apsmodel.oracles.steps import Trial


class Curvature:
    """Damped BFGS on the Lagrangian: the smooth term, plus each map weighted by its multiplier."""

    def __init__(self, model: Model) -> None:
        self._curved = model.curved
        self.matrix: Array | None = None

    def learn(self, trial: Trial, after: Linearisation, step: Array, metric: Array | None) -> None:
        """Take in the change of the model over an accepted step."""
        before = trial.model
        assert before is not None
        change = after.slope - before.slope
        for k in self._curved:
            if k not in before.expanded:
                u = trial.multipliers[k]
                change = (
                    change
                    + linear.rmatvec(after.terms[k].matrix, u)
                    - linear.rmatvec(before.terms[k].matrix, u)
                )
        bend = float(step @ change)
        if self.matrix is None:
            if not bend > 0:
                return
            diagonal = np.ones(len(step)) if metric is None else metric
            self.matrix = np.diag(diagonal * (bend / float(step @ (diagonal * step))))
        B = self.matrix
        expected = B @ step
        assumed = float(step @ expected)
        if not assumed > 0:
            return
        if bend < 0.2 * assumed:  # Powell's damping keeps the estimate positive definite
            share = 0.8 * assumed / (assumed - bend)
            change, bend = share * change + (1 - share) * expected, 0.2 * assumed
        B = B + np.outer(change, change / bend) - np.outer(expected, expected / assumed)
        self.matrix = B if np.isfinite(B.sum()) and B.diagonal().min() > 0 else None
