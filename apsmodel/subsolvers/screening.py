"""A working set of rows, for piecewise linear subproblems with far more rows than unknowns.

At the solution only about n rows sit at a kink or a bound. The others are linear there, so they can join the
gradient. That gives a lower bound, which is tight unless one of them crosses its kink: those are taken in,
and the smaller problem is solved again. Portnoy and Koenker (1997) do the like for quantile regression.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.linalg.stacking import stack
from apsmodel.scheme import deadline
from apsmodel.subsolvers.piecewise import Point, Saddle
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem

_FEWEST_ROWS = 3000  # under this, the count of NumPy calls sets the time, and rounds only add to it
_EACH, _LEAST = 5, 200  # rows of the first working set: for each unknown, and in all
_SAVING = 3  # a working set must be this many times smaller than the whole
_ROUNDS, _SMOOTH_STEPS = 12, 40
_SAMPLE = 16  # rows for each unknown that estimate a smoothed Hessian well enough
_PENALTY = 30.0  # how much stiffer than the smoothed loss a constraint is, while the guess is sought

Minimise = Callable[[Saddle, Accuracy], Point | None]


def first_size(rows: int, n: int) -> int:
    """How many of this many rows a first working set has, or zero if it would not pay."""
    size = max(_EACH * n, _LEAST)
    return size if rows >= max(_FEWEST_ROWS, _SAVING * size) else 0


def screened(saddle: Saddle, accuracy: Accuracy, minimise: Minimise, warm: bool) -> Point | None:
    """The solution by working sets, or None if they do not suit. `warm` says that the step may be short."""
    layout, n = saddle.layout, saddle.n
    if not first_size(layout.m, n) or layout.balls or len(layout.totals) > len(layout.groups):
        return None
    optional = np.repeat([J.shape[0] > 2 * n for J in saddle.blocks], [J.shape[0] for J in saddle.blocks])
    optional &= (layout.c == 0) & (np.isfinite(layout.lower) | np.isfinite(layout.upper))
    size = first_size(int(optional.sum()), n)
    if not size or _SAVING * (layout.m - optional.sum() + size) > layout.m:
        return None
    norms = np.sqrt(saddle.row_squares(1 / saddle.h))
    norms = np.maximum(norms, 1e-8 * norms.max())
    kinked = optional & np.isfinite(layout.width)
    guess = saddle.b
    if 2 * kinked.sum() > optional.sum():
        try:
            guess = layout.levelled(_smoothed(saddle, norms, kinked, size // 2, warm))
        except SubsolverError:
            return None
    high = np.where(kinked, guess > 0, np.isinf(layout.lower))
    bound, outward = np.where(high, layout.upper, layout.lower), np.where(high, -1.0, 1.0) / norms
    clearance = -outward * guess  # how far each row is from the wrong side of its kink
    kept = ~optional
    kept[_least(np.where(optional, clearance, np.inf), size)] = True
    for _ in range(_ROUNDS):
        index, u = np.flatnonzero(kept), np.where(kept, 0.0, bound)
        part = None if _SAVING * len(index) > layout.m else _restricted(saddle, index, u)
        if part is None or (point := minimise(part, accuracy)) is None:
            return None
        x = saddle.extended(point.step)
        r = saddle.b + (moved := saddle.A.matvec(x))
        for group, own in zip(layout.groups, part.layout.groups, strict=True):
            r[group.rows] -= own.level(r[index])
        u[index] = part.layout.clip(point.u)
        excess = np.where(kept, 0.0, outward * r)
        if not (crossed := np.count_nonzero(excess > 0)):
            whole = layout.mismatch(saddle.b, u, layout.slack(u))
            whole -= part.layout.mismatch(part.b, u[index], part.layout.slack(u[index]))
            return Point(point.step, u, point.gap, point.decrease + whole)
        force = saddle.g + saddle.A.hessian(x) + saddle.A.rmatvec(u)
        point = saddle.point(x, moved, u, layout.slack(u), force, accuracy.relative)
        if point.gap <= accuracy.relative * abs(point.decrease) < np.inf or deadline.overdue():
            return point if point.gap < np.inf else None
        # The kinks that the step met first would have turned it. Of one-sided rows, the worst tell most.
        urgency = np.where(kinked, np.abs(clearance) / excess, -excess)
        count = min(int(crossed), max(size, len(index) // 2))
        kept[_least(np.where(excess > 0, urgency, np.inf), count)] = True
    return None


def _least(values: Array, count: int) -> Array:
    return np.argpartition(values, count - 1)[:count]


def _rows(saddle: Saddle, index: Array) -> list[tuple[Matrix, Array]]:
    """Each block's share of these sorted rows, with their numbers."""
    ends = np.cumsum([J.shape[0] for J in saddle.blocks])
    shares = zip(saddle.blocks, np.split(index, np.searchsorted(index, ends[:-1])), ends, strict=True)
    return [(linear.take_rows(own - (end - J.shape[0]), J), own) for J, own, end in shares if len(own)]


