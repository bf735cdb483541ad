"""A problem as the user wrote it: its objective, constraints, variables and starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Atom, Box
from apsmodel.errors import ModelError
from apsmodel.language.complexes import ComplexVariable, VariableParts, to_parts
from apsmodel.language.data import ComplexError, as_numbers, check_not_cvxpy, first_bad_entry, uncalled
from apsmodel.language.expression import (
    Comparison,
    Expr,
    OnlyVariable,
    Variable,
    is_complex,
    substitute,
    walk,
)
from apsmodel.language.names import argument_name, caller_names, label
from apsmodel.language.nodes import joined, reshaped
from apsmodel.solving.arguments import as_arguments, matched, takes, with_arguments
from apsmodel.solving.bounds import Limits, boxes, limits_of
from apsmodel.solving.constraints import Several, is_constraint, read_constraints
from apsmodel.tracing.blocks import Block, Plain, align_symbols
from apsmodel.tracing.symbolic import Formula, is_sympy
from apsmodel.tracing.tracer import Tracer

Values = dict[Variable, Any]


class Maximize:
    """An objective to maximise. The result's `fun` and history have its own sign.

    Parameters
    ----------
    objective : expression, callable or SymPy expression
        A scalar, written as for `Problem`. The solver minimises its negative.
    """

    def __init__(self, objective: Any) -> None:
        self.objective = objective

    def __repr__(self) -> str:
        return f"Maximize({getattr(self.objective, '__name__', self.objective)})"


class Declaration:
    """The checked objective and constraints, which may still wait for the shapes of their variables.

    Attributes
    ----------
    sign : float
        The user's objective is this times `objective`, which is minimised.
    reported : int
        How many of the constraints that `bind` gives are the user's own. The rest are implied.
    """

    def __init__(
        self, objective: Any, constraints: Any, scope: Mapping[str, Any], args: Any = (), bounds: Any = None
    ) -> None:
        self.sign = -1.0 if isinstance(objective, Maximize) else 1.0
        root = _objective(objective.objective if self.sign < 0 else objective, as_arguments(args))
        roots = align_symbols([-root if self.sign < 0 else root, *read_constraints(constraints)])
        self.objective, *self.constraints = roots
        self.bounds, self.reported = bounds, len(self.constraints) + (bounds is not None)
        nodes = walk(roots)
        self._written = sorted((node for node in nodes if isinstance(node, Variable)), key=lambda v: v.serial)
        self.variables = self._written
        self._blocks = [node for node in nodes if isinstance(node, Block) and node.function is not None]
        # These are given no arguments, so they take the problem's unknowns.
        self._open = [block for block in self._blocks if type(block.args[0]) is OnlyVariable]
        self._settled: _Settled | None = None
        self.waits = any(root.pending for root in roots)
        label(nodes, scope, invent=False)
        self.implicit = not self.variables
        if self.implicit and not self.waits:
            raise ModelError(
                f"The objective {self.objective} has no variable, so there is nothing to solve for."
            )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_settled": None}

    def read(self, x: Any, what: str = "x0") -> Values:
        """Each variable's value from what the user gave. A variable that is left out is zero."""
        if any(map(is_constraint, x if isinstance(x, list | tuple) else [x])):
            raise ModelError(
                f"{what} is a point, and got a constraint. Give constraints as constraints=[...]."
            )
        if isinstance(x, Mapping):
            x = {_key(key): value for key, value in x.items()}
            self._name_variables(x, what)
        if self.implicit and len(self.variables) < 2:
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

    def _name_variables(self, x: Mapping[Any, Any], what: str) -> None:
        """A key that names an argument of the user's functions is an unknown, in the shape of its value."""
        variables, written = list(self.variables), set(self._written)
        for key, value in x.items():
            place = next((k for k, known in enumerate(variables) if known.answers_to(key)), None)
            if place is not None:
                free = isinstance(key, str) and what == "x0" and variables[place] not in written
                if free and np.ndim(value) and not _suits(value, variables[place], what):
                    variables[place] = _variable_like(value, key, what)
            elif isinstance(key, Variable) and self.implicit and len(x) == 1:
                variables = [key]
            elif isinstance(key, Variable | str) and (what == "x0" or not self.variables):
                if isinstance(key, Variable) and key.name is None:
                    label([key], caller_names(), invent=False)
                alone = self.implicit and len(x) == 1 and not variables
                if alone or any(takes(block.function, str(key)) for block in self._open):
                    variables = [known for known in variables if known in written or known.name != str(key)]
                    variables.append(key if isinstance(key, Variable) else _variable_like(value, key, what))
                elif self.implicit and not self.variables:
                    raise ModelError(
                        f"{what} has the key {key!r}, and no function has an argument of that name. Several "
                        "unknowns are matched by name, as in solve(lambda u, v: ..., {'u': u0, 'v': v0})."
                    )
        self.variables = variables

    def _make_variable(self, x: Any, what: str) -> None:
        """The only variable takes its shape from the start."""
        if x is not None and not isinstance(x, Mapping):
            name = argument_name(self._blocks[0].function) if self._blocks else "x"
            if not self.variables or (what == "x0" and not _suits(x, self.variables[0], what)):
                self.variables = [_variable_like(x, name, what)]
        if not self.variables:
            sizes = [block.unknowns for block in self._blocks if block.unknowns]
            if not sizes:
                raise ModelError(
                    "The unknown takes its shape from the start. Give x0 to Problem or to solve."
                )
            self.variables = [Variable(max(sizes), "x")]

    def _settle(self, start: Values) -> _Settled:
        """The problem over the start's variables. It is kept, so that each function keeps its identity."""
        known = self._settled
        if known is None or list(map(id, known.variables)) != list(map(id, start)):
            known = self._settled = _Settled(self, start)
        return known

    def limits(self, start: Values, implied: bool = False) -> Limits:
        """The bounds on single entries, outside which no function of the user's should be called."""
        return (
            limits_of(self._settle(start).simple, implied) if self._blocks or self.bounds is not None else {}
        )

    def bind(
        self, start: Values, distrusted: Sequence[Any], smoothed: Mapping[int, str] | None = None
    ) -> tuple[Expr, list[Expr], Tracer]:
        """The objective and the constraints with their functions traced at the start, and their tracer."""
        tracer = Tracer(start, distrusted, self.limits(start, implied=True), smoothed)
        objective, *constraints = map(tracer.bind, self._settle(start).roots)
        if isinstance(objective, Comparison):
            raise ModelError(f"The objective {objective} is a comparison. Put it among the constraints.")
        if objective.is_complex:
            raise ComplexError.of(f"The objective {objective}")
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
        return reshaped(objective, ()), constraints, tracer


