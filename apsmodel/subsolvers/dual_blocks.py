"""Terms as a primal-dual method sees them: a map, and a function with a cheap prox of its conjugate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apsmodel.atoms.base import Piece
from apsmodel.atoms.kernels import clip, length
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Operator, RowScaled, Selection
from apsmodel.subsolvers.proximal import EPS
from apsmodel.subsolvers.subproblem import Term

_SINGLE_ABOVE = 200_000  # entries of a dense matrix; from here on, reading it takes most of an iteration
_CACHED = 1_000_000  # entries in single precision that stay in the processor's cache between two products
_POWER_STEPS = 4
_INNER_STEPS = 50  # of a prox that has no formula


class Map:
    """A matrix, with what is worth keeping while only its row scale changes."""

    def __init__(self, J: Matrix) -> None:
        self.base = J.base if isinstance(J, RowScaled) else J
        self.scale: Any = None
        self.rescaled = False  # whether the row scale has changed since `norm` was found
        self.columns = None if isinstance(J, Operator) else linear.column_squares(self.base)
        self.transpose = linear.sparse(self.base.T) if hasattr(self.base, "nnz") else None
        self.norm = 0.0  # of the matrix with its rows and columns weighted
        self.rows: Any = 1.0
        self._single: Array | None = None
        self._weighted: tuple[Any, Any] | None = None

    def adopt(self, J: Matrix) -> bool:
        """Stand for J from now on, if it has the same base."""
        base, scale = (J.base, J.scale) if isinstance(J, RowScaled) else (J, None)
        if base is self.base:
            self.rescaled, self.scale = scale is not self.scale, scale
        return base is self.base

    @property
    def suits_single(self) -> bool:
        """Whether products in single precision are faster, and in range."""
        if not isinstance(self.base, np.ndarray) or self.base.size < _SINGLE_ABOVE or self.columns is None:
            return False
        return bool(self.columns[self.columns > 0].min(initial=1.0) > 1e-40 and self.columns.max() < 1e40)

    def forward(self, s: Array, single: bool = False) -> Array:
        """J s."""
        image = self._in_single(s, False) if single else self.base @ s
        return image if self.scale is None else image * self.scale

    def backward(self, y: Array, single: bool = False) -> Array:
        """Jᵀy."""
        y = y if self.scale is None else y * self.scale
        if single:
            return self._in_single(y, True)
        return linear.rmatvec(self.base, y) if self.transpose is None else self.transpose @ y

    def round_trip(
        self, s: Array, respond: Callable[[slice, Array], Array], single: bool, by_parts: bool
    ) -> Array:
        """Jᵀy, where ``y[rows] = respond(rows, (J s)[rows])``.

        `by_parts` allows a few rows at a time, so that both products take one reading of them from memory.
        """
        if not (single and by_parts):
            return self.backward(respond(slice(None), self.forward(s, single)), single)
        force, height = np.zeros(len(s)), max(_CACHED // len(s), 1)
        for top in range(0, self.base.shape[0], height):
            rows = slice(top, top + height)
            scale = 1.0 if self.scale is None else self.scale[rows]
            y = respond(rows, scale * self._in_single(s, False, rows))
            force += self._in_single(scale * y, True, rows)
        return force

    def _in_single(self, v: Array, transposed: bool, rows: slice = slice(None)) -> Array:
        if self._single is None:
            self._single = self.base.astype(np.float32, order="C")
        size, part = length(v) or 1.0, self._single[rows]
        unit = (v / size).astype(np.float32)
        return np.multiply(unit @ part if transposed else part @ unit, size, dtype=float)

    def weigh(self, columns: Any, by_row: bool) -> None:
        """Set `rows` and `norm`, given the squared size of each column. `by_row` gives rows length one."""
        by_row = by_row and (self.columns is not None or getattr(self.base, "rows", None) is not None)
        fresh = self._weighted is None or not np.array_equal(self._weighted[0], columns)
        if fresh:
            self._weighted = columns, _row_squares(self.base, 1 / columns) if by_row else None
        if by_row and self._weighted is not None:
            squares = self._weighted[1] if self.scale is None else self._weighted[1] * self.scale**2
            self.rows = 1 / np.maximum(squares, 1e-8 * squares.mean() or 1.0)
        if fresh or (self.rescaled and not by_row):
            self.norm, self.rescaled = self._estimate(columns), False

    def _estimate(self, columns: Any) -> float:
        """A little over the power method's estimate. The iteration raises it if it proves too low."""
        v: Array = np.random.default_rng(0).standard_normal(self.base.shape[1:])
        root, size, single = columns**-0.5, length(v), self.suits_single
        for _ in range(_POWER_STEPS if linear.entries(self.base) > _SINGLE_ABOVE else 3 * _POWER_STEPS):
            v = root * self.backward(self.rows * self.forward(v * (root / size), single), single)
            if not (size := length(v)):
                return 1.0
        return 1.1 * math.sqrt(size)


