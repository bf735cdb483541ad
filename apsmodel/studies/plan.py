"""What a study runs: its instances and variants, and the job that does one run."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apsmodel.bridges.cvxpy_problem import is_cvxpy
from apsmodel.errors import ModelError
from apsmodel.models.batches import row_count
from apsmodel.scheme.run import INTERRUPTED, State
from apsmodel.solving.options import Options
from apsmodel.solving.problem import Problem, as_problem
from apsmodel.structure.sampling import expectations
from apsmodel.studies.fingerprint import fingerprint
from apsmodel.studies.runs import Name, Run, record_of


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

    def problem(self, seed: int) -> Problem:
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
        return copy.copy(last[1])

    def measure(self, x: Any, seed: int) -> float:
        """The metric at x, or NaN if there is none."""
        if self.metric is None:
            return math.nan
        value = self.metric(x, seed)
        if value is None or np.size(value) != 1:
            raise ModelError(f"metric(x, seed) must return one number, and returned {value!r}.")
        return float(np.asarray(value).item())

    def fingerprint(self, task: Task) -> str:
        """What a store knows the task's problem, start and metric by."""
        structure, start = self.problem(task.seed)._prepare(task.options.get("x0"))
        metric = None if self.metric is None else lambda x: self.measure(x, task.seed)
        return fingerprint(structure, start, metric)

    def run(self, task: Task) -> Run:
        """Solve, following the metric. The metric's own time is not counted."""
        given = dict(task.options)
        x0 = given.pop("x0", None)
        options = Options.parse({"verbose": False, "seed": task.seed} | given)
        follower = _Follower(lambda x: self.measure(x, task.seed), options.callback)
        if self.metric is not None and options.starts is None:
            options = replace(options, callback=follower)
        followers = [follower]
        # A batch's estimate of the objective is too noisy to compare, so all rows are read, off the clock.
        judge = self.problem(task.seed)
        follows_fun = options.batch_size is not None and options.starts is None and _rows(judge, x0) > 0
        if follows_fun:
            followers.append(_Follower(lambda x: _objective(judge, x), options.callback))
            options = replace(options, callback=followers[-1])
        problem = self.problem(task.seed)
        result = problem._solve(x0, options)
        if result.message == INTERRUPTED.message:
            raise KeyboardInterrupt
        history, count = dict(result.history), result.nit
        if self.metric is not None:
            # With several starts, only the end is measured.
            history["metric"] = np.array(
                follower.values[len(follower.values) - count :] or [math.nan] * count
            )
        if follows_fun and len(followers[-1].values) >= count > 0:
            history["fun"] = np.array(followers[-1].values[-count:])
        for spent in (each.spent for each in followers if each.spent):
            history["time"] = history["time"] - np.cumsum([0.0, *spent[-count:]])[:count]
            result.time -= sum(spent)
        for other in result.others:
            result.time += other.time
            result.counts = {name: n + other.counts[name] for name, n in result.counts.items()}
        final = None if self.metric is None else self.measure(copy.deepcopy(result.x), task.seed)
        start, fun = problem._initial(x0)
        return Run(
            record_of(task.variant, task.seed, result, final),
            task.settings,
            self.fingerprint(task) if self.stored else "",
            {"fun": fun, "metric": self.measure(start, task.seed), "rows": _rows(problem, x0)},
            history,
            result.x,
        )


def _rows(problem: Problem, x0: Any) -> int:
    """How many rows of data a batch is drawn from. 0 for a stream, or a problem that is no sum over rows."""
    structure = problem._prepare(x0)[0]
    try:
        return 0 if expectations(structure) else row_count(structure)
    except ModelError:
        return 0


def _objective(problem: Problem, x: Any) -> float:
    try:
        return problem._minimised(x)
    except ModelError:  # x has diverged to inf
        return math.nan


class _Follower:
    """A callback that measures each new iterate, and then calls the user's own."""

    def __init__(self, measure: Callable[[Any], float], callback: Callable[[State], Any] | None) -> None:
        self.measure, self.callback = measure, callback
        self.values: list[float] = []
        self.spent: list[float] = []

    def __call__(self, state: State) -> Any:
        began = time.perf_counter()
        self.values.append(self.measure(state.x) if state.accepted or state.nit == 1 else self.values[-1])
        self.spent.append(time.perf_counter() - began)
        return self.callback(state) if self.callback else None
