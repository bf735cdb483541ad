"""The losses whose prox-linear subproblems are solved for many small fits at once.

The fits lie along the last axis: r is (rows, fits), and J is (rows, unknowns, fits) with unit columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apsmodel.linalg.linear import Array

CONDITION = 1e-10  # the least eigenvalue of JᵀJ at which normal equations keep enough digits
_RIDGE = 1e-3 * CONDITION
_LEFT = 1e-17  # the share of a sum of squares that may still be on offer
_GAP = 1e-12  # the same for a loss with kinks, which changes to first order in the unknowns
_SLOPE = 1e-9  # the cosine between the multipliers and a column of J that counts as zero
_SLACK = 0.05  # a subproblem's duality gap, as a share of the decrease that its step promises
_NEWTON_STEPS, _TO_EDGE = 30, 0.9995


class Step(NamedTuple):
    """The minimiser s of loss(r + J s) + Σ damping s², and what the subproblem shows about the present point.

    `promise` is the decrease of the linearised loss, `left` the share of the loss that any step could still
    gain there, and `ended` whether that is down to rounding.
    """

    s: Array
    promise: Array
    left: Array
    ended: Array


def dot(a: Array, b: Array) -> Array:
    """One inner product a fit."""
    return np.einsum("mk,mk->k", a, b)


def gram(J: Array, weighted: Array) -> Array:
    """JᵀWJ, given J and WJ."""
    return np.einsum("mik,mjk->ijk", J, weighted)


def _times(M: Array, s: Array) -> Array:
    return np.einsum("mik,ik->mk", M, s)


def _adjoint(J: Array, u: Array) -> Array:
    return np.einsum("mik,mk->ik", J, u)


def _inverse(G: Array, diagonal: Array | float) -> Array:
    """(G + diagonal)⁻¹ by Gauss–Jordan. LAPACK takes longer to be called than such a matrix to be solved."""
    n, M = len(G), G.copy()
    M[range(n), range(n)] += diagonal
    for j in range(n):
        column = M[:, j].copy()
        M[:, j], M[j, j] = 0.0, 1.0
        row = M[j] / column[j]
        M -= column[:, None] * row
        M[j] = row
    return M


class Squares:
    """Σ r²."""

    subsolver = "closed-form"

    def value(self, r: Array) -> Array:
        """One entry a fit."""
        return dot(r, r)

    def decrease(self, r: Array, new: Array) -> Array:
        """The loss at r less that at `new`, row by row."""
        return dot(r - new, r + new)

    def rounding(self, r: Array, noise: Array) -> Array:
        """The error of the loss, when that of r has the length `noise`."""
        return np.sqrt(dot(r, r)) * noise

    def step(self, r: Array, J: Array, damping: Array, noise: Array) -> Step:
        """Levenberg and Marquardt's step, with the Gauss–Newton decrement as what is left."""
        G, slope = gram(J, J), _adjoint(J, r)
        s = -_times(_inverse(G, damping + _RIDGE), slope)
        decrement, size = dot(slope, _times(_inverse(G, _RIDGE), slope)), dot(r, r) + noise**2 / _LEFT
        left = np.abs(decrement) / np.where(size > 0, size, 1.0)
        return Step(s, dot(damping * s - slope, s), left, left <= _LEFT)


