"""The likelihood of click times."""

import numpy as np
import pytest
from scipy.integrate import quad

import mpsfilter as mf
from mpsfilter.filtering import counters, strips
from tests.watched import after_clicks, after_clicks_of_ket, differences, random_lindblad

ATOM, TIMES, THETA = mf.models.driven_atom(dt=None), [1.3, 2.9, 7.0], np.array([0.7, 1.2])
LOWER = np.array([[0, 1], [0, 0]])


@pytest.fixture(params=["tabulated", "matrices", "strips", "dense"])
def path(request, monkeypatch):
    """All but the first take short waits without a table. The last two have one only for kets."""
    if request.param != "tabulated":
        monkeypatch.setattr(counters, "SMALL", (0, 0))
        monkeypatch.setattr(counters, "_FEWEST", 0)
    if request.param in ("strips", "dense"):
        monkeypatch.setattr(counters, "TABULATED", 0)
        monkeypatch.setattr(strips, "DENSE_COST", 0 if request.param == "dense" else np.inf)


@pytest.mark.parametrize(
    ("omega", "eta", "dark", "dead", "duration", "expected"),
    [
        (2, 1, 0, 0, None, -4.016945427),
        (2, 0.5, 0, 0, 10, -5.709736181),
        (2, 0.5, 0.1, 0.5, 10, -5.674627857),
        (0.5, 1, 0, 0, 10, -7.743202144),  # an exceptional point
    ],
)
def test_reference_values(omega, eta, dark, dead, duration, expected, path):
    model = ATOM.with_efficiency(eta).with_dark_counts(dark).with_dead_time(dead)
    like = mf.Likelihood(model, mf.Clicks(TIMES, duration=duration))
    assert like(omega) == pytest.approx(expected, abs=1e-9)


def some_runs(seed, counts=(7, 0, 4)):
    rng = np.random.default_rng(seed)
    times = [np.cumsum(0.21 + rng.exponential(0.6, count)) for count in counts]
    return times, [np.arange(count) % 2 for count in counts]


@pytest.mark.parametrize("d", [3, 4, 5])
@pytest.mark.parametrize(
    "detector",
    [{}, {"eta": [0.8, 0.4]}, {"eta": 0.7, "dark": [0.1, 0.3], "dead": [0.4, 0.3]}],
    ids=["perfect", "lossy", "dead"],
)
def test_random_models_against_matrix_exponentials(d, detector, path):
    bare = random_lindblad(d, unobserved=int(bool(detector)), seed=d)
    model = bare.with_efficiency(detector.get("eta", 1)).with_dark_counts(detector.get("dark", 0))
    model, (times, channels) = model.with_dead_time(detector.get("dead", 0)), some_runs(d)
    clicks = mf.Clicks(times, channels=channels, duration=20)

    def plain(theta):
        pairs = zip(times, channels, strict=True)
        return [after_clicks(bare, theta, *run, 20, **detector) for run in pairs]

    logs, ends = zip(*plain(THETA), strict=True)
    assert mf.log_likelihood(model, clicks, THETA) == pytest.approx(logs, abs=1e-10)
    found = [states[-1] for states in mf.conditional_states(model, clicks, THETA)]
    assert np.allclose(found, ends, 0, 1e-11)
    slope = differences(lambda theta: sum(log for log, _ in plain(theta)), THETA)
    assert mf.Likelihood(model, clicks).gradient(THETA) == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize(
    ("d", "band", "eta"),
    [
        *((d, band, 0.7) for d, band in [(8, 1), (9, 1), (16, 1), (11, None), (17, 1), (17, None)]),
        *((d, band, 1) for d, band in [(25, 1), (26, 1), (26, None)]),
    ],
)
def test_on_both_sides_of_each_switch(d, band, eta):
    bare = random_lindblad(d, 2, 0, seed=d, band=band)
    times, channels = np.array([0.3, 0.5, 40.0, 40.2]), np.array([0, 1, 1, 0])
    model, clicks = bare.with_efficiency(eta), mf.Clicks(times, channels=channels, duration=41)
    like = mf.Likelihood(model, clicks)
    if eta < 1:
        log, rho = after_clicks(bare, THETA, times, channels, 41, eta)
    else:
        log, rho = after_clicks_of_ket(bare, THETA, times, channels, 41)
    assert like(THETA) == pytest.approx(log, abs=1e-10)
    assert np.allclose(mf.conditional_states(model, clicks, THETA)[0][-1], rho, 0, 1e-11)
    ahead, behind = (like(THETA + sign * 1e-5 * np.array([1, 2])) for sign in (1, -1))
    assert like.gradient(THETA) @ [1, 2] == pytest.approx((ahead - behind) / 2e-5, rel=1e-7)


