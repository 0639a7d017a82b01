import io
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

import mpsfilter as mf
from mpsfilter.runtime import progress
from mpsfilter.runtime.progress import Progress, announcing, compiling

JOB = mf.models.decay_qubit(), 0.2, mf.Fixed(mf.bases.homodyne()), 20


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def _no_delay(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.001)
    monkeypatch.setattr(progress, "_TICK", 0.002)


def shows(text):
    deadline = time.monotonic() + 30
    while text not in sys.stderr.getvalue() and time.monotonic() < deadline:
        time.sleep(0.005)
    return text in sys.stderr.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Cell])
@pytest.mark.parametrize(("call", "options"), [(mf.study, {"bounds": (0, 0.5)}), (mf.cfi, {})])
def test_the_bar_shows_before_any_chunk_ends(stream, call, options, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    with ThreadPoolExecutor(1) as pool:
        ahead = pool.submit(shows, " 0/50 ")
        call(*JOB, trajectories=50, executor=pool, **options)
    assert ahead.result()


def test_the_bar_says_what_is_going_on_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with Progress(None, "sweeps") as bar:
        with compiling():
            assert shows("compiling: 0 sweeps")
        bar.done, bar.note = 3, "bond 16"
        assert shows("\rbond 16: 3 sweeps")
    assert "mpsfilter-bar" not in {thread.name for thread in threading.enumerate()}


@pytest.mark.parametrize(("stream", "show"), [(io.StringIO, True), (Terminal, False)])
def test_nothing_is_written_to_a_log_or_when_not_wanted(stream, show, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    with Progress(5, "steps", show=show) as bar:
        bar.done = 3
        time.sleep(0.1)
    assert not sys.stderr.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_job_without_a_bar_says_that_it_compiles_and_then_clears_the_line(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    with compiling():
        assert shows("mpsfilter is compiling")
    assert sys.stderr.getvalue().endswith(" \r")
    assert "mpsfilter-bar" not in {thread.name for thread in threading.enumerate()}


@pytest.mark.parametrize(
    ("stream", "around"),
    [
        (io.StringIO, nullcontext),
        (Terminal, lambda: Progress(5, "steps", show=False)),
        (Terminal, lambda: announcing(lambda: None)),
    ],
    ids=["a log", "progress=False", "already said"],
)
def test_compiling_is_silent_where_a_bar_would_be(stream, around, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    with around(), compiling():
        time.sleep(0.1)
    assert not sys.stderr.getvalue()


def test_a_program_without_standard_streams_runs(monkeypatch):
    expected = repr(mf.cfi(*JOB, trajectories=50, seed=1))
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", None)
    assert repr(mf.cfi(*JOB, trajectories=50, seed=1)) == expected
