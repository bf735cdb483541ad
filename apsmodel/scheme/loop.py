"""Algorithm 1 of the paper."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from apsmodel.scheme.rules import APS, Rule

_LEAST, _MOST = 1e-150, 1e150  # γ and its square stay representable


class Proposal(NamedTuple):
    """A candidate that is tested against the ‖d‖ of the step it improves on, in place of its own."""

    point: Any
    d_norm: float


class Step(NamedTuple):
    """Iteration `k`: it tried `gamma`, got the candidate `y`, and left the iterate at `x`."""

    k: int
    x: Any
    y: Any
    gamma: float
    d_norm: float
    decrease: float
    accepted: bool


def iterate(
    candidate: Callable[[Any, float], Any],
    difference: Callable[[Any, Any], float],
    x0: Any,
    rule: Rule | None = None,
) -> Iterator[Step]:
    """Run the bare scheme over two oracles, for as long as steps are drawn from it.

    Parameters
    ----------
    candidate : callable
        ``candidate(x, gamma)`` returns a trial point, or a `Proposal`. It must not change x.
    difference : callable
        ``difference(x, y)`` estimates f(x) - f(y). A trial with NaN or inf is rejected.
    x0 : array_like
        The start.
    rule : Rule, optional
        ``APS()`` by default.

    Yields
    ------
    Step
        With `k`, `x`, `y`, `gamma`, `d_norm`, `decrease` and `accepted`.
    """
    rule = APS() if rule is None else rule
    x, gamma = np.asarray(x0, dtype=float), float(rule.gamma0)
    for k in itertools.count():
        y = candidate(x, gamma)
        if isinstance(y, Proposal):
            y, d_norm = y
        else:
            y = np.asarray(y, dtype=float)
            d_norm = float(np.linalg.norm(x - y)) / gamma  # d = (x - y) / γ
        decrease = float(difference(x, y)) if math.isfinite(d_norm) else math.nan
        accepted = math.isfinite(decrease) and bool(rule.accepts(gamma, d_norm, decrease))
        if accepted:
            x = y
        yield Step(k, x, y, gamma, d_norm, decrease, accepted)
        gamma = rule.next_gamma(k, gamma, accepted)
        gamma = _LEAST if gamma < _LEAST else _MOST if gamma > _MOST else gamma
