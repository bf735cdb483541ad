"""What the judge makes of nonlinear constraints: solved equations, a heavier penalty, or restoration."""

from __future__ import annotations

import math

from apsmodel.models.objective import Point
from apsmodel.steps.penalty import ACCEPTABLE, EXACT, FEASIBLE, Penalty
from apsmodel.steps.trial import moved_to
from apsmodel.verdict import endings
from apsmodel.verdict.report import Answer, Decision, Minimiser, Report, Resume
from apsmodel.verdict.restoration import restored

_RESTORATIONS = 4  # in one run
_SLOW, _CRAWL = 10, 50  # iterations on equations without halving: then accept less; then try least squares
_TIGHTER = 100.0  # the penalty's weight grows by this when its minimum is infeasible
_HELPED = 0.9  # and grows again only if that cut the violation to this share


class Feasibility:
    """Follows one run's constraints.

    Attributes
    ----------
    last : Point or None
        The last point that was seen to meet them.
    """

    def __init__(self, penalty: Penalty, start: Point, minimise: Minimiser) -> None:
        self.penalty, self.objective = penalty, penalty.objective
        self._start, self._minimise = start, minimise
        self.last: Point | None = None
        self._distance, self._restorations, self._slow = math.inf, _RESTORATIONS, 0

    def follow(self, point: Point) -> None:
        """Note an iterate."""
        if self.objective.violation(point) <= ACCEPTABLE:
            self.last = point

    def solved(self, report: Report, accelerated: bool) -> Answer | None:
        """Any feasible point answers equations. More digits are taken only while they come quickly."""
        point, penalty = report.point, self.penalty
        if point is None or not penalty.stands_alone:
            return None
        halved = report.step.accepted and report.step.decrease >= penalty.weight * penalty.distance(point)
        self._slow = 0 if halved else self._slow + 1
        level = EXACT if halved else FEASIBLE if self._slow < _SLOW else ACCEPTABLE
        if self._slow == _CRAWL and accelerated:
            point = restored(penalty, point, point, self._minimise, attempts=1)
        elif point is not self.last:
            return None
        return Answer(endings.SOLVED, point, stationarity=0.0) if penalty.feasible(point, level) else None

    def mend(self, report: Report, point: Point, binding: bool = True) -> Decision:
        """At an infeasible minimum of the merit: raise the weight while that helps, and then restore.

        None accepts the point. `binding` says that some multiplier is as large as the weight allows.
        """
        penalty = self.penalty
        before, self._distance = self._distance, penalty.distance(point)
        acceptable = penalty.feasible(point, ACCEPTABLE)
        helps = self._distance < _HELPED * before and not penalty.stands_alone
        if helps and (binding or not acceptable) and penalty.tighten(_TIGHTER):
            return Resume()
        return None if acceptable else self.restore(report, point)

    def restore(self, report: Report, point: Point) -> Decision:
        """Go on from a feasible point. The problem is infeasible only if the run has never seen one."""
        penalty, here = self.penalty, report.point
        self._restorations, self._distance = self._restorations - 1, math.inf
        found = restored(penalty, point, self._start, self._minimise)
        if penalty.feasible(found, ACCEPTABLE):
            self.last = found
            if penalty.stands_alone:
                return Answer(endings.SOLVED, found, stationarity=0.0)
            if self._restorations and here is not None and penalty.prefer(found, here):
                return Resume(moved_to(self.objective, here, found, report.step.gamma), restores=True)
        return Answer(endings.LOST_FEASIBILITY, self.last) if self.last else Answer(endings.INFEASIBLE, found)
