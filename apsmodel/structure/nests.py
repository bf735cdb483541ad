"""A structure's maps as a model reads them: with a part for each kink inside them that can bend up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from apsmodel.atoms import (
    Atom,
    GroupNorm,
    Hinge,
    Max,
    Norm1,
    Norm2,
    NormInf,
    NuclearNorm,
    Quantile,
    SpectralNorm,
)
from apsmodel.atoms.bends import Bend
from apsmodel.language.expression import AFFINE, NONSMOOTH, SMOOTH, Expr, evaluate, walk
from apsmodel.language.functions import ABS, POWER, SQRT, Function, over
from apsmodel.language.nodes import Blocks, Elementwise, Largest, Length, SingularValues, Sum
from apsmodel.linalg.linear import Array
from apsmodel.structure.kinks import Kink, kink_at
from apsmodel.structure.parts import Assumptions, Part
from apsmodel.structure.signs import UP
from apsmodel.structure.spellings import as_norm, may_hide_a_norm
from apsmodel.structure.survey import Survey, inner

_BESIDE_ZERO = 1e-20  # a root's slope at zero is taken here: finite, and above any other that it could meet


def _finite(function: Function) -> Function:
    """A root or a power with a finite slope at zero, and no curvature there."""

    def beside(rule: Any, at_zero: float) -> Any:
        def moved(a: Any, *rest: Any) -> Any:
            b = a + _BESIDE_ZERO * (a == 0)
            return rule(b, *rest[:-1], function.value(b, *rest[:-1])) * np.where(a == 0, at_zero, 1.0)

        return moved

    partials = (beside(function.partials[0], 1.0), *function.partials[1:])
    return replace(
        function, partials=partials, seconds={k: beside(r, 0.0) for k, r in function.seconds.items()}
    )


# With a slope of zero on the kink itself, nothing steep around it can reach the gradient.
_LEVEL_ABS = replace(ABS, partials=(lambda a, f: np.sign(a),))
_FINITE = {SQRT: _finite(SQRT), POWER: _finite(POWER)}


class _Radius(Length):
    """A length whose slope and curvature at zero are zero."""

    def slopes(self, value: Array, out: Any) -> Array:
        return over(value, out.reshape(self.kept))

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        return super().bend(values, np.where(out > 0, out, np.inf), cotangent)


def takes_kinks(atom: Atom) -> bool:
    """Whether a subproblem can keep the atom over an argument that has kinks of its own."""
    return atom.smooth or atom.monotonicity == "increasing" or type(atom) in (Norm1, Quantile, Hinge)


class Nests:
    """The kinks inside the parts' arguments and the smooth term.

    Attributes
    ----------
    parts, smooth
        What to compile: the structure's own, and after them a part for each of `kept`.
    kept : list of Kink
        Those that can bend up, innermost first. The others are left to their active branches.
    convex : list of bool
        For each of those, whether it bends up only, as do all the kinks around it.
    found : list of (expression, int)
        Every kink as it was written, and the ways in which it can bend.
    outside : list of (expression, str)
        What keeps the rules from showing weak convexity, and why.
    """

    def __init__(self, parts: Sequence[Part], smooth: Expr, assumptions: Assumptions, keep: bool) -> None:
        self.parts, self.smooth = list(parts), smooth
        self.kept: list[Kink] = []
        self.convex: list[bool] = []
        self.outside: list[tuple[Expr, str]] = []
        self.found: list[tuple[Expr, int]] = []
        self._doubtful: list[Expr] = []
        written = [*(part.argument for part in parts), smooth]
        rough = any(root.degree == NONSMOOTH for root in written)
        if not (rough or any(map(may_hide_a_norm, walk(root for root in written if root.degree > AFFINE)))):
            return
        plain, sources = _rewritten(written, lambda _, node: _plain(node, assumptions))
        if not any(root.degree == NONSMOOTH for root in plain):
            return
        roots: dict[Expr, list[Atom | None]] = defaultdict(list)
        for root, atom in zip(plain, [*(part.atom for part in parts), None], strict=True):
            if root.degree == NONSMOOTH:
                roots[root].append(atom)
        self._survey = survey = Survey(dict(roots), assumptions)
        self.outside = [(sources.get(node, node), why) for node, why in survey.outside()]
        self.found = [(sources.get(node, node), bends) for node, bends in survey.kinks.items()]
        self._doubtful = [node for node in survey.kinks if not survey.is_convex(node) or type(node) is Length]
        rising = [node for node, bends in survey.kinks.items() if bends & UP] if keep else []
        if rough or rising:  # a root that only bends down stays as it was written
            self._keep(plain, rising)

    def _keep(self, plain: list[Expr], rising: list[Expr]) -> None:
        survey, kept = self._survey, set(rising)
        steep = set(survey.steep) if rising else set()
        level = survey.below(steep) & kept

        def modelled(old: Expr, node: Any) -> Expr:
            if old in kept and type(node) is Length:
                return _Radius(node.args[0], node.axes)
            function: Any = getattr(node, "function", None)
            other = (
                _FINITE.get(function)
                if old in steep
                else _LEVEL_ABS
                if old in level and function is ABS
                else None
            )
            return node if other is None else Elementwise(other, node.args, node.shape)

        made, _ = _rewritten([*plain, *rising], modelled)
        *arguments, self.smooth = made[: len(plain)]
        self.parts = [
            part if z is part.argument else replace(part, atom=part.atom.rebuilt([z]))
            for part, z in zip(self.parts, arguments, strict=True)
        ]
        for old, node in zip(rising, made[len(plain) :], strict=True):
            if (kink := kink_at(node, survey.readers(old))) is not None:
                self.kept.append(kink)
                self.convex.append(survey.is_convex(old))
                self.parts.append(Part(Bend(kink.argument), old, role="kink"))

    @cached_property
    def nodes(self) -> list[Expr]:
        """All that the kept kinks and the maps around them read, arguments first."""
        return walk([*(part.argument for part in self.parts if not part.affine), self.smooth])

    @cached_property
    def around(self) -> list[Expr]:
        """The kept kinks and the nodes that depend on them, arguments first."""
        found = {kink.node for kink in self.kept}
        for node in self.nodes:
            if any(arg in found for _, arg in inner(node)):
                found.add(node)
        return [node for node in self.nodes if node in found]

    @cached_property
    def alone(self) -> list[bool]:
        """For each kept kink, whether all is smooth inside and around it, so that it can be a term."""
        around = set(self.around)
        under = {
            part.argument
            for part in self.parts
            if part.role == "kink" or (takes_kinks(part.atom) and not part.atom.smooth)
        }
        for node in reversed(self.around):
            if node in under:
                under.update(arg for _, arg in inner(node))
        return [k.has_atom and k.node not in under and k.argument not in around for k in self.kept]

    @property
    def only_norms(self) -> bool:
        """Whether every kink is that of a norm at zero, which a run seldom meets."""
        return all(type(node) is Length for node in self._survey.kinks) if hasattr(self, "_survey") else True

    @cached_property
    def _watched(self) -> list[Kink | None]:
        return [kink_at(node, self._survey.readers(node)) for node in self._doubtful]

    @property
    def doubtful(self) -> bool:
        """Whether a model can lie above the objective to first order, at a point that is on a kink."""
        return bool(self._doubtful)

    def crossed(self, here: Mapping[Any, Any], there: Mapping[Any, Any]) -> bool:
        """Whether such a kink may lie between these two values of the variables."""
        kinks = [kink for kink in self._watched if kink is not None]
        before, after = (evaluate([kink.argument for kink in kinks], values) for values in (here, there))
        return len(kinks) < len(self._watched) or any(
            kink.bends(np.ravel(a), np.ravel(b)).any()
            for kink, a, b in zip(kinks, before, after, strict=True)
        )


def _rewritten(
    roots: Sequence[Expr], rule: Callable[[Expr, Any], Expr]
) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The roots after ``rule(node, the same on its new arguments)``, and where each new node came from."""
    nodes, visible = walk(root for root in roots if root.degree > AFFINE), set(roots)
    for node in reversed(nodes):
        if node in visible:
            visible.update(arg for _, arg in inner(node))
    new: dict[Expr, Expr] = {}
    sources: dict[Expr, Expr] = {}
    for node in nodes:
        if node.degree <= AFFINE or node not in visible:
            continue
        twin, changed = node, [new[arg] for _, arg in inner(node) if arg in new]
        if changed:
            twin = node.rebuilt([new.get(arg, arg) for arg in node.args])
            twin.degree = max(node.degree, *(arg.degree for arg in changed))
        made = rule(node, twin)
        if made is not node:
            new[node], fresh = made, [made]
            while fresh:  # down to the old node's arguments
                sources.setdefault(last := fresh.pop(), node)
                fresh += [
                    arg
                    for arg in last.args
                    if arg not in visible and arg not in sources and arg.degree > SMOOTH
                ]
    return [new.get(root, root) for root in roots], sources


