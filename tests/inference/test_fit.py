"""The pooled estimate, its errors and its flags."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.numerics import survey
from tests.threads import one_thread  # noqa: F401


def die(chances, counts):
    """Return the likelihood of so many throws of each face, given their chances at θ."""
    model = mf.Model.from_kraus(lambda t: np.sqrt(np.array(chances(t), float))[:, None, None])
    throws = np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)), counts))
    return mf.Likelihood(model, mf.Records(throws, np.eye(len(counts))))


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e6), (3e9, 2e-3)])
def test_a_die_has_the_multinomial_estimate_in_any_units(units):
    like = die(lambda t: [*t / units, 1 - (t / units).sum()], [200, 500, 300])
    fit = like.fit({"a": (0, units[0]), "b": (0, units[1])})  # half of this box is impossible
    p = np.array([0.2, 0.5])
    assert fit.theta / units == pytest.approx(p, abs=1e-6)
    expected = (np.diag(p) - np.outer(p, p)) / 1000
    assert fit.covariance / np.outer(units, units) == pytest.approx(expected, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(np.log([0.2, 0.5, 0.3]) @ [200, 500, 300])
    assert (fit.flags, fit.names, fit["b"]) == ((), ("a", "b"), fit[1])
    assert (fit["b"].value, fit["b"].stderr) == (fit.theta[1], fit.stderr[1])
    with pytest.raises(KeyError, match="one of"):
        fit["c"]


def test_one_parameter_agrees_with_mle():
    model = mf.models.random(3, 4, seed=1).with_efficiency(0.8)
    records = mf.simulate(model, 0.3, mf.Fixed(np.eye(4)), 2000, seed=1)
    fit, estimate = mf.Likelihood(model, records).fit((-2, 2)), mf.mle(model, records, (-2, 2))
    assert fit.theta == pytest.approx(estimate.theta[0], abs=1e-3 * fit.stderr)
    assert fit.stderr == pytest.approx(estimate.stderr[0], rel=1e-3)
    assert (fit.on_bound, fit.flat, fit.rival) == (False, False, False)


def test_bounds_that_span_many_decades():
    fit = die(lambda t: [1 / (1 + t), t / (1 + t)], [100, 300]).fit((1e-6, 1e9))
    assert (fit.theta, fit.stderr) == pytest.approx((3, 3 * (1 / 100 + 1 / 300) ** 0.5), rel=1e-3)


def test_a_bound_is_flagged_by_name():
    fit = die(lambda t: [*t, 1 - t.sum()], [200, 500, 300]).fit({"a": (0, 0.5), "b": (0, 0.4)})
    assert fit.theta == pytest.approx([0.24, 0.4], abs=1e-6)
    assert (fit.flags, list(fit.on_bound)) == (("b is on a bound",), [False, True])


@pytest.mark.parametrize(
    ("counts", "best"), [([0, 700, 300], [0, 0.7]), ([400, 600, 0], [0.4, 0.6])], ids=["a", "a + b"]
)
def test_a_maximum_at_the_edge_of_the_domain(counts, best):
    fit = die(lambda t: [*t, 1 - t.sum()], counts).fit({"a": (-1, 1), "b": (-1, 1)})
    assert fit.theta == pytest.approx(best, abs=1e-3)
    assert "a is at the model's limit" in fit.flags


def test_what_the_data_cannot_determine_is_named():
    like = die(lambda t: [t[0] * t[1], t[2], 1 - t[0] * t[1] - t[2]], [2000, 5000, 3000])
    fit = like.fit({"eta": (0.3, 0.9), "rate": (0.3, 0.9), "known": (0, 1), "idle": (0, 1e6)})
    assert list(fit.flat) == [True, True, False, True]
    assert fit.stderr == pytest.approx([np.inf, np.inf, 0.005, np.inf], rel=1e-3)
    assert "the data do not determine idle" in fit.flags
    assert any("cannot tell if eta and rate change together" in flag for flag in fit.flags)
    assert not fit.rival
    along = next(row for row in fit.undetermined if row[0])
    assert along[0] / along[1] == pytest.approx(-fit.theta[0] / fit.theta[1], rel=1e-2)


def hidden_bit(theta):
    _, a, b, f0, f1 = theta
    read, flip = np.array([[f0, 1 - f1], [1 - f0, f1]]), np.array([[1 - a, b], [a, 1 - b]])
    one = np.eye(2)
    return np.einsum("yx,ix,yc,xd->yxicd", flip**0.5, read**0.5, one, one).reshape(4, 2, 2, 2)


def test_a_hidden_bit_has_two_equal_maxima_and_the_forward_algorithms_likelihood():
    model = mf.Model.from_kraus(hidden_bit, initial=lambda t: np.diag([t[0], 1 - t[0]]))
    truth = np.array([0.2, 0.05, 0.1, 0.9, 0.95])
    records = mf.simulate(model, truth, mf.Fixed(np.eye(2)), 20, trajectories=200, seed=1)
    fit = mf.Likelihood(model, records).fit(5 * [(0, 1)])
    p0, a, b, f0, f1 = fit.theta
    twin = [1 - p0, b, a, 1 - f1, 1 - f0]
    assert fit.rivals[0] == pytest.approx(twin, abs=2e-3)
    assert min((abs(x - truth) / fit.stderr.max()).max() for x in (fit.theta, twin)) < 4
    chances = np.tile([p0, 1 - p0], (200, 1))
    for bits in records.outcomes.T:
        chances = chances * np.array([[f0, 1 - f1], [1 - f0, f1]])[bits] @ [[1 - a, a], [b, 1 - b]]
    assert fit.log_likelihood == pytest.approx(np.log(chances.sum(axis=1)).sum(), abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_highest_of_many_peaks(seed):
    def chances(t):
        fringes = 0.9 * np.cos(t @ [[1, 9, -4], [0.5, 2, 11]])
        return np.concatenate([1 + fringes, 1 - fringes], axis=-1) / 6

    rng, line = np.random.default_rng(seed), np.linspace(0, 3, 400)
    counts = rng.multinomial(300, chances(rng.uniform(0, 3, 2)))
    grid = np.log(chances(np.stack(np.meshgrid(line, line), axis=-1))) @ counts
    assert die(chances, counts).fit([(0, 3), (0, 3)]).log_likelihood >= grid.max() - 1e-9


def test_a_likelihood_cut_by_zeros():
    """A perfect detector never clicks at some waits, so each click cuts the likelihood of Ω."""
    atom = mf.models.driven_atom(dt=1)
    clicks = mf.simulate(atom, 6.0, mf.Counting(), 60, seed=2)
    omega, waits = np.linspace(1, 12, 50_000)[:, None], np.diff(clicks.times[0], prepend=0)
    turn = np.sqrt(omega**2 - 0.25)
    grid = (np.log((omega / turn * np.sin(turn * waits / 2)) ** 2) - waits / 2).sum(axis=1)
    fit = mf.Likelihood(atom, mf.Clicks(clicks.times[0])).fit((1, 12))
    assert fit.log_likelihood >= grid.max() - 1e-9


def test_mle_of_each_run_for_several_parameters_and_for_clicks():
    model = mf.models.driven_atom(("omega", "delta"), dt=0.5).with_efficiency(0.8)
    clicks = mf.simulate(model, [2, 1], mf.Counting(), 2000, trajectories=2, seed=3)
    both = mf.mle(model, clicks, [(1, 3), (0, 2)])
    fit = mf.Likelihood(model, clicks[1]).fit([(1, 3), (0, 2)])
    assert both.theta[1] == pytest.approx(fit.theta)
    assert both.stderr[1] == pytest.approx(fit.stderr)
    single = mf.models.driven_atom(delta=1).with_efficiency(0.8)
    fit = mf.Likelihood(single, clicks[1]).fit((0, 50))
    assert mf.mle(single, clicks, (0, 50)).theta[1] == pytest.approx(fit.theta, abs=1e-4)


def test_bad_bounds_and_impossible_records():
    like = die(lambda t: [*t, 1 - t.sum()], [2, 5, 3])
    for bounds, message in [
        ({"a": (0, 1), "b": (1, 0)}, "bounds of b are reversed"),
        ([(0, 1, 2)] * 2, "one pair for each parameter"),
        ([(0, 1), (0, np.inf)], "bounds must be finite"),
        ((0, 1), "wrong number of components"),
        ([(0.6, 1), (0.6, 1)], "outside the model's domain"),
    ]:
        with pytest.raises(ValueError, match=message):
            like.fit(bounds)


def test_a_fit_at_the_limit_of_an_efficiency_can_be_checked():
    model = mf.models.driven_atom(("omega", "delta"), dt=1).with_efficiency(lambda t: t[1])
    clicks = mf.simulate(model, [2, 1], mf.Counting(), 300, seed=0)
    fit = mf.Likelihood(model.with_efficiency(lambda t: t[1] + 0.3), clicks).fit(
        [(1, 3), (0.3, 1.5)]
    )
    assert fit.flags == ("delta is at the model's limit",)
    assert 0 < fit.p_value < 1


@pytest.mark.parametrize("high", [3, 10, 1e6])
def test_a_dark_run_limits_a_rate_however_wide_the_bounds(high):
    """log p = −100 × the rate, whose slope is the only scale."""
    dark = mf.Model.from_lindblad(np.zeros((2, 2)), [np.eye(2, k=1)]).with_dark_counts("rate")
    nothing = mf.Likelihood(dark, mf.Clicks([], duration=100))
    for like, more in [(nothing, {}), (nothing + die_of_p(), {"p": (0, 1)})]:
        fit = like.fit({"rate": (0, high)} | more)
        assert fit.flags == ("rate is on a bound",)
        assert fit["rate"].stderr == pytest.approx(0.01, rel=1e-4)


def die_of_p():
    model = mf.Model.from_kraus(lambda p: np.sqrt([p, 1 - p])[:, None, None], parameters="p")
    return mf.Likelihood(model, mf.Records([0, 1, 1] * 30, np.eye(2)))


def test_many_low_peaks_raise_no_flag_but_many_high_ones_do(monkeypatch):
    atom = mf.models.driven_atom("omega", dt=1).with_efficiency("eta")
    clicks = mf.simulate(atom, [12, 0.9], mf.Counting(), 1000, seed=1)
    fit = mf.Likelihood(atom, clicks).fit({"omega": (1, 60), "eta": (0.1, 1)})
    assert fit.flags == ()
    assert (abs(fit.theta - [12, 0.9]) < 4 * fit.stderr).all()

    def chances(t):
        fringes = 0.9 * np.cos(t @ [[900, 40], [-30, 1100]])
        return np.concatenate([1 + fringes, 1 - fringes]) / 4

    monkeypatch.setattr(survey, "_WHOLE", 1.0)  # these peaks would exhaust any budget
    flags = die(chances, [30, 10, 20, 40]).fit([(0, 3), (0, 3)]).flags
    assert any("too many" in flag for flag in flags)


@pytest.mark.parametrize("noise", [1e-7, 1e-4])
def test_a_noisy_model_of_several_parameters_has_its_errors(noise):
    rng = np.random.default_rng(0)

    def chances(t):
        t = t + noise * rng.normal(size=2)
        return [*t, 1 - t.sum()]

    fit, p = die(chances, [200, 500, 300]).fit([(0.1, 0.35), (0.3, 0.62)]), np.array([0.2, 0.5])
    assert fit.theta == pytest.approx(p, abs=1e-3)
    assert fit.covariance == pytest.approx((np.diag(p) - np.outer(p, p)) / 1000, rel=0.05)
    assert fit.flags == ()


def test_noise_that_rivals_the_peak_gets_a_warning():
    rng = np.random.default_rng(0)
    lamp = mf.Model.from_lindblad([[0]], [lambda t: [[t**0.5]]])
    like = mf.Likelihood(
        lamp.with_efficiency(lambda t: 0.5 + 2e-3 * rng.normal()), mf.Clicks(np.arange(1.0, 2e4))
    )
    with pytest.warns(UserWarning, match="the model is noisy"):
        like.fit((1, 3))
