import _thread
import multiprocessing
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.files import archive
from mpsfilter.studies.checkpoint import Checkpoint
from tests.meddling import Meddling
from tests.threads import one_thread  # noqa: F401

PAPER = mf.models.decay_qubit()
PLUS_MINUS = mf.Fixed(mf.bases.homodyne())
#: Enough for several chunks even on one thread, and a last one that does not fill its lanes.
COUNT = 531


def run(**changes):
    """A study whose model is a lambda, and whose filter is chaotic, so every bit counts."""
    qutrit = mf.models.random(3, 2, 1)
    settings = {
        "model": mf.Model.from_kraus(lambda theta: qutrit.kraus(theta)),
        "theta": 0.3,
        "strategy": mf.TwoStage(PLUS_MINUS, 0.1, (0, 0.6), absorber=False),
        "n": 1000,
        "bounds": (0, 0.6),
        "trajectories": COUNT,
        "seed": 4,
        "progress": False,
    }
    return mf.study(**settings | changes)


@pytest.fixture(scope="module")
def reference():
    return run(threads=1)


def assert_same(first, second):
    np.testing.assert_array_equal(first.estimates, second.estimates)
    np.testing.assert_array_equal(first.fit.stderr, second.fit.stderr)


def test_a_study_is_mle_on_simulate():
    strategy = mf.MultiStage(PLUS_MINUS, (0, 0.5), first_steps=20)
    result = mf.study(PAPER, 0.2, strategy, 90, bounds=(0, 0.5), trajectories=333, seed=1)
    records = mf.simulate(PAPER, 0.2, strategy, 90, trajectories=333, seed=1, threads=5)
    np.testing.assert_array_equal(result.estimates, mf.mle(PAPER, records, (0, 0.5)).theta)
    assert mf.mle(PAPER, records[77], (0, 0.5)).theta[0] == result.estimates[77]
    errors = result.estimates - 0.2
    assert result.bias == pytest.approx(errors.mean())
    assert result.mse_stderr == pytest.approx(np.std(errors**2, ddof=1) / 333**0.5)
    assert result.efficiency == pytest.approx(1 / np.mean(errors**2) / mf.qfi(PAPER, 0.2, 90))


def test_the_two_stage_protocol_of_the_paper():
    strategy = mf.TwoStage(PLUS_MINUS, 0.25, (0.1, 0.3))
    result = mf.study(PAPER, 0.2, strategy, 400, bounds=(0.1, 0.3), trajectories=4000, seed=0)
    assert 3800 < 1 / result.mse < result.qfi


@pytest.mark.parametrize("absorber", [True, False])
def test_retuning_is_efficient(absorber):
    """The squared score has the mean `cfi`, and cancels most of the noise in the MSE."""
    strategy, n, h = mf.MultiStage(PLUS_MINUS, (0, 0.5), absorber=absorber), 6000, 1e-5
    records = mf.simulate(PAPER, 0.2, strategy, n, trajectories=128 if absorber else 768, seed=0)
    estimate, qfi = mf.mle(PAPER, records, (0, 0.5)), mf.qfi(PAPER, 0.2, n)
    scores = mf.log_likelihood(PAPER, records, [0.2 - h, 0.2 + h]) @ [-1, 1] / (2 * h)
    information = mf.cfi(PAPER, 0.2, strategy, n, trajectories=64, seed=1, progress=False)
    shares = (
        (estimate.theta - 0.2) ** 2 - (scores**2 - information.value) / information.value**2
    ) * qfi
    error = np.hypot(shares.std() / len(shares) ** 0.5, information.stderr / information.value)
    assert 1 / (shares.mean() + 3 * error) > 0.93  # its first basis alone gets 0.38
    assert estimate.observed_information.mean() > 0.95 * qfi


def test_an_upper_bound_is_never_called_the_qfi():
    lossy = PAPER.with_efficiency(0.5)
    result = mf.study(lossy, 0.2, PLUS_MINUS, 50, bounds=(0, 0.5), trajectories=10)
    assert result.qfi is None
    assert result.qfi_bound == pytest.approx(mf.qfi(PAPER, 0.2, 50))
    assert "upper bound" in repr(result)


def test_threads_and_executors_change_no_bit(reference):
    assert_same(run(threads=7), reference)
    with ThreadPoolExecutor(3) as executor:
        assert_same(run(executor=executor), reference)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same(run(executor=executor), reference)
        a, b = (mf.cfi(PAPER, 0.2, PLUS_MINUS, 50, seed=1, executor=e) for e in (executor, None))
        assert a == b


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_that_loses_a_worker_changes_no_bit(reference):
    import psutil
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim = psutil.Process(cluster.workers[0].pid)
        executor = Meddling(client.get_executor(), victim.kill)
        assert_same(run(executor=executor), reference)
        victim.wait(30)


def test_ctrl_c_keeps_the_work_and_resuming_changes_no_bit(reference, tmp_path, monkeypatch):
    path, add = tmp_path / "work.npz", Checkpoint.add
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "add", lambda *given: [add(*given), _thread.interrupt_main()])
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path, threads=2)
    done = archive.read(path, "checkpoint")[1]["done"].sum()
    assert 0 < done < COUNT
    with ThreadPoolExecutor(1) as executor:
        counter = Meddling(executor)
        assert_same(run(checkpoint=path, seed=None, executor=counter), reference)
    assert counter.submitted == COUNT - done


