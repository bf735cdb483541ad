"""What a subsolver is given and what it returns."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from apsmodel.atoms.base import Atom
from apsmodel.linalg.linear import Array, Matrix, Selection, matvec

_Fact = TypeVar("_Fact")

# A solver that has gone as far as it can does not solve the same model again for a gap within this many
# times the absolute accuracy.
SETTLED = 500.0


def per_atom(find: Callable[[Atom, tuple[int, ...]], _Fact]) -> Callable[[Atom, tuple[int, ...]], _Fact]:
    """Remember what is found about an atom and its argument's shape, for as long as the atom lives."""
    known: dict[tuple[int, tuple[int, ...]], _Fact] = {}

    def recall(atom: Atom, shape: tuple[int, ...]) -> _Fact:
        if (key := (id(atom), shape)) not in known:
            known[key] = find(atom, shape)
            weakref.finalize(atom, known.pop, key, None)
        return known[key]

    return recall


@dataclass(frozen=True)
class Term:
    """``weight * atom(offset + matrix @ s)`` of the step s, the flat argument reshaped to `shape`."""

    atom: Atom
    weight: float
    offset: Array
    matrix: Matrix
    shape: tuple[int, ...]

    @property
    def direct(self) -> bool:
        """Whether the atom reads distinct entries of the unknown, so that its prox can act on them."""
        return isinstance(self.matrix, Selection) and self.matrix.distinct

    @property
    def name(self) -> str:
        """What a message calls the atom: the user's own expression, if the atom was made from one."""
        return repr(self.atom) if hasattr(self.atom, "spell") else type(self.atom).__name__

    def argument(self, step: Array) -> Array:
        """The atom's argument after the step."""
        return (self.offset + matvec(self.matrix, step)).reshape(self.shape)


@dataclass(frozen=True)
class Subproblem:
    """Minimise over the step s

        gradient @ s + s @ curvature @ s / 2 + sum of the terms + sum(metric * s**2) / (2 gamma).

    `center` is the point that the step leaves. `curvature` is any positive semidefinite `Matrix`,
    and `metric` is positive. None means no curvature, and a metric of ones.
    """

    center: Array
    gamma: float
    gradient: Array
    terms: Sequence[Term]
    metric: Array | None = None
    curvature: Matrix | None = None

    def proximal(self, step: Array) -> float:
        """The proximal term at the step."""
        return float(step @ (step if self.metric is None else self.metric * step)) / (2 * self.gamma)

    def decrease(self, step: Array) -> float:
        """How far the model falls along the step, term by term. Sets and the proximal term are left out."""
        total = -float(self.gradient @ step)
        if self.curvature is not None:
            total -= float(step @ (self.curvature @ step)) / 2
        for term in self.terms:
            if not term.atom.is_set:
                before = term.offset.reshape(term.shape)
                total += term.weight * term.atom.difference(before, term.argument(step))
        return total


@dataclass(frozen=True)
class Accuracy:
    """Stop once the duality gap is below ``max(relative * decrease, absolute)``, or cannot be made smaller.

    The decrease is that of the subproblem's whole objective, from s = 0 to the step returned. `final` says
    that the model is the objective itself, so that whatever this solve leaves falls to another like it.
    """

    relative: float = 0.0
    absolute: float = 0.0
    final: bool = False

    def shortfall(self, decrease: float, gap: float, nearby: float) -> float:
        """How many times too large the error is, by the relative test of `gap` or the other of `nearby`."""
        tests = (gap, self.relative * abs(decrease)), (nearby, self.absolute)
        return min(error / allowed if allowed else math.inf if error else 0.0 for error, allowed in tests)


@dataclass(frozen=True)
class Solution:
    """A step, a bound on how far its objective is above the least, and the solver that found it.

    `multipliers` has one flat array a term: a subgradient of ``weight * atom`` at its argument, so that
    ``gradient + curvature @ s + sum(matrix.T @ multiplier) + metric * s / gamma`` is close to zero.
    `gap` is inf when nothing is known. Sets hold at the step, to the solver's tolerance.
    `nearby` is the part of the gap that a step no longer than this one or the centre could gain, beyond the
    rounding of the offsets. `precision` is the share of the objective's scale that the solver cannot resolve.
    """

    step: Array
    gap: float
    multipliers: Sequence[Array]
    subsolver: str
    nearby: float = math.inf
    precision: float = 0.0


class Subsolver(Protocol):
    """One instance serves one run, so it may keep factorisations and warm starts."""

    name: str

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, naming the atom and what is missing; or None."""

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem, or raise `SubsolverError`."""
