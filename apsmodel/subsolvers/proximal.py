"""The calculus of exact proxes: which direct terms can be minimised together, and their minimiser.

The work is a chain of stages on the step. Squares join the proximal term. Then come ℓ1 norms, other
separable atoms, boxes, and atoms that couple their entries. Terms may share entries only where the prox
of their sum is the chain of their proxes.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from apsmodel.atoms.base import Atom, Set
from apsmodel.atoms.groups import GroupNorm
from apsmodel.atoms.kernels import clip
from apsmodel.atoms.polyhedra import Simplex
from apsmodel.errors import InfeasibleError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Selection
from apsmodel.subsolvers.subproblem import Subproblem, Term, per_atom

EPS = float(np.finfo(float).eps)


class Kind(IntEnum):
    """What the calculus knows of an atom, in the order of the stages."""

    SQUARES = 0
    NORM1 = 1
    SEPARABLE = 2
    BOX = 3
    COUPLED = 4


@per_atom
def kind(atom: Atom, shape: tuple[int, ...]) -> Kind:
    """The kind of an atom whose argument has this shape."""
    if not atom.separable:
        return Kind.COUPLED
    if atom.is_set:
        return Kind.COUPLED if atom.weak_convexity else Kind.BOX
    pieces = atom.pieces(shape)
    if pieces is not None and len(pieces) == 1 and pieces[0].matrix is None and pieces[0].total is None:
        form = (pieces[0].lower, pieces[0].upper, pieces[0].shift, pieces[0].curvature)
        if not any(isinstance(number, np.ndarray) for number in form):
            known = {(-np.inf, np.inf, 0, 0.5): Kind.SQUARES, (-1, 1, 0, 0): Kind.NORM1}
            return known.get(form, Kind.SEPARABLE)  # type: ignore[arg-type]
    return Kind.SEPARABLE


def all_squares(terms: Sequence[Term]) -> bool:
    """Whether every term is a sum of squares."""
    return all(kind(term.atom, term.shape) is Kind.SQUARES for term in terms)


def proximal_diagonal(subproblem: Subproblem) -> Any:
    """The Hessian of the proximal term: a number, or one an entry."""
    return (1.0 if subproblem.metric is None else subproblem.metric) / subproblem.gamma


def diagonal_squares(term: Term) -> tuple[Array, Array]:
    """The Hessian's diagonal, and the gradient at zero, of a sum of squares of a `Selection`."""
    J = term.matrix
    hessian = np.bincount(J.index, J.factors**2, J.shape[1])
    return 2 * term.weight * hessian, 2 * term.weight * linear.rmatvec(J, term.offset)


def _agree(a: Array, b: Any) -> Array:
    return np.abs(a - b) <= 8 * EPS * np.abs(b)


