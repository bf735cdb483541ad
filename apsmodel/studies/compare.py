"""`compare`: run variants of the solver over seeds or instances."""

from __future__ import annotations

import contextlib
import inspect
import numbers
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from apsmodel.errors import ModelError
from apsmodel.language.expression import Expr
from apsmodel.solving.options import OptionError, Options
from apsmodel.solving.parallel import run_jobs
from apsmodel.solving.problem import as_problem
from apsmodel.studies.plan import OTHER, UNSURE, Plan, Task
from apsmodel.studies.runs import Name, Run, failed_run
from apsmodel.studies.settings import settings_of
from apsmodel.studies.store import Store
from apsmodel.studies.study import Study


def compare(
    problem: Any,
    variants: Mapping[Any, Any] | None = None,
    seeds: int | Iterable[int] | None = None,
    metric: Callable[[Any, int], float] | None = None,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    *,
    verbose: bool | None = None,
    **options: Any,
) -> Study:
    """Run each variant on each seed. A run that raises is recorded with status "error", and the rest go on.

    Parameters
    ----------
    problem : Problem, callable or sequence of Problem
        One problem; ``make_problem(seed)``, which returns one; or a list, whose positions are the seeds.
    variants : dict, optional
        A name for each dict of options of `Problem.solve`, or for a function of the seed that returns one.
        The default is every valid form.
    seeds : int or iterable of int, optional
        The seeds, or how many. Each is also the ``seed`` of its solves. The default is the one seed 0.
    metric : callable, optional
        ``metric(x, seed)``, a number that is followed along each run. Its time is not counted.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the runs go. The default is this thread.
    store : path, optional
        A JSON Lines file that gets each finished run. Runs that it already has are not repeated.
    verbose : bool, optional
        True prints a line a run, and False nothing. By default a terminal or notebook shows a count.
    **options
        Options of `Problem.solve` that all variants share. ``x0`` may be a function of the seed.

    Returns
    -------
    Study
        After Ctrl-C, it holds the runs that had finished.

    Raises
    ------
    ModelError
        For a mistake in the options, or a store that was written with another problem or other settings.
    """
    Options(executor=executor)
    _check_metric(metric)
    chosen = _seeds(seeds, len(problem) if isinstance(problem, Sequence) else None)
    plan = Plan(_maker(problem), metric, store is not None)
    if variants is None:
        variants = {form: {"method": form} for form in _forms(plan, chosen[0], options)}
    named = _named(variants)
    tasks = [_task(name, named[name], seed, options) for seed in chosen for name in named]

    def vet(runs: list[Run], where: Any = None) -> None:
        assert file is not None
        _check_store(
            file, runs, plan, where, lambda name, seed: _task(name, named[name], seed, options), tasks
        )

    def vet_new(runs: list[Run]) -> None:
        """Check the first run of each variant that another writer adds."""
        firsts = {run.key[0]: run for run in runs if not run.failed and run.key[0] not in vetted}
        vet(list(firsts.values()))
        vetted.update(firsts)

    vetted: set[Name] = set()
    file = None if store is None else Store(store)
    done = {} if file is None else {key: run for key, run in file.runs.items() if not run.failed}
    todo = [task for task in tasks if (task.variant, task.seed) not in done]
    if file is not None:
        vet(list(done.values()), executor)
        if todo:
            file.begin(list(named), vet_new)
    progress = _Progress(verbose, len(tasks), len(todo))
    try:
        with contextlib.closing(run_jobs(_Each(plan.run, todo), len(todo), executor)) as outcomes:
            for k, run in outcomes:
                if isinstance(run, Exception):
                    run = failed_run(todo[k].variant, todo[k].seed, todo[k].settings, run)
                if file is not None:
                    file.append(run, vet_new)
                done[run.key] = run
                progress.show(run)
    except KeyboardInterrupt:
        warnings.warn(f"Interrupted: the study has {progress.count} of its {len(tasks)} runs.", stacklevel=2)
    finally:
        progress.close()
    runs = [done[name, seed] for name in named for seed in chosen if (name, seed) in done]
    if failed := [run for run in runs if run.failed]:
        warnings.warn(
            f"{len(failed)} of {len(runs)} runs raised an error. The first: {failed[0].record['message']}",
            stacklevel=2,
        )
    return Study(runs, interrupted=len(runs) < len(tasks))


class _Each:
    """The job that applies a function to entry k of each list of arguments."""

    def __init__(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, k: int) -> Any:
        return self.function(*(column[k] for column in self.arguments))


def _check_metric(metric: Any) -> None:
    try:
        with contextlib.suppress(ValueError):  # some built-in functions have no signature
            if metric is not None:
                inspect.signature(metric).bind("x", "seed")
    except TypeError:
        raise OptionError("metric must be a function of two arguments: metric(x, seed).") from None


def _maker(problem: Any) -> Callable[[int], Any]:
    if isinstance(problem, Sequence) and not isinstance(problem, str):
        return [as_problem(item) for item in problem].__getitem__
    if callable(problem) and not isinstance(problem, Expr):
        return problem
    only = as_problem(problem)
    return lambda seed: only


def _seeds(seeds: Any, instances: int | None) -> list[int]:
    if seeds is None:
        seeds = 1 if instances is None else instances
    chosen = list(
        range(seeds) if isinstance(seeds, numbers.Integral) else seeds if isinstance(seeds, Iterable) else ()
    )
    if not chosen or not all(isinstance(seed, numbers.Integral) and int(seed) >= 0 for seed in chosen):
        raise OptionError(f"seeds must be a count, or whole numbers that are not negative, and is {seeds!r}.")
    if instances is not None and max(chosen) >= instances:
        raise OptionError(
            f"A seed is a position in the list of {instances} problems, and {max(chosen)} is not."
        )
    return list(dict.fromkeys(map(int, chosen)))