class _Settled:
    """A declaration, once its variables are known.

    Attributes
    ----------
    roots : list of expressions
        The objective, the constraints, the bounds, and what SymPy's symbols assume.
    simple : list of expressions
        The constraints that can be read without calling a function of the user's.
    """

    def __init__(self, declared: Declaration, start: Values) -> None:
        self.variables = variables = list(start)
        applied = {id(block): _applied(block, variables) for block in declared._open}
        changed = {
            id(block): applied[id(block)] for block in declared._open if applied[id(block)] is not block
        }
        self.roots = [declared.objective, *declared.constraints]
        self.roots = substitute(self.roots, changed) if changed else self.roots
        if declared.bounds is not None:
            sets = boxes(declared.bounds, variables)
            named = isinstance(declared.bounds, Mapping)
            self.roots.append(Several(sets, list(declared.bounds)) if named else sets[0])
        formulas = [applied.get(id(b), b) for b in declared._blocks if isinstance(b.function, Formula)]
        self.roots += _assumed(formulas, variables)
        self.simple = [
            Tracer(start).bind(member) if member.pending else member
            for root in self.roots[1:]
            for member in (root.args if isinstance(root, Several) else [root])
            if not member.pending or (len(variables) == 1 and is_constraint(member) and _is_closed(member))
        ]


def _is_closed(constraint: Expr) -> bool:
    return not any(hasattr(node, "resolve") for node in walk([constraint]))


