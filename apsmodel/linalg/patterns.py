"""Products of sparse matrices whose patterns stay while their numbers change.

The symbolic work is done once. What is left for each point is a few gathers and one `bincount`.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Selection

FULL = 4  # a matrix is stored dense when more than one entry in this many is there
_FREE = 100_000  # this many multiplications cost less than SciPy's overhead on the same work
_GROWTH = 40  # past that, the most for each number in the factors: wide rows are better left to BLAS
_MOST = 20_000_000  # and the most in all, since each takes several indices to plan


class Unsuited(Exception):
    """A matrix is too full, or is not known entry by entry."""


class Pattern:
    """Where the entries of a sparse matrix lie, row by row. With no `indptr`, each row has one."""

    def __init__(self, shape: tuple[int, int], indices: Array, indptr: Array | None = None) -> None:
        self.shape, self.indices, self.indptr = shape, indices, indptr

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            self.shape == other.shape
            and _same(self.indices, other.indices)
            and _same(self.indptr, other.indptr)
        )

    __hash__ = None  # type: ignore[assignment]

    @cached_property
    def widths(self) -> Array:
        """How many entries each row has."""
        return np.ones(self.shape[0], int) if self.indptr is None else np.diff(self.indptr)

    @cached_property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), self.widths)

    def entries_of(self, rows: Array) -> tuple[Array, Array]:
        """All the entries in these rows: for each, its row's place among them, and its own position."""
        if self.indptr is None:
            return np.arange(len(rows)), rows
        counts = self.widths[rows]
        owners = np.repeat(np.arange(len(rows)), counts)
        return owners, np.arange(len(owners)) + (self.indptr[rows] - np.cumsum(counts) + counts)[owners]

    @cached_property
    def _template(self) -> sp.csr_array:
        indptr = np.arange(self.shape[0] + 1) if self.indptr is None else self.indptr
        parts = np.zeros(len(self.indices)), self.indices.astype(np.int32), indptr.astype(np.int32)
        template = sp.csr_array(parts, shape=self.shape)
        template.sum_duplicates()  # there are none: this tells SciPy so
        template.indices.flags.writeable = template.indptr.flags.writeable = False
        return template

    def csr(self, data: Array) -> sp.csr_array:
        """The matrix with these entries. All share one `indices` and one `indptr`, which are read-only."""
        matrix = copy.copy(self._template)
        matrix.data = data
        return matrix


def _same(a: Array | None, b: Array | None) -> bool:
    return a is b or (a is not None and b is not None and len(a) == len(b) and bool((a == b).all()))


class Entries(NamedTuple):
    """A sparse matrix, as its pattern and its numbers."""

    pattern: Pattern
    data: Array


def entries(J: Matrix, constant: bool = False) -> Entries:
    """J's stored entries. Only a matrix that is `constant` may have its zeros left out."""
    if type(J) is Selection:
        return Entries(Pattern(J.shape, J.index), J.factors)
    if sp.issparse(J):
        J = linear.sparse(J)
        return Entries(Pattern(J.shape, J.indices, J.indptr), J.data)
    if type(J) is not np.ndarray or (J.size > _FREE and len(J) > 1):
        raise Unsuited
    m, n = J.shape
    if constant:
        rows, columns = J.nonzero()
        return Entries(Pattern((m, n), columns, np.searchsorted(rows, np.arange(m + 1))), J[rows, columns])
    return Entries(Pattern((m, n), np.tile(np.arange(n), m), np.arange(m + 1) * n), J.ravel())


def _afford(products: float, factors: int) -> None:
    if products > min(_MOST, max(_FREE, _GROWTH * factors)):
        raise Unsuited


def _merge(keys: Array, shape: tuple[int, int]) -> tuple[Pattern, Array | None]:
    """The pattern of entries at these flat positions, and where each goes in it: None if that is in order."""
    targets = None
    if not (keys[1:] > keys[:-1]).all():
        order = np.argsort(keys, kind="stable")  # it merges runs that are in order already
        keys, targets = keys[order], np.empty(len(keys), int)
        first = np.concatenate([[True], keys[1:] != keys[:-1]])
        targets[order] = np.cumsum(first) - 1
        keys = keys[first]
    rows, columns = np.divmod(keys, shape[1])
    counts = np.bincount(rows, minlength=shape[0])
    indptr = None if (counts == 1).all() else np.concatenate([[0], np.cumsum(counts)])
    return Pattern(shape, columns, indptr), targets


