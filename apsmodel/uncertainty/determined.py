"""Which unknowns the data determine."""

from __future__ import annotations

import math

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.uncertainty.fit import Fit

# A singular value below this share of the largest is zero: with exact derivatives, and with differences.
_SINGULAR = {True: 1e-12, False: 1e-7}
FLAT = 1e-8  # a change below this share of the loss is none
_FAR, _LEAST = 10.0, 1e-2  # how far to look for a change: in standard errors, and in the unknown's own size
ASIDE = 1e-5  # scores are taken this far from the solution, where no residual is zero by design


def column_scale(M: Array) -> Array:
    """The length of each column, and 1 for one that is zero."""
    lengths = np.linalg.norm(M, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def split_by_rank(M: Array, exact: bool) -> tuple[Array, Array, Array]:
    """For M with columns of length about 1: its singular values, their right vectors, and its null space."""
    if not M.shape[1]:
        return np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))
    _, values, Vt = np.linalg.svd(np.linalg.qr(M, mode="r") if len(M) > M.shape[1] else M)
    rank = int(np.sum(values > _SINGULAR[exact] * max(values[0], 1.0)))
    return values[:rank], Vt[:rank].T, Vt[rank:].T


def involved(null: Array, exact: bool) -> Array:
    """Which unknowns move along these orthonormal directions."""
    return np.linalg.norm(null, axis=1) > math.sqrt(_SINGULAR[exact])


def unseen(scores: Array, free: Array, exact: bool) -> tuple[Array, Array]:
    """The directions among `free` that no row of data responds to, and which unknowns they move."""
    scale = column_scale(scores)
    basis = np.linalg.qr(free * scale[:, None])[0] if free.size else free
    null = basis @ split_by_rank(scores / scale @ basis, exact)[2]
    return null / scale[:, None], involved(null, exact)


def flat_along(fit: Fit, stderr: Array) -> Array:
    """Which unknowns can move far beyond their supposed error, in some direction, at no cost and feasibly."""
    flat = np.zeros(fit.x.size, bool)
    for j in np.flatnonzero(np.isfinite(stderr)):
        for direction in (1, -1):
            x = fit.x.copy()
            x[j] += direction * (_FAR * stderr[j] + _LEAST * (fit.sizes[j] if not stderr[j] else abs(x[j])))
            if not fit.lower[j] <= x[j] <= fit.upper[j]:
                x[j] = np.clip(x[j], fit.lower[j], fit.upper[j])
                if abs(x[j] - fit.x[j]) <= fit.sizes[j]:
                    continue
            try:
                there = fit.objective.at(x)
            except Exception:  # the user's function need not work so far from the solution
                continue
            if abs(there.fun - fit.point.fun) < FLAT * fit.point.size:
                flat[j] |= fit.objective.violation(there) <= fit.objective.violation(fit.point)
    return flat
