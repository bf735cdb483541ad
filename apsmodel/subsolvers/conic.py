"""Any convex subproblem, through CVXPY."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel import linear
from apsmodel.atoms.base import Set
from apsmodel.linear import Array, Operator
from apsmodel.subsolvers.piecewise import check_sets
from apsmodel.subsolvers.subproblem import Accuracy, InfeasibleError, Solution, Subproblem, SubsolverError

_PASSES = 4  # solves that may go to finding the size of the step


def _clarabel(tolerance: float, reduced: float) -> tuple[str, dict[str, float], float, float]:
    names = ("gap_abs", "gap_rel", "feas")
    options = {f"tol_{name}": tolerance for name in names} | {
        f"reduced_tol_{name}": reduced for name in names
    }
    return "CLARABEL", options, tolerance, reduced


# The solver, its options, and its tolerances when it reports "optimal" and "optimal_inaccurate".
_ATTEMPTS = (
    _clarabel(1e-12, 1e-9),
    _clarabel(1e-9, 1e-6),
)


class Cvxpy:
    """Solves any convex subproblem whose atoms have a CVXPY form, with Clarabel."""

    name = "cvxpy"

    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve subproblems of this build, or None."""
        for term in subproblem.terms:
            name = type(term.atom).__name__
            if term.atom.weak_convexity > 0:
                return f"{name} is not convex"
            if not term.atom.offers("cvxpy"):
                return f"{name} has no CVXPY form"
        return None

    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem to the conic solver's tolerance, whatever accuracy is asked."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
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
        stiffness = stiffness + subproblem.curvature.diagonal()
    energy, violations = 0.0, []
    for term in subproblem.terms:
        z = term.offset.reshape(term.shape)
        if term.atom.is_set:
            projects = term.atom.offers("prox")
            distance = np.linalg.norm(z - term.atom.prox(z, 1.0)) if projects else term.atom.violation(z)
            violations.append((term.matrix, distance))
        elif z.any() and np.isfinite(value := term.weight * max(abs(term.atom.value(y)) for y in (z, -z))):
            # A term that changes by its own value when its argument does.
            stiffness = stiffness + linear.column_squares(term.matrix) * (value / np.sum(z * z))
            energy += value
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
    return Solution(step, solution.gap, solution.multipliers, solution.subsolver)


