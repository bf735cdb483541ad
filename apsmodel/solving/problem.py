"""`Problem` and `solve`, as the user calls them."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.bridges.cvxpy_problem import Translation, is_cvxpy
from apsmodel.errors import ModelError
from apsmodel.language.expression import BUILDERS, Expr
from apsmodel.language.names import caller_names
from apsmodel.models.objective import Objective
from apsmodel.scheme.result import ConvergenceWarning, Result
from apsmodel.solving.analysis import Analysis
from apsmodel.solving.answers import answer
from apsmodel.solving.declaration import Declaration
from apsmodel.solving.moreau import exact_prox, moreau_gradient
from apsmodel.solving.options import OptionError, Options
from apsmodel.solving.runner import explain_run, present
from apsmodel.solving.sweeping import sweep
from apsmodel.structure.explain import Explanation
from apsmodel.structure.refusals import refuse_outside
from apsmodel.sweeps.report import Sweep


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
    strict : bool, default False
        Whether to refuse a problem that is not `weakly_convex`.

    Raises
    ------
    ModelError
        For a mistake in the problem; `StructureError` for a jump, or for what `strict` refuses.
    """

    def __init__(
        self,
        objective: Any,
        constraints: Any = (),
        x0: Any = None,
        *,
        args: Any = (),
        bounds: Any = None,
        strict: bool = False,
    ) -> None:
        _check_flag("strict", strict)
        scope = caller_names()
        cvxpy = Translation(objective, scope) if is_cvxpy(objective) else None
        if cvxpy is not None:
            _refuse_more(constraints, args, bounds, "A CVXPY problem")
            objective, constraints = cvxpy.objective, cvxpy.constraints
        self._analysis = Analysis(
            Declaration(objective, constraints, scope, args, bounds), x0, cvxpy, bool(strict)
        )

    @property
    def form(self) -> str:
        """The default form: "prox-gradient", "prox-linear" or "proximal-point"."""
        return self.forms[0]

    @property
    def forms(self) -> list[str]:
        """Every form that is valid, the default first."""
        return list(self._analysis.structure().forms)

    @property
    def weakly_convex(self) -> bool:
        """Whether the rules show that the paper's guarantee applies. If not, `explain` says why."""
        return not self._analysis.structure().outside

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
        structure, x = self._analysis.start(None)
        return explain_run(structure, x, chosen)

    def value(self, x: Any) -> float:
        """The objective at x, which is given like `x0`. Sets count only as terms, not as constraints.

        An `Expectation` is estimated, always from the same small batch.
        """
        return self._analysis.sign * self._analysis.minimised(x)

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
        structure, flat = self._analysis.prepare(x, "x")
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
        _check_flag("warm", warm)
        found = sweep(self._analysis, parameter, values, x0, bool(warm), chosen)
        if not all(_as_asked(result, chosen) for result in found):
            warnings.warn(str(found), ConvergenceWarning, stacklevel=2)
        return found

    def _answer(self, x0: Any, options: Options) -> Result:
        """Solve, and warn short of success."""
        result = answer(self._analysis, x0, options)
        if not _as_asked(result, options):
            warnings.warn(
                f"The solve ended with status {result.status!r}. {result.message}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result


def solve(
    objective: Any,
    x0: Any = None,
    constraints: Any = (),
    *,
    args: Any = (),
    bounds: Any = None,
    strict: bool = False,
    **options: Any,
) -> Result:
    """Declare a problem and solve it: the short form of ``Problem(objective, constraints, x0).solve()``.

    Parameters
    ----------
    objective : expression, callable, SymPy expression, Maximize, Problem or cvxpy.Problem
        A scalar to minimise.
    x0 : array_like or dict, optional
        The start.
    constraints, args, bounds, strict : optional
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
        if strict:
            refuse_outside(objective._analysis.start(x0)[0])
        return objective._answer(x0, chosen)
    return Problem(objective, constraints, args=args, bounds=bounds, strict=strict)._answer(x0, chosen)


def as_problem(source: Any) -> Problem:
    """The source if it is a `Problem`, and otherwise the problem that has it as its objective."""
    return source if isinstance(source, Problem) else Problem(source)


def _refuse_more(constraints: Any, args: Any, bounds: Any, owner: str) -> None:
    for name, given in (("constraints", constraints), ("arguments", args), ("bounds", bounds)):
        if not (given is None or (isinstance(given, Sequence) and not given)):
            raise ModelError(f"{owner} already has its {name}. Give these where it is made.")


def _as_asked(result: Result, options: Options) -> bool:
    return result.success or result.status == "stopped" or (result.status == "max_iter" and options.tol == 0)


def _value_alone(expression: Expr, z: Any) -> float:
    return Problem(expression).value(z)


def _prox_alone(expression: Expr, v: Any, gamma: Any) -> Any:
    _check_gamma(gamma)
    structure, flat = Problem(expression)._analysis.prepare(v, "v")
    with np.errstate(all="ignore"):
        return present(structure.layout, exact_prox(Objective(structure), flat, float(gamma)))


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, and is {value!r}.")


def _check_gamma(gamma: Any) -> None:
    if not (isinstance(gamma, numbers.Real) and 0 < float(gamma) < math.inf):
        raise ModelError(f"gamma must be a positive number, and is {gamma!r}.")


BUILDERS.update(value=_value_alone, prox=_prox_alone)