def _restricted(saddle: Saddle, index: Array, rest: Array) -> Saddle | None:
    """The saddle problem in these rows, with the others' multipliers fixed at `rest`."""
    given, shares = saddle.subproblem, _rows(saddle, index)
    if (layout := saddle.layout.restricted(index, rest, len(shares))) is None:
        return None
    terms = [replace(given.terms[0], offset=saddle.b[own], matrix=J) for J, own in shares]
    gradient = given.gradient + saddle.A.rmatvec(rest)[: saddle.n]
    return Saddle(
        Subproblem(given.center, given.gamma, gradient, terms, given.metric, given.curvature), layout
    )


def _smoothed(saddle: Saddle, norms: Array, kinked: Array, narrowest: int, warm: bool) -> Array:
    """The residuals near the solution, by Newton's method with each kink rounded off as in Huber's loss.

    The rounding spans a band of the nearest rows, which narrows whenever a step has moved little within it.
    """
    layout, A, among = saddle.layout, saddle.A, np.flatnonzero(kinked)
    two_sided = np.isfinite(layout.width) & (layout.c == 0)
    middle = np.where(two_sided, (layout.lower + layout.upper) / 2, layout.clip(np.zeros(layout.m)))
    steepness, others = np.where(two_sided, layout.width / (2 * norms), 0.0), np.flatnonzero(~two_sided)
    x, r, band = np.zeros(saddle.g.size), saddle.b.copy(), narrowest if warm else len(among) // 2
    for _ in range(_SMOOTH_STEPS):
        distance = np.abs(r[among]) / norms[among]
        if not (reach := 1.01 * np.partition(distance, band)[band]) > 0 or deadline.overdue():
            break
        d, near = steepness / reach, among[distance < reach]
        stiffness = 1 + d[near].dot(norms[near] ** 2) / saddle.n
        d[others] = np.where(layout.c > 0, 1 / layout.c, _PENALTY * stiffness / norms**2)[others]
        u = layout.clip(middle + d * r)
        stride = max(len(near) // (_SAMPLE * saddle.n), 1)
        weights = np.where(kinked, 0.0, d * ((layout.lower < u) & (u < layout.upper)))
        weights[near[::stride]] = stride * d[near[::stride]]
        index = np.flatnonzero(weights)
        blocks = [J for J, _ in _rows(saddle, index)]
        rows = stack(blocks, layout.border[index], A.h, saddle.subproblem.curvature, False)
        slope = saddle.g + A.hessian(x)
        dx = rows.newton(weights[index], False)(slope + A.rmatvec(u), np.zeros(len(index)))[0]
        moved = A.matvec(dx)
        t = _line_search(saddle, middle + d * r, d * moved, moved, slope.dot(dx), dx.dot(A.hessian(dx)))
        x, r = x + t * dx, r + t * moved
        travel = np.sqrt(np.mean((moved[near] / norms[near]) ** 2)) / reach
        if band == narrowest and travel < 0.5:
            break
        band = (
            max(band // 3, narrowest) if travel < 1 else min(3 * band, len(among) // 2) if t < 0.2 else band
        )
    return r


def _line_search(saddle: Saddle, u: Array, du: Array, moved: Array, slope: float, bend: float) -> float:
    """About where the smoothed objective stops falling, within a whole step. Its derivative increases."""

    def derivative(t: float) -> float:
        return slope + t * bend + saddle.layout.clip(u + t * du).dot(moved)

    low, high, falling, rising = 0.0, 1.0, derivative(0.0), derivative(1.0)
    if not falling < 0:
        raise SubsolverError("The smoothed problem has no descent.")
    t, value, enough = 1.0, max(rising, 0.0), -falling / 5
    for _ in range(20):
        if abs(value) <= enough:
            break
        t = low + (high - low) * min(falling / (falling - rising), 0.9) * (1.0 if low else 0.7)
        if (value := derivative(t)) < 0:
            low, falling = t, value
        else:
            high, rising = t, value
    return t
