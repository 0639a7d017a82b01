"""One likelihood for all the runs, and its gradient."""

import itertools
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

import mpsfilter as mf
from mpsfilter.inference import objective
from tests.paths import force
from tests.watched import differences

STRATEGIES = {
    "fixed": mf.Fixed(np.fft.fft(np.eye(3)) / np.sqrt(3)),
    "bare": mf.Adaptive(0.3, absorber=False, measure_system=True),
    "restarted": mf.Adaptive(0.3, restart=7, measure_system=True),
    "staged": mf.TwoStage(mf.Fixed(np.eye(3)), 0.5, (0, 1)),
    "forked": mf.TwoStage(
        mf.Fixed(np.eye(3)),
        0.3,
        (0, 1),
        lambda t: mf.Adaptive(t) if t > 0.3 else mf.Fixed(np.eye(3)),
    ),
}


@pytest.fixture(params=["tables", "tiles"])
def path(request, monkeypatch):
    force(monkeypatch, request.param)


@pytest.mark.parametrize("eta", [1, 0.7])
@pytest.mark.parametrize("name", STRATEGIES)
def test_it_is_the_sum_over_runs_for_every_kind_of_stage(name, eta, path):
    model = mf.models.random(2, 3, seed=1).with_efficiency(eta)
    records = mf.simulate(model, 0.31, STRATEGIES[name], 30, trajectories=6, seed=1)
    like = mf.Likelihood(model, records)

    def summed(theta):
        return mf.log_likelihood(model, records, theta[0]).sum()

    assert like(0.4) == pytest.approx(summed([0.4]), abs=1e-10)
    assert like.gradient(0.4) == pytest.approx(
        differences(summed, np.array([0.4]), 1e-5)[0], rel=1e-7
    )


def varied(d=3, k=4):
    """Return a model with θ in its operators, its start, its detector and its collection."""
    bare, ket = mf.models.random(d, k, seed=2), np.exp(1j * np.arange(d)) / np.sqrt(d)
    model = mf.Model.from_kraus(
        lambda t: bare.kraus(t[0]),
        initial=lambda t: t[1] * np.outer(ket, ket.conj()) + (1 - t[1]) * np.eye(d) / d,
    )
    return model.with_efficiency(lambda t: t[2], lambda t: np.linspace(t[3], 1, k - 1))


def held(theta):
    model = mf.models.random(3, 4, seed=2).with_initial(varied().initial_at(theta))
    return model.with_efficiency(theta[2], np.linspace(theta[3], 1, 3))


def test_everything_may_depend_on_a_vector(path):
    theta = np.array([0.3, 0.6, 0.8, 0.7])
    records = mf.simulate(
        varied(), theta, mf.Fixed(np.fft.fft(np.eye(4)) / 2), 9, trajectories=5, seed=2
    )
    like = mf.Likelihood(varied(), records)

    def summed(t):
        return mf.log_likelihood(held(t), records, t[0]).sum()

    assert like(theta) == pytest.approx(summed(theta), abs=1e-11)
    assert like.gradient(theta) == pytest.approx(differences(summed, theta), rel=1e-7)
    each = mf.log_likelihood(held(theta), records, 0.3)
    assert mf.log_likelihood(varied(), records, theta) == pytest.approx(each, abs=1e-11)
    assert mf.log_likelihood(varied(), records, [theta] * 2).shape == (5, 2)


def test_the_gradient_where_a_probability_is_zero_or_one(path):
    """√p has an infinite slope there, but the likelihood does not."""
    model = mf.Model.from_kraus(lambda t: np.sqrt([1 - t[0], t[0]])[:, None, None] * np.eye(2))
    like = mf.Likelihood(model.with_efficiency(lambda t: t[1]), mf.Records([0, 1, 0, 0], np.eye(2)))
    assert like.gradient([0.5, 1.0]) == pytest.approx([2 - 6, 1 - 3], rel=1e-7)
    assert like.gradient([1.0, 0.5]) == pytest.approx([1 - 3, 2 - 6], rel=1e-7)


def test_all_records_have_a_total_probability_of_one_and_a_mean_score_of_zero():
    theta, basis = np.array([0.3, 0.6, 0.8, 0.7]), np.fft.fft(np.eye(3)) / np.sqrt(3)
    model = varied(2, 3).with_initial("stationary")
    likes = [
        mf.Likelihood(model, mf.Records(x, basis)) for x in itertools.product(range(3), repeat=2)
    ]
    p = np.exp([like(theta) for like in likes])
    assert p.sum() == pytest.approx(1, abs=1e-13)
    assert np.allclose(p @ [like.gradient(theta) for like in likes], 0, atol=1e-9)