def _cones(dims: Any) -> Array:
    """For each row of a cone program, the number of its cone. A cone's rows must share one unit."""
    sizes = [1] * (dims.zero + dims.nonneg) + list(dims.soc) + [k * (k + 1) // 2 for k in dims.psd]
    sizes += [3] * (dims.exp + len(dims.p3d)) + [len(alpha) + 1 for alpha in getattr(dims, "pnd", ())]
    return np.repeat(np.arange(len(sizes)), sizes)


class _Program:
    """The subproblem in CVXPY, with a variable z == offset + J s for each term."""

    def __init__(self, subproblem: Subproblem) -> None:
        import cvxpy as cp

        self.subproblem = subproblem
        self.matrices = [
            linear.dense(J) if linear.is_dense(J) or isinstance(J, Operator) else linear.sparse(J)
            for J in (term.matrix for term in subproblem.terms)
        ]
        self.step = s = cp.Variable(subproblem.gradient.size)
        objective = subproblem.gradient @ s + cp.quad_form(s, sp.diags_array(_diagonal(subproblem) / 2), True)
        if subproblem.curvature is not None:
            objective += cp.quad_form(s, cp.psd_wrap((subproblem.curvature + subproblem.curvature.T) / 4))
        numbers = [subproblem.gradient, *self.matrices, *(term.offset for term in subproblem.terms)]
        if not all(linear.is_finite(array) for array in numbers):
            raise SubsolverError("The subproblem holds NaN or inf.")
        self.arguments = [cp.Variable(term.offset.size) for term in subproblem.terms]
        self.links, sets = [], []
        for term, J, z in zip(subproblem.terms, self.matrices, self.arguments, strict=True):
            self.links.append(term.offset + J @ s == z)
            form = term.atom.cvxpy(cp.reshape(z, term.shape, order="C"))
            if term.atom.is_set:
                sets += form
            else:
                objective += term.weight * form
        self.problem = cp.Problem(cp.Minimize(objective), self.links + sets)

    def size(self, length: Array) -> float:
        """The size of the objective's parts over steps of this length."""
        subproblem = self.subproblem
        parts = [subproblem.proximal(length), np.abs(subproblem.gradient * length).max()]
        if subproblem.curvature is not None:
            parts.append((subproblem.curvature.diagonal() * length**2).max())
        for term in subproblem.terms:
            if not term.atom.is_set:
                arguments = (term.argument(length), term.argument(-length), -term.argument(0 * length))
                values = [term.atom.value(z) for z in arguments]
                parts += [term.weight * abs(value) for value in values if np.isfinite(value)]
        return float(max(parts))

    def solve(self, length: Array) -> Solution:
        """Solve with the step measured in this length, trying each conic solver until one succeeds."""
        import cvxpy as cp

        size = self.size(length)
        units = [
            max(np.abs(term.offset).max(), (abs(J) @ length).max() / length.size**0.5) or 1.0
            for term, J in zip(self.subproblem.terms, self.matrices, strict=True)
        ]
        statuses = []
        for solver, options, tight, loose in _ATTEMPTS:
            status = self._run(solver, options, length, units, size)
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and np.isfinite(self.step.value).all():
                multipliers = [
                    np.ravel(link.dual_value) * (size / unit)
                    for link, unit in zip(self.links, units, strict=True)
                ]
                # The solver's tests are on the largest residual, and errors add up over the rows.
                rows = length.size + sum(z.size for z in self.arguments)
                scale = size * max(1.0, np.abs(self.step.value).max()) ** 2 * (10 + rows**0.5)
                gap = float((tight if status == cp.OPTIMAL else loose) * scale)
                return Solution(self.step.value * length, gap, multipliers, Cvxpy.name)
            statuses.append(status)
        # The proximal term rules out unboundedness, so "unbounded" is a numerical failure like the rest.
        infeasible = {cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE, cp.settings.INFEASIBLE_OR_UNBOUNDED}
        if infeasible.intersection(statuses) and _is_outside(self.subproblem):
            raise InfeasibleError("The constraints have no point in common.")
        report = ", ".join(
            f"{attempt[0]}: {status}" for attempt, status in zip(_ATTEMPTS, statuses, strict=True)
        )
        raise SubsolverError(f"CVXPY could not solve the subproblem ({report}).")

    def _run(
        self, solver: str, options: dict[str, float], length: Array, units: list[float], size: float
    ) -> str:
        """Solve the cone program in the given units, and leave the answer in those units.

        The cone program is rescaled, and not the expressions, to reach the variables that CVXPY adds.
        They take the unit of the term that they are connected to.
        """
        import cvxpy as cp
        from scipy.sparse.csgraph import connected_components

        try:
            data, chain, inverse = self.problem.get_problem_data(solver, solver_opts={})
            A, start = sp.csr_array(data["A"]), data[cp.settings.PARAM_PROB].var_id_to_col
            m, n = A.shape
            steps = slice(start[self.step.id], start[self.step.id] + length.size)
            others = np.ones(n)
            others[steps] = 0.0
            cone = _cones(data["dims"])
            entries = sp.coo_array(A @ sp.diags_array(others))
            entries.eliminate_zeros()
            graph = sp.coo_array((np.ones(entries.nnz), (entries.col, n + cone[entries.row])), (n + m, n + m))
            count, label = connected_components(graph, directed=False)
            unit = np.ones(count)
            for z, own in zip(self.arguments, units, strict=True):
                unit[label[start[z.id] : start[z.id] + z.size]] = own
            columns, rows = unit[label[:n]], 1 / unit[label[n + cone]]
            columns[steps] = length
            C = sp.diags_array(columns)
            scaled: dict[str, Any] = data | {
                "A": sp.csc_array(sp.diags_array(rows) @ A @ C),
                "b": rows * data["b"],
                "c": columns * data["c"] / size,
                "P": sp.csc_array(C @ data["P"] @ C / size),
            }
            raw = chain.solver.solve_via_data(scaled, False, False, dict(options))
            self.problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return cp.SOLVER_ERROR
        return self.problem.status
