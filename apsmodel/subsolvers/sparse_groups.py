"""Least squares with a penalty or a ball that keeps whole groups at zero, on a working set of columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.scheme import deadline
from apsmodel.subsolvers.accelerated import Accelerated
from apsmodel.subsolvers.costs import Patience
from apsmodel.subsolvers.faces import Columns
from apsmodel.subsolvers.proximal import EPS, DirectPart, Kind
from apsmodel.subsolvers.subproblem import Accuracy

_ROUGH = 1e-2  # the accuracy of a round while columns are still coming in
_STAGE = 1e-3  # and the gain of a later round. A look outside costs little beside a round that it spoils
_SINGLE_ABOVE, _SINGLE_ERROR = 200_000, 1e-7
_STEPS, _ROUNDS = 20_000, 200
_HALVINGS = 16


class GroupSearch:
    """One call. Each round runs accelerated proximal gradients on the Gram matrix of the columns taken in.

    The prox itself says which come in next: those that a step along the gradient would move off zero.
    """

    def __init__(self, part: DirectPart, columns: Columns, r: Array) -> None:
        self.part, self.columns, self.r = part, columns, r
        self.s, self.residual = np.zeros(len(part.slope)), r
        self.gap = self.nearby = math.inf
        self._found: dict[int, Array] = {}

    def run(self, accuracy: Accuracy) -> None:
        """Run rounds until the accuracy is met, and no column outside would move."""
        part, columns, n = self.part, self.columns, len(self.s)
        moving = np.zeros(n, bool)
        for stage in part.stages:
            if stage.kind is not Kind.BOX:
                moving[stage.index] |= stage.origin != 0
        columns.keep_or_clear(int(moving.sum()))
        moving[columns.index] = False
        columns.extend(np.flatnonzero(moving))
        columns.limit = min(columns.limit, len(self.r) // 2)  # a wider Gram matrix saves too little a product
        method, stiffness, goal, blur = None, 1.0, math.inf, 0.0
        for _ in range(_ROUNDS):
            outside = np.ones(n, bool)
            outside[columns.index] = False
            pull = (
                np.where(outside, columns.pull(self.residual) + part.slope, 0.0)
                if outside.any()
                else 0 * self.s
            )
            sizes = np.full(n, columns.squares.mean() if len(columns.index) else 1.0)
            slope, diagonal = (
                (method.slope, method.diagonal)
                if method
                else (0 * pull, part.diagonal + part.levelled(sizes.copy()))
            )
            new = self._newcomers(slope, pull, diagonal, outside)
            if method and ((goal <= accuracy.relative and not len(new)) or deadline.overdue()):
                part.minimiser(slope + pull, diagonal, self._found)
                if not len(new):
                    self.gap, self.nearby = math.inf if blur else method.gap, method.nearby + blur
                return
            columns.extend(new)
            index, rough = columns.index, self._in_single()
            goal = min(goal, 1.0) * (_STAGE if len(new) <= len(index) // 20 else 1.0)
            goal = min(goal, _ROUGH) if goal > max(accuracy.relative, EPS) else accuracy.relative
            pull, sizes[index] = -part.slope, columns.squares
            pull[index] = columns.B @ self.r
            start, method = self.s, Accelerated(part, self._product(rough), pull, sizes, stiffness)
            self.s = method.run(
                replace(accuracy, relative=goal), _STEPS, start, self._found, Patience(math.inf)
            )
            self.residual, stiffness = self.r + linear.rmatvec(columns.B, self.s[index]), method.stiffness
            reach = max(method.length(self.s), method.length(part.center))
            blur = 0.0 if rough is None else _SINGLE_ERROR * stiffness * method.length(self.s - start) * reach
            goal = 0.0 if method.nearby + blur <= accuracy.absolute else goal

    def _in_single(self) -> Array | None:
        """The columns in single precision, if reading them takes most of a step and their sizes allow."""
        columns = self.columns
        large = columns.dense and columns.gram is None and columns.B.size > _SINGLE_ABOVE
        return columns.B.astype(np.float32) if large and 1e-30 < columns.squares.max() < 1e30 else None

    def _product(self, rough: Array | None) -> Callable[[Array], Array]:
        """The product with the Gram matrix. With rough columns, only the move from here is rough."""
        index, start = self.columns.index, self.s[self.columns.index]
        known = None if rough is None else self.columns.times(start)

        def times(s: Array) -> Array:
            image = np.zeros(len(s))
            if rough is None:
                image[index] = self.columns.times(s[index])
            else:
                size = np.abs(move := s[index] - start).max() or 1.0
                image[index] = known + size * (rough @ ((move / size).astype(np.float32) @ rough)).astype(
                    float
                )
            return image

        return times

    def _newcomers(self, slope: Array, pull: Array, diagonal: Array, outside: Array) -> Array:
        """The entries that the pull moves or, if those are too many, that a weaker pull does."""

        def moved(share: float) -> Array:
            return np.flatnonzero(outside & (self.part.minimiser(slope + share * pull, diagonal) != 0))

        room, new, low, high = self.columns.batch(int(np.count_nonzero(self.s))), moved(1.0), 0.0, 1.0
        for _ in range(_HALVINGS):
            if len(new) <= room:
                break
            fewer = moved(share := (low + high) / 2)
            if 2 * len(fewer) < room:
                low = share
            else:
                new, high = fewer, share
        return new

    def multipliers(self) -> dict[int, Array]:
        """The multipliers of the direct terms, by position."""
        return self._found
