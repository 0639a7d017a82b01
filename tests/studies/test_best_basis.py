import dataclasses
import itertools
from functools import cache

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.studies.long_run import LongRun, sampled_rate
from tests import dense
from tests.threads import one_thread  # noqa: F401

PAPER = mf.models.decay_qubit()


def linear_model(K, dK, **keywords):
    """Return a model with these operators and derivatives at θ = 0."""

    def kraus(theta):
        left, _, right = np.linalg.svd(np.concatenate(K + theta * dK), full_matrices=False)
        return (left @ right).reshape(K.shape)

    return mf.Model.from_kraus(kraus, **keywords)


def dark_model(d, k, seed):
    """Return a generic complex chain whose stationary state at θ = 0 is pure, and starts there."""
    V = dense.random_tangent(d, k, seed)[0].reshape(k * d, d)
    V[:, 0] = np.kron(dense.random_state(k, seed), np.eye(d)[0])
    V, U = np.linalg.qr(V)[0], dense.random_unitary(d, seed + 1)
    G = dense.random_state(k * d, seed + 2, rank=k * d) * k * d
    K, dK = (U @ X.reshape(k, d, d) @ U.conj().T for X in (V, 1j * G @ V))
    return linear_model(K, dK, initial=U[:, 0])


def summed_information(model, theta, basis, n):
    """Return the CFI of 0 … n steps, as a sum over all records of density matrices."""
    A, dA = (
        np.einsum("ie,lij,mjab->elmab", basis.conj(), model.detector, X)[:, :, :, None]
        for X in (model.branches(theta), model.branch_derivative(theta))
    )

    def step(left, rho):
        terms = (left @ rho @ A.conj().swapaxes(-1, -2)).sum(axis=(1, 2))
        return terms.reshape(-1, *rho.shape[1:])

    rho = np.outer(model.initial, model.initial.conj())[None]
    half, values = 0 * rho, [0.0]
    for _ in range(n):
        rho, half = step(A, rho), step(A, half) + step(dA, rho)
        p, slope = (np.einsum("raa->r", X).real for X in (rho, 2 * half))
        values.append((slope**2 / p).sum())
    return np.array(values)


def confirmed(model, theta, basis, n=2000, trajectories=128):
    options = {"trajectories": trajectories, "seed": 99}
    return sampled_rate(model, theta, mf.Fixed(basis), n // 8, n, **options)


@cache
def searched(model, theta, threads):
    return mf.best_fixed_basis(model, theta, seed=1, effort=0.3, threads=threads)


def gap(best, other):
    """Return how far the best rate is above another, in standard errors."""
    return (best.rate - other.value) / np.hypot(best.stderr, other.stderr)


def test_exact_rate_meets_the_papers_closed_form():
    a = np.sqrt(1 - 0.8)
    assert LongRun(PAPER, 0.0).exact_rate(mf.bases.homodyne())[0] == pytest.approx(4 / (1 - a))


@pytest.mark.parametrize(("d", "k", "seed", "n"), [(2, 3, 11, 10), (3, 2, 136, 15)])
@pytest.mark.parametrize("eta", [1, 0.6])
def test_exact_rate_is_the_slope_of_a_sum_over_all_records(d, k, seed, n, eta):
    """These seeds give chains that relax within the n steps that can be summed."""
    model, basis = dark_model(d, k, seed).with_efficiency(eta), dense.random_unitary(k, 7)
    chain = LongRun(model, 0.0)
    slopes = np.diff(summed_information(model, 0.0, basis, n))
    unsettled = np.ptp(slopes[-4:])
    assert chain.is_pure
    assert unsettled < 0.002 * slopes[-1]
    assert chain.exact_rate(basis)[0] == pytest.approx(slopes[-1], abs=unsettled)


def test_sampled_rate_leaves_out_the_transient():
    model, basis = mf.models.random(2, 3, seed=3), dense.random_unitary(3, 1)
    total = summed_information(model, 0.3, basis, 8)
    rate = sampled_rate(model, 0.3, mf.Fixed(basis), 2, 8, trajectories=100_000, seed=1)
    assert abs(rate.value - (total[8] - total[2]) / 6) < 4 * rate.stderr
    assert abs(rate.value - total[8] / 8) > 8 * rate.stderr


@pytest.mark.parametrize("model", [mf.models.random(4, 3), mf.models.driven_atom(dt=0.01)])
def test_relaxation_time_is_near_that_of_the_spectrum(model):
    distances = np.sort(np.abs(1 - np.linalg.eigvals(dense.superoperator(model.kraus(2.0)))))
    assert LongRun(model, 2.0).relaxation * distances[1] == pytest.approx(1, abs=0.3)


def test_the_papers_model_at_its_dark_point():
    best = mf.best_fixed_basis(PAPER, 0.0, seed=0)
    assert 13.519 <= best.rate < mf.qfi_rate(PAPER, 0.0)
    assert best.stderr == 0
    assert abs(gap(best, confirmed(PAPER, 0.0, best.basis))) < 4


@pytest.mark.parametrize("eta", [1, 0.7])
def test_no_random_basis_beats_the_exact_search(eta):
    model = dark_model(2, 3, seed=1).with_efficiency(eta)
    best, chain = mf.best_fixed_basis(model, 0.0, seed=0), LongRun(model, 0.0)
    rivals = [chain.exact_rate(dense.random_unitary(3, seed))[0] for seed in range(300)]
    assert max(rivals) < best.rate <= mf.qfi_bound(model, 0.0) * (1 + 1e-9)
    assert abs(gap(best, confirmed(model, 0.0, best.basis))) < 4


def test_independent_units_give_their_whole_qfi():
    model = mf.models.random(1, 4, seed=2)
    best = mf.best_fixed_basis(model, 0.3, seed=0)
    assert best.rate == pytest.approx(mf.qfi(model, 0.3, 1), rel=1e-6)


def test_information_in_rare_events_is_passed_over():
    """Counting has more information here, but from one click in 2 × 10⁷ steps."""
    best = mf.best_fixed_basis(PAPER, 1e-4, seed=0, effort=0.3)
    assert min(best.probabilities) > 1e-3
    assert best.rate == pytest.approx(13.519, rel=0.01)
    assert abs(gap(best, confirmed(PAPER, 1e-4, best.basis))) < 4


def test_counting_is_kept_while_its_clicks_can_be_sampled():
    """One click in 250 steps gives about 14.4. Bases with even outcomes give 13.6."""
    best = mf.best_fixed_basis(PAPER, 0.03, seed=1)
    assert best.rate - 3 * best.stderr > 13.7


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (PAPER, 0.2),
        (mf.models.random(2, 3, seed=5), 0.3),
        (mf.models.driven_atom("delta", dt=0.1).with_efficiency(0.8), 1.0),
    ],
)
@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
def test_it_is_no_worse_than_counting_or_homodyne(model, theta):
    best, k = searched(model, theta, 1), model.dims[1]
    settings = itertools.product(np.linspace(0, np.pi, 6, endpoint=False), range(1, k))
    named = [mf.bases.counting(k), *(mf.bases.homodyne(a, k, channel=j) for a, j in settings)]
    assert min(gap(best, confirmed(model, theta, basis, trajectories=64)) for basis in named) > -3
    assert abs(gap(best, confirmed(model, theta, best.basis))) < 4
    records = mf.simulate(model, theta, best.strategy, 20_000, seed=1)
    frequencies = np.bincount(records.outcomes[0]) / 20_000
    assert frequencies == pytest.approx(best.probabilities, abs=0.03)


