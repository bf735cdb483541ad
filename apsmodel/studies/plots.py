"""The plots of a study. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.linalg.linear import Array
from apsmodel.scheme.plot import choose_scale, count_along, drawable, pyplot
from apsmodel.studies.curves import Curves, spread
from apsmodel.studies.runs import Name, Run, text_of

_LABELS = {
    "gap": "objective − best found",
    "fun": "objective",
    "gamma": "γ",
    "gamma0": "γ₀",
    "d_norm": "‖d‖",
    "time": "seconds",
    "nit": "iterations",
    "batch_size": "batch size",
}
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^vD"
_COLOURS = 10  # in Matplotlib's cycle. Further curves change their dashes
_FEW = 6  # with more curves than this the bands hide each other, and a legend inside hides the curves


class _Canvas:
    """Axes that get a known number of curves, each in a style of its own."""

    def __init__(self, ax: Any, count: int) -> None:
        self.crowded = count > _FEW
        size = (9.5, 4.8) if self.crowded else None
        self.ax = pyplot().subplots(layout="constrained", figsize=size)[1] if ax is None else ax
        self._before = sum(not line.get_label().startswith("_") for line in self.ax.lines)
        self.drawn: list[Array] = []
        self._meaning = ""  # of the marks on the top edge

    def style(self) -> dict[str, Any]:
        """The style of the next curve."""
        turn, colour = divmod(self._before + len(self.drawn), _COLOURS)
        return {"color": f"C{colour}", "linestyle": _DASHES[turn % len(_DASHES)]}

    def band(self, x: Any, quantiles: Array, label: str, **style: Any) -> Any:
        """A median, in a band from the first quantile to the last."""
        style, (low, median, high) = self.style() | style, drawable(quantiles)
        self.drawn.append(quantiles)
        (line,) = self.ax.plot(x, median, label=label, **style)
        if not self.crowded:
            self.ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        return line

    def off_the_top(self, x: Sequence[float], line: Any, meaning: str) -> None:
        """Mark these places of a curve on the top edge, each curve in a row of its own."""
        if not len(x):
            return
        height = 0.985 - 0.02 * ((len(self.drawn) - 1) % _COLOURS)
        style = {"marker": "x", "s": 25, "transform": self.ax.get_xaxis_transform(), "zorder": 3}
        self.ax.scatter(x, [height] * len(x), color=line.get_color(), **style)
        self.ax.update_datalim([(place, 1.0) for place in x], updatey=False)
        self._meaning = meaning

    def finish(self, x: str, y: str) -> Any:
        """Label the axes, and return them."""
        self.ax.set(xlabel=x, ylabel=y)
        self.ax.grid(alpha=0.3)
        if self._meaning:
            self.ax.scatter([], [], color="0.3", marker="x", label=self._meaning, transform=self.ax.transAxes)
        if self.crowded:
            columns = math.ceil(len(self.drawn) / 24)
            self.ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", ncols=columns)
        else:
            self.ax.legend()
        return self.ax


def _label(name: Any, runs: Sequence[Run], with_ends: bool = True) -> str:
    """A curve's name, with what a reader must know to compare it with the others."""
    notes = ["accelerated"] * any(run.accelerated for run in runs) + ["all failed"] * (not runs)
    if with_ends and (diverged := sum(run.diverged for run in runs)):
        notes.append("diverged" if diverged == len(runs) else f"{diverged} of {len(runs)} diverged")
    text = text_of(name).replace("$", r"\$")  # Matplotlib would read mathematics, and hide a name like _a
    return " " * text.startswith("_") + text + (f" ({', '.join(notes)})" if notes else "")


def convergence(curves: Curves, against: str, ax: Any) -> Any:
    """Each variant's median, in a band from 10% to 90%."""
    canvas = _Canvas(ax, len(curves.runs))
    for name, runs in curves.runs.items():
        grid, values = curves.on_grid(name, against)
        canvas.band(grid, spread(values), _label(name, runs))
    if against == "iterations":
        count_along(canvas.ax, against)
    choose_scale(canvas.ax, drawable(np.concatenate(canvas.drawn, axis=None)), curves.start)
    return canvas.finish(_LABELS.get(against, against), _LABELS.get(curves.y, curves.y))


def sensitivity(curves: Curves, parameter: str, ax: Any) -> Any:
    """The final y against a setting."""

    def mostly_diverged(name: Name) -> bool:
        return 2 * sum(run.diverged for run in curves.runs[name]) >= len(curves.runs[name])

    canvas = _sweep(
        curves, parameter, ax, lambda name: spread(curves.final(name)), mostly_diverged, "diverged"
    )
    choose_scale(canvas.ax, drawable(np.concatenate(canvas.drawn, axis=None)), curves.start)
    y = _LABELS.get(curves.y, curves.y)
    return canvas.finish(
        _LABELS.get(parameter, parameter), f"final {y}" if curves.y in ("gap", "fun", "metric") else y
    )


