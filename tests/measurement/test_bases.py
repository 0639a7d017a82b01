import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.kernels.batched.conditions import balanced_basis
from tests.dense import random_state


def diagonal(basis, matrix):
    return np.diag(basis.conj().T @ matrix @ basis)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("size", [0, 1e-150, 1, 1e150])
@pytest.mark.parametrize("rank", [1, 2, 9])
def test_balanced_basis_meets_both_conditions(k, size, rank):
    rho = random_state(k, 1, rank)
    m = 1j * (random_state(k, 2, k) - random_state(k, 3, 1))
    basis = balanced_basis(rho, size * m)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(k), atol=1e-14)
    np.testing.assert_allclose(diagonal(basis, rho), 1 / k, atol=1e-14)
    np.testing.assert_allclose(diagonal(basis, bool(size) * m), 0, atol=1e-14)


@pytest.mark.parametrize("weights", [[1, 0, 0, 0], [1, 1, 1, 1], [0, 1, 0, 1], [1, 2, 1, 0]])
def test_balanced_basis_of_commuting_matrices(weights):
    rho, m = np.diag(weights) / sum(weights), 1j * np.diag([0, 2, -1, -1])
    basis = balanced_basis(rho, m)
    np.testing.assert_allclose(diagonal(basis, rho), 1 / 4, atol=1e-14)
    np.testing.assert_allclose(diagonal(basis, m), 0, atol=1e-14)


def test_homodyne_mixes_one_channel_with_the_vacuum():
    w = np.exp(0.7j) / np.sqrt(2)
    expected = [[0.5**0.5, 0, 0.5**0.5], [0, 1, 0], [w, 0, -w]]
    np.testing.assert_allclose(mf.bases.homodyne(0.7, 3, channel=2), expected)
    with pytest.raises(ValueError, match="channel must be in the range 1 to 1"):
        mf.bases.homodyne(channel=2)


def test_a_local_oscillator_displaces_the_jump():
    """A click is the jump L + β, for α = β √dt, and the laser alone clicks at the rate |β|²."""
    dt, beta, lower = 1e-8, 0.7 - 0.4j, np.array([[0, 1], [0, 0]])
    K = mf.Model.from_lindblad(lambda w: w * lower.T @ lower, [2 * lower.T, lower], dt).kraus(1.0)
    basis = mf.bases.local_oscillator(beta * dt**0.5, 3, channel=2)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(3), atol=1e-15)
    click = np.tensordot(basis[:, 2].conj(), K, 1) / dt**0.5
    np.testing.assert_allclose(click, lower + beta * np.eye(2), atol=1e-6)
    with pytest.raises(ValueError, match="amplitude must be a single number"):
        mf.bases.local_oscillator([0.1, 0.2])
