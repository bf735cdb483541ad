"""From the certificate's finding at a point to the end of the run, or to a way on.

Stationarity is not enough. A success is also away from the edge of the domain, no saddle that can be seen,
feasible, and not on its way to infinity.
"""

from __future__ import annotations

from dataclasses import replace

from apsmodel.models.objective import Point
from apsmodel.steps.penalty import FEASIBLE
from apsmodel.steps.rounding import CLEAR, EPS
from apsmodel.steps.trial import Trial, evaluated
from apsmodel.verdict import edges, endings, runaway
from apsmodel.verdict.certificate import Certificate, Finding, Verdict
from apsmodel.verdict.descent import off_saddle, off_symmetry
from apsmodel.verdict.feasibility import Feasibility
from apsmodel.verdict.report import Answer, Decision, Minimiser, Report, Resume
from apsmodel.verdict.restoration import in_sets
from apsmodel.verdict.sides import across_kinks
from apsmodel.verdict.tolerances import LOOSEST

_FAIR = 4.0  # a point off the model's step must gain this many times the least that is worth going on for


class Conclusion:
    """What follows when the certificate has found no descent at a point."""

    def __init__(
        self,
        certificate: Certificate,
        finding: Finding,
        point: Point,
        path: runaway.Path,
        minimise: Minimiser,
    ) -> None:
        self._minimise = minimise
        self.certificate, self.finding, self.point, self.path = certificate, finding, point, path
        self.objective, self.tolerances = certificate.objective, certificate.tolerances
        self.stationary = finding.verdict is Verdict.STATIONARY

    def objection(self, report: Report, feasibility: Feasibility | None) -> Decision:
        """Whatever stands between the point and plain success."""
        trial = self.finding.trial
        if trial is not None and (
            found := self._at_edge(trial) or self._lower_nearby(trial) or self._across(trial)
        ):
            return found
        if feasibility is not None and (found := self._constraints(report, feasibility)):
            return found
        if trial is None or trial.model is None or not in_sets(self.objective, self.point):
            return endings.UNSOLVED
        if feasibility is not None and feasibility.penalty.reset(trial.model, trial.multipliers):
            return Resume()
        return self._run_off(trial) or (None if self.stationary else endings.unpredictable(self.objective))

    def success(self) -> Answer:
        """The answer, when there is no objection."""
        trial, point, tolerances = self.finding.trial, self.point, self.tolerances
        assert trial is not None
        if tolerances.accelerated and trial.point is not point:
            # The last step's decrease is too small to see, but it adds digits to x, and lands on exact zeros.
            there, penalty = evaluated(self.objective, trial).point, self.certificate.stepper.penalty
            allowed = _FAIR * EPS * tolerances.sizes.measure(trial)[0]
            if there is not None and self.objective.difference(point, there) >= -allowed:
                misses = [self.objective.outside(each, self.objective.sets) for each in (point, there)]
                feasible = misses[1] <= max(misses[0], FEASIBLE) and (
                    penalty is None or penalty.feasible(there)
                )
                point = there if feasible else point
        share = tolerances.share(trial, self.finding.left)
        if tolerances.rtol and share > CLEAR * EPS:
            return Answer(endings.within(tolerances.rtol, "as rtol asks"), point, trial, share)
        return Answer(
            endings.FIRST_ORDER if trial.precision >= LOOSEST else endings.CONVERGED, point, trial, share
        )

    def _at_edge(self, trial: Trial) -> Decision:
        """A promise that rounding has excused may have failed because the objective is not defined there."""
        excused = self.finding.left > self.tolerances.enough(trial)
        if not excused or (step := edges.crossing(self.certificate, trial)) is None:
            return None
        x = trial.origin.x
        held = edges.culprits(self.objective, x, step)
        lower = edges.along_edge(self.certificate, trial, held) if self.tolerances.accelerated else None
        return Resume(lower) if lower else endings.at_edge(self.objective, x, held, x + step)

    def _lower_nearby(self, trial: Trial) -> Resume | None:
        """Saddles are stationary too, so only an accelerated run leaves them."""
        finding, point, stepper = self.finding, self.point, self.certificate.stepper
        if not (self.stationary and self.tolerances.accelerated and finding.undamped is not None):
            return None
        if self.objective.structure.affine or trial.claim == "minimum":  # its finder has seen the inertia
            return None
        at_start = point.fun == self.path.start.fun
        if trial.precision and finding.curvature is None and not at_start:
            return None  # a first-order subsolver does not show which constraints are active
        trial, worth = replace(trial, origin=point), _FAIR * self.tolerances.worth(trial)
        curvature = finding.curvature or self.certificate.curvature(point, trial)
        size = curvature.lagrangian.size
        lower = off_saddle(stepper, trial, curvature.downhill(), size, worth)
        if lower is None and at_start and not trial.step.any():
            lower = off_symmetry(stepper, trial, size, worth)
        return Resume(lower) if lower else None

    def _across(self, trial: Trial) -> Resume | None:
        """A model knows only one side of a kink that bends down."""
        size, worth = self.tolerances.sizes.typical(self.point), _FAIR * self.tolerances.worth(trial)
        lower = across_kinks(self.certificate.stepper, self.point, size, worth)
        return Resume(lower, restores=not self.tolerances.accelerated) if lower else None

    def _constraints(self, report: Report, feasibility: Feasibility) -> Decision:
        trial, penalty = self.finding.trial, feasibility.penalty
        if not penalty.feasible(self.point):
            binding = trial is None or trial.model is None or penalty.binds(trial.model, trial.multipliers)
            if (decision := feasibility.mend(report, self.point, binding)) is not None:
                return decision
        return Answer(endings.SOLVED, self.point, stationarity=0.0) if penalty.stands_alone else None

    def _run_off(self, trial: Trial) -> Decision:
        tolerances, objective = self.tolerances, self.objective
        if self.finding.left > tolerances.enough(trial) and self.path.has_plunged(self.point):
            return endings.UNBOUNDED
        if self.certificate.model.exact or tolerances.rtol:
            return None
        worth = _FAIR * tolerances.worth(trial)
        found = runaway.in_valley(
            objective, self.path, replace(trial, origin=self.point), worth, self._minimise
        )
        if not (isinstance(found, Trial) or len(found)) and self.stationary and trial.origin is self.point:
            found = runaway.on_plateau(objective, self.path, trial, worth)
        if isinstance(found, Trial):
            return Resume(found) if tolerances.accelerated else None
        return endings.undetermined(objective.structure.layout, self.point.x, found) if len(found) else None
