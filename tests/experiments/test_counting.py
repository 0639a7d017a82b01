from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import mpsfilter as mf
from mpsfilter.experiments import counting
from mpsfilter.filtering.counters import CounterInstrument
from mpsfilter.kernels.random import keys_of, uniforms
from tests.moments import (
    assert_means,
    master_equation,
    ordered_integral,
    random_emitter,
)
from tests.watched import after_clicks_of_ket, random_lindblad, sandwich

LOWER, X = np.array([[0, 1.0], [0, 0]]), np.array([[0, 1.0], [1, 0]])


@pytest.fixture(params=["matrices", "kets", "flowing", "both"])
def path(request, monkeypatch):
    """With the last, a run goes over to the table at the first step that has no jump."""
    monkeypatch.setattr(counting, "_KET_COST", np.inf if request.param == "matrices" else 1e-9)
    if request.param in ("flowing", "both"):
        products = 1 if request.param == "both" else 1e9
        monkeypatch.setattr(counting, "_FLOWING", 0)
        monkeypatch.setattr(CounterInstrument, "table_cost", lambda *_: products)
    return request.param


def counted(model, theta, n, trajectories=1, **options):
    return mf.simulate(model, theta, mf.Counting(), n, trajectories=trajectories, seed=1, **options)


def with_clicks(model, theta, eta, dark):
    generator, L, start, trace = master_equation(model, theta)
    one = np.eye(len(start))
    J = [e * sandwich(x, x) + r * one for x, e, r in zip(L, eta, dark, strict=False)]
    return generator, J, start, trace


@pytest.mark.parametrize(
    ("model", "theta", "eta"),
    [
        (mf.models.driven_atom(dt=1), 0.5, [1]),  # an exceptional point
        (mf.models.driven_atom(dt=1), 2.0, [1e-3]),
        (random_emitter(3, 2, 1).with_initial(np.eye(3)[1]), 0.3, [1, 1]),
        (random_emitter(4, 3, 1, unobserved=1), 0.3, [0.9, 0.5, 0.1]),
    ],
)
def test_each_wait_is_the_quantile_of_its_random_number(model, theta, eta, monkeypatch):
    monkeypatch.setattr(counting, "_KET_COST", np.inf)
    clicks = counted(model.with_efficiency(eta), theta, round(40 / max(eta)))
    generator, J, state, trace = with_clicks(model, theta, eta, np.zeros(3))
    waits, keys = np.diff(clicks.times[0], prepend=0)[:8], keys_of(1, range(1))
    assert len(waits) >= 4
    for j, (wait, channel) in enumerate(zip(waits, clicks.channels[0], strict=False)):

        def excess(t, state=state, j=j):
            return (trace @ expm((generator - sum(J)) * t) @ state).real - uniforms(keys, 2 * j)[0]

        assert wait == pytest.approx(brentq(excess, 0, 1e5, xtol=1e-13), rel=1e-9)
        state = J[channel] @ expm((generator - sum(J)) * wait) @ state
        state /= trace @ state


def test_counts_and_their_products_follow_the_master_equation(path):
    model, dark = random_emitter(4, 3, 1.5, unobserved=1), [0.1, 0, 0.3]
    lossy = model.with_efficiency([0.9, 0.5, 1], collection=0.8).with_dark_counts(dark)
    clicks = counted(lossy, 0.3, 2, 4000 if path == "both" else 40_000)
    generator, J, start, trace = with_clicks(model, 0.3, [0.72, 0.4, 0.8], dark)
    counts = np.array([np.bincount(each, minlength=3) for each in clicks.channels])

    def mean(*insertions):
        return (trace @ ordered_integral(generator, insertions, 3) @ start).real

    means = [mean(a) for a in J]
    pairs = np.array([[mean(a, b) for a in J] for b in J])
    assert_means(counts, means)
    assert_means(counts[:, None] * counts[:, :, None], pairs + pairs.T + np.diag(means))


def test_the_second_click_knows_of_the_dead_time(path):
    model, eta, dark, dead = random_emitter(3, 2, 60, unobserved=1), [0.8, 0.6], [0.2, 0], [0.7, 1]
    lossy = model.with_efficiency(eta).with_dark_counts(dark).with_dead_time(dead)
    clicks = counted(lossy, 0.3, 1, 8000 if path in ("matrices", "kets") else 1000)
    generator, J, start, trace = with_clicks(model, 0.3, eta, dark)
    first = np.array([each[0] for each in clicks.channels])
    waits = np.array([each[1] - each[0] for each in clicks.times])
    for c in range(2):
        state = J[c] @ np.linalg.solve(sum(J) - generator, start)
        for t in (0, 0.5, 1.2, 3):
            blind = expm((generator - J[1 - c]) * min(t, dead[c]))
            after = expm((generator - sum(J)) * max(t - dead[c], 0)) @ blind @ state
            assert_means((first == c) & (waits > t), (trace @ after).real)


def test_the_mean_score_is_zero_for_everything_that_can_vary():
    model = random_emitter(3, 2, 2, unobserved=1).with_dead_time([0.4, 0.2])
    model = model.with_efficiency(lambda t: [t[1], 0.6]).with_dark_counts(lambda t: t[2])
    model = model.with_initial(lambda t: np.diag([t[3], 0, 1 - t[3]]))
    theta = np.array([0.3, 0.8, 0.1, 0.4])
    steps = 1e-5 * np.eye(4)
    logs = mf.log_likelihood(
        model, counted(model, theta, 3, 20_000), [*theta + steps, *theta - steps]
    )
    assert_means(logs[:, :4] - logs[:, 4:], 0)


