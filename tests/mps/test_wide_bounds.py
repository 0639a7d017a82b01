"""Fits whose bounds span so many standard errors that they are first narrowed to windows."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.mps import estimates, probabilities, sampling, source
from mpsfilter.mps.ruler import state_ruler
from tests.mps.states import gaussian, ghz, regauged, spins_of, turned

SITES, STEEP = 60, estimates.STEEP
#: What θ is to the sites of a chain, and to its first three.
SHAPES = {
    "one peak": (lambda t: t, lambda t: t),
    "aliases": (lambda t: 1.5 * np.sin(2.5 * t), lambda t: 0 * t),
    "near aliases": (lambda t: 1.5 * np.cos(2.5 * t + 1), lambda t: t),
    "close aliases": (lambda t: 2 * (t - 0.2) ** 2, lambda t: t),
    "a steep step": (lambda t: 0.3 * t + np.tanh(60 * (t - 0.33)), lambda t: t),
}


def chain(shape, seed=0, n=SITES):
    """Return a random complex family. An array of θ makes a last axis on each tensor."""
    A, B = gaussian(np.random.default_rng(seed), 2, n, 2, 3, 2)

    def family(theta):
        angles = [SHAPES[shape][1](theta)] * 3 + [SHAPES[shape][0](theta)] * (n - 3)
        cos, sin = np.cos(angles), np.sin(angles)
        first, *middle, last = np.einsum("naib,n...->naib...", A, cos) + np.einsum(
            "naib,n...->naib...", B, sin
        )
        return [first[:1], *middle, last[:, :, :1]]

    return family


def on_grid(family, records, grid):
    """Return the log-likelihoods (records, θ), by a contraction of the test's own."""
    left, gram = np.ones((len(grid), len(records), 1)), np.ones((len(grid), 1, 1))
    for tensor, vectors in zip(family(grid), records.vectors, strict=True):
        sites = tensor.transpose(1, 3, 0, 2)
        left = sum(
            bra[:, None] * (left @ A) for bra, A in zip(vectors.T.conj(), sites, strict=True)
        )
        gram = sum(A.conj().swapaxes(1, 2) @ gram @ A for A in sites)
        size = np.abs(gram).max(axis=(1, 2), keepdims=True)
        left, gram = left / np.sqrt(size), gram / size
    return 2 * np.log(np.abs(left[:, :, 0].T))


def joined(*parts):
    vectors = tuple(map(np.concatenate, zip(*(part.vectors for part in parts), strict=True)))
    return mf.MPSRecords(np.concatenate([part.outcomes for part in parts]), vectors)


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    """Narrow the bounds even of short chains."""
    monkeypatch.setattr(estimates, "STEEP", 5)


@pytest.mark.parametrize(("shape", "seed"), [*((x, len(x)) for x in SHAPES), ("a steep step", 22)])
def test_peaks_and_rivals_are_those_of_a_fine_grid(shape, seed):
    family, bounds = chain(shape, seed), (-1.3, 1.2)
    experiment = mf.MPSExperiment(family, 0.34)
    records = joined(*(experiment.simulate(t, trajectories=5, seed=1) for t in (0.34, 0.3, 0.6)))
    grid = np.union1d(np.linspace(*bounds, 900), np.linspace(0.28, 0.38, 500))
    values, fit = on_grid(family, records, grid), experiment.mle(records, bounds)
    heights = on_grid(family, records, fit.theta).diagonal()
    np.testing.assert_allclose(fit.log_likelihood, heights, atol=1e-7)
    assert (heights > values.max(axis=1) - 1e-8).all()
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    peaks = np.where((values >= padded[:, :-2]) & (values > padded[:, 2:]), values, -np.inf)
    second = heights - np.sort(peaks, axis=1)[:, -2]
    clear = np.abs(second - 2) > 0.2
    np.testing.assert_array_equal(fit.rival[clear], second[clear] < 2)
    assert fit.rival.any() or "aliases" not in shape
    assert not fit.flat.any()


def test_records_far_from_the_pilots_and_beyond_the_bounds():
    experiment, bounds, n = mf.MPSExperiment(partial(turned, n=200), 0.0), (-1.2, 1.0), 200
    counts = {0.0: 32, -0.7: 4, 0.4: 4, 1.3: 4}
    records = joined(*(experiment.simulate(t, trajectories=m, seed=2) for t, m in counts.items()))
    fit, spins = experiment.mle(records, bounds), spins_of(records)
    theta = np.arcsin(spins.clip(-1, 1)).clip(*bounds)
    np.testing.assert_allclose(fit.theta, theta, atol=1e-6)
    information = n * (1 - spins * np.sin(theta)) / np.cos(theta) ** 2
    np.testing.assert_allclose(fit.observed_information, information, rtol=1e-3)
    assert fit.on_bound.tolist() == [False] * 40 + [True] * 4
    assert not (fit.rival | fit.flat).any()


def test_the_work_for_each_site_does_not_grow_with_the_length(monkeypatch):
    contract, counts = source.log_probabilities, []

    def counted(*given):
        values = contract(*given)
        counts[-1] += [0, values.size]
        return values

    def family(n, theta):
        counts[-1] += [1, 0]
        return mf.output_mps(mf.models.decay_qubit(), theta, n)

    monkeypatch.setattr(estimates, "STEEP", STEEP)
    monkeypatch.setattr(source, "log_probabilities", counted)
    for n in (400, 4000):
        counts.append(np.zeros(2))
        experiment = mf.MPSExperiment(partial(family, n), 0.1)
        experiment.mle(experiment.simulate(0.1, trajectories=32, seed=1), (-0.1, 0.3))
    calls, contractions = counts[1] / counts[0]
    assert contractions < 1
    assert calls < 1.5  # and not √10


