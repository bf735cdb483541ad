"""APS with the prox-linear model for many small fits at once, each with its own γ.

It only ever reports success, for a fit whose model has nothing left to gain above rounding, with a Jacobian
of full rank. Any other fit is left to the general solver.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.scheme import deadline
from apsmodel.sweeps.fits import SmallFit
from apsmodel.sweeps.losses import CONDITION, Loss, dot, gram

_BLOCK = 100_000  # entries in one array of a block of fits, so that its work stays in the cache
_GAMMA0, _BETA, _SIGMA = 5.0, 10.0, 0.5  # in unknowns that are scaled to unit columns
_TRUST = 0.1  # the least share of the model's decrease that a step must bring
_MAX_ITER = 60
_ROUNDING = 8 * np.finfo(float).eps  # of a residual, against the terms in it
_ALONE = 3  # a fit solved alone takes about as long as this many iterations on a few together
_OUTSIDE = 5  # a fit whose steps leave the bounds this often will end on one

# From the points (unknowns, fits) and the numbers of those fits, to their residuals and Jacobians.
Residuals = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Finished:
    """A fit that converged. `table` has a row an iteration: γ, accepted, decrease, ‖d‖ and the objective."""

    start: Array
    x: Array
    fun: float
    stationarity: float
    table: Array
    time: float


def solve_together(
    fit: SmallFit, residuals: Residuals, starts: Array, limits: tuple[Array, Array]
) -> list[Finished | None]:
    """One entry for each row of `starts`. `residuals` evaluates those of `fit` for some of the cases."""
    found: list[Finished | None] = []
    blocks = math.ceil(len(starts) / max(_BLOCK // fit.residual.width, 8))
    for block in np.array_split(np.arange(len(starts)), blocks):
        deadline.check()
        with np.errstate(all="ignore"):
            found += _block(fit.loss, residuals, block, starts[block], *(side[:, None] for side in limits))
    return found


def _block(
    loss: Loss, residuals: Residuals, block: Array, starts: Array, lower: Array, upper: Array
) -> list[Finished | None]:
    began, count, x = time.perf_counter(), len(starts), starts.T.copy()
    live, (r, J) = np.arange(count), residuals(x, block)
    gamma, largest, strays = np.full(count, _GAMMA0), np.zeros(x.shape), np.zeros(count)
    table, ends, latest = np.zeros((count, _MAX_ITER, 5)), {}, _MAX_ITER
    for k in range(_MAX_ITER):
        f, squares, scale = loss.value(r), dot(r, r), np.sqrt(np.einsum("mik,mik->ik", J, J))
        unit, largest = J / scale, np.maximum(largest, scale)
        noise = _ROUNDING * (np.linalg.norm(scale * x, axis=0) + np.sqrt(squares))
        # The proximal term is ‖D s‖² / (2γ) in the loss's units. D holds the largest column lengths so far.
        damping = (largest / scale) ** 2 / (2 * gamma) * np.where(squares > 0, f / squares, 1.0)
        s, promise, left, ended = loss.step(r, unit, damping, noise)
        sound = np.isfinite(f + s.sum(axis=0)) & (strays < _OUTSIDE)
        if (done := np.flatnonzero(ended & sound)).size:
            columns, latest = unit.take(done, -1), k
            for j in done[np.linalg.eigvalsh(gram(columns, columns).T)[:, 0] > CONDITION]:
                ends[live[j]] = x[:, j].copy(), f[j], left[j], k
        demand = np.maximum(_SIGMA * dot(damping * s, s), _TRUST * promise) - loss.rounding(r, noise)
        move = s / scale
        if not (going := sound & ~ended).all():
            state = live, x, r, J, f, move, demand, gamma, largest, strays
            live, x, r, J, f, move, demand, gamma, largest, strays = (a.compress(going, -1) for a in state)
        if not live.size or k - latest >= _ALONE * live.size:
            break
        y = x + move
        inside = ((lower <= y) & (y <= upper)).all(axis=0)
        trial = residuals(np.where(inside, y, x), block[live])
        decrease = loss.decrease(r, trial[0])
        accepted = inside & (decrease >= demand)
        x, r, J = (np.where(accepted, new, now) for now, new in zip((x, r, J), (y, *trial), strict=True))
        d_norm = np.linalg.norm(move, axis=0) / gamma
        table[live, k] = np.column_stack([gamma, accepted, decrease, d_norm, loss.value(r)])
        gamma, strays = gamma * np.where(accepted, _BETA, 1 / _BETA), strays + ~inside
    share = (time.perf_counter() - began) / count
    found: list[Finished | None] = [None] * count
    for j, (point, fun, rest, nit) in ends.items():
        found[j] = Finished(starts[j], point, float(fun), float(rest), table[j, :nit].copy(), share)
    return found
