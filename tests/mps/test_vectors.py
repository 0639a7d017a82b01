"""An MPS with several parameters."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.mps.frame import markov_form
from mpsfilter.mps.tangent import frame_of
from tests.mps.states import SHAPES, as_quimb, derivative_vector, gaussian, jumping, ragged, vector

THETA = np.array([0.3, 1.2, -0.5])


def linear(dims, bonds):
    """Return θ → tensors, each parameter's slopes, and the normalised dense Ψ and Ψ' across it."""
    base, *slopes = (ragged(dims, bonds, seed) for seed in range(4))

    def family(theta):
        return [A + np.tensordot(theta, B, 1) for A, *B in zip(base, *slopes, strict=True)]

    psi, rows = vector(family(THETA)), [derivative_vector(family(THETA), x) for x in slopes]
    psi, rows = psi / np.linalg.norm(psi), rows / np.linalg.norm(psi)
    return family, slopes, psi, rows - np.outer(rows @ psi.conj(), psi)


def stacked(family, slopes):
    return mf.TangentMPS.from_tensors(family(THETA), map(np.array, zip(*slopes, strict=True)))


@pytest.mark.parametrize(("dims", "bonds"), SHAPES)
def test_the_matrix_is_the_dense_one_however_the_state_is_given(dims, bonds):
    family, slopes, psi, rows = linear(dims, bonds)
    expected = 4 * rows.conj() @ rows.T
    states = [
        stacked(family, slopes),
        mf.TangentMPS((psi, dims), [(row + 3j * psi, dims) for row in rows]),
        mf.TangentMPS.from_function(jumping(family), THETA),
        mf.TangentMPS.from_function(family, THETA.tolist(), step=[0.01, 0.02, 0.01]),
    ]
    for state in [*states, mf.TangentMPS(states[0].psi, states[0].dpsi)]:
        result = state.qfi_matrix()
        np.testing.assert_allclose(result.matrix + 1j * result.antisymmetric, expected, atol=1e-8)
    assert "QFI matrix" in repr(state)
    assert "compatible" in repr(result)


def test_holevos_bound_of_two_parameters_has_a_closed_form():
    """Matsumoto's: with the weights F it is 4 / (1 + √(1 − β²)), for β² = det D / det F."""
    _, _, psi, rows = linear(*SHAPES[-1])
    result = mf.TangentMPS(
        (psi, SHAPES[-1][0]), [(x, SHAPES[-1][0]) for x in rows[:2]]
    ).qfi_matrix()
    tensor = rows[:2].conj() @ rows[:2].T
    square = np.linalg.det(tensor.imag) / np.linalg.det(tensor.real)
    assert not result.compatible
    assert result.holevo(result.matrix) == pytest.approx(4 / (1 + np.sqrt(1 - square)), rel=1e-8)


def test_the_output_of_a_model_has_the_models_matrix():
    atom = mf.models.driven_atom(("omega", "delta"), dt=0.005).with_initial([0.6, 0.8j])
    ours = mf.output_mps(atom, {"delta": 1.0, "omega": 2.0}, 30).qfi_matrix()
    theirs = mf.qfi_matrix(atom, [2.0, 1.0], 30)
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    np.testing.assert_allclose(ours.antisymmetric, theirs.antisymmetric, atol=1e-11)
    assert ours.holevo([1, 3]) == pytest.approx(theirs.holevo([1, 3]), rel=1e-7)


def test_units_far_apart_and_a_parameter_that_does_nothing():
    family, _, _, rows = linear(*SHAPES[2])
    units = np.array([1e-7, 1e6, 0])
    state = mf.TangentMPS.from_function(lambda x: family(THETA + x * units), np.zeros(3))
    result, rows = state.qfi_matrix(), rows * units[:, None]
    np.testing.assert_allclose(result, 4 * (rows.conj() @ rows.T).real, rtol=1e-6)
    with pytest.raises(ValueError, match="cannot be estimated"):
        result.holevo()


@pytest.mark.parametrize("mixing", [0, 1])
def test_noise_does_not_pass_for_information_or_for_incompatibility(mixing):
    rng = np.random.default_rng(0)

    def qubits(t):
        angles = t[0] + t[1], t[0] + t[1] - mixing * t[1]
        return [[[[np.cos(x)], [np.sin(x)]]] + 1e-5 * gaussian(rng, 1, 2, 1) for x in angles]

    result = mf.TangentMPS.from_function(qubits, [0.3, 0.2], tolerance=0.01).qfi_matrix()
    assert result.compatible
    if mixing:
        assert result.holevo() == pytest.approx(0.75, rel=0.01)
    else:
        assert result.holevo(np.ones((2, 2))) == pytest.approx(1 / 8, rel=0.01)
        with pytest.raises(ValueError, match="cannot be estimated"):
            result.holevo()


def mixed_qfi(rho, slope):
    weights, U = np.linalg.eigh(rho)
    sums = np.add.outer(weights, weights)
    return 2 * (np.abs(U.conj().T @ slope @ U)[sums > 1e-12] ** 2 / sums[sums > 1e-12]).sum()


