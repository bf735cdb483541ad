"""Tell whether a stored run belongs to a problem, by the values that the user's own functions give.

Nothing here depends on how the problem is traced or classified, so a store outlives a change in either.
"""

from __future__ import annotations

import contextlib
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Set
from apsmodel.language.expression import Comparison, Expr, evaluate, walk
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.solving.runner import present
from apsmodel.structure.structure import Structure
from apsmodel.studies.settings import digest, plain, summary, sums

Metric = Callable[[Any], float] | None
_ROUNDING = 1e-9  # of a value's scale: another machine or another order of operations stays far below it


def fingerprint(structure: Structure, start: Array, near: Array, metric: Metric) -> list[list[float]]:
    """The `sums` of the start, and of the objective, the constraints and the metric at and near it."""
    objective, points = Objective(structure), (start, near)
    nodes = walk([structure.objective, *structure.constraints])
    limits = [node for node in nodes if isinstance(node, Set)]
    sides = [node for node in structure.constraints if isinstance(node, Comparison)]
    names = [type(node).__name__ for node in limits] + [
        node.relation for node in sides if node.relation == "=="
    ]

    def slack(x: Array) -> Array:
        roots = [node.args[0] for node in limits] + [_excess(node) for node in sides]
        return np.concatenate([np.zeros(0), *evaluate(roots, structure.layout.split(x))], axis=None)

    groups = [
        start,
        [_or_nan(lambda x: objective.at(x).fun, x) for x in points],
        *(_or_nan(slack, x) for x in points),
        [_or_nan(lambda x: metric(present(structure.layout, x)), x) for x in points] if metric else [],
        [zlib.crc32(" ".join(names).encode()) % 2**20],
        *(
            [total for value in node.settings().values() for total in sums(_numbers(value))]
            for node in limits
        ),
    ]
    return [sums(group) for group in groups]


def same_fingerprint(a: Any, b: Any) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    if np.shape(a) != np.shape(b):
        return False
    a, b = np.array(a, float), np.array(b, float)
    sizes = np.abs(a[:, :2]).sum(axis=1, keepdims=True)
    return bool((np.abs(a - b) <= _ROUNDING * sizes)[:, :2].all()) and np.allclose(a[:, 2], b[:, 2])


def same_value(now: float, stored: float, scale: float) -> bool:
    """Whether two values differ by no more than rounding, among numbers of this size."""
    if not (math.isfinite(now) and math.isfinite(stored)):
        return math.isfinite(now) == math.isfinite(stored)
    return abs(now - stored) <= _ROUNDING * max(abs(stored), abs(scale) if math.isfinite(scale) else 0.0)


def terms_digest(structure: Structure, start: Array, metric: Metric) -> str:
    """What the stores of apsmodel 0.1.0 hold in place of a fingerprint: a hash of each classified term.

    A match shows the same problem. A mismatch shows nothing, since the classification may have changed.
    """
    objective = Objective(structure)
    seen: list[Any] = [summary(start), summary([objective.constant, *objective.weights])]
    seen += [(type(atom).__name__, plain(atom.settings())) for atom in objective.atoms]
    for x in (start, nearby(start)):
        try:
            point = objective.at(x)
            followed = metric(present(structure.layout, x)) if metric else None
        except Exception as error:  # the nearby point may be outside a function's domain
            seen.append(type(error).__name__)
        else:
            seen += [summary(z) for z in (point.fun, point.smooth, *point.arguments)]
            seen.append(None if followed is None else summary(followed))
    return digest(seen)


def nearby(start: Array) -> Array:
    """A point near the start that depends on nothing else."""
    return start + np.random.default_rng(0).uniform(0, 0.1, start.size) * (np.abs(start) + (start == 0))


def _excess(constraint: Comparison) -> Expr:
    left, right = constraint.args
    return right - left if constraint.relation == ">=" else left - right


def _or_nan(function: Callable[[Array], Any], x: Array) -> Any:
    with contextlib.suppress(Exception):  # outside its domain a function raises, where its trace gives NaN
        return function(x)
    return math.nan


def _numbers(setting: Any) -> Any:
    """The numbers in a set's setting, if it has any."""
    if isinstance(setting, Expr):
        setting = evaluate([setting], {})[0]
    if sp.issparse(setting):
        return setting @ nearby(np.ones(setting.shape[1]))
    try:
        return np.asarray(setting, float)
    except (TypeError, ValueError):
        return []
