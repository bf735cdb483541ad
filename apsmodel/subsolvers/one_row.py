"""Subproblems whose loss is a function h of one row: they come down to finding one multiplier u of h."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from apsmodel.atoms import Atom, Logistic
from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.subsolvers.closed_form import ClosedForm
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, per_atom

_ROUNDING = 4 * float(np.finfo(float).eps)
_MOST_STEPS = 200  # of a safeguarded iteration in one unknown, which usually takes five
_TILT = 1e-9  # of a slope that is exactly zero where the map bends, to choose between two equal minimisers


class Loss(Protocol):
    """A convex function h of one number."""

    def value(self, z: float) -> float:
        """h(z)."""

    def multiplier(self, z: float, q: float) -> float:
        """The subgradient u of h at z - q u. So q = 0 gives one at z, and otherwise z - q u is a prox."""


@dataclass(frozen=True, slots=True)
class Piecewise:
    """A `Piece` of one number: the maximum of u (z - shift) - curvature u² / 2 over lower ≤ u ≤ upper."""

    lower: float
    upper: float
    shift: float = 0.0
    curvature: float = 0.0

    def value(self, z: float) -> float:
        r = z - self.shift
        if not self.curvature:
            return r * (self.upper if r > 0 else self.lower)
        u = self.multiplier(z, 0.0)
        return u * (r - self.curvature * u / 2)

    def multiplier(self, z: float, q: float) -> float:
        r, q = z - self.shift, q + self.curvature
        u = r / q if q else r and r * math.inf
        return self.upper if u > self.upper else self.lower if u < self.lower else u


IDENTITY, POSITIVE_PART = Piecewise(1.0, 1.0), Piecewise(0.0, 1.0)


class _Logistic:
    """`Logistic` on Python's own numbers, which is ten times as quick as on an array of one."""

    def value(self, z: float) -> float:
        return math.log1p(math.exp(-abs(z))) - min(z, 0.0)

    def multiplier(self, z: float, q: float) -> float:
        y = min(max(0.0, z), z + q)  # from here Newton's method is monotone, as in Logistic.prox
        for _ in range(_MOST_STEPS):
            tail = math.exp(-abs(y))
            pull = (tail if y > 0 else 1.0) / (1 + tail)
            step = (y - z - q * pull) / (1 + q * pull * (1 - pull))
            if not abs(step) > _ROUNDING * (1 + abs(y) + abs(z)):
                break
            y -= step
        return -pull


@dataclass(frozen=True)
class _ByProx:
    atom: Atom
    shape: tuple[int, ...]

    def value(self, z: float) -> float:
        return float(self.atom.value(np.full(self.shape, z)))

    def multiplier(self, z: float, q: float) -> float:
        v = np.full(self.shape, z)
        return ((v - self.atom.prox(v, q)) / q if q > 0 else self.atom.subgradient(v)).item()


def loss_of(atom: Atom, shape: tuple[int, ...] = (1,)) -> Loss | None:
    """An atom of one entry as a `Loss`, if it is convex and finite and its prox is known."""
    if atom.weak_convexity or atom.is_set or not atom.offers("subgradient"):
        return None
    if (piecewise := _piecewise(atom, shape)) is not None:
        return piecewise
    return _Logistic() if type(atom) is Logistic else _ByProx(atom, shape) if atom.offers("prox") else None


@per_atom
def _piecewise(atom: Atom, shape: tuple[int, ...]) -> Piecewise | None:
    pieces = atom.pieces(shape) or ()
    if len(pieces) != 1 or pieces[0].total is not None or pieces[0].matrix is not None:
        return None
    numbers = pieces[0].lower, pieces[0].upper, pieces[0].shift, pieces[0].curvature
    return Piecewise(*(float(np.asarray(number).item()) for number in numbers))


def regularised_multiplier(loss: Loss, argument: Callable[[float], float], q: float) -> float:
    """The subgradient u of the loss at ``argument(u)``, which falls as u grows, with slope at most q.

    That is the dual of a step in which the regulariser's prox follows the move along the row.
    """
    known: dict[float, float] = {}

    def excess(u: float) -> float:
        if u not in known:
            known[u] = loss.multiplier(argument(u) + q * u, q) - u
        return known[u]

    first = argument(0.0)
    far, known[0.0] = loss.multiplier(first, 0.0), loss.multiplier(first, q)
    if not known[0.0] * excess(far) < 0:
        return far
    from scipy.optimize import brentq

    return float(brentq(excess, 0.0, far, xtol=1e-300, rtol=_ROUNDING, maxiter=_MOST_STEPS, disp=False))


