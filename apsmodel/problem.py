"""`Problem` and `solve`: the one place that joins the stages."""

from __future__ import annotations

import math
import numbers
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.declaration import Declaration, Values
from apsmodel.errors import ModelError
from apsmodel.language.expression import BUILDERS, Expr, evaluate
from apsmodel.language.names import caller_names
from apsmodel.language.program import Layout
from apsmodel.language.tracing import Trace
from apsmodel.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.options import Options
from apsmodel.oracles.moreau import exact_prox, moreau_gradient
from apsmodel.runner import explain_run, present, run_once
from apsmodel.scheme.result import ConvergenceWarning, Result
from apsmodel.structure.explain import Explanation
from apsmodel.structure.structure import Structure, classify


class Problem:
    """An objective to minimise under constraints. It is analysed once, on first use.

    Parameters
    ----------
    objective : expression, callable or SymPy expression
        A scalar. A plain function is traced to find its structure.
    constraints : sequence, optional
        Sets, and comparisons of expressions or blocks.
    x0 : array_like or dict, optional
        The start: with several variables, a dict keyed by variable or name. What is missing is zero.

    Raises
    ------
    ModelError
        For a mistake in the problem; `StructureError` if it is not weakly convex by the rules.
    """

    def __init__(self, objective: Any, constraints: Any = (), x0: Any = None) -> None:
        self._declared = Declaration(objective, constraints, caller_names())
        self._structure: Structure | None = None
        self._traces: Sequence[Trace] = ()
        self._distrusted: list[Any] = []
        self._x0 = None if x0 is None else self._declared.read(x0)
        if x0 is not None or not self._declared.waits:
            self._prepare(None)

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
        structure, x = self._prepare(None)
        return explain_run(structure, x, chosen)

    def value(self, x: Any) -> float:
        """The objective at x, which is given as `x0` is. Constraints are not counted; a set added to the objective is."""
        structure, flat = self._prepare(x, "x")
        with np.errstate(all="ignore"):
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
                f"gamma = {gamma:g} is unsafe: the objective's weak convexity is at least ρ = {rho:.3g}, so the "
                f"proximal subproblem is not convex. Use a gamma below 1/(2ρ) = {0.5 / rho:.3g}.",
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
        method : str, default "auto"
            One of `forms`.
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
            ``callback(state)`` after each iteration, with ``state.x`` and ``state.nit``. Returning True stops.
        verbose : bool, optional
            True prints a table. By default, a long run on a terminal shows one line of progress.
        starts : int or sequence, optional
            A number of starts to draw around x0, or the starts themselves. The best result is returned.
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
        return _warned(self._solve(x0, Options.parse(options)), options)

    def _solve(self, x0: Any, options: Options) -> Result:
        began = time.perf_counter()
        while True:
            structure, x = self._prepare(x0)
            with np.errstate(all="ignore"):
                result, end = run_once(structure, x, options, began)
                wrong = self._wrong_traces(end)
            if not wrong or result.status == "stopped":
                return result
            self._distrusted += [trace.function for trace in wrong]
            self._structure = None

    def _analysed(self) -> Structure:
        fresh = self._structure is not None and self._structure.assumptions.hold()
        return self._structure if fresh and self._structure else self._prepare(None)[0]

    def _prepare(self, given: Any, what: str = "x0") -> tuple[Structure, Array]:
        """The structure, analysed again only if it no longer holds, and the flat point."""
        values: Values = (
            self._x0 if given is None and self._x0 is not None else self._declared.read(given, what)
        )
        x = np.concatenate(list(values.values()), axis=None)
        known = self._structure
        with np.errstate(all="ignore"):
            # A function may read data that has changed since it was traced.
            stale = known is None or list(map(id, known.layout.slices)) != list(map(id, values))
            if stale or self._wrong_traces(x):
                objective, constraints, self._traces = self._declared.bind(values, self._distrusted)
                self._structure = classify(objective, constraints, Layout(values))
            elif known is not None and not known.assumptions.hold():
                self._structure = classify(known.objective, known.constraints, known.layout)
        assert self._structure is not None
        return self._structure, x

    def _wrong_traces(self, x: Array) -> list[Trace]:
        assert self._structure is not None
        point = self._structure.layout.split(x)
        return [trace for trace in self._traces if not trace.holds(point)]


def solve(objective: Any, x0: Any = None, constraints: Any = (), **options: Any) -> Result:
    """Declare a problem and solve it: the short form of ``Problem(objective, constraints, x0).solve()``.

    Parameters
    ----------
    objective : expression, callable, SymPy expression or Problem
        A scalar to minimise.
    x0 : array_like or dict, optional
        The start.
    constraints : sequence, optional
        Sets and comparisons.
    **options
        As for `Problem.solve`.

    Returns
    -------
    Result
    """
    chosen = Options.parse(options)
    if isinstance(objective, Problem):
        if not (isinstance(constraints, Sequence) and not constraints):
            raise ModelError("A Problem already has its constraints. Give these to Problem(...).")
        return _warned(objective._solve(x0, chosen), options)
    problem = Problem(objective, constraints)
    return _warned(problem._solve(x0, chosen), options)


def _warned(result: Result, options: dict[str, Any]) -> Result:
    asked = result.status == "stopped" or (result.status == "max_iter" and options.get("tol") == 0)
    if not (result.success or asked):
        warnings.warn(
            f"The solve ended with status {result.status!r}. {result.message}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return result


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
