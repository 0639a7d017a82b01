"""The likelihood of records under a model that changes in time."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import mpsfilter as mf
from mpsfilter.filtering import placed, quadratures
from tests.paths import force
from tests.pulses import ATOM, LOWER, N, Pulsed, X, atom_for, ginibre, gradient, pulsed_atom

TIMES, CHANNELS = [0.21, 0.9, 0.903, 1.65, 3.1], [1, 0, 1, 1, 0]


def test_the_pulsed_atom_has_its_reference_values():
    lossy, repeated = (pulsed_atom(period=x).with_efficiency(0.5) for x in (None, 6))
    signal = mf.Currents([0.4, -1.2, 0.3, 2.2, 1.5, -2, 0.3, 0.8], 0.5, angles=-np.pi / 2)
    found = [
        mf.log_likelihood(lossy, mf.Clicks([2.4, 3.9], duration=12), ATOM),
        mf.log_likelihood(lossy.with_efficiency(0.7), signal, ATOM),
        mf.log_likelihood(repeated, mf.Clicks([2.4, 15.9, 27.5], duration=30), ATOM),
    ]
    assert_allclose(np.ravel(found), [-3.509424158, -13.190658025, -8.457680818], atol=2e-9, rtol=0)


@pytest.mark.parametrize(
    ("coefficient", "breaks"),
    [
        (([7, 7.001], [1.0]), ()),
        (lambda t: 7 <= t < 7.001, (7, 7.001)),
        (lambda t: 7 <= t < 7.001, ()),
    ],
)
def test_a_short_pulse_is_not_stepped_over(coefficient, breaks):
    model = mf.Model.from_lindblad(lambda w: [(w * X / 2, coefficient)], [LOWER], breaks=breaks)
    found = mf.log_likelihood(
        model.with_efficiency(0.5), mf.Clicks([7.8], duration=20), 1000 * np.pi
    )
    assert found == pytest.approx(-1.492584657, abs=5e-9)


@pytest.mark.parametrize(
    ("case", "detector"),
    [
        (Pulsed(2, 1), {}),
        (Pulsed(3, 2, period=1.9), {"dark": 0.1, "dead": 0.4}),
        (Pulsed(4, 3), {"dead": 0.5}),
        (Pulsed(3, 4, period=2.0, eta=(1, 1), hidden=False), {}),
    ],
)
def test_clicks_agree_with_an_integration(case, detector):
    model, clicks = case.model(), mf.Clicks(TIMES, channels=CHANNELS, duration=6.5)
    if detector:
        model = model.with_dark_counts(detector.get("dark", 0)).with_dead_time(detector["dead"])

    def reference(theta):
        return case.of_clicks(theta, TIMES, CHANNELS, 6.5, **detector)

    like, (value, state) = mf.Likelihood(model, clicks), reference(case.theta)
    assert like(case.theta) == pytest.approx(value, abs=1e-9)
    expected = gradient(lambda theta: reference(theta)[0], case.theta)
    assert_allclose(like.gradient(case.theta), expected, rtol=1e-6, atol=1e-6)
    assert_allclose(mf.conditional_states(model, clicks, case.theta)[0][-1], state, atol=1e-9)
    between = case.of_clicks(case.theta, TIMES[:4], CHANNELS[:4], 2.3, **detector)[1]
    found = mf.conditional_states(model, clicks, case.theta, times=[2.3])
    assert_allclose(found[0, 0], between, atol=1e-9)


@pytest.mark.parametrize(
    ("case", "dt"), [(Pulsed(3, 5, eta=(0.2, 0.1)), 0.45), (Pulsed(2, 6, period=0.9), 0.6)]
)
def test_currents_agree_with_an_integration(case, dt):
    rng = np.random.default_rng(0)
    signal, angles = rng.normal(size=(2, 4)) / np.sqrt(dt), np.tile([[0.3, 1.0], [-1, 2]], 2)
    like = mf.Likelihood(case.model(), mf.Currents(signal[None], dt, angles=angles[None]))
    assert like(case.theta) == pytest.approx(
        case.of_currents(case.theta, signal, dt, angles), abs=1e-8
    )
    assert_allclose(like.gradient(case.theta), gradient(like, case.theta), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("strength", "angles"), [(1, 0.3), (1, np.linspace(0, 2, 12)), (9, 0.3), (1, None)]
)
def test_a_pulse_that_never_changes_gives_the_constant_model(strength, angles):
    """Weak and strong signals, turning angles and heterodyne each have their own expansion."""
    rng = np.random.default_rng(1)
    L, H = strength * ginibre(rng, 3, 3) / 2, np.diag([0.0, 1, 3])
    constant = mf.Model.from_lindblad(lambda w: w * H, [L], 0.25).with_efficiency(0.8)
    timed = mf.Model.from_lindblad(lambda w: [(w * H, np.ones_like)], [L], 0.25).with_efficiency(
        0.8
    )
    strategy = mf.Heterodyne() if angles is None else mf.Homodyne(angles)
    records = mf.simulate(timed, 1.0, strategy, 12, trajectories=2, seed=1)
    assert_allclose(
        records.signal,
        mf.simulate(constant, 1.0, strategy, 12, trajectories=2, seed=1).signal,
        atol=1e-6,
    )
    ours, theirs = (mf.Likelihood(model, records) for model in (timed, constant))
    assert ours(1.1) == pytest.approx(theirs(1.1), abs=1e-9)
    assert ours.gradient(1.1) == pytest.approx(theirs.gradient(1.1), abs=1e-7)


@pytest.mark.parametrize("ideal", [False, True])
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("path", ["lanes", "tables", "words", "tiles"])
def test_steps_agree_with_the_product_of_their_operators(path, adaptive, ideal, monkeypatch):
    force(monkeypatch, path)
    case = Pulsed(4, 7, period=1.5, **({"eta": (1, 1), "hidden": False} if ideal else {}))
    model, rng, n = case.model(0.3), np.random.default_rng(2), 7
    bases = np.linalg.qr(ginibre(rng, *(3, n) * adaptive, 3, 3))[0]
    outcomes = rng.integers(3, size=(3, n))
    records = mf.Records(outcomes, bases)
    vectors = np.broadcast_to(bases, (3, n, 3, 3))

    def reference(theta):
        K = np.einsum("lij,tmjab->tlmiab", model.detector, model.branches(theta, np.arange(n)))
        logs = []
        for run in range(3):
            rho = np.outer(case.ket, case.ket.conj())
            for t in range(n):
                A = np.einsum("i,lmiab->lmab", vectors[run, t, :, outcomes[run, t]].conj(), K[t])
                rho = np.einsum("lmab,bc,lmdc->ad", A, rho, A.conj())
            logs.append(np.log(rho.trace().real))
        return np.array(logs)

    with pytest.warns(mf.StepWarning):
        found = mf.log_likelihood(model, records, case.theta)
    assert_allclose(found, reference(case.theta), atol=1e-11)
    expected = gradient(lambda theta: reference(theta).sum(), case.theta)
    assert_allclose(
        mf.Likelihood(model, records).gradient(case.theta), expected, rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize(
    ("strategy", "strength"), [(mf.Counting(), 1), (mf.Homodyne(0.4), 1), (mf.Homodyne(0), 12)]
)
def test_a_large_system_s_slices_agree_with_the_tables(strategy, strength, monkeypatch):
    case, counting = Pulsed(3, 8, period=1.9, eta=(0.7, 0.4)), isinstance(strategy, mf.Counting)
    case.L[0] *= strength**0.5
    pulsed = case.model(0.25)
    if not counting:  # one channel, whose jump changes

        def jump(theta):
            return [case.L[0], (case.L[1], lambda t: theta[2] * np.sin(t))]

        pulsed = mf.Model.from_lindblad(
            lambda x: [case.H[0], (case.H[1], ([0.3, x[1]], [x[0]]))], [jump], 0.25
        )
    model = mf.Model.sequence([np.eye(3)[::-1], (pulsed, 9), [0, 1, 0], pulsed], True)
    if counting:
        model = model.with_dark_counts(0.1).with_dead_time(0.3)
    else:
        model = model.with_gain(lambda theta: theta[0], lambda theta: theta[1])
    records = mf.simulate(model, case.theta, strategy, 14, trajectories=3, seed=1)

    def results():
        like = mf.Likelihood(model, records)
        states = np.concatenate(mf.conditional_states(model, records, case.theta))
        return np.r_[like(case.theta), like.gradient(case.theta), states.ravel()]

    expected = results()
    monkeypatch.setattr(placed, "_TABULATED", (0, 0))
    monkeypatch.setattr(quadratures, "_CHANGING", 0)
    assert_allclose(results(), expected, rtol=1e-7, atol=1e-7)


def ramsey(**more):
    half = expm(-0.25j * np.pi * X)
    free = mf.Model.from_lindblad(lambda delta: delta * N, [0.3 * LOWER], 0.05, parameters="delta")
    bright = mf.Model.from_lindblad(0 * N, [np.sqrt(2) * LOWER], 0.05)
    steps = [half, (free.with_efficiency(0.2), 40), half, (bright.with_efficiency("eta"), 60)]
    return mf.Model.sequence(steps, **more)


def test_a_gate_takes_no_time_and_each_model_keeps_its_loss():
    delta, eta, time = 0.8, 0.6, 2.7
    free = np.diag([1, np.exp(-(1j * delta + 0.045) * 2)])
    half = expm(-0.25j * np.pi * X)
    lost = 0.8 * (1 - np.exp(-0.18)) / 2  # and then the ground state meets the second gate
    excited = abs((half @ free @ half)[1, 0]) ** 2 + lost / 2
    expected = np.log(excited * 2 * eta) - 2 * (time - 2)
    found = mf.log_likelihood(ramsey(), mf.Clicks([time], duration=5), {"delta": delta, "eta": eta})
    assert found == pytest.approx(expected, abs=1e-11)


def test_all_the_records_of_a_sequence_add_up_to_one():
    first, second = mf.models.random(3, 2, seed=1), mf.models.random(3, 4, seed=2)
    steps = [(first.with_efficiency(0.6), 2), np.eye(3)[[1, 2, 0]], second, [0, 1, 0], first]
    model = mf.Model.sequence(steps, initial=np.diag([0.5, 0.3, 0.2]))
    basis = np.linalg.qr(ginibre(np.random.default_rng(0), 4, 4))[0]
    records = mf.Records([*itertools.product(range(4), repeat=6)], basis)
    p = np.exp(mf.log_likelihood(model, records, [0.4 - 1e-5, 0.4, 0.4 + 1e-5]))
    assert_allclose(p.sum(axis=0), 1, atol=1e-12)
    exact = np.sum(((p[:, 2] - p[:, 0]) / 2e-5) ** 2 / p[:, 1])
    sampled = mf.cfi(model, 0.4, mf.Fixed(basis), 6, trajectories=20_000, seed=1)
    assert abs(sampled.value - exact) < 4 * sampled.stderr


def laser(period=12.5):
    """A π pulse that takes no time, and then decay."""
    decay = mf.Model.from_lindblad(
        0 * N, [lambda gamma: np.sqrt(gamma) * LOWER], period, parameters="gamma"
    )
    return mf.Model.sequence([[0, 1], decay], repeat=True).with_efficiency(1e-3)


def test_periods_are_counted_in_whole_ticks():
    turns, ticks = np.array([0, 17, 10**9, 10**12, 10**12 + 1]), np.array([5, 3000, 1, 40, 77])
    clicks = mf.Clicks(3125 * turns + ticks, resolution=0.004, duration=3125 * (10**12 + 5))
    model, gamma = laser().with_efficiency(1e-12), 0.4
    quiet = (10**12 + 5 - len(turns)) * np.log1p(1e-12 * np.expm1(-gamma * 12.5))
    expected = np.sum(np.log(1e-12 * gamma) - gamma * 0.004 * ticks) + quiet
    assert mf.log_likelihood(model, clicks, gamma) == pytest.approx(expected, abs=1e-2)
    moved = mf.Clicks(3125 * turns + ticks + 1, resolution=0.004, duration=3125 * (10**12 + 5))
    change = mf.log_likelihood(model, moved, gamma) - mf.log_likelihood(model, clicks, gamma)
    assert change == pytest.approx(-5 * gamma * 0.004, abs=1e-9)


def test_a_lifetime_is_fitted_to_many_periods():
    rng, periods = np.random.default_rng(3), 10**7
    turns = np.unique(rng.integers(periods, size=rng.binomial(periods, 1e-3)))
    delays = rng.exponential(2.0, len(turns))
    clicks = mf.Clicks((12.5 * turns + delays)[delays < 12.5], duration=12.5 * periods)
    like = mf.Likelihood(laser(), clicks)
    fit = like.fit({"gamma": (0.1, 3)})
    assert abs(fit.theta - 0.5) < 4 * fit.stderr < 0.025
    assert fit.p_value > 0.01
    delays *= np.where(np.arange(len(turns)) % 3, 1, 0.3)  # a second, shorter lifetime
    mixture = mf.Clicks((12.5 * turns + delays)[delays < 12.5], duration=12.5 * periods)
    assert mf.Likelihood(laser(), mixture).fit({"gamma": (0.1, 3)}).p_value < 1e-3


@pytest.mark.parametrize(("strategy", "runs"), [(mf.Counting(), 3000), (mf.Homodyne(1.5), 3000)])
def test_the_check_tells_the_shape_of_a_pulse(strategy, runs):
    def model(width):
        pulse = lambda w: [-N, (w * X / 2, lambda t: np.exp(-((t - 3) ** 2) / width))]  # noqa: E731
        return mf.Model.from_lindblad(pulse, [LOWER], 1.0).with_efficiency(0.5)

    records = mf.simulate(model(3), 3.0, strategy, 8, trajectories=runs, seed=1)
    right, wrong = (mf.Likelihood(model(x), records).fit((2, 4)).p_value for x in (3, 2))
    assert wrong < 1e-4 < 0.01 < right


def test_a_click_at_the_time_of_a_gate_comes_after_it():
    model = laser(12.3).with_efficiency(1e-15)
    for j in range(1, 14):
        found = mf.log_likelihood(model, mf.Clicks([12.3 * j], duration=200), 1.0)
        assert found == pytest.approx(np.log(1e-15), abs=1e-9)


@pytest.mark.parametrize("start", [0, 1])
def test_stamps_at_the_rise_of_a_pulse(start):
    pulse = [(X / 2, ([start, start + 0.1], [10 * np.pi]))]
    model = mf.Model.from_lindblad(pulse, [lambda g: np.sqrt(g) * LOWER], 10, period=10)
    times = mf.simulate(model.with_efficiency(0.5), 1.0, mf.Counting(), 4000, seed=1).times[0]
    clicks = mf.Clicks((times / 0.05).astype(int), resolution=0.05, duration=200 * 4000)
    like = mf.Likelihood(model.with_efficiency(0.5), clicks)
    if start:
        with pytest.warns(UserWarning, match="ticks are too coarse"):
            like(1.0)
    else:
        fit = like.fit((0.3, 3))
        assert abs(fit.theta - 1.025) < 4 * fit.stderr < 0.1  # stamps are early by half a tick
        assert fit.p_value > 0.01


def test_a_long_stretch_after_a_pulse_costs_no_more_than_a_short_one():
    model = mf.Model.from_lindblad(lambda w: [(w * X, ([0, 1], [1]))], [LOWER]).with_dark_counts(
        1e-5
    )
    short, long = (mf.log_likelihood(model, mf.Clicks([1.5], duration=T), 1.0) for T in (100, 1e6))
    assert long - short == pytest.approx(-1e-5 * (1e6 - 100), abs=1e-8)


def test_two_clicks_at_once_are_impossible_for_one_atom():
    clicks = mf.Clicks([2.5, 2.5], duration=12)
    assert mf.log_likelihood(atom_for("omega").with_efficiency(0.5), clicks, 3.0) == -np.inf


def test_a_window_of_dephasing_is_fitted_though_its_light_has_no_slope():
    def model(noise):
        return mf.Model.from_lindblad(X, [LOWER], 0.1, unobserved=noise)

    window, clicks = model(lambda end: [(N, ([0, end], [2]))]), mf.Clicks([0.7, 2.9], duration=4)
    like = mf.Likelihood(window, clicks)
    assert like.gradient(1.3) == pytest.approx((like(1.3001) - like(1.2999)) / 2e-4, abs=1e-7)
    many = mf.simulate(window, 1.3, mf.Counting(), 40, trajectories=500, seed=1)
    fit = mf.Likelihood(window, many).fit((0.5, 2.5))
    assert abs(fit.theta - 1.3) < 4 * fit.stderr < 2
    assert fit.p_value > 0.01
    with pytest.raises(ValueError, match="changes abruptly"):
        mf.cfi(window, 1.3, mf.Counting(), 40)
