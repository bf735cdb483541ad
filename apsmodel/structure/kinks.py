"""The kinds of kink. Each is its active branch at a centre, plus bends that are zero there and not negative.

A kink reads one flat argument v, and its node is ``tangent + inject @ bends``. A subproblem takes in a bend
through linear functions of v, its cuts, or as an atom.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Atom, GroupNorm, Norm1
from apsmodel.atoms.maxima import RowMax
from apsmodel.language.expression import Expr, Shape
from apsmodel.language.functions import MINIMUM, over
from apsmodel.language.nodes import Elementwise, Largest, Length, Take, as_expr
from apsmodel.language.selection import Sort, Where
from apsmodel.linalg.linear import Array, Selection

Values = Callable[[Expr], Any]  # the value of each node at one point

# Away from zero a norm is smooth, and its curvature is in the Hessian. A bend counts beyond this share of it.
_SMOOTH_SHARE = 0.25
_RIVALS = 200  # the most cuts that a sort gives at a time
_NORM1, _ROW_MAX, _ROW_NORMS = Norm1(), RowMax(), GroupNorm(axis=1)


@dataclass(frozen=True)
class Cuts:
    """Bend ``index[k]`` is at least ``rows[k] @ v + constant[k]``."""

    index: Array
    rows: sp.csr_array
    constant: Array

    @classmethod
    def through_zero(cls, index: Array, rows: Any) -> Cuts:
        """Cuts with no constant."""
        return cls(index, sp.csr_array(rows), np.zeros(len(index)))

    @classmethod
    def joined(cls, several: Sequence[Cuts]) -> Cuts:
        """All these cuts on one argument."""
        index, constant = (
            np.concatenate([getattr(c, name) for c in several]) for name in ("index", "constant")
        )
        return cls(index, sp.csr_array(sp.vstack([c.rows for c in several], format="csr")), constant)

    def __getitem__(self, which: Array) -> Cuts:
        return Cuts(self.index[which], self.rows[which], self.constant[which])


class Whole(NamedTuple):
    """A weighted sum of bends, up to a constant: ``weight * atom(rows @ v) + tilt @ v``."""

    atom: Atom
    weight: float
    rows: Selection
    shape: Shape
    tilt: Array


def _rows(entries: Array, columns: Array, size: int) -> sp.csr_array:
    """The matrix with these entries, a row to each of their first axis."""
    count, width = columns.shape
    rows = sp.csr_array((entries.ravel(), columns.ravel(), np.arange(count + 1) * width), shape=(count, size))
    rows.eliminate_zeros()
    return rows


class Kink:
    """A node of the graph, the expression that its bends read, and how many they are."""

    has_atom = True

    def __init__(self, node: Any, argument: Expr, gain: float = 1.0) -> None:
        self.node, self.argument, self.gain, self.count = node, argument, gain, node.size

    def inject(self, here: Values, beside: Values) -> Any:
        """The matrix from the bends to the flat node. `beside` has the values at a point close by."""
        return Selection(np.arange(self.count), self.count, np.full(self.count, self.gain))

    def bends(self, centre: Array, v: Array) -> Array:
        """The bends at v."""
        raise NotImplementedError

    def cuts(self, centre: Array, v: Array, which: Array) -> Cuts:
        """For each of these bends, a cut that is at least the bend at v, and perhaps some runners-up."""
        raise NotImplementedError

    def whole(self, centre: Array, which: Array, weights: Array) -> Whole:
        """The sum of these bends, with these positive weights."""
        raise NotImplementedError


class _ByLines(Kink):
    """A convex function of each row of the argument, homogeneous of degree one. `atom` is their sum."""

    atom: Atom

    def _slopes(self, lines: Array) -> Array:
        raise NotImplementedError

    def _lines(self, v: Array) -> Array:
        return v.reshape(self.count, -1)

    def cuts(self, centre: Array, v: Array, which: Array) -> Cuts:
        change = self._slopes(self._lines(v)[which]) - self._slopes(self._lines(centre)[which])
        return Cuts.through_zero(which, _rows(change, self._lines(np.arange(v.size))[which], v.size))

    def whole(self, centre: Array, which: Array, weights: Array) -> Whole:
        places, tilt = self._lines(np.arange(centre.size))[which], np.zeros(centre.size)
        tilt[places] = -weights[:, None] * self._slopes(centre[places])
        typical = float(np.median(weights))
        scale = None if (weights == typical).all() else np.repeat(weights / typical, places.shape[1])
        return Whole(self.atom, typical, Selection(places.ravel(), centre.size, scale), places.shape, tilt)


class Fork(_ByLines):
    """Two branches, between which the argument's sign chooses. At zero, the node's own rule does."""

    atom = _NORM1

    def __init__(self, node: Any, argument: Expr, gain: float, at_zero: float = 1.0) -> None:
        super().__init__(node, argument, gain)
        self._at_zero = at_zero

    def _slopes(self, lines: Array) -> Array:
        return np.where(lines == 0, self._at_zero, np.sign(lines))

    def bends(self, centre: Array, v: Array) -> Array:
        return np.abs(v) - self._slopes(centre) * v


class Choice(Fork):
    """A `Where`. Its branches meet, so their difference is a multiple of the switch."""

    def inject(self, here: Values, beside: Values) -> Any:
        (_, a, b), switch = self.node.args, self.node.switch
        near, far = ((at(a) - at(b)) / at(switch) for at in (here, beside))
        # On the switch itself the ratio is 0/0, or rounding.
        ratio = np.where(np.abs(here(switch)) > np.abs(beside(switch) - here(switch)) / 2, near, far)
        gains = np.broadcast_to(np.where(np.isfinite(ratio), ratio / 2, 0.0), self.node.shape)
        return Selection(np.arange(self.count), self.count, gains.ravel())


class Maxima(_ByLines):
    """The largest entry of each row of the argument."""

    atom = _ROW_MAX

    def _slopes(self, lines: Array) -> Array:
        return self.atom.subgradient(lines)

    def _active(self, centre: Array) -> Array:
        lines = self._lines(centre)
        return lines.argmax(axis=1) + lines.shape[1] * np.arange(self.count)

    def bends(self, centre: Array, v: Array) -> Array:
        return self._lines(v).max(axis=1) - v[self._active(centre)]

    def cuts(self, centre: Array, v: Array, which: Array) -> Cuts:
        lines, active = self._lines(v), self._active(centre)[which]
        line, place = np.nonzero(lines[which] > v[active, None])
        pairs = np.c_[which[line] * lines.shape[1] + place, active[line]]
        return Cuts.through_zero(which[line], _rows(np.tile([1.0, -1.0], len(pairs)), pairs, v.size))


class Lengths(_ByLines):
    """The Euclidean norm of each row of the argument."""

    atom = _ROW_NORMS

    def _slopes(self, lines: Array) -> Array:
        return over(lines, np.sqrt(_dots(lines, lines))[:, None])

    def bends(self, centre: Array, v: Array) -> Array:
        before, after = self._lines(centre), self._lines(v)
        bends = np.sqrt(_dots(after, after)) - _dots(self._slopes(before), after)
        return np.maximum(bends - _SMOOTH_SHARE * np.sqrt(_dots(before, before)), 0.0)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


class Convex(Kink):
    """Any atom that is convex, or a convex atom plus a smooth function."""

    def _convex(self) -> tuple[float, Atom]:
        atom = self.node.current()
        return atom.convex_part() or (1.0, atom)

    def _slope(self, v: Array) -> Array:
        weight, atom = self._convex()
        return weight * np.ravel(atom.subgradient(v.reshape(self.argument.shape)))

    def bends(self, centre: Array, v: Array) -> Array:
        (weight, atom), shape = self._convex(), self.argument.shape
        rise = weight * atom.difference(v.reshape(shape), centre.reshape(shape))
        return np.array([max(rise - self._slope(centre) @ (v - centre), 0.0)])

    def cuts(self, centre: Array, v: Array, which: Array) -> Cuts:
        change = self._slope(v) - self._slope(centre)
        return Cuts(which, sp.csr_array(change[None]), self.bends(centre, v) - change @ v)

    def whole(self, centre: Array, which: Array, weights: Array) -> Whole:
        (weight, atom), rows = self._convex(), Selection(np.arange(centre.size), centre.size)
        return Whole(atom, weight * weights[0], rows, self.argument.shape, -weights[0] * self._slope(centre))


class Ranks(Kink):
    """A `Sort`, of which these flat entries are used. They lie between the ranks `first` and `last`.

    Each line has two bends for each such rank j: how far the sum of ranks j to `last` lies above the same
    sum over the entries that held them at the centre, and how far below. The first is at most the rise in the
    largest such sum among the entries that were no higher, which is convex. The second is its mirror image.
    """

    has_atom = False

    def __init__(self, node: Sort, used: Array) -> None:
        length = node.shape[node.axis]
        self.places = np.moveaxis(np.arange(node.size).reshape(node.shape), node.axis, -1).reshape(-1, length)
        super().__init__(node, Take(node.args[0], self.places))
        ranks = np.unravel_index(used, node.shape)[node.axis]
        self.first, self.last = int(ranks.min()), int(ranks.max())
        self.shape = (2, len(self.places), self.last + 1 - self.first)
        self.count = int(np.prod(self.shape))

    def inject(self, here: Values, beside: Values) -> Any:
        window = self.places[:, self.first : self.last + 1]
        below = np.broadcast_to(-1.0 * (np.arange(window.shape[1]) > 0), window.shape)
        entries = np.stack([np.ones(window.shape), below], axis=-1)
        columns = np.stack([window, np.roll(window, 1, axis=1)], axis=-1).reshape(-1, 2)
        up = _rows(entries, columns, self.node.size)
        return sp.csr_array(sp.vstack([up, -up]).T)

    def bends(self, centre: Array, v: Array) -> Array:
        lines, window = v.reshape(self.places.shape), slice(self.first, self.last + 1)
        held = np.take_along_axis(lines, np.argsort(centre.reshape(lines.shape), kind="stable"), 1)
        changes = (np.sort(lines)[:, window] - held[:, window])[:, ::-1]
        sums = changes.cumsum(axis=1)
        sums[np.abs(sums) <= 8 * np.finfo(float).eps * np.abs(changes).cumsum(axis=1)] = 0.0
        return np.maximum(np.stack([sums, -sums])[..., ::-1], 0.0).ravel()

    def cuts(self, centre: Array, v: Array, which: Array) -> Cuts:
        width, found = self.places.shape[1], []
        orders = np.argsort(centre.reshape(self.places.shape), kind="stable")
        which = which[np.argsort(-self.bends(centre, v)[which])[:_RIVALS]]
        for k, mirrored, line, j in zip(which, *np.unravel_index(which, self.shape), strict=True):
            order, sign, rank = orders[line] + line * width, 1.0 - 2 * mirrored, self.first + j
            held = order[rank : self.last + 1]
            pool = order[rank:] if mirrored else order[: self.last + 1]
            pool = pool[np.argsort(-sign * v[pool], kind="stable")]
            # The best set less its weakest member, with each of the next best in that place.
            firm, rivals = pool[: len(held) - 1], pool[len(held) - 1 :][: max(_RIVALS // len(which), 1)]
            gained, lost = np.setdiff1d(firm, held), np.setdiff1d(held, firm)
            columns = np.c_[np.tile(np.r_[gained, lost], (len(rivals), 1)), rivals]
            entries = np.tile(sign * np.r_[np.ones(len(gained)), -np.ones(len(lost)), 1.0], len(rivals))
            rows = _rows(entries, columns, v.size)
            rows.sum_duplicates()
            found.append(Cuts.through_zero(np.full(len(rivals), k), rows))
        return Cuts.joined(found)


def kink_at(node: Any, users: Sequence[Expr] | None) -> Kink | None:
    """The node's kind, if it has one. `users` are all the nodes that read it, where those are known."""
    if isinstance(node, Elementwise) and len(node.args) == 1:
        return Fork(node, node.args[0], 1.0, float(node.function.partials[0](np.float64(0), 0.0)))
    if isinstance(node, Elementwise):
        a, b = node.args
        return Fork(node, b - a, -0.5) if node.function is MINIMUM else Fork(node, a - b, 0.5)
    if isinstance(node, Where):
        switch = as_expr(np.broadcast_to(node.switch, node.shape))
        return Choice(node, switch, 1.0, -1.0 if node.args[0].strict else 1.0)  # type: ignore[attr-defined]
    if isinstance(node, Largest | Length):
        return (Maxima if isinstance(node, Largest) else Lengths)(node, Take(node.args[0], node.lines))
    if isinstance(node, Sort):
        taken = [user.index for user in users or () if isinstance(user, Take)]
        some = users and len(taken) == len(users)
        return Ranks(node, np.concatenate(taken, axis=None) if some else np.arange(node.size))
    return Convex(node, node.args[0]) if isinstance(node, Atom) else None
