"""Constraints in every spelling: sets, comparisons, functions that return those, SymPy's and SciPy's."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.errors import ModelError
from apsmodel.language.data import as_matrix, check_not_cvxpy, uncalled
from apsmodel.language.expression import NONSMOOTH, Comparison, Deferred, Expr, OnlyVariable, walk
from apsmodel.language.names import label, names_seen_by
from apsmodel.language.nodes import Mark, as_expr, holds_expressions
from apsmodel.language.opaque import name_of
from apsmodel.tracing.blocks import Block, Plain, Residual
from apsmodel.tracing.symbolic import is_sympy
from apsmodel.tracing.tracer import Tracer

_RELATIONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_SYMPY = {"<=": np.less_equal, "<": np.less, ">=": np.greater_equal, ">": np.greater, "==": np.equal}


class Several(Expr):
    """What the user gave as one constraint, and is the comparisons and sets in `args`.

    Its multiplier is a list of theirs, or with `keys` a dict.
    """

    def __init__(self, members: Sequence[Expr], keys: Sequence[Any] | None = None) -> None:
        self.args, self.keys = tuple(members), keys

    def multiplier(self, found: list[Any]) -> Any:
        """The one multiplier, from those of the members."""
        return found if self.keys is None else dict(zip(self.keys, found, strict=True))


class _Sides(Several):
    """``lower <= z <= upper``, as its equalities and its finite sides. `sign` is that of a lower side."""

    def __init__(self, z: Expr, lower: Any, upper: Any, sign: float = -1.0) -> None:
        self._shape, z = z.shape, z.ravel() if z.ndim != 1 else z
        if holds_expressions([lower, upper]):
            raise ModelError(
                "SciPy's lb and ub are fixed numbers. For a Parameter h, write lambda x: c(x) <= h."
            )
        try:
            lower, upper = (np.broadcast_to(np.asarray(side, float), z.size) for side in (lower, upper))
        except ValueError:
            raise ModelError(
                f"A constraint has {z.size} rows, and its lb and ub have shapes {np.shape(lower)} and "
                f"{np.shape(upper)}."
            ) from None
        equal = lower == upper
        sides = [
            (equal, np.equal, lower, 1.0),
            (~equal & (lower != -np.inf), np.greater_equal, lower, sign),
            (~equal & (upper != np.inf), np.less_equal, upper, 1.0),
        ]
        sides = [side for side in sides if side[0].any()]
        self._rows = [(rows, factor) for rows, _, _, factor in sides]
        super().__init__([relation(z if rows.all() else z[rows], b[rows]) for rows, relation, b, _ in sides])

    def multiplier(self, found: list[Any]) -> Any:
        if any(share is None for share in found):
            return None
        total = np.zeros(self._shape)
        for (rows, factor), share in zip(self._rows, found, strict=True):
            total.reshape(-1)[rows] += factor * share
        return total[()]


def members(constraints: Sequence[Expr]) -> list[Expr]:
    """The comparisons and sets that the constraints are made of."""
    found = [member for c in constraints for member in (c.args if isinstance(c, Several) else [c])]
    return [member.args[0] if isinstance(member, Mark) else member for member in found]


def gathered(constraints: Sequence[Expr], multipliers: Sequence[Any]) -> list[Any]:
    """One multiplier for each constraint, from one for each of their `members`."""
    shares: Iterator[Any] = iter(multipliers)
    return [
        c.multiplier([next(shares) for _ in c.args]) if isinstance(c, Several) else next(shares)
        for c in constraints
    ]


class _Linear(Expr):
    """SciPy's LinearConstraint."""

    pending, degree, function = True, NONSMOOTH, None

    def __init__(self, constraint: Any) -> None:
        self.args, self.lower, self.upper = (OnlyVariable(),), constraint.lb, constraint.ub
        self.matrix = as_matrix(constraint.A, "The matrix of a LinearConstraint")

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        x = args[0]
        if self.matrix.shape[1] != x.size:
            raise ModelError(
                f"A LinearConstraint has {self.matrix.shape[1]} columns, and {x} has {x.size} entries."
            )
        return _Sides(self.matrix @ (x if x.ndim == 1 else x.ravel()), self.lower, self.upper)


