import pickle
import subprocess
import sys

import numpy as np
import pytest
import quimb.tensor as qtn

import mpsfilter as mf
from mpsfilter.mps import sweeps
from tests.dense import chain_state
from tests.mps.states import (
    SHAPES,
    as_quimb,
    dense_qfi,
    derivative_vector,
    ghz,
    ragged,
    regauged,
    vector,
)

DIMS, BONDS = SHAPES[-1]


def pair(dims=DIMS, bonds=BONDS):
    return ragged(dims, bonds, 1), ragged(dims, [bond + 1 for bond in bonds], 2)


def qfi_of(psi, dpsi):
    return mf.TangentMPS(as_quimb(psi), as_quimb(dpsi)).qfi()


def close(value, tolerance=1e-11):
    return pytest.approx(value, rel=tolerance, abs=0)


@pytest.mark.parametrize(("dims", "bonds"), SHAPES)
@pytest.mark.parametrize("real", [(), (0,), (1,), (0, 1)])
def test_qfi_of_any_pair(dims, bonds, real):
    chains = [[t.real for t in x] if j in real else x for j, x in enumerate(pair(dims, bonds))]
    assert qfi_of(*chains) == close(dense_qfi(*map(vector, chains)))


@pytest.mark.parametrize(("dims", "bonds"), SHAPES)
def test_from_tensors_follows_the_product_rule(dims, bonds):
    tensors, slopes = ragged(dims, bonds, 1), ragged(dims, bonds, 2)
    state = mf.TangentMPS.from_tensors(tensors, slopes)
    psi, dpsi = vector(tensors), derivative_vector(tensors, slopes)
    np.testing.assert_allclose(state.psi.to_dense().ravel(), psi, rtol=1e-11)
    np.testing.assert_allclose(state.dpsi.to_dense().ravel(), dpsi, rtol=1e-11)
    assert state.qfi() == close(dense_qfi(psi, dpsi))
    assert (state.dims, len(state)) == (dims, len(dims))


@pytest.mark.parametrize("which", [0, 1])
def test_an_ill_conditioned_gauge_costs_its_condition_number_and_not_its_square(which):
    chains = list(pair((2, 3), (3,)))
    expected = dense_qfi(*map(vector, chains))
    chains[which] = regauged(chains[which], np.random.default_rng(0), condition=1e7)
    assert qfi_of(*chains) == close(expected, 1e-8)


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize(
    "factors", [(1e200, 1e-200), (1e-200, 1e100, 1e100), (1e-90, 1e-90, 1e180)]
)
def test_a_gauge_whose_squares_are_out_of_range(which, factors):
    chains = [ragged((2, 3, 2), (2, 2), seed) for seed in (1, 2)]
    for tensor in chains[which][1:-1]:
        tensor[0, :, 1] = tensor[1, :, 0] = 0  # two branches, of which one is rescaled
    expected = dense_qfi(*map(vector, chains))
    first, middle, last = chains[which]
    for part, factor in zip((last[1], middle[1], first[:, :, 1]), factors, strict=False):
        part *= factor
    assert qfi_of(*chains) == close(expected)


def test_a_branch_that_the_state_never_enters_may_grow():
    site, slope = np.zeros((2, 2, 2, 2), complex)
    site[0, :, 0], site[1, :, 1], slope[0, 1, 0] = 1, 100, 1j
    chains = [[x[:1], *[x] * 298, x.sum(axis=2, keepdims=True)] for x in (site, slope)]
    assert mf.TangentMPS.from_tensors(*chains).qfi() == close(300)


@pytest.mark.parametrize("drift", [3.0, 1e6j, 1e6])
def test_a_large_part_along_the_state_does_not_cancel_the_qfi(drift):
    tensors, slopes = ragged(DIMS, BONDS, 1), ragged(DIMS, BONDS, 2)
    drifting = [slope + drift * tensor for tensor, slope in zip(tensors, slopes, strict=True)]
    expected = dense_qfi(vector(tensors), derivative_vector(tensors, slopes))
    assert mf.TangentMPS.from_tensors(tensors, drifting).qfi() == close(expected, 1e-8)


