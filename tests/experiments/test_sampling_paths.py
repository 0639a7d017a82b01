"""Every way to sample, against dense NumPy and against the others."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.dynamics import parts
from mpsfilter.dynamics.access import lindblad_of
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import parts_of
from mpsfilter.kernels.batched import sampling
from mpsfilter.kernels.random import keys_of, uniforms
from mpsfilter.measurement import lookahead, tuning
from tests.dense import random_state, random_unitary
from tests.plain import leaky

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")


def cavity(d, dt=0.01):
    a, n = np.diag(np.sqrt(np.arange(1, d)), 1), np.arange(d)
    return mf.Model.from_lindblad(lambda x: np.diag(0.1 * n * n) + x * (1j * a - 1j * a.T), [a], dt)


def busy_cavity(d=9):
    """Return a cavity with a dense Hamiltonian, two observed jumps and a hidden one."""
    a, U = np.diag(np.sqrt(np.arange(1, d)), 1), random_unitary(d, 0)
    H = U + U.conj().T
    return mf.Model.from_lindblad(lambda x: x * H, [a, 0.5j * a.T], 0.2, unobserved=[0.2 * a.T @ a])


def scattered():
    """Return tensor products with a shuffled basis, and one row and one operator of zeros."""
    inner, order = mf.models.random(3, 2, 1), np.random.default_rng(0).permutation(12)
    shift, jump = np.diag([0, 0.8, 0.8, 0.8]), np.eye(4, k=1) * 0.6
    shift[0, 0] = 1

    def kraus(theta):
        K = inner.kraus(theta)
        parts = [np.kron(K[0], shift), np.kron(K[1], shift), np.kron(np.eye(3), jump)]
        return np.array([*parts, 0 * parts[0]])[:, order][:, :, order]

    return mf.Model.from_kraus(kraus).with_initial(random_state(12, 1))


MODELS = {
    "dense": mf.models.random(9, 3, 0),
    "one level": mf.models.random(1, 3, 0),
    "banded": cavity(21).with_initial(random_state(21, 0)),
    "scattered": scattered(),
    "factored": busy_cavity().with_efficiency(0.9, [0.8, 0.6]),
    "factored, ideal": busy_cavity().ideal.along(0.1, 2.0),
    "lossy": leaky(5, 3, 2).with_efficiency([0.8, 0.5]),
}


@pytest.fixture
def alone(monkeypatch):
    """Let up to three spare trajectories go one at a time, even if they are short."""
    monkeypatch.setattr(sampling, "WORTHWHILE", 0)


def replayed(model, theta, basis, absorber, n, key):
    """Return the outcomes that dense operators give, with the same random numbers."""

    def drawn(options, draw):
        sums = (abs(options) ** 2).reshape(len(options), -1).sum(axis=1).cumsum()
        way = np.searchsorted(sums, uniforms(key, draw)[0] * sums[-1])
        return way, options[way] / np.linalg.norm(options[way])

    K, k = model.branches(theta), len(basis)
    V, state = (absorber.unitary, absorber.state) if absorber else (np.eye(k), model.initial)
    r, outcomes = len(V) // k, []
    for step in range(n):
        emitted = K @ state.reshape(-1, r)
        _, joint = drawn(np.einsum("tjsi,mias->mjat", V.reshape(r, k, r, k), emitted), 3 * step)
        _, joint = drawn(np.tensordot(model.detector, joint, 1), 3 * step + 1)
        outcome, state = drawn(np.tensordot(basis.conj().T, joint, 1), 3 * step + 2)
        outcomes.append(outcome)
    return outcomes


@pytest.mark.parametrize(
    ("name", "at"),
    [*((name, None) for name in MODELS), ("dense", 0.2), ("lossy", 0.2), ("factored", 0.2)],
)
def test_lanes_and_single_runs_give_the_outcomes_of_dense_operators(name, at, alone):
    model = MODELS[name]
    basis, absorber = random_unitary(model.dims[1], 4), at and mf.Absorber(model, at)
    strategy = mf.Fixed(basis, absorber_at=at)
    records = mf.simulate(model, 0.5, strategy, 400, trajectories=18, seed=3, threads=1)
    for row in (0, 15, 17):
        expected = replayed(model, 0.5, basis, absorber, 400, keys_of(3, range(row, row + 1)))
        assert records.outcomes[row].tolist() == expected


@pytest.mark.parametrize(
    ("model", "strategy"),
    [
        (mf.models.decay_qubit(), mf.Adaptive(0.2, measure_system=True)),
        (MODELS["lossy"], mf.Adaptive(0.2)),
        (MODELS["dense"], mf.Adaptive(0.2, absorber=False)),
        (MODELS["banded"], mf.Adaptive(0.2, absorber=False)),
        (leaky(3, 2, 1).with_efficiency(0.8), mf.Lookahead(0.2)),
    ],
)
def test_a_single_run_has_the_bits_that_it_has_in_a_batch(model, strategy, alone, monkeypatch):
    monkeypatch.setattr(tuning, "_tuned", lambda *_: lookahead.Tuning(0.5, 0.9, np.eye(1)))
    few, many = (
        mf.simulate(model, 0.3, strategy, 500, trajectories=count, seed=1, threads=1)
        for count in (3, 4)
    )
    assert few.vectors.tobytes() == many.vectors[:3].tobytes()
    assert few.outcomes.tobytes() == many.outcomes[:3].tobytes()


@pytest.mark.parametrize("d", [7, 8])
def test_a_step_in_its_factors_leaves_the_same_state(d, monkeypatch):
    """Later stages and the final measurement see whether the last half of U was applied."""
    model = busy_cavity(d).ideal
    assert len(parts_of(model).factored(0.5)[0]) == 2 * (d == 8)
    strategies = [
        mf.Adaptive(0.5, absorber=False, restart=2, measure_system=True),
        mf.TwoStage(mf.Adaptive(0.5), 0.5, (0.1, 1), then=lambda t: mf.Fixed(np.eye(3))),
    ]
    found = [mf.simulate(model, 0.5, x, 6, trajectories=40, seed=1) for x in strategies]
    monkeypatch.setattr(parts, "_FACTORED", 99)
    for records, strategy in zip(found, strategies, strict=True):
        plain = mf.simulate(model, 0.5, strategy, 6, trajectories=40, seed=1)
        np.testing.assert_array_equal(records.outcomes, plain.outcomes)
        np.testing.assert_array_equal(records.final_outcomes, plain.final_outcomes)


def test_a_run_that_is_long_enough_to_go_alone_begins_as_a_shorter_one(monkeypatch):
    monkeypatch.setattr(sampling, "WORTHWHILE", 800)
    run = [mf.models.decay_qubit(), 0.2, mf.Fixed(mf.bases.homodyne())]
    short, long = (mf.simulate(*run, n, seed=1).outcomes for n in (99, 100))
    np.testing.assert_array_equal(short, long[:, :99])


@pytest.mark.parametrize(
    ("model", "theta0"),
    [
        (leaky(4, 3, 1).with_efficiency([0.8, 0.6]), 0.3),
        (cavity(10, 0.1).with_efficiency(0.8), 0.5),
        (mf.models.driven_atom(("omega", "delta"), dt=0.1).with_efficiency(0.7), [2.0, 1.0]),
    ],
)
def test_lookahead_chooses_alike_with_matrices_and_with_sandwiches(model, theta0, monkeypatch):
    chosen = lookahead.Tuning(0.5, 0.9, np.eye(np.size(theta0)))
    monkeypatch.setattr(tuning, "_tuned", lambda *_: chosen)
    model = model.with_initial(random_state(model.dims[0], 1))
    labs = []
    for least in (99, 1):
        monkeypatch.setattr(lookahead, "_SANDWICHED", least)
        labs.append(mf.Experiment(model, mf.Lookahead(theta0)))
        _ = labs[-1].basis
    for outcome in np.random.default_rng(0).integers(model.dims[1], size=12).tolist():
        np.testing.assert_allclose(labs[0].basis, labs[1].basis, atol=1e-7)
        for lab in labs:
            lab.update(outcome)


def test_lookahead_of_a_large_system_samples_in_the_bases_of_a_laboratory(monkeypatch):
    monkeypatch.setattr(tuning, "_tuned", lambda *_: lookahead.Tuning(0.5, 0.9, np.eye(1)))
    model, strategy = mf.models.random(10, 2, 0).with_efficiency(0.8), mf.Lookahead(0.2)
    records = mf.simulate(model, 0.3, strategy, 12, trajectories=5, seed=0)
    lab = mf.Experiment(model, strategy)
    for outcome, vector in zip(records.outcomes[4], records.vectors[4], strict=True):
        np.testing.assert_allclose(lab.basis[:, outcome], vector, atol=1e-7)
        lab.update(outcome)


def test_the_limit_guides_the_solver_of_a_chain_to_its_own_answer():
    model = cavity(26, 0.004)
    K, limit = model.kraus(1.0), Generator(*lindblad_of(model, 1.0))
    rho = Generator.of_chain(K, limit).stationary
    np.testing.assert_allclose((K @ rho @ K.conj().swapaxes(1, 2)).sum(axis=0), rho, atol=1e-14)
    assert abs(rho - limit.stationary).max() > 1e-6


def test_an_absorber_is_remembered_by_its_operators_and_not_by_its_model():
    first = mf.Absorber(mf.models.random(3, 2, 0), 0.2)
    assert mf.Absorber(mf.models.random(3, 2, 0), 0.2).unitary is first.unitary
    other = mf.Absorber(mf.models.random(3, 2, 1), 0.2)
    np.testing.assert_allclose(other.joint.kraus(0.2)[0] @ other.state, other.state, atol=1e-12)
    assert not np.allclose(other.unitary, first.unitary)