def _applied(block: Block, variables: list[Variable]) -> Block:
    """The block with its further arguments and, among several unknowns, those that its function names."""
    extra = getattr(block, "extra", ())
    if len(variables) == 1 and not extra:
        return block
    leading, named = matched(block.function, variables, len(extra)) if variables[1:] else (variables, [])
    twin: Any = block.rebuilt([v.written for v in (*leading, *named)] if variables[1:] else block.args)
    for role in ("function", "jac", "grad", "subgradient"):
        if (function := getattr(twin, role, None)) is not None:
            setattr(twin, role, with_arguments(function, extra, len(leading), [str(v) for v in named]))
    return twin


def _assumed(blocks: Sequence[Block], variables: list[Variable]) -> list[Expr]:
    """The bounds that the symbols of SymPy blocks declare, such as ``positive=True``."""
    found: dict[Any, Expr] = {}
    for block in blocks:
        args = [variables[0] if type(arg) is OnlyVariable else arg for arg in block.args]
        lower, upper = block.function.signs()
        if np.isinf(lower).all() and np.isinf(upper).all():
            continue
        if any(arg.pending for arg in args):
            found[block] = Box(np.hstack([np.ravel(arg) for arg in args]), lower=lower, upper=upper)
        elif sum(arg.size for arg in args) == lower.size:  # otherwise the block itself complains
            ends = np.cumsum([arg.size for arg in args])[:-1]
            for arg, low, high in zip(args, np.split(lower, ends), np.split(upper, ends), strict=True):
                if np.isfinite([low, high]).any():
                    found[id(arg), low.tobytes(), high.tobytes()] = Box(joined([arg]), lower=low, upper=high)
    return list(found.values())


def _objective(objective: Any, args: tuple[Any, ...]) -> Expr:
    if isinstance(objective, type) and issubclass(objective, Atom | Maximize):
        raise uncalled(objective)
    check_not_cvxpy(objective)
    if callable(objective) and not (isinstance(objective, Expr) or is_sympy(objective)):
        block: Any = Plain(objective)
        block.extra = args
        return block
    if args:
        raise ModelError(
            "args are the further arguments of a plain function, and the objective is not one. For a "
            "function in a block, bind them with a lambda, as in Residual(lambda x: c(x, *args))."
        )
    if isinstance(objective, Expr):
        return objective
    if is_sympy(objective):
        return Plain(objective)
    if isinstance(objective, int | float):
        return Plain(_Level(objective))
    raise ModelError(
        f"The objective must be an expression, a function or a SymPy expression, and is a "
        f"{type(objective).__name__}."
    )


class _Level:
    """A constant objective, for a problem that only asks for a feasible point."""

    def __init__(self, level: float) -> None:
        self.level = level

    def __call__(self, *x: Any) -> Any:
        return self.level + 0 * x[0].sum()


def _key(key: Any) -> Any:
    """A start's key as a name, or as the variable that the graph holds."""
    return str(key) if is_sympy(key) else key.parts if isinstance(key, ComplexVariable) else key


def _variable_like(value: Any, name: str, what: str) -> Variable:
    array = as_numbers(value, what)
    return VariableParts((*array.shape, 2), name) if is_complex(array) else Variable(array.shape, name)


def _suits(value: Any, variable: Variable, what: str) -> bool:
    """Whether the variable can hold this start, as the user writes it or as the solver does."""
    array, written = as_numbers(value, what), variable.written
    if is_complex(array):
        return written.is_complex and array.shape == written.shape
    return array.shape in (written.shape, variable.shape)


def _fitted(value: Any, variable: Variable, what: str) -> Any:
    array, shape = as_numbers(value, what), variable.written.shape
    if bad := first_bad_entry(array):
        raise ModelError(f"{what} has {bad}.")
    if is_complex(array) and not variable.written.is_complex:
        raise ModelError(
            f"{what} is complex, and the variable {variable} is real. For complex unknowns, write "
            "Variable(shape, complex=True), or give a plain function a complex x0."
        )
    if array.shape == variable.shape and not is_complex(array):
        return array.copy()[()]
    if array.shape != shape and array.ndim and not array.size == 1 == variable.written.size:
        raise ModelError(f"{what} has shape {array.shape}, and the variable {variable} has shape {shape}.")
    full = np.full(shape, array.item() if array.size == 1 else array)
    return to_parts(full) if variable.written.is_complex else full[()]
