"""A problem as the user wrote it: its objective, constraints, variables and starts."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, check_not_cvxpy, first_bad_entry, uncalled
from apsmodel.language.expression import Comparison, Deferred, Expr, Variable, walk
from apsmodel.language.names import argument_name, label
from apsmodel.language.nodes import Mark, reshaped
from apsmodel.tracing.blocks import Block, Plain, align_symbols
from apsmodel.tracing.symbolic import is_sympy
from apsmodel.tracing.tracer import Trace, Tracer

Values = dict[Variable, Any]
_RELATIONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)


class Declaration:
    """The checked objective and constraints, which may still wait for the shape of their variable."""

    def __init__(self, objective: Any, constraints: Any, scope: Mapping[str, Any]) -> None:
        self.objective, *self.constraints = align_symbols([_objective(objective), *_constraints(constraints)])
        nodes = walk([self.objective, *self.constraints])
        self.variables = sorted(
            (node for node in nodes if isinstance(node, Variable)), key=lambda v: v.serial
        )
        self._blocks = [node for node in nodes if isinstance(node, Block) and node.function is not None]
        self.waits = any(root.pending for root in (self.objective, *self.constraints))
        label(nodes, scope, invent=False)
        self.implicit = not self.variables
        if self.implicit and not self.waits:
            raise ModelError(
                f"The objective {self.objective} has no variable, so there is nothing to solve for."
            )

    def read(self, x: Any, what: str = "x0") -> Values:
        """Each variable's value from what the user gave. A variable that is left out is zero."""
        if any(map(_is_constraint, x if isinstance(x, list | tuple) else [x])):
            raise ModelError(
                f"{what} is a point, and got a constraint. Give constraints as constraints=[...]."
            )
        if self.implicit:
            self._make_variable(x, what)
        if x is None:
            x = {}
        elif not isinstance(x, Mapping):
            if len(self.variables) > 1:
                names = ", ".join(f"{variable}: ..." for variable in self.variables)
                raise ModelError(f"With several variables, {what} is a dict: {{{names}}}.")
            x = {self.variables[0]: x}
        values = {variable: np.zeros(variable.shape)[()] for variable in self.variables}
        for key, value in x.items():
            found = [v for v in self.variables if v.answers_to(key)]
            if len(found) != 1:
                names = ", ".join(map(str, self.variables))
                raise ModelError(f"{what} has the key {key!r}, and the problem's variables are {names}.")
            values[found[0]] = _fitted(value, found[0], what)
        return values

    def _make_variable(self, x: Any, what: str) -> None:
        """The only variable takes its shape from the start."""
        if isinstance(x, Mapping):
            keys = [key for key in x if isinstance(key, Variable)]
            self.variables = keys or self.variables
        elif x is not None:
            shape = as_array(x, what).shape
            if not self.variables or (self.variables[0].shape != shape and what == "x0"):
                self.variables = [
                    Variable(shape, argument_name(self._blocks[0].function) if self._blocks else "x")
                ]
        if not self.variables:
            sizes = [block.unknowns for block in self._blocks if block.unknowns]
            if not sizes:
                raise ModelError(
                    "The unknown takes its shape from the start. Give x0 to Problem or to solve."
                )
            self.variables = [Variable(max(sizes), "x")]

    def bind(self, start: Values, distrusted: Sequence[Any]) -> tuple[Expr, list[Expr], list[Trace]]:
        """The objective and the constraints with their functions traced at the start, and the traces."""
        tracer = Tracer(start, distrusted)
        objective, *constraints = (tracer.bind(root) for root in (self.objective, *self.constraints))
        if isinstance(objective, Comparison):
            raise ModelError(f"The objective {objective} is a comparison. Put it among the constraints.")
        if objective.size != 1:
            raise ModelError(
                f"The objective must be a scalar, and {objective} has shape {objective.shape}. Sum it, or "
                "put it in an atom such as SumSquares, Norm1 or Max: for a function c, "
                "SumSquares(Residual(c))."
            )
        nodes = walk([objective, *constraints])
        label([*self.variables, *nodes], {})
        for node in nodes:
            if isinstance(node, Variable) and node not in start:
                raise ModelError(f"A function uses the Variable {node}, which is not one of its arguments.")
        constraints = [c.args[0] if isinstance(c, Mark) else c for c in constraints]
        return reshaped(objective, ()), constraints, tracer.traces


def _objective(objective: Any) -> Expr:
    if isinstance(objective, Expr):
        return objective
    if isinstance(objective, type) and issubclass(objective, Atom):
        raise uncalled(objective)
    check_not_cvxpy(objective)
    if callable(objective) or is_sympy(objective):
        return Plain(objective)
    if isinstance(objective, int | float):
        return Plain(lambda x: objective + 0 * x.sum())
    raise ModelError(
        f"The objective must be an expression, a function or a SymPy expression, and is a "
        f"{type(objective).__name__}."
    )


def _is_constraint(item: Any) -> bool:
    if isinstance(item, Deferred):
        return item.operation in _RELATIONS
    return isinstance(item, Comparison) or (isinstance(item, Atom) and item.is_set)


def _is_point(item: Any) -> bool:
    """Whether it looks like a start, or an entry or row of one."""
    if isinstance(item, Mapping):
        return bool(item) and "fun" not in item
    if isinstance(item, np.ndarray):
        return item.dtype.kind in "iuf"
    if isinstance(item, list):
        return bool(item) and _is_point(item[0])
    return isinstance(item, numbers.Real) and not isinstance(item, bool)


def _constraints(constraints: Any) -> list[Expr]:
    if constraints is None:
        return []
    single = isinstance(constraints, Expr | Mapping) or not hasattr(constraints, "__iter__")
    items = [constraints] if single else list(constraints)
    for item in items:
        if _is_constraint(item):
            continue
        if isinstance(item, type):
            raise uncalled(item)
        check_not_cvxpy(item)
        if _is_point(item):
            raise ModelError("Got numbers where the constraints go. Give the start as x0=.")
        hint = (
            " For a function c, write Residual(c) == 0 or Residual(c) >= 0."
            if callable(item) or isinstance(item, Mapping)
            else ""
        )
        shown = item if isinstance(item, Expr | bool | np.bool_) else f"a {type(item).__name__}"
        raise ModelError(
            f"A constraint is a set, such as Box(0, 1), or a comparison, such as x >= 0. Got {shown}.{hint}"
        )
    return items


def _fitted(value: Any, variable: Variable, what: str) -> Any:
    array = as_array(value, what)
    if bad := first_bad_entry(array):
        raise ModelError(f"{what} has {bad}.")
    if array.shape != variable.shape and array.ndim and not array.size == 1 == variable.size:
        raise ModelError(
            f"{what} has shape {array.shape}, and the variable {variable} has shape {variable.shape}."
        )
    return np.full(variable.shape, array.item() if array.size == 1 else array)[()]
