"""APS with the prox-linear model for many small least-squares fits at once, each with its own γ.

It only ever reports success, for a fit whose Gauss–Newton decrement has fallen to rounding with a Jacobian of
full rank. Any other fit is left to the general solver.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from apsmodel.language.expression import Parameter
from apsmodel.linalg.linear import Array
from apsmodel.scheme import deadline
from apsmodel.sweeps.stacked import Stacked

MAX_UNKNOWNS, MAX_WIDTH = 20, 30_000  # past these, arithmetic outweighs the overhead that stacking saves
_BLOCK = 100_000  # entries in one array of a block of fits, so that its work stays in the cache
_GAMMA0, _BETA, _SIGMA = 5.0, 10.0, 0.5  # in unknowns that are scaled to unit columns
_TRUST = 0.1  # the least share of the model's decrease that a step must bring
_MAX_ITER = 60
_ROUNDING = 8 * np.finfo(float).eps  # of a residual, against the terms in it
_LEFT = 1e-17  # the share of the objective that may still be on offer
_CONDITION = 1e-10  # the least eigenvalue of the scaled JᵀJ at which normal equations keep enough digits
_OUTSIDE = 5  # a fit whose steps leave the bounds this often will end on one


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
    residual: Stacked, starts: Array, data: Mapping[Parameter, Array], lower: Array, upper: Array
) -> list[Finished | None]:
    """One entry for each row of `starts`, and of each array in `data`."""
    found: list[Finished | None] = []
    size = max(_BLOCK // residual.width, 8)
    for first in range(0, len(starts), size):
        deadline.check()
        block = {
            p: np.ascontiguousarray(np.moveaxis(v[first : first + size], 0, -1)) for p, v in data.items()
        }
        found += _block(residual, starts[first : first + size], block, lower, upper)
    return found


def _model(residual: Stacked, x: Array, data: Mapping[Parameter, Array], which: Array) -> list[Array]:
    """r, Jᵀr and JᵀJ, with the fits first."""
    r, J = residual.at(np.ascontiguousarray(x.T), {p: value[..., which] for p, value in data.items()})
    return [r.T.copy(), np.einsum("mk,mik->ik", r, J).T, np.einsum("mik,mjk->ijk", J, J).T]


def _block(
    residual: Stacked, starts: Array, data: Mapping[Parameter, Array], lower: Array, upper: Array
) -> list[Finished | None]:
    began, (count, n) = time.perf_counter(), starts.shape
    live, x, eye = np.arange(count), starts.copy(), np.eye(n)
    r, g, G = _model(residual, x, data, live)
    gamma, largest, strays = np.full(count, _GAMMA0), np.zeros((count, n)), np.zeros(count)
    table, ends = np.zeros((count, _MAX_ITER, 5)), {}
    for k in range(_MAX_ITER):
        f, scale = np.einsum("km,km->k", r, r), np.sqrt(np.einsum("kii->ki", G))
        sound = np.isfinite(f + scale.sum(axis=1)) & (scale > 0).all(axis=1) & (strays < _OUTSIDE)
        unit = np.where(sound[:, None, None], G / scale[:, None] / scale[:, :, None], eye)
        slope = np.where(sound[:, None], g / scale, 0.0)
        decrement = np.sum(slope * _solved(unit + 1e-3 * _CONDITION * eye, slope), axis=1)
        noise = _ROUNDING * np.linalg.norm(scale * x, axis=1)
        ended = sound & (decrement <= _LEFT * f + noise**2)
        for j, least in zip(np.flatnonzero(ended), np.linalg.eigvalsh(unit[ended])[:, 0], strict=True):
            if least > _CONDITION:
                ends[live[j]] = x[j], f[j], decrement[j] / (f[j] + noise[j] ** 2 / _LEFT or 1.0), k
        going = sound & ~ended
        if not going.all():
            state = live, x, r, g, G, f, scale, unit, slope, noise, gamma, largest, strays
            live, x, r, g, G, f, scale, unit, slope, noise, gamma, largest, strays = (a[going] for a in state)
        if not live.size:
            break
        # The step minimises ‖r + J s‖² + ‖D s‖² / (2γ), where D holds the largest column lengths so far.
        largest = np.maximum(largest, scale)
        damping = (largest / scale) ** 2 / (2 * gamma[:, None])
        step = -_solved(unit + (damping + 1e-3 * _CONDITION)[:, None] * eye, slope)
        y, cost = x + step / scale, np.sum(damping * step**2, axis=1)
        inside = ((lower <= y) & (y <= upper)).all(axis=1)
        trial = _model(residual, np.where(inside[:, None], y, x), data, live)
        decrease = np.einsum("km,km->k", r - trial[0], r + trial[0])
        demand = np.maximum(_SIGMA * cost, _TRUST * (cost - np.sum(slope * step, axis=1)))
        accepted = inside & (decrease >= demand - np.sqrt(f) * (noise + _ROUNDING * np.sqrt(f)))
        for now, new in zip((x, r, g, G), (y, *trial), strict=True):
            now[accepted] = new[accepted]
        d_norm = np.linalg.norm(step / scale, axis=1) / gamma
        table[live, k] = np.column_stack([gamma, accepted, decrease, d_norm, np.einsum("km,km->k", r, r)])
        gamma, strays = gamma * np.where(accepted, _BETA, 1 / _BETA), strays + ~inside
    share = (time.perf_counter() - began) / count
    found: list[Finished | None] = [None] * count
    for j, (point, fun, left, nit) in ends.items():
        found[j] = Finished(starts[j], point.copy(), float(fun), float(left), table[j, :nit].copy(), share)
    return found


def _solved(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