def test_a_study_is_mle_on_simulate_whatever_the_chunks(monkeypatch):
    experiment, bounds = mf.MPSExperiment(chain("near aliases"), 0.34), (-1.3, 1.2)
    fit = experiment.mle(experiment.simulate(0.4, trajectories=70, seed=3), bounds, threads=1)
    monkeypatch.setattr(
        sampling, "split", lambda rows, *_: (rows[i : i + 23] for i in range(0, len(rows), 23))
    )
    study = experiment.study(0.4, bounds=bounds, trajectories=70, seed=3, threads=3)
    for name, values in vars(fit).items():
        np.testing.assert_array_equal(getattr(study.fit, name), values, name)


def test_a_study_in_windows_runs_in_other_processes():
    experiment, options = mf.MPSExperiment(turned, 0.0), {"trajectories": 40, "seed": 0}
    with ProcessPoolExecutor(1) as pool:
        here, there = (
            experiment.study(0.1, bounds=(-1.5, 1.5), executor=x, **options) for x in (None, pool)
        )
    np.testing.assert_array_equal(here.estimates, there.estimates)


def test_a_noisy_family_whose_gauge_and_phase_jump():
    rng, clean, level = np.random.default_rng(0), chain("one peak"), 0.0

    def family(theta):
        tensors = [A + level * gaussian(rng, *A.shape) for A in clean(2 * theta)]
        first = regauged(tensors[:6], rng, padding=int(rng.integers(3)))
        return [*first, *tensors[6:-1], gaussian(rng) * tensors[-1]]

    experiment = mf.MPSExperiment(family, 0.0)
    records = experiment.simulate(0.02, trajectories=10, seed=4)
    exact = experiment.mle(records, (-0.7, 0.7))
    level = 1e-6
    fit = experiment.mle(records, (-0.7, 0.7))
    assert (np.abs(fit.theta - exact.theta) < 1e-3 * exact.stderr).all()
    np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=0.01)
    level = 5e-4
    with pytest.warns(RuntimeWarning, match="noisy or not smooth") as caught:
        fit = experiment.mle(records, (-0.7, 0.7))
    assert len(caught) == 1
    assert (np.abs(fit.theta - exact.theta) < 0.3 * exact.stderr).all()


def test_records_that_are_sharper_or_flatter_than_the_qfi_says():
    """Two rare branches hide from the QFI. In one a site turns fast, and in the other none does."""

    def family(theta):
        site, last = np.zeros((3, 2, 3), complex), np.ones((3, 2, 1), complex)
        site[range(3), :, range(3)] = [[1, np.exp(1j * theta)]] * 2 + [[1, 1]]
        last[1, 1] = np.exp(150j * theta)
        return [np.diag([1, 1e-5, 1e-5])[None], *[site] * SITES, last]

    first = np.eye(3)[[0] * 32 + [1, 2]]
    units = [np.tile([1, 1j * (-1) ** j], (34, 1)) / 2**0.5 for j in range(SITES)]
    last = np.tile([1, np.exp(0.9j)], (34, 1)) / 2**0.5
    records = mf.MPSRecords(np.zeros((34, SITES + 2), int), (first, *units, last))
    fit = mf.MPSExperiment(family, 0.0).mle(records, (-1.3, 1.2))
    assert fit.rival.tolist() == [False] * 32 + [True, False]
    assert fit.flat.tolist() == [False] * 33 + [True]
    # The log-likelihood is 60 log cos θ + 2 log cos(75 θ − 0.45).
    assert fit.theta[32] == pytest.approx(0.006 * 11250 / (11250 + SITES), rel=1e-4)


def test_a_jump_far_from_the_peaks_is_harmless():
    experiment = mf.MPSExperiment(lambda t: turned(t + 0.5 * (t > 0.8)), 0.0)
    records = experiment.simulate(0.0, trajectories=3, seed=0)
    fit = experiment.mle(records, (-1.5, 1.1))
    np.testing.assert_allclose(fit.theta, np.arcsin(spins_of(records)), atol=1e-6)


def test_an_impossible_record_is_named():
    experiment = mf.MPSExperiment(lambda t: [np.eye(2)[:1, :, None], *turned(t)], 0.0)
    records = experiment.simulate(0.0, trajectories=40, seed=0)
    first = np.eye(2)[[0] * 37 + [1, 0, 0]]
    with pytest.raises(ValueError, match="trajectory 37 has probability zero"):
        experiment.mle(mf.MPSRecords(records.outcomes, (first, *records.vectors[1:])), (-1.5, 1.5))


@pytest.mark.parametrize(
    ("family", "length"),
    [
        (turned, 2 * SITES**0.5),
        (lambda t: ghz(20, 40 * t)[0], 1600),
        (lambda t: turned(0.1 * t + 0.5 * np.tanh(400 * (t - 0.4))), 1.2 * SITES**0.5),
        (lambda t: turned(0.0), 0),
    ],
)
def test_the_ruler_measures_the_path_of_the_state(family, length):
    states = probabilities.States(family, tuple(A.shape[1] for A in family(0.0)))
    assert 0.99 * length <= state_ruler(states, (-1, 1), 0).lengths[-1] < 3 * length + 1.1
