import _thread
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.runtime.parallel import SHARED, count_workers, evenly, run, split

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
JOB = mf.models.decay_qubit(), 0.2, mf.Fixed(mf.bases.homodyne()), 20
STUDY = {"bounds": (0, 0.5), "seed": 1}
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 3}
    with Client(n_workers=1, **options) as client:
        yield client


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


@pytest.mark.parametrize(("call", "options"), [(mf.study, STUDY), (mf.cfi, {"seed": 1})])
def test_chunks_are_cut_for_the_executor_and_change_no_bit(call, options):
    with Counting(64) as pool:
        many, one = (call(*JOB, trajectories=4096, executor=e, **options) for e in (pool, None))
    assert pool.tasks == 64
    assert many == one if call is mf.cfi else np.array_equal(many.estimates, one.estimates)


def test_workers_are_counted(client, monkeypatch):
    with ProcessPoolExecutor(5) as pool:
        executors = [None, pool, client, client.get_executor(), SimpleNamespace(submit=print)]
        assert [count_workers(2, executor) for executor in executors] == [2, 5, 3, 3, 64]
    monkeypatch.setattr(client, "nthreads", dict)
    assert count_workers(2, client) == 64


def test_a_dask_client_is_an_executor(client):
    there, here = (mf.study(*JOB, trajectories=200, executor=e, **STUDY) for e in (client, None))
    assert np.array_equal(there.estimates, here.estimates)


def test_what_cannot_run_chunks_is_named(client, monkeypatch):
    for executor in (ThreadPoolExecutor, client.cluster):
        with pytest.raises(TypeError, match=r"executor must be .* or a Dask Client"):
            mf.cfi(*JOB, executor=executor)
    monkeypatch.setattr(client, "status", "closed")
    with pytest.raises(ValueError, match="executor is a Dask Client that is closed"):
        mf.cfi(*JOB, executor=client)


@pytest.mark.parametrize("kind", ["own", "threads", "processes", "dask"])
def test_ctrl_c_stops_the_chunks_that_run_and_the_executor_stays_usable(
    kind, client, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    if kind != "dask":  # whose workers need not see this machine's files
        (tmp_path / "tmp").mkdir()

    def task(chunk):
        from mpsfilter.runtime.stopping import raise_if_stopped

        (tmp_path / f"{chunk.start}.began").touch()
        try:
            for _ in range(6000):
                raise_if_stopped()
                time.sleep(0.01)
        except BaseException:
            (tmp_path / f"{chunk.start}.stopped").touch()
            raise

    def press_ctrl_c():
        eventually((tmp_path / "0.began").exists)
        _thread.interrupt_main()

    def marked(suffix):
        return {path.stem for path in tmp_path.glob(f"*.{suffix}")}

    make = {
        "own": nullcontext,
        "threads": lambda: ThreadPoolExecutor(1),
        "processes": lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        "dask": lambda: nullcontext(client),
    }
    with make[kind]() as executor:
        threading.Thread(target=press_ctrl_c).start()
        with pytest.raises(KeyboardInterrupt):
            list(
                run(task, [range(i, i + 1) for i in range(3 if kind == "dask" else 9)], 1, executor)
            )
        eventually(lambda: marked("stopped") == marked("began"))
        assert list(run(len, [range(7)], 1, executor)) == [(range(7), 7)]
    assert kind == "dask" or marked("began") == {"0"}
    assert not list(tmp_path.glob("tmp/*"))


def test_a_users_thread_is_not_left_with_the_flag_of_a_finished_job():
    with ThreadPoolExecutor(1) as pool:
        list(run(len, [range(1)], 1, pool))
        assert pool.submit(lambda: list(run(len, [range(2)], 1))).result() == [(range(2), 2)]


@contextmanager
def held_elsewhere(lock):
    with ThreadPoolExecutor(1) as other:
        other.submit(lock.__enter__).result()
        try:
            yield
        finally:
            other.submit(lock.__exit__)


@needs_fork
def test_a_fork_does_not_inherit_a_held_lock():
    with held_elsewhere(SHARED):
        child = multiprocessing.get_context("fork").Process(target=SHARED.__enter__, daemon=True)
        child.start()
        child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("workers", [1, 2, 7])
@pytest.mark.parametrize("count", [0, 1, 5, 33, 10_001])
def test_chunks_hold_every_trajectory_once_and_stay_small(count, workers):
    rows = range(3, 3 + count)
    for chunks, most in [
        (evenly(rows, workers, 100), 100),
        (evenly(rows, workers, 100, 16), 112),
        (split(rows, 10, 2, workers), 4096),
        (split(rows, 20_000, 2, workers), 96),
        (split(rows, 300_000, 2, workers), 4),
        (split(rows, 10**7, 2, workers), 1),
    ]:
        chunks = list(chunks)
        assert [row for chunk in chunks for row in chunk] == [*rows]
        assert all(0 < len(chunk) <= most for chunk in chunks)
