"""What a run says when it ends."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from apsmodel.language.expression import walk
from apsmodel.language.names import function_name
from apsmodel.language.nodes import Mark
from apsmodel.language.opaque import Opaque
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.scheme.run import Ending
from apsmodel.verdict.tolerances import LOOSEST

_LISTED = 4  # unknowns that a message names

CONVERGED = Ending("converged", "The point is stationary, to the accuracy that can be computed.")
SOLVED = Ending("converged", "The constraints hold, and there is no objective to lower.")
BY_SUBGRADIENTS = Ending(
    "converged", "Subgradients taken right beside x have a combination that nearly vanishes."
)
UNBOUNDED = Ending(
    "unbounded",
    "The objective keeps falling as x grows without limit. Check the signs of its terms, or add a bound or a "
    "regulariser.",
)
INFEASIBLE = Ending(
    "infeasible",
    "Least squares on the constraints alone, from here and from other starts, finds no point that meets "
    "them. Either they have no common point, or it lies elsewhere: check them, or try another start.",
)
LOST_FEASIBILITY = Ending(
    "stalled",
    "The constraints can be met, and result.x meets them, but the objective keeps drawing the iterates away. "
    "Bound the unknowns, or rescale the constraints.",
)
DIVERGING = Ending(
    "stalled",
    "The iterates diverge, and result.x is the best of them. The rule's step is too large for this problem: "
    "lower it, or use the default rule.",
)
UNSOLVED = Ending(
    "stalled",
    "The subproblems cannot be solved accurately enough to go on. Rescale the unknowns, or try another "
    "subsolver.",
)
IDLE = Ending(
    "stalled",
    "The iterations make no progress, and the point is not stationary. If you set the rule, its step or "
    "eps_rej may not suit the problem: try the default.",
)
ILL_CONDITIONED = Ending(
    "stalled",
    "The steps are below rounding, yet Newton's step would still lower the objective: the problem is too "
    "badly scaled for the plain scheme. Rescale the unknowns, or use accelerate=True with APS.",
)
UNCERTIFIED = Ending(
    "stalled",
    "The objective has stopped falling, but its subgradients do not show that x is stationary. Check that "
    "they match the function, and that it is weakly convex and free of noise.",
)
UNTESTED = Ending(
    "stalled",
    "The subgradient method has stopped making progress, and alone it cannot show that x is stationary. "
    "Raise inner_steps, or leave rule and accelerate at their defaults, which add a test.",
)
SUBGRADIENTS_STOPPED = Ending(
    "stalled",
    "The subgradient method has stopped making progress short of a stationary point. Raise inner_steps, "
    'or use subsolver="auto".',
)
OWN_STEPS_STOPPED = Ending("stalled", "The model's steps have stopped with more still to gain. Check them.")


def too_few_cuts(cuts: int) -> Ending:
    """The end for a black box with more unknowns than the bundle has subgradients."""
    return Ending(
        "stalled",
        f"The objective has stopped falling, and with this many unknowns {cuts} subgradients do not show "
        "that x is stationary. Raise inner_steps for more accuracy, or write the function with atoms.",
    )


def within(share: float, limit: str) -> Ending:
    """Success to an accuracy that something other than rounding sets."""
    return Ending("converged", f"What is left to gain is below {share:.0e} of the objective, {limit}.")


FIRST_ORDER = within(LOOSEST, "where the first-order subsolver stops. To go further, set tol=0 and max_iter")


def meets_tol(measure: float, gamma: float) -> Ending:
    """Success by the paper's test."""
    return Ending("converged", f"‖d‖ = {measure:.1e} meets tol, at γ = {gamma:.3g}, where the model holds.")


def unpredictable(objective: Objective) -> Ending:
    """The end at a kink that the model does not have, in noise, or with a wrong derivative."""
    nodes = walk([objective.structure.objective, *objective.structure.constraints])
    calls = [node for node in nodes if isinstance(node, Opaque)]
    causes = []
    if any(node.derivative is not None for node in calls):
        causes.append("Check the jac or grad that you gave.")
    if hidden := [node for node in calls if node.reason and not node.place]:
        causes.append(
            f"{function_name(hidden[0])} could not be traced, because {hidden[0].reason}, so it is taken as "
            "smooth. If it has a kink, put an atom around its smooth part, as in Norm1(Residual(c))."
        )
    elif hidden := [node for node in calls if node.reason]:
        causes.append(
            f"{_listed_calls(hidden)} cannot be traced, so it is taken as smooth and differenced. If it has "
            "a kink, write that part with NumPy outside the call. If it is noisy, tighten its tolerances."
        )
    elif any(isinstance(node, Mark) and not hasattr(node, "excuse") for node in nodes) or calls:
        causes.append("There may be a kink inside Residual or Smooth (write it with an atom), or noise.")
    else:
        causes.append("There may be a kink that is not kept exact, or rounding. Try rescaling the unknowns.")
    return Ending(
        "stalled",
        " ".join(
            ["The objective does not fall as its derivatives predict, however short the step.", *causes]
        ),
    )


def _listed_calls(nodes: Sequence[Opaque]) -> str:
    calls = dict.fromkeys(f"{function_name(node)} on {node.place}" for node in nodes)
    return f"The call of {' or '.join(list(calls)[:_LISTED])}"


def at_edge(objective: Objective, x: Array, blocked: Array, beyond: Array) -> Ending:
    """The end against a region where the objective is not defined, of which `beyond` is a point."""
    term, names = objective.undefined(beyond), named(objective.structure.layout, x, blocked)
    place = f" on {term.place}" if isinstance(term, Opaque) and term.place else ""
    return Ending(
        "stalled",
        f"The run is at the edge of the objective's domain in {names}: just beyond it, {term}{place} is not "
        "finite, yet the slope points that way. Write that edge as a bound or a constraint.",
    )


def undetermined(layout: Layout, x: Array, running: Array) -> Ending:
    """The end for unknowns that run off."""
    return Ending(
        "stalled",
        f"The objective levels off while some unknowns keep moving, so they are not determined: "
        f"{named(layout, x, running)}. Its least value along this path is never reached. Try another "
        "start, or add a bound or a regulariser.",
    )


def above_tol(measure: float, tol: float) -> Ending:
    """The end when rounding comes before the tolerance."""
    return Ending(
        "stalled",
        f"Rounding allows no further decrease, and ‖d‖ = {measure:.1e} is still above tol = {tol:g}, or the "
        "sixth of it that a model needs. The point is as good as floating point allows: raise tol, or leave "
        "it out.",
    )


def with_gain(ending: Ending, gain: float) -> Ending:
    """An end at a point from which the judge's own step goes lower."""
    return ending._replace(message=f"{ending.message} Another step would lower the objective by {gain:.1e}.")


def with_violation(ending: Ending, violation: float) -> Ending:
    """An end short of success, at a point outside the constraints."""
    return ending._replace(message=f"{ending.message} The point violates the constraints by {violation:.2g}.")


def named(layout: Layout, x: Array, entries: Array) -> str:
    """These entries of the flat unknown in the user's names, with their values."""
    names = []
    for j in entries[:_LISTED]:
        variable, part = next((v, part) for v, part in layout.slices.items() if part.start <= j < part.stop)
        index = (
            ", ".join(map(str, np.unravel_index(j - part.start, variable.shape))) if variable.shape else ""
        )
        names.append(f"{variable}{f'[{index}]' if index else ''} = {x[j]:.6g}")
    more = len(entries) - _LISTED
    return ", ".join(names) + (f" and {more:,} more" if more > 0 else "")
