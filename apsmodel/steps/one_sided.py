"""Steps of the linear and the truncated model."""

from __future__ import annotations

from dataclasses import replace

from apsmodel.models.objective import Objective, Point
from apsmodel.models.one_sided import Linear, Truncated
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.trial import ModelStepper, Trial, evaluated
from apsmodel.subsolvers.one_row import OneRowRoute

_ACCURACY = 1e-10  # of a regulariser that has no closed-form prox


class OneSidedStepper:
    """Steps on the loss's tangent, cut off at `floor` if there is one.

    Such a model says nothing of a kink, so its trials leave it out, and the verdict brings its own.
    """

    def __init__(
        self, objective: Objective, floor: float | None, subsolver: str, penalty: Penalty | None
    ) -> None:
        model = Linear(objective) if floor is None else Truncated(objective, floor)
        self._stepper = ModelStepper(model, OneRowRoute(subsolver), _ACCURACY, penalty)

    def trial(self, point: Point, gamma: float) -> Trial:
        """The model's step."""
        found = evaluated(self._stepper.objective, self._stepper.trial(point, gamma))
        return replace(found, model=None, subproblem=None, multipliers=[])
