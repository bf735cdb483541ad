"""The evidence that a point is stationary.

A point passes on one of three grounds, and never because some steps failed to go down.

1. **A lower bound.** The terms cannot be negative, and they are zero to rounding.
2. **Multipliers.** They leave a residual in the optimality conditions that is small in every coordinate,
   against the sizes of the forces that cancel in it.
3. **Newton's decrement.** The model with the Lagrangian's Hessian promises a decrease that is at rounding.

Where the Hessian cannot join the subproblem, the third becomes the decrement along the gradient mapping.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError, SubsolverError
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.objective import Point
from apsmodel.steps.active import normals
from apsmodel.steps.curvature import Reduced, Shifted, curvature_of
from apsmodel.steps.lagrangian import Lagrangian
from apsmodel.steps.rounding import CLEAR, EPS
from apsmodel.steps.trial import Trial, evaluated, moved_to
from apsmodel.subsolvers.route import Route
from apsmodel.verdict import damping
from apsmodel.verdict.descent import search_along
from apsmodel.verdict.report import Workings
from apsmodel.verdict.roughness import Roughness, roughness
from apsmodel.verdict.tolerances import Tolerances

_UNSTEADY = 0.3  # curvature that changes by this share over Newton's step does not describe that step
_RECHECKS = 3  # Newton's steps over which unsteady curvature is followed
_NOISE_MARGIN = 10.0  # a few samples understate the noise
_RUNGS, _RUNG = 30, 1e3  # the search for the γ that curvature allows a gradient step


class Verdict(Enum):
    """What the evidence shows."""

    STATIONARY = auto()
    DESCENT = auto()  # the finding's trial leads lower
    BLOCKED = auto()  # the model promises a decrease, and the objective does not give it
    UNSOLVED = auto()  # no subsolver could answer


@dataclass(frozen=True)
class Finding:
    """A verdict, with the decrease that is left and the trial that shows it.

    `curvature` is that at the point, if it was needed. `undamped` is the trial of the least damped model.
    """

    verdict: Verdict
    left: float = math.inf
    trial: Trial | None = None
    curvature: Reduced | Shifted | None = None
    undamped: Trial | None = None


class Certificate:
    """Examines the points of one run."""

    def __init__(self, workings: Workings, tolerances: Tolerances) -> None:
        self.workings, self.tolerances = workings, tolerances
        stepper = workings.stepper
        # The subsolver that the user named need not take curvature, or so little damping.
        self.stepper = stepper if stepper.route.choice == "auto" else stepper.on(Route())
        self.model, self.objective = stepper.model, stepper.objective

    def examine(self, point: Point, witness: Trial | None = None) -> Finding:
        """Judge the point. `witness` is a trial of the model from there, or from a point no lower."""
        witness = witness or self._solved(point, self.workings.natural, self.stepper.metric)
        if witness is None:
            return Finding(Verdict.UNSOLVED)
        if self.tolerances.at_lower_bound(point, witness):
            return Finding(Verdict.STATIONARY, point.size, witness)
        finding = self._by_multipliers(witness) or self._by_decrement(point, witness, _RECHECKS)
        if finding.verdict is Verdict.STATIONARY and self.objective.differenced:
            return self._if_smooth(point, finding)
        return finding

    def lagrangian(self, point: Point, trial: Trial) -> Lagrangian:
        """What the model leaves out at the point, with the trial's multipliers."""
        rounding = self.workings.rounding
        floor = EPS * self.tolerances.local_scale(trial)
        return Lagrangian(self.model, point, trial.multipliers, rounding.typical(point), floor)

    def curvature(self, point: Point, trial: Trial) -> Reduced | Shifted:
        """Its Hessian on the trial's active set."""
        return curvature_of(self.lagrangian(point, trial), trial)

    def _by_multipliers(self, trial: Trial) -> Finding | None:
        """Weak duality bounds what the model can gain, with only the least damping in place of its own."""
        assert trial.subproblem is not None
        left = replace(trial.subproblem, curvature=None).decrease(trial.step) + _gap(trial)
        tolerances = self.tolerances
        tried = trial.decrease <= tolerances.worth(trial) and left <= tolerances.rounding(trial)
        if trial.jumps or not (tried or tolerances.negligible(trial, left)):
            return None
        if damping.is_balanced(self.stepper, trial, self.tolerances):
            return Finding(Verdict.STATIONARY, left, trial, undamped=trial)
        return None

    def _by_decrement(self, point: Point, witness: Trial, rechecks: int) -> Finding:
        """A model that has needed no Hessian so far, as Gauss-Newton's or a sharp one, is tried without."""
        first = None
        if not (self.model.has_slope or _is_curved(witness)):
            first = self._decrement(point, witness, None, self.model.exact)
            if self.model.exact or first.verdict in (Verdict.STATIONARY, Verdict.DESCENT):
                return first
        curvature = self.curvature(point, witness)
        lagrangian, B = curvature.lagrangian, curvature.matrix
        implicit = B is None and isinstance(curvature, Shifted)
        found = Finding(Verdict.UNSOLVED)
        if not implicit:
            found = self._decrement(point, witness, B, True, lagrangian)
        if found.verdict is Verdict.UNSOLVED:
            found = self._along_gradient_mapping(point, lagrangian)
        if found.verdict is Verdict.STATIONARY and B is not None and lagrangian.exact:
            found = self._if_steady(found, lagrangian, B, rechecks)
        elif found.verdict is Verdict.STATIONARY and not lagrangian.exact and curvature.downhill():
            # No minimum has such a Hessian. If the differences are wrong, they must not hide a slope.
            found = self._freed(found, None) or found
        elif found.verdict is Verdict.BLOCKED and rechecks and _lets_go(lagrangian, witness, found.trial):
            return self._by_decrement(point, found.trial or witness, 0)
        undamped = (first and first.undamped) or found.undamped
        return replace(found, curvature=curvature, undamped=undamped)

    def _decrement(
        self,
        point: Point,
        witness: Trial,
        B: Matrix | None,
        thorough: bool,
        lagrangian: Lagrangian | None = None,
    ) -> Finding:
        """Solve the model with the least damping. Where rounding spoils that, `thorough` adds a little."""
        found, undamped = Finding(Verdict.UNSOLVED), None
        for gamma, metric, last_resort in damping.ladder(self.stepper, point, witness, B, self.tolerances):
            if last_resort and found.verdict is Verdict.BLOCKED:
                break
            trial = self._solved(point, gamma, metric, B)
            if trial is None or self.tolerances.is_unreliable(trial):
                continue
            undamped = undamped or trial
            found = replace(self._tested(trial, lagrangian), undamped=undamped)
            if found.verdict is not Verdict.BLOCKED or not thorough:
                break
        if (
            thorough
            and found.verdict is Verdict.BLOCKED
            and found.trial
            and _gap(found.trial) >= found.left / 2
        ):
            return replace(
                found, verdict=Verdict.STATIONARY
            )  # nothing is left but a duality gap that is reliable
        return found

    def _tested(self, trial: Trial, lagrangian: Lagrangian | None) -> Finding:
        """A promise that is not negligible is tried. If it fails, only rounding or noise can excuse it."""
        tolerances, left = self.tolerances, trial.predicted + _gap(trial)
        if tolerances.negligible(trial, left):
            return Finding(Verdict.STATIONARY, left, trial)
        blurred = left <= tolerances.rounding(trial) or self._is_lost_in_noise(trial, lagrangian, left)
        worth = tolerances.worth(trial)
        if left <= worth and not blurred:  # a subsolver could gain as much just by missing the sets
            there, sets = evaluated(self.objective, trial).point, self.objective.sets
            inside = there is not None and not self.objective.outside(there, sets)
            blurred, worth = True, left / 2 if inside else worth
        lower = search_along(self.stepper, trial, worth, shorten=not blurred)
        if lower is not None:
            return Finding(Verdict.DESCENT, max(left, lower.decrease), lower)
        return Finding(Verdict.STATIONARY if blurred else Verdict.BLOCKED, left, trial)

    def _is_lost_in_noise(self, trial: Trial, lagrangian: Lagrangian | None, left: float) -> bool:
        """Whether the promise fails, and errors inside the functions, bounded or measured, can hide it."""
        if lagrangian is None or evaluated(self.objective, trial).decrease > left / 2:
            return False
        if left <= _NOISE_MARGIN * lagrangian.rounding():
            return True
        if lagrangian.exact or left > _NOISE_MARGIN * self.tolerances.noisiest(trial):
            return False
        noise, smooth = self._roughness(lagrangian, trial)
        return smooth and left <= _NOISE_MARGIN * noise

    def _along_gradient_mapping(self, point: Point, lagrangian: Lagrangian) -> Finding:
        """The plain step's promise, at the γ that the curvature along that step allows."""
        gamma, top, found = (
            self.workings.natural,
            self.workings.natural / damping.LEAST,
            Finding(Verdict.UNSOLVED),
        )
        for _ in range(_RUNGS):
            if (trial := self._solved(point, gamma, self.stepper.metric)) is None:
                break
            assert trial.subproblem is not None
            bend = abs(float(trial.step @ (lagrangian.hessian @ trial.step)))
            promising = not self.tolerances.negligible(trial, trial.predicted)
            if promising and trial.jumps:  # the step jumps, so the curvature is the secant's
                bend = max(bend, 2 * (trial.predicted - evaluated(self.objective, trial).decrease))
            allowed = trial.length**2 / bend if bend else math.inf
            if promising and allowed < gamma / 2 and not trial.decrease > self.tolerances.worth(trial):
                gamma = top = allowed
                continue
            found = self._tested(trial, lagrangian)
            if found.verdict is not Verdict.STATIONARY or gamma >= min(allowed / 4, top):
                return replace(found, undamped=trial)
            gamma = min(allowed, top, _RUNG * gamma if trial.length else top)
        return found

    def _if_steady(self, found: Finding, lagrangian: Lagrangian, B: Matrix, rechecks: int) -> Finding:
        """Beside a singularity, as of a root at zero, a huge curvature holds over no distance at all.

        So where the Hessian changes over Newton's step, the step's end must pass too, and the model must find
        nothing without the curvature of those unknowns.
        """
        trial, program = found.trial, self.objective.program
        assert trial is not None
        point, there = trial.origin, evaluated(self.objective, trial).point
        if there is None or math.isnan(there.fun) or not lagrangian.cotangents or (there.x == point.x).all():
            return found
        here = lagrangian.hessian @ trial.step
        ahead = program.hessian_product(there.tape, lagrangian.cotangents, lagrangian.outer) @ trial.step
        unsteady = np.abs(ahead - here) > _UNSTEADY * np.abs(here) + CLEAR * EPS * (
            abs(B) @ np.abs(trial.step)
        )
        if not unsteady.any():
            return found
        mask = sp.diags_array(1.0 - unsteady)
        if freed := self._freed(found, mask @ B @ mask):
            return freed
        again = self._by_decrement(there, trial, rechecks - 1) if rechecks else found
        if again.verdict is Verdict.DESCENT and again.trial is not None and again.trial.point is not None:
            return replace(again, trial=moved_to(self.objective, point, again.trial.point, trial.gamma))
        return found if again.verdict is Verdict.STATIONARY else again

    def _freed(self, found: Finding, B: Matrix | None) -> Finding | None:
        """A descent that the model finds with less curvature than it had."""
        assert found.trial is not None
        freed = self._decrement(found.trial.origin, found.trial, B, False)
        if freed.verdict is not Verdict.DESCENT or freed.trial is None:
            return None
        return freed if freed.trial.decrease > self.tolerances.worth(found.trial) else None

    def _if_smooth(self, point: Point, found: Finding) -> Finding:
        """Differences blur a kink into a minimum, so the values must show that there is none."""
        assert found.trial is not None
        smooth = self._roughness(self.lagrangian(point, found.trial), found.trial).smooth
        return found if smooth else replace(found, verdict=Verdict.BLOCKED)

    def _roughness(self, lagrangian: Lagrangian, trial: Trial) -> Roughness:
        """Measured once for each point."""
        cache, tolerances = lagrangian.point.cache, self.tolerances
        if Roughness not in cache:
            floor = EPS * tolerances.local_scale(trial)
            cache[Roughness] = roughness(lagrangian, floor, tolerances.noisiest(trial))
        return cache[Roughness]

    def _solved(
        self, point: Point, gamma: float, metric: Array | None, B: Matrix | None = None
    ) -> Trial | None:
        try:
            subproblem = replace(self.stepper.subproblem(point, gamma, B), metric=metric)
            return self.stepper.solve(point, subproblem)
        except (SubsolverError, np.linalg.LinAlgError):
            return None
        except ModelError:
            if B is None:
                raise
            return None  # not every atom has a subsolver beside a curvature matrix


def _lets_go(lagrangian: Lagrangian, witness: Trial, trial: Trial | None) -> bool:
    """Whether differences were taken along the witness's active set, and the trial has fewer active rows."""
    if lagrangian.exact or trial is None:
        return False
    before, after = (sum(rows.shape[0] for rows in normals(t, lagrangian.size)) for t in (witness, trial))
    return after < before


def _is_curved(trial: Trial) -> bool:
    return trial.subproblem is not None and trial.subproblem.curvature is not None


def _gap(trial: Trial) -> float:
    return trial.gap if trial.gap < math.inf else 0.0
