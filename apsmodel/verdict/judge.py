"""One judge for every run. It reads each iteration's report, and says whether the run ends, and how."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from apsmodel.models.objective import Objective, Point
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import ACCEPTABLE
from apsmodel.verdict import endings, runaway
from apsmodel.verdict.certificate import Certificate, Finding, Verdict
from apsmodel.verdict.conclusion import Conclusion
from apsmodel.verdict.epsilon import Epsilon
from apsmodel.verdict.feasibility import Feasibility
from apsmodel.verdict.report import Answer, Decision, Minimiser, Outcome, Report, Resume, outcome_at
from apsmodel.verdict.schedule import Schedule
from apsmodel.verdict.tolerances import Tolerances

_CHECK_ITERATIONS = 40  # of the run that checks a point of a black box
_CHECK_GAIN = 1e-10  # the share of the objective that it may gain
_CHECK_START = 1e-4  # at a least value of zero, this share of the start's stands in


@dataclass(frozen=True)
class Standard:
    """What a run is held to.

    Attributes
    ----------
    tol, rtol : float or None
        The user's. A `tol` of 0 asks for no test.
    accelerated : bool
        Whether the oracle takes points that the judge finds.
    proximal_point : bool
        Whether the steps minimise the objective itself, so that d is a subgradient at their end.
    """

    tol: float | None = None
    rtol: float | None = None
    accelerated: bool = True
    proximal_point: bool = False


class Judge:
    """Judges runs on all the data, by any model or subsolver. `minimise` serves its own nested solves."""

    def __init__(self, objective: Objective, start: Point, standard: Standard, minimise: Minimiser) -> None:
        self.objective, self.standard, self._minimise = objective, standard, minimise
        self._path, self._schedule = runaway.Path(start), Schedule(standard.rtol or 0.0, standard.accelerated)
        self._epsilon = Epsilon(standard.tol, standard.proximal_point) if standard.tol else None
        self._certificate: Certificate | None = None
        self._feasibility: Feasibility | None = None
        self._last: Report | None = None
        self._answer: Answer | None = None  # in place of the oracle's best
        self._left: float | None = None  # what the last test found to gain, as a share of the scale

    def review(self, report: Report) -> Ending | Resume | None:
        """The end of the run, something for its oracle to take up, or None."""
        self._last, self._answer = report, None
        if report.final or self.standard.tol == 0:
            return report.rest if report.final else None
        self._follow(report)
        decision = (
            self._ran_away(report)
            or (self._feasibility and self._feasibility.solved(report, self.standard.accelerated))
            or (self._epsilon and self._epsilon.met(report))
            or self._came_to_rest(report)
        )
        if isinstance(decision, Answer):
            self._answer = decision
            return decision.ending
        if isinstance(decision, Resume):
            self._schedule.resumed(decision)
        return decision

    def conclude(self, ending: Ending, outcome: Outcome) -> tuple[Ending, Outcome]:
        """The ending and the oracle's outcome, with what the judge knows of them."""
        if (answer := self._answer) is not None:
            outcome = outcome_at(self.objective, answer.point, outcome.subsolver, answer.trial)
        if (stationarity := self._stationarity()) is not None:
            outcome = replace(outcome, stationarity=stationarity)
        tested = self._last is not None and self._last.point is not None and self.standard.tol != 0
        cut_short = tested and (
            ending.status in ("max_iter", "time_limit") or ending.message.startswith(endings.IDLE.message)
        )
        if cut_short and len(grown := np.flatnonzero(self._path.grown(outcome.x))):
            seen = endings.undetermined(self.objective.structure.layout, outcome.x, grown)
            ending = ending._replace(message=f"{ending.message} {seen.message}")
        if outcome.violation > ACCEPTABLE and ending.status not in ("converged", "infeasible", "unbounded"):
            ending = endings.with_violation(ending, outcome.violation)
        return ending, outcome

    def _stationarity(self) -> float | None:
        if self._answer is not None and self._answer.stationarity is not None:
            return self._answer.stationarity
        if self._epsilon is not None:
            return self._epsilon.measure
        return self._schedule.on_offer(self._last) if self._left is None and self._last else self._left

    def _follow(self, report: Report) -> None:
        workings, point, standard = report.workings, report.point, self.standard
        if workings and not (self._certificate and self._certificate.workings is workings):
            rtol = standard.rtol or 0.0
            tolerances = Tolerances(self.objective, workings.rounding, rtol, standard.accelerated)
            self._certificate = Certificate(workings, tolerances)
        if report.penalty and not (self._feasibility and self._feasibility.penalty is report.penalty):
            self._feasibility = Feasibility(report.penalty, self._path.start, self._minimise)
        if point is not None and report.step.accepted:
            self._path.follow(point)
        if point is not None and self._feasibility is not None:
            self._feasibility.follow(point)

    def _ran_away(self, report: Report) -> Decision:
        """Unbounded, if feasible points have gone far, and the objective on all the data is still falling."""
        step, point, path, feasibility = report.step, report.point, self._path, self._feasibility
        if point is None or not (step.accepted and path.is_far(step.x, point.fun)):
            return None
        if not point.fun <= path.start.fun and (feasibility is None or not self.standard.accelerated):
            return endings.DIVERGING
        if feasibility and not (feasibility.last and feasibility.penalty.holds_to_rounding(point)):
            return feasibility.restore(report, feasibility.last or path.start)
        if not path.has_levelled(point):
            return endings.UNBOUNDED
        return endings.undetermined(self.objective.structure.layout, point.x, path.gone(point.x))

    def _came_to_rest(self, report: Report) -> Decision:
        """When little seems left to gain, the certificate decides, if there is a model of the whole."""
        certificate = self._certificate if report.workings else None
        if not self._schedule.is_due(report, certificate.tolerances if certificate else None):
            return None
        if certificate is not None:
            return self._examined(report, certificate)
        best = report.best
        assert best is not None
        if self._feasibility is not None and not self._feasibility.penalty.feasible(best):
            return self._feasibility.mend(report, best)
        if report.subgradients is not None:
            return Answer(endings.BY_SUBGRADIENTS, best, stationarity=report.subgradients)
        own_steps = report.rest is endings.OWN_STEPS_STOPPED
        return (own_steps and self._checked_by_bundle(best)) or report.rest

    def _examined(self, report: Report, certificate: Certificate) -> Decision:
        point = report.best if report.rest else report.point
        assert point is not None
        finding = certificate.examine(point, self._schedule.witness)
        if finding.verdict is Verdict.DESCENT:
            self._left = None
            return self._descended(report, finding, point)
        if finding.trial is not None:
            self._left = certificate.tolerances.share(finding.trial, finding.left)
        conclusion = Conclusion(certificate, finding, point, self._path, self._minimise)
        if (objection := conclusion.objection(report, self._feasibility)) is not None:
            return objection
        if self._epsilon is not None:
            return self._epsilon.refined(certificate, point, report.step.gamma)
        return conclusion.success()

    def _descended(self, report: Report, finding: Finding, point: Point) -> Decision:
        """The certificate has found a lower point. The run goes on, unless it has shown that it cannot."""
        trial, penalty = finding.trial, report.penalty
        assert trial is not None
        if penalty and trial.model and penalty.steer(trial.model, point.x, trial.step, trial.predicted):
            return Resume()  # the step gained by leaving the constraints
        if (ending := self._schedule.exhausted(report)) is None:
            return Resume(trial)
        if self._feasibility is not None and not self._feasibility.penalty.feasible(point, ACCEPTABLE):
            return self._feasibility.mend(report, point)
        return endings.with_gain(ending, trial.decrease)

    def _checked_by_bundle(self, best: Point) -> Answer | None:
        """A user's own steps on a black box pass if the default method, from there, gains next to nothing."""
        ending, outcome = self._minimise(self.objective.structure, best.x, _CHECK_ITERATIONS)
        allowed = _CHECK_GAIN * (best.size + _CHECK_START * self._path.start.size)
        passed = ending.status == "converged" and best.fun - outcome.fun <= allowed
        return Answer(ending, best, stationarity=outcome.stationarity) if passed else None
