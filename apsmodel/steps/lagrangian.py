"""The Hessian that a model leaves out: that of the smooth term, and of each map times its multiplier."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Operator
from apsmodel.models.linearisation import Model
from apsmodel.models.objective import Point
from apsmodel.steps.rounding import CLEAR, EPS
from apsmodel.steps.trial import inside

# A difference of gradients spans this share of an unknown's size. Gradients that are differences themselves
# are blurred over about 1e-5 of it, so they need a longer span.
_SPAN, _BLURRED_SPAN = 1e-6, 2e-4
_RUNG = 8.0  # between the spans that are compared. A kink's apparent curvature grows by this factor
_STEADY = 4.0  # a smooth function's grows by less than this
_SHORTER, _LONGER = 9, 5  # the rungs that are tried on each side
_AGREEMENT = 0.1  # values and gradients agree if they differ by this share of the curvature's effect
_SLIGHT = 1e-4  # a size this far below the largest may be an accident of passing near zero
_FAINT = 1e4  # a curvature whose effect is within this factor of rounding is measured over a longer span


class _Sample(NamedTuple):
    """The change in the gradient over a span, per unit length.

    `bend` is the curvature's effect on the value, and `miss` the error of the trapezoidal rule.
    """

    span: float
    change: Array
    bend: float
    miss: float

    @property
    def curvature(self) -> float:
        return (self.bend + 2 * self.miss) / self.span**2


class Lagrangian:
    """What a model linearises at a point, with the multipliers of its terms held fixed.

    Its Hessian is exact where the functions are traced. Otherwise products with it are differences of
    gradients, each checked against the values.
    """

    def __init__(
        self, model: Model, point: Point, multipliers: Sequence[Array], size: Array, floor: float = 0.0
    ) -> None:
        self.model, self.point, self.size, self._floor = model, point, size, floor
        self.program = model.objective.program
        self.cotangents = model.cotangents(point, multipliers)

    @property
    def exact(self) -> bool:
        """Whether no differences are needed."""
        return self.program.exact

    @cached_property
    def hessian(self) -> Matrix:
        """Dense, sparse, or an operator. An entry that is not finite counts as zero."""
        n, tape = len(self.size), self.point.tape
        if self.exact:
            return _finite(self.program.hessian(tape, self.cotangents, self.outer))
        measured = Operator((n, n), self._differenced, self._differenced)
        return linear.add([measured, self.program.hessian_product(tape, {}, self.outer)])

    @property
    def convex(self) -> bool:
        """Whether the Hessian is a sum of terms that are each plainly semidefinite."""
        atoms = (self.model.objective.atoms[i] for i in self.model.linearised)
        bent = any(atom.weak_convexity for atom in atoms)
        return not bent and self.program.is_convex(self.point.tape, self.cotangents)

    @cached_property
    def outer(self) -> dict[int, Matrix]:
        """The weighted Hessian of each atom that the model linearises."""
        objective, arguments = self.model.objective, self.point.arguments
        return {
            i: linear.scale_rows(objective.weights[i], objective.atoms[i].hessian(arguments[i]))
            for i in self.model.linearised
        }

    @cached_property
    def kept(self) -> list[tuple[Matrix, Matrix]]:
        """(J, D) for each smooth atom that the model keeps, whose curvature JᵀDJ the model has already."""
        return [
            (term.matrix, linear.scale_rows(term.weight, term.atom.hessian(term.offset.reshape(term.shape))))
            for term in self.model.at(self.point).terms
            if term.atom.smooth
        ]

    def _differenced(self, direction: Array) -> Array:
        length = float(np.abs(direction / self.size).max())
        return length * self._settled(direction / length) if length else direction

    def _settled(self, direction: Array) -> Array:
        """The product over a span that is short beside the function's width, and long beside its noise."""
        blurred = self.model.objective.differenced
        first = self._sample(direction, _BLURRED_SPAN if blurred else _SPAN)
        if first is None:
            return 0 * direction
        # Values that are in line only because the span is too short to move them show nothing.
        slight = blurred or np.abs(direction).max() < _SLIGHT * self.size.max()
        if self._agrees(first) and not (slight and self._is_faint(first)):
            return first.change
        shorter = None if self._agrees(first) else self._over_shorter(direction, first)
        return self._over_longer(direction, first) if shorter is None else shorter

    def _agrees(self, sample: _Sample) -> bool:
        return sample.miss <= _AGREEMENT * sample.bend + CLEAR * self._floor

    def _is_faint(self, sample: _Sample) -> bool:
        return sample.bend + sample.miss < _FAINT * self._floor

    def _over_shorter(self, direction: Array, long: _Sample) -> Array | None:
        """The product over the first span at which the curvature stops growing, before rounding hides it."""
        for _ in range(_SHORTER):
            short = self._sample(direction, long.span / _RUNG)
            if short is None or short.bend + short.miss <= CLEAR * self._floor:
                break
            if short.curvature <= _STEADY * long.curvature and short.miss <= short.bend:
                return short.change
            long = short
        return None

    def _over_longer(self, direction: Array, short: _Sample) -> Array:
        """The same, upwards. The errors on the way are noise, and a kink's grow all the way."""
        for _ in range(_LONGER):
            faint = self._is_faint(short)
            if (long := self._sample(direction, short.span * _RUNG ** (1 + faint))) is None:
                break
            if faint and self._agrees(long) and not self._is_faint(long):
                return long.change
            if not faint and short.curvature <= _STEADY * long.curvature:
                return (short if self._agrees(short) else long).change
            short = long
        return short.change if self._agrees(short) else 0 * direction

    def _sample(self, direction: Array, span: float) -> _Sample | None:
        """On the side that the bounds and the function's domain leave open."""
        objective, x = self.model.objective, self.point.x
        terms = self.model.at(self.point).terms
        sides = [(signed, inside(x, signed * direction, terms)) for signed in (span, -span)]
        sides.sort(key=lambda side: -np.count_nonzero(side[1] == x + side[0] * direction))
        for signed, there in sides:
            if (there == x).all() or math.isnan((near := objective.at(there)).fun):
                continue
            objective.counts["derivatives"] += 1
            gradient, step = self.program.gradient(near.tape, self.cotangents), there - x
            if linear.is_finite(change := gradient - self._gradient):
                miss = abs(self.rise(near) - float(step @ (gradient + self._gradient)) / 2)
                kept = sum(float((J @ step) @ (D @ (J @ step))) for J, D in self.kept)
                return _Sample(span, change / signed, abs(float(step @ change)) + kept, miss)
        return None

    @cached_property
    def _gradient(self) -> Array:
        return self.program.gradient(self.point.tape, self.cotangents)

    def rise(self, there: Point) -> float:
        """How much higher it is at another point, or NaN where the objective is not defined."""
        if math.isnan(there.fun):
            return math.nan
        pairs = ((u, self.program.outputs[i]) for i, u in self.cotangents.items())
        return sum(float(np.vdot(u, there.tape[k] - self.point.tape[k])) for u, k in pairs)

    def rounding(self) -> float:
        """A first-order bound on the rounding error of its value, from every operation in it."""
        return EPS * self.program.sensitivity(self.point.tape, self.cotangents)


def _finite(H: Matrix) -> Matrix:
    if isinstance(H, Operator) or linear.is_finite(H):
        return H
    H = H.copy()
    np.nan_to_num(H if isinstance(H, np.ndarray) else H.data, copy=False, posinf=0.0, neginf=0.0)
    return H
