"""Find the terms that are sums over rows of data, and replace each with an unbiased estimate from a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Atom, GroupNorm
from apsmodel.atoms.maxima import RowMax
from apsmodel.errors import ModelError
from apsmodel.language.expression import AFFINE, SMOOTH, Constant, Expr, walk
from apsmodel.language.nodes import Mark, MatMul, Sum, as_expr
from apsmodel.language.opaque import Opaque
from apsmodel.linalg.linear import Array
from apsmodel.structure.composite import BlackBox, Composite
from apsmodel.structure.curvature import convex_rules
from apsmodel.structure.parts import Assumptions, Part
from apsmodel.structure.rows import NotByRows, Restriction
from apsmodel.structure.structure import Structure
from apsmodel.structure.summands import Summand, is_linear, summands, total
from apsmodel.tracing.expectation import Drawn, Feed, Mean

_POOL = 16_384  # row numbers are drawn this many at a time, since a call to the generator costs microseconds
_STENCIL = 4  # a matrix with no more entries a row than this takes differences


class Draw:
    """The row numbers of the latest batch, drawn with replacement. Terms with as many rows share one."""

    def __init__(self, count: int, size: int) -> None:
        self.count, self.size = count, size
        self._pool, self._next = np.zeros((1, size), dtype=np.intp), 0

    def __call__(self) -> Array:
        return self._pool[self._next]

    def renew(self, rng: np.random.Generator) -> None:
        """Move on to a fresh batch."""
        self._next += 1
        if self._next == len(self._pool):
            self._pool, self._next = rng.integers(self.count, size=(_POOL // self.size + 1, self.size)), 0

    def singly(self, rng: np.random.Generator) -> Iterator[int]:
        """For batches of one: the latest row, and then those that `renew` would give."""
        while True:
            yield from self._pool[self._next :, 0].tolist()
            self._next = len(self._pool) - 1
            self.renew(rng)


@dataclass(frozen=True)
class Fate:
    """What became of a term: sampled from `rows` rows or, with none, kept exact for a `reason`."""

    term: Expr
    rows: int = 0
    reason: str = ""


class RowSample:
    """A structure whose sums over more than `size` rows read only the latest batch.

    Attributes
    ----------
    structure : Structure
        The estimate. Its parts match the original's, one for one.
    draws : dict
        The `Draw` for each number of rows.
    fates : list of Fate
        One a term.
    """

    def __init__(self, structure: Structure, size: int) -> None:
        self.size, self._unknowns = size, structure.layout.size
        # A lone matrix such as D in Norm1(D @ x) is a regulariser, unless nothing else is data.
        for self._lone_matrices in (False, True):
            self.draws: dict[int, Draw] = {}
            self.fates: list[Fate] = []
            parts = [self._part(part) for part in structure.parts]
            smooth = self._sum(structure.smooth)
            if any(fate.rows for fate in self.fates) or expectations(structure):
                break
        self.structure = replace(structure, parts=parts, smooth=smooth, keeps_bends=False)

    def _part(self, part: Part) -> Part:
        atom = part.atom
        if atom.is_set or part.role == "penalty":
            return part
        if part.role == "exact" or isinstance(atom, BlackBox):
            why = "Prox keeps it so" if part.role == "exact" else "it is a black box"
            self.fates.append(Fate(part.source, reason=why))
            return part
        if isinstance(atom, Composite):
            root = self._sum(atom.nest.root)
            if root is atom.nest.root:
                return part
            if (rules := convex_rules(root, AFFINE if part.affine else SMOOTH, Assumptions())) is None:
                self.fates[-1] = Fate(part.source, reason="it indexes the result of a nonsmooth function")
                return part
            return replace(part, atom=Composite.of(root, rules))
        atom, factor = self._atom(atom, part.source)
        return replace(part, atom=atom, weight=part.weight * factor)

    def _atom(self, atom: Atom, source: Expr) -> tuple[Any, float]:
        z, axes = atom.args[0], list(range(atom.args[0].ndim))
        if isinstance(atom, GroupNorm) and atom.axis is not None:
            del axes[atom.axis]
        elif isinstance(atom, RowMax):
            axes = [0]
        elif not (atom.separable and atom.offers("subgradient")):
            axes = []
        if any(np.ndim(setting) for setting in atom.settings().values()):
            axes = []
        return self._estimate(atom, source, z, axes, lambda cut: atom.rebuilt([cut(z)]))

    def _sum(self, root: Expr) -> Expr:
        """The estimate of a scalar, term by term. It is the root itself if nothing is sampled."""
        if not root.degree:
            return root
        found, offset = summands(root, Assumptions())
        terms = [self._summand(summand) if summand.node.degree else None for summand in found]
        if all(term is None for term in terms):
            return root
        return total([s.expression() if t is None else t for s, t in zip(found, terms, strict=True)], offset)

    def _summand(self, summand: Summand) -> Expr | None:
        node, weights = summand.node, np.asarray(summand.weights)
        if isinstance(node, Sum):
            spread = np.broadcast_to(weights.reshape(node.kept), node.args[0].shape)
            return self._summand(replace(summand, node=node.args[0], weights=spread))
        if isinstance(node, MatMul) and not node.shape:
            spread = np.broadcast_to(weights, node.args[0].shape)
            return self._summand(replace(summand, node=node.args[0] * node.args[1], weights=spread))
        if isinstance(node, Mean) or (isinstance(node, Mark) and not node.shape):
            inner, factor = self._sum(node.args[0]), 1.0
            if inner is node.args[0]:
                return None
            estimate = Mark(inner, "smooth") if isinstance(node, Mark) else inner
        elif isinstance(node, Atom):
            estimate, factor = self._atom(node, node)
        else:
            uniform = weights.min() == weights.max()
            # An entry with no weight may be NaN, so it is left out.
            z = node if uniform else Constant(weights) * node
            z = z if weights.all() else z[weights != 0]
            estimate, factor = self._estimate(node, node, z, list(range(z.ndim)), lambda cut: cut(z).sum())
            weights = np.asarray(weights.flat[0] if uniform else 1.0)
        return None if estimate is node else Summand(estimate, factor * weights, summand.factor).expression()

    def _estimate(
        self, whole: Expr, source: Expr, z: Expr, axes: list[int], build: Callable[[Any], Expr]
    ) -> tuple[Expr, float]:
        """A term over the longest axis of z that runs over data, and the factor that makes it unbiased."""
        nodes = walk([z])
        if any(
            isinstance(node, Drawn) or isinstance(getattr(node, "function", None), Feed) for node in nodes
        ):
            return whole, 1.0
        hidden = isinstance(z, Opaque)
        reason = "its function is not traced" if hidden else "it is not a sum over rows"
        for axis in sorted((k for k in axes if z.shape[k] > 1), key=lambda k: -z.shape[k]):
            count = z.shape[axis]
            draw = self.draws.get(count) or Draw(count, self.size)
            restriction = Restriction(count, self.size, self._unknowns)
            try:
                estimate = build(lambda node, r=restriction, k=axis, d=draw: r.of(as_expr(node), k, d))
            except (NotByRows, RecursionError) as error:
                reason = str(error) if isinstance(error, NotByRows) else "it is nested too deeply"
                break
            if not (restriction.shares and restriction.data) or self._regularises(restriction):
                reason = "it is a penalty on the unknowns"
                continue
            self.fates.append(Fate(source, count))
            if count <= self.size:
                return whole, 1.0
            self.draws[count] = draw
            return estimate, count / self.size
        self.fates.append(Fate(source, reason=reason))
        return whole, 1.0

    def _regularises(self, restriction: Restriction) -> bool:
        matrix = restriction.data[0]
        if self._lone_matrices or len(restriction.data) > 1 or matrix.ndim != 2:
            return False
        if restriction.count <= self._unknowns:
            return True
        top = matrix[:100]
        entries = top.nnz if sp.issparse(top) else np.count_nonzero(top)
        return bool(entries <= min(_STENCIL, top.shape[1] / 2) * top.shape[0])


def expectations(structure: Structure) -> list[Mean]:
    """The objective's expectations. One whose samples would give a biased estimate is refused."""
    if any(isinstance(node, Mean) for node in walk(structure.constraints)):
        raise ModelError("An Expectation cannot be a constraint. Add a penalty inside the loss instead.")
    means: list[Mean] = []
    above: set[int] = set()
    for node in walk([structure.objective]):
        if means and any(id(arg) in above for arg in node.args):
            if not (is_linear(node) or isinstance(node, Mark)):
                raise ModelError(
                    f"{node} is a nonlinear function of an Expectation, so a batch would give a biased "
                    "estimate of it. An Expectation can only be scaled and added to other terms."
                )
            above.add(id(node))
        if isinstance(node, Mean):
            means.append(node)
            above.add(id(node))
    return means