def _row_squares(J: Matrix, weights: Any) -> Any:
    if isinstance(J, Operator):
        return J.rows
    if isinstance(J, np.ndarray):
        if np.ndim(weights) == 0:
            return weights * np.einsum("ij,ij->i", J, J)
        return np.einsum("ij,ij,j->i", J, J, weights)
    return linear.sparse(J).power(2) @ np.broadcast_to(weights, J.shape[1])


class PieceBlock:
    """A weighted `Piece` of ``offset + J s``. Its dual step is a clip, which loses nothing to rounding."""

    def __init__(self, piece: Piece, weight: float, offset: Array, J: Matrix, position: int | None) -> None:
        self.position, self.inner, self.outer = position, J, piece.matrix
        self.offset = (offset if piece.matrix is None else piece.matrix @ offset) - piece.shift
        self.lower, self.upper = weight * piece.lower, weight * piece.upper
        self.curvature = piece.curvature / weight
        self.total = None if piece.total is None else weight * piece.total
        self.separable = piece.total is None
        self.uniform = (
            self.separable and np.ndim(self.lower) == np.ndim(self.upper) == 0
        )  # any rows can step alone
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        finite = np.isfinite(self.lower).all() and np.isfinite(self.upper).all()
        self.is_set = self.separable and not (finite or self.curvature)

    def dual_step(self, v: Array, sigma: Any) -> Array:
        """The prox of sigma times the conjugate, at v."""
        return self._project(v / (1 + sigma * self.curvature) if self.curvature else v)

    def _project(self, v: Array) -> Array:
        if self.total is None:
            return clip(v, self.lower, self.upper) if self.bounded else v
        low, high = -1.0 * length(v) - abs(self.total), length(v) + abs(self.total)
        for _ in range(60):
            middle = (low + high) / 2
            over = clip(v - middle, self.lower, self.upper).sum() > self.total
            low, high = (middle, high) if over else (low, middle)
        return clip(v - high, self.lower, self.upper)

    def slope(self, r: Array) -> Array:
        """The maximising multiplier at r. An infinite one counts as zero: `violation` reports it."""
        if self.curvature:
            return self._project(r / self.curvature)
        if self.total is None:
            u = np.where(r > 0, self.upper, self.lower)
            return np.where(np.isfinite(u), u, 0.0) if self.is_set else u
        order = np.argsort(-r)
        u = np.zeros(len(r)) + self.lower
        spare = self.total - u.sum()
        u[order] += np.diff(np.minimum((self.upper - u)[order].cumsum(), spare), prepend=0.0)
        return u

    def assess(self, y: Array, image: Array) -> tuple[float, float]:
        """How far the function falls along the step, and its Fenchel-Young gap there at y."""
        r = self.offset + image
        u = self.slope(r)
        fall = self._shortfall(self.slope(self.offset), u, self.offset) - float(u @ image)
        return fall, abs(self._shortfall(u, y, r))

    def _shortfall(self, best: Array, y: Array, r: Array) -> float:
        return float((best - y) @ (r - self.curvature / 2 * (best + y) if self.curvature else r))

    def rounding(self, y: Array) -> float:
        """The error of the Fenchel-Young gap."""
        return EPS * float(np.abs(y) @ np.abs(self.offset))

    def violation(self, r: Array) -> float:
        """How far r is outside the constraints."""
        return float(np.abs(r).max(initial=0.0, where=np.isinf(np.where(r > 0, self.upper, self.lower))))


