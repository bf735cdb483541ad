"""Matrices that keep their structure, and the few operations that derivatives and subsolvers need.

A `Matrix` is a dense array, a SciPy CSR array, a `Selection`, a `RowScaled` or an `Operator`. All have
``shape`` and ``J @ v``. A result too large to store becomes an `Operator`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from apsmodel.errors import ModelError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any

MAX_ENTRIES = 100_000_000  # the most numbers that one derived matrix may hold: 800 MB
_SWOLLEN = 20_000_000  # a product this large, and far larger than its factors, is left as an operator
_SMALL = 10_000
_REPEATED = 1000  # the cost of running one operator twice, such as an FFT for each of two uses of its result
_NARROW = 32  # blocks of rank one up to this wide are stored entry by entry
_COPY_BELOW = 50_000  # under this many entries, scaling a copy is cheaper than carrying the scale


class Selection:
    """The matrix of ``x -> scale * x[index]``, where x has n entries."""

    def __init__(self, index: Array, n: int, scale: Array | None = None) -> None:
        self.index, self.scale, self.shape = index, scale, (len(index), n)

    @cached_property
    def distinct(self) -> bool:
        """Whether each row reads an entry of its own, with a scale that is not zero."""
        repeated = np.bincount(self.index, minlength=1).max() > 1
        return not repeated and (self.scale is None or bool(self.scale.all()))

    @cached_property
    def whole(self) -> bool:
        """Whether the rows read all of x, in order."""
        return self.shape[0] == self.shape[1] and bool((self.index == np.arange(self.shape[1])).all())

    @property
    def factors(self) -> Array:
        """The scale of each row, ones included."""
        return np.ones(self.shape[0]) if self.scale is None else self.scale

    def __matmul__(self, v: Array) -> Array:
        picked = v if self.whole else v[self.index]
        if self.scale is None:
            return picked
        return picked * self.scale if v.ndim == 1 else (picked.T * self.scale).T


class RowScaled:
    """``diag(scale) @ base`` for a dense ``base``, which is not copied."""

    def __init__(self, scale: Array, base: Array) -> None:
        self.scale, self.base, self.shape = scale, base, base.shape

    def __matmul__(self, v: Array) -> Array:
        return ((self.base @ v).T * self.scale).T


class Operator:
    """A matrix known only by its products with vectors. `cost` counts the operators that one product runs.

    `rows` has the rows' squared lengths, up to a common factor, as far as scalings after it tell them.
    """

    rows: Array | None = None

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Callable[[Array], Array],
        rmatvec: Callable[[Array], Array],
        parts: Sequence[Matrix] = (),
    ) -> None:
        self.shape, self.matvec, self.rmatvec = shape, matvec, rmatvec
        inner = [part for part in parts if isinstance(part, Operator)]
        self._leaves: set[int] = set().union(*(part._leaves for part in inner)) or {id(self)}
        repeats = sum(len(part._leaves) for part in inner) > len(self._leaves)
        self.cost: int = 1 + sum(part.cost for part in inner) + _REPEATED * repeats

    @property
    def T(self) -> Operator:
        """The transpose."""
        return Operator((self.shape[1], self.shape[0]), self.rmatvec, self.matvec)

    def __matmul__(self, v: Array) -> Array:
        return self.matvec(v) if v.ndim == 1 else np.column_stack([self.matvec(column) for column in v.T])


@lru_cache(maxsize=16)
def _positions(n: int) -> Array:
    return np.arange(n)


def identity(n: int) -> Selection:
    """The n × n identity."""
    eye = Selection(_positions(n), n)
    eye.whole = True
    return eye


def diagonal(d: Array) -> Selection:
    """diag(d)."""
    D = identity(len(d))
    D.scale = d
    return D


def less_outer(D: Selection, lines: Array, left: Array, right: Array) -> Matrix:
    """The diagonal matrix D, less ``outer(left[line], right[line])`` in the block of each row of `lines`.

    The lines share out all the positions, and each block is symmetric.
    """
    n, width = D.shape[0], lines.shape[1]
    if len(lines) == 1 and n * n <= _SMALL:
        return np.diag(D.factors) - np.outer(left, right)
    owner = np.empty(n, int)
    owner[lines] = np.arange(len(lines))[:, None]
    if n * width <= max(_SMALL, _NARROW * n):
        columns = lines[owner]
        data = (columns == np.arange(n)[:, None]) * D.factors[:, None] - left[:, None] * right[columns]
        return sp.csr_array((data.ravel(), columns.ravel(), np.arange(n + 1) * width), shape=D.shape)

    def product(v: Array) -> Array:
        return D.factors * v - left * np.bincount(owner, right * v)[owner]

    return Operator(D.shape, product, product)


def is_dense(J: Matrix) -> bool:
    """Whether J is stored entry by entry."""
    return isinstance(J, np.ndarray | RowScaled)


def is_small(J: Matrix) -> bool:
    """Whether dense arithmetic on J beats the overhead of keeping its structure."""
    return bool(J.shape[0] * J.shape[1] <= _SMALL) and not isinstance(J, Operator)


def entries(J: Matrix) -> int:
    """How many numbers J holds, or would hold if it were formed."""
    if isinstance(J, Selection):
        return J.shape[0]
    return int(J.nnz if sp.issparse(J) else J.shape[0] * J.shape[1])


def matvec(J: Matrix, v: Array) -> Array:
    """J v. Of a large dense J that is stored by columns, a sparse v reads only the ones that it needs."""
    if (
        type(J) is np.ndarray
        and J.size > _COPY_BELOW
        and v.ndim == 1
        and J.ndim == 2
        and J.flags.f_contiguous
    ):
        used = np.flatnonzero(v)
        if 6 * len(used) < len(v):
            return v[used] @ J.T[used]
    return J @ v


def rmatvec(J: Matrix, u: Array) -> Array:
    """Jᵀu."""
    if isinstance(J, np.ndarray):
        return u @ J
    if isinstance(J, Selection):
        u = u if J.scale is None else u * J.scale
        return u if J.whole else np.bincount(J.index, u, J.shape[1])
    if isinstance(J, RowScaled):
        return (u * J.scale) @ J.base
    return J.rmatvec(u) if isinstance(J, Operator) else J.T @ u


def dense(J: Matrix) -> Array:
    """J as an array, which may be J itself. Refuses one that is too large."""
    if isinstance(J, np.ndarray):
        return J
    m, n = J.shape
    if isinstance(J, RowScaled):
        return J.scale[:, None] * J.base
    if m * n > MAX_ENTRIES:
        raise ModelError(
            f"This needs a dense {m:,} × {n:,} matrix, which takes {8e-9 * m * n:,.1f} GB. "
            'Use subsolver="first-order", which needs only its products, or give a sparse Jacobian.'
        )
    if isinstance(J, Selection):
        out = np.zeros((m, n))
        out[np.arange(m), J.index] = 1.0 if J.scale is None else J.scale
        return out
    if isinstance(J, Operator):
        return J @ np.eye(n) if n <= m else (J.T @ np.eye(m)).T
    return J.toarray()


def sparse(J: Matrix) -> sp.csr_array:
    """J as a CSR array, which may be J itself."""
    if isinstance(J, Selection):
        return sp.csr_array((J.factors, J.index, np.arange(J.shape[0] + 1)), shape=J.shape)
    if isinstance(J, sp.csr_array):
        return J
    return sp.csr_array(J if sp.issparse(J) else dense(J))


def scale_rows(scale: Any, J: Matrix) -> Matrix:
    """diag(scale) J, for a number or one factor a row."""
    uniform = not getattr(scale, "ndim", 0)
    if uniform and scale == 1:
        return J
    if isinstance(J, np.ndarray) and J.size < _COPY_BELOW:
        return J * (scale if uniform else scale[:, None])
    if uniform:
        scale = np.full(J.shape[0], float(scale))
    if isinstance(J, np.ndarray):
        return RowScaled(scale, J)
    if isinstance(J, RowScaled):
        return RowScaled(scale * J.scale, J.base)
    if isinstance(J, Selection):
        scaled = Selection(J.index, J.shape[1], scale if J.scale is None else scale * J.scale)
        if "whole" in vars(J):
            scaled.whole = J.whole
        return scaled
    if isinstance(J, Operator):
        outer = Operator(J.shape, lambda v: scale * J.matvec(v), lambda u: J.rmatvec(scale * u), [J])
        outer.rows = J.rows if uniform else scale * scale * (1.0 if J.rows is None else J.rows)
        return outer
    return sp.csr_array((J.data * np.repeat(scale, np.diff(J.indptr)), J.indices, J.indptr), shape=J.shape)


def take_rows(index: Array, J: Matrix) -> Matrix:
    """J[index]."""
    if isinstance(J, Selection):
        return Selection(J.index[index], J.shape[1], None if J.scale is None else J.scale[index])
    if isinstance(J, Operator) or _too_large(len(index) * entries(J) // J.shape[0], entries(J)):
        return _chain(Selection(index, J.shape[0]), J)
    return RowScaled(J.scale[index], J.base[index]) if isinstance(J, RowScaled) else J[index]


def product(M: Matrix, J: Matrix) -> Matrix:
    """M J."""
    if isinstance(J, Selection) and J.whole and J.scale is None:
        return M
    if isinstance(M, Selection):
        return scale_rows(1.0 if M.scale is None else M.scale, take_rows(M.index, J))
    if is_small(J) and M.shape[0] * J.shape[1] <= _SMALL and not isinstance(M, Operator):
        return M @ dense(J)
    if M.shape[0] == 1 and 8 * entries(J) < J.shape[1]:
        M = sparse(M)
    elif M.shape[0] == 1 and (is_dense(M) or isinstance(J, Operator)):
        return rmatvec(J, dense(M)[0])[None, :]
    if isinstance(M, Operator) or isinstance(J, Operator):
        return _chain(M, J)
    factors = entries(M) + entries(J)
    if is_dense(M) and 8 * entries(J) < J.shape[1]:  # J reads few of the unknowns
        M = sparse(M)
    if is_dense(M) or is_dense(J):
        if _too_large(M.shape[0] * J.shape[1], factors):
            return _chain(M, J)
        return (dense(M) if is_dense(M) else M) @ (dense(J) if is_dense(J) else sparse(J))
    M, J = sparse(M), sparse(J)
    return _chain(M, J) if _too_large(np.diff(J.indptr)[M.indices].sum(), factors) else sparse(M @ J)


def _too_large(result: int, factors: int) -> bool:
    """Whether a product with this many entries is better not formed from factors with that many."""
    return bool(result > MAX_ENTRIES or result > max(_SWOLLEN, 20 * factors))


def add(parts: Sequence[Matrix]) -> Matrix:
    """The sum of matrices of one shape."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if any(isinstance(J, Operator) for J in parts):
        return Operator(
            first.shape,
            lambda v: np.sum([J @ v for J in parts], axis=0),
            lambda u: np.sum([rmatvec(J, u) for J in parts], axis=0),
            parts,
        )
    if all(isinstance(J, Selection) and np.array_equal(J.index, first.index) for J in parts):
        return Selection(first.index, first.shape[1], np.sum([J.factors for J in parts], axis=0))
    if all(isinstance(J, RowScaled) and J.base is first.base for J in parts):
        return RowScaled(np.sum([J.scale for J in parts], axis=0), first.base)
    convert = dense if is_small(first) or any(is_dense(J) for J in parts) else sparse
    return sum((convert(J) for J in parts[1:]), convert(first))


