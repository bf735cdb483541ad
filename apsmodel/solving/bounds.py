"""Bounds on single entries: reading `bounds=`, finding them among constraints, and moving a start inside."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Box, Simplex
from apsmodel.errors import ModelError
from apsmodel.language.data import as_array
from apsmodel.language.expression import Comparison, Expr, Variable, evaluate
from apsmodel.language.nodes import Reshape, Take
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.structure.structure import Structure

Limits = dict[Variable, tuple[Array, Array]]
_MARGIN = 1e-2  # how far off its bound an entry is put, as a share of the bound's size or of the interval


def boxes(bounds: Any, variables: Sequence[Variable]) -> list[Box]:
    """A set for each variable that `bounds` speaks of."""
    names = ", ".join(map(str, variables))
    if not isinstance(bounds, Mapping):
        if len(variables) > 1:
            example = ", ".join(f'"{variable}": (min, max)' for variable in variables[:2])
            raise ModelError(f"With several unknowns, bounds is a dict by name, as in {{{example}}}.")
        return [_box(bounds, variables[0])]
    found = []
    for key, entry in bounds.items():
        owners = [v for v in variables if v.answers_to(str(key) if hasattr(key, "is_symbol") else key)]
        if len(owners) != 1:
            raise ModelError(f"bounds has the key {key!r}, and the problem's variables are {names}.")
        found.append(_box((None, None) if entry is None else entry, owners[0]))
    return found


def _box(bounds: Any, x: Variable) -> Box:
    if x.written.is_complex:
        raise ModelError(
            f"{x} is complex, so it has no bounds. Write constraints on abs({x}), {x}.real or {x}.imag."
        )
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    elif _is_pair(bounds):
        sides = list(bounds)
    else:
        if isinstance(bounds, np.ndarray) and bounds.shape == (*x.shape, 2):
            bounds = bounds.reshape(-1, 2)
        pairs = list(bounds) if np.iterable(bounds) and not isinstance(bounds, Expr) else []
        if len(pairs) not in (1, x.size) or not all(map(_is_pair, pairs)):
            raise ModelError(
                f"bounds for {x} must be one (min, max) pair, or a pair for each of its {x.size} entries. "
                "For an array of lower bounds and one of upper bounds, write scipy.optimize.Bounds(lower, "
                "upper)."
            )
        sides = [
            [absent if pair[k] is None else pair[k] for pair in pairs]
            for k, absent in enumerate((-np.inf, np.inf))
        ]
    lower, upper = (_side(side, x) for side in sides)
    return Box(x, lower=lower, upper=upper)


def _is_pair(item: Any) -> bool:
    listed = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)
    return listed and len(item) == 2 and not any(isinstance(s, list | tuple) or np.ndim(s) for s in item)


def _side(side: Any, x: Variable) -> Any:
    if side is None or isinstance(side, Expr):
        return side
    array = as_array(side, f"A bound on {x}")
    if np.isnan(array).any():
        raise ModelError(f"A bound on {x} is nan. For no bound, write None or inf.")
    if array.size not in (1, x.size) and array.shape != x.shape[-array.ndim :]:
        raise ModelError(f"bounds has shape {array.shape}, and the variable {x} has shape {x.shape}.")
    if array.min() == array.max():
        return float(array.flat[0])
    return array.reshape(x.shape) if array.size == x.size else array


def limits_of(constraints: Sequence[Expr], implied: bool = False) -> Limits:
    """The lower and upper bounds, in each variable's shape, that these constraints put on single entries.

    With `implied`, a simplex counts too, although a start is projected on that and not clipped.
    """
    found: Limits = {}
    for constraint in constraints:
        simplex = implied and isinstance(constraint, Simplex)
        z, lower, upper = (constraint.args[0], 0.0, np.inf) if simplex else _interval(constraint)
        if z is None or (entries := _entries(z)) is None:
            continue
        x, index = entries
        if x not in found:
            found[x] = np.full(x.shape, -np.inf), np.full(x.shape, np.inf)
        for tighten, known, side in zip((np.fmax, np.fmin), found[x], (lower, upper), strict=True):
            tighten.at(known.reshape(-1), *(a.ravel() for a in np.broadcast_arrays(index, side)))
    return {x: (lower, upper) for x, (lower, upper) in found.items() if (lower <= upper).all()}


def flat_limits(constraints: Sequence[Expr], layout: Layout) -> tuple[Array, Array]:
    """The same bounds on the flat unknown."""
    lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    for x, (low, high) in limits_of(constraints).items():
        lower[layout.slices[x]], upper[layout.slices[x]] = low.ravel(), high.ravel()
    return lower, upper


def only_bounds(structure: Structure) -> bool:
    """Whether `flat_limits` of the constraints is all that confines the unknowns."""
    implied = any(
        part.constraint is None and (part.atom.is_set or part.role == "penalty") for part in structure.parts
    )
    return not implied and all(limits_of([constraint]) for constraint in structure.constraints)


def _interval(constraint: Expr) -> tuple[Expr | None, Any, Any]:
    if isinstance(constraint, Box):
        box = constraint.current()
        return None if box.is_empty() else constraint.args[0], box.lower, box.upper
    if not isinstance(constraint, Comparison) or all(side.degree for side in constraint.args):
        return None, None, None
    left, right = constraint.args
    z, bound = (left, right) if left.degree else (right, left)
    value = evaluate([bound], {})[0]
    if constraint.relation == "==":
        return z, value, value
    return (z, -np.inf, value) if (constraint.relation == "<=") == (z is left) else (z, value, np.inf)


def _entries(z: Expr) -> tuple[Variable, Array] | None:
    """The variable that z rearranges, and the flat position there of each entry of z."""
    chain = []
    while isinstance(z, Take | Reshape):
        chain.append(z)
        z = z.args[0]
    if not isinstance(z, Variable):
        return None
    index = np.arange(z.size).reshape(z.shape)
    for node in reversed(chain):
        index = node.evaluate(index)
    return z, index


def moved_inside(
    values: Mapping[Variable, Any], limits: Mapping[Variable, Any], strictly: bool = False
) -> dict[Variable, Any]:
    """The nearest point within the limits or, `strictly`, one with a margin from each."""
    moved = dict(values)
    for x, (lower, upper) in limits.items():
        if strictly:
            lower, upper = lower + _margin(lower, upper - lower), upper - _margin(upper, upper - lower)
        moved[x] = np.clip(values[x], lower, upper)[()]
    return moved


def _margin(bound: Array, width: Array) -> Array:
    return np.where(np.isfinite(bound), _MARGIN * np.minimum(np.maximum(np.abs(bound), 1.0), width), 0.0)
