"""Studies of the ZZJ measurement of a matrix product state."""

import _thread
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.mps import sampling
from mpsfilter.studies import mps_experiment
from mpsfilter.studies.checkpoint import Checkpoint
from tests.meddling import Meddling
from tests.mps.states import curved, gaussian, jumping

FAMILY, _ = curved([3, 2, 4] * 4, [3] * 11, 2)
OPTIONS = {"bounds": (-0.4, 1.2), "trajectories": 90, "seed": 1}


@pytest.fixture(scope="module")
def experiment():
    return mf.MPSExperiment(FAMILY, 0.4)


@pytest.fixture(scope="module")
def whole(experiment):
    return experiment.study(0.45, threads=1, **OPTIONS)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(
        sampling, "split", lambda rows, *_: (rows[i : i + 23] for i in range(0, len(rows), 23))
    )


def assert_same(one, other):
    for name, values in vars(one).items():
        np.testing.assert_array_equal(values, getattr(other, name), name)


def test_zzj_attains_the_qfi():
    model, n = mf.models.random(2, 3, seed=1), 1500
    experiment = mf.MPSExperiment(lambda theta: mf.output_mps(model, theta, n), 0.3)
    qfi = mf.qfi(model, 0.3, n)
    bounds = 0.3 + np.array([-6, 7]) / np.sqrt(qfi)
    study = experiment.study(0.3, bounds=bounds, trajectories=1500, seed=0)
    assert study.qfi == study.qfi_bound == pytest.approx(qfi)
    assert abs(study.efficiency - 1) < 3 * study.efficiency_stderr < 0.13
    assert abs(study.bias) < 4 * study.bias_stderr
    assert np.median(study.fit.stderr) == pytest.approx(qfi**-0.5, rel=0.03)


def test_a_study_counts_sites_also_once_it_is_saved(whole, tmp_path):
    whole.save(tmp_path / "a.npz")
    for study in (whole, mf.Study.load(tmp_path / "a.npz")):
        assert "90 trajectories of 12 sites" in repr(study)


def test_a_study_is_mle_on_simulate_and_is_set_against_the_true_state(experiment, whole):
    records = experiment.simulate(0.45, trajectories=90, seed=1, threads=3)
    assert_same(whole.fit, experiment.mle(records, OPTIONS["bounds"], threads=2))
    assert whole.qfi == mf.TangentMPS.from_function(FAMILY, 0.45).qfi() != experiment.state.qfi()
    first = experiment.simulate(0.45, trajectories=5, seed=records[:5].seed)
    np.testing.assert_array_equal(first.vectors[-1], records.vectors[-1][:5])


@pytest.mark.parametrize("room", [5e8, 2e4])
def test_chunks_threads_and_the_states_kept_change_no_bit(
    experiment, whole, room, small_chunks, monkeypatch
):
    monkeypatch.setattr(mps_experiment, "_KEPT", room)
    assert_same(whole.fit, experiment.study(0.45, threads=3, **OPTIONS).fit)


def test_a_record_that_needs_more_nodes_than_the_first_ones_gets_them():
    def family(theta):  # only after the first outcome 1 does θ matter much
        site = np.array([[1, np.exp(0.5j * theta)], [1, np.exp(40j * np.sin(theta))]])
        return [np.eye(2)[None], site[:, :, None]]

    first = np.eye(2)[[0] * 32 + [1]]
    records = mf.MPSRecords(np.zeros((33, 2), int), (first, np.full((33, 2), 0.5**0.5)))
    fit = mf.MPSExperiment(family, 0.0).mle(records, (-0.1, 1))
    assert fit.rival.tolist() == [False] * 32 + [True]
    assert np.cos(40 * np.sin(fit.theta[-1])) == pytest.approx(1, abs=1e-10)
    assert fit.observed_information[-1] == pytest.approx(800 * np.cos(fit.theta[-1]) ** 2, rel=1e-4)


def test_chunks_share_the_calls_of_a_noisy_family(small_chunks):
    rng, calls = np.random.default_rng(0), []

    def family(theta):
        calls.append(theta)
        site = np.reshape([1, np.exp(1j * theta)], (1, 2, 1))
        return [site + 1e-7 * gaussian(rng, 1, 2, 1) for _ in range(20)]

    experiment = mf.MPSExperiment(family, 0.0)
    calls.clear()
    experiment.study(0.0, bounds=(-1, 1), trajectories=500, seed=0)
    assert len(calls) == len(set(calls)) < 129


def test_other_processes_give_the_same(experiment, whole):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(whole.fit, experiment.study(0.45, executor=pool, **OPTIONS).fit)


def test_an_interrupted_study_resumes(experiment, whole, tmp_path, small_chunks, monkeypatch):
    path, add = tmp_path / "work.npz", Checkpoint.add
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "add", lambda *given: [add(*given), _thread.interrupt_main()])
        with pytest.raises(KeyboardInterrupt):
            experiment.study(0.45, checkpoint=path, threads=1, **OPTIONS)
    with ThreadPoolExecutor(1) as pool:
        options = OPTIONS | {"seed": None, "executor": (counter := Meddling(pool))}
        resumed = experiment.study(0.45, checkpoint=path, **options)
    assert (resumed.seed, counter.submitted) == (1, 90 - 23)
    assert_same(whole.fit, resumed.fit)

    regauged = mf.MPSExperiment(jumping(FAMILY), 0.4)
    assert_same(whole.fit, regauged.study(0.45, checkpoint=path, **OPTIONS).fit)
    with pytest.raises(ValueError, match="differs in model"):
        mf.MPSExperiment(lambda t: FAMILY(1.01 * t), 0.4).study(0.45, checkpoint=path, **OPTIONS)
    with pytest.raises(ValueError, match="differs in strategy"):
        mf.MPSExperiment(FAMILY, 0.5).study(0.45, checkpoint=path, **OPTIONS)
    with pytest.raises(ValueError, match="different study"):
        mf.study(
            mf.models.random(2, 3, seed=1),
            0.45,
            mf.Fixed(np.eye(3)),
            12,
            checkpoint=path,
            **OPTIONS,
        )


def test_a_study_prints_saves_and_is_drawn(whole, tmp_path):
    from matplotlib.figure import Figure

    whole.save(tmp_path / "study.npz")
    loaded = mf.Study.load(tmp_path / "study.npz")
    assert_same(whole.fit, loaded.fit)
    assert repr(loaded) == repr(whole)
    assert "ZZJ(theta0=0.4)" in repr(whole)
    assert "90 trajectories of 12 sites" in repr(whole)
    ax = mf.plot.efficiency([loaded], ax=Figure().subplots())
    assert ax.lines[0].get_xydata().tolist() == [[12, whole.efficiency]]
    peak = mf.plot.estimates(loaded, Figure().subplots()).lines[0].get_ydata().max()
    assert peak == pytest.approx(np.sqrt(whole.qfi / (2 * np.pi)))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"bounds": (0.5, 1)}, ValueError, "do not contain theta = 0.45"),
        ({"bounds": [(0, 1), (0, 1)]}, ValueError, "bounds must be a pair"),
        ({"trajectories": 0}, ValueError, "trajectories must be at least 1"),
        ({"trajectories": 10**13}, MemoryError, "too large"),
        ({"threads": 0}, ValueError, "threads"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_input(experiment, change, error, message):
    with pytest.raises(error, match=message):
        experiment.study(0.45, **OPTIONS | change)
