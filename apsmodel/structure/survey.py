"""Find the kinks under a problem's smooth maps, and which way the objective can bend at each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from apsmodel.atoms import Atom
from apsmodel.errors import StructureError
from apsmodel.language.expression import AFFINE, NONSMOOTH, Expr, walk
from apsmodel.language.functions import MINIMUM
from apsmodel.language.nodes import Combination, Elementwise, Largest, Length, Mark, Reshape, SingularValues
from apsmodel.language.opaque import Declared
from apsmodel.language.selection import Flat, Pick, Sort, Where
from apsmodel.structure import signs
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.signs import BOTH, DOWN, NEITHER, UP, Range, times

REASONS = {DOWN: "has a kink that bends down here", BOTH: "has a kink that may bend down here"}
STEEP = "may have an infinite slope beside a kink"


def inner(node: Expr) -> list[tuple[int, Expr]]:
    """The arguments through which a kink can show, with their positions."""
    if isinstance(node, Mark) and node.role != "prox":
        return []
    args = list(enumerate(node.args[:1] if isinstance(node, Pick) else node.args))
    return [(i, arg) for i, arg in args if arg.degree > AFFINE and not isinstance(arg, Flat)]


class Survey:
    """The kinks under some roots. Each root is the argument of an atom or, with None, a term itself.

    Attributes
    ----------
    kinks : dict
        For each kink, lowest first, the ways in which the objective can bend there: UP is convex.
    steep : list
        The nodes above a kink whose slope can be unbounded.
    users : dict
        For each node, the nodes that read it and at which position. An atom stands for its root.
    """

    def __init__(self, roots: Mapping[Expr, list[Atom | None]], assumptions: Assumptions) -> None:
        self.roots, self.assumptions = roots, assumptions
        nodes = walk(roots)
        self.users: dict[Expr, list[tuple[Expr, int]]] = defaultdict(list)
        for node in reversed(nodes):
            if node in roots or node in self.users:
                for i, arg in inner(node):
                    self.users[arg].append((node, i))
        self.nodes = [node for node in nodes if node in roots or node in self.users]
        self._ranges: dict[Expr, Range] = {}
        for node in nodes:
            if node.degree:
                self._ranges[node] = signs.range_of(node, self._spans(node)) if node.args else signs.ANY
        found = {node: own for node in self.nodes if (own := self._own(node))}
        above = self.above(set(found))
        self._rises: dict[Expr, int] = {}
        for node in reversed(self.nodes):
            if node in above or node in found:
                self._rises[node] = self._rise(node)
        self.kinks: dict[Expr, int] = {}
        for node, own in found.items():
            if bends := times(own, self._rises[node] & self._rise_on_kink(node)):
                self.kinks[node] = bends
        above = self.above(set(self.kinks))
        self.steep = [
            node for node in self.nodes if node in above and signs.is_steep(node, self._spans(node))
        ]
        mixed = {node for node in self.kinks if times(found[node], self._rises[node]) != UP}
        self._mixed = mixed | self.below({node for node in mixed if self.kinks[node] & UP})

    def is_convex(self, kink: Expr) -> bool:
        """Whether the objective rises everywhere with its bends, and with those of the kinks around it."""
        return kink not in self._mixed

    def readers(self, node: Expr) -> list[Expr] | None:
        """The nodes that read this one. None for a root."""
        return None if node in self.roots else [user for user, _ in self.users[node]]

    def outside(self) -> list[tuple[Expr, str]]:
        """The nodes at which the rules cannot show weak convexity, each with the reason."""
        found = [(node, REASONS[bends]) for node, bends in self.kinks.items() if bends & DOWN]
        return found + [(node, STEEP) for node in self.steep]

    def above(self, some: set[Expr]) -> set[Expr]:
        """The nodes that depend on one of these."""
        found: set[Expr] = set()
        for node in self.nodes:
            if node in some or node in found:
                found.update(user for user, _ in self.users.get(node, ()))
        return found

    def below(self, some: set[Expr]) -> set[Expr]:
        """The nodes that one of these depends on."""
        found: set[Expr] = set()
        for node in reversed(self.nodes):
            if node in some or node in found:
                found.update(arg for _, arg in inner(node))
        return found

    def _own(self, node: Any) -> int:
        """How the node itself bends at its kink, if it has one."""
        if isinstance(node, Declared) or (isinstance(node, Atom) and not _nests(node)):
            raise StructureError(
                f"{node} can only be a term of the objective, added with a positive weight and applied to "
                "a smooth map. Here it is subtracted, or is nested with another function. Move it out."
            )
        if isinstance(node, Atom):
            return NEITHER if node.smooth else UP
        if isinstance(node, Elementwise) and node.function.kinked:
            (low, high), (least, most) = self._range(node.args[0]), (*self._spans(node), (0.0, 0.0))[1]
            return NEITHER if low >= most or high <= least else DOWN if node.function is MINIMUM else UP
        if isinstance(node, Where):
            low, high = self._range(node.switch)
            touches = node.switch.degree == NONSMOOTH and low <= 0 <= high
            return BOTH if node.switch.degree and (low < 0 < high or touches) else NEITHER
        if isinstance(node, Sort | Pick | SingularValues):
            return BOTH
        return UP if isinstance(node, Largest | Length) else NEITHER

    def _range(self, node: Expr) -> Range:
        if node not in self._ranges:
            self._ranges[node] = signs.range_of_data(node, self.assumptions)
        return self._ranges[node]

    def _spans(self, node: Expr) -> list[Range]:
        return [self._range(arg) for arg in node.args]

    def _rise(self, node: Expr) -> int:
        """How the objective moves with the node."""
        rise = self._rise_of_root(node, self._range(node))
        for user, i in self.users.get(node, ()):
            rise |= times(self._rises[user], signs.direction(user, i, self._spans(user)))
        return rise

    def _rise_of_root(self, node: Expr, span: Range) -> int:
        rise = NEITHER
        for atom in self.roots.get(node, ()):
            rise |= UP if atom is None else signs.of_atom(atom, span)
        return rise

    def _rise_on_kink(self, node: Expr) -> int:
        """The same for an entry that is on its kink, where its value is known.

        So ``abs(norm(z) - 1)`` falls with the norm, and ``maximum(z, 0)**2`` does not move at all.
        """
        data = [arg for arg in node.args if not arg.degree]
        name = node.function.name if isinstance(node, Elementwise) else ""
        if name == "absolute" or isinstance(node, Length):
            span = (0.0, 0.0)
        elif name in ("maximum", "minimum") and data:
            span = self._range(data[0])
        else:
            return BOTH
        rise = UP
        while node not in self.roots and len(self.users[node]) == 1:
            user, i = self.users[node][0]
            if not isinstance(user, Elementwise | Combination | Reshape | Atom):
                break
            spans = [span if k == i else self._range(arg) for k, arg in enumerate(user.args)]
            rise, span = times(rise, _closed(user, i, spans)), signs.range_of(user, spans)
            node = user
        if node in self.roots and node not in self.users:
            return times(rise, self._rise_of_root(node, span) | self._edge(node, span))
        return times(rise, self._rises[node])

    def _edge(self, root: Expr, span: Range) -> int:
        kinked = any(atom is not None and not atom.smooth for atom in self.roots[root])
        return BOTH if kinked and 0 in span else NEITHER


def _closed(node: Expr, i: int, spans: list[Range]) -> int:
    """The node's direction, where an absolute value whose argument reaches zero can turn either way."""
    rough = node.degree == NONSMOOTH and (
        (isinstance(node, Elementwise) and node.function.name == "absolute")
        or (isinstance(node, Atom) and not node.smooth and node.monotonicity == "magnitude")
    )
    return BOTH if rough and 0 in spans[i] else signs.direction(node, i, spans)


def _nests(atom: Atom) -> bool:
    """Whether the atom can stand inside another function."""
    convex = not atom.weak_convexity or atom.offers("convex_part")
    return not atom.is_set and atom.offers("subgradient") and (atom.smooth or convex)
