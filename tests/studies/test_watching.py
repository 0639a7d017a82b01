"""`cfi` and `study` for clicks and currents. Warnings are errors, so no `StepWarning` passes."""

import pickle
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.experiments.simulation import sampler_of
from mpsfilter.runtime.stopping import obeying
from tests.monitored import random_lindblad

ATOM = mf.models.driven_atom(dt=0.5)
STRATEGIES = [mf.Counting(), mf.Homodyne(-np.pi / 2), mf.Heterodyne()]
LOWER = np.array([[0, 1.0], [0, 0]])


def assert_near(value, expected):
    assert (np.abs(value.value - expected) <= 4.5 * value.stderr + 1e-8).all()


def test_counting_one_decay_has_the_information_of_a_censored_exponential():
    model = mf.Model.from_lindblad(0 * LOWER, lambda t: [np.sqrt(t) * LOWER], 1, initial=[0, 1])
    assert_near(mf.cfi(model, 0.5, mf.Counting(), 3, seed=1), (1 - np.exp(-1.5)) / 0.25)


def test_a_field_in_volts_has_the_information_of_a_gaussian():
    model = mf.Model.from_lindblad(np.zeros((1, 1)), lambda t: [np.full((1, 1), t[0])], 0.5)
    value = mf.cfi(model.with_gain(lambda t: t[1]), [0.7, 2], mf.Homodyne(), 10, seed=1)
    slope = np.array([2 * 2, 2 * 0.7])  # of the mean, whose variance is gain²/dt
    assert_near(value, 10 * (np.outer(slope, slope) / 8 + np.diag([0, 2 / 4])))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_cfi_is_the_variance_of_the_score(strategy):
    model = random_lindblad(3, 1, 1, unobserved=1).with_efficiency(lambda t: t[1])
    theta, steps = np.array([0.3, 0.7]), 1e-5 * np.eye(2)
    records = mf.simulate(model, theta, strategy, 5, trajectories=4000, seed=2)
    logs = mf.log_likelihood(model, records, [*theta + steps, *theta - steps])
    scores = (logs[:, :2] - logs[:, 2:]) / 2e-5
    squares = scores[:, None] * scores[:, :, None]
    value = mf.cfi(model, theta, strategy, 5, trajectories=4000, seed=1)
    errors = np.hypot(value.stderr, squares.std(axis=0) / np.sqrt(4000))
    assert (np.abs(value.value - squares.mean(axis=0)) < 4.5 * errors).all()


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_system_keeps_what_a_blind_detector_misses(strategy):
    model = mf.Model.from_lindblad(lambda t: np.diag([0, t]), [0 * LOWER], 2, initial=[0.6, 0.8])
    assert_near(mf.cfi(model, 0.3, strategy, 3, trajectories=4, seed=1), 0)
    assert_near(mf.cfi(model, 0.3, strategy, 3, True, trajectories=4, seed=1), (2 * 0.48 * 6) ** 2)


def test_counting_a_resonant_atom_with_the_system_attains_the_qfi():
    value = mf.cfi(ATOM, 2.0, mf.Counting(), 4, with_system=True, trajectories=20_000, seed=1)
    assert_near(value, mf.qfi(ATOM, 2.0, 4, continuous=True))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_study_is_mle_on_simulate(strategy):
    options = {"trajectories": 6, "seed": 1}
    with ThreadPoolExecutor(2) as pool:
        result = mf.study(ATOM, 2.0, strategy, 100, bounds=(1, 3), executor=pool, **options)
    direct = mf.mle(ATOM, mf.simulate(ATOM, 2.0, strategy, 100, **options), (1, 3), threads=1)
    np.testing.assert_array_equal(result.estimates, direct.theta)
    assert result.qfi == result.qfi_bound == mf.qfi(ATOM, 2.0, 100, continuous=True)


def test_the_errors_of_a_study_are_those_of_the_cfi():
    model, strategy = ATOM.with_efficiency(0.7), mf.Homodyne(-np.pi / 2)
    result = mf.study(model, 2.0, strategy, 600, bounds=(1, 3), trajectories=150, seed=1)
    information = mf.cfi(model, 2.0, strategy, 600, trajectories=50, seed=2).value
    assert abs(result.mse - 1 / information) < 4 * result.mse_stderr
    assert (result.qfi, result.qfi_bound) == (None, mf.qfi_bound(model, 2.0, 600, continuous=True))


