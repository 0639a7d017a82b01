"""The check of a model: right ones pass, and wrong ones fail for the right reason."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.inference.goodness import overall
from mpsfilter.inference.goodness import tests_of as checks_of
from mpsfilter.inference.objective import Share
from mpsfilter.inference.sources import source_of
from tests.threads import one_thread  # noqa: F401
from tests.watched import random_lindblad

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
X, LOWER, EXCITED = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]]), np.diag([0, 1])
STRATEGIES = [mf.Fixed(mf.bases.homodyne(1)), mf.Counting(), mf.Homodyne(1)]


def atom(eta=0.8, dephasing=0.0):
    return mf.Model.from_lindblad(
        lambda t: t / 2 * X - EXCITED, [LOWER], 0.2, unobserved=[dephasing**0.5 * EXCITED]
    ).with_efficiency(eta)


def p_value_at(theta, model, records):
    """Check a model at the true θ, which spares the fit."""
    share, axes = (
        Share(source_of(model, records), np.arange(len(records))),
        np.arange(np.size(theta)),
    )
    return overall(checks_of([share.evidence(theta, axes, [*map(str, axes)])]))


@pytest.mark.parametrize(
    ("model", "theta", "strategy", "n"),
    [
        *((atom(), 2.0, strategy, 400) for strategy in STRATEGIES),
        (atom(1), 2.0, mf.Counting(), 30),  # a click or two, and zeros in their density
        (atom(1), 0.5, mf.Fixed(np.eye(2)), 300),
        (mf.models.decay_qubit(), 0.22, mf.Fixed(np.eye(2), absorber_at=0.2), 1000),  # rare clicks
        (
            random_lindblad(2, dt=0.2).with_efficiency([0.5, 0]),
            np.array([1, 1.0]),
            mf.Counting(),
            500,
        ),
        (atom(0), 2.0, mf.Fixed(np.eye(2)), 50),  # one outcome is impossible
        (mf.models.random(2, 3).with_efficiency(0.8), 0.3, mf.Adaptive(0.3, absorber=False), 300),
        (random_lindblad(3, dt=0.2).with_dead_time(0.3), np.array([0.7, 1.2]), mf.Counting(), 100),
    ],
)
def test_a_right_model_is_seldom_rejected(model, theta, strategy, n):
    records = mf.simulate(model, theta, strategy, n, trajectories=120, seed=1)
    p = [p_value_at(theta, model, records[j]) for j in range(120)]
    for level in (0.01, 0.1):
        assert np.mean(np.less(p, level)) < level + 3 * np.sqrt(level / 120)
    assert min(p) < 0.2 or np.ptp(p) == 0


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("fault", ["efficiency", "dephasing"])
def test_a_wrong_model_is_rejected_and_the_fault_is_found(strategy, fault):
    truth = atom(eta=0.64) if fault == "efficiency" else atom(dephasing=0.4)
    records = mf.simulate(truth, 2.0, strategy, 1000, trajectories=100, seed=2)
    wrong = mf.Likelihood(atom(), records).fit((1, 3))
    assert max(wrong.p_value, wrong.checks[fault]) < 1e-4
    assert "the model does not fit" in repr(wrong)
    assert mf.Likelihood(truth, records).fit((1, 3)).p_value > 0.01


@pytest.mark.parametrize(
    ("jump", "strategy", "n", "runs"),
    [
        (LOWER, mf.Counting(), 50, 300),
        (np.diag([1, -1]), mf.Homodyne(), 50, 20),
        (X, mf.Fixed(mf.bases.homodyne()), 50, 100),
    ],
    ids=["a lifetime", "a readout", "a readout in steps"],
)
def test_a_state_that_stays_put_raises_no_false_alarm(jump, strategy, n, runs):
    model = mf.Model.from_lindblad(0 * X, [lambda t: t * jump], 0.2, initial=[0.6, 0.8j])
    sets = (mf.simulate(model, 1.0, strategy, n, trajectories=runs, seed=j) for j in range(40))
    p = [p_value_at(1.0, model, records) for records in sets]
    assert np.mean(np.less(p, 0.05)) < 0.05 + 3 * np.sqrt(0.05 / 40)
    assert min(p) > 1e-4


def test_pooled_parts_must_agree():
    first, second = (mf.simulate(atom(), t, mf.Homodyne(1), 40_000, seed=3) for t in (1.8, 2.2))
    fit = mf.Likelihood(atom(), [first, second]).fit((1, 3))
    assert fit.checks["agreement of the pooled parts"] < 1e-6


def test_hum_and_a_glitch_in_a_current():
    signal = mf.simulate(atom(), 2.0, mf.Homodyne(1), 5000, seed=4).signal[0, 0]
    spoilt = {
        "tone in the residuals": signal + 0.4 * np.sin(1.3 * np.arange(5000)),
        "least likely event": signal + 20 * (np.arange(5000) == 77),
    }
    for name, values in spoilt.items():
        fit = mf.Likelihood(atom(), mf.Currents(values, 0.2, angles=1)).fit((1, 3))
        assert next(iter(fit.checks)) == name
        assert fit.p_value < 1e-4


def test_a_coin_with_memory():
    coin = mf.Model.from_kraus(lambda t: np.sqrt([1 - t, t])[:, None, None])
    sticky = np.cumsum(np.random.default_rng(5).random(3000) < 0.42) % 2
    assert mf.Likelihood(coin, mf.Records(sticky, np.eye(2))).fit((0, 1)).p_value < 1e-6


LAMP = mf.Model.from_lindblad([[0]], [lambda rate: [[rate**0.5]]], parameters="rate")


def test_afterpulses_show_in_the_short_waits():
    rng = np.random.default_rng(0)
    times = rng.exponential(size=4000).cumsum()
    assert mf.Likelihood(LAMP, mf.Clicks(times)).fit((0.1, 9)).p_value > 0.01
    echoes = times[::100] + rng.exponential(1e-4, 40)
    fit = mf.Likelihood(LAMP, mf.Clicks(np.sort([*times, *echoes]))).fit((0.1, 9))
    assert next(iter(fit.checks)) == "short waits"
    assert fit.p_value < 1e-10 < 0.01 < fit.checks["distribution of the waits"]


def test_pauses_show_in_the_long_waits():
    waits = np.random.default_rng(0).exponential(size=4000)
    waits[::200] = np.linspace(7.5, 9, 20)
    fit = mf.Likelihood(LAMP, mf.Clicks(waits.cumsum())).fit((0.1, 9))
    assert fit.checks["long waits"] < 1e-4 < 0.01 < fit.checks["least likely event"]


def joined(parts, one_run):
    """Return simulated runs as one set, perhaps end to end."""
    if isinstance(first := parts[0], mf.Clicks):
        if not one_run:
            return mf.Clicks([x.times[0] for x in parts], duration=first.durations[0])
        times = [x.times[0] + j * first.durations[0] for j, x in enumerate(parts)]
        return mf.Clicks(np.concatenate(times), duration=len(parts) * first.durations[0])
    if isinstance(first, mf.Currents):
        signal = np.concatenate([x.signal for x in parts], axis=2 * one_run)
        return mf.Currents(signal, first.dt, angles=1)
    outcomes = np.concatenate([x.outcomes for x in parts], axis=int(one_run))
    return mf.Records(outcomes, first.stages[0].basis)


@pytest.mark.parametrize("where", ["within runs", "between runs"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_parameter_that_drifts_is_named(strategy, where):
    model = mf.models.driven_atom("omega", delta=1, dt=0.2).with_efficiency("eta")
    parts = [
        mf.simulate(model, [omega, 0.8], strategy, 8000, seed=j)
        for j, omega in enumerate(np.linspace(1.6, 2.4, 8))
    ]
    fit = mf.Likelihood(model, joined(parts, where == "within runs")).fit([(1.5, 2.5), (0.5, 1)])
    drifts = [name for name in fit.checks if name.startswith("drift of")]
    assert drifts[0] == f"drift of omega {where}"
    assert max(fit.checks[drifts[0]], fit.p_value) < 1e-5


def test_a_parameter_that_scatters_from_run_to_run():
    parts = [mf.simulate(atom(), 2 + (-1) ** j / 4, mf.Counting(), 4000, seed=j) for j in range(12)]
    fit = mf.Likelihood(atom(), joined(parts, False)).fit((1, 3))
    assert fit.checks["drift of theta between runs"] < 1e-5


def test_a_state_that_drifts_from_run_to_run():
    experiment = mf.MPSExperiment(lambda t: 8 * [np.reshape([1, t, 1j * t * t], (1, 3, 1))], 0.5)
    parts = [experiment.simulate(t, trajectories=100, seed=j) for j, t in enumerate((0.42, 0.58))]
    vectors = tuple(map(np.concatenate, zip(*(x.vectors for x in parts), strict=True)))
    records = mf.MPSRecords(np.concatenate([x.outcomes for x in parts]), vectors)
    assert (
        mf.Likelihood(experiment, records).fit((0, 1)).checks["drift of theta between runs"] < 1e-5
    )
    assert mf.Likelihood(experiment, parts[0]).fit((0, 1)).p_value > 0.01
