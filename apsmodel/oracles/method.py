"""How a run finds its steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from apsmodel.models.objective import Objective, Point
from apsmodel.steps.one_sided import OneSidedStepper
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.trial import Stepper

LOOSE, TIGHT = 0.02, 1e-10  # a subproblem's duality gap as a share of its decrease

Batch = Callable[[], Any]  # gives the latest batch, as a user's model takes it


@dataclass(frozen=True)
class Method:
    """The form, the subsolver and the tolerances. `demand` is the σ/2 of the rule's test.

    Attributes
    ----------
    model, floor
        The name of a one-sided model that takes the steps, and the lower bound at which it is cut off.
    users : callable or None
        Makes the stepper of the user's own model. With either, the form serves only the verdict.
    """

    form: str
    subsolver: str = "auto"
    accelerate: bool = True
    tol: float | None = None
    demand: float = 0.25
    rejects_small: bool = False  # the rule has an eps_rej, so ‖d‖ must be in the user's units
    rtol: float | None = None
    momentum: float = 0.0
    model: str = ""
    floor: float | None = None
    users: Callable[[Objective, Point, Batch | None], Stepper] | None = None

    @property
    def follows_form(self) -> bool:
        """Whether the steps are those of the form's model."""
        return not (self.model or self.users)

    def own_stepper(
        self, objective: Objective, start: Point, penalty: Penalty | None, batch: Batch | None = None
    ) -> Stepper | None:
        """The stepper of a model that is not the form's."""
        if self.users is not None:
            return self.users(objective, start, batch)
        subsolver = "auto" if objective.structure.black_boxes else self.subsolver
        return OneSidedStepper(objective, self.floor, subsolver, penalty) if self.model else None

    @property
    def accuracy(self) -> float:
        """How well subproblems are solved."""
        return LOOSE if self.accelerate else TIGHT
