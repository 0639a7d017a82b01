"""`Model.from_uniform_mps`."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import block_diag

import mpsfilter as mf
from tests.mps.states import gaussian

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def generic(d, k):
    A, B = gaussian(np.random.default_rng(d), 2, d, k, d)
    return lambda t: A + np.sin(t) * B


def gauged(tensor, jumps=False):
    """Put a tensor in a gauge that is not unitary, and that turns with θ or jumps between calls."""
    rng, d = np.random.default_rng(0), len(tensor(0.0))
    first, second = gaussian(rng, 2, d, d)

    def function(t):
        G = 3 * np.eye(d) + (gaussian(rng, d, d) if jumps else first + t * second) / np.sqrt(d)
        factor = gaussian(rng) if jumps else 1e40 * np.exp((1 + 2j) * t)
        return factor * np.tensordot(np.linalg.inv(G), tensor(t) @ G, 1)

    return function


def transfer(A, B):
    return np.einsum("aib,cid->acbd", A, B.conj()).reshape(len(A) ** 2, -1)


def rate_from_fidelity(tensor, t, h=2e-4):
    """The overlap of the states at t ± h falls by ``F h² / 2`` at each site."""
    pairs = [(t + h, t - h), (t + h, t + h), (t - h, t - h)]
    tops = [abs(np.linalg.eigvals(transfer(*map(tensor, pair)))).max() for pair in pairs]
    return np.log(tops) @ [-2, 1, 1] / h**2


@pytest.mark.parametrize(("d", "k"), [(1, 3), (2, 3), (4, 3), (11, 2)])
@pytest.mark.parametrize("jumps", [False, True])
def test_the_rate_is_that_of_the_fidelity_in_any_gauge(d, k, jumps):
    model = mf.Model.from_uniform_mps(gauged(generic(d, k), jumps))
    assert model.dims == (d, k)
    assert mf.qfi_rate(model, 0.3) == pytest.approx(rate_from_fidelity(generic(d, k), 0.3), 1e-6)


@pytest.mark.parametrize("jumps", [False, True])
def test_the_units_are_sites_of_the_infinite_state(jumps):
    tensor = generic(2, 3)
    model = mf.Model.from_uniform_mps(gauged(tensor, jumps))
    basis = np.linalg.qr(gaussian(np.random.default_rng(1), 3, 3))[0]
    records = mf.simulate(model, 0.3, mf.Fixed(basis), 4, trajectories=3, seed=1)
    for t in (0.3, -1.0, 2.0):
        A = tensor(t)
        values, vectors = np.linalg.eig(transfer(A, A))
        top, turned = abs(values).argmax(), np.einsum("ie,aib->eab", basis.conj(), A)
        for outcomes, found in zip(
            records.outcomes, mf.log_likelihood(model, records, t), strict=True
        ):
            word = reduce(np.matmul, turned[outcomes])
            weight = np.linalg.inv(vectors)[top] @ np.kron(word, word.conj()) @ vectors[:, top]
            assert found == pytest.approx(np.log(abs(weight / values[top] ** 4)), abs=1e-10)


@pytest.mark.parametrize("jumps", [False, True])
def test_the_filter_attains_the_rate(jumps):
    model = mf.Model.from_uniform_mps(gauged(generic(2, 3), jumps))
    short, long = (mf.cfi(model, 0.3, mf.Adaptive(0.3), n, seed=1) for n in (30, 230))
    rate, error = rate_from_fidelity(generic(2, 3), 0.3), np.hypot(short.stderr, long.stderr)
    assert abs(long.value - short.value - 200 * rate) < 4 * error + 1e-3 * rate


def test_the_aklt_state_with_its_equal_schmidt_values():
    """A turn about z leaves it alone, and weighting one Pauli matrix has the classical QFI."""

    def tensor(turn, weight):
        c, s = np.cos(turn), np.sin(turn)
        return np.einsum("ij,jab->aib", [[c, s, 0], [-s, c, 0], [0, 0, weight]], PAULI)

    model = mf.Model.from_uniform_mps(
        tensor, parameters=("weight", "turn"), domain={"weight": (0, 9)}
    )
    np.testing.assert_allclose(mf.qfi_matrix(model, [1, 0.4]), np.diag([8 / 9, 0]), atol=1e-9)
    assert mf.qfi_rate(model.fix(turn=0.4), {"weight": 1}) == pytest.approx(8 / 9)
    with pytest.raises(ValueError, match="outside the model's domain"):
        model.kraus([-1, 0])


def test_a_canonical_tensor_keeps_its_basis():
    plain = mf.models.random(3, 2, seed=1)
    model = mf.Model.from_uniform_mps(lambda t: plain.kraus(t).transpose(2, 0, 1), initial=None)
    np.testing.assert_allclose(model.kraus(0.3), plain.kraus(0.3), atol=1e-13)
    assert mf.qfi(model, 0.3, 5) == pytest.approx(mf.qfi(plain, 0.3, 5), rel=1e-9)


def test_a_gauge_whose_square_is_lost_in_rounding():
    tensor, scales = generic(3, 2), np.array([1, 1e4, 1e9])
    model = mf.Model.from_uniform_mps(lambda t: tensor(t) * scales / scales[:, None, None])
    assert mf.qfi_rate(model, 0.3) == pytest.approx(rate_from_fidelity(tensor, 0.3), rel=1e-6)


def blocks(*parts):
    return np.stack([block_diag(*(part[:, i] for part in parts)) for i in range(2)], axis=1)


SMALL, LARGE, UP = generic(2, 2)(0), generic(6, 2)(0), np.array([[0, 1], [0, 0]])
UNITARY = np.linalg.qr(generic(12, 1)(0)[:, 0])[0]


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (np.stack([np.diag([1, 0]), np.diag([0, 1])], axis=1), "several leading"),  # GHZ
        (np.stack([UP, UP.T], axis=1), "periodic"),  # Néel
        (np.stack([np.eye(2), UP], axis=1), "several leading"),  # W
        (blocks(SMALL, SMALL), "several leading"),
        (blocks(LARGE, LARGE.conj()), "several leading"),
        (np.stack([UNITARY, UNITARY], axis=1), "several leading"),
        (blocks(SMALL, 0 * SMALL), "all of its bond"),
        (blocks(LARGE, 0.99 * LARGE), "all of its bond"),
        (0 * SMALL, "vanishes"),
    ],
)
def test_a_tensor_that_is_not_injective(tensor, message):
    for function in (lambda t: tensor, gauged(lambda t: tensor)):
        with pytest.raises(ValueError, match=f"not injective at θ = 0.3.*{message}"):
            mf.qfi_rate(mf.Model.from_uniform_mps(function), 0.3)


def test_bad_functions():
    with pytest.raises(TypeError, match="tensor must be a function"):
        mf.Model.from_uniform_mps(SMALL)
    for value, message in [(PAULI, r"\(bond, site, bond\), got \(3, 2, 2\)"), (np.nan, "finite")]:
        with pytest.raises(ValueError, match=message):
            mf.Model.from_uniform_mps(lambda t, value=value: value).kraus(0.3)