@dataclass(frozen=True)
class Clipped:
    """Σ max(u r − curvature u²/2) over lower ≤ u ≤ upper: the ℓ1, quantile, hinge and Huber losses."""

    lower: float
    upper: float
    curvature: float
    subsolver = "interior-point"

    def _rows(self, r: Array) -> Array:
        if not self.curvature:
            return np.maximum(self.lower * r, self.upper * r)
        u = np.clip(r / self.curvature, self.lower, self.upper)
        return u * (r - self.curvature / 2 * u)

    def value(self, r: Array) -> Array:
        """One entry a fit."""
        return self._rows(r).sum(axis=0)

    def decrease(self, r: Array, new: Array) -> Array:
        """The loss at r less that at `new`, row by row."""
        return (self._rows(r) - self._rows(new)).sum(axis=0)

    def rounding(self, r: Array, noise: Array) -> Array:
        """The error of the loss, when that of r has the length `noise`."""
        slope = max(-self.lower, self.upper) * np.sqrt(len(r))
        return noise * (np.minimum(slope, np.sqrt(dot(r, r)) / self.curvature) if self.curvature else slope)

    def step(self, r: Array, J: Array, damping: Array, noise: Array) -> Step:
        """A step whose multipliers u, if Jᵀu vanishes, bound what is left by their duality gap."""
        f = self.value(r)
        size = f + self.rounding(r, noise) / _GAP
        s, u, found = self._vertex(r, J, 2 * damping)
        if not found.all():
            rest = (v.compress(~found, -1) for v in (r, J, 2 * damping, f, _SLACK * _GAP * size))
            s[:, ~found], u[:, ~found] = self._central_path(*rest)
        left = (f - dot(u, r - self.curvature / 2 * u)) / size
        level = np.abs(_adjoint(J, u)).max(axis=0) <= _SLOPE * np.sqrt(dot(u, u))
        return Step(s, self.decrease(r, r + _times(J, s)), np.abs(left), level & (left <= _GAP))

    def _vertex(self, r: Array, J: Array, D: Array) -> tuple[Array, Array, Array]:
        """The step to the kinks of the n least rows, its multipliers, and whether they show it optimal."""
        n = len(D)
        if self.curvature or len(r) < n:
            return np.zeros(D.shape), np.zeros(r.shape), np.zeros(r.shape[1], bool)
        rows = np.argpartition(np.abs(r), n - 1, axis=0)[:n]
        B = np.take_along_axis(J, rows[:, None], 0)
        inverse = _inverse(gram(B, B), 0.0)
        s = -_times(inverse, _adjoint(B, np.take_along_axis(r, rows, 0)))
        u = np.where(r + _times(J, s) > 0, self.upper, self.lower)
        np.put_along_axis(u, rows, 0.0, 0)
        free = -_times(B, _times(inverse, _adjoint(J, u) + D * s))
        np.put_along_axis(u, rows, free, 0)
        balanced = np.abs(_adjoint(J, u) + D * s).max(axis=0) <= _SLOPE * np.sqrt(dot(u, u))
        return s, u, balanced & ((self.lower <= free) & (free <= self.upper)).all(axis=0)

    def _central_path(self, r: Array, J: Array, D: Array, f: Array, floor: Array) -> tuple[Array, Array]:
        """Mehrotra's method on r + J s − curvature u = p − q and Jᵀu + D s = 0, with a p = b q = μ.

        a and b are the distances of u from its upper and its lower bound.
        """
        c, (m, count) = self.curvature, r.shape
        a = np.full(r.shape, (self.upper - self.lower) / 2)
        b, s, excess = a.copy(), np.zeros(D.shape), r - c * (self.upper - a)
        p = np.maximum(excess, 0) + np.abs(excess).mean(axis=0)
        q, live, found = p - excess, np.arange(count), (s.copy(), self.upper - a)
        for _ in range(_NEWTON_STEPS):
            u, z, gap = self.upper - a, r + _times(J, s), dot(a, p) + dot(b, q)
            found[0][:, live], found[1][:, live] = s, u
            going = gap > np.maximum(_SLACK * (f - self.value(z) - dot(D * s, s) / 2), floor)
            if not going.all():
                state = live, r, J, D, f, floor, a, b, p, q, s, u, z, gap
                live, r, J, D, f, floor, a, b, p, q, s, u, z, gap = (v.compress(going, -1) for v in state)
            if not live.size:
                break
            pa, qb = p / a, q / b
            W = 1 / (c + pa + qb)
            WJ, misfit, slope = W[:, None] * J, z - c * u if c else z, _adjoint(J, u) + D * s
            inverse = _inverse(gram(J, WJ), D)
            # The predictor aims at μ = 0. Its progress sets μ, and its second-order terms correct the step.
            ds = -_times(inverse, slope + _adjoint(WJ, misfit))
            du = W * (misfit + _times(J, ds))
            ua, ub = du / a, du / b
            reach = 1 / np.max([np.ones_like(gap), *_reaches(ua, ub, ua - 1, -1 - ub)], axis=0)
            dpu, dqu = p * (ua - 1) * du, q * (1 + ub) * du
            shrunk = 1 - reach - reach**2 * (dpu + dqu).sum(axis=0) / gap
            mu = np.clip(shrunk, 0, 1) ** 3 * gap / (2 * m)
            above, below = (mu + dpu) / a, (mu + dqu) / b
            misfit = misfit - above + below
            ds = -_times(inverse, slope + _adjoint(WJ, misfit))
            du = W * (misfit + _times(J, ds))
            dp, dq = above - p + pa * du, below - q - qb * du
            blocked = np.max(_reaches(du / a, du / b, dp / p, dq / q), axis=0)
            reach = 1 / np.maximum(blocked / _TO_EDGE, 1.0)
            du *= reach
            a, b, p, q, s = a - du, b + du, p + reach * dp, q + reach * dq, s + reach * ds
        return found


def _reaches(ua: Array, ub: Array, dp: Array, dq: Array) -> list[Array]:
    """The largest share of each of a, b, p and q that a whole step would use up."""
    return [ua.max(axis=0), -ub.min(axis=0), -dp.min(axis=0), -dq.min(axis=0)]


Loss = Squares | Clipped
