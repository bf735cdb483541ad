"""What ``problem.sweep()`` returns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from apsmodel.scheme.plot import count_along, drawable, pyplot
from apsmodel.scheme.result import Result

_DRAWN, _NAMED = 100, 12  # the most unknowns that get a line, and that get a legend
_DECADES = 1.2  # values that span more than this, in equal ratios or nearly so, get a logarithmic axis
_WIDE = 300.0  # the ratio from which the objective gets one


class Sweep:
    """A problem's solutions at each value of a parameter. It is also the sequence of its results.

    Attributes
    ----------
    values : list
        The values, as they were given.
    results : list of Result
        One a value. One whose solve raised has the status "error", the error as its message, and NaN.
    x : ndarray or dict
        The points, one a row. With several variables, a dict of such arrays by name.
    fun, status, success : ndarray
        One entry a value.
    """

    def __init__(
        self, name: str, values: list[Any], results: list[Result], names: Callable[[], list[str]]
    ) -> None:
        self.values, self.results, self._name, self._names = values, results, name, names
        points = [result.x for result in results]
        self.x: Any = (
            {key: np.array([point[key] for point in points]) for key in points[0]}
            if isinstance(points[0], dict)
            else np.array(points)
        )
        self.fun = np.array([result.fun for result in results])
        self.status = np.array([result.status for result in results])
        self.success = self.status == "converged"

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, k: Any) -> Any:
        return self.results[k]

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in Counter(self.status).most_common())
        lines = [f"Sweep of {self._name} over {len(self):,} values: {counts}."]
        for k in np.flatnonzero(~self.success)[:3]:
            value = f", {self.values[k]:g}," if self._numeric else ""
            lines.append(f"Value {k}{value} ended as {self.results[k].status!r}. {self.results[k].message}")
        return "\n".join(lines)

    @property
    def _numeric(self) -> bool:
        return all(isinstance(value, int | float | np.number) for value in self.values)

    def plot(self, axes: Any = None, names: Sequence[str] | None = None) -> Any:
        """Plot the unknowns above the objective, against the value or, for data sets, its position.

        A value that did not converge leaves a gap, and is marked with a cross.

        Parameters
        ----------
        axes : matplotlib.axes.Axes or a pair of them, optional
            Where to draw. One gets the unknowns alone. The default is a new figure.
        names : sequence of str, optional
            What to call each entry of the unknowns.

        Returns
        -------
        matplotlib.axes.Axes or a pair of them
        """
        arrays = self.x.values() if isinstance(self.x, dict) else [self.x]
        X = np.hstack([np.ascontiguousarray(a.reshape(len(self), -1)).view(float) for a in arrays])
        X, labels = (
            np.where(self.success[:, None], X, np.nan),
            self._names() if names is None else list(names),
        )
        if len(labels) != X.shape[1]:
            raise ValueError(
                f"names needs one name for each of the {X.shape[1]} unknowns, not {len(labels)}."
            )
        if axes is None:
            axes = pyplot().subplots(2, sharex=True, layout="constrained", height_ratios=[2, 1])[1]
        if np.shape(axes) not in ((), (2,)):
            raise ValueError("sweep.plot draws on one axes or on two, as from fig, axes = plt.subplots(2).")
        panels = list(np.ravel(axes))
        along = np.array(self.values, float) if self._numeric else np.arange(len(self))
        style = {"marker": ".", "markersize": 4 if len(self) <= 100 else 2, "linewidth": 1.2 * self._numeric}
        travel = np.nansum(np.abs(np.diff(X, axis=0)), axis=0)
        drawn = np.sort(np.argsort(-travel, kind="stable")[:_DRAWN])
        lines = panels[0].plot(
            along, drawable(X[:, drawn]), **style | {"marker": "."[: len(drawn) <= _NAMED]}
        )
        for k, line in enumerate(lines):
            line.set(label=_text(labels[drawn[k]]), marker=line.get_marker() if self._numeric else ".")
            line.set_linestyle("--" if 10 <= k < len(lines) <= _NAMED else "-")  # the colours have run out
        panels[0].set_ylabel(f"the {_DRAWN} unknowns that move most" if X.shape[1] > _DRAWN else "unknowns")
        if len(lines) <= _NAMED:
            shown = [line.get_label() for line in lines]
            panels[0].legend(lines, shown, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for ax in panels[1:]:
            fun = np.where(self.success, self.fun, np.nan)
            ax.plot(along, drawable(fun), color="0.2", **style)
            if fun[self.success].max(initial=0) > _WIDE * fun[self.success].min(initial=np.inf) > 0:
                ax.set_yscale("log")
            ax.set_ylabel("objective")
        self._finish(panels, along)
        return axes

    def _finish(self, panels: list[Any], along: Any) -> None:
        failed, last = along[~self.success], panels[-1]
        if failed.size:
            edge = last.get_xaxis_transform()
            marks = last.plot(failed, np.full(failed.size, 0.06), "x", color="C3", transform=edge)
            if len(panels) > 1:
                last.legend(
                    marks, ["did not converge"], loc="upper left", bbox_to_anchor=(1, 1), frameon=False
                )
        finite = along[np.isfinite(along)]
        wide = self._numeric and finite.size > 2 and 0 < 10**_DECADES * finite.min() < finite.max()
        for ax in panels:
            ax.grid(alpha=0.3)
            if wide and np.median(finite) < np.mean([finite.min(), finite.max()]) / 2:
                ax.set_xscale("log")
        if self._numeric:
            last.set_xlabel(_text(self._name))
        else:
            count_along(last, f"position among the values of {_text(self._name)}")


def _text(name: Any) -> str:
    """A name that Matplotlib will neither read as mathematics, nor hide for its underscore."""
    return " " * str(name).startswith("_") + str(name).replace("$", r"\$")
