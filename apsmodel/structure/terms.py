"""Sort the summands of an objective into atoms of smooth maps, smooth terms and constants."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.atoms import Atom, GroupNorm, Max, Norm1, Norm2, Quantile, SumSquares
from apsmodel.atoms.maxima import RowMax
from apsmodel.language.expression import AFFINE, NONSMOOTH, SMOOTH, Expr
from apsmodel.language.functions import MAXIMUM, MINIMUM
from apsmodel.language.nodes import Elementwise, Largest, Mark, Take, as_expr, joined
from apsmodel.language.opaque import Declared
from apsmodel.structure.choices import as_tails, two_sided
from apsmodel.structure.composite import BlackBox, Composite, UserProx
from apsmodel.structure.curvature import convex_rules
from apsmodel.structure.maxima import branches
from apsmodel.structure.nests import takes_kinks
from apsmodel.structure.parts import Assumptions, Part
from apsmodel.structure.spellings import Spelt, as_atom, as_square, weighted
from apsmodel.structure.summands import Summand, summands

_FEW = 8  # more like terms than this come from a loop, and are joined into one
_HOMOGENEOUS = {Norm1: 1.0, Norm2: 1.0, Quantile: 1.0, SumSquares: 2.0}


class Terms:
    """The parts, smooth terms and constants whose sum is a scalar expression.

    Attributes
    ----------
    declared : list of expressions
        The `Smooth` blocks among the terms.
    unsplit : list of expressions
        What `Prox` asks to keep exact and no convex subproblem can hold.
    """

    def __init__(self, root: Expr, assumptions: Assumptions) -> None:
        self.assumptions = assumptions
        self.parts: list[Part] = []
        self.smooth: list[Expr] = []
        self.constants: list[Expr] = []
        self.declared: list[Expr] = []
        self.unsplit: list[Expr] = []
        found, self.offset = summands(root, assumptions)
        self._many = len(found) > _FEW
        for summand in found:
            self._sort(summand)
        self.parts = _joined(self.parts)

    def _sort(self, summand: Summand) -> None:
        node, factor = summand.node, summand.factor
        if factor is not None and node.degree > AFFINE and self.assumptions.negative(factor):
            summand = replace(summand, weights=-summand.weights, factor=-factor)
        if not node.degree:
            self.constants.append(summand.expression())
        elif isinstance(node, Mark) and node.role == "smooth":
            self.declared.append(node)
            self._open_smooth(summand)
        elif node.degree == AFFINE:
            self.smooth.append(summand.expression())
        elif (square := as_square(node)) is not None:
            self._sort_all(replace(summand, node=square))
        elif (tails := as_tails(node, summand.weights)) is not None:
            self._sort_all(replace(summand, node=tails, weights=np.float64(1)))
        elif (spelt := self._recognise(summand)) is not None:
            self._keep(summand, spelt)
        elif node.degree > SMOOTH:
            self._keep(summand, self._composite(summand, SMOOTH) or self._around_kinks(summand))
        else:
            self._keep(summand, self._composite(summand, AFFINE) if summand.exact else None)

    def _sort_all(self, summand: Summand) -> None:
        found, offset = summands(summand.expression(), self.assumptions)
        self.offset += offset
        for inner in found:
            self._sort(replace(inner, exact=summand.exact))

    def _keep(self, summand: Summand, spelt: Spelt | None) -> None:
        if spelt is None:
            self.smooth.append(summand.expression())
            self.unsplit += [summand.node] * summand.exact
            return
        role = "exact" if summand.exact else "term"
        part = Part(spelt.atom, summand.node, spelt.weight, summand.factor, role)
        self.parts.append(part)
        if summand.exact and not part.affine:
            self.unsplit.append(summand.node)
        if spelt.rest is not None:
            rest = Summand(spelt.rest, summand.weights, summand.factor).expression()
            (self.smooth if rest.degree else self.constants).append(rest)

    def _open_smooth(self, summand: Summand) -> None:
        """A `Smooth` block that is made of smooth atoms of affine maps shows its exact curvature."""
        node, weight = summand.node, float(summand.weights.sum())
        inner = (
            Terms(weight * node.args[0].sum(), self.assumptions) if node.args[0].degree == SMOOTH else None
        )
        if (
            inner is None
            or any(term.degree > AFFINE for term in inner.smooth)
            or not all(part.affine and part.atom.smooth for part in inner.parts)
        ):
            self.smooth.append(summand.expression())
            return

        def scaled(term: Any) -> Any:
            return (
                term if summand.factor is None else summand.factor if term is None else summand.factor * term
            )

        self.parts += [replace(p, source=node, role="smooth", factor=scaled(p.factor)) for p in inner.parts]
        self.smooth += map(scaled, inner.smooth)
        self.constants += map(scaled, [*inner.constants, as_expr(inner.offset)])

    def _recognise(self, summand: Summand) -> Spelt | None:
        node, weights = summand.node, summand.weights
        if isinstance(node, Declared) and max(arg.degree for arg in node.args) <= SMOOTH and weights > 0:
            return Spelt((UserProx if node.proximal_map else BlackBox).of(node), float(weights))
        node = two_sided(node)
        if (weights >= 0).all() and (spelt := as_atom(node, weights, self.assumptions)) is not None:
            return spelt
        extreme = isinstance(node, Elementwise) and node.function in (MAXIMUM, MINIMUM)
        if isinstance(node, Largest) and node.shape:
            found = branches(node.args[0], self.assumptions, whole=False) if (weights >= 0).all() else None
            if found is not None and (node.args[0].ndim, node.axes) != (2, (1,)):
                found = [Take(z, node.lines) for z in found]
            return None if found is None else _row_maximum(found, weights)
        if extreme or isinstance(node, Largest | Max):
            return self._maximum(node, weights)
        return None

    def _maximum(self, node: Expr, weights: Any) -> Spelt | None:
        sign = 1.0 if (weights >= 0).all() else -1.0
        if (sign * weights < 0).any():
            return None
        found = branches(sign * node, self.assumptions, whole=not node.shape)
        if found is None:
            return None
        pair = len(found) == 2 and all(branch.shape == node.shape for branch in found)
        if pair and (node.shape or self._many or not all(branch.degree for branch in found)):
            base, other = sorted(found, key=lambda branch: branch.degree)  # max(a, b) = b + max(a - b, 0)
            zero = not base.degree and not np.any(self.assumptions.value(base))
            argument, weight = weighted(other if zero else other - base, sign * weights, 1.0)
            return Spelt(Quantile(argument, tau=1.0), weight, None if zero else sign * base)
        if not node.shape:
            return Spelt(Max(joined(found)), sign * float(weights))
        return _row_maximum([np.stack([z.ravel() for z in found], axis=1)], sign * weights)

    def _composite(self, summand: Summand, leaf_degree: int) -> Spelt | None:
        scale = float(np.abs(summand.weights).max())
        root = Summand(summand.node, summand.weights / scale).expression()
        rules = convex_rules(root, leaf_degree, self.assumptions)
        return Spelt(Composite.of(root, rules), scale) if rules else None

    def _around_kinks(self, summand: Summand) -> Spelt | None:
        """The term as an atom of a map with kinks. Failing that, all its kinks are the smooth term's."""
        node, weights = summand.node, summand.weights
        spelt = as_atom(node, weights, self.assumptions, NONSMOOTH) if (weights >= 0).all() else None
        return spelt if spelt is not None and takes_kinks(spelt.atom) else None