def test_the_user_is_told_when_rounding_limits_the_qfi():
    psi, dpsi = map(as_quimb, pair())
    with pytest.warns(RuntimeWarning, match="parallel to psi"):
        state = mf.TangentMPS(psi, dpsi + 1e12j * psi)
    assert state.qfi() == close(mf.TangentMPS(psi, dpsi).qfi(), 1e-2)


@pytest.mark.parametrize("factor", [0, 1, 5j])
def test_a_derivative_along_the_state_has_no_information(factor):
    psi, _ = pair()
    dpsi = regauged([factor * psi[0], *psi[1:]], np.random.default_rng(0))
    assert qfi_of(psi, dpsi) == 0


def test_quimbs_exponent_names_and_order_of_arrays():
    tensors, slopes = pair()
    psi = as_quimb(tensors, site_ind_id="spin{}", site_tag_id="S{}")
    dpsi = as_quimb(slopes)
    psi.exponent, dpsi.exponent = 500.0, 499.0
    psi.add_tensor(psi.pop_tensor(next(iter(psi.tensor_map))))  # site 0 now comes last
    for tensor in dpsi:
        tensor.transpose_(*reversed(tensor.inds))
    state = mf.TangentMPS(psi, dpsi)
    assert state.qfi() == close(dense_qfi(vector(tensors), vector(slopes)) / 100)
    assert state.psi.site_ind(0) == "spin0"


def test_missing_and_double_bonds():
    psi, dpsi = qtn.MPS_computational_state("000"), as_quimb(ragged((2, 2, 2), (4, 2), 0))
    expected = dense_qfi(psi.to_dense(), dpsi.to_dense())
    psi.squeeze_()
    bond = dpsi.bond(0, 1)
    for site in (0, 1):
        dpsi[site].unfuse_({bond: ("p", "q")}, {bond: (2, 2)})
    dpsi[1].transpose_(*reversed(dpsi[1].inds))
    assert mf.TangentMPS(psi, dpsi).qfi() == close(expected)


def test_changing_the_quimb_states_afterwards_changes_nothing():
    psi, dpsi = map(as_quimb, pair())
    state = mf.TangentMPS(psi, dpsi)
    before = mf.ZZJ(state).unit_operator
    psi[1].data[:] = 0
    state.dpsi.multiply_(3)
    np.testing.assert_array_equal(mf.ZZJ(state).unit_operator, before)
    assert pickle.loads(pickle.dumps(state)).qfi() == state.qfi()


@pytest.mark.parametrize(("d", "k", "n"), [(3, 2, 1), (2, 4, 2), (4, 3, 5), (1, 3, 2)])
def test_output_mps_is_the_state_of_the_chain(d, k, n):
    model = mf.models.random(d, k, seed=n).with_initial(np.exp(1j * np.arange(d)) / np.sqrt(d))
    state = mf.output_mps(model, 0.3, n)
    psi, dpsi = chain_state(model.kraus(0.3), model.derivative(0.3), model.initial, n)
    np.testing.assert_allclose(state.psi.to_dense().ravel(), psi.ravel(), atol=1e-13)
    np.testing.assert_allclose(state.dpsi.to_dense().ravel(), dpsi.ravel(), atol=1e-13)
    assert state.qfi() == close(dense_qfi(psi, dpsi))


def test_quimb_can_sample_it_and_take_its_entropy():
    model = mf.models.random(3, 2, seed=1)
    psi = mf.output_mps(model, 0.3, 5).psi
    dense = chain_state(model.kraus(0.3), model.derivative(0.3), model.initial, 5)[0]
    weights = np.linalg.svd(dense, compute_uv=False) ** 2
    assert isinstance(psi, qtn.MatrixProductState)
    assert psi.entropy(5) == close(-weights @ np.log2(weights), 1e-9)
    outcomes, probability = next(iter(psi.sample(1, seed=0)))
    assert probability == close(abs(dense.reshape(2, 2, 2, 2, 2, 3)[tuple(outcomes)]) ** 2, 1e-9)


