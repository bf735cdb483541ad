"""Covariances in closed form, on the directions that the active constraints leave free."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from apsmodel.errors import ModelError
from apsmodel.language.expression import Expr
from apsmodel.linalg.linear import Array
from apsmodel.uncertainty.active import binding
from apsmodel.uncertainty.determined import ASIDE, FLAT, column_scale, involved, split_by_rank, unseen
from apsmodel.uncertainty.fit import Fit
from apsmodel.uncertainty.rows import Rows

# An eigenvalue of the scaled Hessian below this is zero: with exact derivatives, and with differences.
_NO_CURVATURE = {True: 1e-13, False: 1e-6}
_WEAK, _NO_PRODUCT = 1e-7, 1e-22  # those that are found again by products, and what is zero then
_SADDLE = -1e-4  # one below this is no rounding and no trace of an unfinished run


@dataclass(frozen=True)
class Spread:
    """What a method finds. The covariance means nothing for the unknowns that are `undetermined`."""

    covariance: Array
    undetermined: Array
    pinned: Array
    account: str
    dof: float = np.inf
    samples: Array | None = None


def least_squares(fit: Fit, residual: Expr) -> Spread:
    """s² (JᵀJ)⁻¹, from the singular values of J, which keep twice the digits of its square."""
    r, J = fit.jacobian(residual)
    _check_finite(J)
    if not (used := (r != 0) | J.any(axis=1)).all() and used.any():  # rows that a mask has left out
        r, J = r[used], J[used]
    scale = column_scale(J)
    active = binding(fit, scale, r @ J, float(r @ r))
    values, seen, null = split_by_rank(J / scale @ active.free, fit.exact)
    dof = r.size - values.size
    if dof < 1:
        raise ModelError(
            f"The {r.size} residuals are fitted exactly by the {fit.x.size} unknowns, so none is left to "
            "measure the noise. If its size is known, divide each residual by it, minimise half the sum of "
            'squares, and use method="likelihood".'
        )
    root, s = active.free @ seen / values / scale[:, None], np.sqrt(r @ r / dof)
    return Spread(
        s**2 * (root @ root.T),
        involved(active.free @ null, fit.exact),
        active.pinned,
        f"{r.size:,} residuals with s = {s:.4g}, and {dof:,} degrees of freedom",
        dof,
    )


def curvature(fit: Fit, rows: Rows, robust: bool) -> Spread:
    """H⁻¹ for the Hessian H of the Lagrangian or, if `robust`, H⁻¹ (Σ g gᵀ) H⁻¹ for the rows' scores g."""
    H = fit.hessian(fit.loss)
    _check_finite(H)
    scale = np.sqrt(np.abs(np.diag(H)))
    scale[scale == 0] = 1.0
    active = binding(fit, scale, fit.jacobian(fit.loss)[1][0], fit.point.size)
    H = H + sum(fit.hessian(g, multipliers) for g, multipliers in active.bends)
    free, undetermined = active.free, np.zeros(fit.x.size, bool)
    # A penalty's curvature is a prior's information to a likelihood, and is no information to a sandwich.
    if scored := bool(rows.counts and (robust or not rows.held)):
        null, undetermined = unseen(rows.scores(fit.beside(ASIDE)), free / scale[:, None], fit.exact)
        if null.size:
            free = free @ scipy.linalg.null_space((null * scale[:, None]).T @ free)
    values, vectors = np.linalg.eigh(free.T @ (H / scale / scale[:, None]) @ free)
    for k in np.flatnonzero(values < _SADDLE):
        move = np.abs(free @ vectors[:, k]) / scale / fit.sizes
        if -values[k] / move.max() ** 2 < FLAT * fit.point.size:  # a plateau, which the scaling magnified
            continue
        raise ModelError(
            "The solution is a saddle point: the objective curves downwards, mostly along "
            f"{fit.names[move.argmax()]}. Solve again from a start beside it."
        )
    curved = values > _NO_CURVATURE[fit.exact] * values.max(initial=1.0)
    if scored and fit.exact and not (curved.all() or active.bends):
        # The scores show that the data bear on these. Products keep the digits that forming H has lost.
        weak = values < _WEAK * values.max()
        moves = free @ vectors[:, weak] / scale[:, None]
        values[weak], turn = np.linalg.eigh(moves.T @ fit.hessian_times(moves))
        vectors[:, weak] = vectors[:, weak] @ turn
        curved = values > _NO_PRODUCT * values.max(initial=1.0)
    undetermined |= involved(free @ vectors[:, ~curved], fit.exact)
    root = free @ vectors[:, curved] / np.sqrt(values[curved]) / scale[:, None]
    account = "the objective is read as a negative log-likelihood"
    if robust:
        scores = rows.scores(fit.x)
        _check_finite(scores)
        # Terms with no rows balance the scores' mean, and do not vary from one sample to another.
        root = root @ ((scores - scores.mean(axis=0)) @ root).T
        account = f"HC0 over {len(scores):,} rows"
    return Spread(root @ root.T, undetermined, active.pinned, account)


def _check_finite(derivatives: Array) -> None:
    if not np.isfinite(derivatives).all():
        raise ModelError(
            'The derivatives are not finite at the solution, so no formula holds. Use method="bootstrap".'
        )
