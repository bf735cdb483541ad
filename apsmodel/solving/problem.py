"""`Problem` and `solve`: the one place that joins the stages."""

from __future__ import annotations

import contextlib
import copy
import math
import numbers
import threading
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.bridges.cvxpy_problem import Translation, is_cvxpy
from apsmodel.errors import ModelError
from apsmodel.language.expression import BUILDERS, Expr, evaluate, walk
from apsmodel.language.names import caller_names
from apsmodel.language.opaque import unconfined
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.linalg.threads import one_thread
from apsmodel.models.objective import Objective
from apsmodel.scheme.result import ConvergenceWarning, Result
from apsmodel.solving.bounds import moved_inside
from apsmodel.solving.constraints import gathered, members
from apsmodel.solving.declaration import Declaration, Values
from apsmodel.solving.moreau import exact_prox, moreau_gradient
from apsmodel.solving.options import OptionError, Options
from apsmodel.solving.origin import Origin, parameters_in
from apsmodel.solving.runner import explain_run, present, run_once
from apsmodel.solving.starts import best_of, draw_starts
from apsmodel.solving.sweeping import sweep
from apsmodel.structure.explain import Explanation
from apsmodel.structure.structure import Structure, classify
from apsmodel.sweeps.report import Sweep
from apsmodel.tracing.tracer import Tracer

_READING = threading.Lock()  # reading a start can create the problem's variable


class _Analysis(threading.local):
    """What has been worked out about a problem. Runs write to its caches, so each thread has its own."""

    structure: Structure | None = None
    constraints: Sequence[Expr] = ()  # one for each that the user gave, where the structure has their members
    parameters: tuple[Structure | None, Sequence[Any]] = None, ()  # a structure, and those in it
    tracer: Tracer
    distrusted: Sequence[Any] = ()