class Stage:
    """A direct term as a function of the step: its argument is ``scale * (step[index] - origin)``."""

    def __init__(self, position: int, term: Term, center: Array) -> None:
        J = term.matrix
        self.position, self.term, self.kind = position, term, kind(term.atom, term.shape)
        self.index = slice(None) if J.whole else J.index
        self.scale = J.scale
        if J.scale is None:
            self.origin = -term.offset
        else:
            # Where the entry is not shifted, a zero argument must give center + step == 0 exactly.
            origin, home = -term.offset / J.scale, -center[self.index]
            self.origin = np.where(_agree(origin, home), home, origin)

    def argument(self, step: Array) -> Array:
        """The atom's flat argument after the step."""
        moved = step[self.index] - self.origin
        return moved if self.scale is None else moved * self.scale

    def entries(self, argument: Array) -> Array:
        """The entries of the step that give this flat argument."""
        return self.origin + (argument if self.scale is None else argument / self.scale)

    def lengths(self, tau: Any) -> Any:
        """The atom's prox steps that match steps of `tau` on the unknown."""
        own = tau[self.index] if isinstance(tau, np.ndarray) else tau
        return self.term.weight * (own if self.scale is None else own * self.scale**2)

    def prox(self, v: Array, lengths: Any) -> Array:
        """The atom's prox at a flat argument."""
        shape = self.term.shape
        if isinstance(lengths, np.ndarray) and self.groups is not None:  # a norm's prox scales with its step
            return lengths * self.term.atom.prox((v / lengths).reshape(shape), 1.0).ravel()
        if isinstance(lengths, np.ndarray):
            lengths = float(lengths[0]) if self.kind is Kind.COUPLED else lengths.reshape(shape)
        return np.asarray(self.term.atom.prox(v.reshape(shape), lengths)).ravel()

    @cached_property
    def groups(self) -> tuple[Array, Array] | None:
        """The members of a sum of norms, and their groups. Each group may have a step of its own."""
        atom = self.term.atom
        return atom.members(self.term.shape) if isinstance(atom, GroupNorm) else None

    def evened(self, values: Array, least: bool = False) -> Array:
        """The mean or the least of the values over each set of entries that must share a step."""
        if self.groups is None:
            return np.full(len(values), values.min() if least else values.mean())
        index, label = self.groups
        starts = np.flatnonzero(np.diff(label, prepend=-1))
        counts, values = np.diff(starts, append=len(label)), values.copy()
        each = (
            np.minimum.reduceat(values[index], starts)
            if least
            else np.add.reduceat(values[index], starts) / counts
        )
        values[index] = np.repeat(each, counts)
        return values

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest entries of the step that a box allows."""
        far = np.full(len(self.origin), np.inf)
        a, b = self.entries(self.prox(-far, 1.0)), self.entries(self.prox(far, 1.0))
        return (a, b) if self.scale is None else (np.minimum(a, b), np.maximum(a, b))

    @cached_property
    def places(self) -> Array:
        """For each entry of the unknown, the row that reads it, or -1."""
        rows, n = self.term.matrix.shape
        places = np.full(n, -1)
        places[self.index] = np.arange(rows)
        return places

    def is_idle_on(self, other: Stage) -> bool:
        """Whether the other is a simplex, on which this is an ℓ1 norm of positive entries or a slack box."""
        if not isinstance(other.term.atom, Simplex) or self.kind not in (Kind.NORM1, Kind.BOX):
            return False
        rows = other.places[self.index]
        if (rows < 0).any():
            return False
        empty, full = (
            other.origin[rows],
            other.entries(np.full(len(other.origin), other.term.atom.total))[rows],
        )
        if self.kind is Kind.NORM1:
            return bool((_agree(self.origin, empty) & ((full - empty) * self.term.matrix.factors >= 0)).all())
        return all(_agree(clip(corner, *self.bounds), corner).all() for corner in (empty, full))

    def chains_with(self, later: Stage) -> bool:
        """Whether this prox followed by the later one is the prox of their sum."""
        atom = self.term.atom
        if later.kind is Kind.BOX and (not atom.weak_convexity or atom.monotonicity == "magnitude"):
            return True
        rows = self.places[later.index]
        shared = rows >= 0
        if not shared.any():
            return True
        if later.kind is Kind.BOX or later.term.atom.monotonicity != "magnitude":
            return False
        # An atom that grows with magnitudes keeps signs and zeros, and so keeps the subgradients
        # of an ℓ1 norm or a sign constraint about the same origin.
        rows, origin = rows[shared], later.origin[shared]
        if self.kind is Kind.BOX:
            return all((np.isinf(bound[rows]) | _agree(bound[rows], origin)).all() for bound in self.bounds)
        return self.kind is Kind.NORM1 and bool(_agree(self.origin[rows], origin).all())


class DirectPart:
    """The proximal term, and as many of the terms as have an exact prox together with it.

    Attributes
    ----------
    diagonal, slope
        The Hessian and the gradient at zero of the proximal term and the squares taken in.
    stages
        The other terms taken in.
    left : dict
        The position of each term left out, with the reason.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.center = subproblem.center
        self.terms = terms = subproblem.terms
        self.diagonal, self.slope = proximal_diagonal(subproblem), subproblem.gradient
        self.squares: list[int] = []
        self.stages: list[Stage] = []
        self.left: dict[int, str] = {}
        self.fixed: dict[int, Array] = {}  # multipliers that do not depend on the step
        candidates = []
        for i, term in enumerate(terms):
            if not term.weight:
                self.fixed[i] = np.zeros(len(term.offset))
            elif isinstance(term.matrix, Selection) and kind(term.atom, term.shape) is Kind.SQUARES:
                hessian, slope = diagonal_squares(term)
                self.diagonal, self.slope = self.diagonal + hessian, self.slope + slope
                self.squares.append(i)
            elif not term.direct:
                self.left[i] = "is applied to a map that mixes the unknowns"
            elif not term.atom.offers("prox"):
                self.left[i] = "has no closed-form prox"
            else:
                candidates.append(Stage(i, term, subproblem.center))
        # Nonconvex atoms and sets go first, since they are the ones that other methods handle worst.
        candidates.sort(key=lambda s: (not s.term.atom.weak_convexity, not s.term.atom.is_set, -s.kind))
        for stage in candidates:
            if any(stage.is_idle_on(other) for other in self.stages):
                self.fixed[stage.position] = np.full(
                    len(stage.origin), stage.term.weight * (stage.kind is Kind.NORM1)
                )
                self.slope = self.slope + linear.rmatvec(stage.term.matrix, self.fixed[stage.position])
            elif reason := self._obstacle(stage):
                self.left[stage.position] = reason
            else:
                self.stages.append(stage)
        self.stages.sort(key=lambda stage: stage.kind)

    def _obstacle(self, stage: Stage) -> str | None:
        if stage.kind is Kind.COUPLED:
            lengths = stage.lengths(1 / self.diagonal)
            if isinstance(lengths, np.ndarray) and not _agree(lengths, stage.evened(lengths, True)).all():
                return "has a closed-form prox only when its entries are all scaled alike"
        for other in self.stages:
            first, second = (stage, other) if stage.kind < other.kind else (other, stage)
            if not first.chains_with(second):
                name = other.term.name
                return f"shares entries with {name}, and their sum has no closed-form prox"
        return None

    @cached_property
    def bounds(self) -> tuple[Array, Array] | None:
        """The box that all the boxes leave for the step, if there are any."""
        boxes = [stage for stage in self.stages if stage.kind is Kind.BOX]
        if not boxes:
            return None
        if len(boxes) == 1 and isinstance(boxes[0].index, slice):
            return boxes[0].bounds
        lower, upper = np.full(len(self.slope), -np.inf), np.full(len(self.slope), np.inf)
        size = np.zeros(len(self.slope))
        for box in boxes:
            lower[box.index] = np.maximum(lower[box.index], box.bounds[0])
            upper[box.index] = np.minimum(upper[box.index], box.bounds[1])
            size[box.index] += np.abs(box.origin)
        if (lower - upper > 8 * EPS * (size + np.abs(upper))).any():
            raise InfeasibleError("The bounds on an entry contradict each other.")
        return lower, upper

    def levelled(self, columns: Array) -> Array:
        """A diagonal like this one, under which each coupled stage has one step for all its entries."""
        for stage in self.stages:
            if stage.kind is Kind.COUPLED:
                shape = stage.term.matrix.factors**2
                columns[stage.index] = shape * stage.evened(columns[stage.index] / shape)
        return columns

    def holds_at_zero(self) -> bool:
        """Whether the zero step is in every set taken in."""
        for term in (stage.term for stage in self.stages):
            if isinstance(term.atom, Set):
                size = np.abs(term.offset).max() + np.abs(term.matrix @ self.center).max()
                if term.atom.violation(term.offset.reshape(term.shape)) > 1e-9 * size:
                    return False
        return True

    def decrease(self, step: Array) -> float:
        """How far everything taken in falls along the step, the proximal term included."""
        total = -float(step @ (self.slope + self.diagonal / 2 * step))
        for stage in self.stages:
            term = stage.term
            if not term.atom.is_set:
                after = stage.argument(step).reshape(term.shape)
                total += term.weight * term.atom.difference(term.offset.reshape(term.shape), after)
        return total

    def minimiser(self, slope: Array, diagonal: Any, multipliers: dict[int, Array] | None = None) -> Array:
        """The step that minimises ``slope @ s + sum(diagonal * s**2) / 2`` plus the stages.

        `diagonal` may differ from the attribute by a constant. `multipliers`, if given, is filled by
        position for every term taken in.
        """
        tau = 1 / diagonal
        step = slope * -tau
        bounds, clipped = self.bounds, False
        trace = []
        for stage in self.stages:
            if stage.kind is Kind.BOX:
                if bounds is not None and not clipped:
                    step, clipped = clip(step, *bounds), True
                continue
            v, lengths = stage.argument(step), stage.lengths(tau)
            z = stage.prox(v, lengths)
            if bounds is not None and stage.kind is Kind.SEPARABLE and stage.term.atom.weak_convexity:
                z = _boxed_prox(stage, v, z, lengths, bounds)
            step[stage.index] = stage.entries(z)
            trace.append((stage, v, z, lengths))
        if multipliers is not None:
            multipliers.update(self.known_multipliers(step))
            for stage, v, z, lengths in trace:
                multipliers[stage.position] = self._multiplier(stage, v, z, lengths, step)
            if bounds is not None:
                force = -slope - diagonal * step
                for stage, *_ in trace:
                    force -= linear.rmatvec(stage.term.matrix, multipliers[stage.position])
                self.share(force, step, multipliers)
        return step

    def known_multipliers(self, step: Array) -> dict[int, Array]:
        """The multipliers, by position, of the terms taken in that are not stages."""
        terms = self.terms
        return self.fixed | {i: 2 * terms[i].weight * terms[i].argument(step).ravel() for i in self.squares}

    def _multiplier(self, stage: Stage, v: Array, z: Array, lengths: Any, step: Array) -> Array:
        atom = stage.term.atom
        slopes = (v - z) * (stage.term.weight / lengths)
        if atom.is_set or not atom.offers("subgradient"):
            return slopes
        # (v - z) / length is lost to rounding when the step is tiny, and is the slope at another point
        # when a box holds the entry. The atom's own subgradient then takes its place.
        noise = np.abs(v) * (8 * EPS * stage.term.weight / lengths)
        held: Any = False
        if self.bounds is not None and stage.kind is not Kind.COUPLED:
            here, lower, upper = step[stage.index], self.bounds[0][stage.index], self.bounds[1][stage.index]
            wanted = stage.entries(z)
            held = (wanted < lower) | (wanted > upper)
            if atom.weak_convexity:
                held |= (here == lower) | (here == upper)
            if atom.monotonicity == "magnitude":
                held &= (here != stage.origin) | (clip(stage.entries(v), lower, upper) == here)
            z = np.where(held, stage.argument(step), z)
        if not np.count_nonzero(held) and noise.max() <= 1e-11 * np.abs(slopes).max():
            return slopes
        exact = stage.term.weight * np.ravel(atom.subgradient(z.reshape(stage.term.shape)))
        if atom.separable:
            return np.where(held | (np.abs(exact - slopes) <= noise), exact, slopes)
        return exact if np.abs(exact - slopes).max() <= len(v) * noise.max() else slopes

    def share(self, force: Array, step: Array, multipliers: dict[int, Array]) -> None:
        """Give each entry's force to the first box that is tight in its direction."""
        for box in self.stages:
            if box.kind is Kind.BOX:
                here, push = step[box.index], force[box.index]
                share = push * np.where(push > 0, here >= box.bounds[1], here <= box.bounds[0])
                force[box.index] -= share
                multipliers[box.position] = share if box.scale is None else share / box.scale