def test_pooling_runs_of_any_length_and_kind():
    atom = mf.models.driven_atom(dt=0.01)
    runs = [[0, 0, 1], [0] * 50 + [1], [0, 0, 0, 1, 0, 0, 0]]
    parts = [
        mf.Likelihood(atom, mf.Records(runs, np.eye(2))),
        mf.Likelihood(mf.models.driven_atom(delta=1), mf.Clicks([1.3, 2.9, 7.0])),
        mf.Likelihood(atom, [mf.Currents([1.5, -2], 0.5), mf.Currents([0.3, 2.2, 1], 0.5)]),
    ]
    singly = sum(mf.log_likelihood(atom, mf.Records(run, np.eye(2)), 2.0)[0] for run in runs)
    assert parts[0](2) == pytest.approx(singly, abs=1e-11)
    pooled = sum(parts)
    assert pooled(2) == (parts[0] + parts[1] + parts[2])(2) == sum(part(2) for part in parts)
    assert pooled.gradient(2) == pytest.approx(sum(part.gradient(2) for part in parts))
    assert "Currents" in repr(pooled)
    with pytest.raises(TypeError):
        pooled + 1


def test_outside_the_domain_it_is_minus_infinity_but_a_slip_is_an_error():
    records = mf.Records([0, 1, 0], np.eye(2))
    like = mf.Likelihood(mf.models.decay_qubit(), records)
    assert (like(1.5), like.gradient(1.5), like(0.0)) == (-np.inf, 0, -np.inf)

    def coin(t):
        return np.sqrt([1 - t[0] * t[1], t[0] * t[1]])[:, None, None] * np.eye(2)

    like = mf.Likelihood(mf.Model.from_kraus(coin), records)
    assert like([2, 2]) == -np.inf
    assert like([0.5, 0.5]) == pytest.approx(np.log(0.75**2 * 0.25))
    for theta, message in [(0.5, "wrong number"), ([0.5], "wrong number"), ([np.nan, 1], "finite")]:
        with pytest.raises(ValueError, match=message):
            like(theta)
    with pytest.raises(ValueError, match="not trace-preserving"):
        mf.Likelihood(mf.Model.from_kraus(lambda t: [np.eye(2), np.eye(2)]), records)(0.3)
    with pytest.raises(TypeError, match="records must be Records, Clicks"):
        mf.Likelihood(mf.models.decay_qubit(), np.array([0, 1]))


def test_a_model_that_works_only_far_from_any_guess():
    def coin(t):
        return np.sqrt([(5e9 + 10 - t) / 10, (t - 5e9) / 10])[:, None, None] * np.eye(2)

    like = mf.Likelihood(mf.Model.from_kraus(coin), mf.Records([0, 1, 0, 0] * 50, np.eye(2)))
    assert like(1.0) == -np.inf
    assert like.fit((5e9 - 5, 5e9 + 20)).theta == pytest.approx(5e9 + 2.5, abs=1e-3)


def test_scipy_and_emcee_take_it_as_it_is():
    import emcee

    model = mf.models.decay_qubit().with_efficiency(lambda t: 0.9)
    vector = mf.Model.from_kraus(lambda t: mf.models.decay_qubit(t[1]).kraus(t[0]))
    records = mf.simulate(model, 0.3, mf.Fixed(mf.bases.homodyne()), 4000, seed=3)
    like = mf.Likelihood(vector.with_efficiency(0.9), records)
    fit = like.fit([(0, 1), (0, 1)])
    found = minimize(lambda t: -like(t), fit.theta + 0.02, jac=lambda t: -like.gradient(t))
    assert found.x == pytest.approx(fit.theta, abs=1e-3 * fit.stderr.max())
    sampler = emcee.EnsembleSampler(6, 2, like)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(np.random.default_rng(0).normal(fit.theta, fit.stderr, (6, 2)), 60)
    assert (abs(sampler.get_chain(flat=True).mean(axis=0) - fit.theta) < 1.5 * fit.stderr).all()


