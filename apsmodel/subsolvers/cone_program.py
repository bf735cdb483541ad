"""A subproblem as one cone program, scaled and solved by Clarabel."""

from __future__ import annotations

import threading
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
from apsmodel.subsolvers.subproblem import Solution, Subproblem

_BRIEF, _BRIEF_SIDE = 5000, 20  # Clarabel is done in a second with this many entries, and matrices this wide
NAME = "cvxpy"
PRECISION = 1e-10  # the share of the objective's scale that it claims to resolve
_SHORT = 4  # a row of this many entries may be copied into each row that reads its link
# Pushed past what rounding allows, Clarabel ends on a worse iterate than it had. A looser run stops in time.
# Its own rescaling helps about as often as it hurts, so the runs take turns with and without it.
_TOLERANCES = (1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6)
_INFEASIBLE = {"PrimalInfeasible", "AlmostPrimalInfeasible"}


def violations(subproblem: Subproblem, step: Array) -> Array:
    """How far each term's argument is outside its set after the step: zero for other atoms."""
    return np.array(
        [t.atom.violation(t.argument(step)) if isinstance(t.atom, Set) else 0.0 for t in subproblem.terms]
    )


def _is_outside(subproblem: Subproblem) -> bool:
    """Whether the centre misses a set by more than rounding. If not, the sets do have a common point."""
    sizes = np.array([np.abs(term.offset).max() for term in subproblem.terms])
    return bool((violations(subproblem, 0 * subproblem.gradient) > 1e-11 * sizes).any())


def diagonal(subproblem: Subproblem) -> Array:
    """The proximal term's Hessian."""
    metric = np.ones(subproblem.gradient.size) if subproblem.metric is None else subproblem.metric
    return metric / subproblem.gamma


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


