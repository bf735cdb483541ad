"""How small a decrease must be to count as none."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from apsmodel.models.objective import Objective, Point
from apsmodel.steps.rounding import CLEAR, EPS, Rounding
from apsmodel.steps.trial import Trial

# Shares of the objective's scale.
LOOSEST = 1e-7  # what an iterative subsolver's error may hide
_NOISIEST = 1e-6  # noise beyond this, a little above single precision, cannot be told from kinks
_UNACCELERATED = 1e-9  # what a scheme with no curvature may leave, since its own steps are below rounding
# Where the terms cancel to zero, this share of the run's decrease stands in, up to a limit for wild starts.
_CANCELLED, _MOST_DROP = 1e-15, 1e9
_ULPS = 4.0  # a step of this many units in the last place of x is rounding
_OFFSET = 1e3  # sensitivities beyond this many times the objective come from where the origin lies
_AT_ZERO = 10.0  # terms that sum to this many rounding errors are zero


@dataclass
class Tolerances:
    """The tolerances of one run. `rtol` is the user's while it can be trusted, and otherwise 0."""

    objective: Objective
    sizes: Rounding
    rtol: float
    accelerated: bool

    def negligible(self, trial: Trial, decrease: float) -> bool:
        """Whether this decrease, or the step that promises it, is too small to be worth trying.

        The bound follows the terms' own magnitudes, and so does not depend on the origin of x.
        """
        return decrease <= self.enough(trial) or (
            not trial.precision
            and decrease <= CLEAR * self.sizes.measure(trial)[1]
            and self._is_lost(trial, _ULPS)
        )

    def _is_lost(self, trial: Trial, ulps: float) -> bool:
        """Whether the step moves every unknown by no more than this many roundings."""
        size = np.maximum(np.abs(trial.origin.x), self.sizes.typical(trial.origin) / _OFFSET)
        return bool((np.abs(trial.step) <= ulps * EPS * size).all())

    def enough(self, trial: Trial) -> float:
        """A decrease that needs no trying."""
        return max(self._unseen(trial), self.rtol * abs(trial.origin.fun))

    def _unseen(self, trial: Trial) -> float:
        point = trial.origin
        least = CLEAR * EPS * point.size + self.sizes.negligible(trial)
        if self.accelerated:
            return least
        return max(
            least, _UNACCELERATED * point.size + CLEAR * self.sizes.measure(trial)[1] + self._cancelled(point)
        )

    def worth(self, trial: Trial) -> float:
        """The least actual decrease that is worth going on for."""
        scale, floor = self.local_scale(trial), self.sizes.measure(trial)[1]
        # A step can gain by the tolerance to which an iterative subsolver meets the sets.
        inexact = LOOSEST * scale if self.objective.sets else min(LOOSEST * scale, 2 * floor)
        return max(self._unseen(trial) / 4, inexact if trial.precision else 0.0)

    def rounding(self, trial: Trial) -> float:
        """The largest promise that the rounding of x or the subsolver's error could keep from showing."""
        point, (scale, floor) = trial.origin, self.sizes.measure(trial)
        bound = CLEAR * (max(trial.precision, EPS) * scale + self.sizes.negligible(trial)) + floor
        # Beside a singularity one unknown's rounding is worth a great deal, and must not excuse the rest.
        if self.objective.structure.affine:
            return bound
        if trial.precision or self._is_lost(trial, _ULPS * CLEAR):
            return min(bound, self.noisiest(trial))
        return min(bound, _NOISIEST * point.size + self._cancelled(point))

    def noisiest(self, trial: Trial) -> float:
        """The most noise that a function may have."""
        return (
            _NOISIEST * self.local_scale(trial) + self.sizes.negligible(trial) + self._cancelled(trial.origin)
        )

    def loosest(self, trial: Trial) -> float:
        """The most that a subsolver's error may hide."""
        scale, floor = self.local_scale(trial), self.sizes.measure(trial)[1]
        return max(LOOSEST * scale, floor, self._cancelled(trial.origin), self.rtol * abs(trial.origin.fun))

    def is_unreliable(self, trial: Trial) -> bool:
        """Whether the subsolver's duality gap could hide a decrease that it did not find."""
        return max(self.loosest(trial), trial.predicted) < trial.gap < math.inf

    def local_scale(self, trial: Trial) -> float:
        """The scale, less what a distant origin adds to it. It is never zero."""
        point, scale = trial.origin, self.sizes.measure(trial)[0]
        own = point.size + min(self.sizes.drop(point), _MOST_DROP)
        return min(scale, _OFFSET * own) or scale or own or 1.0

    def share(self, trial: Trial, decrease: float) -> float:
        """The decrease as a share of the objective's scale."""
        scale = self.sizes.measure(trial)[0]
        return max(decrease, 0.0) / scale if scale else 0.0

    def at_lower_bound(self, point: Point, trial: Trial) -> bool:
        """Whether terms that cannot be negative are all that there is, and are zero to rounding."""
        objective = self.objective
        if objective.structure.smooth.degree or not all(objective.atoms[i].nonnegative for i in point.values):
            return False
        scale = self.sizes.at_kinks(trial, objective.counted)
        if objective.penalties:  # whose weight would inflate any other scale
            return 0 < point.size <= _AT_ZERO * EPS * scale
        scale = max(scale, self.sizes.measure(trial)[0])
        return point.size <= _AT_ZERO * EPS * scale + self.sizes.negligible(trial)

    def _cancelled(self, point: Point) -> float:
        return _CANCELLED * float(np.minimum(self.sizes.drop(point), _MOST_DROP))