def _row_maximum(columns: list[Any], weights: Any) -> Spelt:
    """The weighted sum over rows of the largest entry in any of these matrices."""
    z, weights = np.concatenate(columns, axis=1) if len(columns) > 1 else columns[0], weights.ravel()
    if not weights.all():
        z, weights = z[np.flatnonzero(weights)], weights[weights != 0]
    top = float(weights.max())
    return Spelt(RowMax(z if (weights == top).all() else (weights / top)[:, None] * z), top)


def _joined(parts: list[Part]) -> list[Part]:
    """The parts, with each long run of one separable atom as a single atom of a vector."""
    groups: dict[Any, list[Part]] = defaultdict(list)
    for part in parts:
        atom, settings = part.atom, part.atom.settings()
        numeric = all(isinstance(value, int | float) for value in settings.values())
        alike = numeric and (atom.separable or type(atom) is Norm2)
        weight = None if type(atom) in _HOMOGENEOUS else part.weight
        kind = type(atom), tuple(settings.items()), weight, id(part.factor), part.role, part.affine
        groups[kind if alike else id(part)].append(part)
    result = []
    for group in groups.values():
        if len(group) <= _FEW:
            result += group
            continue
        first, sizes = group[0], [part.argument.size for part in group]
        argument, weight = joined([part.argument for part in group]), first.weight
        if type(first.atom) in _HOMOGENEOUS:
            weights = np.repeat([part.weight for part in group], sizes)
            argument, weight = weighted(argument, weights, _HOMOGENEOUS[type(first.atom)])
        atom_of_all: Atom = first.atom.rebuilt([argument])
        if type(first.atom) is Norm2:
            atom_of_all = GroupNorm(argument, groups=np.repeat(np.arange(len(group)), sizes))
        result.append(replace(first, atom=atom_of_all, source=atom_of_all, weight=weight))
    return result
