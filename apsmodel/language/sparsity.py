"""Find which results of a function depend on which unknowns, and group the unknowns that share none.

The grouping is that of Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices" (1974).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.linalg.linear import Array

_MOST_ENTRIES = 20_000_000  # in a pattern


class Group(NamedTuple):
    """Unknowns that can be moved together, the rows that they reach, and each row's place among them."""

    entries: Array
    rows: Any
    owner: Any


def every_column(n: int) -> list[Group]:
    """Each unknown by itself."""
    return [Group(np.array([j]), slice(None), 0) for j in range(n)]


def find_pattern(f: Callable[[Array], Array], x: Array, moves: Array, rows: int) -> sp.csr_array | None:
    """A pattern that holds every nonzero of the Jacobian near x, from about 2√n calls. None if it is dense.

    Lay the unknowns out as a square, and move each line of it across and down. A result can depend on an
    unknown only if it changed with both of that unknown's lines.
    """
    n, here = len(x), f(x)
    side = math.isqrt(n - 1) + 1
    reached = []
    for lines in np.divmod(np.arange(n), side):
        hits, total = [], 0
        for line in range(side):
            hits.append(np.flatnonzero(f(x + np.where(lines == line, moves, 0.0)) != here))
            total += len(hits[-1])
            if line >= 2 and total > 0.9 * rows * (line + 1):
                return None
        starts = np.cumsum([0, *map(len, hits)])
        reached.append(sp.csc_array((np.ones(total), np.concatenate(hits), starts), (rows, side)).tocsr())
    across, down = reached
    repeats = np.repeat(np.diff(down.indptr), np.diff(across.indptr))
    if not 0 < repeats.sum() <= min(_MOST_ENTRIES, rows * n // 4):
        return None
    row = np.repeat(np.arange(rows), np.diff(across.indptr))
    pairs = down[row].tocoo()
    columns = across.indices[pairs.row] * side + pairs.col
    inside = columns < n
    return sp.csr_array((np.ones(inside.sum()), (row[pairs.row][inside], columns[inside])), shape=(rows, n))


def coloured(pattern: Any) -> list[Group] | None:
    """Groups of columns that share no row, chosen greedily. None if they would not halve the calls."""
    rows, n = pattern.shape
    longest = np.diff(sp.csr_array(pattern).indptr).max()
    if 2 * longest > n > 1:
        return None
    columns = sp.csc_array(pattern)
    colours = np.zeros(n, int)
    taken, starts, reached = [0] * rows, columns.indptr.tolist(), columns.indices.tolist()
    for j in range(n if longest > 1 else 0):
        own, used = reached[starts[j] : starts[j + 1]], 0
        for i in own:
            used |= taken[i]
        free = ~used & (used + 1)  # the lowest bit that is not set
        colours[j] = free.bit_length() - 1
        for i in own:
            taken[i] |= free
    if 2 * colours.max() >= n:
        return None
    groups = []
    for colour in range(colours.max() + 1):
        entries = np.flatnonzero(colours == colour)
        part = columns[:, entries]
        groups.append(Group(entries, part.indices, np.repeat(np.arange(len(entries)), np.diff(part.indptr))))
    return groups
