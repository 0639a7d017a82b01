"""Simulations, filters and studies of models that change in time."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mpsfilter as mf
from mpsfilter.experiments.simulation import sampler_of
from tests.pulses import LOWER, N, Pulsed, X, atom_for

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")


def mean_signal(case, duration, count):
    """Return the mean rate of each detector, and its mean current, in so many bins."""
    rho, times = np.outer(case.ket, case.ket.conj()), np.linspace(0, duration, 20 * count + 1)
    means = []
    for low, high in itertools.pairwise(times):
        middle = case.evolved(case.theta, rho, low, (low + high) / 2, lambda *_: 0)
        rho = case.evolved(case.theta, middle, (low + high) / 2, high, lambda *_: 0)
        L = case.operators(case.theta, (low + high) / 2)[1][:2]
        rates = [
            eta * np.trace(x @ middle @ x.conj().T) for eta, x in zip(case.eta, L, strict=True)
        ]
        means.append([rates, 2 * np.sqrt(case.eta) * np.trace(L @ middle, 0, 1, 2)])
    return np.real(means).reshape(count, 20, 2, 2).mean(axis=1).transpose(1, 2, 0)


@pytest.mark.parametrize(
    "case", [Pulsed(2, 1, period=1.9, eta=(1, 0.9), hidden=False), Pulsed(4, 2)]
)
def test_clicks_and_currents_follow_the_master_equation(case):
    model, runs = case.model(0.5), 10_000
    rates, currents = mean_signal(case, 3, 6)
    clicks = mf.simulate(model, case.theta, mf.Counting(), 6, trajectories=runs, seed=1)
    times, channels = np.concatenate(clicks.times), np.concatenate(clicks.channels)
    counts = np.histogram2d(channels, times, [[0, 1, 2], np.linspace(0, 3, 7)])[0]
    expected = runs * rates * 0.5
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected)).all()
    signal = mf.simulate(
        model, case.theta, mf.Homodyne(0), 6, trajectories=runs // 4, seed=1
    ).signal
    assert (np.abs(signal.mean(axis=0) - currents) < 4 * signal.std(axis=0) / 50).all()


@pytest.mark.parametrize("strategy", [mf.Counting(), mf.Homodyne(0.4)])
def test_simulated_records_have_the_law_of_their_likelihood(strategy):
    """The mean of a likelihood ratio is 1, whatever it is a ratio with."""
    case = Pulsed(3, 3, period=2.5, eta=(0.7, 0.4 * isinstance(strategy, mf.Counting)))
    model = mf.Model.sequence([np.eye(3)[::-1], (case.model(0.5), 7), [0, 1, 0]], repeat=True)
    if isinstance(strategy, mf.Counting):
        model = model.with_dark_counts(0.1).with_dead_time(0.3)
    records = mf.simulate(model, case.theta, strategy, 14, trajectories=3000, seed=2)
    logs = mf.log_likelihood(model, records, [case.theta, np.add(case.theta, [0.3, 0.2, 0.1])])
    ratios = np.exp(logs[:, 1] - logs[:, 0])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(3000) < 0.1


@pytest.mark.parametrize("strategy", [mf.Counting(), mf.Homodyne(0), mf.Lookahead(3.0)])
def test_a_run_does_not_depend_on_its_company_or_its_process(strategy):
    sampler = sampler_of(
        atom_for("omega", dt=0.2, period=6).with_efficiency(0.8), 3.0, strategy, 70, 1
    )
    whole, part = sampler(range(40)), cloudpickle.loads(cloudpickle.dumps(sampler))(range(37, 39))
    name = {mf.Clicks: "times", mf.Currents: "signal", mf.Records: "outcomes"}[type(whole)]
    for ours, theirs in zip(getattr(whole, name)[37:39], getattr(part, name), strict=True):
        assert_array_equal(ours, theirs)


def all_records(model, strategy, n):
    """Run a laboratory's loop along every sequence of outcomes."""
    outcomes, bases = [*itertools.product(range(model.dims[1]), repeat=n)], []
    for row in outcomes:
        experiment = mf.Experiment(model, strategy, n)
        bases.append([(experiment.basis, experiment.update(outcome))[0] for outcome in row])
    return mf.Records(outcomes, np.array(bases))


def exact_cfi(model, theta, records):
    p = np.exp(mf.log_likelihood(model, records, [theta - 1e-5, theta, theta + 1e-5]))
    return np.sum(((p[:, 2] - p[:, 0]) / 2e-5) ** 2 / p[:, 1])