class AtomBlock:
    """A term whose dual step comes from its atom's prox, or from its gradient if it is smooth."""

    outer, uniform = None, False

    def __init__(self, term: Term, position: int) -> None:
        self.term, self.position, self.inner, self.offset = term, position, term.matrix, term.offset
        self.separable, self.is_set = term.atom.separable, term.atom.is_set
        self.z = term.offset.reshape(term.shape)  # the point at which the last y is a subgradient
        self._bend = 0.0

    def dual_step(self, v: Array, sigma: Any) -> Array:
        """The prox of sigma times the conjugate, at v, by Moreau's identity."""
        atom, weight, shape = self.term.atom, self.term.weight, self.term.shape
        target = (v / sigma).reshape(shape)
        lengths = weight / (sigma.reshape(shape) if isinstance(sigma, np.ndarray) else sigma)
        self.z = atom.prox(target, lengths) if atom.offers("prox") else self._descend(target, lengths)
        return self.slope(self.z) if atom.smooth else (target - self.z).ravel() * sigma

    def _descend(self, target: Array, lengths: Any) -> Array:
        """The prox of a smooth atom, by gradient steps from the last one, with secant step sizes."""
        gradient, z = self.term.atom.subgradient, self.z
        slope = gradient(z)
        residual = slope + (z - target) / lengths
        enough = 1e-4 * length(residual)
        for _ in range(_INNER_STEPS):
            if length(residual) <= enough:
                break
            trial = z - residual / (1 / lengths + self._bend)
            if not (moved := length(trial - z)):
                break
            new = gradient(trial)
            assumed, self._bend = self._bend, max(length(new - slope) / moved, self._bend / 2)
            if self._bend <= 1.5 * assumed + 0.5 / np.max(lengths):
                z, slope, residual = trial, new, new + (trial - target) / lengths
        return z

    def slope(self, r: Array) -> Array:
        """A subgradient at r, or zero if the atom has none to give."""
        if self.is_set or not self.term.atom.offers("subgradient"):
            return np.zeros(r.size)
        return self.term.weight * np.ravel(self.term.atom.subgradient(r.reshape(self.term.shape)))

    def assess(self, y: Array, image: Array) -> tuple[float, float]:
        """How far the term falls along the step, and its Fenchel-Young gap there at the last y."""
        atom, weight, r = self.term.atom, self.term.weight, (self.offset + image).reshape(self.term.shape)
        linear_part = float(y @ (r - self.z).ravel())
        if self.is_set:
            return 0.0, abs(linear_part)
        fall = weight * atom.difference(self.offset.reshape(r.shape), r)
        return fall, abs(weight * atom.difference(r, self.z) - linear_part)

    def rounding(self, y: Array) -> float:
        """The error of the Fenchel-Young gap."""
        return 4 * EPS * length(y) * length(self.offset)

    def violation(self, r: Array) -> float:
        """How far r is outside the set."""
        return float(self.term.atom.violation(r.reshape(self.term.shape)))  # type: ignore[attr-defined]


class QuadraticBlock:
    """``s @ C @ s / 2``, for a C that has no square root at hand. Its prox takes conjugate gradients."""

    position, outer, separable, uniform, is_set = None, None, False, False, False

    def __init__(self, C: Matrix) -> None:
        n = C.shape[0]
        self.C, self.inner, self.offset = C, Selection(np.arange(n), n), np.zeros(n)
        self.z, self.y = np.zeros(n), np.zeros(n)  # the last y is C z

    def dual_step(self, v: Array, sigma: float) -> Array:
        """C z, where (C + sigma) z = v to a hundredth of what the last z leaves."""
        direction = residual = v - sigma * self.z - self.y
        energy = first = float(residual @ residual)
        for _ in range(_INNER_STEPS):
            if not energy > max(1e-4 * first, EPS**2 * float(v @ v)):
                break
            image = self.C @ direction
            stride = energy / float(direction @ (image + sigma * direction))
            self.z, self.y = self.z + stride * direction, self.y + stride * image
            residual = residual - stride * (image + sigma * direction)
            before, energy = energy, float(residual @ residual)
            direction = residual + energy / before * direction
        return self.y

    def slope(self, r: Array) -> Array:
        """The gradient at r."""
        return self.C @ r

    def assess(self, y: Array, image: Array) -> tuple[float, float]:
        """How far the function falls along the step, and its Fenchel-Young gap there at the last y."""
        slope = self.C @ image
        return -float(image @ slope) / 2, abs(float((image - self.z) @ (slope - y))) / 2

    def rounding(self, y: Array) -> float:
        """The error of the Fenchel-Young gap."""
        return 0.0

    def violation(self, r: Array) -> float:
        """It is no set."""
        return 0.0


Block = PieceBlock | AtomBlock | QuadraticBlock


def has_blocks(term: Term) -> bool:
    """Whether `blocks` can take the term."""
    atom = term.atom
    if atom.offers("prox") or atom.smooth:
        return True
    pieces = atom.pieces(term.shape)
    return pieces is not None and all(piece.run is None for piece in pieces)


def blocks(term: Term, position: int) -> list[Block]:
    """The blocks whose sum is the term."""
    atom = term.atom
    pieces = atom.pieces(term.shape)
    if pieces is not None:
        plain = not atom.is_set and all(piece.total is None for piece in pieces)
        if plain or not (atom.offers("prox") or any(piece.run for piece in pieces)):
            return [PieceBlock(piece, term.weight, term.offset, term.matrix, position) for piece in pieces]
    return [AtomBlock(term, position)]