def test_a_run_with_long_and_short_waits_has_the_same_bits_among_others():
    model, times = random_lindblad(12, 1, 1, band=1), [[0.2, 0.3], [0.1, 90, 90.1, 190], [95]]
    together = mf.log_likelihood(model, mf.Clicks(times), THETA)
    assert [*together] == [mf.log_likelihood(model, mf.Clicks(run), THETA)[0] for run in times]


@pytest.mark.parametrize("eta", [1, 0.5])
def test_a_click_from_a_tiny_part_of_the_state_keeps_its_digits(eta, path):
    a = np.diag(np.sqrt(np.arange(1, 5)), 1)
    model = mf.Model.from_lindblad(lambda t: t * (a + a.T), [a]).with_efficiency(eta)
    like, field = mf.Likelihood(model, mf.Clicks([0.7])), 2e-12 * (1 - np.exp(-0.35))
    assert like(1e-12) == pytest.approx(np.log(eta * field**2), abs=1e-10)


def test_the_slope_of_a_generator_that_is_zero(path):
    model = mf.Model.from_lindblad(0 * LOWER, [0 * LOWER]).with_dark_counts(lambda t: t)
    assert mf.Likelihood(model, mf.Clicks([], duration=3)).gradient(0.0) == pytest.approx(-3)


def test_detectors_and_start_that_depend_on_theta(path):
    bare = random_lindblad(3, initial="stationary")
    model = bare.with_efficiency(lambda t: [t[2], 0.9], lambda t: t[2] / 2)
    times, channels = some_runs(1, [9])
    like = mf.Likelihood(
        model.with_dark_counts(lambda t: t[3]), mf.Clicks(times, channels=channels)
    )

    def plain(t):
        eta = np.array([t[2], 0.9]) * t[2] / 2
        return after_clicks(bare, t, times[0], channels[0], times[0][-1], eta, t[3])[0]

    theta = np.array([0.7, 1.2, 0.8, 0.2])
    assert like(theta) == pytest.approx(plain(theta), abs=1e-10)
    assert like.gradient(theta) == pytest.approx(differences(plain, theta), rel=1e-7)
    edge = np.array([0.7, 1.2, 1.0, 0.0])
    assert like.gradient(edge) == pytest.approx(differences(plain, edge), rel=1e-6)
    assert like([0.7, 1.2, 1.1, 0.2]) == like([0.7, 1.2, 0.8, -0.1]) == -np.inf


@pytest.mark.parametrize("omega", [0.5, 0.5 + 1e-9, 0.25])
@pytest.mark.parametrize("eta", [1, 1 - 1e-9, 0.3])
def test_at_and_beside_exceptional_points(omega, eta):
    times = [3.0, 19.0, 21.0, 60.0]
    expected, _ = after_clicks(ATOM, omega, times, [0] * 4, 70, eta)
    like = mf.Likelihood(ATOM.with_efficiency(eta), mf.Clicks(times, duration=70))
    assert like(omega) == pytest.approx(expected, abs=1e-10)


def test_a_cascade_with_equal_rates_waits_as_erlang_says():
    drops = [np.outer(np.eye(5)[j], np.eye(5)[j + 1]) for j in range(4)]  # one Jordan block
    model = mf.Model.from_lindblad(
        np.zeros((5, 5)),
        lambda t: [np.sqrt(t) * drops[0]],
        unobserved=lambda t: np.sqrt(t) * np.array(drops[1:]),
        initial=np.eye(5)[4],
    )
    waits = np.array([1e-3, 0.3, 5.0, 40.0])
    found = mf.log_likelihood(model, mf.Clicks(list(waits[:, None])), 2.0)
    assert found == pytest.approx(np.log(2**4 * waits**3 / 6) - 2 * waits, abs=1e-10)


def test_the_density_of_the_first_click_integrates_to_one():
    model = random_lindblad(3).with_efficiency([0.8, 0.4]).with_dark_counts(0.1)
    x, weights = np.polynomial.legendre.leggauss(40)
    first = [mf.Clicks(list(x[:, None] + 1), channels=[[c]] * 40) for c in (0, 1)]
    total = sum(weights @ np.exp(mf.log_likelihood(model, each, THETA)) for each in first)
    none = np.exp(mf.Likelihood(model, mf.Clicks([], duration=2))(THETA))
    assert total + none == pytest.approx(1, abs=1e-12)