def test_with_an_absorber_the_state_is_a_product_and_keeps_its_qfi():
    model = mf.models.random(2, 3, seed=2)
    absorber = mf.Absorber(model, 0.3)
    state = mf.output_mps(absorber.joint, 0.3, 3)
    expected = np.kron(np.eye(27)[0], absorber.state)
    np.testing.assert_allclose(state.psi.to_dense().ravel(), expected, atol=1e-12)
    assert state.qfi() == close(mf.qfi(absorber.joint, 0.3, 3))


def test_a_model_that_only_changes_the_phase_has_no_information():
    K = mf.models.random(3, 2, seed=1).kraus(0.0)
    model = mf.Model.from_kraus(
        lambda t: np.exp(3j * t) * K, derivative=lambda t: 3j * np.exp(3j * t) * K
    )
    assert 0 <= mf.output_mps(model, 0.2, 50).qfi() < 1e-24


def test_a_time_dependent_chain():
    models = [mf.models.random(3, k, seed=j) for j, k in enumerate((2, 4, 3))]
    K, dK = [m.kraus(0.2) for m in models], [m.derivative(0.2) for m in models]

    def amplitudes(*steps):
        return np.einsum("iba,jcb,kdc,a->ijkd", *steps, models[0].initial)

    dpsi = sum(amplitudes(*K[:j], dK[j], *K[j + 1 :]) for j in range(3))
    state = mf.TangentMPS.from_models(models, 0.2)
    assert state.dims == (2, 4, 3, 3)
    np.testing.assert_allclose(state.psi.to_dense().ravel(), amplitudes(*K).ravel(), atol=1e-13)
    assert state.qfi() == close(dense_qfi(amplitudes(*K), dpsi))


def test_ten_thousand_sites_with_every_tensor_halved():
    n, a = 10_000, np.sqrt(0.2)
    state = mf.output_mps(mf.models.decay_qubit(), 0.0, n)
    expected = 8 * n / (1 - a) - 8 * a / (1 - a) ** 2
    assert state.qfi() == close(expected)
    for mps in (state.psi, state.dpsi):
        mps.apply_to_arrays(lambda array: array / 2)
    assert mf.TangentMPS(state.psi, state.dpsi).qfi() == close(expected)


def test_a_long_chain_that_drifts():
    tensors, slopes = ghz(1500, 0.3)
    drifting = [slope / 2 + 1e3j * tensor for tensor, slope in zip(tensors, slopes, strict=True)]
    state = mf.TangentMPS.from_tensors([tensor / 2 for tensor in tensors], drifting)
    assert state.qfi() == close(1500**2, 1e-9)