def vstack(parts: Sequence[Matrix]) -> Matrix:
    """The matrices one above another."""
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(J, np.ndarray) for J in parts):
        return np.concatenate(parts)
    n, ends = parts[0].shape[1], np.cumsum([J.shape[0] for J in parts])
    if all(isinstance(J, Selection) for J in parts):
        plain = all(J.scale is None for J in parts)
        scale = None if plain else np.concatenate([J.factors for J in parts])
        return Selection(np.concatenate([J.index for J in parts]), n, scale)
    if any(isinstance(J, Operator) for J in parts):
        return Operator(
            (int(ends[-1]), n),
            lambda v: np.concatenate([J @ v for J in parts]),
            lambda u: np.sum(
                [rmatvec(J, w) for J, w in zip(parts, np.split(u, ends[:-1]), strict=True)], axis=0
            ),
            parts,
        )
    if ends[-1] * n <= max(_SMALL, 4 * sum(entries(J) for J in parts)):
        return np.concatenate([dense(J) for J in parts])
    return sparse(sp.vstack([sparse(J) for J in parts], format="csr"))


def column_squares(J: Matrix, weights: Array | None = None) -> Array:
    """The diagonal of Jᵀ diag(weights) J. For an `Operator`, one estimate of its mean stands for all."""
    if weights is None and isinstance(J, np.ndarray):
        return np.einsum("ij,ij->j", J, J)
    w = np.ones(J.shape[0]) if weights is None else weights
    if isinstance(J, RowScaled):
        J, w = J.base, w * J.scale**2
    if isinstance(J, np.ndarray):
        return w @ (J * J) if J.size < _COPY_BELOW else np.einsum("i,ij,ij->j", w, J, J)
    if isinstance(J, Operator):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], J.shape[1])
        return np.full(J.shape[1], w @ (J @ signs) ** 2 / J.shape[1])
    J = sparse(J)
    return np.bincount(J.indices, J.data**2 * np.repeat(w, np.diff(J.indptr)), J.shape[1])


def magnitudes(J: Matrix, size: Array) -> Array:
    """|J| size: each row's response to changes of these sizes. An estimate for a large or implicit J."""
    if isinstance(J, Selection):
        return np.abs(J @ size)
    if (isinstance(J, np.ndarray) and J.size < _COPY_BELOW) or sp.issparse(J):
        return abs(J) @ size
    return 2 * np.abs(matvec(J, np.random.default_rng(0).choice([-1.0, 1.0], len(size)) * size))


def is_finite(J: Matrix) -> bool:
    """Whether J is free of NaN and inf. The data under a `RowScaled` was checked when it was given."""
    if isinstance(J, np.ndarray):
        return bool(np.isfinite(J.sum()))
    if isinstance(J, Selection | RowScaled):
        return J.scale is None or is_finite(J.scale)
    return is_finite(J @ np.ones(J.shape[1]) if isinstance(J, Operator) else J.data)


def _chain(M: Matrix, J: Matrix) -> Operator:
    return Operator(
        (M.shape[0], J.shape[1]), lambda v: M @ (J @ v), lambda u: rmatvec(J, rmatvec(M, u)), [M, J]
    )