def test_the_probabilities_of_all_counts_add_up_under_a_dead_time():
    model = ATOM.with_efficiency(0.8).with_dark_counts(0.7).with_dead_time(1.0)

    def density(*times):
        return np.exp(mf.log_likelihood(model, mf.Clicks(times, duration=1.9), 3.0)[0])

    x, weights = np.polynomial.legendre.leggauss(12)
    x, weights = (x + 1) / 2, weights / 2
    pairs = [[0.9 * a, 1 + 0.9 * (a + (1 - a) * b)] for a in x for b in x]
    twice = np.exp(mf.log_likelihood(model, mf.Clicks(pairs, duration=1.9), 3.0)).reshape(12, 12)
    two = 0.81 * (weights * (1 - x)) @ twice @ weights
    assert density() + quad(density, 0, 1.9, points=[0.9])[0] + two == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("eta", [1, 0.6])
def test_si_units_give_the_same_answer(eta, path):
    rate = 2 * np.pi * 6.07e6
    fast = mf.models.driven_atom(gamma=rate, dt=None).with_efficiency(eta)
    ticks = mf.Clicks(
        10**18 + np.array([13, 29, 70]), start=10**18, resolution=0.1 / rate, duration=100
    )
    like = mf.Likelihood(fast, ticks)
    plain = mf.Likelihood(ATOM.with_efficiency(eta), mf.Clicks(TIMES, duration=10))
    assert like(2 * rate) - 3 * np.log(rate) == pytest.approx(plain(2), abs=1e-10)
    assert like.gradient(2 * rate) * rate == pytest.approx(plain.gradient(2), rel=1e-8)


@pytest.mark.parametrize("eta", [1, 0.5])
def test_a_wait_of_a_million_lifetimes(eta, path):
    like = mf.Likelihood(ATOM.with_efficiency(eta), mf.Clicks([1e6]))
    if eta == 1:  # the closed form for Ω > 1/2
        turn = np.sqrt(4 - 0.25)
        expected = np.log(4 / turn**2 * np.sin(turn * 5e5) ** 2) - 5e5
    else:  # the slowest mode is all that is left
        near, far = (after_clicks(ATOM, 2, [t], [0], t, eta)[0] for t in (100, 200))
        expected = near + (far - near) / 100 * (1e6 - 100)
    assert like(2) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("eta", [1, 0.5])
def test_a_click_from_a_level_that_has_decayed_beyond_floating_point(eta):
    model = mf.Model.from_lindblad(
        np.zeros((2, 2)), lambda t: [np.sqrt(t) * LOWER], initial=[0.6, 0.8]
    )
    like = mf.Likelihood(model.with_efficiency(eta), mf.Clicks([1e6], duration=2e6))
    assert like(1.5) == pytest.approx(np.log(0.64 * 1.5 * eta) - 1.5e6, rel=1e-12)
    assert like.gradient(1.5) == pytest.approx(1 / 1.5 - 1e6, rel=1e-8)
    assert mf.Likelihood(model, mf.Clicks([1e6, 2e6]))(1.5) == -np.inf  # one photon is all it has


@pytest.mark.parametrize("eta", [1, 0.6])
def test_a_driven_cavity_of_forty_levels_clicks_as_poisson_says(eta):
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    model = mf.Model.from_lindblad(lambda t: t * (a + a.T), [a]).with_efficiency(eta)
    times = np.array([0.9, 1.4, 1.5, 2.2, 2.6])
    like = mf.Likelihood(model, mf.Clicks(times, duration=3))
    total = 3 - 4 * (1 - np.exp(-1.5)) + 1 - np.exp(-3)  # ∫ (1 − exp(−t/2))² dt
    rates = eta * 4 * 1.2**2 * (1 - np.exp(-times / 2)) ** 2
    assert like(1.2) == pytest.approx(np.log(rates).sum() - eta * 4 * 1.44 * total, abs=1e-9)
    assert like.gradient(1.2) == pytest.approx(10 / 1.2 - eta * 8 * 1.2 * total, rel=1e-8)


def test_a_system_of_one_level_is_a_poisson_process():
    model = mf.Model.from_lindblad([[0]], lambda t: [[[np.sqrt(t)]]]).with_dead_time(0.1)
    times = np.cumsum(0.1 + np.random.default_rng(1).exponential(1 / 3, 20_000))
    fit = mf.Likelihood(model, mf.Clicks(times)).fit((0, 1e4))
    rate = len(times) / (times[-1] - 0.1 * (len(times) - 1))
    assert fit.theta == pytest.approx(rate, abs=1e-3 * fit.stderr)
    assert fit.stderr == pytest.approx(rate / np.sqrt(len(times)), rel=1e-3)
    assert fit.p_value > 0.01
    assert mf.Likelihood(model.with_dead_time(0), mf.Clicks(times)).fit((0, 10)).p_value < 1e-9