def _forms(plan: Plan, seed: int, options: dict[str, Any]) -> Sequence[str]:
    if "method" in options:
        raise OptionError("With no variants, compare tries every method. Give variants, or leave method out.")
    return plan.problem(seed).prepare(_task("", {}, seed, options).options.get("x0"))[0].forms


def _named(variants: Any) -> dict[Name, Any]:
    if not isinstance(variants, Mapping) or not variants:
        raise OptionError(
            'variants must be a dict of names and options, such as {"fixed": {"rule": Fixed(0.1)}}, '
            f"and is {variants!r}."
        )
    named: dict[Name, Any] = {}
    for key, variant in variants.items():
        if isinstance(key, numbers.Real) and not isinstance(key, bool) and abs(float(key)) < float("inf"):
            named[int(key) if isinstance(key, numbers.Integral) else float(key)] = variant
        else:
            named[str(key)] = variant
    if len(named) < len(variants):
        raise OptionError(f"Two variants have the same name as text: {list(variants)}.")
    return named


def _task(name: Name, variant: Any, seed: int, shared: dict[str, Any]) -> Task:
    own = variant(seed) if callable(variant) else variant
    if not isinstance(own, Mapping):
        raise OptionError(
            f'The variant {name!r} must be a dict of options, such as {{"rule": Fixed(0.1)}}, and is {own!r}.'
        )
    options = shared | dict(own)
    for option, remedy in (("seed", "seeds"), ("executor", "executor")):
        if option in options:
            raise OptionError(f"A variant has no {option} of its own. Give {remedy}= to compare.")
    x0 = options.pop("x0", None)
    try:
        Options.parse(options)
    except OptionError as error:
        raise OptionError(f"In the variant {name!r}: {error}") from None
    return Task(name, seed, options | {"x0": x0(seed) if callable(x0) else x0}, settings_of(options))


def _check_store(
    store: Store,
    runs: Sequence[Run],
    plan: Plan,
    executor: Any,
    make_task: Callable[[Name, int], Task],
    tasks: Sequence[Task],
) -> None:
    """Raise unless the stored runs are what this study would have produced."""
    remedy = "Name another file, or delete this one to start again."
    wanted = {(task.variant, task.seed): task for task in tasks}
    shared = [(wanted[run.key], run) for run in runs if run.key in wanted]
    # A study with new seeds or new variants must fit what is there as well.
    unseen = {task.variant for task in tasks} - {task.variant for task, _ in shared}
    firsts = {run.key[0]: run for run in runs if run.key[0] in unseen}
    shared += [(make_task(*run.key), run) for run in firsts.values()]
    for task, run in shared:
        if task.settings != run.settings:
            name = next(
                k for k in task.settings | run.settings if task.settings.get(k) != run.settings.get(k)
            )
            was, now = (settings.get(name, "its default") for settings in (run.settings, task.settings))
            raise ModelError(
                f"{store.path} has the variant {task.variant!r} with {name} = {was}, and it is now {now}. "
                f"{remedy}"
            )
    if not shared and runs:
        shared = [(make_task(tasks[0].variant, runs[0].key[1]), runs[0])]
    groups: dict[Any, tuple[Task, list[Run]]] = {}
    for task, run in shared:
        key = task.seed, id(task.options["x0"]), str(run.instance)
        groups.setdefault(key, (task, []))[1].append(replace(run, history={}))
    distinct = list(groups.values())
    job = _Each(plan.recognise, *zip(*distinct, strict=True))
    unsure = False
    with contextlib.closing(run_jobs(job, len(distinct), executor)) as outcomes:
        for k, found in outcomes:
            unsure |= found == UNSURE
            if found == OTHER or isinstance(found, Exception):
                error = found if isinstance(found, Exception) else None
                now = f"raises {type(error).__name__}: {error}" if error else "gives different values."
                raise ModelError(
                    f"{store.path} was written for another problem, start or metric: seed "
                    f"{distinct[k][0].seed} now {now} {remedy}"
                ) from error
    if unsure:
        warnings.warn(
            f"{store.path} is from apsmodel 0.1.0, and its runs fit this objective and metric. Of the "
            "constraints, it can show only that the stored points meet them. If you have changed one, name "
            "another file.",
            stacklevel=4,
        )


class _Progress:
    """True prints a line a run. None keeps one line up to date on a terminal or in a notebook."""

    def __init__(self, verbose: bool | None, total: int, left: int) -> None:
        self.verbose, self.total, self.count, self.resumed = verbose, total, total - left, total - left
        self.began, self.due, self.width = time.perf_counter(), 1.0, 0
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self.live = verbose is None and watched

    def show(self, run: Run) -> None:
        self.count += 1
        elapsed, record = time.perf_counter() - self.began, run.record
        if self.verbose:
            print(
                f"[{self.count}/{self.total}] {record['variant']}, seed {record['seed']}: "
                f"{record['status']}, fun {record['fun']:.10g}",
                file=sys.stderr,
                flush=True,
            )
        elif self.live and elapsed >= self.due:
            left = elapsed / (self.count - self.resumed) * (self.total - self.count)
            line = f"{self.count} of {self.total} runs in {elapsed:.0f} s, about {left:.0f} s to go"
            self.due, self.width = elapsed + 0.2, max(self.width, len(line))
            print(f"\r{line:{self.width}}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.width:
            print(f"\r{'':{self.width}}\r", end="", file=sys.stderr, flush=True)
