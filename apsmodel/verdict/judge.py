"""One judge for every run. It reads each iteration's report, and says whether the run ends, and how."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from apsmodel.models.objective import Objective, Point
from apsmodel.scheme.run import Ending
from apsmodel.steps.penalty import ACCEPTABLE, EXACT, FEASIBLE, Penalty
from apsmodel.steps.rounding import CLEAR, EPS
from apsmodel.steps.trial import Trial, evaluated, land, moved_to, terms_of
from apsmodel.verdict import edges, endings, epsilon, runaway
from apsmodel.verdict.certificate import Certificate, Finding, Verdict
from apsmodel.verdict.descent import off_saddle, off_symmetry
from apsmodel.verdict.report import Minimiser, Outcome, Report, Resume, outcome_at
from apsmodel.verdict.restoration import in_sets, restored
from apsmodel.verdict.schedule import Schedule
from apsmodel.verdict.tolerances import LOOSEST, Tolerances

Decision = Ending | Resume | None

_RESTORATIONS = 4  # in one run
_SLOW, _CRAWL = 10, 50  # iterations on equations without halving: then accept less; then try least squares
_TIGHTER = 100.0  # the penalty's weight grows by this when its minimum is infeasible
_HELPED = 0.9  # and grows again only if that cut the violation to this share
_POLISHES = 200  # the most steps towards tol whose decrease rounding hides
_CHECK_ITERATIONS = 40  # of the run that checks a point of a black box
_CHECK_GAIN = 1e-10  # the share of the objective that it may gain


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
    rows : bool
        Whether the objective can be evaluated on all its data, as a stream's cannot.
    """

    tol: float | None = None
    rtol: float | None = None
    accelerated: bool = True
    proximal_point: bool = False
    rows: bool = True


