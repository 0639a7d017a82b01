"""What protects one search protects them all, for every kind of record."""

import math

import numpy as np
import pytest

import mpsfilter as mf
from tests.threads import one_thread  # noqa: F401

RNG = np.random.default_rng(1)
DRIVE, JUMP = RNG.normal(size=(2, 3, 3, 2)) @ [0.4, 0.4j]
DRIVE = DRIVE + DRIVE.conj().T
QUTRIT = np.array([[1, 0.3, 0.2j], [0.1, 1j, 0.7]])
STEPS = mf.Fixed(np.fft.fft(np.eye(2)) / 2**0.5)

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")


def emitter(strength, dt=0.2):
    return mf.Model.from_lindblad(lambda t: strength(t) * DRIVE, [JUMP], dt)


def measured(dress, strategy, n=6000, dt=0.2):
    def make(strength, theta):
        model = dress(emitter(strength, dt))
        return model, mf.simulate(model, theta, strategy, n, seed=1)

    return make


def sites(strength, theta):
    def family(t):
        angle = strength(t) / 2
        return 150 * [(np.array([np.cos(angle), np.sin(angle)]) @ QUTRIT).reshape(1, 3, 1)]

    experiment = mf.MPSExperiment(family, theta)
    return experiment, experiment.simulate(theta, seed=1)


#: Each takes a drive's strength as a function of θ, and the true θ, to a model and its records.
KINDS = {
    "steps": measured(lambda x: x, STEPS),
    "steps, efficiency of θ": measured(lambda x: x.with_efficiency(lambda t: 0.9), STEPS),
    "steps, stationary": measured(lambda x: x.with_initial("stationary"), STEPS),
    "clicks": measured(lambda x: x.with_efficiency(0.8), mf.Counting()),
    "currents": measured(lambda x: x.with_efficiency(0.8), mf.Homodyne(0.4), 4000, dt=0.05),
    "sites": sites,
}


def narrow_line():
    """The wings give away a line that is 5,000 times narrower than the bounds."""

    def strength(t):
        return 0.3 + 0.002 * t + 1.5 / (1 + ((t - 61.37) / 0.02) ** 2)

    return strength, strength, 61.38, (0, 100), 61.37 + np.linspace(-0.05, 0.05, 201)


def beyond_the_domain():
    def strength(t):
        if t > 2.5:
            raise ValueError("the dimension of this shape is wrong")
        return math.sqrt(t)

    return strength, strength, 1.0, (-2, 4), np.linspace(0.3, 2, 201)


def noisy():
    rng = np.random.default_rng(0)
    return lambda t: t + 1e-5 * rng.normal(), float, 1.0, (0.2, 2), np.linspace(0.6, 1.4, 201)


@pytest.mark.filterwarnings("ignore:.*derivative")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", [narrow_line, beyond_the_domain, noisy])
def test_mle_and_fit_agree_and_find_the_peak(case, kind):
    strength, exact, theta, bounds, grid = case()
    clean, records = KINDS[kind](exact, theta)
    model = clean if strength is exact else KINDS[kind](strength, theta)[0]
    each, fit = mf.mle(model, records, bounds), mf.Likelihood(model, records).fit(bounds)
    flags = each.on_bound[0], each.flat[0], each.rival[0]
    assert (fit.on_bound, fit.flat, fit.rival) == flags == (False, False, case is narrow_line)
    highest = mf.log_likelihood(clean, records, grid).max()
    for found, error in ((fit.theta, fit.stderr), (each.theta[0], each.stderr[0])):
        near = mf.log_likelihood(clean, records, found + error * np.array([-0.1, 0, 0.1]))[0]
        assert near[1] > highest - 1e-3
        assert -np.diff(near, 2)[0] == pytest.approx(0.01, rel=0.05)
    assert fit.log_likelihood == pytest.approx(each.log_likelihood[0], abs=0.06)  # n × noise


@pytest.mark.parametrize("kind", KINDS)
def test_a_maximum_at_the_edge_of_the_domain(kind):
    def strength(t):
        return 0.6 - math.sqrt(t) ** 2 / 2

    model, records = KINDS[kind](strength, 0.3)[0], KINDS[kind](lambda t: 1.3 - t, 0.3)[1]
    each, fit = mf.mle(model, records, (-1, 1)), mf.Likelihood(model, records).fit((-1, 1))
    assert (each.theta[0], each.on_bound[0], fit.theta) == (0, True, 0)
    assert fit.flags == ("theta is at the model's limit",)


