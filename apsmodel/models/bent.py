"""A subproblem with bends, solved as a few ordinary ones that hold only the kinks which its step meets.

A kink that stands alone joins as an atom. A bend of any other becomes an unknown that lies above its cuts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Box
from apsmodel.errors import ModelError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Operator, Selection
from apsmodel.models.bends import Bends
from apsmodel.structure.kinks import Cuts, Fork, Lengths, Ranks, Whole
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Term

_ROUNDS = 30  # only cuts of a curved function can use them all
_FEW = 200  # a kink with no more entries costs less whole than one more round would
_TIED = 1e-6  # an entry this near its kink, against the size of what it adds up, is likely to cross it
_LIGHT = 1e-3  # the damping of the bends, against that of the step which causes them
_ON_KINK = 1e-11  # the share of a step that is below the error of any iterative subsolver
_WALL = 1e7  # times the objective, for a move by the size of x: only an infinite slope costs that
_ROUNDING = 8 * float(np.finfo(float).eps)
_VISIBLE = 1e-10  # a share of the objective that is small, and well clear of rounding
_SHARED = 1e-4  # a branch with less of a multiplier than this has it from the subsolver's error
_AT_MOST_ZERO, _AT_LEAST_ZERO, _ZERO = Box(upper=0.0), Box(lower=0.0), Box(lower=0.0, upper=0.0)


@dataclass(frozen=True)
class BentSolution(Solution):
    """A solution with the terms, and their multipliers, through which kinks hold the step."""

    holding: Sequence[tuple[Term, Array]] = ()


@dataclass(frozen=True)
class BentSubproblem(Subproblem):
    """A subproblem plus what the kinks among its terms add beyond their active branches."""

    bends: Bends = field(kw_only=True)

    def decrease(self, step: Array) -> float:
        """How far the model falls along the step, bends included."""
        return super().decrease(step) - self.bends.rise(
            self.terms, step, self.bends.after(self.terms, step)[1]
        )

    def solved(self, route: Route, accuracy: Accuracy) -> BentSolution:
        """Leaving bends out can only lower the model, so what they add at the step bounds its error."""
        working = _Working(self)
        for _ in range(_ROUNDS):
            solution, promised = working.solve(route, accuracy)
            decrease = self.decrease(solution.step)
            miss = max(promised - decrease, 0.0)
            allowed = accuracy.relative * (decrease - self.proximal(solution.step))
            if miss > max(allowed, accuracy.absolute, _ROUNDING * self.bends.size):
                if not working.grow(solution.step):
                    break
            elif (first := self._rising_start(solution.step, promised)) is None or not working.grow(first):
                break
        return replace(
            solution,
            step=self._snapped(solution.step),
            gap=solution.gap + miss,
            nearby=solution.nearby + miss,
        )

    def _rising_start(self, step: Array, promised: float) -> Array | None:
        """The first bit of the step, if the model rises there. A sort's bends are not convex, so it can."""
        least = _VISIBLE * self.bends.size
        if not (promised > least > 0 and any(isinstance(kink, Ranks) for kink in self.bends.kinks)):
            return None
        first = step * (least / promised)
        return first if self.decrease(first) < least / 2 else None

    def _snapped(self, step: Array) -> Array:
        """The step, with the unknowns that it all but puts on a kink of their own put exactly there."""
        step = step.copy()
        for kink, k in zip(self.bends.kinks, self.bends.places, strict=True):
            J, before = self.terms[k].matrix, self.terms[k].offset
            if isinstance(kink, Fork | Lengths) and self.terms[k].direct:
                change = J @ step
                lost = _ON_KINK * np.abs(change).max() + _ROUNDING * np.abs(before).max()
                on = np.abs(before + change) <= lost
                step[J.index[on]] = -(before / J.factors)[on]
        return step


