"""Count the published problems that apsmodel solves at its defaults, beside SciPy's default and tuned."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from published import Minimax, regressions
from scipy.optimize import least_squares, minimize

import apsmodel as aps

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000, "jac": "cs", "x_scale": "jac"}


class Program(Minimax):
    """A minimax problem, or a smooth one: the maximum of one term. SciPy gets complex-step derivatives."""

    def __init__(self, record):
        super().__init__(record | {"kind": record["kind"].replace("smooth", "max")})
        self.smooth, nothing = record["kind"] == "smooth", [None] * record["n"]
        self.box = aps.Box(record.get("lower", nothing), record.get("upper", nothing))

    def solve(self, unit):
        objective = aps.Smooth(lambda x: self.terms(x)[0]) if self.smooth else self.objective()
        return aps.solve(unit * objective, self.start, [*self.constraints(), *[self.box] * self.smooth]).x

    def scipy(self, **options):
        if not self.smooth:
            return self.slsqp(options, jac="cs")
        constraints = [{"type": key, "fun": getattr(self, key)} for key in ("eq", "ineq") if self.record[key]]
        bounds = list(zip(self.box.lower, self.box.upper, strict=True))
        settings = {"jac": "cs", "bounds": bounds, "constraints": constraints, "options": options}
        return minimize(lambda x: self.terms(x)[0], self.start, method="SLSQP", **settings).x


def nist(folder):
    solvers = [
        *(lambda c, x0, u=u: aps.solve(u * aps.SumSquares(aps.Residual(c)), x0) for u in (1, 1e-6, 1e6)),
        lambda c, x0: least_squares(c, x0, jac="cs"),
        lambda c, x0: least_squares(c, x0, **TIGHT),
    ]
    runs = regressions(folder)
    return [[np.abs(solve(c, x0).x / best - 1).max() <= 1e-6 for c, x0, best in runs] for solve in solvers]


def programs(path):
    solvers = [
        *(lambda p, u=u: p.solve(u) for u in (1, 1e-6, 1e6)),
        Program.scipy,
        lambda p: p.scipy(ftol=1e-14, maxiter=1000),
    ]
    problems = [Program(record) for record in json.loads(path.read_text())]
    return [[p.solved(x := solve(p)) and p.box.violation(x) <= 1e-6 for p in problems] for solve in solvers]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, required=True, help="the folder of JSON files")
    folder = parser.parse_args().problems
    warnings.simplefilter("ignore")
    print(
        "| set | problems | apsmodel | × 1e-6 | × 1e6 | SciPy, default | SciPy, tuned |\n" + "|---" * 7 + "|"
    )
    for name in ("nist", "minimax", "constrained"):
        outcomes = nist(folder) if name == "nist" else programs(folder / f"{name}.json")
        print(
            f"| {name} | {len(outcomes[0])} | " + " | ".join(str(sum(column)) for column in outcomes) + " |"
        )
