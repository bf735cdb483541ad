"""Find the convex functions of eigenvalues in their NumPy spellings, and keep their matrices symmetric."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apsmodel.atoms import PSD, LogDet, Max, MaxEigenvalue, NuclearNorm, SpectralNorm
from apsmodel.atoms.eigenvalues import Barrier, OfSymmetric, TopEigenvalues
from apsmodel.errors import ModelError
from apsmodel.language.expression import AFFINE, Comparison, Expr, Parameter, Variable, evaluate, walk
from apsmodel.language.functions import MAXIMUM, MINIMUM
from apsmodel.language.matrices import Det, Eigenvalues, LogAbsDet
from apsmodel.language.nodes import Combination, Concat, Elementwise, Largest, Mark, Reshape, Sum, Take
from apsmodel.language.selection import Sort
from apsmodel.linalg.linear import Array
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.summands import summands

_RISING = (Sum, Largest, Max, Concat, Reshape, Take)
_STEPS = 8  # no spelling has more operations between the eigenvalues and their sum or maximum
_ROUNDING = 1e-9  # an asymmetry below this share of the largest entry is rounding in the data


def respelt(roots: Sequence[Expr], assumptions: Assumptions) -> tuple[list[Any], list[Expr]]:
    """The objective and constraints with spectral atoms for their spellings, and the constraints implied.

    A constraint that can never bind becomes None.
    """
    nodes = walk(roots)
    if not any(isinstance(node, Eigenvalues | LogAbsDet | Det | OfSymmetric) for node in nodes):
        return list(roots), []
    definite = {id(node.args[0]) for node in nodes if isinstance(node, PSD)}
    new: dict[int, Any] = {}
    slopes = _slopes(roots, nodes)
    for node in nodes:
        twin = _on_new_arguments(node, new)
        if node.degree and (found := _atom(twin, definite, slopes[id(node)])) is not None:
            found.alias = node if found.alias is None and found.args else found.alias
            twin = found
        if twin is not node:
            new[id(node)] = twin
    objective, *constraints = (new.get(id(root), root) for root in roots)
    matrices = {id(node.args[0]): node for node in nodes if isinstance(node, OfSymmetric) and node.degree}
    implied = [_symmetry(atom, assumptions) for key, atom in matrices.items() if key not in definite]
    # Beside a barrier, all that is left of PSD is the symmetry, which is far cheaper to keep.
    barred = {
        id(summand.node.args[0])
        for summand in summands(objective, assumptions)[0]
        if isinstance(summand.node, Barrier) and summand.node.args[0].degree == AFFINE
    }
    for k, constraint in enumerate(constraints):
        if isinstance(constraint, PSD) and id(constraint.args[0]) in barred:
            implied.append(_symmetry(constraint, assumptions))
            constraints[k] = None
    return [objective, *constraints], [c for c in implied if c is not None]


def _on_new_arguments(node: Expr, new: dict[int, Expr]) -> Expr:
    changed = [new[id(arg)] for arg in node.args if id(arg) in new]
    if not changed:
        return node
    twin = node.rebuilt([new.get(id(arg), arg) for arg in node.args])
    if not isinstance(node, Mark) or node.role == "prox":  # an atom shows a kink where none was counted
        twin.degree = max(twin.degree, *(arg.degree for arg in changed))
    return twin


@dataclass(frozen=True)
class _Chosen:
    """``sign * f(eigenvalues[ranks])``, where f is named by `through`. Rank 0 is the least."""

    source: Eigenvalues
    ranks: Array
    sign: float = 1.0
    through: str = ""

    @property
    def count(self) -> int:
        return self.source.size // self.source.repeats

    def extreme(self, k: int, top: bool) -> Any:
        """The sum of the k largest eigenvalues, which is convex, or of the k least, which is concave."""
        M, copies = self.source.args[0] if top else -self.source.args[0], self.source.repeats
        total = MaxEigenvalue(M) if k == 1 else TopEigenvalues(M, k=k * copies) / copies
        return total if top else -total

    def total(self, ranks: Any, slope: float) -> Any:
        """The sum of a run of eigenvalues, for a problem that rises with it (slope 1), falls (-1) or either.

        It is the sum out to one end of the spectrum, less the eigenvalues beyond the run. Those stay smooth:
        their kinks point the other way, so no minimum lies on them.
        """
        ranks, copies = np.sort(ranks, axis=None), self.source.repeats
        below, above = int(ranks[0]), self.count - 1 - int(ranks[-1])
        if (np.diff(ranks) != 1).any() or (below and above and not slope):
            return None
        if not (below or above):
            return np.trace(self.source.args[0]) / copies
        top = slope > 0 if slope else not above
        beyond = above if top else below
        if len(ranks) + beyond == self.count:
            return None
        total = self.extreme(len(ranks) + beyond, top)
        rest = slice(-beyond * copies, None) if top else slice(beyond * copies)
        return total - self.source[rest].sum() / copies if beyond else total


def _slopes(roots: Sequence[Expr], nodes: Sequence[Expr]) -> dict[int, float]:
    """By id, 1 for a node that the objective or a violation only rises with, -1 if it only falls, else 0."""
    slopes = {id(root): 1.0 for root in roots}
    for node in reversed(nodes):
        signs: Any = [0.0] * len(node.args)
        if type(node) is Combination:
            signs = np.sign(node.coefficients)
        elif isinstance(node, Comparison):
            signs = {"<=": (1, -1), ">=": (-1, 1)}.get(node.relation, signs)
        elif isinstance(node, _RISING) or getattr(node, "function", None) in (MAXIMUM, MINIMUM):
            signs = [1.0] * len(node.args)
        for arg, sign in zip(node.args, signs, strict=True):
            slope = sign * slopes[id(node)]
            slopes[id(arg)] = slope if slopes.get(id(arg), slope) == slope else 0.0
    return slopes


def _chosen(node: Any) -> _Chosen | None:
    chain: list[Any] = []
    while len(node.args) == 1 and not isinstance(node, Eigenvalues) and len(chain) < _STEPS:
        chain.append(node)
        node = node.args[0]
    if not isinstance(node, Eigenvalues) or node.ndim > 1:
        return None
    found = _Chosen(node, np.arange(node.size) // node.repeats)
    for link in reversed(chain):
        name = link.function.name if type(link) is Elementwise else ""
        if isinstance(link, Take | Reshape) or (
            isinstance(link, Sort) and found.sign > 0 and not found.through
        ):
            found = replace(found, ranks=np.asarray(link.evaluate(found.ranks)))
        elif type(link) is Combination and link.coefficients == (-1,) and not link.offset:
            found = replace(found, sign=-found.sign)
        elif not found.through and (name == "absolute" or (name == "log" and found.sign > 0)):
            found = replace(found, sign=1.0, through=name)
        else:
            return None
    return found


def _atom(node: Any, definite: set[int], slope: float) -> Any:
    """The node written with atoms, or None."""
    if isinstance(node, LogDet):
        return -Barrier(node.args[0])
    if type(node) is Elementwise and node.function.name == "log" and isinstance(node.args[0], Det):
        node = LogAbsDet(node.args[0].args[0])
    if isinstance(node, LogAbsDet):
        return -Barrier(node.args[0]) if id(node.args[0]) in definite else None
    if isinstance(node, Comparison):
        return _bounded(node)
    if node.shape or not isinstance(node, Take | Sum | Largest):
        return None
    if (found := _chosen(node if isinstance(node, Take) else node.args[0])) is None:
        return None
    M, ranks = found.source.args[0], found.ranks
    if not isinstance(node, Largest) and found.through:
        if not np.array_equal(np.sort(ranks, axis=None), np.arange(found.count)):
            return None
        return (-Barrier(M) if found.through == "log" else NuclearNorm(M)) * (
            found.sign / found.source.repeats
        )
    if found.through:
        whole = ranks.min() == 0 and ranks.max() == found.count - 1
        return SpectralNorm(M) if whole and found.through == "absolute" and found.sign > 0 else None
    if isinstance(node, Largest):
        ranks = ranks.max() if found.sign > 0 else ranks.min()
    total = found.total(ranks, slope * found.sign)
    return None if total is None else found.sign * total


def _bounded(constraint: Comparison) -> Expr | None:
    """A bound on all the eigenvalues is one on the first to reach it."""
    small, large = constraint.args if constraint.relation == "<=" else constraint.args[::-1]
    side, bound = (small, large) if small.shape else (large, small)
    found = _chosen(side) if constraint.relation != "==" and side.shape and not bound.shape else None
    if found is None:
        return None
    top = _atom(Largest(side if side is small else -side, tuple(range(side.ndim))), set(), 1.0)
    return None if top is None else top <= (bound if side is small else -bound)


def _symmetry(atom: Expr, assumptions: Assumptions) -> Expr | None:
    """The equations that make an affine argument symmetric, for the entries that are not so already."""
    Z = atom.args[0]
    if Z.degree > AFFINE:
        return None
    leaves, rng = [node for node in walk([Z]) if not node.args], np.random.default_rng(0)
    for leaf in leaves:
        if isinstance(leaf, Parameter):
            assumptions.value(leaf)
    variables = [leaf for leaf in leaves if isinstance(leaf, Variable)]
    here, there = (evaluate([Z], {v: rng.normal(size=v.shape) for v in variables})[0] for _ in range(2))
    move = here - there
    free = np.abs(move - move.T) > _ROUNDING * np.abs(move).max() + 8 * np.spacing(np.abs(here).max())
    fixed = np.argwhere(~free & (np.abs(here - here.T) > _ROUNDING * np.abs(here).max()))
    if len(fixed):
        raise ModelError(
            f"{type(atom).__name__} takes a symmetric matrix, and in {Z} the entry {fixed[0].tolist()} never "
            "equals its mirror image. For the symmetric part, write (Z + Z.T) / 2."
        )
    rows, columns = np.nonzero(np.triu(free))
    return Z[rows, columns] == Z[columns, rows] if rows.size else None
