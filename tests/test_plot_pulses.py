"""The pictures of models that change in time, read back from their artists."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import mpsfilter as mf
from tests.pulses import LOWER, N, Pulsed, X, atom_for
from tests.records.test_clocks import STEP, excited, t3
from tests.threads import one_thread  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def shape_in(ax):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return x[y > 0], y[y > 0] / 0.9


def test_the_qfi_under_its_pulse():
    model = atom_for("omega")
    ax = drawn(mf.plot.pulse, model, 3.0, 240)
    assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[0, 0], [12, 2.103417906]], atol=1e-8)
    times, heights = shape_in(ax)
    assert_allclose(heights, np.exp(-((times - 3) ** 2) / 2), atol=1e-3)
    shapes = len(ax.collections)
    mf.plot.pulse(model, 3.0, 240, mf.Counting(), ax=ax, trajectories=1000, seed=1)
    assert ax.lines[1].get_xydata()[-1] == pytest.approx([12, 0.59 * 2.103], rel=0.15)
    assert sum(each.get_gid() == "pulse" for each in ax.collections) == shapes


def test_a_narrow_pulse_and_a_gate_are_seen_in_every_period():
    kicked = mf.Model.from_lindblad(lambda w: [w * N, (1e5 * X, ([1, 1.00001], [1]))], [LOWER], 0.5)
    ax = drawn(mf.plot.pulse, mf.Model.sequence([(kicked, 4), X], repeat=True), 1.0, 14)
    assert set(shape_in(ax)[0].round(3)) == {1, 3, 5}
    assert {line[0, 0] for line in ax.collections[1].get_segments()} == {2, 4, 6}


def test_a_lossy_pulse_has_its_bracket_or_its_bound():
    model = atom_for("omega", dt=0.5).with_efficiency(0.5)
    end = drawn(mf.plot.pulse, model, 3.0, 8).lines[0].get_xydata()[-1]
    assert end == pytest.approx([4, mf.qfi_bracket(model, 3.0, 8).upper])
    bound = drawn(mf.plot.pulse, model.with_dark_counts(0.1), 3.0, 24).lines[0]
    assert bound.get_ydata()[-1] == pytest.approx(2.103417906)
    with pytest.raises(ValueError, match=r"plot\.pulse needs a continuous-time"):
        mf.plot.pulse(mf.models.decay_qubit(), 0.2, 10)


@pytest.mark.parametrize("period", [None, 1.9])
def test_the_folded_curve_is_the_integral_of_the_conditional_rates(period):
    case, dark, dead = Pulsed(3, 1, period=period), 0.2, 0.3
    model = case.model(0.5).with_dark_counts(dark).with_dead_time(dead)
    runs, channels, durations = [[0.4, 0.5, 2.2, 3.7], []], [[0, 1, 1, 0], []], [3.8, 1.0]
    clicks = mf.Clicks(runs, channels=channels, duration=durations)
    lines = drawn(mf.plot.folded, clicks, model, case.theta, bins=2).lines
    times, expected = (np.arange(3800) + 0.5) / 1000, np.zeros((2, 2))
    for j, (run, own, duration) in enumerate(zip(runs, channels, durations, strict=True)):
        at = times[times < duration]
        states = mf.conditional_states(model, clicks[j], case.theta, times=at)[0]
        for t, rho in zip(at, states, strict=True):
            for c, L in enumerate(case.operators(case.theta, t)[1][:2]):
                alive = not any(x == c and 0 < t - s < dead for s, x in zip(run, own, strict=True))
                rate = case.eta[c] * np.trace(L @ rho @ L.conj().T).real + dark
                expected[c, int(2 * t / (period or 3.8)) % 2] += alive * rate / 1000
    assert_allclose([line.get_ydata() for line in lines[1::2]], expected, rtol=1e-5)
    counts = [[1, 1], [2, 0] if period else [1, 1]]
    assert_array_equal([line.get_ydata() for line in lines[::2]], counts)


def test_a_t3_file_of_many_periods_is_folded_without_a_comb(tmp_path):
    pulses, delays = np.arange(1, 3281) * 10**5, np.arange(3280)
    clicks = t3(tmp_path, np.r_[pulses, pulses + pulses[-1]], np.r_[delays, delays])
    counts, curve = drawn(mf.plot.folded, clicks, excited(clicks.period), 0.4).lines
    assert_array_equal(counts.get_ydata()[:-1], 66)
    edges = np.append(np.arange(100) * 33 * STEP * 1e9, clicks.period)
    expected = -2 * pulses[-1] * np.diff(np.log1p(1e-7 * np.expm1(-0.4 * edges)))
    assert_allclose(curve.get_ydata(), expected, rtol=1e-3, atol=1e-3)
    assert_array_equal(drawn(mf.plot.folded, clicks).lines[0].get_xydata(), counts.get_xydata())


def test_a_sampled_curve_is_well_within_the_noise(monkeypatch):
    """The dead time lasts for several periods, so these differ."""
    model = atom_for("omega", dt=1, period=6).with_efficiency(0.1).with_dead_time(20)
    clicks = mf.simulate(model, 3.0, mf.Counting(), 120_000, seed=1)
    monkeypatch.setattr("mpsfilter.filtering.expected._BATCH", 200)
    counts, sampled = (x.get_ydata() for x in drawn(mf.plot.folded, clicks, model, 3, bins=8).lines)
    monkeypatch.setattr("mpsfilter.filtering.expected._BATCH", 10**6)
    exact = drawn(mf.plot.folded, clicks, model, 3, bins=8).lines[1].get_ydata()
    assert 0 < np.max(np.abs(sampled - exact) / np.sqrt(exact)) < 0.6
    assert np.max(np.abs(counts - exact) / np.sqrt(exact)) < 4


def test_folded_refuses_what_it_cannot_draw():
    with pytest.raises(TypeError, match="clicks must be Clicks"):
        mf.plot.folded(mf.Currents([1.0], 1))
    with pytest.raises(ValueError, match="both model and theta"):
        mf.plot.folded(mf.Clicks([1.0]), atom_for("omega"))
    with pytest.raises(ValueError, match="some length"):
        mf.plot.folded(mf.Clicks([]))


@pytest.mark.parametrize("strategy", [mf.Counting(), mf.Homodyne(1), mf.Lookahead(3.0)])
def test_the_other_pictures_take_a_sequence(strategy):
    model = mf.Model.sequence([[1, 0], (mf.models.driven_atom(dt=0.25), 8)], repeat=True)
    records = mf.simulate(model, 3.0, strategy, 540, seed=1)
    _, below = mf.plot.record(records, model, 3.0, window=(0, 20), ax=Figure().subplots(2))
    times, populations = below.lines[0].get_xydata().T
    reset = times % 9 == 1 if isinstance(records, mf.Records) else abs(times % 2 - 0.15) < 0.12
    assert populations[reset].max() < 0.3 < 0.7 < populations.max()
    fit = mf.Likelihood(model, records).fit((2, 4))
    checks = mf.plot.residuals(fit, ax=Figure().subplots(2, 2))[-1]
    assert checks.get_title() == f"p-value {fit.p_value:.2g}"


def test_a_flash_far_shorter_than_a_bin_is_shared_between_its_detectors():
    fast = mf.Model.from_lindblad(0 * N, [lambda x: x * LOWER, 200 * LOWER], initial=[0, 1])
    clicks = mf.Clicks([], duration=1)
    curves = drawn(mf.plot.folded, clicks, fast.with_efficiency(0.5), 100.0, bins=2).lines[1::2]
    expected = np.log(2) * np.array([[0.2, 0], [0.8, 0]])
    assert_allclose([line.get_ydata() for line in curves], expected, atol=1e-6)
