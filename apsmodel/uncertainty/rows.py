"""The rows of data in a loss: where it reduces over them, their scores, and the loss on a resample.

A loss need not be a plain sum. In ``n * log(s) + sum(r**2) / (2 * s**2)``, the rows are those of the inner
sum. Giving each row a weight w there, a row's score is the gradient of ∂f/∂w (the infinitesimal jackknife).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Atom, CVaR, GroupNorm, LogSumExp, Norm2, SumSquares
from apsmodel.language.expression import AFFINE, Constant, Expr, Variable, build, evaluate, walk
from apsmodel.language.nodes import Combination, Length, MatMul, SoftMaximum, Sum, as_expr, joined
from apsmodel.language.opaque import Opaque
from apsmodel.language.program import Layout, Program
from apsmodel.language.selection import Sort
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.structure.floors import floor_of
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.rows import NotByRows, Restriction
from apsmodel.structure.squares import opened
from apsmodel.structure.summands import Summand, total

_STENCIL = 4  # a matrix with no more entries a row than this takes differences, and is no data


@dataclass(frozen=True)
class _Site:
    """A node that reduces over rows, which lie along `axis` of `z`. `with_z` makes it of another z."""

    z: Expr
    axis: int
    with_z: Callable[[Expr], Expr]

    @property
    def count(self) -> int:
        return self.z.shape[self.axis]


class Rows:
    """The reductions over data in a loss. Those with equally many rows are taken to share them.

    Attributes
    ----------
    counts : list of int
        The number of rows in each set of data. It is empty if the loss has none.
    terms : list of Summand
        The terms of the loss.
    held : list of Summand
        Those that have no rows, such as penalties.
    """

    def __init__(self, loss: Expr, layout: Layout) -> None:
        self._layout, self._loss = layout, _rolled(loss, layout.size)
        self._nodes = walk([self._loss])
        found = {node: _over_data(node, layout.size) for node in self._nodes if node.degree}
        solid = {site.count for site, lone in filter(None, found.values()) if not lone}
        # A lone matrix, such as D in Norm1(D @ x), is a regulariser unless it has the rows of the data.
        sites = {
            node: pair[0] for node, pair in found.items() if pair and (pair[0].count in solid or not solid)
        }
        inner = set(walk(arg for node in sites for arg in node.args))
        self.counts = sorted({site.count for node, site in sites.items() if node not in inner})
        self._sites = {node: site for node, site in sites.items() if site.count in self.counts}
        self.terms = opened(self._loss, Assumptions())[0]
        data = set(walk(arg for node in self._sites for arg in node.args)) | set(self._sites)
        self.held = [
            t for t in self.terms if t.node not in data and not set(walk([t.node])) & set(self._sites)
        ]

    def precomputed(self) -> Summand | None:
        """A term such as ``(y @ X) @ b``, which may be a sum over rows that was taken before tracing."""
        for term in self.held:
            products = (isinstance(node, MatMul) and node.degree for node in walk([term.node]))
            if term.node.degree == AFFINE and any(products):
                return term
        return None

    @cached_property
    def constants(self) -> list[Summand]:
        """The terms with no rows that are no penalties, such as n log σ."""
        return [term for term in self.held if not floor_of(term.expression()) >= 0]

    def unexplained(self) -> Summand | None:
        """Such a term whose weight does not follow from the number of rows, as a statistic's would not."""
        shares = {1.0, *self.counts, sum(self.counts)}
        for term in self.constants:
            multiples = [2 * np.abs(term.weights) / share for share in shares]
            whole = [
                np.allclose(m, np.round(m)) and (share > 1 or m.max() <= 2)
                for m, share in zip(multiples, shares, strict=True)
            ]
            if not any(whole):
                return term
        return None

    @cached_property
    def ranked(self) -> bool:
        """Whether the loss sorts its rows, so that few of them have a score."""
        return any(isinstance(node, Sort) for node in self._sites)

    @property
    def pooled(self) -> bool:
        """Whether the sets of rows may change their sizes, as the parts of data split by outcome would."""
        return len(self.counts) > 1 and not (self.constants or self.ranked)

    def _rewritten(self, change: Callable[[Expr, _Site], Expr]) -> Expr:
        new: dict[Expr, Expr] = {}
        for node in self._nodes:
            twin, site = node, self._sites.get(node)
            if any(arg in new for arg in node.args):
                twin = new[node] = node.rebuilt([new.get(arg, arg) for arg in node.args])
            if site is not None:
                new[node] = change(node, next(s for s in _sites(twin) if s.axis == site.axis))
        return new.get(self._loss, self._loss)

    def draw(self, seed: int) -> dict[int, Array]:
        """Rows drawn with replacement, for each of `counts`."""
        rng = np.random.default_rng(seed)
        sizes, rows = self.counts, sum(self.counts)
        if self.pooled:
            sizes = np.maximum(rng.multinomial(rows, np.divide(sizes, rows)), 1).tolist()
        return {
            count: np.sort(rng.integers(count, size=size))
            for count, size in zip(self.counts, sizes, strict=True)
        }

    def resampled(self, drawn: dict[int, Array]) -> Expr:
        """The loss on those rows."""

        def change(node: Expr, site: _Site) -> Expr:
            rows = drawn[site.count]
            twin = site.with_z(build(np.take, site.z, rows, site.axis))
            if not isinstance(twin, Atom) or not twin.separable:
                return twin
            settings = twin.current().settings()
            cut = {k: np.broadcast_to(v, site.z.shape).take(rows, site.axis) for k, v in _arrays(settings)}
            return type(twin)(twin.args[0], **settings | cut) if cut else twin

        return self._rewritten(change)

    def scores(self, x: Array) -> Array:
        """Each row's share of the gradient at x, one a row."""
        point, n = self._layout.split(x), x.size
        weights = {count: Variable(count) for count in self.counts}
        point |= {w: np.ones(count) for count, w in weights.items()}
        linear_in = {term.node for term in self.terms}

        def change(node: Expr, site: _Site) -> Expr:
            z = site.z
            w: Any = weights[site.count].reshape([-1 if k == site.axis else 1 for k in range(z.ndim)])
            if isinstance(node, Sum | MatMul):
                return site.with_z(w * z)
            if isinstance(node, SumSquares | Norm2 | Length):
                return site.with_z(np.sqrt(w) * z)
            if isinstance(node, LogSumExp | SoftMaximum):
                return site.with_z(z + np.log(w))
            # To first order, a weight on a row's loss stretches the row's argument about its value.
            here = np.asarray(evaluate([z], point)[0])
            twin = site.with_z(z + (w - 1) * (z - here))
            if node in linear_in or not (isinstance(node, Atom) and node.separable):
                return twin
            losses = np.reshape([node.value(entry) for entry in here.reshape(-1, 1)], z.shape)
            return twin + ((w - 1) * losses).sum()

        layout = Layout(point)
        program = Program([self._rewritten(change)], layout)
        tape = program.run(np.concatenate([x, np.ones(layout.size - n)]))
        product = program.hessian_product(tape, {0: np.float64(1)})
        return np.column_stack([(product @ np.eye(1, layout.size, j)[0])[n:] for j in range(n)])


