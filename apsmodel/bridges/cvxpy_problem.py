"""Read a CVXPY problem, DCP or not, and write a result back into it."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from apsmodel.bridges.cvxpy_domains import Domain
from apsmodel.bridges.cvxpy_reader import COMPARISONS, Mirror, Reader, mirror_of, value_of
from apsmodel.errors import ModelError
from apsmodel.language.complexes import from_parts
from apsmodel.language.expression import Variable
from apsmodel.language.names import names_by_id
from apsmodel.language.nodes import as_expr
from apsmodel.scheme.result import Result

_STATUS = {
    "converged": "optimal",
    "stalled": "optimal_inaccurate",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}


def is_cvxpy(value: Any) -> bool:
    """Whether it is a CVXPY problem. If CVXPY has not been imported, it is not."""
    return isinstance(value, getattr(sys.modules.get("cvxpy"), "Problem", ()))


class Translation:
    """A CVXPY problem in this package's terms.

    Attributes
    ----------
    objective : expression
        What to minimise: `sign` times the original's objective.
    constraints : list
        The original's, in order, and then those implied by its variables' attributes and its atoms' domains.
    """

    def __init__(self, original: Any, scope: Mapping[str, Any]) -> None:
        self.original, self.sign = original, -1.0 if original.objective.NAME == "maximize" else 1.0
        if not original.variables():
            raise ModelError("The CVXPY problem has no variable, so there is nothing to solve for.")
        names = names_by_id(scope)
        self._variables: list[tuple[Any, Mirror]] = []
        for variable in sorted(original.variables(), key=lambda variable: variable.id):
            own = variable.name()
            name = names.get(id(variable), own) if own == f"var{variable.id}" else own
            self._variables.append((variable, mirror_of(variable, name)))
        reader = Reader(self._variables, original.is_dcp())
        objective = as_expr(reader.read(original.objective.expr))
        self.objective = objective if self.sign > 0 else -objective
        written = [reader.constraint(constraint) for constraint in original.constraints]
        self._counts = [len(group) for group in written]
        self.constraints = [constraint for group in written for constraint in group]
        for variable, mirror in self._variables:
            self.constraints += reader.attributes(variable, mirror)
        self.constraints += reader.implied
        self._parameters = reader.parameters
        self._domain = Domain(original, self._variables, reader.edges)

    def refresh(self) -> None:
        """Follow the CVXPY parameters."""
        for source, parameter in self._parameters:
            parameter.value = value_of(source)

    def start(self) -> dict[Variable, Any]:
        """The variables' values, or zero, unless that is outside the atoms' domains."""
        values = {mirror: variable.value for variable, mirror in self._variables}
        return self._domain.start({mirror: value for mirror, value in values.items() if value is not None})

    def write_back(self, result: Result) -> None:
        """Give the original its values, duals and status, and the result the original's sign."""
        from cvxpy.reductions.solution import Solution

        constraints = self.original.constraints
        firsts = np.cumsum([0, *self._counts])[:-1]
        for run in (result, *result.others):
            run.fun, run.history["fun"] = self.sign * run.fun, self.sign * run.history["fun"]
            pairs = zip(firsts, self._counts, strict=True)
            run.multipliers = [run.multipliers[k] if count == 1 else None for k, count in pairs]
        values = {variable.id: np.array(result[mirror]) for variable, mirror in self._variables}
        status = _STATUS.get(result.status, "user_limit")
        value = {"infeasible": self.sign * np.inf, "unbounded": -self.sign * np.inf}.get(status, result.fun)
        self.original.unpack(Solution(status, value, values, {}, {}))
        for constraint, multiplier in zip(constraints, result.multipliers, strict=True):
            duals = _duals(constraint, multiplier) if multiplier is not None and np.isfinite(value) else []
            for k, dual in enumerate(constraint.dual_variables):  # none is left from an earlier solve
                dual.save_value(duals[k] if duals else None)


def _duals(constraint: Any, multiplier: Any) -> list[Any]:
    """CVXPY's dual values. A set's multiplier points out of it, and a cone's dual into the dual cone."""
    kind, u = type(constraint).__name__, np.array(multiplier)
    if kind in COMPARISONS:
        return [u]
    if kind == "PSD":
        u = from_parts(u) if constraint.args[0].is_complex() else u
        return [-(u + u.conj().T) / 2]
    if kind == "SOC" and u.size > constraint.args[0].size:
        return [-u[:1], -u[1:].reshape((-1, 1) if constraint.axis == 0 else (1, -1))]
    if kind == "SOC":  # each cone is a bound on a length, whose gradient the dual's tail follows
        axis, u = constraint.axis, u.ravel()
        Z = np.reshape(constraint.args[1].value, (u.size, -1) if axis else (-1, u.size))
        lengths = np.linalg.norm(Z, axis=axis, keepdims=True)
        return [u, -np.expand_dims(u, axis) * Z / lengths] if lengths.all() else []
    ends = np.cumsum([arg.size for arg in constraint.args])[:-1]
    return [-part.reshape(arg.shape) for part, arg in zip(np.split(u, ends), constraint.args, strict=True)]
