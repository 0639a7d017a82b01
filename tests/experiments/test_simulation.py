import numpy as np
import pytest
import qutip
from scipy.stats import chi2

import mpsfilter as mf
from tests.plain import MODELS, all_records, probability, strategies

PAPER = mf.models.decay_qubit()
STRATEGIES = strategies(3)
PAIRS = [("ideal", name) for name in STRATEGIES]
PAIRS += [(name, "absorber") for name in list(MODELS)[1:]]
PAIRS += [("everything", name) for name in ("fixed", "bare, final", "bare, restart")]
PAIRS += [("everything", name) for name in ("absorber, final", "idle absorber", "many stages")]


@pytest.mark.parametrize(("model", "strategy"), PAIRS)
def test_records_occur_with_their_dense_probabilities(model, strategy):
    model, strategy, theta, count = MODELS[model], STRATEGIES[strategy], 0.7, 30_001
    every = all_records(model, strategy, 3)
    expected = np.array([probability(model, records, theta) for records in every])
    assert expected.sum() == pytest.approx(1, abs=1e-12)
    computed = np.exp([mf.log_likelihood(model, records, theta)[0] for records in every])
    np.testing.assert_allclose(computed, expected, atol=1e-14)

    sampled = mf.simulate(model, theta, strategy, 3, trajectories=count, seed=1)
    labels = sampled.outcomes @ [9, 3, 1]
    if strategy.measure_system:
        labels = labels * (len(every) // 27) + sampled.final_outcomes
    misfit = (np.bincount(labels, minlength=len(every)) - count * expected) ** 2
    assert (misfit / (count * expected)).sum() < chi2.isf(1e-4, len(every) - 1)
    np.testing.assert_allclose(np.exp(mf.log_likelihood(model, sampled, theta)), expected[labels])


@pytest.mark.parametrize("absorber", [True, False])
@pytest.mark.parametrize(("d", "k"), [(1, 2), (2, 2), (3, 4), (12, 3)])
def test_sampled_vectors_are_those_of_the_online_filter(d, k, absorber):
    model = mf.models.random(d, k, 2)
    records = mf.simulate(model, 0.3, mf.Adaptive(0.2, absorber=absorber), 21, trajectories=35)
    for row in (0, 31, 34):
        f = mf.MeasurementFilter(model, 0.2, absorber=absorber)
        for outcome, vector in zip(records.outcomes[row], records.vectors[row], strict=True):
            np.testing.assert_allclose(f.basis[:, outcome], vector, atol=1e-7)
            f.feed(vector)


@pytest.mark.parametrize("strategy", STRATEGIES.values(), ids=STRATEGIES)
def test_a_trajectory_depends_only_on_the_seed_and_its_number(strategy):
    model = mf.models.random(3, 3, 0)
    many = mf.simulate(model, 0.3, strategy, 30, trajectories=71, seed=5, threads=3)
    few = mf.simulate(model, 0.3, strategy, 30, trajectories=37, seed=5, threads=1)
    np.testing.assert_array_equal(many.outcomes[:37], few.outcomes)
    np.testing.assert_array_equal(many.vectors[:37], few.vectors)
    np.testing.assert_array_equal(*(mf.log_likelihood(model, r, 0.5)[:37] for r in (many, few)))


def test_trajectories_and_seeds_are_distinct_and_a_fresh_seed_is_kept():
    def run(seed):
        return mf.simulate(PAPER, 0.2, mf.Adaptive(0.2), 80, trajectories=3000, seed=seed)

    fresh = run(None)
    outcomes = np.concatenate([run(0).outcomes, run(1).outcomes, fresh.outcomes])
    assert len(np.unique(outcomes, axis=0)) == 9000
    np.testing.assert_array_equal(run(fresh.seed).outcomes, fresh.outcomes)
    assert run(np.random.default_rng(3)).seed == run(np.random.default_rng(3)).seed


def test_an_outcome_of_probability_zero_never_occurs():
    records = mf.simulate(PAPER, 0.0, mf.Fixed(np.eye(2)), 1000, trajectories=100, seed=0)
    assert not records.outcomes.any()


def test_the_second_stage_is_tuned_to_the_first_stage_estimate():
    strategy = mf.TwoStage(mf.Fixed(mf.bases.homodyne()), 0.5, (0.0, 0.6))
    records = mf.simulate(PAPER, 0.3, strategy, 2000, trajectories=50, seed=0)
    first = mf.Records(records.outcomes[:, :1000], basis=mf.bases.homodyne())
    rough = mf.mle(PAPER, first, (0.0, 0.6))
    assert (abs(records.stages[1].theta0 - rough.theta) <= rough.stderr / 8).all()


@pytest.mark.parametrize("efficiency", [1.0, 0.6])
def test_mean_clicks_follow_the_master_equation(efficiency):
    dt, count = 0.01, 40_000
    H, L = qutip.sigmax() - 0.7 * qutip.num(2), qutip.destroy(2)
    model = mf.Model.from_lindblad(lambda scale: scale * H, [L], dt).with_efficiency(efficiency)
    records = mf.simulate(
        model, 1.0, mf.Fixed(mf.bases.counting()), 400, trajectories=count, seed=2
    )
    clicks = records.outcomes.reshape(count, 8, 50).sum(axis=2)
    times = np.concatenate([[0], dt * (np.arange(400) + 0.5)])
    excited = qutip.mesolve(H, qutip.basis(2, 0), times, [L], e_ops=[L.dag() * L]).expect[0][1:]
    expected = efficiency * dt * excited.reshape(8, 50).sum(axis=1)
    assert (abs(clicks.mean(axis=0) - expected) < 4 * clicks.std(axis=0) / count**0.5).all()


def test_mean_homodyne_current_follows_the_master_equation():
    dt, count, angle = 0.01, 20_000, 1.1
    H, L = qutip.sigmax() - 0.7 * qutip.num(2), qutip.destroy(2)
    model = mf.Model.from_lindblad(lambda scale: scale * H, [L], dt)
    strategy = mf.Fixed(mf.bases.homodyne(angle))
    signs = 1 - 2 * mf.simulate(model, 1.0, strategy, 400, trajectories=count, seed=2).outcomes
    current = signs.reshape(count, 8, 50).mean(axis=2) / dt**0.5
    times = np.concatenate([[0], dt * (np.arange(400) + 0.5)])
    field = qutip.mesolve(H, qutip.basis(2, 0), times, [L], e_ops=[L]).expect[0][1:]
    expected = 2 * (np.exp(-1j * angle) * field).real.reshape(8, 50).mean(axis=1)
    assert (abs(current.mean(axis=0) - expected) < 4 * current.std(axis=0) / count**0.5).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"theta": 1.5}, "domain"),
        ({"theta": np.nan}, "theta must be finite"),
        ({"n": 0}, "n must be at least 1"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"trajectories": -1}, "trajectories must be at least 1"),
        ({"seed": "x"}, "seed must be a whole number"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"strategy": np.eye(2)}, "strategy must be Fixed"),
        ({"strategy": mf.Fixed(np.eye(3))}, "basis has 3 vectors"),
        ({"strategy": mf.TwoStage(mf.Fixed(np.eye(2)), 0.5, (1.5, 2))}, "domain"),
        ({"n": 10**7, "trajectories": 10**7}, "too large"),
        ({"n": 10**7, "strategy": mf.Adaptive(0.2, restart=1)}, "over 200,000 stages"),
        ({"n": 10**15, "strategy": mf.Adaptive(0.2, restart=2)}, "too large"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    good = {"model": PAPER, "theta": 0.2, "strategy": mf.Adaptive(0.2), "n": 10}
    with pytest.raises((ValueError, TypeError), match=message):
        mf.simulate(**good | arguments)
