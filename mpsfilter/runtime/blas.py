"""Keep BLAS to one thread while results must repeat bit for bit.

threadpoolctl finds the libraries, but its own limits do not suffice. For OpenBLAS it obeys only
the first thread that sets one, and ignores the others without a word.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple


class _Library(NamedTuple):
    """A BLAS. Its number of threads is ``shared`` by the process, or else set for each thread."""

    get: Callable[[], int]
    set: Callable[[int], object]
    shared: bool


_lock = threading.RLock()
_holders: set[object] = set()
_before: dict[int, tuple[_Library, int]] = {}
_local = threading.local()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. Its rounding depends on their number, and filters can be chaotic.

    A limit on the whole process is lifted when its last holder leaves, from whichever thread.
    """
    holder, borrowing = object(), getattr(_local, "borrowing", False)
    own: list[tuple[_Library, int]] = []
    try:
        with _lock:
            if not borrowing:
                _holders.add(holder)
            for library in libraries():
                if (library.shared and borrowing) or (count := library.get()) == 1:
                    continue
                if library.shared:
                    _before[id(library)] = library, count
                else:
                    own.append((library, count))
                library.set(1)
        yield
    finally:
        _holders.discard(holder)
        for library, count in own:
            library.set(count)
        _lift()


@contextmanager
def borrowed_limit() -> Iterator[None]:
    """Work for a thread that holds `serial_blas`, and leave it to that one to lift the limit.

    A worker can outlast a call that was interrupted, and must not touch the user's setting then.
    """
    before, _local.borrowing = getattr(_local, "borrowing", False), True
    try:
        with serial_blas():
            yield
    finally:
        _local.borrowing = before


def _lift() -> None:
    with _lock:
        if not _holders:
            for library, count in _before.values():
                if library.get() == 1:  # or else the user has chosen anew
                    library.set(count)
            _before.clear()


@cache
def libraries() -> list[_Library]:
    """Return each BLAS that NumPy and SciPy have loaded."""
    import scipy.linalg  # noqa: F401 - it brings a second BLAS, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [_library(controller) for controller in found]


def _library(controller: Any) -> _Library:
    get, set_ = controller.get_num_threads, controller.set_num_threads
    if controller.internal_api == "openblas" and controller.threading_layer != "openmp":
        for prefix in ("", "scipy_"):
            for suffix in ("", "64_", "_64"):
                name = f"{prefix}openblas_set_num_threads{suffix}"
                if hasattr(controller.dynlib, name):
                    return _Library(get, getattr(controller.dynlib, name), True)
    return _Library(get, set_, _is_shared(get, set_))


def _is_shared(get: Callable[[], int], set_: Callable[[int], object]) -> bool:
    """Try whether another thread's setting shows here. It varies with the build and platform."""
    before = get()
    other = threading.Thread(target=set_, args=(2 if before == 1 else 1,))
    other.start()
    other.join()
    if shared := get() != before:
        set_(before)
    return shared


def _after_fork() -> None:
    """Forget the holders, whose threads did not come along."""
    _lock.release()
    _holders.clear()
    _lift()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )
