"""A quadratic plus a kink and bounds on each entry, minimised by Newton's method on its faces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.atoms.kernels import clip, shrink
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import Solve, cholesky, substitution
from apsmodel.linalg.linear import Array, Matrix, RowScaled
from apsmodel.scheme import deadline
from apsmodel.subsolvers.proximal import EPS, Stage

# The most columns whose Gram matrix is kept. Products with sparse columns beat its factorisation early.
_GRAM_DENSE, _GRAM_SPARSE = 2000, 300
_BATCH = 100  # the fewest columns that a round may take in
_STRIDES = (1.0, 0.5, 0.25, 0.06, 0.01)


@dataclass(frozen=True)
class Penalty:
    """``sum(weight * |s - kink|)`` on ``lower <= s <= upper``, plus the smooth concave parts of stages.

    Each item of `concave` is a stage, the entries that it reads, and its scale on them.
    """

    weight: Array
    kink: Array
    lower: Array
    upper: Array
    concave: list[tuple[Stage, Array, Array]]

    def restricted(self, index: Array) -> Penalty:
        """The penalty on these entries alone. It must be the one on all entries."""
        concave = []
        for stage, _, scale in self.concave:
            rows = stage.places[index]
            if len(read := np.flatnonzero(rows >= 0)):
                concave.append((stage, read, scale[rows[read]]))
        return Penalty(self.weight[index], self.kink[index], self.lower[index], self.upper[index], concave)

    def concave_gradient(self, s: Array) -> Any:
        """The gradient of the concave parts, at a step or at each row of several."""
        total = np.zeros(s.shape) if self.concave else 0.0
        for stage, read, scale in self.concave:
            z = (s[..., read] - self.kink[read]) * scale
            total[..., read] += stage.term.weight * scale * stage.term.atom.concave_gradient(z)  # type: ignore[index]
        return total

    def bend(self, s: Array) -> Array:
        """The second derivative of the concave parts, by a difference; zero on the kinks."""
        nudge = 1e-6 * (s - self.kink)
        return (self.concave_gradient(s + nudge) - self.concave_gradient(s)) / np.where(nudge, nudge, 1.0)

    def sag(self, s: Array, move: Array) -> float:
        """At least how far the concave parts end below their tangent: a left sum of a falling slope."""
        if not self.concave:
            return 0.0
        slopes = self.concave_gradient(s + np.arange(8)[:, None] / 8 * move)
        return float((slopes[0] - slopes).mean(axis=0) @ move)

    def resting(self, s: Array) -> Array:
        """Which entries are on a kink or a bound."""
        return ((s == self.kink) & (self.weight > 0)) | (s <= self.lower) | (s >= self.upper)

    def violation(self, s: Array, gradient: Array) -> Array:
        """The least subgradient of the whole, given the gradient of all that is smooth."""
        side = np.sign(s - self.kink)
        v = shrink(gradient + self.weight * side, (side == 0) * self.weight * (1 + 64 * EPS))
        return v * np.where(v > 0, s > self.lower, s < self.upper)

    def segments(self, s: Array, violation: Array) -> tuple[Array, Array]:
        """The interval around each entry, or downhill of a resting one, on which the kinks are linear."""
        side = np.where(s == self.kink, -violation, s - self.kink) * (self.weight > 0)
        lower = np.where(side > 0, np.maximum(self.lower, self.kink), self.lower)
        return lower, np.where(side < 0, np.minimum(self.upper, self.kink), self.upper)


class Columns:
    """Some columns of A, stored as the rows of B. While they are few, it keeps their Gram matrix."""

    def __init__(self, A: Matrix) -> None:
        self.dense = linear.is_dense(A)
        self.A = A if self.dense else linear.sparse(linear.sparse(A).T).T
        self.limit = _GRAM_DENSE if self.dense else _GRAM_SPARSE
        self.patience = 8  # conjugate gradient steps a solve: many pay only once the face has settled
        self._pulled: tuple[Array, Array] | None = None
        self.clear()

    def inherit(self, other: Columns) -> None:
        """Start with the columns and the Gram matrix of another run, if those columns are still the same.

        Data can be changed in place, so a product with random weights is what tells.
        """
        if other.A.shape != self.A.shape or not len(other.index) or not (self.dense and other.dense):
            return
        probe = np.zeros(self.A.shape[1])
        probe[other.index] = np.random.default_rng(0).uniform(1, 2, len(other.index))
        base, scale = (self.A.base, self.A.scale) if isinstance(self.A, RowScaled) else (self.A, 1.0)
        own, theirs = scale * linear.matvec(base, probe), probe[other.index] @ other.B
        if np.abs(own - theirs).max() <= 64 * EPS * np.abs(own).max():
            vars(self).update(vars(other) | {"A": self.A, "_pulled": None})
            self._room = self.B  # its spare rows may be another run's to fill

    def pull(self, residual: Array) -> Array:
        """Aᵀ residual, which is a pass over the data unless it was the last one found, to rounding."""
        if (
            self._pulled is None
            or np.abs(residual - self._pulled[0]).max() > 64 * EPS * np.abs(residual).max()
        ):
            self._pulled = residual, linear.rmatvec(self.A, residual)
        return self._pulled[1]

    def batch(self, free: int) -> int:
        """How many columns a round takes in beside this many free ones."""
        return max(_BATCH, 2 * free // 3)

    def keep_or_clear(self, free: int) -> None:
        """Drop the columns if they are many, and far more than are free."""
        if len(self.index) > max(self.limit, 4 * free + _BATCH):
            self.clear()

    @property
    def is_cheap(self) -> bool:
        """Whether a factorisation of the Gram matrix costs much less than a pass over the data."""
        return self.gram is not None and len(self.index) ** 3 < 30 * linear.entries(self.A)

    def clear(self) -> None:
        """Drop every column."""
        self.index = np.zeros(0, dtype=np.intp)
        self._room = np.zeros((0, self.A.shape[0]))  # B is its first rows, so that growing seldom copies
        self.B: Any = self._room
        self.gram: Array | None = np.zeros((0, 0))
        self.squares = np.zeros(0)
        self._factored: tuple[Array, Array, Array, Solve] | None = None

    def extend(self, new: Array) -> None:
        """Take in these columns."""
        if not len(new):
            return
        A, k = self.A, len(self.index)
        self.index = np.concatenate([self.index, new])
        if self.dense:
            base = A.base if isinstance(A, RowScaled) else A
            if len(self.index) > len(self._room):
                self._room = np.empty((min(8 * len(self.index), A.shape[1]), A.shape[0]))
                self._room[:k] = self.B
            self.B = self._room[: len(self.index)]
            if base.flags.f_contiguous:
                base.T.take(new, axis=0, out=self.B[k:], mode="clip")  # any other mode makes a copy first
            else:
                self.B[k:] = base.take(new, axis=1).T
            if isinstance(A, RowScaled):
                self.B[k:] *= A.scale
        else:
            self.B = A.T[self.index]
        fresh = self.B[k:]
        if self.gram is None or len(self.index) > self.limit:
            self.gram = None
            self.squares = np.concatenate(
                [self.squares, linear.column_squares(fresh.T) if self.dense else fresh.power(2).sum(axis=1)]
            )
            return
        gram = np.empty((len(self.index), len(self.index)))
        gram[:k, :k] = self.gram
        if self.dense:
            gram[k:, :k], gram[k:, k:] = fresh @ self.B[:k].T, fresh @ fresh.T
        else:
            gram[k:] = (fresh @ self.B.T).toarray()
        gram[:k, k:] = gram[k:, :k].T
        self.gram, self.squares = gram, gram.diagonal()

    def times(self, v: Array) -> Array:
        """The Gram matrix times v."""
        return self.B @ linear.rmatvec(self.B, v) if self.gram is None else self.gram @ v

    def newton(self, face: Array, diagonal: Array, bend: Array | None, target: Array) -> Array:
        """Solve with the face's Gram matrix plus the diagonal, plus `bend`, which is not positive.

        A bend, or a face too large to factorise, takes a few conjugate gradient steps. They stop with a
        long stride along any direction that the bend flattens.
        """
        if self.gram is None:
            B, sizes = self.B[face], self.squares[face] + diagonal
            Bt, tolerance, steps = B.T, 0.2, self.patience
            times, inverse = lambda v: B @ (Bt @ v), lambda v: v / sizes
        else:
            if self._factored is None or not all(map(np.array_equal, self._factored[:2], (face, diagonal))):
                gram = self.gram.take(face, axis=0).take(face, axis=1)
                self._factored = face, diagonal, gram, substitution(cholesky(gram.T, diagonal, floored=True))
            times, inverse = self._factored[2].dot, self._factored[3]
            if bend is None:
                return inverse(target)
            tolerance, steps = 0.03, 10
        out, residual = np.zeros(len(face)), target.copy()
        direction = inverse(residual)
        energy = first = float(residual @ direction)
        for _ in range(steps):
            image = times(direction) + diagonal * direction
            least = 0.15 * float(direction @ image)
            if bend is not None:
                image += bend * direction
            if not least > 0:
                break
            stiffness = float(direction @ image)
            out += energy / max(stiffness, least) * direction
            if stiffness < least:
                break
            residual -= energy / stiffness * image
            scaled = inverse(residual)
            before, energy = energy, float(residual @ scaled)
            if energy <= tolerance**2 * first:
                break
            direction = scaled + energy / before * direction
        return out


class FaceNewton:
    """Descent on the entries of a `Columns`. Every move lowers the objective.

    A pass frees the entries that violate optimality. It then takes Newton steps, pinning the entries that
    reach a kink or a bound, until a whole step fits. That is the minimiser of a face, and faces are finite.
    """

    def __init__(
        self, columns: Columns, penalty: Penalty, diagonal: Array, s: Array, gradient: Array
    ) -> None:
        self.columns, self.penalty, self.diagonal = columns, penalty, diagonal
        self.s, self.gradient, self.decrease = s, gradient, 0.0

    def violation(self) -> Array:
        """The least subgradient at the present step."""
        return self.penalty.violation(self.s, self.gradient)

    def sweep(self, slope: Array) -> None:
        """One pass, given the violation."""
        penalty, columns = self.penalty, self.columns
        free = ~penalty.resting(self.s)
        entering = np.flatnonzero(~free & (slope != 0))
        # With more entries than rows only the diagonal keeps the face's matrix regular.
        room = max(columns.A.shape[0] - int(free.sum()), 1 + int(free.sum()) // 20)
        if len(entering) > room and self.diagonal.sum() < 1e-4 * columns.squares.sum():
            merit = slope[entering] ** 2 / (columns.squares + self.diagonal)[entering]
            entering = entering[np.argsort(-merit)[:room]]
        free[entering] = True
        lower, upper = penalty.segments(self.s, slope)
        slope, bent = slope.copy(), bool(penalty.concave)
        # Inexact solves need not settle on a face: two strides are enough before entries may enter again.
        strides = 2 if columns.gram is None else np.inf
        for _ in range(len(free) + 1):
            if not len(face := np.flatnonzero(free)) or deadline.overdue():
                return
            bend = penalty.bend(self.s)[face] if bent else None
            newton = columns.newton(face, self.diagonal[face], bend, -slope[face])
            direction = np.zeros(len(free))
            direction[face] = newton
            wall = np.where(direction > 0, upper, lower)
            reach = np.where(direction != 0, (wall - self.s) / direction, np.inf)
            nearest = min(float(reach.min()), 1.0)
            # Projected steps pin many entries at once. The step to the first wall is the sure one.
            for t in [t for t in _STRIDES if t > nearest] + [nearest]:
                pinned = reach <= t
                if t and self._move(
                    np.where(pinned, wall, clip(self.s + t * direction, lower, upper)), slope
                ):
                    break
            else:
                if nearest and bent:
                    bent = False  # without the concave parts' curvature the model lies above the objective
                    continue
                if nearest == 1:
                    return
                self._move(np.where(pinned, wall, self.s), slope, force=True)
            columns.patience = (
                min(2 * columns.patience, 500) if not pinned.any() else max(columns.patience // 2, 8)
            )
            strides -= t >= _STRIDES[-1]
            if not (pinned.any() and strides):
                return
            free &= ~pinned

    def _move(self, trial: Array, slope: Array, force: bool = False) -> bool:
        """Go to the trial if that lowers the objective, and bring `slope` up to date."""
        move = trial - self.s
        if not move.any():
            return False
        change = self.columns.times(move) + self.diagonal * move
        fall = self.penalty.sag(self.s, move) - float(move @ (slope + change / 2))
        if not (fall > 0 or force):
            return False
        if self.penalty.concave:
            change += self.penalty.concave_gradient(trial) - self.penalty.concave_gradient(self.s)
        slope += change
        self.s, self.gradient, self.decrease = trial, self.gradient + change, self.decrease + fall
        return True
