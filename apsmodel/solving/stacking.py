"""The fits of a sweep that can be evaluated together, offered to it as finished results."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.language.expression import Parameter, evaluate
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import new_counts
from apsmodel.scheme.result import Result
from apsmodel.solving.analysis import Analysis
from apsmodel.solving.bounds import flat_limits, only_bounds
from apsmodel.solving.options import Options
from apsmodel.solving.origin import parameters_in
from apsmodel.solving.runner import present
from apsmodel.structure.structure import PROX_LINEAR, Structure
from apsmodel.sweeps.fits import SmallFit
from apsmodel.sweeps.together import Finished, solve_together
from apsmodel.verdict.endings import CONVERGED

_FEWEST = 8  # fewer values than this are solved one by one
_PASSES = 4  # of a warm sweep. Each one settles at least one more fit that went to another minimum
_SAME = 1e-5  # two starts are one if each entry agrees to this share of its size over the sweep


class Stack:
    """A small fit with at most bounds on it, at many values of its parameters.

    A warm sweep starts each fit from the one before, which is not known until that one is solved. So all are
    solved from x0, and then again from their neighbours' answers. A fit is used only if it began where the
    sweep would have begun it.
    """

    def __init__(
        self, problem: Analysis, structure: Structure, fit: SmallFit, parameters: list[Parameter], x: Array
    ) -> None:
        self._problem, self._structure, self._fit = problem, structure, fit
        self._parameters, self._x = parameters, x
        self._found: dict[int, Finished] = {}
        self._near = np.zeros(x.size)

    @classmethod
    def of(
        cls, problem: Analysis, parameters: list[Any], options: Options, start: Any, count: int
    ) -> Stack | None:
        """The stack, if the problem is of that kind and every option is at its default."""
        default = vars(Options())
        chosen = vars(replace(options, verbose=None, seed=None))
        if count < _FEWEST or problem.cvxpy is not None or any(chosen[k] is not default[k] for k in default):
            return None
        structure, x = problem.start(start)
        if not only_bounds(structure) or set(parameters) & set(parameters_in(structure.constraints)):
            return None
        fit = SmallFit.of(structure, parameters)
        return None if fit is None else cls(problem, structure, fit, parameters, x)

    def solve(self, positions: range, set_values: Callable[[int], None], warm: bool) -> None:
        """Solve at every position that has valid values, for which the objective reads the same."""
        valid, rows = [], []
        for k in positions:
            with contextlib.suppress(ValueError):  # the sweep reports it
                set_values(k)
                if self._fit.holds():
                    valid.append(k)
                    rows.append([parameter.value for parameter in self._parameters])
        if not valid:
            return
        columns = [np.moveaxis(column, 0, -1).copy() for column in map(np.array, zip(*rows, strict=True))]

        def residuals(x: Array, which: Array) -> tuple[Array, Array]:
            data = (column.take(due[which], -1) for column in columns)
            return self._fit.residual.at(x, dict(zip(self._parameters, data, strict=True)))

        starts, due = np.tile(self._x, (len(valid), 1)), np.arange(len(valid))
        found: list[Finished | None] = [None] * len(valid)
        limits = flat_limits(self._structure.constraints, self._structure.layout)
        for _ in range(_PASSES if warm else 1):
            fits = solve_together(self._fit, residuals, starts[due], limits)
            for j, fit in zip(due, fits, strict=True):
                found[j] = fit
            ends = [self._x]
            for fit in found:
                ends.append(ends[-1] if fit is None else fit.x)
            self._near = _SAME * np.median(np.abs(ends), axis=0)
            wanted = np.array(ends[:-1])
            due, starts = np.flatnonzero((np.abs(wanted - starts) > self._near).any(axis=1)), wanted
            if not due.size:
                break
        self._found = {k: fit for k, fit in zip(valid, found, strict=True) if fit is not None}

    def result(self, k: int, start: Array | None) -> Result | None:
        """The result at position k, if it began at `start` (None for x0). The parameters must be set."""
        fit, structure = self._found.get(k), self._structure
        if fit is None or (np.abs((self._x if start is None else start) - fit.start) > self._near).any():
            return None
        point = structure.layout.split(fit.x.copy())
        if self._problem.disagreeing(point):
            return None
        constant, nit = float(evaluate([self._fit.constant], {})[0]), len(fit.table)
        gamma, accepted, decrease, d_norm, fun = fit.table.T
        history = {"gamma": gamma, "accepted": accepted > 0, "decrease": decrease, "d_norm": d_norm}
        history |= {"fun": self._problem.sign * (fun + constant), "time": np.full(nit, fit.time)}
        return Result(
            present(structure.layout, fit.x),
            self._problem.sign * (fit.fun + constant),
            *CONVERGED,
            nit,
            fit.stationarity,
            PROX_LINEAR,
            self._fit.loss.subsolver,
            0.0,
            self._multipliers(),
            new_counts() | {"values": nit + 1, "derivatives": nit + 1, "subproblems": nit},
            fit.time,
            history | {"samples": np.zeros(nit, int)},
            _values={variable: variable.presented(value) for variable, value in point.items()},
            _origin=self._problem.origin(structure, fit.x, fit.fun + constant),
        )

    def _multipliers(self) -> list[Any]:
        """Zeros, since the fit ended inside its bounds."""
        shapes = (c.args[0].shape if isinstance(c, Atom) else c.shape for c in self._structure.constraints)
        return self._problem.reported([np.zeros(shape)[()] for shape in shapes])
