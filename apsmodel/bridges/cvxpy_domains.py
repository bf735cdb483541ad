"""Find a start inside the domains of a CVXPY problem's atoms, since log(x) and the like fail at zero."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.language.complexes import to_parts
from apsmodel.language.expression import Expr, Variable, evaluate

Values = dict[Variable, Any]


@dataclass(frozen=True)
class Edge:
    """One condition for an atom to be defined.

    Attributes
    ----------
    source : cvxpy.Constraint
        The condition: an inequality, or a semidefinite one.
    margin : expression
        It is not negative where the condition holds.
    open : bool
        Whether the atom is infinite on the edge itself.
    """

    source: Any
    margin: Expr
    open: bool

    def with_room(self, room: Any) -> Any:
        """The CVXPY constraint that the condition holds by this much."""
        Z = self.source.expr
        return Z >> room * np.eye(Z.shape[-1]) if type(self.source).__name__ == "PSD" else -room >= Z


class Domain:
    """Where all of a problem's atoms are defined, at the present values of its parameters."""

    def __init__(
        self, original: Any, variables: Sequence[tuple[Any, Variable]], edges: Sequence[Edge]
    ) -> None:
        self.original, self.variables, self.edges = original, variables, edges
        self._found: Values = {}

    def start(self, given: Values) -> Values:
        """The given values, with the rest well inside. If the given ones are outside, all are replaced."""
        if not self.edges or (len(given) == len(self.variables) and self._holds(given)):
            return given
        if not (self._found and self._holds(self._found)):
            self._found = self._search()
        mixed = self._found | given
        return mixed if self._holds(mixed) or not self._holds(self._found) else self._found

    def _holds(self, values: Mapping[Variable, Any]) -> bool:
        point = {}
        for _, mirror in self.variables:
            value = values.get(mirror, np.zeros(mirror.written.shape))
            value = value.toarray() if hasattr(value, "toarray") else value
            point[mirror] = to_parts(value) if mirror.written.is_complex else np.asarray(value, float)
        margins = evaluate([edge.margin for edge in self.edges], point)
        return all(
            (m > 0 if edge.open else m >= 0).all() for edge, m in zip(self.edges, margins, strict=True)
        )

    def _search(self) -> Values:
        """The point that satisfies the convex constraints, and has most room inside the convex edges."""
        import cvxpy as cp

        room = cp.Variable()
        edges = [c for c in (edge.with_room(room) for edge in self.edges) if c.is_dcp()]
        convex = [constraint.copy() for constraint in self.original.constraints if constraint.is_dcp()]
        search = cp.Problem(cp.Maximize(room), [room <= 1, *edges, *convex])
        before = [variable.value for variable, _ in self.variables]
        if not edges:
            return {}
        try:
            search.solve(solver=cp.CLARABEL, ignore_dpp=True)
            return {mirror: v.value for v, mirror in self.variables if v.value is not None}
        except cp.SolverError:
            return {}
        finally:
            for (variable, _), value in zip(self.variables, before, strict=True):
                variable.save_value(value)
