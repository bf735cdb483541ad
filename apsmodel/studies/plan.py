"""What a study runs: its instances and variants, and the job that does one run."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apsmodel.bridges.cvxpy_problem import is_cvxpy
from apsmodel.errors import ModelError
from apsmodel.language.complexes import to_parts
from apsmodel.models.objective import Objective, Point
from apsmodel.scheme.result import Result
from apsmodel.scheme.run import INTERRUPTED
from apsmodel.solving.analysis import Analysis, flat
from apsmodel.solving.answers import minimise, with_negated_callback
from apsmodel.solving.bounds import moved_inside
from apsmodel.solving.effort import data_rows, is_accelerated, passes
from apsmodel.solving.options import Options
from apsmodel.solving.problem import Problem, as_problem
from apsmodel.solving.runner import present
from apsmodel.structure.sampling import expectations
from apsmodel.studies.fingerprint import fingerprint, nearby, same_fingerprint, same_value, terms_digest
from apsmodel.studies.follower import Follower
from apsmodel.studies.runs import DIVERGED, Name, Run, record_of

SAME, OTHER, UNSURE = "same", "other", "unsure"  # whether a stored run is of this problem
_DIVERGED = 1e3  # a rise of this many times the size of the objective's terms at the start
_LONG, _LONG_BY_ROWS = 1000, 100  # the most iterations that are all measured. See _is_long
_LEAST_EPOCH = 100  # samples
_FEASIBLE = 1e-6


@dataclass(frozen=True)
class Task:
    """One variant on one seed. `options` are those of `Problem.solve`, x0 among them."""

    variant: Name
    seed: int
    options: Mapping[str, Any]
    settings: dict[str, Any]


class Plan:
    """The instances of a study and its metric. It is all that a worker needs beside the tasks."""

    def __init__(
        self, make_problem: Callable[[int], Any], metric: Callable[[Any, int], Any] | None, stored: bool
    ) -> None:
        self.make_problem, self.metric, self.stored = make_problem, metric, stored
        self._last: tuple[int, Problem] | None = None  # tasks come seed by seed, so one is enough

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def problem(self, seed: int) -> Analysis:
        """The instance, not yet analysed: every run pays for that, and none depends on the one before."""
        last = self._last
        if last is None or last[0] != seed:
            made = self.make_problem(seed)
            if not (isinstance(made, Problem) or is_cvxpy(made)):
                raise ModelError(
                    "compare calls a function with each seed and needs a Problem back, and got a value of "
                    f"type {type(made).__name__}. For an objective f, give Problem(f, x0=x0)."
                )
            self._last = last = seed, as_problem(made)
        return copy.copy(last[1]._analysis)

    def measure(self, x: Any, seed: int) -> float:
        """The metric at x, or NaN if there is none."""
        if self.metric is None:
            return math.nan
        value = self.metric(x, seed)
        if value is None or np.size(value) != 1:
            raise ModelError(f"metric(x, seed) must return one number, and returned {value!r}.")
        return float(np.asarray(value).item())

    def _fingerprint(self, problem: Analysis, task: Task) -> list[list[float]]:
        """What a store knows the task's problem, start and metric by."""
        structure, start = problem.start(task.options.get("x0"))
        near = structure.layout.split(nearby(start))
        near = moved_inside(near, problem.declared.limits(near))
        with np.errstate(all="ignore"):
            return fingerprint(structure, start, flat(near), self._metric_of(task))

    def _metric_of(self, task: Task) -> Callable[[Any], float] | None:
        return None if self.metric is None else lambda x: self.measure(x, task.seed)

    def recognise(self, task: Task, runs: Sequence[Run]) -> str:
        """Whether stored runs with one fingerprint were made on the task's problem, start and metric."""
        problem, stored = self.problem(task.seed), runs[0].instance
        structure, start = problem.prepare(task.options.get("x0"))
        objective, first = Objective(structure), runs[0].initial
        with np.errstate(all="ignore"):
            if isinstance(stored, str) and terms_digest(structure, start, self._metric_of(task)) == stored:
                return SAME
            if not all(self._ends_there(run, objective) for run in runs):
                return OTHER
            if not isinstance(stored, str):
                return SAME if same_fingerprint(self._fingerprint(problem, task), stored) else OTHER
            # The digest differs, but the terms may only be classified in another way now.
            fun = problem.minimised(structure.layout.split(start))
            metric = self.measure(present(structure.layout, start), task.seed)
            if same_value(fun, first["fun"], objective.at(start).size) and same_value(
                metric, first["metric"], 0
            ):
                return UNSURE if objective.sets or objective.penalties else SAME
        return OTHER

    def _ends_there(self, run: Run, objective: Objective) -> bool:
        """Whether the run's end point still has the values in its record."""
        first, last, x = run.initial, run.record, _flattened(run.x)
        if x.size != objective.n or run.diverged:
            return x.size == objective.n
        end = objective.at(x)
        scale = max(end.size, abs(first["fun"]) if math.isfinite(first["fun"]) else 0.0)
        metric = self.measure(copy.deepcopy(run.x), run.key[1])
        return (
            (bool(expectations(objective.structure)) or same_value(end.fun, last["fun"], scale))
            and (last["metric"] is None or same_value(metric, last["metric"], first["metric"]))
            and not (last["violation"] <= _FEASIBLE and objective.violation(end) > 2 * _FEASIBLE)
        )

    def run(self, task: Task) -> Run:
        """Solve, following the metric. The metric's own time is not counted."""
        given = dict(task.options)
        x0 = given.pop("x0", None)
        options = Options.parse({"verbose": False, "seed": task.seed} | given)
        problem = self.problem(task.seed)
        if problem.declared.sign < 0:
            options = with_negated_callback(options)
        began = time.perf_counter()
        structure, x = problem.start(x0)
        analysis = time.perf_counter() - began
        rows, objective = data_rows(structure), Objective(structure)

        measures = {} if self.metric is None else {"metric": lambda x: self.measure(x, task.seed)}
        if rows and options.batch_size is not None and options.starts is None:
            # A batch's estimate of the objective is too noisy to compare, so all rows are read.
            measures = {"fun": lambda x: objective.at(_flattened(x)).fun} | measures
        epoch = max(rows, _LEAST_EPOCH) if _is_long(options) else None
        follower = Follower(measures, options.callback, epoch, len(x))
        # With several starts, only the end is measured.
        result = minimise(
            problem, x0, replace(options, callback=follower) if options.starts is None else options
        )
        if result.message == INTERRUPTED.message:
            raise KeyboardInterrupt
        with np.errstate(all="ignore"):
            result.history, spent = follower.merged(result.history, bool(epoch and options.max_samples))
            first = objective.at(x)
            if follower.last is not None and not (result.success or result.status == "infeasible"):
                _show_rise(result, follower.last.x, objective, first)
            final = None if self.metric is None else self.measure(copy.deepcopy(result.x), task.seed)
        result.history["time"] = result.history["time"] + analysis
        result.time += analysis - spent
        for other in result.others:
            result.time += other.time
            result.counts = {name: n + other.counts[name] for name, n in result.counts.items()}
        initial = {
            "fun": first.fun,
            "metric": self.measure(present(structure.layout, x), task.seed),
            "rows": rows,
            "passes": passes(structure, options),
            "accelerated": int(is_accelerated(structure, options, rows)),
            "sign": problem.sign,
        }
        instance = self._fingerprint(problem, task) if self.stored else ""
        record = record_of(task.variant, task.seed, result, final)
        return Run(record, task.settings, instance, initial, result.history, result.x)


