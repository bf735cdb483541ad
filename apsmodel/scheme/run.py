"""Draw steps from the loop until a budget, the user or the judge ends the run."""

from __future__ import annotations

import math
import sys
import time
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from apsmodel.scheme import deadline
from apsmodel.scheme.loop import Step, iterate
from apsmodel.scheme.rules import APS, Rule

_COLUMNS: dict[str, type] = {"gamma": float, "accepted": bool, "decrease": float, "d_norm": float}
_COLUMNS |= {"fun": float, "time": float, "samples": int}
_QUIET = 3.0  # seconds before a run on a terminal shows its progress unasked


class Ending(NamedTuple):
    """Why a run ends."""

    status: str
    message: str


INTERRUPTED = Ending("stopped", "Interrupted from the keyboard. Solve again from result.x to go on.")


def out_of_time(limit: float) -> Ending:
    """The end of a run that has used up these seconds."""
    return Ending(
        "time_limit",
        f"The time limit of {limit:g} s came before a stationary point. Raise time_limit, or solve again "
        "from result.x.",
    )


class Oracle(Protocol):
    """The scheme's two oracles."""

    fun: float  # the objective at the iterate, or an estimate of it
    counts: dict[str, int]

    def candidate(self, x: Any, gamma: float) -> Any:
        """A trial point, or a `Proposal`."""

    def difference(self, x: Any, y: Any) -> float:
        """An estimate of f(x) - f(y)."""

    def advance(self, step: Step) -> Any:
        """Learn the fate of the last candidate, and report on the iteration."""

    def resume(self, told: Any) -> None:
        """Take up what the judge has found."""


class Judge(Protocol):
    """Says when a run is over."""

    def review(self, report: Any) -> Any:
        """An `Ending`, something for the oracle to take up, or None."""


@dataclass(frozen=True)
class State:
    """What a callback sees after an iteration: the iterate `x`, the count `nit`, and its row of history."""

    x: Any
    nit: int
    gamma: float
    accepted: bool
    decrease: float
    d_norm: float
    fun: float
    time: float
    samples: int


class Occasional:
    """A callback that needs to see only the first iteration, the last, and those from number `due` on."""

    due = 0


@dataclass(frozen=True)
class Watch:
    """The budgets and the observers of a run. `present` turns the flat iterate into the user's shape."""

    max_iter: int
    time_limit: float = math.inf
    callback: Callable[[State], Any] | None = None
    verbose: bool | None = False
    present: Callable[[Any], Any] = np.copy


def run(
    oracle: Oracle, judge: Judge, x0: Any, rule: Rule, watch: Watch, began: float | None = None
) -> tuple[Ending, dict[str, np.ndarray]]:
    """Run the scheme. Returns why it ended, and its history."""
    began = time.perf_counter() if began is None else began
    cells, nit = array("d"), 0  # the history row by row, in a fifth of the memory of tuples
    display = _Display(watch.verbose)
    steps = iterate(oracle.candidate, oracle.difference, x0, rule)
    ending, callback, due = None, watch.callback, 0
    timed = watch.time_limit < math.inf or deadline.is_set()
    try:
        while ending is None and nit < watch.max_iter:
            step = next(steps)
            if (decision := judge.review(oracle.advance(step))) is not None:
                if isinstance(decision, Ending):
                    ending = decision
                else:
                    oracle.resume(decision)
            elapsed, fun, samples = time.perf_counter() - began, oracle.fun, oracle.counts["samples"]
            row = step.gamma, step.accepted, step.decrease, step.d_norm, fun, elapsed, samples
            cells.fromlist(list(row))
            nit += 1
            if elapsed >= display.due:
                display.show(step, fun, elapsed)
            late = timed and ending is None and (elapsed >= watch.time_limit or deadline.overdue())
            if callback is not None and (nit >= due or ending or late):
                answer = callback(State(watch.present(step.x), nit, *row))
                due = min(callback.due, watch.max_iter) if isinstance(callback, Occasional) else 0
                if isinstance(answer, bool | np.bool_) and answer:
                    ending = ending or Ending("stopped", "The callback asked to stop.")
            if timed and (deadline.was_cut() or (ending is None and late)):
                ending = out_of_time(watch.time_limit)
    except deadline.OutOfTime:
        ending = out_of_time(watch.time_limit)
    except KeyboardInterrupt:
        ending = INTERRUPTED
    ending = ending or Ending(
        "max_iter",
        f"The limit of {watch.max_iter} iterations came before a stationary point. Raise max_iter, or solve "
        "again from result.x. If progress is slow, look for badly scaled or redundant unknowns.",
    )
    display.close(ending)
    return ending, history_of(cells)


def run_nested(oracle: Oracle, judge: Judge, x0: Any, gamma0: float, max_iter: int) -> Ending:
    """Run APS inside one iteration of another run, to which a Ctrl-C is passed on."""
    ending = run(oracle, judge, x0, APS(gamma0), Watch(max_iter))[0]
    if ending.status == "stopped":
        raise KeyboardInterrupt
    return ending


def history_of(cells: Sequence[float]) -> dict[str, np.ndarray]:
    """The entries of each iteration in turn, as columns."""
    columns = np.asarray(cells, float).reshape(-1, len(_COLUMNS)).T
    return {name: column.astype(kind) for (name, kind), column in zip(_COLUMNS.items(), columns, strict=True)}


class _Display:
    """True prints a table. None keeps one line up to date on a terminal, once the run has grown long."""

    def __init__(self, verbose: bool | None) -> None:
        self.verbose, self.shown = verbose, False
        self.due = _QUIET if verbose is None else 0.0 if verbose else math.inf  # the time of the next line
        if verbose:
            print(f"{'iteration':>9} {'objective':>17} {'gamma':>9} {'|d|':>9} {'step':>8} {'seconds':>8}")

    def show(self, step: Step, fun: float, elapsed: float) -> None:
        self.due = elapsed if self.verbose and step.k < 29 else elapsed + 0.5
        if self.verbose:
            fate = "accepted" if step.accepted else "rejected"
            print(
                f"{step.k + 1:9d} {fun:17.10g} {step.gamma:9.2e} {step.d_norm:9.2e} {fate} {elapsed:8.2f}",
                flush=True,
            )
        elif sys.stderr is not None and sys.stderr.isatty():
            self.shown = True
            print(
                f"\riteration {step.k + 1}, objective {fun:.10g}, {elapsed:.0f} s\x1b[K",
                end="",
                file=sys.stderr,
            )

    def close(self, ending: Ending) -> None:
        if self.verbose:
            print(f"{ending.status}. {ending.message}")
        elif self.shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