def quadratic_step(
    loss: Piecewise, weight: float, c: float, slopes: Sequence[float], bends: Sequence[float]
) -> list[float]:
    """The global minimiser over v of ``weight * loss(c + Σ slopes v + Σ bends v² / 2) + ‖v‖² / 2``.

    With one quadratic inside there is no duality gap, by the S-lemma. For λ = weight × u, the minimiser is
    v = -λ slopes / (1 + λ bends), and the dual is concave in λ between the poles of that.
    """
    r, low, high = c - loss.shift, weight * loss.lower, weight * loss.upper
    if 0.0 in slopes:
        slopes = [g or _TILT * math.sqrt(abs(r * e)) for g, e in zip(slopes, bends, strict=True)]
    if len(slopes) == 1 and not loss.curvature:  # the root is that of a quadratic
        g, e = abs(slopes[0]), bends[0]
        square = g * g - 2 * e * r
        root = 2 * r / (square + g * math.sqrt(square)) if square > 0 else r and r * math.inf
        lam = high if root > high else low if root < low else root
    else:
        lam = _dual_root(r, loss.curvature / weight, slopes, bends, low, high)
    step = []
    for g, e in zip(slopes, bends, strict=True):
        if not (room := 1 + lam * e) > 0:
            raise SubsolverError("The proximal subproblem is unbounded.")
        step.append(-lam * g / room)
    return step


def _dual_root(
    r: float, curvature: float, slopes: Sequence[float], bends: Sequence[float], low: float, high: float
) -> float:
    """Newton's method on the dual's derivative, kept within the bounds and the poles."""
    pairs, most, least = list(zip(slopes, bends, strict=True)), max(bends), min(bends)
    left, right = -1 / most if most > 0 else -math.inf, -1 / least if least < 0 else math.inf
    lam = min(max(0.0, low), high)
    for _ in range(_MOST_STEPS if left < lam < right else 0):
        rise, fall = r - curvature * lam, curvature
        for g, e in pairs:
            room = 1 + lam * e
            if not room > 0:  # rounding has put λ on a pole
                return math.nan
            square = (g / room) * (g / room)
            rise, fall = rise - square * lam * (1 + room) / 2, fall + square / room
        left, right = (lam, right) if rise > 0 else (left, lam)
        new = min(max(lam + rise / fall if fall else rise and rise * math.inf, low), high)
        if not abs(new - lam) > _ROUNDING * abs(lam):
            break
        new = new if left < new < right else (left + right) / 2
        if not left < new < right:
            break
        lam = new
    return lam


class OneRowRoute(Route):
    """A `Route` that solves in closed form when one term has one row and the others have a prox."""

    def __init__(self, choice: str = "auto") -> None:
        super().__init__(choice)
        self._rest = ClosedForm()
        self._row: tuple[int | None] | None = None

    def _position(self, subproblem: Subproblem) -> int | None:
        """Which term is the row. A route's subproblems are all of one build."""
        if self._row is None:
            terms = subproblem.terms
            mixing = [k for k, term in enumerate(terms) if not isinstance(term.matrix, linear.Selection)]
            fits = (
                self.choice in ("auto", ClosedForm.name)
                and len(mixing) == 1
                and terms[mixing[0]].offset.size == 1
                and loss_of(terms[mixing[0]].atom, terms[mixing[0]].shape) is not None
                and not any(term.atom.weak_convexity for term in terms)
                and not self._rest.refusal(
                    replace(subproblem, terms=[*terms[: mixing[0]], *terms[mixing[0] + 1 :]])
                )
            )
            self._row = (mixing[0] if fits else None,)
        return self._row[0] if subproblem.metric is None and subproblem.curvature is None else None

    def first(self, subproblem: Subproblem) -> str:
        return super().first(subproblem) if self._position(subproblem) is None else ClosedForm.name

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        if (k := self._position(subproblem)) is None:
            return super().solve(subproblem, accuracy)
        term, others = subproblem.terms[k], [*subproblem.terms[:k], *subproblem.terms[k + 1 :]]
        loss, row, c = loss_of(term.atom, term.shape), linear.dense(term.matrix)[0], term.offset.item()
        q = subproblem.gamma * term.weight * float(row @ row)
        if loss is None or not math.isfinite(q):
            raise SubsolverError("The row is not finite.")

        def moved(u: float) -> Solution:
            slope = subproblem.gradient + (term.weight * u) * row
            return self._rest.solve(Subproblem(subproblem.center, subproblem.gamma, slope, others), accuracy)

        if others:
            u = regularised_multiplier(loss, lambda u: c + float(row @ moved(u).step), q)
        else:
            u = loss.multiplier(c - subproblem.gamma * float(row @ subproblem.gradient), q)
        solution = moved(u)
        multipliers = [*solution.multipliers[:k], np.array([term.weight * u]), *solution.multipliers[k:]]
        return Solution(solution.step, 0.0, multipliers, ClosedForm.name)
