"""Solve a problem at each value of a parameter, here or on an executor."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.complexes import ComplexParameter
from apsmodel.language.expression import Parameter, walk
from apsmodel.language.opaque import Opaque
from apsmodel.models.objective import new_counts
from apsmodel.scheme.progress import Tally
from apsmodel.scheme.result import Result
from apsmodel.scheme.run import INTERRUPTED, Ending, history_of
from apsmodel.solving.analysis import Analysis, flat
from apsmodel.solving.answers import answer
from apsmodel.solving.options import Options
from apsmodel.solving.origin import Origin, entry_names, parameters_in, restoring
from apsmodel.solving.parallel import run_jobs
from apsmodel.solving.runner import present
from apsmodel.solving.stacking import Stack
from apsmodel.structure.structure import Structure
from apsmodel.sweeps.report import Sweep

_NOT_REACHED = Ending("stopped", "The sweep was interrupted from the keyboard before this value was solved.")
_STRETCHES = 4  # for each worker, so that a slow one holds up little


def sweep(problem: Analysis, parameter: Any, values: Any, x0: Any, warm: bool, options: Options) -> Sweep:
    """See `Problem.sweep`."""
    structure, x = problem.start(x0)
    several = isinstance(parameter, list | tuple)
    parameters = [_found(problem, structure, given) for given in (parameter if several else [parameter])]
    listed = _listed(values, parameters if several else None)
    rows = listed if several else [(value,) for value in listed]
    single = replace(options, executor=None, verbose=False)
    job = _Stretches(problem, parameters, rows, structure.layout.split(x), warm, single, options.executor)
    outcomes: dict[int, Result | Exception] = {}
    with (
        restoring(parameters),
        Tally("values", len(rows), options.verbose) as tally,
        contextlib.suppress(KeyboardInterrupt),
        contextlib.closing(_outcomes(job, options.executor)) as finished,
    ):
        for k, outcome in finished:
            outcomes[k] = outcome
            tally.add()
    errors = [outcome for _, outcome in sorted(outcomes.items()) if isinstance(outcome, Exception)]
    if len(errors) == len(rows):
        raise errors[0]
    results = [_result(outcomes.get(k), structure) for k in range(len(rows))]
    name = ", ".join(str(p.name() if callable(p.name) else p.name or "the parameter") for p in parameters)
    return Sweep(name, listed, results, functools.partial(entry_names, structure.layout))


def _found(problem: Analysis, structure: Structure, given: Any) -> Any:
    """The parameter, which is given as itself or by its name, once it is known to be in the problem."""
    roots = [structure.objective, *structure.constraints]
    known = parameters_in(roots) if problem.cvxpy is None else problem.cvxpy.original.parameters()
    names = [p.name() if callable(p.name) else p.name for p in known]
    for parameter, name in zip(known, names, strict=True):
        if isinstance(given, ComplexParameter) and parameter is given.parts:
            return given
        if parameter is given or (isinstance(given, str) and given == name):
            return parameter
    if isinstance(given, Parameter) and any(isinstance(node, Opaque) for node in walk(roots)):
        return given  # a function that is not traced may read it
    has = f"The problem's parameters are {', '.join(map(str, known))}." if known else "The problem has none."
    shown = given if isinstance(given, str | Parameter) else f"a {type(given).__name__}"
    raise ModelError(
        f"sweep takes a Parameter of the problem, or its name, and got {shown}. {has} Write "
        "lam = Parameter(1.0), and use lam in the objective or a constraint."
    )


def _listed(values: Any, several: Sequence[Any] | None) -> list[Any]:
    if isinstance(values, str | dict | set) or not np.iterable(values):
        raise ModelError(f"values must list the parameter's values in order, and is {values!r}.")
    listed: Any = np.asarray(values) if hasattr(values, "columns") else values
    listed = list(
        map(copy.deepcopy, listed) if iter(listed) is listed else listed
    )  # a generator may refill one array
    if not listed:
        raise ModelError("values is empty, so there is nothing to solve.")
    if several and not all(np.iterable(row) and len(list(row)) == len(several) for row in listed):
        raise ModelError(
            f"With {len(several)} parameters, each of the values has {len(several)} entries, as zip gives."
        )
    return listed


def _result(outcome: Result | Exception | None, structure: Structure) -> Result:
    if isinstance(outcome, Result):
        return outcome
    ending = _NOT_REACHED if outcome is None else Ending("error", f"{type(outcome).__name__}: {outcome}")
    layout, nan = structure.layout, math.nan
    x = np.full(layout.size, nan)
    values = {variable: variable.presented(value) for variable, value in layout.split(x).items()}
    details: Any = (0, nan, structure.forms[0], "none", nan, [], new_counts(), 0.0, history_of([]))
    result = Result(present(layout, x), nan, *ending, *details)
    result._values, result._origin = values, Origin()
    return result


def _outcomes(job: _Stretches, executor: Any) -> Any:
    """Each position with its result or its error, as they become known."""
    if executor is None:
        yield from job.solved(job.problem, range(len(job.rows)))
        return
    with contextlib.closing(run_jobs(job, len(job.stretches), executor)) as finished:
        for k, found in finished:
            if isinstance(found, Exception):
                yield from ((position, found) for position in job.stretches[k])
            else:
                yield from job.adopted(found)


class _Stretches:
    """The work of a sweep. Job k solves one stretch of consecutive values, the first of them from x0."""

    def __init__(
        self,
        problem: Analysis,
        parameters: list[Any],
        rows: list[Any],
        start: Any,
        warm: bool,
        options: Options,
        executor: Any,
    ) -> None:
        self.problem, self.parameters, self.rows = problem, parameters, rows
        self.start, self.warm, self.options = start, warm, options
        count = min(len(rows), 1 if executor is None else _workers(executor) * (1 if warm else _STRETCHES))
        self.stretches = [range(k * len(rows) // count, (k + 1) * len(rows) // count) for k in range(count)]
        self._turn = threading.Lock()  # threads share the parameters, so they take turns

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_turn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _turn=threading.Lock())

    def __call__(self, k: int) -> list[tuple[int, Result | Exception]]:
        with self._turn, restoring(self.parameters):
            found = list(self.solved(copy.copy(self.problem), self.stretches[k]))
        # Not every exception survives pickling.
        return [(position, _portable(outcome)) for position, outcome in found]

    def set(self, k: int) -> None:
        """Give the parameters their values at position k."""
        for parameter, value in zip(self.parameters, self.rows[k], strict=True):
            parameter.value = value

    def solved(self, problem: Analysis, positions: range) -> Iterator[tuple[int, Result | Exception]]:
        """Solve in order. A warm start is the last solution that converged."""
        stack = Stack.of(problem, self.parameters, self.options, self.start, len(positions))
        if stack is not None:
            stack.solve(positions, self.set, self.warm)
        start, point = self.start, None
        for k in positions:
            try:
                self.set(k)
                result = stack.result(k, point) if stack else None
                result = answer(problem, start, self.options) if result is None else result
            except Exception as error:
                yield k, error
                continue
            yield k, result
            if result.message == INTERRUPTED.message:
                raise KeyboardInterrupt
            if self.warm and result.success:
                start, point = result._values, result._origin.solved.x

    def adopted(self, found: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
        """Results from another process, joined to this one's problem, which must agree with them."""
        remote = [
            (k, r) for k, r in found if isinstance(r, Result) and r.success and r._origin.solved is None
        ]
        with self._turn:
            for k, result in remote:
                self.set(k)
                x = flat(self.problem.read(result._values, "x"))
                result._origin = self.problem.origin(
                    self.problem.structure(), x, self.problem.sign * result.fun
                )
            if remote and not math.isclose(
                self.problem.sign * self.problem.minimised(result._values),
                result.fun,
                rel_tol=1e-6,
                abs_tol=1e-12,
            ):
                raise ModelError(
                    "The workers solved another problem: a function there did not see the parameter change. "
                    "One that is imported from a module reads the worker's own copy of that module, so give "
                    "it the parameter through args=."
                )
        return found


def _portable(outcome: Any) -> Any:
    if isinstance(outcome, Result | ModelError) or type(outcome).__module__ == "builtins":
        return outcome
    return RuntimeError(f"{type(outcome).__name__}: {outcome}")


def _workers(executor: Any) -> int:
    threads: Callable[[], dict[str, int]] | None = getattr(executor, "nthreads", None)
    return (len(threads()) if threads else getattr(executor, "_max_workers", os.cpu_count())) or 1