class ConeProgram:
    """The subproblem as a cone program: the step, then each atom's form, linked by J s - z == -offset.

    The links are the first rows, and their dual variables are the multipliers.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem, terms, n = subproblem, subproblem.terms, subproblem.gradient.size
        self.forms = forms = [cone_form(term.atom, term.shape) for term in terms]
        self.matrices = [_entries(term.matrix) for term in terms]
        self.links = np.cumsum([0, *(term.offset.size for term in terms)])
        self.c = np.concatenate(
            [subproblem.gradient, *(t.weight * f.c for t, f in zip(terms, forms, strict=True))]
        )
        self.b = np.concatenate([np.zeros(0), *(-term.offset for term in terms), *(form.b for form in forms)])
        self.cones = [cone for form in forms for cone in form.cones]
        self.arguments = [np.zeros(0, int)]  # the column of each link's z
        A, P = [_entries(np.zeros((0, n)))], [(np.arange(n), np.arange(n), diagonal(subproblem))]
        if subproblem.curvature is not None:
            i, j, values = _entries(subproblem.curvature)
            P.append((np.minimum(i, j), np.maximum(i, j), np.where(i == j, values, values / 2)))
        top, left = self.links[-1], n
        for term, form, (i, j, values), link in zip(terms, forms, self.matrices, self.links, strict=False):
            own = np.arange(term.offset.size)
            A += [(link + i, j, values), (link + own, left + form.argument, np.full(own.size, -1.0))]
            self.arguments.append(left + form.argument)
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
        import clarabel

        size, terms = self.size(length), self.subproblem.terms
        columns, links, rows = [length], [np.zeros(0)], []
        for term, form, (i, j, values) in zip(terms, self.forms, self.matrices, strict=True):
            response = np.bincount(i, np.abs(values) * length[j], 1).max() / length.size**0.5
            unit = max(np.abs(term.offset).max(), response) or 1.0
            columns.append(np.where(form.columns, unit, 1.0))
            links.append(np.full(term.offset.size, 1 / unit))
            rows.append(np.where(form.rows, 1 / unit, 1.0))
        across, down = np.concatenate(columns), np.concatenate(links + rows)
        P, A = _scaled(self.P, across / size, across), _scaled(self.A, down, across)
        statuses, best = [], _Answer("", np.inf, across, down)
        brief = A.nnz + P.nnz < _BRIEF
        lean = _Unlinked(
            P, across * self.c / size, A, down * self.b, np.concatenate(self.arguments), not brief
        )
        cones = [clarabel.ZeroConeT(lean.links), *self.cones]
        # On a large program the last digits cost a second run, and are lost in the sum of the rows' errors.
        for turn, tolerance in enumerate(_TOLERANCES if brief else _TOLERANCES[1:]):
            if best.error <= tolerance:
                break
            answer = lean.restored(_clarabel(*lean.data, cones, turn % 2 == 0, tolerance))
            statuses.append(answer.status)
            best = answer if answer.error < best.error else best
        if best.error <= _TOLERANCES[-1]:
            step, multipliers = best.x[: length.size], np.split(best.y * down * size, self.links[1:])[:-1]
            gap = size * max(2 * best.gap, best.error, 10 * _TOLERANCES[0])
            return Solution(step * length, gap, multipliers, NAME, precision=PRECISION)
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
    gap: float = 0.0  # the absolute gap, with each residual charged at the size of its variable


class _Unlinked:
    """A program with z = offset + J s substituted for each link where that adds few entries."""

    def __init__(self, P: sp.csc_array, c: Array, A: sp.csc_array, b: Array, z: Array, wanted: bool) -> None:
        self.data, self.links, self.gone = (P, c, A, b), len(z), np.zeros(0, int)
        if not wanted:
            return
        rows, self.P, self.c, self.A = A.tocsr(), P + sp.triu(P, 1).T, c, A
        once = (np.diff(A.indptr)[z] <= 2) & (np.diff(self.P.tocsc().indptr)[z] == 0)
        self.gone = gone = np.flatnonzero(once | (np.diff(rows.indptr)[: len(z)] <= _SHORT + 1))
        self.z, self.links, self.kept = z[gone], len(z) - len(gone), np.delete(np.arange(len(b)), gone)
        # Each link's own entry is -1, so adding its row to the identity's cancels z.
        place = sp.csr_array((np.ones(len(gone)), (self.z, gone)), shape=(len(c), len(b)))
        self.E = (sp.eye_array(len(c)) + place @ rows).tocsc()[:, np.delete(np.arange(len(c)), self.z)]
        self.e, rest = -(place @ b), rows[self.kept]
        lean = sp.csc_array(sp.triu(self.E.T @ self.P @ self.E))
        self.data = (
            lean,
            self.E.T @ (c + self.P @ self.e),
            (rest @ self.E).tocsc(),
            b[self.kept] - rest @ self.e,
        )

    def restored(self, answer: _Answer) -> _Answer:
        """The answer in the whole program's variables."""
        if not len(self.gone):
            return answer
        x, y = self.E @ answer.x + self.e, np.zeros(self.A.shape[0])
        y[self.kept] = answer.y
        y[self.gone] = (self.c + self.P @ x + self.A.T @ y)[self.z]
        return answer._replace(x=x, y=y)


def _clarabel(
    P: sp.csc_array, c: Array, A: sp.csc_array, b: Array, cones: list[object], rescale: bool, tolerance: float
) -> _Answer:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.equilibrate_enable = False, rescale
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.iterative_refinement_abstol = settings.iterative_refinement_reltol = tolerance / 1e3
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
    x, y, s = np.array(found.x), np.array(found.z), np.array(found.s)
    dual = c + P @ x + P.T @ x - P.diagonal() * x + A.T @ y
    charged = abs(y @ s) + np.abs(dual) @ np.maximum(np.abs(x), 1.0) + np.abs(A @ x + s - b) @ np.abs(y)
    return _Answer(str(found.status), error, x, y, float(charged))
