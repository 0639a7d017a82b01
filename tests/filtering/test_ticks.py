"""Clicks on a clock of whole ticks."""

import numpy as np
import pytest

import mpsfilter as mf

LOWER = np.eye(2, k=1)
SPLIT = mf.Model.from_lindblad(lambda w: w / 2 * (LOWER + LOWER.T), 2 * [LOWER / 2**0.5], 1)
LAMPS = mf.Model.from_lindblad([[0]], lambda rate: 2 * [[[rate**0.5]]], 1)
DECAY = mf.Model.from_lindblad(0 * LOWER, [lambda g: g**0.5 * LOWER], 1, initial=[0, 1])


def rounded(clicks, tick):
    ticks = [np.floor(times / tick).astype(int) for times in clicks.times]
    ends = np.rint(clicks.durations / tick).astype(int)
    return mf.Clicks(ticks, channels=list(clicks.channels), resolution=tick, duration=ends)


@pytest.mark.parametrize(
    ("model", "theta", "n", "runs", "tick"),
    [
        (LAMPS, 1.0, 5000, 1, 0.1),
        (LAMPS.with_dead_time([0.25, 0.33]), 1.0, 5000, 1, 0.1),
        (SPLIT.with_efficiency(0.9), 3.0, 10_000, 2, 0.2),
        (DECAY.with_efficiency(0.7), 1.0, 10, 8000, 0.1),
    ],
    ids=["lamps", "dead times", "antibunching", "a lifetime"],
)
def test_long_ticks_do_not_reject_the_true_model_but_a_wrong_one(model, theta, n, runs, tick):
    clicks = rounded(mf.simulate(model, theta, mf.Counting(), n, trajectories=runs, seed=1), tick)
    fit = mf.Likelihood(model, clicks).fit((0.7 * theta, 1.3 * theta))
    assert fit.theta == pytest.approx(theta, rel=0.08)
    assert fit.p_value > 0.01
    assert ("so long that they move" in repr(fit)) or model is not DECAY
    wrong = model.with_efficiency([0.9, 0.7][: model.dims[1] - 1])
    assert mf.Likelihood(wrong, clicks).fit((0.7 * theta, 1.5 * theta)).p_value < 1e-4


@pytest.mark.parametrize("channels", [[0, 0, 0, 0], [0, 1, 0, 0]])
def test_clicks_that_share_a_tick_are_spread_within_it(channels):
    clicks = mf.Clicks([13, 29, 29, 70], channels=channels, resolution=0.1, duration=100)
    spread = mf.Clicks([1.3, 2.9, 2.9 + 0.1 / 3, 7], channels=channels, duration=10)
    assert mf.Likelihood(SPLIT, clicks)(2.0) == pytest.approx(mf.Likelihood(SPLIT, spread)(2.0))


def test_a_tie_without_ticks_is_named():
    with pytest.raises(ValueError, match=r"click 2 has the same time .* resolution"):
        mf.Likelihood(SPLIT, mf.Clicks([1.3, 2.9, 2.9, 7])).fit((1, 3))


def test_a_dead_time_need_not_be_whole_ticks():
    model = LAMPS.with_dead_time(0.25)
    like = mf.Likelihood(model, mf.Clicks([10, 12], resolution=0.1, duration=30))
    assert like(2.0) == pytest.approx(2 * np.log(2) - 2 * 3 - 2 * 2.5)
    with pytest.raises(ValueError, match="in its own dead time"):
        mf.Likelihood(model, mf.Clicks([10, 11], resolution=0.1))


@pytest.mark.parametrize("dead", [0, 0.3])
def test_the_state_at_a_click_is_the_one_after_it(dead):
    ticks = np.random.default_rng(0).integers(10**5, 10**6, 3000).cumsum()
    clicks, model = mf.Clicks(ticks, resolution=3.7e-6), SPLIT.with_dead_time(dead)
    at, before = (
        mf.conditional_states(model, clicks, 2.0, times=clicks.times[0] - lead)[0, :, 1, 1].real
        for lead in (0, 3.7e-6)
    )
    assert at.max() < 1e-15
    assert np.median(before) > 0.1