def _plain(node: Any, assumptions: Assumptions) -> Expr:
    """The node in the operations whose kinks are known entry by entry."""
    if isinstance(node, Largest | Sum) and not node.shape and isinstance(node.args[0], SingularValues):
        return (SpectralNorm if isinstance(node, Largest) else NuclearNorm)(node.args[0].args[0])
    scale, atom = 1.0, node
    if may_hide_a_norm(node) and (spelt := as_norm(node, assumptions)) is not None:
        scale, atom = spelt.weight, spelt.atom
    if not isinstance(atom, Atom):
        return node
    kind, z = type(atom), atom.args[0]
    if kind is Norm2 or (kind is GroupNorm and atom.axis is not None):  # type: ignore[attr-defined]
        length = Length(z, tuple(range(z.ndim)) if kind is Norm2 else (atom.axis % z.ndim,))  # type: ignore[attr-defined]
        return length.sum() if node is atom and length.shape else (scale * length).reshape(node.shape)
    return _ENTRYWISE[kind](z, atom.settings()) if kind in _ENTRYWISE else node


_ENTRYWISE: dict[type, Callable[[Any, dict[str, Any]], Expr]] = {
    Norm1: lambda z, _: abs(z).sum(),
    NormInf: lambda z, _: abs(z).max(),
    Max: lambda z, _: z.max(),
    Hinge: lambda z, _: np.maximum(1 - z, 0).sum(),
    Quantile: lambda z, given: (np.maximum(z, 0) + (given["tau"] - 1) * z).sum(),
}
