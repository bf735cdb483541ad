"""Several starts: draw them, run them, and rank their results."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from apsmodel.atoms import Box
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.scheme.result import Result
from apsmodel.scheme.run import INTERRUPTED
from apsmodel.solving.parallel import run_jobs
from apsmodel.structure.structure import Structure

_WIDE = 1e3  # bounds this many times wider than an entry's size say nothing of where a solution lies


def draw_starts(structure: Structure, x: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """x, and then points around it: inside the bounds and, if x is, inside the objective's domain."""
    objective, n, drawn = Objective(structure), x.size, count - 1
    lower, upper = _bounds(objective, objective.at(x))
    centre = np.clip(x, lower, upper)
    # The start may give each entry's units, or be an arbitrary small number. Half of the draws assume each.
    sizes = np.where(centre == 0, 1.0, np.abs(centre)), np.maximum(np.abs(centre), 1.0)
    boxed = upper - lower <= _WIDE * sizes[1]
    strata = rng.permuted(np.tile(np.arange(drawn), (n, 1)), axis=1).T  # a Latin hypercube
    defined = not math.isnan(objective.at(centre).fun)
    starts = [x]
    for k, stratum in enumerate(strata):
        point = centre + sizes[k % 2] * 2 ** rng.uniform(-1, 2) * rng.standard_normal(n)
        point = np.where(point < lower, 2 * lower - point, np.where(point > upper, 2 * upper - point, point))
        point = np.where(boxed, lower + (upper - lower) * (stratum + rng.random(n)) / drawn, point)
        point = np.clip(point, lower, upper)
        with contextlib.suppress(Exception):  # the run from there reports it
            for _ in range(30):
                if not (defined and math.isnan(objective.at(point).fun)):
                    break
                point = (point + centre) / 2
        starts.append(point)
    return starts


def _bounds(objective: Objective, point: Point) -> tuple[Array, Array]:
    """The bounds on single entries. The other sets are met by projecting the start."""
    lower, upper = np.full(objective.n, -math.inf), np.full(objective.n, math.inf)
    boxes = tuple(i for i in objective.sets if isinstance(objective.atoms[i], Box))
    for i, J in zip(boxes, objective.jacobians(point, boxes), strict=True):
        box, z = objective.atoms[i], point.arguments[i]
        if isinstance(box, Box) and isinstance(J, linear.Selection) and J.factors.all():
            shift = z.ravel() - J @ point.x
            ends = [
                (np.broadcast_to(end, z.shape).ravel() - shift) / J.factors for end in (box.lower, box.upper)
            ]
            np.maximum.at(lower, J.index, np.minimum(*ends))
            np.minimum.at(upper, J.index, np.maximum(*ends))
    return lower, upper


def is_feasible(status: str, violation: float) -> bool:
    """Whether a run ended inside the constraints, so that its objective can be compared with others'."""
    return status == "converged" or (status != "infeasible" and violation <= 1e-6)


def best_of(solve_from: Callable[[int], Result], count: int, executor: object) -> Result:
    """The best result over the starts, holding the others. If every start raises, so does this."""
    outcomes: dict[int, Result | Exception] = {}
    try:
        with contextlib.closing(run_jobs(solve_from, count, executor)) as finished:
            for k, outcome in finished:
                outcomes[k] = outcome
                if isinstance(outcome, Result) and outcome.message == INTERRUPTED.message:
                    raise KeyboardInterrupt
    except KeyboardInterrupt:
        if not any(isinstance(outcome, Result) for outcome in outcomes.values()):
            raise
        interrupted = True
    else:
        interrupted = False
    ordered = sorted(outcomes.items())
    errors = [(k, outcome) for k, outcome in ordered if isinstance(outcome, Exception)]
    if len(errors) == len(ordered):
        raise errors[0][1]
    best, *others = sorted((outcome for _, outcome in ordered if isinstance(outcome, Result)), key=_rank)
    best.others = others
    if interrupted:
        best.status, best.message = INTERRUPTED
    elif count > 1:
        best.message += _account(best, count, errors)
    return best


def _rank(result: Result) -> tuple[int, float]:
    if not is_feasible(result.status, result.violation):
        return 2, result.violation
    return int(not result.success), math.inf if math.isnan(result.fun) else result.fun


def _account(best: Result, count: int, errors: list[tuple[int, Exception]]) -> str:
    text = f" It is the best of {count} starts."
    lower = [
        other
        for other in best.others
        if is_feasible(other.status, other.violation) and other.fun < best.fun - 1e-6 * abs(best.fun)
    ]
    if lower:
        text += f" One got lower, to {lower[0].fun:.6g}, but ended as {lower[0].status!r}: see result.others."
    if errors:
        k, error = errors[0]
        text += f" {len(errors)} of them raised an error; start {k} raised {type(error).__name__}: {error}"
    return text
