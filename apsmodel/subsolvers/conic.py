"""Any convex subproblem, through CVXPY."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Set
from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import diagonal_of
from apsmodel.linalg.linear import Array, Selection
from apsmodel.scheme import deadline
from apsmodel.subsolvers.cone_forms import cone_form
from apsmodel.subsolvers.piecewise import check_sets
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem

_BRIEF, _BRIEF_SIDE = 5000, 20  # Clarabel is done in a second with this many entries, and matrices this wide
_PASSES = 4  # solves that may go to finding the size of the step


# Pushed past what rounding allows, Clarabel ends on a worse iterate than it had. A looser run stops in time.
# Its own rescaling helps about as often as it hurts, so the runs take turns with and without it.
_TOLERANCES = (1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6)
_INFEASIBLE = {"PrimalInfeasible", "AlmostPrimalInfeasible"}


class Cvxpy:
    """Solves any convex subproblem whose atoms have a CVXPY form, with Clarabel."""

    name = "cvxpy"

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        for term in subproblem.terms:
            name = term.name
            if term.atom.weak_convexity > 0:
                return f"{name} is not convex"
            if not term.atom.offers("cvxpy"):
                return f"{name} has no CVXPY form"
        return None

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem to the conic solver's tolerance, whatever accuracy is asked."""
        with np.errstate(all="ignore"):
            check_sets(subproblem.terms)
            program = _Program(subproblem)
            length = _step_length(subproblem)
            best = program.solve(length)
            for _ in range(_PASSES - 1):
                ratio = max(np.abs(best.step / length).max(), 1e-8)
                if ratio < 30 and program.size(ratio * length) > 1e-2 * program.size(length):
                    break
                try:
                    again = program.solve(ratio * length)
                except SubsolverError:
                    break
                if again.gap >= best.gap or np.abs(again.step / length).max() > 1e3 * ratio:
                    break
                best, length = again, ratio * length
            return _sharpened(subproblem, best)


def _violations(subproblem: Subproblem, step: Array) -> Array:
    """How far each term's argument is outside its set after the step: zero for other atoms."""
    return np.array(
        [t.atom.violation(t.argument(step)) if isinstance(t.atom, Set) else 0.0 for t in subproblem.terms]
    )


def _is_outside(subproblem: Subproblem) -> bool:
    """Whether the centre misses a set by more than rounding. If not, the sets do have a common point."""
    sizes = np.array([np.abs(term.offset).max() for term in subproblem.terms])
    return bool((_violations(subproblem, 0 * subproblem.gradient) > 1e-11 * sizes).any())


def _diagonal(subproblem: Subproblem) -> Array:
    """The proximal term's Hessian."""
    metric = np.ones(subproblem.gradient.size) if subproblem.metric is None else subproblem.metric
    return metric / subproblem.gamma


def _step_length(subproblem: Subproblem) -> Array:
    """A guess at the size of each entry of the step, in any units."""
    stiffness = _diagonal(subproblem)
    if subproblem.curvature is not None:
        stiffness = stiffness + diagonal_of(subproblem.curvature)
    values, violations = [], []
    for term in subproblem.terms:
        z = term.offset.reshape(term.shape)
        if isinstance(term.atom, Set):
            projects = term.atom.offers("prox")
            distance = np.linalg.norm(z - term.atom.prox(z, 1.0)) if projects else term.atom.violation(z)
            violations.append((term.matrix, distance))
        elif z.any() and np.isfinite(value := term.weight * max(abs(term.atom.value(y)) for y in (z, -z))):
            values.append((term, value))
    energy = sum(value for _, value in values)
    for term, value in values:
        # A term that changes by its own value when its argument does. One that is all but zero says nothing.
        if value > 1e-4 * energy:
            stiffness = stiffness + linear.column_squares(term.matrix) * (value / (term.offset @ term.offset))
    energy += subproblem.gradient**2 @ (1 / stiffness)
    for matrix, violation in violations:
        if violation and (ease := (linear.column_squares(matrix) / stiffness).max()):
            energy += violation**2 / ease
    return np.sqrt((energy or 1.0) / stiffness)


