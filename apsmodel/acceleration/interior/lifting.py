"""An objective written as a smooth cost plus rows, each the simplest piecewise linear-quadratic function.

Row i adds the maximum of ``u * r[i] - curvature[i] * u**2 / 2`` over ``lower[i] <= u <= upper[i]``, where r
is smooth. Infinite bounds make it a constraint. A maximum becomes a new unknown that lies above its entries.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from apsmodel.atoms import Atom, Ball, Norm1, Norm2, Sphere
from apsmodel.atoms.base import Piece
from apsmodel.language.expression import AFFINE, SMOOTH, Constant, Expr, Variable, evaluate, substitute
from apsmodel.language.functions import ABS, MAXIMUM, MINIMUM
from apsmodel.language.nodes import (
    Elementwise,
    Largest,
    Length,
    Mark,
    MatMul,
    Reshape,
    SingularValues,
    Take,
    as_expr,
    joined,
)
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.structure.composite import Composite, Sublevel
from apsmodel.structure.summands import total

_AT_MOST_ZERO, _ZERO = Piece(0.0, math.inf), Piece(-math.inf, math.inf)


class Unsuited(Exception):
    """The method does not apply to this problem, or has stopped making progress."""


class Lifting:
    """The cost and the rows of an objective, in its unknowns followed by the new ones.

    Attributes
    ----------
    program : Program
        Its outputs are the affine rows, the other rows, and the cost. The rows still hold their `shift`.
    shift, lower, upper, curvature, block : ndarray
        One entry a row. The rows of a block come from one expression.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._costs: list[Expr] = [objective.structure.smooth]
        self._rows: list[tuple[Expr, Piece]] = []
        self._added: dict[Variable, Expr] = {}  # each new unknown, and the least value that it may take
        self._taps: dict[int, Expr] = {}  # a node of each part's own, through which it reads its argument
        for i, part in enumerate(objective.parts):
            if objective.weights[i] and part.argument.degree and part.role != "kink":
                self._taps[i] = z = Mark(part.argument, "prox")
                self._add(objective.atoms[i], z, objective.weights[i] if objective.counted[i] else math.inf)
        self._rows.sort(key=lambda row: row[0].degree > AFFINE)
        sizes = [r.size for r, _ in self._rows]
        self.block = np.repeat(np.arange(len(sizes)), sizes)
        self.shift, self.lower, self.upper, self.curvature = (
            np.concatenate([[], *map(np.full, sizes, [getattr(piece, name) for _, piece in self._rows])])
            for name in ("shift", "lower", "upper", "curvature")
        )
        affine = [r for r, _ in self._rows if r.degree <= AFFINE]
        groups = affine, [r for r, _ in self._rows[len(affine) :]]
        self._outputs = [joined(rows) if rows else Constant(np.zeros(0)) for rows in groups]
        self.cost = total(self._costs)
        self._outputs.append(self.cost)
        self.affine = self._outputs[0].size
        self.layout = Layout([*objective.structure.layout.slices, *self._added])
        self.program = Program(self._outputs, self.layout)

    def _add(self, atom: Atom, z: Any, weight: float) -> None:
        """Take in weight * atom(z). An infinite weight asks that the atom be zero."""
        hard = weight == math.inf
        if isinstance(atom, Composite | Sublevel):
            root = atom.nest.root
            if hard and isinstance(atom, Composite):
                root = root.args[0].args[0]  # the e in sum(maximum(e, 0))
            value = self._smoothed(atom.nest, root, z, hard)
            if hard:
                self._rows.append((value, _AT_MOST_ZERO))
            else:
                self._costs.append(weight * value)
        elif atom.offers("pieces"):
            for piece in atom.pieces(z.shape) or ():
                r, level = self._levelled(piece, z)
                scale = 1.0 if atom.is_set else weight
                lower, upper = (np.where(b == 0, 0.0, scale * b) for b in (piece.lower, piece.upper))
                self._rows.append((r, Piece(lower, upper, piece.shift, piece.curvature / scale)))
                if level is not None:
                    self._costs.append(weight * level)
        elif isinstance(atom, Ball) and atom.norm == 1:
            self._rows.append((self._epigraph(Norm1(z), [z], hard) - atom.radius, _AT_MOST_ZERO))
        elif isinstance(atom, Ball | Sphere):
            self._rows.append(
                ((z**2).sum() - atom.radius**2, _ZERO if isinstance(atom, Sphere) else _AT_MOST_ZERO)
            )
        elif atom.smooth:
            self._costs.append(weight * atom.rebuilt([z]))
        else:
            raise Unsuited

    def _levelled(self, piece: Piece, z: Expr) -> tuple[Any, Any]:
        """A piece's rows, and its cost. The multiplier of ``sum(u) == total`` is a new unknown."""
        r: Any = joined([z])
        if isinstance(M := piece.matrix, linear.Selection):
            r = Take(r, M.index) if M.scale is None else Take(r, M.index) * M.scale
        elif M is not None:
            r = MatMul(Constant(M), r)
        if piece.total is None:
            return r, None
        run = piece.run or r.size
        level = self._unknown((r - piece.shift).reshape(-1, run).max(axis=1))
        return r - Take(level, np.arange(r.size) // run), piece.total * level.sum()

    def _unknown(self, least: Expr) -> Any:
        self._added[unknown := Variable(least.shape)] = least
        return unknown

    def _smoothed(self, nest: Any, root: Expr, z: Expr, hard: bool) -> Any:
        """A convex expression of z, with a new unknown in place of each kink."""
        new: dict[int, Expr] = {}
        start = 0
        for leaf in nest.rules.leaves:
            new[id(leaf)] = Take(z, np.arange(start, start + leaf.size).reshape(leaf.shape))
            start += leaf.size
        for node in nest.rules.inner:
            if id(root) in new:
                break
            new[id(node)] = self._epigraph(node, [new.get(id(arg), arg) for arg in node.args], hard)
        return new[id(root)]

    def _epigraph(self, node: Expr, args: list[Any], hard: bool) -> Any:
        """The node on these arguments. The rules of convexity let a bound stand in for a kink."""
        twin = node.rebuilt(args)
        twin.degree = min(node.degree, SMOOTH)
        function = node.function if isinstance(node, Elementwise) else None
        if function in (ABS, MAXIMUM, MINIMUM):
            bound = self._unknown(twin)
            for entry in [args[0], -args[0]] if function is ABS else args:
                self._rows.append((bound - entry if function is MINIMUM else entry - bound, _AT_MOST_ZERO))
            return bound
        if isinstance(node, Largest):
            bound = self._unknown(twin)
            self._rows.append((args[0] - Reshape(bound, node.kept), _AT_MOST_ZERO))
            return bound
        if isinstance(node, Atom) and not node.smooth and node.offers("pieces"):
            return total(
                [self._above(piece, args[0]) for piece in node.current().pieces(args[0].shape) or ()]
            )
        # A length is smooth where a constraint on it binds, while a cost often drives it to its kink.
        if hard and isinstance(node, Norm2 | Length):
            twin = Length(args[0], getattr(node, "axes", tuple(range(args[0].ndim))))
            twin.degree = SMOOTH
        elif _kinked(node):
            raise Unsuited
        return twin

    def _above(self, piece: Piece, z: Expr) -> Expr:
        """A smooth bound on a piecewise linear piece."""
        r, level = self._levelled(piece, z)
        r = r - piece.shift
        if np.isinf(piece.upper).all():
            self._rows.append((r, _AT_MOST_ZERO))
            return level
        top = np.maximum(piece.lower * r, piece.upper * r)
        bound = self._epigraph(top, list(top.args), False).sum()
        return bound if level is None else bound + level

    def extended(self, x: Array) -> Array:
        """The point x, followed by the least values of the new unknowns."""
        values = self.objective.structure.layout.split(x)
        for unknown, least in self._added.items():
            values[unknown] = evaluate([least], values)[0]
        return np.concatenate([x, *(values[unknown] for unknown in self._added)], axis=None)

    def offsets(self) -> Array:
        """The affine rows where every unknown is zero."""
        at_zero = evaluate(self._outputs[:1], self.layout.split(np.zeros(self.layout.size)))[0]
        return at_zero - self.shift[: self.affine]

    def cotangents(self, u: Array, weight: float) -> dict[int, Any]:
        """What `program` needs for the derivatives of ``u @ rows + weight * cost``."""
        seeds = u[: self.affine], u[self.affine :], np.float64(weight)
        return {k: seed for k, seed in enumerate(seeds) if self._outputs[k].degree}

    def multipliers(self, x: Array, u: Array, arguments: list[Array]) -> dict[int, Array]:
        """For each part, the gradient of the Lagrangian in that part's argument."""
        standins = {i: Variable(tap.shape) for i, tap in self._taps.items()}
        swaps: dict[int, Expr] = {id(self._taps[i]): standin for i, standin in standins.items()}
        swaps[id(self._costs[0])] = as_expr(0.0)
        layout = Layout([*standins.values(), *self._added])
        program = Program(substitute(self._outputs, swaps), layout)
        at = np.concatenate([[], *(arguments[i] for i in standins), x[self.objective.n :]], axis=None)
        gradient = program.gradient(program.run(at), self.cotangents(u, 1.0))
        return {i: gradient[layout.slices[standin]] for i, standin in standins.items()}


def _kinked(node: Expr) -> bool:
    """Whether the operation itself is nonsmooth, whatever its arguments are."""
    if isinstance(node, Atom):
        return not node.smooth
    return isinstance(node, Length | SingularValues)