class Judge:
    """Judges exact, subgradient and sampled runs alike. `minimise` serves its own nested solves."""

    def __init__(self, objective: Objective, start: Point, standard: Standard, minimise: Minimiser) -> None:
        self.objective, self.standard, self._minimise = objective, standard, minimise
        self._path, self._schedule = runaway.Path(start), Schedule(standard.rtol or 0.0, standard.accelerated)
        self._certificate: Certificate | None = None
        self._last: Report | None = None
        self._answer: tuple[Point, Trial | None] | None = None  # in place of the oracle's best
        self._stationarity: float | None = None
        self._violation, self._restorations = math.inf, _RESTORATIONS
        self._slow = 0
        self._feasible: Point | None = None  # the last point that was seen to meet the constraints

    def review(self, report: Report) -> Decision:
        """The end of the run, something for its oracle to take up, or None."""
        self._last, self._answer = report, None
        if report.final or self.standard.tol == 0:
            return report.rest if report.final else None
        if report.workings and not (self._certificate and self._certificate.workings is report.workings):
            sizes, standard = report.workings.rounding, self.standard
            tolerances = Tolerances(self.objective, sizes, standard.rtol or 0.0, standard.accelerated)
            self._certificate = Certificate(report.workings, tolerances)
        if report.step.accepted and report.point is not None:
            self._path.follow(report.point)
        decision = self._ran_away(report) or self._solved_equations(report) or self._met_tol(report)
        decision = decision or self._came_to_rest(report)
        if isinstance(decision, Resume):
            self._schedule.resumed(decision)
        return decision

    def conclude(self, ending: Ending, outcome: Outcome) -> tuple[Ending, Outcome]:
        """The ending and the oracle's outcome, with what the judge knows of them."""
        if self._answer is not None:
            outcome = outcome_at(self.objective, self._answer[0], outcome.subsolver, self._answer[1])
        stationarity = self._stationarity
        if stationarity is None and self._last is not None and not self.standard.tol:
            stationarity = self._schedule.on_offer(self._last)
        outcome = outcome if stationarity is None else replace(outcome, stationarity=stationarity)
        if ending.status in ("max_iter", "time_limit") and (grown := self._path.grown(outcome.x)).any():
            seen = endings.undetermined(self.objective.structure.layout, outcome.x, np.flatnonzero(grown))
            exact = self._last is not None and self._last.point is not None and self.standard.tol != 0
            ending = ending._replace(message=f"{ending.message} {seen.message}") if exact else ending
        unmet = outcome.violation > ACCEPTABLE
        if unmet and ending.status not in ("converged", "infeasible", "unbounded"):
            ending = endings.with_violation(ending, outcome.violation)
        return ending, outcome

    # The ways to end, in the order in which they are tested.

    def _ran_away(self, report: Report) -> Decision:
        step, point, path, penalty = report.step, report.point, self._path, report.penalty
        if penalty is not None and point is not None and self.objective.violation(point) <= ACCEPTABLE:
            self._feasible = point
        if not (step.accepted and path.is_far(step.x, path.start.fun if point is None else point.fun)):
            return None
        if point is None and not self.standard.rows:
            return endings.FALLING_ON_SAMPLES
        point = point or self.objective.at(step.x)
        if not point.fun <= path.start.fun and (penalty is None or not self.standard.accelerated):
            return endings.DIVERGING
        if penalty is not None and not (self._feasible and penalty.holds_to_rounding(point)):
            return self._restore(report, penalty, self._feasible or path.start)
        if not path.has_levelled(point):
            return endings.UNBOUNDED
        running = np.flatnonzero(np.abs(point.x) > math.sqrt(runaway.FAR) * np.abs(path.start.x).max())
        return endings.undetermined(self.objective.structure.layout, point.x, running)

    def _solved_equations(self, report: Report) -> Decision:
        """Any feasible point answers equations. More digits are taken only while they come quickly."""
        point, penalty = report.point, report.penalty
        if penalty is None or point is None or not penalty.stands_alone:
            return None
        halved = report.step.accepted and report.step.decrease >= penalty.weight * penalty.distance(point)
        self._slow = 0 if halved else self._slow + 1
        level = EXACT if halved else FEASIBLE if self._slow < _SLOW else ACCEPTABLE
        if self._slow == _CRAWL and self.standard.accelerated:
            point = restored(self.objective, penalty, point, point, self._minimise, attempts=1)
        elif point is not self._feasible:
            return None
        return self._pass(endings.SOLVED, point, None, 0.0) if penalty.feasible(point, level) else None

    def _met_tol(self, report: Report) -> Decision:
        step, trials = report.step, report.trials
        if not (self.standard.tol and trials and report.workings and step.d_norm <= self._needed_d()):
            return None
        # A proximal point's d is a subgradient at y, where a model's speaks of x.
        y = trials[0].point if self.standard.proximal_point and trials[0].model is None else None
        return self._within_tol(y if y and not math.isnan(y.fun) else trials[0].origin, step.gamma)

    def _came_to_rest(self, report: Report) -> Decision:
        certificate = self._certificate if report.workings else None
        if not self._schedule.is_due(report, certificate.tolerances if certificate else None):
            return None
        if certificate is not None:
            return self._examined(report, certificate)
        penalty, best = report.penalty, report.best
        if best is None:  # samples prove nothing
            outside = penalty and not penalty.feasible(penalty.objective.at(report.step.x), ACCEPTABLE)
            return Resume() if outside and penalty and penalty.tighten() else report.rest
        if penalty is not None and not penalty.feasible(best):
            return self._outside(report, penalty, best, True)
        if report.subgradients is not None:
            return self._pass(endings.BY_SUBGRADIENTS, best, None, report.subgradients)
        return (
            self._checked_by_bundle(report, best) if report.rest is endings.OWN_STEPS_STOPPED else report.rest
        )

    # What follows a test of stationarity.

    def _examined(self, report: Report, certificate: Certificate) -> Decision:
        point = report.best if report.rest else report.point
        assert point is not None
        finding, penalty = certificate.examine(point, self._schedule.witness), report.penalty
        trial = finding.trial
        if trial is not None and not self.standard.tol:
            self._stationarity = None if finding.verdict is Verdict.DESCENT else self._share(finding, trial)
        if finding.verdict is Verdict.DESCENT:
            if (
                penalty
                and trial
                and trial.model
                and penalty.steer(trial.model, point.x, trial.step, trial.predicted)
            ):
                return Resume()  # the step gained by leaving the constraints
            if (ending := self._schedule.exhausted(report)) is None:
                return Resume(trial)
            outside = penalty is not None and not penalty.feasible(point, ACCEPTABLE)
            return (
                self._outside(report, penalty, point, True)
                if outside and penalty
                else endings.with_gain(ending, finding.left)
            )
        excused = trial is not None and finding.left > certificate.tolerances.enough(trial)
        if excused and trial is not None and (edge := self._at_edge(certificate, trial)):
            return edge
        if finding.verdict is Verdict.STATIONARY and (
            lower := self._lower_nearby(certificate, finding, point)
        ):
            return Resume(lower)
        if penalty is not None and not penalty.feasible(point):
            binding = trial is None or trial.model is None or penalty.binds(trial.model, trial.multipliers)
            if (decision := self._outside(report, penalty, point, binding)) is not None:
                return decision
        if penalty is not None and penalty.stands_alone:
            return self._pass(endings.SOLVED, point, None, 0.0)
        if trial is None or trial.model is None or not in_sets(self.objective, point):
            return endings.UNSOLVED
        if penalty is not None and penalty.reset(trial.model, trial.multipliers):
            return Resume()
        if finding.verdict is not Verdict.STATIONARY:
            return self._run_off(certificate, finding, point) or endings.unpredictable(self.objective)
        return self._run_off(certificate, finding, point) or self._converged(
            report, certificate, finding, point
        )

    def _at_edge(self, certificate: Certificate, trial: Trial) -> Decision:
        if (step := edges.crossing(certificate, trial)) is None:
            return None
        x = trial.origin.x
        held = edges.culprits(self.objective, x, step)
        lower = edges.along_edge(certificate, trial, held) if self.standard.accelerated else None
        return Resume(lower) if lower else endings.at_edge(self.objective, x, held, x + step)

    def _lower_nearby(self, certificate: Certificate, finding: Finding, point: Point) -> Trial | None:
        """Saddles are stationary too, so only an accelerated run leaves them."""
        trial, stepper = finding.trial, certificate.stepper
        assert trial is not None
        if not self.standard.accelerated or self.objective.structure.affine or finding.undamped is None:
            return None
        if trial.claim == "minimum":
            return None  # its finder has seen the inertia
        if trial.precision and finding.curvature is None and point.fun != self._path.start.fun:
            return None  # a first-order subsolver does not show which constraints are active
        trial, worth = replace(trial, origin=point), 4 * certificate.tolerances.worth(trial)
        curvature = finding.curvature or certificate.curvature(point, trial)
        size = curvature.lagrangian.size
        lower = off_saddle(stepper, trial, curvature.downhill(), size, worth)
        if lower is None and point.fun == self._path.start.fun and not trial.step.any():
            return off_symmetry(stepper, trial, size, worth)
        return lower

    def _run_off(self, certificate: Certificate, finding: Finding, point: Point) -> Decision:
        trial = finding.trial
        if trial is None or finding.undamped is None or certificate.model.exact or self.standard.rtol:
            return None
        running = runaway.in_valley(certificate.stepper, self._path, finding.undamped)
        if not len(running) and finding.verdict is Verdict.STATIONARY and trial.origin is point:
            found = runaway.on_plateau(
                self.objective, self._path, trial, 4 * certificate.tolerances.worth(trial)
            )
            if isinstance(found, Trial):
                return Resume(found) if self.standard.accelerated else None
            running = found
        return (
            endings.undetermined(self.objective.structure.layout, point.x, running) if len(running) else None
        )

    def _outside(self, report: Report, penalty: Penalty, point: Point, binding: bool) -> Decision:
        """At an infeasible minimum of the merit: raise the weight while that helps, and then restore."""
        before, self._violation = self._violation, penalty.distance(point)
        acceptable = penalty.feasible(point, ACCEPTABLE)
        helps = self._violation < _HELPED * before and not penalty.stands_alone
        if helps and (binding or not acceptable) and penalty.tighten(_TIGHTER):
            return Resume()
        return None if acceptable else self._restore(report, penalty, point)

    def _restore(self, report: Report, penalty: Penalty, point: Point) -> Decision:
        self._restorations, self._violation = self._restorations - 1, math.inf
        found = restored(self.objective, penalty, point, self._path.start, self._minimise)
        if penalty.feasible(found, ACCEPTABLE):
            self._feasible = found
            if penalty.stands_alone:
                return self._pass(endings.SOLVED, found, None, 0.0)
            if self._restorations and report.point is not None and penalty.prefer(found, report.point):
                return Resume(moved_to(self.objective, report.point, found, report.step.gamma), restores=True)
        self._answer = self._feasible or found, None
        return endings.LOST_FEASIBILITY if self._feasible else endings.INFEASIBLE

    def _converged(self, report: Report, certificate: Certificate, finding: Finding, point: Point) -> Ending:
        trial, standard = finding.trial, self.standard
        assert trial is not None
        if standard.tol:
            return self._refined(certificate, point, report.step.gamma)
        if standard.accelerated and trial.point is not point:
            # The last step's decrease is too small to see, but it adds digits to x, and lands on exact zeros.
            there = evaluated(self.objective, trial).point
            allowed = 4 * EPS * certificate.workings.rounding.measure(trial)[0]
            if there is not None and self.objective.difference(point, there) >= -allowed:
                point = there if report.penalty is None or report.penalty.feasible(there) else point
        share = self._share(finding, trial)
        if standard.rtol and share > CLEAR * EPS:
            ending = endings.within(standard.rtol, "as rtol asks")
        elif trial.precision >= LOOSEST:
            ending = endings.within(
                LOOSEST, "where the first-order subsolver stops. To go further, set tol=0 and max_iter"
            )
        else:
            ending = endings.CONVERGED
        return self._pass(ending, point, trial, share)

    def _needed_d(self) -> float:
        return (self.standard.tol or 0.0) / (1 if self.standard.proximal_point else epsilon.MODEL_FACTOR)

    def _within_tol(self, point: Point, gamma: float) -> Ending | None:
        """The paper's output: y for a proximal point, and for a model the x that its step leaves."""
        assert self._certificate is not None
        workings = self._certificate.workings
        stepper = workings.plain or workings.stepper
        self._stationarity, trial = epsilon.safe_step(stepper, workings.rounding, point, gamma)
        if trial is None or trial.point is None or not self._stationarity <= self._needed_d():
            return None
        point = trial.point if stepper.model.exact else point
        if stepper.penalty is not None and not stepper.penalty.feasible(point):
            return None
        message = (
            f"‖d‖ = {self._stationarity:.1e} meets tol, at γ = {trial.gamma:.3g}, where the model holds."
        )
        return self._pass(Ending("converged", message), point, trial, self._stationarity)

    def _refined(self, certificate: Certificate, point: Point, gamma: float) -> Ending:
        """Go on towards `tol` with steps whose decrease rounding hides, for as long as ‖d‖ falls."""
        least, best, misses = math.inf, point, 0
        for _ in range(_POLISHES):
            if (ending := self._within_tol(point, gamma)) is not None:
                return ending
            assert self._stationarity is not None
            if self._stationarity < least:
                least, best, misses = self._stationarity, point, 0
            elif (misses := misses + 1) > 3:
                break
            if (trial := certificate.examine(point).trial) is None:
                break
            point = trial.point or land(self.objective, point, trial.step, terms_of(trial))[0]
            if math.isnan(point.fun):
                break
        return self._pass(endings.above_tol(least, self.standard.tol or 0.0), best, None, least)

    def _checked_by_bundle(self, report: Report, best: Point) -> Ending | None:
        """A user's own steps on a black box pass if the default method, from there, gains next to nothing."""
        ending, outcome = self._minimise(self.objective.structure, best.x, _CHECK_ITERATIONS)
        if ending.status == "converged" and best.fun - outcome.fun <= _CHECK_GAIN * (
            best.size + 1e-4 * self._path.start.size
        ):
            return self._pass(ending, best, None, outcome.stationarity)
        return report.rest

    def _share(self, finding: Finding, trial: Trial) -> float:
        assert self._certificate is not None
        scale = self._certificate.workings.rounding.measure(trial)[0]
        return max(finding.left, 0.0) / scale if scale else 0.0

    def _pass(self, ending: Ending, point: Point, trial: Trial | None, stationarity: float) -> Ending:
        self._answer, self._stationarity = (point, trial), stationarity
        return ending
