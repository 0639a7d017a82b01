"""Show a person who is waiting how far a long job has come."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Self

from mpsfilter._display import printable

#: Seconds before a bar appears, and between its updates.
_DELAY, _TICK = 1.5, 0.2

_activities: list[str] = []
_jobs: list["Progress"] = []
_announcers: list[Callable[[], None]] = []


@contextmanager
def compiling() -> Iterator[None]:
    """Say that a kernel is being compiled: in the bar of the job that waits, or in its own."""
    for announce in _announcers:
        announce()
    alone = not (_jobs or _announcers or multiprocessing.parent_process())
    with _among(_activities, "compiling"), _Notice(None, "", show=alone):
        yield


@contextmanager
def announcing(say: Callable[[], None]) -> Iterator[None]:
    """Call ``say`` when the first compilation begins, if any does."""

    @cache
    def once() -> None:
        for job in _jobs.copy():
            job.clear()
        with suppress(OSError, ValueError):
            say()

    with _among(_announcers, once):
        yield


@contextmanager
def _among(members: list[Any], member: object) -> Iterator[None]:
    members.append(member)
    try:
        yield
    finally:
        members.remove(member)


class Progress:
    """A bar that appears within two seconds, in a terminal or a notebook but never in a log.

    A thread of its own draws it, so it runs on while the job is silent. A job of unknown length
    has no ``total``. The job may set `done` and `note` as often as it likes.

    Examples:
        >>> with Progress(10, "sweeps") as bar:
        ...     bar.done += 1
        ...     bar.note = "bond 16"
    """

    def __init__(self, total: int | None, unit: str, *, show: bool = True) -> None:
        self.done, self.note = 0, ""
        self._total, self._unit, self._show = total, unit, show
        self._bar: Any = None

    def resume(self, done: int) -> None:
        """Start from work that was done earlier, and so says nothing about the speed."""
        self.done = done
        if self._bar is not None:
            self._bar.initial = done

    def clear(self) -> None:
        """Make room for a line of text. The bar comes back below it."""
        if self._bar is not None:
            with suppress(OSError, ValueError):
                self._bar.clear()

    def _style(self) -> dict[str, Any]:
        return {"total": self._total, "unit": f" {self._unit}", "delay": _DELAY}

    def __enter__(self) -> Self:
        if self._show and _is_watched(sys.stderr):
            from tqdm import tqdm

            self._bar = tqdm(**self._style(), leave=False, mininterval=0, miniters=0, smoothing=0)
            self._finished = threading.Event()
            self._painter = threading.Thread(target=self._paint, name="mpsfilter-bar", daemon=True)
            self._painter.start()
        _jobs.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        _jobs.remove(self)
        if self._bar is not None:
            self._finished.set()
            self._painter.join()
            with suppress(OSError, ValueError):
                self._bar.close()

    def _paint(self) -> None:
        with suppress(OSError, ValueError):  # a terminal that has gone must not end the job
            while not self._finished.wait(_TICK):
                doing = ", ".join(filter(None, [*_activities[-1:], self.note]))
                self._bar.set_description_str(printable(doing, sys.stderr), refresh=False)
                self._bar.update(self.done - self._bar.n)


class _Notice(Progress):
    """Stands in for the bar of a job that has none."""

    def _style(self) -> dict[str, Any]:
        text = "mpsfilter is compiling, for this first call [{elapsed}]"
        return {"bar_format": text, "delay": _DELAY / 3}


def _is_watched(stream: Any) -> bool:
    """Tell a terminal or a notebook's cell from a file or a pipe."""
    if {kind.__module__.split(".")[0] for kind in type(stream).__mro__} & {"ipykernel", "marimo"}:
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):
        return False
