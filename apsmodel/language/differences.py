"""Finite differences within bounds, with steps that suit the function's own width.

A step is judged by a shorter one: where the function is resolved and above its noise, the two give the same
slope and the same curvature. The search walks a ladder of steps until they do, and its answer is remembered,
so a later Jacobian usually takes two calls for each unknown, or for each group of them that share no row.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.sparsity import Group, coloured, every_column, find_pattern
from apsmodel.linalg.linear import MAX_ENTRIES, Array, Matrix
from apsmodel.scheme import deadline

_EPS = float(np.finfo(float).eps)
# Steps are shares of an entry's size.
_USUAL = _EPS ** (1 / 3)  # balances truncation and rounding where the width is that size
_SHORTEST, _LONGEST = 20 * _EPS, 10.0
_FARTHEST = 0.06  # the longest step, as a share of the entry's size or of 1
_RUNG = 30.0  # the ratio of neighbouring steps on the ladder
_STRAIGHT = 4e-5  # a bend below this share of the change leaves about nine digits of the slope
_LEVEL = 1e-9  # so does a bend below this share of the value, where the slope is near zero
_FAINT = 1e-8  # a change below this share of the value has lost half its digits
_RESOLVED = 1e-2  # two steps that agree this well have both seen the function, and not jumped over it
_SPARSE_FROM = 40  # with fewer unknowns, looking for a pattern costs about as much as it saves
MAX_DIFFERENCED = 20_000  # the most unknowns that are moved one at a time


class TooLargeError(Exception):
    """Differences would cost too much. The message says what they need."""


@dataclass
class Probe:
    """What two calls near a point show: for each row, a slope and a bend (a second difference)."""

    step: float
    lengths: Any  # the actual step of each row's unknown
    slopes: Array
    bends: Array
    change: float
    two_sided: bool  # both calls differ from the value at the point

    def __post_init__(self) -> None:
        self.bend = float(np.abs(self.bends).max())
        self.finite = bool(np.isfinite(self.bend))


class Differences:
    """The Jacobians of one function of a flat vector, which is never called outside `lower` and `upper`.

    Parameters
    ----------
    start : ndarray
        Near zero an entry says nothing of its own scale, so its start sets a floor under the step.
    pattern : sparse array, optional
        The entries of the Jacobian that may be nonzero, if they are known.
    """

    def __init__(self, start: Array, lower: Any = None, upper: Any = None, pattern: Any = None) -> None:
        self._floors = 1e-3 * np.where(start == 0, 1.0, np.minimum(np.abs(start), 1.0))
        self._start, self.lower, self.upper, self._given = start, lower, upper, pattern
        self._groups: list[Group] | None = None
        self._pattern: Any = None
        self._settled: dict[int, Probe] = {}  # by group: the probe whose step was last confirmed

    def afresh(self) -> Differences:
        """The same, with nothing learnt about the function."""
        return Differences(self._start, self.lower, self.upper, self._given)

    def groups(self, f: Callable[[Array], Array], x: Array, rows: int) -> list[Group]:
        """The unknowns that are moved together. The first call looks for a sparse pattern."""
        if self._groups is None:
            pattern = self._given
            if pattern is None and len(x) >= _SPARSE_FROM and rows > 1:
                pattern = self._seen(f, x, rows)
            self._use(pattern, rows, len(x))
        assert self._groups is not None
        return self._groups

    def _use(self, pattern: Any, rows: int, n: int) -> None:
        groups = None if pattern is None else coloured(pattern)
        if groups is None and (n > MAX_DIFFERENCED or rows * n > MAX_ENTRIES):
            raise TooLargeError(
                f"a dense {rows:,} × {n:,} Jacobian, which takes {8e-9 * rows * n:,.1f} GB"
                if rows * n > MAX_ENTRIES
                else f"{2 * n:,} calls for each derivative, in {n:,} unknowns"
            )
        self._pattern, self._groups = None if groups is None else pattern, groups or every_column(n)
        self._settled = {}

    def _seen(self, f: Callable[[Array], Array], x: Array, rows: int) -> Any:
        """The pattern at a point close by, since x itself may hold zeros that hide entries."""
        shares = np.random.default_rng(0).uniform(0.5, 1, (2, len(x)))
        size = np.maximum(np.abs(x), 1e3 * self._floors)
        base = x + self._offsets(x, slice(None), 1e-3 * size * shares[0], side=1.0)[0]
        return find_pattern(f, base, self._offsets(base, slice(None), 1e-3 * size * shares[1], 1.0)[0], rows)

    @np.errstate(all="ignore")
    def jacobian(self, f: Callable[[Array], Array], x: Array, here: Array) -> Matrix:
        """The Jacobian at x, where f is `here`."""
        for _ in range(2):
            groups = self.groups(f, x, len(here))
            J = self._matrix([self._best(f, x, here, k).slopes for k in range(len(groups))], len(here))
            if self._pattern is None or self._given is not None or self._explains(J, f, x, here):
                return J
            wider = self._seen(f, x, len(here))  # the function reads other unknowns here than it did before
            self._use(None if wider is None else wider + self._pattern, len(here), len(x))
        self._use(None, len(here), len(x))
        return self.jacobian(f, x, here)

    def _matrix(self, columns: list[Array], rows: int) -> Matrix:
        if self._pattern is None:
            return np.array(columns).T
        groups = self._groups or []
        where = np.concatenate([g.rows for g in groups]), np.concatenate([g.entries[g.owner] for g in groups])
        J = sp.csr_array((np.concatenate(columns), where), shape=(rows, len(self._floors)))
        J.eliminate_zeros()
        return J

    def _explains(self, J: Matrix, f: Callable[[Array], Array], x: Array, here: Array) -> bool:
        """Whether J gives the change along a random direction, so that its pattern lacks nothing."""
        steps = np.zeros(len(x))
        for k, group in enumerate(self._groups or []):
            steps[group.entries] = self._settled[k].step if k in self._settled else _USUAL
        steps *= np.maximum(np.abs(x), self._floors) * np.random.default_rng(1).uniform(0.5, 1, len(x))
        u, v = self._offsets(x, slice(None), steps)
        first, second = (f(x + offsets) - here - J @ offsets for offsets in (u, v))
        allowed = 1e-3 * (abs(J) @ np.abs(u)) + 1e3 * _EPS * np.abs(here).max()
        allowed += 2 * max((probe.bend for probe in self._settled.values()), default=0.0)
        return not (np.minimum(np.abs(first), np.abs(second)) > allowed).any()

    def _offsets(self, x: Array, entries: Any, steps: Array, side: float = 0.0) -> tuple[Array, Array]:
        """Two moves of these entries: a step each way or, at a bound or on one `side`, one step and two."""
        at = x[entries]
        steps = (np.abs(at) + steps) - np.abs(at)  # so that the moves are exact
        if self.lower is None:
            return (side * steps, 2 * side * steps) if side else (steps, -steps)
        ahead, behind = self.upper[entries] - at, at - self.lower[entries]
        central = (np.minimum(ahead, behind) >= steps) & (not side)
        forwards = np.where(np.minimum(ahead, behind) >= 2 * steps, side >= 0, ahead >= behind)
        one_way = np.where(forwards, np.minimum(steps, ahead / 2), -np.minimum(steps, behind / 2))
        return np.where(central, steps, one_way), np.where(central, -steps, 2 * one_way)

    def _probe(
        self, f: Callable[[Array], Array], x: Array, here: Array, group: Group, step: float, side: float = 0.0
    ) -> Probe:
        entries = group.entries
        moves = self._offsets(x, entries, step * np.maximum(np.abs(x[entries]), self._floors[entries]), side)
        changes = []
        for move in moves:
            deadline.check()
            there = x.copy()
            there[entries] += move
            changes.append((f(there) - here)[group.rows])
        (du, dv), u, v = changes, moves[0][group.owner], moves[1][group.owner]
        lengths = np.abs(u)
        if not lengths.all():  # its bounds fix the unknown
            u, v, lengths = np.where(u, u, 1.0), np.where(u, v, -1.0), np.where(u, lengths, np.inf)
        # The parabola through the three values.
        half_curvature = (du / u - dv / v) / (u - v)
        first, second = np.abs(du).max(), np.abs(dv).max()
        slopes, bends = du / u - half_curvature * u, 2 * half_curvature * u * u
        return Probe(step, lengths, slopes, bends, max(first, second), bool(first and second))

    def _best(self, f: Callable[[Array], Array], x: Array, here: Array, k: int) -> Probe:
        """The best probe of group k. It is one-sided where the function is undefined on the other side."""
        group, known = (self._groups or [])[k], self._settled.get(k)
        sizes = np.maximum(np.abs(x[group.entries]), self._floors[group.entries])
        longest = min(_LONGEST, _FARTHEST * max(1.0, 1 / sizes.max()))
        probe = functools.partial(self._probe, f, x, here, group)
        first = probe(min(known.step, longest) if known else _USUAL)
        ladder = _Ladder(probe, first, float(np.abs(here[group.rows]).max()), longest)
        if known and ladder.still_suits(known):
            return first
        best, resolved = ladder.search()
        if resolved:
            self._settled[k] = best
        else:
            self._settled.pop(k, None)
        if best.finite:
            return best
        forwards = probe(first.step, 1.0)
        return forwards if forwards.finite else probe(first.step, -1.0)


class _Ladder:
    """Probes at one point, whose steps are the first one's times the powers of `_RUNG`."""

    def __init__(self, probe: Callable[[float], Probe], first: Probe, size: float, longest: float) -> None:
        self._probe, self._rungs, self.size, self.longest = probe, {0: first}, size, longest

    def __getitem__(self, k: int) -> Probe:
        if k not in self._rungs:
            self._rungs[k] = self._probe(self._rungs[0].step * _RUNG**k)
        return self._rungs[k]

    def still_suits(self, known: Probe) -> bool:
        """Whether the first step needs no second opinion, given what it showed when it was confirmed."""
        first = self[0]
        allowed = max(_STRAIGHT * first.change, _LEVEL * self.size, 3 * known.bend)
        faded = self._too_short(first) and first.change <= known.change / _RUNG
        return first.finite and first.bend <= allowed and not faded

    def _too_short(self, probe: Probe) -> bool:
        """Whether rounding is all of its error, and a longer step is allowed."""
        faint = probe.change <= _FAINT * self.size and probe.bend <= 1e4 * _EPS * self.size
        needless = probe.step < _USUAL / 2 and probe.bend <= _STRAIGHT / _RUNG * probe.change
        return (faint or needless) and probe.step * _RUNG <= self.longest

    def doubt(self, k: int) -> float:
        """How far the next shorter step is from confirming step k, as a share of the change. 0 if it does."""
        long, short = self[k], self[k - 1]
        if not (long.finite and short.finite):
            return np.inf
        free = np.isfinite(long.lengths)
        lengths, ratio = np.where(free, long.lengths, 0.0), np.where(free, long.lengths / short.lengths, 1.0)
        slopes, bends = (long.slopes - short.slopes) * lengths, short.bends * ratio - long.bends / ratio
        miss = float((np.abs(slopes) + np.abs(bends)).max())
        allowed = _STRAIGHT / 2 * long.bend + _FAINT * long.change + 8 * _RUNG * _EPS * self.size
        return 0.0 if miss <= allowed else miss / max(long.change, miss)

    def search(self) -> tuple[Probe, bool]:
        """The best probe, and whether it resolves the function. At a kink none does."""
        best = k = 0
        while self.doubt(k) and self._may_shorten(k):
            k -= 1
            if self.doubt(k) < min(self.doubt(best) / 2, _RESOLVED) or not self[best].finite:
                best = k
            elif self.doubt(best) < _RESOLVED:
                break  # shorter steps only add noise
        while best >= 0 and self._longer_is_better(best):
            best += 1
        return self[best if self[best].finite else 0], self.doubt(best) < _RESOLVED

    def _may_shorten(self, k: int) -> bool:
        long, short = self[k], self[k - 1]
        lost = short.finite and short.change <= 1e4 * _EPS * self.size and long.finite and long.two_sided
        return short.step / _RUNG >= _SHORTEST and not lost

    def _longer_is_better(self, k: int) -> bool:
        probe = self[k]
        if not (probe.finite and probe.step * _RUNG <= self.longest):
            return False
        if not (self._too_short(probe) or self.doubt(k)):
            return False
        longer = self[k + 1]
        if not probe.change:  # a change on one side only is another branch of the function
            return longer.finite and (longer.two_sided or not longer.change)
        noise = self.doubt(k) > _RESOLVED and longer.bend <= 5 * probe.bend
        return noise or self.doubt(k + 1) <= self.doubt(k) / 2
