import numpy as np
import pytest
from scipy.linalg import expm

import mpsfilter as mf
from tests import dense

THETA = np.array([0.3, -0.2, 0.1])


def three_parameters(d=3, k=2):
    K, _ = dense.random_tangent(d, k, seed=0)
    generators = np.array([dense.random_state(d * k, seed, rank=2) for seed in range(3)])
    return mf.Model.from_kraus(
        lambda t: (expm(3j * np.tensordot(t, generators, 1)) @ K.reshape(-1, d)).reshape(K.shape),
        initial=dense.random_state(d, seed=4),
    )


def tensor(result):
    return result.matrix + 1j * result.antisymmetric


@pytest.mark.parametrize(("d", "k"), [(3, 2), (2, 3), (6, 2)])
def test_matches_dense_states(d, k):
    model = three_parameters(d, k)
    K = model.kraus(THETA)
    states = [dense.chain_state(K, dK, model.initial, 5) for dK in model.derivative(THETA)]
    psi, slopes = states[0][0].ravel(), np.array([dpsi.ravel() for _, dpsi in states])
    phases = slopes @ psi.conj()
    expected = 4 * (slopes.conj() @ slopes.T - np.outer(phases.conj(), phases))
    result = mf.qfi_matrix(model, THETA, 5)
    np.testing.assert_allclose(tensor(result), expected, atol=1e-11)
    diagonal = [mf.qfi(model.along(THETA, axis), 0, 5) for axis in np.eye(3)]
    np.testing.assert_allclose(np.diag(result), diagonal, rtol=1e-12)
    assert not result.compatible


def test_rate_is_the_slope_of_long_chains():
    model = three_parameters()
    slope = tensor(mf.qfi_matrix(model, THETA, 10**9)) / 1e9
    np.testing.assert_allclose(tensor(mf.qfi_matrix(model, THETA)), slope, atol=1e-7)


def test_continuous_rate_is_the_limit_of_small_steps():
    atom, theta = mf.models.driven_atom(("omega", "delta", "gamma"), dt=1e-6), [2.0, 1.0, 1.0]
    limit = mf.qfi_matrix(atom, theta, continuous=True)
    np.testing.assert_allclose(tensor(mf.qfi_matrix(atom, theta)) / 1e-6, tensor(limit), atol=1e-5)
    np.testing.assert_allclose(limit.matrix.diagonal()[:2], [1.31270, 0.43696], atol=6e-6)


@pytest.mark.parametrize("n", [None, 20])
@pytest.mark.parametrize("quantity", [1, [1.0, -2.0, 0.5]])
def test_model_for_one_quantity(n, quantity):
    result = mf.qfi_matrix(three_parameters(), THETA, n)
    c = np.eye(3)[1] if quantity == 1 else np.array(quantity)
    line = result.model_for(quantity)
    found = mf.qfi_rate(line, 0) if n is None else mf.qfi(line, 0, n)
    assert found == pytest.approx(1 / (c @ np.linalg.solve(result.matrix, c)), rel=1e-9)
    assert c @ result.best_direction(quantity) == pytest.approx(1)


@pytest.mark.parametrize("n", [None, 20])
def test_units_of_the_parameters_do_not_matter(n):
    model, units = three_parameters(), np.array([1e6, 1.0, 1e-6])
    scaled = mf.Model.from_kraus(lambda t: model.kraus(t * units), initial=model.initial)
    plain, result = mf.qfi_matrix(model, THETA, n), mf.qfi_matrix(scaled, THETA / units, n)
    np.testing.assert_allclose(tensor(result) / np.outer(units, units), tensor(plain), atol=1e-8)
    np.testing.assert_allclose(result.best_direction(1) * units, plain.best_direction(1), 1e-7)


@pytest.mark.parametrize("n", [None, 20])
def test_singular_matrix(n):
    paper = mf.models.decay_qubit()
    # Only θ₀ + θ₁ matters, and θ₂ is a phase of the whole state.
    model = mf.Model.from_kraus(lambda t: np.exp(1j * t[2]) * paper.kraus(t[0] + t[1]))
    result = mf.qfi_matrix(model, [0.15, 0.05, 0.3], n)
    assert result.compatible
    for quantity in (0, 2, [1, -1, 0], [1, 1, 1]):
        with pytest.raises(ValueError, match="singular"):
            result.best_direction(quantity)
    assert mf.qfi_rate(result.model_for([1, 1, 0]), 0) == pytest.approx(13.401482289)


def test_real_amplitudes_are_compatible():
    model = mf.Model.from_kraus(lambda t: [np.diag(np.cos(t))[::-1], np.diag(np.sin(t))])
    result = mf.qfi_matrix(model, [0.3, 0.8])
    assert result.compatible
    assert "compatible     yes" in repr(result)


def test_bad_input():
    model = three_parameters()
    with pytest.raises(ValueError, match="theta must be a vector"):
        mf.qfi_matrix(mf.models.decay_qubit(), 0.2)
    with pytest.raises(ValueError, match="needs a continuous-time model"):
        mf.qfi_matrix(model, THETA, 5, continuous=True)
    for quantity in (3, 1.0, [1, 0], [0, 0, 0]):
        with pytest.raises(ValueError, match="quantity must be an index"):
            mf.qfi_matrix(model, THETA).best_direction(quantity)
