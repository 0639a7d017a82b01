"""Fits by name: sums that share some parameters, and bounds that hold others."""

import pickle

import numpy as np
import pytest
from scipy import stats

import mpsfilter as mf
from tests.threads import one_thread  # noqa: F401
from tests.watched import differences

ATOM = mf.models.driven_atom(("omega", "gamma"), dt=1).with_efficiency("eta")
BOUNDS = {"eta": 0.6, "gamma": (0.3, 3), "omega": (1, 4)}


@pytest.fixture(scope="module")
def clicks():
    return [mf.simulate(ATOM, [w, 1, 0.6], mf.Counting(), 3000, seed=1) for w in (2, 3)]


def test_a_sum_shares_equal_names_and_keeps_the_rest(clicks):
    first = mf.Likelihood(ATOM, clicks[0])
    second = mf.Likelihood(ATOM.fix(eta=0.6).rename(omega="omega_2"), clicks[1])
    like, theta = first + second, np.array([2.1, 0.9, 0.5, 3.1])
    assert like.parameters == ("omega", "gamma", "eta", "omega_2")
    assert like(theta) == first(theta[:3]) + second([3.1, 0.9])
    assert like.gradient(theta) == pytest.approx(differences(like, theta), rel=1e-6)
    named = dict(zip(like.parameters[::-1], theta[::-1], strict=True))
    assert list(like.gradient(named).values()) == like.gradient(theta)[::-1].tolist()

    fit = like.fit(BOUNDS | {"omega_2": (1, 4)})
    one = mf.Model.from_lindblad
    by_hand = sum(
        mf.Likelihood(
            one(
                lambda t, j=j: [[0, t[j] / 2], [t[j] / 2, 0]],
                lambda t: [[[0, t[1] ** 0.5], [0, 0]]],
            ).with_efficiency(0.6),
            own,
        )
        for j, own in zip((0, 2), clicks, strict=True)
    ).fit([(1, 4), (0.3, 3), (1, 4)])
    assert fit.theta[[0, 1, 3]] == pytest.approx(by_hand.theta, abs=1e-4)
    assert fit.stderr[[0, 1, 3]] == pytest.approx(by_hand.stderr, rel=1e-3)
    assert fit.p_value == pytest.approx(by_hand.p_value, rel=1e-2)

    alone = like.fit({"omega": 2.0, "gamma": 1.0, "eta": 0.6, "omega_2": (1, 4)})
    assert alone["omega_2"].value == pytest.approx(second.fit([(1, 4), 1]).theta[0], abs=1e-6)


@pytest.mark.parametrize("free", [["omega"], ["gamma"], ["omega", "gamma"]])
def test_a_number_in_the_bounds_is_the_fixed_model(free, clicks, rendered):
    held = {
        x: value for x, value in zip(ATOM.parameters, (2, 1, 0.6), strict=True) if x not in free
    }
    bounds, fixed = {x: BOUNDS[x] for x in free}, ATOM.fix(**held)
    axes = [ATOM.parameters.index(name) for name in free]
    like, expected = mf.Likelihood(ATOM, clicks[0]), mf.Likelihood(fixed, clicks[0])
    fit, other, each = (
        like.fit(bounds | held),
        expected.fit(bounds),
        mf.mle(ATOM, clicks[0], held | bounds),
    )
    for found in (fit, each):
        assert np.ravel(found.theta)[axes] == pytest.approx(other.theta, abs=1e-5)
        assert np.ravel(found.stderr)[axes] == pytest.approx(other.stderr, rel=1e-3)
        assert (np.ravel(found.theta)[2], np.ravel(found.stderr)[2]) == (0.6, 0)
    assert like(fit.theta) == pytest.approx(fit.log_likelihood)
    assert fit.p_value == pytest.approx(other.p_value, rel=1e-2)
    assert "0.6, held" in repr(fit)

    prior = {free[0]: stats.norm(1.5, 0.1)}
    post, other = like.posterior(bounds | held, prior), expected.posterior(bounds, prior)
    assert post.mean[axes] == pytest.approx(other.mean, abs=1e-5)
    assert post.log_evidence == pytest.approx(other.log_evidence, abs=1e-4)
    assert post.interval()[2].tolist() == [0.6, 0.6]
    assert np.shape(mf.plot.posterior(post, truth={free[0]: 2})) == (len(free),) * 2 * len(free[1:])
    with pytest.raises(ValueError, match="eta is held"):
        post.marginal("eta")


