"""The numbers behind a study's table and plots."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.solving.starts import is_feasible
from apsmodel.studies.runs import Name, Run

_POINTS = 400  # on a grid of times or samples
_EPS = float(np.finfo(float).eps)


class Curves:
    """The finished runs of each variant, read as one quantity `y`.

    "gap" is the objective's distance from the best that any variant ended with on the same seed.
    """

    def __init__(self, runs: Sequence[Run], y: str) -> None:
        self.y = y
        self.runs: dict[Name, list[Run]] = {}
        self.seeds: dict[int, int] = {}  # each seed's position
        self._least: dict[int, float] = {}
        for run in runs:
            name, seed = run.key
            self.seeds.setdefault(seed, len(self.seeds))
            self.runs.setdefault(name, []).extend([] if run.failed else [run])
        finished = [run for run in runs if math.isfinite(run.record["fun"])]
        # A run that ends outside the constraints may be lower than any solution.
        for run in sorted(
            finished,
            key=lambda run: (
                not is_feasible(run.record["status"], run.record["violation"]),
                run.record["fun"] * run.initial.get("sign", 1),
            ),
        ):
            self._least.setdefault(run.key[1], run.record["fun"])

    @property
    def start(self) -> float:
        """The largest size of y at a start. 0 if y has no value there."""
        if self.y not in ("gap", "fun", "metric"):
            return 0.0
        sizes = np.abs([self.along(run)[0] for runs in self.runs.values() for run in runs])
        return float(np.max(sizes, initial=0, where=np.isfinite(sizes)))

    def along(self, run: Run) -> Array:
        """y at the start and after each iteration."""
        values = self._gap(run, run.column("fun")) if self.y == "gap" else run.column(self.y)
        overflowed = run.diverged and self.y in ("gap", "fun", "metric")
        worst = math.inf * (run.initial.get("sign", 1) if self.y == "fun" else 1)
        return np.where(np.isnan(values), worst, values) if overflowed else values

    def final(self, name: Name) -> Array:
        """y at the end of each of the variant's runs."""
        if self.y == "gap":
            return np.array([self._gap(run, run.record["fun"]) for run in self.runs[name]])
        return np.array([run.total(self.y) for run in self.runs[name]], float)

    def _gap(self, run: Run, fun: Array) -> Array:
        least = self._least.get(run.key[1], math.nan)
        first = run.initial["fun"] if math.isfinite(run.initial["fun"]) else 0.0
        return np.maximum(np.abs(fun - least), _EPS * max(abs(least), _EPS * abs(first)))

    def on_grid(self, name: Name, against: str) -> tuple[Array, Array]:
        """A grid of costs, and y there with one row a run. A run that has ended keeps its last value."""
        runs = self.runs[name]
        costs = [run.column(against) for run in runs]
        grid = np.unique(np.concatenate(costs)) if runs else np.zeros(0)
        if len(grid) > _POINTS and (against != "iterations" or len(grid) > max(map(len, costs))):
            grid = grid[np.linspace(0, len(grid) - 1, _POINTS).astype(int)]
        rows = [
            self.along(run)[np.maximum(np.searchsorted(cost, grid, side="right") - 1, 0)]
            for run, cost in zip(runs, costs, strict=True)
        ]
        return grid, np.reshape(rows, (len(runs), len(grid)))

    def cost(self, run: Run, cost: str, target: float | None) -> float:
        """What the run spent to converge or, with a target, to bring y down to it. inf if it never did."""
        if target is None:
            return run.total(cost) if run.record["success"] else math.inf
        sign = run.initial.get("sign", 1) if self.y == "fun" else 1
        reached = np.flatnonzero(sign * self.along(run) <= sign * target)
        return run.column(cost)[reached[0]] if reached.size else math.inf


def spread(values: Array) -> Array:
    """The 10%, 50% and 90% quantiles over the first axis. NaN counts as the worst value."""
    if not len(values):
        return np.full((3, *values.shape[1:]), math.nan)
    ordered, position = np.sort(values, axis=0), np.array([0.1, 0.5, 0.9]) * (len(values) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    share = (position % 1).reshape(3, *[1] * (values.ndim - 1))
    with np.errstate(all="ignore"):
        return np.where(below == above, below, below + share * (above - below))
