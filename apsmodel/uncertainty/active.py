"""The constraints that hold a solution in place, and the directions that they leave free."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from apsmodel.atoms import Atom, Ball, Sphere
from apsmodel.errors import ModelError
from apsmodel.language.expression import SMOOTH, Comparison, Expr, evaluate, walk
from apsmodel.language.nodes import as_expr
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.uncertainty.fit import Fit

_NEGLIGIBLE = 1e-6  # a slack or a multiplier, in units in which a standard error is about 1/√rows
_ROUNDING = 1e-9  # a slack, against the sizes of the terms in it
_DEPENDENT = 1e-10  # the least singular value of normals that count as independent
_PROBE = 1e-6  # the share of each unknown by which the solution is moved to see whether it is on a kink


class KinkError(ModelError):
    """The solution lies on a kink or a curved face of a constraint, where no formula holds."""


@dataclass(frozen=True)
class Active:
    """The constraints that bind.

    Attributes
    ----------
    free : ndarray
        A basis of the directions that keep them, orthonormal in the scaled unknowns.
    bends : list
        Pairs of an expression and its multipliers, whose sum is their share of the Lagrangian.
    """

    free: Array
    bends: list[tuple[Expr, Array]]

    @property
    def pinned(self) -> Array:
        """Which unknowns cannot move at all."""
        return np.linalg.norm(self.free, axis=1) < np.sqrt(_DEPENDENT)


def binding(fit: Fit, scale: Array, gradient: Array, size: float) -> Active:
    """The equalities, and the inequalities that are tight and have a multiplier.

    In the unknowns times `scale`, the loss has a curvature of about 1, and its terms add up to `size`.
    """
    sides, normals, firm = [], [np.zeros((0, fit.x.size))], [np.zeros(0, bool)]
    for source, g, equality in _conditions(fit):
        if g is None:
            _check_inactive(fit, source)
            continue
        value, J = fit.jacobian(g)
        lengths = np.linalg.norm(J / scale, axis=1)
        reach = _NEGLIGIBLE * np.minimum(np.sqrt(size) * lengths, np.abs(J) @ np.maximum(fit.sizes, 1.0))
        reach += _ROUNDING * (np.abs(J) @ np.abs(fit.x))
        rows = np.flatnonzero(np.isfinite(value) & (lengths > 0) & (equality | (value >= -reach)))
        if rows.size and g.degree > SMOOTH:
            _check_differentiable(fit, source, g, rows, J)
        sides.append((g, rows, lengths[rows]))
        normals.append(J[rows] / scale / lengths[rows, None])
        firm.append(np.full(rows.size, equality))
    A, equalities = np.vstack(normals), np.concatenate(firm)
    multipliers = np.linalg.lstsq(A.T, -gradient / scale, rcond=_DEPENDENT)[0]
    # A bound that the loss does not press on is touched by chance, as when it has no say about that unknown.
    held = equalities | (np.abs(multipliers) > _NEGLIGIBLE * np.sqrt(size))
    bends, shares = [], np.split(multipliers, np.cumsum([rows.size for _, rows, _ in sides]))
    for (g, rows, lengths), share in zip(sides, shares, strict=False):
        if rows.size and g.degree >= SMOOTH:
            bends.append((g.ravel()[rows], share / lengths))
    return Active(_tangents(A[held]), bends)


def equalities(fit: Fit, scale: Array) -> Active:
    """The equalities alone."""
    found = [fit.jacobian(g)[1] / scale for _, g, equality in _conditions(fit) if g is not None and equality]
    A = np.vstack([np.zeros((0, fit.x.size)), *found])
    lengths = np.linalg.norm(A, axis=1)
    return Active(_tangents(A[lengths > 0] / lengths[lengths > 0, None]), [])


def _tangents(normals: Array) -> Array:
    return scipy.linalg.null_space(normals, _DEPENDENT) if len(normals) else np.eye(normals.shape[1])


def _conditions(fit: Fit) -> Iterator[tuple[Expr, Expr | None, bool]]:
    """Each constraint, as g <= 0 or with a flag g == 0. g is None for a set that has no such form."""
    terms = [node for node in walk([fit.structure.objective]) if isinstance(node, Atom) and node.is_set]
    source: Any
    for source in (*fit.structure.constraints, *terms):
        if not any(arg.degree for arg in source.args):
            continue
        if isinstance(source, Comparison):
            left, right = source.args
            yield source, right - left if source.relation == ">=" else left - right, source.relation == "=="
            continue
        atom, z = source.current(), source.args[0]
        if isinstance(atom, Sphere) or (isinstance(atom, Ball) and atom.norm == 2):
            yield source, (z**2).sum() - atom.radius**2, isinstance(atom, Sphere)
        elif (pieces := atom.pieces(z.shape)) is None:
            yield source, None, False
        else:
            for piece in pieces:
                g = _rows_of(piece.matrix, z.ravel()) - as_expr(piece.shift)
                above, below = np.all(piece.upper == np.inf), np.all(piece.lower == -np.inf)
                yield source, g if above else -g, bool(above and below)


def _rows_of(matrix: Any, z: Expr) -> Expr:
    if isinstance(matrix, linear.Selection):
        return z[matrix.index] * matrix.factors
    return z if matrix is None else as_expr((matrix if sp.issparse(matrix) else linear.dense(matrix)) @ z)


def _kink(source: Expr) -> KinkError:
    return KinkError(
        f"The solution lies on the edge of the constraint {source}, which is not smooth there. Use "
        'method="bootstrap", which keeps every constraint.'
    )


def _check_inactive(fit: Fit, atom: Any) -> None:
    for side in (_PROBE, -_PROBE):
        z = evaluate(atom.args, fit.structure.layout.split(fit.beside(side)))[0]
        if atom.violation(z) > _PROBE * _PROBE * np.abs(z).max():
            raise _kink(atom)


def _check_differentiable(fit: Fit, source: Expr, g: Expr, rows: Array, J: Array) -> None:
    for side in (_PROBE, -_PROBE):
        turn = np.abs(fit.jacobian(g, fit.beside(side))[1] - J)[rows].max(axis=1)
        if (turn > np.sqrt(_PROBE) * np.abs(J[rows]).max(axis=1)).any():
            raise _kink(source)
