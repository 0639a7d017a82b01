import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import ndtri

import mpsfilter as mf
from mpsfilter.dynamics.values import dynamics_at
from mpsfilter.experiments import diffusion
from mpsfilter.experiments.unravelled import Unravelled
from mpsfilter.kernels.random import keys_of, uniforms
from tests.moments import (
    assert_means,
    master_equation,
    ordered_integral,
    random_emitter,
)
from tests.watched import random_lindblad, sandwich

TURNING = np.random.default_rng(0).uniform(0, 6, (2, 9))
FEWER = {"tabulated": 1, "kets": 8}  # which are slow for wide bins in several channels


@pytest.fixture(params=["tabulated", "kets"])
def path(request, monkeypatch):
    if request.param == "kets":
        monkeypatch.setattr(diffusion, "TABULATED", (0,))
    return request.param


def signal(model, strategy, n, trajectories=1, theta=0.3, **options):
    return mf.simulate(
        model, theta, strategy, n, trajectories=trajectories, seed=1, **options
    ).signal


def moments(model, theta, jumps, eta, angles):
    """Return the means of the bins, (channels, n), and of their products, by quantum regression."""
    (generator, L, state, trace), dt = master_equation(model, theta), model.dt
    one, flow, (channels, n) = np.eye(len(L[0])), expm(generator * dt), angles.shape
    means, products = np.zeros((channels, n)), np.zeros((channels, n, channels, n))
    earlier = {}
    for j in range(n):
        seen = np.sqrt(eta)[:, None, None] * np.exp(-1j * angles[:, j, None, None]) * L[jumps]
        C = [(sandwich(x, one) + sandwich(one, x)) / dt for x in seen]
        once = [ordered_integral(generator, [x], dt) for x in C]
        for a in range(channels):
            means[a, j] = (trace @ once[a] @ state).real
            for b in range(channels):
                twice = ordered_integral(generator, [C[b], C[a]], dt)
                products[a, j, b, j] = (trace @ twice @ state).real + (a == b) / (2 * dt)
            for (b, i), x in earlier.items():
                products[a, j, b, i] = (trace @ once[a] @ x).real
        earlier = {key: flow @ x for key, x in earlier.items()}
        earlier |= {(a, j): once[a] @ state for a in range(channels)}
        state = flow @ state
    return means, products + products.transpose(2, 3, 0, 1)


def assert_moments(x, means, products):
    assert_means(x, means)
    assert_means(x[:, :, :, None, None] * x[:, None, None], products)


@pytest.mark.parametrize(
    ("d", "strength", "dt", "angles", "runs"),
    [
        (3, 1, 1.0, [[0.4], [2.0]], 5000),
        (4, 1, 0.4, [[0.4], [2.0], [-1.0]], 600),
        (3, 3, 2.0, [[0.4]], 3000),  # a strong signal
        (3, 1, 0.8, TURNING[:, :3], 3000),
        (3, 1, 0.8, TURNING[:1], 3000),
    ],
)
def test_homodyne_bins_follow_quantum_regression(d, strength, dt, angles, runs, path):
    count, n = len(angles), max(len(angles[0]), 3)
    model, eta = (
        random_emitter(d, count, dt, 1, strength=strength),
        np.array([0.9, 0.6, 1])[:count],
    )
    x = signal(
        model.with_efficiency(eta, collection=0.9), mf.Homodyne(angles), n, runs // FEWER[path]
    )
    angles = np.broadcast_to(angles, (count, n))
    assert_moments(x, *moments(model, 0.3, np.arange(count), 0.9 * eta, angles))


