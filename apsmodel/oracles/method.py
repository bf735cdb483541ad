"""How a run finds its steps."""

from __future__ import annotations

from dataclasses import dataclass

from apsmodel.steps.trial import Stepper

LOOSE, TIGHT = 0.02, 1e-10  # a subproblem's duality gap as a share of its decrease


@dataclass(frozen=True)
class Method:
    """The form, the subsolver and the tolerances. `demand` is the σ/2 of the rule's test."""

    form: str
    subsolver: str = "auto"
    accelerate: bool = True
    tol: float | None = None
    demand: float = 0.25
    rejects_small: bool = False  # the rule has an eps_rej, so ‖d‖ must be in the user's units
    stepper: Stepper | None = None  # the user's own model, which leaves ours only the stationarity test
    rtol: float | None = None

    @property
    def accuracy(self) -> float:
        """How well subproblems are solved."""
        return LOOSE if self.accelerate else TIGHT
