"""The time limit of the run in progress, as any inner loop sees it.

A run that is past its limit ends after its present iteration. If that takes a while, loops that have
something to show wrap up when `overdue` says so, and whatever still goes on is unwound by `check`.
Each thread has its own deadline.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

_Answer = TypeVar("_Answer")

# Seconds past the limit. A short iteration is left alone, and a best step has time to be evaluated and taken.
_WRAP_UP, _UNWIND = 0.2, 0.7
_POLL = 0.05  # seconds between looks at a call into compiled code


class OutOfTime(BaseException):
    """Unwinds an iteration. Like `KeyboardInterrupt`, it passes every handler of ordinary errors."""


@dataclass
class _Deadline:
    end: float
    cut: bool = False


_current: contextvars.ContextVar[_Deadline | None] = contextvars.ContextVar("deadline", default=None)


@contextlib.contextmanager
def until(end: float) -> Iterator[None]:
    """Set the deadline, as a reading of `time.perf_counter`. It may be inf."""
    token = _current.set(_Deadline(end) if end < math.inf else None)
    try:
        yield
    finally:
        _current.reset(token)


def is_set() -> bool:
    """Whether there is a deadline."""
    return _current.get() is not None


def _late_by(seconds: float) -> bool:
    deadline = _current.get()
    if deadline is None or time.perf_counter() < deadline.end + seconds:
        return False
    deadline.cut = True
    return True


def overdue() -> bool:
    """Whether a loop should stop now, and return the best that it has."""
    return _late_by(_WRAP_UP)


def check() -> None:
    """Raise `OutOfTime` if the run can wait no longer."""
    if _late_by(_UNWIND):
        raise OutOfTime


def was_cut() -> bool:
    """Whether any work was cut short, so that no verdict may rest on it."""
    deadline = _current.get()
    return deadline is not None and deadline.cut


def interruptible(work: Callable[[threading.Event], _Answer]) -> _Answer:
    """Wait for compiled code in a thread of its own, where it hides neither the deadline nor Ctrl-C.

    `work` must release the interpreter's lock. Its argument is set when nobody waits for it any more.
    """
    abandoned, outcome = threading.Event(), list[Any]()

    def attempt() -> None:
        try:
            outcome.append(work(abandoned))
        except BaseException as error:
            outcome.append(error)

    worker = threading.Thread(target=attempt, name="apsmodel-subsolver")
    try:
        worker.start()
        while not outcome:
            worker.join(_POLL)
            check()
    finally:
        abandoned.set()
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]