def cost_of_target(curves: Curves, parameter: str, cost: str, target: float, ax: Any) -> Any:
    """What it took to bring y down to the target, against a setting."""

    def costs(name: Name) -> Array:
        quantiles = spread(np.array([curves.cost(run, cost, target) for run in curves.runs[name]]))
        # A band that is open above is drawn up to the whole budget.
        budget = max(run.total(cost) for run in curves.runs[name])
        return np.minimum(quantiles, budget) if np.isfinite(quantiles[1]) else np.full(3, math.nan)

    canvas = _sweep(curves, parameter, ax, costs, lambda name: math.isnan(costs(name)[1]), "not reached")
    choose_scale(canvas.ax, np.concatenate(canvas.drawn, axis=None))
    canvas.ax.margins(y=0.2)
    reached = f"{_LABELS.get(curves.y, curves.y)} ≤ {target:g}"
    return canvas.finish(_LABELS.get(parameter, parameter), f"{_LABELS.get(cost, cost)} until {reached}")


def _sweep(
    curves: Curves,
    parameter: str,
    ax: Any,
    quantiles: Callable[[Name], Array],
    is_off: Callable[[Name], bool],
    meaning: str,
) -> _Canvas:
    """Variants that differ only in a setting make one curve against it, and any other is a level line."""
    families: dict[tuple[Any, ...], list[tuple[float, Name]]] = {}
    levels: list[Name] = []
    for name, runs in curves.runs.items():
        values = [run.settings.get(parameter) for run in runs]
        if runs and all(isinstance(value, int | float) for value in values):
            rest = tuple(sorted(item for item in runs[0].settings.items() if item[0] != parameter))
            families.setdefault(rest, []).append((float(np.median(np.array(values))), name))
        elif runs:
            levels.append(name)
    if not families:
        every = [run.settings for runs in curves.runs.values() for run in runs]
        known = sorted({key for settings in every for key, v in settings.items() if type(v) in (int, float)})
        raise ModelError(
            f"No variant sets {parameter} to a number. The numbers that they set: "
            f"{', '.join(known) or 'none'}."
        )
    if swept := {rest: members for rest, members in families.items() if len(members) > 1}:
        levels += [members[0][1] for members in families.values() if len(members) == 1]
        families = swept
    canvas = _Canvas(ax, len(families) + len(levels))
    for k, (rest, members) in enumerate(families.items()):
        members.sort(key=lambda member: member[0])
        name = _family(dict(rest), list(map(dict, swept))) if swept else members[0][1]
        line = canvas.band(
            [value for value, _ in members],
            np.transpose([quantiles(member) for _, member in members]),
            _label(name, [run for _, member in members for run in curves.runs[member]], with_ends=False),
            marker=_MARKERS[k % len(_MARKERS)],
            markersize=6,
            markerfacecolor="none",  # so that curves that coincide both show
        )
        canvas.off_the_top([value for value, member in members if is_off(member)], line, meaning)
    places = [value for members in families.values() for value, _ in members]
    for name in levels:
        ends = [min(places), max(places)]
        line = canvas.band(
            ends, np.outer(quantiles(name), [1, 1]), _label(name, curves.runs[name]), linestyle="--"
        )
        canvas.off_the_top(ends * is_off(name), line, meaning)
    if max(places) > 10 * min(places) > 0:
        canvas.ax.set_xscale("log")
    canvas.ax.autoscale(axis="x")
    return canvas


def _family(settings: dict[str, Any], families: list[dict[str, Any]]) -> str:
    """The rule's name, and the settings that tell this curve from others of the same rule."""
    rule = settings.get("rule", "APS")
    alike = [other for other in families if other.get("rule", "APS") == rule]
    own = [
        value if isinstance(value, str) else f"{key}={text_of(value)}"
        for key, value in settings.items()
        if key != "rule"
        and any(other.get(key) != value for other in (families if key == "method" else alike))
    ]
    return ", ".join([rule, *own])


def profile(curves: Curves, cost: str, target: float | None, ax: Any) -> Any:
    """Dolan and Moré's profile: the share of seeds solved within a factor of the cheapest variant's cost."""
    spent = np.full((len(curves.runs), len(curves.seeds)), math.inf)
    for row, runs in zip(spent, curves.runs.values(), strict=True):
        for run in runs:
            row[curves.seeds[run.key[1]]] = curves.cost(run, cost, target)
    least = spent.min(axis=0)
    with np.errstate(all="ignore"):
        ratios = np.where(np.isinf(spent), math.inf, np.where(spent == least, 1.0, spent / least))
    end = 2 * np.max(ratios, initial=1.0, where=np.isfinite(ratios))
    canvas = _Canvas(ax, len(curves.runs))
    for k, ((name, runs), row) in enumerate(zip(curves.runs.items(), ratios, strict=True)):
        factors = np.unique([1.0, end, *row[np.isfinite(row)]])
        shares = (row <= factors[:, None]).mean(axis=1)
        # Profiles often coincide, so neighbours differ in their dashes as well.
        style = canvas.style() | {"linestyle": _DASHES[k % len(_DASHES)]}
        canvas.ax.step(factors, shares, where="post", label=_label(name, runs), **style)
        canvas.drawn.append(shares)
    canvas.ax.set_xscale("log", base=2)
    canvas.ax.xaxis.set_major_formatter("{x:g}")
    canvas.ax.set(xlim=(1, end), ylim=(-0.03, 1.03))
    return canvas.finish(f"{_LABELS.get(cost, cost)}, as a multiple of the least", "share of seeds solved")