def _sharpened(subproblem: Subproblem, solution: Solution) -> Solution:
    """The best of the step, the zero step and the step that the multipliers imply.

    When gamma is small the multipliers are accurate although the step is lost in the tolerance.
    """
    force = subproblem.gradient.copy()
    for term, multiplier in zip(subproblem.terms, solution.multipliers, strict=True):
        force += linear.rmatvec(term.matrix, multiplier)
    if subproblem.curvature is not None:
        force += subproblem.curvature @ solution.step
    allowed, steps = _violations(subproblem, solution.step), [solution.step]
    for step in (-force / _diagonal(subproblem), 0 * force):
        if np.isfinite(step).all() and (_violations(subproblem, step) <= allowed).all():
            steps.append(step)
    step = min(steps, key=lambda s: subproblem.proximal(s) - subproblem.decrease(s))
    return replace(solution, step=step)


def _entries(J: linear.Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries that are not zero."""
    if isinstance(J, Selection):
        return np.arange(J.shape[0]), J.index, J.factors
    if sp.issparse(J):
        J = J.tocoo()
        return J.row, J.col, J.data
    rows, columns = np.nonzero(J := linear.dense(J))
    return rows, columns, J[rows, columns]


def _assembled(blocks: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> sp.csc_array:
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    return sp.csc_array((values, (rows, columns)), shape=shape)


class _Program:
    """The subproblem as a cone program: the step, then each atom's form, linked by J s - z == -offset.

    The links are the first rows, and their dual variables are the multipliers.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        import clarabel

        self.subproblem, terms, n = subproblem, subproblem.terms, subproblem.gradient.size
        self.forms = forms = [cone_form(term.atom, term.shape) for term in terms]
        self.matrices = [_entries(term.matrix) for term in terms]
        self.links = np.cumsum([0, *(term.offset.size for term in terms)])
        self.c = np.concatenate(
            [subproblem.gradient, *(t.weight * f.c for t, f in zip(terms, forms, strict=True))]
        )
        self.b = np.concatenate([np.zeros(0), *(-term.offset for term in terms), *(form.b for form in forms)])
        self.cones = [clarabel.ZeroConeT(self.links[-1]), *(cone for form in forms for cone in form.cones)]
        A, P = [_entries(np.zeros((0, n)))], [(np.arange(n), np.arange(n), _diagonal(subproblem))]
        if subproblem.curvature is not None:
            i, j, values = _entries(subproblem.curvature)
            P.append((np.minimum(i, j), np.maximum(i, j), np.where(i == j, values, values / 2)))
        top, left = self.links[-1], n
        for term, form, (i, j, values), link in zip(terms, forms, self.matrices, self.links, strict=False):
            own = np.arange(term.offset.size)
            A += [(link + i, j, values), (link + own, left + form.argument, np.full(own.size, -1.0))]
            A.append((top + form.A.row, left + form.A.col, form.A.data))
            P.append((left + form.P.row, left + form.P.col, term.weight * form.P.data))
            top, left = top + len(form.b), left + len(form.c)
        self.A, self.P = _assembled(A, (top, left)), _assembled(P, (left, left))
        if not all(map(linear.is_finite, (self.A, self.P, self.c, self.b[: self.links[-1]]))):
            raise SubsolverError("The subproblem holds NaN or inf.")

    def size(self, length: Array) -> float:
        """The size of the objective's parts over steps of this length."""
        subproblem = self.subproblem
        parts = [subproblem.proximal(length), np.abs(subproblem.gradient * length).max()]
        if subproblem.curvature is not None:
            parts.append((diagonal_of(subproblem.curvature) * length**2).max())
        for term in subproblem.terms:
            if not term.atom.is_set:
                arguments = (term.argument(length), term.argument(-length), -term.argument(0 * length))
                values = [term.atom.value(z) for z in arguments]
                parts += [term.weight * abs(value) for value in values if np.isfinite(value)]
        return float(max(parts))

    def solve(self, length: Array) -> Solution:
        """Solve with the step measured in this length, and each term's variables in its argument's unit."""
        size, terms = self.size(length), self.subproblem.terms
        columns, links, cones = [length], [np.zeros(0)], []
        for term, form, (i, j, values) in zip(terms, self.forms, self.matrices, strict=True):
            response = np.bincount(i, np.abs(values) * length[j], 1).max() / length.size**0.5
            unit = max(np.abs(term.offset).max(), response) or 1.0
            columns.append(np.where(form.columns, unit, 1.0))
            links.append(np.full(term.offset.size, 1 / unit))
            cones.append(np.where(form.rows, 1 / unit, 1.0))
        across, down = np.concatenate(columns), np.concatenate(links + cones)
        P, A = _scaled(self.P, across / size, across), _scaled(self.A, down, across)
        statuses, best = [], _Answer("", np.inf, across, down)
        for turn, tolerance in enumerate(_TOLERANCES):
            if best.error <= tolerance:
                break
            answer = _clarabel(
                P, across * self.c / size, A, down * self.b, self.cones, turn % 2 == 0, tolerance
            )
            statuses.append(answer.status)
            best = answer if answer.error < best.error else best
        if best.error <= _TOLERANCES[-1]:
            step, multipliers = best.x[: length.size], np.split(best.y * down * size, self.links[1:])[:-1]
            # The solver's residuals are the largest of any row, and errors add up over the rows.
            scale = size * max(1.0, np.abs(step).max()) ** 2 * (10 + (length.size + self.links[-1]) ** 0.5)
            return Solution(
                step * length,
                max(best.error, _TOLERANCES[0]) * scale,
                multipliers,
                Cvxpy.name,
                precision=1e-10,
            )
        # The proximal term rules out unboundedness, so "DualInfeasible" is a numerical failure like the rest.
        if _INFEASIBLE.intersection(statuses) and _is_outside(self.subproblem):
            raise InfeasibleError("The constraints have no point in common.")
        raise SubsolverError(f"Clarabel could not solve the subproblem ({statuses[-1]}).")


def _scaled(M: sp.csc_array, rows: Array, columns: Array) -> sp.csc_array:
    values = M.data * rows[M.indices] * np.repeat(columns, np.diff(M.indptr))
    return sp.csc_array((values, M.indices, M.indptr), shape=M.shape)


class _Answer(NamedTuple):
    """Clarabel's status, the largest of its relative gap and residuals, and its primal and dual variables."""

    status: str
    error: float
    x: Array
    y: Array


def _clarabel(
    P: sp.csc_array, c: Array, A: sp.csc_array, b: Array, cones: list[object], rescale: bool, tolerance: float
) -> _Answer:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.equilibrate_enable = False, rescale
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.iterative_refinement_abstol = settings.iterative_refinement_reltol = 1e-15
    solver = clarabel.DefaultSolver(P, c, A, b, cones, settings)

    def solve(abandoned: threading.Event) -> Any:
        solver.set_termination_callback(lambda _: abandoned.is_set())
        return solver.solve()

    deadline.check()
    semidefinite = (cone for cone in cones if isinstance(cone, clarabel.PSDTriangleConeT))
    # A semidefinite cone is a dense block of the Newton system, however few entries A has.
    brief = A.nnz + P.nnz < _BRIEF and not any(cone.dim > _BRIEF_SIDE for cone in semidefinite)
    found = solver.solve() if brief else deadline.interruptible(solve)
    gap = abs(found.obj_val - found.obj_val_dual) / max(abs(found.obj_val), 1.0)  # NaN for a certificate
    error = float(np.max([gap, found.r_prim, found.r_dual]))
    return _Answer(str(found.status), error, np.array(found.x), np.array(found.z))
