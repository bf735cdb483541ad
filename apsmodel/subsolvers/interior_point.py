"""Mehrotra's primal-dual method for piecewise linear-quadratic subproblems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.linalg.normal_equations import Rows
from apsmodel.scheme import deadline
from apsmodel.subsolvers import piecewise
from apsmodel.subsolvers.central_path import Path
from apsmodel.subsolvers.piecewise import EPS, Layout, Point, Saddle
from apsmodel.subsolvers.presolve import Folded
from apsmodel.subsolvers.screening import screened
from apsmodel.subsolvers.subproblem import SETTLED, Accuracy, Solution, Subproblem

_ITERATIONS = 120
_BOOST = 1e6  # of μ in a second start. A start too close to the boundary jams, and one too far costs little
_JAMMED, _EARLY = 0.1, 3  # so short a step, among so many first ones, shows that the constraints are far off


class InteriorPoint:
    """Solves sums of pieces by Newton steps on the n × n system JᵀDJ + B + M/γ, dense or sparse."""

    name = "interior-point"

    def __init__(self) -> None:
        self._layout = Layout(())
        self._last: Array | None = None  # the multipliers of the last solve, which may certify the next
        self._rows: Rows | None = None  # and its matrix, whose ordering may serve the next

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        return piecewise.refusal(subproblem.terms)

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem until its duality gap meets the accuracy, or stops falling."""
        with np.errstate(all="ignore"):
            subproblem = (folded := Folded(subproblem)).subproblem
            if not self._layout.fits(subproblem.terms):
                self._layout, self._last = Layout(subproblem.terms), None
            saddle = Saddle(subproblem, self._layout, earlier=self._rows)
            self._rows = saddle.A
            blur, best, enough = 0.0, None, SETTLED * accuracy.absolute * accuracy.final
            if accuracy.absolute and saddle.feasible:
                blur = saddle.blur()
                accuracy = replace(accuracy, absolute=max(accuracy.absolute, blur))
                best = None if self._last is None else saddle.at_rest(self._last)
            if best is None or not best.gap <= max(accuracy.absolute, enough):
                best = screened(saddle, accuracy, _minimise, self._last is not None) or _minimise(
                    saddle, accuracy
                )
            if best is None:
                check_feasible(saddle)
            if (best is None or _is_poor(saddle, best, accuracy)) and not deadline.overdue():
                again = _minimise(saddle, accuracy, _BOOST)
                best = _better(best, again) if best and again else best or again
            if best is None:
                raise SubsolverError("The interior-point method made no progress.")
            self._last = self._layout.clip(best.u)
            solution = saddle.solution(best, self.name)
            return folded.restored(replace(solution, nearby=max(solution.gap - blur, 0.0)))


def check_feasible(saddle: Saddle) -> None:
    """Raise `InfeasibleError` if the least total distance to the constraints is above zero."""
    if not np.count_nonzero(saddle.violation) or saddle.feasible or deadline.overdue():
        return
    hard, n = saddle.layout.hard, saddle.n
    mask = np.zeros(saddle.layout.m)
    mask[hard] = 1.0
    metric = np.ones(n)
    for _ in range(3):  # equilibrate, so that the answer does not depend on units
        squares = saddle.row_squares(1 / metric)
        squares[squares == 0] = 1.0
        metric = saddle.A.column_squares(mask / squares)[:n]
        metric[metric == 0] = 1.0
    price = mask / np.sqrt(squares)
    distance = np.abs(saddle.layout.excess(saddle.b)) @ price[hard]
    elastic = saddle.layout.elastic(price)
    search = replace(saddle.subproblem, gradient=np.zeros(n), metric=metric, curvature=None)
    # A distance that remains rules out every point within `reach` times the distance at the centre.
    for reach in (1e9, 1e6, 1e4):
        best = _minimise(Saddle(replace(search, gamma=float(reach**2 * distance)), elastic), Accuracy(1e-12))
        if best is None:
            continue
        r = saddle.b + saddle.A.matvec(saddle.extended(best.step))
        left = np.abs(saddle.layout.excess(r)) @ price[hard]
        if left > 2 * best.gap + 10 * saddle.tolerance(best.step) @ price[hard]:
            raise InfeasibleError("The constraints have no point in common.")
        if left <= 1e-10 * distance:
            return


def _is_poor(saddle: Saddle, point: Point, accuracy: Accuracy) -> bool:
    """Whether the gap is far above both what was asked and the rounding in the model's value."""
    value = (saddle.layout.span + np.abs(point.u)).dot(np.abs(saddle.b))
    return point.gap > max(
        max(accuracy.relative, 1e-4) * abs(point.decrease), accuracy.absolute, 1e-9 * value, 1e-300
    )


def _minimise(saddle: Saddle, accuracy: Accuracy, boost: float = 1.0) -> Point | None:
    """The best point on the path, followed until it is accurate enough or rounding takes over."""
    path, relative = Path(saddle), max(accuracy.relative, 4 * EPS)
    first = best = path.origin
    if best.gap <= accuracy.absolute:
        return best
    if not path.start(boost):
        return None
    floor = EPS**2 * min(path.change, saddle.layout.span.dot(np.abs(saddle.b)) or EPS * path.change)
    stalls, idle, least, refine = 0, 0, np.inf, False
    for count in range(_ITERATIONS):
        if deadline.overdue():
            best = _better(best, path.certify(relative))
            break
        length = path.advance(refine)
        if length < _JAMMED and count < _EARLY and boost == 1 and not saddle.feasible:
            return _minimise(saddle, accuracy, _BOOST)
        complementarity = path.complementarity
        idle, least = (0, complementarity) if complementarity < least / 2 else (idle + 1, least)
        if idle > 15 or not 1e-70 * path.change < complementarity < 1e40 * path.change:
            break
        # In exact arithmetic the gap is close to the complementarity, which costs far less to find.
        hope = best.gap + best.decrease if saddle.feasible else np.inf
        if length > 0.1 and complementarity > 4 * max(max(relative, 1e-7) * hope, accuracy.absolute):
            continue
        point = path.certify(relative)
        refine = point.gap > 1e3 * complementarity
        close = best.gap < 1e-11 * abs(best.decrease)
        if point.gap < best.gap / 2:
            stalls = idle = 0
        elif close or (complementarity < 1e-3 * best.gap < np.inf and length > 0.3):
            stalls += 1
        best = _better(best, point)
        if best.gap <= max(relative * abs(best.decrease), accuracy.absolute, floor) < np.inf:
            break
        if stalls >= (1 if close else 3 if best.gap < 1e-3 * abs(best.decrease) else 8):
            break
    return None if best is first or not best.gap < np.inf else best


def _better(old: Point, new: Point) -> Point:
    """The better step of the two, with the better bound on the least objective."""
    gain = new.decrease - old.decrease
    if not 1e-12 * abs(old.decrease) < abs(gain) < np.inf:
        return new if new.gap < old.gap else old
    winner, loser = (new, old) if gain > 0 else (old, new)
    if not 0 < loser.gap - abs(gain) < winner.gap:
        return winner if winner.gap <= loser.gap or loser.gap > abs(gain) else loser
    return Point(
        winner.step, loser.u, loser.gap - abs(gain) + 4 * EPS * abs(winner.decrease), winner.decrease
    )
