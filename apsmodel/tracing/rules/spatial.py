"""scipy.spatial's distances."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import spatial
from scipy.spatial import distance

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import UntraceableError, builds
from apsmodel.language.nodes import holds_expressions
from apsmodel.tracing.rules.arranging import affordable
from apsmodel.tracing.rules.complexes import operand


def _minkowski(u: Any, v: Any, p: float = 2, w: Any = None) -> Any:
    return np.linalg.norm(u - v if w is None else operand(w) ** (1 / p) * (u - v), p, axis=-1)


def _cosine(u: Any, v: Any, w: Any = None) -> Any:
    def inner(a: Any, b: Any) -> Any:
        return (a * b if w is None else operand(w) * a * b).sum(-1)

    return 1 - inner(u, v) / np.sqrt(inner(u, u) * inner(v, v))


def _mahalanobis(u: Any, v: Any, VI: Any) -> Any:
    if holds_expressions(VI):
        return np.sqrt((((u - v) @ VI) * (u - v)).sum(-1))
    values, vectors = np.linalg.eigh((operand(VI) + operand(VI).T) / 2)
    return _minkowski((u - v) @ (vectors * np.sqrt(np.maximum(values, 0))), 0.0)


# Each takes points along the last axis.
_METRICS: dict[str, Callable[..., Any]] = {
    "euclidean": lambda u, v, w=None: _minkowski(u, v, 2, w),
    "sqeuclidean": lambda u, v, w=None: ((u - v) ** 2 if w is None else operand(w) * (u - v) ** 2).sum(-1),
    "cityblock": lambda u, v, w=None: _minkowski(u, v, 1, w),
    "chebyshev": lambda u, v: _minkowski(u, v, np.inf),
    "minkowski": _minkowski,
    "seuclidean": lambda u, v, V: _minkowski(u, v, 2, 1 / operand(V)),
    "mahalanobis": _mahalanobis,
    "cosine": _cosine,
    "correlation": lambda u, v: _cosine(*(z - z.mean(-1, keepdims=True) for z in (u, v))),
}


def _between(metric: Any, u: Any, v: Any, *args: Any, **options: Any) -> Any:
    name = getattr(metric, "__name__", metric)
    if name not in _METRICS or not (isinstance(metric, str) or metric is getattr(distance, name)):
        raise UntraceableError(f"The metric {name} cannot be applied to an expression.")
    return _METRICS[name](operand(u), operand(v), *args, **options)


def _points(X: Any) -> Any:
    X = operand(X)
    if X.ndim != 2:
        raise ShapeError(f"Distances need a matrix with one point a row, and got shape {X.shape}.")
    return X


@builds(distance.pdist)
def _pdist(X: Any, metric: Any = "euclidean", **options: Any) -> Any:
    X = _points(X)
    affordable(distance.pdist, X.size * (len(X) - 1) / 2)
    i, j = np.triu_indices(len(X), 1)
    return _between(metric, X[i], X[j], **options)


@builds(distance.cdist)
def _cdist(XA: Any, XB: Any, metric: Any = "euclidean", **options: Any) -> Any:
    if XA is XB:  # a point's distance from itself is a constant, not a kink
        return _squareform(_pdist(XA, metric, **options))
    return _between(metric, _points(XA)[:, None], _points(XB)[None], **options)


@builds(spatial.distance_matrix)
def _distance_matrix(x: Any, y: Any, p: float = 2, threshold: int = 0) -> Any:
    return _cdist(x, y, "minkowski", p=p)


@builds(distance.squareform)
def _squareform(X: Any, *, checks: bool = True) -> Any:
    if X.ndim == 2:
        return X[np.triu_indices(len(X), 1)]
    return np.concatenate([[0.0], X])[distance.squareform(np.arange(1, X.size + 1))]


builds(spatial.minkowski_distance)(lambda x, y, p=2: _between("minkowski", x, y, p))
for _name in _METRICS:
    builds(getattr(distance, _name))(partial(_between, _name))
