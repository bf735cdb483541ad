"""Choose a method for the error bars of a fit, or say why none applies."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.linalg.linear import MAX_ENTRIES
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.squares import residuals
from apsmodel.uncertainty.active import KinkError
from apsmodel.uncertainty.bootstrap import Refits, bootstrap
from apsmodel.uncertainty.determined import flat_along
from apsmodel.uncertainty.fit import Fit
from apsmodel.uncertainty.formulas import Spread, curvature, least_squares
from apsmodel.uncertainty.report import Uncertainty
from apsmodel.uncertainty.rows import Rows

LEAST_SQUARES, LIKELIHOOD, SANDWICH, BOOTSTRAP = METHODS = (
    "least-squares",
    "likelihood",
    "sandwich",
    "bootstrap",
)
MAX_UNKNOWNS = 5_000  # the covariance is dense, and is found by a factorisation
_AT_ZERO = 1e-8  # how near a solver may leave an unknown to a bound of zero


def estimate(fit: Fit, method: str, refits: Refits) -> Uncertainty:
    """The error bars by one of `METHODS`, or by "auto"."""
    rows = Rows(fit.loss, fit.structure.layout)
    if sum(rows.counts) * fit.x.size > MAX_ENTRIES:
        raise ModelError(
            f"Error bars need a dense matrix of {sum(rows.counts):,} rows by {fit.x.size:,} unknowns, and "
            f"the limit is {MAX_ENTRIES:,} entries. Fit a sample of the rows."
        )
    residual = residuals(rows.terms, Assumptions(), or_norm=True)
    chosen = method
    if method == "auto":
        chosen = LEAST_SQUARES if residual is not None else SANDWICH if fit.smooth else BOOTSTRAP
    if reason := _objection(chosen, fit, rows, residual is not None):
        others = [f'"{name}"' for name in METHODS if not _objection(name, fit, rows, residual is not None)]
        asked = "No method for error bars" if method == "auto" else f'method="{method}"'
        verb = "applies by default" if others else "applies"
        raise ModelError(
            f"{asked} {verb if method == 'auto' else 'does not apply'}: {reason}."
            + f" What does: {', '.join(others)}." * bool(others)
            + " The objective must then be a negative log-likelihood." * (others == [f'"{LIKELIHOOD}"'])
        )
    spread: Spread | None = None
    try:
        if chosen == LEAST_SQUARES and residual is not None:
            spread = least_squares(fit, residual)
        elif chosen != BOOTSTRAP:
            spread = curvature(fit, rows, robust=chosen == SANDWICH)
    except KinkError:
        if method != "auto" or _objection(BOOTSTRAP, fit, rows, False):
            raise
    if spread is None:
        chosen, spread = BOOTSTRAP, bootstrap(fit, rows, refits)
    if chosen in (SANDWICH, BOOTSTRAP) and (term := rows.unexplained()) is not None:
        note = (
            f"The term {term.expression()} has no rows, and was held fixed. If it sums data, these errors "
            f'are too small: write it inside the sum over rows, or use method="{LIKELIHOOD}"'
        )
        warnings.warn(f"{note}.", stacklevel=4)
        spread = replace(spread, account=f"{spread.account}. {note}")
    stderr = np.sqrt(np.diag(spread.covariance))
    stderr[spread.pinned & (np.abs(fit.x) < _AT_ZERO)] = np.inf  # it has no size to measure a move by
    undetermined = spread.undetermined | flat_along(fit, stderr)
    return Uncertainty(fit, chosen, spread, undetermined)


def _objection(method: str, fit: Fit, rows: Rows, squares: bool) -> str:
    """Why the method does not apply, or nothing."""
    loss = fit.structure.objective
    if method == LEAST_SQUARES:
        return "" if squares else f"{loss} is not a sum of squares"
    if method != BOOTSTRAP and not fit.smooth:
        return f"{loss} is not smooth"
    if method == LIKELIHOOD:
        return ""
    if not rows.counts:
        advice = " If a function hides them, write its residuals as Residual(c) inside an atom" * (
            not fit.exact
        )
        return f"{loss} is not a sum over rows of data" + "." * bool(advice) + advice
    if (term := rows.precomputed()) is not None:
        return (
            f"the term {term.node} has no rows, and may be a sum over the data that was taken beforehand. "
            "Write y @ (X @ b) in place of y @ X @ b, or a true penalty as (c * b).sum()"
        )
    return ""