def test_quimb_is_loaded_only_when_a_quimb_state_is_asked_for():
    code = (
        "import sys, mpsfilter as mf; s = mf.output_mps(mf.models.decay_qubit(), 0.1, 3); "
        "print(s.qfi() > 0, 'quimb' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "False"]


@pytest.mark.parametrize("bond", [15, 16, 19, 37])
@pytest.mark.parametrize("limit", [0, 128])
def test_tiles_and_blas_give_the_dense_qfi(bond, limit, monkeypatch):
    monkeypatch.setattr(sweeps, "_SMALL_BOND", limit)
    monkeypatch.setattr(sweeps, "_by_qr", None)  # which would hide a wrong sweep
    chains = pair((7, 3, 2, 9), (bond, bond + 2, bond - 1))
    assert qfi_of(*chains) == close(dense_qfi(*map(vector, chains)))


def test_the_qfi_needs_no_compiler(monkeypatch):
    monkeypatch.setattr(sweeps.config, "DISABLE_JIT", True)
    monkeypatch.setattr(sweeps, "settle", None)
    assert qfi_of(*pair()) == close(dense_qfi(*map(vector, pair())))


def test_a_quimb_state_comes_back_as_it_was_given():
    psi, dpsi = map(as_quimb, pair())
    psi.exponent = 2.0
    psi[2].add_tag("MINE")
    psi[1].unfuse_({(bond := psi.bond(1, 2)): ("p", "q")}, {bond: (3, 1)})
    psi[2].unfuse_({bond: ("p", "q")}, {bond: (3, 1)})
    back = pickle.loads(pickle.dumps(mf.TangentMPS(psi, dpsi))).psi
    assert (type(back), back.L, back.exponent) == (type(psi), psi.L, 2.0)
    for site in range(psi.L):
        assert (back[site].inds, back[site].tags) == (psi[site].inds, psi[site].tags)
        np.testing.assert_array_equal(back[site].data, psi[site].data)


def test_summary():
    assert "5, of dimension 1 to 3" in repr(mf.TangentMPS(*map(as_quimb, pair())))


def test_bad_quimb_states():
    tensors = ragged((2,) * 4, (2,) * 3, 0)
    good = as_quimb(tensors)
    other_gauge = as_quimb(regauged(tensors, np.random.default_rng(0)))
    broken = good.copy(deep=True)
    broken[2].data[0, 0, 0] = np.nan
    huge = good.copy()
    huge.exponent = 400.0
    for psi, dpsi, message in [
        (qtn.MatrixProductState(np.ones((4, 2, 2, 2))), good, "psi is a cyclic"),
        (good, qtn.MatrixProductState(np.ones((2, 2, 2, 2))), "dpsi is a cyclic"),
        (good, qtn.MPS_computational_state("00000"), "number of sites, got 4 and 5"),
        (good, as_quimb(ragged((3,) * 4, (2,) * 3, 0)), "got 2 and 3 at site 0"),
        (good.gate(np.eye(2), 1, contract=False), good, "one tensor for each site"),
        (as_quimb([0 * t for t in tensors]), good, "norm zero"),
        (good - other_gauge, good, "norm zero"),
        (good, broken, "site 2 of dpsi must be finite"),
        (qtn.MPS_computational_state("0000"), huge, "overflows"),
    ]:
        with pytest.raises(ValueError, match=message):
            mf.TangentMPS(psi, dpsi)
    with pytest.raises(TypeError, match="from_tensors"):
        mf.TangentMPS(good.arrays, good)


@pytest.mark.parametrize(
    ("shapes", "slopes", "message"),
    [
        ([], [], "at least one site"),
        ([(2, 2)], [(2, 2)], r"shape \(left, site, right\)"),
        ([(1, 2, 2), (3, 2, 1)], [(1, 2, 2), (3, 2, 1)], "mismatched bonds"),
        ([(2, 2, 2)] * 2, [(2, 2, 2)] * 2, "cyclic"),
        ([(1, 2, 2), (2, 2, 1)], [(1, 2, 3), (3, 2, 1)], "same bonds"),
        ([(1, 2, 1)], [(1, 2, 1)] * 2, "number of sites"),
    ],
)
def test_bad_tensors(shapes, slopes, message):
    with pytest.raises(ValueError, match=message):
        mf.TangentMPS.from_tensors(map(np.ones, shapes), map(np.ones, slopes))


def test_bad_models():
    model = mf.models.decay_qubit()
    with pytest.raises(ValueError, match="model is imperfect"):
        mf.output_mps(model.with_efficiency(0.9), 0.1, 3)
    with pytest.raises(ValueError, match="mixed initial state"):
        mf.output_mps(model.with_initial(np.eye(2) / 2), 0.1, 3)
    with pytest.raises(ValueError, match="n must be at least 1"):
        mf.output_mps(model, 0.1, 0)
    with pytest.raises(MemoryError, match="too large"):
        mf.output_mps(model, 0.1, 10**13)
    with pytest.raises(ValueError, match=r"models\[1\] has dimension 3"):
        mf.TangentMPS.from_models([model, mf.models.random(3, 2)], 0.1)
    with pytest.raises(ValueError, match="at least one"):
        mf.TangentMPS.from_models([], 0.1)
    with pytest.raises(TypeError, match="one Model for each step"):
        mf.TangentMPS.from_models(model, 0.1)