@pytest.mark.parametrize(("d", "flowing"), [(12, np.inf), (60, 0)])
def test_the_first_wait_of_a_ket_is_a_quantile_with_a_table_or_without(d, flowing, monkeypatch):
    monkeypatch.setattr(counting, "_FLOWING", flowing)
    model, theta = random_lindblad(d, 2, 0, strength=2, band=1, dt=0.05), [0.7, 1.2]
    clicks, chances = counted(model, theta, 1, 20), uniforms(keys_of(1, range(20)), 0)
    assert 0 < (clicks.counts > 0).sum() < 20
    for times, chance in zip(clicks.times, chances, strict=True):
        log, _ = after_clicks_of_ket(model, theta, [], [], times[0] if len(times) else 0.05)
        excess = log - np.log(chance)
        assert abs(excess) < 1e-10 if len(times) else excess > 0


def test_a_large_cavity_that_goes_dark_waits_to_the_end():
    a = np.diag(np.sqrt(np.arange(1, 60)), 1)
    model = mf.Model.from_lindblad(a.T @ a, [a], 1e6, initial=np.eye(60)[3])
    assert counted(model, 0, 10_000, 5).counts.tolist() == [3] * 5


def test_a_stationary_start_has_the_stationary_rate_at_any_dt():
    model = mf.models.driven_atom(dt=0.7).with_initial("stationary")
    assert_means(counted(model, 2.0, 1, 50_000).counts, 0.7 * 4 / 9)


def test_a_lossy_cavity_of_40_levels_gives_poisson_counts():
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    model = mf.Model.from_lindblad(lambda t: t * (a + a.T), [a], 1, unobserved=[a])
    counts = counted(model.with_efficiency(0.5), 3.0, 4, 300).counts
    mean = 0.5 * 9 * (4 - 2 * (1 - np.exp(-4)) + (1 - np.exp(-8)) / 2)
    assert_means(np.column_stack([counts, (counts - mean) ** 2]), mean)


@pytest.mark.parametrize("eta", [1, 0.6])
def test_a_system_that_goes_dark_waits_to_the_end(eta):
    model = mf.Model.from_lindblad(np.diag([0, 3.0]), [LOWER], 1e6, initial=[0.6, 0.8])
    clicks = counted(model.with_efficiency(eta), 0, 10_000, 2000)
    assert clicks.counts.max() == 1
    assert_means(clicks.counts, 0.64 * eta)
    assert (clicks.durations == 1e10).all()


@pytest.mark.parametrize(
    "model",
    [
        mf.Model.from_lindblad(X, None, 1),
        mf.Model.from_lindblad(0 * X, None, 1),
        mf.Model.from_lindblad(X, None, 1, unobserved=[LOWER]),
        mf.Model.from_lindblad(X, [0 * LOWER], 1),
        mf.Model.from_lindblad(X, [LOWER], 1).with_efficiency(0),
        mf.Model.from_lindblad(np.eye(20), None, 1, initial=np.eye(20) / 20),
        mf.Model.from_lindblad(np.eye(20), None, 1, unobserved=[np.eye(20)]),
    ],
)
def test_nothing_to_see_gives_runs_without_clicks(model):
    clicks = counted(model, 0, 50, 3)
    assert (clicks.counts.tolist(), clicks.durations.tolist()) == ([0] * 3, [50] * 3)


def test_a_source_with_one_level_is_a_dead_poisson_counter():
    model = mf.Model.from_lindblad(np.zeros((1, 1)), [np.full((1, 1), 2.0)], 1).with_dead_time(0.3)
    waits = np.diff(counted(model, 0, 10_000).times[0])
    assert waits.min() > 0.3
    assert_means(waits, 0.3 + 1 / 4)


def test_si_units_give_the_same_clicks():
    def times(unit):
        model = mf.models.driven_atom(gamma=unit, dt=1 / unit).with_efficiency(0.7)
        model = model.with_dark_counts(0.1 * unit).with_dead_time(0.5 / unit)
        return counted(model, 2 * unit, 60).times[0] * unit

    np.testing.assert_allclose(times(3.8e7), times(1), rtol=1e-9)


@pytest.mark.parametrize("d", [2, 5])
def test_a_run_depends_on_the_seed_and_its_number_alone(d, path, monkeypatch):
    model = random_emitter(d, 2, 1).with_efficiency(0.8).with_dead_time(0.2)
    few = counted(model, 0.3, 30, 5, threads=1)
    monkeypatch.setattr(counting, "_BATCH", 7)
    many = counted(model, 0.3, 30, 23, threads=3)
    assert many.seed == 1
    assert len({tuple(run) for run in many.times}) == 23
    for a, b in zip(few.times + few.channels, many.times[:5] + many.channels[:5], strict=True):
        np.testing.assert_array_equal(a, b)


def test_too_many_clicks_are_refused_early(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=1e9))
    monkeypatch.setattr(counting, "_BATCH", 1000)
    with pytest.raises(MemoryError, match=r"about 4\.\de\+08 clicks is too large"):
        counted(mf.models.driven_atom(dt=1e6), 2.0, 1000)
    with pytest.raises(MemoryError, match="clicks is too large"):
        counted(mf.models.driven_atom(dt=1), 2.0, 1000, 10**6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mf.models.decay_qubit(), "Counting needs a continuous-time model"),
        (mf.models.driven_atom(dt=None), "Counting needs the model's dt"),
        (mf.models.driven_atom().with_gain(2), "gain cannot be used for clicks"),
        (mf.models.driven_atom(dt=1e18), "too long to follow"),
    ],
)
def test_an_unsuited_model_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        counted(model, 0.5, 10)