def _is_long(options: Options) -> bool:
    """Whether the run takes so many cheap steps that measuring each would cost more than the run."""
    if options.batch_size in (None, "auto"):
        return False
    size = int(options.batch_size or 1)
    steps = min(
        options.max_iter or (math.inf if options.max_samples else _LONG),
        (options.max_samples or math.inf) / size,
    )
    return steps > (_LONG_BY_ROWS if size == 1 or options.max_samples else _LONG)


def _flattened(x: Any) -> Any:
    """The inverse of `present`."""
    if isinstance(x, dict):
        return np.concatenate([_flattened(value) for value in x.values()])
    return np.ravel(to_parts(x) if np.iscomplexobj(x) else x)


def _show_rise(result: Result, last: Any, objective: Objective, start: Point) -> None:
    """Make the result of a run that ended above its start that of its last iterate.

    A solve returns the best point that it knows, which in a comparison would hide how the method did.
    """
    end = objective.at(_flattened(last))
    fun, returned = math.inf if math.isnan(end.fun) else end.fun, np.array_equal(end.x, _flattened(result.x))
    # From outside the constraints, the objective may have to rise.
    if fun <= start.fun or (objective.violation(start) > _FEASIBLE and (returned or fun <= result.fun)):
        return
    if not returned:
        result.x, result.fun, result.violation = last, fun, objective.violation(end)
    if fun - start.fun > _DIVERGED * (start.size or 1.0):
        result.status = DIVERGED
        result.message = f"The objective went from {start.fun:.3g} to {fun:.3g}. The step is too large."