class Problem:
    """An objective to minimise under constraints. It is analysed once, on first use.

    Parameters
    ----------
    objective : expression, callable, SymPy expression, Maximize or cvxpy.Problem
        A scalar. A plain function is traced to find its structure. A CVXPY problem, DCP or not, brings its
        constraints and its start, and `solve` writes the answer back into it.
    constraints : sequence, optional
        Sets, comparisons, functions that return those, and SciPy's dicts, ``LinearConstraint`` and
        ``NonlinearConstraint``.
    x0 : array_like or dict, optional
        The start: with several variables, a dict keyed by variable or name. What is missing is zero. The
        names are matched to the arguments of each function.
    args : tuple, optional
        Further arguments of a plain objective, as in SciPy.
    bounds : pair, sequence of pairs, scipy.optimize.Bounds or dict, optional
        (min, max) for all the entries or for each, where None is no bound. With several variables, a dict of
        those by name. A start outside them is moved inside before any function is called.

    Raises
    ------
    ModelError
        For a mistake in the problem; `StructureError` if it is not weakly convex by the rules.
    """

    def __init__(
        self, objective: Any, constraints: Any = (), x0: Any = None, *, args: Any = (), bounds: Any = None
    ) -> None:
        scope = caller_names()
        self._cvxpy = Translation(objective, scope) if is_cvxpy(objective) else None
        if self._cvxpy is not None:
            _refuse_more(constraints, args, bounds, "A CVXPY problem")
            objective, constraints = self._cvxpy.objective, self._cvxpy.constraints
        self._declared = Declaration(objective, constraints, scope, args, bounds)
        self._analysis = _Analysis()
        self._x0 = None if x0 is None else self._declared.read(x0)
        if x0 is not None or not self._declared.waits:
            self._prepare(None)

    def __getstate__(self) -> tuple[Any, ...]:
        # With each node after its arguments, pickle does not recurse down a deep graph.
        nodes = walk([self._declared.objective, *self._declared.constraints])
        return nodes, self._declared, self._x0, self._cvxpy

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, self._declared, self._x0, self._cvxpy = state
        self._analysis = _Analysis()

    @property
    def form(self) -> str:
        """The default form: "prox-gradient", "prox-linear" or "proximal-point"."""
        return self.forms[0]

    @property
    def forms(self) -> list[str]:
        """Every form that is valid, the default first."""
        return list(self._analysed().forms)

    def explain(self, **options: Any) -> Explanation:
        """Say what was found and how it will be solved, as text that is typeset in a notebook.

        Parameters
        ----------
        **options
            As for `solve`, to explain that run in place of the default one.
        """
        chosen = Options.parse(options)
        if not isinstance(chosen.method, str):
            raise OptionError(
                "explain describes the built-in forms, and not a model of your own. Leave method out."
            )
        structure, x = self._start(None)
        return explain_run(structure, x, chosen)

    def value(self, x: Any) -> float:
        """The objective at x, which is given like `x0`. Sets count only as terms, not as constraints.

        An `Expectation` is estimated, always from the same small batch.
        """
        return self._minimised(x) * (self._declared if self._cvxpy is None else self._cvxpy).sign

    def _minimised(self, x: Any) -> float:
        with np.errstate(all="ignore"), unconfined():
            structure, flat = self._analyse(self._read(x, "x"), only_here=True)
            return float(evaluate([structure.objective], structure.layout.split(flat))[0])

    def moreau_gradient(self, x: Any, gamma: float) -> Any:
        """The gradient of the Moreau envelope, (x - prox(x)) / gamma: the paper's measure of stationarity.

        Parameters
        ----------
        x : array_like or dict
            The point, given as `x0` is.
        gamma : float
            The envelope's parameter. It must be below 1/ρ for a ρ-weakly convex objective.

        Returns
        -------
        ndarray or dict
            In the form of ``result.x``.

        Warns
        -----
        ConvergenceWarning
            If the objective is seen to bend down so much that gamma is unsafe.
        """
        _check_gamma(gamma)
        structure, flat = self._prepare(x, "x")
        with np.errstate(all="ignore"):
            gradient, rho = moreau_gradient(Objective(structure), flat, float(gamma))
        if gamma * rho >= 1:
            warnings.warn(
                f"gamma = {gamma:g} is unsafe: the objective's weak convexity is at least ρ = {rho:.3g}, so "
                f"the proximal subproblem is not convex. Use a gamma below 1/(2ρ) = {0.5 / rho:.3g}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return present(structure.layout, gradient)

    def solve(self, x0: Any = None, **options: Any) -> Result:
        """Find a stationary point.

        Parameters
        ----------
        x0 : array_like or dict, optional
            The start, in place of the problem's own. One outside a convex constraint is projected.
        method : str or Model, default "auto"
            One of `forms`, or a two-sided model of your own.
        subsolver : str, default "auto"
            Or "closed-form", "interior-point", "active-set", "working-set", "first-order", "cvxpy" or
            "subgradient".
        rule : Rule, optional
            `APS`, or a baseline such as `Fixed`. The default is APS with γ₀ from the problem's scale.
        accelerate : bool, default True
            False gives the paper's Algorithm 1 to the letter. Rules other than APS are never accelerated.
        tol : float, optional
            The paper's ε. The default is a test that ignores units, and 0 runs all `max_iter` iterations.
        max_iter : int, optional
            The most iterations.
        time_limit : float, optional
            The most seconds, checked after each iteration.
        batch_size : int or "auto", optional
            Turns sampled oracles on.
        inner_steps : int, optional
            The steps of the subgradient subsolver.
        seed : int or numpy.random.Generator, optional
            The source of all randomness.
        callback : callable, optional
            ``callback(state)`` after each iteration, with ``state.x`` and ``state.nit``. True stops the run.
        verbose : bool, optional
            True prints a table. By default, a long run on a terminal shows one line of progress.
        starts : int or sequence, optional
            A number of starts, x0 and others drawn around it, or the starts themselves. The best result is
            returned, with the rest in ``result.others``. The budgets apply to each start.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where several starts run.

        Returns
        -------
        Result

        Warns
        -----
        ConvergenceWarning
            If the run ends short of convergence, and that end was not asked for.
        """
        return self._answer(x0, Options.parse(options))

    def sweep(
        self,
        parameter: Any,
        values: Any,
        x0: Any = None,
        warm: bool = True,
        executor: Any = None,
        **options: Any,
    ) -> Sweep:
        """Solve at each value of a parameter: a regularisation path, a trade-off curve, or many data sets.

        Parameters
        ----------
        parameter : Parameter, str, or a tuple of those
            What changes. It has its own value again afterwards. A CVXPY problem takes its own parameters.
        values : iterable
            The values in order. An array gives one a row. For a tuple of parameters, each is a tuple.
        x0 : array_like or dict, optional
            The start, in place of the problem's own.
        warm : bool, default True
            Whether each solve starts from the last one that converged, or from `x0`.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Each worker takes a stretch of the values, and begins it at `x0`.
        **options
            As for `solve`. The budgets apply to each value, and `verbose` counts the values.

        Returns
        -------
        Sweep
            With ``results``, and ``x`` and ``fun`` with one row a value. ``plot()`` draws it.

        Warns
        -----
        ConvergenceWarning
            Once, if any value ends short of convergence or raises. The rest are solved all the same.
        """
        chosen = Options.parse(options | {"executor": executor})
        if not isinstance(warm, bool | np.bool_):
            raise OptionError(f"warm must be True or False, and is {warm!r}.")
        found = sweep(self, parameter, values, x0, bool(warm), chosen)
        if not all(_as_asked(result, chosen) for result in found):
            warnings.warn(str(found), ConvergenceWarning, stacklevel=2)
        return found

    def _signed(self, x0: Any, options: Options) -> Result:
        """Solve, and give the result the user's sign. A CVXPY problem is given the answer too."""
        if self._declared.sign < 0:
            return _negated(self._solve(x0, _with_negated_callback(options)))
        result = self._solve(x0, options)
        if self._cvxpy is not None:
            self._cvxpy.write_back(result)
        return result

    def _answer(self, x0: Any, options: Options) -> Result:
        """Solve, and warn short of success."""
        result = self._signed(x0, options)
        if not _as_asked(result, options):
            warnings.warn(
                f"The solve ended with status {result.status!r}. {result.message}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result

    def _solve(self, x0: Any, options: Options) -> Result:
        if options.starts is not None:
            return self._solve_from_several(x0, options)
        if options.executor is not None:
            raise OptionError("executor says where several starts run. Give starts too, or leave it out.")
        began = time.perf_counter()
        while True:
            structure, x = self._start(x0)
            with (
                np.errstate(all="ignore"),
                one_thread() if structure.program.small else contextlib.nullcontext(),
            ):
                result, end = run_once(structure, x, options, began)
                limits = self._analysis.tracer.limits
                wrong = self._analysis.tracer.wrong(moved_inside(structure.layout.split(end), limits))
            if not wrong or result.status == "stopped":
                found = gathered(self._analysis.constraints, result.multipliers)
                result.multipliers = found[: self._declared.reported]
                result._origin = self._origin(structure, end, result.fun)
                return result
            self._analysis.distrusted = [*self._analysis.distrusted, *(trace.function for trace in wrong)]
            self._analysis.structure = None

    def _solve_from_several(self, x0: Any, options: Options) -> Result:
        rng = np.random.default_rng(0 if options.seed is None else options.seed)
        if not np.iterable(options.starts):
            structure, x = self._start(x0)
            with np.errstate(all="ignore"):
                drawn = draw_starts(structure, x, int(options.starts), rng)
            starts = [structure.layout.split(start) for start in drawn]
        else:
            starts = [self._read(start, "x0") for start in options.starts]
            if any(start.keys() != starts[0].keys() for start in starts):
                raise ModelError("The points in starts must all have the same shape.")
        seeds = rng.integers(2**63, size=len(starts)).tolist()
        single = replace(options, starts=None, executor=None, seed=None)

        def solve_from(k: int) -> Result:
            # A copy is analysed afresh, so that no start depends on which ran before it.
            return copy.copy(self)._solve(starts[k], replace(single, seed=seeds[k]))

        best = best_of(solve_from, len(starts), options.executor)
        if best.success and best._origin.solved is None:  # it ran in another process
            best._origin = self._origin(*self._prepare(best._values, "x"), best.fun)
        return best

    def _adopt(self, result: Result) -> None:
        """Join a result from another process, in the user's sign, to this problem."""
        sign = (self._declared if self._cvxpy is None else self._cvxpy).sign
        x = _flat(self._read(result._values, "x"))
        result._origin = self._origin(self._analysis.structure or self._analysed(), x, sign * result.fun)

    def _origin(self, structure: Structure, x: Array, fun: float) -> Origin:
        if self._analysis.parameters[0] is not structure:
            self._analysis.parameters = (
                structure,
                parameters_in([structure.objective, *structure.constraints]),
            )
        return Origin.of(structure, self._analysis.parameters[1], x, fun)

    def _initial(self, x0: Any) -> tuple[Any, float]:
        """The start in the form of ``result.x``, and the objective there."""
        structure, x = self._start(x0)
        return present(structure.layout, x), self._minimised(structure.layout.split(x))

    def _read(self, given: Any, what: str) -> Values:
        with _READING:
            if self._cvxpy is not None:
                self._cvxpy.refresh()
                if self._x0 is None and given is None:
                    given = self._cvxpy.start()
            return self._x0 if given is None and self._x0 is not None else self._declared.read(given, what)

    def _analysed(self) -> Structure:
        known = self._analysis.structure if self._cvxpy is None else None  # its parameters may have changed
        return known if known is not None and known.assumptions.hold() else self._prepare(None)[0]

    def _prepare(self, given: Any, what: str = "x0") -> tuple[Structure, Array]:
        """The structure, and the flat point as it was given. A start is analysed inside its bounds."""
        values = self._read(given, what)
        structure, _ = self._inside(values, given) if what == "x0" else self._analyse(values)
        return structure, _flat(values)

    def _start(self, given: Any) -> tuple[Structure, Array]:
        """The structure, and the flat start within its bounds."""
        return self._inside(self._read(given, "x0"), given)

    def _inside(self, values: Values, given: Any) -> tuple[Structure, Array]:
        """A start outside its bounds is put on them or, if the objective is undefined there, just inside."""
        limits = self._declared.limits(values)
        nearest = moved_inside(values, limits)
        chosen = given is not None or self._x0 is not None
        if not limits or (chosen and np.array_equal(_flat(nearest), _flat(values))):
            return self._analyse(values)
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            structure, x = self._analyse(nearest)
            if not math.isnan(Objective(structure).at(x).fun):
                return structure, x
        return self._analyse(moved_inside(values, limits, strictly=True))

    def _analyse(self, values: Values, only_here: bool = False) -> tuple[Structure, Array]:
        """The structure, analysed again if it may not hold (or not `only_here`), and the flat point."""
        x = _flat(values)
        known = self._analysis.structure
        with np.errstate(all="ignore"):
            stale = known is None or list(map(id, known.layout.slices)) != list(map(id, values))
            # A function may read data that has changed since it was traced.
            if (
                stale
                or not (only_here or self._analysis.tracer.is_current())
                or self._analysis.tracer.wrong(values)
            ):
                objective, constraints, self._analysis.tracer = self._declared.bind(
                    values, self._analysis.distrusted
                )
                self._analysis.structure = classify(objective, members(constraints), Layout(values))
                self._analysis.constraints = constraints
            else:
                self._analysis.tracer.forget()
                if known is not None and not known.assumptions.hold():
                    self._analysis.structure = classify(known.objective, known.constraints, known.layout)
        assert self._analysis.structure is not None
        return self._analysis.structure, x


def solve(
    objective: Any,
    x0: Any = None,
    constraints: Any = (),
    *,
    args: Any = (),
    bounds: Any = None,
    **options: Any,
) -> Result:
    """Declare a problem and solve it: the short form of ``Problem(objective, constraints, x0).solve()``.

    Parameters
    ----------
    objective : expression, callable, SymPy expression, Maximize, Problem or cvxpy.Problem
        A scalar to minimise.
    x0 : array_like or dict, optional
        The start.
    constraints, args, bounds : optional
        As for `Problem`.
    **options
        As for `Problem.solve`.

    Returns
    -------
    Result
    """
    chosen = Options.parse(options)
    if isinstance(objective, Problem):
        _refuse_more(constraints, args, bounds, "A Problem")
        return objective._answer(x0, chosen)
    return Problem(objective, constraints, args=args, bounds=bounds)._answer(x0, chosen)


def as_problem(source: Any) -> Problem:
    """The source if it is a `Problem`, and otherwise the problem that has it as its objective."""
    return source if isinstance(source, Problem) else Problem(source)


def _refuse_more(constraints: Any, args: Any, bounds: Any, owner: str) -> None:
    for name, given in (("constraints", constraints), ("arguments", args), ("bounds", bounds)):
        if not (given is None or (isinstance(given, Sequence) and not given)):
            raise ModelError(f"{owner} already has its {name}. Give these where it is made.")


def _as_asked(result: Result, options: Options) -> bool:
    return result.success or result.status == "stopped" or (result.status == "max_iter" and options.tol == 0)


def _flat(values: Values) -> Array:
    return np.concatenate(list(values.values()), axis=None)


def _negated(result: Result) -> Result:
    for run in (result, *result.others):
        run.fun, run.history["fun"] = -run.fun, -run.history["fun"]
    return result


def _with_negated_callback(options: Options) -> Options:
    callback = options.callback
    if callback is None:
        return options
    return replace(options, callback=lambda state: callback(replace(state, fun=-state.fun)))


def _value_alone(expression: Expr, z: Any) -> float:
    return Problem(expression).value(z)


def _prox_alone(expression: Expr, v: Any, gamma: Any) -> Any:
    _check_gamma(gamma)
    structure, flat = Problem(expression)._prepare(v, "v")
    with np.errstate(all="ignore"):
        return present(structure.layout, exact_prox(Objective(structure), flat, float(gamma)))


def _check_gamma(gamma: Any) -> None:
    if not (isinstance(gamma, numbers.Real) and 0 < float(gamma) < math.inf):
        raise ModelError(f"gamma must be a positive number, and is {gamma!r}.")


BUILDERS.update(value=_value_alone, prox=_prox_alone)
