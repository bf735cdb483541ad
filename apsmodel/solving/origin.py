"""What a result remembers of its problem, so that it can give error bars later."""

from __future__ import annotations

import contextlib
import functools
import numbers
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.errors import ModelError
from apsmodel.language.expression import Expr, Parameter, walk
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.linalg.threads import one_thread
from apsmodel.scheme.result import Result
from apsmodel.scheme.run import INTERRUPTED
from apsmodel.solving.bounds import flat_limits, only_bounds
from apsmodel.solving.options import OptionError, Options, one_of
from apsmodel.solving.parallel import run_jobs
from apsmodel.solving.runner import present, run_once
from apsmodel.structure.sampling import expectations
from apsmodel.structure.structure import Structure, classify
from apsmodel.uncertainty.bootstrap import Refits
from apsmodel.uncertainty.estimate import MAX_UNKNOWNS, METHODS, estimate
from apsmodel.uncertainty.fit import Fit
from apsmodel.uncertainty.report import Uncertainty

_SAME = 1e-6  # the objective is the one that was solved if its value agrees to this share of its terms
_FEWEST = 20  # resamples


def parameters_in(roots: Sequence[Expr]) -> list[Parameter]:
    """The parameters under these expressions, and in their atoms' settings."""
    nodes = walk(roots)
    live = [node._settings[key] for node in nodes if isinstance(node, Atom) for key in node._live]
    return [node for node in (nodes + walk(live) if live else nodes) if isinstance(node, Parameter)]


@contextlib.contextmanager
def restoring(parameters: Sequence[Any]) -> Iterator[None]:
    """Whatever values the parameters are given inside, they have their present ones afterwards."""
    before = [parameter.value for parameter in parameters]
    try:
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.value = value


@dataclass(frozen=True, eq=False)
class _Solved:
    objective: Expr
    constraints: Sequence[Expr]
    layout: Layout
    x: Array
    fun: float
    values: dict[Parameter, Any]

    def fit(self) -> Fit:
        sets = [node for node in walk([self.objective]) if isinstance(node, Atom) and node.is_set]
        lower, upper = flat_limits([*self.constraints, *sets], self.layout)
        structure = classify(self.objective, self.constraints, self.layout)
        if expectations(structure):
            raise ModelError("An Expectation has no fixed rows of data, so its minimiser has no error bars.")
        shaped = functools.partial(present, self.layout)
        fit = Fit(structure, self.x, lower, upper, only_bounds(structure), entry_names(self.layout), shaped)
        # Of an exact fit's objective, rounding is all there is.
        rounding = abs(fit.objective.at(fit.beside(1e-12)).fun - fit.point.fun)
        if not abs(fit.point.fun - self.fun) <= _SAME * (fit.point.size + abs(self.fun)) + rounding:
            raise ModelError(
                f"The objective at the solution was {self.fun:.6g} and is now {fit.point.fun:.6g}, so its "
                "data has changed since the solve. Solve again, and ask that result."
            )
        return fit


class Origin:
    """The graph of a solved problem and the values of its parameters. It pickles as an empty one."""

    solved: _Solved | None = None

    @classmethod
    def of(cls, structure: Structure, parameters: Sequence[Parameter], x: Array, fun: float) -> Origin:
        """The origin of a run that ended at x."""
        origin, values = cls(), {parameter: parameter.value for parameter in parameters}
        origin.solved = _Solved(structure.objective, structure.constraints, structure.layout, x, fun, values)
        return origin

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, ()

    def __deepcopy__(self, memo: Any) -> Origin:
        return self

    def uncertainty(
        self, result: Result, method: str, seed: Any, executor: Any, resamples: int, verbose: bool | None
    ) -> Uncertainty:
        """See `Result.uncertainty`."""
        one_of("method", method, ("auto", *METHODS))
        Options(seed=seed, executor=executor)  # which checks them
        if not (isinstance(resamples, numbers.Integral) and resamples >= _FEWEST):
            raise OptionError(f"resamples must be a whole number from {_FEWEST} up, and is {resamples!r}.")
        if not result.success:
            raise ModelError(
                f"Error bars hold only at a minimum, and this run ended as {result.status!r}. "
                + result.message
            )
        if (solved := self.solved) is None:
            raise ModelError(
                "This result was pickled, which leaves its problem behind. Solve again from result.x, and "
                "ask that result."
            )
        if solved.x.size > MAX_UNKNOWNS:
            raise ModelError(
                f"Error bars need a dense covariance, so at most {MAX_UNKNOWNS:,} unknowns, and the problem "
                f"has {solved.x.size:,}."
            )
        refit = functools.partial(_refit, solved.constraints, solved.layout, solved.x)
        refits = Refits(refit, functools.partial(run_jobs, executor=executor), resamples, seed or 0, verbose)
        with restoring(list(solved.values)), np.errstate(all="ignore"):
            for parameter, value in solved.values.items():
                parameter.value = value
            return estimate(solved.fit(), method, refits)


def entry_names(layout: Layout) -> list[str]:
    """What the user calls each entry of the flat unknown."""
    return [
        f"{variable.name}{list(index) if index else ''}{part}"
        for variable in layout.slices
        for index in np.ndindex(variable.written.shape)
        for part in ((".real", ".imag") if variable.written.is_complex else ("",))
    ]


def _refit(constraints: Sequence[Expr], layout: Layout, x: Array, objective: Expr) -> Array:
    with np.errstate(all="ignore"):
        structure = classify(objective, constraints, layout)
        with one_thread() if structure.program.small else contextlib.nullcontext():
            result, end = run_once(structure, x, Options(verbose=False), time.perf_counter())
    if result.message == INTERRUPTED.message:
        raise KeyboardInterrupt
    if not result.success:
        raise ModelError(f"It ended as {result.status!r}. {result.message}")
    return end
