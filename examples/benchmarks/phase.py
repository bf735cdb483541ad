"""Robust phase retrieval with 5% outliers. Peers that allow it are stopped as soon as their error is 1e-7."""

from functools import partial

import numpy as np
from row import Peer, Row, converged
from scipy.optimize import minimize

import apsmodel as aps


class Instance:
    def __init__(self, rows, unknowns, spread=1):
        rng = np.random.default_rng(0)
        A, signal = rng.standard_normal((rows, unknowns)), rng.standard_normal(unknowns)
        signal /= np.linalg.norm(signal)
        self.b = b = (A @ signal) ** 2
        b[rng.choice(rows, rows // 20, replace=False)] = 25 * rng.random(rows // 20)
        # Rows with a small b are nearly orthogonal to the signal, and no outlier is among them.
        small = A[b <= np.median(b)]
        start = np.sqrt(np.median(b) / 0.455) * np.linalg.eigh(small.T @ small)[1][:, 0]
        scales = np.geomspace(1, spread, unknowns)
        self.A, self.signal, self.start = A * scales, signal / scales, start / scales

    def error(self, x):
        return min(np.linalg.norm(x - self.signal), np.linalg.norm(x + self.signal)) / np.linalg.norm(
            self.signal
        )

    def ours(self, **options):
        A, b = self.A, self.b
        return converged(aps.solve(lambda x: np.abs((A @ x) ** 2 - b).mean(), self.start, **options))

    def row(self, *peers):
        return Row(self.ours, lambda x: f"error {self.error(x):.0e}", list(peers))

    def prox_linear(self):
        import cvxpy as cp

        def solve():
            (m, n), x = self.A.shape, self.start
            step, residual, slope = cp.Variable(n), cp.Parameter(m), cp.Parameter(m)
            model = cp.norm1(residual + cp.multiply(slope, self.A @ step)) / m
            problem = cp.Problem(cp.Minimize(model + cp.sum_squares(step) / 200))  # long steps do best here
            for _ in range(50):
                z = self.A @ x
                residual.value, slope.value = z**2 - self.b, 2 * z
                problem.solve("CLARABEL")
                if self.error(x := x + step.value) <= 1e-7:
                    break
            return x

        return solve

    def cvxpy_nlp(self):
        import cvxpy as cp
        import unopy  # noqa: F401

        def solve():
            # CVXPY's rules for nlp=True allow a convex atom of a smooth map as it stands.
            x = cp.Variable(len(self.start), value=self.start)
            problem = cp.Problem(cp.Minimize(cp.norm1(cp.square(self.A @ x) - self.b) / len(self.b)))
            problem.solve(nlp=True, solver="UNO", logger="SILENT")
            return x.value

        return solve

    def ipopt(self):
        import casadi

        m, n = self.A.shape
        x, t = casadi.MX.sym("x", n), casadi.MX.sym("t", m)
        residual = (casadi.DM(self.A) @ x) ** 2 - self.b
        program = {
            "x": casadi.vertcat(x, t),
            "f": casadi.sum1(t),
            "g": casadi.vertcat(t - residual, t + residual),
        }
        solver = casadi.nlpsol(
            "ipopt", "ipopt", program, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
        )
        start = np.r_[self.start, np.abs((self.A @ self.start) ** 2 - self.b)]
        return lambda: np.ravel(solver(x0=start, lbg=0)["x"])[:n]

    def lbfgs(self):
        def value_and_subgradient(x):
            z = self.A @ x
            residual = z * z - self.b
            return np.abs(residual).mean(), (2 / len(z) * z * np.sign(residual)) @ self.A

        def stop(x):
            if self.error(x) <= 1e-7:
                raise StopIteration

        options = {"method": "L-BFGS-B", "jac": True, "callback": stop, "options": {"ftol": 0, "gtol": 0}}
        return lambda: minimize(value_and_subgradient, self.start, **options).x


def small():
    instance = Instance(400, 50)
    return instance.row(
        Peer("prox-linear loop on CVXPY and Clarabel", instance.prox_linear),
        Peer("CVXPY with `nlp=True`, Uno", instance.cvxpy_nlp),
        Peer('apsmodel with `subsolver="cvxpy"`', lambda: partial(instance.ours, subsolver="cvxpy")),
    )


def medium():
    instance = Instance(1600, 200)
    return instance.row(
        Peer("IPOPT through CasADi, epigraph form", instance.ipopt, slow=True),
        Peer("L-BFGS-B", instance.lbfgs),
    )


def against_lbfgs(rows, unknowns, spread):
    instance = Instance(rows, unknowns, spread)
    return instance.row(Peer("L-BFGS-B", instance.lbfgs))