@pytest.mark.parametrize("strategy", [mf.Adaptive(0.3, absorber=False), mf.Lookahead(0.3)])
def test_a_laboratory_and_a_simulation_run_the_same_filter(strategy):
    first, second = (mf.models.random(4, 3, seed=seed) for seed in (1, 2))
    model = mf.Model.sequence([first, second, first])
    exact = exact_cfi(model, 0.3, all_records(model, strategy, 3))
    sampled = mf.cfi(model, 0.3, strategy, 3, trajectories=20_000, seed=1)
    assert abs(sampled.value - exact) < 4 * sampled.stderr


@pytest.mark.parametrize(("repeat", "n"), [(False, 30), (True, 300)])
def test_the_filter_attains_the_qfi_of_a_sequence(repeat, n):
    first, second = (mf.models.random(4, 3, seed=seed) for seed in (1, 2))
    model = mf.Model.sequence([(first, 3), (second, 27)], repeat)
    strategy = mf.Adaptive(0.3, absorber=False, measure_system=True)
    found = mf.cfi(model, 0.3, strategy, n, trajectories=2000, seed=1)
    assert abs(found.value - mf.qfi(model, 0.3, n)) < 4 * found.stderr < 0.1 * found.value


@pytest.mark.parametrize(("name", "eta", "share"), [("omega", 0.9, 0.75), ("delta", 0.5, 0.349)])
def test_lookahead_about_doubles_what_a_fixed_basis_gets(name, eta, share):
    model, theta = atom_for(name), {"omega": 3.0, "delta": 1.0}[name]
    found = mf.cfi(model.with_efficiency(eta), theta, mf.Lookahead(theta), 240, seed=1)
    assert found.value > 0.95 * share * mf.qfi(model, theta, 240)


def test_a_filter_needs_a_horizon_unless_the_model_repeats():
    with pytest.raises(ValueError, match="n must be given"):
        mf.Experiment(atom_for("omega"), mf.Lookahead(3.0))
    model = atom_for("omega", dt=0.2, period=6)
    endless, long = (
        mf.Experiment(model, mf.Adaptive(3.0, absorber=False), n) for n in (None, 9000)
    )
    for outcome in np.random.default_rng(0).integers(2, size=45):
        assert_allclose(np.abs(endless.basis.conj().T @ long.basis), np.eye(2), atol=1e-6)
        endless.update(outcome), long.update(outcome)


@pytest.mark.parametrize(
    "strategy",
    [
        mf.Adaptive(3.0),
        mf.Fixed(mf.bases.counting(), absorber_at=3.0),
        mf.MultiStage(mf.Fixed(mf.bases.counting()), (2, 4)),
    ],
)
def test_an_absorber_is_refused_with_the_remedy(strategy):
    with pytest.raises(ValueError, match=r"changes in time.*absorber=False"):
        mf.simulate(atom_for("omega"), 3.0, strategy, 240)


@pytest.mark.parametrize(
    "strategy",
    [
        mf.Counting(),
        mf.Homodyne(np.pi / 2),
        mf.Fixed(mf.bases.homodyne(np.pi / 2)),
        mf.TwoStage(mf.Fixed(mf.bases.homodyne(np.pi / 2)), 0.35, (2, 4), absorber=False),
    ],
)
def test_a_study_s_errors_are_those_that_it_reports(strategy):
    model = atom_for("omega", dt=0.2, period=6)
    found = mf.study(model, 3.0, strategy, 6000, bounds=(2, 4), trajectories=100, seed=1)
    scores = (found.estimates - 3) / found.fit.stderr
    assert abs(scores.mean()) < 0.4
    assert 0.72 < scores.std() < 1.28
    assert found.qfi == pytest.approx(1200 * 0.32986474, rel=0.05)


def test_a_checkpoint_knows_its_pulse(tmp_path):
    def study(end, **more):
        model = mf.Model.from_lindblad(
            lambda w: [N, (w * X, ([0, end], [1]))], [LOWER], 1, period=4
        )
        options = {"bounds": (0.2, 1), "trajectories": 4, "seed": 1, "checkpoint": tmp_path / "a"}
        return mf.study(model, 0.6, mf.Counting(), 400, **options, **more).estimates

    with ThreadPoolExecutor(1) as executor:
        assert_array_equal(study(1, executor=executor), study(1))
    with pytest.raises(ValueError, match="model"):
        study(1.001)