def _boxed_prox(stage: Stage, v: Array, z: Array, lengths: Any, bounds: tuple[Array, Array]) -> Array:
    """Correct the prox z of a nonconvex penalty on magnitudes, so that clipping it gives the prox in a box.

    The minimiser lies between the box's nearest points to 0 and to v. From each of the two,
    majorisation descends to the nearest local minimum, and the better of those is taken.
    """
    atom = stage.term.atom
    a, b = stage.argument(bounds[0]), stage.argument(bounds[1])
    lower, upper = np.minimum(a, b), np.maximum(a, b)
    doubt = np.flatnonzero(((z < lower) | (z > upper)) & (lengths * atom.weak_convexity >= 1))
    if not len(doubt):
        return z
    lower, upper, v = lower[doubt], upper[doubt], v[doubt]
    lengths = np.broadcast_to(lengths, z.shape)[doubt]
    ends = np.clip([np.zeros_like(v), v], lower, upper)
    if split := atom.convex_part():
        weight, convex = split
        for _ in range(500):
            before = ends
            pulled = v - lengths * atom.concave_gradient(ends)
            ends = np.clip(convex.prox(pulled, np.broadcast_to(weight * lengths, ends.shape)), lower, upper)
            if _agree(ends, before).all():
                break
    near, far = ends
    for i in np.flatnonzero(near != far):
        pull = (far[i] - near[i]) * (2 * v[i] - near[i] - far[i]) / (2 * lengths[i])
        if pull + atom.difference(near[i : i + 1], far[i : i + 1]) > 0:
            near[i] = far[i]
    z = z.copy()
    z[doubt] = near
    return z
