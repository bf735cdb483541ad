"""Measure the iterates of a study's run, off its clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.scheme.run import Occasional, State

_DENSE = 20  # a thinned run is measured this many times while its iterations grow by a factor of e


class Follower(Occasional):
    """A callback that measures iterates, and then calls the user's own.

    Parameters
    ----------
    measures : dict
        A function of x for each column that it fills.
    epoch : int, optional
        Thins the measurements, to once in this many samples and more often at first.

    Attributes
    ----------
    last : State or None
        The latest that it has seen.
    """

    def __init__(
        self,
        measures: Mapping[str, Callable[[Any], float]],
        callback: Callable[[State], Any] | None,
        epoch: int | None = None,
    ) -> None:
        self._measures, self._callback, self._epoch = measures, callback, epoch
        self._restart()

    def _restart(self) -> None:
        self.last: State | None = None
        self.due, self._next = 0, 1
        self._rows: list[tuple[float, ...]] = []  # the iteration, the seconds spent, and each measure

    def __call__(self, state: State) -> Any:
        if (
            self.last is not None and state.nit <= self.last.nit
        ):  # a solve starts again if a trace proves wrong
            self._restart()
        self.last = state
        if state.nit >= self._next:
            self._measure(state)
            gap = (
                min(state.nit // _DENSE, self._epoch * state.nit // (state.samples or 1))
                if self._epoch
                else 1
            )
            self._next = state.nit + max(gap, 1)
            self.due = self._next if self._callback is None else 0
        return self._callback(state) if self._callback else None

    def _measure(self, state: State) -> None:
        began = time.perf_counter()
        if self._rows and self._rows[-1][0] == state.nit - 1 and not state.accepted:
            values = list(self._rows[-1][2:])
        else:
            values = [measure(state.x) for measure in self._measures.values()]
        self._rows.append((state.nit, time.perf_counter() - began, *values))

    def merged(self, history: Mapping[str, Array], brief: bool) -> tuple[dict[str, Array], float]:
        """The history with the measures in it and their time taken out, and that time.

        Between measurements a column holds its value. `brief` drops those rows, and adds "nit".
        """
        count = len(history["time"])
        if self.last is None or not count:
            return dict(history) | {name: np.full(count, math.nan) for name in self._measures}, 0.0
        spent = sum(row[1] for row in self._rows)
        if self._rows[-1][0] < self.last.nit:
            self._measure(self.last)
        at, seconds, *columns = np.transpose(self._rows)
        kept = at.astype(int) if brief else np.arange(1, count + 1)
        merged = {name: column[kept - 1] for name, column in history.items()}
        merged["time"] = merged["time"] - np.append(0.0, np.cumsum(seconds))[np.searchsorted(at, kept)]
        latest = np.searchsorted(at, kept, side="right") - 1
        merged |= {name: column[latest] for name, column in zip(self._measures, columns, strict=True)}
        return merged | ({"nit": kept} if brief else {}), spent