class _Working:
    """The bends that have been taken in so far."""

    def __init__(self, subproblem: BentSubproblem) -> None:
        self.subproblem, self.bends = subproblem, subproblem.bends
        self.own = [k for k in range(len(subproblem.terms)) if k not in self.bends.places]
        self.joined = np.zeros(self.bends.count, bool)  # as atoms
        self.cuts: dict[int, Cuts] = {}
        self._seen: set[bytes] = set()
        for kink, k, span, alone in zip(
            self.bends.kinks, self.bends.places, self.bends.spans, self.bends.nests.alone, strict=True
        ):
            if alone and isinstance(kink, Fork):
                term = subproblem.terms[k]
                every = kink.count <= _FEW or isinstance(term.matrix, Selection | Operator)
                self.joined[span] = every or np.abs(term.offset) <= _TIED * linear.magnitudes(
                    term.matrix, np.abs(subproblem.center)
                )

    def grow(self, step: Array) -> bool:
        """Take in the bends that raise the model at this step. Returns whether any is new."""
        bends, terms, grown = self.bends, self.subproblem.terms, False
        arguments, b = bends.after(terms, step)
        slopes = bends.slopes(terms, step, b)
        for j, kink in reversed(list(enumerate(bends.kinks))):
            span, centre, v = bends.spans[j], bends.centres[j], arguments[j]
            which = np.flatnonzero((b[span] > 0) & (slopes[span] > 0) & ~self.joined[span])
            if not len(which):
                continue
            if bends.nests.alone[j]:
                # The next step may well go as far the other way.
                self.joined[span] |= (b[span] > 0) | (kink.bends(centre, 2 * centre - v) > 0)
                grown = True
                continue
            cuts = kink.cuts(centre, v, which)
            slopes += slopes[span][cuts.index] @ abs(bends.feed(j, cuts.rows))
            grown |= self._add(j, cuts)
        return grown

    def _add(self, j: int, cuts: Cuts) -> bool:
        prints = cuts.rows @ np.random.default_rng(0).uniform(1, 2, cuts.rows.shape[1])
        keys = [key.tobytes() for key in np.c_[cuts.index + self.bends.spans[j].start, prints]]
        fresh = np.flatnonzero([key not in self._seen for key in keys] & (np.diff(cuts.rows.indptr) > 0))
        self._seen.update(keys)
        if len(fresh):
            self.cuts[j] = Cuts.joined([self.cuts[j], cuts[fresh]]) if j in self.cuts else cuts[fresh]
        return bool(len(fresh))

    def solve(self, route: Route, accuracy: Accuracy) -> tuple[BentSolution, float]:
        """The solution with these bends alone, in terms of the whole subproblem, and its decrease."""
        whole, bends = self.subproblem, self.bends
        terms, gradient, atoms = [whole.terms[k] for k in self.own], whole.gradient, self._atoms()
        for k, (atom, weight, rows, shape, tilt) in atoms:
            term = whole.terms[k]
            terms.append(Term(atom, weight, rows @ term.offset, linear.product(rows, term.matrix), shape))
            gradient = gradient + linear.rmatvec(term.matrix, tilt)
        plain = Subproblem(whole.center, whole.gamma, gradient, terms, whole.metric, whole.curvature)
        if self.cuts:  # the run's own subsolvers keep what they know of its unknowns
            plain, route = self._lifted(plain), Route(route.choice)
        try:
            solution = route.solve(plain, accuracy)
        except ModelError:
            if not (atoms or self.cuts):
                raise
            solution = Route().solve(plain, accuracy)  # the subsolver that the user named need not take bends
        multipliers, found = [np.zeros(term.offset.size) for term in whole.terms], iter(solution.multipliers)
        for k in self.own:
            multipliers[k] = next(found)
        holding, step = [], solution.step[: len(whole.center)]
        for (k, kept), term in zip(atoms, terms[len(self.own) :], strict=True):
            holding.append((term, u := next(found)))
            multipliers[k] += linear.rmatvec(kept.rows, u) + kept.tilt
        for j, cuts in self.cuts.items():
            multipliers[bends.places[j]] = (u := next(found)) @ cuts.rows
            holding += self._ties(j, u, -solution.multipliers[-1] / self._units, step)
        mapped: Any = vars(solution) | {"step": step, "multipliers": multipliers, "holding": holding}
        return BentSolution(**mapped), plain.decrease(solution.step)

    def _ties(self, j: int, u: Array, at_zero: Array, step: Array) -> list[tuple[Term, Array]]:
        """Equations between the branches that share a bend's multiplier. The active branch has `at_zero`."""
        cuts, term = self.cuts[j], self.subproblem.terms[self.bends.places[j]]
        owners, line = np.unique(cuts.index + self.bends.spans[j].start, return_inverse=True)
        line = np.r_[np.arange(len(owners)), line]
        shares = np.r_[at_zero[np.searchsorted(self._held, owners)], u]
        used = np.flatnonzero(shares > _SHARED * np.bincount(line, shares)[line])
        used = used[np.argsort(line[used], kind="stable")]
        if not (tied := line[used[1:]] == line[used[:-1]]).any():
            return []
        rows = sp.csr_array(sp.vstack([sp.csr_array((len(owners), term.offset.size)), cuts.rows]))
        J = linear.product(rows[used[1:][tied]] - rows[used[:-1][tied]], term.matrix)
        return [(Term(_ZERO, 1.0, -(J @ step), J, (J.shape[0],)), shares[used[1:][tied]])]

    def _atoms(self) -> list[tuple[int, Whole]]:
        """The bends that have joined as atoms, each with the position of its kink's term."""
        bends, found = self.bends, []
        for kink, k, span, centre in zip(bends.kinks, bends.places, bends.spans, bends.centres, strict=True):
            if not self.joined[span].any():
                continue
            weights = self.joined[span] * bends.weights[span]
            if isinstance(kink, Lengths) and (walls := self._walls(k, weights)).any():
                places, weights = (
                    np.flatnonzero(np.repeat(walls, centre.size // kink.count)),
                    weights * ~walls,
                )
                found.append((k, Whole(_ZERO, 1.0, Selection(places, centre.size), places.shape, 0 * centre)))
            if len(which := np.flatnonzero(weights)):
                found.append((k, kink.whole(centre, which, weights[which])))
        return found

    def _walls(self, k: int, weights: Array) -> Array:
        """The norms at zero that cost so much to leave that a conic solver is better told to hold them."""
        term, size = self.subproblem.terms[k], np.abs(self.subproblem.center)
        reach = linear.magnitudes(term.matrix, np.full(len(size), size.max() or 1.0)).reshape(
            len(weights), -1
        )
        at_zero = ~term.offset.reshape(reach.shape).any(axis=1)
        return at_zero & (weights * reach.max(axis=1) > _WALL * self.bends.size) & (self.bends.size > 0)

    def _lifted(self, plain: Subproblem) -> Subproblem:
        """The subproblem in the step and the bends that have cuts, each in units that suit the metric."""
        bends, n = self.bends, len(plain.center)
        metric = np.ones(n) if plain.metric is None else plain.metric
        owners = {j: cuts.index + bends.spans[j].start for j, cuts in self.cuts.items()}
        rows = {
            j: linear.product(cuts.rows, self.subproblem.terms[bends.places[j]].matrix)
            for j, cuts in self.cuts.items()
        }
        feeds = {j: bends.feed(j, cuts.rows) for j, cuts in self.cuts.items()}
        units = np.zeros(bends.count)
        for j in sorted(self.cuts):
            np.maximum.at(units, owners[j], linear.magnitudes(rows[j], metric**-0.5) + abs(feeds[j]) @ units)
        held = np.unique(np.concatenate(list(owners.values())))
        count, units = len(held), np.where(units[held] > 0, units[held], 1.0)
        self._held, self._units = held, units
        spread = sp.csr_array((units, (held, np.arange(count))), shape=(bends.count, count))
        cost, terms = bends.weights, []
        for position, term in enumerate(plain.terms):
            coupling = bends.couplings.get(self.own[position]) if position < len(self.own) else None
            cost = cost if coupling is None else cost + term.weight * coupling.cost
            terms.append(
                replace(term, matrix=_beside(term.matrix, coupling and coupling.shift @ spread, count))
            )
        for j, cuts in self.cuts.items():
            offset = cuts.rows @ self.subproblem.terms[bends.places[j]].offset + cuts.constant
            matrix = _beside(rows[j], feeds[j] @ spread - spread[owners[j]], count)
            terms.append(Term(_AT_MOST_ZERO, 1.0, offset, matrix, offset.shape))
        terms.append(
            Term(_AT_LEAST_ZERO, 1.0, np.zeros(count), Selection(n + np.arange(count), n + count), (count,))
        )
        return Subproblem(
            np.r_[plain.center, np.zeros(count)],
            plain.gamma,
            np.r_[plain.gradient, cost @ spread],
            terms,
            np.r_[metric, np.full(count, _LIGHT / math.sqrt(count))],
            _padded(plain.curvature, count),
        )


def _beside(J: Matrix, M: sp.csr_array | None, count: int) -> Matrix:
    """[J M], where None is that many columns of zeros."""
    m, n = J.shape
    if isinstance(J, Selection) and (M is None or not M.nnz):
        return Selection(J.index, n + count, J.scale)
    right = sp.csr_array((m, count)) if M is None else M
    if isinstance(J, Operator):
        return Operator(
            (m, n + count), lambda v: J @ v[:n] + right @ v[n:], lambda u: np.r_[J.rmatvec(u), u @ right], [J]
        )
    if linear.is_dense(J) and count <= max(4 * n, 50):
        return np.c_[linear.dense(J), right.toarray()]
    return linear.sparse(sp.hstack([linear.sparse(J), right], format="csr"))


def _padded(C: Matrix | None, count: int) -> Matrix | None:
    """The curvature, with none in that many more unknowns."""
    if C is None:
        return None
    n = C.shape[0]
    if isinstance(C, Operator):
        return linear.vstack([_beside(C, None, count), sp.csr_array((count, n + count))])
    if linear.is_dense(C) and count <= max(4 * n, 50):
        return np.pad(linear.dense(C), (0, count))
    return linear.sparse(sp.block_diag([linear.sparse(C), sp.csr_array((count, count))], format="csr"))
