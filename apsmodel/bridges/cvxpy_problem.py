"""Read a CVXPY problem, DCP or not, and write a result back into it."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import PSD, Box
from apsmodel.bridges.cvxpy_atoms import BROADCASTING, RULES, SETTINGS, total_huber
from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, as_matrix
from apsmodel.language.expression import Expr, Parameter, Variable
from apsmodel.language.names import names_by_id
from apsmodel.language.nodes import as_expr
from apsmodel.scheme.result import Result

_STATUS = {
    "converged": "optimal",
    "stalled": "optimal_inaccurate",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}
_COMPARISONS = ("Inequality", "Equality", "Zero", "NonNeg", "NonPos")


def is_cvxpy(value: Any) -> bool:
    """Whether it is a CVXPY problem. If CVXPY has not been imported, it is not."""
    return isinstance(value, getattr(sys.modules.get("cvxpy"), "Problem", ()))


class Mirror(Variable):
    """The unknown that stands for a CVXPY variable, and answers to it."""

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original.shape, name)
        self.original_id = original.id

    def answers_to(self, key: Any) -> bool:
        return getattr(key, "id", None) == self.original_id or super().answers_to(key)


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
            self._variables.append((variable, Mirror(variable, name)))
        reader = _Reader(self._variables, original.is_dcp())
        objective = as_expr(reader.read(original.objective.expr))
        self.objective = objective if self.sign > 0 else -objective
        self.constraints = [reader.constraint(constraint) for constraint in original.constraints]
        for variable, mirror in self._variables:
            self.constraints += reader.attributes(variable, mirror)
        self.constraints += [reader.constraint(edge) for edge in list(reader.closed)]
        self._parameters = reader.parameters
        self._inside = self._interior([*reader.closed, *reader.open])

    def refresh(self) -> None:
        """Follow the CVXPY parameters."""
        for source, parameter in self._parameters:
            parameter.value = _value(source)

    def start(self) -> dict[Variable, Any]:
        """The variables' values. One with none starts inside the atoms' domains, or at zero."""
        values = {mirror: variable.value for variable, mirror in self._variables}
        return self._inside | {mirror: value for mirror, value in values.items() if value is not None}

    def _interior(self, edges: list[Any]) -> dict[Variable, Any]:
        """A point well inside the domains, for log(x) and the like are not defined at zero."""
        import cvxpy as cp

        before = [variable.value for variable, _ in self._variables]
        if not edges or all(value is not None for value in before):
            return {}
        margin = cp.Variable()
        convex = [constraint.copy() for constraint in self.original.constraints if constraint.is_dcp()]
        search = cp.Problem(cp.Maximize(margin), [margin <= 1, *(e.expr <= -margin for e in edges), *convex])
        try:
            search.solve(solver=cp.CLARABEL, ignore_dpp=True)
            return {mirror: v.value for v, mirror in self._variables if v.value is not None}
        except cp.SolverError:
            return {}
        finally:
            for (variable, _), value in zip(self._variables, before, strict=True):
                variable.save_value(value)

    def write_back(self, result: Result) -> None:
        """Give the original its values, duals and status, and the result the original's sign."""
        from cvxpy.reductions.solution import Solution

        constraints = self.original.constraints
        for run in (result, *result.others):
            run.fun, run.history["fun"] = self.sign * run.fun, self.sign * run.history["fun"]
            del run.multipliers[len(constraints) :]
        values = {variable.id: np.array(result[mirror]) for variable, mirror in self._variables}
        status = _STATUS.get(result.status, "user_limit")
        value = {"infeasible": self.sign * np.inf, "unbounded": -self.sign * np.inf}.get(status, result.fun)
        self.original.unpack(Solution(status, value, values, {}, {}))
        for constraint, multiplier in zip(constraints, result.multipliers, strict=True):
            if type(constraint).__name__ in _COMPARISONS and np.isfinite(value):
                constraint.dual_variables[0].save_value(None if multiplier is None else np.array(multiplier))


def _kind(node: Any) -> str:
    """The name of the node's nearest class that has a rule, or else of its own."""
    names = [cls.__name__ for cls in type(node).__mro__]
    return next((name for name in names if name in RULES), names[0])


def _value(node: Any) -> Any:
    for parameter in node.parameters():
        if parameter.value is None:
            raise ModelError(f"The CVXPY parameter {parameter.name()} has no value. Set its .value first.")
    return node.value


def _brief(node: Any) -> str:
    text = " ".join(str(node).split())
    return text if len(text) <= 70 else text[:67] + "..."