def test_it_finds_a_hidden_counting_basis():
    """Counting sees a coin of bias cos²θ, which has 4 per step. Here the units are rotated."""
    rotation = dense.random_unitary(2, 5)

    def classical(t):
        c, s = np.cos(t), np.sin(t)
        return np.tensordot(rotation, [[[0, c], [c, 0]], [[s, 0], [0, 1j * s]]], 1)

    best = mf.best_fixed_basis(mf.Model.from_kraus(classical), 0.6, seed=0, effort=0.3)
    assert best.rate == pytest.approx(4, rel=0.01)


def test_a_seed_fixes_the_result_whatever_the_threads():
    first, again = (searched(PAPER, 0.2, threads) for threads in (1, 2))
    assert (first.strategy, first.rate) == (again.strategy, again.rate)


def test_models_with_no_information_or_no_choice():
    constant = mf.Model.from_kraus(lambda t: PAPER.kraus(0.0))
    assert mf.best_fixed_basis(constant, 0.0, seed=0).rate == 0
    blind = mf.best_fixed_basis(PAPER.with_efficiency(0), 0.0, seed=0)
    assert blind.rate == pytest.approx(0, abs=1e-20)
    assert mf.best_fixed_basis(mf.models.random(1, 1), 0.1, seed=0).basis.tolist() == [[1]]


def test_the_result_is_frozen_and_prints():
    best = mf.best_fixed_basis(PAPER, 0.0, seed=0)
    assert "13.5195" in repr(best)
    assert not best.basis.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        best.rate = 0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": "qubit"}, TypeError, "model must be a Model"),
        ({"theta": [0.1, 0.2]}, ValueError, "theta must be a single number"),
        ({"theta": 2.0}, ValueError, "domain"),
        ({"effort": 0}, ValueError, "effort must be positive"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"model": mf.models.driven_atom(dt=1e-7)}, ValueError, "steps to relax"),
        ({"model": mf.models.random(2, 1)}, ValueError, "many stationary states"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        mf.best_fixed_basis(**{"model": PAPER, "theta": 0.2} | change)


def test_rare_clicks_are_counted_or_else_named():
    """The phase is hidden, so counting is the best basis, with 1 / p(1 − p) for each step."""
    model = mf.Model.from_kraus(
        lambda p: [[[0]], [[p**0.5]]], unobserved=lambda p: [[[(1 - p) ** 0.5]]], domain=(0, 1)
    )
    best, rare = (mf.best_fixed_basis(model, p, seed=1) for p in (0.002, 2e-5))
    assert (best.rate, best.passed_over) == (pytest.approx(1 / 0.002 / 0.998), None)
    assert (rare.passed_over, "rare" in repr(rare)) == (pytest.approx(2e-5), True)
    assert mf.best_fixed_basis(model, 2e-5, seed=1, effort=10).rate == pytest.approx(5e4, 1e-4)


@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
def test_it_finds_the_narrow_peak_of_an_oscillator_as_strong_as_the_light():
    atom = mf.models.driven_atom("omega", dt=0.1).with_efficiency(0.9)
    best = mf.best_fixed_basis(atom, 2.0, seed=0, effort=0.2)
    scan = [mf.Fixed(mf.bases.local_oscillator(1j * a)) for a in (0.2, 0.23, 0.26, 0.5, 1)]
    rates = [sampled_rate(atom, 2.0, x, 500, 4000, trajectories=128, seed=1) for x in scan]
    peak = max(rates, key=lambda rate: rate.value)
    assert peak.value > rates[-1].value + 4 * peak.stderr
    assert best.rate > peak.value - 3 * np.hypot(best.stderr, peak.stderr)
