"""The picture of one run. Matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

_LARGEST = 1e100
_DIVERGED, _HEADROOM = 1e9, 1e3  # multiples of the start: what counts as diverged, and how much is shown


def pyplot() -> Any:
    """``matplotlib.pyplot``, or an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install it with `pip install matplotlib`, or with "
            '`pip install ".[plot]"` in a clone of apsmodel.'
        ) from error
    return plt


def drawable(values: Any) -> Any:
    """The values, cut to a size at which Matplotlib's own arithmetic does not overflow."""
    return np.clip(values, -_LARGEST, _LARGEST)


def choose_scale(ax: Any, values: Any, start: float = 0.0) -> None:
    """Make the vertical axis logarithmic if the values are not negative and span more than a decade.

    Zero keeps a place on it. Values that have diverged from a start of this size run off the top.
    """
    values = drawable(np.asarray(values)[np.isfinite(values)])
    diverged = 0 < start < values.max(initial=0) / _DIVERGED
    if diverged:
        values = np.append(values[values < _HEADROOM * start], [start, _HEADROOM * start])
    positive = values[values > 0]
    if positive.size and values.min() >= 0 and positive.max() > 10 * positive.min():
        if values.min() > 0:
            ax.set_yscale("log")
        else:
            least = 10 ** np.floor(np.log10(max(positive.min(), 1 / _LARGEST)))
            ax.set_yscale("symlog", linthresh=least, linscale=max(1, np.log10(positive.max() / least) / 10))
            ax.set_ylim(bottom=-least / 2)
    elif diverged:
        ax.set_yscale("symlog", linthresh=start)
    if diverged:
        lowest = values.min()
        ax.set_ylim(min(lowest / 2, 2 * lowest) if lowest else None, values.max())


def count_along(ax: Any, label: str) -> None:
    """Label the horizontal axis as one of whole numbers."""
    ax.set_xlabel(label)
    ax.xaxis.get_major_locator().set_params(integer=True)


def plot_history(history: Mapping[str, np.ndarray], title: str, axes: Any = None) -> Any:
    """Draw the objective above γ, with each step marked as accepted or rejected. Returns both axes."""
    if axes is None:
        axes = pyplot().subplots(2, sharex=True, layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise ValueError("result.plot draws on two axes. Make them with fig, axes = plt.subplots(2).")
    top, bottom = axes
    accepted = history["accepted"]
    k = np.arange(1, len(accepted) + 1)
    size = 5 if len(k) <= 100 else 2
    for ax, values in ((top, drawable(history["fun"])), (bottom, drawable(history["gamma"]))):
        ax.plot(k, values, color="0.7", linewidth=1)
        ax.plot(k[accepted], values[accepted], "o", color="C0", markersize=size, label="accepted")
        ax.plot(k[~accepted], values[~accepted], "x", color="C3", markersize=size, label="rejected")
        ax.grid(alpha=0.3)
    choose_scale(top, history["fun"], np.abs(history["fun"][:1]).sum())
    top.set(title=title, ylabel="objective")
    top.legend()
    bottom.set(ylabel="γ", yscale="log")
    count_along(bottom, "iterations")
    return axes
