"""The likelihood of homodyne and heterodyne currents."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply
from scipy.stats import norm

import mpsfilter as mf
from mpsfilter.dynamics.values import dynamics_at
from mpsfilter.filtering import expansions, quadratures, strips
from tests.watched import after_bins, differences, liouvillian, random_lindblad, sandwich

ATOM, THETA = mf.models.driven_atom(dt=None), np.array([0.7, 1.2])
Z, X = np.diag([1.0, -1]), np.array([[0, 1.0], [1, 0]])


@pytest.fixture(params=["tabulated", "matrices", "strips", "dense"])
def path(request, monkeypatch):
    if request.param == "matrices":
        monkeypatch.setattr(expansions.Hermite, "is_worthwhile", lambda *_: False)
    elif request.param != "tabulated":
        monkeypatch.setattr(quadratures, "TABULATED", (0, 0, 0))
        monkeypatch.setattr(strips, "DENSE_COST", 0 if request.param == "dense" else np.inf)


def test_reference_value(path):
    currents = mf.Currents([1.5, -2, 0.3, 2.2], 0.5, angles=-np.pi / 2)
    like = mf.Likelihood(ATOM.with_efficiency(0.7), currents)
    assert like(2) == pytest.approx(-8.502253327, abs=1e-9)


def compare(bare, eta, signal, dt, angles, jumps, step=0.3):
    shares = np.broadcast_to(eta, max(jumps) + 1)[jumps] / np.bincount(jumps)[jumps]
    currents, model = mf.Currents(signal[None], dt, angles=angles[None]), bare.with_efficiency(eta)
    log, rho = after_bins(bare, THETA, signal, dt, angles, jumps, shares, step)
    like = mf.Likelihood(model, currents)
    assert like(THETA) == pytest.approx(log, abs=1e-9)
    assert np.allclose(mf.conditional_states(model, currents, THETA)[0, -1], rho, 0, 1e-9)
    ahead, behind = (like(THETA + sign * 1e-5 * np.array([1, 2])) for sign in (1, -1))
    assert like.gradient(THETA) @ [1, 2] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("d", "dt", "settings"), [(3, 0.01, 10), (4, 0.5, 1), (5, 0.2, 3), (3, 3.0, 1), (2, 0.4, 10)]
)
def test_homodyne_on_random_models(d, dt, settings, path):
    rng = np.random.default_rng(d)
    angles = np.resize(rng.uniform(-4, 4, settings), (1, 10))
    signal = rng.normal(size=(1, 10)) / np.sqrt(dt)
    compare(random_lindblad(d, 1, 2, seed=d, strength=0.6), 0.8, signal, dt, angles, [0], 0.2)


@pytest.mark.parametrize(
    ("jumps", "eta"), [([0, 0], 0.9), ([0, 1], [0.9, 0.5]), ([0, 1], [0, 0.5])]
)
def test_heterodyne_and_two_channels(jumps, eta, path):
    signal = np.random.default_rng(1).normal(size=(2, 5)) / np.sqrt(0.2)
    angles = np.array([[0.4], [0.4 + np.pi / 2]])
    compare(random_lindblad(3, max(jumps) + 1, strength=0.7), eta, signal, 0.2, angles, jumps, 0.35)


@pytest.mark.parametrize(
    ("d", "band", "dt"),
    [(10, None, 1e-3), (10, 1, 1e-3), (11, None, 0.3), (11, 2, 0.5), (13, 1, 1e-3)],
)
def test_on_both_sides_of_the_largest_table(d, band, dt):
    signal = np.random.default_rng(d).normal(size=(1, 4)) / np.sqrt(dt)
    bare = random_lindblad(d, 1, 1, seed=d, strength=0.6, band=band)
    compare(bare, 0.8, signal, dt, np.array([[0.4]]), [0], 0.35)


def test_a_stiff_cavity_does_not_depend_on_its_empty_levels():
    """If the high levels were left to swell, their strong signal would spoil the series."""

    def cavity(d):
        a, n = np.diag(np.sqrt(np.arange(1, d)), 1), np.arange(d)
        return mf.Model.from_lindblad(lambda t: np.diag(0.1 * n * n) + t[0] * (a + a.T), [a])

    signal, theta = np.random.default_rng(7).normal(size=(1, 6)) / np.sqrt(0.5), np.array([0.2])
    log, _ = after_bins(cavity(10), theta, signal, 0.5, [[1.0]], [0], np.array([0.7]), 0.35)
    like = mf.Likelihood(cavity(40).with_efficiency(0.7), mf.Currents(signal, 0.5, angles=1.0))
    assert like(theta) == pytest.approx(log, abs=1e-9)


def test_a_turning_heterodyne_angle_only_turns_the_signal():
    rng, model = np.random.default_rng(2), random_lindblad(2, 1, strength=0.5)
    signal, angles = rng.normal(size=(12, 2)) @ [1, 1j] / np.sqrt(0.05), 0.7 * np.arange(12)
    turning = mf.Likelihood(model, mf.Currents(signal, 0.05, angles=angles))
    fixed = mf.Likelihood(model, mf.Currents(signal * np.exp(1j * angles), 0.05))
    assert turning(THETA) == pytest.approx(fixed(THETA), abs=1e-10)
    unturned = mf.Likelihood(model.with_gain(lambda t: 1), mf.Currents(signal, 0.05, angles=angles))
    assert unturned(THETA) == pytest.approx(fixed(THETA), abs=1e-10)


def test_three_channels_of_independent_systems_factorise():
    lower, one = np.array([[0, 1], [0, 0]]), np.eye(2)
    jumps = [np.kron(lower, one), np.kron(one, lower), 0.3 * np.eye(4)]
    both = mf.Model.from_lindblad(lambda t: t / 2 * (np.kron(X, one) + np.kron(one, X)), jumps)
    signal = np.random.default_rng(3).normal(size=(3, 6)) / np.sqrt(0.1)
    parts = mf.Likelihood(ATOM, mf.Currents(signal[:2], 0.1, angles=1))(2.0)
    parts += norm(0.6 * np.cos(1), 0.1**-0.5).logpdf(signal[2]).sum()
    whole = mf.Likelihood(both, mf.Currents(signal[None], 0.1, angles=1))
    assert whole(2.0) == pytest.approx(parts, abs=1e-10)


@pytest.mark.filterwarnings("ignore:.*so unlikely")  # the far tails of the widest bins
@pytest.mark.parametrize("dt", [0.01, 0.5, 8.0, 60.0])
def test_a_bin_has_a_density_that_integrates_to_one(dt):
    y = np.linspace(-1, 1, 801) * (7 / np.sqrt(dt) + 1.5)
    bins = mf.Currents(y[:, None, None], dt, angles=1)
    logs = mf.log_likelihood(ATOM.with_initial([0.6, 0.8j]), bins, 0.7)
    assert np.trapezoid(np.exp(logs), y) == pytest.approx(1, abs=1e-9)


def test_a_glitch_that_cannot_be_resolved_is_reported(path):
    with pytest.warns(UserWarning, match="a bin of run 1 is so unlikely"):
        logs = mf.log_likelihood(ATOM, mf.Currents([[0.3, 1], [0.1, 1e4]], 1.0), 2.0)
    assert np.isfinite(logs[0])
    assert logs[1] == -np.inf


@pytest.mark.parametrize("strength", [0.3, 1.7, 2.5, 10.0])
def test_a_strong_measurement_that_disturbs_nothing_gives_two_gaussians(strength, path):
    model = mf.Model.from_lindblad(0 * Z, lambda t: [t * Z], initial=[0.6, 0.8])
    signal = 2 * strength + np.random.default_rng(4).normal(size=6)

    def exact(t):
        return np.logaddexp(
            *(np.log(p) + norm(2 * t * z).logpdf(signal).sum() for p, z in ((0.36, 1), (0.64, -1)))
        )

    like = mf.Likelihood(model, mf.Currents(signal, 1.0))
    assert like(strength) == pytest.approx(exact(strength), abs=1e-9)
    slope = differences(lambda t: exact(t[0]), np.array([strength]))
    assert like.gradient(strength) == pytest.approx(slope[0], rel=1e-6)


def test_a_telegraph_signal_with_a_jump_inside_a_bin(path):
    bare = mf.Model.from_lindblad(
        lambda t: t[0] * X, lambda t: [4 * t[1] * Z], unobserved=[0.2 * X]
    )
    signal = np.array([[9.0, 10.5, 1.0, -8.8, -11.0]])
    compare(bare, 1.0, signal, 1.0, np.zeros((1, 1)), [0], 0.1)


def test_a_bright_beam_is_taken_out_first(path):
    lower = np.array([[0, 1], [0, 0]])
    shifted = mf.Model.from_lindblad(
        lambda t: t / 2 * X + 25j * (lower.T - lower), [lower + 50 * np.eye(2)]
    )
    signal = np.array([1.5, -2, 0.3, 2.2])
    bright = mf.Likelihood(shifted, mf.Currents(signal + 100 * np.cos(1), 0.5, angles=1))
    assert bright(2) == pytest.approx(
        mf.Likelihood(ATOM, mf.Currents(signal, 0.5, angles=1))(2), abs=1e-9
    )


def test_an_outlier_takes_more_terms_and_leaves_other_runs_as_they_were(path):
    model = mf.Model.from_lindblad(0 * Z, lambda t: [t * Z], initial=[0.6, 0.8])
    signal = np.array([[0.3, -1.0], [0.5, 25.0]])
    logs = [
        np.log(p) + norm(0.4 * z).logpdf(signal).sum(axis=1) for p, z in ((0.36, 1), (0.64, -1))
    ]
    found = mf.log_likelihood(model, mf.Currents(signal, 1.0), 0.2)
    assert found == pytest.approx(np.logaddexp(*logs), abs=1e-9)
    assert found[0] == mf.log_likelihood(model, mf.Currents(signal[0], 1.0), 0.2)[0]


def test_a_cavity_of_forty_levels_gives_its_classical_field():
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    model = mf.Model.from_lindblad(lambda t: 1j * t * (a.T - a), [a]).with_efficiency(0.6)
    edges, signal = 0.2 * np.arange(5), np.array([1.0, 3.0, -0.5, 2.5])
    means = np.sqrt(0.6) * 4 * np.diff(edges + 2 * np.exp(-edges / 2)) / 0.2  # for a drive of 1
    like = mf.Likelihood(model, mf.Currents(signal, 0.2))
    assert like(1.5) == pytest.approx(norm(1.5 * means, 0.2**-0.5).logpdf(signal).sum(), abs=1e-9)
    assert like.gradient(1.5) == pytest.approx(0.2 * means @ (signal - 1.5 * means), rel=1e-7)


def test_a_bin_in_which_the_signal_grows_by_many_times_its_noise():
    a = np.diag(np.sqrt(np.arange(1, 24)), 1)
    model = mf.Model.from_lindblad(lambda t: 1j * t * (a.T - a), [a])
    mean = 2 * (20 - 2 * (1 - np.exp(-10))) / 20  # for a drive of 1/2
    like = mf.Likelihood(model, mf.Currents([mean + 0.2], 20.0))
    assert like(0.5) == pytest.approx(norm(0, 20**-0.5).logpdf(0.2), abs=1e-9)


@pytest.mark.parametrize(
    ("strength", "settings", "limit"),
    [(0.6, 1, 9), (3.0, 1, 9), (8.0, 1, 0), (0.3, 12, 9), (0.3, 12, 0)],
)
def test_a_signal_in_volts(strength, settings, limit, monkeypatch):
    monkeypatch.setattr(quadratures, "TABULATED", (limit,) * 3)
    dt = 0.3
    bare, rng = random_lindblad(2, 1, strength=strength), np.random.default_rng(5)
    signal, angles = rng.normal(size=12) / np.sqrt(dt), np.resize(rng.random(settings), 12)
    plain = mf.Likelihood(bare, mf.Currents(signal, dt, angles=angles))(THETA)
    volts, theta = mf.Currents(0.2 - 3e-3 * signal, dt, angles=angles), np.array([*THETA, -3, 200])
    given = mf.Likelihood(bare.with_gain(-3e-3, 0.2), volts)
    fitted = mf.Likelihood(bare.with_gain(lambda t: t[2] / 1000, lambda t: t[3] / 1000), volts)
    assert given(THETA) == pytest.approx(plain - 12 * np.log(3e-3), abs=1e-9)
    assert fitted(theta) == pytest.approx(given(THETA), abs=1e-9)
    assert fitted.gradient(theta) == pytest.approx(differences(fitted, theta), rel=1e-6)


def test_si_units_give_the_same_answer(path):
    rate, signal = 3e7, np.array([1.5, -2, 0.3, 2.2])
    fast = mf.models.driven_atom(gamma=rate, dt=None).with_efficiency(0.7)
    like = mf.Likelihood(fast, mf.Currents(signal * np.sqrt(rate), 0.5 / rate, angles=-np.pi / 2))
    assert like(2 * rate) + 2 * np.log(rate) == pytest.approx(-8.502253327, abs=1e-9)


def test_noise_in_other_units_gets_a_warning():
    noise = np.random.default_rng(6).normal(size=200)
    for signal in (noise * 0.1, np.sign(noise), noise * 1e3):  # increments, signs, millivolts
        with pytest.warns(UserWarning, match="noise in channel 0 .* with_gain|model.with_gain"):
            mf.Likelihood(ATOM, mf.Currents(signal, 0.01))


def test_channels_must_fit_the_jumps():
    signal = np.zeros((1, 3, 2))
    with pytest.raises(ValueError, match="3 real channels, but the model has 1 observed"):
        mf.Likelihood(ATOM, mf.Currents(signal, 0.1))
    with pytest.raises(ValueError, match="two channels for each observed jump, but one angle"):
        mf.Likelihood(ATOM, mf.Currents(signal[:, :2], 0.1))
    with pytest.raises(ValueError, match="dark counts cannot be used for currents"):
        mf.Likelihood(ATOM.with_dark_counts(1), mf.Currents([1, 2], 0.1))


@pytest.mark.parametrize("outlier", [11, 15, -15])
def test_an_outlier_of_a_cavity_against_an_integral_through_the_saddle(outlier):
    d, signal = 13, np.array([0.3, outlier, -1])
    a, n = np.diag(np.sqrt(np.arange(1, d)), 1), np.arange(d)
    model = mf.Model.from_lindblad(lambda t: a + a.T + np.diag(t * n + 0.02 * n * n), [a])
    L, one = a * np.exp(-1j), np.eye(d)
    G, C = csr_array(liouvillian(model, 0.3)), csr_array(sandwich(L, one) + sandwich(one, L))
    rho, weights = np.eye(d * d)[0] + 0j, np.append(0.5, np.ones(29)) * 0.3 / np.pi
    for y in signal:
        nodes = y + 1.5 + 0.3j * np.arange(30)
        images = [np.exp(j * j / 2 - j * y) * expm_multiply(G + j * C, rho) for j in nodes]
        half = (weights @ images).reshape(d, d) / 2
        rho = (half + half.conj().T).ravel()
    found = mf.Likelihood(model, mf.Currents(signal, 1.0, angles=1.0))(0.3)
    assert found == pytest.approx(np.log(rho[:: d + 1].sum().real), abs=1e-6)


def test_a_dear_table_is_not_made_for_a_few_bins():
    model, ways = random_lindblad(5, 1, 0, strength=0.5).with_efficiency(0.7), []
    for bins in (3, 10**6):
        angles, jumps = np.array([[0, np.pi / 2]]), np.zeros(2, int)
        instrument = quadratures.QuadratureInstrument(model, 1.5, jumps, angles, bins)
        jets = tuple(
            part[None] for part in instrument.describe(dynamics_at(model, THETA, True), {})
        )
        ways.append(instrument.has_table(instrument.prepare([jets])[0]))
    assert ways == [False, True]
