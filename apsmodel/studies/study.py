"""What `compare` returns."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from apsmodel.errors import ModelError
from apsmodel.linalg.linear import Array
from apsmodel.solving.options import one_of
from apsmodel.studies import plots
from apsmodel.studies.curves import Curves
from apsmodel.studies.runs import Name, Run
from apsmodel.studies.store import Store
from apsmodel.studies.tables import Table

_COSTS = ("iterations", "time", "samples")
_COUNTS = ("values", "derivatives", "subproblems")
_ALONG = ("metric", "gap", "fun", "gamma", "d_norm")
Selection = Name | Iterable[Name] | None
_FINAL = ("metric", "gap", "fun", "nit", "time", "samples", *_COUNTS)


class Study:
    """The runs of a comparison. Printing it gives a table of medians, spread, success and cost.

    Where a method takes `y`, the default is "metric" if the study has one, and otherwise "gap": the
    objective's distance from the best that any variant ended with on the same seed. Where it takes
    `variants`, that is a name or a list of the names to show, and the default is all.

    Attributes
    ----------
    interrupted : bool
        Whether Ctrl-C ended `compare` before every run had finished.
    """

    def __init__(self, runs: Sequence[Run], interrupted: bool = False) -> None:
        self.interrupted = interrupted
        maximised = any(run.initial.get("sign", 1) < 0 for run in runs)
        self._runs = {run.key: run.negated() if maximised else run for run in runs}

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
        form, subsolver, those of ``Result.counts``, and accelerated. A run that raised has the status
        "error", and one whose objective blew up "diverged".
        """
        return [run.record | {"accelerated": run.accelerated} for run in self._runs.values()]

    @property
    def variants(self) -> list[Name]:
        """The variants' names."""
        return list(dict.fromkeys(name for name, _ in self._runs))

    def history(self, variant: Name, seed: int = 0) -> dict[str, Array]:
        """One run's ``Result.history``, with any "metric". "fun" is on all rows, even if they are sampled."""
        return dict(self._run(variant, seed).history)

    def x(self, variant: Name, seed: int = 0) -> Any:
        """One run's ``Result.x``, or its last iterate if that is above its start. None if it raised."""
        return self._run(variant, seed).x

    def curves(self, variant: Name, against: str = "iterations", y: str | None = None) -> tuple[Array, Array]:
        """The numbers behind `plot`: a grid of costs that begins at 0, and y there with one row a run."""
        return self._curves(y, _ALONG, [variant]).on_grid(variant, self._cost("against", against, _COSTS))

    def plot(
        self, against: str = "iterations", y: str | None = None, ax: Any = None, *, variants: Selection = None
    ) -> Any:
        """Plot convergence: each variant's median over the seeds, in a band from 10% to 90%.

        Parameters
        ----------
        against : {"iterations", "time", "samples"}
            The horizontal axis. A run that has ended keeps its last value.
        y : {"metric", "gap", "fun", "gamma", "d_norm"}, optional
            The vertical axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        variants : name or list of names, optional
            Which to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.convergence(
            self._curves(y, _ALONG, variants), self._cost("against", against, _COSTS), ax
        )

    def plot_sensitivity(
        self,
        parameter: str = "gamma0",
        y: str | None = None,
        ax: Any = None,
        *,
        target: float | None = None,
        cost: str | None = None,
        variants: Selection = None,
    ) -> Any:
        """Plot how runs end, or what it cost them to reach a target, against a setting.

        Variants that differ only in that setting make one curve. Any other variant is a level line.
        Lines are medians, in bands from 10% to 90%.

        Parameters
        ----------
        parameter : str, default "gamma0"
            A numeric option, such as "batch_size", or an attribute of the rule. "gamma0" covers `Fixed` too.
        y : str, optional
            "metric", "gap", "fun", "nit", "time", "samples", "values", "derivatives" or "subproblems".
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        target : float, optional
            Draw the cost at which y first fell this low, in place of its final value.
        cost : {"iterations", "time", "samples"}, optional
            With a target. The default is samples if any were drawn, and otherwise iterations.
        variants : name or list of names, optional
            Which to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if target is None:
            if cost is not None:
                raise ModelError(f'cost is what it took to reach a target. Give target=, or y="{cost}".')
            return plots.sensitivity(self._curves(y, _FINAL, variants), parameter, ax)
        if cost is None and y in (*_COSTS, "nit"):
            y, cost = None, y
        cost = self._cost("cost", cost or ("samples" if self._is_sampled else "iterations"), _COSTS)
        return plots.cost_of_target(self._curves(y, _ALONG, variants), parameter, cost, _number(target), ax)

    def plot_profile(
        self, cost: str = "time", target: float | None = None, ax: Any = None, *, variants: Selection = None
    ) -> Any:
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
        variants : name or list of names, optional
            Which to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        allowed = (*_COSTS, *_COUNTS) if target is None else _COSTS
        curves, goal = self._curves(None, _ALONG, variants), None if target is None else _number(target)
        return plots.profile(curves, self._cost("cost", cost, allowed), goal, ax)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, variants: Selection = None) -> str:
        """The table as CSV, with one value a cell, at full precision.

        A name that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path : path, optional
            A file to save it in, as UTF-8. Unless it is all ASCII, it has the mark that Excel wants.
        variants : name or list of names, optional
            Which rows to give.

        Returns
        -------
        str
        """
        text = self._table(variants).csv()
        return _saved(text, path, "utf-8" if text.isascii() else "utf-8-sig")

    def to_latex(self, path: str | os.PathLike[str] | None = None, *, variants: Selection = None) -> str:
        """The table as a LaTeX ``tabular`` that needs no package. Names are escaped, and print as they are.

        Parameters
        ----------
        path : path, optional
            A file to save it in, as UTF-8.
        variants : name or list of names, optional
            Which rows to give.

        Returns
        -------
        str
        """
        return _saved(self._table(variants).latex(), path, "utf-8")

    def _chosen(self, variants: Selection) -> list[Name]:
        if variants is None:
            return self.variants
        known = self.variants
        one = isinstance(variants, str) or not isinstance(variants, Iterable) or str(variants) in known
        asked: list[Any] = [variants] if one else list(variants)  # type: ignore[arg-type]
        names = [name if name in known else str(name) for name in asked]  # compare keeps a tuple as its text
        if missing := [name for name in names if name not in known]:
            raise _UnknownVariant(f"There is no variant {missing[0]!r}. The variants are {known}.")
        if not names:
            raise ModelError(f"variants is empty. The variants are {known}.")
        return names

    def _table(self, variants: Selection = None) -> Table:
        runs = {name: [r for r in self._runs.values() if r.key[0] == name] for name in self._chosen(variants)}
        return Table(runs, self._has_metric, self._is_sampled)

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

    def _curves(self, y: str | None, allowed: tuple[str, ...], variants: Selection) -> Curves:
        y = y or ("metric" if self._has_metric else "gap")
        one_of("y", y, allowed)
        if all(run.failed for run in self._runs.values()):
            raise ModelError("No run of this study finished. Print it to see the errors.")
        if y == "metric" and not self._has_metric:
            raise ModelError("This study has no metric. Give metric= to compare.")
        curves = Curves(list(self._runs.values()), y)  # all of them have a say in the best value
        curves.runs = {name: curves.runs[name] for name in self._chosen(variants)}
        return curves

    def __repr__(self) -> str:
        return self._table().text() if self._runs else "A study with no runs."


class _UnknownVariant(ModelError, KeyError):
    """A name that no variant has."""

    __str__ = ModelError.__str__


def _number(target: Any) -> float:
    if not isinstance(target, numbers.Real) or math.isnan(target):
        raise ModelError(f"target must be a number, and is {target!r}.")
    return float(target)


def _saved(text: str, path: str | os.PathLike[str] | None, encoding: str) -> str:
    if path is not None:
        Path(path).write_bytes(text.encode(encoding))
    return text
