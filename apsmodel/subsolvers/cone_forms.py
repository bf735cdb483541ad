"""Each atom as a cone program, found once for all the subproblems that hold the atom.

Pieces and Euclidean norms are written down here, which takes far less time than asking CVXPY for them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Ball, GroupNorm, Norm2
from apsmodel.atoms.base import Atom, Piece
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.subsolvers.subproblem import per_atom


@dataclass(frozen=True)
class ConeForm:
    """The atom at z is the least ``c @ v + v @ P @ v / 2`` with ``b - A v`` in the cones and v[argument] = z.

    That holds up to a constant.

    Attributes
    ----------
    P : coo_array
        The upper triangle alone.
    columns, rows : ndarray of bool
        Which variables and which rows are connected to the argument, and so share its unit.
    """

    c: Array
    P: sp.coo_array
    A: sp.coo_array
    b: Array
    cones: list[Any]
    argument: Array
    columns: Array
    rows: Array


@per_atom
def cone_form(atom: Atom, shape: tuple[int, ...]) -> ConeForm:
    """The atom's form, for an argument of this shape."""
    size = math.prod(shape)
    if isinstance(atom, GroupNorm):
        return _of_norms(size, *atom.members(shape))
    if isinstance(atom, Norm2) or (isinstance(atom, Ball) and atom.norm == 2):
        return _of_norms(size, np.arange(size), np.zeros(size, int), getattr(atom, "radius", None))
    pieces = atom.pieces(shape)
    if pieces and all(p.total is None and np.ndim(p.lower) == np.ndim(p.upper) == 0 for p in pieces):
        return _of_pieces(size, pieces)
    return _from_cvxpy(atom, shape)


def _written(size: int, c: Array, bends: Array, A: Any, b: Array, cones: list[Any]) -> ConeForm:
    """A form whose first variables are the argument, with a diagonal P, and all of it in one unit."""
    bent, everywhere = np.flatnonzero(bends), np.ones(max(A.shape), bool)
    P = sp.coo_array((bends[bent], (bent, bent)), shape=(len(c), len(c)))
    return ConeForm(
        c, P, sp.coo_array(A), b, cones, np.arange(size), everywhere[: len(c)], everywhere[: len(b)]
    )


def _of_norms(size: int, index: Array, label: Array, radius: float | None = None) -> ConeForm:
    """One second-order cone a group, headed by a variable that is paid for, or by the radius."""
    import clarabel

    _, label, counts = np.unique(label, return_inverse=True, return_counts=True)
    heads, b = counts.cumsum() - counts + np.arange(len(counts)), np.zeros(len(index) + len(counts))
    rows, columns, c = np.arange(len(index)) + label + 1, index, np.zeros(size)
    if radius is None:
        rows, columns = np.r_[rows, heads], np.r_[columns, size + np.arange(len(heads))]
        c = np.r_[c, np.ones(len(heads))]
    else:
        b[heads] = radius
    A = sp.coo_array((-np.ones(len(rows)), (rows, columns)), shape=(len(b), len(c)))
    kinds = {count: clarabel.SecondOrderConeT(count + 1) for count in set(counts.tolist())}
    return _written(size, c, 0 * c, A, b, [kinds[count] for count in counts.tolist()])


def _of_pieces(size: int, pieces: Sequence[Piece]) -> ConeForm:
    """A piece is the least w² / (2 curvature) plus max(lower r, upper r), where r is its residual less w."""
    import clarabel

    c, bends, b, cones = np.zeros(size), np.zeros(size), [], []
    entries: list[tuple[Array, Array, Array]] = []
    top = 0
    for piece in pieces:
        T = sp.eye_array(size, format="csr") if piece.matrix is None else linear.sparse(piece.matrix)
        shift = np.broadcast_to(np.ravel(piece.shift), T.shape[0])
        T, shift = T[np.isfinite(shift)].tocoo(), shift[np.isfinite(shift)]
        m, ends = len(shift), [float(end) for end in (piece.lower, piece.upper) if np.isfinite(end)]
        i, j, values, each = T.row, T.col, T.data, np.arange(m)
        if piece.curvature:
            i, j, values = np.r_[i, each], np.r_[j, len(c) + each], np.r_[values, -np.ones(m)]
            c, bends = np.r_[c, np.zeros(m)], np.r_[bends, np.full(m, 1 / piece.curvature)]
        if len(ends) == 2:  # a variable above both lines, in the units of r
            unit = max(map(abs, ends)) or 1.0
            entries += [(top + k * m + each, len(c) + each, -np.ones(m)) for k in (0, 1)]
            c, bends, slopes = (
                np.r_[c, np.full(m, unit)],
                np.r_[bends, np.zeros(m)],
                [end / unit for end in ends],
            )
        else:  # an infinite bound keeps r to the other side
            c, slopes = (
                c + sum(ends) * np.bincount(j, values, len(c)),
                [-1.0 if piece.upper < np.inf else 1.0],
            )
        for slope in slopes:
            entries.append((top + i, j, slope * values))
            b.append(slope * shift)
            top += m
        cones.append((clarabel.NonnegativeConeT if ends else clarabel.ZeroConeT)(m * len(slopes)))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    A = sp.coo_array((values, (rows, columns)), shape=(top, len(c)))
    A.eliminate_zeros()
    return _written(size, c, bends, A, np.concatenate(b), cones)


def _from_cvxpy(atom: Atom, shape: tuple[int, ...]) -> ConeForm:
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
    from scipy.sparse.csgraph import connected_components

    z = cp.Variable(math.prod(shape))
    form, present = atom.cvxpy(cp.reshape(z, shape, order="C")), np.zeros(z.size) @ z
    problem = (
        cp.Problem(cp.Minimize(present), form) if atom.is_set else cp.Problem(cp.Minimize(present + form))
    )
    backend = cp.SCIPY_CANON_BACKEND if len(shape) > 2 else None  # the default would warn, and do the same
    data = problem.get_problem_data("CLARABEL", canon_backend=backend, solver_opts={})[0]
    m, n = len(data["b"]), len(data["c"])
    A, P = sp.coo_array(data["A"]), sp.coo_array(sp.triu(data.get("P", sp.coo_array((n, n)))))
    A.eliminate_zeros()
    argument = data[cp.settings.PARAM_PROB].var_id_to_col[z.id] + np.arange(z.size)
    cone = n + _cones(data["dims"])
    graph = sp.coo_array((np.ones(A.nnz), (A.col, cone[A.row])), (n + m, n + m))
    label = connected_components(graph, directed=False)[1]
    connected, cones = np.isin(label, label[argument]), dims_to_solver_cones(data["dims"])
    return ConeForm(data["c"], P, A, data["b"], cones, argument, connected[:n], connected[cone])


def _cones(dims: Any) -> np.ndarray:
    """For each row of a cone program, the number of its cone. A cone's rows must share one unit."""
    sizes = [1] * (dims.zero + dims.nonneg) + list(dims.soc) + [k * (k + 1) // 2 for k in dims.psd]
    sizes += [3] * (dims.exp + len(dims.p3d)) + [len(alpha) + 1 for alpha in getattr(dims, "pnd", ())]
    return np.repeat(np.arange(len(sizes)), np.array(sizes, dtype=int))