def _gather(index: Array, size: int) -> Array | slice:
    """The index, or a slice if it takes all of this many entries in order."""
    return slice(None) if len(index) == size and (index == np.arange(size)).all() else index


class Products:
    """The plan for a sum of products M J, each placed from some row on, with factors of these patterns."""

    def __init__(self, rows: int, pairs: Sequence[tuple[Pattern, Pattern]], starts: Sequence[int]) -> None:
        self.pairs, self._picks, keys = pairs, [], []
        n = pairs[0][1].shape[1]
        for (M, J), start in zip(pairs, starts, strict=True):
            _afford(J.widths[M.indices].sum(), len(M.indices) + len(J.indices))
            left, right = J.entries_of(M.indices)
            keys.append((M.rows[left] + start) * n + J.indices[right])
            self._picks.append((_gather(left, len(M.indices)), _gather(right, len(J.indices))))
        self.pattern, self._targets = _merge(np.concatenate(keys), (rows, n))

    def __call__(self, factors: Sequence[tuple[Array, Array]]) -> Entries:
        parts = [M[left] * J[right] for (M, J), (left, right) in zip(factors, self._picks, strict=True)]
        data = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return Entries(self.pattern, data if self._targets is None else np.bincount(self._targets, data))


class Congruences:
    """The plan for a symmetric sum of terms Lᵀ B R, with factors of these patterns.

    A term that is mirrored has its transpose added too. Only one triangle is computed.
    """

    def __init__(self, n: int, triples: Sequence[tuple[Pattern, ...]], mirrored: Sequence[bool]) -> None:
        self.n, self.triples, self._picks, keys = n, triples, [], [np.zeros(0, int)]
        counts = [int(L.widths[B.rows] @ R.widths[B.indices]) for L, B, R in triples]
        _afford(sum(counts), sum(len(part.indices) for triple in triples for part in triple))
        for (L, B, R), both in zip(triples, mirrored, strict=True):
            middle, left = L.entries_of(B.rows)
            owners, right = R.entries_of(B.indices[middle])
            middle, left = middle[owners], left[owners]
            i, j = L.indices[left].astype(int), R.indices[right].astype(int)
            # The triangle takes one of each pair of entries of a symmetric term, and both if mirrored.
            kept = np.flatnonzero(i <= j)
            if both:
                kept = np.concatenate([kept, np.flatnonzero(i >= j)])
            keys.append((np.minimum(i, j) * n + np.maximum(i, j))[kept])
            picks = zip((left, middle, right), (L, B, R), strict=True)
            self._picks.append([_gather(index[kept], len(part.indices)) for index, part in picks])
        upper, targets = _merge(np.concatenate(keys), (n, n))
        self._targets = np.arange(len(upper.indices)) if targets is None else targets
        below = np.flatnonzero(upper.rows != upper.indices)
        flat = np.concatenate([upper.rows * n + upper.indices, upper.indices[below] * n + upper.rows[below]])
        self.pattern, places = _merge(flat, (n, n))
        self._sources = np.concatenate([np.arange(len(upper.indices)), below])
        if places is not None:
            self._sources[places] = self._sources.copy()

    def __call__(self, factors: Sequence[tuple[Array, ...]]) -> Matrix:
        parts = [L[a] * B[b] * R[c] for (L, B, R), (a, b, c) in zip(factors, self._picks, strict=True)]
        data = (
            np.bincount(self._targets, np.concatenate(parts))[self._sources]
            if len(self._sources)
            else np.zeros(0)
        )
        H = self.pattern.csr(data)
        return H.toarray() if FULL * len(data) > self.n**2 else H

    @property
    def products(self) -> int:
        """How many products of three numbers one sum takes."""
        return len(self._targets)
