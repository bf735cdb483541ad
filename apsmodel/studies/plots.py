"""The plots of a study. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.scheme.plot import choose_scale, count_along, drawable, pyplot
from apsmodel.studies.curves import Curves, spread
from apsmodel.studies.runs import Name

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
_DASHES = ("-", "--", "-.", ":")


def convergence(curves: Curves, against: str, ax: Any) -> Any:
    """Each variant's median, in a band from 10% to 90%."""
    ax, drawn = _axes(ax), []
    for name in curves.runs:
        grid, values = curves.on_grid(name, against)
        drawn.append(_band(ax, grid, spread(values), text_of(name) + " (all failed)" * (not len(values))))
    if against == "iterations":
        count_along(ax, against)
    choose_scale(ax, np.concatenate(drawn, axis=None), curves.start)
    return _finish(ax, _LABELS.get(against, against), _LABELS.get(curves.y, curves.y))


def sensitivity(curves: Curves, parameter: str, ax: Any) -> Any:
    """The final y against a setting. Variants that differ only in that setting make one curve."""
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
    ax, drawn = _axes(ax), []
    swept = [dict(rest) for rest, members in families.items() if len(members) > 1]
    for rest, members in families.items():
        if len(members) == 1 and swept:
            levels.append(members[0][1])
            continue
        members.sort(key=lambda member: member[0])
        quantiles = np.transpose([spread(curves.final(name)) for _, name in members])
        label = _family(dict(rest), swept) if swept else text_of(members[0][1])
        drawn.append(_band(ax, [value for value, _ in members], quantiles, label, marker="o"))
    places = [value for members in families.values() if len(members) > 1 or not swept for value, _ in members]
    for name in levels:
        quantiles = np.outer(spread(curves.final(name)), [1, 1])
        drawn.append(_band(ax, [min(places), max(places)], quantiles, text_of(name), linestyle="--"))
    if max(places) > 10 * min(places) > 0:
        ax.set_xscale("log")
    choose_scale(ax, np.concatenate(drawn, axis=None), curves.start)
    y = _LABELS.get(curves.y, curves.y)
    return _finish(
        ax, _LABELS.get(parameter, parameter), f"final {y}" if curves.y in ("gap", "fun", "metric") else y
    )


def _family(settings: dict[str, Any], families: list[dict[str, Any]]) -> str:
    """The rule's name, and the settings that tell this curve from others of the same rule."""
    rule = settings.get("rule", "APS")
    alike = [other for other in families if other.get("rule", "APS") == rule]
    own = [
        value if isinstance(value, str) else f"{key}={text_of(value)}"
        for key, value in settings.items()
        if key != "rule" and (key == "method" or any(other.get(key) != value for other in alike))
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
    ax = _axes(ax)
    for k, (name, row) in enumerate(zip(curves.runs, ratios, strict=True)):
        factors = np.unique([1.0, end, *row[np.isfinite(row)]])
        shares = (row <= factors[:, None]).mean(axis=1)
        ax.step(factors, shares, where="post", label=text_of(name), linestyle=_DASHES[k % len(_DASHES)])
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.03, 1.03))
    return _finish(ax, f"{_LABELS.get(cost, cost)}, as a multiple of the least", "share of seeds solved")


def _axes(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def text_of(name: Any) -> str:
    """A variant's name or a setting, in few digits."""
    return f"{name:g}" if isinstance(name, float) else str(name)


def _band(ax: Any, x: Any, quantiles: Any, label: str, **style: Any) -> Any:
    quantiles = drawable(quantiles)
    (line,) = ax.plot(x, quantiles[1], label=label, **style)
    ax.fill_between(x, quantiles[0], quantiles[2], color=line.get_color(), alpha=0.2, linewidth=0)
    return quantiles


def _finish(ax: Any, x: str, y: str) -> Any:
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