def test_states_between_clicks():
    bare, (times, channels) = random_lindblad(3), some_runs(2, [6, 3])
    model, clicks = bare.with_dead_time(0.3), mf.Clicks(times, channels=channels, duration=9)
    wanted = [0.01, times[0][1], times[0][1] + 0.1, 9.0, 4.4]
    states = mf.conditional_states(model, clicks, THETA, times=wanted)
    for run, j in np.ndindex(2, 5):
        past = times[run] <= wanted[j]
        _, rho = after_clicks(
            bare, THETA, times[run][past], channels[run][past], wanted[j], dead=0.3
        )
        assert np.allclose(states[run, j], rho, 0, 1e-11)
    assert [len(each) for each in mf.conditional_states(model, clicks, THETA)] == [8, 5]
    with pytest.raises(ValueError, match="run 0 lasts 9"):
        mf.conditional_states(model, clicks, THETA, times=[9.5])


def test_faults_that_only_the_model_reveals():
    with pytest.raises(ValueError, match="click 1 of run 2 is in channel 1, which the model lacks"):
        mf.Likelihood(ATOM, mf.Clicks([[1], [], [1, 2]], channels=[[0], [], [0, 1]], duration=3))
    two = random_lindblad(3).with_dead_time([0.5, 0.1])
    with pytest.raises(ValueError, match=r"click 2 of run 1 is in its own dead time.* 0\.4 after"):
        mf.Likelihood(two, mf.Clicks([[1], [1, 1.2, 1.4]], channels=[[0], [0, 1, 0]]))
    assert np.isfinite(mf.Likelihood(two, mf.Clicks([0.1, 0.6, 1.1]))(THETA))  # on its very end
    with pytest.raises(ValueError, match="Clicks needs a continuous-time model"):
        mf.Likelihood(mf.models.decay_qubit(), mf.Clicks(TIMES))
    with pytest.raises(ValueError, match="gain cannot be used for clicks"):
        mf.Likelihood(ATOM.with_gain(2), mf.Clicks(TIMES))
    with pytest.raises(ValueError, match="dead time cannot be used"):
        mf.Likelihood(ATOM.with_dt(0.1).with_dead_time(1), mf.Records([0, 1], np.eye(2)))(2)


@pytest.mark.parametrize(("factor", "word"), [(1e9, "slow"), (1e3, "slow"), (1e-3, "fast")])
def test_clicks_in_other_units_get_a_warning(factor, word):
    like = mf.Likelihood(ATOM, mf.Clicks(factor * np.array([1.3, 2.9, 7.0, 8.1])))
    with pytest.warns(UserWarning, match=f"too {word}.* same units"):
        like(2.0)


@pytest.mark.parametrize("wait", [10, 50, 120])
@pytest.mark.parametrize("d", [5, 13, 18])
def test_late_clicks_rest_on_the_least_parts_of_the_state(d, wait, path):
    """Three photons leave independently, long after the cavity has all but surely emptied."""
    a, times = np.diag(np.sqrt(np.arange(1, d)), 1), wait + np.arange(3.0)
    model = mf.Model.from_lindblad(lambda t: t * a.T @ a, [a], initial=np.eye(d)[3])
    like = mf.Likelihood(model.with_efficiency(0.5), mf.Clicks(times, duration=wait + 5))
    assert like(0.3) == pytest.approx(np.log(6 / 8) - times.sum(), abs=1e-9)


def test_a_burst_of_more_clicks_than_levels(path):
    """The last of them need the cavity to be filled again within the burst."""
    a, times = np.diag(np.sqrt(np.arange(1, 13)), 1), 1 + 1e-4 * np.arange(16)
    model = mf.Model.from_lindblad(lambda t: t * (a + a.T), [a]).with_efficiency(0.5)
    A, rho, total = -1j * (a + a.T) - a.T @ a / 2, np.diag(np.eye(13)[0]) + 0j, 0.0
    for wait in [1e-2] * 100 + [*np.diff(times)]:
        term = rho
        for order in range(1, 30):  # a series keeps the digits of small entries, unlike expm
            term = (A @ term + term @ A.conj().T + a @ term @ a.T / 2) * wait / order
            rho = rho + term
        if (total := total + wait) > 0.999:
            rho = a @ rho @ a.T / 2
    expected = np.log(rho.trace().real)
    assert mf.Likelihood(model, mf.Clicks(times))(1.0) == pytest.approx(expected, abs=1e-9)
