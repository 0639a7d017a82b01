import copy

import numpy as np
import pytest

import mpsfilter as mf
from tests.mps.states import SHAPES, as_quimb, dense_qfi, gaussian, ghz, ragged, vector


def every_record(z):
    """Yield the product vector of each record."""
    if z.finished:
        yield np.ones(1)
        return
    for outcome, e in enumerate(z.basis.T):
        branch = copy.copy(z)
        branch.update(outcome)
        yield from (np.kron(e, rest) for rest in every_record(branch))


def assert_optimal(state, psi, dpsi, qfi):
    bras = np.array(list(every_record(mf.ZZJ(state)))).conj()
    np.testing.assert_allclose(bras @ bras.conj().T, np.eye(len(psi)), atol=1e-12)
    a, da = bras @ psi / np.linalg.norm(psi), bras @ dpsi / np.linalg.norm(psi)
    p = np.abs(a) ** 2
    score = 2 * (da / a).real
    np.testing.assert_allclose(p, 1 / len(p), rtol=1e-10)
    assert p @ (score - p @ score) ** 2 == pytest.approx(qfi, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize(("dims", "bonds"), SHAPES)
@pytest.mark.parametrize("drift", [0, 1e4j])
def test_cfi_equals_qfi(dims, bonds, drift):
    psi, dpsi = ragged(dims, bonds, 1), ragged(dims, [bond + 1 for bond in bonds], 2)
    along = as_quimb([drift * psi[0], *psi[1:]])
    total = as_quimb(dpsi) + along if len(dims) > 1 else as_quimb([dpsi[0] + drift * psi[0]])
    psi_vector, dpsi_vector = vector(psi), vector(dpsi)
    qfi = dense_qfi(psi_vector, dpsi_vector)
    assert_optimal(mf.TangentMPS(as_quimb(psi), total), psi_vector, dpsi_vector, qfi)


def test_ghz_reaches_the_heisenberg_limit():
    state = mf.TangentMPS.from_tensors(*ghz(6, 0.4))
    assert_optimal(state, state.psi.to_dense().ravel(), state.dpsi.to_dense().ravel(), 36)


@pytest.mark.parametrize("factor", [0, 2j])
def test_a_derivative_of_zero_gives_valid_bases(factor):
    tensors = ragged(*SHAPES[2], 1)
    state = mf.TangentMPS.from_tensors(tensors, [factor * tensor for tensor in tensors])
    assert state.qfi() == 0
    assert_optimal(state, vector(tensors), 0 * vector(tensors), 0)


def test_any_vector_can_be_fed():
    dims, bonds = SHAPES[-1]
    chains, rng = [ragged(dims, bonds, seed) for seed in (1, 2)], np.random.default_rng(0)
    z, (psi, dpsi) = mf.ZZJ(mf.TangentMPS(*map(as_quimb, chains))), map(vector, chains)
    nearest = []
    for k in dims:
        psi, dpsi = (x.reshape(k, -1) / np.linalg.norm(psi) for x in (psi, dpsi))
        x = (dpsi - np.vdot(psi, dpsi) * psi) @ psi.conj().T
        np.testing.assert_allclose(z.unit_state, psi @ psi.conj().T, atol=1e-12)
        np.testing.assert_allclose(z.unit_operator, x - x.conj().T, atol=1e-12)
        e = gaussian(rng, k)
        e /= np.linalg.norm(e)
        nearest.append(np.argmax([abs(np.vdot(column, e)) for column in z.basis.T]))
        z.feed(e)
        psi, dpsi = e.conj() @ psi, e.conj() @ dpsi
    assert z.records().dims == dims
    assert z.records().outcomes.tolist() == [nearest]


def test_a_long_chain_does_not_depend_on_the_scale_of_its_tensors():
    tensors, slopes = ghz(2500, 0.1)
    plain = mf.ZZJ(mf.TangentMPS.from_tensors(tensors, slopes))
    halved = mf.ZZJ(mf.TangentMPS.from_tensors(*([x / 2 for x in xs] for xs in (tensors, slopes))))
    for outcome in np.random.default_rng(0).integers(2, size=2499):
        halved.feed(plain.basis[:, outcome])
        plain.update(outcome)
    np.testing.assert_allclose(halved.unit_operator, plain.unit_operator, atol=1e-8)
    # All the information has been passed on to the last qubit, whose QFI is 2‖M‖².
    assert 2 * np.linalg.norm(halved.unit_operator) ** 2 == pytest.approx(2500**2, rel=1e-9)


def test_mistakes_leave_it_usable():
    z = mf.ZZJ(mf.output_mps(mf.models.decay_qubit(), 0.0, 1))
    basis = z.basis.copy()
    with pytest.raises(RuntimeError, match="no records yet"):
        z.records()
    with pytest.raises(ValueError, match="range 0 to 1"):
        z.update(2)
    with pytest.raises(ValueError, match="normalised"):
        z.feed([1, 1])
    with pytest.raises(ValueError, match="dimension 2"):
        z.feed([1, 0, 0])
    with pytest.raises(ValueError, match="probability zero"):
        z.feed([0, 1])
    with pytest.raises(ValueError, match="read-only"):
        z.basis[0, 0] = 0
    z.update(1)
    z.update(0)
    with pytest.raises(RuntimeError, match="all 2 sites"):
        z.update(0)
    assert z.records().outcomes.tolist() == [[1, 0]]
    np.testing.assert_array_equal(z.records().vectors[0][0], basis[:, 1])
    assert "2 of 2 sites" in repr(z)
    with pytest.raises(TypeError, match="TangentMPS"):
        mf.ZZJ(mf.models.decay_qubit())