@pytest.mark.parametrize("dark", [0, 0.1])
def test_a_study_of_a_vector_has_the_continuous_limit(dark):
    ideal, theta = mf.models.driven_atom(("omega", "delta"), dt=5), [2.0, 1.0]
    result = mf.study(
        ideal.with_dark_counts(dark), theta, mf.Counting(), 40,
        bounds=[(1, 3), (0, 2)], trajectories=2, seed=1,
    )  # fmt: skip
    expected = mf.qfi_matrix(ideal, theta, 40, continuous=True).matrix
    np.testing.assert_allclose(result.qfi_bound, expected, rtol=1e-6)
    assert (np.abs(result.estimates - theta) < 4 * result.fit.stderr).all()


@pytest.mark.parametrize(("theta", "bounds"), [(2.0, (1, 3)), ([2.0, 2.0], [(1, 3), (1, 3)])])
def test_a_gain_has_no_quantum_limit(theta, bounds, tmp_path):
    model = mf.Model.from_lindblad(lambda t: np.ravel(t)[0] * (LOWER + LOWER.T) / 2, [LOWER], 0.5)
    model = model.with_gain(lambda t: np.ravel(t)[-1])
    result = mf.study(model, theta, STRATEGIES[1], 200, bounds=bounds, trajectories=2, seed=1)
    result.save(tmp_path / "study.npz")
    assert result.efficiency == 0
    assert "no quantum limit" in repr(mf.Study.load(tmp_path / "study.npz"))


def test_a_checkpoint_resumes_and_knows_the_detectors(tmp_path):
    def study(model, strategy=STRATEGIES[0], seed=None):
        path = tmp_path / "checkpoint.npz"
        return mf.study(
            model, 2e7, strategy, 20, bounds=(1e7, 3e7), trajectories=3, seed=seed, checkpoint=path
        )

    model = mf.models.driven_atom(gamma=1e7, dt=1e-6).with_dead_time(2e-8)
    np.testing.assert_array_equal(study(model, seed=5).estimates, study(model).estimates)
    for other in model.with_dead_time(2.000001e-8), model.with_dark_counts(1), model.with_dt(2e-6):
        with pytest.raises(ValueError, match="it differs in model"):
            study(other)
    with pytest.raises(ValueError, match="it differs in strategy"):
        study(model.with_dead_time(0), mf.Homodyne(np.arange(20)))


@pytest.mark.parametrize("d", [2, 12])
@pytest.mark.parametrize("strategy", STRATEGIES[:2])
def test_a_sampler_can_be_sent_to_another_process(strategy, d):
    sampler = sampler_of(random_lindblad(d, 1, 1), 0.3, strategy, 3, 1)
    here, there = sampler(range(2, 4)), pickle.loads(cloudpickle.dumps(sampler))(range(2, 4))
    name = "times" if isinstance(here, mf.Clicks) else "signal"
    np.testing.assert_array_equal(*(np.concatenate(getattr(x, name)) for x in (here, there)))


@pytest.mark.parametrize(
    ("model", "strategy"),
    [
        (ATOM.with_dt(1e6).with_dead_time(1e20), mf.Counting()),
        (ATOM.with_dt(1e6), mf.Homodyne()),
    ],
)
def test_a_run_that_would_take_days_can_be_stopped(model, strategy):
    sampler, flag = sampler_of(model, 2.0, strategy, 10**6, 1), np.zeros(1, np.uint8)
    threading.Timer(0.1, flag.fill, [1]).start()
    with pytest.raises(CancelledError), obeying(flag):
        sampler(range(1))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_these_strategies_are_no_stages(strategy):
    atom, first = mf.models.driven_atom(), mf.Fixed(mf.bases.counting())
    for attempt in (
        lambda: mf.TwoStage(strategy, 0.5, (1, 3)),
        lambda: mf.MultiStage(strategy, (1, 3)),
        lambda: mf.simulate(atom, 2.0, mf.TwoStage(first, 0.5, (1, 3), lambda _: strategy), 20),
        lambda: mf.Experiment(atom, strategy),
    ):
        with pytest.raises(ValueError, match="watches the output continuously"):
            attempt()
    with pytest.raises(ValueError, match="bracket limits the model's steps"):
        mf.study(atom, 2.0, strategy, 20, bounds=(1, 3), trajectories=2, bracket=True)


def test_the_strategies_are_values():
    assert len({*STRATEGIES, mf.Counting(), mf.Homodyne(-np.pi / 2), mf.Homodyne([0, 1])}) == 4
    assert repr([mf.Counting(), mf.Homodyne([0, 1])]) == "[Counting(), Homodyne(angle=[0.0, 1.0])]"
    for angle in np.nan, 1j, [], np.zeros((1, 1, 1)), "x":
        with pytest.raises((ValueError, TypeError), match="angle"):
            mf.Homodyne(angle)
