"""One line of progress through many jobs."""

from __future__ import annotations

import sys
import time
from typing import Any, Self

_QUIET, _REFRESH = 1.0, 0.2  # seconds before the line appears unasked, and between its updates


class Tally:
    """Counts jobs on standard error: always with True, and with None on a terminal or in a notebook."""

    def __init__(self, what: str, total: int, verbose: bool | None, done: int = 0) -> None:
        self.what, self.total, self.done, self._before = what, total, done, done
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._live, self._stays = watched if verbose is None else verbose, bool(verbose)
        self._began, self._due, self._width = time.perf_counter(), 0.0 if verbose else _QUIET, 0

    def add(self, count: int = 1) -> None:
        """Note that more jobs are done."""
        self.done += count
        elapsed = time.perf_counter() - self._began
        if self._live and (elapsed >= self._due or (self._stays and self.done == self.total)):
            left = elapsed / (self.done - self._before) * (self.total - self.done)
            line = f"{self.done} of {self.total} {self.what} in {elapsed:.0f} s, about {left:.0f} s to go"
            self._due, self._width = elapsed + _REFRESH, max(self._width, len(line))
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._width:
            print("\n" if self._stays else f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