class _Reader:
    """Translates nodes, each once, and collects the parameters and the domains that it meets.

    Attributes
    ----------
    closed, open : list
        The affine conditions for the atoms to be defined. Only the closed ones become constraints: a
        logarithm's own growth keeps the iterates off its edge.
    """

    def __init__(self, variables: list[tuple[Any, Mirror]], dcp: bool) -> None:
        self.mirrors, self.dcp = {variable.id: mirror for variable, mirror in variables}, dcp
        self.parameters: list[tuple[Any, Parameter]] = []
        self.closed: list[Any] = []
        self.open: list[Any] = []
        self._seen: dict[int, tuple[Any, Any]] = {}  # holding each node keeps its id in use

    def read(self, node: Any) -> Any:
        """An expression of the node's shape, or plain data."""
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._translate(node)
        return self._seen[id(node)][1]

    def _translate(self, node: Any) -> Any:
        kind = _kind(node)
        if node.is_constant():
            return self._data(node)
        if not node.args:
            return self.mirrors[node.id]
        if kind not in RULES:
            raise ModelError(
                f"The CVXPY atom {kind} is not supported. It is in {_brief(node)}. Write that term with "
                "other atoms, or as a function given to Smooth or Residual in a Problem."
            )
        if kind == "Sum" and node.size == 1 and (total := self._huber_sum(node.args[0])) is not None:
            return total.reshape(node.shape)
        args = [self._compact(arg) if kind in BROADCASTING else self.read(arg) for arg in node.args]
        if kind not in ("MulExpression", "QuadForm"):
            args = [arg.toarray() if sp.issparse(arg) else arg for arg in args]
        args += [self.read(getattr(node, SETTINGS[kind]))] if kind in SETTINGS else []
        found = as_expr(RULES[kind](node, *args))
        self._note_domain(node, kind)
        return found.reshape(node.shape) if found.size == node.size else np.broadcast_to(found, node.shape)

    def _data(self, node: Any) -> Any:
        value = _value(node)
        if node.parameters():
            self.parameters.append((node, Parameter(value, None if node.args else node.name())))
            return self.parameters[-1][1]
        value = as_matrix(value, f"The constant {_brief(node)}" if node.size < 10 else "A constant")
        return value if value.ndim else float(value)

    def _compact(self, node: Any) -> Any:
        return self.read(node.args[0] if _kind(node) == "Promote" else node)

    def _huber_sum(self, node: Any) -> Any:
        """The sum of a multiple of huber as one atom, where entry by entry it would be one atom each."""
        kind, args = _kind(node), node.args
        if node.is_constant():
            return None
        if kind == "huber":
            return total_huber(self.read(args[0]), self.read(node.M))
        if kind in ("multiply", "DivExpression"):
            for z, factor in (args, args[::-1])[: 1 + (kind == "multiply")]:
                scalar = factor.is_constant() and _kind(factor) == "Promote"
                if scalar and (total := self._huber_sum(z)) is not None:
                    return RULES[kind](node, total, self._compact(factor))
        return None

    def _note_domain(self, node: Any, kind: str) -> None:
        if kind in ("Power", "power") and not self.dcp:
            # CVXPY confines x**3 to x >= 0 to make it convex. In a nonconvex problem it is the plain cube.
            p = float(node.p.value)
            if p > 0 and p.is_integer():
                return
        for edge in node._domain():
            if type(edge).__name__ == "Inequality" and edge.expr.is_affine() and edge.variables():
                (self.open if kind in ("log", "log1p") else self.closed).append(edge)

    def constraint(self, constraint: Any) -> Any:
        """A comparison or a set."""
        kind = type(constraint).__name__
        if kind in _COMPARISONS:
            a, b = (*map(self._compact, constraint.args), 0.0)[:2]
            a = as_expr(a)
            return a == b if kind in ("Equality", "Zero") else a >= b if kind == "NonNeg" else a <= b
        if kind == "PSD":
            Z = as_expr(self.read(constraint.args[0]))
            return PSD((Z + Z.T) / 2)
        if kind == "SOC":
            bound, Z = (as_expr(self.read(arg)) for arg in constraint.args)
            lengths = np.linalg.norm(Z, axis=constraint.axis) if Z.ndim == 2 else np.linalg.norm(Z.ravel())
            return lengths <= bound.reshape(lengths.shape)
        raise ModelError(f"The CVXPY constraint {kind} is not supported. Write it as a comparison of atoms.")

    def attributes(self, variable: Any, mirror: Mirror) -> list[Expr]:
        """The constraints that a variable's attributes stand for."""
        found: list[Expr] = []
        for name, setting in variable.attributes.items():
            if setting is False or setting is None:
                continue
            if name in ("nonneg", "pos", "nonpos", "neg"):
                found.append(mirror >= 0 if name in ("nonneg", "pos") else mirror <= 0)
            elif name == "bounds":
                lower, upper = (self._bound(bound) for bound in setting)
                found.append(Box(mirror, lower=lower, upper=upper))
            elif name in ("PSD", "NSD"):
                found.append(PSD(mirror if name == "PSD" else -mirror))
            elif name == "symmetric":
                rows, columns = np.triu_indices(mirror.shape[-1], 1)
                found += [mirror[..., rows, columns] == mirror[..., columns, rows]] if rows.size else []
            elif name in ("diag", "sparsity"):
                zero = np.ones(mirror.shape, bool)
                zero[np.diag_indices(len(zero)) if name == "diag" else variable.sparse_idx] = False
                found += [mirror[zero] == 0] if zero.any() else []
            else:
                raise ModelError(
                    f"The CVXPY variable {mirror} is {name}, and only real, continuous variables are "
                    "supported."
                )
        return found

    def _bound(self, bound: Any) -> Any:
        if hasattr(bound, "is_constant"):
            return self.read(bound)
        return None if bound is None else as_array(bound, "A bound")
