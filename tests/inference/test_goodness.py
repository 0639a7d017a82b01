"""The check of a model: right ones pass, and wrong ones fail for the right reason."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.inference.goodness import overall
from mpsfilter.inference.goodness import tests_of as checks_of
from mpsfilter.inference.sources import source_of
from tests.watched import random_lindblad

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
X, LOWER, EXCITED = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]]), np.diag([0, 1])
STRATEGIES = [mf.Fixed(mf.bases.homodyne(1)), mf.Counting(), mf.Homodyne(1)]


def atom(eta=0.8, dephasing=0.0):
    return mf.Model.from_lindblad(
        lambda t: t / 2 * X - EXCITED, [LOWER], 0.2, unobserved=[dephasing**0.5 * EXCITED]
    ).with_efficiency(eta)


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
        (random_lindblad(3, dt=0.2).with_dead_time(0.3), np.array([0.7, 1.2]), mf.Counting(), 200),
    ],
)
def test_a_right_model_is_seldom_rejected(model, theta, strategy, n):
    records = mf.simulate(model, theta, strategy, n, trajectories=120, seed=1)
    p = [
        overall(
            checks_of([source_of(model, records[j]).evidence(theta, np.arange(np.size(theta)))])
        )
        for j in range(120)
    ]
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
    p = [
        overall(checks_of([source_of(model, records).evidence(1.0, np.arange(1))]))
        for records in sets
    ]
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
