"""The array operations that several atoms share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from apsmodel.linalg.linear import Array


def length(v: Array) -> float:
    """The Euclidean norm of all the entries."""
    return math.sqrt(np.vdot(v, v))


def descending(v: Array) -> Array:
    """All the entries, largest first."""
    return np.sort(v, axis=None)[::-1]


def clip(v: Array, lower: Any, upper: Any) -> Array:
    """np.clip, without the checks that take most of its time on small arrays."""
    return np.minimum(np.maximum(v, lower), upper)


def shrink(v: Array, amount: Any) -> Array:
    """Soft thresholding: each entry moved toward zero by `amount`, and no further than zero."""
    return v - clip(v, -amount, amount)


def level(v: Array, total: float) -> float:
    """The θ at which sum(max(v - θ, 0)) equals `total`."""
    # The sum is the largest over k of (the k largest entries) - kθ.
    return float(((descending(v).cumsum() - total) / np.arange(1, v.size + 1)).max())


def onto_simplex(v: Array, total: float) -> Array:
    """The nearest point with no negative entry and the given sum."""
    lowered = v - v.max()  # so that a small total is not lost beside large entries
    return np.maximum(lowered - level(lowered, total), 0.0)


def shrink_by_rank(v: Array, amounts: Array) -> Array:
    """The prox of ``z -> amounts @ (z in descending order)``, for amounts that do not increase."""
    from scipy.optimize import isotonic_regression

    entries = v.ravel()
    order = np.argsort(-entries)
    out = np.empty(v.size)
    out[order] = isotonic_regression(entries[order] - amounts, increasing=False).x
    return out.reshape(v.shape)


def by_rank(z: Array, weights: Array) -> Array:
    """The weights placed so that the first lies on the largest entry of z, and so on down."""
    out = np.empty(z.size)
    out[np.argsort(-z.ravel())] = weights
    return out.reshape(z.shape)