def test_a_study_with_a_held_parameter_is_that_of_the_fixed_model(tmp_path):
    atom, run = mf.models.driven_atom(("delta", "omega"), dt=1), {"trajectories": 6, "seed": 1}
    bounds = {"omega": (1, 3), "delta": 1}
    held = mf.study(atom, {"omega": 2, "delta": 1}, mf.Counting(), 200, bounds=bounds, **run)
    fixed = mf.study(atom.fix(delta=1), 2, mf.Counting(), 200, bounds=(1, 3), **run)
    assert held.estimates[:, 1] == pytest.approx(fixed.estimates, abs=1e-8)
    assert held.efficiency == pytest.approx(fixed.efficiency, rel=1e-6)
    held.save(tmp_path / "study.npz")
    assert repr(mf.Study.load(tmp_path / "study.npz")) == repr(held)


def test_stages_keep_a_held_parameter_at_its_value():
    atom, asked = mf.models.driven_atom(("omega", "delta"), dt=0.01), []
    first = mf.Fixed(mf.bases.homodyne(1))
    strategy = mf.TwoStage(
        first, 0.5, {"delta": 1, "omega": (1, 3)}, lambda x: asked.append(x) or first
    )
    mf.simulate(atom, [2, 1], strategy, 20_000, seed=1)
    assert (asked[0][1], asked[0].stderr[1]) == (1, 0)
    assert abs(asked[0][0] - 2) < 4 * asked[0].stderr[0] < 1.5


def test_a_sweep_by_name(clicks):
    found = mf.log_likelihood(ATOM, clicks[0], {"eta": 0.6, "omega": [1, 2], "gamma": 1})
    assert (found == mf.log_likelihood(ATOM, clicks[0], [[1, 1, 0.6], [2, 1, 0.6]])).all()


def test_bounds_must_have_the_names_of_the_model(clicks):
    like = mf.Likelihood(ATOM, clicks[0])
    for bounds, message in [
        ({"omega": (1, 4), "gamma": 1, "efficiency": 1}, "'efficiency'.* are omega, gamma, eta"),
        ({"omega": (1, 4), "gamma": 1}, "bounds lacks eta"),
        ((1, 4), "for each of omega, gamma, eta"),
        ({"omega": 2, "gamma": 1, "eta": 1}, "some parameter needs low < high"),
    ]:
        with pytest.raises(ValueError, match=message):
            like.fit(bounds)


def test_a_ready_made_model_may_be_labelled_otherwise_with_a_warning(clicks):
    like = mf.Likelihood(mf.models.driven_atom(("omega", "gamma")).with_efficiency(0.6), clicks[0])
    with pytest.warns(UserWarning, match="'Ω' is taken as omega, 'γ' is taken as gamma"):
        fit = like.fit({"Ω": (1, 4), "γ": (0.3, 3)})
    plain = like.fit([(1, 4), (0.3, 3)])
    assert (fit.names, plain.names) == (("Ω", "γ"), ("omega", "gamma"))
    assert fit["γ"] == fit["gamma"] == plain["gamma"] == plain["theta[1]"]


def test_ready_made_models_may_share_by_position_with_a_warning(clicks):
    parts = [mf.Likelihood(mf.models.driven_atom(x), clicks[0]) for x in ("omega", "delta")]
    assert sum(parts)([2, 1]) == parts[0](2) + parts[1](1)
    with pytest.warns(UserWarning, match="share by position"):
        assert sum(parts)(2) == parts[0](2) + parts[1](2)
    orders = ("omega", "gamma"), ("gamma", "omega")
    parts = [mf.Likelihood(mf.models.driven_atom(x), clicks[0]) for x in orders]
    with pytest.warns(UserWarning, match="shared by name"):
        assert sum(parts)([2, 1]) == sum(parts)({"gamma": 1, "omega": 2}) == 2 * parts[0]([2, 1])


def test_plain_pickle_takes_a_likelihood_with_its_lambdas(clicks):
    like = mf.Likelihood(ATOM.with_initial(lambda omega: [0.6, 0.8]), clicks)
    assert pickle.loads(pickle.dumps(like))([2, 1, 0.5]) == like([2, 1, 0.5])