SLOW_STUDY = """
import sys, time, concurrent.futures
from tests.studies.test_study import run
class Slow(concurrent.futures.ThreadPoolExecutor):
    def submit(self, function, chunk):
        pause = 1.2 if chunk.start == 0 else 600
        return super().submit(lambda: time.sleep(pause) or function(chunk))
run(checkpoint=sys.argv[1], executor=Slow(1))
"""


def test_resuming_after_a_kill_changes_no_bit(reference, tmp_path, pytestconfig):
    path = tmp_path / "work.npz"
    process = subprocess.Popen([sys.executable, "-c", SLOW_STUDY, path], cwd=pytestconfig.rootpath)
    try:
        while not (path.exists() and archive.read(path, "checkpoint")[1]["done"].any()):
            assert process.poll() is None
            time.sleep(0.05)
    finally:
        process.kill(), process.wait()
    assert not archive.read(path, "checkpoint")[1]["done"].all()
    assert_same(run(checkpoint=path, threads=3), reference)


@pytest.mark.parametrize(
    "change",
    [
        {"theta": 0.31},
        {"n": 21},
        {"seed": 5},
        {"trajectories": 6},
        {"bounds": (0, 0.7)},
        {"strategy": mf.Fixed(mf.bases.homodyne(1e-6))},
        {"model": mf.models.random(3, 2, 2)},
        {"model": mf.models.random(3, 2, 1).with_efficiency(0.99)},
        {"model": mf.models.random(3, 2, 1).with_initial([0, 1, 0])},
    ],
)
def test_a_checkpoint_of_another_study_is_refused_and_kept(change, tmp_path):
    small = {"checkpoint": tmp_path / "c.npz", "strategy": PLUS_MINUS, "n": 20, "trajectories": 5}
    run(**small)
    before = small["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=f"different study: it differs in {next(iter(change))}\\."):
        run(**small | change)
    assert small["checkpoint"].read_bytes() == before


def test_a_study_can_be_saved(reference, tmp_path):
    reference.save(tmp_path / "study.npz")
    loaded = mf.Study.load(tmp_path / "study.npz")
    assert_same(loaded, reference)
    assert (repr(loaded), loaded.seed) == (repr(reference), 4)


def test_records_are_not_kept():
    mf.cfi(PAPER, 0.2, mf.Adaptive(0.3), 10, trajectories=1)
    tracemalloc.start()
    mf.cfi(PAPER, 0.2, mf.Adaptive(0.3), 200, trajectories=30_000, threads=2, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 30_000 * 200 * 36


def test_bad_requests_are_named(monkeypatch):
    with pytest.raises(ValueError, match="do not contain theta"):
        run(theta=0.7)
    with pytest.raises(MemoryError, match="too large"):
        run(trajectories=10**12)
    with pytest.raises(TypeError, match="executor must be"):
        run(executor=4)
    monkeypatch.setenv("MPSFILTER_THREADS", "many")
    with pytest.raises(TypeError, match="MPSFILTER_THREADS"):
        run()


@pytest.mark.parametrize(("centre", "width"), [(0.4, 0.12), (0.62, 0.003), (0.58113, 1e-4)])
def test_a_checkpoint_of_a_model_that_differs_in_one_place_is_refused(centre, width, tmp_path):
    def study(height):
        def kraus(t):
            p = 0.1 + 0.5 * t + height * max(0, 1 - ((t - centre) / width) ** 2) ** 4
            return np.sqrt([1 - p, p]).reshape(2, 1, 1)

        strategy = mf.Adaptive(0.58113 + 4e-5, absorber=False)  # which sees the narrowest bump
        options = {"bounds": (0, 1), "trajectories": 8, "checkpoint": tmp_path / "work.npz"}
        return mf.study(mf.Model.from_kraus(kraus), 0.6, strategy, 100, seed=1, **options)

    study(0)
    with pytest.raises(ValueError, match="different study"):
        study(-0.2)


def test_a_study_can_be_set_against_the_bracket(tmp_path):
    def study(strategy=PLUS_MINUS, n=8, **options):
        return mf.study(
            lossy, 0.2, strategy, n, bounds=(0, 0.5), trajectories=20, seed=0, **options
        )

    lossy = PAPER.with_efficiency(0.5)
    result = study(bracket=True)
    assert result.bracket == pytest.approx([42.522953812] * 2)
    assert result.efficiency == pytest.approx(1 / result.mse / 42.522953812)
    result.save(tmp_path / "study.npz")
    assert repr(mf.Study.load(tmp_path / "study.npz")) == repr(result) != repr(study())
    rate = mf.qfi_bracket(lossy, 0.2)
    assert study(n=500, bracket=rate).bracket == (500 * rate.lower, 500 * rate.upper)
    with pytest.raises(ValueError, match="strategy with an absorber"):
        study(mf.Adaptive(0.2), bracket=True)
    for other in [(lossy, 0.2, 7), (lossy, 0.3, 8), (mf.models.decay_qubit(0.1), 0.2, 8)]:
        with pytest.raises(ValueError, match="for another model"):
            study(bracket=mf.qfi_bracket(*other))
