import tracemalloc

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.stationary import fixed_point, schmidt_form
from mpsfilter.dynamics.transfer import overlap, remove_drift, transfer, transfer_matrix
from tests import dense


def direct_sum(first, second):
    k, a, b = len(first), first.shape[1], second.shape[1]
    K = np.zeros((k, a + b, a + b), complex)
    K[:, :a, :a], K[:, a:, a:] = first, second
    return K


def rotated(K, seed=0):
    U = dense.random_unitary(K.shape[1], seed)
    return U @ K @ U.conj().T


def ladder(d, up, down):
    """A walk on d levels, whose stationary weights are proportional to (up / down)ⁿ."""
    rise, fall = np.sqrt(up) * np.eye(d, k=-1), np.sqrt(down) * np.eye(d, k=1)
    stay = np.sqrt(1 - np.diag(rise.T @ rise + fall.T @ fall))
    return np.array([np.diag(stay), rise, fall], complex)


def test_transfer_map_and_drift():
    K, dK = dense.random_tangent(3, 4, seed=0)
    rho = dense.random_state(3, seed=1, rank=2)
    np.testing.assert_allclose(transfer_matrix(K), dense.superoperator(K), atol=1e-15)
    np.testing.assert_allclose(transfer(K, rho).ravel(), dense.superoperator(K) @ rho.ravel())
    assert abs(np.trace(rho @ overlap(K, dK))) > 0.01
    assert abs(np.trace(rho @ overlap(K, remove_drift(K, dK, rho)))) < 1e-15


@pytest.mark.parametrize(("d", "k"), [(1, 2), (2, 3), (3, 2), (5, 4)])
def test_matches_the_leading_eigenvector(d, k):
    model = mf.models.random(d, k, seed=d)
    expected = dense.stationary(model.kraus(0.3))
    np.testing.assert_allclose(mf.stationary_state(model, 0.3), expected, atol=1e-13)


def test_large_dense_model_matches_iteration():
    K, _ = dense.random_tangent(40, 3, seed=2)
    rho = np.eye(40) / 40
    for _ in range(100):
        rho = sum(operator @ rho @ operator.conj().T for operator in K)
    np.testing.assert_allclose(fixed_point(K), rho, atol=1e-13)


@pytest.mark.parametrize(("d", "turned"), [(4, True), (30, False), (26, True)])
@pytest.mark.parametrize("rate", [0.1, 1e-6])
def test_slow_chains_with_each_solver(d, turned, rate):
    weights = 0.3 ** np.arange(d)
    K, expected = ladder(d, 0.3 * rate, rate), np.diag(weights / weights.sum())[None]
    if turned:
        K, expected = rotated(K), rotated(expected)
    np.testing.assert_allclose(fixed_point(K), expected[0], atol=1e-14 / rate)


def test_large_maser_satisfies_detailed_balance_in_little_memory():
    pump, thermal, theta, n = 100.0, 0.15, 0.2, np.arange(1, 200)
    model = mf.models.atom_maser(200, pump=pump, thermal=thermal, dt=1e-7)
    ratios = (pump * np.sin(theta * np.sqrt(n)) ** 2 + thermal * n) / ((thermal + 1) * n)
    weights = np.cumprod([1, *ratios])
    tracemalloc.start()
    rho = mf.stationary_state(model, theta)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(rho, np.diag(weights / weights.sum()), atol=1e-5)  # O(dt)
    assert peak < 3e8


def test_periodic_chain_gives_the_average_over_a_period():
    K = np.array([np.outer(np.eye(3)[(j + 1) % 3], np.eye(3)[j]) for j in range(3)], complex)
    np.testing.assert_allclose(fixed_point(K), np.eye(3) / 3, atol=1e-15)


DEPHASING = np.array([np.sqrt(0.7) * np.eye(2), np.sqrt(0.3) * np.diag([1, -1])], complex)
TWO_BLOCKS = direct_sum(dense.random_tangent(12, 3, 0)[0], dense.random_tangent(15, 3, 1)[0])
MANY = {
    "dephasing": DEPHASING,
    "turned dephasing": rotated(DEPHASING),
    "identity": rotated(np.array([np.eye(2), np.eye(2)]) / np.sqrt(2)),
    "unitary": dense.random_unitary(3, 0)[None],
    "noiseless subsystem": rotated(np.kron(dense.random_tangent(2, 3, 0)[0], np.eye(2))),
    "large and dense": rotated(TWO_BLOCKS),
    "large and sparse": direct_sum(ladder(15, 0.1, 0.3), ladder(20, 0.2, 0.3)),
    "large and diagonal": np.kron(DEPHASING, np.eye(15)),
    "lost in rounding": rotated(ladder(3, 1e-15, 2e-15)),
}


@pytest.mark.parametrize("name", MANY)
def test_many_stationary_states_are_refused(name):
    model = mf.Model.from_kraus(lambda theta: MANY[name])
    for function in (mf.stationary_state, mf.qfi_rate, mf.Absorber):
        with pytest.raises(ValueError, match="many stationary states"):
            function(model, 0.0)


def test_unobserved_channels_count():
    K, _ = dense.random_tangent(3, 4, seed=5)
    model = mf.Model.from_kraus(lambda theta: K[:2], unobserved=lambda theta: K[2:])
    np.testing.assert_allclose(mf.stationary_state(model, 0), dense.stationary(K), atol=1e-13)


def test_schmidt_coefficients_are_resolved_far_below_the_root_of_rounding():
    _, s = schmidt_form(Generator.of_chain(rotated(ladder(5, 0.5e-7, 0.5))))
    expected = np.sqrt(1e-7 ** np.arange(4) * (1 - 1e-7))  # the fifth is negligible
    np.testing.assert_allclose(s, expected, rtol=1e-8, atol=1e-14)


def test_needs_a_model():
    with pytest.raises(TypeError, match="model must be a Model"):
        mf.stationary_state(DEPHASING, 0.0)
