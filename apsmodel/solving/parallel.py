"""Run numbered jobs over shared data: here, in a `concurrent.futures` executor, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures as cf
import contextlib
import functools
import pickle
import sys
import tempfile
import traceback
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

from apsmodel.errors import ModelError

Job = Callable[[int], Any]


def is_executor(executor: Any) -> bool:
    """Whether `run_jobs` can use it."""
    return isinstance(executor, cf.Executor) or _is_dask(executor)


def run_jobs(job: Job, count: int, executor: Any = None) -> Generator[tuple[int, Any], None, None]:
    """Yield ``(k, job(k))`` for each k below `count`, as they finish. An exception stands for its result.

    `job` holds all the data, and reaches each worker once. Closing the generator cancels what has not begun.
    """
    if executor is None or not count:
        for k in range(count):
            yield k, _attempt(job, k)
        return
    with _submitter(job, executor) as (submit, as_completed):
        pending: dict[Any, int] = {}
        try:
            for k in range(count):
                try:
                    pending[submit(k)] = k
                except cf.BrokenExecutor as error:
                    yield k, error
            for future in as_completed(list(pending)):
                try:
                    outcome = future.result()
                except Exception as error:  # the worker itself was lost
                    outcome = error
                yield pending.pop(future), outcome
        finally:
            for future in pending:
                future.cancel()


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextlib.contextmanager
def _submitter(job: Job, executor: Any) -> Iterator[tuple[Callable[[int], Any], Any]]:
    """How to submit job k to this executor, and how to wait for its futures."""
    if isinstance(executor, cf.ThreadPoolExecutor):
        yield lambda k: executor.submit(_attempt, job, k), cf.as_completed
    elif _is_dask(executor):
        import dask
        from distributed import as_completed

        # Scattered data dies with its worker. The scheduler can run a task again, so the data goes as one.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            shared = executor.submit(pickle.loads, _packed(job), pure=False)
        yield (
            functools.partial(executor.submit, _attempt_remotely, shared, pure=False),
            functools.partial(as_completed, loop=executor.loop),
        )
    elif isinstance(executor, cf.ProcessPoolExecutor):
        with tempfile.TemporaryDirectory(prefix="apsmodel-") as folder:
            path = Path(folder, "job")
            path.write_bytes(_packed(job))
            yield lambda k: executor.submit(_unpack_and_attempt, path, k), cf.as_completed
    else:  # its workers may be on other machines, and it has no way to share
        yield functools.partial(executor.submit, _unpack_and_attempt, _packed(job)), cf.as_completed


def _packed(job: Job) -> bytes:
    try:
        import cloudpickle
    except ImportError as error:
        raise ImportError(
            "Sending a problem to other processes needs cloudpickle. Install it with `pip install "
            "cloudpickle`, "
            'or with `pip install ".[parallel]"` in a clone of apsmodel.'
        ) from error
    try:
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(
            f"The problem or its options cannot be sent to another process: {error}. Create that object "
            "inside the function that uses it, or use a ThreadPoolExecutor."
        ) from error


@functools.lru_cache(maxsize=1)
def _unpacked(source: Path | bytes) -> Job:
    return pickle.loads(source.read_bytes() if isinstance(source, Path) else source)


def _attempt(job: Job, k: int) -> Any:
    try:
        return job(k)
    except Exception as error:
        return error


def _attempt_remotely(job: Job, k: int) -> Any:
    outcome = _attempt(job, k)
    if isinstance(outcome, Exception):
        where = "".join(traceback.format_exception(outcome))
        try:
            outcome = pickle.loads(pickle.dumps(outcome))
        except Exception:  # an exception that cannot be unpickled would break the whole pool
            outcome = RuntimeError(f"{type(outcome).__name__}: {outcome}")
        outcome.add_note(f"In the worker:\n{where}")
    return outcome


def _unpack_and_attempt(source: Path | bytes, k: int) -> Any:
    return _attempt_remotely(_unpacked(source), k)
