"""The curvature and monotonicity rules, which show that a nest of functions is convex."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.language.expression import Expr, walk
from apsmodel.language.nodes import (
    Combination,
    Concat,
    Elementwise,
    Largest,
    Length,
    Mark,
    MatMul,
    SingularValues,
    SoftMaximum,
    Sum,
)
from apsmodel.linalg import linear
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.summands import is_linear


@dataclass(frozen=True)
class Bend:
    """What is known of every entry of a node. An affine node is both convex and concave."""

    convex: bool = True
    concave: bool = True
    nonnegative: bool = False
    nonpositive: bool = False

    def times(self, low: float, high: float) -> Bend:
        """After multiplying by numbers between low and high."""
        same, flipped = high > 0, low < 0
        return Bend(
            (self.convex or not same) and (self.concave or not flipped),
            (self.concave or not same) and (self.convex or not flipped),
            (self.nonnegative or not same) and (self.nonpositive or not flipped),
            (self.nonpositive or not same) and (self.nonnegative or not flipped),
        )


@dataclass(frozen=True)
class Outer:
    """A convex or concave function of the node's `operands`, and its CVXPY form."""

    convex: bool
    monotonicity: str | None
    nonnegative: bool
    operands: tuple[Expr, ...]
    cvxpy: Callable[..., Any]  # of the cvxpy module and the operands, each in its own shape


_ENTRYWISE = {
    "absolute": (True, "magnitude", True, "abs"),
    "square": (True, "magnitude", True, "square"),
    "exp": (True, "increasing", True, "exp"),
    "maximum": (True, "increasing", False, "maximum"),
    "minimum": (False, "increasing", False, "minimum"),
    "sqrt": (False, "increasing", True, "sqrt"),
    "log": (False, "increasing", False, "log"),
    "log1p": (False, "increasing", False, "log1p"),
    "entr": (False, None, False, "entr"),
}


def outer(node: Expr, assumptions: Assumptions) -> Outer | None:
    """The rule for a node that is not linear. None if it is neither convex nor concave."""
    args = node.args
    if isinstance(node, Atom):
        if node.weak_convexity or node.is_set:
            return None
        return Outer(True, node.monotonicity, node.nonnegative, args, lambda cp, z: node.cvxpy(z))
    if isinstance(node, Largest | Length | SoftMaximum):
        if isinstance(args[0], SingularValues) and not isinstance(node, SoftMaximum):
            name = "sigma_max" if isinstance(node, Largest) else "norm"
            order = () if isinstance(node, Largest) else ("fro",)
            return Outer(True, None, True, args[0].args, lambda cp, z: getattr(cp, name)(z, *order))

        def lines(z: Any) -> Any:
            return z.flatten(order="C")[node.lines.ravel()].reshape(node.lines.shape, order="C")

        if not isinstance(node, Length):
            top = "max" if isinstance(node, Largest) else "log_sum_exp"
            return Outer(True, "increasing", False, args, lambda cp, z: getattr(cp, top)(lines(z), axis=1))
        return Outer(True, "magnitude", True, args, lambda cp, z: cp.norm(lines(z), 2, axis=1))
    if isinstance(node, Sum) and isinstance(args[0], SingularValues):
        return Outer(True, None, True, args[0].args, lambda cp, z: cp.normNuc(z))
    if isinstance(node, MatMul) and args[0] is args[1] and not node.shape:
        return Outer(True, "magnitude", True, args[:1], lambda cp, z: cp.sum_squares(z))
    if not isinstance(node, Elementwise):
        return None
    name = node.function.name
    if (root := _p_norm(node, assumptions)) is not None:
        return root
    if name in _ENTRYWISE:
        convex, monotonicity, nonnegative, spelling = _ENTRYWISE[name]
        return Outer(convex, monotonicity, nonnegative, args, lambda cp, *z: getattr(cp, spelling)(*z))
    if name == "logaddexp":
        return Outer(
            True, "increasing", False, args, lambda cp, a, b: cp.log_sum_exp(_pair(cp, a, b), axis=0)
        )
    p = _exponent(node, assumptions)
    if p is not None and p > 1:
        return Outer(
            True, "magnitude" if p % 2 == 0 else "power", True, args[:1], lambda cp, z: cp.power(z, p)
        )
    if p is not None and 0 < p < 1:
        return Outer(False, "increasing", True, args[:1], lambda cp, z: cp.power(z, p))
    return None


def _pair(cp: Any, a: Any, b: Any) -> Any:
    zeros = np.zeros(np.broadcast_shapes(a.shape, b.shape))
    return cp.vstack([(z + zeros).flatten(order="C") for z in (a, b)])


def _exponent(node: Expr, assumptions: Assumptions) -> float | None:
    if isinstance(node, Elementwise) and node.function.name == "power":
        exponent = node.args[1]
        if not exponent.degree and not exponent.shape:
            return float(assumptions.value(exponent))
    return None


