"""Exact zeros and bounds, from a subsolver that only comes near them.

At a solution, an atom's argument z is its own prox after a move along its multiplier u. Near one, that prox
lands exactly on a kink or a bound wherever z is closer to it than u is to letting go.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from apsmodel.atoms import Box, Set
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array
from apsmodel.subsolvers.proximal import EPS, Stage
from apsmodel.subsolvers.subproblem import Solution, Subproblem

_REACHES = (1.0, 1e-3, 1e-6)  # of the move along u. A shorter one spares entries that are small but not zero
_ROUNDING = 256 * EPS  # the share of a size that a sum of many errors of rounding comes to
_FEASIBLE = 1e-12  # the share of its argument's size by which a set may be missed


def snapped(subproblem: Subproblem, solution: Solution) -> Solution:
    """The solution with such entries moved onto their kinks, if that costs no more than its own error."""
    stages = [
        Stage(k, term, subproblem.center)
        for k, term in enumerate(subproblem.terms)
        if term.direct and term.weight and not term.atom.smooth and term.atom.offers("prox")
    ]
    if not stages:
        return solution
    step, terms = solution.step, subproblem.terms
    size = np.abs(subproblem.center) + np.abs(step)
    scale = float(np.abs(subproblem.gradient) @ size)
    scale += sum(
        float(np.abs(u) @ np.abs(t.offset)) for t, u in zip(terms, solution.multipliers, strict=True)
    )
    scale += sum(float(np.abs(solution.multipliers[s.position]) @ np.abs(s.argument(step))) for s in stages)
    before = None
    for reach in _REACHES:
        new = step.copy()
        for stage in stages:
            _snap(stage, new, solution.multipliers[stage.position], scale, reach)
        if (np.abs(new - step) <= _ROUNDING * size).all():
            return replace(solution, step=new)
        before = before or subproblem.proximal(step) - subproblem.decrease(step)
        rise = subproblem.proximal(new) - subproblem.decrease(new) - before
        error = min(solution.gap, solution.nearby, abs(before) / 10)
        cheap = rise <= max(error, max(solution.precision, _ROUNDING) * scale)
        if cheap and _holds(subproblem, step, new, max(solution.precision, _FEASIBLE) * size):
            rise = max(rise, 0.0)
            return replace(solution, step=new, gap=solution.gap + rise, nearby=solution.nearby + rise)
    return solution


def _snap(stage: Stage, step: Array, u: Array, scale: float, reach: float) -> None:
    z, atom = stage.argument(step), stage.term.atom
    width = max(float(np.abs(z).max()), float(np.abs(stage.term.offset).max()))
    force = max(float(np.abs(u).max()), scale / (width * len(z))) if width else 0.0
    if not 0 < force < np.inf or atom.weak_convexity:
        return
    stride = reach * width / force
    pushed = z + stride * u
    rest = stage.prox(pushed, stride * stage.term.weight)
    step[stage.index] = np.where(
        rest != pushed if isinstance(atom, Box) else rest == 0, stage.entries(rest), step[stage.index]
    )


def _holds(subproblem: Subproblem, old: Array, new: Array, slack: Array) -> bool:
    """Whether each set holds as well after the new step as after the old, or to within this slack in x."""
    for term in subproblem.terms:
        if isinstance(term.atom, Set) and (violation := term.atom.violation(term.argument(new))):
            allowed = 2 * term.atom.violation(term.argument(old))
            if violation > allowed and violation > linear.magnitudes(term.matrix, slack).max():
                return False
    return True
