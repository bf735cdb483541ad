"""Measure the iterates of a study's run, off its clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.scheme.run import Occasional, State

_DENSE = 10  # a thinned run is measured this many times while its iterations grow by a factor of e
_WAITING = 2**20  # the most entries of iterates that wait to be measured


class Follower(Occasional):
    """A callback that measures iterates, and then calls the user's own.

    Parameters
    ----------
    measures : dict
        A function of x for each column that it fills.
    epoch : int, optional
        Thins the measurements, to once in this many samples and more often at first.
    size : int
        The number of unknowns.

    Attributes
    ----------
    last : State or None
        The latest that it has seen.
    """

    def __init__(
        self,
        measures: Mapping[str, Callable[[Any], float]],
        callback: Callable[[State], Any] | None,
        epoch: int | None,
        size: int,
    ) -> None:
        self._measures, self._callback, self._epoch, self._size = measures, callback, epoch, size
        self._restart()

    def _restart(self) -> None:
        self.last: State | None = None
        self.due, self._next = 0, 1
        self._waiting: list[State] = []
        self._rows: list[tuple[float, ...]] = []  # the iteration, and each measure
        self._pauses: list[tuple[int, float]] = []  # the seconds spent measuring after an iteration

    def __call__(self, state: State) -> Any:
        if self.last and state.nit <= self.last.nit:  # a solve starts again if a trace proves wrong
            self._restart()
        self.last = state
        if state.nit >= self._next:
            self._waiting.append(state)
            epoch = (self._epoch or 0) * state.nit // (state.samples or 1)
            self._next = state.nit + max(min(state.nit // _DENSE, epoch), 1)
            self.due = self._next if self._callback is None else 0
            # Measurements are several times as quick in a row as they are between cheap steps.
            if self._callback or len(self._waiting) * self._size >= _WAITING:
                began = time.perf_counter()
                self._measure()
                self._pauses.append((state.nit, time.perf_counter() - began))
        return self._callback(state) if self._callback else None

    def _measure(self) -> None:
        for state in self._waiting:
            if self._rows and self._rows[-1][0] == state.nit - 1 and not state.accepted:
                values = list(self._rows[-1][1:])
            else:
                values = [measure(state.x) for measure in self._measures.values()]
            self._rows.append((state.nit, *values))
        self._waiting = []

    def merged(self, history: Mapping[str, Array], brief: bool) -> tuple[dict[str, Array], float]:
        """The history with the measures in it and their time taken out, and that time.

        Between measurements a column holds its value. `brief` drops those rows, and adds "nit".
        """
        count = len(history["time"])
        if self.last is None or not count:
            return dict(history) | {name: np.full(count, math.nan) for name in self._measures}, 0.0
        self._measure()
        if self._rows[-1][0] < self.last.nit:
            self._waiting.append(self.last)
            self._measure()
        at, *columns = np.transpose(self._rows)
        kept = at.astype(int) if brief else np.arange(1, count + 1)
        merged = {name: column[kept - 1] for name, column in history.items()}
        paused, seconds = np.transpose([(0, 0.0), *self._pauses])
        merged["time"] = merged["time"] - np.cumsum(seconds)[np.searchsorted(paused, kept) - 1]
        latest = np.searchsorted(at, kept, side="right") - 1
        merged |= {name: column[latest] for name, column in zip(self._measures, columns, strict=True)}
        return merged | ({"nit": kept} if brief else {}), float(seconds.sum())
