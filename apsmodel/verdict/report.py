"""What an oracle tells the judge after an iteration, and what it may be told in return."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.scheme.loop import Step
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import Penalty
from apsmodel.steps.rounding import Rounding
from apsmodel.steps.trial import ModelStepper, Trial
from apsmodel.structure.structure import Structure


@dataclass(frozen=True)
class Outcome:
    """Where a run ended. `multipliers` maps a part to its multiplier and argument."""

    x: Array
    fun: float
    stationarity: float
    violation: float
    subsolver: str
    multipliers: dict[int, tuple[Array, Array]]


# Minimises a structure from a point within a number of iterations, with the default method.
Minimiser = Callable[[Structure, Array, int], tuple[Ending, Outcome]]


class Workings(NamedTuple):
    """The model on which points are tested, the run's sizes, and the γ that suits that model.

    `plain` is the form's own model in the user's units, if that is another.
    """

    stepper: ModelStepper
    rounding: Rounding
    natural: float
    plain: ModelStepper | None = None


@dataclass(frozen=True)
class Report:
    """One iteration, as its oracle saw it.

    Attributes
    ----------
    point, best : Point or None
        The iterate, and the best so far, on all the data. None in a run on samples.
    workings : Workings or None
        None where there is no model of the whole objective: on samples, or with a black box.
    trials : sequence of Trial
        This iteration's, with the one that was proposed first.
    rest : Ending or None
        Set when the oracle can find no more. The run ends so unless the judge finds better.
    final : bool
        Whether that rest ends the run even with no test asked for.
    subgradients : float or None
        The norm of a convex combination of nearby subgradients, when it is small enough to certify `best`.
    """

    step: Step
    point: Point | None
    best: Point | None
    penalty: Penalty | None = None
    workings: Workings | None = None
    trials: Sequence[Trial] = ()
    rest: Ending | None = None
    final: bool = False
    subgradients: float | None = None


class Resume(NamedTuple):
    """The run goes on. `descent` is a step that it missed, and None means that the penalty has changed.

    A step that `restores` feasibility is taken even by a run that is not accelerated.
    """

    descent: Trial | None = None
    restores: bool = False


class Answer(NamedTuple):
    """The run ends at this point, in place of the oracle's best. `trial` has the multipliers there."""

    ending: Ending
    point: Point
    trial: Trial | None = None
    stationarity: float | None = None


Decision = Answer | Ending | Resume | None


def outcome_at(
    objective: Objective,
    point: Point,
    subsolver: str,
    trial: Trial | None = None,
    stationarity: float = math.inf,
) -> Outcome:
    """What is known at a point that has not been tested, with the multipliers of a trial near it."""
    multipliers = {}
    if trial is not None and trial.model is not None:
        for i, u in zip(trial.model.parts, trial.multipliers, strict=True):
            multipliers[i] = u * objective.scales.get(i, 1.0), point.arguments[i]
    return Outcome(point.x, point.fun, stationarity, objective.violation(point), subsolver, multipliers)
