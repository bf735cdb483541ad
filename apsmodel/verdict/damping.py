"""The proximal term of the certificate: as light as the subsolver allows, and the same in any units.

Unknown j has the weight μ (F_j² / scale + H_jj). F_j is the size of the forces that cancel in coordinate j
of the optimality conditions, and H_jj is the curvature there. With no curvature, a residual r then promises
the decrease scale (r_j / F_j)² / μ.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import diagonal_of
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.objective import Point
from apsmodel.steps.curvature import DENSE
from apsmodel.steps.rounding import CLEAR, EPS
from apsmodel.steps.trial import ModelStepper, Trial
from apsmodel.subsolvers.subproblem import Subproblem, Term
from apsmodel.verdict.tolerances import Tolerances

LEAST = 1e-14  # μ for a direct solve
_USUAL = 1e-6  # μ for other subsolvers, and the most at which a point that they can solve may pass
_LADDER = (LEAST, 1e-10, _USUAL, 1e-4, 1e-2)
_SPREAD = 1e4  # with one γ for all unknowns, the most by which the lightest may overrule the median


def is_balanced(stepper: ModelStepper, trial: Trial, tolerances: Tolerances) -> bool:
    """Whether the trial's multipliers leave a residual that would promise nothing under this damping."""
    subproblem = trial.subproblem
    assert subproblem is not None
    forces = (
        linear.rmatvec(term.matrix, u) for term, u in zip(subproblem.terms, trial.multipliers, strict=True)
    )
    squares = sum(forces, subproblem.gradient) ** 2
    if not squares.any():
        return True
    scale = tolerances.local_scale(trial)
    allowed = (
        2 * _least(stepper, trial) * max(CLEAR * max(EPS, trial.precision) * scale, tolerances.enough(trial))
    )
    weights = subproblem.gradient**2 / scale
    if trial.claim and subproblem.curvature is not None:  # a Newton run's own, which is exact
        weights = weights + diagonal_of(subproblem.curvature)
    pairs = sorted(
        zip(subproblem.terms, trial.multipliers, strict=True), key=lambda p: linear.entries(p[0].matrix)
    )
    for term, u in pairs:  # the cheap terms may be enough, and save a pass over the data
        if np.divide(squares, weights, where=squares > 0, out=np.zeros_like(squares)).sum() <= allowed:
            return True
        weights = weights + _weights(term, u * u, scale)
    return bool(np.divide(squares, weights, where=squares > 0, out=np.zeros_like(squares)).sum() <= allowed)


def ladder(
    stepper: ModelStepper, point: Point, witness: Trial, B: Matrix | None, tolerances: Tolerances
) -> Iterator[tuple[float, Array | None, bool]]:
    """γ and the metric for each μ, least first, and whether it is only for a subsolver that has failed."""
    plain, scale = stepper.subproblem(point, 1.0, B), tolerances.local_scale(witness)
    weights = plain.gradient**2 / scale + (0.0 if B is None else B.diagonal())
    for term, u in zip(plain.terms, witness.multipliers, strict=True):
        # A row that is slack now may hold the step, with a multiplier like the others.
        uniform = not (term.atom.is_set or term.atom.smooth) and u.size
        weights = weights + _weights(term, np.full(u.size, (u * u).max()) if uniform else u * u, scale)
    own = np.ones(len(weights)) if plain.metric is None else plain.metric
    known = (weights > 0) & np.isfinite(weights)
    ratios = own[known] / weights[known] if known.any() else np.full(1, witness.gamma)
    typical = float(np.median(ratios))
    metric: Array | None
    if len(weights) <= DENSE and _takes_any_metric(plain):
        gamma, metric = typical, np.where(known, weights * typical, own)
    else:
        gamma, metric = min(float(ratios.max()), _SPREAD * typical), plain.metric
    least = LEAST if stepper.route.first(plain) == "closed-form" else _USUAL
    for mu in _LADDER:
        if mu >= least:
            yield float(np.clip(gamma / mu, 1e-150, 1e150)), metric, mu > _USUAL


def _least(stepper: ModelStepper, trial: Trial) -> float:
    assert trial.subproblem is not None
    direct = trial.subsolver == "closed-form" and any(term.atom.smooth for term in trial.subproblem.terms)
    return LEAST if direct else _USUAL


def _weights(term: Term, squares: Array, scale: float) -> Array:
    """The term's share of F² / scale + H, for these squared multipliers."""
    rows = squares / scale
    if term.atom.smooth and (bend := term.atom.hessian_diagonal(term.offset.reshape(term.shape))) is not None:
        rows = rows + term.weight * bend.ravel()
    return linear.column_squares(term.matrix, rows)


def _takes_any_metric(subproblem: Subproblem) -> bool:
    """A prox that couples entries needs one step size for all of them."""
    return all(not t.direct or t.atom.separable or t.atom.offers("pieces") for t in subproblem.terms)
