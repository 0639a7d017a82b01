import _thread
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg  # noqa: F401 - with its own BLAS
import threadpoolctl
from threadpoolctl import threadpool_info, threadpool_limits

import mpsfilter as mf
from mpsfilter.runtime import blas
from mpsfilter.runtime.parallel import run
from mpsfilter.studies.checkpoint import Checkpoint

CHUNKS = [range(i, i + 1) for i in range(6)]


def counts(_=None):
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _users_own_limit():
    with threadpool_limits(3, "blas"):
        if counts() != {3}:
            pytest.skip("this BLAS cannot be controlled")
        yield


def test_workers_are_serial_inside_a_users_own_limit():
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            assert [seen for _, seen in run(counts, CHUNKS, 2, executor)] == [{1}] * 6
            assert counts() == {3}


def test_a_users_own_limit_changes_no_bit():
    model = mf.models.random(12, 2, seed=1)
    strategy = mf.TwoStage(mf.Fixed(mf.bases.homodyne()), 0.25, (0.1, 0.3), absorber=False)
    vectors = []
    for limit in (1, 2):
        with threadpool_limits(limit):
            vectors.append(mf.simulate(model, 0.2, strategy, 2000, trajectories=8, seed=1).vectors)
    assert np.array_equal(*vectors)


def test_the_last_to_leave_lifts_the_limit_though_another_thread_set_it():
    first = blas.serial_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with blas.serial_blas():
            other.submit(first.__exit__, None, None, None).result()
            assert counts() == {1}
        assert counts() == {3}


def test_the_setting_is_back_after_an_error():
    with pytest.raises(ZeroDivisionError):
        list(run(lambda chunk: 1 / chunk.start, CHUNKS, 2))
    assert counts() == {3}


def test_the_setting_is_back_while_a_notebook_keeps_the_traceback(monkeypatch):
    monkeypatch.setattr(Checkpoint, "add", lambda *_: _thread.interrupt_main())
    job = mf.models.decay_qubit(), 0.2, mf.Adaptive(0.2), 20
    with pytest.raises(KeyboardInterrupt) as kept:
        mf.study(*job, bounds=(0, 0.5), trajectories=200, threads=2)
    assert kept.tb
    assert counts() == {3}


def test_a_worker_that_outlasts_ctrl_c_leaves_the_setting_alone():
    go_on, ended, seen = threading.Event(), threading.Event(), []

    def task(chunk):
        _thread.interrupt_main()
        go_on.wait(60)
        with blas.serial_blas():
            seen.append(counts())
        ended.set()

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            list(run(task, CHUNKS[:1], 1, pool))
        seen.append(counts())
        go_on.set()
        assert ended.wait(60)
    assert [*seen, counts()] == [{3}] * 3


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_pool_that_forks_during_a_call_gets_the_users_setting():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert [seen for _, seen in run(counts, CHUNKS[:1], 1, pool)] == [{1}]
        assert pool.submit(counts).result(60) == {3}


@pytest.mark.parametrize("store", [threading.local, SimpleNamespace])
def test_other_libraries_are_limited_whether_their_setting_is_shared_or_not(store, monkeypatch):
    state = store()
    other = SimpleNamespace(
        internal_api="mkl",
        get_num_threads=lambda: getattr(state, "count", 8),
        set_num_threads=lambda count: setattr(state, "count", count),
    )
    monkeypatch.setattr(
        threadpoolctl.ThreadpoolController,
        "select",
        lambda *_, **__: SimpleNamespace(lib_controllers=[other]),
    )
    monkeypatch.setattr(blas, "libraries", blas.libraries.__wrapped__)  # look for them anew
    get = other.get_num_threads
    with ThreadPoolExecutor(1) as pool:
        assert {seen for _, seen in run(lambda _: get(), CHUNKS, 1, pool)} == {1}
        assert (get(), pool.submit(get).result()) == (8, 8)
