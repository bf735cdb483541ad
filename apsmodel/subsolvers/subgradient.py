"""The paper's subgradient method for a strongly convex proximal subproblem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.scheme import deadline
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term


class Domain:
    """The terms that have no subgradient, such as sets. Each step ends with their prox."""

    def __init__(self, center: Array, terms: Sequence[Term], route: Route) -> None:
        self.center, self.terms, self.route = center, terms, route
        self.convex = not any(term.atom.weak_convexity == np.inf for term in terms)
        self._only_sets = all(term.atom.is_set for term in terms)

    def prox(self, step: Array, length: float) -> Array:
        """The minimiser of the terms plus ‖· - step‖² / (2 length)."""
        if self._only_sets and not any(t.atom.violation(t.argument(step)) for t in self.terms):  # type: ignore[attr-defined]
            return step
        length = 1.0 if self._only_sets else length
        return self.route.solve(Subproblem(self.center, length, step / -length, self.terms), Accuracy()).step


def averaged_subgradient(slope: Callable[[Array], Array], domain: Domain, gamma: float, steps: int) -> Array:
    """Approximately minimise m(s) + ‖s‖² / (2γ) over the domain, where ``slope(s)`` is a subgradient of m.

    Step t has length 2γ / (t + 2), and the result is the mean of the iterates s_t with weights t + 1.
    """
    s, total = np.zeros(len(domain.center)), np.zeros(len(domain.center))
    constrained = bool(domain.terms)
    for t in map(float, range(steps)):  # NumPy scales by a float faster than by an int
        deadline.check()
        # The step s - 2γ / (t + 2) (g + s / γ), times its weight t + 2.
        weighted = t * s - (2 * gamma) * slope(s)
        s = weighted / (t + 2)
        if constrained:
            s = domain.prox(s, 2 * gamma / (t + 2))
            weighted = (t + 2) * s
        total += weighted
    mean = total / ((steps + 1) * (steps + 2) / 2)
    return mean if domain.convex else domain.prox(mean, 2 * gamma / (steps + 1))
