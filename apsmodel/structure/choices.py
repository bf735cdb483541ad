"""Recognise maxima and Huber's loss where they are spelt with `where` or masks, and tail sums in a sort."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from apsmodel.atoms import CVaR, SortedNorm1
from apsmodel.language.branches import gathered, opposite, same
from apsmodel.language.expression import (
    NONSMOOTH,
    Constant,
    Expr,
    Variable,
    build,
    evaluate,
    substitute,
    walk,
)
from apsmodel.language.nodes import Combination, Elementwise, as_expr, joined
from apsmodel.language.selection import Sort, Where

_SAMPLES = 24  # two different polynomials of low degree do not agree at this many random points
_EQUAL = 1e-11  # as a share of the largest value
_POLYNOMIAL = frozenset({"multiply", "square", "absolute"})
_LEVELS = 4  # a sort with more steps in its weights stays a sort


def without_choices(roots: Sequence[Expr]) -> list[Expr]:
    """Equal expressions, with each `where` that is a maximum, a minimum or Huber's loss written as that."""
    roots = gathered(roots)
    new: dict[Expr, Expr] = {}
    nodes = walk(roots)
    for node in nodes if Where in map(type, nodes) else ():
        twin = node
        if any(arg in new for arg in node.args):
            twin = node.rebuilt([new.get(arg, arg) for arg in node.args])
            twin.degree = _degree(twin, node)
        if type(twin) is Where and twin.switch.degree and (found := _named(twin)) is not None:
            twin, found.alias = found, node
        if twin is not node:
            new[node] = twin
    return [new.get(root, root) for root in roots]


def _degree(twin: Expr, node: Expr) -> int:
    """A linear operation on what has turned out to be smooth is smooth."""
    smoothed = node.degree == NONSMOOTH and (
        node.is_linear or (type(node) is Elementwise and not node.function.kinked)
    )
    return max(arg.degree for arg in twin.args) if smoothed else node.degree


def _formulas(roots: Sequence[Expr], absolute: bool) -> tuple[list[Expr], list[Variable]]:
    """The roots as polynomials, perhaps with `absolute` values, in a new variable for each leaf."""
    leaves: list[Expr] = []
    variables: list[Variable] = []
    swaps: dict[int, Expr] = {}
    stack, seen = list(roots), set()
    while stack:
        if (node := stack.pop()) in seen or (type(node) is Constant and not node.shape):
            continue
        seen.add(node)
        if type(node) is Constant and isinstance(node.data, np.ndarray) and not node.data.any():
            swaps[id(node)] = as_expr(0.0)
            continue
        name = node.function.name if type(node) is Elementwise else ""
        if type(node) is Combination or (name in _POLYNOMIAL and (absolute or name != "absolute")):
            stack += node.args
            continue
        k = next((k for k, leaf in enumerate(leaves) if same(leaf, node)), len(leaves))
        if k == len(leaves):
            leaves.append(node)
            variables.append(Variable(()))
        swaps[id(node)] = variables[k]
    return substitute(roots, swaps), variables


def _sampled(roots: Sequence[Expr], absolute: bool) -> list[Any]:
    formulas, variables = _formulas(roots, absolute)
    rng = np.random.default_rng(0)
    return evaluate(formulas, {variable: rng.standard_normal(_SAMPLES) for variable in variables})


def _ratio(a: Any, b: Any) -> float:
    """The number c with a = c b, or zero if there is none."""
    a, b = np.broadcast_arrays(a, b)
    c = float(a.ravel() @ b.ravel() / (b.ravel() @ b.ravel())) if b.any() else 0.0
    return c if np.abs(a - c * b).max() <= _EQUAL * np.abs(a).max() else 0.0


def _named(node: Where) -> Expr | None:
    return _huber(node) if (extreme := _extreme(node)) is None else extreme


def _extreme(node: Where) -> Expr | None:
    """Where the branches differ by a multiple of the switch, the one taken is the larger or the smaller."""
    _, a, b = node.args
    if type(b.alias) is Where and opposite(b.alias.switch, node.switch):  # as in a sign, with its own zero
        b = b.alias.args[1]
    first, second, switch = _sampled([a, b, node.switch], absolute=False)
    if not (c := _ratio(first - second, switch)) or np.broadcast_shapes(a.shape, b.shape) != node.shape:
        return None
    if c > 0 and not np.any(first + second):
        return abs(a)
    return build(np.maximum if c > 0 else np.minimum, a, b)


def _huber(node: Where) -> Expr | None:
    """A multiple of r² / 2 where |r| is below δ, and of δ (|r| - δ/2) elsewhere."""
    sizes = [
        n for n in walk([node.switch]) if type(n) is Elementwise and n.function.name in ("absolute", "square")
    ]
    if not sizes or sizes[-1].shape != node.shape:
        return None
    r, power = sizes[-1].args[0], 1.0 if sizes[-1].function.name == "absolute" else 0.5
    if not r.degree:
        return None
    *samples, z, size = _sampled([*node.args[1:], node.switch, r, sizes[-1]], absolute=True)
    a, b, switch = (np.broadcast_to(values, z.shape) for values in samples)
    slope = _ratio(switch[1:] - switch[0], size[1:] - size[0])
    if not slope or (edge := size[0] - switch[0] / slope) <= 0:
        return None
    delta = float(f"{edge**power:.12g}")
    inside, outside = (b, a) if slope > 0 else (a, b)
    c = _ratio(np.r_[inside, outside], np.r_[z * z / 2, delta * (np.abs(z) - delta / 2)])
    if not c:
        return None
    loss = build(special.huber, delta, r)
    loss.alias = node
    return float(f"{c:.12g}") * loss


def as_tails(node: Expr, weights: Any) -> Expr | None:
    """A sorted vector under weights that never fall, as means of its largest or smallest entries."""
    if type(node) is not Sort or node.ndim != 1 or (np.diff(weights) < 0).any():
        return None
    z, n = node.args[0], node.size
    signed = z.args[0] if type(z) is Elementwise and z.function.name == "absolute" else None
    base = weights[0] if weights[0] > 0 else min(weights[-1], 0.0)
    above, below = (
        np.diff(np.maximum(weights, base), prepend=base),
        np.diff(np.minimum(weights, base), append=base),
    )
    if np.count_nonzero(above) + np.count_nonzero(below) > _LEVELS:
        return SortedNorm1(signed, weights=weights[::-1]) if signed is not None and weights[0] >= 0 else None
    top = z if signed is None else joined([signed, -signed])
    terms = [above[j] * (n - j) * CVaR(top, alpha=1 - (n - j) / top.size) for j in np.flatnonzero(above)]
    terms += [below[j] * (j + 1) * CVaR(-z, alpha=1 - (j + 1) / n) for j in np.flatnonzero(below)]
    return sum(terms, base * z.sum()) if base else sum(terms[1:], terms[0])


def two_sided(node: Any) -> Expr:
    """The tail of some absolute values, as half as large a tail of the values with both signs."""
    z = node.args[0] if type(node) is CVaR else None
    if (
        type(z) is not Elementwise
        or z.function.name != "absolute"
        or isinstance(alpha := node.settings()["alpha"], Expr)
    ):
        return node
    return CVaR(np.stack([z.args[0], -z.args[0]], axis=-1), alpha=(1 + alpha) / 2)
