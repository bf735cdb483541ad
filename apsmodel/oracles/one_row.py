"""The sampled oracles at batch size 1, where a step is a few microseconds of arithmetic."""

from __future__ import annotations

import contextlib
import math

from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.models.row_function import NotEntrywise
from apsmodel.oracles.method import Method
from apsmodel.oracles.plan import Plan
from apsmodel.oracles.sampled import SampledOracle
from apsmodel.scheme.loop import Proposal, Step
from apsmodel.steps.row_step import RowStep
from apsmodel.structure.sampling import RowSample
from apsmodel.subsolvers.closed_form import ClosedForm
from apsmodel.verdict.report import Report

_REPORT = 32  # iterations between reports to the judge, unless a step is longer than x has ever been


def sampled_oracle(whole: Objective, start: Point, method: Method, plan: Plan) -> SampledOracle:
    """The oracles of a run on samples, in closed form if it is on single rows and the model has one."""
    if plan.size == 1 and plan.rows and method.subsolver in ("auto", ClosedForm.name) and not method.users:
        with contextlib.suppress(NotEntrywise):
            row = RowStep(
                whole, RowSample(whole.structure, 1).structure, plan.rows, method.model or method.form
            )
            return RowOracle(whole, start, method, plan, row)
    return SampledOracle(whole, start, method, plan)


class RowOracle(SampledOracle):
    """Takes the same steps as its parent, on the same rows, without running the graph."""

    def __init__(self, whole: Objective, start: Point, method: Method, plan: Plan, row: RowStep) -> None:
        super().__init__(whole, start, method, plan)
        self._row, self._rows, self._subsolver = row, self._batches.draws[0].singly(plan.rng), ClosedForm.name
        self._latest, self._before = 0, math.nan  # the candidate's row, and its loss where the step began

    def candidate(self, x: Array, gamma: float) -> Proposal:
        """The step of one row's model."""
        counts, x = self.counts, self.x if self._momentum is None else self._momentum.ahead(self.x)
        counts["samples"] += 1
        counts["subproblems"] += 1
        counts["derivatives"] += 1
        self._latest = next(self._rows)
        try:
            y, self._before = self._row.step(self._latest, x, gamma)
        except SubsolverError:
            y = x * math.nan
        step = y - x
        d_norm = math.sqrt(step.dot(step)) / gamma
        if not d_norm < math.inf:
            counts["failures"] += 1
        return Proposal(y, d_norm)

    def difference(self, x: Array, y: Array) -> float:
        """The decrease on a fresh row or, for a rule that does not test, on the candidate's own."""
        row, i, before = self._row, self._latest, self._before
        self.counts["values"] += 2
        if self.plan.tests:
            self.counts["samples"] += 1
            before = row.loss(i := next(self._rows), self.x)
        after, rests = row.loss(i, y), (row.rest(self.x), row.rest(y))
        self._values = before + rests[0], after + rests[1] if self.plan.tests else before + rests[0]
        return before - after + (rests[0] - rests[1])

    def advance(self, step: Step) -> Report | None:
        """Move if the candidate was accepted. A report costs more than a step, so few steps get one."""
        if self.method.tol == 0:
            self._move(step)
        elif step.k % _REPORT and step.gamma * step.d_norm <= self._peak:
            self._move(step)
            self._note_motion(step)
        else:
            return super().advance(step)
        return None
