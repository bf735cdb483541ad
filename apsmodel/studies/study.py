"""What `compare` returns."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.linalg.linear import Array
from apsmodel.solving.options import one_of
from apsmodel.studies import plots
from apsmodel.studies.curves import Curves, spread
from apsmodel.studies.runs import ERROR, Name, Run
from apsmodel.studies.store import Store

_COSTS = ("iterations", "time", "samples")
_COUNTS = ("values", "derivatives", "subproblems")
_ALONG = ("metric", "gap", "fun", "gamma", "d_norm")
_FINAL = ("metric", "gap", "fun", "nit", "time", "samples", *_COUNTS)


class Study:
    """The runs of a comparison. Printing it gives a table of medians, spread, success and cost.

    Where a method takes `y`, the default is "metric" if the study has one, and otherwise "gap": the
    objective's distance from the least that any variant ended with on the same seed.

    Attributes
    ----------
    interrupted : bool
        Whether Ctrl-C ended `compare` before every run had finished.
    """

    def __init__(self, runs: Sequence[Run], interrupted: bool = False) -> None:
        self.interrupted = interrupted
        self._runs = {run.key: run for run in runs}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Study:
        """Read the store of a study, finished or not. The problem is not needed."""
        os.stat(path)
        store = Store(path)
        order = list(dict.fromkeys([*store.variants, *(name for name, _ in store.runs)]))
        return cls(sorted(store.runs.values(), key=lambda run: (order.index(run.key[0]), run.key[1])))

    @property
    def records(self) -> list[dict[str, Any]]:
        """One dict of scalars a run, ready for ``pandas.DataFrame``.

        The keys are variant, seed, fun, metric, status, success, message, nit, time, stationarity, violation,
        form, subsolver, and those of ``Result.counts``. A run that raised has the status "error".
        """
        return [dict(run.record) for run in self._runs.values()]

    @property
    def variants(self) -> list[Name]:
        """The variants' names."""
        return list(dict.fromkeys(name for name, _ in self._runs))

    def history(self, variant: Name, seed: int = 0) -> dict[str, Array]:
        """One run's ``Result.history``, with any "metric". "fun" is on all rows, even if they are sampled."""
        return dict(self._run(variant, seed).history)

    def x(self, variant: Name, seed: int = 0) -> Any:
        """One run's ``Result.x``. None if it raised."""
        return self._run(variant, seed).x

    def curves(self, variant: Name, against: str = "iterations", y: str | None = None) -> tuple[Array, Array]:
        """The numbers behind `plot`: a grid of costs that begins at 0, and y there with one row a run."""
        if variant not in self.variants:
            raise KeyError(f"There is no variant {variant!r}. The variants are {self.variants}.")
        return self._curves(y, _ALONG).on_grid(variant, self._cost("against", against, _COSTS))

    def plot(self, against: str = "iterations", y: str | None = None, ax: Any = None) -> Any:
        """Plot convergence: each variant's median over the seeds, in a band from 10% to 90%.

        Parameters
        ----------
        against : {"iterations", "time", "samples"}
            The horizontal axis. A run that has ended keeps its last value.
        y : {"metric", "gap", "fun", "gamma", "d_norm"}, optional
            The vertical axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.convergence(self._curves(y, _ALONG), self._cost("against", against, _COSTS), ax)

    def plot_sensitivity(self, parameter: str = "gamma0", y: str | None = None, ax: Any = None) -> Any:
        """Plot how runs end against a setting, with bands from 10% to 90%.

        Variants that differ only in that setting make one curve. Any other variant is a level line.

        Parameters
        ----------
        parameter : str, default "gamma0"
            A numeric option, such as "batch_size", or an attribute of the rule. "gamma0" covers `Fixed` too.
        y : str, optional
            "metric", "gap", "fun", "nit", "time", "samples", "values", "derivatives" or "subproblems".
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.sensitivity(self._curves(y, _FINAL), parameter, ax)

    def plot_profile(self, cost: str = "time", target: float | None = None, ax: Any = None) -> Any:
        """Plot performance profiles: the share of seeds solved within a factor of the least cost.

        Parameters
        ----------
        cost : str, default "time"
            Or "iterations" ("nit") or "samples". With no target, also "values",
            "derivatives" or "subproblems".
        target : float, optional
            A seed is solved once the metric, or with no metric the gap, is this low. By default it is solved
            when the run converges, to whichever stationary point.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        allowed = (*_COSTS, *_COUNTS) if target is None else _COSTS
        return plots.profile(self._curves(None, _ALONG), self._cost("cost", cost, allowed), target, ax)

    def _run(self, variant: Name, seed: int) -> Run:
        if (variant, seed) not in self._runs:
            raise KeyError(
                f"There is no run of {variant!r} on seed {seed}. The variants are {self.variants}."
            )
        return self._runs[variant, seed]

    @property
    def _has_metric(self) -> bool:
        return any("metric" in run.history for run in self._runs.values())

    @property
    def _is_sampled(self) -> bool:
        return any(run.record["samples"] for run in self._runs.values())

    def _cost(self, what: str, cost: str, allowed: tuple[str, ...]) -> str:
        cost = "iterations" if cost == "nit" else cost
        one_of(what, cost, allowed)
        if cost == "samples" and not self._is_sampled:
            raise ModelError(
                'No run drew samples. Give batch_size to the variants, or use "iterations" or "time".'
            )
        return cost

    def _curves(self, y: str | None, allowed: tuple[str, ...]) -> Curves:
        y = y or ("metric" if self._has_metric else "gap")
        one_of("y", y, allowed)
        if all(run.failed for run in self._runs.values()):
            raise ModelError("No run of this study finished. Print it to see the errors.")
        if y == "metric" and not self._has_metric:
            raise ModelError("This study has no metric. Give metric= to compare.")
        return Curves(list(self._runs.values()), y)

    def __repr__(self) -> str:
        if not self._runs:
            return "A study with no runs."
        measures = {"fun": ".7g"} | ({"metric": ".3g"} if self._has_metric else {})
        costs = {"nit": "iterations", "values": "values", "time": "seconds"}
        costs |= {"samples": "samples"} if self._is_sampled else {}
        several = len(self._runs) > len(self.variants)
        header = ["variant", "success"]
        header += [title for name in measures for title in (name, "10% to 90%")[: 1 + several]]
        rows, notes = [[*header, *costs.values()]], []
        for name in self.variants:
            records = [run.record for run in self._runs.values() if run.key[0] == name]
            finished = [run for run in self._runs.values() if run.key[0] == name and not run.failed]
            row = [plots.text_of(name), f"{sum(record['success'] for record in records)}/{len(records)}"]
            for key in (*measures, *costs):
                low, median, high = spread(np.array([run.total(key) for run in finished], float))
                style = measures.get(key, ".3g" if key == "time" else ",.0f")
                cells = [f"{median:{style}}", f"{low:.3g} to {high:.3g}"][: 1 + (several and key in measures)]
                row += cells if finished else ["-"] * len(cells)
            rows.append(row)
            if ends := Counter(record["status"] for record in records if not record["success"]):
                errors = [record for record in records if record["status"] == ERROR]
                first = f" (seed {errors[0]['seed']}, {errors[0]['message']})" if errors else ""
                notes.append(f"{row[0]}: " + ", ".join(f"{n} {status}" for status, n in ends.items()) + first)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        return "\n".join(lines + ["Figures are medians over the runs that finished."] * several + notes)