@pytest.mark.parametrize("kind", KINDS)
def test_a_peak_within_a_gap_of_the_domain_is_cut_off_as_by_a_bound(kind):
    whole, records = KINDS[kind](float, 1.0)
    peak = mf.mle(whole, records, (0.2, 2))
    low, high = peak.theta[0] + peak.stderr[0] * np.array([-1.5, 0.5])

    def strength(t):
        if low < t < high:
            raise ValueError("not here")
        return t

    model = KINDS[kind](lambda t: t if t == 1 else strength(t), 1.0)[0]
    each, fit = mf.mle(model, records, (0.2, 2)), mf.Likelihood(model, records).fit((0.2, 2))
    bounded = mf.mle(whole, records, (high, 2))
    assert each.on_bound[0]
    assert "theta is at the model's limit" in fit.flags
    assert (fit.theta, each.theta[0]) == pytest.approx((high, high), rel=1e-8)
    assert (fit.stderr, each.stderr[0]) == pytest.approx(2 * [bounded.stderr[0]], rel=1e-2)


def test_bounds_of_many_decades_do_not_hide_a_peak_near_zero():
    atom = mf.models.driven_atom(dt=1.0)
    clicks = mf.simulate(atom, 2.0, mf.Counting(), 2000, seed=1)
    expected = mf.mle(atom, clicks, (1, 3)).theta[0]
    assert mf.Likelihood(atom, clicks).fit((0, 1e4)).theta == pytest.approx(expected)
    with pytest.warns(UserWarning, match="peaks are too many"):  # here the true one is missing
        mf.mle(atom, clicks, (3e3, 3e4))


@pytest.mark.parametrize(
    "words", ["must be positive", "dimensionless", "shape", "could not broadcast", "unpack"]
)
@pytest.mark.parametrize("error", [ValueError, AssertionError, ZeroDivisionError])
def test_the_wording_of_an_error_does_not_matter(error, words):
    def strength(t):
        if t <= 0:
            raise error(words)
        return t

    assert mf.Likelihood(emitter(strength), mf.Clicks([1.3, 2.9]))(-1.0) == -np.inf


def test_a_model_that_has_failed_everywhere_gets_a_warning():
    like = mf.Likelihood(emitter(lambda t: 1 + math.sqrt(4 - (t - 777) ** 2)), mf.Clicks([1.3]))
    with pytest.warns(UserWarning, match="failed at every θ so far.*math domain error"):
        assert like(1.0) == -np.inf
    assert like(777.0) > like(2.0) == -np.inf


def test_a_family_is_called_as_seldom_by_fit_and_posterior_as_by_mle():
    calls, n = [], 10

    def family(t):
        calls.append(t)
        return n * [np.reshape([np.cos(t / 2), np.sin(t / 2)], (1, 2, 1))]

    experiment = mf.MPSExperiment(family, 1.0)
    records = experiment.simulate(1.02, trajectories=1000, seed=1)
    like, found = mf.Likelihood(experiment, records), []
    for job in (lambda x: experiment.mle(records[0], x), like.fit, like.posterior):
        calls.clear()
        found.append(job((0.8, 1.2)))
        assert len(calls) < 25
    assert (found[1].stderr, found[2].std) == pytest.approx((0.01, 0.01), rel=1e-3)
    assert like.gradient(found[1].theta) == pytest.approx(0, abs=1e-2)


def test_the_gradient_is_made_of_the_users_derivative():
    """These operators are too coarsely rounded for any difference to give it."""
    exact = mf.models.random(3, 4, seed=2)
    model = mf.Model.from_kraus(lambda t: exact.kraus(round(t, 4)), derivative=exact.derivative)
    records = mf.simulate(exact, 0.3, mf.Fixed(np.eye(4)), 200, seed=1)
    found, expected = (mf.Likelihood(x.with_efficiency(0.8), records) for x in (model, exact))
    assert found.gradient(0.4) == pytest.approx(expected.gradient(0.4), rel=1e-9)
    wrong = mf.Model.from_kraus(exact.kraus, derivative=lambda t: 2 * exact.derivative(t))
    with pytest.warns(UserWarning, match="derivative is wrong"):
        slope = mf.Likelihood(wrong.with_efficiency(0.8), records).gradient(0.4)
    assert slope == pytest.approx(expected.gradient(0.4), rel=1e-8)


def test_a_checkpoint_of_a_line_through_a_model_whose_detector_varies(tmp_path):
    model = emitter(lambda t: t[0]).with_efficiency(lambda t: t[1]).along([1, 0.5], [1, 0])
    options = {"bounds": (-0.9, 1), "trajectories": 4, "seed": 1, "checkpoint": tmp_path / "c.npz"}
    first, again = (mf.study(model, 0.0, mf.Counting(), 100, **options) for _ in range(2))
    assert (first.estimates == again.estimates).all()


def test_stages_are_tuned_within_the_domain():
    paper, asked = mf.models.decay_qubit(), []
    strategy = mf.TwoStage(STEPS, 0.5, (0, 9), lambda x: asked.append(x) or mf.Adaptive(x))
    mf.simulate(paper, 0.95, strategy, 6, trajectories=20, seed=1)
    assert 0.9 < max(asked) < 1