def _p_norm(node: Elementwise, assumptions: Assumptions) -> Outer | None:
    """sum(abs(z)**p)**(1/p) is convex, though its outermost step is concave."""
    root, inside = _exponent(node, assumptions), node.args[0]
    if root is None or not isinstance(inside, Sum) or inside.shape:
        return None
    p = _exponent(inside.args[0], assumptions)
    if p is None or p < 1 or abs(p * root - 1) > 1e-12:
        return None
    base = inside.args[0].args[0]
    if p % 2 and not (isinstance(base, Elementwise) and base.function.name == "absolute"):
        return None
    return Outer(True, "magnitude", True, (base,), lambda cp, z: cp.pnorm(z.flatten(order="C"), p))


def local_matrix(node: Expr, i: int, assumptions: Assumptions) -> linear.Matrix:
    """The matrix by which a linear node multiplies its flat argument i."""
    size = node.args[i].size
    values = [None if arg.degree else assumptions.value(arg) for arg in node.args]
    values[i] = np.zeros(node.args[i].shape)
    seeds = [linear.Selection(np.arange(size), size) if k == i else None for k in range(len(node.args))]
    return linear.sparse(node.push(values, np.zeros(node.shape), seeds))


class _Broken(Exception):
    """The rules show a node to be neither convex nor concave."""


class Rules:
    """Applies the rules above the leaves: the largest subexpressions of at most `leaf_degree`."""

    def __init__(self, root: Expr, leaf_degree: int, assumptions: Assumptions) -> None:
        self.assumptions = assumptions
        self.outers: dict[int, Outer] = {}
        self.leaves: list[Expr] = []
        self.inner: list[Expr] = []
        needed = {id(root)}
        for node in reversed(walk([root])):
            if id(node) in needed and node.degree > leaf_degree:
                self.inner.append(node)
                if rule := outer(node, assumptions):
                    self.outers[id(node)] = rule
                needed.update(map(id, rule.operands if rule else node.args))
            elif id(node) in needed and node.degree:
                self.leaves.append(node)
        self.inner.reverse()
        self.leaves.reverse()
        self._bends = {id(leaf): Bend() for leaf in self.leaves}
        for node in self.inner:
            self._bends[id(node)] = self._apply(node)

    def bend(self, node: Expr) -> Bend:
        """What the rules show of a node under the root."""
        if node.degree:
            return self._bends[id(node)]
        value = self.assumptions.value(node)
        return Bend(True, True, bool((value >= 0).all()), bool((value <= 0).all()))

    def _apply(self, node: Expr) -> Bend:
        rule = self.outers.get(id(node))
        if rule is not None:
            return self._compose(node, rule)
        if isinstance(node, Mark) and node.role == "prox":
            return self.bend(node.args[0])
        if not is_linear(node):
            raise _Broken
        if isinstance(node, Combination):
            bends = [self.bend(arg).times(c, c) for c, arg in zip(node.coefficients, node.args, strict=True)]
            bends.append(Bend(True, True, node.offset >= 0, node.offset <= 0))
        elif isinstance(node, Concat) or len(node.args) == 1:
            bends = [self.bend(arg) for arg in node.args]
        else:
            i = 0 if node.args[0].degree else 1
            entries = local_matrix(node, i, self.assumptions).data
            bends = [self.bend(node.args[i]).times(entries.min(initial=0), entries.max(initial=0))]
        bend = Bend(*map(all, zip(*[vars(b).values() for b in bends], strict=True)))
        if not (bend.convex or bend.concave):
            raise _Broken
        return bend

    def _compose(self, node: Expr, rule: Outer) -> Bend:
        bends = [self.bend(arg) for arg in rule.operands]
        for bend in bends:
            rises = rule.monotonicity == "increasing" or (
                rule.monotonicity in ("magnitude", "power") and bend.nonnegative
            )
            falls = rule.monotonicity == "decreasing" or (
                rule.monotonicity == "magnitude" and bend.nonpositive
            )
            along, against = (bend.convex, bend.concave) if rule.convex else (bend.concave, bend.convex)
            affine = along and against and rule.monotonicity != "power"
            if not (affine or (rises and along) or (falls and against)):
                raise _Broken
        rising = rule.monotonicity == "increasing" and rule.convex and not isinstance(node, Atom)
        nonnegative = rule.nonnegative or (rising and any(bend.nonnegative for bend in bends))
        return Bend(rule.convex, not rule.convex, nonnegative)


def convex_rules(root: Expr, leaf_degree: int, assumptions: Assumptions) -> Rules | None:
    """The rules as applied to the root, if they show it to be convex in its leaves."""
    try:
        rules = Rules(root, leaf_degree, assumptions)
    except _Broken:
        return None
    return rules if rules.bend(root).convex else None