@pytest.mark.parametrize(("d", "count", "dt", "runs"), [(3, 1, 1.5, 8000), (2, 2, 0.4, 800)])
def test_heterodyne_bins_do_so_too(d, count, dt, runs, path):
    model = random_emitter(d, count, dt, 1)
    x = signal(model.with_efficiency(0.8), mf.Heterodyne(), 2, runs // FEWER[path])
    angles, jumps = np.tile([[0], [np.pi / 2]], (count, 2)), np.repeat(np.arange(count), 2)
    assert_moments(x, *moments(model, 0.3, jumps, np.full(2 * count, 0.4), angles))


@pytest.mark.filterwarnings("ignore:the noise in channel")  # these signals are a grid
def test_each_bin_is_the_quantile_of_its_random_number():
    model = random_emitter(3, 1, 0.5, 1).with_gain(2.0, offset=0.3)
    x = signal(model, mf.Homodyne(0.7), 3)[0, 0]
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def density(signals):
        return np.exp(mf.log_likelihood(model, mf.Currents(signals, 0.5, angles=0.7), 0.3))

    for j in (1, 2):
        half = (x[j] + 25) / 2
        rows = np.column_stack([np.tile(x[:j], (80, 1)), half * (nodes + 1) - 25])
        below = half * weights @ density(rows) / density(x[:j])[0]
        assert below == pytest.approx(uniforms(keys_of(1, range(1)), j)[0], abs=1e-10)


def test_a_strong_readout_has_two_gaussian_peaks(path):
    Z = np.diag([1.0, -1])
    model = mf.Model.from_lindblad(0 * Z, [5 * Z], 2, initial=[0.6, 0.8])
    x = signal(model, mf.Homodyne(), 2, 1000)[:, 0]
    assert (np.sign(x[:, 0]) == np.sign(x[:, 1])).all()
    noise = np.sqrt(2) * (x[:, 1] - 10 * np.sign(x[:, 0]))
    assert_means(np.column_stack([x[:, 0] > 0, noise, noise**2, noise**4]), [0.36, 0, 1, 3])


@pytest.mark.parametrize("strategy", [mf.Homodyne(0.4), mf.Homodyne(TURNING[0]), mf.Heterodyne()])
def test_a_large_system_is_drawn_like_a_small_one(strategy, monkeypatch):
    """In bins this narrow a ket stays pure, so both find the same quantiles."""
    model = random_emitter(3, 1, 1e-4).with_initial([0.6, 0, 0.8j]).with_gain(-0.02, offset=0.5)
    small = signal(model, strategy, 9)
    monkeypatch.setattr(diffusion, "TABULATED", (0,))
    np.testing.assert_allclose(signal(model, strategy, 9), small, rtol=0, atol=1e-8)


def test_six_channels_are_drawn_alike_from_tables_and_without(monkeypatch):
    model = random_emitter(2, 3, 1e-5).with_initial([0.6, 0.8j])
    tabulated = signal(model, mf.Heterodyne(), 2)
    monkeypatch.setattr(diffusion, "TABULATED", (0,))
    np.testing.assert_allclose(signal(model, mf.Heterodyne(), 2), tabulated, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("d", "band"), [(8, None), (9, None), (12, 1)])
def test_wide_bins_follow_quantum_regression_on_both_sides_of_the_largest_table(d, band):
    model, theta = random_lindblad(d, 1, 1, band=band, dt=0.6), [0.7, 1.2]
    x = signal(model.with_efficiency(0.8), mf.Homodyne(0.4), 2, 1500, theta)
    assert_moments(x, *moments(model, theta, [0], np.array([0.8]), np.full((1, 2), 0.4)))


@pytest.mark.filterwarnings("ignore:the noise in channel")  # these signals are a grid
def test_kets_have_the_exact_density_though_the_field_changes_within_a_bin(monkeypatch):
    """Many of these bins have a click in some other mode than the flat one."""
    monkeypatch.setattr(diffusion, "TABULATED", (0,))
    model = mf.models.driven_atom(dt=1.5).with_initial([0.6, 0.8j])
    x = signal(model, mf.Homodyne(1.0), 2, 10_000, theta=4.0)[:, 0]
    edges, (nodes, weights) = np.array([-6, -1, 0, 1, 6]), np.polynomial.legendre.leggauss(24)
    halves = np.diff(edges)[:, None] / 2
    points, weights = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    pairs = np.stack(np.meshgrid(points, points, indexing="ij"), axis=2).reshape(-1, 2)
    logs = mf.log_likelihood(model, mf.Currents(pairs, 1.5, angles=1), 4.0)
    masses = (np.exp(logs) * np.outer(weights, weights).ravel()).reshape(4, 24, 4, 24)
    cells = np.digitize(x, edges[1:-1]) @ [4, 1]
    assert_means(cells[:, None] == np.arange(16), masses.sum(axis=(1, 3)).ravel())


def test_a_bright_beam_only_shifts_the_signal_of_kets(monkeypatch):
    monkeypatch.setattr(diffusion, "TABULATED", (0,))
    lower, atom = np.array([[0, 1], [0, 0]]), mf.models.driven_atom(dt=0.5)
    H = atom.lindblad(2.0)[0] + 25j * (lower.T - lower) + 1e3 * np.eye(2)
    bright = mf.Model.from_lindblad(H, [lower + 50 * np.eye(2)], 0.5)
    expected = signal(atom, mf.Homodyne(1.0), 9, theta=2.0) + 100 * np.cos(1)
    np.testing.assert_allclose(signal(bright, mf.Homodyne(1.0), 9), expected, rtol=0, atol=1e-8)


def test_a_large_system_with_a_strong_signal_is_split(monkeypatch):
    monkeypatch.setattr(diffusion, "TABULATED", (0,))
    Z = np.diag([1.0, -1])
    model = mf.Model.from_lindblad(0 * Z, [3 * Z], 1, initial=[0.6, 0.8])
    x = signal(model, mf.Homodyne(), 2, 6)[:, 0]
    assert set(np.sign(x[:, 0])) == {1, -1}
    assert np.abs(x - 6 * np.sign(x[:, :1])).max() < 4


def test_a_cavity_of_40_levels_gives_its_field_and_white_noise():
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    model = mf.Model.from_lindblad(lambda t: t * (a + a.T), [a], 0.25)
    x = signal(model, mf.Homodyne(-np.pi / 2), 8, theta=1.5)[0, 0]
    field = [quad(lambda t: 3 * (1 - np.exp(-t / 2)), j / 4, (j + 1) / 4)[0] * 4 for j in range(8)]
    dynamics, angles = dynamics_at(model, 1.5, continuous=True), np.array([[-np.pi / 2]])
    parts = Unravelled(dynamics, 0.25, np.arange(1), angles).parts
    normal = ndtri([uniforms(keys_of(1, range(1)), j)[0] for j in range(8 * parts)])
    noise = normal.reshape(8, parts).mean(axis=1) * np.sqrt(parts / 0.25)
    np.testing.assert_allclose(x - noise, 2 * np.array(field), atol=1e-8)


def test_the_mean_score_is_zero_for_everything_that_can_vary(path):
    model = random_emitter(3, 2, 0.3, 1, strength=0.8).with_efficiency(lambda t: [t[1], 0.6])
    model = model.with_gain(lambda t: [t[2], -3], offset=lambda t: t[3]).with_initial("stationary")
    theta, steps = np.array([0.3, 0.8, 2.0, 0.4]), 1e-5 * np.eye(4)
    currents = mf.simulate(model, theta, mf.Homodyne([0.4, 1.0]), 4, trajectories=1500, seed=1)
    logs = mf.log_likelihood(model, currents, [*theta + steps, *theta - steps])
    assert_means(logs[:, :4] - logs[:, 4:], 0)


def test_si_units_give_the_same_signal(path):
    def scaled(unit):
        model = mf.models.driven_atom(gamma=unit, dt=0.5 / unit).with_efficiency(0.7)
        return signal(model, mf.Heterodyne(), 30, theta=2 * unit) / np.sqrt(unit)

    np.testing.assert_allclose(scaled(3.8e7), scaled(1), atol=1e-8)


def test_a_run_depends_on_the_seed_and_its_number_alone(path):
    model = random_emitter(3, 1, 3)
    many = mf.simulate(model, 0.3, mf.Heterodyne(), 10, trajectories=23, seed=1, threads=3)
    assert (many.seed, many.dt, many.heterodyne) == (1, 3, True)
    assert len(np.unique(many.signal)) == many.signal.size
    np.testing.assert_array_equal(signal(model, mf.Heterodyne(), 10, 5, threads=1), many.signal[:5])


@pytest.mark.parametrize(
    ("model", "strategy", "n", "message"),
    [
        (mf.models.decay_qubit(), mf.Homodyne(), 5, "Homodyne needs a continuous-time model"),
        (mf.models.driven_atom(dt=None), mf.Heterodyne(), 5, "Heterodyne needs the model's dt"),
        (mf.models.driven_atom().with_dead_time(1), mf.Homodyne(), 5, "dead time cannot be used"),
        (mf.Model.from_lindblad(np.eye(2), None, 1), mf.Homodyne(), 5, "needs an observed jump"),
        (mf.models.driven_atom(), mf.Homodyne([0, 1]), 5, r"angle must .* got shape \(2,\)"),
        (random_emitter(2, 2, 1), mf.Homodyne([0, 1]), 2, "to say which"),
        (mf.models.driven_atom(gamma=1e9, dt=1), mf.Homodyne(), 5, "in the same units"),
        (random_emitter(12, 1, 1e9), mf.Homodyne(), 5, "in the same units"),
        (mf.models.driven_atom(), mf.Homodyne(), 10**12, "is too large"),
    ],
)
def test_an_unsuited_request_is_refused(model, strategy, n, message):
    with pytest.raises(ValueError, match=message):
        signal(model, strategy, n)