def test_the_bracket_along_a_direction_holds_the_dense_qfi():
    family, slopes, psi, rows = linear((3, 2, 3, 2), (2, 4, 2))
    direction = np.array([1, -2, 0.5])
    line = stacked(family, slopes).along(direction)
    assert line.qfi() == pytest.approx(4 * np.linalg.norm(direction @ rows) ** 2, rel=1e-11)

    channel = np.linalg.qr(gaussian(np.random.default_rng(0), 6, 3))[0].reshape(2, 3, 3)
    a, b = (
        np.einsum("mxi,nyk,ijkl->xyjlmn", channel, channel, x.reshape(3, 2, 3, 2)).reshape(9, -1)
        for x in (psi, direction @ rows)
    )
    expected = mixed_qfi(a @ a.conj().T, a @ b.conj().T + b @ a.conj().T)
    bracket = line.qfi_bracket(keep=[0, 2], channel=channel)
    assert bracket.lower - 1e-9 < expected < bracket.upper + 1e-9 < 1.021 * expected


def test_the_bracket_of_a_lossy_model_along_a_direction():
    """The loss is itself a parameter. The last site is the system."""
    eta, K = 0.7, lambda t: mf.models.random(2, 2, seed=1).kraus(t)
    model = mf.Model.from_kraus(lambda t: K(t), parameters="t").with_efficiency("eta")

    def rho(t, eta):
        loss = np.array([[[1, 0], [0, eta**0.5]], [[0, (1 - eta) ** 0.5], [0, 0]]])
        step = np.einsum("mij,jab->miab", loss, K(t))
        root = np.einsum("miab,njca->ijcmn", step[..., :1], step).reshape(8, -1)
        return root @ root.conj().T

    slope = (rho(0.3 + 1e-5, eta - 2e-5) - rho(0.3 - 1e-5, eta + 2e-5)) / 2e-5
    bracket = mf.qfi_bracket(model.along({"t": 0.3, "eta": eta}, {"t": 1, "eta": -2}), 0, 2)
    assert [bracket.lower, bracket.upper] == pytest.approx([mixed_qfi(rho(0.3, eta), slope)] * 2)
    with pytest.raises(ValueError, match=r"model\.along\(theta, direction\)"):
        mf.qfi_bracket(model, [0.3, eta], 2)


def test_the_best_direction_has_the_information_that_the_other_unknowns_leave():
    state = stacked(*linear(*SHAPES[-1])[:2])
    result = state.qfi_matrix()
    line = state.along(result.best_direction(1))
    assert line.qfi() == pytest.approx(1 / np.linalg.inv(result)[1, 1], rel=1e-10)
    with pytest.raises(TypeError, match=r"state\.along"):
        result.model_for(1)


def test_the_error_along_a_direction_grows_where_the_derivatives_cancel():
    rng = np.random.default_rng(0)
    state = mf.TangentMPS.from_function(
        lambda t: [[[[1], [np.exp(1j * t.sum())]]] + 1e-6 * gaussian(rng, 1, 2, 1)] * 3, [0.3, 0.2]
    )
    assert state.along([1, 1]).derivative_error == pytest.approx(state.derivative_error, rel=1e-3)
    assert state.along([1, -1]).derivative_error > 0.5


@pytest.mark.parametrize(("dims", "bonds"), [*SHAPES, ((3,) * 7, (2,) * 6)])
def test_the_markov_form_is_the_state_with_its_slopes_in_its_own_bonds(dims, bonds):
    family, slopes, psi, rows = linear(dims, bonds)
    jets = markov_form(frame_of(stacked(family, slopes)), 1e-9)
    tensors = [jet[0] for jet in jets]
    np.testing.assert_allclose(vector(tensors), psi, atol=1e-12)
    for axis, row in enumerate(rows, 1):
        found = derivative_vector(tensors, [jet[axis] for jet in jets])
        np.testing.assert_allclose(found, row, atol=1e-11)
    for tensor, bond in zip(tensors, (1, *bonds), strict=True):
        flat = tensor.reshape(len(tensor), -1)
        np.testing.assert_allclose(flat @ flat.conj().T, np.eye(len(flat)), atol=1e-13)
        assert len(tensor) <= bond


def test_mistakes():
    family, slopes, _, _ = linear(*SHAPES[1])
    state, psi = stacked(family, slopes), as_quimb(family(THETA))
    for call, message in [
        (state.qfi, "3 parameters, but this takes one"),
        (state.qfi_bracket, r"along\(direction\)"),
        (lambda: mf.ZZJ(state), r"along\(direction\)"),
        (lambda: state.along([1, 2]), "length 3"),
        (lambda: state.along([0, 0, 0]), "non-zero"),
        (lambda: mf.TangentMPS(psi, []), "at least one"),
        (lambda: mf.TangentMPS(psi, [psi, (np.ones(4), [2, 2])]), "same site dimensions"),
        (lambda: mf.TangentMPS.from_function(family, [[1, 2]]), "a number or a vector"),
        (lambda: mf.TangentMPS.from_function(family, THETA, step=[1, 2]), "one for each"),
        (lambda: mf.TangentMPS.from_function(lambda t: family(abs(t)), [1, 0, 1]), r"theta\[1\]"),
        (
            lambda: mf.TangentMPS.from_tensors(family(THETA), [slopes[0][:1], slopes[0][1:] * 2]),
            "same parameters at each site",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
