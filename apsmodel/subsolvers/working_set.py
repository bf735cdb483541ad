"""Least squares with a sparse penalty or bounds, solved on a few columns at a time."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from apsmodel.atoms.kernels import clip, shrink
from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Operator
from apsmodel.scheme import deadline
from apsmodel.subsolvers import least_squares
from apsmodel.subsolvers.faces import Columns, FaceNewton, Penalty
from apsmodel.subsolvers.piecewise import is_l1_ball
from apsmodel.subsolvers.proximal import EPS, DirectPart, Kind, Stage, kind
from apsmodel.subsolvers.sparse_groups import GroupSearch
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Term

_GROUP_PRECISION = 1e-9  # the share of the scale to which gradient steps are taken
_MAX_ROUNDS = 200
_MAX_SWEEPS = 50


class WorkingSet:
    """Sums of squares of stored matrices, plus ℓ1 norms, boxes and concave penalties of the entries.

    Each round takes in the columns that violate optimality most, and runs Newton's method on those
    taken so far. With a concave penalty the step is a stationary point below the start, and the gap is
    inf unless the proximal term makes the whole convex. Sums of norms and ℓ1 balls take
    gradient steps on the columns instead.

    `memory` carries the columns from one run to the next.
    """

    name = "working-set"

    def __init__(self, memory: dict[str, Any] | None = None) -> None:
        self._memory = {} if memory is None else memory
        self._terms: list[Term] = []
        self._columns: Columns | None = None

    @np.errstate(all="ignore")
    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve the subproblem, or None."""
        return _obstacle(subproblem, DirectPart(subproblem))

    @np.errstate(all="ignore")
    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem to the accuracy."""
        part = DirectPart(subproblem)
        if reason := _obstacle(subproblem, part):
            raise SubsolverError(f"{reason}.")
        terms = [subproblem.terms[i] for i in part.left]
        if self._columns is None or not least_squares.same_maps(terms, self._terms):
            first = self._columns is None
            self._terms, self._columns = terms, Columns(least_squares.stack(terms, len(part.slope)))
            if first and (remembered := self._memory.get(self.name)) is not None:
                self._columns.inherit(remembered)
        search = (GroupSearch if _is_grouped(part) else _Search)(
            part, self._columns, least_squares.stack_offsets(terms)
        )
        search.run(accuracy)
        self._memory[self.name] = copy.copy(self._columns)
        if not math.isfinite(search.s @ search.s + search.residual.sum()):
            raise SubsolverError("The step is not finite.")
        found, start = search.multipliers(), 0
        for i, term in zip(part.left, terms, strict=True):
            found[i] = (
                math.sqrt(2 * term.weight) * search.residual[start : (start := start + len(term.offset))]
            )
        multipliers = [found[i] for i in range(len(subproblem.terms))]
        if isinstance(search, GroupSearch):
            return Solution(search.s, search.gap, multipliers, self.name, search.nearby, _GROUP_PRECISION)
        if not math.isfinite(search.gradient.sum()):
            raise SubsolverError("The step is not finite.")
        return Solution(search.s, search.gap(), multipliers, self.name)


def _obstacle(subproblem: Subproblem, part: DirectPart) -> str | None:
    if subproblem.curvature is not None:
        return "the working-set method takes no curvature matrix"
    for i, reason in part.left.items():
        term = subproblem.terms[i]
        if kind(term.atom, term.shape) is not Kind.SQUARES:
            return f"{term.name} {reason}"
        if isinstance(term.matrix, Operator):
            return f"{term.name} is applied to an operator, whose columns are not stored"
    grouped = _is_grouped(part)
    for stage in (stage for stage in part.stages if stage.kind is not Kind.BOX):
        if grouped and not (stage.kind is Kind.NORM1 or stage.groups or is_l1_ball(stage.term)):
            return f"{stage.term.name} is not a box, an ℓ1 norm or ball, or a sum of norms"
        if not grouped and _kink_weight(stage) is None:
            return f"{stage.term.name} is not a box, an ℓ1 norm or a concave penalty"
    return None


def _is_grouped(part: DirectPart) -> bool:
    return any(stage.kind is Kind.COUPLED for stage in part.stages)


def _kink_weight(stage: Stage) -> float | None:
    """The weight of the ℓ1 norm that the term is, apart from a smooth concave part."""
    if stage.kind is Kind.NORM1:
        return stage.term.weight
    split = stage.term.atom.convex_part() if stage.kind is Kind.SEPARABLE else None
    if split is None or kind(split[1], stage.term.shape) is not Kind.NORM1:
        return None
    return stage.term.weight * split[0]


class _Search:
    """One call: the step s, with ``residual = r + A s`` and the gradient of all that is smooth."""

    def __init__(self, part: DirectPart, columns: Columns, r: Array) -> None:
        self.part, self.columns, n = part, columns, len(part.slope)
        self.diagonal = np.zeros(n) + part.diagonal
        weight, kink, concave = np.zeros(n), np.zeros(n), []
        self.modulus = self.diagonal.copy()  # of strong convexity
        for stage in part.stages:
            if stage.kind is not Kind.BOX:
                J = stage.term.matrix
                weight[stage.index] += _kink_weight(stage) * np.abs(J.factors)
                kink[stage.index] = stage.origin
                if stage.kind is Kind.SEPARABLE:
                    concave.append((stage, J.index, J.factors))
                    self.modulus[stage.index] -= (
                        stage.term.weight * stage.term.atom.weak_convexity * J.factors**2
                    )
        lower, upper = part.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
        self.penalty = Penalty(weight, kink, lower, upper, concave)
        self.decrease, self.s = 0.0, clip(np.zeros(n), lower, upper)
        self.residual = r + columns.A @ self.s if self.s.any() else r
        if np.count_nonzero(~self.penalty.resting(self.s)) > min(
            len(r), columns.batch(0) + len(columns.index)
        ):
            self._try_sparse_start(r)
        self._measure()

    def _try_sparse_start(self, r: Array) -> None:
        """Start on the kinks, or else the lower bounds, if that is better than where it stands."""
        penalty = self.penalty
        corner = np.where(
            penalty.weight > 0, penalty.kink, np.where(np.isfinite(penalty.lower), penalty.lower, 0.0)
        )
        corner = clip(corner, penalty.lower, penalty.upper)
        image = self.columns.A @ corner
        fall = self.part.decrease(corner) - float(image @ (r + image / 2))
        if fall > 0:
            self.decrease, self.s, self.residual = fall, corner, r + image

    def _measure(self) -> None:
        self.pull = self.columns.pull(self.residual)
        self.gradient = (
            self.part.slope + self.diagonal * self.s + self.pull + self.penalty.concave_gradient(self.s)
        )
        self.violation = self.penalty.violation(self.s, self.gradient)

    def _shortfall(self, violation: Array, s: Array, diagonal: Array) -> float:
        """The most that can be gained within the step's own length of it, in the proximal norm."""
        return math.sqrt(float(violation @ (violation / diagonal)) * float(s @ (s * diagonal)))

    def run(self, accuracy: Accuracy) -> None:
        """Run rounds until the accuracy is met, or a round gains nothing."""
        columns, penalty = self.columns, self.penalty
        trifle = 1e-6 * accuracy.absolute  # ends the work where no gap is known
        taken = len(columns.index)
        for _ in range(_MAX_ROUNDS):
            target = accuracy.relative * self.decrease
            if deadline.overdue() or not self.violation.any() or self.gap() <= max(target, accuracy.absolute):
                return
            if 0 < self._shortfall(self.violation, self.s, self.diagonal) <= target:
                return
            outside = self._grow()
            if columns.is_cheap and len(columns.index) - taken <= taken // 10:
                outside = 0.0  # this may be the last round, so it is worth finishing
            taken = len(columns.index)
            index = columns.index
            diagonal, start = self.diagonal[index], self.s[index]
            newton = FaceNewton(columns, penalty.restricted(index), diagonal, start, self.gradient[index])
            violation = self.violation[index]
            size, sizes = math.inf, columns.squares + diagonal
            for _ in range(_MAX_SWEEPS):
                before = newton.decrease
                newton.sweep(violation)
                violation = newton.violation()
                size = float(violation @ (violation / diagonal))
                goal = accuracy.relative * (self.decrease + newton.decrease)
                if size <= 0.1 * outside or 2 * self._shortfall(violation, newton.s, diagonal) <= goal:
                    break
                noise = (
                    64
                    * EPS**2
                    * (float(self.residual @ self.residual) + float(newton.s @ (sizes * newton.s)))
                )
                noise = max(noise, trifle)
                if newton.decrease - before <= noise or float(violation @ (violation / sizes)) <= noise:
                    break
            self.s[index] = newton.s
            self.residual = self.residual + linear.rmatvec(columns.B, newton.s - start)
            self.decrease += newton.decrease
            self._measure()
            left = np.count_nonzero(self.violation) > np.count_nonzero(self.violation[index])
            if not (left or newton.decrease > max(EPS * self.decrease, trifle)) or not math.isfinite(
                self.decrease
            ):
                return

    def _grow(self) -> float:
        """Take in the free entries and the worst violators. Return the squared violation of the newcomers."""
        columns, free = self.columns, ~self.penalty.resting(self.s)
        count = int(free.sum())
        columns.keep_or_clear(count)
        merit = np.where(free, np.inf, np.abs(self.violation))
        merit[columns.index] = 0.0
        new = np.flatnonzero(merit)
        room = int(np.isinf(merit[new]).sum()) + columns.batch(count)
        if len(new) > room:
            new = np.sort(new[np.argpartition(-merit[new], room)[:room]])
        columns.extend(new)
        new = new[~free[new]]
        return float(self.violation[new] @ (self.violation[new] / self.diagonal[new]))

    def gap(self) -> float:
        """The duality gap at the residual, or at the residual shrunk until no kink is overpowered."""
        s, penalty = self.s, self.penalty
        if not self.modulus.min() > 0:
            return math.inf
        plain = float(self.violation @ (self.violation / self.modulus)) / 2
        if penalty.concave or not penalty.weight.any():
            return plain
        at_kink = self.part.slope + self.diagonal * penalty.kink
        allowed = (penalty.weight - np.sign(self.pull) * at_kink) / np.abs(self.pull)
        theta = max(allowed.min(initial=1.0, where=(penalty.weight > 0) & (self.pull != 0)), 0.0) * (
            1 - 4 * EPS
        )
        slope = at_kink + theta * self.pull
        x = s - penalty.kink
        best = clip(
            -shrink(slope, penalty.weight) / self.diagonal,
            penalty.lower - penalty.kink,
            penalty.upper - penalty.kink,
        )
        excess = (x - best) @ (slope + self.diagonal * (x + best) / 2) + penalty.weight @ (
            np.abs(x) - np.abs(best)
        )
        return min(plain, abs(float(excess)) + (1 - theta) ** 2 * float(self.residual @ self.residual) / 2)

    def multipliers(self) -> dict[int, Array]:
        """The multipliers of the direct terms, by position."""
        s, penalty, part = self.s, self.penalty, self.part
        weight = np.where(penalty.weight > 0, penalty.weight, 1.0)
        sign = np.where(
            s == penalty.kink, clip(-self.gradient / weight, -1.0, 1.0), np.sign(s - penalty.kink)
        )
        found = part.known_multipliers(s)
        for stage in part.stages:
            if stage.kind is not Kind.BOX:
                term = stage.term
                found[stage.position] = _kink_weight(stage) * np.sign(term.matrix.factors) * sign[stage.index]
                if stage.kind is Kind.SEPARABLE:
                    found[stage.position] += term.weight * term.atom.concave_gradient(stage.argument(s))
        part.share(-self.gradient - penalty.weight * sign, s, found)
        return found
