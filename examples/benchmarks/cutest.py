"""Count the small CUTEst problems that apsmodel, SLSQP and IPOPT solve. Prints a Markdown table.

The problems are by Gould, Orban and Toint, in the S2MPJ translation of Gratton and Toint, which optiprofiler
installs. Every one within the size limits is run, at its default size and from its own start.

Each solver gets the same callbacks: values and exact first derivatives, with linear constraints as matrices
where it takes them. None has second derivatives, and apsmodel traces nothing. A solver has solved a problem
if it reports success at a feasible point whose value matches the best that any of them found.
"""

import argparse
import functools
import multiprocessing
import os
import statistics
import time
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from threadpoolctl import threadpool_limits

import apsmodel as aps

FEASIBLE = MATCH = 1e-6  # the largest violation, and the distance from the best value over max(1, |best|)
TOLERANCE, ITERATIONS = 1e-9, 3000  # for the peers, whose defaults stop short of MATCH


class OutOfTime(BaseException):
    """Raised from a callback. It is no Exception, so that no solver takes it for a failed evaluation."""


class Callbacks:
    """A problem's functions for one run, which count the distinct points and keep to a budget."""

    def __init__(self, problem, seconds):
        self.problem, self.due, self.known = problem, time.process_time() + seconds, {}
        self.bounds = Bounds(problem.xl, problem.xu)
        self.linear = [
            LinearConstraint(A, b if equal else -np.inf, b)
            for A, b, equal in ((problem.aub, problem.bub, False), (problem.aeq, problem.beq, True))
            if len(b)
        ]
        kinds = [("cub", problem.m_nonlinear_ub, -np.inf), ("ceq", problem.m_nonlinear_eq, 0.0)]
        self.nonlinear = [
            NonlinearConstraint(
                self.function(name), np.full(m, lower), np.zeros(m), self.function(f"j{name}")
            )
            for name, m, lower in kinds
            if m
        ]

    def function(self, name):
        def call(x):
            if time.process_time() > self.due:
                raise OutOfTime
            key = name, np.asarray(x, float).tobytes()
            if key not in self.known:
                self.known[key] = getattr(self.problem, name)(np.array(x, float))
            return np.copy(self.known[key])[()]

        return call

    @property
    def calls(self):
        """The points at which values were asked for, plus those at which derivatives were."""
        return len({(name in ("grad", "jcub", "jceq"), point) for name, point in self.known})


def by_apsmodel(given):
    objective = aps.Smooth(given.function("fun"), grad=given.function("grad"))
    constraints = [*given.linear, *given.nonlinear]
    result = aps.solve(objective, given.problem.x0, constraints, bounds=given.bounds, verbose=False)
    return result.success, result.x


def by_slsqp(given):
    result = minimize(
        given.function("fun"),
        given.problem.x0,
        method="SLSQP",
        jac=given.function("grad"),
        bounds=given.bounds,
        constraints=[*given.linear, *given.nonlinear],
        options={"ftol": TOLERANCE, "maxiter": ITERATIONS},
    )
    return result.success, result.x


def by_ipopt(given):
    import casadi

    n, rows = given.problem.n, [*given.linear, *given.nonlinear]
    lower, upper = (np.concatenate([[], *(getattr(row, side) for row in rows)]) for side in ("lb", "ub"))
    fun, grad, m = given.function("fun"), given.function("grad"), len(lower)

    def g(x):
        return np.concatenate([[], *(row.A @ x if hasattr(row, "A") else row.fun(x) for row in rows)])

    def jacobian(x):
        return np.vstack([np.zeros((0, n)), *(row.A if hasattr(row, "A") else row.jac(x) for row in rows)])

    class Wrapped(casadi.Callback):
        """Functions of x, and of CasADi's empty vector of parameters. Past the budget, they give NaN."""

        def __init__(self, name, functions, shapes):
            super().__init__()
            self.functions, self.shapes = functions, shapes
            self.construct(name, {})

        def get_n_in(self):
            return 2

        def get_n_out(self):
            return len(self.shapes)

        def get_sparsity_in(self, i):
            return casadi.Sparsity.dense(0 if i else n, 1)

        def get_sparsity_out(self, i):
            return casadi.Sparsity.dense(*self.shapes[i])

        def eval(self, inputs):
            x = inputs[0].full().ravel()
            try:
                return [np.reshape(f(x), shape) for f, shape in zip(self.functions, self.shapes, strict=True)]
            except OutOfTime:
                return [np.full(shape, np.nan) for shape in self.shapes]

    values = [Wrapped("f", [fun], [(1, 1)]), Wrapped("g", [g], [(m, 1)])]
    options = {"grad_f": Wrapped("grad_f", [fun, grad], [(1, 1), (n, 1)]), "print_time": False}
    options |= {"jac_g": Wrapped("jac_g", [g, jacobian], [(m, 1), (m, n)]), "show_eval_warnings": False}
    options |= {"no_nlp_grad": True, "calc_lam_p": False}
    options["ipopt"] = {"hessian_approximation": "limited-memory", "print_level": 0, "sb": "yes"}
    options["ipopt"] |= {"tol": TOLERANCE, "constr_viol_tol": FEASIBLE, "max_iter": ITERATIONS}
    x, none = casadi.MX.sym("x", n), casadi.MX(0, 1)
    solver = casadi.nlpsol(
        "ipopt", "ipopt", {"x": x, "f": values[0](x, none), "g": values[1](x, none)}, options
    )
    end = solver(x0=given.problem.x0, lbx=given.bounds.lb, ubx=given.bounds.ub, lbg=lower, ubg=upper)
    if not solver.stats()["success"] and time.process_time() > given.due:
        raise OutOfTime
    return solver.stats()["success"], end["x"].full().ravel()


