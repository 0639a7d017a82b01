"""Run chunks of trajectories on threads, or on a user's executor or Dask client."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from mpsfilter._types import Array, Workers
from mpsfilter.runtime.blas import borrowed_limit, serial_blas
from mpsfilter.runtime.limits import WIDTH
from mpsfilter.runtime.stopping import Stop, obeying, raise_if_stopped, watching

Result = TypeVar("Result")

#: For an executor that does not say, or a cluster whose workers are still to come.
_PRESUMED_WORKERS = 64


class _ForkSafeLock:
    """A re-entrant lock that is free in a forked process, where its holder may not exist."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def _renew(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock = threading.RLock()


#: Guards what tasks compute once and share. Also keeps a user's function to one thread.
SHARED = _ForkSafeLock()


def evenly(rows: range, workers: int, most: int, multiple: int = 1) -> Iterator[range]:
    """Give each worker as many equal chunks: of at most ``most`` rows, rounded up to a multiple."""
    turns = math.ceil(len(rows) / (workers * most))
    size = math.ceil(len(rows) / (workers * turns)) if rows else 1
    size += -size % multiple
    return (rows[start : start + size] for start in range(0, len(rows), size))


def split(rows: range, n: int, k: int, workers: int) -> Iterator[range]:
    """Cut trajectories of n steps into chunks that fill the lanes and stay small in memory."""
    share = 1_000_000 // (n * max(workers, 2))  # about a million steps are in memory at once
    most = max(4_000_000 // (n * k), 1)
    width = min(WIDTH, 2 ** int(math.log2(most)))
    return evenly(rows, workers, min(max(share, 4 * WIDTH), 4096, most - most % width), width)


def cut(sizes: Array, count: int) -> list[range]:
    """Cut items of these sizes into at most ``count`` ranges of about equal work."""
    if count == 1 or len(sizes) < 2:
        return [range(len(sizes))]
    middles = sizes.cumsum() - sizes / 2
    ends = np.unique(middles.searchsorted(np.linspace(0, sizes.sum(), count + 1))).tolist()
    return [*map(range, ends, ends[1:])]


def run(
    task: Callable[[range], Result],
    chunks: Iterable[range],
    threads: int,
    executor: Workers | None = None,
) -> Iterator[tuple[range, Result]]:
    """Yield each chunk with its result, as they finish. Closing the iterator stops the rest.

    The caller's thread only waits, so it always answers Ctrl-C. Loop over the call itself: a
    variable would live on in a traceback, and keep the iterator open and BLAS limited.
    """
    pool = ThreadPoolExecutor(threads, "mpsfilter") if executor is None else as_executor(executor)
    window = max(2 * count_workers(threads, executor), 0 if executor is None else 1024)
    waiting, stop = iter(chunks), Stop()
    job = _Job(task, stop)
    running: dict[Future[Result], range] = {}
    with serial_blas():
        try:
            while True:
                for chunk in islice(waiting, window - len(running)):
                    running[pool.submit(job, chunk)] = chunk
                if not running:
                    return
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
                raise_if_stopped()  # this may itself be part of a task
        finally:
            stop.flag[0] = 1
            if pool is not executor:  # it was made here, and for Dask this cancels all at once
                pool.shutdown(wait=False)
            if stragglers := stop.cancel(running):
                wait(stragglers, 0.2)


def interruptibly(function: Callable[[], Result]) -> Result:
    """Call a function that stays long in a kernel, where the main thread would not hear Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    return dict(run(lambda _: function(), [range(1)], 1))[range(1)]


def as_executor(executor: Workers) -> Executor:
    """Return something whose ``submit`` gives the futures of the standard library."""
    given: Any = executor
    if _is_client(given):
        if given.asynchronous:
            raise TypeError("executor must be a blocking Dask Client, got an asynchronous one")
        if given.status != "running":
            raise ValueError(f"executor is a Dask Client that is {given.status}")
        return given.get_executor(pure=False)
    if isinstance(given, type) or not callable(getattr(given, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, got {executor!r}"
        )
    return given


def count_workers(threads: int, executor: Workers | None) -> int:
    """Return how many chunks can run at once. Executors have no common way to tell."""
    if executor is None:
        return threads
    pool = as_executor(executor)
    client: Any = getattr(pool, "_client", None)
    if _is_client(client):
        count = sum(client.nthreads().values())
    else:
        count = getattr(pool, "_max_workers", None) or getattr(pool, "num_workers", None)
    return count if isinstance(count, int) and count > 0 else max(threads, _PRESUMED_WORKERS)


def _is_client(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("distributed"), "Client", ()))


class _Job:
    """A task that can be stopped, and sent to another process even if it holds a lambda."""

    def __init__(self, task: Callable[[range], Any], stop: Stop) -> None:
        self._task, self._stop = task, stop

    def __call__(self, chunk: range) -> Any:
        with obeying(self._stop.flag), borrowed_limit():
            return self._task(chunk)

    @cached_property
    def _pickled(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(self._task)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_call_elsewhere, self._pickled, self._stop.path)


def _call_elsewhere(pickled: bytes, path: str, chunk: range) -> Any:
    with watching(path), serial_blas():
        return _revive(pickled)(chunk)


@lru_cache(maxsize=2)
def _revive(pickled: bytes) -> Callable[[range], Any]:
    """Unpickle a task once in each worker, so that its chunks share what it has computed."""
    import cloudpickle

    return cloudpickle.loads(pickled)
