"""Published problems, as plain NumPy functions with no derivatives. docs/benchmarks.md has the format."""

import json

import numpy as np
from row import Peer, Row
from scipy.optimize import least_squares, minimize

import apsmodel as aps

NAMES = {"atan": np.arctan, "array": np.array}
NAMES |= {name: getattr(np, name) for name in ("cos", "exp", "log", "pi", "sin", "sinh", "sqrt")}
ATOMS = {"max": aps.Max, "maxabs": aps.NormInf, "l1": aps.Norm1}


def compiled(formula, n, data=()):
    """A function of one vector, from a formula in x1 to xn."""
    unknowns = ", ".join(f"x{i + 1}" for i in range(n))
    spread = eval(f"lambda {unknowns}: {formula}", NAMES | {key: np.array(data[key]) for key in data})
    return lambda x: spread(*x)


def regressions(folder):
    """The residual, the start and the certified parameters of each NIST run."""
    return [
        (compiled(f"{p['model']} - y", p["n"], p["data"]), start, np.array(p["certified"]))
        for p in json.loads((folder / "nist.json").read_text())
        for start in p["starts"]
    ]


def nist(folder):
    runs = regressions(folder)

    def ours():
        return [aps.solve(aps.SumSquares(aps.Residual(c)), start).x for c, start, _ in runs]

    def scipy():
        return [
            least_squares(c, start, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=5000).x
            for c, start, _ in runs
        ]

    def accuracy(points):
        right = sum(np.abs(x / run[2] - 1).max() <= 1e-6 for x, run in zip(points, runs, strict=True))
        return f"{right} of {len(runs)} to six digits"

    return Row(ours, accuracy, [Peer("`least_squares`, tolerances 1e-15", lambda: scipy)])


class Minimax:
    def __init__(self, record):
        self.record, self.kind, self.start = record, record["kind"], np.array(record["x0"], float)
        self.terms, self.eq, self.ineq = (
            compiled(f"array([{', '.join(record[key])}])", record["n"]) for key in ("terms", "eq", "ineq")
        )

    def objective(self):
        return ATOMS[self.kind](aps.Residual(self.terms))

    def constraints(self):
        equalities = [aps.Residual(self.eq) == 0] if self.record["eq"] else []
        return equalities + ([aps.Residual(self.ineq) >= 0] if self.record["ineq"] else [])

    def ours(self):
        return aps.solve(self.objective(), self.start, self.constraints()).x

    def levels(self, x):
        """The least values of the epigraph's variables."""
        values = self.terms(x) if self.kind == "max" else np.abs(self.terms(x))
        return values if self.kind == "l1" else values.max(keepdims=True)

    def slsqp(self, options, jac=None):
        n, levels = len(self.start), self.levels(self.start)

        def above(z):
            values = self.terms(z[:n])
            sides = [z[n:] - values] if self.kind == "max" else [z[n:] - values, z[n:] + values]
            return np.concatenate([*sides, self.ineq(z[:n])])

        constraints = [{"type": "ineq", "fun": above}]
        constraints += [{"type": "eq", "fun": lambda z: self.eq(z[:n])}] if self.record["eq"] else []
        cost = np.r_[np.zeros(n), np.ones(len(levels))]
        settings = {
            "method": "SLSQP",
            "jac": jac or (lambda z: cost),
            "constraints": constraints,
            "options": options,
        }
        return minimize(cost.dot, np.r_[self.start, levels], **settings).x[:n]

    def solved(self, x):
        best = self.record["f_star"]
        allowed = best + 1e-6 * max(1, abs(best)) + self.record["f_star_rounding"]
        return self.levels(x).sum() <= allowed and np.r_[0, np.abs(self.eq(x)), -self.ineq(x)].max() <= 1e-6


def minimax(folder):
    problems = [Minimax(record) for record in json.loads((folder / "minimax.json").read_text())]

    def accuracy(points):
        return f"{sum(p.solved(x) for p, x in zip(problems, points, strict=True))} of {len(problems)} solved"

    peer = Peer(
        "SLSQP, epigraph form, `ftol=1e-14`",
        lambda: lambda: [p.slsqp({"ftol": 1e-14, "maxiter": 1000}) for p in problems],
    )
    return Row(lambda: [p.ours() for p in problems], accuracy, [peer])