SOLVERS = {"apsmodel": by_apsmodel, "SLSQP": by_slsqp, "IPOPT": by_ipopt}
DERIVATIVES = {"IPOPT": "first, with a limited-memory Hessian"}


@dataclass
class Run:
    ending: str
    fun: float = np.nan
    violation: float = np.nan
    calls: int = 0


def run(name, seconds):
    """Each solver's run on one problem."""
    import casadi  # noqa: F401  (so that no solver's budget pays for it)
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    warnings.simplefilter("ignore")
    problem, runs = s2mpj_load(name), {}
    with threadpool_limits(1), np.errstate(all="ignore"):
        for solver, solve in SOLVERS.items():
            given = Callbacks(problem, seconds)
            try:
                success, x = solve(given)
                runs[solver] = Run(
                    "success" if success else "failure", problem.fun(x), problem.maxcv(x), given.calls
                )
            except OutOfTime:
                runs[solver] = Run("out of time")
            except Exception as error:
                runs[solver] = Run(f"raised {type(error).__name__}")
    return name, runs


def verdicts(runs):
    """What became of each run, or None if no solver found a feasible point to judge by."""
    feasible = [run.fun for run in runs.values() if run.violation <= FEASIBLE and np.isfinite(run.fun)]
    if not feasible:
        return None
    enough = min(feasible) + MATCH * max(1, abs(min(feasible)))

    def verdict(run):
        if run.ending != "success":
            return "out of time" if run.ending == "out of time" else "no success"
        return "infeasible" if not run.violation <= FEASIBLE else "solved" if run.fun <= enough else "higher"

    return {solver: verdict(run) for solver, run in runs.items()}


def report(outcomes):
    judged = {name: found for name, runs in outcomes.items() if (found := verdicts(runs))}
    common = [name for name, found in judged.items() if set(found.values()) == {"solved"}]
    print(f"\n{len(outcomes)} problems, of which {len(judged)} have a feasible point that some solver found.")
    print(f"Calls are the median over the {len(common)} that all three solved.\n")
    print(
        "| solver | derivatives | solved | success at a higher value | success while infeasible | no success "
        "| out of time | calls |\n" + "|---" * 8 + "|"
    )
    for solver in SOLVERS:
        mine = [found[solver] for found in judged.values()]
        counts = [
            mine.count(kind) for kind in ("solved", "higher", "infeasible", "no success", "out of time")
        ]
        calls = f"{statistics.median(outcomes[name][solver].calls for name in common):g}" if common else ""
        print("|", " | ".join(map(str, [solver, DERIVATIVES.get(solver, "first"), *counts, calls])), "|")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only these problems, with a line for each")
    parser.add_argument("--unknowns", type=int, default=6, help="the most unknowns (default: %(default)s)")
    parser.add_argument("--constraints", type=int, default=10, help="the most besides bounds (%(default)s)")
    parser.add_argument("--seconds", type=float, default=3, help="CPU time for each run (%(default)s)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (%(default)s)")
    options = parser.parse_args()
    try:
        import casadi  # noqa: F401
        from optiprofiler.problem_libs.s2mpj import s2mpj_select
    except ImportError as error:
        parser.error(f'{error}. In a clone, run: pip install ".[benchmarks]"')
    rule = {"ptype": "ubln", "maxdim": options.unknowns, "maxcon": options.constraints, "oracle": 1}
    names, outcomes = options.names or sorted(s2mpj_select(rule)), {}
    with multiprocessing.Pool(options.jobs) as pool:
        for name, runs in pool.imap(functools.partial(run, seconds=options.seconds), names):
            outcomes[name], found = runs, verdicts(runs)
            if options.names or (found and found["apsmodel"] != "solved"):
                cells = (f"{solver} {run.ending}, {run.fun:.8g}" for solver, run in runs.items())
                print(f"{name}: {'; '.join(cells)}", flush=True)
    report(outcomes)


if __name__ == "__main__":
    main()