class Between(Residual):
    """SciPy's dict or NonlinearConstraint. Kinks in its function are kept."""

    def __init__(self, c: Any, jac: Any, lower: Any, upper: Any, sign: float, extra: Any = ()) -> None:
        if not callable(c):
            raise ModelError(f"A constraint's fun must be a function, and is a {type(c).__name__}.")
        super().__init__(c, jac if callable(jac) else None)
        self.limits, self.extra = (lower, upper, sign), tuple(extra)

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        z = super().resolve(args, tracer)
        if z.args[0].degree == NONSMOOTH:
            z = Plain(self.function).resolve(args, tracer)
        return _Sides(z, *self.limits)


class Condition(Block):
    """A function that returns a comparison or a set, or a list of them."""

    needs_real = False

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        name = name_of(self.function)
        try:
            made = tracer.constraints(self.function, args)
        except ModelError as error:
            raise ModelError(
                f"In the constraint {name}: {error} For a function c that cannot be traced, write "
                "Residual(c) <= 0, or use SciPy's NonlinearConstraint."
            ) from error
        listed = isinstance(made, list | tuple)
        for item in made if listed else [made]:
            if getattr(item, "logical", False):
                raise ModelError(
                    f"A constraint is a comparison, and {name} joins several into one truth value. Leave "
                    "np.all out, or return a list in place of &."
                )
            if not is_constraint(item):
                raise ModelError(
                    f"A function given as a constraint returns a comparison, as in lambda x: x @ x <= 1, and "
                    f"{name} returned {item}. For a function c, write Residual(c) == 0 or Residual(c) >= 0."
                )
        found = [tracer.bind(item) for item in (made if listed else [made])]
        label(walk(found), names_seen_by(self.function), invent=False)
        return Several(found) if listed else found[0]


def is_constraint(item: Any) -> bool:
    """Whether it is a comparison or a set."""
    if isinstance(item, Deferred):
        return item.operation in _RELATIONS
    return isinstance(item, Comparison) or (isinstance(item, Atom) and item.is_set)


def read_constraints(constraints: Any) -> list[Expr]:
    """One expression for each constraint that the user gave."""
    if constraints is None:
        return []
    single = isinstance(constraints, Expr | Mapping) or not hasattr(constraints, "__iter__")
    return [_constraint(item) for item in ([constraints] if single else constraints)]


def _constraint(item: Any) -> Expr:
    if is_constraint(item):
        return item
    if isinstance(item, type):
        raise uncalled(item)
    check_not_cvxpy(item)
    if _is_point(item):
        raise ModelError("Got numbers where the constraints go. Give the start as x0=.")
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in item:
            raise ModelError('A constraint given as a dict needs "type", which is "eq" or "ineq", and "fun".')
        upper = 0.0 if kind == "eq" else np.inf
        return Between(item["fun"], item.get("jac"), 0.0, upper, 1.0, item.get("args", ()))
    if is_sympy(item) and getattr(item, "rel_op", None) in _SYMPY:
        return as_expr(_SYMPY[item.rel_op](Plain(item.lhs - item.rhs), 0.0))
    if hasattr(item, "lb"):
        if not (hasattr(item, "A") or hasattr(item, "fun")):
            raise ModelError("Got a Bounds among the constraints. Give it as bounds=.")
        return _Linear(item) if hasattr(item, "A") else Between(item.fun, item.jac, item.lb, item.ub, -1.0)
    if callable(item) and not (isinstance(item, Expr) or is_sympy(item)):
        return Condition(item)
    shown = item if isinstance(item, Expr | bool | np.bool_) or is_sympy(item) else f"a {type(item).__name__}"
    raise ModelError(
        "A constraint is a set, such as Box(0, 1), a comparison, such as x >= 0, a function that returns one "
        f"of those, or one of SciPy's. Got {shown}."
        + " For a function c, write Residual(c) == 0 or Residual(c) >= 0."
        * isinstance(item, Block)
    )


def _is_point(item: Any) -> bool:
    """Whether it looks like a start, or an entry or row of one."""
    if isinstance(item, Mapping):
        return bool(item) and "fun" not in item and "type" not in item
    if isinstance(item, np.ndarray):
        return item.dtype.kind in "iuf"
    if isinstance(item, list):
        return bool(item) and _is_point(item[0])
    return isinstance(item, numbers.Real) and not isinstance(item, bool)