def test_threads_and_executors_give_the_same_bits(monkeypatch):
    monkeypatch.setattr(objective, "_WORTH", 1e-9)
    model, rng = mf.models.driven_atom(dt=0.01).with_efficiency(0.8), np.random.default_rng(4)
    data = [
        mf.simulate(model, 2, mf.Fixed(mf.bases.homodyne(1)), 5000, trajectories=5, seed=1),
        mf.Clicks([rng.exponential(3, count).cumsum() for count in (9000, 4, 300)]),
        mf.Currents(rng.normal(size=(3, 100)), 1.0),
    ]

    def results(**options):
        like = mf.Likelihood(model, data, **options)
        return like(2.1), like.gradient(2.1), like.posterior((1, 3)).mean

    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2) as processes:
        assert results(threads=1) == results(threads=4) == results(executor=threads)
        assert mf.Likelihood(model, data, executor=processes)(2.1) == mf.Likelihood(model, data)(
            2.1
        )


def test_a_likelihood_can_be_sent_to_a_worker():
    import cloudpickle

    like = mf.Likelihood(mf.models.driven_atom(), mf.Clicks([1.3, 2.9, 7.0]))
    assert pickle.loads(cloudpickle.dumps(like))(2.0) == like(2.0)


@pytest.mark.parametrize("eta", [1, 0.6])
def test_conditional_states_follow_the_kraus_operators(eta, path):
    model = mf.models.random(3, 2, seed=5).with_efficiency(eta)
    records = mf.simulate(model, 0.3, mf.Adaptive(0.3, absorber=False), 6, trajectories=2, seed=5)
    states = mf.conditional_states(model, records, 0.4)
    assert states.shape == (2, 7, 3, 3)
    for vectors, found in zip(records.vectors, states, strict=True):
        rho = np.diag([1.0, 0, 0])
        assert np.allclose(found[0], rho)
        for e, state in zip(vectors, found[1:], strict=True):
            K = np.einsum("i,lij,jab->lab", e.conj(), model.detector, model.branches(0.4)[0])
            rho = (K @ rho @ K.conj().swapaxes(1, 2)).sum(axis=0)
            rho /= rho.trace()
            assert np.allclose(state, rho, 0, 1e-12)


def test_behind_an_absorber_the_system_stays_stationary():
    model = mf.models.random(3, 2, seed=5)
    records = mf.simulate(model, 0.3, mf.Adaptive(0.3, restart=3), 7, seed=1)
    assert np.allclose(mf.conditional_states(model, records, 0.3), mf.stationary_state(model, 0.3))
    with pytest.raises(ValueError, match="run 1 is impossible"):
        mf.conditional_states(mf.models.decay_qubit(), mf.Records([[0, 0], [0, 1]], np.eye(2)), 0.0)


def test_an_mps_experiment():
    def state(t):
        return 6 * [np.reshape([np.cos(t), np.sin(t) * 0.6, np.sin(t) * 0.8j], (1, 3, 1))]

    experiment = mf.MPSExperiment(state, 0.5)
    records = experiment.simulate(0.55, trajectories=300, seed=1)
    like = mf.Likelihood(experiment, records)
    assert like(0.6) == pytest.approx(experiment.log_likelihood(records, 0.6).sum())
    slope = differences(lambda t: like(t[0]), np.array([0.6]))[0]
    assert like.gradient(0.6) == pytest.approx(slope, rel=1e-6)
    fit, posterior = like.fit((0.2, 0.9)), like.posterior((0.2, 0.9))
    assert fit.stderr == pytest.approx((4 * 6 * 300) ** -0.5, rel=0.1)
    assert abs(fit.theta - 0.55) < 4 * fit.stderr
    assert fit.p_value > 0.01
    assert posterior.history(3).mean[-1] == pytest.approx(posterior.mean, abs=0.01 * posterior.std)
    drifting = mf.MPSExperiment(lambda t: state(t - 0.15)[:3] + state(t + 0.15)[:3], 0.5)
    assert mf.Likelihood(drifting, records).fit((0.2, 0.9)).p_value < 1e-4


def test_a_theta_of_the_wrong_length_is_no_point_outside_the_domain():
    model = mf.Model.from_lindblad(lambda t: t * np.array([[0, 1], [1, 0]]), [[[0, 1], [0, 0]]])
    with pytest.raises(ValueError, match="broadcast"):
        mf.Likelihood(model, mf.Clicks([1.0]))([1, 2, 3])


def test_an_impossible_click_is_named():
    like = mf.Likelihood(mf.models.driven_atom(), mf.Clicks([[1], [1, 2, 2, 3]]))
    with pytest.raises(ValueError, match=r"run 1 is impossible.* click 2 .* dark counts"):
        like.fit((1, 3))
