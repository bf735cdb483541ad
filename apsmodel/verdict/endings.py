"""How a run can end, and what is known of the point where it does."""

from __future__ import annotations

from dataclasses import dataclass

from apsmodel.linalg.linear import Array
from apsmodel.scheme.run import Ending
from apsmodel.steps.rounding import LOOSEST

PATIENCE = 200  # iterations without progress: enough to halve γ from any start down to rounding

CONVERGED = Ending("converged", "The point is stationary, to the accuracy that can be computed.")
NEARLY_CONVERGED = Ending(
    "converged",
    f"No step that the first-order subsolver can find gains more than {LOOSEST:g} of the objective's scale. "
    "To go further, set tol=0 and max_iter.",
)
UNBOUNDED = Ending(
    "unbounded",
    "The objective keeps falling as x grows without limit. Check the signs of its terms, or add a bound or a "
    "regulariser.",
)
LOCALLY_INFEASIBLE = Ending(
    "infeasible",
    "No step from here lowers the violation of the constraints. Either they have no common point, or this is "
    "a local minimum of the violation: check them, or try another start.",
)
STALLS = {
    "rough": "The objective does not fall as its derivatives predict, however short the step. Check any jac "
    "or grad that you gave. Otherwise there is a kink inside Residual or Smooth (write it with an atom), "
    "noise in the function, or the edge of its domain (add a bound).",
    "unsolved": "The subproblems cannot be solved accurately enough to go on. Rescale the unknowns, or try "
    "another subsolver.",
    "ill-conditioned": "The steps are below rounding, yet Newton's step would still lower the objective: the "
    "problem is too badly scaled for the plain scheme. Rescale the unknowns, or use accelerate=True with "
    "APS.",
    "diverging": "The iterates diverge, and result.x is the best of them. The rule's step is too large for "
    "this problem: lower it, or use the default rule.",
    "receding": "x grows without limit while the objective levels off, so its least value is never reached. "
    "Add a bound or a regulariser.",
    "idle": f"{PATIENCE} iterations made no progress. If you set the rule, its step or eps_rej may not suit "
    "the problem: try the default.",
}


@dataclass(frozen=True)
class Outcome:
    """Where a run ended. `multipliers` maps a part to its multiplier and argument."""

    x: Array
    fun: float
    stationarity: float
    violation: float
    subsolver: str
    multipliers: dict[int, tuple[Array, Array]]