def _arrays(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    return ((name, value) for name, value in settings.items() if np.ndim(value))


def _sites(node: Any) -> list[_Site]:
    """Each axis along which the node treats all positions alike, and could take them in any order."""
    axes: tuple[int, ...] = ()
    z, make = node.args[0] if node.args else node, lambda z: node.rebuilt([z])
    if isinstance(node, Sum | Length | SoftMaximum):
        axes = node.axes
    elif isinstance(node, Sort):
        axes = (node.axis,)
    elif isinstance(node, GroupNorm):
        axes = tuple(k for k in range(z.ndim) if node.axis is not None and k != node.axis % z.ndim)
    elif isinstance(node, Atom) and (node.separable or isinstance(node, Norm2 | LogSumExp | CVaR)):
        axes = tuple(range(z.ndim))
    elif isinstance(node, MatMul):
        return _contraction(node)
    return [_Site(z, k, make) for k in sorted(axes, key=lambda k: -z.shape[k])]


def _contraction(node: MatMul) -> list[_Site]:
    """A product such as ``r @ r`` or ``X.T @ r`` as the sum of its terms."""
    a, b = node.args
    stored = [side.data for side in node.args if type(side) is Constant]
    if a.shape[-1] <= node.size or any(not isinstance(data, np.ndarray) for data in stored):
        return []
    if a.shape[-1] * node.size > linear.MAX_ENTRIES:
        return []
    left = a.T.reshape(*a.T.shape, *[1] * (b.ndim - 1))
    right = b.reshape(b.shape[0], *[1] * (a.ndim - 1), *b.shape[1:])
    return [_Site(a**2 if a is b and not node.shape else left * right, 0, lambda z: Sum(z, (0,)))]


def _over_data(node: Expr, unknowns: int) -> tuple[_Site, bool] | None:
    """The node's reduction over data, if it has one, and whether that data is a lone matrix."""
    for site in _sites(node):
        count = site.count
        if count < 2 or (count < max(node.shape, default=0) and not isinstance(node, Sort)):
            continue
        restriction = Restriction(count, 1, unknowns)
        try:
            restriction.of(site.z, site.axis, lambda: np.zeros(1, int))
        except (NotByRows, RecursionError):
            below = walk([site.z])
            ranked = any(isinstance(n, Sort) and n.shape[n.axis] >= count for n in below)
            if count > unknowns and any(map(_is_data, below)) and not ranked:
                return site, False
            continue
        if not (restriction.shares and restriction.data):
            continue
        matrix = restriction.data[0]
        if len(restriction.data) > 1 or matrix.ndim != 2:
            return site, False
        entries = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
        if count > unknowns and entries > min(_STENCIL, matrix.shape[1] / 2) * count:
            return site, True
    return None


def _is_data(node: Expr) -> bool:
    if isinstance(node, Combination):
        return bool(node.offset)
    stored = node.data if type(node) is Constant else np.zeros(0)
    return isinstance(node, Opaque) or (not node.degree and isinstance(stored, np.ndarray | float))


def _rolled(loss: Expr, unknowns: int) -> Expr:
    """The loss, with each long sum from a Python loop written as the sum of a vector."""
    nodes = walk([loss])
    links = {node.args[0] for node in nodes if _is_sum(node) and _is_sum(node.args[0])}
    new: dict[Expr, Expr] = {}
    for node in nodes:
        if any(arg in new for arg in node.args):
            new[node] = node.rebuilt([new.get(arg, arg) for arg in node.args])
        if _is_sum(node) and node not in links:
            groups, offset = _addends(new.get(node, node))
            if max(map(len, groups)) > max(unknowns, _STENCIL):
                columns = [zip(*group, strict=True) for group in groups]
                new[node] = total([(as_expr(np.array(c)) * joined(z)).sum() for c, z in columns], offset)
    return new.get(loss, loss)


def _addends(link: Any) -> tuple[list[list[tuple[float, Expr]]], float]:
    """The weighted terms of a long sum, in groups of like ones, and the number that is added to them."""
    terms: list[tuple[float, Expr]] = []
    weight, offset = 1.0, 0.0
    while link is not None:  # a long sum is a chain down the first arguments
        chained = _is_sum(link.args[0])
        terms += [(weight * c, z) for c, z in zip(link.coefficients, link.args, strict=True)][chained:][::-1]
        offset, weight = offset + weight * link.offset, weight * link.coefficients[0]
        link = link.args[0] if chained else None
    # Where each term is itself a sum, the chain ran on into the first of them.
    sums = [k for k, (_, z) in enumerate(terms) if _is_sum(z)]
    if 2 * len(sums) > len(terms) > sums[-1] + 1:
        terms[sums[-1] + 1 :] = [(1.0, total([c * z for c, z in terms[sums[-1] + 1 :]]))]
    alike = defaultdict(list)
    for c, z in reversed(terms):
        alike[type(z), id(getattr(z, "function", None)), z.degree].append((c, z))
    return list(alike.values()), offset


def _is_sum(node: Expr) -> bool:
    return type(node) is Combination and not node.shape and node.degree > AFFINE
