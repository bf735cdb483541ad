"""Keep BLAS to one thread while a small problem is solved.

NumPy and SciPy each bring a pool of threads that spin while they wait. On small matrices the threads gain
nothing, and beside any other busy process they slow a solve tenfold or more.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []  # each pool's own count of threads, once for each solve that is under the limit


@functools.cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted when the last solve that needs it ends."""
    with _lock:
        _holders.append(_holders[0] if _holders else [pool.get_num_threads() for pool in _pools()])
        if len(_holders) == 1:
            for pool in _pools():
                pool.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            counts = _holders.pop()
            if not _holders:
                for pool, count in zip(_pools(), counts, strict=True):
                    pool.set_num_threads(count)
